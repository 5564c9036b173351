"""One Monte Carlo run of Chen and Lee's section 4."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import qavg
from validation.papers.study import ALONE

N = 200
P = 1000
AHEAD = 10
TAUS = (0.2, 0.5, 0.8)
METHODS = ("qpcs", "qpcfr", "lasso")
TRUE = ["x1", "x2", "x3", "x4"]
PAPER_RUNS = 50
ALPHAS = tuple(thousandths / 1000 for thousandths in range(60, 161, 2))
Measures = dict[str, float]


class Row(NamedTuple):
    """A line of one of Tables 1 to 9."""

    table: int
    tau: float
    method: str


class Setting(NamedTuple):
    design: int
    rho: float
    phi: float


SETTINGS = {
    3 * block + place + 1: Setting(design, rho, phi)
    for block, (design, rho) in enumerate([(1, 0.5), (1, 0.95), (2, 0.5)])
    for place, phi in enumerate([0.2, 0.5, 0.8])
}


def fit(method: str, data: pd.DataFrame, tau: float, **options: Any) -> Any:
    if method == "lasso":
        return qavg.lasso("y ~ .", data, tau, **ALONE, **options)
    return qavg.screen("y ~ .", data, tau, method=method, **ALONE, **options)


def under_log_p(result: Any, train: pd.DataFrame) -> pd.Series:
    """The coefficients that penalty="predictors" chooses, read off a path with an intercept."""
    path = result.path
    n = len(train)
    sizes = path["size"] if "size" in path else path.index.to_series()
    best = np.argmin(np.log(path["loss"]) + sizes * np.log(n) / (2 * n) * np.log(P))
    if isinstance(result, qavg.LassoResult):
        return _at_step(result, best)
    return qavg.rq(train["y"], train[list(path["variable"][: best + 1])], result.tau).params


def _at_step(result: qavg.LassoResult, step: int) -> pd.Series:
    coef = result.params_path.iloc[step]
    return coef[coef != 0]


def _in_order(result: Any) -> pd.Series:
    """The intercept if there is one, and then the slopes in the order of their selection."""
    return result.params.filter(["Intercept", *result.selected])


def _measures(coef: pd.Series, test: pd.DataFrame, tau: float) -> Measures:
    """The paper's criteria, from coefficients in the order of selection."""
    slopes = coef.drop("Intercept", errors="ignore")
    chosen = list(slopes.index)
    found = sum(name in chosen for name in TRUE)
    predicted = coef.get("Intercept", 0.0) + test[chosen] @ slopes
    return {
        "MQE": qavg.check_loss(test["y"], predicted, tau),
        "exact": PAPER_RUNS * float(found == len(chosen) == len(TRUE)),
        "TP": found,
        "FP": len(chosen) - found,
    } | {f"R{name[1]}": chosen.index(name) + 1 if name in chosen else np.nan for name in TRUE}


def draw(table: int, tau: float, run: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    seed = 10_000 * table + 1000 * TAUS.index(tau) + run
    options = SETTINGS[table]._asdict()
    data = qavg.datasets.make_chen_lee(N + AHEAD, p=P, tau=tau, seed=seed, **options).data
    return data.iloc[:N], data.iloc[N:]


def as_printed(run: int, row: Row) -> Measures:
    """With the paper's equations, which have no intercept."""
    train, test = draw(row.table, row.tau, run)
    result = fit(row.method, train, row.tau, intercept=False)
    return _measures(_in_order(result), test, row.tau)


def with_intercept(run: int, row: Row) -> dict[str, Measures]:
    """With qavg's defaults, under each form of the EBIC."""
    train, test = draw(row.table, row.tau, run)
    result = fit(row.method, train, row.tau)
    choices = {"size": _in_order(result), "predictors": under_log_p(result, train)}
    return {penalty: _measures(coef, test, row.tau) for penalty, coef in choices.items()}


def at_each_alpha(run: int, row: Row) -> dict[float, Measures]:
    """The lasso with an intercept, at the step of its path that is nearest to each of ALPHAS."""
    train, test = draw(row.table, row.tau, run)
    result = fit("lasso", train, row.tau)
    steps = {alpha: int((result.path["alpha"] - alpha).abs().argmin()) for alpha in ALPHAS}
    measured = {
        step: _measures(_at_step(result, step), test, row.tau) for step in set(steps.values())
    }
    return {alpha: measured[step] for alpha, step in steps.items()}
