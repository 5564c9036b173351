"""The bootstrap: any statistic under any scheme, and the covariance of its draws.

A draw depends only on the seed, the scheme and its own number. So the draws of fits at several
quantiles are joint, whether they are made together or apart.

A linear regression's coefficients in a bootstrap draw, from the whole sample's basis.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.ensemble.fits import pieces
from qavg.exceptions import InferenceError
from qavg.inference.collinearity import estimable
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich.estimators import kernel_density
from qavg.inference.schemes import BootstrapScheme

T = TypeVar("T")
# From each row's multiplier, the coefficients, with NaN for any that those rows cannot estimate.
Statistic: TypeAlias = Callable[[Floats], Floats]

# A draw holds a given row or cluster 63% of the time, and one of two 86% of the time. What rests
# on a single one has no spread to measure.
_USUALLY = 0.8
_MOST = 0.5  # if this share of the draws is complete, the others are left out
_FAINT = 1e-3  # a multiplier that leaves a row a say only where no drawn row has one
_DRAW_COPIES = 3  # of all draws' coefficients, while their root is formed
_OVERHEAD_ROWS = 1000  # the fixed cost of a refit, counted as rows when the work is split


def draw(
    statistic: Callable[[Floats], T],
    scheme: BootstrapScheme,
    runner: Runner,
    parts: list[range] | None = None,
) -> list[T]:
    """The statistic in each draw. A worker takes one of the `parts` at a time, or one draw."""
    parts = parts or [range(number, number + 1) for number in range(scheme.draws)]
    drawn = runner.spread(partial(_draw_some, statistic, scheme, runner), parts, "bootstrap")
    return [each for some in drawn for each in some]


def _draw_some(
    statistic: Callable[[Floats], T], scheme: BootstrapScheme, runner: Runner, numbers: range
) -> list[T]:
    drawn = []
    for number in numbers:
        checkpoint()
        drawn.append(statistic(scheme.multipliers(number, runner.random(number))))
    return drawn


def coefficients(
    statistic: Statistic, scheme: BootstrapScheme, runner: Runner, shape: tuple[int, int]
) -> Floats:
    """The (draws, any) coefficients of a fit to n rows and p columns, which are its `shape`."""
    n, p = shape
    limits.require_memory(
        _DRAW_COPIES * scheme.draws * p * limits.FLOAT, f"{scheme.draws:,} draws", "Lower draws."
    )
    numbers = range(scheme.draws)
    parts = [numbers[part] for part in pieces(scheme.draws, n + _OVERHEAD_ROWS, p)]
    return np.array(draw(statistic, scheme, runner, parts))


def completed(statistic: Statistic, multipliers: Floats) -> Floats:
    """The statistic. A draw that misses all the rows of a rare level takes those faintly."""
    coef = statistic(multipliers)
    is_complete = not np.isnan(coef).any() or multipliers.all()
    return coef if is_complete else statistic(np.maximum(multipliers, _FAINT))


def covariance_of(drawn: Floats, scheme: BootstrapScheme, df_resid: int) -> Covariance:
    """The covariance of the (draws, p) coefficients. Its root has a row for every draw."""
    usable, notes = _usable(drawn)
    return Covariance(
        root=DenseRoot(deviations(usable, scheme.scales)),
        df=df_resid if scheme.df is None else scheme.df,
        label=f"{'boot' if scheme.scales is None else 'replicates'} ({scheme.label})",
        notes=notes,
    )


def deviations(draws: Floats, scales: Floats | None) -> Floats:
    """A root of the covariance, in which a draw that lacks a coefficient adds nothing to it."""
    known = ~np.isnan(draws)
    counts = np.where(known.sum(axis=0) > 1, known.sum(axis=0), np.nan)
    means = np.where(known, draws, 0.0).sum(axis=0) / counts
    shares = 1 / (counts - 1) if scales is None else scales[:, None] * len(draws) / counts
    return np.asarray(np.where(known, draws - means, 0.0) * np.sqrt(shares))


def _usable(draws: Floats) -> tuple[Floats, tuple[str, ...]]:
    """The complete draws if most are; or else, for each coefficient, those that estimate it.

    What is left out becomes NaN, and the notes say so.
    """
    known = ~np.isnan(draws)
    complete = np.asarray(known.all(axis=1))
    if complete.all():
        return draws, ()
    lost = f"{(~complete).sum()} of {len(draws)} draws cannot estimate every coefficient"
    if complete.mean() >= _MOST:
        return np.where(complete[:, None], draws, np.nan), (f"{lost}, and are left out.",)
    rare = known.mean(axis=0) < _USUALLY
    if rare.all():
        raise InferenceError(f"{lost}. Use boot='exponential', which keeps all rows.")
    note = f"{lost}. Each error comes from the draws that estimate its coefficient"
    if rare.any():
        note += f"; {rare.sum()} coefficients that many draws lack have none"
    return np.where(rare, np.nan, draws), (f"{note}.",)


def reweighted(problem: SolvedRegression, multipliers: Floats) -> Floats:
    return estimable(problem.matrix, problem.refit(weights=problem.weights * multipliers))


def wild(problem: SolvedRegression, sizes: Floats, uniform: Floats) -> Floats:
    """Feng, He and Hu (2011): each residual keeps its size, and gets a new side."""
    is_above = uniform >= problem.tau
    fitted = problem.y - problem.solution.resid
    return estimable(problem.matrix, problem.refit(y=fitted + 2 * (is_above - problem.tau) * sizes))


def wild_sizes(problem: SolvedRegression, cov_options: CovarianceOptions) -> Floats:
    """The residuals' sizes, enlarged for the pull of each row on its own fit."""
    resid = problem.solution.resid
    leverage = (problem.orthonormal().Q ** 2).sum(axis=1)
    density = (
        kernel_density(problem.weighted_resid, problem.tau, cov_options).mean() * problem.weights
    )
    pull = leverage * (problem.tau - (resid < 0)) / density
    return np.asarray(np.abs(resid + pull))
