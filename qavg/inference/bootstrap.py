"""The bootstrap of any statistic, and the covariance of its draws.

A scheme from `schemes` gives each row a multiplier for its weight, and `draw` evaluates a statistic
on those multipliers. `coefficients` does so for a vector of coefficients, and `covariance_of` turns
the draws into a `Covariance`. `reweighted` and `wild` are the statistics of a linear quantile
regression with n rows and p columns. `with_rare_levels` wraps a statistic for draws that miss a
level of a factor.

A draw depends only on the seed, the scheme and its own number. So the draws of fits at several
quantiles are joint, whether they are made together or apart.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.core.parallel.tasks import checkpoint
from qavg.ensemble.fits import batch_slices
from qavg.exceptions import InferenceError
from qavg.inference.collinearity import estimable
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich.estimators import kernel_density
from qavg.inference.schemes import BootstrapScheme

T = TypeVar("T")
# Maps the rows' (n,) multipliers to the coefficients, with NaN for any that are not identified.
Statistic: TypeAlias = Callable[[Floats], Floats]

# A coefficient gets a standard error only if this share of the draws estimates it. A draw holds a
# given row or cluster 63% of the time, and at least one of two given ones 86% of the time. So this
# excludes a coefficient that depends on a single row or cluster, but not one that has two.
_MIN_ESTIMATED_SHARE = 0.8
_MIN_COMPLETE_SHARE = 0.5  # if this share of the draws has no NaN, the others are left out
TINY_MULTIPLIER = 1e-3  # so small that a row matters only where no drawn row does
_DRAW_COPIES = 3  # copies of the (draws, p) array that are held while its covariance is formed
_OVERHEAD_ROWS = 1000  # the fixed cost of a refit, counted as rows when the work is split


def draw(
    statistic: Callable[[Floats], T],
    scheme: BootstrapScheme,
    runner: Runner,
    batches: list[range] | None = None,
) -> list[T]:
    """Evaluate the statistic on the multipliers of each draw, and return the values in order.

    Each of the `batches` of draw numbers is one task for a worker. By default each draw is a task.
    """
    batches = batches or [range(number, number + 1) for number in range(scheme.draws)]
    drawn = runner.distribute(partial(_draw_batch, statistic, scheme, runner), batches, "bootstrap")
    return [value for batch in drawn for value in batch]


def _draw_batch(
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
    """The coefficients in each draw, as an array with a row for each draw.

    `shape` is the (n, p) of the regression. It sets the size of the tasks, and the memory required.
    """
    n, p = shape
    limits.require_memory(
        _DRAW_COPIES * scheme.draws * p * limits.FLOAT, f"{scheme.draws:,} draws", "Lower draws."
    )
    numbers = range(scheme.draws)
    batches = [numbers[batch] for batch in batch_slices(scheme.draws, n + _OVERHEAD_ROWS, p)]
    return np.array(draw(statistic, scheme, runner, batches))


def with_rare_levels(statistic: Statistic, multipliers: Floats) -> Floats:
    """Evaluate the statistic, even in a draw that misses all the rows of a rare level.

    If a coefficient is NaN, the fit is repeated with a tiny weight for the rows that were not
    drawn.
    """
    coef = statistic(multipliers)
    is_complete = not np.isnan(coef).any() or multipliers.all()
    return coef if is_complete else statistic(np.maximum(multipliers, TINY_MULTIPLIER))


def covariance_of(drawn: Floats, scheme: BootstrapScheme, df_resid: int) -> Covariance:
    """The covariance of the (draws, p) coefficients. Its square root has a row per draw.

    `df_resid` gives the degrees of freedom if the scheme has none of its own.
    """
    usable, notes = _usable(drawn)
    return Covariance(
        root=DenseRoot(_deviations(usable, scheme.scales)),
        df=df_resid if scheme.df is None else scheme.df,
        # Only a survey's replicate weights have `scales`.
        label=f"{'boot' if scheme.scales is None else 'replicates'} ({scheme.label})",
        notes=notes,
    )


def _deviations(draws: Floats, scales: Floats | None) -> Floats:
    """The (draws, p) deviations from the mean, scaled to be a root of the covariance.

    `scales` has the (draws,) variance factors of a survey's replicates; without it, each is 1 /
    (draws - 1). A NaN contributes 0, and the other draws of its coefficient are scaled up.
    """
    known = ~np.isnan(draws)
    counts = np.where(known.sum(axis=0) > 1, known.sum(axis=0), np.nan)
    means = np.where(known, draws, 0.0).sum(axis=0) / counts
    factors = 1 / (counts - 1) if scales is None else scales[:, None] * len(draws) / counts
    return np.asarray(np.where(known, draws - means, 0.0) * np.sqrt(factors))


def _usable(draws: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Set to NaN the draws that should not be used, and return them with notes for the summary.

    If most draws estimate every coefficient, only those are used. Otherwise each coefficient uses
    the draws that estimate it, unless those are too few.
    """
    known = ~np.isnan(draws)
    complete = np.asarray(known.all(axis=1))
    if complete.all():
        return draws, ()
    lost = f"{(~complete).sum()} of {len(draws)} draws cannot estimate every coefficient"
    if complete.mean() >= _MIN_COMPLETE_SHARE:
        return np.where(complete[:, None], draws, np.nan), (f"{lost}, and are left out.",)
    rare = known.mean(axis=0) < _MIN_ESTIMATED_SHARE
    if rare.all():
        raise InferenceError(f"{lost}. Use boot='exponential', which keeps all rows.")
    note = f"{lost}. Each error comes from the draws that estimate its coefficient"
    if rare.any():
        note += f"; {rare.sum()} coefficients that many draws lack have none"
    return np.where(rare, np.nan, draws), (f"{note}.",)


def reweighted(problem: SolvedRegression, multipliers: Floats) -> Floats:
    """The coefficients with each row's weight times its multiplier; NaN for unidentified ones."""
    return estimable(problem.matrix, problem.refit(weights=problem.weights * multipliers))


def wild(problem: SolvedRegression, magnitudes: Floats, uniform: Floats) -> Floats:
    """The coefficients in a draw of the wild bootstrap (Feng, He and Hu 2011).

    The new response is the fitted value plus a multiple of the row's entry in `magnitudes`. The
    multiple is -2 tau if the row's `uniform` number is below tau, and 2 (1 - tau) otherwise. For
    this bootstrap, the scheme supplies those numbers in place of multipliers.
    """
    is_above = uniform >= problem.tau
    fitted = problem.y - problem.solution.resid
    y = fitted + 2 * (is_above - problem.tau) * magnitudes
    return estimable(problem.matrix, problem.refit(y=y))


def wild_magnitudes(problem: SolvedRegression, cov_options: CovarianceOptions) -> Floats:
    """The (n,) absolute residuals for `wild`, enlarged to allow for each row's leverage.

    For a residual r, a leverage h and a density f at 0, that is ``|r + h (tau - (r < 0)) / f|``.
    """
    resid = problem.solution.resid
    leverage = (problem.orthonormal().Q ** 2).sum(axis=1)
    # The kernel gives the density of the weighted residuals. Times a row's weight, that is the
    # density of its plain residual.
    density = (
        kernel_density(problem.weighted_resid, problem.tau, cov_options).mean() * problem.weights
    )
    correction = leverage * (problem.tau - (resid < 0)) / density
    return np.asarray(np.abs(resid + correction))
