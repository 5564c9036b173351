"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.base import Result, estimates_of, model_of
from qavg.results.by_quantile import ByQuantile
from qavg.results.model import quantile_label
from qavg.results.summary import Summary, cell

Fitted: TypeAlias = Result | ByQuantile[Result]
ERRORS_NOTE = "Standard errors are in parentheses."


def coefficient_table(fits: Fitted | Sequence[Fitted] | Mapping[Any, Fitted]) -> Summary:
    """The coefficients of several fits in one table, as text, HTML or LaTeX.

    Parameters
    ----------
    fits : list of results, or dict of them by name
        A result at several quantiles gives a column for each.

    Notes
    -----
    In R: ``modelsummary(list(fit1, fit2))``.

    Examples
    --------
    >>> from qavg import csa, datasets, rq
    >>> wage, formula = datasets.load_wage(), "lwage ~ educ + tenure + female"
    >>> table = coefficient_table({"rq": rq(formula, wage), "csa": csa(formula, wage)})
    >>> table.as_latex().splitlines()[0]
    '\\\\begin{center}'
    """
    columns = _by_heading(fits)
    if not columns or not all(isinstance(fit, Result) for fit in columns.values()):
        raise ArgumentError("coefficient_table needs a list or a dict of fitted qavg models.")
    body = side_by_side(columns)
    footer = pd.DataFrame({heading: _footer(fit) for heading, fit in columns.items()})
    return Summary(
        title="Coefficients",
        subtitle="",
        facts=[],
        tables=[("", pd.concat([body, footer]))],
        notes=[ERRORS_NOTE] if "" in body.index else [],
    )


def side_by_side(fits: Mapping[str, Result]) -> pd.DataFrame:
    """The coefficients as text, each with its standard error below it where there is one."""
    estimates = [estimates_of(fit) for fit in fits.values()]
    names = dict.fromkeys(name for coef, _ in estimates for name in coef.index)
    index = []
    rows = []
    for name in names:
        index.append(name)
        rows.append([cell(coef.get(name)) for coef, _ in estimates])
        below = [_in_parentheses(errors, name) for _, errors in estimates]
        if any(below):
            index.append("")
            rows.append(below)
    return pd.DataFrame(rows, index, list(fits))


def _by_heading(fits: Fitted | Sequence[Fitted] | Mapping[Any, Fitted]) -> dict[str, Result]:
    """A fit at one quantile for each column of the table."""
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        listed = fits if isinstance(fits, Sequence) else [fits]
        named = {f"({place})": fit for place, fit in enumerate(listed, 1)}
    columns: dict[str, Result] = {}
    for name, fit in named.items():
        if isinstance(fit, ByQuantile):
            prefix = f"{name} " if len(named) > 1 else ""
            columns |= {f"{prefix}{single.tau:g}": single for single in fit}
        else:
            columns[str(name)] = fit
    return columns


def _footer(fit: Result) -> dict[str, str]:
    return {
        "Response": model_of(fit).design.response_name,
        "Quantile": quantile_label(fit.tau),
        "Rows": str(fit.nobs),
        "Loss": cell(fit.objective),
    }


def _in_parentheses(errors: pd.Series | None, name: str) -> str:
    if errors is None or name not in errors:
        return ""
    return f"({cell(errors[name])})"
