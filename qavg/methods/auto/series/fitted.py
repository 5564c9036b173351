"""`FittedSeries`: the local models of all series, with the state of their recursions.

It is all that a forecast needs besides a `Horizon`. `along` forecasts given rows, each from the
responses before it, and `beyond` forecasts the periods after each series' end. Both can take in
newer rows first, without estimating anything again. A series that the fit did not see gets a local
model of its own, from the rows that precede its forecasts.

The work is done a chunk of series at a time (see `grid`). `data.series.long` defines "ticks".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from qavg.core import limits
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.runner import Runner
from qavg.core.stored import stored
from qavg.data.series.long import LongSeries, TimedRows, latest_rows, ranges
from qavg.data.series.timeline import Future
from qavg.methods.auto.series.grid import Grid, Segments
from qavg.methods.auto.series.local.borrowed import Borrowed
from qavg.methods.auto.series.local.model import LocalModel
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.local.smoothers import Origins, SeriesState, run
from qavg.methods.auto.series.local.support import cannot_be_negative
from qavg.methods.auto.series.pooled.candidates import Target
from qavg.methods.auto.series.pooled.horizon import Horizon, Situation, summed
from qavg.methods.auto.series.records import gathered, joined, put, take
from qavg.solver.filters import smoothing

_FLOATS_PER_FORECAST = 400  # that exist at once, besides the lags


class ModelAndState(NamedTuple):
    """The local models of some series, and where their recursions stand."""

    local: LocalModel
    state: SeriesState


class Lookback(NamedTuple):
    """What the forecast of each of m rows may use, and what it is of."""

    known_until: Ints  # (m,): the tick of the latest response that it may read
    terms: int = 1  # it is of the sum over so many rows of the series, up to its own


class Beyond(NamedTuple):
    """The forecasts that are asked for: of the next h periods of s series, with p predictors."""

    series: Ints  # (s,)
    future: Future
    X: Floats  # (s, h, p)
    horizons: Sequence[Horizon]  # for each step
    is_cumulative: bool

    def of(self, chunk: Ints) -> Iterator[Target]:
        """The targets of some of the series, step by step."""
        future = self.future
        for step in range(len(self.horizons)):
            yield Target(future.ticks[chunk, step], future.clock[chunk, step], self.X[chunk, step])


@stored("fitted series", shared=True)
@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSeries:
    """s series, at the end of the training sample."""

    seasons: Seasons
    borrowed: Borrowed
    local: LocalModel
    state: SeriesState

    @staticmethod
    def fit(
        long: LongSeries, seasons: Seasons, borrowed: Borrowed, runner: Runner
    ) -> "FittedSeries":
        """Fit each series of `long`, in the order of their numbers, and run it to its end."""
        stop = np.append(np.flatnonzero(np.diff(long.series)) + 1, len(long.series))
        segments = Segments.from_first_rows(long, np.append(0, stop[:-1]), stop)

        def fit_chunk(chunk: Ints) -> ModelAndState:
            part = take(segments, chunk)
            grid = Grid.of(long, part)
            local = LocalModel.fit(grid, long.ticks[part.stop - 1], seasons, borrowed)
            start = SeriesState.before(local, seasons, part.tick_before)
            _, state = run(local, seasons, start, grid, np.zeros(grid.y.shape, bool))
            return ModelAndState(local, state)

        chunks = segments.chunks(long)
        local, state = gathered(runner.map(fit_chunk, chunks, "series"), chunks)
        return FittedSeries(seasons=seasons, borrowed=borrowed, local=local, state=state)

    def __len__(self) -> int:
        return len(self.state.tick)

    def is_sound(self) -> bool:
        """The kernel trusts the shapes of its arrays, so those of a file are checked."""
        local = self.local
        count = len(self)
        by_series = [local.median, local.unit, local.curvature, local.errors.power]
        by_series += [
            local.errors.least_level,
            local.errors.least_jump,
            local.errors.first_guess,
            *local.demand,
        ]
        by_scale = [local.drift, local.first_level]
        if any(each.shape != (count,) for each in by_series):
            return False
        if any(each.shape != (count, smoothing.SCALES) for each in by_scale):
            return False
        expected = SeriesState.before(take(local, slice(0)), self.seasons, self.state.tick[:0])
        pairs = zip(self.state.smoothers, expected.smoothers, strict=True)
        return all(own.shape == (count, *other.shape[1:]) for own, other in pairs)

    def family_weights(self) -> Floats:
        """The (s, SCALES, f) weights of the families of smoothers, at the end of each series."""
        segments = self.segments(None, np.arange(len(self)))
        chunks = segments.chunks(self._observed(None))
        weights = np.empty(self.state.smoothers.family_loss.shape)
        for chunk in chunks:
            weights[chunk] = self.at_ends(None, chunk, take(segments, chunk))[1].weights
        return weights

    def mean_errors(self) -> Floats:
        """Each series' (s,) mean absolute error one step ahead, in typical changes."""
        return self.state.smoothers.averages[:, smoothing.ABSOLUTE, smoothing.WHOLE]

    def along(
        self, rows: TimedRows, horizon: Horizon, taus: list[float], lookback: Lookback
    ) -> Floats:
        """The (k, m) quantiles of the rows, as given. `lookback` is in the order of `targets`.

        They are NaN where the state of the fit is already past what may be known, and for a new
        series until it has had a response.
        """
        fitted = self._with_new_series(rows, from_first_row=True)
        series = np.unique(rows.targets.series)
        series = series[series < len(fitted)]
        segments = fitted.segments(rows, series)
        in_order = np.full((len(taus), len(rows.targets.y)), np.nan)
        for chunk in segments.chunks(rows.observed):
            situation, positions = fitted.situation_along(
                rows, series[chunk], take(segments, chunk), lookback
            )
            is_unseen = series[chunk][situation.origins.series] >= len(self)
            is_unseen &= situation.origins.observations == 0
            in_order[:, positions] = np.where(is_unseen, np.nan, horizon.quantiles(situation, taus))
        return rows.as_given(in_order)

    def beyond(
        self, rows: TimedRows | None, request: Beyond, taus: list[float], runner: Runner
    ) -> Floats:
        """The (s, h, k) quantiles of some series' next periods, after any newer `rows`."""
        fitted = self if rows is None else self._with_new_series(rows, from_first_row=False)
        segments = fitted.segments(rows, request.series)
        quantiles = np.empty((*request.future.ticks.shape, len(taus)))

        def forecast_chunk(chunk: Ints) -> None:
            local, origins = fitted.at_ends(rows, request.series[chunk], take(segments, chunk))
            situations = map(partial(Situation.of, local, self.seasons, origins), request.of(chunk))
            each = summed(situations) if request.is_cumulative else situations
            for step, (horizon, situation) in enumerate(zip(request.horizons, each, strict=True)):
                quantiles[chunk, step] = horizon.quantiles(situation, taus).T
            if request.is_cumulative:  # a sum of values that cannot be negative cannot fall
                rising = chunk[cannot_be_negative(local.support, origins.breaches)]
                quantiles[rising] = np.maximum.accumulate(quantiles[rising], axis=1)

        list(runner.map(forecast_chunk, segments.chunks(self._observed(rows)), "series"))
        return quantiles

    def situation_along(
        self, rows: TimedRows, series: Ints, segments: Segments, lookback: Lookback
    ) -> tuple[Situation, Ints]:
        """The forecasts to make of these series' rows, and those rows' positions in `targets`."""
        targets = rows.targets
        start, stop = targets.spans(series)
        member, positions = ranges(start, stop)
        limits.require_memory(
            len(positions) * (_FLOATS_PER_FORECAST + self.seasons.longest_lag) * limits.FLOAT,
            f"Predicting {len(positions):,} rows of one series",
            "Predict fewer rows at a time.",
        )
        grid = Grid.of(rows.observed, segments)
        local, state = self._at_start(rows, series, segments.tick_before)
        is_origin = grid.row >= 0
        is_origin[:, 0] = True
        origins, _ = run(local, self.seasons, state, grid, is_origin)

        known_until = lookback.known_until[positions]
        latest = _latest_origins(origins, state, member, known_until)
        is_possible = (latest >= 0) & (positions - start[member] >= lookback.terms - 1)
        positions = positions[is_possible]
        origins = take(origins, latest[is_possible])
        origins = origins._replace(tick=np.minimum(origins.tick, known_until[is_possible]))
        terms = (
            Situation.of(local, self.seasons, origins, Target.of(targets, positions - back))
            for back in reversed(range(lookback.terms))
        )
        return reduce(Situation.plus, terms), positions

    def at_ends(
        self, rows: TimedRows | None, series: Ints, segments: Segments
    ) -> tuple[LocalModel, Origins]:
        """The models of these series, and their origins after any newer `rows`."""
        grid = Grid.of(self._observed(rows), segments)
        local, state = self._at_start(rows, series, segments.tick_before)
        is_last = np.arange(grid.y.shape[1]) == grid.length[:, None] - 1
        return local, run(local, self.seasons, state, grid, is_last)[0]

    def segments(self, rows: TimedRows | None, series: Ints) -> Segments:
        """The newer rows of these series. Those that a resumed state has seen are left out."""
        ticks = self.state.tick[series]
        if rows is None:
            return Segments(np.zeros_like(series), np.zeros_like(series), ticks)
        observed = rows.observed
        start, stop = observed.spans(series)
        resumes = self._resumes(rows, series)
        seen = observed.latest_rows(series, ticks)
        start = np.where(resumes & (seen >= 0), seen + 1, start)
        first = observed.ticks[start[~resumes]]
        ticks[~resumes] = first - 1
        return Segments(start, stop, ticks)

    def _observed(self, rows: TimedRows | None) -> LongSeries:
        return LongSeries.empty(self.local.effects.coef.shape[1]) if rows is None else rows.observed

    def _resumes(self, rows: TimedRows, series: Ints) -> Mask:
        """Whether each series goes on from its state. One without responses cannot start anew."""
        start, stop = rows.observed.spans(series)
        return np.asarray(rows.resumes[series] | (start == stop))

    def _at_start(self, rows: TimedRows | None, series: Ints, ticks: Ints) -> ModelAndState:
        """The models of these series, and their states at the `ticks` before their newer rows."""
        local = take(self.local, series)
        state = take(self.state, series)
        if rows is not None:
            anew = ~self._resumes(rows, series)
            put(state, anew, SeriesState.before(take(local, anew), self.seasons, ticks[anew]))
        return ModelAndState(local, state)

    def _with_new_series(self, rows: TimedRows, from_first_row: bool) -> "FittedSeries":
        """Add the series that the fit did not see, each fitted to its first row or to all."""
        long = rows.observed
        is_used = long.series >= len(self)
        if not is_used.any():
            return self
        if from_first_row:
            is_used &= np.diff(long.series, prepend=-1) > 0
        new = FittedSeries.fit(
            long.take(is_used), self.seasons, self.borrowed, Runner(n_jobs=1, progress=False)
        )
        return replace(
            self, local=joined([self.local, new.local]), state=joined([self.state, new.state])
        )


def _latest_origins(origins: Origins, start: SeriesState, series: Ints, known_until: Ints) -> Ints:
    """For each row of some series, the position of the last origin up to its tick; or -1.

    A state that has seen nothing knows nothing too soon. So it also serves the rows before it, and
    the caller dates it back for those.
    """
    has_seen_nothing = (start.smoothers.observations == 0)[series]
    ticks = np.where(has_seen_nothing, np.maximum(known_until, start.tick[series]), known_until)
    return latest_rows(origins.series, origins.tick, series, ticks)
