"""The units and the times of a design with fixed effects.

What the fixed effects leave of other columns, by weighted least squares.
"""

from dataclasses import replace
from itertools import product
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Mask, Places
from qavg.data.design.design import Design
from qavg.data.design.groups import crossed
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import DataError, RankWarning, _warn
from qavg.frames.dates import as_times
from qavg.frames.time_guard import YEAR
from qavg.solver.simplex.tableau import DEPENDENT
from qavg.solver.sparse.projection import SparseLeastSquares

_ROUNDING = 1e-14  # of a column's size: what is left of it if it is constant in groups but for that
_BLOCK = 20  # columns that are made dense at a time


class PanelOrder(NamedTuple):
    units: Ints
    times: Ints  # each row's, as a rank
    unit_name: str
    time_name: str | None  # None if the rows have no times, and come in that order


def panel_order(design: Design) -> PanelOrder:
    """By the declared times; or else by a factor that has an order; or else as the rows come.

    Whatever the order of the factors, the units are the one with the most groups.
    """
    effects = design.effects
    assert effects is not None
    by_size = sorted(range(len(effects)), key=lambda at: (-effects.counts[at], effects.names[at]))
    axis = design.timing.declared
    if axis is None and (found := _unit_and_time(design, by_size)) is not None:
        unit, time, ranks = found
        names = (repr(effects.names[place]) for place in (unit, time))
        return PanelOrder(effects.codes[unit], ranks[effects.codes[time]], *names)

    if axis is None:
        units = np.full(len(design.data), -1)
        units[design.rows] = effects.codes[by_size[0]]
        axis = design.timing.within(units)
    axis = axis.take(design.rows)
    source = axis.source if axis.has_times else None
    if design.timing.keys.by is not None and axis.is_declared:
        return PanelOrder(axis.units + 1, axis.ticks, "`by`", source)
    # A factor that is the time itself has a single time in each group.
    spans_times = [
        crossed(codes, axis.ranks).max() >= count
        for codes, count in zip(effects.codes, effects.counts, strict=True)
    ]
    place = next((place for place in by_size if spans_times[place]), by_size[0])
    return PanelOrder(effects.codes[place], axis.ticks, repr(effects.names[place]), source)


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
                f"The data does not tell which of {effects.names[unit]!r} and "
                f"{effects.names[time]!r} is the time. Name it with time=, and the units with by=."
            )
        return unit, time, times[time].factorize(sort=True)[0]
    return None


def known_times(design: Design) -> Ints | None:
    """Each row's place among the panel's times, from 0; None if the data does not tell."""
    try:
        order = panel_order(design)
    except DataError:
        return None
    return None if order.time_name is None else np.unique(order.times, return_inverse=True)[1]


def places_in_time(design: Design) -> Ints:
    """The design's own; or with fixed effects, the panel's times, which must be known."""
    if design.effects is None:
        return design.places_in_time()
    times = known_times(design)
    if times is None and design.effects.counts == [1]:
        return design.places_in_time()
    if times is None:
        raise DataError("se='hac' sums a panel's scores by date. Name the dates with time=.")
    return times


class WithinTransform:
    """Removes a design's effects from values, under its own weights or under others."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._places = design.columns([])  # the intercept, and the dummies
        effects = non_zeros(design.matrix.select(self._places))
        assert effects is not None
        self._columns = SparseLeastSquares(effects)
        self._plain = self._columns.weighted(design.weights)

    @property
    def rank(self) -> int:
        """The number of effects that can be told apart."""
        return int(self._columns.kept.sum())

    def resid(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Of (n,) or (n, k) values."""
        projection = self._plain if weights is None else self._columns.weighted(weights)
        return projection.resid(values - np.median(values, axis=0))  # a level would cost digits

    def pulled(self, pull: Floats, weights: Floats) -> Floats:
        """The fit of ``pull / weights``. Those may be 0, if the other rows tell every effect."""
        return self._columns.weighted(weights).fitted(pull)

    def columns(self, places: Places) -> Floats:
        """Of some of the design's columns."""
        return self.resid(self._design.matrix.dense(places))

    def coef(self, values: Floats) -> Floats:
        """The effects of (n,) values, as coefficients of all the design's columns."""
        coef = np.zeros(self._design.width)
        coef[np.array(self._places)[self._columns.kept]] = self._plain.coef(values)
        return coef

    def absorbs(self, places: Places) -> Mask:
        """For each of some columns, whether the effects leave nothing of it."""
        absorbed = np.zeros(len(places), bool)
        for start in range(0, len(places), _BLOCK):
            X = self._design.matrix.dense(places[start : start + _BLOCK])
            negligible = DEPENDENT * np.ptp(X, axis=0) + _ROUNDING * np.abs(X).max(axis=0)
            absorbed[start : start + _BLOCK] = np.abs(self.resid(X)).max(axis=0) <= negligible
        return absorbed


def with_absorbed(design: Design) -> Design:
    """With the columns marked that its effects absorb, if it has any; a warning names them."""
    if design.effects is None:
        return design
    slopes = np.arange(len(design.names))[design.shown]
    absorbed = slopes[WithinTransform(design).absorbs(slopes)]
    if len(absorbed):
        _warn(absorbed_note(design, absorbed), RankWarning)
    return replace(design, absorbed=tuple(absorbed.tolist()))


def absorbed_note(design: Design, columns: Ints) -> str:
    return (
        "The fixed effects absorb these columns, as they do any that is constant within groups, "
        f"so their coefficients are NaN: {design.listed(columns)}. Predictions take them as 0."
    )
