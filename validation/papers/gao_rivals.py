"""ARM and AFTER, the two adaptive methods that Gao et al. compare with.

The paper cites Yang (2001, 2004) and gives no settings. Both weigh a candidate by the normal
likelihood of its errors on rows that it was not fitted to.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from qavg.core.arrays import Floats, Ints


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


def _nested_errors(X: Floats, y: Floats, train: Ints, test: Ints) -> Floats:
    """For the first 1, 2, ... columns, the squared errors summed over `train` and over `test`.

    A model needs more training rows than columns, and has infinite errors otherwise.
    """
    sums = np.full((2, X.shape[1]), np.inf)
    k = min(X.shape[1], len(train) - 1)
    if k > 0:
        Q, R = np.linalg.qr(X[train, :k])
        fitted = np.cumsum(solve_triangular(R, X[:, :k].T, trans="T").T * (y[train] @ Q), axis=1)
        squares = (y[:, None] - fitted) ** 2
        sums[:, :k] = squares[train].sum(axis=0), squares[test].sum(axis=0)
    return sums


def _split_errors(X: Floats, y: Floats, low: Floats, training: Floats) -> Floats:
    """`_nested_errors` over both regimes; `low` and `training` are masks."""
    return sum(
        _nested_errors(X, y, np.flatnonzero(side & training), np.flatnonzero(side & ~training))
        for side in (low, ~low)
    )


def arm(
    X: Floats,
    y: Floats,
    by: Floats,
    widths: Ints,
    gammas: Floats,
    search: Floats | None,
    random: np.random.Generator,
    splits: int = 10,
) -> Floats:
    """The mean of the weights over random splits into a training and a testing half.

    Candidate m has the first ``widths[m]`` columns and the threshold ``gammas[m]``, or the best
    of the quantiles `search` in each training half.
    """
    half = len(y) // 2
    weights = []
    for _ in range(splits):
        training = random.permutation(len(y)) < half
        tried = np.unique(gammas) if search is None else np.quantile(by[training], search)
        sums = np.array([_split_errors(X, y, by <= gamma, training) for gamma in tried])
        sums = sums[:, :, widths - 1]
        chosen = np.searchsorted(tried, gammas) if search is None else sums[:, 0].argmin(axis=0)
        fit, miss = sums[chosen, :, np.arange(len(widths))].T
        scores = np.full(len(widths), -np.inf)
        ok = np.isfinite(fit)
        variance = fit[ok] / (half - 2 * widths[ok])
        scores[ok] = (len(y) - half) * log_likelihood(np.sqrt(miss[ok] / (len(y) - half)), variance)
        weights.append(softmax(scores))
    return np.mean(weights, axis=0)
