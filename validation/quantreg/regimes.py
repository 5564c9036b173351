"""Thresholds against a loop over `lm.fit` or `rq.fit.br`, and AMMA's weights against Rsolnp."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg import datasets, tar, threshold
from qavg.ensemble.criteria import adjusted_mallows_weights
from validation.quantreg.tally import Tally, load_loops
from validation.report import Report
from validation.rlink import r

_LAGS = 4


class Problem(NamedTuple):
    """A fit, and its numbers built anew. A candidate of size s has the first s / 2 columns."""

    fit: Any
    X: np.ndarray
    y: np.ndarray
    by: np.ndarray  # a column for each threshold variable

    def candidates(self) -> list[tuple[np.ndarray, int, Any]]:
        """Each candidate's columns, the place of its threshold variable, and its table row."""
        return [
            (self.X[:, : int(row["size"]) // 2], int(row.get("delay", 1)) - 1, row)
            for _, row in self.fit.candidates.iterrows()
        ]


def _regression(data: pd.DataFrame, tau: float | None, **options: Any) -> Problem:
    X = np.column_stack([np.ones(len(data)), data.drop(columns="y")])
    fit = threshold(f"y ~ {' + '.join(data.columns[1:])}", data, tau, by="x3", **options)
    return Problem(fit, X, data["y"].to_numpy(), data[["x3"]].to_numpy())


def _autoregression(y: pd.Series, tau: float | None, **options: Any) -> Problem:
    lags = np.column_stack([y.shift(lag) for lag in range(1, _LAGS + 1)])[_LAGS:]
    X = np.column_stack([np.ones(len(lags)), lags])
    return Problem(tar(y, tau, max_lag=_LAGS, **options), X, y.to_numpy()[_LAGS:], lags)


def _problems(seed: int, tau: float | None, **options: Any) -> dict[str, Problem]:
    data = datasets.make_gao(80, k=6, seed=seed).data
    series = datasets.make_gao_tar(90, seed=seed)
    return {
        "regression": _regression(data, tau, **options),
        "tied thresholds": _regression(data.assign(x3=data["x3"].round(1)), tau, **options),
        "autoregression": _autoregression(series.data["y"], tau, **options),
    }


def _thresholds(tally: Tally, label: str, problem: Problem) -> None:
    tau = problem.fit.tau
    kind = "mean" if tau is None else "quantile"
    given = {"y": problem.y, "by": problem.by}
    for X, variable, row in problem.candidates():
        theirs = r("best_split(x, y, by, tau)", x=X, tau=tau or np.nan, **given)
        at = f"{label}, {X.shape[1]} columns"
        tally.add(f"{kind}: delay and threshold", at, [variable + 1, row["gamma"]], theirs[:2])
        tally.add(f"{kind}: loss", at, row["loss"], theirs[2])


def _excess_over_rsolnp(problem: Problem, starts: int) -> tuple[float, float]:
    """How far above Rsolnp's least value the fit's weights are, and `adjusted` on R's residuals."""
    code = "split_residuals(x, y, low == 1)"
    size = problem.fit.candidates["size"].to_numpy()
    resid = np.array(
        [
            r(code, x=X, y=problem.y, low=problem.by[:, variable] <= row["gamma"])
            for X, variable, row in problem.candidates()
        ]
    )
    random = np.random.default_rng(0)
    given = {"e": resid.T, "size": size}
    points = np.vstack([np.full(len(size), 1 / len(size)), random.dirichlet(size**0, starts - 1)])
    least = r("amma_solnp(e, size, starts)", starts=points, **given)[0]
    weights = problem.fit.model_weights, adjusted_mallows_weights(resid, size, len(problem.y))
    first, second = (r("amma(w, e, size)", w=w, **given)[0] / least - 1 for w in weights)
    return first, second


def _amma(report: Report, seeds: int, starts: int) -> None:
    rows = []
    for gamma, options in {"estimate": {}, "average": {"grid": [0.35, 0.5, 0.65]}}.items():
        excess = np.array(
            [
                _excess_over_rsolnp(problem, starts)
                for seed in range(seeds if gamma == "estimate" else 1)
                for problem in _problems(seed, None, gamma=gamma, **options).values()
            ]
        )
        rows.append((gamma, len(excess), excess.min(), excess.max()))
    table = pd.DataFrame(rows, columns=["gamma", "problems", "least excess", "largest excess"])
    report.heading("AMMA's criterion, relative to Rsolnp's least value")
    report.text(f"Rsolnp runs from {starts} starts. Below zero, qavg's value is the lower.")
    report.table(table, ".1e")
    worst = table["largest excess"].max()
    report.check(worst <= 1e-12, f"largest excess {worst:.1e}, limit 1e-12 for rounding")


def run(report: Report, quick: bool) -> None:
    load_loops("Rsolnp")
    tally = Tally(1e-8)
    for seed, tau in product(range(1 if quick else 2), (None, 0.1, 0.5)):
        for name, problem in _problems(seed, tau).items():
            _thresholds(tally, f"{name}, seed {seed}, tau {tau}", problem)
    report.heading("Thresholds")
    tally.write(report)
    _amma(report, *((2, 2) if quick else (5, 3)))
