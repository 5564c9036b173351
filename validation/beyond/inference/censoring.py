"""Coverage of `crq`'s 95% intervals for a slope, and how often it finds a quantile identified.

The response before censoring is ``x + z + e``, all standard normal.
"""

import warnings

import numpy as np
import pandas as pd

from qavg import crq
from qavg.exceptions import InferenceWarning
from validation.report import Report

ROWS = 400
LOWEST = 0.9


def _sample(seed: int, n: int, slope: float = 1.0) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x, z, e = random.normal(size=(3, n))
    columns = {"x": x, "z": z, "latent": slope * (x + z) + e, "end": random.uniform(-1, 4, n)}
    return pd.DataFrame(columns).assign(seen=lambda data: data.latent <= data.end)


def _coverage(report: Report, runs: int) -> None:
    kinds = {
        "at random, 26%": ("pmin(latent, end) ~ x + z", {"event": "seen"}),
        "top-coded, 28%": ("pmin(latent, 1) ~ x + z", {"right": 1}),
        "at zero, 50%": ("pmax(latent, 0) ~ x + z", {"left": 0}),
    }
    rows = []
    for name, (formula, options) in kinds.items():
        each = [
            crq(formula, _sample(seed, ROWS), [0.25, 0.5, 0.75], draws=100, **options).tidy()
            for seed in range(runs)
        ]
        for tau, own in pd.concat(each).query("term == 'x'").groupby("tau"):
            covers = (own.lower <= 1) & (own.upper >= 1)
            rows.append(
                (
                    name,
                    tau,
                    own.estimate.mean() - 1,
                    own.std_error.median() / own.estimate.std(),
                    covers.mean(),
                )
            )
    table = pd.DataFrame(rows, columns=["censored", "tau", "bias", "error over spread", "coverage"])
    report.heading(f"{runs} samples of {ROWS} rows")
    report.table(table, ".3f")
    lowest = table["coverage"].min()
    report.check(
        runs < 100 or lowest >= LOWEST, f"coverage is at least {lowest:.3f} (limit {LOWEST})"
    )


def _identified(report: Report, runs: int) -> None:
    """With no slopes and a limit at the median, the truth is identified up to tau = 0.5."""
    rows = []
    for n in (100, 1000):
        taus = [0.3, 0.4, 0.6, 0.7, 0.9]
        fits = [
            crq("pmin(latent, 0) ~ x + z", _sample(seed, n, 0.0), taus, right=0)
            for seed in range(runs)
        ]
        rows.append({"rows": n, **pd.DataFrame([fit.objective.notna() for fit in fits]).mean()})
    report.heading("The share of Powell's fits that are not NaN, where only those below 0.5 can be")
    report.table(pd.DataFrame(rows), ".2f")


def run(report: Report, quick: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        _identified(report, 10 if quick else 50)
        _coverage(report, 10 if quick else 200)
