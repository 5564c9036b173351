"""The values that a series can take: its bounds, its lattice, and its zeros.

Zeros have three meanings. A series may be 0 until its "launch", as a product is before it goes on
sale. It may be "closed" in some phases of its shortest season, as a shop is on Sundays. In both
cases it is forecast to be 0, and those rows tell the recursions nothing. Or its zeros come at
random, and its demand is "intermittent".

A series is on a "lattice" if all its values are multiples of one step, as counts are. Its quantiles
are then such multiples too.

`TradingTimes.of` and `Support.of` learn these from a training sample, whose series are the rows of
(s, t) arrays with NaN where a value is not known. New rows may contradict what was learned, and
`Support.breaches` notices that.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy_scipy import special
from qavg.core.stored import stored
from qavg.methods.auto.series.grid import Grid
from qavg.methods.auto.series.local.cycles import CycleTable
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.rowwise import changes, row_means

_BY_CHANCE = 1e-3  # a run of zeros that is less likely than this has a cause
_FEWEST_CLOSED = 3  # zeros in a phase that is closed

_INTERMITTENT = 0.2  # the least share of zeros
# Zeros and other values must also alternate at least this often, relative to independent draws.
_ALTERNATION = 0.4

# Data piles up at a bound if it is there in so many rows, in so large a share of them, and in so
# many separate spells; and if counts that fell geometrically would put so many rows beyond it.
_PILE_ROWS = 4
_PILE_SHARE = 0.03
_PILE_SPELLS = 2
_FEWEST_EXPECTED_BEYOND = 8

_FEWEST_ON_LATTICE = 8  # rows, of which at least half must repeat a value
_WHOLE = 1e-9  # a number this close to a whole one is whole

# The kinds of breach, along the last axis of `Support.breaches`.
_BELOW = 0
_ABOVE = 1
_OFF_LATTICE = 2
_OPENED = 3
BREACHES = 4
_OPENINGS_ALLOWED = 1  # in closed phases; after more, they count as open


@stored("trading times")
class TradingTimes(NamedTuple):
    """When each of s series can be other than 0."""

    launch: Ints  # (s,): the first such tick
    is_closed: Mask  # (s, phases of the shortest season)

    @staticmethod
    def of(
        y: Floats, ticks: Ints, phase: Ints, phases: int, are_zeros_rare: bool
    ) -> "TradingTimes":
        is_zero = y == 0
        is_known = ~np.isnan(y)
        has_begun = np.logical_or.accumulate(is_known & ~is_zero, axis=1)
        rows = is_known.sum(axis=1)
        later = (is_known & has_begun).sum(axis=1)
        others = (is_known & ~is_zero).sum(axis=1)
        # The chance that values in random order would leave so many zeros at the start.
        chance = np.exp(_log_arrangements(later, others) - _log_arrangements(rows, others))
        is_launched = ((chance < _BY_CHANCE) | are_zeros_rare) & (later > 0) & (later < rows)
        first = ticks[np.arange(len(y)), has_begun.argmax(axis=1)]
        launch = np.where(is_launched, first, np.iinfo(np.int64).min)

        is_known &= ticks >= launch[:, None]
        table = CycleTable.of(1.0 * is_zero, 1.0 * is_known, phase, phases)
        in_phase = table.weights.sum(axis=1)
        zeros = (table.weights * table.values).sum(axis=1)
        is_empty = (zeros == in_phase) & (in_phase >= _FEWEST_CLOSED)
        other_zeros = (~is_empty * zeros).sum(axis=1, keepdims=True)
        other_rows = (~is_empty * in_phase).sum(axis=1, keepdims=True)
        # By Laplace's rule of succession from the other phases. Any phase might be the empty one.
        chance = phases * ((other_zeros + 1) / (other_rows + 2)) ** in_phase
        is_closed = is_empty & (chance < _BY_CHANCE) & (other_rows > 0)
        return TradingTimes(launch=launch, is_closed=is_closed)

    def is_idle(self, series: Ints, ticks: Ints, phase: Ints) -> Mask:
        """Whether each series is not yet launched, or closed. The arguments broadcast."""
        return np.asarray((ticks < self.launch[series]) | self.is_closed[series, phase])


def while_trading(
    y: Floats, grid: Grid, seasons: Seasons, are_zeros_rare: bool
) -> tuple[Floats, TradingTimes]:
    """Some responses of the grid with NaN where they are 0 for a reason, and those reasons.

    If `are_zeros_rare` in series like these, any leading zeros are taken to precede a launch.
    """
    phase = seasons.shortest_phase(grid.clock)
    trading = TradingTimes.of(y, grid.ticks, phase, seasons.shortest, are_zeros_rare)
    is_idle = trading.is_idle(np.arange(len(y))[:, None], grid.ticks, phase)
    return np.where(is_idle, np.nan, y), trading


def _log_arrangements(places: Ints, items: Ints) -> Floats:
    """The logarithm of the number of ways to put so many distinct items in so many places."""
    return np.asarray(special.gammaln(places + 1) - special.gammaln(places - items + 1))


def has_intermittent_demand(y: Floats) -> Mask:
    """Whether each series is never negative, is often 0, and has its zeros at scattered times."""
    is_zero = np.where(np.isnan(y), np.nan, y == 0)
    share = row_means(is_zero)
    alternation = row_means(np.abs(changes(is_zero)))
    is_scattered = alternation >= _ALTERNATION * 2 * share * (1 - share)
    return np.asarray((share >= _INTERMITTENT) & is_scattered & ~(y < 0).any(axis=1))


@stored("support")
class Support(NamedTuple):
    """The bounds and the lattice of each of s series.

    A series that has never been negative has the floor 0. That is "firm" if it reaches 0 or holds
    counts. If not, it gives way when the trend itself leads below 0. Ceilings mirror floors.
    """

    bounds: Floats  # (s, 2): the floor and the ceiling, which may be infinite
    is_firm: Mask  # (s, 2)
    step: Floats  # (s,): of the lattice; 0 if there is none

    @staticmethod
    def of(y: Floats) -> "Support":
        step = _lattice_step(y)
        is_counted = (step > 0) | ~(y % 1 > 0).any(axis=1)
        floor, has_firm_floor = _floor(y, is_counted)
        mirrored, has_firm_ceiling = _floor(-y, is_counted)
        # Zeros alone are demand that has not come yet.
        ceiling = np.where((y == 0).sum(axis=1) == (~np.isnan(y)).sum(axis=1), np.inf, -mirrored)
        return Support(
            bounds=np.column_stack([floor, ceiling]),
            is_firm=np.column_stack([has_firm_floor, has_firm_ceiling]),
            step=step,
        )

    def breaches(self, y: Floats, is_idle: Mask) -> Mask:
        """Whether each of the (s, t) values is a breach of each kind; (s, t, BREACHES)."""
        step = self.step[:, None]
        kinds = {
            _BELOW: ~is_idle & (y < self.bounds[:, :1]),
            _ABOVE: ~is_idle & (y > self.bounds[:, 1:]),
            _OFF_LATTICE: (step > 0) & _is_fraction(y / np.where(step > 0, step, 1)),
            _OPENED: is_idle & (np.abs(y) > 0),
        }
        return np.stack([kinds[kind] for kind in range(BREACHES)], axis=-1)

    def restrict(self, quantiles: Floats, centre: Floats, breaches: Ints, terms: Floats) -> Floats:
        """Move (k, s) quantiles of sums of (s,) `terms` values onto the lattice and within bounds.

        `centre` is the (s,) point forecast. `breaches` counts those so far, and is (s, BREACHES).
        """
        step = self.step * (breaches[:, _OFF_LATTICE] == 0)
        on_lattice = np.rint(quantiles / np.where(step > 0, step, 1)) * step
        quantiles = np.where(step > 0, on_lattice, quantiles)
        floor, ceiling = np.where(terms > 0, self.bounds.T, 0.0) * terms
        has_floor = (self.is_firm[:, 0] | (centre > floor)) & (breaches[:, _BELOW] == 0)
        has_ceiling = (self.is_firm[:, 1] | (centre < ceiling)) & (breaches[:, _ABOVE] == 0)
        quantiles = np.where(has_floor, np.maximum(quantiles, floor), quantiles)
        return np.asarray(np.where(has_ceiling, np.minimum(quantiles, ceiling), quantiles) + 0.0)


def cannot_be_negative(support: Support, breaches: Ints) -> Mask:
    """Whether each series has a firm floor of 0 or more, which has held so far."""
    return np.asarray(
        support.is_firm[:, 0] & (support.bounds[:, 0] >= 0) & ~has_gone_below(breaches)
    )


def has_opened(breaches: Ints) -> Mask:
    """Whether each series had too many values in closed phases; `breaches` is (s, BREACHES)."""
    return np.asarray(breaches[:, _OPENED] > _OPENINGS_ALLOWED)


def has_gone_below(breaches: Ints) -> Mask:
    """Whether a series has had a value below its floor; `breaches` is (s, BREACHES)."""
    return np.asarray(breaches[:, _BELOW] > 0)


def _floor(y: Floats, is_counted: Mask) -> tuple[Floats, Mask]:
    """The (s,) floors, and whether each is firm."""
    known = np.where(np.isnan(y), np.inf, y)
    lowest = known.min(axis=1, keepdims=True)
    is_lowest = y == lowest
    at_lowest = is_lowest.sum(axis=1)
    second = np.where(is_lowest, np.inf, known).min(axis=1, keepdims=True)
    spells = (changes(np.where(np.isnan(y), np.nan, is_lowest)) > 0).sum(axis=1)
    spells += is_lowest[np.arange(len(y)), (~np.isnan(y)).argmax(axis=1)]
    # The count of rows beyond the bound, if the counts went on as a geometric sequence.
    expected_beyond = at_lowest**2 / np.maximum((y == second).sum(axis=1), 1)
    piles_up = (
        (at_lowest >= np.maximum(_PILE_ROWS, _PILE_SHARE * (~np.isnan(y)).sum(axis=1)))
        & (expected_beyond >= _FEWEST_EXPECTED_BEYOND)
        & (spells >= _PILE_SPELLS)
    )
    least = lowest[:, 0]
    floor = np.where(piles_up, least, np.where(least >= 0, 0.0, -np.inf))
    return floor, piles_up | is_counted | (least == 0)


def _lattice_step(y: Floats) -> Floats:
    """The (s,) least distance between values, if all are multiples of it and many repeat; or 0."""
    gaps = np.diff(np.sort(y, axis=1), axis=1, prepend=np.nan)
    rows = (~np.isnan(y)).sum(axis=1)
    has_repeats = (rows >= _FEWEST_ON_LATTICE) & (2 * (gaps == 0).sum(axis=1) >= rows)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    step = np.where(np.isfinite(step), step, np.nan)
    is_on_lattice = ~_is_fraction(y / step[:, None]).any(axis=1) & ~np.isnan(step)
    return np.where(has_repeats & is_on_lattice, step, 0.0)


def _is_fraction(values: Floats) -> Mask:
    """Whether each value is known, and is not a whole number."""
    return np.asarray(np.abs(values - np.rint(values)) > _WHOLE * np.maximum(np.abs(values), 1))
