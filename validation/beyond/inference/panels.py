"""Coverage of the 95% intervals with fixed effects, and the bias in a short panel's tail.

Each firm has a standard normal effect, and x is half of that plus a standard normal series. Then
``y = x + effect + scale * error``. The series and the errors are independent through time, or each
a first-order autoregression with a coefficient of 0.7. The interval is for the slope of x.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

from qavg import rq
from qavg.exceptions import ArgumentError, InferenceWarning
from validation.report import Report

SERIAL = 0.7
SCALE_SLOPE = 0.5
FIRMS_AN_INDUSTRY = 8
LOWEST = 92
CURES = {
    "none": {},
    "jackknife": {"jackknife": True},
    "location-scale": {"effects": "location-scale"},
    "both": {"effects": "location-scale", "jackknife": True},
}


@dataclass(frozen=True)
class Case:
    firms: int
    periods: int
    serial: bool
    errors: str = "normal"  # or "t3"; or "scaled", whose scale is 1 + x / 2, for a positive x
    effects: str = "firm"  # those that are fitted; with more, each period has a true effect too

    def slope(self, tau: float) -> float:
        return 1 + SCALE_SLOPE * stats.norm.ppf(tau) * (self.errors == "scaled")

    def panel(self, seed: int) -> pd.DataFrame:
        random = np.random.default_rng(seed)
        firm = np.repeat(np.arange(self.firms), self.periods)
        year = np.tile(np.arange(self.periods), self.firms)
        effect = random.normal(size=self.firms)[firm]
        x = effect / 2 + self._series(random)
        error = self._series(random)
        if self.errors == "t3":
            error = stats.t.ppf(stats.norm.cdf(error), 3)
        if self.errors == "scaled":
            x = 4 * stats.norm.cdf(x)
            error *= 1 + SCALE_SLOPE * x
        if self.effects != "firm":
            effect = effect + random.normal(size=self.periods)[year]
        z = random.normal(size=len(x))
        data = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "y": x + effect + error})
        return data.assign(industry=firm // FIRMS_AN_INDUSTRY)

    def _series(self, random: np.random.Generator) -> np.ndarray:
        values = random.normal(size=(self.firms, self.periods))
        if self.serial:
            for period in range(1, self.periods):
                fresh = np.sqrt(1 - SERIAL**2) * values[:, period]
                values[:, period] = SERIAL * values[:, period - 1] + fresh
        return values.ravel()

    def labels(self) -> dict[str, object]:
        return {
            "firms": self.firms,
            "periods": self.periods,
            "serial": "yes" if self.serial else "no",
            "errors": self.errors,
            "effects": self.effects,
        }


def _runs(case: Case, tau: float, options: dict[str, object], runs: int) -> dict[str, float]:
    formula = f"y ~ x + z | {case.effects}"
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        for seed in range(runs):
            with suppress(ArgumentError):  # a jackknife that would overshoot
                fit = rq(formula, case.panel(seed), tau, n_jobs=1, progress=False, **options)
                found.append([fit.params["x"], *fit.conf_int().loc["x"]])
    estimate, lower, upper = np.transpose(found)
    truth = case.slope(tau)
    return {
        "refused": runs - len(found),
        "bias": estimate.mean() - truth,
        "spread": estimate.std(ddof=1),
        "coverage": 100 * np.mean((lower <= truth) & (truth <= upper)),
        "length": np.median(upper - lower) / (2 * stats.norm.ppf(0.975) * estimate.std(ddof=1)),
    }


def _table(cells: list[tuple[Case, float, str]], runs: int) -> pd.DataFrame:
    found = Parallel(-1)(delayed(_runs)(case, tau, CURES[cure], runs) for case, tau, cure in cells)
    pairs = zip(cells, found, strict=True)
    return pd.DataFrame([{**case.labels(), "cure": cure, **own} for (case, _, cure), own in pairs])


def run(report: Report, quick: bool) -> None:
    runs = 40 if quick else 400
    shapes = [(periods, serial) for periods in (6, 20) for serial in (False, True)]
    cases = [Case(200, periods, serial) for periods, serial in shapes]
    if not quick:
        cases += [Case(50, periods, serial) for periods, serial in shapes]
        cases += [Case(200, periods, serial, "t3", "firm + year") for periods, serial in shapes]
        cases += [Case(200, periods, serial, "scaled") for periods, serial in shapes]
        cases += [Case(25, 20, True, effects="firm + year")]
        cases += [Case(200, 6, True, effects="firm + industry:year")]
    table = _table([(case, 0.5, "none") for case in cases], runs)
    report.heading(f"The default intervals at the median, in {runs:,} runs")
    report.table(table.drop(columns="cure"), ".3g")
    # The quick form widens the limit by three standard errors of its fewer runs.
    slack = 3 * np.sqrt(LOWEST * (100 - LOWEST) / runs) if quick else 0.0
    lowest = table.coverage.min()
    highest = table.coverage.max()
    report.check(
        lowest >= LOWEST - slack,
        f"they cover {lowest:.1f} to {highest:.1f}%; limit {LOWEST}%",
    )
    if quick:
        return
    kinds = [(errors, *shape) for errors in ("normal", "scaled") for shape in shapes]
    tails = [Case(200, periods, serial, errors) for errors, periods, serial in kinds]
    table = _table([(case, 0.1, cure) for case in tails for cure in CURES], runs)
    report.heading(f"At tau = 0.1, in {runs:,} runs")
    report.table(table.drop(columns=["firms", "effects"]), ".3g")
