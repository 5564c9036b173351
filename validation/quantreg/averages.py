"""`csa` and `jma`, against plain loops over `rq.fit.br`."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from qavg import check_loss, csa, datasets, jma
from validation.quantreg.cases import simulate
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r


def _samples() -> dict[str, tuple[str, pd.DataFrame, pd.DataFrame]]:
    """By name: a formula, rows to fit and rows to predict."""
    paper = datasets.make_lee_shin(70, k=8).data
    mixed = "y ~ x + ns(z, knots = 0, Boundary.knots = c(-2, 2)) + g + u + flag"
    return {
        "Lee and Shin's design": ("y ~ .", paper[:50], paper[50:]),
        "factors and a spline": (mixed, simulate(60), simulate(20, seed=1, reach=1.5)),
    }


def _csa(tally: Tally, label: str, formula: str, new: pd.DataFrame, **given: Any) -> None:
    fit = csa(
        formula, given["data"], given["tau"], weights=given["w"], max_models=12, progress=False
    )
    subsets = [terms for each in fit.subsets.values() for terms in each]
    theirs = r(
        "unlist(csa_loop(models, sizes, data, new, tau, w))",
        models=[" + ".join(terms) for terms in subsets],
        sizes=[len(terms) for terms in subsets],
        new=new,
        **given,
    )
    loss, k, left_out, predictions = np.split(theirs, np.cumsum([len(fit.cv_loss), 1, fit.nobs]))
    tally.add("csa: cv_loss", label, fit.cv_loss, loss, loss)
    tally.add("csa: k", label, fit.k, k)
    tally.add("csa: cv_predictions", label, fit.cv_predictions, left_out)
    tally.add("csa: predictions", label, fit.predict(new), predictions)


def _jma(tally: Tally, label: str, formula: str, models: str, **given: Any) -> None:
    data = given["data"]
    tau = given["tau"]
    w = given["w"]
    fit = jma(formula, data, tau, weights=w, models=models)
    theirs = r("jma_left_out(models, data, tau, w)", models=list(fit.model_weights.index), **given)
    tally.add("jma: left-out matrix", label, fit._candidates_left_out.T, theirs)
    least = r("jma_criterion(predictions, data$y, tau, w)", predictions=theirs, **given)
    ours = check_loss(data["y"], fit.cv_predictions, tau, weights=w)
    tally.add("jma: criterion", label, ours, least)


def run(report: Report, quick: bool) -> None:
    load_loops()
    # No group of under 100 rows has a whole number of rows below these, which would make ties.
    tally = Tally(1e-8)
    taus = (0.07,) if quick else (0.07, 0.49)
    for (name, (formula, data, new)), tau, weighted in product(_samples().items(), taus, (0, 1)):
        w = np.random.default_rng(0).uniform(0.5, 2, len(data)) ** weighted
        label = f"{name}, tau {tau}{(', weighted' if weighted else '')}"
        _csa(tally, label, formula, new, data=data, tau=tau, w=w)
        for models in ("nested",) if formula == "y ~ ." else ("nested", "all"):
            _jma(tally, f"{label}, {models}", formula, models, data=data, tau=tau, w=w)
    report.heading("Averages")
    report.text(
        "R refits every candidate without every row. It solves the programme for jma's weights as "
        "a quantile regression with heavy rows for the bounds."
    )
    tally.write(report)
