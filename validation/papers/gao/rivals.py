"""ARM and AFTER, the two adaptive methods that Gao et al. compare with.

The paper cites Yang (2001, 2004) and gives no settings. Both weigh a candidate by the normal
likelihood of its errors on rows that it was not fitted to.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from qavg.core.arrays import Floats, Ints, Mask

SPLITS = 10  # that ARM averages


def log_likelihood(errors: Floats, variances: Floats) -> Floats:
    return -(np.log(variances) + errors**2 / variances) / 2


def after(errors: Floats, variances: Floats) -> Floats:
    """Each date's weights, from the errors before it; all three arrays are (dates, candidates).

    A candidate that is missing at a date has NaN. It gets no weight then, and the worst score.
    """
    scores = log_likelihood(errors, variances)
    scores = np.where(np.isnan(scores), np.nanmin(scores, axis=1, keepdims=True), scores)
    before = scores.cumsum(axis=0) - scores
    return softmax(np.where(np.isnan(variances), -np.inf, before), axis=1)


class Responses(NamedTuple):
    """r responses that share their regressors, and so share ARM's factorisations."""

    X: Floats  # (n, p)
    Y: Floats  # (n, r)
    by: Floats  # (n,): the threshold variable


def arm(
    data: Responses, widths: Ints, gammas: Floats | None, grid: Floats, random: np.random.Generator
) -> Floats:
    """The (r, candidates) mean weights over random splits into a training and a testing half.

    Candidate m has the first ``widths[m]`` columns and the threshold ``gammas[m]``. Without
    `gammas`, it has the best of the quantiles `grid` in each training half.
    """
    n = len(data.by)
    half = n // 2
    weights = []
    for _ in range(SPLITS):
        training = random.permutation(n) < half
        if gammas is None:
            sums = _split_errors(data, np.quantile(data.by[training], grid), training)
            sums = sums[:, :, widths - 1]
            best = sums[0].argmin(axis=0)
            fit, miss = np.take_along_axis(sums, best[None, None], axis=1)[:, 0]
        else:
            tried, places = np.unique(gammas, return_inverse=True)
            fit, miss = _split_errors(data, tried, training)[:, places, widths - 1]
        estimable = np.isfinite(fit[:, 0])
        variance = fit[estimable] / (half - 2 * widths[estimable, None])
        typical_error = np.sqrt(miss[estimable] / (n - half))
        scores = np.full(fit.shape, -np.inf)
        scores[estimable] = (n - half) * log_likelihood(typical_error, variance)
        weights.append(softmax(scores, axis=0))
    return np.mean(weights, axis=0).T


def _split_errors(data: Responses, gammas: Floats, training: Mask) -> Floats:
    """`_nested_errors` over both regimes at each threshold: (2, thresholds, p, r)."""
    sums = []
    for gamma in gammas:
        low = data.by <= gamma
        below = _nested_errors(data, low & training, low & ~training)
        above = _nested_errors(data, ~low & training, ~low & ~training)
        sums.append(below + above)
    return np.stack(sums, axis=1)


def _nested_errors(data: Responses, train: Mask, test: Mask) -> Floats:
    """For the first 1, 2, ... columns, the squared errors over `train` and `test`: (2, p, r).

    A model needs more training rows than columns, and has infinite errors otherwise.
    """
    X, Y, _ = data
    sums = np.full((2, X.shape[1], Y.shape[1]), np.inf)
    k = min(X.shape[1], train.sum() - 1)
    if k < 1:
        return sums
    # On orthonormal columns, a further column leaves the earlier coefficients as they are.
    Q, R = np.linalg.qr(X[train, :k])
    coef = Q.T @ Y[train]
    sums[0, :k] = (Y[train] ** 2).sum(axis=0) - (coef**2).cumsum(axis=0)
    columns = solve_triangular(R, X[test, :k].T, trans="T", check_finite=False)
    gram = columns @ columns.T
    overlap = (np.tril(gram) + np.tril(gram, -1)) @ coef
    gains = coef * (2 * columns @ Y[test] - overlap)
    sums[1, :k] = (Y[test] ** 2).sum(axis=0) - gains.cumsum(axis=0)
    return sums
