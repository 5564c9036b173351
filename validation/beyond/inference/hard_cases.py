"""The default 95% interval of a slope where few rows, ties or a bias make it hard."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from validation.beyond.inference.repeated import beside_r, least_coverage, repeated
from validation.report import Report

LEAST = 90  # percent
WAGE_STEP = 2.5


def counts(tau: float, random: np.random.Generator) -> dict[str, float]:
    """A dummy raises a Poisson mean from 4 to 5.5."""
    x = random.integers(2, size=800)
    data = pd.DataFrame({"x": x, "z": random.normal(size=800), "y": random.poisson(4 + 1.5 * x)})
    truth = stats.poisson.ppf(tau, 5.5) - stats.poisson.ppf(tau, 4)
    return beside_r("y ~ x + z", data, tau, truth)


def heaped_wages(tau: float, random: np.random.Generator) -> dict[str, float]:
    """Of lognormal wages, 60% are rounded. The dummy has no effect, and schooling has one."""
    x, school = random.integers(2, size=(2, 2000))
    wage = np.exp(2.6 + 0.3 * school + 0.45 * random.normal(size=2000))
    wage = np.where(random.random(2000) < 0.6, WAGE_STEP * np.round(wage / WAGE_STEP), wage)
    return beside_r("y ~ x + school", pd.DataFrame({"x": x, "school": school, "y": wage}), tau, 0)


def few_in_the_tail(tau: float, random: np.random.Generator) -> dict[str, float]:
    x, z1, z2, error = random.normal(size=(4, 100))
    return beside_r(
        "y ~ x + z1 + z2", pd.DataFrame({"x": x, "z1": z1, "z2": z2, "y": x + error}), tau, 1
    )


def rare_dummy(tau: float, random: np.random.Generator) -> dict[str, float]:
    x = 1.0 * (np.arange(1500) < 10)
    return beside_r("y ~ x", pd.DataFrame({"x": x, "y": x + random.normal(size=1500)}), tau, 1)


def wide_panel(tau: float, random: np.random.Generator) -> dict[str, float]:
    """The errors' scale is 1 + x / 2."""
    firm = np.arange(5000) // 5
    x = random.uniform(0, 3, 5000)
    y = x + random.normal(size=1000)[firm] + (1 + x / 2) * random.normal(size=5000)
    data = pd.DataFrame({"x": x, "y": y, "firm": firm})
    return beside_r("y ~ x | firm", data, tau, 1 + stats.norm.ppf(tau) / 2)


def propensity_weights(tau: float, random: np.random.Generator) -> dict[str, float]:
    """The controls are weighted by their odds of treatment, in 80 clusters."""
    odds = np.exp(-2.5 + 1.5 * random.normal(size=2000))
    x = 1.0 * (random.random(2000) < odds / (1 + odds))
    town = random.integers(80, size=2000)
    y = x + random.normal(size=80)[town] / 2 + random.normal(size=2000)
    data = pd.DataFrame({"x": x, "y": y, "town": town, "w": np.where(x, 1, odds)})
    return beside_r("y ~ x", data, tau, 1, weights="w", cluster="town")


def large_and_skewed(tau: float, random: np.random.Generator) -> dict[str, float]:
    """Too large for the default to take draws."""
    x = np.exp(1.5 * random.normal(size=120_000))
    y = x + (1 + x / 4) * random.normal(size=len(x))
    return beside_r("y ~ x", pd.DataFrame({"x": x, "y": y}), tau, 1 + stats.norm.ppf(tau) / 4)


CASES = {
    "Poisson counts, 800 rows": (counts, (0.25, 0.5, 0.8)),
    "heaped wages, 2,000 rows": (heaped_wages, (0.25, 0.5, 0.9)),
    "100 rows, four coefficients": (few_in_the_tail, (0.05, 0.95)),
    "a dummy of 10 rows in 1,500": (rare_dummy, (0.1, 0.25, 0.5)),
    "a panel of 1,000 x 5": (wide_panel, (0.1, 0.35, 0.5)),
    "propensity weights in clusters": (propensity_weights, (0.1, 0.5)),
    "a skewed regressor, 120,000 rows": (large_and_skewed, (0.1, 0.5)),
}


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 400
    cells = [(name, case, tau) for name, (case, taus) in CASES.items() for tau in taus]
    found = repeated([partial(case, tau) for _, case, tau in cells], runs)
    table = pd.DataFrame(
        {
            "case": name,
            "tau": str(tau),
            **100 * each[["qavg", "R"]].mean(),
            "median length": each["length"].median(),
            "spread of the estimate": each["estimate"].std(),
        }
        for (name, _, tau), each in zip(cells, found, strict=True)
    )
    report.heading(f"Coverage in percent of {runs} runs. No interval counts as a miss")
    report.table(table, ".3g")
    worst = table["qavg"].min()
    report.check(worst >= least_coverage(LEAST, runs, quick), f"the worst covers {worst:.1f}%")
