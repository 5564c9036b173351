"""A quick start for a fit with many columns: the minimum of a smoothed check loss.

The loss's kink is spread evenly over a band around the plane (Fernandes, Guerre and Horta 2021).
Conjugate gradients then need two products with X a step. The band narrows in stages, until it holds
a few rows for each column. All this runs in float32, since it only tells which rows are near.
"""

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.loss import outlier_fence
from qavg.core.parallel.piece import checkpoint
from qavg.solver.geometry import Geometry

Singles = NDArray[np.float32]

_LEAST_SQUARES = 2  # passes, each on residuals with their outliers pulled in
_FIRST_SHARE = 2 / 3  # of the rows beyond the quantile, which the first band holds
_NARROWING = 3  # from one stage to the next
_LAST_PER_COLUMN = 2  # rows in the last band
_REPEATS = 8  # of a stage, for as long as the band that holds its rows keeps halving
_STEPS = 60  # at most, in one stage
# A stage ends when the rows' scores leave a squared gradient of this share of p * p / n, which is
# about what the p rows on the plane add to it.
_SETTLED = 0.02
_FARTHEST = 1e6  # bands from the plane; float32 must hold a residual in those units
_ROUNDING = 1e-13  # of the response's size; a narrower band holds only rows on the plane


def smoothed_resid(geometry: Geometry, y: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of a plane near the optimum. The `weights` must be positive."""
    n, p = geometry.X.shape
    Z = geometry.in_single_precision()
    leverage = geometry.root_leverage
    shares = (weights / weights.mean()).astype(np.float32)

    def moved(resid: Floats, change: Floats) -> Floats:
        return resid - geometry.X @ (geometry.whiten @ change)

    resid = y
    for _ in range(_LEAST_SQUARES):
        fence = outlier_fence(np.abs(resid))
        unit = min(fence, np.abs(resid).max()) or 1.0
        pulled_in = np.clip(resid, -fence, fence) / unit
        resid = moved(resid, unit * (pulled_in.astype(np.float32) @ Z).astype(float))
    resid = moved(resid, np.quantile(resid, tau) * Z.sum(axis=0).astype(float))

    narrowest = _ROUNDING * np.abs(y).mean() / leverage.mean()
    for count in _counts(n, p, tau):
        last_reach = np.inf
        for _ in range(_REPEATS):
            checkpoint()
            reach = np.partition(np.abs(resid) / leverage, count)[count]
            if not narrowest < reach < last_reach / 2:
                break
            last_reach = reach
            widths = 2 * leverage
            scaled = np.clip(resid / (reach * widths), -_FARTHEST, _FARTHEST)
            change = _descend(Z, scaled.astype(np.float32), widths.astype(np.float32), tau, shares)
            resid = moved(resid, reach * change)
    return resid


def _counts(n: int, p: int, tau: float) -> list[int]:
    """The rows in the band at each stage."""
    last = min(_LAST_PER_COLUMN * p, n - 1)
    counts = [max(int(_FIRST_SHARE * n * min(tau, 1 - tau)), last)]
    while counts[-1] > last:
        counts.append(max(counts[-1] // _NARROWING, last))
    return counts


def _descend(Z: Singles, resid: Singles, widths: Singles, tau: float, shares: Singles) -> Floats:
    """The (p,) change of Z's coefficients, by Polak and Ribière's conjugate gradients.

    Each of `resid` is in the width of its own row's band, so the band is from -1/2 to 1/2.
    """
    n, p = Z.shape

    def scores(resid: Singles) -> Singles:
        return shares * np.clip(resid + np.float32(tau - 0.5), tau - 1, tau)

    change = np.zeros(p)
    downhill = scores(resid) @ Z
    direction = downhill
    for _ in range(_STEPS):
        steepness = float(downhill @ downhill)
        if not steepness > _SETTLED * p / n:
            break
        fits = Z @ direction
        rates = fits / widths
        descent = float(downhill @ direction)
        # Newton's step along the direction; or a secant's, if that passes the minimum.
        curvature = float((shares * fits * rates) @ (np.abs(resid) < 0.5))
        if not (descent > 0 and curvature > 0):
            break
        step = descent / curvature
        remaining = float(fits @ scores(resid - step * rates))
        if remaining < 0:
            step *= descent / (descent - remaining)
        resid = resid - step * rates
        change += step * direction

        before = downhill
        downhill = scores(resid) @ Z
        momentum = max(float(downhill @ (downhill - before)) / steepness, 0.0)
        direction = downhill + momentum * direction
        if not downhill @ direction > 0:
            direction = downhill
    return change
