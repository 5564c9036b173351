"""The check loss, and the quantiles that minimise it."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from qavg.core.arrays import Floats


def row_loss(resid: Any, tau: float | None) -> Any:
    """Each residual's check loss, or its square if `tau` is None."""
    return resid**2 if tau is None else np.maximum(tau * resid, (tau - 1) * resid)


def mean_loss(resid: Floats, tau: float | None, weights: Floats) -> Any:
    """The weighted mean loss along the last axis."""
    return row_loss(resid, tau) @ weights / weights.sum()


def quantile(values: Floats, tau: float, weights: Floats | None = None) -> float:
    """The lowest minimiser of the check loss: R's type 1 quantile."""
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if weights is None else weights[order])
    return float(values[order[np.searchsorted(below, tau * below[-1] * (1 - 1e-12))]])


def constant_fit(values: Floats, tau: float | None, weights: Floats | None = None) -> float:
    """The prediction without predictors, which an R-squared measures against."""
    return (
        float(np.average(values, weights=weights))
        if tau is None
        else quantile(values, tau, weights)
    )


def skill(loss: float, benchmark: float) -> float:
    """The share of the benchmark's loss that is saved; NaN if it has none."""
    return 1 - loss / benchmark if benchmark > 0 else np.nan


def first_least(values: Floats) -> int:
    """The first place of the minimum, counting values within rounding of it as equal."""
    return int(np.argmax(values <= values.min() + 1e-10 * abs(values.min())))


def bandwidth(tau: float, n: float, rule: str) -> float:
    """Half the width, in tau, of the window in which a density is estimated."""
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    if rule == "bofinger":
        return float((4.5 * density**4 / (2 * z * z + 1) ** 2 / n) ** (1 / 5))
    return float((ndtri(0.975) ** 2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3))


def inner_bandwidth(tau: float, n: float, rule: str) -> float:
    """The bandwidth, halved until tau ± h lies inside (0, 1)."""
    h = bandwidth(tau, n, rule)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h
