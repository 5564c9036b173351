"""Reads FRED-QD and FRED-MD files, as published or as saved again from a spreadsheet."""

import csv
import os
import re
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from qavg.design import options
from qavg.exceptions import DataError

Row = tuple[int, list[str]]  # a line's number and its cells
_MISSING = {"", "na", "nan", "n/a", "#n/a", "."}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def read_fred(path: str | os.PathLike[str] | IO[Any], *, transform: bool = True) -> pd.DataFrame:
    """Read a FRED-QD or FRED-MD file (McCracken and Ng). Nothing is downloaded.

    Parameters
    ----------
    path : path or open file
        A CSV file: a header, a row of transformation codes, and a row a date.
    transform : bool
        Apply each series' code: 1 none, 2 and 3 first and second difference, 4 log, 5 and 6 first
        and second difference of the log, 7 first difference of the growth rate.

    Returns
    -------
    DataFrame
        A column a series, with a quarterly or monthly period index. Differences leave NaN in the
        first rows. ``attrs["transform"]`` holds the codes.

    Examples
    --------
    >>> import io
    >>> text = "sasdate,GDP\\ntransform,2\\n3/1/2020,100\\n6/1/2020,92\\n9/1/2020,99\\n"
    >>> read_fred(io.StringIO(text))["GDP"].tolist()
    [nan, -8.0, 7.0]
    """
    header, code_row, rows = _table(_text(path))
    names = header[1:]
    if odd := [name for name, times in Counter(names).items() if times > 1 or not name]:
        raise DataError(
            f"The header has an empty or repeated name, {odd[0]!r}; give each series its own."
        )
    if len(rows) < 2:
        raise DataError("The file has fewer than two dated rows; it may have been cut short.")
    values = _numbers([code_row, *rows], names)
    if bad := [
        name for name, code in zip(names, values[0], strict=True) if code not in range(1, 8)
    ]:
        raise DataError(
            f"The transformation code of {bad[0]!r} must be a whole number from 1 to 7."
        )
    codes, data = (
        dict(zip(names, map(int, values[0]), strict=True)),
        pd.DataFrame(values[1:], _periods(rows), names).sort_index(),
    )
    if options.flag("transform", transform):
        data = pd.DataFrame({name: _transformed(data[name], code) for name, code in codes.items()})
    data.attrs["transform"] = codes
    return data


def _text(path: Any) -> str:
    raw = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if isinstance(raw, str):
        return raw.removeprefix("\ufeff")
    if raw[:2] in (b"PK", b"\xd0\xcf"):
        raise DataError("This is a workbook or an archive; save the sheet as CSV.")
    try:
        return str(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        return str(raw.decode("cp1252", "replace"))


def _table(text: str) -> tuple[list[str], Row, list[Row]]:
    """The header, the row of codes and the dated rows, without titles and empty rows or columns."""
    if not text.strip():
        raise DataError("The file is empty.")
    if not (marked := re.search(r'(?im)^\W*?transform[:" ]*([,;\t])', text.replace("\r", "\n"))):
        raise DataError(
            "No line starts with 'transform'. A FRED-QD or FRED-MD file has the dates in its "
            "first column, and the transformation codes in a row under its header."
        )
    lines = text.rstrip("\x1a").splitlines()
    reader = csv.reader(lines, delimiter=marked[1], skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} is not CSV ({error}); save it as CSV.") from None
    rows = [row for row in rows if any(row[1])]
    labels = [next(filter(None, cells)).lower().rstrip(": ") for _, cells in rows]
    special = [place for place, label in enumerate(labels) if label in ("factors", "transform")]
    if "transform" not in labels or special[0] == 0:
        raise DataError(
            "A header with the series' names must stand above the transformation codes."
        )
    header, codes = rows[special[0] - 1], rows[labels.index("transform")]
    header, codes, *dated = _filled_columns([header, codes, *rows[special[-1] + 1 :]])
    return header[1], codes, dated


def _filled_columns(rows: list[Row]) -> list[Row]:
    header = rows[0][1]
    width = max(place for place, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header on line {rows[0][0]} has "
                f"{width}. The file may be cut short, or use commas inside numbers."
            )
    used = [c for c in range(width) if any(cells[c] for _, cells in rows)]
    return [(line, [cells[c] for c in used]) for line, cells in rows]


def _numbers(rows: list[Row], names: list[str]) -> Any:
    """The cells as floats. One decimal mark must serve the whole file."""
    cells = [cell for _, row in rows for cell in row[1:]]
    commas, points = ([cell for cell in cells if mark in cell and len(cell) > 1] for mark in ",.")
    grouped = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
    if commas and (points or all(map(grouped.fullmatch, commas))):
        raise DataError(
            f"In {[*commas[:1], *points[:1]]}, a mark could be a decimal mark or separate "
            "thousands. Save the file without thousands separators, and with a decimal point."
        )
    values = np.full((len(rows), len(names)), np.nan)
    for i, (line, row) in enumerate(rows):
        for j, cell in enumerate(row[1:]):
            text = cell.replace(",", ".").replace("−", "-")
            if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
                values[i, j] = float(text)
            elif cell.lower() not in _MISSING:
                raise DataError(
                    f"Line {line} has {cell!r} for {names[j]!r}; give a number, or leave it empty."
                )
    return values


def _readings(text: str) -> dict[str, int]:
    """Each way to read a date, as months since year 0."""
    text = re.sub(r"[ t]\d\d?:\d\d.*", "", text.lower())
    if match := re.fullmatch(r"(\d{4})\W?q([1-4])", text) or re.fullmatch(
        r"q([1-4])\W?(\d{4})", text
    ):
        quarter, year = sorted(map(int, match.groups()))
        return {"quarter": 12 * year + 3 * quarter - 1}
    if re.fullmatch(r"\d{5}", text):  # a spreadsheet's day count
        day = pd.Timestamp("1899-12-30") + pd.Timedelta(days=int(text))
        return {"serial": 12 * day.year + day.month - 1}
    parts = re.findall(r"[a-z]{3,}|\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    found = {}
    for order in {2: ("ym", "my"), 3: ("ymd", "mdy", "dmy")}.get(len(parts), ()):
        fields = dict(zip(order, parts, strict=True))
        year, month = fields["y"], fields["m"]
        number = int(month) if month.isdigit() else [*_MONTHS, month[:3]].index(month[:3]) + 1
        if year.isdigit() and len(year) in (2, 4) and 1 <= number <= 12:
            # The databases begin in 1959, which settles the century of a two-digit year.
            full = int(year) if len(year) == 4 else 1959 + (int(year) - 59) % 100
            found[order] = 12 * full + number - 1
    return found


def _periods(rows: list[Row]) -> pd.PeriodIndex:
    """The one reading of the dates under which they are consecutive months or quarters."""
    readings = [_readings(cells[0]) for _, cells in rows]
    for (line, cells), found in zip(rows, readings, strict=True):
        if not found:
            raise DataError(
                f"Line {line} starts with {cells[0]!r}, not a date; write it as 2020-03-01."
            )
    ways = {
        tuple(r[way] for r in readings) for way in readings[0] if all(way in r for r in readings)
    }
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


def _transformed(series: pd.Series, code: int) -> pd.Series:
    bad = series <= 0 if code in (4, 5, 6) else (series == 0) & (code == 7)
    if bad.any():
        raise DataError(
            f"{series.name!r} is {series[bad].iloc[0]:g} in {bad.idxmax()}, where its code "
            f"{code} is undefined. Change the code, or read with transform=False."
        )
    if code == 7:
        return (series / series.shift() - 1).diff()
    values = np.log(series) if code > 3 else series
    for _ in range((code - 1) % 3):
        values = values.diff()
    return values
