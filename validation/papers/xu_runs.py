"""One Monte Carlo run of Xu, Zhang and Chiou's section 5, and one split of their section 6."""

from collections.abc import Callable
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.special import ndtr, ndtri

import qavg
from qavg.core.arrays import Floats
from qavg.datasets import Simulation, make_xu
from validation.papers.study import monte_carlo
from validation.papers.xu_methods import MOST, Nested, around, predict

TEST_ROWS = 100
TAUS = (0.5, 0.05)
FIXED = range(7)  # design II's candidates
WIDTHS = (0, 2, 4, 8, 10, 16, 22)
CUT = 22  # the components that the paper seems to keep of the 24
RESPONSE = "max_return_next_day"
Records = list[dict[str, Any]]


def repeat(function: Callable[..., Records], count: int, *arguments: Any) -> pd.DataFrame:
    return pd.DataFrame(chain(*monte_carlo(function, count, *arguments)))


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


def prediction_run(run: int, design: int, n: int, levels: tuple[float, ...]) -> Records:
    """Each method's EFPE at each R-squared and quantile (Figures 3 and 4)."""
    truths = {r2: draw(design, n, r2, run) for r2 in levels}
    curves = truths[levels[0]].curves
    found = qavg.fpca(curves[curves["id"] < n])
    new = found.transform(curves[curves["id"] >= n]).to_numpy()
    chosen = by_fve(found)
    most = MOST if design == 1 else FIXED[-1]
    scores = found.scores.iloc[:, : max(most, chosen["FVE90"] + 4, chosen["FVE95"])]
    among = around(chosen["FVE90"], 4, scores.shape[1]) if design == 1 else FIXED
    records = []
    for r2, tau in product(levels, TAUS):
        nested = Nested(truths[r2].data["y"][:n], scores, tau, 4, among)
        chosen |= {name: nested.select(name.lower(), most) for name in ("AIC", "BIC")}
        coefs = nested.seven(among, chosen)
        coefs |= {f"{name} among": nested.coef(name.lower(), among) for name in ("AIC", "BIC")}
        errors = {name: excess(truths[r2], predict(b, new), tau) for name, b in coefs.items()}
        records.append({"design": design, "n": n, "r2": r2, "tau": tau, "run": run} | errors)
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
        coef = Nested(truths[r2].data["y"], scores, tau, 4, among).coef("jma", among)[1:]
        gap = functions[:, : len(coef)] @ coef - truths[r2].slope(times, tau)
        labels = {"n": n, "r2": r2, "tau": tau, "run": run}
        records.append(labels | errors | {"slope": trapezoid(gap**2, times)})
    return records


def split(data: pd.DataFrame, run: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """70% of the rows for training, in random order, and the rest."""
    shuffled = data.sample(frac=1, random_state=run)
    tested = int(0.3 * len(data))
    return shuffled.iloc[tested:], shuffled.iloc[:tested]


def bitcoin_run(run: int, data: pd.DataFrame) -> Records:
    """The J that each criterion selects, and each method's FPE times 100."""
    (train, test) = split(data, run)
    records = []
    found = qavg.fpca(train.drop(columns=RESPONSE))
    new = found.transform(test.drop(columns=RESPONSE)).to_numpy()
    scores = found.scores
    shares = found.fve / found.fve.iloc[CUT - 1]
    cut = {f"cut FVE{g}": int((shares < g / 100).sum()) + 1 for g in (90, 95)}
    for tau in (0.5, 0.05, 0.01):
        nested = Nested(train[RESPONSE], scores, tau, 2, range(scores.shape[1] + 1))
        chosen = {name: nested.select(name.lower()) for name in ("AIC", "BIC")} | by_fve(found)
        coefs = nested.seven(around(chosen["BIC"], 8, MOST), chosen)
        for (name, j), d in product(chosen.items(), WIDTHS):
            most = nested.most if "FVE" in name else MOST
            coefs[f"{name} {d}"] = nested.coef("jma", around(j, d, most))
        actual = test[RESPONSE].to_numpy()
        losses = {k: 100 * qavg.check_loss(actual, predict(b, new), tau) for k, b in coefs.items()}
        cut |= {f"cut {name}": nested.select(name.lower(), CUT) for name in ("AIC", "BIC")}
        sizes = {f"J {name}": j for name, j in chosen.items()}
        records.append({"tau": tau, "run": run} | sizes | cut | losses)
    return records
