"""`lasso` against `rq.fit.lasso`, and `screen` against the paper's algorithms written out in R."""

from itertools import product

import numpy as np
import pandas as pd

from qavg import datasets, lasso, screen
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r


def _lasso(tally: Tally, label: str, data: pd.DataFrame, tau: float, standardize: bool) -> None:
    y = data.iloc[:, 0]
    X = data.iloc[:, 1:]
    scale = X.std(ddof=0).to_numpy() ** standardize
    for alpha in (0.003, 0.03, 0.1, "ebic"):
        fit = lasso(y, X, tau, alpha=alpha, standardize=standardize)
        ours = fit.objective / len(y) + fit.alpha * scale @ np.abs(fit.params.iloc[1:])
        code = "lasso_objective(x, y, tau, alpha)"
        theirs = r(code, x=X.to_numpy(), y=y, tau=tau, alpha=fit.alpha * scale)
        tally.add("lasso: objective", f"{label}, tau {tau}, alpha {alpha}", ours, theirs)


def _screen(tally: Tally, label: str, data: pd.DataFrame, tau: float, method: str) -> None:
    y = data["y"]
    X = data.drop(columns="y")
    fit = screen(y, X, tau, method=method)
    label = f"{label}, tau {tau}"
    code = "screening_path(x, y, tau, method)"
    columns, correlation, ebic = r(code, x=X.to_numpy(), y=y, tau=tau, method=method).T
    order = X.columns.get_indexer(fit.path["variable"]) + 1
    tally.add(f"{method}: order of the columns", label, order, columns)
    tally.add(f"{method}: partial correlations", label, fit.path["qpcor"], correlation)
    tally.add(f"{method}: EBIC", label, fit.path["ebic"], ebic)
    tally.add(f"{method}: number selected", label, fit.size, ebic.argmin() + 1)


def run(report: Report, quick: bool) -> None:
    load_loops()
    tally = Tally(1e-8)
    taus = (0.2,) if quick else (0.2, 0.5)
    samples = {
        "wage": datasets.load_wage()[["lwage", "educ", "exper", "tenure", "female", "married"]],
        "60 by 100": datasets.make_chen_lee(60, p=100).data,
    }
    for (name, data), tau, standardize in product(samples.items(), taus, (False, True)):
        _lasso(tally, f"{name}, standardised" if standardize else name, data, tau, standardize)
    for design, tau, method in product((1, 2), taus, ("qpcfr", "qpcs")):
        data = datasets.make_chen_lee(61, design=design, p=70, tau=tau).data
        _screen(tally, f"design {design}", data, tau, method)
    report.heading("Selection")
    report.text("The screening paths have 61 rows and 70 predictors.")
    tally.write(report)
