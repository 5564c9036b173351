"""Coverage of the default 95% intervals of the effects on a distribution, and of their bands.

`designs` has the populations and the samples. A band is uniform over the three quantiles. A
refusal, or an interval of NaN, counts as a miss. An unbounded interval may span a gap in the
confidence set, and so covers more often than the set does. "set" is the set's own coverage, over
all three
quantiles.
"""

from functools import partial

import numpy as np
import pandas as pd

from qavg import IVResult, rq
from qavg.exceptions import DataError, InferenceError
from validation.beyond.effects.designs import CASES, Case, sample
from validation.beyond.inference.repeated import QUIET, least_coverage, repeated
from validation.report import Report

TAUS = [0.1, 0.5, 0.75]
LOWEST = 92  # percent
HIGHEST = 98


def is_in_set(fit: IVResult, truth: float) -> bool:
    pieces = fit.confidence_set()
    return bool(((pieces["lower"] <= truth) & (truth <= pieces["upper"])).any())


def covered(case: Case, truths: np.ndarray, random: np.random.Generator) -> dict[str, float]:
    data, sampling = sample(case.population, case.rows, case.sampling, random)
    has_set = case.method is rq and case.term == "d" and "weak" in case.name
    has_set &= "d + e" not in case.formula  # two effects have no pieces to tell apart
    try:
        fits = case.method(case.formula, data, TAUS, **case.options, **sampling, **QUIET)
        pointwise, band = (
            fits.conf_int(uniform=uniform).loc[case.term].to_numpy().reshape(-1, 2).T
            for uniform in (False, True)
        )
        in_set = np.mean(list(map(is_in_set, fits, truths))) if has_set else np.nan
    except (DataError, InferenceError):
        in_set = 0.0 if has_set else np.nan
        pointwise = band = np.full((2, len(TAUS)), np.nan)
    hits = (pointwise[0] <= truths) & (truths <= pointwise[1])
    return {
        **dict(zip(map(str, TAUS), hits, strict=True)),
        "band": ((band[0] <= truths) & (truths <= band[1])).all(),
        "set": in_set,
        "unbounded": np.isinf(pointwise).any(axis=0).mean(),
        "refused": np.isnan(pointwise).any(),
    }


def coverage(cases: list[Case], runs: int) -> pd.DataFrame:
    """A row for each case, in percent."""
    trials = [partial(covered, case, np.array(list(map(case.truth, TAUS)))) for case in cases]
    return pd.DataFrame(
        {"case": case.name, "sample": case.sampling, "rows": case.rows, **100 * hits.mean()}
        for case, hits in zip(cases, repeated(trials, runs), strict=True)
    )


def run(report: Report, quick: bool) -> None:
    runs = 20 if quick else 1000
    table = coverage(CASES, runs)
    report.heading(f"Coverage of the effects' intervals, in percent of {runs:,} runs")
    report.table(table, ".1f")
    pointwise = table[list(map(str, TAUS))].to_numpy()
    lowest = least_coverage(LOWEST, runs, quick)
    report.check(
        pointwise.min() >= lowest, f"the lowest is {pointwise.min():.1f}%; limit {lowest:.0f}%"
    )
    if quick:
        return
    highest = pointwise[~table["case"].str.contains("weak")].max()
    report.check(
        highest <= HIGHEST, f"unless weak, the highest is {highest:.1f}%; limit {HIGHEST}%"
    )
    sets = table["set"].dropna()
    claim = f"the sets cover {sets.min():.1f} to {sets.max():.1f}%; limits {LOWEST} and {HIGHEST}%"
    report.check(sets.between(LOWEST, HIGHEST).all(), claim)
