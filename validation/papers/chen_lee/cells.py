"""Whether a cell of Chen and Lee's Tables 1 to 9 agrees with our runs."""

from itertools import product

import numpy as np
import pandas as pd

from validation.papers import study
from validation.papers.chen_lee.printed import MEASURES, SIMULATIONS
from validation.papers.chen_lee.runs import METHODS, PAPER_RUNS, TAUS, Row

LIMIT = 3  # standard errors of the difference
FEWEST_RUNS = 10  # that give a standard error to judge by
DIGITS = {"MQE": 3, "exact": 0, "TP": 2, "FP": 2}
RANKS = MEASURES[4:]
EXCHANGEABLE = RANKS[:3]  # in section 4.1


def printed(row: Row) -> dict[str, float]:
    """By measure. The lasso has no ranks, and a rank printed as NA is NaN."""
    place = list(product(TAUS, METHODS)).index((row.tau, row.method))
    return dict(zip(MEASURES, SIMULATIONS[row.table][place], strict=False))


def misses(row: Row, ours: pd.DataFrame) -> list[str]:
    if len(ours) < FEWEST_RUNS:
        return []
    return [name for name, value in printed(row).items() if not _agrees(value, ours[name])]


def mean_rank_agrees(row: Row, ours: pd.DataFrame) -> bool:
    """The same test for the mean of the ranks of x1 to x3."""
    paper = pd.Series(printed(row))[EXCHANGEABLE].mean()
    means = ours[EXCHANGEABLE].mean(axis=1)
    error = means.std() * np.sqrt(1 / len(means) + 1 / PAPER_RUNS)
    return bool(abs(means.mean() - paper) <= LIMIT * error)


def _agrees(paper: float, ours: pd.Series) -> bool:
    """The paper gives no spread, so ours stands in; a count has the binomial's."""
    if np.isnan(paper):  # the predictor was not always selected
        return bool(ours.isna().any())
    ours = ours.dropna()
    count = len(ours)
    if ours.name == "MQE":
        variance = ours.var()
    elif ours.name == "exact":
        pooled = (PAPER_RUNS * paper + ours.sum()) / (PAPER_RUNS + count)
        variance = pooled * (PAPER_RUNS - pooled)
    else:  # whole numbers with the printed mean vary at least so much
        variance = max(ours.var(), paper % 1 * (1 - paper % 1))
    error = np.sqrt(variance * (1 / count + 1 / PAPER_RUNS))
    return bool(abs(ours.mean() - paper) <= LIMIT * error)


def beside(row: Row, ours: pd.DataFrame) -> dict[str, object]:
    """A line of a table: the paper's figure / ours, with a star on a miss."""
    paper = printed(row)
    stars = dict.fromkeys(MEASURES, "") | dict.fromkeys(misses(row, ours), "*")
    line: dict[str, object] = {"tau": row.tau, "method": row.method, "runs": len(ours)}
    for name, digits in DIGITS.items():
        found = study.mean_with_error(ours[name], digits)
        line[name] = f"{paper[name]:.{digits}f} / {found}{stars[name]}"
    for name in RANKS:
        line[name] = _rank(paper[name], ours[name]) + stars[name] if name in paper else ""
    return line


def _rank(paper: float, ours: pd.Series) -> str:
    """Ours is over the runs that select the predictor; a plus says that some do not."""
    shown = "NA" if np.isnan(paper) else f"{paper:.2f}"
    return f"{shown} / {study.mean_with_error(ours, 2)}{'+' if ours.isna().any() else ''}"
