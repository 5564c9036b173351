"""The penalised loss of `qss` terms, against HiGHS and against `rqss`."""

from itertools import product

import numpy as np
import pandas as pd

from qavg import rq
from tests.oracles import highs_smooths
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r

CONSTRAINTS = ("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD")
ROWS = 120
_R_INFEASIBLE = 1e-9  # of the loss: its interior point may break a constraint by a little


def sample(seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x = random.uniform(0, 6, ROWS)
    z = random.integers(0, 25, ROWS) / 4
    u = random.normal(size=ROWS)
    y = np.log1p(x) + np.sin(z) + u + random.standard_t(5, ROWS) / 3
    return pd.DataFrame({"y": y, "x": x, "z": z, "u": u, "w": random.uniform(0.5, 2, ROWS)})


def run(report: Report, quick: bool) -> None:
    load_loops()
    tally = Tally(1e-9)
    excess = []
    settings = [(0.5, 1.0, False), (0.1, 0.2, False), (0.75, 3.0, True)]
    for seed, (constraint, (tau, penalty, has_two)) in enumerate(product(CONSTRAINTS, settings)):
        data = sample(seed)
        smooths = [(data.x.to_numpy(), penalty, constraint)]
        formula = f"y ~ u + qss(x, lambda = {penalty}, constraint = '{constraint}')"
        weights = (data.w / data.w.mean()).to_numpy() if seed % 2 else np.ones(ROWS)
        if has_two:
            smooths.append((data.z.to_numpy(), 0.5, "N"))
            formula += " + qss(z, lambda = 0.5)"
        fit = rq(formula, data, tau, weights=weights)
        ours = fit.objective + fit.penalty
        X = np.column_stack([np.ones(ROWS), data.u])
        least = highs_smooths(X, data.y.to_numpy(), tau, smooths, weights)
        label = f"{formula}, tau {tau}"
        tally.add("penalised loss, against HiGHS", label, ours, least)

        code = "penalised(formula, data, tau, penalties, w)"
        penalties = [own for _, own, _ in smooths]
        theirs = r(code, formula=formula, data=data, tau=tau, penalties=penalties, w=weights)
        excess.append(ours / theirs[0] - 1)
    report.heading("Smooths")
    report.text(
        f"{len(excess)} models: each constraint, one or two smooths, and half with weights."
    )
    tally.write(report)
    report.check(
        max(excess) <= _R_INFEASIBLE,
        f"the penalised loss over rqss's, less 1: {min(excess):.1e} to {max(excess):.1e}",
    )
