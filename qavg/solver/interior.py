"""The Frisch-Newton interior point method (Portnoy and Koenker 1997).

It solves the dual programme: maximise ``y @ d`` over ``lower <= d <= upper`` with ``X' d = 0``.
The multipliers of the bounds are the residuals' negative and positive parts. Mehrotra's
predictor-corrector steps get close to the optimum; the simplex method then finishes, so nothing
here affects an answer.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats
from qavg.core.deferred import linalg
from qavg.solver import barrier
from qavg.solver.compile import floats

_RANK = 1e-12  # a singular value below this share of the largest is rounding
_TO_THE_BOUNDARY = 0.9995  # the share of the longest step that is taken, to stay inside
_INSIDE = 0.1  # added to both parts of each residual at the start, in mean absolute residuals
_ITERATIONS = 100  # at most; from wherever they end, the simplex method goes on
_RELATIVE_GAP = 1e-9  # of the loss: near enough for the least residuals to show the basis
_ABSOLUTE_GAP = 1e-12  # for a loss of zero


class NewtonSystem(Protocol):
    """A weighted least squares problem on the columns X, with the (n,) weights q."""

    def fitted(self, pull: Floats) -> Floats:
        """``X (X' diag(q) X)^-1 X' pull``."""


class Approach(NamedTuple):
    """A nearly optimal fit."""

    resid: Floats  # (n,)
    closeness: Floats  # (n,): large for a row on the plane, and small for any other


def approach(
    system: Callable[[Floats], NewtonSystem],
    y: Floats,
    lower: Floats,
    upper: Floats,
    relative_gap: float = _RELATIVE_GAP,
) -> Approach:
    """`system` gives the Newton system for any weights. The arrays are (n,); lower < 0 < upper."""
    n = len(y)
    q = np.ones(n)
    resid = y - system(q).fitted(y)
    unit = float(np.abs(resid).mean())
    if unit == 0:
        return Approach(resid, q)
    resid /= unit
    weight = (upper - lower).mean()
    lower = lower / weight
    point = barrier.Point(
        a=-lower,
        slack=upper / weight,
        below=np.maximum(-resid, 0) + _INSIDE,
        above=np.maximum(resid, 0) + _INSIDE,
    )
    direction = barrier.Direction(a=np.zeros(n), below=np.zeros(n), above=np.zeros(n))
    pull = np.empty(n)
    gap = barrier.gap_after(point, direction, 0.0, 0.0)
    size = 0.0
    for _ in range(_ITERATIONS):
        barrier.begin(point, lower, direction, q, pull)
        if not gap > relative_gap * size + _ABSOLUTE_GAP:  # a gap of NaN ends it too
            break
        try:
            newton = system(q)
        except LinAlgError:  # as near as this method can get
            break

        # A predictor towards a gap of zero, and a corrector that its progress sets.
        steps = _turn(point, direction, 0.0, q, newton.fitted(pull))
        progress = barrier.gap_after(point, direction, *steps) / gap
        target = progress**3 * gap / (2 * n)
        barrier.correct(point, direction, target, q, pull)
        steps = _turn(point, direction, target, q, newton.fitted(pull))

        gap = barrier.gap_after(point, direction, *steps)
        size = barrier.move(point, direction, *steps)
    return Approach((point.above - point.below) * unit, q)


def _turn(
    point: barrier.Point, direction: barrier.Direction, target: float, q: Floats, fitted: Floats
) -> list[float]:
    """Set the direction, and return the longest steps up to 1 that stay inside."""
    rates = np.empty(2)
    barrier.turn(point, direction, target, q, floats(fitted), rates)
    return [1.0 / max(1.0, rate / _TO_THE_BOUNDARY) for rate in rates.tolist()]


class _DenseSystem:
    """A `NewtonSystem` on (n, rank) orthonormal columns Z."""

    def __init__(self, Z: Floats, q: Floats) -> None:
        scaled = Z * np.sqrt(q)[:, None]
        self._Z = Z
        self._normal = linalg.cho_factor(scaled.T @ scaled, check_finite=False)

    def fitted(self, pull: Floats) -> Floats:
        return self._Z @ linalg.cho_solve(self._normal, self._Z.T @ pull, check_finite=False)


def frisch_newton(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of a nearly optimal fit. X is (n, p); `weights` must be positive."""
    Z = X @ whitener(X)
    if not Z.size:
        return y
    return approach(lambda q: _DenseSystem(Z, q), y, (tau - 1) * weights, tau * weights).resid


def whitener(X: Floats) -> Floats:
    """A (p, rank) matrix W such that the columns of ``X @ W`` are orthonormal."""
    scale = np.abs(X).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    _, values, vectors = np.linalg.svd(np.linalg.qr(X / scale, mode="r"), full_matrices=False)
    keep = values > _RANK * values[0]
    return np.asarray(vectors[keep].T / values[keep] / scale[:, None])
