"""Bootstrap standard errors. Each draw starts from the full sample's basis."""

import numpy as np

from qavg.averaging.fits import pieces
from qavg.averaging.runner import Runner, checkpoint
from qavg.exceptions import InferenceError
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.sandwich import few_clusters, kernel_density
from qavg.solver.compile import Floats


def boot(problem: Problem, request: Request, runner: Runner) -> Spread:
    n, p = problem.X.shape
    groups = np.arange(n) if request.clusters is None else request.clusters
    count = int(groups.max()) + 1
    spread = _wild_spread(problem, request) if request.boot == "wild" else None

    def one(draw: int) -> Floats:
        checkpoint()
        random = runner.random(draw)
        if spread is not None:  # Feng, He and Hu (2011)
            sign = 2 * ((random.random(n) >= problem.tau) - problem.tau)
            solution = problem.refit(y=problem.y - problem.solution.resid + sign * spread)
        elif request.boot == "pairs":
            times = np.bincount(random.integers(count, size=count), minlength=count)
            solution = problem.refit(weights=problem.weights * times[groups])
        else:
            solution = problem.refit(
                weights=problem.weights * random.exponential(size=count)[groups]
            )
        return solution.coef if solution.kept.all() else np.full(p, np.nan)

    parts = [range(request.draws)[part] for part in pieces(request.draws, n + 1000, p)]
    draws = np.vstack(list(runner.map(lambda part: [one(d) for d in part], parts, "bootstrap")))
    draws = draws[~np.isnan(draws[:, 0])]
    lost = f"{request.draws - len(draws)} of {request.draws} draws miss every row of some column"
    if 2 * len(draws) < request.draws:
        raise InferenceError(f"{lost}. Use boot='exponential', which keeps all rows.")
    notes = (f"{lost}, and are left out.",) * (len(draws) < request.draws)
    label = f"boot ({request.boot}{'' if count == n else f', {count} clusters'})"
    root = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
    if not root.any(axis=0).all():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            "the bootstrap shows no spread. Use se='rank'."
        )
    df = n - p if request.clusters is None else count - 1
    return Spread(root, df, label, notes=notes + few_clusters(request.clusters))


def _wild_spread(problem: Problem, request: Request) -> Floats:
    """The residuals' sizes, enlarged for the pull of each row on its own fit."""
    resid, leverage = problem.solution.resid, (problem.orthonormal()[0] ** 2).sum(axis=1)
    density = kernel_density(problem, request).mean() * problem.weights
    return np.asarray(np.abs(resid + leverage * (problem.tau - (resid < 0)) / density))
