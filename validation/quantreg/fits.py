"""Model matrices, coefficients, losses and predictions, against `quantreg::rq`."""

from itertools import product

import numpy as np

from qavg import rq
from validation.quantreg.cases import FORMULAS, LARGE, MAIN, Case
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report

_MATRICES = """
    frame <- model.frame(as.formula(formula), data)
    recipe <- delete.response(terms(frame))
    x <- model.matrix(recipe, frame)
    fresh <- model.frame(recipe, new, na.action = na.pass)
    rbind(x, model.matrix(recipe, fresh, attr(x, "contrasts")))
"""
_FIT = """
    fit <- do.call(rq, list(as.formula(formula), tau, quote(data), weights = w))
    frame <- model.frame(fit)
    x <- model.matrix(terms(fit), frame)
    y <- drop(model.response(frame))
    w <- model.weights(frame)
    loss <- sum(w * check_loss(y - x %*% coef(fit), tau))
    c(is_unique(x, y, tau, w), loss, coef(fit), predict(fit, new))
"""


def _compare_matrices(tally: Tally, case: Case) -> None:
    new = case.new
    theirs = case.r(_MATRICES)
    # R keeps the known entries of a row that has a missing value; only its prediction is compared.
    complete = ~np.isnan(theirs[-len(new) :]).any(axis=1)
    for engine in ("formulaic", "patsy"):
        design = rq(case.formula, case.data, engine=engine)._model.design
        tally.add("model matrix", str(case), design.X, theirs[: -len(new)])
        ours = design.recipe.apply(new).X[complete]
        tally.add("model matrix of new rows", str(case), ours, theirs[-len(new) :][complete])


def _compare_fits(tally: Tally, case: Case, tau: float, weighted: bool) -> None:
    new = case.new
    w = case.weights(weighted)
    unique, loss, *rest = case.r(_FIT, tau=tau, w=w)
    coef, predictions = np.split(rest, [-len(new)])
    for method in ("auto", "simplex", "fn", "pfn"):
        fit = rq(case.formula, case.data, tau, weights=w if weighted else None, method=method)
        label = f"{case}, tau {tau}{(', weighted' if weighted else '')}, {method}"
        tally.add("loss", label, fit.objective, loss)
        if unique:
            tally.add("coefficients", label, fit.params, coef)
            tally.add("predictions", label, fit.predict(new), predictions)
        else:
            tally.skip("coefficients")
            tally.skip("predictions")
    tally.add("verdict on uniqueness", label, fit._inference.problem.is_unique(), unique, 1)


def run(report: Report, quick: bool) -> None:
    load_loops()
    tally = Tally(1e-8)
    for case in MAIN + FORMULAS:
        _compare_matrices(tally, case)
    grid = [
        *product(MAIN, (0.05, 0.5) if quick else (0.01, 0.1, 0.25, 0.5, 0.9), (False, True)),
        *product([*FORMULAS, LARGE], (0.3,), (False,) if quick else (False, True)),
    ]
    for case, tau, weighted in grid:
        _compare_fits(tally, case, tau, weighted)
    report.heading("Fits")
    report.text(
        f"{len(MAIN + FORMULAS)} formulas on both engines; {len(grid)} problems, each by four "
        "methods. R decides which minimisers are unique; the loss is compared for all."
    )
    tally.write(report)
