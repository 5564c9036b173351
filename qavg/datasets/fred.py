"""`read_fred`: FRED-QD and FRED-MD files, as published or as saved again from a spreadsheet.

A file has a header with the series' names, a row of transformation codes that starts with
"transform", and a row for each month or quarter. Titles, rows of units, row numbers, and empty rows
and columns are passed over.

A code, from 1 to 7, says how McCracken and Ng make a series stationary; `read_fred` lists them.
FRED-QD has one more row of codes, "factors", which is passed over.
"""

import csv
import io
import os
import re
from pathlib import Path
from typing import IO, TypeAlias, get_args

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.exceptions import ArgumentError, DataError
from qavg.frames.dates import FieldOrder, as_dates

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]
Lines: TypeAlias = dict[int, list[str]]  # the cells of each line that has any, by its number

_WORKBOOK_STARTS = (b"PK", b"\xd0\xcf")  # the first bytes of a zip, which .xlsx is, and of .xls
_ENCODINGS = ["utf_8", "utf_16", "cp1252"]  # those that spreadsheets write
_DELIMITERS = "\t;,"  # a comma comes last, since beside either of the others it is a decimal mark
_END_OF_FILE = "\x1a"  # some Windows programs end a text file with it

_CODE_ROWS = r"(factors|transform)[: ]*"  # the rows of codes, as the date column labels them
_DATE_HEADING = r"(.*[ _.]|sas|obs|observation)?dates?([ _.(].*)?|time|period|month|quarter"
_HIGHEST_FIRST_NUMBER = 3  # row numbers start at 0 or 1, or after the two rows of codes
_DATE_AS_NUMBER = r"[\d.]{5,}"  # a row number has fewer digits
_MOST_LINES_ABOVE = 100  # of titles and notes, down to the row of codes
_MISSING = ["", "na", "nan", "n/a", "#n/a", "."]
_NUMBER = r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-−]?[1-9]\d{0,2}([.,]\d{3})+"  # as with thousands separators

_SPREADSHEET_EPOCH = "1899-12-30"  # day 0 of a spreadsheet's count of days
_LAST_YEAR = 2039  # for a year of two digits, so that 47 is 1947, when the national accounts begin
_MONTHS_A_CENTURY = 1200
_FREQUENCIES = {1: "M", 3: "Q"}  # by the months from one row to the next

# McCracken and Ng's transformation codes.
_CODES = range(1, 8)
_LOG_CODES = (4, 5, 6)
_GROWTH_CODE = 7
_DIFFERENCES = {1: 0, 2: 1, 3: 2, 4: 0, 5: 1, 6: 2, 7: 1}  # of the series, its log or its growth


def read_fred(path: Source, *, transform: bool = True) -> pd.DataFrame:
    """Read a FRED-QD or FRED-MD file (McCracken and Ng). Nothing is downloaded.

    Parameters
    ----------
    path : str, PathLike or open file
        A CSV file: a header, a row of transformation codes, and a row a date. The dates may be
        in any column. With ``transform=False`` it needs no codes.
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
    lines, delimiter = _lines(_text(path))
    dates, code_row, rows = _layout(lines)
    if code_row.empty and transform:
        raise DataError(
            "No line starts with 'transform', so the series have no transformation codes. Restore "
            "that row under the header, or read the file with transform=False."
        )
    if len(rows) < 2:
        raise DataError("The file has fewer than two dated rows; it may have been cut short.")
    codes = _codes(code_row, required=transform)
    _check_marks(rows, delimiter)
    data = _numbers(rows).set_axis(_periods(dates)).sort_index()
    if transform:
        data = pd.DataFrame({name: _transformed(data[name], code) for name, code in codes.items()})
    data.attrs["transform"] = codes
    return data


def _text(path: Source) -> str:
    """The contents of a file, whether it is named or open."""
    import charset_normalizer  # here, so that the bundled data loads sooner

    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise ArgumentError(
            f"path must name a CSV file, or be an open one, not {type(path).__name__}."
        )
    content = Path(path).read_bytes() if isinstance(path, str | os.PathLike) else path.read()
    if isinstance(content, str):
        return content
    if content.startswith(_WORKBOOK_STARTS):
        raise DataError("This is a workbook or an archive; save the sheet as CSV.")
    decoded = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS).best()
    if decoded is None:
        raise DataError("The file is not text in a usual encoding; save it as CSV in UTF-8.")
    return str(decoded)


def _lines(text: str) -> tuple[Lines, str]:
    """The cells of the file, and its delimiter, which is read from the last line."""
    text = text.removeprefix("\ufeff").rstrip(_END_OF_FILE)
    if not text.strip():
        raise DataError("The file is empty.")
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    try:
        delimiter = sniffer.sniff(text.rstrip("\r\n ").splitlines()[-1], _DELIMITERS).delimiter
        stream = io.StringIO(text, newline=None)
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        numbered = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(
            f"The file is not CSV, or its last line is a note or is cut short ({error}). Save it "
            "as CSV, with nothing below the last date."
        ) from None
    return {line: cells for line, cells in numbered if any(cells)}, delimiter


def _layout(lines: Lines) -> tuple[pd.Series, pd.DataFrame, pd.DataFrame]:
    """Split the lines into the dates, the row of codes if there is one, and the dated rows.

    All are text, by line number. The last two have a column for each series, under its name.
    """
    width = max(map(len, lines.values()), default=1)
    padded = [cells + [""] * (width - len(cells)) for cells in lines.values()]
    cells = pd.DataFrame(padded, list(lines), range(width), dtype=object)
    column = _date_column(cells)
    labels = cells[column].str.lower()
    if (is_codes := labels.str.fullmatch(_CODE_ROWS)).any():
        is_body = is_codes.cummax()  # every row from the first row of codes on
    else:
        # The body starts at the first label with two digits below a row as wide as a header. A
        # title may have digits too, but has no such row above it.
        filled = (cells != "").sum(axis=1)
        is_below_header = (filled >= filled.max() - 1).cummax().shift(fill_value=False)
        is_body = (is_below_header & labels.str.contains(r"\d\d")).cummax()
    # The dated rows are those of the body that lie below the last row of codes.
    is_dated = is_body & ~is_codes[::-1].cummax()[::-1]
    if not is_dated.any():
        raise DataError(
            "The file has no dated rows. A FRED-QD or FRED-MD file has a header, a row of codes "
            "that starts with 'transform', and then a row for each date."
        )
    row_numbers = [own for own in range(column) if _is_count(cells.loc[is_body, own])]
    cells = cells.drop(columns=row_numbers)
    code_row = cells[is_codes & labels.str.startswith("transform")].head(1)
    body = pd.concat([code_row, cells[is_dated]])
    header = _header(cells[~is_body], column, (body.iloc[0] != "").sum())
    _check_lengths({line: lines[line] for line in body.index}, header, column)
    series = _named(body.drop(columns=column), header.drop(column))
    return cells.loc[is_dated, column], series.iloc[: len(code_row)], series.iloc[len(code_row) :]


def _date_column(cells: pd.DataFrame) -> int:
    """The column with the label of the codes; or else the likeliest to hold dates."""
    top = cells.head(_MOST_LINES_ABOVE).to_numpy()
    last = cells.tail(1).to_numpy()
    a_value = "|".join([_NUMBER, *map(re.escape, _MISSING)])
    clues = [
        (top, _CODE_ROWS),
        (last, rf"(?!({a_value})$).*"),  # anything but a number or a missing value
        (top, _DATE_HEADING),
        (last, _DATE_AS_NUMBER),
    ]
    for rows, pattern in clues:
        for column, texts in enumerate(rows.T):
            if any(re.fullmatch(pattern, text, re.IGNORECASE) for text in texts):
                return column
    return 0


def _is_count(column: pd.Series) -> bool:
    """Whether these are the row numbers that pandas and R write in front, unless told not to."""
    if not column.str.isdecimal().all():
        return False
    numbers = column.map(int).to_numpy()
    return bool(numbers[0] <= _HIGHEST_FIRST_NUMBER and (np.diff(numbers) > 0).all())


def _header(above: pd.DataFrame, date_column: int, width: int) -> pd.Series:
    """Among titles, units and descriptions, the row with the names of `width` columns."""
    if above.empty:
        raise DataError("A header with the series' names must stand above the first row.")
    # The dates may have no heading, and a title fills one cell.
    wide = above[(above != "").sum(axis=1) >= max(width - 1, 2)]
    if len(wide) <= 1:
        return above.iloc[-1] if wide.empty else wide.iloc[0]
    named = wide[wide[date_column].str.fullmatch(_DATE_HEADING, case=False)]
    if len(named) != 1:
        raise DataError(
            f"Both line {wide.index[0]} and line {wide.index[-1]} could hold the series' names. "
            "Start the header with 'sasdate', or delete the other rows, such as one of units."
        )
    return named.iloc[0]


def _check_lengths(body: Lines, header: pd.Series, date_column: int) -> None:
    """Refuse a line that is shorter than the header, or has values beyond it."""
    width = max([date_column, *header.index[header != ""]]) + 1
    for line, cells in body.items():
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header on line {header.name} has "
                f"{width}. The file may be cut short, or use commas inside numbers."
            )


def _named(body: pd.DataFrame, header: pd.Series) -> pd.DataFrame:
    """The columns that have a name or a value, under their names."""
    names = header[(header != "") | (body != "").any()].str.replace(r"\s*\n\s*", " ", regex=True)
    if len(faulty := names[names.duplicated() | (names == "")]):
        raise DataError(
            f"The header has an empty or repeated name, {faulty.iloc[0]!r}; give each series its "
            "own."
        )
    return body[names.index].set_axis(list(names), axis=1)


def _codes(code_row: pd.DataFrame, required: bool) -> dict[str, int]:
    """The valid transformation codes, by series. If they are `required`, all must be valid."""
    codes = {}
    for name, value in zip(code_row.columns, _numbers(code_row).to_numpy().flat, strict=False):
        if value in _CODES:
            codes[name] = int(value)
        elif required:
            raise DataError(
                f"The transformation code of {name!r} must be a whole number from 1 to 7."
            )
    return codes


def _check_marks(rows: pd.DataFrame, delimiter: str) -> None:
    """One decimal mark must serve the whole file, and must not be a thousands separator."""
    cells = [cell for cell in rows.to_numpy().flat if cell.lower() not in _MISSING]
    commas = [cell for cell in cells if "," in cell]
    points = [cell for cell in cells if "." in cell]
    # Could a point, as in 1.234, separate thousands? With semicolons it could, since such files use
    # decimal commas. With tabs it could too, unless every number has a point.
    may_group = delimiter == ";" or (delimiter == "\t" and len(points) < len(cells))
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
    """Whether there are cells, and each could be a whole number with thousands separators."""
    return bool(cells) and all(re.fullmatch(_GROUPED, cell) for cell in cells)


def _numbers(rows: pd.DataFrame) -> pd.DataFrame:
    """The cells as floats, with NaN for a missing one."""
    cells = pd.Series(rows.to_numpy().ravel(), dtype=object)
    is_number = cells.str.fullmatch(_NUMBER)
    if len(faulty := cells[~is_number & ~cells.str.lower().isin(_MISSING)]):
        row, column = divmod(faulty.index[0], rows.shape[1])
        raise DataError(
            f"Line {rows.index[row]} has {faulty.iloc[0]!r} for {rows.columns[column]!r}; give a "
            "number, or leave it empty."
        )
    values = cells.str.translate(str.maketrans(",−", ".-")).where(is_number).to_numpy(float)
    return pd.DataFrame(values.reshape(rows.shape), rows.index, rows.columns)


def _periods(dates: pd.Series) -> pd.PeriodIndex:
    """The one reading of the dates under which they are consecutive months or quarters."""
    readings = _readings(pd.Index(dates))
    if not readings:
        for line, text in dates.items():
            if not _readings(pd.Index([text])):
                raise DataError(f"Line {line} has {text!r}, not a date; write it as 2020-03-01.")
    # For each reading and each step, forward or backward, the rows that are out of step.
    breaks = {
        (months, step): np.diff(months) != sign * step
        for months in readings
        for step in _FREQUENCIES
        for sign in [np.sign(months[-1] - months[0]) or 1]
    }
    regular = [key for key, is_break in breaks.items() if not is_break.any()]
    if len(regular) > 1 or not readings:
        raise DataError(
            "The dates are ambiguous, or not all spelled one way; write them as 2020-03-01."
        )
    if not regular:
        line = dates.index[min(breaks.values(), key=np.count_nonzero).argmax() + 1]
        raise DataError(
            f"The dates are not consecutive months or quarters at line {line}, {dates[line]!r}. A "
            "row is missing, repeated or out of order, so differences would be wrong; restore it."
        )
    ((months, step),) = regular
    index = pd.PeriodIndex.from_ordinals(months, freq="M", name="date")
    return pd.PeriodIndex(index.asfreq(_FREQUENCIES[step]))


def _readings(texts: pd.Index) -> set[tuple[int, ...]]:
    """Each row's month since January 1970, under every way of reading that suits all the rows."""
    spelled = texts.str.replace(r"^(\d{4})\W(\d\d?)$", r"\1-\2", regex=True)  # as 1959:11
    spelled = spelled.str.replace(r"^(\d{4})\W([A-Za-z]+)$", r"\1 \2", regex=True)  # as 1959-Nov
    candidates = [as_dates(spelled, order=order) for order in get_args(FieldOrder)]
    if spelled.str.fullmatch(r"\d{4}-[1-4]").all() and spelled.str[:4].nunique() > 1:
        candidates.append(as_dates(spelled.str.replace("-", "Q")))  # 1959:4 and then 1960:1
    if texts.str.fullmatch(r"\d{5}(\.0+)?").all():
        candidates = [pd.to_datetime(texts.astype(float), unit="D", origin=_SPREADSHEET_EPOCH)]
    readings = set()
    for dates in candidates:
        if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) and not dates.hasnans:
            months = 12 * (dates.year - 1970) + dates.month - 1
            # A two-digit year that was read as later than _LAST_YEAR belongs to the century before.
            is_late = (dates.year > _LAST_YEAR) & ~texts.str.contains(r"\d{4}")
            readings.add(tuple(months - _MONTHS_A_CENTURY * is_late))
    return readings


def _transformed(series: "pd.Series[float]", code: int) -> "pd.Series[float]":
    """The series under one of McCracken and Ng's codes."""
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
    """Refuse a series that has a value at which its code's log or growth rate does not exist."""
    if undefined.any():
        raise DataError(
            f"{series.name!r} is {series[undefined].iloc[0]:g} in {undefined.idxmax()}, where its "
            f"code {code} is undefined. Change the code, or read with transform=False."
        )
