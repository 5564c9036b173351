"""The bridge to R's quantreg, through rpy2.

Every model accepts an R data frame and an R formula as they are. This module goes the other
way: `to_r` hands a result to R, and `check` has R fit the same model.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qavg.bridge import translate
from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from qavg.exceptions import ArgumentError, DataWarning, DependencyError, _warn
from qavg.frames.values import Factor, label
from qavg.inference.sandwich import rests_on_unique_fits
from qavg.results.base import Result
from qavg.results.many import MultiResult
from qavg.results.rq import RQResult
from qavg.solver.fit import is_unique
from qavg.solver.simplex import simplex

__all__ = ["check", "to_r"]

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
    data.frame(columns, row.names = make.unique(rows), check.names = FALSE)
  }
)"""


@functools.cache
def _r() -> Any:
    """rpy2's low-level interface, which converts nothing behind our back, and our helpers."""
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
    return rinterface, dict(zip(helpers.names, helpers, strict=True))


def _call(helper: str, *args: Any) -> Any:
    return _r()[1][helper](*map(_convert, args))


def _convert(value: Any) -> Any:
    r, helpers = _r()
    if isinstance(value, r.Sexp):
        return value
    if isinstance(value, Factor):
        if value.kind == "logical":
            return _call("logical", value.codes)
        return _call("factor", value.codes + 1, [*map(label, value.levels)], value.contrast.kind)
    if isinstance(value, pd.DataFrame):
        columns = {str(name): column.to_numpy() for name, column in value.items()}
        return _call("frame", columns, [str(row) for row in value.index])
    if isinstance(value, pd.Series):
        return _call("named", value.to_numpy(), [str(name) for name in value.index])
    if isinstance(value, Mapping):
        items = r.ListSexpVector([_convert(item) for item in value.values()])
        return _call("named", items, [str(name) for name in value])
    if value is None:
        return r.NULL
    array = np.ravel(value, order="F")
    if array.dtype.kind in "OU":
        return r.StrSexpVector([str(item) for item in array])
    if array.dtype.kind == "b":
        return r.BoolSexpVector(array.tolist())
    return helpers["numbers"](r.FloatSexpVector(array.astype(float).tolist()))


def _refit(fits: list[RQResult]) -> tuple[Any, bool]:
    """quantreg's own fit, and whether R built the columns from the formula itself."""
    design, kept, taus = fits[0]._design, fits[0]._solution.kept, [fit.tau for fit in fits]
    weighted, spread = (design.weights != 1).any(), np.ones(len(design.data))
    spread[design.rows] = design.weights
    with contextlib.suppress(translate.Untranslatable):
        for backwards in (False, True) if kept.all() else ():
            written = translate.as_written(design, backwards)
            fit = _call("rq", *written, taus, spread if weighted else None)
            if fit is not _r()[0].NULL:
                theirs, ours = np.array(list(_call("matrix", fit))), design.X.ravel(order="F")
                if theirs.shape == ours.shape and np.allclose(theirs, ours, 1e-9, 1e-12):
                    return fit, True
    for named in (True, False):
        plain = translate.as_matrix(design, np.flatnonzero(kept).tolist(), named)
        fit = _call("rq", *plain, taus, design.weights if weighted else None)
        if fit is not _r()[0].NULL:
            return fit, False
    raise ArgumentError("quantreg cannot fit this design; centre and rescale its columns.")


_FIELDS = (
    "tau", "nobs", "params", "fittedvalues", "resid", "objective", "shift", "k", "cv_loss",
    "size_weights", "model_weights", "candidates", "selected", "path", "alpha", "slope", "gamma",
    "regime_params", "delay",
)  # fmt: skip


def to_r(fit: Any) -> Any:
    """A result as an rpy2 object; the same as ``fit.to_r()``.

    An `rq` fit becomes a real `rq` object, or `rqs` at several quantiles, which holds qavg's
    coefficients. Any other result becomes a named list.
    """
    fits = sorted(fit, key=lambda each: each.tau) if isinstance(fit, MultiResult) else [fit]
    if not isinstance(fits[0], Result):
        raise ArgumentError(f"to_r needs a fitted qavg model, not {type(fit).__name__}.")
    if isinstance(fits[0], RQResult):
        value = _as_rq(fits)
    else:
        lists = {f"{f.tau}": {n: getattr(f, n) for n in _FIELDS if hasattr(f, n)} for f in fits}
        value = _convert(lists if isinstance(fit, MultiResult) else lists[f"{fit.tau}"])
    from rpy2 import robjects

    return robjects.ListVector(value)


def _as_rq(fits: list[RQResult]) -> Any:
    theirs, as_written = _refit(fits)
    if not as_written and not fits[0]._design.recipe.inputs:
        _warn(
            "R cannot rebuild this model from its formula, so the R object is a regression on the "
            "model matrix. Its predict() needs those columns, under the same names.",
            DataWarning,
        )
    coef, resid = (
        np.column_stack(v) for v in zip(*((f._problem.coef, f._resid) for f in fits), strict=True)
    )
    fitted = fits[0]._design.y[:, None] - resid
    return _call("adopt", theirs, coef, resid, fitted, [fit.objective for fit in fits])


def check(fit: Any) -> pd.DataFrame:
    """Fit the same model with R's quantreg, and compare.

    Takes a result of `rq`, `csa`, `jma`, `flqr` or `screen`. For an average, R fits each model
    that has weight, and the weights are kept.

    Returns
    -------
    DataFrame
        A row for the loss, each coefficient and, where R has that kind, each standard error. Its
        columns are `qavg`, `R`, `difference` and `verdict`: "equal", "not unique" where the loss
        is equal but several coefficient vectors reach it, or "DIFFERENT". ``attrs["verdict"]``
        is the worst of them.
    """
    if isinstance(fit, MultiResult):
        table = pd.concat([check(each) for each in fit], keys=fit.tau, names=["tau"])
    else:
        table = _check_rq(fit) if isinstance(fit, RQResult) else _check_average(fit)
    table.attrs["verdict"] = max(table["verdict"], key=["equal", "not unique", "DIFFERENT"].index)
    return table


def _rows(kind: str, ours: pd.Series, theirs: Any, tolerance: Any, unique: bool) -> pd.DataFrame:
    table = pd.DataFrame({"qavg": ours, "R": theirs}).assign(
        difference=lambda t: t["qavg"] - t["R"]
    )
    close = (table["difference"].abs() <= tolerance) | table[["qavg", "R"]].isna().all(axis=1)
    table["verdict"] = np.where(close, "equal", "DIFFERENT" if unique else "not unique")
    return pd.concat({kind: table}, names=["quantity", "term"])


def _compared(
    fit: Result, coef: Floats, losses: tuple[float, float], unique: bool
) -> list[pd.DataFrame]:
    """Coefficients are compared by their effect on the fit, so that units do not matter."""
    design, ours = fit._design, pd.Series(fit._rule.coef, fit._names)
    size = np.abs(design.y).max()
    reach = np.maximum(np.abs(design.X).max(axis=0), 1e-300)
    loss = _rows(
        "loss", pd.Series({"": losses[0]}), losses[1], 1e-9 * losses[1] + 1e-12 * size, True
    )
    return [loss, _rows("coef", ours, coef, 1e-7 * (size / reach + ours.abs()), unique)]


def _loss(fit: Result, X: Floats, coef: Floats) -> float:
    return float(row_loss(fit._design.y - X @ coef, fit.tau) @ fit._design.weights)


def _check_rq(fit: RQResult) -> pd.DataFrame:
    problem, theirs, coef = fit._problem, _refit([fit])[0], np.zeros(len(fit._names))
    coef[fit._solution.kept] = list(theirs[list(theirs.names).index("coefficients")])
    unique = problem.is_unique()
    parts = _compared(fit, coef, (fit.objective, _loss(fit, fit._design.X, coef)), unique)
    if fit.se in ("nid", "iid", "ker") and fit._has_inference:
        errors = list(_call("errors", theirs, fit.se, fit._request.bandwidth == "hall-sheather"))
        ours = fit.bse.dropna()
        settled = unique and rests_on_unique_fits(problem, fit._request)
        parts.append(
            _rows("std err", ours, errors * (len(ours) // len(errors)), 1e-6 * ours, settled)
        )
    return pd.concat(parts)


def _check_average(fit: Any) -> pd.DataFrame:
    if not hasattr(getattr(fit, "_method", None), "members"):
        raise ArgumentError("check takes a result of rq, csa, jma, flqr or screen.")
    design, coef, losses, unique = fit._design, np.zeros(len(fit._names)), np.zeros(2), True
    for share, terms in fit._method.members(fit):
        columns: Any = design.columns(terms)
        ours = simplex(design.X[:, columns], design.y, fit.tau, design.weights)
        columns = np.array(columns)[ours.kept]
        X = design.X[:, columns]
        theirs = np.array(list(_call("plain", X, design.y, fit.tau, design.weights)))
        coef[columns] += share * theirs
        losses += share * np.array([_loss(fit, X, ours.coef[ours.kept]), _loss(fit, X, theirs)])
        unique = unique and is_unique(X, design.y, fit.tau, design.weights, ours)
    return pd.concat(_compared(fit, coef, (losses[0], losses[1]), unique))
