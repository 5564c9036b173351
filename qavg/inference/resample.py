"""Bootstrap standard errors. Each draw starts from the full sample's basis."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.core.types import BootKind
from qavg.ensemble.fits import pieces
from qavg.exceptions import InferenceError
from qavg.inference.covariance import DenseRoot, Spread
from qavg.inference.dependence import estimable
from qavg.inference.problem import Problem, Request
from qavg.inference.sandwich import kernel_density

# A draw holds a given row or cluster 63% of the time, and one of two 86% of the time. What rests
# on a single one has no spread to measure.
_USUALLY = 0.8
_MOST = 0.5  # if this share of the draws is complete, the others are left out
_DRAW_COPIES = 3  # of all draws' coefficients, while their root is formed
_OVERHEAD_ROWS = 1000  # the fixed cost of a refit, counted as rows when the work is split


# Gives the coefficients, with NaN for any that it cannot estimate, from some random numbers.
Draw: TypeAlias = Callable[[np.random.Generator], Floats]


@dataclass(frozen=True)
class Reweighting:
    """A `Draw` that multiplies the weights of whole groups."""

    estimate: Callable[[Floats], Floats]  # from each row's multiplier
    kind: BootKind
    groups: Ints  # what is resampled: each row's cluster, or the row itself

    @staticmethod
    def of(estimate: Callable[[Floats], Floats], request: Request, n: int) -> "Reweighting":
        groups = np.arange(n) if request.clusters is None else request.clusters.codes[0]
        return Reweighting(estimate=estimate, kind=request.boot, groups=groups)

    def __call__(self, random: np.random.Generator) -> Floats:
        count = self.groups.max() + 1
        if self.kind == "pairs":
            times = np.bincount(random.integers(count, size=count), minlength=count)
            return self.estimate(times[self.groups].astype(float))
        return self.estimate(random.exponential(size=count)[self.groups])


def boot(problem: Problem, request: Request, runner: Runner) -> Spread:
    n, p = problem.matrix.shape
    draw: Draw = Reweighting.of(partial(_reweighted, problem), request, n)
    if request.boot == "wild":
        draw = partial(_wild, problem, _wild_spread(problem, request))
    return from_draws(draw, request, runner, (n, p), n - p)


def _reweighted(problem: Problem, multipliers: Floats) -> Floats:
    return estimable(problem.matrix, problem.refit(weights=problem.weights * multipliers))


def _wild(problem: Problem, sizes: Floats, random: np.random.Generator) -> Floats:
    """Feng, He and Hu (2011)."""
    is_above = random.random(len(sizes)) >= problem.tau
    multipliers = 2 * (is_above - problem.tau)
    fitted = problem.y - problem.solution.resid
    return estimable(problem.matrix, problem.refit(y=fitted + multipliers * sizes))


def from_draws(
    draw: Draw, request: Request, runner: Runner, shape: tuple[int, int], df_resid: int
) -> Spread:
    """The spread of p coefficients, for the `shape` (n, p)."""
    return spread_of(
        draw_all(draw, request, runner, shape), request, shape[0], df_resid, "Use se='rank'."
    )


def draw_all(draw: Draw, request: Request, runner: Runner, shape: tuple[int, int]) -> Floats:
    """A row a draw."""
    n, p = shape
    limits.require_memory(
        _DRAW_COPIES * request.draws * p * limits.FLOAT, f"{request.draws:,} draws", "Lower draws."
    )
    numbers = range(request.draws)
    parts = [numbers[part] for part in pieces(request.draws, n + _OVERHEAD_ROWS, p)]
    return np.vstack(list(runner.spread(partial(_draw_some, draw, runner), parts, "bootstrap")))


def spread_of(drawn: Floats, request: Request, n: int, df_resid: int, remedy: str) -> Spread:
    """`remedy` is for draws that are all alike."""
    draws, notes = _usable(drawn)
    root = _root(draws)
    if not root.any(axis=0).all():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            f"the bootstrap shows no spread. {remedy}"
        )
    clusters = request.clusters
    count = n if clusters is None else clusters.counts[0]
    scheme = request.boot if count == n else f"{request.boot}, {count} clusters"
    return Spread(
        root=DenseRoot(root),
        df=df_resid if clusters is None else count - 1,
        label=f"boot ({scheme})",
        notes=notes,
    )


def _draw_some(draw: Draw, runner: Runner, numbers: range) -> Floats:
    draws = []
    for number in numbers:
        checkpoint()
        draws.append(draw(runner.random(number)))
    return np.array(draws)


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
    density = kernel_density(problem.weighted_resid, problem.tau, request).mean() * problem.weights
    pull = leverage * (problem.tau - (resid < 0)) / density
    return np.asarray(np.abs(resid + pull))
