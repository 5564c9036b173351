"""The Frisch-Newton interior point method (Portnoy and Koenker 1997).

It solves the dual programme: maximise ``y @ d`` over ``lower <= d <= upper`` with ``X' d = 0``. For
the check loss with weights w, `lower` is (tau - 1) w and `upper` is tau w. With ``a = d - lower``
and ``slack = upper - d``, the multipliers of the two bounds are the negative and positive parts of
the residuals, `below` and `above`. The central path is where, in every row,

    a * below = slack * above = barrier,

and the optimum is its end, at a barrier of 0. Each iteration takes one of Mehrotra's
predictor-corrector steps, which solves a weighted least squares problem, the `NewtonSystem`, for
two right-hand sides. The simplex method always finishes, so nothing here affects an answer.

`frisch_newton` is the entry point for dense columns, and `approach_optimum` for the sparse solver.
Both run `_follow_path`. The kernels at the end of the file are its passes over the rows.

`frisch_newton` takes the *whitened* X, whose columns are transformed to be orthonormal (see
`geometry`). It often gets a reduced problem of `preprocessing`: the rows *near* the fit, and two
*globs*, which merge all other rows and so have very large weights.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import NDArray

from qavg.core.arrays import Floats
from qavg.core.lazy_scipy import linalg
from qavg.core.parallel.tasks import checkpoint
from qavg.solver.jit.compile import floats, hot, inline, kernel
from qavg.solver.jit.loops import bits
from qavg.solver.large.geometry import cholesky

_TO_THE_BOUNDARY = 0.9995  # the share of the longest step that is taken, to stay inside
_INSIDE = 0.1  # added to both parts of each residual at the start, in mean absolute residuals
_ITERATIONS = 100  # at most; the simplex method goes on from wherever they end
_ABSOLUTE_GAP = 1e-12  # for a loss of zero

# For `frisch_newton`, which starts near the optimum. It divides the residuals by their median
# magnitude. It divides the weights by a high quantile of theirs, since the largest may be a glob's.
_HEAVY = 0.9  # the quantile of the weights that is their unit
_FARTHEST = 1e3  # residuals are clipped here: beyond, only the sign matters, and digits are lost
_FIRST_BARRIER = 0.3
_GAP_BY_ROW = 1e-6  # the duality gap, per row, at which the iterations end
_FLOAT32_RANGE = 1e5  # float32 serves while the weights q are within this multiple of their median
_DENSE_ITERATIONS = 40  # more are needed only where the near rows are too few


class InteriorPoint(NamedTuple):
    """An interior point. Each array is (n,)."""

    a: Floats  # the dual solution, less its lower bound
    slack: Floats  # its upper bound, less the dual solution
    below: Floats  # the multiplier of a >= 0
    above: Floats  # the multiplier of slack >= 0


class NewtonDirection(NamedTuple):
    """A change of an `InteriorPoint`, in (n,) arrays. The slack changes by the negative of `a`."""

    a: Floats
    below: Floats
    above: Floats


class NewtonSystem(Protocol):
    """A weighted least squares problem on the columns X, with the (n,) weights q."""

    def fitted(self, rhs: Floats, /) -> Floats:
        """Return ``X (X' diag(q) X)^-1 X' rhs``, for an (n,) `rhs`."""


def frisch_newton(Z: Floats, resid: Floats, tau: float, weights: Floats) -> Floats:
    """Return the (n,) residuals of a nearly optimal fit, from those of a fit not far from it.

    Z is the (n, p) whitened X. The (n,) `weights` must be positive.
    """
    unit = float(np.median(np.abs(resid))) or float(np.abs(resid).mean())
    if unit == 0:
        return resid
    widths = weights / np.quantile(weights, _HEAVY)
    clipped = np.clip(resid / unit, -_FARTHEST, _FARTHEST)
    point = _on_the_central_path(clipped, widths)
    system = partial(_dense_system, Z, Z.astype(np.float32))
    _follow_path(system, point, (tau - 1) * widths, _DENSE_ITERATIONS, _GAP_BY_ROW * len(resid))
    return (point.above - point.below) * unit + (resid - clipped * unit)


def approach_optimum(
    system: Callable[[Floats], NewtonSystem],
    y: Floats,
    lower: Floats,
    upper: Floats,
    relative_gap: float,
) -> Floats:
    """Approach the optimum from a least squares fit; return the Newton system's last weights q.

    The (n,) q is large for the rows that the optimum interpolates, and small for the others.
    `system` builds the Newton system for any weights. y and the bounds are (n,), with
    ``lower < 0 < upper``. For `relative_gap`, see `_follow_path`.
    """
    q = np.ones(len(y))
    resid = y - system(q).fitted(y)
    unit = float(np.abs(resid).mean())
    if unit == 0:
        return q
    resid /= unit
    weight = (upper - lower).mean()
    lower = lower / weight
    point = InteriorPoint(
        a=-lower,
        slack=upper / weight,
        below=np.maximum(-resid, 0) + _INSIDE,
        above=np.maximum(resid, 0) + _INSIDE,
    )
    return _follow_path(system, point, lower, _ITERATIONS, _ABSOLUTE_GAP, relative_gap)


def _follow_path(
    system: Callable[[Floats], NewtonSystem],
    point: InteriorPoint,
    lower: Floats,
    iterations: int,
    absolute_gap: float,
    relative_gap: float = 0.0,
) -> Floats:
    """Move the point along the central path, and return the Newton system's last (n,) weights.

    The iterations end once the duality gap is within `absolute_gap` plus `relative_gap` times the
    weighted sum of absolute residuals.
    """
    n = len(lower)
    q = np.empty(n)
    direction = NewtonDirection(a=np.zeros(n), below=np.zeros(n), above=np.zeros(n))
    rhs = np.empty(n)
    gap = _gap_after(point, direction, 0.0, 0.0)
    abs_loss = 0.0
    for _ in range(iterations):
        checkpoint()
        _predictor_rhs(point, lower, direction, q, rhs)
        if not gap > relative_gap * abs_loss + absolute_gap:  # a gap of NaN ends it too
            break
        try:
            newton = system(q)
        except LinAlgError:  # as near as this method can get
            break

        # A predictor towards a gap of zero, and a corrector that its progress sets.
        steps = _step_lengths(point, direction, 0.0, q, newton.fitted(rhs))
        progress = _gap_after(point, direction, *steps) / gap
        barrier = progress**3 * gap / (2 * n)
        _corrector_rhs(point, direction, barrier, q, rhs)
        steps = _step_lengths(point, direction, barrier, q, newton.fitted(rhs))

        gap = _gap_after(point, direction, *steps)
        abs_loss = _take_step(point, direction, *steps)
    return q


def _step_lengths(
    point: InteriorPoint, direction: NewtonDirection, barrier: float, q: Floats, fitted: Floats
) -> list[float]:
    """Fill in the direction; return the longest interior steps, up to 1, of `a` and multipliers."""
    rates = np.empty(2)
    _fill_direction(point, direction, barrier, q, floats(fitted), rates)
    return [1.0 / max(1.0, rate / _TO_THE_BOUNDARY) for rate in rates.tolist()]


def _on_the_central_path(resid: Floats, widths: Floats) -> InteriorPoint:
    """The point of the central path that has these (n,) residuals, at _FIRST_BARRIER.

    `widths` are the distances between the bounds, ``upper - lower``.
    """
    tilt = np.abs(resid) * widths / (2 * _FIRST_BARRIER)
    nearer = widths / (1 + tilt + np.hypot(1, tilt))  # the distance to the nearer bound
    a = np.where(resid > 0, widths - nearer, nearer)
    slack = np.where(resid > 0, nearer, widths - nearer)
    return InteriorPoint(a=a, slack=slack, below=_FIRST_BARRIER / a, above=_FIRST_BARRIER / slack)


class _DenseSystem(NamedTuple):
    """A `NewtonSystem` on (n, p) columns Z."""

    Z: Floats
    root: Floats  # (p, p): the upper Cholesky factor of ``Z' diag(q) Z / scale``
    scale: float

    def fitted(self, rhs: Floats) -> Floats:
        coef: Floats = linalg.lapack.dpotrs(self.root, rhs @ self.Z)[0]
        return self.Z @ (coef / self.scale)


def _dense_system(Z: Floats, Z32: NDArray[np.float32], q: Floats) -> _DenseSystem:
    """Factor the Newton system for the weights q, on whitened columns Z; Z32 is Z in float32."""
    heaviest = q.max()
    roots = np.sqrt(q / heaviest)[:, None]
    # float32 takes half the time, and each step undoes the rounding of the last.
    normal: NDArray[np.floating]
    if heaviest < _FLOAT32_RANGE * np.median(q):
        normal = linalg.blas.ssyrk(1.0, Z32 * roots.astype(np.float32), trans=1)
    else:
        normal = linalg.blas.dsyrk(1.0, Z * roots, trans=1)
    largest = float(normal.diagonal().max())
    if not largest > 0:
        raise LinAlgError("The columns are all zero.")
    return _DenseSystem(Z=Z, root=cholesky(normal / largest), scale=largest * heaviest)


@kernel
def _predictor_rhs(
    point: InteriorPoint, lower: Floats, direction: NewtonDirection, q: Floats, rhs: Floats
) -> None:
    """Fill in the weights `q` of the Newton system and the predictor's `rhs`; zero `direction.a`.

    These are ``q = 1 / (below / a + above / slack)`` and ``rhs = q * (above - below) + d``.
    Including the dual solution d makes each step undo the rounding error in ``X' d = 0``.
    """
    for i in range(len(q)):
        a = point.a[i]
        slack = point.slack[i]
        q[i] = a * slack / (point.below[i] * slack + point.above[i] * a)
    for i in range(len(q)):
        rhs[i] = q[i] * (point.above[i] - point.below[i]) + (point.a[i] + lower[i])
    for i in range(len(q)):
        direction.a[i] = 0.0


@kernel
def _corrector_rhs(
    point: InteriorPoint, direction: NewtonDirection, barrier: float, q: Floats, rhs: Floats
) -> None:
    """Turn the predictor's right-hand side into the corrector's."""
    for i in range(len(q)):
        at_zero, at_bound = _centring(point, direction, barrier, i)
        rhs[i] += q[i] * (at_zero - at_bound)


@kernel
def _fill_direction(
    point: InteriorPoint,
    direction: NewtonDirection,
    barrier: float,
    q: Floats,
    fitted: Floats,
    rates: Floats,
) -> None:
    """Fill in the direction, from the (n,) `fitted` values of the Newton system.

    The (2,) `rates` get the largest share of its value that a step of 1 takes from any `a` or
    slack, and from any multiplier.
    """
    for i in range(len(q)):
        below = point.below[i]
        above = point.above[i]
        at_zero, at_bound = _centring(point, direction, barrier, i)
        change = q[i] * (above - below + at_zero - at_bound - fitted[i])
        direction.below[i] = at_zero - below * (1 + change / point.a[i])
        direction.above[i] = at_bound - above * (1 - change / point.slack[i])
        direction.a[i] = change
    rates[0] = max(_max_rate(point.a, direction.a, -1.0), _max_rate(point.slack, direction.a, 1.0))
    rates[1] = max(
        _max_rate(point.below, direction.below, -1.0),
        _max_rate(point.above, direction.above, -1.0),
    )


@inline
def _centring(
    point: InteriorPoint, direction: NewtonDirection, barrier: float, i: int
) -> tuple[float, float]:
    """The values that row i's two multipliers would take after the step, if its `a` stayed.

    They include the second-order terms of the step that `direction` holds. For the predictor, those
    terms and the barrier are zero.
    """
    change = direction.a[i]
    at_zero = (barrier - change * direction.below[i]) / point.a[i]
    at_bound = (barrier + change * direction.above[i]) / point.slack[i]
    return at_zero, at_bound


@hot
def _max_rate(values: Floats, changes: Floats, sign: float) -> float:
    """The largest ratio of a change, times the sign, to its value; 0 if none is positive."""
    # Positive floats sort as their `bits` do, and a maximum of integers vectorises.
    top = 0
    for i in range(len(values)):
        rate = bits(sign * changes[i] / values[i])
        top = rate if rate > top else top
    return float(np.int64(top).view(np.float64))


@kernel
def _gap_after(
    point: InteriorPoint, direction: NewtonDirection, a_step: float, resid_step: float
) -> float:
    """The duality gap after steps of these lengths in `a` and in the multipliers."""
    gap = 0.0
    for i in range(len(point.a)):
        change = a_step * direction.a[i]
        gap += (point.a[i] + change) * (point.below[i] + resid_step * direction.below[i])
        gap += (point.slack[i] - change) * (point.above[i] + resid_step * direction.above[i])
    return gap


@kernel
def _take_step(
    point: InteriorPoint, direction: NewtonDirection, a_step: float, resid_step: float
) -> float:
    """Move the point by steps of these lengths; return the weighted sum of absolute residuals."""
    abs_loss = 0.0
    for i in range(len(point.a)):
        point.a[i] += a_step * direction.a[i]
        point.slack[i] -= a_step * direction.a[i]
    for i in range(len(point.a)):
        point.below[i] += resid_step * direction.below[i]
        point.above[i] += resid_step * direction.above[i]
    for i in range(len(point.a)):
        abs_loss += (point.a[i] + point.slack[i]) * abs(point.above[i] - point.below[i])
    return abs_loss
