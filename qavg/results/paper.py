"""A table of coefficients in the forms that go into a paper."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import pandas as pd

from qavg.core import checks
from qavg.exceptions import ArgumentError
from qavg.results import coefficient_plots, latex, plots
from qavg.results.about import EstimateTable
from qavg.results.columns import TableColumn
from qavg.results.summary import Grid, Summary, grid_of

# In points, for type of 11 between margins of an inch.
_PAGE = 455
_CHARACTER = 5.2
_USUAL_GAP = 6  # on each side of a column
_NARROW_GAP = 3
_SIZES = {r"\small": 0.91, r"\footnotesize": 0.84}  # as shares of that type

_KEY = re.compile(r"[\w:./-]+", re.ASCII)  # what is safe in \label
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_NUMBERS = re.compile(rf"(?P<numbers>[(\[]?{_NUMBER}(?:, {_NUMBER})?[)\]]?)(?P<stars>\**)")


@dataclass(frozen=True, repr=False)
class CoefficientTable(Summary):
    """What `coefficient_table` gives. It prints as text and shows as HTML in a notebook."""

    _body_rows: int = 0  # those of the coefficients; the rest describe the fits
    _columns: Sequence[TableColumn] = ()
    _level: float = 0.95  # of their intervals

    def plot(self, ax: "plots.Panels | None" = None) -> plots.Grid:
        """A panel for each coefficient, in which the fits are compared; returns an array of Axes.

        A fit at several quantiles is a line with its band, and a fit of the mean a level line.
        """
        groups: dict[str, list[EstimateTable]] = {}
        for column in self._columns:
            groups.setdefault(column.group, []).append(column.estimates)
        return coefficient_plots.compared(ax, groups, self._level)

    def as_frame(self) -> pd.DataFrame:
        """The cells as text, for a spreadsheet. For the numbers, use each fit's `tidy()`."""
        return self.tables[0][1].copy()

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        booktabs: bool = False,
        shrink: bool = False,
    ) -> str:
        """The table in LaTeX.

        Parameters
        ----------
        caption, label : str, optional
            With either, it is a floating `table`, and the caption takes the title's place.
        booktabs : bool
            Use the rules of the booktabs package. Without them, it needs no package.
        shrink : bool
            Scale it to the width of the text, with the package graphicx. Without this, a wide
            table gets smaller type.
        """
        tabular = self._tabular(checks.flag("booktabs", booktabs))
        if checks.flag("shrink", shrink):
            tabular = [r"\resizebox{\linewidth}{!}{%", *tabular, "}"]
        elif size := self._smaller_type():
            tabular = [rf"{{{size}\setlength{{\tabcolsep}}{{{_NARROW_GAP}pt}}", *tabular, "}"]
        notes = [r"\smallskip", rf"{{\footnotesize {latex.escape(' '.join(self.notes))}\par}}"]
        body = [*tabular, "", *notes] if self.notes else tabular
        if caption is None and label is None:
            title = [rf"\textbf{{{latex.escape(self.title)}}}", "", r"\medskip"]
            return "\n".join([r"\begin{center}", *title, *body, r"\end{center}"])

        if label is not None and not _KEY.fullmatch(label):
            raise ArgumentError(f"label must be a plain key, such as 'tab:wages', not {label!r}.")
        words = latex.escape(self.title if caption is None else str(caption))
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{words}}}"]
        if label is not None:
            head.append(rf"\label{{{label}}}")
        return "\n".join([*head, r"\smallskip", *body, r"\end{table}"])

    def _tabular(self, booktabs: bool) -> list[str]:
        header, *rows = grid_of(self.tables[0][1])
        body = [[latex.escape(name), *map(_typeset, cells)] for name, *cells in rows]
        blocks = [self._head(header), body[: self._body_rows], body[self._body_rows :]]
        return latex.tabular("l" + "c" * (len(header) - 1), blocks, booktabs)

    def _head(self, header: list[str]) -> Grid:
        """The name of a fit at several quantiles spans its columns."""
        if not any(column.group and column.level for column in self._columns):
            return [[latex.escape(heading) for heading in header]]
        spans = []
        for group, columns in groupby(self._columns, lambda column: column.group):
            spans.append(rf"\multicolumn{{{len(list(columns))}}}{{c}}{{{latex.escape(group)}}}")
        return [["", *spans], ["", *(column.level for column in self._columns)]]

    def _smaller_type(self) -> str:
        """The largest in which the table is likely to fit a page; empty if it fits as it is."""
        _, *rows = grid_of(self.tables[0][1])
        columns = list(zip(*rows, strict=True))
        characters = sum(max(map(len, column)) for column in columns)
        if characters * _CHARACTER + 2 * _USUAL_GAP * len(columns) <= _PAGE:
            return ""
        room = _PAGE - 2 * _NARROW_GAP * len(columns)
        fitting = (
            size for size, scale in _SIZES.items() if characters * _CHARACTER * scale <= room
        )
        return next(fitting, r"\scriptsize")

    def _text_grid(self, frame: pd.DataFrame) -> Grid:
        """With the stars and closing brackets hanging out, so that the digits stay in line."""
        header, *rows = grid_of(frame)
        cells = [text for row in rows[: self._body_rows] for text in row[1:]]
        if not any(text.endswith("*") for text in cells):
            return [header, *rows]
        hanging = max(map(_overhang, cells))
        return [
            [name, *(text + " " * (hanging - _overhang(text)) for text in own)]
            for name, *own in (header, *rows)
        ]

    def _rule_before(self) -> int | None:
        return self._body_rows or None


def _overhang(text: str) -> int:
    """The characters after a number's last digit."""
    return len(text) - len(text.rstrip("*)]")) if _NUMBERS.fullmatch(text) else 0


def _typeset(text: str) -> str:
    """Numbers get true minus signs and powers of ten, and raised stars."""
    found = _NUMBERS.fullmatch(text)
    if found is None:
        return latex.escape(text)
    numbers = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", found["numbers"])
    stars = f"{{}}^{{{found['stars']}}}" if found["stars"] else ""
    return f"${numbers}{stars}$"
