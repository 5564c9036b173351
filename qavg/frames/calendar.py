"""The step between rising dates or numbers, which a gap does not hide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Advance = Callable[[pd.Timestamp, int], pd.Timestamp]  # a label, so many units later

_MONTH_ANCHORS = (
    pd.offsets.MonthEnd(),
    pd.offsets.MonthBegin(),
    pd.offsets.BMonthEnd(),
    pd.offsets.BMonthBegin(),
)
_MOSTLY = 0.8  # holidays move a few dates off the month's last or first working day
_SAMPLE = 200  # dates that show where in the month the labels lie
_LONGEST_HOLIDAY = 7  # working days on which a market may be closed in a row
_A_MONDAY = np.datetime64("1970-01-05")


@dataclass(frozen=True)
class Steps:
    """How a series of labels moves through time."""

    advance: Advance
    size: float  # of one step, in the units of `advance`
    breaks: NDArray[np.int64]  # the places of the labels that a gap follows
    holidays: NDArray[np.bool_]  # for each gap, whether it is a few working days

    def after(self, label: object, steps: int = 1) -> object:
        return self.advance(label, self.size * steps)  # type: ignore[arg-type]


def fit(labels: pd.Index, linked: NDArray[np.bool_] | None = None) -> Steps | None:
    """The calendar that leaves the fewest gaps; None if the labels have none.

    `linked` marks the neighbours that belong to one series, and is all of them by default.
    """
    linked = np.ones(max(len(labels) - 1, 0), bool) if linked is None else linked
    best = None
    for positions, advance in _calendars(labels):
        found = _measure(positions, advance, linked)
        if found is not None and (best is None or len(found.breaks) < len(best.breaks)):
            best = found
        if best is not None and not len(best.breaks):
            break
    return best


def _measure(positions: np.ndarray, advance: Advance, linked: NDArray[np.bool_]) -> Steps | None:
    moves = np.diff(positions)
    if not linked.any() or moves[linked].min() <= 0:
        return None
    size = moves[linked].min().item()
    # Fractions of a year are not quite even.
    longest = 1.5 * size if isinstance(size, float) else size
    breaks = np.flatnonzero(linked & (moves > longest))
    working = advance is _working_days and size == 1
    return Steps(advance, size, breaks, working & (moves[breaks] <= _LONGEST_HOLIDAY + 1))


def _calendars(labels: pd.Index) -> Iterator[tuple[np.ndarray, Advance]]:
    """Each way to number the labels, with how to move a label on; the likelier ones first."""
    if isinstance(labels, pd.PeriodIndex):
        if labels.freqstr == "D" and (labels.day_of_week < 5).all():
            yield _working_day_numbers(labels.to_timestamp()), _working_days
        yield labels.asi8, lambda label, count: label + count // labels.freq.n
    elif getattr(labels, "freq", None) is not None:
        yield np.arange(len(labels)), lambda label, count: label + labels.freq * count
    elif isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        if isinstance(labels, pd.DatetimeIndex):
            yield from _civil_calendars(labels.tz_localize(None))
        yield labels.asi8, lambda label, count: label + pd.Timedelta(count, labels.unit)
    elif labels.dtype.kind in "iuf":
        yield np.asarray(labels.tolist()), lambda label, count: label + count


def _civil_calendars(local: pd.DatetimeIndex) -> Iterator[tuple[np.ndarray, Advance]]:
    months = np.asarray(local.year * 12 + local.month - 1, np.int64)
    days = (local.to_numpy().astype("datetime64[D]") - _A_MONDAY).astype(np.int64)
    by_months = partial(_months, local[-_SAMPLE:])
    yield months, by_months
    if (days % 7 < 5).all():
        yield _working_day_numbers(local), _working_days
    yield days, _days
    # A holiday moves a date within its week, and reports come a few days early or late.
    yield days // 7 * 7, _days
    yield months // 3 * 3, by_months
    yield months // 12 * 12, by_months
    if local.day.isin([1, 15]).all():
        yield 2 * months + (local.day == 15), partial(_offsets, pd.offsets.SemiMonthBegin())
    if ((local.day == 15) | local.is_month_end).all():
        yield 2 * months + (local.day > 15), partial(_offsets, pd.offsets.SemiMonthEnd())


def _working_day_numbers(local: pd.DatetimeIndex) -> NDArray[np.int64]:
    return np.asarray(np.busday_count(_A_MONDAY, local.to_numpy().astype("datetime64[D]")))


def _working_days(label: pd.Timestamp, count: int) -> pd.Timestamp:
    if isinstance(label, pd.Period):
        return (label.start_time + pd.offsets.BDay(count)).to_period("D")
    return label + pd.offsets.BDay(count)


def _days(label: pd.Timestamp, count: int) -> pd.Timestamp:
    return label + pd.DateOffset(days=count)


def _offsets(offset: pd.DateOffset, label: pd.Timestamp, count: int) -> pd.Timestamp:
    return label + offset * count


def _months(sample: pd.DatetimeIndex, label: pd.Timestamp, count: int) -> pd.Timestamp:
    later = label + pd.DateOffset(months=count)
    shares = [np.mean([anchor.is_on_offset(date) for date in sample]) for anchor in _MONTH_ANCHORS]
    if max(shares) < _MOSTLY:
        return later
    return _MONTH_ANCHORS[int(np.argmax(shares))].rollforward(later.replace(day=1))
