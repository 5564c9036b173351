"""One description of a summary, rendered as text, HTML or LaTeX. Users' text stays text."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

import pandas as pd

from qavg.results.latex import escape

WIDTH = 78


def cell(value: Any) -> str:
    """A value as it stands in a table."""
    if value is None:
        return ""
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    number = float(value) + 0.0
    return f"{number:.4f}" if number == 0 or 1e-4 <= abs(number) < 1e6 else f"{number:.3e}"


def _grid(frame: pd.DataFrame) -> list[list[str]]:
    """A frame as rows of text, with its header first and its index as the first column."""
    columns = [[cell(value) for value in frame.iloc[:, c].tolist()] for c in range(frame.shape[1])]
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    return [header, *map(list, zip(map(str, frame.index), *columns, strict=True))]


@dataclass(frozen=True, repr=False)
class Summary:
    """A result in tables. It prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    title, subtitle : str
    facts : sequence of (name, value)
    tables : sequence of (caption, DataFrame)
    notes : sequence of str
    """

    title: str
    subtitle: str
    facts: Sequence[tuple[str, Any]]
    tables: Sequence[tuple[str, pd.DataFrame]]
    notes: Sequence[str] = ()

    def _fact_rows(self) -> list[list[str]]:
        """The facts in two columns."""
        pairs = [[f"{name}:", cell(value)] for name, value in self.facts]
        half = (len(pairs) + 1) // 2
        return [a + b for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]

    def as_text(self) -> str:
        """The summary as plain text."""
        grids, facts = [_grid(frame) for _, frame in self.tables], self._fact_rows()
        halves = [max((len(r[c]) + len(r[c + 1]) + 1 for r in facts), default=0) for c in (0, 2)]
        width = max(WIDTH, sum(halves) + 3, *(sum(_widths(grid)) for grid in grids))
        left = min(max(halves[0], (width - 3) // 2), width - 3 - halves[1])
        lines = [self.title.center(width).rstrip(), "=" * width]
        lines += textwrap.wrap(self.subtitle, width, subsequent_indent="    ", max_lines=3)
        lines += [
            (a + b.rjust(left - len(a)) + "   " + c + d.rjust(width - left - 3 - len(c))).rstrip()
            for a, b, c, d in facts
        ]
        for (caption, _), grid in zip(self.tables, grids, strict=True):
            header, *body = _aligned(grid, width)
            lines += ["=" * width] * (len(lines) > 2) + [caption] * bool(caption)
            lines += [header, "-" * width, *body]
        notes = [line for note in self.notes for line in textwrap.wrap(note, width)]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        """The summary as HTML tables."""

        def row(cells: list[str], heads: Sequence[int]) -> str:
            tags = ["th" if c in heads else "td" for c in range(len(cells))]
            inner = (f"<{t}>{html.escape(text)}</{t}>" for t, text in zip(tags, cells, strict=True))
            return f"<tr>{''.join(inner)}</tr>"

        parts = [f"<p><b>{html.escape(self.title)}</b><br>{html.escape(self.subtitle)}</p>"]
        parts += ["<table>", *(row(cells, (0, 2)) for cells in self._fact_rows()), "</table>"]
        for caption, frame in self.tables:
            header, *body = _grid(frame)
            parts += [f"<table><caption>{html.escape(caption)}</caption>"]
            parts += [row(header, range(len(header))), *(row(r, (0,)) for r in body), "</table>"]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        # These classes keep a notebook from reading a pair of dollar signs as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """The summary as LaTeX tables; they need no package."""

        def table(layout: str, *blocks: list[list[str]]) -> list[str]:
            lines = [r"\medskip", rf"\begin{{tabular}}{{{layout}}}", r"\hline"]
            for block in blocks:
                lines += [" & ".join(map(escape, cells)) + r" \\" for cells in block] + [r"\hline"]
            return [*lines, r"\end{tabular}", ""]

        parts = [
            r"\begin{center}",
            rf"\textbf{{{escape(self.title)}}}",
            "",
            escape(self.subtitle),
            "",
        ]
        parts += table("lrlr", self._fact_rows()) if self.facts else []
        for caption, frame in self.tables:
            header, *body = _grid(frame)
            parts += [rf"\medskip {escape(caption)}", ""] * bool(caption)
            parts += table("l" + "r" * frame.shape[1], [header], body)
        return "\n".join([*parts, r"\end{center}", *(escape(note) + "\n" for note in self.notes)])

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _widths(grid: list[list[str]]) -> list[int]:
    return [max(map(len, column)) + 2 * (c > 0) for c, column in enumerate(zip(*grid, strict=True))]


def _aligned(grid: list[list[str]], width: int) -> list[str]:
    first, *rest = _widths(grid)
    spare = min((width - first - sum(rest)) // max(len(rest), 1), 6)
    first = width - sum(rest) - spare * len(rest) if len(rest) > 3 else first + 2 * spare
    first = min(first, width - sum(rest) - spare * len(rest))
    return [
        (
            row[0].ljust(first)
            + "".join(t.rjust(w + spare) for t, w in zip(row[1:], rest, strict=True))
        ).rstrip()
        for row in grid
    ]
