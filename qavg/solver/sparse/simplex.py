"""The simplex method of Barrodale and Roberts on a `GroupedMatrix` (Koenker 2005, section 6.2).

A `SparseProgramme` is the problem, a `SparseVertex` has the residuals and the dual solution at one
basis, and `SparseSimplex` pivots from vertex to vertex. Start with `SparseSimplex._next_basis`.

There is no tableau: every vertex is computed afresh from its basis, so rounding errors do not build
up.

The fitted values are ``effects[group] + rest @ slopes``, for n rows, g groups and m other columns,
so p = g + m (see `grouped`). A basis has g + m rows: one *key* in each group, and m further rows,
the *core* (see `basis`). A key is *lone* if its group has no core row. An *edge* moves one basis
row's fitted value up or down, and its *reduced cost* is the rate at which the loss then changes;
the edge is *flat* if that is zero. But `edges`, as in `GroupedMatrix`, are the groups' first rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.parallel.tasks import checkpoint
from qavg.core.random import independent_rng
from qavg.exceptions import SolverError
from qavg.solver.jit.compile import kernel
from qavg.solver.jit.loops import quickselect
from qavg.solver.simplex.solve import FAILURE
from qavg.solver.simplex.tableau import TINY
from qavg.solver.sparse.basis import GroupedCoefficients, SparseBasis
from qavg.solver.sparse.grouped import GroupedMatrix, times

# A zero residual outside the basis could make the pivots cycle. It is replaced by the residual of
# a random response, scaled by this, which puts the steps of length zero in a definite order.
_INFINITESIMAL = 1e-100
# The data is exact but for its last digit. So the offset that was subtracted from a group's rows
# (see `SparseProgramme.level`) adds only this share of its magnitude to a residual's tolerance.
_LEVEL_SHARE = 0.02
_REFINED_ZERO = 1e-28  # iterative refinement leaves a zero slope below this share of the largest
# A column's sum over n rows has about sqrt(n) rounding errors, and a solve adds a few. Each is this
# share of the tolerance for a reduced cost.
_ONE_ROUNDING = 2e-4
_SOLVE_ROUNDINGS = 10

# A residual, a reduced cost and a change of a fitted value count as zero if they are this small,
# relative to the terms in their sums. A nearly singular basis has larger rounding errors, which
# show as a cycle. The tolerances are then multiplied by _WIDENING, up to a limit.
_RESID_TOLERANCE = 1e-14
_COST_TOLERANCE = 1e-12
_CHANGE_TOLERANCE = 1e-12
_WIDENING = 2
_MAX_WIDENING = 2**26
_MAX_COST_TOLERANCE = 1e-8
_COEFFICIENT_NOISE = 1e-9  # a coefficient's change below this share of the largest counts as zero
_NEAREST = 64  # the number of rows that the ratio test sorts at first


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseProgramme:
    """Minimise the sum of ``upper * r`` over positive residuals and ``lower * r`` over the rest.

    For the check loss with weights w, `lower` is (tau - 1) w and `upper` is tau w. The arrays are
    (n,) unless marked, in the order of `grouped.rows`.
    """

    grouped: GroupedMatrix
    y: Floats  # the response, less its group's `level`
    level: Floats  # (g,): each group's response nearest to 0
    lower: Floats  # the slope of the loss for a negative residual; at most 0
    upper: Floats  # the slope of the loss for a positive residual; at least 0
    tie: Floats  # among minimisers, the one with the least ``tie @ fitted`` is taken
    tie_order: Ints  # (p,): the columns whose coefficients break any remaining tie, in order

    @lazy
    def slope_jump(self) -> Floats:
        """The (n,) jumps in the slope of each row's loss at 0: the weights, for the check loss."""
        return self.upper - self.lower

    @lazy
    def perturbation(self) -> Floats:
        """The (n,) random response whose residuals stand in for residuals of zero."""
        return independent_rng().uniform(-1, 1, len(self.y))

    def without(self, row: int) -> "SparseProgramme":
        """Return the programme in which this row has no loss, but still gets a fitted value."""
        used = np.arange(len(self.y)) != row
        return replace(self, lower=self.lower * used, upper=self.upper * used, tie=self.tie * used)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseVertex:
    """The fit through one basis, with its residuals and its dual solution."""

    programme: SparseProgramme
    basis: SparseBasis
    plane: GroupedCoefficients  # the fit that interpolates the basis
    resid: Floats  # (n,): 0 only in the basis; any other zero is perturbed, and stays below TINY

    @staticmethod
    def at(programme: SparseProgramme, basis: SparseBasis, tolerance: float) -> "SparseVertex":
        """Compute the vertex of a basis. A residual within the relative `tolerance` is zero."""
        grouped = programme.grouped
        plane = basis.interpolate(programme.y)
        resid = programme.y - plane.fitted
        # The size of what was subtracted in each group: from y, and through the columns' origins.
        levels = np.abs(programme.level) + grouped.origin_magnitudes @ np.abs(plane.slopes)
        magnitudes = np.abs(programme.y) + grouped.by_row(_LEVEL_SHARE * levels)
        is_zero = basis.is_rounding(resid, magnitudes, plane.slopes, tolerance)
        is_zero[basis.rows] = False
        if is_zero.any():
            perturbed = programme.perturbation - basis.interpolate(programme.perturbation).fitted
            resid[is_zero] = _INFINITESIMAL * perturbed[is_zero]
        resid[basis.rows] = 0.0
        return SparseVertex(programme=programme, basis=basis, plane=plane, resid=resid)

    @property
    def slopes(self) -> Floats:
        """The (m,) slopes of `plane`, with exactly 0 for one that is only rounding error."""
        magnitudes = np.abs(self.plane.slopes)
        noise = _REFINED_ZERO * magnitudes.max(initial=0.0)
        return np.where(magnitudes > noise, self.plane.slopes, 0.0)

    @lazy
    def on_plane(self) -> Mask:
        """The (n,) mask of the rows with a residual of zero, in the basis or not."""
        return np.abs(self.resid) < TINY

    @lazy
    def dual(self) -> Floats:
        """The (n,) dual solution d: the loss's slope off the basis, and on it from X' d = 0."""
        dual = np.where(self.resid > 0, self.programme.upper, self.programme.lower)
        dual[self.basis.rows] = 0.0
        dual[self.basis.rows] = -self.basis.gradient(dual)
        return dual

    def gradient_scale(self, multipliers: Floats) -> Floats:
        """Return the (g + m,) magnitudes that scale the tolerance of `SparseBasis.gradient`."""
        grouped = self.programme.grouped
        slope_jump = self.programme.slope_jump
        core = self.basis.core
        roundings = _ONE_ROUNDING * (_SOLVE_ROUNDINGS + np.sqrt(len(self.resid)))
        sums = times(grouped.magnitudes.T, np.abs(multipliers))
        # `core.errors` estimates how rounding errors in those sums pass through the core's solve.
        of_core = slope_jump[core.rows] + roundings * np.abs(core.errors(sums, "T")).sum(axis=1)
        return np.concatenate([grouped.sums(slope_jump) + self.basis.core_sums(of_core), of_core])

    @property
    def loss(self) -> float:
        programme = self.programme
        return float(np.where(self.resid > 0, programme.upper, programme.lower) @ self.resid)

    @lazy
    def is_lone_key(self) -> Mask:
        """For each group, whether its key is its only row in the basis."""
        return np.equal(self.basis.core_sums(np.ones(len(self.basis.core.rows))), 0)

    def best_keys(self, tolerance: float) -> Ints:
        """Return the (g,) keys after each effect with a lone key has moved to its optimum.

        That optimum is the lowest quantile of the group's residuals. These moves change neither the
        slopes nor each other, so one pass does the work of thousands of pivots.
        """
        programme = self.programme
        keys = self.basis.keys.copy()
        groups = np.flatnonzero(self.is_lone_key)
        order = np.arange(len(self.resid))
        edges = programme.grouped.edges
        jump = programme.slope_jump
        _move_keys(edges, groups, -self.resid, programme.upper, jump, tolerance, order, keys)
        return keys


@kernel
def _move_keys(
    edges: Ints,
    groups: Ints,
    depth: Floats,
    upper: Floats,
    slope_jump: Floats,
    tolerance: float,
    order: Ints,
    keys: Ints,
) -> None:
    """Set the key of each of these `groups` to the row at the group's weighted quantile.

    `depth` is the negative of the residuals. As an effect rises past a row, the slope of the loss
    grows by the row's `slope_jump`. The new key is the first row at which that slope is no longer
    negative. `order` is ``arange(n)``, and is permuted.
    """
    for group in groups:
        need = 0.0
        below = 0.0
        for i in range(edges[group], edges[group + 1]):
            need += upper[i] - tolerance * slope_jump[i]
            below += slope_jump[i] * (depth[i] > 0.0)
        # Search only if the current key is not at the quantile already.
        if below >= need or below + slope_jump[keys[group]] < need:
            position = quickselect(depth, slope_jump, order, edges[group], edges[group + 1], need)
            if position < edges[group + 1]:
                keys[group] = order[position]


class _Edge(NamedTuple):
    """A direction from a vertex: one basis row's fitted value moves, and the others stay."""

    row: int  # the row that leaves the basis
    sign: float  # 1 if its fitted value goes up, or -1
    descent_rate: float  # how fast the loss falls at first; 0 ends the step at the first row


class SparseSimplex:
    """Pivots from a basis towards the optimum. `vertex` is the current vertex."""

    def __init__(self, programme: SparseProgramme, basis: SparseBasis) -> None:
        self._programme = programme
        self._widening = 1
        self._last_row = 0  # the row that last left the basis
        self.restart_from(self.vertex_at(basis))

    def vertex_at(self, basis: SparseBasis) -> SparseVertex:
        return SparseVertex.at(self._programme, basis, _RESID_TOLERANCE * self._widening)

    def restart_from(self, vertex: SparseVertex) -> None:
        """Go on from this vertex, and forget the bases that were visited."""
        self.vertex = vertex
        self._seen = {self._basis_hash(vertex.basis)}

    def pivot(self, limit: int) -> bool:
        """Take at most `limit` steps, and return whether `vertex` has been found optimal."""
        for _ in range(limit):
            checkpoint()
            try:
                basis = self._next_basis()
            except LinAlgError:
                self._widen_tolerances()
                continue
            if basis is None:
                return True
            if self._basis_hash(basis) in self._seen:
                self._widen_tolerances()
            else:
                self._seen.add(self._basis_hash(basis))
                self.vertex = self.vertex_at(basis)
        return False

    @property
    def _cost_tolerance(self) -> float:
        return min(_COST_TOLERANCE * self._widening, _MAX_COST_TOLERANCE)

    def _basis_hash(self, basis: SparseBasis) -> int:
        return hash(np.sort(basis.rows).tobytes())

    def _widen_tolerances(self) -> None:
        """Respond to a cycle or a singular basis. Raise `SolverError` at the widest tolerances."""
        self._widening *= _WIDENING
        if self._widening > _MAX_WIDENING:
            raise SolverError(FAILURE)
        self.restart_from(self.vertex_at(self.vertex.basis))

    def _next_basis(self) -> SparseBasis | None:
        """Move the lone keys if any can improve, or else pivot once. None means optimal."""
        basis = self.vertex.basis
        keys = self.vertex.best_keys(self._cost_tolerance)
        if not np.array_equal(keys, basis.keys):
            return replace(basis, keys=keys)
        edge = self._choose_edge()
        if edge is None:
            return None
        self._last_row = edge.row
        entering = self._ratio_test(edge)
        return SparseBasis.of(basis.grouped, np.where(basis.rows == edge.row, entering, basis.rows))

    def _choose_edge(self) -> _Edge | None:
        """Return the edge to follow, or None at the optimum.

        That is the edge of the most negative reduced cost, relative to its tolerance. Failing that,
        it is a flat edge that lowers ``tie @ fitted``; and failing that, a flat edge that keeps
        that sum and lowers the coefficients lexicographically.
        """
        vertex = self.vertex
        programme = self._programme
        groups = programme.grouped.groups
        core = np.arange(groups, len(vertex.basis.rows))
        # Lone keys are optimal already.
        positions = np.append(np.flatnonzero(~vertex.is_lone_key), core)
        if not len(positions):
            return None
        rows = vertex.basis.rows[positions]
        slack = self._cost_tolerance * vertex.gradient_scale(vertex.dual)[positions]
        cost_up = vertex.dual[rows] - programme.lower[rows]
        cost_down = programme.upper[rows] - vertex.dual[rows]
        cost = np.minimum(cost_up, cost_down)

        best = int(np.argmin(cost / slack))
        if cost[best] < -slack[best]:
            sign = 1.0 if cost_up[best] < cost_down[best] else -1.0
            return _Edge(int(rows[best]), sign, -cost[best] - slack[best])
        if cost[best] > slack[best]:
            return None

        tie_rate = vertex.basis.gradient(programme.tie)[positions]
        flat_up = cost_up <= slack
        flat_down = cost_down <= slack
        tie_slack = self._cost_tolerance * vertex.gradient_scale(programme.tie)[positions]
        changes_tie = np.abs(tie_rate) > tie_slack
        lowering = np.flatnonzero(changes_tie & np.where(tie_rate < 0, flat_up, flat_down))
        if len(lowering):
            return _Edge(int(rows[lowering[0]]), -float(np.sign(tie_rate[lowering[0]])), 0.0)

        # Go through the rows cyclically from the last one to leave, since those before it were
        # examined most recently.
        undecided = np.flatnonzero(~changes_tie & (flat_up | flat_down))
        cyclic_order = np.argsort((rows[undecided] - self._last_row) % len(programme.y))
        for position in undecided[cyclic_order]:
            sign = self._sign_by_coefficients(rows[position])
            if flat_up[position] if sign > 0 else flat_down[position]:
                return _Edge(int(rows[position]), sign, 0.0)
        return None

    def _direction(self, row: int, sign: float) -> tuple[Floats, GroupedCoefficients]:
        """Return the (n,) unit change of one basis row, and the change of the fit that follows."""
        unit = np.zeros(len(self._programme.y))
        unit[row] = sign
        return unit, self.vertex.basis.interpolate(unit)

    def _sign_by_coefficients(self, row: int) -> float:
        """Return the sign of the row's edge that lowers the first coefficient that it moves."""
        grouped = self._programme.grouped
        _, change = self._direction(row, 1.0)
        noise = _COEFFICIENT_NOISE * np.abs(np.append(change.effects, change.slopes)).max()
        slopes = np.where(np.abs(change.slopes) > noise, change.slopes, 0.0)
        tie_order = self._programme.tie_order
        moves = (grouped.coef(change.effects, slopes) * grouped.column_units)[tie_order]
        return -float(np.sign(moves[np.argmax(np.abs(moves) > noise)]))

    def _ratio_test(self, edge: _Edge) -> int:
        """Follow an edge until the loss stops falling; return the row that enters the basis."""
        vertex = self.vertex
        slope_jump = self._programme.slope_jump
        unit, change = self._direction(edge.row, edge.sign)
        rtol = _CHANGE_TOLERANCE * self._widening
        is_unchanged = vertex.basis.is_rounding(change.fitted, np.abs(unit), change.slopes, rtol)
        approaches = (change.fitted > 0) == (vertex.resid > 0)
        reachable = approaches & ~is_unchanged & (slope_jump > 0)
        reachable[vertex.basis.rows] = False
        rows = np.flatnonzero(reachable)
        steps = vertex.resid[rows] / change.fitted[rows]
        slope_increases = slope_jump[rows] * np.abs(change.fitted[rows])
        return int(rows[_end_of_step(steps, slope_increases, edge.descent_rate)])


def _end_of_step(steps: Floats, slope_increases: Floats, descent_rate: float) -> int:
    """Return the index at which the increases, summed by growing `steps`, reach `descent_rate`.

    Only the shortest steps are sorted, and more of them if those do not suffice.
    """
    count = _NEAREST
    while True:
        order: Ints = np.arange(len(steps))
        if count < len(steps):
            order = np.argpartition(steps, count)[:count]
        order = order[np.argsort(steps[order])]
        position = int(np.searchsorted(np.cumsum(slope_increases[order]), descent_rate))
        if position < len(order):
            return int(order[position])
        if count >= len(steps):
            raise LinAlgError("The loss falls without end, which only rounding can cause.")
        count *= _NEAREST
