"""Stata's kernels for estimating a density, and Silverman's rule for their width."""

import math
from collections.abc import Callable

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import normal_density, quantile
from qavg.core.types import Kernel

QUARTILES = (0.25, 0.75)
_NORMAL_IQR = 1.349  # the normal distribution's interquartile range, to Stata's digits
_SILVERMAN = 0.9


def silverman_width(values: Floats, weights: Floats, n: float) -> float:
    """Silverman's (1986) ``0.9 min(std, IQR / 1.349) n^(-1/5)``; without an IQR, from the std."""
    mean = np.average(values, weights=weights)
    std = math.sqrt(np.average((values - mean) ** 2, weights=weights) * n / max(n - 1, 1))
    lower, upper = (quantile(values, level, weights) for level in QUARTILES)
    scale = min(std, (upper - lower) / _NORMAL_IQR) or std
    return float(_SILVERMAN * scale * n ** (-1 / 5))


def named_kernel(kernel: Kernel, resid: Floats, width: float) -> Floats:
    """The (n,) densities at 0 from one of Stata's kernels on each residual."""
    return _KERNEL_FUNCTIONS[kernel](np.abs(resid) / width) / width


def _epan2(distance: Floats) -> Floats:
    return np.asarray(0.75 * np.maximum(1 - distance**2, 0))


def _epanechnikov(distance: Floats) -> Floats:
    """The parabola of `_epan2`, stretched to a variance of 1."""
    return np.asarray(_epan2(distance / np.sqrt(5)) / np.sqrt(5))


def _biweight(distance: Floats) -> Floats:
    return np.asarray(15 / 16 * np.maximum(1 - distance**2, 0) ** 2)


def _cosine(distance: Floats) -> Floats:
    return np.where(distance < 0.5, 1 + np.cos(2 * np.pi * distance), 0.0)


def _parzen(distance: Floats) -> Floats:
    """A cubic B-spline, as a difference of truncated cubes."""
    return np.asarray((8 * _triangle(distance) ** 3 - 4 * _triangle(2 * distance) ** 3) / 3)


def _rectangle(distance: Floats) -> Floats:
    return np.where(distance < 1, 0.5, 0.0)


def _triangle(distance: Floats) -> Floats:
    return np.asarray(np.maximum(1 - distance, 0))


# Each takes a residual's absolute value, divided by the kernel's width.
_KERNEL_FUNCTIONS: dict[Kernel, Callable[[Floats], Floats]] = {
    "epanechnikov": _epanechnikov,
    "epan2": _epan2,
    "biweight": _biweight,
    "cosine": _cosine,
    "gaussian": normal_density,
    "parzen": _parzen,
    "rectangle": _rectangle,
    "triangle": _triangle,
}
