"""The linear programme on given knots, and what is read from its solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.solver.compile import ints
from qavg.solver.simplex import NO_HINT, Solution, solve_costs
from qavg.solver.smooth.knots import HatBasis, PenaltyRows, SplineTerm
from qavg.solver.smooth.pricing import wanted
from qavg.solver.sparse.fit import solve_sparse

Linear: TypeAlias = "Floats | Sparse"

_ROUNDING = 1e-12  # a value is 0 at this share of the terms behind it
_SMALL = 2e7  # rows times squared columns, up to which the dense solver is the quicker
_SMALL_WITH_TIES = 5e8  # they cost the sparse solver far more


@dataclass(frozen=True, kw_only=True)
class FittedSpline:
    """One term's fitted function."""

    places: Ints  # of its knots, among the term's values
    heights: Floats
    bends: Floats  # the change of slope at each inner knot; exactly 0 where there is none
    is_held: Mask  # for each segment, whether a constraint keeps it flat

    @property
    def is_corner(self) -> Mask:
        """The two ends, and the knots at which the slope changes."""
        return np.pad(self.bends != 0, 1, constant_values=True)

    @property
    def dimension(self) -> int:
        """The number of its straight stretches that are free to tilt."""
        return int((self.is_corner[:-1] & ~self.is_held).sum())

    @property
    def variation(self) -> float:
        """The total variation of its slope."""
        return float(np.abs(self.bends).sum())


@dataclass(frozen=True, kw_only=True)
class SmoothSolution:
    """The optimum, for n rows and p linear columns."""

    coef: Floats  # (p,)
    shapes: list[FittedSpline]
    resid: Floats  # (n,): exactly 0 on the fit
    loss: float  # without the penalties
    basis: Ints  # those of the n rows that are in it


class SmoothProblem(NamedTuple):
    """All but the response, for n rows."""

    X: Linear  # (n, p), independent of the terms' straight lines
    tau: float
    weights: Floats  # (n,): positive
    terms: Sequence[SplineTerm]
    has_ties: bool = False  # whether many rows are known to lie on the fit; it affects only speed


class SmoothProgramme:
    """On given knots. Each term's columns follow the linear ones, and its extra rows the data."""

    def __init__(self, problem: SmoothProblem, knots: Sequence[Ints]) -> None:
        X, tau, weights, terms, has_ties = problem
        self._small = _SMALL_WITH_TIES if has_ties else _SMALL
        self._X = X
        self._tau = tau
        self._terms = terms
        self.knots = knots
        self._weights = weights
        self._total = float(weights.sum())
        self._at = [term.values[places] for term, places in zip(terms, knots, strict=True)]
        pairs = zip(terms, self._at, strict=True)
        self._extras = [PenaltyRows.of(term, at, self._total) for term, at in pairs]
        self._row_edges = np.cumsum([len(weights), *(len(each.lower) for each in self._extras)])
        self._column_edges = np.cumsum([0, *(len(places) - 1 for places in knots)])
        self._lower = np.concatenate([(tau - 1) * weights, *(own.lower for own in self._extras)])
        self._upper = np.concatenate([tau * weights, *(own.upper for own in self._extras)])

    def solve(self, y: Floats, last: SmoothSolution | None) -> Solution:
        """The `last` fit only saves time."""
        X = self._X
        lower = self._lower
        upper = self._upper
        n, p = X.shape
        rows = len(lower)
        columns = p + int(self._column_edges[-1])
        tie = np.pad(self._weights, (0, rows - n))
        y = np.pad(y, (0, rows - n))
        values, (row, column) = self._entries()

        if rows * columns**2 <= self._small:
            dense = np.zeros((rows, columns), order="F")
            dense[:n, :p] = X if isinstance(X, np.ndarray) else X.toarray()
            dense[row, p + column] = values
            return solve_costs(dense, y, lower=lower, upper=upper, tie=tie, hint=self._hint(last))
        linear = scipy.sparse.coo_array(X)
        places = (ints(np.append(linear.row, row)), ints(np.append(linear.col, p + column)))
        matrix = scipy.sparse.csc_array((np.append(linear.data, values), places), (rows, columns))
        return solve_sparse(matrix, y, lower=lower, upper=upper, tie=tie).solution

    def read(self, solution: Solution) -> SmoothSolution:
        n = len(self._weights)
        p = len(solution.coef) - int(self._column_edges[-1])
        coef, *heights = np.split(solution.coef, p + self._column_edges[:-1])
        resid, *of_extras = np.split(solution.resid, self._row_edges[:-1])
        return SmoothSolution(
            coef=coef,
            shapes=list(map(_shape, self.knots, self._extras, heights, of_extras)),
            resid=resid,
            loss=float(resid @ (self._weights * (self._tau - (resid < 0)))),
            basis=solution.basis[solution.basis < n],
        )

    def is_proved(self, solution: Solution, dual: Floats) -> bool:
        """Whether another solution's `dual` shows this one to be optimal: there is no gap."""
        resid = solution.resid
        slopes = np.where(resid > 0, self._upper, self._lower)
        return bool(resid @ (slopes - dual) <= _ROUNDING * (resid @ slopes))

    def joining(self, solution: Solution) -> tuple[list[Ints], bool]:
        """Each term's further knots, and whether they would lower the objective."""
        of_rows, *of_extras = np.split(solution.dual, self._row_edges[:-1])
        each = zip(self._terms, self.knots, self._extras, of_extras, strict=True)
        found = [
            wanted(term, places, extra, of_rows, own, self._total)
            for term, places, extra, own in each
        ]
        is_better = any(len(own.better) for own in found)
        return [own.better if is_better else own.level for own in found], is_better

    def _entries(self) -> tuple[Floats, tuple[Ints, Ints]]:
        """Of the terms' columns: the values other than 0, with their rows and columns."""
        values = [np.empty(0)]  # there may be no term, if each one's variable is constant
        rows = [np.empty(0, np.int64)]
        columns = [np.empty(0, np.int64)]
        for place, (term, extra) in enumerate(zip(self._terms, self._extras, strict=True)):
            hats = HatBasis.of(self._at[place], term.values)
            of_data = (0, hats.places[term.codes], hats.shares[term.codes])
            of_extra = (self._row_edges[place], extra.places, extra.entries)
            for first_row, knots, entries in (of_data, of_extra):
                is_entry = (entries != 0) & (knots > 0)
                values.append(entries[is_entry])
                rows.append(first_row + np.nonzero(is_entry)[0])
                columns.append(self._column_edges[place] + knots[is_entry] - 1)
        return np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))

    def _hint(self, last: SmoothSolution | None) -> Ints:
        """The rows that the `last` fit passes through."""
        if last is None:
            return NO_HINT
        rows = [last.basis]
        for place, (term, shape) in enumerate(zip(self._terms, last.shapes, strict=True)):
            heights = np.interp(self._at[place], term.values[shape.places], shape.heights)
            is_zero = _is_rounding(self._extras[place], heights)
            rows.append(self._row_edges[place] + np.flatnonzero(is_zero))
        return np.concatenate(rows)


def _is_rounding(extra: PenaltyRows, heights: Floats) -> Mask:
    return np.asarray(np.abs(extra.times(heights)) <= _ROUNDING * np.abs(heights).max())


def _shape(places: Ints, extra: PenaltyRows, heights: Floats, resid: Floats) -> FittedSpline:
    """A row without a price has no residual from the solver, and is read from the heights."""
    heights = np.append(0.0, heights)
    is_zero = np.where(extra.upper > extra.lower, resid == 0, _is_rounding(extra, heights))
    values = np.where(is_zero, 0.0, extra.times(heights))
    inner = len(extra.scale)
    is_held = np.zeros(inner + 1, bool)
    is_held[np.flatnonzero(is_zero[inner:])] = True
    return FittedSpline(
        places=places, heights=heights, bends=values[:inner] / extra.scale, is_held=is_held
    )
