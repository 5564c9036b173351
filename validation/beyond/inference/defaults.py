"""The default 95% interval of a slope on ordinary designs, beside that of R's quantreg.

In each, ``y = x + z1 + z2 + (1 + tilt * x) * error``. The designs cross four ways of sampling with
five regressors and three quantiles; the errors, the tilt and the weights are drawn for each.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

from validation.beyond.inference.repeated import beside_r, least_coverage, repeated
from validation.report import Report

REGRESSORS = {
    "bounded": stats.beta(2, 2, scale=3),
    "dummy": stats.bernoulli(0.4),
    "rare dummy": stats.bernoulli(0.07),
    "count": stats.nbinom(1, 0.4),
    "skewed": stats.pareto(2.5),
}
ERRORS = {
    "logistic": stats.logistic(),
    "t4": stats.t(4),
    "Gumbel": stats.gumbel_r(),
    "gamma": stats.gamma(2),
}
ROWS = {"independent": 600, "clusters": 900, "series": 800, "panel": 1200}
TAUS = (0.1, 0.5, 0.8)
CLUSTERS = 30
PERIODS = 8
PERSISTENCE = 0.6  # of a series' regressor and errors, from one month to the next
SHARED = 0.35  # of their variance, within a cluster
TILT = 0.4
LEAST = 90  # percent, in most designs
MOST_DESIGNS = 93  # percent
WORST = 85
LONGEST = 1.2  # the median length


@dataclass(frozen=True)
class Design:
    sampling: str
    regressor: str
    tau: float
    error: str
    tilt: float
    is_weighted: bool

    def __call__(self, random: np.random.Generator) -> dict[str, float]:
        n = ROWS[self.sampling]
        group = np.arange(n) // (PERIODS if self.sampling == "panel" else n // CLUSTERS)
        x = REGRESSORS[self.regressor].ppf(self._chances(random, group))
        error = ERRORS[self.error].ppf(self._chances(random, group))
        z1, z2 = random.normal(size=(2, n))
        y = x + z1 + z2 + (1 + self.tilt * x) * error
        data = pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2, "group": group})
        formula = "y ~ x + z1 + z2"
        options = {"weights": random.gamma(1.5, 400, n)} if self.is_weighted else {}
        if self.sampling == "clusters":
            options["cluster"] = "group"
        if self.sampling == "series":
            data.index = pd.date_range("1950", periods=n, freq="MS")
        if self.sampling == "panel":
            data["y"] += data.groupby("group").x.transform("mean")
            formula += " | group"
        truth = 1 + self.tilt * ERRORS[self.error].ppf(self.tau)
        return beside_r(formula, data, self.tau, truth, **options)

    def _chances(self, random: np.random.Generator, group: np.ndarray) -> np.ndarray:
        """Uniform numbers that depend on each other as the design's rows do."""
        normal = random.normal(size=len(group))
        if self.sampling == "clusters":
            shared = random.normal(size=CLUSTERS)[group]
            normal = np.sqrt(SHARED) * shared + np.sqrt(1 - SHARED) * normal
        if self.sampling == "series":
            normal[1:] *= np.sqrt(1 - PERSISTENCE**2)
            normal = lfilter([1], [1, -PERSISTENCE], normal)
        return stats.norm.cdf(normal)


def designs() -> list[Design]:
    random = np.random.default_rng(0)
    return [
        Design(
            *crossed,
            str(random.choice(list(ERRORS))),
            TILT * random.integers(2),
            random.random() < 1 / 3,
        )
        for crossed in product(ROWS, REGRESSORS, TAUS)
    ]


def _row(design: Design, runs: pd.DataFrame) -> dict[str, object]:
    """The length is over that of an interval from the estimates' true spread."""
    length = runs["length"].median() / (2 * stats.norm.ppf(0.975) * runs["estimate"].std())
    return {**vars(design), **100 * runs[["qavg", "R"]].mean(), "length": length}


def _summary(table: pd.DataFrame) -> dict[str, float]:
    row: dict[str, float] = {"designs": len(table)}
    for name in ("qavg", "R"):
        row[f"{name}: mean"] = table[name].mean()
        row[f"{name}: worst"] = table[name].min()
        row[f"{name}: share at {LEAST}%"] = 100 * (table[name] >= LEAST).mean()
    return row | {"median length": table["length"].median()}


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 300
    chosen = designs()[::7] if quick else designs()
    table = pd.DataFrame(map(_row, chosen, repeated(chosen, runs)))
    report.heading(f"Coverage in percent of {runs} runs")
    report.table(table, ".3g")
    parts = [*table.groupby("sampling", sort=False), ("all", table)]
    report.table(pd.DataFrame({"sampling": name, **_summary(part)} for name, part in parts), ".3g")

    share = 100 * (table["qavg"] >= least_coverage(LEAST, runs, quick)).mean()
    worst = table["qavg"].min()
    length = table["length"].median()
    report.check(share >= MOST_DESIGNS, f"{share:.0f}% of the designs cover {LEAST}% or more")
    report.check(worst >= least_coverage(WORST, runs, quick), f"the worst covers {worst:.1f}%")
    report.check(quick or length <= LONGEST, f"the median length is {length:.2f}")
