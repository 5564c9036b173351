"""Bootstrap standard errors. Each draw starts from the full sample's basis."""

from dataclasses import dataclass

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.ensemble.fits import pieces
from qavg.exceptions import InferenceError
from qavg.inference.dependence import estimable
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.sandwich import few_clusters, kernel_density
from qavg.solver.simplex import Solution

# A draw holds a given row or cluster 63% of the time, and one of two 86% of the time. What rests
# on a single one has no spread to measure.
_USUALLY = 0.8


@dataclass(frozen=True)
class _Draws:
    """Refits a problem to each of some draws."""

    problem: Problem
    kind: str
    groups: Ints  # what is resampled: each row's cluster, or the row itself
    runner: Runner
    wild: Floats | None  # the residuals' sizes, for the wild bootstrap

    def __call__(self, draws: range) -> Floats:
        return np.array([estimable(self.problem.X, self._refit(draw)) for draw in draws])

    def _refit(self, draw: int) -> Solution:
        checkpoint()
        problem, random = self.problem, self.runner.random(draw)
        if self.wild is not None:  # Feng, He and Hu (2011)
            sign = 2 * ((random.random(len(self.wild)) >= problem.tau) - problem.tau)
            return problem.refit(y=problem.y - problem.solution.resid + sign * self.wild)
        count = int(self.groups.max()) + 1
        if self.kind == "pairs":
            times = np.bincount(random.integers(count, size=count), minlength=count)
            return problem.refit(weights=problem.weights * times[self.groups])
        return problem.refit(weights=problem.weights * random.exponential(size=count)[self.groups])


def boot(problem: Problem, request: Request, runner: Runner) -> Spread:
    n, p = problem.X.shape
    limits.require_memory(
        3 * request.draws * p * limits.FLOAT, f"{request.draws:,} draws", "Lower draws."
    )
    groups = np.arange(n) if request.clusters is None else request.clusters
    wild = _wild_spread(problem, request) if request.boot == "wild" else None
    refit = _Draws(problem, request.boot, groups, runner, wild)
    parts = [range(request.draws)[part] for part in pieces(request.draws, n + 1000, p)]
    draws, notes = _usable(np.vstack(list(runner.spread(refit, parts, "bootstrap"))))
    root = _root(draws)
    if not root.any(axis=0).all():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            "the bootstrap shows no spread. Use se='rank'."
        )
    count = int(groups.max()) + 1
    label = f"boot ({request.boot}{'' if count == n else f', {count} clusters'})"
    df = n - p if request.clusters is None else count - 1
    return Spread(root, df, label, notes=notes + few_clusters(request.clusters))


def _usable(draws: Floats) -> tuple[Floats, tuple[str, ...]]:
    """The complete draws if most are; or else, for each coefficient, those that estimate it."""
    known = ~np.isnan(draws)
    complete = known.all(axis=1)
    lost = f"{(~complete).sum()} of {len(draws)} draws miss every row of some column"
    if complete.all():
        return draws, ()
    if complete.mean() >= 0.5:
        return draws[complete], (f"{lost}, and are left out.",)
    rare = known.mean(axis=0) < _USUALLY
    if rare.all():
        raise InferenceError(f"{lost}. Use boot='exponential', which keeps all rows.")
    note = f"{lost}. Each error comes from the draws that estimate its coefficient"
    note += f"; {rare.sum()} coefficients that many draws lack have none." if rare.any() else "."
    return np.where(rare, np.nan, draws), (note,)


def _root(draws: Floats) -> Floats:
    """A root of the covariance, in which a draw that lacks a coefficient adds nothing to it."""
    known = ~np.isnan(draws)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    means = np.where(known, draws, 0.0).sum(axis=0) / counts
    return np.asarray(np.where(known, draws - means, 0.0) / np.sqrt(counts - 1))


def _wild_spread(problem: Problem, request: Request) -> Floats:
    """The residuals' sizes, enlarged for the pull of each row on its own fit."""
    resid, leverage = problem.solution.resid, (problem.orthonormal()[0] ** 2).sum(axis=1)
    density = kernel_density(problem, request).mean() * problem.weights
    return np.asarray(np.abs(resid + leverage * (problem.tau - (resid < 0)) / density))
