"""Finds the header, the codes and the dated rows in the text of a FRED file.

The dates of a FRED file, in any spelling, as consecutive months or quarters.

Reads FRED-QD and FRED-MD files, as published or as saved again from a spreadsheet.
"""

import csv
import io
import os
import re
from collections import Counter
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.exceptions import ArgumentError, DataError

_DELIMITERS = ",;\t"
_SPECIAL = ("factors", "transform")  # the labels of the rows between the header and the dates
_HIGHEST_FIRST_NUMBER = 3  # row numbers start at 0 or 1, or after the two special rows
_END_OF_FILE = "\x1a"  # some Windows programs end a text file with it
_DATE_HEADING = re.compile(
    r"(.*[ _.]|sas|obs|observation)?dates?([ _.(].*)?|time|period|month|quarter", re.IGNORECASE
)
_DATE_LIKE = re.compile(r"(q[1-4]|[a-z]{3,9})?\W?\d[\w\s/.,:+-]{3,}", re.IGNORECASE)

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

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]

_MISSING = {"", "na", "nan", "n/a", "#n/a", "."}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-−]?[1-9]\d{0,2}([.,]\d{3})+")  # as with thousands separators

# The first two bytes of a file.
_WORKBOOK_STARTS = (b"PK", b"\xd0\xcf")  # zip, which .xlsx is, and .xls
_UTF16_STARTS = (b"\xff\xfe", b"\xfe\xff")

# McCracken and Ng's transformation codes.
_CODES = range(1, 8)
_LOG_CODES = (4, 5, 6)
_GROWTH_CODE = 7
_DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}  # of the series, its log or its growth


class Row(NamedTuple):
    """The cells of one line of the file, with that line's number."""

    line: int
    cells: list[str]

    @property
    def label(self) -> str:
        """The first cell that is not empty, in lower case and without a colon."""
        return next(filter(None, self.cells)).lower().rstrip(": ")

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Table(NamedTuple):
    """Each row has the date's cell, and then one for each name."""

    names: list[str]
    codes: Row | None
    rows: list[Row]
    delimiter: str


def parse(text: str) -> Table:
    """Without titles, row numbers, and empty rows or columns."""
    if not text.strip():
        raise DataError("The file is empty.")
    delimiter = _delimiter(text)
    rows = _without_row_numbers(_rows(text, delimiter))
    special = [place for place, row in enumerate(rows) if row.label in _SPECIAL]
    if special:
        above = rows[: special[0]]
        first_dated = special[-1] + 1
    else:
        first_dated = _first_dated(rows)
        above = rows[:first_dated]
    dated = rows[first_dated:]
    if not dated:
        raise DataError("The file has no dated rows; it may have been cut short.")
    codes = next((row for row in rows if row.label == "transform"), None)
    if codes is None:
        header = _header(above, below=dated[0])
        header, *dated = _filled_columns([header, *dated])
    else:
        header = _header(above, below=codes)
        header, codes, *dated = _filled_columns([header, codes, *dated])
    names = [_on_one_line(name) for name in header.cells[1:]]
    return Table(names=names, codes=codes, rows=dated, delimiter=delimiter)


def _on_one_line(name: str) -> str:
    return " ".join(name.split()) if "\n" in name else name


def _delimiter(text: str) -> str:
    """The mark after the word 'transform', or else the one that most lines share."""
    lines = text.splitlines()
    for line in lines:
        if marked := re.match(r'(?i)[\W\d]*?transform[:" ]*([,;\t])', line):
            return marked[1]
    # A decimal comma can be on every line too, so the other marks come first.
    return max(reversed(_DELIMITERS), key=lambda mark: sum(mark in line for line in lines))


def _rows(text: str, delimiter: str) -> list[Row]:
    stream = io.StringIO(text.rstrip(_END_OF_FILE), newline=None)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} is not CSV ({error}); save it as CSV.") from None
    return [row for row in rows if row.filled]


def _without_row_numbers(rows: list[Row]) -> list[Row]:
    """pandas and R write the rows' numbers in front, unless they are told not to."""
    numbered = [row for row in rows if re.fullmatch(r"\d{1,4}", row.cells[0])]
    numbers = [int(row.cells[0]) for row in numbered]
    if not _is_count(numbers) or numbered != rows[-len(numbered) :]:
        return rows
    rest = [Row(row.line, row.cells[1:]) for row in rows]
    return _without_row_numbers([row for row in rest if row.filled])


def _is_count(numbers: list[int]) -> bool:
    is_rising = numbers == sorted(set(numbers))
    return len(numbers) > 1 and numbers[0] <= _HIGHEST_FIRST_NUMBER and is_rising


def _first_dated(rows: list[Row]) -> int:
    """The place of the first row that starts with a date, below one wide enough for a header."""
    widest = max((row.filled for row in rows), default=0)
    is_below_header = False
    for place, row in enumerate(rows):
        if is_below_header and _DATE_LIKE.fullmatch(row.label):
            return place
        if row.filled >= widest - 1:  # the dates may have no heading
            is_below_header = True
    raise DataError(
        "No line starts with 'transform' or with a date. A FRED-QD or FRED-MD file has the dates "
        "in its first column, and the transformation codes in a row under its header."
    )


def _header(above: list[Row], below: Row) -> Row:
    """Among titles, units and descriptions, the row with the series' names."""
    if not above:
        raise DataError("A header with the series' names must stand above the first row.")
    least = max(below.filled - 1, 2)  # the dates may have no heading, and a title fills one cell
    wide = [row for row in above if row.filled >= least]
    if not wide:
        return above[-1]
    if len(wide) == 1:
        return wide[0]
    named = [row for row in wide if _DATE_HEADING.fullmatch(row.label)]
    if len(named) == 1:
        return named[0]
    raise DataError(
        f"Both line {wide[0].line} and line {wide[-1].line} could hold the series' names. Start "
        "the header with 'sasdate', or delete the other rows, such as one of units."
    )


def _filled_columns(rows: list[Row]) -> list[Row]:
    """The rows, of which the first is the header, without the columns that are empty in all."""
    header = rows[0]
    width = max(place for place, name in enumerate(header.cells) if name) + 1
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} cells, but the header on line {header.line} "
                f"has {width}. The file may be cut short, or use commas inside numbers."
            )
    used = [column for column in range(width) if any(row.cells[column] for row in rows)]
    return [Row(row.line, [row.cells[column] for column in used]) for row in rows]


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


def read_fred(path: Source, *, transform: bool = True) -> pd.DataFrame:
    """Read a FRED-QD or FRED-MD file (McCracken and Ng). Nothing is downloaded.

    Parameters
    ----------
    path : str, PathLike or open file
        A CSV file: a header, a row of transformation codes, and a row a date. With
        ``transform=False`` it needs no codes.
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
    transform = checks.flag("transform", transform)
    table = parse(_text(path))
    _check_names(table.names)
    if table.codes is None and transform:
        raise DataError(
            "No line starts with 'transform', so the series have no transformation codes. Restore "
            "that row under the header, or read the file with transform=False."
        )
    if len(table.rows) < 2:
        raise DataError("The file has fewer than two dated rows; it may have been cut short.")
    codes = _codes(table, required=transform)
    _check_marks(table)
    values = _numbers(table.rows, table.names)
    data = pd.DataFrame(values, index=periods(table.rows), columns=table.names).sort_index()
    if transform:
        data = pd.DataFrame({name: _transformed(data[name], code) for name, code in codes.items()})
    data.attrs["transform"] = codes
    return data


def _text(path: Source) -> str:
    if hasattr(path, "read"):
        content = path.read()
    elif isinstance(path, str | os.PathLike):
        content = Path(path).read_bytes()
    else:
        raise ArgumentError(
            f"path must name a CSV file, or be an open one, not {type(path).__name__}."
        )
    if isinstance(content, str):
        return content.removeprefix("\ufeff")
    return _decoded(content)


def _decoded(content: bytes) -> str:
    if content[:2] in _WORKBOOK_STARTS:
        raise DataError("This is a workbook or an archive; save the sheet as CSV.")
    encoding = "utf-16" if content[:2] in _UTF16_STARTS else "utf-8-sig"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _check_names(names: list[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1 or not name:
            raise DataError(
                f"The header has an empty or repeated name, {name!r}; give each series its own."
            )


def _codes(table: Table, required: bool) -> dict[str, int]:
    """The valid codes, by series."""
    if table.codes is None:
        return {}
    (values,) = _numbers([table.codes], table.names)
    codes = {}
    for name, value in zip(table.names, values, strict=True):
        if value in _CODES:
            codes[name] = int(value)
        elif required:
            raise DataError(
                f"The transformation code of {name!r} must be a whole number from 1 to 7."
            )
    return codes


def _check_marks(table: Table) -> None:
    """One decimal mark must serve the whole file, and must not be a thousands separator."""
    cells = [cell for row in table.rows for cell in row.cells[1:] if cell.lower() not in _MISSING]
    commas = [cell for cell in cells if "," in cell]
    points = [cell for cell in cells if "." in cell]
    # Semicolons come with decimal commas. With tabs, three decimals throughout are decimals.
    may_group = table.delimiter == ";" or (table.delimiter == "\t" and len(points) < len(cells))
    if commas:
        is_unclear = bool(points) or _all_grouped(commas)
    else:
        is_unclear = may_group and _all_grouped(points)
    if is_unclear:
        examples = list(dict.fromkeys([*commas[:1], *points[:1]]))
        raise DataError(
            f"In {examples}, a mark could be a decimal mark or separate "
            "thousands. Save the file without thousands separators, with a decimal point, and with "
            "commas between its cells."
        )


def _all_grouped(cells: list[str]) -> bool:
    return bool(cells) and all(map(_GROUPED.fullmatch, cells))


def _numbers(rows: list[Row], names: list[str]) -> Floats:
    values = np.full((len(rows), len(names)), np.nan)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row.cells[1:]):
            text = cell.replace(",", ".").replace("−", "-")
            if _NUMBER.fullmatch(text):
                values[i, j] = float(text)
            elif cell.lower() not in _MISSING:
                raise DataError(
                    f"Line {row.line} has {cell!r} for {names[j]!r}; give a number, or leave it "
                    "empty."
                )
    return values


def _transformed(series: "pd.Series[float]", code: int) -> "pd.Series[float]":
    if code in _LOG_CODES:
        _check_defined(series, code, undefined=series <= 0)
        series = pd.Series(np.log(series))
    elif code == _GROWTH_CODE:
        _check_defined(series, code, undefined=series == 0)
        series = series / series.shift() - 1
    for _ in range(_DIFFERENCES[code]):
        series = series.diff()
    return series


def _check_defined(series: "pd.Series[float]", code: int, undefined: "pd.Series[bool]") -> None:
    if undefined.any():
        raise DataError(
            f"{series.name!r} is {series[undefined].iloc[0]:g} in {undefined.idxmax()}, where its "
            f"code {code} is undefined. Change the code, or read with transform=False."
        )
