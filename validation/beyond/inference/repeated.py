"""What the studies of coverage share."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from qavg import rq
from qavg.exceptions import QavgWarning

QUIET = {"n_jobs": 1, "progress": False}
_MOST_FOR_RANKS = 1000  # rows; beyond them, the default of quantreg's summary is nid

Trial = Callable[[np.random.Generator], dict[str, float]]


def repeated(trials: Sequence[Trial], runs: int) -> list[pd.DataFrame]:
    """For each trial, its outcomes with a row a run."""
    return Parallel(-1)(delayed(_runs)(trial, place, runs) for place, trial in enumerate(trials))


def _runs(trial: Trial, place: int, runs: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QavgWarning)
        return pd.DataFrame([trial(np.random.default_rng([place, run])) for run in range(runs)])


def beside_r(
    formula: str, data: pd.DataFrame, tau: float, truth: float, **options: Any
) -> dict[str, float]:
    """How the default 95% interval for x fares, and the one that quantreg's summary gives.

    That knows no clusters or dates, and has fixed effects as dummies. No interval is a miss.
    """
    fit = rq(formula, data, tau, **options, **QUIET)
    lower, upper = fit.conf_int().loc["x"]
    slopes, _, effects = formula.partition(" | ")
    in_r = rq(
        f"{slopes} + factor({effects})" if effects else slopes,
        data,
        tau,
        weights=options.get("weights"),
        se="rank" if len(data) <= _MOST_FOR_RANKS else "nid",
        **QUIET,
    )
    their_lower, their_upper = in_r.conf_int().loc["x"]
    rounding = 1e-9
    return {
        "estimate": fit.params["x"],
        "length": upper - lower,
        "qavg": lower - rounding <= truth <= upper + rounding,
        "R": their_lower - rounding <= truth <= their_upper + rounding,
    }


def least_coverage(wanted: float, runs: int, quick: bool) -> float:
    """In percent. The quick form allows three standard errors of its fewer runs."""
    return wanted - 3 * np.sqrt(wanted * (100 - wanted) / runs) * quick
