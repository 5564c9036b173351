"""The designs of Lu and Su, for jackknife model averaging."""

from typing import NamedTuple

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.deferred import special
from qavg.datasets.simulated.common import (
    Signal,
    check_design,
    harmonic_signal,
    signal_factor,
    start,
)
from qavg.datasets.simulated.simulation import Simulation, assemble

_NODES = 60  # of the Gauss-Laguerre rule that gives the variance of the logistic signal


class _LuSuSignal(NamedTuple):
    """A design's signal, and the scale of its heteroskedastic errors."""

    signal: Signal
    scale: Floats
    noise_variance: float  # the population mean of the squared scale


def make_lu_su(
    n: int = 50,
    *,
    design: int = 1,
    r2: float = 0.5,
    heteroskedastic: bool = True,
    k: int = 19,
    seed: int = 0,
) -> Simulation:
    """Lu and Su's four designs, with `k` regressors besides the constant, from `x2` on.

    Design 1 is linear in normal regressors, 3 in chi-squared ones with skewed errors, and 4 is
    nonlinear. Design 2 is logistic in one variable; its data has `k` Hermite terms, from `x1` on,
    and its models take no intercept.

    Examples
    --------
    >>> make_lu_su(50, design=3).data.shape
    (50, 20)
    """
    random = start(n, seed)
    k = checks.count("k", k)
    draw = _DESIGNS[check_design(design, tuple(_DESIGNS))]
    signal, scale, noise_variance = draw(n, k, random)
    if not checks.flag("heteroskedastic", heteroskedastic):
        scale = np.ones(n)
        noise_variance = 1.0
    location = signal_factor(r2, signal.variance, noise_variance) * signal.values
    first = 1 if design == 2 else 2  # elsewhere, x1 is the constant
    return assemble(signal.X[:, :k], location, random, first=first, scale=scale, skewed=design == 3)


def _linear(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 1: independent normal regressors, of which five set the scale."""
    signal = harmonic_signal(n, max(k, 5), 0.0, random)
    scale = (signal.X[:, :5] ** 2).sum(axis=1)  # chi-squared, with mean 5 and variance 10
    return _LuSuSignal(signal, scale, noise_variance=10.0 + 5**2)


def _logistic(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 2: the logistic function of one exponential variable, seen through Hermite terms."""
    x = random.exponential(size=n)
    centred = (x - x.mean())[:, None]
    hermite = centred ** np.arange(k) * np.exp(-(centred**2) / (2 * x.var(ddof=1)))
    nodes, mass = np.polynomial.laguerre.laggauss(_NODES)
    at_nodes = special.expit(nodes)
    variance = np.dot(mass, at_nodes**2) - np.dot(mass, at_nodes) ** 2
    signal = Signal(X=hermite, values=special.expit(x), variance=variance)
    scale = 0.01 + x  # with mean 1.01 and variance 1
    return _LuSuSignal(signal, scale, noise_variance=1 + 1.01**2)


def _chi_squared(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 3: linear in chi-squared x2 to x30, whose weighted sum is the scale too."""
    j = np.arange(2, 31)
    X = random.chisquare(1, (n, max(k, len(j))))  # with mean 1 and variance 2
    scale = X[:, : len(j)] @ (1 / j)
    variance = 2 * np.sum(1 / j**2)
    signal = Signal(X=X, values=1 + scale, variance=variance)
    return _LuSuSignal(signal, scale, noise_variance=variance + np.sum(1 / j) ** 2)


def _nonlinear(n: int, k: int, random: np.random.Generator) -> _LuSuSignal:
    """Design 4: linear in the distribution functions of normal x2 to x25; ten set the scale."""
    j = np.arange(2, 26)
    X = random.normal(size=(n, max(k, len(j))))
    uniform = special.ndtr(X[:, : len(j)])  # with variance 1/12
    signal = Signal(X=X, values=1 + uniform @ (1 / j), variance=np.sum(1 / j**2) / 12)
    scale = 0.01 + (X[:, :10] ** 2).sum(axis=1)  # with mean 10.01 and variance 20
    return _LuSuSignal(signal, scale, noise_variance=20 + 10.01**2)


_DESIGNS = {1: _linear, 2: _logistic, 3: _chi_squared, 4: _nonlinear}
