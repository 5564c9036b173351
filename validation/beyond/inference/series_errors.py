"""Do the errors under `half_life`, CAViaR's errors and the tests of risk forecasts hold?"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from qavg import caviar, rq, score
from validation.beyond.inference.repeated import QUIET, repeated
from validation.report import Report

LOWEST = 90.0  # percent, for 95% intervals under half_life
HALF_LIFE = 100
PANEL_HALF_LIFE = 10
KINDS = {
    "default": {},
    "nid": {"se": "nid"},
    "ker": {"se": "ker"},
    "hac": {"se": "hac"},
    "cluster": {"se": "cluster", "cluster": np.arange(2000) // 2},
    "boot": {"se": "boot", "draws": 100},
}
PANEL_KINDS = {
    "default": {},
    "cluster": {"se": "cluster"},
    "ker": {"se": "ker"},
    "location-scale": {"effects": "location-scale"},
}
SCALE = np.array([0.06, 0.82, 0.05, 0.25])  # as CAViaR's coefficients, for the standard deviation

Trial = Callable[[np.random.Generator, float], dict[str, bool]]


def _holds(fit, truth) -> pd.Series:
    limits = fit.conf_int()
    return (limits["lower"] <= truth) & (truth <= limits["upper"])


def forgetting(random: np.random.Generator, tau: float) -> dict[str, bool]:
    """2,000 rows, of which the first 800 have ten times the noise."""
    x, noise = random.normal(size=(2, 2000))
    noise[:800] *= 10
    data = pd.DataFrame({"x": x, "y": x + noise})
    return {
        name: _holds(rq("y ~ x", data, tau, half_life=HALF_LIFE, **options, **QUIET), 1)["x"]
        for name, options in KINDS.items()
    }


def panel(random: np.random.Generator, tau: float) -> dict[str, bool]:
    """40 firms over 60 years."""
    firm, year = np.divmod(np.arange(2400), 60)
    effect = random.normal(size=40)[firm]
    x = effect / 2 + random.normal(size=2400)
    y = x + effect + random.normal(size=2400)
    data = pd.DataFrame({"firm": firm, "year": 1950 + year, "x": x, "y": y})
    fits = {
        name: rq("y ~ x | firm", data, tau, half_life=PANEL_HALF_LIFE, **options, **QUIET)
        for name, options in PANEL_KINDS.items()
    }
    return {name: _holds(fit, 1)["x"] for name, fit in fits.items()}


def recursion(random: np.random.Generator, tau: float) -> dict[str, bool]:
    """2,892 days, as in the paper, with normal shocks."""
    y = np.empty(2892)
    sigma = 1.0
    for day, shock in enumerate(random.normal(size=len(y))):
        y[day] = sigma * shock
        sigma = SCALE @ [1, sigma, max(y[day], 0), max(-y[day], 0)]
    z = stats.norm.ppf(tau)
    return {
        f"{se}: {name}": holds
        for se in ("auto", "sandwich")
        for name, holds in _holds(
            caviar("y ~ 1", {"y": y}, tau, se=se, **QUIET), SCALE * [z, 1, z, z]
        ).items()
    }


def risk_tests(random: np.random.Generator, tau: float) -> dict[str, bool]:
    """1,000 days of Student's t with 5 degrees of freedom."""
    t = stats.t(5)
    y = t.rvs(1000, random_state=random)
    quantile = np.full(1000, t.ppf(tau))
    shortfall = -t.pdf(quantile) * (5 + quantile**2) / (4 * tau)
    factors = {"true": 1.0, "a fifth too mild": 0.8}
    result = score(
        y,
        {name: factor * quantile for name, factor in factors.items()},
        tau,
        shortfall={name: factor * shortfall for name, factor in factors.items()},
    )
    rejected = result.shortfall_tests()["pvalue"] < 0.05
    noisy = {f"noisy {rival}": quantile + 0.3 * random.normal(size=1000) for rival in range(4)}
    kept = score(y, noisy, tau, benchmark=3 * quantile).confidence_set(draws=500)["included"]
    return {
        **rejected.add_prefix("shortfall rejected at 5%: ").to_dict(),
        "the 90% set keeps four equals": kept[list(noisy)].all(),
    }


def _shares(report: Report, title: str, trial: Trial, taus: list[float], runs: int) -> pd.DataFrame:
    found = repeated([partial(trial, tau=tau) for tau in taus], runs)
    rows = {str(tau): 100 * outcomes.mean() for tau, outcomes in zip(taus, found, strict=True)}
    table = pd.DataFrame(rows).T
    report.heading(f"{title}, in percent of {runs:,} runs")
    report.table(table.reset_index(names="tau"), ".1f")
    return table


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 500
    series = _shares(report, "Coverage with half_life", forgetting, [0.1, 0.5], runs)
    effects = _shares(report, "With fixed effects too", panel, [0.25, 0.5], runs)
    _shares(report, "Coverage of CAViaR's intervals", recursion, [0.01, 0.05], runs)
    _shares(report, "Tests of risk forecasts", risk_tests, [0.025], runs)
    if not quick:
        lowest = min(series.min(axis=None), effects.min(axis=None))
        report.check(
            lowest >= LOWEST, f"with half_life, at least {lowest:.1f}%; limit {LOWEST:.0f}%"
        )
