"""A quick start for a fit with many columns: the minimum of a smoothed check loss.

The loss's kink is spread evenly over a band around the plane (Fernandes, Guerre and Horta 2021).
Conjugate gradients then need two products with X a step. The band narrows in stages, until it holds
a few rows for each column. All this runs in float32, since it only tells which rows are near.

A fit with many columns, where each pivot is dear and many are needed.

A smoothed fit shows which rows are near the plane. With hundreds of columns, an interior point
method on those then shows which are on it, and the simplex method needs hardly more rows than
columns.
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
    at_rank,
    nearest,
    solve_near,
)
from qavg.solver.simplex.solve import Solution

Singles = NDArray[np.float32]

_LEAST_SQUARES = 2  # passes, each on residuals with their outliers pulled in
_BULK = 0.9  # of the residuals
_FENCE = 4  # an outlier is so many times the size of any of those
_FIRST_SHARE = 2 / 3  # of the rows beyond the quantile, which the first band holds
_NARROWING = 5  # from one stage to the next
_LAST_PER_COLUMN = 2  # rows in the last band
_REPEATS = 8  # of a stage, for as long as the band that holds its rows keeps halving
_STEPS = 60  # at most, in one stage
_SETTLED = 0.04  # of the band's rows: a stage ends once the plane has about so many left to pass
_FARTHEST = 1e6  # bands from the plane; float32 must hold a residual in those units
_ROUNDING = 1e-11  # of the size of the bulk of y; a row so near the plane counts as on it


# These affect only speed.
_INTERIOR_COLUMNS = 160  # with fewer, the simplex method is the quicker on the near rows
_NEAR_PER_COLUMN = 3.5  # rows near the smoothed plane, at first
_ON_PER_COLUMN = 1.25  # rows near that of the interior point method
_SPARE_ROWS = 32  # for either
_GROWTH = 3  # of those rows, if they prove too few
_WORTH_MERGING = 0.75  # with a larger share of the rows near, all are taken
_ON_THE_PLANE = 1e-6  # of the mean residual; so near a row may be on it, as far as a start can tell


class _SmoothedLoss(NamedTuple):
    """The smoothed loss on n rows. Residuals are in the widths of their rows' bands."""

    Z: Singles  # (n, p): the whitened columns
    widths: Singles  # (n,): of the bands, up to a common factor
    shares: Singles  # (n,): the weights, with a mean of 1
    tau: float

    def slopes(self, resid: Singles) -> Singles:
        slopes = resid + np.float32(self.tau - 0.5)
        np.minimum(slopes, np.float32(self.tau), out=slopes)
        np.maximum(slopes, np.float32(self.tau - 1), out=slopes)
        return slopes * self.shares


def smoothed_resid(geometry: Geometry, y: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of a plane near the optimum."""
    n, p = geometry.X.shape
    Z = geometry.in_single_precision()
    leverage = geometry.root_leverage
    loss = _SmoothedLoss(
        Z=Z,
        widths=(2 * leverage).astype(np.float32),
        shares=(weights / weights.mean()).astype(np.float32),
        tau=tau,
    )

    def moved(resid: Floats, change: Floats) -> Floats:
        return resid - geometry.X @ (geometry.whiten @ change)

    resid = y
    for _ in range(_LEAST_SQUARES):
        sizes = np.abs(resid)
        largest = sizes.max()
        fence = min(_FENCE * at_rank(sizes, int(_BULK * n)) or largest, largest) or 1.0
        pulled_in = np.clip(resid / fence, -1, 1).astype(np.float32)
        resid = moved(resid, fence * (pulled_in @ Z).astype(float))
    level = np.ones(n, np.float32) @ Z
    resid = moved(resid, at_rank(resid, int(tau * n)) * level.astype(float))

    rounding = _ROUNDING * at_rank(np.abs(y), int(_BULK * n))
    narrowest = rounding / leverage.mean()
    for count in _counts(n, p, tau):
        last_reach = np.inf
        for _ in range(_REPEATS):
            checkpoint()
            reach = at_rank(np.abs(resid) / leverage, count)
            if not narrowest < reach < last_reach / 2:
                break
            last_reach = reach
            scaled = np.clip(resid / (2 * reach * leverage), -_FARTHEST, _FARTHEST)
            change = _descend(loss, scaled.astype(np.float32), (_SETTLED * count) ** 2 / n)
            resid = moved(resid, reach * change)
    return resid * (np.abs(resid) > rounding)


def _counts(n: int, p: int, tau: float) -> list[int]:
    """The rows in the band at each stage."""
    last = min(_LAST_PER_COLUMN * p, n - 1)
    counts = [max(int(_FIRST_SHARE * n * min(tau, 1 - tau)), last)]
    while counts[-1] > last:
        counts.append(max(counts[-1] // _NARROWING, last))
    return counts


def _descend(loss: _SmoothedLoss, resid: Singles, settled: float) -> Floats:
    """The (p,) change of Z's coefficients, by Polak and Ribière's conjugate gradients.

    They end where the squared gradient is down to `settled`.
    """
    Z = loss.Z
    change = np.zeros(Z.shape[1])
    downhill = loss.slopes(resid) @ Z
    direction = downhill
    for _ in range(_STEPS):
        steepness = float(downhill @ downhill)
        if not steepness > settled:
            break
        fits: Singles = Z @ direction
        rates: Singles = fits / loss.widths
        descent = float(downhill @ direction)
        # Newton's step along the direction; or a secant's, if that passes the minimum.
        curvature = float((loss.shares * fits * rates) @ (np.abs(resid) < 0.5))
        if not (descent > 0 and curvature > 0):
            break
        step = descent / curvature
        remaining = float(fits @ loss.slopes(resid - np.float32(step) * rates))
        if remaining < 0:
            step *= descent / (descent - remaining)
        resid = resid - np.float32(step) * rates
        change += step * direction

        before = downhill
        downhill = loss.slopes(resid) @ Z
        momentum = max(float(downhill @ (downhill - before)) / steepness, 0.0)
        direction = downhill + momentum * direction
        if not downhill @ direction > 0:
            direction = downhill
    return change


def solve_wide(problem: LargeRegression) -> Solution:
    """Every row counts in the start, so those of no weight had better be gone."""
    p = problem.X.shape[1]
    resid = smoothed_resid(problem.geometry, problem.y, problem.tau, problem.weights)
    distance = np.abs(resid) / problem.geometry.root_leverage
    hint = np.flatnonzero(nearest(distance, p - 1))
    for near in _widening(distance, int(_NEAR_PER_COLUMN * p) + _SPARE_ROWS):
        first = None if p < _INTERIOR_COLUMNS else partial(_solve_small, problem, resid, near)
        solution = solve_near(problem, near, resid > 0, hint, first)
        if solution is not None:
            return solution
    if p < _INTERIOR_COLUMNS:
        return problem.simplex(hint)
    return by_interior_point(problem, problem.geometry.whitened(problem.X), resid)


def _widening(distance: Floats, count: int) -> Iterator[Mask]:
    """The nearest rows, and ever more of them, while merging the rest is worth it."""
    near = nearest(distance, count)
    while near.sum() < _WORTH_MERGING * len(distance):
        yield near
        near = nearest(distance, _GROWTH * int(near.sum()))


def _solve_small(
    whole: LargeRegression, resid: Floats, near: Mask, small: ReducedProblem
) -> Solution:
    """`resid` are those of the whole problem's rows."""
    shares = [whole.weights * (side & ~near) for side in (resid > 0, resid <= 0)]
    merged = [share @ resid / (share.sum() or 1.0) for share in shares]
    problem = LargeRegression(Geometry(small.X), small.y, whole.tau, small.weights)
    Z = whole.geometry.whitened(small.X)
    return by_interior_point(problem, Z, np.append(resid[near], merged))


def by_interior_point(problem: LargeRegression, Z: Floats, resid: Floats) -> Solution:
    """From the residuals of some plane. Z has the columns, whitened."""
    n, p = Z.shape
    is_used = problem.weights > 0  # a side that has no far rows is merged into one of no weight
    used = slice(None) if is_used.all() else is_used
    closer = np.full(n, np.inf)
    closer[used] = frisch_newton(
        np.asfortranarray(Z[used]), resid[used], problem.tau, problem.weights[used]
    )
    distance = np.abs(closer)
    hint = np.argsort(distance)[:p]
    distance[distance < _ON_THE_PLANE * distance[used].mean()] = 0.0
    for near in _widening(distance, int(_ON_PER_COLUMN * p) + _SPARE_ROWS):
        solution = solve_near(problem, near & is_used, closer > 0, hint)
        if solution is not None:
            return solution
    return problem.simplex(hint)
