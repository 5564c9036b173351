"""The dates of a FRED file, in any spelling, as consecutive months or quarters."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from qavg.datasets.fred_table import Row
from qavg.exceptions import DataError

# A month is a count of months since year 0, and a quarter is its last month.
_QUARTERS = (
    r"(?P<year>\d{4}|\d\d)\W?[Qq](?P<quarter>[1-4])",
    r"[Qq](?P<quarter>[1-4])\W?(?P<year>\d{4}|\d\d)",
    r"(?P<quarter>[1-4])[Qq]\W?(?P<year>\d{4}|\d\d)",
)
_Readings: TypeAlias = dict[str, int]  # one date's month, by each way to read it
_Months: TypeAlias = tuple[int, ...]  # every row's month, under one way to read the dates

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_FIRST_YEAR = 1940  # before the national accounts begin; it settles a two-digit year's century
_NUMBERED_QUARTER = "quarter by number"  # as in 2000:1, which could be a month too
_ORDERS = {2: ("ym", "my"), 3: ("ymd", "mdy", "dmy")}  # of a date's fields, by their number
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")  # day 0 of a spreadsheet's day count
_MONTHLY = 1  # months from one row to the next
_QUARTERLY = 3


def periods(rows: list[Row]) -> pd.PeriodIndex:
    """The one reading of the dates under which they are consecutive months or quarters."""
    readings = [_readings(row.cells[0]) for row in rows]
    for row, found in zip(rows, readings, strict=True):
        if not found:
            raise DataError(
                f"Line {row.line} starts with {row.cells[0]!r}, not a date; write it as 2020-03-01."
            )
    candidates = _candidates(readings)
    regular = [months for months in candidates if _is_regular(months)]
    if len(regular) > 1 or not candidates:
        raise DataError(
            "The dates are ambiguous, or not all spelled one way; write them as 2020-03-01."
        )
    if not regular:
        row = rows[_first_break(candidates)]
        raise DataError(
            f"The dates are not consecutive months or quarters at line {row.line}, "
            f"{row.cells[0]!r}. A row is missing, repeated or out of order, so differences would "
            "be wrong; restore it."
        )
    return _index(regular[0])


def _candidates(readings: list[_Readings]) -> set[_Months]:
    """The rows' months under each way that reads every date."""
    ways = [way for way in readings[0] if all(way in found for found in readings)]
    if _NUMBERED_QUARTER in ways:
        years = {found[_NUMBERED_QUARTER] // 12 for found in readings}
        if len(years) == 1:  # within a year, the numbers are months
            ways.remove(_NUMBERED_QUARTER)
    return {tuple(found[way] for found in readings) for way in ways}


def _is_regular(months: _Months) -> bool:
    """Whether these are consecutive months or quarters, forward or backward."""
    steps = set(np.diff(months))
    return len(steps) == 1 and abs(steps.pop()) in (_MONTHLY, _QUARTERLY)


def _first_break(candidates: set[_Months]) -> int:
    """The place of the first row that is out of step, under the reading with the fewest such."""
    steps = (_MONTHLY, _QUARTERLY, -_MONTHLY, -_QUARTERLY)  # the newest row may be first
    breaks = [np.diff(months) != step for months in candidates for step in steps]
    fewest = min(breaks, key=np.count_nonzero)
    return int(fewest.argmax()) + 1


def _index(months: _Months) -> pd.PeriodIndex:
    year, month = np.divmod(months, 12)
    # The stubs lack from_fields.
    index: pd.PeriodIndex = pd.PeriodIndex.from_fields(  # type: ignore[attr-defined]
        year=year, month=month + 1, freq="M"
    )
    if abs(months[1] - months[0]) == _QUARTERLY:
        index = index.asfreq("Q")
    return index.rename("date")


def _readings(text: str) -> _Readings:
    text = re.sub(r"[ t]\d\d?:\d\d.*", "", text.lower())  # without the time of day
    for pattern in _QUARTERS:
        if match := re.fullmatch(pattern, text):
            return {"quarter": _month(_full_year(match["year"]), 3 * int(match["quarter"]))}
    if re.fullmatch(r"\d{5}(\.0+)?", text):
        date = _SPREADSHEET_EPOCH + pd.Timedelta(days=float(text))
        return {"serial": _month(date.year, date.month)}
    separated = re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1-\2-\3", text)  # from 20200301 or 202003
    return _field_readings(re.findall(r"[a-z]{3,}|\d+", separated))


def _field_readings(parts: list[str]) -> _Readings:
    """Each order of year, month and day in which these parts make a date."""
    found = {}
    for order in _ORDERS.get(len(parts), ()):
        fields = dict(zip(order, parts, strict=True))
        year = fields["y"]
        month = _month_number(fields["m"])
        if month is None or not _is_year(year) or not _is_day(fields.get("d", "1")):
            continue
        found[order] = _month(_full_year(year), month)
        if order == "ym" and len(year) == 4 and fields["m"].isdigit() and month <= 4:
            found[_NUMBERED_QUARTER] = _month(int(year), 3 * month)
    return found


def _month(year: int, number: int) -> int:
    return 12 * year + number - 1


def _month_number(text: str) -> int | None:
    """1 to 12 for a month's number or name, and None for anything else."""
    if text.isdigit():
        return int(text) if 1 <= int(text) <= 12 else None
    return _MONTHS.index(text[:3]) + 1 if text[:3] in _MONTHS else None


def _is_day(text: str) -> bool:
    return len(text) <= 2 and text.isdigit() and 1 <= int(text) <= 31


def _is_year(text: str) -> bool:
    return text.isdigit() and len(text) in (2, 4)


def _full_year(year: str) -> int:
    return int(year) if len(year) == 4 else _FIRST_YEAR + (int(year) - _FIRST_YEAR) % 100
