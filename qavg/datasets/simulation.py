"""`Simulation`, which holds simulated data with its true conditional distribution.

Every design in `paper_designs` is a location-scale model. All but the autoregression pass their
regressors, location and scale to `assemble`, which draws the errors.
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

_SKEWED_DF = 3  # a skewed error is a standardised chi-squared with these degrees of freedom


class SlopeFunctions(NamedTuple):
    """The slope functions of a functional design's location and scale, on the basis `cosines`.

    A curve x(t) adds the integral of ``x(t) * slope(t)`` to the location or the scale. Each field
    holds the coefficients of its slope function on that basis.
    """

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
    """Draw ``y = location + scale * error``, and return it with the (n, k) regressors X.

    `first` is the number in the name of X's first column. The errors are normal, unless `skewed`.
    """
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
    """Return the (times, count) values ``sqrt(2) cos(j pi t)``, for j from 1 to `count`."""
    angles = np.pi * times[:, None] * np.arange(1, count + 1)
    return np.asarray(np.sqrt(2) * np.cos(angles))


def _errors(n: int, skewed: bool, random: np.random.Generator) -> Floats:
    """Draw n errors with mean 0 and variance 1: normal, or standardised chi-squared if `skewed`."""
    if not skewed:
        return random.normal(size=n)
    return np.asarray((random.chisquare(_SKEWED_DF, n) - _SKEWED_DF) / np.sqrt(2 * _SKEWED_DF))


def _error_quantile(tau: float, skewed: bool) -> float:
    """Return the tau-quantile of the distribution of `_errors`."""
    if not skewed:
        return float(special.ndtri(tau))
    chi_squared = 2 * special.gammaincinv(_SKEWED_DF / 2, tau)
    return float((chi_squared - _SKEWED_DF) / np.sqrt(2 * _SKEWED_DF))
