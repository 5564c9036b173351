"""The wage and stock applications, which Lee and Shin take from Lu and Su."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from validation.report import data_file

# Both lists are in Lu and Su's order, which sets the nested candidates.
WAGE_TERMS = (
    "profocc + educ + tenure + female + servocc + married + trade + smsa + services + clerocc"
)
STOCK_TERMS = "dfy + tbl + ntis + tms + dp + ep + lty + bm + infl + roe + ret_lag + sep"
STOCK_FORMULA = f"excess_return ~ {STOCK_TERMS}"
STOCK_NOTE = (
    "The stock file is a reconstruction, whose correlations with the return differ from those in "
    "Lu and Su's Table 1, so the paper's figures are a guide only."
)
TRAIN_SIZES = (50, 100, 150, 200)
WINDOWS = (48, 60, 72, 96, 120, 144, 180)
PAPER_SPLITS = 200


def load_stock(months: int | None) -> pd.DataFrame:
    return pd.read_csv(data_file("stock_returns_1950_2005.csv"), nrows=months)


def distances(paper: Sequence[float], scores: pd.DataFrame, splits: int) -> dict[str, float]:
    """Each method's R-squared less the paper's, in standard errors of that difference.

    The papers give no standard errors, so their splits are taken to vary as much as ours.
    """
    z = (scores["r2"] - list(paper)) / (scores["r2_se"] * np.sqrt(1 + splits / PAPER_SPLITS))
    return z.add_suffix(" z").to_dict()


def agreement(distances: pd.Series | pd.DataFrame, name: str) -> tuple[bool, str]:
    """Whether all the distances are within the bar, and a sentence that says so."""
    z = np.abs(distances.to_numpy())
    return bool(z.max() <= 3), (
        f"{name}: {(z <= 3).sum()} of {z.size} cells are within 3 standard errors of the "
        f"difference from the paper's; the largest distance, z, is {z.max():.1f}"
    )
