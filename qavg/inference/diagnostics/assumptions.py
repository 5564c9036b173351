"""Warnings for a kind of standard error that the user named, where the data plainly violate it.

Start at `doubts`, which checks for ties, coefficients that few rows or clusters determine, sampling
weights, heteroskedasticity and serial correlation. `group_dummies_doubt` is apart because it needs
the covariance itself.

The kinds are the values of the option `se`, described in `qavg.inference.sandwich.estimators` and
`qavg.inference.rank`. `leverage` defines a coefficient's effective rows and clusters, and
`qavg.inference.sampling` defines scores.
"""

from collections.abc import Iterator

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import special
from qavg.core.loss import effective_sample_size
from qavg.data.design.design import Design
from qavg.exceptions import InferenceError
from qavg.inference.clusters import few_clusters_doubt
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics import groups, ties
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sampling import Sampling, autocorrelations, scores_by_time
from qavg.inference.sandwich import estimators

_INDEPENDENT = ("nid", "iid", "ker", "rank")  # the kinds that assume independent rows
# The thresholds of the warnings.
# A coefficient is weak if its effective rows times tau (1 - tau) are fewer than this.
_FEW_NEAR = 3.0
_FEW_CLUSTERS = 8  # the same for its effective clusters; 20 similar ones seldom count as fewer
_UNEQUAL = 0.8  # weights are unequal if Kish's effective sample size is below this share of n
# Absolute residuals are in proportion to ``weight ** -k``, with k = 1 if the weights are inverse
# scales, and k = 0 if they are sampling weights. This k is the boundary between the two.
_INVERSE_SCALE = 0.5
# Scores that follow an AR(1) with this autocorrelation make a variance 1.5 times as large.
_PERSISTENT = 0.2
# The test for heteroskedasticity needs an R-squared that exceeds its chance value by this much.
_VARYING = 0.1
# An error is too small below this share of that of se="ker", which is itself only a little large.
_FAR_BELOW = 0.6
_SIGNIFICANCE = 1e-3  # the level of the test for heteroskedasticity
_NORMAL_DEVIATIONS = 3.0  # standard errors by which an autocorrelation must exceed 0


def doubts(
    cov_options: CovarianceOptions, leverage: Leverage, resid: Floats, tau: float
) -> Iterator[str]:
    """Yield a warning, with its remedy, for each assumption that the (n,) residuals violate."""
    kind = cov_options.kind
    design = leverage.design
    has_no_effects = design.effects is None  # no fixed effects
    tied = ties.tied_rows(resid, int(leverage.kept.sum()), tau)
    if tied and kind not in ("boot", "rank"):
        yield (
            f"The responses are tied: {tied} more rows lie on the plane than the fit needs. There "
            f"is then no density to estimate, and se={kind!r} is not reliable. Use se='auto'."
        )
    if kind in ("nid", "iid") and has_no_effects:
        is_weak = leverage.effective_rows * tau * (1 - tau) < _FEW_NEAR
        if is_weak.any():
            names = design.listed(leverage.columns[is_weak])
            yield (
                f"Few rows near the quantile stand behind {names}, so se={kind!r} tends to give "
                "intervals that are too short. Use se='auto'."
            )
    if kind == "cluster" and not few_clusters_doubt(cov_options.clusters):
        is_weak = leverage.effective_clusters(cov_options.clusters) < _FEW_CLUSTERS
        # `lone` marks the coefficients that depend on a single cluster, which get no error at all.
        if (is_weak := is_weak & ~leverage.lone(cov_options.clusters)).any():
            yield (
                "A few clusters hold most of the variation in "
                f"{design.listed(leverage.columns[is_weak])}, as with a very skewed regressor or "
                "few treated groups, so the standard errors tend to be too small. Use se='auto'."
            )
    if kind in ("iid", "ker", "rank") and has_no_effects and _are_sampling_weights(design, resid):
        yield (
            f"As in R, se={kind!r} takes the weights for the inverse of each row's spread, but the "
            "residuals are no smaller where they are large. For sampling weights, use se='auto'."
        )
    elif kind in ("iid", "rank") and has_no_effects and _is_heteroskedastic(leverage, resid):
        yield (
            f"The spread of the residuals varies with the regressors, but se={kind!r} takes it to "
            "be the same in every row. Use se='auto'."
        )
    if (
        (kind in _INDEPENDENT or cov_options.boot == "wild")
        and has_no_effects
        and _is_autocorrelated(design, resid, tau)
    ):
        yield (
            f"The rows have dates, and their errors persist, but se={kind!r} takes them to be "
            "independent here. Use se='auto'."
        )


def _are_sampling_weights(design: Design, resid: Floats) -> bool:
    """Whether the weights are unequal, and yet the residuals do not shrink as they grow."""
    is_nonzero = resid != 0
    weights = design.weights_without_age[is_nonzero]
    if effective_sample_size(weights) > _UNEQUAL * len(weights):
        return False
    power = np.polyfit(np.log(weights), np.log(np.abs(resid[is_nonzero])), 1)[0]
    return bool(power > -_INVERSE_SCALE)


def _is_heteroskedastic(leverage: Leverage, resid: Floats) -> bool:
    """Whether the columns explain the ranks of the residuals' distances from their median."""
    if leverage.orthonormal is None:  # the columns are sparse, and too large for a QR
        return False
    Q = leverage.orthonormal.Q
    n, p = Q.shape
    weighted = resid * leverage.design.weights
    ranks = np.argsort(np.argsort(np.abs(weighted - np.median(weighted)))) - (n - 1) / 2
    explained = np.sum((ranks @ Q) ** 2) / (ranks @ ranks)
    return bool(explained > _VARYING + p / n and special.chdtrc(p, n * explained) < _SIGNIFICANCE)


def _is_autocorrelated(design: Design, resid: Floats, tau: float) -> bool:
    """Whether the rows are a time series whose scores have a clear first-order autocorrelation."""
    times = Sampling.declared(design).times
    if times is None:  # the rows are independent or clustered, and not a series
        return False
    scores = scores_by_time(design, resid, tau, times)
    by_chance = _NORMAL_DEVIATIONS / np.sqrt(len(scores))
    return bool(autocorrelations(scores).max() > max(_PERSISTENT, by_chance))


def group_dummies_doubt(
    design: Design, problem: SolvedRegression, cov_options: CovarianceOptions, cov: Covariance
) -> str:
    """A warning if dummies of many groups make `cov`, of nid or iid, too small; else empty."""
    kind = cov_options.kind
    if kind not in ("nid", "iid") or not _fails_with_groups(design, problem, cov_options, cov):
        return ""
    return (
        f"With a dummy for each of many groups, se={kind!r} gives intervals that are too short. "
        "Use se='auto', or cluster= with the groups."
    )


def _fails_with_groups(
    design: Design, problem: SolvedRegression, cov_options: CovarianceOptions, cov: Covariance
) -> bool:
    """True with many small groups; with larger ones, if the errors are far below those of ker."""
    if groups.has_small_groups(design):
        return True
    if not groups.has_groups(design):
        return False
    try:
        kernel = estimators.ker(problem, cov_options)
    except InferenceError:
        return False
    ratios = cov.errors() / kernel.errors()
    return bool((ratios[groups.plain_slopes(problem.matrix)] < _FAR_BELOW).any())
