"""Coverage of the 95% intervals that have no exact twin in R.

Every design has ``y = 1 + x + z + error``, and the interval is for the slope of x. "nid", which
takes the rows as independent, is shown beside the others and is held to no limit. The bootstraps,
which take nearly all of the time, run at the first quantile alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri

from qavg import rq
from validation.report import Report

TAUS = (0.25, 0.5)
LOWEST = 0.92
HIGHEST = 0.97
GROUPS = np.repeat(np.arange(100), 5)


class Study(NamedTuple):
    description: str
    draw: Callable[[np.random.Generator], np.ndarray]  # the columns x, z and error
    tilt: float  # the slope of the error's standard deviation in x
    kinds: dict[str, dict[str, Any]]


def independent(random: np.random.Generator) -> np.ndarray:
    x = random.uniform(0, 2, 300)
    (z, e) = random.normal(size=(2, 300))
    return np.column_stack([x, z, (1 + x) / 2 * e])


def clustered(random: np.random.Generator) -> np.ndarray:
    shared = random.normal(size=(GROUPS.max() + 1, 3))[GROUPS]
    return (shared + random.normal(size=shared.shape)) / np.sqrt(2)


def serial(random: np.random.Generator) -> np.ndarray:
    shocks = random.normal(size=(1100, 3))
    return lfilter([np.sqrt(1 - 0.6**2)], [1, -0.6], shocks, axis=0)[100:]


def _boot(scheme: str, **more: Any) -> dict[str, Any]:
    return {"se": "boot", "boot": scheme} | more


STUDIES = {
    "independent": Study(
        "300 rows; x uniform on (0, 2), z standard normal, a normal error with sd (1 + x) / 2",
        independent,
        0.5,
        {f"boot, {scheme}": _boot(scheme) for scheme in ("pairs", "wild", "exponential")},
    ),
    "clustered": Study(
        "100 clusters of 5 rows; x, z and the error standard normal, correlated 0.5 in a cluster",
        clustered,
        0.0,
        {"cluster": {"se": "cluster", "cluster": GROUPS}}
        | {f"cluster boot, {s}": _boot(s, cluster=GROUPS) for s in ("pairs", "exponential")},
    ),
    "serial": Study(
        "1,000 rows; x, z and the error standard normal AR(1) series with coefficient 0.6",
        serial,
        0.0,
        {"hac": {"se": "hac"}},
    ),
}


def covered(study: Study, seed: int) -> pd.Series:
    """Whether each kind's interval holds the true slope, in one sample."""
    columns = study.draw(np.random.default_rng(seed))
    fits = rq(1 + columns.sum(axis=1), columns[:, :2], TAUS, seed=seed, n_jobs=1, progress=False)
    hits = {}
    for kind, options in (study.kinds | {"nid": {"se": "nid"}}).items():
        for fit in [fits[TAUS[0]]] if options["se"] == "boot" else fits:
            lower, upper = fit.with_se(**options).conf_int().iloc[1]
            hits[kind, fit.tau] = lower <= 1 + study.tilt * ndtri(fit.tau) <= upper
    return pd.Series(hits)


def run(report: Report, quick: bool) -> None:
    runs = 30 if quick else 1000
    for name, study in STUDIES.items():
        hits = pd.DataFrame([covered(study, seed) for seed in range(runs)])
        report.heading(f"Coverage: {name}")
        report.text(f"{study.description}. {runs} runs.")
        rows = [
            (*cell, 100 * p, 100 * np.sqrt(p * (1 - p) / runs)) for cell, p in hits.mean().items()
        ]
        report.table(pd.DataFrame(rows, columns=["kind", "tau", "coverage, %", "s.e."]), ".3g")
        for kind in study.kinds:
            rates = hits[kind].mean()
            _check(report, kind, rates, runs, quick)


def _check(report: Report, kind: str, rates: pd.Series, runs: int, quick: bool) -> None:
    """The quick form widens the limit by three standard errors of its fewer runs."""
    slack = 3 * np.sqrt(LOWEST * (1 - LOWEST) / runs) if quick else 0.0
    low = LOWEST - slack
    high = min(HIGHEST + slack, 1.0)
    shown = " and ".join(f"{rate:.1%}" for rate in rates)
    report.check(
        rates.between(low, high).all(), f"{kind} covers {shown}; limit {low:.0%} to {high:.0%}"
    )
