"""Reads FRED-QD and FRED-MD files, as published or as saved again from a spreadsheet."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.datasets.fred_dates import periods
from qavg.datasets.fred_table import Row, Table, parse
from qavg.exceptions import ArgumentError, DataError

_MISSING = {"", "na", "nan", "n/a", "#n/a", "."}
_GROUPED = re.compile(r"[-−]?[1-9]\d{0,2}([.,]\d{3})+")


def read_fred(path: str | os.PathLike[str] | IO[Any], *, transform: bool = True) -> pd.DataFrame:
    """Read a FRED-QD or FRED-MD file (McCracken and Ng). Nothing is downloaded.

    Parameters
    ----------
    path : path or open file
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
    names = table.names
    if odd := [name for name, times in Counter(names).items() if times > 1 or not name]:
        raise DataError(
            f"The header has an empty or repeated name, {odd[0]!r}; give each series its own."
        )
    if table.codes is None and transform:
        raise DataError(
            "No line starts with 'transform', so the series have no transformation codes. Restore "
            "that row under the header, or read the file with transform=False."
        )
    if len(table.rows) < 2:
        raise DataError("The file has fewer than two dated rows; it may have been cut short.")
    codes = _codes(table, required=transform)
    _check_marks(table)
    values = _numbers(table.rows, names)
    data = pd.DataFrame(values, periods(table.rows), names).sort_index()
    if transform:
        data = pd.DataFrame({name: _transformed(data[name], code) for name, code in codes.items()})
    data.attrs["transform"] = codes
    return data


def _codes(table: Table, required: bool) -> dict[str, int]:
    if table.codes is None:
        return {}
    values = dict(zip(table.names, _numbers([table.codes], table.names)[0], strict=True))
    codes = {name: int(code) for name, code in values.items() if code in range(1, 8)}
    if required and (bad := [name for name in table.names if name not in codes]):
        raise DataError(
            f"The transformation code of {bad[0]!r} must be a whole number from 1 to 7."
        )
    return codes


def _text(path: Any) -> str:
    if not hasattr(path, "read") and not isinstance(path, str | os.PathLike):
        raise ArgumentError(
            f"path must name a CSV file, or be an open one, not {type(path).__name__}."
        )
    raw = path.read() if hasattr(path, "read") else Path(path).read_bytes()
    if isinstance(raw, str):
        return raw.removeprefix("\ufeff")
    if raw[:2] in (b"PK", b"\xd0\xcf"):
        raise DataError("This is a workbook or an archive; save the sheet as CSV.")
    try:
        return str(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        return str(raw.decode("cp1252", "replace"))


def _check_marks(table: Table) -> None:
    """One decimal mark must serve the whole file, and must not be a thousands separator."""
    cells = [cell for row in table.rows for cell in row.cells[1:] if cell.lower() not in _MISSING]
    commas = [cell for cell in cells if "," in cell]
    points = [cell for cell in cells if "." in cell]
    # Semicolons come with decimal commas. With tabs, three decimals throughout are decimals.
    may_group = table.delimiter == ";" or (table.delimiter == "\t" and len(points) < len(cells))
    marked = commas or (points if may_group else [])
    if (commas and points) or (marked and all(map(_GROUPED.fullmatch, marked))):
        examples = list(dict.fromkeys([*commas[:1], *points[:1]]))
        raise DataError(
            f"In {examples}, a mark could be a decimal mark or separate "
            "thousands. Save the file without thousands separators, with a decimal point, and with "
            "commas between its cells."
        )


def _numbers(rows: list[Row], names: list[str]) -> Floats:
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
