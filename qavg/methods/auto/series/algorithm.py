"""`AutoSeries`, the method behind ``auto(series=True)``.

It connects the engine, which starts in `training`, to the steps that all models share: a fit at
each quantile, left-out predictions for calibration, and the forecasts of a backtest. All quantiles
and horizons of a fit use one `SeriesSample`, so a further one costs only its pooled regressions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.parallel.runner import Runner
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.data.series.design import SeriesDesign
from qavg.data.series.long import LongSeries, TimedRows, ranges
from qavg.data.series.readers.base import TimedReader
from qavg.ensemble.folds import IN_TIME_ORDER, Folds, LeftOut
from qavg.ensemble.rolling_origin import block_starts, require_rows
from qavg.frames.seasons import season_periods
from qavg.methods.auto.series.fitted import Lookback
from qavg.methods.auto.series.forecaster import OneStepRule, floor_with_offset
from qavg.methods.auto.series.report import group_weights
from qavg.methods.auto.series.training import SeasonChoice, Training
from qavg.model.joint import JointComponent, nearest_planes
from qavg.model.method import JointFit, JointMethod
from qavg.model.model import AnyModel
from qavg.model.series import RecursiveMethod

_PLANE_ROWS = 10_000  # `params` describes the fitted values of series with about so many rows


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesSample:
    """A training sample with the work that its fits at k quantiles share."""

    design: SeriesDesign
    seasons: SeasonChoice
    training: Training
    taus: list[float]
    _rules: dict[tuple[float, ...], OneStepRule] = field(default_factory=dict)
    _left_out: dict[int, Floats] = field(default_factory=dict)  # by horizon

    def rule(self, taus: list[float]) -> OneStepRule:
        """The rule at any quantiles. It is made once, since rows remember what it predicted."""
        if tuple(taus) not in self._rules:
            self._rules[tuple(taus)] = OneStepRule(
                fitted=self.training.fitted,
                horizon=self.training.horizon(taus, 1),
                taus=taus,
                floor=floor_with_offset(self.design),
            )
        return self._rules[tuple(taus)]

    def left_out(self, horizon: int) -> Floats:
        """The (k, n) forecasts of the design's later rows, by fits to earlier dates; else NaN."""
        if horizon not in self._left_out:
            require_rows(self.design, horizon, "Cross-validation")
            timed = self.design.timed_rows
            in_order = np.full((len(self.taus), len(self.design)), np.nan)
            for training, later, positions in self._blocks:
                lookback = Lookback(known_until=later.targets.ticks - horizon)
                pooled = training.horizon(self.taus, horizon)
                in_order[:, positions] = training.fitted.along(later, pooled, self.taus, lookback)
            least = floor_with_offset(self.design) - timed.offset
            self._left_out[horizon] = np.maximum(timed.as_given(in_order), least)
        return self._left_out[horizon]

    @lazy
    def weights(self) -> pd.Series:
        """The weight of each group of candidates, which is the same at every quantile."""
        return group_weights(self.training, self.taus)

    @lazy
    def _blocks(self) -> list[tuple[Training, TimedRows, Ints]]:
        """For each block of dates: a fit to the earlier ones, its rows, and their positions.

        Rows of a series that had not yet begun are left out.
        """
        timed = self.design.timed_rows
        long = timed.observed
        ticks = np.sort(long.ticks)
        edges = np.unique([*ticks[block_starts(len(ticks))], ticks[-1] + 1])
        runner = self.training.runner
        blocks = []
        for start, stop in pairwise(edges[edges > ticks[0]]):
            has_begun = self.design.timeline.first_ticks < start
            renumbered = long._replace(series=(np.cumsum(has_begun) - 1)[long.series])
            past = renumbered.take(long.ticks < start)
            is_later = (long.ticks >= start) & (long.ticks < stop) & has_begun[long.series]
            later = _resuming(timed, renumbered.take(is_later))
            training = Training.of(past, self.seasons.in_part().of(past, runner), runner)
            blocks.append((training, later, np.flatnonzero(is_later)))
        return blocks


def _resuming(template: TimedRows, long: LongSeries) -> TimedRows:
    """Rows that follow a fit. Only the fields that `FittedSeries.along` reads are theirs."""
    resumes = np.ones(len(template.resumes), bool)
    return replace(template, targets=long, observed=long, order=slice(None), resumes=resumes)


@dataclass(frozen=True, kw_only=True)
class AutoSeriesFit(JointFit):
    """One quantile of the fit."""

    sample: SeriesSample

    @property
    def place(self) -> int:
        """The quantile's position among those of the `sample`."""
        return self.sample.taus.index(self.tau)


@dataclass(frozen=True, kw_only=True)
class AutoSeries(RecursiveMethod[AutoSeriesFit], JointMethod[AutoSeriesFit]):
    """The method behind ``auto(series=True)``. Its designs are of the class `SeriesDesign`."""

    season: tuple[float, ...] | None  # the periods that were asked for; None to find them
    title = "Automatic Quantile Forecast of Series"
    never_crosses = True
    takes_panel = True
    takes_sums = True

    def fit_together(self, design: Design, taus: list[float]) -> list[AutoSeriesFit]:
        design = cast(SeriesDesign, design)
        long = design.timed_rows.observed
        timeline = design.timeline
        end = timeline.end
        of_frequency = season_periods(end.span, end.calendar) if timeline.is_regular else None
        seasons = SeasonChoice(asked=self.season, of_frequency=of_frequency)
        training = Training.of(long, seasons.of(long, self.runner), self.runner)
        sample = SeriesSample(design=design, seasons=seasons, training=training, taus=taus)
        rule = sample.rule(taus)
        planes = _nearest_planes(design, rule, self.runner)
        return [
            AutoSeriesFit(
                tau=tau, rule=JointComponent(joint=rule, place=place, coef=coef), sample=sample
            )
            for place, (tau, coef) in enumerate(zip(taus, planes, strict=True))
        ]

    def left_out(self, design: Design, fit: AutoSeriesFit) -> LeftOut:
        forecasts = fit.sample.left_out(self.horizon)[fit.place]
        rows = np.flatnonzero(~np.isnan(forecasts))
        fewest = len(design) - len(rows)
        folds = Folds(n=len(design), rows=rows, splits=None, fewest=fewest, label=IN_TIME_ORDER)
        return LeftOut(folds, forecasts[rows])

    def at_horizon(self, design: Design) -> Design:
        return design

    def refitted(self, model: AnyModel) -> AnyModel:
        """The fit serves every horizon. Only a calibration is done again."""
        uncalibrated = replace(model, method=self, shift=0.0, calibrated_on=None)
        return uncalibrated if model.calibrated_on is None else uncalibrated.calibrated()

    def forward(
        self, design: Design, fit: AutoSeriesFit, later: pd.DataFrame, response: Floats, steps: Ints
    ) -> Floats:
        rows = self.reader(design).later(later, response, steps)
        # A row may read the responses up to the date that lies `horizon` dates before its own.
        dates, ranks = np.unique(rows.targets.ticks, return_inverse=True)
        known_until = np.where(ranks >= self.horizon, dates[np.maximum(ranks - self.horizon, 0)], 0)
        terms = self.horizon if self.cumulative else 1
        sample = fit.sample
        pooled = sample.training.horizon(sample.taus, self.horizon, self.cumulative)
        lookback = Lookback(known_until, terms)
        quantiles = sample.training.fitted.along(rows, pooled, sample.taus, lookback)
        by_series = pd.Series(rows.offset[rows.order]).groupby(rows.targets.series)
        offsets = sum(by_series.shift(back).to_numpy() for back in range(terms))
        forecasts = quantiles[fit.place] + rows.as_given(np.asarray(offsets))
        return np.asarray(np.maximum(forecasts, floor_with_offset(sample.design)))

    def reader(self, design: Design) -> TimedReader:  # type: ignore[override]
        return cast(SeriesDesign, design).reader

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        return cast(SeriesDesign, design).read(newdata, more)

    def training_rows(self, design: Design) -> Rows:
        return cast(SeriesDesign, design).timed_rows_as_given


def _nearest_planes(design: SeriesDesign, rule: OneStepRule, runner: Runner) -> Floats:
    """`nearest_planes` of the fitted values; in a large sample, of some series drawn at random."""
    timed = design.timed_rows
    long = timed.observed
    shuffled = runner.random(2).permutation(len(timed.resumes))
    start, stop = long.spans(shuffled)
    count = 1 + int(np.searchsorted(np.cumsum(stop - start), _PLANE_ROWS))
    if count >= len(shuffled):
        return nearest_planes(design, rule.apply_all(design))
    drawn = ranges(*long.spans(np.sort(shuffled[:count])))[1]
    part = long.take(drawn)
    sample = design.take(drawn if isinstance(timed.order, slice) else timed.order[drawn])
    rows = replace(timed, offset=sample.offset, targets=part, observed=part, order=slice(None))
    return nearest_planes(sample, rule.apply_all(rows))
