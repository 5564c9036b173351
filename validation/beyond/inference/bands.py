"""Inference across 17 quantiles, from 0.1 to 0.9, with the default standard errors.

In each design, ``y = x + z + (1 + x / 2) * error``, with x uniform on (0, 2). So the slope of x
rises with the quantile, that of z is constant, and a further regressor has none.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

from qavg import anova, rq
from validation.beyond.inference.repeated import QUIET, least_coverage, repeated
from validation.report import Report

TAUS = np.arange(2, 19) / 20
SLOPES = 1 + stats.norm.ppf(TAUS) / 2
DESIGNS = [
    ("independent", 300),
    ("independent", 1000),
    ("independent", 10_000),
    ("clusters", 1000),
    ("series", 1000),
]
CLUSTERS = 50
LEAST = 92  # percent
MOST = 98
BAND = "the band holds the curve"


def trial(sampling: str, n: int, random: np.random.Generator) -> dict[str, float]:
    normal = random.normal(size=(4, n))
    group = np.arange(n) % CLUSTERS
    if sampling == "clusters":
        normal = 0.5 * random.normal(size=(4, CLUSTERS))[:, group] + np.sqrt(0.75) * normal
    if sampling == "series":
        normal = lfilter([0.8], [1, -0.6], normal)
    x = 2 * stats.norm.cdf(normal[0])
    _, z, idle, error = normal
    data = pd.DataFrame({"x": x, "z": z, "idle": idle, "y": x + z + (1 + x / 2) * error})
    if sampling == "series":
        data.index = pd.period_range("1930", periods=n, freq="M")
    cluster = group if sampling == "clusters" else None
    fits = rq("y ~ x + z + idle", data, TAUS, cluster=cluster, **QUIET)

    def holds(ends: pd.DataFrame) -> bool:
        lower, upper = ends.loc["x"].to_numpy().reshape(-1, 2).T
        return bool(((lower <= SLOPES) & (upper >= SLOPES)).all())

    difference = fits.difference(0.75, 0.25).loc["x"]
    return {
        BAND: holds(fits.conf_int(uniform=True)),
        "pointwise intervals do": holds(fits.conf_int()),
        "a difference is covered": difference.lower <= stats.norm.ppf(0.75) <= difference.upper,
        "no effect is rejected": fits.sup_test("zero").pvalue["idle"] < 0.05,
        "a constant effect is": fits.sup_test("constant").pvalue["z"] < 0.05,
        "by anova": anova(fits[[0.1, 0.3, 0.5, 0.7, 0.9]], joint=False).pvalue["z"] < 0.05,
        "a rising one is found": fits.sup_test("constant").pvalue["x"] < 0.05,
    }


def run(report: Report, quick: bool) -> None:
    runs = 10 if quick else 500
    found = repeated([partial(trial, *design) for design in DESIGNS], runs)
    table = pd.DataFrame(
        {"rows": sampling, "n": n, **100 * each.mean()}
        for (sampling, n), each in zip(DESIGNS, found, strict=True)
    )
    report.heading(f"At a level of 95%, in percent of {runs} runs")
    report.table(table, ".3g")
    lowest, highest = table[BAND].min(), table[BAND].max()
    report.check(
        lowest >= least_coverage(LEAST, runs, quick) and (quick or highest <= MOST),
        f"the uniform band holds the curve in {lowest:.1f} to {highest:.1f}%",
    )
