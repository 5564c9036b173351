"""The simplex method on a sparse programme. Every vertex is computed afresh from its basis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Ints
from qavg.core.parallel.piece import checkpoint
from qavg.exceptions import SolverError
from qavg.solver.simplex import FAILURE
from qavg.solver.sparse.basis import GroupedCoefficients, SparseBasis
from qavg.solver.sparse.vertex import SparseProgramme, SparseVertex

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
