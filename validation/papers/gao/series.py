"""One run of Gao et al.'s simulation III, and one month of their unemployment forecasts."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qavg import TARResult, datasets, tar
from qavg.core.arrays import Floats
from validation.papers import study
from validation.papers.gao import fits, plain, rivals

SIMULATED_CRITERIA = ("amma", "mma", "saic", "sbic")
SIMULATED_ORDERS = 6
MONTHLY_CRITERIA = ("aic", "bic", "saic", "sbic", "mma", "amma")
MONTHLY_ORDERS = 12


class Month(NamedTuple):
    """The forecasts of one month. An order that was left out has NaN."""

    averages: Floats  # by MONTHLY_CRITERIA
    forecasts: Floats  # by order
    variances: Floats  # of each order's errors


def fit_tar(y: Floats, max_lag: int, rows_per_coef: float, **options: Any) -> TARResult:
    return tar(
        y, max_lag=max_lag, grid=fits.GRID, rows_per_coef=rows_per_coef, **options, **study.ALONE
    )


def tar_orders(y: Floats, max_lag: int, rows_per_coef: float) -> plain.Orders:
    """The candidates of `tar`, with their forecasts of the next value."""
    model = fit_tar(y, max_lag, rows_per_coef, criterion="bic")._model  # the cheapest
    lagged = model.method.lagged
    regimes = model.fit.regimes
    return plain.Orders(
        resid=model.design.y - regimes.each(model.design),
        forecasts=regimes.each(lagged.lags.rows(lagged.latest)),
    )


def one_series(seed: int, n: int, variance: float, phi: float) -> Floats:
    """The expected squared error of each criterion's next forecast, and then of AFTER's.

    AFTER learns from one-step forecasts of the second half, with a new fit half way through it.
    """
    truth = datasets.make_gao_tar(n + 1, phi=phi, variance=variance, seed=seed)
    y = truth.data["y"].to_numpy()
    final = tar_orders(y[:n], SIMULATED_ORDERS, fits.BARE)
    stretches = [
        plain.fit(y[:end], origin, SIMULATED_ORDERS, plain.Reading())
        for origin, end in pairwise([n // 2, 3 * n // 4, n])
    ]
    stretches.append(final)
    forecasts = np.vstack([each.forecasts.T for each in stretches])
    variances = np.vstack([np.broadcast_to(e.variances, e.forecasts.T.shape) for e in stretches])
    adaptive = rivals.after(y[n // 2 :, None] - forecasts, variances)[-1]
    weights = fits.weights(final.resid, final.size, SIMULATED_CRITERIA)
    values = np.vstack([weights, adaptive]) @ forecasts[-1]
    return (values - truth.location[n]) ** 2 + variance


def tar_month(start: int, y: Floats, n: int, rows_per_coef: float) -> Month:
    """From the n months that begin at `start`."""
    return _month(tar_orders(y[start : start + n], MONTHLY_ORDERS, rows_per_coef))


def plain_month(start: int, y: Floats, n: int, reading: plain.Reading) -> Month:
    return _month(plain.fit(y[start : start + n + 1], n, MONTHLY_ORDERS, reading))


def _month(orders: plain.Orders) -> Month:
    forecasts = orders.forecasts[:, 0]
    missing = np.full(MONTHLY_ORDERS - len(forecasts), np.nan)
    return Month(
        averages=fits.weights(orders.resid, orders.size, MONTHLY_CRITERIA) @ forecasts,
        forecasts=np.append(forecasts, missing),
        variances=np.append(orders.variances, missing),
    )
