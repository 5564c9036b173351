"""`Horizon`: the quantiles at one number of steps ahead, from the candidates of some origins.

It joins the two pooled models, that of ordinary series and that of intermittent demand, and puts
their quantiles in order and within each series' support. `Situation` is what both its fit and its
use start from. `summed` adds up the candidates of consecutive steps, for the quantiles of a sum.
"""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.smoothers import Origins
from qavg.methods.auto.series.local.support import has_gone_below
from qavg.methods.auto.series.pooled.candidates import Candidates, Standardised, Target
from qavg.methods.auto.series.pooled.regressions import PooledDemand, PooledQuantiles, PoolWeights
from qavg.methods.auto.series.pooled.shapes import Hurdle
from qavg.methods.auto.series.pooled.subsets import SubsetAverage
from qavg.methods.auto.series.records import take
from qavg.model.joint import sort_quantiles
from qavg.solver.filters import smoothing

_ALWAYS = 0.98  # a moving average of whether there was demand; it takes some 40 periods in a row


class Situation(NamedTuple):
    """n forecasts to be made: of one period each, or of the sum over `terms` periods."""

    local: LocalModel
    origins: Origins
    candidates: Candidates
    ahead: Ints  # (n,): the periods from each origin to the last one that is forecast
    terms: int

    @staticmethod
    def of(local: LocalModel, seasons: Seasons, origins: Origins, target: Target) -> "Situation":
        candidates = Candidates.of(local, seasons, origins, target)
        return Situation(local, origins, candidates, target.ticks - origins.tick, terms=1)

    def plus(self, later: "Situation") -> "Situation":
        """The situation of the sum, with one more period from the same origins."""
        candidates = self.candidates.plus(later.candidates)
        return later._replace(candidates=candidates, terms=self.terms + 1)

    @property
    def is_intermittent(self) -> Mask:
        """Whether each series is intermittent demand, and newer rows have not ended that."""
        origins = self.origins
        lately = origins.averages[:, smoothing.OCCURRENCE, smoothing.RECENT]
        has_changed = has_gone_below(origins.breaches) | (lately > _ALWAYS)
        return np.asarray(self.local.is_intermittent[origins.series] & ~has_changed)

    @property
    def unit(self) -> Floats:
        return self.local.unit[self.origins.series]

    def standardised(self, which: Mask) -> Standardised:
        every = Standardised.of(self.local, self.origins, self.candidates, self.ahead, self.terms)
        return every if which.all() else take(every, which)

    def hurdle(self, which: Mask) -> Hurdle:
        model = take(self.local.demand, self.origins.series[which])
        return Hurdle.of(model, self.origins.averages[which], self.candidates.exposure[which])


def summed(situations: Iterable[Situation]) -> Iterator[Situation]:
    """From the situations of consecutive steps, those of the sums up to each."""
    return accumulate(situations, Situation.plus)


class Outcomes(NamedTuple):
    """The forecasts of one horizon from n earlier origins, and what came of them."""

    situation: Situation
    y: Floats  # (n,)
    weights: Floats  # (n,): 0 where the outcome is not known

    def plus(self, later: "Outcomes") -> "Outcomes":
        """Those of the sum, with one more period. It is known only if all its terms are."""
        weights = np.where(self.weights > 0, later.weights, 0.0)
        return Outcomes(self.situation.plus(later.situation), self.y + later.y, weights)


@stored("horizon")
class Horizon(NamedTuple):
    """The pooled regressions of one horizon, at k quantiles."""

    ordinary: PooledQuantiles
    intermittent: PooledDemand
    subsets: SubsetAverage  # the same at every horizon; it has no part in a sum

    @staticmethod
    def fit(
        outcomes: Outcomes,
        weights: PoolWeights,
        taus: list[float],
        start: "Horizon | SubsetAverage",
    ) -> "Horizon":
        """Learn from earlier forecasts. A row with no weight is not used.

        `start` is the horizon of one step; or to fit that one, its subset average.
        """
        situation = outcomes.situation
        has_outcome = weights.weights > 0
        is_ordinary = has_outcome & ~situation.is_intermittent
        is_intermittent = has_outcome & situation.is_intermittent
        return Horizon(
            ordinary=PooledQuantiles.fit(
                situation.standardised(is_ordinary),
                outcomes.y[is_ordinary],
                take(weights, is_ordinary),
                taus,
                first_step=start.ordinary if isinstance(start, Horizon) else None,
            ),
            intermittent=PooledDemand.fit(
                situation.hurdle(is_intermittent),
                (outcomes.y / situation.unit)[is_intermittent],
                take(weights, is_intermittent),
                taus,
            ),
            subsets=start.subsets if isinstance(start, Horizon) else start,
        )

    def quantiles(self, situation: Situation, taus: list[float]) -> Floats:
        """The (k, n) quantiles; NaN where a predictor is missing."""
        is_intermittent = situation.is_intermittent
        quantiles = np.empty((len(taus), len(is_intermittent)))
        if not is_intermittent.all():
            ordinary = situation.standardised(~is_intermittent)
            quantiles[:, ~is_intermittent] = self.ordinary.apply(ordinary)
        if is_intermittent.any():
            demand = self.intermittent.apply(situation.hurdle(is_intermittent), taus)
            quantiles[:, is_intermittent] = situation.unit[is_intermittent] * demand
        if situation.terms == 1:
            quantiles = self.subsets.mixed_with(quantiles, situation.candidates.predictors)
        origins = situation.origins
        centre = situation.candidates.centre
        open_periods = situation.candidates.open_periods
        support = take(situation.local.support, origins.series)
        quantiles = support.restrict(quantiles, centre, origins.breaches, open_periods)
        quantiles[:, open_periods == 0] = 0.0
        quantiles[:, np.isnan(centre)] = np.nan
        return sort_quantiles(taus, quantiles)
