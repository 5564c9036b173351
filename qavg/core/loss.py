"""The check loss, and the quantiles that minimise it."""

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.core.types import BandwidthRule

_SUM_ROUNDING = 1e-12  # of the weights, so that tau times n counts as whole where it should
EQUAL_LOSSES = 1e-10  # losses this close, relative to their size, differ only by rounding
_ROW_DIGITS = 8  # so that equal weights give a whole number of rows
_BULK = 0.9  # of the residuals
_FENCE = 4  # an outlier is so many times the size of any of those: for a normal, 6.6 deviations
_GROSS = 10  # and a gross one so many: for a normal, 16 deviations
FEWEST_IN_GROUP = 3  # so many outliers side by side may be a regime, or a peak


def row_loss(resid: Floats, tau: float | None) -> Floats:
    """Each residual's check loss, or its square if `tau` is None."""
    return resid**2 if tau is None else np.maximum(tau * resid, (tau - 1) * resid)


def mean_loss(resid: Floats, tau: float | None, weights: Floats) -> Floats:
    """The weighted mean loss along the last axis."""
    return np.asarray(row_loss(resid, tau) @ weights / weights.sum())


def without_outliers(resid: Floats) -> Floats:
    """The (m, n) residuals of rival forecasts, with a response that is far beyond all pulled in.

    No difference between their check losses changes. But one wild response no longer makes the
    ratios of those losses all 1.
    """
    shared = np.clip(0.0, resid.min(axis=0), resid.max(axis=0))
    fence = outlier_fence(np.median(np.abs(resid), axis=0))
    return np.asarray((resid - shared) + np.clip(shared, -fence, fence))


def gross_excess(resid: Floats) -> Floats:
    """How far each gross outlier among a fit's residuals lies beyond the fence; 0 for the others.

    No fit of a quantile depends on that distance. It adds the same to every candidate's loss, and
    so would bring all ratios of losses, which criteria go by, towards 1.
    """
    sizes = np.abs(resid)
    apart = sizes[sizes > EQUAL_LOSSES * np.median(sizes)]  # a fit passes through some rows
    if not len(apart):
        return np.zeros(len(resid))
    bulk = np.quantile(apart, _BULK, method="lower")
    return np.where(sizes > _GROSS * bulk, resid - np.sign(resid) * _FENCE * bulk, 0.0)


def isolated_outliers(resid: Floats) -> Mask:
    """The gross outliers among a fit's residuals that lie beyond a wide gap from all the others.

    The largest residuals of a steep or noisy part of the data are gross too, but have no such gap.
    """
    sizes = np.abs(resid)
    falling = np.sort(sizes)[::-1][: np.count_nonzero(gross_excess(resid)) + 1]
    gaps = np.flatnonzero(falling[:-1] > _FENCE * falling[1:])
    return np.asarray(sizes >= (falling[gaps[-1]] if len(gaps) else np.inf))


def gross_loss(resid: Floats, tau: float, weights: Floats) -> float:
    """The part of a fit's check loss that is its `gross_excess`."""
    return float(row_loss(gross_excess(resid), tau) @ weights)


def without_gross_excess(resid: Floats, tau: float, weights: Floats) -> Floats:
    """The (m, n) residuals of candidates, less any `gross_excess` that all have."""
    excess = gross_excess(resid[mean_loss(resid, tau, weights).argmin()])
    if not excess.any():
        return resid
    shared = np.clip(0.0, resid.min(axis=0), resid.max(axis=0))
    return np.asarray(resid - np.sign(shared) * np.minimum(np.abs(excess), np.abs(shared)))


def outlier_fence(sizes: Floats) -> float:
    """The size beyond which a residual is an outlier, among ones of these sizes."""
    return float(_FENCE * np.quantile(sizes, _BULK)) or np.inf


def quantile(values: Floats, tau: float, weights: Floats | None = None) -> float:
    """The lowest minimiser of the check loss: R's type 1 quantile."""
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    place = np.searchsorted(below, tau * below[-1] * (1 - _SUM_ROUNDING))
    return float(values[order[place]])


def effective_rows(weights: Floats) -> float:
    """Kish's number of equally weighted rows that would tell as much as these."""
    shares = weights / weights.sum()
    return round(float(1 / (shares @ shares)), _ROW_DIGITS)


def predictive_quantile(values: Floats, tau: float, weights: Floats) -> float:
    """What a further value falls below with chance tau: without weights, R's type 6 quantile."""
    return float(predictive_quantiles(values, [tau], weights)[0])


def predictive_quantiles(values: Floats, taus: list[float], weights: Floats) -> Floats:
    order = np.argsort(values, kind="stable")
    shares = weights[order] / weights.sum()
    n = effective_rows(weights)
    chances = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)
    return np.asarray(np.interp(taus, chances, values[order]))


def constant_fit(values: Floats, tau: float | None, weights: Floats | None = None) -> float:
    """The prediction without predictors, which an R-squared measures against."""
    if tau is None:
        return float(np.average(values, weights=weights))
    return quantile(values, tau, weights)


def skill(loss: float, benchmark: float) -> float:
    """The share of the benchmark's loss that is saved; NaN if it has none."""
    return 1 - loss / benchmark if benchmark > 0 else np.nan


def first_least(values: Floats) -> int:
    """The first place of the minimum, counting values within rounding of it as equal."""
    least = values.min()
    return int(np.argmax(values <= least + EQUAL_LOSSES * abs(least)))


def bandwidth(tau: float, n: float, rule: BandwidthRule) -> float:
    """Half the width, in tau, of the window in which a density is estimated.

    The rules are Bofinger's (1975), Hall and Sheather's (1988) and Chamberlain's (1994), the last
    two for a 5% test.
    """
    if rule == "chamberlain":
        return float(special.ndtri(0.975) * np.sqrt(tau * (1 - tau) / n))
    z = special.ndtri(tau)
    density = normal_density(z)
    if rule == "bofinger":
        return float((4.5 * density**4 / (2 * z * z + 1) ** 2 / n) ** (1 / 5))
    return float((special.ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3))


def inner_bandwidth(tau: float, n: float, rule: BandwidthRule) -> float:
    """The bandwidth, halved until tau ± h lies inside (0, 1)."""
    h = bandwidth(tau, n, rule)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def normal_density(z: Floats | float) -> Floats:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
