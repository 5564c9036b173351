"""Dhaene and Jochmans (2015), Split-Panel Jackknife Estimation of Fixed-Effect Models.

The bias of the slopes is about inversely proportional to the number of periods. Half a panel has
twice as much, so twice the estimate, less the mean of its halves' estimates, has nearly none.
"""

from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask
from qavg.data.design import Design
from qavg.data.groups import crossed
from qavg.exceptions import DataError
from qavg.frames.dates import as_times
from qavg.frames.time_guard import YEAR
from qavg.inference.panel import Influence
from qavg.methods.rq.panel import Panel, dropped_notes, estimable
from qavg.methods.rq.regression import RegressionFit
from qavg.results.model import Facts
from qavg.results.predictor import Plane

_FEWEST_ROWS = 2  # of some group in a half; a single row tells nothing of the slopes


def half_panel_jackknife(design: Design, tau: float, inner: Panel[Any]) -> "JackknifeFit":
    whole = inner.fit(design, tau)
    order = _time_order(design)

    halves = []
    from_halves = np.zeros(design.width)
    for rows, share in _halves(order):
        part = design.take(rows)
        fit = inner.fit(part, tau)
        halves.append(Half(rows=rows, share=share, fit=fit))
        from_halves += share * estimable(part, fit, whole)

    # A slope that a half cannot estimate, as that of a dummy for the later periods, stays.
    is_corrected = ~np.isnan(from_halves)
    corrected = np.where(is_corrected, 2 * whole.rule.coef - from_halves, whole.rule.coef)
    coef = inner.with_slopes(design, whole, corrected[design.shown])
    return JackknifeFit(
        tau=tau,
        rule=Plane(coef),
        kept=whole.kept,
        resid=design.y - design.matrix.times(coef),
        whole=whole,
        halves=halves,
        is_corrected=is_corrected,
        split=order.text,
    )


class Half(NamedTuple):
    rows: Ints
    share: float  # in the mean of the halves
    fit: RegressionFit


@dataclass(frozen=True, kw_only=True)
class JackknifeFit(RegressionFit):
    whole: RegressionFit
    halves: list[Half]
    is_corrected: Mask  # for each column
    split: str  # how the halves were found, in words


@dataclass(frozen=True, kw_only=True)
class Jackknifed(Panel[JackknifeFit]):
    inner: Panel[Any]

    @property
    def estimator(self) -> tuple[str, ...]:
        return (*self.inner.estimator, "jackknife")

    @property
    def fewest_rows(self) -> int:
        return 2 * max(self.inner.fewest_rows, _FEWEST_ROWS)

    def fit(self, design: Design, tau: float) -> JackknifeFit:
        return half_panel_jackknife(design, tau, self.inner)

    def with_slopes(self, design: Design, fit: JackknifeFit, slopes: Floats) -> Floats:
        return self.inner.with_slopes(design, fit.whole, slopes)

    def influence(self, design: Design, fit: JackknifeFit) -> Influence:
        """The same sum of the fits' influences. In a short panel it is larger than the whole's."""
        inner = replace(self.inner, request=self.request)
        slopes = design.shown_of(fit.kept)
        corrected = np.flatnonzero(fit.is_corrected[slopes])
        rows, doubt = inner.influence(design, fit.whole)
        if not len(corrected):
            return Influence(rows, doubt)
        rows[:, corrected] *= 2
        for half in fit.halves:
            own = inner.influence(design.take(half.rows), half.fit).rows
            places = np.searchsorted(design.shown_of(half.fit.kept), slopes[corrected])
            rows[np.ix_(half.rows, corrected)] -= half.share * own[:, places]
        return Influence(rows, doubt)

    def facts(self, design: Design, fit: JackknifeFit) -> Facts:
        return [*self.inner.facts(design, fit.whole), ("Correction", "jackknife")]

    def cautions(self, design: Design, fit: JackknifeFit) -> list[str]:
        cautions = []
        uncorrected = design.shown_of(fit.kept & ~fit.is_corrected)
        if len(uncorrected):
            cautions.append(
                "Half of the panel cannot estimate these slopes, so the jackknife leaves them "
                f"uncorrected: {design.listed(uncorrected)}."
            )
        return cautions

    def notes(self, design: Design, fit: JackknifeFit) -> list[str]:
        return [*dropped_notes(design, fit), fit.split, *self.cautions(design, fit)]


class _Order(NamedTuple):
    units: Ints
    times: Ints  # each row's; only their order within a unit counts
    text: str


def _time_order(design: Design) -> _Order:
    """By the declared times; or else by a factor that has an order; or else as the rows come.

    Whatever the order of the factors, the units are the one with the most groups.
    """
    effects = design.effects
    assert effects is not None
    text = "The jackknife splits each group of {} into halves, in the order of {}."
    by_size = sorted(range(len(effects)), key=lambda at: (-effects.counts[at], effects.names[at]))
    axis = design.timing.declared
    if axis is None and (found := _unit_and_time(design, by_size)) is not None:
        unit, time, ranks = found
        names = (repr(effects.names[place]) for place in (unit, time))
        return _Order(effects.codes[unit], ranks[effects.codes[time]], text.format(*names))

    if axis is None:
        units = np.full(len(design.data), -1)
        units[design.rows] = effects.codes[by_size[0]]
        axis = design.timing.within(units)
    axis = axis.take(design.rows)
    source = axis.source if axis.has_times else "the rows"
    if design.timing.keys.by is not None and axis.is_declared:
        return _Order(axis.units + 1, axis.ticks, text.format("`by`", source))
    # A factor that is the time itself has a single time in each group.
    spans_times = [
        crossed(codes, axis.ranks).max() >= count
        for codes, count in zip(effects.codes, effects.counts, strict=True)
    ]
    place = next((place for place in by_size if spans_times[place]), by_size[0])
    return _Order(effects.codes[place], axis.ticks, text.format(repr(effects.names[place]), source))


def _unit_and_time(design: Design, by_size: list[int]) -> tuple[int, int, Ints] | None:
    """The places of two factors that together tell the rows apart, and the second's levels' ranks.

    The second has an order. Dates and years come first, and then numbers with fewer groups.
    """
    effects = design.effects
    coding = design.recipe.effects
    assert effects is not None
    assert coding is not None
    each = {at: as_times(pd.Index(coding.levels[at], tupleize_cols=False)) for at in by_size[::-1]}
    times = {at: own for at, own in each.items() if own is not None and not own.hasnans}
    are_dates = {
        at: not isinstance(coding.levels[at][0], Real) and own.dtype.kind not in "iuf"
        for at, own in times.items()
    }
    is_plain = {at: not are_dates[at] and effects.names[at].lower() != YEAR for at in times}
    for time, unit in product(sorted(times, key=lambda at: is_plain[at]), by_size):
        cells = crossed(effects.codes[unit], effects.codes[time])
        if unit == time or cells.max() + 1 < len(design):
            continue
        if is_plain[time] and effects.counts[time] > effects.counts[unit]:
            raise DataError(
                f"The jackknife cannot tell which of {effects.names[unit]!r} and "
                f"{effects.names[time]!r} is the time. Name it with time=, and the units with by=."
            )
        return unit, time, times[time].factorize(sort=True)[0]
    return None


def _halves(order: _Order) -> list[tuple[Ints, float]]:
    """The rows of each half, and its share. A middle row goes to either side in turn."""
    n = len(order.units)
    rising = np.lexsort([order.times, order.units])
    sizes = np.bincount(order.units)
    place = np.empty(n, np.int64)
    place[rising] = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    size = sizes[order.units]
    splits = [place < size // 2]
    if (size % 2).any():
        splits.append(place < (size + 1) // 2)
    sides = [np.flatnonzero(side) for is_early in splits for side in (is_early, ~is_early)]
    return [(rows, len(rows) / n / len(splits)) for rows in sides if len(rows)]
