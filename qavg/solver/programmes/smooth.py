"""Regression with piecewise linear terms, whose changes of slope have a price.

Any value of a term's variable may be a knot, but few are at the optimum. So the programme is solved
on some of them, and its dual solution shows where another would lower the objective.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.core.random import own_random
from qavg.solver.jit.compile import ints
from qavg.solver.programmes.spline_terms import HatBasis, PenaltyRows, SplineTerm, wanted
from qavg.solver.simplex.solve import NO_HINT, Solution, solve_costs
from qavg.solver.sparse.fit import solve_sparse

Linear: TypeAlias = "Floats | Sparse"

_ROUNDING = 1e-12  # a value is 0 at this share of the terms behind it
_SMALL = 2e7  # rows times squared columns, up to which the dense solver is the quicker
_SMALL_WITH_TIES = 5e8  # they cost the sparse solver far more


_LOWER = 1 - 1e-11  # an objective that falls by less has only been rounded

# These affect only speed.
_FIRST_SEGMENTS = 8
_FEW_VALUES = 250  # with many rows for each, so many are all knots from the start
_MANY_ROWS_EACH = 20
_CROWD = 10  # rows on the fit, besides the basis
_SHAKES = (1e-4, 1e-6, 1e-8)  # of the mean absolute residual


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


class _RoundResult(NamedTuple):
    """Where some rounds ended."""

    programme: SmoothProgramme
    solution: Solution
    fit: SmoothSolution
    is_optimal: bool


def fit_smooths(problem: SmoothProblem, y: Floats, start: SmoothSolution | None) -> SmoothSolution:
    """Minimise the check loss, plus each term's price times the variation of its slope.

    `start` is a fit of the same terms at other prices, and only saves time.
    """
    end = _rounds(problem, y, start, stops_at_crowd=True)
    if end.is_optimal:
        return end.fit

    # With a crowd of rows on the fit, as counts give, most dual solutions call for knots in vain.
    # A shaken response has none. Its dual solution holds at every value whatever the response is.
    problem = problem._replace(has_ties=True)
    noise = own_random().uniform(-1, 1, len(y)) * (np.abs(end.fit.resid).mean() or 1.0)
    for size in _SHAKES:
        end = _rounds(problem, y + size * noise, end.fit, stops_at_crowd=False)
        solution = end.programme.solve(y, end.fit)
        if end.programme.is_proved(solution, end.solution.dual):
            return end.programme.read(solution)
    return _rounds(problem, y, end.fit, stops_at_crowd=False).fit


def _rounds(
    problem: SmoothProblem, y: Floats, fit: SmoothSolution | None, *, stops_at_crowd: bool
) -> _RoundResult:
    terms = problem.terms
    knots = list(map(_first_knots, terms) if fit is None else map(_kept_knots, terms, fit.shapes))
    least = np.inf
    while True:
        checkpoint()
        programme = SmoothProgramme(problem, knots)
        solution = programme.solve(y, fit)
        fit = programme.read(solution)
        joining, is_better = programme.joining(solution)
        is_optimal = not any(map(len, joining))
        is_crowded = (fit.resid == 0).sum() > len(fit.basis) + _CROWD
        if is_optimal or (stops_at_crowd and is_crowded):
            return _RoundResult(programme, solution, fit, is_optimal)

        # Knots leave only as the objective falls, so no set of them comes twice.
        pairs = zip(terms, fit.shapes, strict=True)
        objective = fit.loss + sum(term.price * shape.variation for term, shape in pairs)
        if is_better and objective < _LOWER * least:
            knots = list(map(_kept_knots, terms, fit.shapes))
            least = objective
        knots = list(map(np.union1d, knots, joining))


def _takes_every_value(term: SplineTerm) -> bool:
    """Two constraints would make most of those knots' rows redundant, which slows the solvers."""
    if term.direction and term.curvature:
        return False
    is_free = not (term.price or term.direction or term.curvature)
    return is_free or len(term.values) <= min(_FEW_VALUES, len(term.codes) / _MANY_ROWS_EACH)


def _first_knots(term: SplineTerm) -> Ints:
    eligible = np.flatnonzero(term.eligible)
    if not _takes_every_value(term):
        step = len(eligible) // _FIRST_SEGMENTS + 1
        eligible = eligible[step - 1 :: step]
    return term.with_ends(eligible)


def _kept_knots(term: SplineTerm, shape: FittedSpline) -> Ints:
    return _first_knots(term) if _takes_every_value(term) else shape.places[shape.is_corner]
