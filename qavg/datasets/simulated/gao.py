"""The designs of Gao, Zhang, Wang, Chong and Zou, for threshold models."""

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.datasets.simulated.common import REGRESSORS, signal_factor, start
from qavg.datasets.simulated.simulation import Simulation, assemble
from qavg.exceptions import ArgumentError

_ORDER = 6  # of the autoregression
_DELAY = 3
_BURN_IN = 200  # steps that are dropped, so that the series forgets its start
_INTERCEPTS = (0.5, -0.5)  # of the low and the high regime


def make_gao(
    n: int = 100,
    *,
    r2: float = 0.5,
    zeta: float = 0.25,
    ratio: float = 1.5,
    k: int | None = None,
    seed: int = 0,
) -> Simulation:
    """Gao et al.'s simulations I and II: coefficients ``c * j ** -zeta``, times `ratio` if x3 > 0.

    The paper's infinite sum is cut at 1,000 regressors. The data has `k` of them besides the
    constant, from `x2` on; by default enough for its ``3 n ** (1/3)`` nested candidates.

    Examples
    --------
    >>> make_gao(400).data.shape
    (400, 24)
    """
    random = start(n, seed)
    k = _shown(n, k)
    coef = np.arange(2.0, REGRESSORS + 1) ** -zeta
    X = random.normal(size=(n, k))
    unseen = np.linalg.norm(coef[k:]) * random.normal(size=n)
    linear = 1 + X @ coef[:k] + unseen
    factor = signal_factor(r2, _signal_variance(coef, ratio), noise_variance=1)
    location = factor * linear * np.where(X[:, 1] > 0, ratio, 1.0)
    return assemble(X, location, random, first=2)


def _shown(n: int, k: int | None) -> int:
    """How many regressors the data has. Two reach x3, which sets the regime."""
    if k is None:
        return int(3 * np.cbrt(n)) + 1
    return min(checks.count("k", k, 2), REGRESSORS - 1)


def _signal_variance(coef: Floats, ratio: float) -> float:
    """Of ``1 + x @ coef``, times `ratio` where x3 > 0."""
    shift = coef[1] * np.sqrt(2 / np.pi)  # the mean of the term in x3, given that it is positive
    mean = (1 - shift + ratio * (1 + shift)) / 2
    mean_square = (1 + coef @ coef) * (1 + ratio**2) / 2 + shift * (ratio**2 - 1)
    variance: float = mean_square - mean**2
    return variance


def make_gao_tar(
    n: int = 100, *, phi: float = 0.6, variance: float = 1.0, seed: int = 0
) -> Simulation:
    """Gao et al.'s simulation III: a threshold autoregression of order 6, delay 3 and threshold 0.

    Examples
    --------
    >>> make_gao_tar(100).data.shape
    (100, 1)
    """
    random = start(n, seed)
    if not checks.is_number(variance) or variance < 0:
        raise ArgumentError(f"variance must be a number from 0, not {variance!r}.")
    coef = _lag_coefficients(checks.fraction("phi", phi))
    steps = n + _BURN_IN
    y = np.sqrt(variance) * random.normal(size=steps)
    mean = np.zeros(steps)
    for t in range(_ORDER, steps):
        regime = int(y[t - _DELAY] > 0)
        lags = y[t - _ORDER : t][::-1]
        mean[t] = _INTERCEPTS[regime] + coef[regime] @ lags
        y[t] += mean[t]
    return Simulation(
        data=pd.DataFrame({"y": y[_BURN_IN:]}),
        location=pd.Series(mean[_BURN_IN:]),
        scale=pd.Series(np.full(n, np.sqrt(variance))),
    )


def _lag_coefficients(phi: float) -> Floats:
    """A row for each regime, low and high. Their signs alternate, and their sizes sum to 5/6."""
    j = np.arange(1, _ORDER + 1)
    sizes = (1.0 + j) ** np.array([[0.1], [0.3]]) * phi**j
    return np.asarray(5 / 6 * sizes * (-1.0) ** j / sizes.sum(axis=1, keepdims=True))
