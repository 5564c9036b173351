"""The Frisch-Newton interior point method (Portnoy and Koenker 1997).

It solves the dual programme: maximise ``y @ a`` over ``0 <= a <= w`` with
``X' a = (1 - tau) X' w``. The multipliers of the bounds are the residuals' negative and positive
parts. Mehrotra's predictor-corrector steps get close to the optimum; the simplex method then
finishes, so nothing here affects an answer.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from qavg.core.arrays import Floats

_RANK = 1e-12  # a singular value below this share of the largest is rounding
_TO_THE_BOUNDARY = 0.9995  # the share of the longest step that is taken, to stay inside
_INSIDE = 0.1  # added to both parts of each residual at the start, in mean absolute residuals
_ITERATIONS = 60  # at most; from wherever they end, the simplex method goes on
_RELATIVE_GAP = 1e-9  # of the loss: near enough for the least residuals to show the basis
_ABSOLUTE_GAP = 1e-12  # for a loss of zero


class _Point(NamedTuple):
    """An interior point, or a direction from one. Each array is (n,)."""

    a: Floats
    slack: Floats  # w - a
    below: Floats  # the multiplier of a >= 0
    above: Floats  # the multiplier of a <= w

    @property
    def gap(self) -> float:
        """The duality gap."""
        return float(self.a @ self.below + self.slack @ self.above)

    def moved(self, direction: "_Point") -> "_Point":
        """After the longest steps that stay inside: one for a, and one for its multipliers."""
        step = _longest_step((self.a, direction.a), (self.slack, direction.slack))
        other = _longest_step((self.below, direction.below), (self.above, direction.above))
        return _Point(
            a=self.a + step * direction.a,
            slack=self.slack + step * direction.slack,
            below=self.below + other * direction.below,
            above=self.above + other * direction.above,
        )


def frisch_newton(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """The (n,) residuals of a nearly optimal fit. X is (n, p); `weights` must be positive."""
    Z = X @ whitener(X)
    resid: Floats = y - Z @ (Z.T @ y)
    unit = float(np.abs(resid).mean())
    if unit == 0 or not Z.size:
        return resid
    resid = resid / unit
    w = weights / weights.mean()
    point = _Point(
        a=(1 - tau) * w,
        slack=tau * w,
        below=np.maximum(-resid, 0) + _INSIDE,
        above=np.maximum(resid, 0) + _INSIDE,
    )
    for _ in range(_ITERATIONS):
        if point.gap < _RELATIVE_GAP * (w @ np.abs(point.above - point.below)) + _ABSOLUTE_GAP:
            break
        try:
            point = _mehrotra_step(Z, point)
        except LinAlgError:  # as near as this method can get
            break
    return (point.above - point.below) * unit


def whitener(X: Floats) -> Floats:
    """A (p, rank) matrix W such that the columns of ``X @ W`` are orthonormal."""
    scale = np.abs(X).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    _, values, vectors = np.linalg.svd(np.linalg.qr(X / scale, mode="r"), full_matrices=False)
    keep = values > _RANK * values[0]
    return np.asarray(vectors[keep].T / values[keep] / scale[:, None])


def _mehrotra_step(Z: Floats, point: _Point) -> _Point:
    """A predictor towards a gap of zero, and a corrector that its progress sets. Z is (n, rank)."""
    q = 1 / (point.below / point.a + point.above / point.slack)
    scaled = Z * np.sqrt(q)[:, None]
    normal = cho_factor(scaled.T @ scaled, check_finite=False)

    def newton(at_zero: Floats | float, at_weight: Floats | float) -> _Point:
        """The direction towards ``a * below = at_zero`` and ``slack * above = at_weight``."""
        target = point.above - point.below + at_zero / point.a - at_weight / point.slack
        change = q * (target - Z @ cho_solve(normal, Z.T @ (q * target), check_finite=False))
        return _Point(
            a=change,
            slack=-change,
            below=(at_zero - point.below * change) / point.a - point.below,
            above=(at_weight + point.above * change) / point.slack - point.above,
        )

    predictor = newton(0.0, 0.0)
    gap = point.gap
    barrier = (point.moved(predictor).gap / gap) ** 3 * gap / (2 * len(Z))
    corrector = newton(
        barrier - predictor.a * predictor.below, barrier + predictor.a * predictor.above
    )
    return point.moved(corrector)


def _longest_step(*pairs: tuple[Floats, Floats]) -> float:
    """The largest step up to 1 that keeps each value positive, for pairs of values and changes."""
    fastest = max(float((-change / value).max()) for value, change in pairs)
    return 1.0 / max(1.0, fastest / _TO_THE_BOUNDARY)
