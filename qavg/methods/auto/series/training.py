"""`Training`: the work on a training sample that all quantiles and horizons share.

It settles the seasons, finds what the series have in common, fits each series, and builds the pool
of earlier origins. The regressions of a horizon are fitted when they are first asked for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from qavg.core.parallel.runner import Runner
from qavg.data.series.long import LongSeries
from qavg.exceptions import DataError
from qavg.methods.auto.series.fitted import FittedSeries
from qavg.methods.auto.series.grid import Grid, Segments
from qavg.methods.auto.series.local.borrowed import Borrowed
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.profiles import find_period
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.pooled.horizon import Horizon, Outcomes
from qavg.methods.auto.series.pooled.pool import Pool
from qavg.methods.auto.series.pooled.subsets import SubsetAverage

_SAMPLE_CELLS = 300_000  # of the series from which the seasons and what is common are found
_FEWEST_SAMPLED = 20  # series, whatever their cells
_SAMPLE_ROWS = 5000  # at most so many last rows of each
_BEYOND_CYCLE = 2  # a season needs a series that is so many periods longer than one cycle


class SeasonChoice(NamedTuple):
    """What is known of the seasons before the series are looked at."""

    asked: tuple[float, ...] | None  # the periods that the user gave
    of_frequency: Sequence[float] | None  # those that the dates suggest; None without dates

    def of(self, long: LongSeries, runner: Runner) -> Seasons:
        """The seasons that were asked for, or else those of the frequency that can be seen.

        A lone series keeps only those of the frequency that it is found to have. If the times have
        no frequency, the usual periods are tried.
        """
        start, stop = long.spans(np.arange(long.series[-1] + 1))
        longest = int((long.ticks[stop - 1] - long.ticks[start]).max()) + 1
        for period in self.asked or ():
            if longest < period + _BEYOND_CYCLE:
                raise DataError(
                    f"A season of {period:g} periods needs a series of at least "
                    f"{math.ceil(period) + _BEYOND_CYCLE}, but the longest has {longest}. Give a "
                    "longer one, or leave out `season`."
                )
        periods = self.of_frequency if self.asked is None else self.asked
        if periods is None:
            sample = _sample(long, runner)
            return find_period(sample.y, sample.clock)
        seasons = Seasons(tuple(each for each in periods if longest >= each + _BEYOND_CYCLE))
        if self.asked is None and seasons.periods and len(start) == 1:
            return _significant(seasons, _sample(long, runner))
        return seasons

    def in_part(self) -> "SeasonChoice":
        """The choice for the first dates of a sample, which may be too few for what was asked."""
        return self if self.asked is None else SeasonChoice(None, self.asked)


def _significant(seasons: Seasons, grid: Grid) -> Seasons:
    """The seasons that the one series of the grid has."""
    nothing = Borrowed.nothing(seasons, grid.X.shape[2])
    local = LocalModel.fit(grid, grid.ticks.max(axis=1), seasons, nothing)
    is_found = [local.profiles[..., part].any() for part in seasons.parts()]
    is_found[0] |= local.trading.is_closed.any()
    return Seasons(tuple(compress(seasons.periods, is_found)))


def _sample(long: LongSeries, runner: Runner) -> Grid:
    """The last rows of as many series as the budget allows, chosen at random."""
    start, stop = long.spans(runner.random(1).permutation(long.series[-1] + 1))
    recent = np.maximum(start, stop - _SAMPLE_ROWS)
    periods = np.minimum(long.ticks[stop - 1] - long.ticks[recent], 10 * _SAMPLE_ROWS) + 2
    cells = np.arange(1, len(start) + 1) * np.maximum.accumulate(periods) * (1 + long.X.shape[1])
    count = max(int(np.searchsorted(cells, _SAMPLE_CELLS)), _FEWEST_SAMPLED)
    order = np.argsort(start[:count])
    return Grid.of(long, Segments.from_first_rows(long, recent[order], stop[order]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """The fitted series and the pool."""

    long: LongSeries
    fitted: FittedSeries
    pool: Pool
    runner: Runner
    # By quantiles, step, and whether it is of the sum.
    _horizons: dict[tuple[tuple[float, ...], int, bool], Horizon] = field(default_factory=dict)

    @staticmethod
    def of(long: LongSeries, seasons: Seasons, runner: Runner) -> "Training":
        """Fit the series of `long`, which are numbered from 0 without a gap."""
        borrowed = Borrowed.nothing(seasons, long.X.shape[1])
        if long.series[-1] > 0:
            borrowed = Borrowed.of(_sample(long, runner), seasons)
        return Training(
            long=long,
            fitted=FittedSeries.fit(long, seasons, borrowed, runner),
            pool=Pool.of(long, seasons, borrowed, runner),
            runner=runner,
        )

    def horizon(self, taus: list[float], step: int, is_cumulative: bool = False) -> Horizon:
        """The pooled regressions of one step, or of the sum up to it."""
        return self.horizons(taus, range(step, step + 1), is_cumulative)[0]

    def horizons(self, taus: list[float], steps: range, is_cumulative: bool) -> list[Horizon]:
        """The pooled regressions of these consecutive steps, or of the sums up to them."""
        pool = self.pool
        first = self._first_step(taus)

        def fit(step: int, outcomes: Outcomes | None = None) -> Horizon:
            outcomes = outcomes or pool.outcomes(step)
            return Horizon.fit(outcomes, pool.weights(outcomes, step), taus, first)

        keys = {step: (tuple(taus), step, is_cumulative and step > 1) for step in steps}
        lacking = [step for step in steps if keys[step] not in self._horizons]
        if lacking and is_cumulative:
            lacking = list(range(lacking[0], lacking[-1] + 1))
            fits = map(fit, lacking, pool.sums(lacking[0]))
            found = self.runner.track(fits, len(lacking), "horizons")
        else:
            found = self.runner.map(fit, lacking, "horizons")
        self._horizons.update(zip([keys[step] for step in lacking], found, strict=True))
        return [self._horizons[keys[step]] for step in steps]

    def _first_step(self, taus: list[float]) -> Horizon:
        key = (tuple(taus), 1, False)
        if key not in self._horizons:
            subsets = SubsetAverage.fit(self.long, self.fitted.local, self.fitted.state, taus)
            outcomes = self.pool.outcomes(1)
            weights = self.pool.weights(outcomes, 1)
            self._horizons[key] = Horizon.fit(outcomes, weights, taus, subsets)
        return self._horizons[key]
