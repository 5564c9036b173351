"""The guard for rows whose time was not declared, and which are taken in the order given.

A method for time series gives wrong results, and no error, on rows that are shuffled, run newest
first or stack several series. `check_rows` looks for signs of that in the columns that could be
times: dates, and "counters", which are numbers that go up in mostly even steps once sorted. All its
rules are heuristics, and a user overrides them by giving `time`.

A candidate time goes by a tuple of names, since a year and its month are two columns.

`units` is the (n,) code of each row's series in a panel, from the option `by`: 0 throughout without
it, and -1 where it is missing. A "group" is the rows that share a value of some other column, which
may be a unit that the user did not declare. `diffs` are the steps in time from each row to the next
of its unit.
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
_FIRST_ROWS = 50  # inspected to rule a column of numbers out quickly
_SAMPLE_ROWS = 500  # of whole groups, inspected to tell whether a column counts time within them
_MIN_STEPS = 2  # to count as rising or falling
_MIN_SHUFFLED_STEPS = 5  # fewer shuffled numbers may be nearly consecutive by chance
_MIN_FALLS = 20  # in a row; a measured quantity seldom falls so many times
_MIN_EVEN_SHARE = 0.5  # of a counter's steps, which must equal its shortest
_MAX_REPEAT_SHARE = 0.1  # of its steps, which may be 0 because a row was entered twice
_SHUFFLED_SHARE = 0.25  # rows are shuffled if more than this share of steps go each way
_STEP_TOLERANCE = 0.1  # of a step, by which fractions of a year may be off
_IF_IN_ORDER = "If the rows are one series in time order, number them in a column, and name that."


class ShuffledError(DataError):
    """The rows go back and forth in time, so that not even their neighbours can be trusted."""


class InterleavedError(DataError):
    """The rows are a panel in time order, so a row's neighbours are other units."""

    time: tuple[str, ...]  # the columns that have its times


class TimeCandidates(NamedTuple):
    """The columns or index levels that agree with the order of the rows, if there are any."""

    time: tuple[str, ...] = ()
    by: tuple[str, ...] = ()


class ColumnRoles(NamedTuple):
    """What the caller knows of the columns."""

    measured: Collection[str] = ()  # columns that cannot be times, such as the response
    factors: Collection[str] = ()  # the factors of fixed effects, which may be a panel's units
    takes_panel: bool = False  # whether a panel with a column "year" is accepted, not refused


def check_rows(columns: dict[str, pd.Index], units: Ints, roles: ColumnRoles) -> TimeCandidates:
    """Refuse rows that are not in time order within their units, and find their time if any.

    `columns` has the table's columns and index levels, and `units` is (n,), from the option `by`.
    The rules apply in this order:

    1. A column of dates that rises within each unit is the time.
    2. A time that repeats in the table, but counts within the groups of another column, shows a
       panel. It is refused, unless the time is a year and `roles.takes_panel` allows it.
    3. Any other column of dates, or else any counter, must rise. One without missing values is the
       time.
    4. Without one, numbers that always fall and groups that come in runs are refused.
    """
    times = _possible_times(columns, roles.measured)
    dates = {names: _diffs(_as_floats(col), units) for names, col in times.items() if is_dated(col)}
    for names, diffs in dates.items():
        if len(diffs) and (diffs > 0).all():
            return TimeCandidates(time=names)
    unsorted = [names for names, diffs in dates.items() if diffs.any()]
    # The most nearly monotone come first, and dates in no order, such as birthdays, last.
    unsorted.sort(key=lambda names: -abs(np.sign(dates[names]).mean()))

    counters = {names: _as_floats(times[names]) for names in unsorted or times}
    for unit, names in _panel_keys(columns, counters, units):
        diffs = _diffs(counters[names], units)
        # A panel that is sorted by year looks just like one series with a column of months. So it
        # is accepted only if the years go back somewhere, or the column has fixed effects.
        is_panel = (diffs < 0).any() or unit in roles.factors
        if roles.takes_panel and names[0].lower() == YEAR and is_panel:
            return TimeCandidates(time=names, by=(unit,))
        message = (
            f"The rows look like a panel, since {_quoted(names)} and {unit!r} together tell them "
            f"apart. Name its times with time=, and its units with by=. {_IF_IN_ORDER}"
        )
        # A panel counts as interleaved if at least half of the rows repeat the time above them.
        if np.mean(diffs == 0) < _MIN_EVEN_SHARE:
            raise order_error(diffs, message)
        interleaved = InterleavedError(message)
        interleaved.time = names
        raise interleaved
    # For each time that passes: its longest step over its shortest.
    step_ratio = {}
    for names, values in counters.items():
        diffs = _diffs(values, units)
        is_shuffled = (diffs > 0).any() and (diffs < 0).any()
        has_enough_steps = len(diffs) >= (_MIN_SHUFFLED_STEPS if is_shuffled else _MIN_STEPS)
        if unsorted or (has_enough_steps and _is_counter(values, units)):
            # Within declared units a year is the time, in whatever order the rows are.
            if roles.takes_panel and names[0].lower() == YEAR and units.max() > 0:
                return TimeCandidates(time=names)
            _require_rising(names, diffs)
            step_ratio[names] = diffs.max() / diffs.min()
    complete = [names for names in step_ratio if not np.isnan(counters[names]).any()]
    if not complete:
        _refuse_falling(columns, units, roles.measured)
        _refuse_runs(columns, units, roles.measured)
        return TimeCandidates()
    # The counter with the most uneven steps is the one in which a missing period shows.
    return TimeCandidates(time=max(complete, key=lambda names: step_ratio[names]))


def order_error(diffs: Floats, message: str) -> DataError:
    """The error for rows out of order, given the `diffs` between their consecutive times."""
    is_shuffled = min(np.mean(diffs > 0), np.mean(diffs < 0)) > _SHUFFLED_SHARE
    return ShuffledError(message) if is_shuffled else DataError(message)


def _possible_times(
    columns: dict[str, pd.Index], measured: Collection[str]
) -> dict[tuple[str, ...], pd.Index]:
    """The columns that could be times, parsed; also a year with its month or quarter."""
    candidates: dict[tuple[str, ...], pd.Index | None] = {
        (name,): as_times(values)
        for name, values in columns.items()
        if name not in measured and _may_count(values)
    }
    numeric = {name.lower(): name for name, column in columns.items() if column.dtype.kind in "iuf"}
    for part in [part for part in _PARTS_OF_YEAR if {YEAR, part} <= set(numeric)][:1]:
        names = (numeric[YEAR], numeric[part])
        candidates[names] = year_and_part(columns[names[0]], columns[names[1]])
    return {names: times for names, times in candidates.items() if times is not None}


def _may_count(values: pd.Index) -> bool:
    """Whether a column could be a time. Floats must be whole, or months as fractions of a year."""
    if values.dtype.kind != "f":
        return values.dtype.kind not in "bc"
    months = 12 * _first_values(values)
    return not (np.abs(months - months.round()) > _STEP_TOLERANCE).any()


def _first_values(values: pd.Index) -> Floats:
    """The finite values among the first few of a numeric column."""
    first = values.array[:_FIRST_ROWS].to_numpy(float, na_value=np.nan)
    return np.asarray(first[np.isfinite(first)])


def year_and_part(years: pd.Index, parts: pd.Index) -> pd.Index | None:
    """The quarters or the months that two columns of numbers give; None if they give neither."""
    year, part = (column.to_numpy(float, na_value=np.nan) for column in (years, parts))
    is_known = ~np.isnan(year + part)
    by_name = _PARTS_OF_YEAR.get(str(parts.name).lower())
    per_year = by_name or int(part[is_known].max(initial=0))
    is_whole = np.isin(part[is_known], range(1, 13)[:per_year]).all() and not (year % 1 > 0).any()
    if per_year not in _PARTS_OF_YEAR.values() or not is_whole:
        return None
    ordinals = np.nan_to_num((year - 1970) * per_year + part - 1).astype(np.int64)
    periods: pd.Index = pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M")
    return periods.where(is_known)


def _as_floats(times: pd.Index) -> Floats:
    """Times as floats, with dates and categories by their ranks; NaN where a time is missing."""
    if times.dtype.kind in "iuf":
        return times.to_numpy(float)
    ranks, _ = times.factorize(sort=True)
    return np.where(ranks < 0, np.nan, ranks)


def _diffs(values: Floats, units: Ints) -> Floats:
    """The difference from each known value to the next of its unit, in the order of the rows."""
    known = np.flatnonzero(np.isfinite(values) & (units >= 0))
    rows = known[np.argsort(units[known], kind="stable")]
    return np.asarray(np.diff(values[rows])[np.diff(units[rows]) == 0])


def _sorted_diffs(values: Floats, units: Ints) -> Floats:
    """The differences between consecutive known values of each unit, once they are sorted."""
    if not units.any():
        return np.diff(np.sort(values[np.isfinite(values)]))
    rising = np.argsort(values)
    return _diffs(values[rising], units[rising])


def _is_counter(values: Floats, units: Ints) -> bool:
    """Whether each unit's values, once sorted, go up in mostly even steps."""
    steps = _sorted_diffs(values, units)
    if len(steps) < _MIN_STEPS or np.mean(steps == 0) > _MAX_REPEAT_SHARE:
        return False
    return bool(np.mean(steps < (1 + _STEP_TOLERANCE) * steps[steps > 0].min()) >= _MIN_EVEN_SHARE)


def _panel_keys(
    columns: dict[str, pd.Index], counters: dict[tuple[str, ...], Floats], units: Ints
) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield the names (unit, time) under which the rows look like a panel, years first.

    The time is one of the `counters` that repeats in the table, but counts within each group of the
    column `unit`.
    """
    repeating = {
        names: values
        for names, values in counters.items()
        if np.count_nonzero(_sorted_diffs(values, units) == 0) > _MAX_REPEAT_SHARE * len(values)
    }
    by_year_first = sorted(repeating, key=lambda names: names[0].lower() != YEAR)
    groupings = dict(_groupings(columns)) if repeating else {}
    samples = {name: _sample_groups(codes, units) for name, codes in groupings.items()}
    for names in by_year_first:
        for name, (rows, groups) in samples.items():
            counts_within = name not in names and _is_counter(repeating[names][rows], groups)
            if counts_within and not _cuts_across(groupings[name], repeating[names]):
                yield name, names


def _cuts_across(codes: Ints, times: Floats) -> bool:
    """Whether the times mostly rise from row to row, and the group often changes as they do.

    That suggests one series with a recurring time, such as its month. In a panel that is sorted by
    unit, the unit changes where the time falls back.
    """
    is_rising = np.diff(times) > 0
    is_in_order = is_rising.mean() > 1 - _SHUFFLED_SHARE
    return bool(is_in_order and np.diff(codes)[is_rising].astype(bool).mean() > _SHUFFLED_SHARE)


def _groupings(columns: dict[str, pd.Index]) -> Iterator[tuple[str, Ints]]:
    """The columns that could name units, with each row's code."""
    for name, values in columns.items():
        if values.dtype.kind == "f" and (_first_values(values) % 1).any():
            continue
        if all(map(pd.api.types.is_hashable, values.dropna()[:1])):
            codes, levels = values.factorize()
            # Units need about two rows each, or more.
            if 1 < len(levels) <= (1 + _MAX_REPEAT_SHARE) * len(values) / 2:
                yield name, codes


def _sample_groups(codes: Ints, units: Ints) -> tuple[Ints, Ints]:
    """The rows of the first few groups, and their groups. A group is a code within a unit."""
    groups, _ = pd.factorize(units * (codes.max() + 2) + codes)
    last_group = np.searchsorted(np.cumsum(np.bincount(groups)), _SAMPLE_ROWS)
    rows = np.flatnonzero(groups <= last_group)
    return rows, groups[rows]


def _require_rising(names: tuple[str, ...], diffs: Floats) -> None:
    """Refuse the time in the columns `names`, unless all its `diffs` are positive."""
    if (diffs <= 0).any():
        problem = "are not in order of" if (diffs < 0).any() else "repeat a value of"
        time = repr(names[0]) if len(names) == 1 else list(names)
        raise order_error(
            diffs,
            f"The rows {problem} {_quoted(names)}. If that is their time, say so with "
            f"time={time}, and for a panel name the units with by=. {_IF_IN_ORDER}",
        )


def _refuse_falling(columns: dict[str, pd.Index], units: Ints, measured: Collection[str]) -> None:
    """Refuse numbers that fall in every row: they may be uneven times that run newest first."""
    for name, values in columns.items():
        is_number = name not in measured and values.dtype.kind in "iuf"
        if is_number and (units.any() or (np.diff(_first_values(values)) < 0).all()):
            diffs = _diffs(values.to_numpy(float, na_value=np.nan), units)
            if len(diffs) >= _MIN_FALLS and (diffs < 0).all():
                _require_rising((name,), diffs)


def _refuse_runs(columns: dict[str, pd.Index], units: Ints, measured: Collection[str]) -> None:
    """Refuse a column that looks like the units of a stacked panel.

    Its values come in one run each, and are either text, or ids whose runs have equal lengths.
    """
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


def _quoted(names: tuple[str, ...]) -> str:
    return " and ".join(map(repr, names))
