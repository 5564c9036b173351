"""Runs R code on Python values, through rpy2."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from validation.report import Unavailable


@functools.cache
def robjects() -> Any:
    """rpy2's `robjects`, with quantreg and splines attached."""
    try:
        from rpy2 import robjects

        robjects.r("suppressMessages({library(quantreg); library(splines)})")
    except Exception as error:
        raise Unavailable(
            f"R, quantreg and rpy2 are needed, but do not load ({error}). "
            "vignettes/evidence/reproducing.md says how to install them."
        ) from error
    return robjects


def to_r(value: Any) -> Any:
    ro = robjects()
    if isinstance(value, pd.DataFrame):
        from rpy2.robjects import pandas2ri

        with (ro.default_converter + pandas2ri.converter).context() as converter:
            return converter.py2rpy(value.reset_index(drop=True))
    if isinstance(value, list) and value and isinstance(value[0], list | np.ndarray):
        return ro.r["list"](*map(to_r, value))
    array = np.asarray(value)
    if array.dtype.kind in "OU":
        return ro.StrVector(array.ravel().tolist())
    vector = ro.FloatVector(array.astype(float).ravel(order="F").tolist())
    return ro.r["matrix"](vector, nrow=len(array)) if array.ndim == 2 else vector


def r(code: str, **values: Any) -> Any:
    """The value of `code` as a float array, with `values` as its variables and no warnings."""
    ro = robjects()
    function = ro.r(f"function({', '.join(values)}) suppressWarnings({{ {code} }})")
    result = function(*map(to_r, values.values()))
    shape = ro.r["dim"](result)
    flat = np.array(list(ro.r["as.double"](result)))
    return flat if shape is ro.NULL else flat.reshape(list(shape), order="F")
