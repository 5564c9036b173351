"""Warnings for a kind of standard error that was asked for by name, where it plainly fails.

What `half_life` changes in inference, besides the estimates of the density.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import special
from qavg.core.loss import effective_rows
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError, DataError, InferenceError
from qavg.inference.clusters import few_clusters
from qavg.inference.covariance import Covariance
from qavg.inference.diagnostics import groups, ties
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sampling import ENOUGH_UNITS, Sampling, autocorrelations, scores_by_time
from qavg.inference.sandwich import estimators

_INDEPENDENT = ("nid", "iid", "ker", "rank")
_FEW_NEAR = 3.0  # effective rows behind a coefficient, times tau (1 - tau)
_FEW_CLUSTERS = 8  # in effect; 20 alike clusters seldom count as fewer
_UNEQUAL = 0.8  # weights that leave a smaller share of effective rows are unequal
_INVERSE_SCALE = 0.5  # residuals fall with the weights to the power of 1 if those are such, or of 0
_PERSISTENT = 0.2  # an autocorrelation of the scores that makes a variance half as large again
_VARYING = 0.1  # of the variance in the ranks of the residuals' sizes, which the columns explain
_FAR_BELOW = 0.6  # the kernel's errors are a little large, but not by this much
_BY_CHANCE = 1e-3
_NORMAL_DEVIATIONS = 3.0


def doubts(
    cov_options: CovarianceOptions, leverage: Leverage, resid: Floats, tau: float
) -> Iterator[str]:
    """Each as a sentence, with the remedy."""
    kind = cov_options.kind
    design = leverage.design
    is_plain = design.effects is None
    tied = ties.tied_rows(resid, int(leverage.kept.sum()), tau)
    if tied and kind not in ("boot", "rank"):
        yield (
            f"The responses are tied: {tied} more rows lie on the plane than the fit needs. There "
            f"is then no density to estimate, and se={kind!r} is not reliable. Use se='auto'."
        )
    if kind in ("nid", "iid") and is_plain:
        is_weak = leverage.rows * tau * (1 - tau) < _FEW_NEAR
        if is_weak.any():
            names = design.listed(leverage.columns[is_weak])
            yield (
                f"Few rows near the quantile stand behind {names}, so se={kind!r} tends to give "
                "intervals that are too short. Use se='auto'."
            )
    if kind == "cluster" and not few_clusters(cov_options.clusters):
        is_weak = leverage.units(cov_options.clusters) < _FEW_CLUSTERS
        if (is_weak := is_weak & ~leverage.lone(cov_options.clusters)).any():
            yield (
                "A few clusters hold most of the variation in "
                f"{design.listed(leverage.columns[is_weak])}, as with a very skewed regressor or "
                "few treated groups, so the standard errors tend to be too small. Use se='auto'."
            )
    if kind in ("iid", "ker", "rank") and is_plain and _are_sampling_weights(design, resid):
        yield (
            f"As in R, se={kind!r} takes the weights for the inverse of each row's spread, but the "
            "residuals are no smaller where they are large. For sampling weights, use se='auto'."
        )
    elif kind in ("iid", "rank") and is_plain and _spread_varies(leverage, resid):
        yield (
            f"The spread of the residuals varies with the regressors, but se={kind!r} takes it to "
            "be the same in every row. Use se='auto'."
        )
    if (
        (kind in _INDEPENDENT or cov_options.boot == "wild")
        and is_plain
        and _persist(design, resid, tau)
    ):
        yield (
            f"The rows have dates, and their errors persist, but se={kind!r} takes them to be "
            "independent here. Use se='auto'."
        )


def _are_sampling_weights(design: Design, resid: Floats) -> bool:
    is_off = resid != 0
    weights = design.own_weights[is_off]
    if effective_rows(weights) > _UNEQUAL * len(weights):
        return False
    power = np.polyfit(np.log(weights), np.log(np.abs(resid[is_off])), 1)[0]
    return bool(power > -_INVERSE_SCALE)


def _spread_varies(leverage: Leverage, resid: Floats) -> bool:
    """By a regression of the ranks of the residuals' distances from their median."""
    if leverage.orthonormal is None:
        return False
    Q = leverage.orthonormal.Q
    n, p = Q.shape
    weighted = resid * leverage.design.weights
    ranks = np.argsort(np.argsort(np.abs(weighted - np.median(weighted)))) - (n - 1) / 2
    explained = np.sum((ranks @ Q) ** 2) / (ranks @ ranks)
    return bool(explained > _VARYING + p / n and special.chdtrc(p, n * explained) < _BY_CHANCE)


def _persist(design: Design, resid: Floats, tau: float) -> bool:
    times = Sampling.declared(design).times
    if times is None:
        return False
    scores = scores_by_time(design, resid, tau, times)
    by_chance = _NORMAL_DEVIATIONS / np.sqrt(len(scores))
    return bool(autocorrelations(scores).max() > max(_PERSISTENT, by_chance))


def group_dummies_doubt(
    design: Design, problem: SolvedRegression, cov_options: CovarianceOptions, cov: Covariance
) -> str:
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
    """Small groups always put nid and iid in doubt; others do if those fall far below ker."""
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


def check_cov_options(design: Design, cov_options: CovarianceOptions) -> None:
    """Refuse the kinds of error that would take a faint weight for a large scale."""
    if design.forgetting is None:
        return
    refused = {
        f"se={cov_options.kind!r}": cov_options.kind in ("iid", "rank"),
        "`kernel`": cov_options.kernel is not None,
        "boot='wild'": cov_options.boot == "wild",
    }
    for option, is_asked in refused.items():
        if is_asked:
            raise ArgumentError(
                f"{option} does not go with half_life. Leave it out, or use se='ker', 'hac' or "
                "'boot'."
            )


def require_effective_rows(design: Design, columns: int) -> None:
    if design.forgetting is not None and design.effective_rows < columns + 1:
        raise DataError(
            f"half_life={design.forgetting.half_life:g} leaves {design.effective_rows:.1f} "
            f"effective rows, which is too few for {columns} coefficients. Lengthen it."
        )


def with_effective_freedom(
    cov: Covariance, design: Design, cov_options: CovarianceOptions, df: int
) -> Covariance:
    """With the degrees of freedom of the effective rows, `df`, or of the effective clusters."""
    if design.age_weights is None:
        return cov
    if cov_options.clusters is None:
        return replace(cov, df=min(df, cov.df))
    sums = [
        np.bincount(codes, design.age_weights).astype(float) for codes in cov_options.clusters.codes
    ]
    count = math.ceil(min(map(effective_rows, sums)))
    cov = replace(cov, df=min(max(count - 1, 1), cov.df))
    if count >= ENOUGH_UNITS or few_clusters(cov_options.clusters):
        return cov
    return cov.doubting(
        f"With this half-life, the clusters count as only {count}, so the standard errors tend to "
        "be too small. Lengthen it, or use se='ker'."
    )
