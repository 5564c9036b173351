"""Data frames, vectors and formulas that come from R through rpy2, as pandas objects and text.

The conversion keeps what rpy2's own would lose: NA, the levels and contrasts of factors, and time
zones. rpy2 is imported only for an object that came from it, so it is never needed otherwise.
"""

import sys
import zoneinfo
from collections.abc import Collection, Iterator
from typing import Literal, Protocol, TypeAlias, TypeGuard, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Mask
from qavg.core.types import RObject
from qavg.exceptions import DataError

CONTRASTS = "qavg.contrasts"  # in a frame's attrs: the kind of contrasts that R gives a column
RContrast: TypeAlias = Literal["treatment", "sum", "helmert", "poly"]
_CONTRAST_KINDS: tuple[RContrast, ...] = get_args(RContrast)

_Converted: TypeAlias = (
    "Floats | NDArray[np.object_] | pd.DatetimeIndex | pd.api.extensions.ExtensionArray"
)


class RVector(RObject, Protocol):
    """An object of R as a vector, which is how rpy2 holds all data."""

    def __iter__(self) -> Iterator[object]: ...

    def list_attrs(self) -> Collection[str]: ...

    def do_slot(self, name: str, /) -> "RVector": ...


def is_r(value: object) -> TypeGuard[RVector]:
    """Whether this is an object of rpy2."""
    return type(value).__module__.startswith("rpy2.")


def frame(value: RObject) -> pd.DataFrame:
    """An R data frame or matrix as a pandas frame, with the factors' contrasts in `attrs`."""
    from rpy2 import rinterface

    if "matrix" in tuple(value.rclass):
        value = _call("as.data.frame", value)
    if "data.frame" not in tuple(value.rclass):
        raise DataError(f"An R object of class {value.rclass[0]!r} is not a data frame.")
    vectors = rinterface.ListSexpVector(value)
    table = pd.DataFrame({place: column(vector) for place, vector in enumerate(vectors)})
    table.columns = list(_call("names", value))
    # R's count is negative if the row names are only the automatic 1, 2, ...
    has_row_names = _call_for_int(".row_names_info", value) > 0
    if has_row_names:
        table.index = list(_call("row.names", value))
    kinds = zip(table.columns, map(_contrasts, vectors), strict=True)
    table.attrs[CONTRASTS] = {name: kind for name, kind in kinds if kind != "treatment"}
    return table


def without_na(series: pd.Series) -> pd.Series:
    """Replace the objects that rpy2's own conversion leaves for R's NA with missing values."""
    if "rpy2" not in sys.modules or series.dtype != object:
        return series
    is_na = np.fromiter(map(_is_na, series), bool)
    return series.mask(is_na, None) if is_na.any() else series


def formula(value: RObject) -> str:
    """The text of an R formula."""
    return " ".join(str(line).strip() for line in _call("deparse", value))


def column(vector: RVector) -> _Converted:
    """An R vector as an array, with NA and a factor's levels intact."""
    classes = set(vector.rclass)
    if "POSIXlt" in classes:
        return column(_call("as.POSIXct", vector))
    if _call_for_int("is.list", vector) or _call_for_int("NCOL", vector) > 1:
        # A list or a matrix as a column. Each cell becomes an empty list, which `frames.columns`
        # refuses, but only if a model uses the column.
        return np.fromiter(([] for _ in range(_call_for_int("NROW", vector))), object)
    missing = np.array(list(_call("is.na", vector)), bool)
    if "factor" in classes:
        return _factor(vector, missing, ordered="ordered" in classes)
    if _call_for_int("is.character", vector):
        return np.where(missing, np.array(None), np.array(list(vector), object))
    values = _doubles(vector)
    if "Date" in classes:
        return pd.to_datetime(values, unit="D")
    if "POSIXct" in classes:
        return _times(vector, values)
    if _call_for_int("is.logical", vector):
        return pd.arrays.BooleanArray(values == 1, missing)
    return values


def _times(vector: RVector, seconds: Floats) -> pd.DatetimeIndex:
    """A POSIXct vector, given as `seconds` since 1970, as dates in its own time zone.

    Without a known zone, the result has the local times that R's session would show.
    """
    zone = str(next(iter(vector.do_slot("tzone")))) if "tzone" in vector.list_attrs() else ""
    if zone in zoneinfo.available_timezones():
        return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone)
    from rpy2 import rinterface

    local = rinterface.evalr("function(x) as.POSIXct(format(x, '%F %T'), 'UTC')")(vector)
    return pd.to_datetime(_doubles(local) + seconds % 1, unit="s")


def _doubles(vector: RObject) -> Floats:
    return np.array(list(_call("as.double", vector)), float)


def _factor(vector: RObject, missing: Mask, ordered: bool) -> pd.api.extensions.ExtensionArray:
    codes = np.where(missing, 0, _doubles(vector)).astype(int) - 1  # R counts from 1
    levels = pd.Index(list(_call("paste", _call("levels", vector))))
    return pd.Categorical.from_codes(codes, levels, ordered=ordered)


def _contrasts(vector: RVector) -> RContrast:
    """The kind of contrasts that R would use for a column."""
    from rpy2 import rinterface

    if "contrasts" not in vector.list_attrs():
        return "poly" if "ordered" in tuple(vector.rclass) else "treatment"
    attribute = list(vector.do_slot("contrasts"))  # a function's name, or a matrix
    n_levels = _call("nlevels", vector)
    for kind in _CONTRAST_KINDS:
        standard_matrix = list(rinterface.evalr(f"stats::contr.{kind}")(n_levels))
        if attribute in ([f"contr.{kind}"], standard_matrix):
            return kind
    raise DataError(
        "An R factor has a contrast matrix of its own. Remove it with contrasts(x) <- NULL, and "
        "use C() or relevel() in the formula."
    )


def _call(function: str, value: RObject) -> RVector:
    """Call a function of base R on one argument."""
    from rpy2 import rinterface

    result: RVector = rinterface.baseenv[function](value)
    return result


def _call_for_int(function: str, value: RObject) -> int:
    """Call a function of base R that returns one whole number or truth value."""
    from rpy2 import rinterface

    return int(rinterface.baseenv[function](value)[0])


def _is_na(value: object) -> bool:
    return is_r(value) and type(value).__name__.startswith("NA")
