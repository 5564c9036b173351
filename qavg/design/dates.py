"""What an index says about time: its order, its step and its gaps."""

from typing import Any

import numpy as np
import pandas as pd

from qavg.exceptions import DataError


def as_dates(index: pd.Index) -> pd.Index:
    """Dates held as ISO text or as objects, as dates; any other index as it is."""
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    if index.inferred_type == "string" and len(index):
        for pattern, frequency in ((r"\d{4}-?Q[1-4]", "Q"), (r"\d{4}-\d\d", "M")):
            if index.str.fullmatch(pattern).all():
                return pd.PeriodIndex(index, freq=frequency)
        parsed = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return index if parsed.hasnans else parsed
    return index


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def timeline(table: pd.DataFrame) -> pd.Index:
    """The dates of a frame's rows: its index, or else its only column of dates."""
    index = as_dates(table.index)
    kinds = table.dtypes.tolist()
    dated = [c for c, t in enumerate(kinds) if t.kind == "M" or isinstance(t, pd.PeriodDtype)]
    return pd.Index(table.iloc[:, dated[0]]) if len(dated) == 1 and not is_dated(index) else index


def check_order(index: pd.Index) -> None:
    """Refuse dates that are unsorted or repeated, since rows are taken as consecutive."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(
            "The index has several levels, as a panel does, but one series is needed. Select one "
            "unit; for lags within units, use add_lags(..., by='unit')."
        )
    remedy = "Sort the rows by date" if is_dated(index) else (
        "If the rows are in time order, use reset_index(drop=True); otherwise sort them"
    )  # fmt: skip
    if index.has_duplicates:
        raise DataError(
            f"The rows have {index[index.duplicated()][0]} more than once, but a series needs one "
            f"row a date. {'Aggregate the repeats' if is_dated(index) else remedy}."
        )
    if (is_dated(index) or index.dtype.kind in "iuf") and not index.is_monotonic_increasing:
        place = int(np.argmin(index[1:] > index[:-1]))
        raise DataError(
            f"The rows are not in order: {index[place + 1]} follows {index[place]}. {remedy}."
        )


def frequency(index: pd.Index) -> Any:
    """The step between the labels, which a gap does not hide; None if they have no order."""
    if getattr(index, "freq", None) or len(index) < 2:
        return getattr(index, "freq", None)
    if not isinstance(index, pd.DatetimeIndex):
        return np.diff(index).min().item() if index.dtype.kind in "iuf" else None
    if months := int(np.diff(index.year * 12 + index.month).min()):
        for kind in (pd.offsets.MonthEnd, pd.offsets.BMonthEnd, pd.offsets.BMonthBegin):
            if all(map(kind().is_on_offset, index)):
                return kind(months)
        return pd.DateOffset(months=months)
    if len(set(index.time)) > 1:
        return (index[1:] - index[:-1]).min()
    days = np.diff(index.tz_localize(None)).min() // np.timedelta64(1, "D")
    weekdays = days == 1 and index.day_of_week.max() < 5
    return pd.offsets.BDay() if weekdays else pd.DateOffset(days=int(days))


def gaps(index: pd.Index) -> pd.Index:
    """The first missing label of each gap."""
    if (step := frequency(index)) is None:
        return index[:0]
    expected = index[:-1] + step
    return expected[
        np.diff(index) > 1.5 * step if isinstance(step, float) else expected != index[1:]
    ]
