"""A vertex of a sparse programme: its residuals, and the dual solution on its basis.

The simplex method on a sparse programme. Every vertex is computed afresh from its basis.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.parallel.tasks import checkpoint
from qavg.core.random import own_random
from qavg.exceptions import SolverError
from qavg.solver.jit.compile import kernel
from qavg.solver.jit.loops import select
from qavg.solver.simplex.solve import FAILURE
from qavg.solver.simplex.tableau import TINY
from qavg.solver.sparse.basis import GroupedCoefficients, SparseBasis
from qavg.solver.sparse.grouped import GroupedMatrix, times

# A zero residual off the basis could make the pivots cycle. It takes the residual of a random
# response instead, at this size, which orders the steps of length zero.
_INFINITESIMAL = 1e-100
# The data itself is exact but for its last digit. So the level that a group's rows share counts
# for only this share in a residual's terms.
_LEVEL_SHARE = 0.02
_REFINED_ZERO = 1e-28  # the rounding of a rounding, which is what refinement leaves of a zero
# A column's sum over n rows has root n roundings, and a solve adds a few. Each is this share of the
# tolerance for a reduced cost.
_ONE_ROUNDING = 2e-4
_SOLVE_ROUNDINGS = 10


# A residual, a reduced cost and a change of a fit are zero if they are this small, relative to
# their terms. A nearly singular basis has more rounding, which shows as a cycle; they widen then.
_ZERO = 1e-14
_FLAT = 1e-12
_STILL = 1e-12
_WIDENING = 2
_WIDEST = 2**26
_WIDEST_FLAT = 1e-8
_COEFFICIENT_NOISE = 1e-9  # a coefficient that moves by less, relative to the most, stays put
_NEAREST = 64  # rows that the ratio test sorts at first


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseProgramme:
    """Grouped columns with a response and costs, as in `tableau.Costs`. The arrays are (n,)."""

    grouped: GroupedMatrix
    y: Floats  # less `level`
    level: Floats  # (g,): each group's response nearest to 0
    lower: Floats
    upper: Floats
    tie: Floats
    criteria: Ints  # (p,): the columns, in the order in which they break ties

    @lazy
    def mass(self) -> Floats:
        """What passing each row adds to the slope of the loss."""
        return self.upper - self.lower

    @lazy
    def perturbation(self) -> Floats:
        """The random response."""
        return own_random().uniform(-1, 1, len(self.y))

    def without(self, row: int) -> "SparseProgramme":
        """With a row that takes no part, but still gets a fitted value."""
        used = np.arange(len(self.y)) != row
        return replace(self, lower=self.lower * used, upper=self.upper * used, tie=self.tie * used)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseVertex:
    programme: SparseProgramme
    basis: SparseBasis
    plane: GroupedCoefficients
    resid: Floats  # (n,): 0 on the basis alone; another zero is below TINY

    @staticmethod
    def at(programme: SparseProgramme, basis: SparseBasis, zero: float) -> "SparseVertex":
        """A residual within `zero` times its own terms counts as 0."""
        grouped = programme.grouped
        plane = basis.through(programme.y)
        resid = programme.y - plane.fitted
        levels = np.abs(programme.level) + grouped.origin_magnitudes @ np.abs(plane.slopes)
        own = np.abs(programme.y) + grouped.by_row(_LEVEL_SHARE * levels)
        is_zero = basis.is_rounding(resid, own, plane.slopes, zero)
        is_zero[basis.rows] = False
        if is_zero.any():
            perturbed = programme.perturbation - basis.through(programme.perturbation).fitted
            resid[is_zero] = _INFINITESIMAL * perturbed[is_zero]
        resid[basis.rows] = 0.0
        return SparseVertex(programme=programme, basis=basis, plane=plane, resid=resid)

    @property
    def slopes(self) -> Floats:
        """Those of the plane, with 0 for one that is only rounding."""
        sizes = np.abs(self.plane.slopes)
        return np.where(sizes > _REFINED_ZERO * sizes.max(initial=0.0), self.plane.slopes, 0.0)

    @lazy
    def on_plane(self) -> Mask:
        return np.abs(self.resid) < TINY

    @lazy
    def dual(self) -> Floats:
        """The (n,) dual solution. Off the basis, it is the slope of each row's loss."""
        dual = np.where(self.resid > 0, self.programme.upper, self.programme.lower)
        dual[self.basis.rows] = 0.0
        dual[self.basis.rows] = -self.basis.rates(dual)
        return dual

    def scale_of(self, prices: Floats) -> Floats:
        """For each row of the basis, the size of the sum behind its rate at these (n,) prices."""
        grouped = self.programme.grouped
        mass = self.programme.mass
        core = self.basis.core
        roundings = _ONE_ROUNDING * (_SOLVE_ROUNDINGS + np.sqrt(len(self.resid)))
        sums = times(grouped.magnitudes.T, np.abs(prices))
        of_core = mass[core.rows] + roundings * np.abs(core.errors(sums, "T")).sum(axis=1)
        return np.concatenate([grouped.sums(mass) + self.basis.by_group(of_core), of_core])

    @property
    def loss(self) -> float:
        programme = self.programme
        return float(np.where(self.resid > 0, programme.upper, programme.lower) @ self.resid)

    @lazy
    def is_lone_key(self) -> Mask:
        """For each group, whether its key is its only row in the basis."""
        return np.equal(self.basis.by_group(np.ones(len(self.basis.core.rows))), 0)

    def best_keys(self, flat: float) -> Ints:
        """The keys, after each group with a lone one has moved to its own lowest quantile.

        These moves leave the slopes and each other alone, so thousands of pivots take one pass.
        """
        programme = self.programme
        keys = self.basis.keys.copy()
        groups = np.flatnonzero(self.is_lone_key)
        order = np.arange(len(self.resid))
        edges = programme.grouped.edges
        _move_keys(edges, groups, -self.resid, programme.upper, programme.mass, flat, order, keys)
        return keys


@kernel
def _move_keys(
    edges: Ints,
    groups: Ints,
    depth: Floats,
    upper: Floats,
    mass: Floats,
    flat: float,
    order: Ints,
    keys: Ints,
) -> None:
    """An effect stops at the first row, by falling `depth`, at which its loss stops falling."""
    for group in groups:
        need = 0.0
        below = 0.0
        for i in range(edges[group], edges[group + 1]):
            need += upper[i] - flat * mass[i]
            below += mass[i] * (depth[i] > 0.0)
        if below >= need or below + mass[keys[group]] < need:
            place = select(depth, mass, order, edges[group], edges[group + 1], need)
            if place < edges[group + 1]:
                keys[group] = order[place]


class _Edge(NamedTuple):
    """One row of the basis leaves it."""

    row: int
    sign: float  # 1 if its fit goes up, or -1
    rise: float  # of the reduced cost, until the step ends; 0 to end at the first row


class SparseSimplex:
    """Pivots from a basis towards the optimum, which `vertex` is once `pivot` says so."""

    def __init__(self, programme: SparseProgramme, basis: SparseBasis) -> None:
        self._programme = programme
        self._width = 1
        self._last_row = 0  # that left the basis
        self.vertex = self.at(basis)
        self._seen = {self._mark(basis)}

    def at(self, basis: SparseBasis) -> SparseVertex:
        return SparseVertex.at(self._programme, basis, _ZERO * self._width)

    def jump(self, vertex: SparseVertex) -> None:
        """Go on from another vertex."""
        self.vertex = vertex
        self._seen = {self._mark(vertex.basis)}

    def pivot(self, limit: int) -> bool:
        """Take at most so many steps, and say whether the vertex is optimal."""
        for _ in range(limit):
            checkpoint()
            try:
                basis = self._next_basis()
            except LinAlgError:
                self._widen()
                continue
            if basis is None:
                return True
            if self._mark(basis) in self._seen:
                self._widen()
            else:
                self._seen.add(self._mark(basis))
                self.vertex = self.at(basis)
        return False

    @property
    def _flat(self) -> float:
        return min(_FLAT * self._width, _WIDEST_FLAT)

    def _mark(self, basis: SparseBasis) -> int:
        return hash(np.sort(basis.rows).tobytes())

    def _widen(self) -> None:
        self._width *= _WIDENING
        if self._width > _WIDEST:
            raise SolverError(FAILURE)
        self.jump(self.at(self.vertex.basis))

    def _next_basis(self) -> SparseBasis | None:
        basis = self.vertex.basis
        keys = self.vertex.best_keys(self._flat)
        if not np.array_equal(keys, basis.keys):
            return replace(basis, keys=keys)
        edge = self._choose_edge()
        if edge is None:
            return None
        self._last_row = edge.row
        entering = self._ratio_test(edge)
        return SparseBasis.of(basis.grouped, np.where(basis.rows == edge.row, entering, basis.rows))

    def _choose_edge(self) -> _Edge | None:
        """That of the lowest reduced cost; or else a flat one that the rule for ties prefers."""
        vertex = self.vertex
        programme = self._programme
        groups = programme.grouped.groups
        core = np.arange(groups, len(vertex.basis.rows))
        places = np.append(np.flatnonzero(~vertex.is_lone_key), core)  # lone keys are at their best
        if not len(places):
            return None
        rows = vertex.basis.rows[places]
        slack = self._flat * vertex.scale_of(vertex.dual)[places]
        cost_up = vertex.dual[rows] - programme.lower[rows]
        cost_down = programme.upper[rows] - vertex.dual[rows]
        cost = np.minimum(cost_up, cost_down)

        best = int(np.argmin(cost / slack))
        if cost[best] < -slack[best]:
            sign = 1.0 if cost_up[best] < cost_down[best] else -1.0
            return _Edge(int(rows[best]), sign, -cost[best] - slack[best])
        if cost[best] > slack[best]:
            return None

        tie_rate = vertex.basis.rates(programme.tie)[places]
        flat_up = cost_up <= slack
        flat_down = cost_down <= slack
        has_view = np.abs(tie_rate) > self._flat * vertex.scale_of(programme.tie)[places]
        lowering = np.flatnonzero(has_view & np.where(tie_rate < 0, flat_up, flat_down))
        if len(lowering):
            return _Edge(int(rows[lowering[0]]), -float(np.sign(tie_rate[lowering[0]])), 0.0)

        # The edges before the last one taken have had their look, and get the next one last.
        undecided = np.flatnonzero(~has_view & (flat_up | flat_down))
        for place in undecided[np.argsort((rows[undecided] - self._last_row) % len(programme.y))]:
            sign = self._sign_by_coefficients(rows[place])
            if flat_up[place] if sign > 0 else flat_down[place]:
                return _Edge(int(rows[place]), sign, 0.0)
        return None

    def _along(self, row: int, sign: float) -> tuple[Floats, GroupedCoefficients]:
        """The changes of the basis rows' fits on an edge, as an (n,) array, and of the plane."""
        heights = np.zeros(len(self._programme.y))
        heights[row] = sign
        return heights, self.vertex.basis.through(heights)

    def _sign_by_coefficients(self, row: int) -> float:
        """The sign of the step that lowers the first coefficient that it moves."""
        grouped = self._programme.grouped
        _, change = self._along(row, 1.0)
        noise = _COEFFICIENT_NOISE * np.abs(np.append(change.effects, change.slopes)).max()
        slopes = np.where(np.abs(change.slopes) > noise, change.slopes, 0.0)
        criteria = self._programme.criteria
        moves = (grouped.coef(change.effects, slopes) * grouped.column_units)[criteria]
        return -float(np.sign(moves[np.argmax(np.abs(moves) > noise)]))

    def _ratio_test(self, edge: _Edge) -> int:
        """Pass rows, nearest first, until the loss stops falling; return the row where it does."""
        vertex = self.vertex
        mass = self._programme.mass
        heights, change = self._along(edge.row, edge.sign)
        share = _STILL * self._width
        is_still = vertex.basis.is_rounding(change.fitted, np.abs(heights), change.slopes, share)
        approaches = (change.fitted > 0) == (vertex.resid > 0)
        reachable = approaches & ~is_still & (mass > 0)
        reachable[vertex.basis.rows] = False
        rows = np.flatnonzero(reachable)
        steps = vertex.resid[rows] / change.fitted[rows]
        rises = mass[rows] * np.abs(change.fitted[rows])
        return int(rows[_end_of_step(steps, rises, edge.rise)])


def _end_of_step(steps: Floats, rises: Floats, rise: float) -> int:
    """The place at which the `rises`, summed by growing `steps`, reach `rise`."""
    count = _NEAREST
    while True:
        order: Ints = np.arange(len(steps))
        if count < len(steps):
            order = np.argpartition(steps, count)[:count]
        order = order[np.argsort(steps[order])]
        place = int(np.searchsorted(np.cumsum(rises[order]), rise))
        if place < len(order):
            return int(order[place])
        if count >= len(steps):
            raise LinAlgError("The loss falls without end, which only rounding can cause.")
        count *= _NEAREST
