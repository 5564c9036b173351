"""A vertex of a sparse programme: its residuals, and the dual solution on its basis."""

from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.lazy import lazy
from qavg.core.noise import own_random
from qavg.solver.compile import kernel
from qavg.solver.sparse.basis import GroupedCoefficients, SparseBasis
from qavg.solver.sparse.compressed import times
from qavg.solver.sparse.grouped import GroupedMatrix
from qavg.solver.tableau import TINY
from qavg.solver.vectors import select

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
