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
    """The coefficients that penalty="predictors" chooses, read off a path already found."""
    path = result.path
    n = len(train)
    sizes = path["size"] if "size" in path else path.index.to_series()
    best = np.argmin(np.log(path["loss"]) + sizes * np.log(n) / (2 * n) * np.log(P))
    if isinstance(result, qavg.LassoResult):
        return result.params_path.iloc[best].loc[lambda coef: coef != 0]
    return qavg.rq(train["y"], train[list(path["variable"][: best + 1])], result.tau).params


def _measures(coef: pd.Series, test: pd.DataFrame, tau: float) -> dict[str, float]:
    """The paper's criteria, from coefficients in the order of selection."""
    slopes = coef.drop("Intercept")
    chosen = list(slopes.index)
    found = sum(name in chosen for name in TRUE)
    return {
        "MQE": qavg.check_loss(test["y"], coef["Intercept"] + test[chosen] @ slopes, tau),
        "exact": float(found == len(chosen) == len(TRUE)),
        "TP": found,
        "FP": len(chosen) - found,
    } | {f"R{name[1]}": chosen.index(name) + 1 if name in chosen else np.nan for name in TRUE}


def draw(table: int, tau: float, run: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    seed = 10_000 * table + 1000 * TAUS.index(tau) + run
    options = SETTINGS[table]._asdict()
    data = qavg.datasets.make_chen_lee(N + AHEAD, p=P, tau=tau, seed=seed, **options).data
    return data.iloc[:N], data.iloc[N:]


def one_run(run: int, table: int, tau: float) -> list[dict[str, Any]]:
    """A record for each method under each form of the EBIC."""
    (train, test) = draw(table, tau, run)
    records = []
    for method in METHODS:
        result = fit(method, train, tau)
        choices = {
            "size": result.params[["Intercept", *result.selected]],
            "predictors": under_log_p(result, train),
        }
        for penalty, coef in choices.items():
            labels = {"table": table, "tau": tau, "method": method, "penalty": penalty}
            records.append(labels | _measures(coef, test, tau))
    return records
