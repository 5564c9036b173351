"""One Monte Carlo run of Xu, Zhang and Chiou's section 5."""

from collections.abc import Callable
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.special import ndtr, ndtri

import qavg
from qavg.core.arrays import Floats
from qavg.datasets import Simulation, make_xu
from validation.papers import study
from validation.papers.xu.methods import MOST, Nested, around, predict

TEST_ROWS = 100
TAUS = (0.5, 0.05)
FIXED = range(7)  # design II's candidates
WIDTHS_SIZE = 300  # n in Figures 1 and 2
Records = list[dict[str, Any]]
Bandwidth = tuple[float, float] | None  # for the mean and the covariance; None is by GCV
FDAPACE_BANDWIDTH = (0.05, 0.1)  # its defaults, on a time range of 1


class Grid(NamedTuple):
    levels: tuple[float, ...]  # of R-squared
    taus: tuple[float, ...]


def repeat(function: Callable[..., Records], count: int, *arguments: Any) -> pd.DataFrame:
    return pd.DataFrame(chain(*study.monte_carlo(function, count, *arguments)))


def excess(truth: Simulation, predicted: Floats, tau: float) -> float:
    """The EFPE of predictions of the last rows: the paper's integral, in closed form."""
    location, scale = (v.to_numpy()[-len(predicted) :] for v in (truth.location, truth.scale))

    def expected_loss(z: Any) -> Any:
        return z * (ndtr(z) - tau) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    gap = expected_loss((predicted - location) / scale) - expected_loss(ndtri(tau))
    return float(np.mean(scale * gap))


def draw(design: int, n: int, r2: float, run: int) -> Simulation:
    """Training rows, then test rows. The curves do not depend on `r2`."""
    return make_xu(n + TEST_ROWS, design=design, r2=r2, seed=(10 * n + design) * 1000 + run)


def by_fve(found: qavg.FPCAResult) -> dict[str, int]:
    return {"FVE90": found.n_components(0.9), "FVE95": found.n_components(0.95)}


def _components(truth: Simulation, n: int, bandwidth: Bandwidth) -> tuple[qavg.FPCAResult, Floats]:
    """The components of the first n curves, and the scores of the rest."""
    is_training = truth.curves["id"] < n
    found = qavg.fpca(truth.curves[is_training], bandwidth=bandwidth)
    return found, found.transform(truth.curves[~is_training]).to_numpy()


def _slope_error(
    truth: Simulation, times: Floats, functions: Floats, coef: Floats, tau: float
) -> float:
    """The integrated squared error; `coef` begins with the intercept."""
    gap = functions[:, : len(coef) - 1] @ coef[1:] - truth.slope(times, tau)
    return float(trapezoid(gap**2, times))


def widths_run(run: int, bandwidth: Bandwidth) -> Records:
    """The EFPE of averaging around each criterion's choice (Figures 1 and 2)."""
    truth = draw(1, WIDTHS_SIZE, 0.5, run)
    found, new = _components(truth, WIDTHS_SIZE, bandwidth)
    scores = found.scores.iloc[:, :MOST]
    records = []
    for tau, folds in product(TAUS, (2, 4)):
        nested = Nested(
            truth.data["y"][:WIDTHS_SIZE], scores, tau, folds, range(scores.shape[1] + 1)
        )
        chosen = {name: nested.select(name.lower()) for name in ("AIC", "BIC")} | by_fve(found)
        for d in (0, 1, 2, 4):
            coefs = {k: nested.coef("jma", around(j, d, nested.most)) for k, j in chosen.items()}
            errors = {name: excess(truth, predict(b, new), tau) for name, b in coefs.items()}
            records.append({"tau": tau, "K": folds, "d": d, "run": run} | errors)
    return records


def prediction_run(run: int, design: int, n: int, grid: Grid, bandwidth: Bandwidth) -> Records:
    """Each method's EFPE and its slope's error (Figures 3, 4 and S.1 to S.3)."""
    truths = {r2: draw(design, n, r2, run) for r2 in grid.levels}
    found, new = _components(truths[grid.levels[0]], n, bandwidth)
    times = found.mean.index.to_numpy()
    functions = found.eigenfunctions.to_numpy()
    chosen = by_fve(found)
    most = MOST if design == 1 else FIXED[-1]
    scores = found.scores.iloc[:, : max(most, chosen["FVE90"] + 4, chosen["FVE95"])]
    available = scores.shape[1]
    among = around(chosen["FVE90"], 4, available) if design == 1 else FIXED[: available + 1]
    records = []
    for r2, tau in product(grid.levels, grid.taus):
        truth = truths[r2]
        nested = Nested(truth.data["y"][:n], scores, tau, 4, among)
        chosen |= {name: nested.select(name.lower(), most) for name in ("AIC", "BIC")}
        coefs = nested.seven(among, chosen)
        labels = {"n": n, "r2": r2, "tau": tau, "run": run}
        errors = {name: excess(truth, predict(b, new), tau) for name, b in coefs.items()}
        records.append(labels | {"measure": "EFPE"} | errors)
        if design == 2:
            errors = {k: _slope_error(truth, times, functions, b, tau) for k, b in coefs.items()}
            records.append(labels | {"measure": "MISE"} | errors)
    return records


def consistency_run(run: int, n: int, levels: tuple[float, ...]) -> Records:
    """On design II, the integrated squared errors of the slope and the first eigenfunctions."""
    truths = {r2: make_xu(n, design=2, r2=r2, seed=10_000 * n + run) for r2 in levels}
    found = qavg.fpca(truths[levels[0]].curves)
    times = found.mean.index.to_numpy()
    functions = found.eigenfunctions.to_numpy()
    scores = found.scores.iloc[:, : FIXED[-1]]
    errors = {}
    for j in (1, 2, 3):
        true = np.sqrt(2) * np.cos(j * np.pi * times)
        gaps = [functions[:, j - 1] - sign * true for sign in (1, -1)]
        errors[f"PC{j}"] = trapezoid(np.square(gaps), times).min()
    among = FIXED[: scores.shape[1] + 1]
    records = []
    for r2, tau in product(levels, TAUS):
        coef = Nested(truths[r2].data["y"], scores, tau, 4, among).coef("jma", among)
        slope = _slope_error(truths[r2], times, functions, coef, tau)
        labels = {"n": n, "r2": r2, "tau": tau, "run": run}
        records.append(labels | errors | {"slope": slope})
    return records
