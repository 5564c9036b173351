"""The exact fit with many columns, where pivots are costly and many are needed.

`solve_wide` is the entry point, and has up to three stages:

- `smoothed_resid` minimises a smoothed check loss, to show which residuals are near zero.
- With hundreds of columns, `by_interior_point` refines that fit on the near rows, after which the
  simplex method needs hardly more rows than columns.
- `solve_near` finishes with the simplex method, and checks the signs of all residuals.

The smoothing spreads the kink of the loss evenly over a band around zero (Fernandes, Guerre and
Horta 2021). Conjugate gradients then need two products with X per step. The band narrows in stages,
until it holds a few rows per column. This runs in float32, since it affects only speed.

The terms are those of `preprocessing`. The *near* rows have the smallest residuals, relative to the
square roots of their leverages. The *far* rows on each side of the fit are merged into one row, a
*glob*, and the near rows and the globs form a *reduced problem*. Z is the *whitened* X,
``X @ geometry.whiten``, whose columns are orthonormal.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qavg.core.arrays import Floats, Mask
from qavg.core.parallel.tasks import checkpoint
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.interior_point import frisch_newton
from qavg.solver.large.preprocessing import (
    LargeRegression,
    ReducedProblem,
    nearest,
    order_statistic,
    solve_near,
)
from qavg.solver.simplex.solve import Solution

_Singles = NDArray[np.float32]

# The smoothed fit.
_LEAST_SQUARES_PASSES = 2  # for the start, each on residuals with their outliers clipped
_BULK_QUANTILE = 0.9  # this quantile of absolute values is their scale
_FENCE = 4  # residuals are clipped at this multiple of their scale
_FIRST_SHARE = 2 / 3  # the first band holds this share of n * min(tau, 1 - tau) rows
_NARROWING = 5  # the factor by which the rows in the band fall, from one stage to the next
_LAST_PER_COLUMN = 2  # rows in the last band
_REPEATS = 8  # a stage is run again while its bandwidth keeps halving, up to this many runs
_STEPS = 60  # the most conjugate gradient steps in one run
_SETTLED = 0.04  # a run ends when about this share of the band's rows have yet to change sign
_FARTHEST = 1e6  # residuals are clipped at so many band widths, so that float32 can hold them
_ROUNDING = 1e-11  # a residual within this share of the scale of y counts as 0


# The reduced problems. These affect only speed.
_INTERIOR_COLUMNS = 160  # with fewer, the simplex method is the quicker on the near rows
_NEAR_PER_COLUMN = 3.5  # near rows after the smoothed fit, at first
_REFINED_PER_COLUMN = 1.25  # near rows after the interior point method, at first
_SPARE_ROWS = 32  # added to either number
_GROWTH = 3  # the factor by which the near rows grow, if they prove too few
_WORTH_MERGING = 0.75  # with a larger share of the rows near, all are taken
_ZERO_RESID = 1e-6  # an approximate residual within this share of the mean absolute one may be 0


class _SmoothedLoss(NamedTuple):
    """The smoothed loss on n rows. Each residual is measured in widths of its row's band."""

    Z: _Singles  # (n, p): the whitened columns
    widths: _Singles  # (n,): the widths of the bands, up to a common factor
    weights: _Singles  # (n,): with a mean of 1
    tau: float

    def slopes(self, resid: _Singles) -> _Singles:
        """The (n,) derivatives of the loss: ``w * clip(resid + tau - 1/2, tau - 1, tau)``."""
        slopes = resid + np.float32(self.tau - 0.5)
        np.minimum(slopes, np.float32(self.tau), out=slopes)
        np.maximum(slopes, np.float32(self.tau - 1), out=slopes)
        return slopes * self.weights


def solve_wide(problem: LargeRegression) -> Solution:
    """Solve exactly, starting from a smoothed fit.

    Rows of zero weight would distort the start and cost time, so the caller should drop them.
    """
    p = problem.X.shape[1]
    resid = smoothed_resid(problem.geometry, problem.y, problem.tau, problem.weights)
    distance = np.abs(resid) / problem.geometry.root_leverage
    hint = np.flatnonzero(nearest(distance, p - 1))
    for near in _growing_near_sets(distance, int(_NEAR_PER_COLUMN * p) + _SPARE_ROWS):
        first = None if p < _INTERIOR_COLUMNS else partial(_solve_reduced, problem, resid, near)
        solution = solve_near(problem, near, resid > 0, hint, first)
        if solution is not None:
            return solution
    if p < _INTERIOR_COLUMNS:
        return problem.simplex(hint)
    return by_interior_point(problem, problem.geometry.whitened(problem.X), resid)


def by_interior_point(problem: LargeRegression, Z: Floats, resid: Floats) -> Solution:
    """Solve exactly, by Frisch-Newton steps and then the simplex method on the nearest rows.

    Z is the (n, p) whitened X, and `resid` holds the (n,) residuals of the fit to start from.
    """
    n, p = Z.shape
    is_used = problem.weights > 0  # the glob of a side without far rows has no weight
    used = slice(None) if is_used.all() else is_used
    refined = np.full(n, np.inf)
    refined[used] = frisch_newton(
        np.asfortranarray(Z[used]), resid[used], problem.tau, problem.weights[used]
    )
    distance = np.abs(refined)
    hint = np.argsort(distance)[:p]
    distance[distance < _ZERO_RESID * distance[used].mean()] = 0.0
    for near in _growing_near_sets(distance, int(_REFINED_PER_COLUMN * p) + _SPARE_ROWS):
        solution = solve_near(problem, near & is_used, refined > 0, hint)
        if solution is not None:
            return solution
    return problem.simplex(hint)


def _solve_reduced(
    full: LargeRegression, resid: Floats, near: Mask, reduced: ReducedProblem
) -> Solution:
    """Solve a reduced problem by `by_interior_point`, from the full problem's (n,) `resid`."""
    sides = [full.weights * (side & ~near) for side in (resid > 0, resid <= 0)]
    glob_resid = [share @ resid / (share.sum() or 1.0) for share in sides]
    problem = LargeRegression(Geometry(reduced.X), reduced.y, full.tau, reduced.weights)
    Z = full.geometry.whitened(reduced.X)
    return by_interior_point(problem, Z, np.append(resid[near], glob_resid))


def _growing_near_sets(distance: Floats, count: int) -> Iterator[Mask]:
    """Yield masks of about `count` nearest rows, then ever more, while globbing the rest pays."""
    near = nearest(distance, count)
    while near.sum() < _WORTH_MERGING * len(distance):
        yield near
        near = nearest(distance, _GROWTH * int(near.sum()))


def smoothed_resid(geometry: Geometry, y: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of an approximate fit, which minimises the smoothed check loss.

    The start is a least squares fit with clipped outliers, shifted to the tau-quantile of its
    residuals. Row i's band is ``±bandwidth * sqrt(leverage_i)``.
    """
    n, p = geometry.X.shape
    Z = geometry.in_single_precision()  # whitened, in float32
    root_leverage = geometry.root_leverage  # the square roots of the leverages
    loss = _SmoothedLoss(
        Z=Z,
        widths=(2 * root_leverage).astype(np.float32),
        weights=(weights / weights.mean()).astype(np.float32),
        tau=tau,
    )

    def moved(resid: Floats, change: Floats) -> Floats:
        return resid - geometry.X @ (geometry.whiten @ change)

    resid = y
    for _ in range(_LEAST_SQUARES_PASSES):
        abs_resid = np.abs(resid)
        largest = abs_resid.max()
        scale = order_statistic(abs_resid, int(_BULK_QUANTILE * n))
        fence = min(_FENCE * scale or largest, largest) or 1.0
        clipped = np.clip(resid / fence, -1, 1).astype(np.float32)
        resid = moved(resid, fence * (clipped @ Z).astype(float))
    constant = np.ones(n, np.float32) @ Z  # the coefficients on Z of a column of ones
    resid = moved(resid, order_statistic(resid, int(tau * n)) * constant.astype(float))

    rounding = _ROUNDING * order_statistic(np.abs(y), int(_BULK_QUANTILE * n))
    narrowest = rounding / root_leverage.mean()
    for count in _band_counts(n, p, tau):
        last_bandwidth = np.inf
        for _ in range(_REPEATS):
            checkpoint()
            bandwidth = order_statistic(np.abs(resid) / root_leverage, count)
            if not narrowest < bandwidth < last_bandwidth / 2:
                break
            last_bandwidth = bandwidth
            scaled = np.clip(resid / (2 * bandwidth * root_leverage), -_FARTHEST, _FARTHEST)
            tolerance = (_SETTLED * count) ** 2 / n
            change = _conjugate_gradients(loss, scaled.astype(np.float32), tolerance)
            resid = moved(resid, bandwidth * change)
    return resid * (np.abs(resid) > rounding)


def _band_counts(n: int, p: int, tau: float) -> list[int]:
    """The number of rows that the band holds at each stage."""
    last = min(_LAST_PER_COLUMN * p, n - 1)
    counts = [max(int(_FIRST_SHARE * n * min(tau, 1 - tau)), last)]
    while counts[-1] > last:
        counts.append(max(counts[-1] // _NARROWING, last))
    return counts


def _conjugate_gradients(loss: _SmoothedLoss, resid: _Singles, tolerance: float) -> Floats:
    """Minimise the smoothed loss by Polak and Ribière's method, from the (n,) scaled `resid`.

    Returns the (p,) change of Z's coefficients. The steps end once the squared norm of the gradient
    is down to `tolerance`.
    """
    Z = loss.Z
    change = np.zeros(Z.shape[1])
    downhill = loss.slopes(resid) @ Z
    direction = downhill
    for _ in range(_STEPS):
        squared_norm = float(downhill @ downhill)
        if not squared_norm > tolerance:
            break
        fits: _Singles = Z @ direction
        rates: _Singles = fits / loss.widths
        descent = float(downhill @ direction)
        # Newton's step along the direction; or a secant's, if that passes the minimum.
        curvature = float((loss.weights * fits * rates) @ (np.abs(resid) < 0.5))
        if not (descent > 0 and curvature > 0):
            break
        step = descent / curvature
        remaining = float(fits @ loss.slopes(resid - np.float32(step) * rates))
        if remaining < 0:
            step *= descent / (descent - remaining)
        resid = resid - np.float32(step) * rates
        change += step * direction

        last_downhill = downhill
        downhill = loss.slopes(resid) @ Z
        momentum = max(float(downhill @ (downhill - last_downhill)) / squared_norm, 0.0)
        direction = downhill + momentum * direction
        if not downhill @ direction > 0:
            direction = downhill
    return change
