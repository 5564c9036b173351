"""A tidy frame as the estimates of `coefficient_table`.

A tidy frame has a row for each estimate, with the columns `term` and `estimate`. It may also have
`tau`, `contrast`, and the errors, tests and intervals that `tidy()` gives, under those names or
under those of R's broom.
"""

import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.description import EstimateTable, ModelDescription

_OF_BROOM = {
    "std.error": "std_error",
    "p.value": "p_value",
    "conf.low": "lower",
    "conf.high": "upper",
}
_NUMBERS = ("estimate", "std_error", "statistic", "p_value", "lower", "upper")
_OF_A_NUMBER = ("dY/dX", "1 - 0", "")  # contrasts that the term's own name says well enough


def estimates_of(frame: pd.DataFrame, alpha: float) -> list[EstimateTable]:
    """The frame's estimates at each of its quantiles, in the order in which those appear.

    Its intervals are to have the coverage 1 - alpha. A frame from qavg records its own alpha.
    """
    if "lower" in frame and (own := frame.attrs.get("alpha", alpha)) != alpha:
        raise ArgumentError(
            f"The frame's intervals have alpha={own}, but the table has alpha={alpha}. Give both "
            "the same."
        )
    frame = frame.rename(columns=_OF_BROOM)
    if "term" not in frame and frame.index.name == "term":
        frame = frame.reset_index()
    if not {"term", "estimate"} <= set(frame) or frame.empty or not frame.columns.is_unique:
        raise ArgumentError(
            "A frame in coefficient_table needs rows, and the columns `term` and `estimate`, as "
            "tidy() and marginal_effects() give them."
        )
    if frame["term"].isna().any():
        raise ArgumentError("The frame's `term` is missing in some rows; name each estimate.")
    if "tau" not in frame or frame["tau"].isna().all():
        return [_at_one_tau(frame, None)]
    if frame["tau"].isna().any():
        raise ArgumentError(
            "The frame's `tau` is missing in some rows; give those as another frame."
        )
    by_tau = frame.groupby(_as_numbers(frame, "tau"), sort=False)
    return [_at_one_tau(rows, float(str(tau))) for tau, rows in by_tau]


def _at_one_tau(frame: pd.DataFrame, tau: float | None) -> EstimateTable:
    terms = frame["term"].astype(str).tolist()
    contrasts = frame["contrast"].fillna("").tolist() if "contrast" in frame else [""] * len(frame)
    names = [
        term if contrast in _OF_A_NUMBER else f"{term}[{contrast}]"
        for term, contrast in zip(terms, contrasts, strict=True)
    ]
    if (twice := pd.Index(names).duplicated()).any():
        raise ArgumentError(
            f"The frame has several rows for {names[twice.argmax()]!r}. Give each model's rows as "
            "a frame of its own."
        )
    columns = [name for name in _NUMBERS if name in frame]
    if ("lower" in columns) != ("upper" in columns):
        raise ArgumentError("The frame has only one of `lower` and `upper`; give both or neither.")
    table = pd.DataFrame({name: _as_numbers(frame, name).to_numpy() for name in columns}, names)
    about = ModelDescription(
        formula="",
        response="",
        estimator="",
        is_weighted=False,
        is_nearest_plane=False,
        shown=names,
        intercept="Intercept",
        terms={name: term for name, term in zip(names, terms, strict=True) if name != term},
        factors=[],
        effects=[],
        errors="",
        clusters={},
    )
    return EstimateTable(about, tau, table)


def _as_numbers(frame: pd.DataFrame, column: str) -> pd.Series:
    try:
        return pd.to_numeric(frame[column]).astype(float)
    except (TypeError, ValueError):
        raise ArgumentError(f"The frame's column `{column}` must hold numbers.") from None
