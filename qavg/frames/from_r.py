"""Objects that come from R through rpy2. It is imported only once the caller has done so."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from qavg.exceptions import DataError, FormulaError

CONTRASTS = "qavg.contrasts"  # in a frame's attrs: the kind of contrasts that R gives a column
_KNOWN = ("treatment", "sum", "helmert", "poly")


def is_r(value: Any) -> bool:
    return type(value).__module__.startswith("rpy2.")


def _call(function: str, *args: Any) -> Any:
    from rpy2 import rinterface

    return rinterface.baseenv[function](*args)


def without_na(series: pd.Series) -> pd.Series:
    """rpy2's own conversion leaves R's NA in a column as an object; make it a missing value."""
    if "rpy2" not in sys.modules or series.dtype != object:
        return series
    is_na = np.fromiter((is_r(v) and type(v).__name__.startswith("NA") for v in series), bool)
    return series.mask(is_na, None) if is_na.any() else series


def formula(value: Any) -> str:
    if "formula" not in tuple(value.rclass):
        raise FormulaError(f"An R object of class {value.rclass[0]!r} is not a formula.")
    return " ".join(line.strip() for line in _call("deparse", value))


def column(vector: Any) -> Any:
    """An R vector as an array, with NA and a factor's levels intact."""
    classes = set(vector.rclass)
    missing = np.array(list(_call("is.na", vector)), bool)
    if "factor" in classes:
        codes = np.where(missing, 0, list(_call("as.double", vector))).astype(int) - 1
        levels = list(_call("paste", _call("levels", vector)))
        return pd.Categorical.from_codes(codes, levels, ordered="ordered" in classes)
    if _call("is.character", vector)[0]:
        return np.where(missing, np.array(None), np.array(list(vector), object))
    if _call("is.list", vector)[0] or _call("NCOL", vector)[0] > 1:
        raise DataError("An R column is a list or a matrix; give each variable its own column.")
    values = np.array(list(_call("as.double", vector)), float)
    if classes & {"Date", "POSIXct"}:
        return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
    return pd.array(values, dtype="boolean") if _call("is.logical", vector)[0] else values


def frame(value: Any) -> pd.DataFrame:
    from rpy2 import rinterface

    if "matrix" in tuple(value.rclass):
        value = _call("as.data.frame", value)
    if "data.frame" not in tuple(value.rclass):
        raise DataError(f"An R object of class {value.rclass[0]!r} is not a data frame.")
    vectors = rinterface.ListSexpVector(value)
    table = pd.DataFrame({place: column(vector) for place, vector in enumerate(vectors)})
    table.columns = list(_call("names", value))
    if _call(".row_names_info", value)[0] > 0:
        table.index = list(_call("row.names", value))
    kinds = zip(table.columns, map(_contrasts, vectors), strict=True)
    table.attrs[CONTRASTS] = {name: kind for name, kind in kinds if kind != "treatment"}
    return table


def _contrasts(vector: Any) -> str:
    """The kind of contrasts that R would use for a column."""
    from rpy2 import rinterface

    if "contrasts" not in vector.list_attrs():
        return "poly" if "ordered" in tuple(vector.rclass) else "treatment"
    given, size = vector.do_slot("contrasts"), _call("nlevels", vector)
    for kind in _KNOWN:
        usual = rinterface.evalr(f"stats::contr.{kind}")(size)
        if list(given) == [f"contr.{kind}"] or list(given) == list(usual):
            return kind
    raise DataError(
        "An R factor has a contrast matrix of its own. Remove it with contrasts(x) <- NULL, and "
        "use C() or relevel() in the formula."
    )
