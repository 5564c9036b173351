"""Simulated data with its truth, and the drawing of its response.

What several papers' designs share: their arguments, and a signal of many regressors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import special
from qavg.exceptions import ArgumentError

_DEGREES = 3  # of freedom, of the chi-squared variable that a skewed error standardises

REGRESSORS = 1000  # in a long sum, with the constant


class SlopeFunctions(NamedTuple):
    """The coefficients of two slope functions on the basis `cosines`."""

    location: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with its truth: ``y = location + scale * error``.

    Attributes
    ----------
    data : DataFrame
        The response `y` and the regressors that a model may use.
    location, scale : Series
        The true conditional mean and standard deviation of each row.
    curves : DataFrame, optional
        For `make_xu`: `id`, `time` and `value`, where `id` is the index of `data`.
    """

    data: pd.DataFrame
    location: pd.Series
    scale: pd.Series
    curves: pd.DataFrame | None = None
    _skewed: bool = False
    _slopes: SlopeFunctions | None = None

    def quantile(self, tau: float) -> pd.Series:
        """The true conditional quantile of each row."""
        tau = checks.fraction("tau", tau)
        return self.location + self.scale * _error_quantile(tau, self._skewed)

    def slope(self, times: ArrayLike, tau: float) -> Floats:
        """For `make_xu`: the true slope function at these times."""
        if self._slopes is None:
            raise ArgumentError("Only a simulation from make_xu has a slope function.")
        tau = checks.fraction("tau", tau)
        coef: Floats = self._slopes.location + special.ndtri(tau) * self._slopes.scale
        return cosines(np.asarray(times, float), len(coef)) @ coef


def assemble(
    X: Floats,
    location: Floats,
    random: np.random.Generator,
    *,
    first: int = 1,
    scale: Floats | float = 1.0,
    skewed: bool = False,
    curves: pd.DataFrame | None = None,
    slopes: SlopeFunctions | None = None,
) -> Simulation:
    """Draw the response. `first` is the number in the name of the first column of `X`."""
    n = len(location)
    y = location + scale * _errors(n, skewed, random)
    names = [f"x{first + j}" for j in range(X.shape[1])]
    return Simulation(
        data=pd.DataFrame(np.column_stack([y, X]), columns=["y", *names]),
        location=pd.Series(location),
        scale=pd.Series(scale * np.ones(n)),
        curves=curves,
        _skewed=skewed,
        _slopes=slopes,
    )


def cosines(times: Floats, count: int) -> Floats:
    """``sqrt(2) cos(j pi t)``, with a row a time and a column for each j from 1 to `count`."""
    angles = np.pi * times[:, None] * np.arange(1, count + 1)
    return np.asarray(np.sqrt(2) * np.cos(angles))


def _errors(n: int, skewed: bool, random: np.random.Generator) -> Floats:
    """With mean 0 and variance 1."""
    if not skewed:
        return random.normal(size=n)
    return np.asarray((random.chisquare(_DEGREES, n) - _DEGREES) / np.sqrt(2 * _DEGREES))


def _error_quantile(tau: float, skewed: bool) -> float:
    if not skewed:
        return float(special.ndtri(tau))
    chi_squared = 2 * special.gammaincinv(_DEGREES / 2, tau)
    return float((chi_squared - _DEGREES) / np.sqrt(2 * _DEGREES))


class Signal(NamedTuple):
    """A design's conditional mean, before it is scaled to give an R-squared."""

    X: Floats  # the regressors that a model may see
    values: Floats
    variance: float  # in the population


def start(n: int, seed: int) -> np.random.Generator:
    """Check the arguments that every design has."""
    checks.count("n", n)
    return np.random.default_rng(checks.count("seed", seed, 0))


def check_below_one(name: str, value: float) -> float:
    return 0.0 if value == 0 else checks.fraction(name, value)


def check_design(value: int, allowed: tuple[int, ...]) -> int:
    for design in allowed:
        if value == design:
            return design
    raise ArgumentError(f"design must be one of {allowed}, not {value!r}.")


def signal_factor(r2: float, signal_variance: float, noise_variance: float) -> float:
    """The factor on a signal that gives the population R-squared."""
    odds = checks.fraction("r2", r2) / (1 - r2)
    return float(np.sqrt(odds * noise_variance / signal_variance))


def harmonic_signal(n: int, shown: int, rho: float, random: np.random.Generator) -> Signal:
    """The sum of x_j / j, where x1 is 1 and the rest are equicorrelated normals.

    `X` has `shown` regressors, from x2 on.
    """
    weights = 1 / np.arange(2, REGRESSORS + 1)
    common = np.sqrt(rho) * random.normal(size=n)
    # The last column stands for the sum of the own parts of all regressors that are not shown.
    own = random.normal(size=(n, shown + 1))
    own *= np.sqrt(1 - rho)
    own_weights = np.append(weights[:shown], np.linalg.norm(weights[shown:]))
    return Signal(
        X=common[:, None] + own[:, :shown],
        values=1 + common * weights.sum() + own @ own_weights,
        variance=rho * weights.sum() ** 2 + (1 - rho) * weights @ weights,
    )
