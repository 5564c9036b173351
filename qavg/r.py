"""The bridge to R's quantreg, through rpy2.

Every model accepts an R data frame and an R formula as they are. This module goes the other
way: `to_r` hands a result to R, and `check` has R fit the same model.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.bridge import quantreg
from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.loss import row_loss
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import ArgumentError
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich.estimators import rests_on_unique_fits
from qavg.methods.rq.constrained.result import ConstrainedResult
from qavg.methods.rq.process import ProcessResult
from qavg.methods.rq.result import RQResult
from qavg.model.model import AnyModel
from qavg.results.estimates import EstimationResult
from qavg.results.fitted.base import Result, with_rows
from qavg.results.many import MultiResult
from qavg.results.many_estimates import MultiEstimates
from qavg.results.predictive import PredictiveResult
from qavg.solver.simplex.solve import simplex

__all__ = ["check", "to_r"]

_VERDICTS = ["equal", "not unique", "DIFFERENT"]  # from the best to the worst
_KINDS_IN_R = ("nid", "iid", "ker")  # the values of the option `se` that quantreg has too

# Relative differences that count as equal. R is less exact on many rows, where its interior point
# method is used.
_LOSS_TOLERANCE = 1e-9
_EXACT_FIT = 1e-12  # times the largest |y|: an absolute tolerance, for a loss near zero
_COEF_TOLERANCE = 1e-7
_SE_TOLERANCE = 1e-6


def to_r(fit: EstimationResult | MultiEstimates[EstimationResult] | ProcessResult) -> Any:
    """A result as an rpy2 object; the same as ``fit.to_r()``.

    An `rq` fit becomes a real `rq` object, or `rqs` at several quantiles, which holds qavg's
    coefficients. Any other result becomes a named list.
    """
    if not isinstance(fit, EstimationResult | MultiEstimates | ProcessResult):
        raise ArgumentError(f"to_r needs a fitted qavg model, not {type(fit).__name__}.")
    return fit.to_r()


def check(fit: Result | MultiResult[Result]) -> pd.DataFrame:
    """Fit the same model with R's quantreg, and compare.

    Takes a result of `rq`, `csa`, `jma`, `flqr` or `screen`. For an average, R fits each model
    that has weight, and the weights are kept.

    Returns
    -------
    DataFrame
        A row for the loss, each coefficient and, where R has that kind, each standard error. Its
        columns are `qavg`, `R`, `difference` and `verdict`: "equal", "not unique" where the loss
        is equal but several coefficient vectors reach it, or "DIFFERENT". ``attrs["verdict"]``
        is the worst of them. R has the kinds "nid", "iid" and "ker", but neither `kernel` nor
        Chamberlain's bandwidth.
    """
    if isinstance(fit, MultiResult):
        table = pd.concat([check(each) for each in fit], keys=fit.tau, names=["tau"])
    elif isinstance(fit, RQResult):
        table = _check_rq(fit)
    else:
        table = _check_average(fit)
    table.attrs["verdict"] = max(table["verdict"], key=_VERDICTS.index)
    return table


def _check_rq(fit: RQResult) -> pd.DataFrame:
    """Compare a plain fit's loss, coefficients and, where R has their kind, standard errors."""
    inference = fit._inference
    model = inference.model
    design = model.design
    design.refuse_effects("quantreg")
    if design.instruments is not None:
        raise ArgumentError("check takes no instruments, which R's quantreg does not have.")
    if design.smooths:
        raise ArgumentError("check takes no smooths; compare objective + penalty with R's rqss.")
    if isinstance(fit, ConstrainedResult):
        raise ArgumentError("check takes no constraints; compare objective with R's rq.fit.fnc.")
    kept = model.fit.kept  # a mask of the linearly independent columns
    theirs = quantreg.refit(design, kept, [fit.tau])
    coef = np.zeros(design.width)
    coef[kept] = theirs.coef()
    unique = inference.problem.is_unique()
    parts = [
        _loss_row(model, fit.objective, _loss(model, design.matrix.times(coef))),
        _coefficient_rows(model, coef, unique),
    ]
    cov_options = inference.cov_options
    # `_description.errors` is the kind of standard error that se="auto" chose.
    if cov_options.kind == "auto" and fit._description.errors == "nid":
        cov_options = replace(cov_options, kind="nid")
    # Standard errors are not compared under `half_life` or `freq_weights`, which R does not have.
    is_plain = design.forgetting is None and design.copies is None
    if _is_in_r(cov_options) and is_plain and inference.has_intervals:
        ours = fit.bse.dropna()
        errors = theirs.errors(cov_options.kind, cov_options.bandwidth == "hall-sheather")
        # These errors come from further quantile regressions, whose solutions may not be unique.
        se_unique = unique and rests_on_unique_fits(inference.problem, cov_options)
        tolerance = _SE_TOLERANCE * ours.to_numpy()
        parts.append(_compare("std err", ours, np.resize(errors, len(ours)), tolerance, se_unique))
    return pd.concat(parts)


def _is_in_r(cov_options: CovarianceOptions) -> bool:
    """Whether quantreg has these standard errors."""
    has_the_density = cov_options.kernel is None and cov_options.bandwidth != "chamberlain"
    return cov_options.kind in _KINDS_IN_R and has_the_density


def _check_average(fit: Result) -> pd.DataFrame:
    """Compare a model average with the average of R's fits of its members, at qavg's weights."""
    refusal = "check takes a result of rq, csa, jma, flqr or screen."
    if not isinstance(fit, PredictiveResult) or fit.tau is None:
        raise ArgumentError(refusal)
    model = with_rows(fit)._model
    # The plain regressions that the fit averages, each as its weight and its terms.
    members = model.method.members(model.fit)
    if not members:
        raise ArgumentError(refusal)
    design = model.design
    design.refuse_effects("quantreg")
    coef = np.zeros(design.width)
    our_loss = 0.0
    their_loss = 0.0
    unique = True
    for weight, terms in members:
        columns = np.array(design.columns(terms))
        ours = simplex(design.matrix.dense(columns), design.y, fit.tau, design.weights)
        columns = columns[ours.kept]
        X = design.matrix.dense(columns)
        theirs = quantreg.coefficients(X, design.y, fit.tau, design.weights)
        coef[columns] += weight * theirs
        our_loss += weight * _loss(model, X @ ours.kept_coef)
        their_loss += weight * _loss(model, X @ theirs)
        problem = SolvedRegression(DenseMatrix(X), design.y, design.weights, fit.tau, ours)
        unique = unique and problem.is_unique()
    loss = _loss_row(model, our_loss, their_loss)
    return pd.concat([loss, _coefficient_rows(model, coef, unique)])


def _loss(model: AnyModel, fitted: Floats) -> float:
    """Return the weighted check loss of these fitted values on the model's data."""
    return float(row_loss(model.design.y - fitted, model.fit.tau) @ model.design.weights)


def _loss_row(model: AnyModel, ours: float, theirs: float) -> pd.DataFrame:
    tolerance = _LOSS_TOLERANCE * theirs + _EXACT_FIT * np.abs(model.design.y).max()
    return _compare("loss", pd.Series({"": ours}), np.array([theirs]), tolerance, unique=True)


def _coefficient_rows(model: AnyModel, theirs: Floats, unique: bool) -> pd.DataFrame:
    """Compare coefficients by their effect on the fitted values, so that units do not matter."""
    design = model.design
    ours = model.fit.rule.coef
    column_magnitude = np.maximum(np.abs(design.matrix.dense()).max(axis=0), LEAST_POSITIVE)
    tolerance = _COEF_TOLERANCE * (np.abs(design.y).max() / column_magnitude + np.abs(ours))
    return _compare("coef", pd.Series(ours, design.names), theirs, tolerance, unique)


def _compare(
    kind: str, ours: pd.Series, theirs: Floats, tolerance: Floats | float, unique: bool
) -> pd.DataFrame:
    """Return the rows of `check`'s table for one kind of quantity.

    A difference beyond the tolerance is "DIFFERENT" if the quantity is `unique`, and else "not
    unique".
    """
    table = pd.DataFrame({"qavg": ours, "R": theirs})
    table["difference"] = table["qavg"] - table["R"]
    neither_has_one = table["qavg"].isna() & table["R"].isna()
    close = (table["difference"].abs() <= tolerance) | neither_has_one
    table["verdict"] = np.where(close, "equal", "DIFFERENT" if unique else "not unique")
    return pd.concat({kind: table}, names=["quantity", "term"])
