"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.base import Result
from qavg.results.rq import RQResult
from qavg.results.summary import Summary, cell


def side_by_side(fits: Mapping[str, Result]) -> pd.DataFrame:
    """The coefficients as text, each with its standard error below it where there is one."""
    shown = {label: fit._coefficient_table() for label, fit in fits.items()}
    coefs = {
        label: t.iloc[:, 0] if t.shape[1] == 1 else fits[label].params for label, t in shown.items()
    }
    errors = {
        label: fit.bse
        for label, fit in fits.items()
        if isinstance(fit, RQResult) and fit.se != "rank" and fit._has_inference
    }
    index, rows = [], []
    for name in dict.fromkeys(name for values in coefs.values() for name in values.index):
        below = [f"({cell(errors[c][name])})" if name in errors.get(c, ()) else "" for c in fits]
        index += [name] + [""] * any(below)
        rows += [[cell(values.get(name)) for values in coefs.values()]] + [below] * any(below)
    return pd.DataFrame(rows, index, list(fits))


def coefficient_table(fits: Any) -> Summary:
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
    listed = fits if isinstance(fits, list | tuple | Mapping) else [fits]
    named = (
        listed if isinstance(listed, Mapping) else {f"({i + 1})": f for i, f in enumerate(listed)}
    )
    singles = {
        str(label) if single is fit else f"{label} " * (len(named) > 1) + f"{single.tau:g}": single
        for label, fit in named.items()
        for single in getattr(fit, "_fits", [fit])
    }
    if not singles or not all(isinstance(fit, Result) for fit in singles.values()):
        raise ArgumentError("coefficient_table needs a list or a dict of fitted qavg models.")
    footer = {
        label: [
            fit._design.response_name,
            fit._common_facts()[0][1],
            str(fit.nobs),
            cell(fit.objective),
        ]
        for label, fit in singles.items()
    }
    body = side_by_side(singles)
    table = pd.concat([body, pd.DataFrame(footer, ["Response", "Quantile", "Rows", "Loss"])])
    notes = ["Standard errors are in parentheses."] * ("" in body.index)
    return Summary("Coefficients", "", [], [("", table)], notes)
