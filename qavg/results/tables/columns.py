"""Turns the fits that `coefficient_table` is given into its columns.

`columns_of` makes a `TableColumn` of each fit at each quantile, of qavg, of statsmodels or in a
tidy frame.
One regressor may be spelled in several ways, such as "a:b" and "b:a". It gets one name in all the
columns, so that it takes one row.

Names follow patsy: "C(g)[T.b]" is the dummy for the category b of the factor g, and "C(g)" is its
term. A `level` is such a category in `canonical_name`, but a quantile in `TableColumn`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.frames.tables import to_pandas
from qavg.results.by_quantile import ByQuantile
from qavg.results.description import EstimateTable, ModelDescription, factors_of
from qavg.results.estimates import EstimationResult
from qavg.results.tables import tidy

_PLAIN_FACTOR = re.compile(r"^(?:C|factor|as\.factor)\(([^(),]*)\)$")
_STATSMODELS_MEMBERS = ("conf_int", "params", "bse", "tvalues", "pvalues", "nobs", "model")


class StatsmodelsResult(Protocol):
    """A result of statsmodels."""

    params: Any
    bse: Any
    tvalues: Any
    pvalues: Any
    nobs: Any
    model: Any

    def conf_int(self, alpha: float) -> Any: ...


Fitted: TypeAlias = (
    EstimationResult | ByQuantile[EstimationResult] | StatsmodelsResult | pd.DataFrame
)
TableInput: TypeAlias = Fitted | Sequence[Fitted] | Mapping[Any, Fitted]


class TableColumn(NamedTuple):
    """One fit at one quantile."""

    group: str  # the name of the fit; empty if the table has only one fit, at several quantiles
    level: str  # the quantile as text if the fit has several, or else empty
    estimates: EstimateTable
    nobs: int | None  # None for a tidy frame
    loss: float | None

    @property
    def heading(self) -> str:
        return f"{self.group} {self.level}".strip() if self.level else self.group


def columns_of(fits: TableInput, alpha: float) -> list[TableColumn]:
    """A column for each fit at each of its quantiles, with intervals at level 1 - alpha."""
    if isinstance(fits, Mapping):
        named = [(str(name), fit) for name, fit in fits.items()]
    else:
        listed = fits if isinstance(fits, Sequence) else [fits]
        named = [(f"({place})", fit) for place, fit in enumerate(listed, 1)]
    if not named:
        raise _not_fits()
    columns = []
    for name, fit in named:
        group = name if len(named) > 1 else ""
        if isinstance(fit, ByQuantile):
            columns += [_column(group, f"{single.tau:g}", single, alpha) for single in fit]
        elif not isinstance(fit, EstimationResult) and hasattr(fit, "columns"):
            each = tidy.estimates_of(to_pandas(fit, "fits"), alpha)
            headings = [(name, "")] if len(each) == 1 else [(group, f"{own.tau:g}") for own in each]
            pairs = zip(headings, each, strict=True)
            columns += [TableColumn(*heading, own, None, None) for heading, own in pairs]
        else:
            columns.append(_column(name, "", fit, alpha))
    if len({column.heading for column in columns}) < len(columns):
        raise ArgumentError("Two of the fits would have the same heading; give them other names.")
    return _with_one_spelling(columns)


def _column(group: str, level: str, fit: object, alpha: float) -> TableColumn:
    """The column of one result of qavg or of statsmodels."""
    if isinstance(fit, EstimationResult):
        return TableColumn(group, level, fit._estimates(alpha), fit.nobs, fit._loss)
    if _is_statsmodels(fit) and np.ndim(fit.params) == 1:
        return TableColumn(group, level, _of_statsmodels(fit, alpha), int(fit.nobs), None)
    raise _not_fits()


def _is_statsmodels(fit: object) -> TypeGuard[StatsmodelsResult]:
    """Whether `fit` has the members of a `StatsmodelsResult`.

    From Python 3.12, `isinstance` with a protocol misses what statsmodels' wrappers forward.
    """
    return all(hasattr(fit, name) for name in _STATSMODELS_MEMBERS)


def _not_fits() -> ArgumentError:
    return ArgumentError(
        "coefficient_table needs a list or a dict of fitted models, of qavg or statsmodels, or "
        "of tidy frames. Of tau='all', take some quantiles, as in fit[[0.1, 0.9]]."
    )


def _of_statsmodels(fit: StatsmodelsResult, alpha: float) -> EstimateTable:
    """The estimates and the description of a result of statsmodels."""
    exog_names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.exog_names
    names = ["Intercept" if name == "const" else str(name) for name in exog_names]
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
    return EstimateTable(about, getattr(fit, "q", None), table)  # `q` is QuantReg's quantile


def _is_weighted(model: object) -> bool:
    """Whether a model of statsmodels was given unequal weights."""
    if type(model).__name__ == "RLM":  # it estimates its weights itself
        return False
    each_kind = (getattr(model, name, None) for name in ("weights", "freq_weights", "var_weights"))
    return any(np.ptp(weights) for weights in each_kind if weights is not None)


def _term_of(name: str) -> str:
    """The term of one of patsy's coefficients: 'C(g):x' for 'C(g)[T.b]:x'."""
    return ":".join(part.partition("[")[0] for part in factors_of(name))


def _is_dummy(name: str) -> bool:
    """Whether every part of a coefficient's name is a level of a factor."""
    return all(part.startswith("C(") or "[T." in part for part in factors_of(name))


def _with_one_spelling(columns: list[TableColumn]) -> list[TableColumn]:
    """Rename each coefficient to the spelling of the first fit that has the same regressor.

    So 'b:a' takes an earlier fit's name 'a:b', and 'C(g)[T.v]' takes 'factor(g)[T.v]'.
    """
    spellings: dict[tuple[str, ...], str] = {}
    terms: dict[str, str] = {}  # of those spellings
    respelled = []
    for column in columns:
        about, tau, table = column.estimates
        names = {name: spellings.get(canonical_name(name), name) for name in about.shown}
        if len(set(names.values())) < len(names):  # it has both spellings itself
            names = {name: name for name in about.shown}
        for name, spelling in names.items():
            spellings.setdefault(canonical_name(name), spelling)
            terms.setdefault(spelling, about.terms.get(name, name))
        renamed = {about.terms.get(name, name): terms[new] for name, new in names.items()}
        about = replace(
            about,
            shown=list(names.values()),
            terms={new: terms[new] for new in names.values() if terms[new] != new},
            factors=[renamed.get(term, term) for term in about.factors],
        )
        respelled.append(
            column._replace(estimates=EstimateTable(about, tau, table.rename(index=names)))
        )
    return respelled


def canonical_name(name: str) -> tuple[str, ...]:
    """A key that is equal for two names of one regressor.

    It ignores the order of an interaction, spaces within calls, "[T.True]", and a plain C() or
    factor() before a level. A call that sets contrasts stays, since it gives other regressors.
    """
    parts = []
    for part in factors_of(name):
        term, bracket, level = part.removesuffix("[T.True]").partition("[")
        plain = _PLAIN_FACTOR.sub(r"\1", term) if bracket else term
        parts.append((plain.replace(" ", "") if "(" in plain else plain) + bracket + level)
    return tuple(sorted(parts))
