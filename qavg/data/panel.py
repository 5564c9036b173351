"""Panels: the units and times of a design with fixed effects, and the within transformation.

`panel_order` decides which factor is the unit and how the rows are ordered in time, which the
split-panel jackknife and the standard errors need. `WithinTransform` removes the fixed effects from
other columns by weighted least squares, and `with_absorbed` uses it to find the regressors that are
collinear with them.

A "factor" is one of the variables after the formula's ``|``, and its "groups" are its levels. A
"unit" is one series of the panel, such as a firm. Times are "declared" if they come from the option
`time` or from an index of dates. On a `TimeAxis` (see `frames.time_axis`), a row's "tick" is the
number of its period, and its rank is that number without gaps.
"""

from dataclasses import replace
from itertools import product
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Indices, Ints, Mask
from qavg.data.design.design import Design
from qavg.data.design.groups import crossed
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import DataError, RankWarning, _warn
from qavg.frames.dates import as_times
from qavg.frames.time_guard import YEAR
from qavg.solver.simplex.tableau import DEPENDENT
from qavg.solver.sparse.projection import SparseLeastSquares

_ROUNDING = 1e-14  # a residual below this share of a column's magnitude is rounding error
_BLOCK = 20  # columns that are made dense at a time


class PanelOrder(NamedTuple):
    """The unit and the time of each of a panel's n rows."""

    units: Ints  # (n,): integer codes
    times: Ints  # (n,): integers that rise with time
    unit_name: str  # for messages
    time_name: str | None  # None if the rows have no times, and are taken in the order given


def panel_order(design: Design) -> PanelOrder:
    """Find the units and times of a design with fixed effects.

    The times are the declared ones, or else the levels of a factor that has an order, or else the
    order of the rows. Unless `by` names them, the units are the factor with the most groups that is
    not the time itself, whatever the order of the factors in the formula.
    """
    effects = design.effects
    assert effects is not None
    by_size = sorted(range(len(effects)), key=lambda at: (-effects.counts[at], effects.names[at]))
    axis = design.timing.declared
    if axis is None and (factors := _unit_and_time(design, by_size)) is not None:
        unit, time, ranks = factors
        names = (repr(effects.names[place]) for place in (unit, time))
        return PanelOrder(effects.codes[unit], ranks[effects.codes[time]], *names)

    if axis is None:
        units = np.full(len(design.data), -1)
        units[design.rows] = effects.codes[by_size[0]]
        axis = design.timing.axis_for_units(units)
    axis = axis.take(design.rows)
    source = axis.source if axis.has_times else None
    if design.timing.keys.by is not None and axis.is_declared:
        # A row without a unit has -1 there, so 1 is added to keep the codes non-negative.
        return PanelOrder(axis.units + 1, axis.ticks, "`by`", source)
    # A factor that is the time itself has a single time in each group. Any other has more distinct
    # pairs of group and time than it has groups.
    spans_times = [
        crossed(codes, axis.ranks).max() >= count
        for codes, count in zip(effects.codes, effects.counts, strict=True)
    ]
    place = next((place for place in by_size if spans_times[place]), by_size[0])
    return PanelOrder(effects.codes[place], axis.ticks, repr(effects.names[place]), source)


def _unit_and_time(design: Design, by_size: list[int]) -> tuple[int, int, Ints] | None:
    """Find a unit factor and a time factor that together identify each row.

    `by_size` lists the factors by falling number of groups. The time factor must have ordered
    levels; dates and years are tried first, and then other numbers, those with fewer groups first.
    Returns the positions of the two factors and the rank of each level of the time factor, or None
    if there is no such pair.
    """
    effects = design.effects
    coding = design.recipe.effects
    assert effects is not None
    assert coding is not None
    levels = coding.levels
    parsed = {at: as_times(pd.Index(levels[at], tupleize_cols=False)) for at in by_size[::-1]}
    times = {at: index for at, index in parsed.items() if index is not None and not index.hasnans}
    are_dates = {
        at: not isinstance(levels[at][0], Real) and index.dtype.kind not in "iuf"
        for at, index in times.items()
    }
    # A generic factor has ordered levels, but nothing shows that they are times.
    is_generic = {at: not are_dates[at] and effects.names[at].lower() != YEAR for at in times}
    for time, unit in product(sorted(times, key=lambda at: is_generic[at]), by_size):
        cells = crossed(effects.codes[unit], effects.codes[time])
        if unit == time or cells.max() + 1 < len(design):
            continue
        if is_generic[time] and effects.counts[time] > effects.counts[unit]:
            raise DataError(
                f"The data does not tell which of {effects.names[unit]!r} and "
                f"{effects.names[time]!r} is the time. Name it with time=, and the units with by=."
            )
        return unit, time, times[time].factorize(sort=True)[0]
    return None


def known_times(design: Design) -> Ints | None:
    """The (n,) rank of each row's time, from 0; None if the panel's times are unknown."""
    try:
        order = panel_order(design)
    except DataError:
        return None
    return None if order.time_name is None else np.unique(order.times, return_inverse=True)[1]


def places_in_time(design: Design) -> Ints:
    """The (n,) rank of each row's time, for HAC errors. A panel's times must be known."""
    if design.effects is None:
        return design.places_in_time()
    times = known_times(design)
    if times is None and design.effects.counts == [1]:
        return design.places_in_time()
    if times is None:
        raise DataError("se='hac' sums a panel's scores by date. Name the dates with time=.")
    return times


class WithinTransform:
    """The within transformation: least squares residuals on a design's fixed effects.

    Below, D is the matrix of the intercept and the effects' dummies, and W the diagonal matrix of
    the weights, which are the design's unless others are given.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._places = design.columns([])  # the intercept, and the dummies
        effects = non_zeros(design.matrix.select(self._places))
        assert effects is not None
        self._columns = SparseLeastSquares(effects)
        self._projection = self._columns.weighted(design.weights)

    @property
    def rank(self) -> int:
        """The rank of D: the number of effects that are identified."""
        return int(self._columns.kept.sum())

    def resid(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The residuals of (n,) or (n, k) values after a weighted regression on D."""
        projection = self._projection if weights is None else self._columns.weighted(weights)
        # Centring changes no residual, and avoids cancellation where the values are far from 0.
        return projection.resid(values - np.median(values, axis=0))

    def fitted_from_weighted(self, weighted_values: Floats, weights: Floats) -> Floats:
        """``D (D'WD)^-1 D' v`` for the (n,) `weighted_values` v: the fit of ``v / weights``.

        Weights may be 0, as long as the other rows identify every effect.
        """
        return self._columns.weighted(weights).fitted(weighted_values)

    def columns(self, places: Indices) -> Floats:
        """The (n, k) residuals of k of the design's columns."""
        return self.resid(self._design.matrix.dense(places))

    def coef(self, values: Floats) -> Floats:
        """The coefficients of (n,) values on D, as a (p,) vector with 0 for other columns."""
        coef = np.zeros(self._design.width)
        coef[np.array(self._places)[self._columns.kept]] = self._projection.coef(values)
        return coef

    def absorbs(self, places: Indices) -> Mask:
        """A mask over the columns at `places`: those that the fixed effects span."""
        absorbed = np.zeros(len(places), bool)
        for start in range(0, len(places), _BLOCK):
            X = self._design.matrix.dense(places[start : start + _BLOCK])
            # DEPENDENT is the solver's own tolerance for a collinear column.
            negligible = DEPENDENT * np.ptp(X, axis=0) + _ROUNDING * np.abs(X).max(axis=0)
            absorbed[start : start + _BLOCK] = np.abs(self.resid(X)).max(axis=0) <= negligible
        return absorbed


def with_absorbed(design: Design) -> Design:
    """Record in `absorbed` the columns that the fixed effects span, and warn of them."""
    if design.effects is None:
        return design
    # The regressors that `params` reports: no intercept, dummies or smooth terms.
    slopes = np.arange(len(design.names))[design.shown]
    absorbed = slopes[WithinTransform(design).absorbs(slopes)]
    if len(absorbed):
        _warn(absorbed_note(design, absorbed), RankWarning)
    return replace(design, absorbed=tuple(absorbed.tolist()))


def absorbed_note(design: Design, columns: Ints) -> str:
    """The message that names the absorbed columns."""
    return (
        "The fixed effects absorb these columns, as they do any that is constant within groups, "
        f"so their coefficients are NaN: {design.listed(columns)}. Predictions take them as 0."
    )
