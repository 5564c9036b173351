"""One run of Lee and Shin's simulation, and one month of their stock forecasts."""

import pandas as pd

from qavg import check_loss, csa, datasets, jma
from qavg.core.loss import quantile
from validation.papers import study

TEST_ROWS = 1000  # the paper has 100; more give the same mean with less noise
REGRESSORS = 19  # the paper's 20 include the constant
MOST_SUBSETS = 100  # of a size: the paper's M_max


def one_run(seed: int, n: int, r2: float, tau: float, rho: float) -> dict[str, float]:
    """Each method's final prediction error."""
    data = datasets.make_lee_shin(n + TEST_ROWS, r2=r2, rho=rho, k=REGRESSORS, seed=seed).data
    train = data[:n]
    test = data[n:]
    fits = {
        "JMA": jma("y ~ .", train, tau, **study.ALONE),
        "CSA": csa("y ~ .", train, tau, max_models=MOST_SUBSETS, seed=seed, **study.ALONE),
    }
    return {name: check_loss(test["y"], fit.predict(test), tau) for name, fit in fits.items()}


def one_month(
    start: int, formula: str, stock: pd.DataFrame, tau: float, window: int
) -> dict[str, float]:
    """The forecasts of the month after a window, and the size that CSA chose."""
    train = stock[start : start + window]
    test = stock[start + window : start + window + 1]
    # Each window draws its own subsets, so that no one draw colours a whole table.
    subsets = csa(formula, train, tau, max_models=MOST_SUBSETS, seed=start, **study.ALONE)
    return {
        "JMA": jma(formula, train, tau, **study.ALONE).predict(test).item(),
        "CSA": subsets.predict(test).item(),
        "benchmark": quantile(train["excess_return"].to_numpy(), tau),
        "k": subsets.k,
    }
