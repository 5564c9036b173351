"""The session with R, through rpy2, which is imported when first needed.

The R functions that the bridge uses are defined in `_HELPERS`. `call` converts Python's values to
R's, and calls one of those functions by name.
"""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.exceptions import DependencyError
from qavg.frames.values import Factor, label

# Users' text reaches these functions as data. Only a formula is parsed, with every name quoted.
_HELPERS = """list(
  rq = function(text, columns, tau, weights) tryCatch(suppressWarnings({
    home <- new.env(parent = asNamespace("splines"))
    home$data <- data.frame(columns, check.names = FALSE)
    formula <- eval(str2lang(text), home)
    call <- bquote(quantreg::rq(.(formula), tau = .(tau), data = .(home)$data))
    if (nrow(home$data) > 5000) call$method <- "fn"
    if (length(weights)) {
      name <- tail(make.unique(c(names(columns), ".weights")), 1)
      home[[name]] <- weights
      call$weights <- as.name(name)
    }
    eval(call, home)
  }), error = function(e) NULL),
  matrix = function(fit) model.matrix(terms(fit), model.frame(fit), fit$contrasts),
  coef = function(fit) fit$coefficients,
  adopt = function(fit, coef, resid, fitted, rho) {
    fit$coefficients[] <- coef
    fit$residuals[] <- resid
    fit$fitted.values[] <- fitted
    fit$rho <- rho
    fit
  },
  errors = function(fit, se, hs) tryCatch(
    suppressWarnings(summary(fit, se = se, hs = hs))$coefficients[, 2], error = function(e) NA_real_
  ),
  plain = function(x, y, tau, w) {
    fit <- suppressWarnings(quantreg::rq.wfit(matrix(x, length(y)), y, tau, w))
    fit$coefficients
  },
  factor = function(codes, levels, kind) {
    x <- factor(levels[replace(codes, codes < 1, NA)], levels)
    if (kind != "treatment") contrasts(x) <- paste0("contr.", kind)
    x
  },
  logical = function(codes) ifelse(codes < 0, NA, codes == 1),
  numbers = function(x) replace(x, is.nan(x), NA),
  named = function(x, names) setNames(x, names),
  frame = function(columns, rows) {
    data.frame(columns, row.names = make.unique(as.character(rows)), check.names = FALSE)
  }
)"""


class _Session(NamedTuple):
    r: ModuleType  # rpy2's low-level interface, which converts no value implicitly
    helpers: dict[str, Any]  # the R functions of _HELPERS, by name


@functools.cache
def _session() -> _Session:
    """Start R and define the helpers, once. Raise `DependencyError` without rpy2 or quantreg."""
    try:
        from rpy2 import rinterface

        rinterface.initr()
    except Exception as error:
        remedy = "Install R, and then: pip install rpy2"
        if "R_getVar" in str(error):
            remedy = "rpy2 3.6 needs a newer R; update R, or: pip install rpy2==3.5.17"
        raise DependencyError(f"The bridge to R does not load ({error}). {remedy}") from error
    if not rinterface.evalr('requireNamespace("quantreg", quietly = TRUE)')[0]:
        raise DependencyError('R lacks quantreg; in R, run install.packages("quantreg").')
    helpers = rinterface.evalr(_HELPERS)
    return _Session(rinterface, dict(zip(helpers.names, helpers, strict=True)))


def call(helper: str, *args: object) -> Any:
    """Call the R function of this name in `_HELPERS`, and return its R object."""
    return _session().helpers[helper](*map(_convert, args))


def numbers(helper: str, *args: object) -> Floats:
    """As `call`, but return the numbers as a flat array; a matrix is read by column."""
    return np.array(list(call(helper, *args)), float)


def is_null(value: object) -> bool:
    return value is _session().r.NULL


def as_list(value: object) -> object:
    """Convert a dict, or an R list, to the `ListVector` of rpy2's high-level interface."""
    converted = _convert(value)
    from rpy2 import robjects

    return robjects.ListVector(converted)


def _convert(value: object) -> object:
    """Convert a Python value to R's.

    A DataFrame becomes a data frame, a Series a named vector, and a mapping a named list. An array
    becomes a plain vector, by column, with NA for NaN.
    """
    r = _session().r
    if isinstance(value, r.Sexp):
        return value
    if value is None:
        return r.NULL
    if isinstance(value, Factor):
        if value.kind == "logical":
            return call("logical", value.codes)
        # R counts levels from 1, so the code of a missing value, -1, becomes 0.
        return call("factor", value.codes + 1, [*map(label, value.levels)], value.contrast.kind)
    if isinstance(value, pd.DataFrame):
        columns = {str(name): column.to_numpy() for name, column in value.items()}
        return call("frame", columns, [str(row) for row in value.index])
    if isinstance(value, pd.Series):
        return call("named", value.to_numpy(), [str(name) for name in value.index])
    if isinstance(value, Mapping):
        items = r.ListSexpVector([_convert(item) for item in value.values()])
        return call("named", items, [str(name) for name in value])
    array = np.asarray(value).ravel(order="F")
    if array.dtype.kind in "OU":
        return r.StrSexpVector([str(item) for item in array])
    if array.dtype.kind == "b":
        return r.BoolSexpVector(array.tolist())
    return call("numbers", r.FloatSexpVector(array.astype(float).tolist()))
