"""Quantile regressions of one short series on each of its predictors, as a second forecast.

The pooled regressions learn what predictors do to a tail from the standardised errors in it. One
short series, such as the growth of one country, has too few of those. So its forecast is averaged
with a simpler one, which errs in other ways: the mean of the regressions of the response itself on
one predictor at a time, with old rows discounted. That is `csa` with k=1 and a half-life.

Its weight falls as the series grows, and vanishes if it fits much worse than the smoothers do, as
it does where there is a trend or a season.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.stored import stored
from qavg.data.design.forgetting import age_weights_of
from qavg.data.series.long import LongSeries
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.smoothers import SeriesState
from qavg.solver.filters import smoothing
from qavg.solver.simplex.solve import solve_subsets

_HALF_LIFE = 34  # periods, unless a far tail needs more
_IN_TAIL = 1.7  # the fewest rows beyond the quantile that a half-life may hold
_FEWEST_ROWS = 20
_PRIOR_WEIGHT = 0.5
_ROWS_FOR_HALF = 300  # a series of this length has half the prior weight
_SHARPNESS = 0.1  # the weight falls as exp(-0.1 n log(ratio of the errors) ** 2)
_LEAST_WEIGHT = 0.03


@stored("subset average")
class SubsetAverage(NamedTuple):
    """The mean of the regressions on each of p predictors, at k quantiles."""

    weight: float  # in the forecast
    coef: Floats  # (k, 1 + p): on an intercept and the standardised predictors

    @staticmethod
    def fit(
        long: LongSeries, local: LocalModel, state: SeriesState, taus: list[float]
    ) -> "SubsetAverage":
        """`local` and `state` are those of all the series. With several, the weight is 0."""
        rows, predictors = long.X.shape
        unused = SubsetAverage(0.0, np.zeros((len(taus), 1 + predictors)))
        weight = _PRIOR_WEIGHT / (1 + (rows / _ROWS_FOR_HALF) ** 2)
        is_suited = len(local.unit) == 1 and predictors and not local.is_intermittent[0]
        if not is_suited or rows < _FEWEST_ROWS or weight < _LEAST_WEIGHT:
            return unused
        standardised = long._replace(X=(long.X - local.effects.means) / local.effects.deviations)
        median = mean_coef(standardised, 0.5)
        resid = long.y - median[0] - standardised.X @ median[1:]
        own_error = np.average(np.abs(resid), weights=age_weights_of(long.ticks, _HALF_LIFE))
        rival = local.unit[0] * state.smoothers.averages[0, smoothing.ABSOLUTE, smoothing.LASTING]
        excess = np.log(max(own_error, rival, LEAST_POSITIVE)) - np.log(max(rival, LEAST_POSITIVE))
        weight *= np.exp(-_SHARPNESS * rows * excess**2)
        if weight < _LEAST_WEIGHT:
            return unused
        return SubsetAverage(
            float(weight), np.array([mean_coef(standardised, tau) for tau in taus])
        )

    def mixed_with(self, quantiles: Floats, predictors: Floats) -> Floats:
        """Average (k, n) other quantiles with these, at (n, p) standardised predictors."""
        if not self.weight:
            return quantiles
        own = self.coef[:, :1] + self.coef[:, 1:] @ predictors.T
        return np.asarray(quantiles + self.weight * (own - quantiles))


def mean_coef(long: LongSeries, tau: float) -> Floats:
    """The (1 + p,) mean coefficients of one series' regressions on each predictor."""
    rows, predictors = long.X.shape
    half_life = max(_HALF_LIFE, _IN_TAIL / min(tau, 1 - tau))
    weights = long.weights * age_weights_of(long.ticks, half_life)
    subsets = [[0, 1 + predictor] for predictor in range(predictors)]
    fits = solve_subsets(np.column_stack([np.ones(rows), long.X]), long.y, tau, weights, subsets)
    return np.asarray(fits.coef(1 + predictors).mean(axis=0))
