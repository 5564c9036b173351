"""Objects that come from R through rpy2. It is imported only once the caller has done so."""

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
_KNOWN: tuple[RContrast, ...] = get_args(RContrast)

_Converted: TypeAlias = (
    "Floats | NDArray[np.object_] | pd.DatetimeIndex | pd.api.extensions.ExtensionArray"
)


class RVector(RObject, Protocol):
    """An object of R as a vector, which is how rpy2 holds all data."""

    def __iter__(self) -> Iterator[object]: ...

    def list_attrs(self) -> Collection[str]: ...

    def do_slot(self, name: str, /) -> "RVector": ...


def is_r(value: object) -> TypeGuard[RVector]:
    return type(value).__module__.startswith("rpy2.")


def _call(function: str, value: RObject) -> RVector:
    """What a function of base R returns."""
    from rpy2 import rinterface

    result: RVector = rinterface.baseenv[function](value)
    return result


def _ask(function: str, value: RObject) -> int:
    """The one whole number, or truth value, that a function of base R returns."""
    from rpy2 import rinterface

    return int(rinterface.baseenv[function](value)[0])


def _is_na(value: object) -> bool:
    return is_r(value) and type(value).__name__.startswith("NA")


def without_na(series: pd.Series) -> pd.Series:
    """rpy2's own conversion leaves R's NA in a column as an object; make it a missing value."""
    if "rpy2" not in sys.modules or series.dtype != object:
        return series
    is_na = np.fromiter(map(_is_na, series), bool)
    return series.mask(is_na, None) if is_na.any() else series


def formula(value: RObject) -> str:
    return " ".join(str(line).strip() for line in _call("deparse", value))


def column(vector: RVector) -> _Converted:
    """An R vector as an array, with NA and a factor's levels intact."""
    classes = set(vector.rclass)
    if "POSIXlt" in classes:
        return column(_call("as.POSIXct", vector))
    if _ask("is.list", vector) or _ask("NCOL", vector) > 1:
        # Cells that are no single values, which are refused only if a model uses the column.
        return np.fromiter(([] for _ in range(_ask("NROW", vector))), object)
    missing = np.array(list(_call("is.na", vector)), bool)
    if "factor" in classes:
        return _factor(vector, missing, ordered="ordered" in classes)
    if _ask("is.character", vector):
        return np.where(missing, np.array(None), np.array(list(vector), object))
    values = _doubles(vector)
    if "Date" in classes:
        return pd.to_datetime(values, unit="D")
    if "POSIXct" in classes:
        return _times(vector, values)
    if _ask("is.logical", vector):
        return pd.arrays.BooleanArray(values == 1, missing)
    return values


def _times(vector: RVector, seconds: Floats) -> pd.DatetimeIndex:
    """In their own zone. Without one, R shows the local times of its session, and so do these."""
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


def frame(value: RObject) -> pd.DataFrame:
    from rpy2 import rinterface

    if "matrix" in tuple(value.rclass):
        value = _call("as.data.frame", value)
    if "data.frame" not in tuple(value.rclass):
        raise DataError(f"An R object of class {value.rclass[0]!r} is not a data frame.")
    vectors = rinterface.ListSexpVector(value)
    table = pd.DataFrame({place: column(vector) for place, vector in enumerate(vectors)})
    table.columns = list(_call("names", value))
    has_row_names = _ask(".row_names_info", value) > 0
    if has_row_names:
        table.index = list(_call("row.names", value))
    kinds = zip(table.columns, map(_contrasts, vectors), strict=True)
    table.attrs[CONTRASTS] = {name: kind for name, kind in kinds if kind != "treatment"}
    return table


def _contrasts(vector: RVector) -> RContrast:
    """The kind of contrasts that R would use for a column."""
    from rpy2 import rinterface

    if "contrasts" not in vector.list_attrs():
        return "poly" if "ordered" in tuple(vector.rclass) else "treatment"
    given = list(vector.do_slot("contrasts"))  # a function's name, or a matrix
    size = _call("nlevels", vector)
    for kind in _KNOWN:
        usual = list(rinterface.evalr(f"stats::contr.{kind}")(size))
        if given in ([f"contr.{kind}"], usual):
            return kind
    raise DataError(
        "An R factor has a contrast matrix of its own. Remove it with contrasts(x) <- NULL, and "
        "use C() or relevel() in the formula."
    )
