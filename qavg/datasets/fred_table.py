"""Finds the header, the codes and the dated rows in the text of a FRED file."""

import csv
import io
import re
from typing import NamedTuple

from qavg.exceptions import DataError

_DELIMITERS = ",;\t"
_SPECIAL = ("factors", "transform")
_DATE_HEADING = re.compile(
    r"(.*[ _.]|sas|obs|observation)?dates?([ _.(].*)?|time|period|month|quarter", re.IGNORECASE
)
_DATE_LIKE = re.compile(r"(q[1-4]|[a-z]{3,9})?\W?\d[\w\s/.,:+-]{3,}", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def label(self) -> str:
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
    first = special[-1] + 1 if special else _first_dated(rows)
    if first >= len(rows):
        raise DataError("The file has no dated rows; it may have been cut short.")
    codes = [row for row in rows[:first] if row.label == "transform"][:1]
    header = _header(rows[: special[0] if special else first], (codes or rows[first:])[0])
    header, *body = _filled_columns([header, *codes, *rows[first:]])
    names = [" ".join(name.split()) if "\n" in name else name for name in header.cells[1:]]
    return Table(names, body[0] if codes else None, body[len(codes) :], delimiter)


def _delimiter(text: str) -> str:
    """The mark after the word 'transform', or else the one that most lines share."""
    lines = text.splitlines()
    for line in lines:
        if marked := re.match(r'(?i)[\W\d]*?transform[:" ]*([,;\t])', line):
            return marked[1]
    # A decimal comma can be on every line too, so the other marks come first.
    return max(reversed(_DELIMITERS), key=lambda mark: sum(mark in line for line in lines))


def _rows(text: str, delimiter: str) -> list[Row]:
    stream = io.StringIO(text.rstrip("\x1a"), newline=None)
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
    is_count = len(numbers) > 1 and numbers[0] <= 3 and numbers == sorted(set(numbers))
    if not is_count or numbered != rows[-len(numbered) :]:
        return rows
    rest = [Row(row.line, row.cells[1:]) for row in rows]
    return _without_row_numbers([row for row in rest if row.filled])


def _first_dated(rows: list[Row]) -> int:
    widest = max((row.filled for row in rows), default=0)
    for place, row in enumerate(rows):
        if _DATE_LIKE.fullmatch(row.label) and any(r.filled >= widest - 1 for r in rows[:place]):
            return place
    raise DataError(
        "No line starts with 'transform' or with a date. A FRED-QD or FRED-MD file has the dates "
        "in its first column, and the transformation codes in a row under its header."
    )


def _header(above: list[Row], below: Row) -> Row:
    """Among titles, units and descriptions, the row with the series' names."""
    if not above:
        raise DataError("A header with the series' names must stand above the first row.")
    wide = [row for row in above if row.filled >= max(below.filled - 1, 2)] or above[-1:]
    named = [row for row in wide if _DATE_HEADING.fullmatch(row.label)]
    if len(named) == 1 or len(wide) == 1:
        return (named or wide)[0]
    raise DataError(
        f"Both line {wide[0].line} and line {wide[-1].line} could hold the series' names. Start "
        "the header with 'sasdate', or delete the other rows, such as one of units."
    )


def _filled_columns(rows: list[Row]) -> list[Row]:
    header = rows[0].cells
    width = max(place for place, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header on line {rows[0].line} has "
                f"{width}. The file may be cut short, or use commas inside numbers."
            )
    used = [c for c in range(width) if any(cells[c] for _, cells in rows)]
    return [Row(line, [cells[c] for c in used]) for line, cells in rows]
