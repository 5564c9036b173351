"""Gao et al.'s threshold autoregressions in plain NumPy.

They give AFTER its many earlier forecasts cheaply, check `tar` on the unemployment series, and
allow readings of the paper that `tar` does not offer.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from validation.papers.gao import fits

_COLLINEAR = 1e-9  # a column with a smaller sum of squares, given the earlier ones, is passed over


class Reading(NamedTuple):
    """How the regimes are formed. The defaults are what the paper states."""

    rows_per_coef: float = fits.BARE
    ties: str = "low"  # the regime of a row that is at the threshold


class Orders(NamedTuple):
    """The candidates, by order. The highest are missing if no threshold leaves them enough rows."""

    resid: Floats  # (orders, rows)
    forecasts: Floats  # (orders, later dates)

    @property
    def size(self) -> Ints:
        """The coefficients of both regimes."""
        return 2 * np.arange(2, len(self.resid) + 2)

    @property
    def variances(self) -> Floats:
        return (self.resid**2).sum(axis=1) / (self.resid.shape[1] - self.size)


def fit(y: Floats, origin: int, max_lag: int, reading: Reading) -> Orders:
    """Fit each order to ``y[:origin]``, and forecast the later values one step ahead."""
    n = origin - max_lag
    lags = np.column_stack([y[max_lag - lag : -lag] for lag in range(1, max_lag + 1)])
    gammas = np.quantile(lags[:n], fits.GRID, axis=0, method="inverted_cdf")
    below = np.less_equal if reading.ties == "low" else np.less
    is_low = below(lags.T[:, None], gammas.T[:, :, None]).reshape(-1, len(lags))  # a row a split
    centre = y[:origin].mean()
    X = np.column_stack([np.ones(len(lags)), lags - centre])
    response = y[max_lag:origin] - centre
    losses = _losses(X[:n], response, is_low[:, :n])
    low_rows = is_low[:, :n].sum(axis=1)
    smaller = np.minimum(low_rows, n - low_rows)
    fitted = []
    for width in range(2, max_lag + 2):
        admissible = smaller >= reading.rows_per_coef * width
        if admissible.any():
            best = np.where(admissible, losses[width - 1], np.inf).argmin()
            fitted.append(_two_regimes(X[:, :width], response, is_low[best]))
    values = np.array(fitted)
    return Orders(resid=response - values[:, :n], forecasts=centre + values[:, n:])


def _losses(X: Floats, y: Floats, is_low: Mask) -> Floats:
    """The (columns, splits) squared residuals of both regimes on the first 1, 2, ... columns."""
    both = np.column_stack([X, y])
    products = both[:, :, None] * both[:, None, :]
    sums = np.tensordot(np.array([is_low, ~is_low], float), products, 1)
    losses = []
    for _ in range(X.shape[1]):
        # Take the first column out of the others.
        pivot = sums[..., :1, :1]
        shares = sums[..., 1:, :1] / np.where(pivot > _COLLINEAR, pivot, np.inf)
        sums = sums[..., 1:, 1:] - shares * sums[..., :1, 1:]
        losses.append(sums[..., -1, -1].sum(axis=0))
    return np.array(losses)


def _two_regimes(X: Floats, y: Floats, is_low: Mask) -> Floats:
    """The fitted values of all rows of X, from the first ones, which have a response."""
    fitted = np.empty(len(X))
    for side in (is_low, ~is_low):
        known = side[: len(y)]
        coef = np.linalg.lstsq(X[: len(y)][known], y[known], rcond=None)[0]
        fitted[side] = X[side] @ coef
    return fitted
