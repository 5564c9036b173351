"""Coverage of the 95% intervals of a model with a smooth, whose lambda is chosen.

Every design has ``y = f(x) + u + e / 2``, with x uniform on (0, 1), e standard normal, and u
standard normal plus x. A band's coverage is its mean over 49 values of x.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qavg import rq
from validation.report import Report

SHAPES = {
    "line": lambda x: x,
    "log": lambda x: np.log(x + 0.1),
    "wave": lambda x: np.sin(4 * np.pi * x),
    "bump": lambda x: 2 * np.exp(-(((x - 0.5) / 0.08) ** 2)),
}
PLACES = pd.DataFrame({"x": np.arange(1, 50) / 50, "u": 0.5})
LOWEST = 0.9


def _once(shape: str, n: int, tau: float, seed: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    x = random.uniform(size=n)
    u = x + random.normal(size=n)
    y = SHAPES[shape](x) + u + random.normal(size=n) / 2
    fit = rq("y ~ qss(x) + u", {"y": y, "x": x, "u": u}, tau)
    true = SHAPES[shape](PLACES.x) + PLACES.u + ndtri(tau) / 2
    band = fit.predict_band(PLACES)
    lower, upper = fit.conf_int().loc["u"]
    return {
        "edf": fit.smooths["edf"].item(),
        "band": true.between(band.lower, band.upper).mean(),
        "slope of u": lower <= 1 <= upper,
    }


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 200
    rows = []
    for shape, n, tau in product(SHAPES, (300, 1500), (0.1, 0.5)):
        means = pd.DataFrame([_once(shape, n, tau, seed) for seed in range(runs)]).mean()
        rows.append({"f": shape, "rows": n, "tau": tau, **means})
    table = pd.DataFrame(rows)
    report.heading(f"{runs} samples of each")
    report.table(table, ".3g")
    for name in ("band", "slope of u"):
        lowest = table[name].min()
        report.check(quick or lowest >= LOWEST, f"{name}: at least {lowest:.3f} (limit {LOWEST})")
