"""`Summary`: a title, facts, tables and notes, rendered as text, HTML, LaTeX or Markdown.

`cell` and `grid_of` turn values and frames into text, and each of the `as_...` methods lays that
text out. Every format escapes it, so that a user's column names are never read as markup. The LaTeX
needs no package; its escapes are at the end of the file.

A "fact" is a (label, value) pair at the head of the summary, such as the number of rows.
"""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Integral, Real
from typing import NamedTuple, TypeAlias

import pandas as pd

from qavg.core.stored import stored

# The Greek letters' commands, in Unicode's order. A letter that looks like a Latin one has no
# command of its own, and "-" fills a code point that has no letter.
_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_CAPITAL_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
)
_SYMBOLS = {
    "±": "pm",
    "×": "times",
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "→": "rightarrow",
    "∆": "Delta",
    "µ": "mu",
    "∑": "sum",
    "√": "surd",
}
_PLAIN_RULES = (r"\hline", r"\hline", r"\hline")
_BOOKTABS_RULES = (r"\toprule", r"\midrule", r"\bottomrule")
_RESERVED = "&%$#_{}"  # a backslash makes these plain
_PUNCTUATION = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
}
_AS_THEY_ARE = "ßæÆøØœŒłŁı°§£€¥–—‘’“”…·"  # pdflatex knows these, and accented Latin letters
# The combining accents that it knows, on letters up to the last of Latin Extended-A that has one.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_LAST_LATIN = "ž"


Grid: TypeAlias = list[list[str]]  # rows of cells

_LEAST_WIDTH = 78  # characters in a line of a text summary; it fits a terminal of 80
_TEXT_WIDTH = 100  # a wider table is cut into blocks of columns
_LATEX_WIDTH = 80  # the same, in LaTeX
DIGITS = 4  # decimals
# A number this large gets an exponent, as does one below a unit of the last decimal shown.
_LARGEST_FIXED = 1e6
# At the start of a line, these would make a list item or a rule.
_MARKDOWN_BLOCK = re.compile(r"^(\d+(?=[.)])|(?=[-+]))(.)(?= |$|-)")
_MARKDOWN = re.compile(r"[\\`*_\[\]|$~#]")  # a backslash makes these plain
_SUBTITLE_LINES = 3  # a long formula is cut short there
_GUTTER = 3  # spaces between the two columns of facts
_LEAST_GAP = 2  # spaces between the columns of a table
_MOST_SPARE = 6  # further spaces there, so that the eye can still follow a row
_FEW_COLUMNS = 3  # a table with more beside its index is stretched to the right margin


class _Fact(NamedTuple):
    """One line of the summary's head, as text."""

    label: str
    value: str

    @property
    def least_width(self) -> int:
        return len(self.label) + 1 + len(self.value)

    def justified(self, width: int) -> str:
        """The label at the left and the value at the right of `width` characters."""
        return self.label + self.value.rjust(width - len(self.label))


@stored("summary")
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
    facts: Sequence[tuple[str, object]]
    tables: Sequence[tuple[str, pd.DataFrame]]
    notes: Sequence[str] = ()

    def _fact_rows(self) -> list[tuple[_Fact, _Fact]]:
        """The facts in two columns."""
        facts = [_Fact(f"{name}:", cell(value)) for name, value in self.facts]
        half = (len(facts) + 1) // 2
        return list(zip_longest(facts[:half], facts[half:], fillvalue=_Fact("", "")))

    def _fact_grid(self) -> Grid:
        """The facts as rows of four cells: label, value, label, value."""
        return [[*left, *right] for left, right in self._fact_rows()]

    def _text_grid(self, frame: pd.DataFrame) -> Grid:
        """A table's cells for `as_text`. A subclass may pad them."""
        return grid_of(frame)

    def _rule_before(self) -> int | None:
        """The row at which a table's second part begins, if it has one."""
        return None

    def as_text(self) -> str:
        """The summary as plain text."""
        tables = [_in_blocks(self._text_grid(frame), _TEXT_WIDTH) for _, frame in self.tables]
        facts = self._fact_rows()
        left_least = max((left.least_width for left, _ in facts), default=0)
        right_least = max((right.least_width for _, right in facts), default=0)
        table_widths = [sum(_widths(grid)) for blocks in tables for grid in blocks]
        width = max(_LEAST_WIDTH, left_least + _GUTTER + right_least, *table_widths)
        # The facts split the width evenly, unless one side needs more.
        usable = width - _GUTTER
        left_width = min(max(left_least, usable // 2), usable - right_least)

        rule = "=" * width
        body = textwrap.wrap(
            self.subtitle, width, subsequent_indent="    ", max_lines=_SUBTITLE_LINES
        )
        for left, right in facts:
            line = left.justified(left_width) + " " * _GUTTER + right.justified(usable - left_width)
            body.append(line.rstrip())
        for (caption, _), blocks in zip(self.tables, tables, strict=True):
            if body:
                body.append(rule)
            if caption:
                body.append(caption)
            body += self._table_lines(blocks, width)
        notes = [line for note in self.notes for line in textwrap.wrap(note, width)]
        return "\n".join([self.title.center(width).rstrip(), rule, *body, rule, *notes])

    def _table_lines(self, blocks: list[Grid], width: int) -> list[str]:
        """The lines of one table, with its blocks of columns under each other."""
        lines: list[str] = []
        second_part = self._rule_before()
        for grid in blocks:
            header, *rows = _aligned(grid, width)
            if second_part is not None:
                rows.insert(second_part, "-" * width)
            lines += ["", header, "-" * width, *rows]
        return lines[1:]

    def as_html(self) -> str:
        """The summary as HTML tables."""
        lines = [
            # These classes keep a notebook from reading a pair of dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><b>{html.escape(self.title)}</b><br>{html.escape(self.subtitle)}</p>",
        ]
        if self.facts:
            facts = [_html_row(row, heads=(0, 2)) for row in self._fact_grid()]
            lines += ["<table>", *facts, "</table>"]
        for caption, frame in self.tables:
            header, *rows = grid_of(frame)
            lines += [
                f"<table><caption>{html.escape(caption)}</caption>",
                _html_row(header, heads=range(len(header))),
                *(_html_row(row, heads=(0,)) for row in rows),
                "</table>",
            ]
        lines += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        lines.append("</div>")
        return "\n".join(lines)

    def as_latex(self) -> str:
        """The summary as LaTeX tables; they need no package."""
        lines = [
            r"\begin{center}",
            rf"\textbf{{{latex_escape(self.title)}}}",
            "",
            latex_escape(self.subtitle),
            "",
        ]
        if self.facts:
            lines += _tabular("lrlr", self._fact_grid())
        for caption, frame in self.tables:
            if caption:
                lines += [rf"\medskip {latex_escape(caption)}", ""]
            for header, *rows in _in_blocks(grid_of(frame), _LATEX_WIDTH):
                lines += _tabular("l" + "r" * (len(header) - 1), [header], rows)
        lines.append(r"\end{center}")
        lines += [latex_escape(note) + "\n" for note in self.notes]
        return "\n".join(lines)

    def as_markdown(self) -> str:
        """The summary as Markdown, with pipe tables."""
        parts = [f"**{_markdown(self.title)}**" if self.title else "", _markdown(self.subtitle)]
        if self.facts:
            parts.append(_pipe_table("lrlr", [[""] * len("lrlr"), *self._fact_grid()]))
        for caption, frame in self.tables:
            parts += [_markdown(caption), _pipe_table("l" + "r" * frame.shape[1], grid_of(frame))]
        parts += map(_markdown, self.notes)
        return "\n\n".join(filter(None, parts))

    __str__ = as_text
    __repr__ = as_text
    _repr_html_ = as_html


def cell(value: object, digits: int = DIGITS) -> str:
    """Format a value for a table. A very large or very small number gets an exponent."""
    if value is None:
        return ""
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    number = float(value) + 0.0  # turns -0.0 into 0.0
    if number == 0 or 10.0**-digits <= abs(number) < _LARGEST_FIXED:
        return f"{number:.{digits}f}"
    return f"{number:.{max(digits - 1, 1)}e}"


def grid_of(frame: pd.DataFrame) -> Grid:
    """A frame as rows of text, with its header first and its index as the first column."""
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    columns = [[str(label) for label in frame.index]]
    for place in range(frame.shape[1]):
        columns.append([cell(value) for value in frame.iloc[:, place].tolist()])
    body = [list(row) for row in zip(*columns, strict=True)]
    return [header, *body]


def _widths(grid: Grid) -> list[int]:
    """The least width of each column, with the gap before all but the first."""
    first, *others = (max(map(len, column)) for column in zip(*grid, strict=True))
    return [first, *(_LEAST_GAP + width for width in others)]


def _in_blocks(grid: Grid, width: int) -> list[Grid]:
    """As few blocks of columns as fit the width, each with the index, and of like sizes."""
    index_width, *widths = _widths(grid)
    for count in range(1, len(widths) + 1):
        size = math.ceil(len(widths) / count)
        starts = range(0, len(widths), size)
        if all(index_width + sum(widths[start : start + size]) <= width for start in starts):
            break
    else:  # the index is too long for any cut to help
        return [grid]
    return [[[name, *cells[start : start + size]] for name, *cells in grid] for start in starts]


def _aligned(grid: Grid, width: int) -> list[str]:
    """A table's lines, with the index to the left and the other columns to the right."""
    index_least, *least_widths = _widths(grid)
    unused = width - index_least - sum(least_widths)
    spare = min(unused // max(len(least_widths), 1), _MOST_SPARE)
    widths = [least + spare for least in least_widths]
    index_width = width - sum(widths)
    if len(widths) <= _FEW_COLUMNS:
        index_width = min(index_least + 2 * spare, index_width)
    lines = []
    for label, *cells in grid:
        padded = (text.rjust(span) for text, span in zip(cells, widths, strict=True))
        lines.append((label.ljust(index_width) + "".join(padded)).rstrip())
    return lines


def _html_row(cells: Sequence[str], heads: Sequence[int]) -> str:
    """One row of an HTML table. `heads` are the positions of the cells that are headings."""
    tagged = []
    for place, text in enumerate(cells):
        tag = "th" if place in heads else "td"
        tagged.append(f"<{tag}>{html.escape(text)}</{tag}>")
    return f"<tr>{''.join(tagged)}</tr>"


def _markdown(text: str) -> str:
    """Markdown that shows this text as it stands, on one line."""
    plain = _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))
    plain = _MARKDOWN_BLOCK.sub(r"\1\\\2", plain)
    return html.escape(plain, quote=False)


def _pipe_table(layout: str, grid: Grid) -> str:
    """A Markdown table whose header is the first row. `layout` has "l" or "r" for each column."""
    rows = [[_markdown(text) for text in cells] for cells in grid]
    rules = [":--" if side == "l" else "--:" for side in layout]
    rows.insert(1, rules)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    justify = [str.ljust if side == "l" else str.rjust for side in layout]
    lines = []
    for cells in rows:
        padded = [pad(text, width) for pad, text, width in zip(justify, cells, widths, strict=True)]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def _tabular(layout: str, *blocks: Grid) -> list[str]:
    """The lines of a summary's LaTeX table, from blocks of rows of plain text."""
    escaped = [[list(map(latex_escape, cells)) for cells in block] for block in blocks]
    return [r"\medskip", *latex_tabular(layout, escaped), ""]


def latex_tabular(
    layout: str, blocks: Sequence[list[list[str]]], booktabs: bool = False
) -> list[str]:
    """The lines of a table, with a rule around each block of rows. The cells are LaTeX already."""
    top, middle, bottom = _BOOKTABS_RULES if booktabs else _PLAIN_RULES
    lines = [rf"\begin{{tabular}}{{{layout}}}"]
    for place, block in enumerate(filter(None, blocks)):
        lines.append(middle if place else top)
        lines += [" & ".join(cells) + r" \\" for cells in block]
    return [*lines, bottom, r"\end{tabular}"]


def latex_escape(text: str) -> str:
    """LaTeX that shows this text as it stands, on one line."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def _latex_character(character: str) -> str:
    """LaTeX for one character."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    parts = unicodedata.normalize("NFD", character)
    letter = parts[0]
    marks = parts[1:]
    is_latin = letter.isascii() and character <= _LAST_LATIN and set(marks) <= set(_ACCENTS)
    if is_latin or character in _AS_THEY_ARE:
        return character
    # XeLaTeX and LuaLaTeX take any character. pdflatex would stop, so it shows the code point.
    return rf"\ifdefined\Umathcode {character}\else {{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def _escapes() -> dict[str, str]:
    """What to write for each character that has a fixed replacement."""
    escapes = {character: "\\" + character for character in _RESERVED} | _PUNCTUATION
    mathematics = _alphabet("α", _SMALL_GREEK) | _alphabet("Α", _CAPITAL_GREEK) | _SYMBOLS
    for symbol, name in mathematics.items():
        escapes[symbol] = f"$\\{name}$" if len(name) > 1 else name
    for value, digit in enumerate("₀₁₂₃₄₅₆₇₈₉"):
        escapes[digit] = f"$_{value}$"
    for value, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹"):
        escapes[digit] = f"$^{value}$"
    return escapes


def _alphabet(first: str, names: str) -> dict[str, str]:
    """Map consecutive characters, from `first` on, to the space-separated `names`."""
    return {chr(ord(first) + place): name for place, name in enumerate(names.split())}


_ESCAPES = _escapes()
