"""`coefficient_table`: the coefficients of several fits side by side, for a paper.

The function gets its columns from `columns_of` and its cells from `CellStyle`, and adds a footer
that describes each fit. `Labeller` puts the user's labels in place of the formula's names. The
result, `CoefficientTable`, is a `Summary` with a LaTeX layout and a plot of its own.

A term is one part of a formula, such as "factor(g)", and may have several coefficients. "Effects"
are the fixed effects after the formula's "|". Each fit's `about` is its `ModelDescription`.

"Level" has four meanings in the code:

- in `_LEVEL` and `Labeller`, a category of a factor, such as "west" in "region[T.west]";
- in `_star_levels`, a significance level, such as 0.05;
- in `CoefficientTable._level`, the coverage of the confidence intervals, such as 0.95;
- in `TableColumn.level`, a column's quantile as text, or "" if its fit has only one. The column's
  `group` is the name of that fit.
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
from qavg.results.description import (
    EstimateTable,
    ModelDescription,
    TermSelector,
    all_names,
    chosen_names,
    factors_of,
    terms_by_name,
    variables_of,
)
from qavg.results.plots import canvas, coefficients
from qavg.results.summary import DIGITS, Grid, Summary, grid_of, latex_escape, latex_tabular
from qavg.results.tables.cells import USUAL_STARS, CellStyle
from qavg.results.tables.columns import TableColumn, TableInput, canonical_name, columns_of

_LEVEL = re.compile(r"\[(?:T\.)?(.*)\]", re.DOTALL)  # a category in brackets, after its factor

# Widths in points, for a LaTeX page with 11-point type and margins of an inch.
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
) -> "CoefficientTable":
    """The coefficients of several fits in one table, for a paper.

    Under them are the fixed effects, the kind of standard error, and the size of each fit.

    Parameters
    ----------
    fits : list of results, or dict of them by name
        A result at several quantiles gives a column for each. One of statsmodels, such as
        least squares, may stand among them. So may a frame with the columns `term` and `estimate`,
        as `tidy()` and `marginal_effects()` give; its intervals must have the coverage 1 - alpha.
    keep, drop : str, compiled pattern, or list of those
        The coefficients to show, in this order, and those to leave out. A term, such as
        ``"factor(year)"``, stands for all its coefficients, and a ``*`` for any text. A factor that
        is left out gets a row that says which fits have it.
    labels : dict
        What to call a coefficient, a variable, a response, a fixed effect or a row such as "Rows".
    stars : bool or list of float
        True marks p-values below 0.1, 0.05 and 0.01; a list gives other thresholds.
    below : {"errors", "intervals", "t", "p", None}
        What stands under each coefficient. A fit with ``se="rank"`` has only its intervals.
    alpha : float
        The confidence intervals have the coverage 1 - alpha.
    digits : int
        Decimals. A number too small to show a non-zero digit gets more, or an exponent.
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
    names = _shown_names(each, keep, drop)
    label = Labeller.of(labels, terms_by_name(each))
    foot = _footer(columns, names, label, style, footer) | _user_rows(rows, len(columns), style)

    columns = [_labelled(column, names, label) for column in columns]
    each = [column.estimates for column in columns]
    names = list(dict.fromkeys(map(label.coefficient, names)))
    body = style.body(each, names)
    table = pd.concat([body, pd.DataFrame(list(foot.values()), list(foot))])
    user_notes = [notes] if isinstance(notes, str) else map(str, notes)
    return CoefficientTable(
        title=str(title),
        subtitle="",
        facts=[],
        tables=[("", table.set_axis([column.heading for column in columns], axis=1))],
        notes=[*style.notes(each, names), *user_notes],
        _body_rows=len(body),
        _columns=columns,
        _level=1 - style.alpha,
    )


@dataclass(frozen=True, repr=False)
class CoefficientTable(Summary):
    """What `coefficient_table` gives. It prints as text and shows as HTML in a notebook."""

    _body_rows: int = 0  # the number of rows of coefficients; the rest are the footer
    _columns: Sequence[TableColumn] = ()
    _level: float = 0.95  # the coverage of the columns' intervals

    def plot(self, ax: "canvas.Panels | None" = None) -> canvas.Grid:
        """A panel for each coefficient, in which the fits are compared; returns an array of Axes.

        A fit at several quantiles is a line with its band, and a fit of the mean a flat line.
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
        notes = [r"\smallskip", rf"{{\footnotesize {latex_escape(' '.join(self.notes))}\par}}"]
        body = [*tabular, "", *notes] if self.notes else tabular
        if caption is None and label is None:
            title = [rf"\textbf{{{latex_escape(self.title)}}}", "", r"\medskip"]
            return "\n".join([r"\begin{center}", *title, *body, r"\end{center}"])

        if label is not None and not _KEY.fullmatch(label):
            raise ArgumentError(f"label must be a plain key, such as 'tab:wages', not {label!r}.")
        words = latex_escape(self.title if caption is None else str(caption))
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{words}}}"]
        if label is not None:
            head.append(rf"\label{{{label}}}")
        return "\n".join([*head, r"\smallskip", *body, r"\end{table}"])

    def _tabular(self, booktabs: bool) -> list[str]:
        """The lines of the LaTeX `tabular`: its head, the coefficients and the footer."""
        header, *rows = grid_of(self.tables[0][1])
        body = [[latex_escape(name), *map(_typeset, cells)] for name, *cells in rows]
        blocks = [self._head(header), body[: self._body_rows], body[self._body_rows :]]
        return latex_tabular("l" + "c" * (len(header) - 1), blocks, booktabs)

    def _head(self, header: list[str]) -> Grid:
        """The heading rows in LaTeX. The name of a fit at several quantiles spans its columns."""
        if not any(column.group and column.level for column in self._columns):
            return [[latex_escape(heading) for heading in header]]
        spans = []
        for group, columns in groupby(self._columns, lambda column: column.group):
            spans.append(rf"\multicolumn{{{len(list(columns))}}}{{c}}{{{latex_escape(group)}}}")
        return [["", *spans], ["", *(column.level for column in self._columns)]]

    def _smaller_type(self) -> str:
        """The largest type size at which the table should fit a page; empty if it fits as it is."""
        _, *rows = grid_of(self.tables[0][1])
        columns = list(zip(*rows, strict=True))
        characters = sum(max(map(len, column)) for column in columns)
        if characters * _CHARACTER + 2 * _USUAL_GAP * len(columns) <= _PAGE:
            return ""
        available = _PAGE - 2 * _NARROW_GAP * len(columns)
        fitting = (
            size for size, scale in _SIZES.items() if characters * _CHARACTER * scale <= available
        )
        return next(fitting, r"\scriptsize")

    def _text_grid(self, frame: pd.DataFrame) -> Grid:
        """The cells for `as_text`, padded only if some coefficient has stars.

        The last digits in a column then line up, with stars and closing brackets to their right.
        Without stars, the cells are left as they are, to be aligned at their last character.
        """
        header, *rows = grid_of(frame)
        cells = [text for row in rows[: self._body_rows] for text in row[1:]]
        if not any(text.endswith("*") for text in cells):
            return [header, *rows]
        hanging = max(map(_overhang, cells))
        return [
            [name, *(text + " " * (hanging - _overhang(text)) for text in row_cells)]
            for name, *row_cells in (header, *rows)
        ]

    def _rule_before(self) -> int | None:
        return self._body_rows or None


@dataclass(frozen=True)
class Labeller:
    """Applies the option `labels` to the names of coefficients, terms and rows."""

    labels: Mapping[str, str]  # the user's label for each name
    terms: Mapping[str, str]  # the term of each coefficient whose name is not its term's

    @staticmethod
    def of(labels: object, terms: Mapping[str, str]) -> "Labeller":
        """Check the option `labels`."""
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(isinstance(x, str) for x in labels.values()):
            raise ArgumentError("`labels` must be a dict of text, such as {'educ': 'Schooling'}.")
        return Labeller({str(name): label for name, label in labels.items()}, terms)

    def whole(self, name: str) -> str | None:
        """The label of a term or a coefficient, in whichever order its variables were written."""
        if name in self.labels:
            return self.labels[name]
        term = _term_key(name)
        matches = (label for key, label in self.labels.items() if _term_key(key) == term)
        return next(matches, None)

    def word(self, name: str) -> str:
        """The label of exactly this name, or else the name."""
        return self.labels.get(name, name)

    def term(self, term: str) -> str:
        """A term's own label, or else its variables' labels, joined by ×."""
        names = factors_of(variables_of(term))
        label = self.whole(term)
        return " × ".join(map(self.word, names)) if label is None else label

    def coefficient(self, name: str) -> str:
        """A coefficient's own label, or else its variables' labels, each with its category."""
        if (own_label := self.whole(name)) is not None:
            return own_label
        if not name:
            return name
        variables = factors_of(self.terms.get(name, name))
        parts = factors_of(name)
        is_labelled = any({part, variables_of(part)} & self.labels.keys() for part in variables)
        if not is_labelled or len(parts) != len(variables):
            return name
        return " × ".join(map(self._part, parts, variables))

    def _part(self, part: str, variable: str) -> str:
        """Label one part of an interaction, such as 'Region: west' for 'region[T.west]'."""
        suffix = part.removeprefix(variable)
        if part in self.labels or suffix == part:
            return self.word(part)
        level = _LEVEL.fullmatch(suffix)
        return self.term(variable) + (suffix if level is None else f": {level[1]}")


def _term_key(name: str) -> tuple[str, ...]:
    """A key that is equal for two spellings of a term, such as 'a:b' and 'b:a'.

    It is `canonical_name`, except that the fixed effect 'a^b' also gets the key of 'a:b'.
    """
    return canonical_name(name if "(" in name else name.replace("^", ":"))


def _star_levels(stars: object) -> list[float]:
    """The significance levels that the option `stars` asks for."""
    if checks.is_sequence(stars):
        return [checks.fraction("stars", level) for level in stars]
    return list(USUAL_STARS) if checks.flag("stars", stars) else []


def _shown_names(
    fits: list[EstimateTable], keep: TermSelector | None, drop: TermSelector | None
) -> list[str]:
    """The coefficients that `keep` picks, by default all, less those that `drop` picks."""
    kept = all_names(fits) if keep is None else chosen_names("keep", keep, fits)
    dropped = set() if drop is None else set(chosen_names("drop", drop, fits))
    return [name for name in kept if name not in dropped]


def _labelled(column: TableColumn, names: list[str], label: Labeller) -> TableColumn:
    """The column with only the coefficients in `names`, renamed to their labels.

    Coefficients of different fits that get the same label then share a row.
    """
    estimates = column.estimates
    table = estimates.table.loc[[name for name in names if name in estimates.table.index]]
    table = table.rename(index=label.coefficient)
    if not table.index.is_unique:
        twice = table.index[table.index.duplicated()][0]
        raise ArgumentError(f"Two coefficients of one fit have the label {twice!r}; change one.")
    shown = replace(estimates.about, shown=list(table.index))
    return column._replace(estimates=EstimateTable(shown, estimates.tau, table))


def _footer(
    columns: list[TableColumn],
    names: list[str],
    label: Labeller,
    style: CellStyle,
    requested: Names | None,
) -> _Rows:
    """The rows under the coefficients: those `requested`, or else all that say something."""
    abouts = [column.estimates.about for column in columns]
    facts = _fact_rows(columns, label, style)
    if requested is None:
        omitted = [name for name, cells in facts.items() if not any(cells)]
        if len(set(facts["Estimator"]) - {""}) == 1:
            omitted.append("Estimator")
        if not any(about.is_weighted for about in abouts):
            omitted.append("Weighted")
        requested = [name for name in (_EFFECTS, *facts) if name not in omitted]
    rows: _Rows = {}
    for name in checks.names(requested):
        if checks.choice("footer", name, (_EFFECTS, *facts)) == _EFFECTS:
            rows |= _effect_rows(abouts, names, label)
        else:
            rows[label.word(name)] = facts[name]
    return rows


def _effect_rows(abouts: list[ModelDescription], names: list[str], label: Labeller) -> _Rows:
    """A row of Yes and No for each fixed effect, and for each factor that the table leaves out."""
    by_fit = []  # each fit's factors, whether as fixed effects or as dummies
    rows: list[str] = []  # the factors that get a row
    spellings: dict[tuple[str, ...], str] = {}  # the first spelling of each of those
    for about in abouts:
        in_table = {about.terms.get(name, name) for name in names}
        in_fit = {about.terms.get(name, name) for name in about.shown}
        with_dummies = [term for term in about.factors if term in in_fit]
        left_out = [term for term in with_dummies if term not in in_table]
        rows += [
            spellings.setdefault(_term_key(name), name) for name in (*about.effects, *left_out)
        ]
        by_fit.append([*about.effects, *with_dummies])
    factors = dict.fromkeys(map(label.term, rows))
    labelled = [
        {label.term(spellings.get(_term_key(name), name)) for name in terms} for terms in by_fit
    ]
    return {
        f"{factor} {label.word(_EFFECTS)}": [
            label.word("Yes" if factor in terms else "No") if about.estimator else ""
            for terms, about in zip(labelled, abouts, strict=True)
        ]
        for factor in factors
    }


def _fact_rows(columns: list[TableColumn], label: Labeller, style: CellStyle) -> _Rows:
    """Every row that the footer can have, except those of the fixed effects."""
    abouts = [column.estimates.about for column in columns]
    return {
        "Response": [label.word(about.response) for about in abouts],
        "Estimator": [label.word(about.estimator) for about in abouts],
        "Quantile": [_quantile_cell(column.estimates) for column in columns],
        "Weighted": [
            label.word("Yes" if about.is_weighted else "No") if about.estimator else ""
            for about in abouts
        ],
        "Standard errors": [label.word(about.errors) for about in abouts],
        "Clustered by": [", ".join(map(label.word, about.clusters)) for about in abouts],
        "Clusters": [", ".join(map(str, about.clusters.values())) for about in abouts],
        "Rows": [str(column.nobs or "") for column in columns],
        "Loss": [style.number(column.loss) for column in columns],
    }


def _quantile_cell(fit: EstimateTable) -> str:
    """The quantile, or "mean". A tidy frame without one, which has no estimator, may be either."""
    return "" if fit.tau is None and not fit.about.estimator else quantile_label(fit.tau)


def _user_rows(
    rows: Mapping[str, Sequence[object]] | None, columns: int, style: CellStyle
) -> _Rows:
    """Check and format the option `rows`, for a table with so many `columns`."""
    if not isinstance(rows, Mapping | None):
        raise ArgumentError("`rows` must be a dict, such as {'Controls': ['No', 'Yes']}.")
    formatted = {}
    for name, values in (rows or {}).items():
        cells = [style.number(value) for value in values] if checks.is_sequence(values) else []
        if len(cells) != columns:
            raise ArgumentError(f"The row {name!r} needs a list of {columns} values, one a column.")
        formatted[str(name)] = cells
    return formatted


def _overhang(text: str) -> int:
    """The number of stars and closing brackets after a cell's last digit; 0 if it is no number."""
    return len(text) - len(text.rstrip("*)]")) if _NUMBERS.fullmatch(text) else 0


def _typeset(text: str) -> str:
    """A cell in LaTeX. Numbers get true minus signs and powers of ten, and raised stars."""
    match = _NUMBERS.fullmatch(text)
    if match is None:
        return latex_escape(text)
    numbers = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", match["numbers"])
    stars = f"{{}}^{{{match['stars']}}}" if match["stars"] else ""
    return f"${numbers}{stars}$"
