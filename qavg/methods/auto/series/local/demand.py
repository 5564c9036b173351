"""`DemandModel`: the constants of intermittent demand, which is 0 in many periods.

A period's "exposure" is its expected demand, given season and predictors, over that of an average
period. The mean and the variance of demand are proportional to it. The chance of any demand is not,
since it cannot pass 1: it is ``1 - exp(-rate * exposure)``, as for arrivals at a constant rate.

Series are the rows of (s, t) arrays, in their own units, with NaN where a value is not known.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.stored import stored
from qavg.methods.auto.series.rowwise import row_means

MOST_OFTEN = 0.995  # a higher chance of demand counts as this
_LEAST_EXPOSURE = 0.02
_NEWTON_STEPS = 6


@stored("demand model")
class DemandModel(NamedTuple):
    """The demand of s series. Every field is (s,)."""

    mean: Floats
    occurrence: Floats  # the share of the periods with any demand
    rate: Floats  # of arrivals, in an average period
    dispersion: Floats  # the variance over the mean, in units of the mean demand that is not 0

    @staticmethod
    def fit(demand: Floats, seasonal: Floats) -> "DemandModel":
        """`seasonal` is what season and predictors add to each period's expected demand."""
        mean = row_means(demand)
        occurrence = row_means(np.where(np.isnan(demand), np.nan, demand > 0))
        exposure = np.where(np.isnan(demand), np.nan, _exposure(mean[:, None], seasonal))
        # Find the rate at which the periods' mean chance of demand is the observed share.
        share = np.minimum(occurrence, MOST_OFTEN)
        rate = -np.log1p(-share) / np.maximum(row_means(exposure), 1)
        for _ in range(_NEWTON_STEPS):
            none = np.exp(-rate[:, None] * exposure)
            rate += (share - row_means(1 - none)) / (row_means(exposure * none) + LEAST_POSITIVE)
        variance = row_means((demand - mean[:, None] * exposure) ** 2)
        dispersion = variance * occurrence / np.where(mean > 0, mean, 1.0) ** 2
        return DemandModel(mean=mean, occurrence=occurrence, rate=rate, dispersion=dispersion)

    @staticmethod
    def of_others(count: int) -> "DemandModel":
        """For series that are not intermittent."""
        return DemandModel(*np.zeros((len(DemandModel._fields), count)))

    def exposure(self, series: Ints, seasonal: Floats) -> Floats:
        """The exposure where season and predictors add `seasonal`. The arguments broadcast."""
        return _exposure(self.mean[series], seasonal)

    def relative_chance(self, series: Ints, exposure: Floats) -> Floats:
        """The chance of any demand at this exposure, over its mean in the series."""
        usual = np.minimum(self.occurrence[series], MOST_OFTEN)
        chance = -np.expm1(-self.rate[series] * exposure)
        return np.where(usual > 0, chance / (usual + LEAST_POSITIVE), 1.0)

    def crowding(self) -> Floats:
        """How many times higher the rate is than it would be at a constant exposure."""
        plain = -np.log1p(-np.minimum(self.occurrence, MOST_OFTEN))
        return np.where(plain > 0, self.rate / (plain + LEAST_POSITIVE), 1.0)


def _exposure(mean: Floats, seasonal: Floats) -> Floats:
    return np.asarray(np.maximum(1 + seasonal / np.where(mean > 0, mean, np.inf), _LEAST_EXPOSURE))
