"""Finds the header, the codes and the dated rows in the text of a FRED file."""

import csv
import io
import re
from typing import NamedTuple

from qavg.exceptions import DataError

_DELIMITERS = ",;\t"
_SPECIAL = ("factors", "transform")  # the labels of the rows between the header and the dates
_HIGHEST_FIRST_NUMBER = 3  # row numbers start at 0 or 1, or after the two special rows
_END_OF_FILE = "\x1a"  # some Windows programs end a text file with it
_DATE_HEADING = re.compile(
    r"(.*[ _.]|sas|obs|observation)?dates?([ _.(].*)?|time|period|month|quarter", re.IGNORECASE
)
_DATE_LIKE = re.compile(r"(q[1-4]|[a-z]{3,9})?\W?\d[\w\s/.,:+-]{3,}", re.IGNORECASE)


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
