"""The shape of the distribution around a forecast, for when there are too few errors to learn it.

`error_quantiles` serves an ordinary series. It fits Student's t to each side of the standardised
errors, and moves from its quantiles to the sample's own as the tail gains rows. `Hurdle` serves
intermittent demand, which is 0 with some chance, and otherwise has a gamma distribution.
"""

import functools
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.lazy_scipy import special
from qavg.core.loss import mid_median
from qavg.methods.auto.series.local.demand import MOST_OFTEN, DemandModel
from qavg.solver.filters import smoothing

# The t distributions that are compared: their degrees of freedom with prior weights, and their mean
# absolute values. The logarithm of that has a normal prior around 0.
_DEGREES = {3.0: 1.0, 4.0: 1.5, 6.0: 2.0, 9.0: 2.0, 15.0: 1.5, 40.0: 1.5, 1000.0: 1.5}
_LOG_SCALES = np.linspace(-3, 3, 201)
_PRIOR_DEVIATION = 0.12
_EDGES = np.geomspace(1e-3, 50, 240)  # of the bins in which absolute errors are counted
_ROWS_FOR_MEDIAN = 150  # with so many rows, the errors' median counts for half
_ROWS_IN_TAIL = 20  # with so many beyond a quantile, the sample's quantile counts for half

_RATE_SHARES = np.array([0.0, 0.3, 0.45, 0.25, 0.0])  # of the moving averages, by decay
_RATE_ROWS = 25  # about so many periods inform the rate of demand
_LEAST_VARIATION = 0.05  # of a demand that is not 0: its variance over its squared mean


def error_quantiles(errors: Floats, counts: Floats, taus: list[float]) -> Floats:
    """The (k,) quantiles of a new error like the (n,) standardised `errors`, which may be none.

    `counts` says how many independent observations each error stands for.
    """
    levels = np.array(taus)
    rows = counts.sum()
    median = mid_median(errors, counts) * rows / (rows + _ROWS_FOR_MEDIAN) if rows else 0.0
    tails = np.minimum(levels, 1 - levels)
    below, above = (_half_t_quantiles(side * (errors - median), counts, tails) for side in (-1, 1))
    fitted = median + np.where(levels < 0.5, -below, above)
    if not rows:
        return fitted
    order = np.argsort(errors, kind="stable")
    positions = (np.cumsum(counts[order]) - counts[order] / 2) / rows
    sample = np.interp(levels, positions, errors[order])
    share = rows * tails / (rows * tails + _ROWS_IN_TAIL)
    return np.asarray(share * sample + (1 - share) * fitted)


def _half_t_quantiles(errors: Floats, counts: Floats, tails: Floats) -> Floats:
    """The posterior means of the quantiles that leave `tails` above, from the positive errors."""
    is_positive = errors > 0
    bins = np.searchsorted(_EDGES[1:-1], errors[is_positive])
    binned = np.bincount(bins, counts[is_positive], len(_EDGES) - 1)
    degrees = np.array(list(_DEGREES))[:, None]
    log_prior = np.log(list(_DEGREES.values()))[:, None]
    log_prior = log_prior - (_LOG_SCALES / _PRIOR_DEVIATION) ** 2 / 2
    posterior = special.softmax(log_prior + _log_densities() @ binned)
    standard = -special.stdtrit(degrees, tails) / _mean_absolute(degrees)
    return np.asarray(posterior @ np.exp(_LOG_SCALES) @ standard)


@functools.cache
def _log_densities() -> Floats:
    """The (degrees, scales, bins) log density of each t distribution in the middle of each bin."""
    degrees = np.array(list(_DEGREES))[:, None, None]
    scales = np.exp(_LOG_SCALES)[:, None] / _mean_absolute(degrees)
    t = np.sqrt(_EDGES[1:] * _EDGES[:-1]) / scales
    constant = special.betaln(degrees / 2, 0.5) + np.log(np.sqrt(degrees) * scales)
    return np.asarray(-(degrees + 1) / 2 * np.log1p(t**2 / degrees) - constant)


def _mean_absolute(degrees: Floats) -> Floats:
    """The mean absolute value of Student's t."""
    return np.asarray(2 * np.sqrt(degrees) / ((degrees - 1) * special.beta(degrees / 2, 0.5)))


class Hurdle(NamedTuple):
    """The distributions of n intermittent demands."""

    chance: Floats  # (n,): that there is any demand
    size: Floats  # (n,): its mean if there is, in typical changes of the series
    variation: Floats  # (n,): its variance over its squared mean, if there is
    rates: Floats  # (n, m): other estimates of the chance and the mean, relative to these

    @staticmethod
    def of(model: DemandModel, averages: Floats, exposure: Floats) -> "Hurdle":
        """From the (n, CHANNELS, decays) moving averages, for `exposure` average periods.

        As in the method of Teunter, Syntetos and Babai (2011), the chance of a demand and its size
        are smoothed apart. For an average period, call them p and m. Demands arrive at a rate that
        is not known, and has a gamma distribution of relative variance v. So at the exposure E,

            chance of no demand = (1 + E * crowding * ((1 - p) ** -v - 1)) ** (-1 / v)
            mean = E * p * m,    variance = dispersion * m * mean + v * mean ** 2
        """
        # Both as they would be in an average period.
        occurrence = averages[:, smoothing.OCCURRENCE] / averages[:, smoothing.CHANCE]
        demand = averages[:, smoothing.DEMAND] / averages[:, smoothing.EXPOSURE]
        base_chance = np.minimum(occurrence @ _RATE_SHARES, MOST_OFTEN)
        base_size = demand[:, smoothing.LASTING] / (
            occurrence[:, smoothing.LASTING] + LEAST_POSITIVE
        )

        rate_variance = (1 - base_chance) / (1 + _RATE_ROWS * base_chance)
        load = exposure * model.crowding() * np.expm1(-rate_variance * np.log1p(-base_chance))
        chance = -np.expm1(-np.log1p(load) / rate_variance)
        mean = exposure * base_chance * base_size
        variance = model.dispersion * base_size * mean + rate_variance * mean**2
        size = mean / (chance + LEAST_POSITIVE)
        variation = chance * (1 + variance / (mean**2 + LEAST_POSITIVE)) - 1
        others = np.hstack([occurrence * base_size[:, None], demand[:, _RATE_SHARES > 0]])
        return Hurdle(
            chance=chance,
            size=size,
            variation=np.maximum(variation, _LEAST_VARIATION),
            rates=(exposure[:, None] * others - mean[:, None]) / (size[:, None] + LEAST_POSITIVE),
        )

    def quantile(self, tau: float) -> Floats:
        """The (n,) quantiles, in units of `size`; 0 where no demand is likely enough."""
        is_positive = self.chance > 1 - tau
        variation = self.variation[is_positive]
        levels = 1 - (1 - tau) / self.chance[is_positive]
        quantiles = np.zeros(len(self.chance))
        quantiles[is_positive] = variation * special.gammaincinv(1 / variation, levels)
        return quantiles
