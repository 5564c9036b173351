"""Standard errors from a named kernel, as Stata's ``qreg, vce(iid, kernel())`` and ``robust``.

Rows are multiplied by their weights, as in every other kind.
"""

from collections.abc import Callable

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import normal_density
from qavg.core.types import Kernel
from qavg.inference.covariance import Covariance
from qavg.inference.problem import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich import independent, robust_scale, window


def _epan2(distance: Floats) -> Floats:
    return np.asarray(0.75 * np.maximum(1 - distance**2, 0))


def _epanechnikov(distance: Floats) -> Floats:
    """The same parabola, stretched to a variance of 1."""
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


# Each takes the distance from 0, in widths.
_SHAPES: dict[Kernel, Callable[[Floats], Floats]] = {
    "epanechnikov": _epanechnikov,
    "epan2": _epan2,
    "biweight": _biweight,
    "cosine": _cosine,
    "gaussian": normal_density,
    "parzen": _parzen,
    "rectangle": _rectangle,
    "triangle": _triangle,
}


def with_kernel(problem: SolvedRegression, request: CovarianceOptions) -> Covariance:
    """Each row has its own density with se="ker", and the mean of those with se="iid"."""
    assert request.kernel is not None
    resid = problem.weighted_resid
    # Stata's quartile is an order statistic, or the midpoint of two.
    quartiles = np.quantile(resid, [0.25, 0.75], method="averaged_inverted_cdf")
    width = window(problem.tau, len(resid), request, robust_scale(resid, quartiles))
    density = _SHAPES[request.kernel](np.abs(resid) / width) / width
    reaches_off_the_plane = density[resid != 0].any()
    if request.kind == "iid":
        density = np.full(len(resid), density.mean())
    spread = independent(problem, density, request, f"{request.kind} ({request.kernel})")
    if reaches_off_the_plane:
        return spread
    doubt = (
        f"Only residuals of 0 lie within reach of kernel={request.kernel!r}, as with tied "
        "responses or an extreme tau, so the standard errors reflect the bandwidth alone. Use "
        "se='boot' or se='rank'."
    )
    return spread.doubting(doubt)
