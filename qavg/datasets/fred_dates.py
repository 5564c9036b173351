"""The dates of a FRED file, in any spelling, as consecutive months or quarters."""

import re

import numpy as np
import pandas as pd

from qavg.datasets.fred_table import Row
from qavg.exceptions import DataError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_QUARTERS = (
    r"(?P<year>\d{4}|\d\d)\W?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])\W?(?P<year>\d{4}|\d\d)",
    r"(?P<quarter>[1-4])q\W?(?P<year>\d{4}|\d\d)",
)
_FIRST_YEAR = 1940  # before the national accounts begin; it settles a two-digit year's century
_NUMBERED_QUARTER = "quarter by number"  # as in 2000:1, which could be a month too


def _full_year(year: str) -> int:
    return int(year) if len(year) == 4 else _FIRST_YEAR + (int(year) - _FIRST_YEAR) % 100


def _readings(text: str) -> dict[str, int]:
    """Each way to read a date, as months since year 0."""
    text = re.sub(r"[ t]\d\d?:\d\d.*", "", text.lower())
    for pattern in _QUARTERS:
        if match := re.fullmatch(pattern, text):
            return {"quarter": 12 * _full_year(match["year"]) + 3 * int(match["quarter"]) - 1}
    if re.fullmatch(r"\d{5}(\.0+)?", text):  # a spreadsheet's day count
        date = pd.Timestamp("1899-12-30") + pd.Timedelta(days=float(text))
        return {"serial": 12 * date.year + date.month - 1}
    parts = re.findall(r"[a-z]{3,}|\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)?$", r"\1-\2-\3", text))
    found = {}
    for order in {2: ("ym", "my"), 3: ("ymd", "mdy", "dmy")}.get(len(parts), ()):
        fields = dict(zip(order, parts, strict=True))
        year, month, day = fields["y"], fields["m"], fields.get("d", "1")
        number = int(month) if month.isdigit() else [*_MONTHS, month[:3]].index(month[:3]) + 1
        is_day = len(day) <= 2 and day.isdigit() and 1 <= int(day) <= 31
        if year.isdigit() and len(year) in (2, 4) and 1 <= number <= 12 and is_day:
            found[order] = 12 * _full_year(year) + number - 1
            if order == "ym" and len(year) == 4 and month.isdigit() and number <= 4:
                found[_NUMBERED_QUARTER] = 12 * int(year) + 3 * number - 1
    return found


def periods(rows: list[Row]) -> pd.PeriodIndex:
    """The one reading of the dates under which they are consecutive months or quarters."""
    readings = [_readings(cells[0]) for _, cells in rows]
    for (line, cells), found in zip(rows, readings, strict=True):
        if not found:
            raise DataError(
                f"Line {line} starts with {cells[0]!r}, not a date; write it as 2020-03-01."
            )
    shared = [way for way in readings[0] if all(way in found for found in readings)]
    if len({found.get(_NUMBERED_QUARTER, 0) // 12 for found in readings}) == 1:
        shared = [way for way in shared if way != _NUMBERED_QUARTER]  # within a year, months
    ways = {tuple(found[way] for found in readings) for way in shared}
    regular = [months for months in ways if set(np.diff(months)) in ({1}, {3}, {-1}, {-3})]
    if len(regular) != 1:
        raise DataError(_why_irregular(rows, ways, len(regular)))
    months = np.array(regular[0])
    index = pd.PeriodIndex.from_fields(year=months // 12, month=months % 12 + 1, freq="M")
    return (index.asfreq("Q") if abs(months[1] - months[0]) == 3 else index).rename("date")


def _why_irregular(rows: list[Row], ways: set[tuple[int, ...]], regular: int) -> str:
    if regular or not ways:
        return "The dates are ambiguous, or not all spelled one way; write them as 2020-03-01."
    breaks = min((np.diff(months) != step for months in ways for step in (1, 3)), key=np.sum)
    line, cells = rows[int(breaks.argmax()) + 1]
    return (
        f"The dates are not consecutive months or quarters at line {line}, {cells[0]!r}. A row is "
        "missing, repeated or out of order, so differences would be wrong; restore it."
    )
