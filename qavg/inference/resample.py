"""Bootstrap standard errors. Each draw starts from the full sample's basis."""

from dataclasses import dataclass

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.core.types import BootKind
from qavg.ensemble.fits import pieces
from qavg.exceptions import InferenceError
from qavg.inference.dependence import estimable
from qavg.inference.problem import Problem, Request, Spread, count_clusters
from qavg.inference.sandwich import few_clusters, kernel_density
from qavg.solver.simplex import Solution

# A draw holds a given row or cluster 63% of the time, and one of two 86% of the time. What rests
# on a single one has no spread to measure.
_USUALLY = 0.8
_MOST = 0.5  # if this share of the draws is complete, the others are left out
_DRAW_COPIES = 3  # of all draws' coefficients, while their root is formed
_OVERHEAD_ROWS = 1000  # the fixed cost of a refit, counted as rows when the work is split


@dataclass(frozen=True)
class _Draws:
    """Refits a problem to each of some draws."""

    problem: Problem
    kind: BootKind
    groups: Ints  # what is resampled: each row's cluster, or the row itself
    runner: Runner
    wild: Floats | None  # the residuals' sizes, for the wild bootstrap

    def __call__(self, draws: range) -> Floats:
        return np.array([estimable(self.problem.X, self._refit(draw)) for draw in draws])

    def _refit(self, draw: int) -> Solution:
        checkpoint()
        problem = self.problem
        random = self.runner.random(draw)
        if self.wild is not None:  # Feng, He and Hu (2011)
            is_above = random.random(len(self.wild)) >= problem.tau
            multipliers = 2 * (is_above - problem.tau)
            fitted = problem.y - problem.solution.resid
            return problem.refit(y=fitted + multipliers * self.wild)
        count = count_clusters(self.groups)
        if self.kind == "pairs":
            times = np.bincount(random.integers(count, size=count), minlength=count)
            return problem.refit(weights=problem.weights * times[self.groups])
        multipliers = random.exponential(size=count)
        return problem.refit(weights=problem.weights * multipliers[self.groups])


def boot(problem: Problem, request: Request, runner: Runner) -> Spread:
    n, p = problem.X.shape
    limits.require_memory(
        _DRAW_COPIES * request.draws * p * limits.FLOAT, f"{request.draws:,} draws", "Lower draws."
    )
    groups = np.arange(n) if request.clusters is None else request.clusters
    draws, notes = _usable(_draw_all(problem, request, groups, runner))
    root = _root(draws)
    if not root.any(axis=0).all():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            "the bootstrap shows no spread. Use se='rank'."
        )
    count = count_clusters(groups)
    scheme = request.boot if count == n else f"{request.boot}, {count} clusters"
    return Spread(
        root=root,
        df=n - p if request.clusters is None else count - 1,
        label=f"boot ({scheme})",
        notes=notes + few_clusters(request.clusters),
    )


def _draw_all(problem: Problem, request: Request, groups: Ints, runner: Runner) -> Floats:
    """The (draws, p) coefficients, with NaN where a draw cannot estimate one."""
    n, p = problem.X.shape
    wild = _wild_spread(problem, request) if request.boot == "wild" else None
    refit = _Draws(problem=problem, kind=request.boot, groups=groups, runner=runner, wild=wild)
    numbers = range(request.draws)
    parts = [numbers[part] for part in pieces(request.draws, n + _OVERHEAD_ROWS, p)]
    return np.vstack(list(runner.spread(refit, parts, "bootstrap")))


def _usable(draws: Floats) -> tuple[Floats, tuple[str, ...]]:
    """The complete draws if most are; or else, for each coefficient, those that estimate it.

    The notes say what was left out.
    """
    known = ~np.isnan(draws)
    complete = known.all(axis=1)
    if complete.all():
        return draws, ()
    lost = f"{(~complete).sum()} of {len(draws)} draws miss every row of some column"
    if complete.mean() >= _MOST:
        return draws[complete], (f"{lost}, and are left out.",)
    rare = known.mean(axis=0) < _USUALLY
    if rare.all():
        raise InferenceError(f"{lost}. Use boot='exponential', which keeps all rows.")
    note = f"{lost}. Each error comes from the draws that estimate its coefficient"
    if rare.any():
        note += f"; {rare.sum()} coefficients that many draws lack have none"
    return np.where(rare, np.nan, draws), (f"{note}.",)


def _root(draws: Floats) -> Floats:
    """A root of the covariance, in which a draw that lacks a coefficient adds nothing to it."""
    known = ~np.isnan(draws)
    counts = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    means = np.where(known, draws, 0.0).sum(axis=0) / counts
    return np.asarray(np.where(known, draws - means, 0.0) / np.sqrt(counts - 1))


def _wild_spread(problem: Problem, request: Request) -> Floats:
    """The residuals' sizes, enlarged for the pull of each row on its own fit."""
    resid = problem.solution.resid
    leverage = (problem.orthonormal().Q ** 2).sum(axis=1)
    density = kernel_density(problem, request).mean() * problem.weights
    pull = leverage * (problem.tau - (resid < 0)) / density
    return np.asarray(np.abs(resid + pull))
