"""The wage and stock applications, which Lee and Shin take from Lu and Su."""

import numpy as np
import pandas as pd

from validation.papers import cells
from validation.report import data_file

# Lu and Su's Tables 4 and 1: each predictor's correlation with the response. They are in the order
# that sets the nested candidates.
WAGE_CORRELATIONS = {
    "profocc": 0.442,
    "educ": 0.406,
    "tenure": 0.347,
    "female": -0.340,
    "servocc": -0.253,
    "married": 0.229,
    "trade": -0.190,
    "smsa": 0.178,
    "services": -0.142,
    "clerocc": -0.141,
}
STOCK_CORRELATIONS = {
    "dfy": 0.075,
    "tbl": -0.063,
    "ntis": 0.056,
    "tms": 0.053,
    "dp": 0.048,
    "ep": 0.043,
    "lty": 0.042,
    "bm": -0.028,
    "infl": 0.019,
    "roe": -0.015,
    "ret_lag": 0.014,
    "sep": -0.012,
}
WAGE_TERMS = " + ".join(WAGE_CORRELATIONS)
STOCK_FORMULA = f"excess_return ~ {' + '.join(STOCK_CORRELATIONS)}"
TRAIN_SIZES = (50, 100, 150, 200)
WINDOWS = (48, 60, 72, 96, 120, 144, 180)
PAPER_SPLITS = 200
LIMIT = 3  # standard errors
# The stock tables draw nothing but subsets, so on the authors' data an R-squared or a violation
# rate would be this near, and a mean k within SAME_K.
SAME_SCORE = 0.01
SAME_K = 0.5


def load_stock(months: int | None = None) -> pd.DataFrame:
    return pd.read_csv(data_file("stock_returns_1950_2005.csv"), nrows=months)


def stock_correlations() -> pd.Series:
    stock = load_stock()
    return stock[list(STOCK_CORRELATIONS)].corrwith(stock["excess_return"])


def rebuilt_data() -> cells.Exemption:
    """The cause of every difference in the stock tables, with its evidence."""
    ours = stock_correlations()
    theirs = pd.Series(STOCK_CORRELATIONS)
    farthest = (ours - theirs).abs().idxmax()
    return cells.explained(
        "Rebuilt stock data",
        "The authors' file is not to hand. Ours is rebuilt from Goyal and Welch's series, with "
        "proxies for two predictors, and it is not the same data: of the correlations in Lu and "
        f"Su's Table 1, which involve no estimator, {(ours * theirs < 0).sum()} of {len(ours)} "
        f"have the other sign, and that of {farthest} is {ours[farthest]:.3f} for their "
        f"{theirs[farthest]:.3f}.",
    )


def distance(paper: float, splits: pd.Series) -> float:
    """Our mean over the splits less the paper's, in standard errors of that difference.

    The papers give no standard errors, so their splits are taken to vary as much as ours.
    """
    error = splits.std() * np.sqrt(1 / len(splits) + 1 / PAPER_SPLITS)
    return float((splits.mean() - paper) / error)
