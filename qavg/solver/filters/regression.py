"""The effects of predictors on each of many series, by Kalman filters.

A model lets the level mu and the p coefficients b wander as random walks (Harvey 1989):

    y[t] = mu[t] + x[t] @ b[t] + e[t]

The variance of e is the unit of all others. Several such models, which differ in those variances,
are run through a series. Each gives its last coefficients, and the likelihood of its one-step
errors, by which the caller averages them. So a predictor counts for as much as it helped to
forecast.

`dynamic_effects` is the entry point. In the shapes, there are s series, t periods and m models.
"""

import math
from typing import NamedTuple

from qavg.core.arrays import Floats, Mask
from qavg.solver.jit.compile import hot, kernel

_DIFFUSE = 1e6  # the variance of the level before the first observation
_FENCE = 4.0  # an error is cut down to this many of its standard deviations
_STAYS = 1 / 3  # two errors are much the same if they differ by less than this share
_STARTING_ROWS = 3  # the starting estimate of the variance of e counts as so many errors
_EXACT = 1e-18  # a smaller variance of e is rounding


class RegressionModels(NamedTuple):
    """The variances of m models."""

    level_step: Floats  # (m,): of a period's change in the level
    coef_start: Floats  # (m,): of each coefficient around its prior mean
    coef_step: Floats  # (m,): of a period's change in each coefficient


class RegressionInput(NamedTuple):
    """The series, in units in which a typical change of y is 1, and each predictor's spread too."""

    y: Floats  # (s, t)
    X: Floats  # (s, t, p)
    weights: Floats  # (s, t): the precision of each e
    is_known: Mask  # (s, t)
    prior: Floats  # (s, p): the prior means of the coefficients


class RegressionOutput(NamedTuple):
    """What each model gives for each series."""

    coef: Floats  # (s, m, p): at the last period
    log_likelihood: Floats  # (s, m): up to a constant


class RegressionWorkspace(NamedTuple):
    """Scratch arrays for one filter. The level comes first, and then the p coefficients."""

    mean: Floats  # (1 + p,)
    covariance: Floats  # (1 + p, 1 + p)
    x: Floats  # (1 + p,)
    gain: Floats  # (1 + p,): covariance @ x


@kernel
def dynamic_effects(
    models: RegressionModels,
    given: RegressionInput,
    output: RegressionOutput,
    work: RegressionWorkspace,
) -> None:
    """Run every model through every series."""
    for series in range(len(given.y)):
        for model in range(len(models.level_step)):
            _start(models, given, work, series, model)
            output.log_likelihood[series, model] = _filter(models, given, work, series, model)
            for j in range(1, len(work.mean)):
                output.coef[series, model, j - 1] = work.mean[j]


@hot
def _start(
    models: RegressionModels,
    given: RegressionInput,
    work: RegressionWorkspace,
    series: int,
    model: int,
) -> None:
    for i in range(len(work.mean)):
        for j in range(len(work.mean)):
            work.covariance[i, j] = 0.0
        work.covariance[i, i] = models.coef_start[model] if i else _DIFFUSE
        work.mean[i] = given.prior[series, i - 1] if i else 0.0


@hot
def _filter(
    models: RegressionModels,
    given: RegressionInput,
    work: RegressionWorkspace,
    series: int,
    model: int,
) -> float:
    """Run one filter, and return its Gaussian log likelihood with the variance of e profiled out.

    The first observation only sets the level. A gross error is cut down; but if the one before
    was much the same, the level has shifted, and it alone is moved.
    """
    width = len(work.mean)
    errors = -1
    squares = 0.0
    log_variances = 0.0
    last_error = 0.0
    for period in range(given.y.shape[1]):
        work.covariance[0, 0] += models.level_step[model]
        for j in range(1, width):
            work.covariance[j, j] += models.coef_step[model]
        if not given.is_known[series, period]:
            continue
        error = given.y[series, period]
        for j in range(width):
            work.x[j] = given.X[series, period, j - 1] if j else 1.0
            error -= work.x[j] * work.mean[j]
        variance = _error_variance(work) + 1 / given.weights[series, period]
        errors += 1
        if errors:
            noise = (squares + _STARTING_ROWS) / (errors + _STARTING_ROWS)
            fence = _FENCE * math.sqrt(noise * variance)
            cut = min(max(error, -fence), fence)
            squares += cut**2 / variance
            log_variances += math.log(variance)
            has_shifted = cut != error and abs(error - last_error) < _STAYS * abs(error)
            last_error = error
            if has_shifted:
                work.mean[0] += error
                work.covariance[0, 0] += 1.0
                continue
            error = cut
        for i in range(width):
            share = work.gain[i] / variance
            work.mean[i] += share * error
            for j in range(width):
                work.covariance[i, j] -= share * work.gain[j]
    return -(max(errors, 0) * math.log(squares + _EXACT) + log_variances) / 2


@hot
def _error_variance(work: RegressionWorkspace) -> float:
    """Fill in `gain`, and return ``x @ covariance @ x``."""
    variance = 0.0
    for i in range(len(work.x)):
        gain = 0.0
        for j in range(len(work.x)):
            gain += work.covariance[i, j] * work.x[j]
        work.gain[i] = gain
        variance += gain * work.x[i]
    return max(variance, 0.0)
