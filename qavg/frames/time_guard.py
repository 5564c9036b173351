"""The guard for rows whose time was not declared, and which are taken in the order given.

It refuses rows that look out of order, or like several series in one table. It goes by what the
columns hold: dates, or numbers that count in even steps.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.exceptions import DataError
from qavg.frames.dates import as_times, is_dated

YEAR = "year"  # with a quarter or a month, or within units, it is the time without being declared
_PARTS_OF_YEAR = {"month": 12, "quarter": 4}
_GLANCE = 50  # rows, which show that a column of numbers cannot count time
_SAMPLE = 500  # rows of whole units, which show whether a column counts time within them
_FEWEST_STEPS = 2  # to count as rising or falling
_FEWEST_SHUFFLED = 5  # steps; fewer numbers may be nearly consecutive by chance
_FEWEST_FALLS = 20  # in a row; a quantity that is measured seldom has so many
_EVEN = 0.5  # the share of a counter's steps that are its shortest
_SLIPS = 0.1  # the share that may be 0, from a row that was entered twice
_SHUFFLED = 0.25  # the share of the moves that go in each direction, at least
_ROUNDED = 0.1  # of a step, by which fractions of a year may be off
_IF_IN_ORDER = "If the rows are one series in time order, number them in a column, and name that."


class ShuffledError(DataError):
    """The rows go back and forth in time, so that not even their neighbours can be trusted."""


class InterleavedError(DataError):
    """The rows are a panel in time order, so a row's neighbours are other units."""

    time: tuple[str, ...]  # the columns that have its times


def refusal(moves: Floats, message: str) -> DataError:
    """For rows that change their time by these `moves`."""
    is_shuffled = min(np.mean(moves > 0), np.mean(moves < 0)) > _SHUFFLED
    return ShuffledError(message) if is_shuffled else DataError(message)


class TimeCandidates(NamedTuple):
    """The columns or index levels that agree with the order of the rows, if there are any."""

    time: tuple[str, ...] = ()
    by: tuple[str, ...] = ()


class ColumnRoles(NamedTuple):
    """What the caller knows of the columns."""

    measured: Collection[str] = ()  # such as the response; they are not times
    factors: Collection[str] = ()  # of fixed effects
    takes_panel: bool = False  # whether it can go by a panel's years


def check_rows(columns: dict[str, pd.Index], units: Ints, roles: ColumnRoles) -> TimeCandidates:
    """Refuse rows that cannot be taken as they come, within their `units`.

    `columns` has the index's levels too.
    """
    times = _possible_times(columns, roles.measured)
    dates = {names: _moves(_numbers(own), units) for names, own in times.items() if is_dated(own)}
    for names, moves in dates.items():
        if len(moves) and (moves > 0).all():
            return TimeCandidates(time=names)
    unsorted = [names for names, moves in dates.items() if moves.any()]
    unsorted.sort(key=lambda names: -abs(np.sign(dates[names]).mean()))  # birthdays come last

    counters = {names: _numbers(times[names]) for names in unsorted or times}
    for unit, names in _stacked(columns, counters, units):
        moves = _moves(counters[names], units)
        # Sorted by year, a panel looks just like the months of one series.
        is_panel = (moves < 0).any() or unit in roles.factors
        if roles.takes_panel and names[0].lower() == YEAR and is_panel:
            return TimeCandidates(time=names, by=(unit,))
        message = (
            f"The rows look like a panel, since {_listed(names)} and {unit!r} together tell them "
            f"apart. Name its times with time=, and its units with by=. {_IF_IN_ORDER}"
        )
        if np.mean(moves == 0) < _EVEN:
            raise refusal(moves, message)
        interleaved = InterleavedError(message)
        interleaved.time = names
        raise interleaved
    longest_step = {}
    for names, values in counters.items():
        moves = _moves(values, units)
        is_shuffled = (moves > 0).any() and (moves < 0).any()
        is_telling = len(moves) >= (_FEWEST_SHUFFLED if is_shuffled else _FEWEST_STEPS)
        if unsorted or (is_telling and _is_counter(values, units)):
            if roles.takes_panel and names[0].lower() == YEAR and units.max() > 0:
                return TimeCandidates(time=names)
            _require_rising(names, moves)
            longest_step[names] = moves.max() / moves.min()
    complete = [names for names in longest_step if not np.isnan(counters[names]).any()]
    if not complete:
        _refuse_falling(columns, units, roles.measured)
        _refuse_runs(columns, units, roles.measured)
        return TimeCandidates()
    return TimeCandidates(
        time=max(complete, key=lambda names: longest_step[names])
    )  # so a gap shows


def _possible_times(
    columns: dict[str, pd.Index], measured: Collection[str]
) -> dict[tuple[str, ...], pd.Index]:
    """By the names of their columns."""
    found: dict[tuple[str, ...], pd.Index | None] = {
        (name,): as_times(values)
        for name, values in columns.items()
        if name not in measured and _may_count(values)
    }
    numeric = {name.lower(): name for name, own in columns.items() if own.dtype.kind in "iuf"}
    for part in [part for part in _PARTS_OF_YEAR if {YEAR, part} <= set(numeric)][:1]:
        names = (numeric[YEAR], numeric[part])
        found[names] = year_and_part(columns[names[0]], columns[names[1]])
    return {names: times for names, times in found.items() if times is not None}


def _may_count(values: pd.Index) -> bool:
    """Floats must be whole, or months as fractions of a year."""
    if values.dtype.kind != "f":
        return values.dtype.kind not in "bc"
    months = 12 * _glance(values)
    return not (np.abs(months - months.round()) > _ROUNDED).any()


def _glance(values: pd.Index) -> Floats:
    """The first few of some numbers, without missing ones."""
    first = values.array[:_GLANCE].to_numpy(float, na_value=np.nan)
    return np.asarray(first[np.isfinite(first)])


def year_and_part(years: pd.Index, parts: pd.Index) -> pd.Index | None:
    """The quarters or the months that two columns of numbers give; None if they give neither."""
    year, part = (own.to_numpy(float, na_value=np.nan) for own in (years, parts))
    is_known = ~np.isnan(year + part)
    by_name = _PARTS_OF_YEAR.get(str(parts.name).lower())
    in_year = by_name or int(part[is_known].max(initial=0))
    is_whole = np.isin(part[is_known], range(1, 13)[:in_year]).all() and not (year % 1 > 0).any()
    if in_year not in _PARTS_OF_YEAR.values() or not is_whole:
        return None
    ordinals = np.nan_to_num((year - 1970) * in_year + part - 1).astype(np.int64)
    periods: pd.Index = pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if in_year == 4 else "M")
    return periods.where(is_known)


def _numbers(times: pd.Index) -> Floats:
    """Dates and categories by their ranks; NaN where a time is missing."""
    if times.dtype.kind in "iuf":
        return times.to_numpy(float)
    ranks, _ = times.factorize(sort=True)
    return np.where(ranks < 0, np.nan, ranks)


def _moves(values: Floats, units: Ints) -> Floats:
    """The change from each known value to the next of its unit."""
    known = np.flatnonzero(np.isfinite(values) & (units >= 0))
    rows = known[np.argsort(units[known], kind="stable")]
    return np.asarray(np.diff(values[rows])[np.diff(units[rows]) == 0])


def _sorted_moves(values: Floats, units: Ints) -> Floats:
    if not units.any():
        return np.diff(np.sort(values[np.isfinite(values)]))
    rising = np.argsort(values)
    return _moves(values[rising], units[rising])


def _is_counter(values: Floats, units: Ints) -> bool:
    """Whether each unit's values, once sorted, go up in mostly even steps."""
    steps = _sorted_moves(values, units)
    if len(steps) < _FEWEST_STEPS or np.mean(steps == 0) > _SLIPS:
        return False
    return bool(np.mean(steps < (1 + _ROUNDED) * steps[steps > 0].min()) >= _EVEN)


def _stacked(
    columns: dict[str, pd.Index], counters: dict[tuple[str, ...], Floats], units: Ints
) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each column of groups, with the times that repeat in the table but count within a group."""
    repeating = {
        names: values
        for names, values in counters.items()
        if np.count_nonzero(_sorted_moves(values, units) == 0) > _SLIPS * len(values)
    }
    by_year_first = sorted(repeating, key=lambda names: names[0].lower() != YEAR)
    groupings = dict(_groupings(columns)) if repeating else {}
    samples = {name: _sample(codes, units) for name, codes in groupings.items()}
    for names in by_year_first:
        for name, (rows, groups) in samples.items():
            counts_within = name not in names and _is_counter(repeating[names][rows], groups)
            if counts_within and not _cuts_across(groupings[name], repeating[names]):
                yield name, names


def _cuts_across(codes: Ints, times: Floats) -> bool:
    """Whether the times rise from row to row, as a series' months do, while the groups change."""
    is_rising = np.diff(times) > 0
    is_in_order = is_rising.mean() > 1 - _SHUFFLED
    return bool(is_in_order and np.diff(codes)[is_rising].astype(bool).mean() > _SHUFFLED)


def _groupings(columns: dict[str, pd.Index]) -> Iterator[tuple[str, Ints]]:
    """The columns that could name units, with each row's code."""
    for name, values in columns.items():
        if values.dtype.kind == "f" and (_glance(values) % 1).any():
            continue
        if all(map(pd.api.types.is_hashable, values.dropna()[:1])):
            codes, levels = values.factorize()
            if 1 < len(levels) <= (1 + _SLIPS) * len(values) / 2:
                yield name, codes


def _sample(codes: Ints, units: Ints) -> tuple[Ints, Ints]:
    """The rows of the first few groups within the units, and their groups."""
    groups, _ = pd.factorize(units * (codes.max() + 2) + codes)
    enough = np.searchsorted(np.cumsum(np.bincount(groups)), _SAMPLE)
    rows = np.flatnonzero(groups <= enough)
    return rows, groups[rows]


def _require_rising(names: tuple[str, ...], moves: Floats) -> None:
    if (moves <= 0).any():
        problem = "are not in order of" if (moves < 0).any() else "repeat a value of"
        time = repr(names[0]) if len(names) == 1 else list(names)
        raise refusal(
            moves,
            f"The rows {problem} {_listed(names)}. If that is their time, say so with "
            f"time={time}, and for a panel name the units with by=. {_IF_IN_ORDER}",
        )


def _refuse_falling(columns: dict[str, pd.Index], units: Ints, measured: Collection[str]) -> None:
    """Numbers that fall in every row may be times that run newest first, in steps of any kind."""
    for name, values in columns.items():
        is_number = name not in measured and values.dtype.kind in "iuf"
        if is_number and (units.any() or (np.diff(_glance(values)) < 0).all()):
            moves = _moves(values.to_numpy(float, na_value=np.nan), units)
            if len(moves) >= _FEWEST_FALLS and (moves < 0).all():
                _require_rising((name,), moves)


def _refuse_runs(columns: dict[str, pd.Index], units: Ints, measured: Collection[str]) -> None:
    """Where nothing counts time, units show as names in runs, or as ids in runs of one length."""
    if units.any():
        return
    for name, codes in _groupings(columns):
        sizes = np.bincount(codes + 1)[1:]
        is_in_runs = np.count_nonzero(np.diff(codes)) == len(sizes) - 1
        is_id = len(sizes) > 2 and sizes.min() == sizes.max()
        if name not in measured and is_in_runs and (is_id or columns[name].dtype.kind in "OU"):
            raise DataError(
                f"The rows come in one run for each value of {name!r}, as those of a panel do. "
                f"Name its units with by=, and its times with time=. {_IF_IN_ORDER}"
            )


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(map(repr, names))
