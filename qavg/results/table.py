"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import pandas as pd

from qavg.core import checks
from qavg.core.types import Below, Names
from qavg.data.calls import entry_point
from qavg.exceptions import ArgumentError
from qavg.results import about
from qavg.results.about import EstimateTable, ModelDescription, TermSelector
from qavg.results.cells import USUAL_STARS, CellStyle
from qavg.results.columns import TableColumn, TableInput, columns_of
from qavg.results.labels import Labeller, parts_of
from qavg.results.model import quantile_label
from qavg.results.paper import CoefficientTable
from qavg.results.summary import DIGITS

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
    label = Labeller.of(labels, about.terms_by_name(each))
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
    kept = about.all_names(fits) if keep is None else about.chosen_names("keep", keep, fits)
    dropped = set() if drop is None else set(about.chosen_names("drop", drop, fits))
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
