"""The user's own words for the names in a table.

A table of coefficients in the forms that go into a paper.

Several fits side by side.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeAlias

import pandas as pd

from qavg.core import checks
from qavg.core.types import Below, Names
from qavg.data.entry_point import entry_point
from qavg.exceptions import ArgumentError
from qavg.model.model import quantile_label
from qavg.results import description, summary
from qavg.results.description import (
    EstimateTable,
    ModelDescription,
    TermSelector,
    factors_of,
    variables_of,
)
from qavg.results.plots import canvas, coefficients
from qavg.results.summary import DIGITS, Grid, Summary, grid_of
from qavg.results.tables.cells import USUAL_STARS, CellStyle
from qavg.results.tables.columns import TableColumn, TableInput, columns_of, essence

_LEVEL = re.compile(r"\[(?:T\.)?(.*)\]", re.DOTALL)  # after a factor's name

# In points, for type of 11 between margins of an inch.
_PAGE = 455
_CHARACTER = 5.2
_USUAL_GAP = 6  # on each side of a column
_NARROW_GAP = 3
_SIZES = {r"\small": 0.91, r"\footnotesize": 0.84}  # as shares of that type

_KEY = re.compile(r"[\w:./-]+", re.ASCII)  # what is safe in \label
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_NUMBERS = re.compile(rf"(?P<numbers>[(\[]?{_NUMBER}(?:, {_NUMBER})?[)\]]?)(?P<stars>\**)")

_Rows: TypeAlias = dict[str, list[str]]  # a cell for each fit, by the row's name
_EFFECTS = "effects"


@dataclass(frozen=True)
class Labeller:
    labels: Mapping[str, str]
    terms: Mapping[str, str]  # of the coefficients that have another name than their term

    @staticmethod
    def of(labels: object, terms: Mapping[str, str]) -> "Labeller":
        given = {} if labels is None else labels
        if not isinstance(given, Mapping) or not all(
            isinstance(own, str) for own in given.values()
        ):
            raise ArgumentError("`labels` must be a dict of text, such as {'educ': 'Schooling'}.")
        return Labeller({str(name): label for name, label in given.items()}, terms)

    def whole(self, name: str) -> str | None:
        """The label of a term or a coefficient, in whichever order its variables were written."""
        if name in self.labels:
            return self.labels[name]
        alike = (own for key, own in self.labels.items() if parts_of(key) == parts_of(name))
        return next(alike, None)

    def word(self, name: str) -> str:
        return self.labels.get(name, name)

    def term(self, term: str) -> str:
        """A factor goes by the name of its variable."""
        names = factors_of(variables_of(term))
        own = self.whole(term)
        return " × ".join(map(self.word, names)) if own is None else own

    def coefficient(self, name: str) -> str:
        """Its own label; or else its variables', each with its level."""
        if (own_label := self.whole(name)) is not None:
            return own_label
        if not name:
            return name
        variables = factors_of(self.terms.get(name, name))
        pieces = factors_of(name)
        is_labelled = any({own, variables_of(own)} & self.labels.keys() for own in variables)
        if not is_labelled or len(pieces) != len(variables):
            return name
        return " × ".join(map(self._piece, pieces, variables))

    def _piece(self, piece: str, variable: str) -> str:
        suffix = piece.removeprefix(variable)
        if piece in self.labels or suffix == piece:
            return self.word(piece)
        level = _LEVEL.fullmatch(suffix)
        return self.term(variable) + (suffix if level is None else f": {level[1]}")


def parts_of(name: str) -> tuple[str, ...]:
    """What a term has in common with any other way to write it."""
    return essence(_as_product(name))


def _as_product(effect: str) -> str:
    """Such as 'a:b' for the fixed effects 'a^b'."""
    return effect if "(" in effect else effect.replace("^", ":")


@dataclass(frozen=True, repr=False)
class CoefficientTable(Summary):
    """What `coefficient_table` gives. It prints as text and shows as HTML in a notebook."""

    _body_rows: int = 0  # those of the coefficients; the rest describe the fits
    _columns: Sequence[TableColumn] = ()
    _level: float = 0.95  # of their intervals

    def plot(self, ax: "canvas.Panels | None" = None) -> canvas.Grid:
        """A panel for each coefficient, in which the fits are compared; returns an array of Axes.

        A fit at several quantiles is a line with its band, and a fit of the mean a level line.
        """
        groups: dict[str, list[EstimateTable]] = {}
        for column in self._columns:
            groups.setdefault(column.group, []).append(column.estimates)
        return coefficients.compared(ax, groups, self._level)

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
        notes = [
            r"\smallskip",
            rf"{{\footnotesize {summary.latex_escape(' '.join(self.notes))}\par}}",
        ]
        body = [*tabular, "", *notes] if self.notes else tabular
        if caption is None and label is None:
            title = [rf"\textbf{{{summary.latex_escape(self.title)}}}", "", r"\medskip"]
            return "\n".join([r"\begin{center}", *title, *body, r"\end{center}"])

        if label is not None and not _KEY.fullmatch(label):
            raise ArgumentError(f"label must be a plain key, such as 'tab:wages', not {label!r}.")
        words = summary.latex_escape(self.title if caption is None else str(caption))
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{words}}}"]
        if label is not None:
            head.append(rf"\label{{{label}}}")
        return "\n".join([*head, r"\smallskip", *body, r"\end{table}"])

    def _tabular(self, booktabs: bool) -> list[str]:
        header, *rows = grid_of(self.tables[0][1])
        body = [[summary.latex_escape(name), *map(_typeset, cells)] for name, *cells in rows]
        blocks = [self._head(header), body[: self._body_rows], body[self._body_rows :]]
        return summary.latex_tabular("l" + "c" * (len(header) - 1), blocks, booktabs)

    def _head(self, header: list[str]) -> Grid:
        """The name of a fit at several quantiles spans its columns."""
        if not any(column.group and column.level for column in self._columns):
            return [[summary.latex_escape(heading) for heading in header]]
        spans = []
        for group, columns in groupby(self._columns, lambda column: column.group):
            spans.append(
                rf"\multicolumn{{{len(list(columns))}}}{{c}}{{{summary.latex_escape(group)}}}"
            )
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
        return summary.latex_escape(text)
    numbers = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", found["numbers"])
    stars = f"{{}}^{{{found['stars']}}}" if found["stars"] else ""
    return f"${numbers}{stars}$"


@entry_point
def coefficient_table(
    fits: TableInput,
    *,
    keep: TermSelector | None = None,
    drop: TermSelector | None = None,
    labels: Mapping[str, str] | None = None,
    stars: bool | Sequence[float] = False,
    below: Below | None = "errors",
    alpha: float = 0.05,
    digits: int = DIGITS,
    footer: Names | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    title: str = "Coefficients",
    notes: str | Sequence[str] = (),
) -> CoefficientTable:
    """The coefficients of several fits in one table, for a paper.

    Under them are the fixed effects, the kind of standard error, and the size of each fit.

    Parameters
    ----------
    fits : list of results, or dict of them by name
        A result at several quantiles gives a column for each. One of statsmodels, such as
        least squares, may stand among them.
    keep, drop : str, compiled pattern, or list of those
        The coefficients to show, in this order, and those to leave out. A term, such as
        ``"factor(year)"``, stands for all its coefficients, and a ``*`` for any text. A factor that
        is left out gets a row that says which fits have it.
    labels : dict
        What to call a coefficient, a variable, a response, a fixed effect or a row such as "Rows".
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01; a list gives other levels.
    below : {"errors", "intervals", "t", "p", None}
        What stands under each coefficient. A fit with ``se="rank"`` has only its intervals.
    alpha : float
        The intervals have the level 1 - alpha.
    digits : int
        Decimals. A number that would show no digit gets more.
    footer : list of str, optional
        The rows to have under the coefficients, among "effects", "Response", "Estimator",
        "Quantile", "Weighted", "Standard errors", "Clustered by", "Clusters", "Rows" and "Loss". By
        default, all that have something to say.
    rows : dict
        Further rows, each with a value for each column.
    title : str
    notes : str or list of str
        They follow the table's own.

    Returns
    -------
    CoefficientTable
        It prints as text, and has `as_latex`, `as_html`, `as_markdown`, `as_frame` and `plot`.

    Notes
    -----
    In R: ``modelsummary(list(fit1, fit2))``.

    Examples
    --------
    >>> from qavg import datasets, rq
    >>> fit = rq("lwage ~ educ + tenure + female", datasets.load_wage(), [0.1, 0.9])
    >>> table = coefficient_table(fit, keep="educ", labels={"educ": "Schooling"}, stars=True)
    >>> table.as_frame().loc["Schooling"].tolist()
    ['0.0583***', '0.0786***']
    """
    style = CellStyle.checked(below=below, stars=_star_levels(stars), alpha=alpha, digits=digits)
    columns = columns_of(fits, style.alpha)
    each = [column.estimates for column in columns]
    names = _names(each, keep, drop)
    label = Labeller.of(labels, description.terms_by_name(each))
    under = _footer(columns, names, label, style, footer) | _own_rows(rows, len(columns), style)

    columns = [_labelled(column, names, label) for column in columns]
    each = [column.estimates for column in columns]
    names = list(dict.fromkeys(map(label.coefficient, names)))
    body = style.body(each, names)
    table = pd.concat([body, pd.DataFrame(list(under.values()), list(under))])
    own_notes = [notes] if isinstance(notes, str) else map(str, notes)
    return CoefficientTable(
        title=str(title),
        subtitle="",
        facts=[],
        tables=[("", table.set_axis([column.heading for column in columns], axis=1))],
        notes=[*style.notes(each, names), *own_notes],
        _body_rows=len(body),
        _columns=columns,
        _level=1 - style.alpha,
    )


def _star_levels(stars: object) -> list[float]:
    if checks.is_sequence(stars):
        return [checks.fraction("stars", level) for level in stars]
    return list(USUAL_STARS) if checks.flag("stars", stars) else []


def _names(
    fits: list[EstimateTable], keep: TermSelector | None, drop: TermSelector | None
) -> list[str]:
    kept = (
        description.all_names(fits)
        if keep is None
        else description.chosen_names("keep", keep, fits)
    )
    dropped = set() if drop is None else set(description.chosen_names("drop", drop, fits))
    return [name for name in kept if name not in dropped]


def _labelled(column: TableColumn, names: list[str], label: Labeller) -> TableColumn:
    """With only these coefficients, under their labels. Those of one label share a row."""
    own = column.estimates
    table = own.table.loc[[name for name in names if name in own.table.index]]
    table = table.rename(index=label.coefficient)
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()][0]
        raise ArgumentError(f"Two coefficients of one fit have the label {twice!r}; change one.")
    shown = replace(own.about, shown=list(table.index))
    return column._replace(estimates=EstimateTable(shown, own.tau, table))


def _footer(
    columns: list[TableColumn],
    names: list[str],
    label: Labeller,
    style: CellStyle,
    asked: Names | None,
) -> _Rows:
    abouts = [column.estimates.about for column in columns]
    facts = _facts(columns, abouts, label, style)
    if asked is None:
        silent = [name for name, cells in facts.items() if not any(cells)]
        if len(set(facts["Estimator"])) == 1:
            silent.append("Estimator")
        if not any(own.is_weighted for own in abouts):
            silent.append("Weighted")
        asked = [name for name in (_EFFECTS, *facts) if name not in silent]
    rows: _Rows = {}
    for name in checks.names(asked):
        if checks.choice("footer", name, (_EFFECTS, *facts)) == _EFFECTS:
            rows |= _groups(abouts, names, label)
        else:
            rows[label.word(name)] = facts[name]
    return rows


def _groups(abouts: list[ModelDescription], names: list[str], label: Labeller) -> _Rows:
    """Which fits have each factor after the bar, and each factor that the table leaves out."""
    each = []
    rows: list[str] = []
    spellings: dict[tuple[str, ...], str] = {}
    for own in abouts:
        in_table = {own.terms.get(name, name) for name in names}
        in_fit = {own.terms.get(name, name) for name in own.shown}
        with_dummies = [term for term in own.factors if term in in_fit]
        left_out = [term for term in with_dummies if term not in in_table]
        rows += [spellings.setdefault(parts_of(name), name) for name in (*own.effects, *left_out)]
        each.append([*own.effects, *with_dummies])
    factors = dict.fromkeys(map(label.term, rows))
    labelled = [{label.term(spellings.get(parts_of(name), name)) for name in own} for own in each]
    return {
        f"{factor} {label.word(_EFFECTS)}": [
            label.word("Yes" if factor in own else "No") for own in labelled
        ]
        for factor in factors
    }


def _facts(
    columns: list[TableColumn], abouts: list[ModelDescription], label: Labeller, style: CellStyle
) -> _Rows:
    return {
        "Response": [label.word(own.response) for own in abouts],
        "Estimator": [label.word(own.estimator) for own in abouts],
        "Quantile": [quantile_label(column.estimates.tau) for column in columns],
        "Weighted": [label.word("Yes" if own.is_weighted else "No") for own in abouts],
        "Standard errors": [label.word(own.errors) for own in abouts],
        "Clustered by": [", ".join(map(label.word, own.clusters)) for own in abouts],
        "Clusters": [", ".join(map(str, own.clusters.values())) for own in abouts],
        "Rows": [str(column.nobs) for column in columns],
        "Loss": [style.number(column.loss) for column in columns],
    }


def _own_rows(rows: Mapping[str, Sequence[object]] | None, columns: int, style: CellStyle) -> _Rows:
    if not isinstance(rows, Mapping | None):
        raise ArgumentError("`rows` must be a dict, such as {'Controls': ['No', 'Yes']}.")
    own = {}
    for name, values in (rows or {}).items():
        cells = [style.number(value) for value in values] if checks.is_sequence(values) else []
        if len(cells) != columns:
            raise ArgumentError(f"The row {name!r} needs a list of {columns} values, one a column.")
        own[str(name)] = cells
    return own
