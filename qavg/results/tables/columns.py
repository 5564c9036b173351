"""The fits that a table sets side by side, as its columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.by_quantile import ByQuantile
from qavg.results.description import EstimateTable, ModelDescription, factors_of
from qavg.results.estimates import EstimationResult

_PLAIN_FACTOR = re.compile(r"^(?:C|factor|as\.factor)\(([^(),]*)\)$")
_FOREIGN_MEMBERS = ("conf_int", "params", "bse", "tvalues", "pvalues", "nobs", "model")


class StatsmodelsResult(Protocol):
    """A result of statsmodels."""

    params: Any
    bse: Any
    tvalues: Any
    pvalues: Any
    nobs: Any
    model: Any

    def conf_int(self, alpha: float) -> Any: ...


Fitted: TypeAlias = EstimationResult | ByQuantile[EstimationResult] | StatsmodelsResult
TableInput: TypeAlias = Fitted | Sequence[Fitted] | Mapping[Any, Fitted]


class TableColumn(NamedTuple):
    group: str  # the name of its fit; empty for a lone one
    level: str  # its quantile, if that fit has several
    estimates: EstimateTable
    nobs: int
    loss: float | None

    @property
    def heading(self) -> str:
        return f"{self.group} {self.level}".strip() if self.level else self.group


def columns_of(fits: TableInput, alpha: float) -> list[TableColumn]:
    if isinstance(fits, Mapping):
        named = [(str(name), fit) for name, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, Sequence) else [fits]
        named = [(f"({place})", fit) for place, fit in enumerate(listed, 1)]
    if not named:
        raise _not_fits()
    columns = []
    for name, fit in named:
        if isinstance(fit, ByQuantile):
            group = name if len(named) > 1 else ""
            columns += [_column(group, f"{single.tau:g}", single, alpha) for single in fit]
        else:
            columns.append(_column(name, "", fit, alpha))
    if len({column.heading for column in columns}) < len(columns):
        raise ArgumentError("Two of the fits would have the same heading; give them other names.")
    return _with_one_spelling(columns)


def _column(group: str, level: str, fit: object, alpha: float) -> TableColumn:
    if isinstance(fit, EstimationResult):
        return TableColumn(group, level, fit._estimates(alpha), fit.nobs, fit._loss)
    if _is_foreign(fit) and np.ndim(fit.params) == 1:
        return TableColumn(group, level, _of_statsmodels(fit, alpha), int(fit.nobs), None)
    raise _not_fits()


def _is_foreign(fit: object) -> TypeGuard[StatsmodelsResult]:
    """From Python 3.12, `isinstance` with a protocol misses what statsmodels' wrappers pass on."""
    return all(hasattr(fit, name) for name in _FOREIGN_MEMBERS)


def _not_fits() -> ArgumentError:
    return ArgumentError(
        "coefficient_table needs a list or a dict of fitted models, of qavg or statsmodels. Of "
        "tau='all', take some quantiles, as in fit[[0.1, 0.9]]."
    )


def _of_statsmodels(fit: StatsmodelsResult, alpha: float) -> EstimateTable:
    given = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    names = ["Intercept" if name == "const" else str(name) for name in given]
    values = [fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha)]
    headings = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    terms = {name: _term_of(name) for name in names if _term_of(name) != name}
    about = ModelDescription(
        formula=str(getattr(fit.model, "formula", "")),
        response=str(fit.model.endog_names),
        estimator=type(fit.model).__name__,
        is_weighted=_is_weighted(fit.model),
        is_nearest_plane=False,
        shown=names,
        intercept="Intercept",
        terms=terms,
        factors=list(dict.fromkeys(term for name, term in terms.items() if _is_dummy(name))),
        effects=[],
        errors=str(getattr(fit, "cov_type", "nonrobust")),
        clusters={},
    )
    table = pd.DataFrame(np.column_stack(values), names, headings)
    return EstimateTable(about, getattr(fit, "q", None), table)


def _is_weighted(model: object) -> bool:
    if type(model).__name__ == "RLM":  # its weights are its own findings
        return False
    given = (getattr(model, name, None) for name in ("weights", "freq_weights", "var_weights"))
    return any(np.ptp(weights) for weights in given if weights is not None)


def _term_of(name: str) -> str:
    return ":".join(own.partition("[")[0] for own in factors_of(name))


def _is_dummy(name: str) -> bool:
    return all(own.startswith("C(") or "[T." in own for own in factors_of(name))


def _with_one_spelling(columns: list[TableColumn]) -> list[TableColumn]:
    """'b:a' takes the name 'a:b' that an earlier fit has, as 'C(g)[T.v]' does 'factor(g)[T.v]'."""
    spellings: dict[tuple[str, ...], str] = {}
    terms: dict[str, str] = {}  # of those spellings
    alike = []
    for column in columns:
        about, tau, table = column.estimates
        names = {name: spellings.get(essence(name), name) for name in about.shown}
        if len(set(names.values())) < len(names):  # it has both spellings itself
            names = {name: name for name in about.shown}
        for name, spelling in names.items():
            spellings.setdefault(essence(name), spelling)
            terms.setdefault(spelling, about.terms.get(name, name))
        renamed = {about.terms.get(name, name): terms[own] for name, own in names.items()}
        about = replace(
            about,
            shown=list(names.values()),
            terms={own: terms[own] for own in names.values() if terms[own] != own},
            factors=[renamed.get(term, term) for term in about.factors],
        )
        alike.append(
            column._replace(estimates=EstimateTable(about, tau, table.rename(index=names)))
        )
    return alike


def essence(name: str) -> tuple[str, ...]:
    """What two names of one regressor share. Other contrasts give other regressors."""
    pieces = []
    for piece in factors_of(name):
        term, bracket, level = piece.removesuffix("[T.True]").partition("[")
        plain = _PLAIN_FACTOR.sub(r"\1", term) if bracket else term
        pieces.append((plain.replace(" ", "") if "(" in plain else plain) + bracket + level)
    return tuple(sorted(pieces))
