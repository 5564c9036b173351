"""The check loss, and the statistics that are built directly on it.

The check loss of a residual u at the quantile level tau is ``rho(u) = u * (tau - 1[u < 0])``
(Koenker 2005). Where `tau` may be None, that stands for a model of the mean, with squared loss.

The file has four parts, in this order: losses and their comparison; weighted sample quantiles; the
treatment of outliers, which would otherwise swamp comparisons of losses; and bandwidths for
estimating the density at a quantile.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy_scipy import special
from qavg.core.types import BandwidthRule

_SUM_ROUNDING = 1e-12  # relative error of a sum of weights, so that a whole tau * n counts as whole
EQUAL_LOSSES = 1e-10  # losses this close, relative to their size, differ only by rounding
_ROW_DIGITS = 8  # decimals of the effective sample size, so that equal weights give exactly n
_BULK_QUANTILE = 0.9  # this quantile of the absolute residuals is the scale for outliers
_FENCE = 4  # an outlier exceeds this multiple of that scale: 6.6 standard deviations of a normal
_GROSS = 10  # a gross outlier exceeds this multiple: 16 standard deviations of a normal
FEWEST_IN_GROUP = 3  # so many outliers together may be a real feature, such as a narrow peak


def row_loss(resid: Floats, tau: float | None) -> Floats:
    """Each residual's check loss, or its square if `tau` is None."""
    return resid**2 if tau is None else np.maximum(tau * resid, (tau - 1) * resid)


def mean_loss(resid: Floats, tau: float | None, weights: Floats) -> Floats:
    """The weighted mean loss along the last axis."""
    return np.asarray(row_loss(resid, tau) @ weights / weights.sum())


def skill(loss: float, benchmark: float) -> float:
    """The skill score ``1 - loss / benchmark``; NaN unless the benchmark's loss is positive."""
    return 1 - loss / benchmark if benchmark > 0 else np.nan


def first_argmin(values: Floats) -> int:
    """The first index of the minimum, counting values within rounding of it as equal."""
    least = values.min()
    return int(np.argmax(values <= least + EQUAL_LOSSES * abs(least)))


def quantile(values: Floats, tau: float, weights: Floats | None = None) -> float:
    """The lowest minimiser of the weighted check loss of (n,) values: R's type 1 quantile."""
    order = np.argsort(values)
    cumulative = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    return float(values[order[first_to_reach(cumulative, tau * cumulative[-1])]])


def first_to_reach(cumulative: Floats, levels: Floats | float) -> Ints:
    """For each of some levels, the first place at which rising `cumulative` weights reach it.

    A sum that falls short only by rounding counts as reaching it.
    """
    return np.asarray(np.searchsorted(cumulative, levels * (1 - _SUM_ROUNDING)))


def constant_fit(values: Floats, tau: float | None, weights: Floats | None = None) -> float:
    """The intercept-only fit, which is the benchmark of an R-squared: a quantile, or the mean."""
    if tau is None:
        return float(np.average(values, weights=weights))
    return quantile(values, tau, weights)


def predictive_quantiles(values: Floats, taus: list[float], weights: Floats) -> Floats:
    """For each tau, the bound that a new draw like the (n,) values falls below with that chance.

    With equal weights this is R's type 6 quantile, which puts the i-th smallest value at the level
    ``i / (n + 1)`` and interpolates. With unequal weights, n is the effective sample size.
    """
    order = np.argsort(values, kind="stable")
    shares = weights[order] / weights.sum()
    n = effective_sample_size(weights)
    levels = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)
    return np.asarray(np.interp(taus, levels, values[order]))


def predictive_quantile(values: Floats, tau: float, weights: Floats) -> float:
    """`predictive_quantiles` at a single level."""
    return float(predictive_quantiles(values, [tau], weights)[0])


def mid_median(y: Floats, weights: Floats) -> float:
    """The mean of the lower and the upper weighted median, which treats both tails alike."""
    return (quantile(y, 0.5, weights) - quantile(-y, 0.5, weights)) / 2


def effective_sample_size(weights: Floats) -> float:
    """Kish's effective sample size, ``sum(w)**2 / sum(w**2)``."""
    shares = weights / weights.sum()
    return round(float(1 / (shares @ shares)), _ROW_DIGITS)


def outlier_fence(magnitudes: Floats) -> float:
    """The magnitude beyond which a residual is an outlier, given the (n,) absolute residuals.

    It is 4 times their 0.9 quantile, or infinite if that is 0.
    """
    return float(_FENCE * np.quantile(magnitudes, _BULK_QUANTILE)) or np.inf


def without_outliers(resid: Floats) -> Floats:
    """Limit the effect of outlying responses on the (m, n) residuals of m rival forecasts.

    Where all forecasts err on the same side, the error that they share is clipped at
    `outlier_fence`. No difference between their check losses changes, but one wild response no
    longer drives all ratios of those losses to 1.
    """
    # For each row, the residual nearest to 0 if all m have one sign, and otherwise 0.
    shared = np.clip(0.0, resid.min(axis=0), resid.max(axis=0))
    fence = outlier_fence(np.median(np.abs(resid), axis=0))
    return np.asarray((resid - shared) + np.clip(shared, -fence, fence))


def gross_excess(resid: Floats) -> Floats:
    """Return the signed part of each gross outlier that lies beyond the fence; 0 for other rows.

    With s the 0.9 quantile of the non-zero absolute values of the (n,) `resid`, a residual r is a
    gross outlier if ``|r| > 10 s``, and its excess is ``r - sign(r) * 4 s``.

    A quantile fit does not depend on that excess. It adds the same to every rival fit's loss, and
    so would push the ratios of losses, on which information criteria rest, towards 1.
    """
    magnitudes = np.abs(resid)
    # A quantile fit passes exactly through some rows, whose zeros would shrink the scale.
    nonzero = magnitudes[magnitudes > EQUAL_LOSSES * np.median(magnitudes)]
    if not len(nonzero):
        return np.zeros(len(resid))
    scale = np.quantile(nonzero, _BULK_QUANTILE, method="lower")
    return np.where(magnitudes > _GROSS * scale, resid - np.sign(resid) * _FENCE * scale, 0.0)


def gross_loss(resid: Floats, tau: float, weights: Floats) -> float:
    """The part of a fit's weighted sum of check losses that is due to its `gross_excess`."""
    return float(row_loss(gross_excess(resid), tau) @ weights)


def without_gross_excess(resid: Floats, tau: float, weights: Floats) -> Floats:
    """Remove from the (m, n) residuals of m rival fits the `gross_excess` of the best fit.

    In each row, no more is removed than the error that all the fits share, on the same side.
    """
    excess = gross_excess(resid[mean_loss(resid, tau, weights).argmin()])
    if not excess.any():
        return resid
    shared = np.clip(0.0, resid.min(axis=0), resid.max(axis=0))
    return np.asarray(resid - np.sign(shared) * np.minimum(np.abs(excess), np.abs(shared)))


def isolated_outliers(resid: Floats) -> Mask:
    """Mark the gross outliers among (n,) residuals that a wide gap separates from all the others.

    A gap is wide if an absolute residual is over 4 times the next smaller one. The largest
    residuals of a steep or noisy part of the data are gross too, but have no such gap.
    """
    magnitudes = np.abs(resid)
    descending = np.sort(magnitudes)[::-1][: np.count_nonzero(gross_excess(resid)) + 1]
    gaps = np.flatnonzero(descending[:-1] > _FENCE * descending[1:])
    return np.asarray(magnitudes >= (descending[gaps[-1]] if len(gaps) else np.inf))


def bandwidth(tau: float, n: float, rule: BandwidthRule) -> float:
    """Half the width h, in tau, of the window in which a density is estimated from n rows.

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
    """The density of the standard normal distribution."""
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
