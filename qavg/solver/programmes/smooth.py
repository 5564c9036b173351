"""Quantile regression with piecewise linear terms, penalised by the total variation of the slope.

These are the quantile smoothing splines of Koenker, Ng and Portnoy (1994). Any value of a term's
variable may be a knot, but few are at the optimum. So `_SmoothProgramme` solves the linear
programme on some knots, its dual solution shows where another would lower the objective, and
`_refine_knots` repeats that until none would. `fit_smooths` is the entry point, and `spline_terms`
has the algebra of one term.

A term is represented by its *heights* at its knots. Its penalty and its constraints, on the
`direction` (monotonicity) and the `curvature` (convexity or concavity), are *extra* rows of the
regression; see `PenaltyRows`. *Ties* are rows outside the basis with a residual of 0. The *rule for
ties*, by contrast, chooses among several minimisers; see `simplex.solve.solve_costs`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints, Mask, Sparse
from qavg.core.parallel.tasks import checkpoint
from qavg.core.random import independent_rng
from qavg.solver.jit.compile import ints
from qavg.solver.programmes.spline_terms import HatBasis, PenaltyRows, SplineTerm, new_knots
from qavg.solver.simplex.solve import NO_HINT, Solution, solve_costs
from qavg.solver.sparse.fit import solve_sparse

LinearColumns: TypeAlias = "Floats | Sparse"

_ROUNDING = 1e-12  # a value below this share of the terms in its sum counts as 0
_DECREASE = 1 - 1e-11  # an objective has fallen if it is below this share of the last

# These affect only speed.
_SMALL = 2e7  # rows times squared columns, up to which the dense solver is the quicker
_SMALL_WITH_TIES = 5e8  # ties cost the sparse solver far more
_FIRST_SEGMENTS = 8  # about how many segments the starting knots make
# A variable with at most _FEW_VALUES distinct values, and at least _MANY_ROWS_EACH rows for each on
# average, starts with all of them as knots.
_FEW_VALUES = 250
_MANY_ROWS_EACH = 20
_MANY_TIES = 10  # rows outside the basis with a residual of 0
_PERTURBATIONS = (1e-4, 1e-6, 1e-8)  # of the response, as shares of the mean absolute residual


@dataclass(frozen=True, kw_only=True)
class FittedSpline:
    """One term's fitted function, on k knots."""

    knots: Ints  # (k,): the indices of its knots in `SplineTerm.values`
    heights: Floats  # (k,): its values there; the first is 0
    slope_changes: Floats  # (k - 2,): at each inner knot; exactly 0 where there is none
    is_flat: Mask  # (k - 1,): the segments that monotonicity keeps flat

    @property
    def is_corner(self) -> Mask:
        """The (k,) mask of the two ends and of the knots at which the slope changes."""
        return np.pad(self.slope_changes != 0, 1, constant_values=True)

    @property
    def dimension(self) -> int:
        """The degrees of freedom: the number of linear stretches that are not held flat."""
        return int((self.is_corner[:-1] & ~self.is_flat).sum())

    @property
    def variation(self) -> float:
        """The total variation of its slope."""
        return float(np.abs(self.slope_changes).sum())


@dataclass(frozen=True, kw_only=True)
class SmoothSolution:
    """The optimum, for n rows and p linear columns."""

    coef: Floats  # (p,)
    splines: list[FittedSpline]  # one for each term
    resid: Floats  # (n,): exactly 0 on the fit
    loss: float  # without the penalties
    basis: Ints  # the rows of the data that are in the basis


class SmoothProblem(NamedTuple):
    """A smooth regression on n rows, without its response."""

    X: LinearColumns  # (n, p), independent of the terms' straight lines
    tau: float
    weights: Floats  # (n,): positive
    terms: Sequence[SplineTerm]
    has_ties: bool = False  # whether many rows are known to lie on the fit; it affects only speed


def fit_smooths(problem: SmoothProblem, y: Floats, start: SmoothSolution | None) -> SmoothSolution:
    """Minimise the check loss, plus each term's `penalty` times its slope's total variation.

    y is (n,). `start` is a fit of the same terms at other penalties, and only saves time.
    """
    end = _refine_knots(problem, y, start, stops_at_ties=True)
    if end.is_optimal:
        return end.fit

    # With many residuals of 0, as counts give, most dual solutions call for knots in vain. A
    # perturbed response has no such ties. Its dual solution is feasible whatever the response, so
    # a duality gap of 0 proves that the fit to the true response is optimal.
    problem = problem._replace(has_ties=True)
    noise = independent_rng().uniform(-1, 1, len(y)) * (np.abs(end.fit.resid).mean() or 1.0)
    for size in _PERTURBATIONS:
        end = _refine_knots(problem, y + size * noise, end.fit, stops_at_ties=False)
        solution = end.programme.solve(y, end.fit)
        if end.programme.is_optimal(solution, end.solution.dual):
            return end.programme.read(solution)
    return _refine_knots(problem, y, end.fit, stops_at_ties=False).fit


class _SmoothProgramme:
    """The linear programme on fixed knots, which are indices in each term's values.

    The columns are the linear ones, and then each term's heights at all but its first knot. The
    rows are the data, and then each term's `PenaltyRows`.
    """

    def __init__(self, problem: SmoothProblem, knots: Sequence[Ints]) -> None:
        X, tau, weights, terms, has_ties = problem
        self._small = _SMALL_WITH_TIES if has_ties else _SMALL
        self._X = X
        self._tau = tau
        self._terms = terms
        self.knots = knots
        self._weights = weights
        self._total = float(weights.sum())
        self._knot_x = [term.values[indices] for term, indices in zip(terms, knots, strict=True)]
        pairs = zip(terms, self._knot_x, strict=True)
        self._extras = [PenaltyRows.of(term, values, self._total) for term, values in pairs]
        self._row_edges = np.cumsum([len(weights), *(len(each.lower) for each in self._extras)])
        self._column_edges = np.cumsum([0, *(len(indices) - 1 for indices in knots)])
        self._lower = np.concatenate([(tau - 1) * weights, *(rows.lower for rows in self._extras)])
        self._upper = np.concatenate([tau * weights, *(rows.upper for rows in self._extras)])

    def solve(self, y: Floats, last: SmoothSolution | None) -> Solution:
        """Solve for the (n,) y, by the dense or the sparse solver. `last` only saves time."""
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
        cells = (ints(np.append(linear.row, row)), ints(np.append(linear.col, p + column)))
        matrix = scipy.sparse.csc_array((np.append(linear.data, values), cells), (rows, columns))
        return solve_sparse(matrix, y, lower=lower, upper=upper, tie=tie).solution

    def read(self, solution: Solution) -> SmoothSolution:
        """Split a solution into the linear coefficients and each term's function."""
        n = len(self._weights)
        p = len(solution.coef) - int(self._column_edges[-1])
        coef, *heights = np.split(solution.coef, p + self._column_edges[:-1])
        resid, *by_term = np.split(solution.resid, self._row_edges[:-1])
        return SmoothSolution(
            coef=coef,
            splines=list(map(_fitted_spline, self.knots, self._extras, heights, by_term)),
            resid=resid,
            loss=float(resid @ (self._weights * (self._tau - (resid < 0)))),
            basis=solution.basis[solution.basis < n],
        )

    def is_optimal(self, solution: Solution, dual: Floats) -> bool:
        """Whether the duality gap between this solution and a feasible `dual` is zero."""
        resid = solution.resid
        slopes = np.where(resid > 0, self._upper, self._lower)
        return bool(resid @ (slopes - dual) <= _ROUNDING * (resid @ slopes))

    def joining(self, solution: Solution) -> tuple[list[Ints], bool]:
        """Return the knots to add to each term, and whether they would lower the objective.

        If no knot would, they are the knots that leave it unchanged, for the rule for ties.
        """
        data_dual, *by_term = np.split(solution.dual, self._row_edges[:-1])
        each = zip(self._terms, self.knots, self._extras, by_term, strict=True)
        candidates = [
            new_knots(term, indices, extra, data_dual, extra_dual, self._total)
            for term, indices, extra, extra_dual in each
        ]
        is_improving = any(len(new.improving) for new in candidates)
        return [new.improving if is_improving else new.neutral for new in candidates], is_improving

    def _entries(self) -> tuple[Floats, tuple[Ints, Ints]]:
        """Return the non-zeros of the terms' columns, with their row and column indices."""
        values = [np.empty(0)]  # there may be no term, if each one's variable is constant
        rows = [np.empty(0, np.int64)]
        columns = [np.empty(0, np.int64)]
        for number, (term, extra) in enumerate(zip(self._terms, self._extras, strict=True)):
            hats = HatBasis.of(self._knot_x[number], term.values)
            # `codes` gives each row's index among the term's distinct values.
            of_data = (0, hats.indices[term.codes], hats.weights[term.codes])
            of_extra = (self._row_edges[number], extra.indices, extra.entries)
            for first_row, knots, entries in (of_data, of_extra):
                is_entry = (entries != 0) & (knots > 0)
                values.append(entries[is_entry])
                rows.append(first_row + np.nonzero(is_entry)[0])
                columns.append(self._column_edges[number] + knots[is_entry] - 1)
        return np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))

    def _hint(self, last: SmoothSolution | None) -> Ints:
        """Return the rows that the `last` fit interpolates, as a warm start."""
        if last is None:
            return NO_HINT
        rows = [last.basis]
        for number, (term, spline) in enumerate(zip(self._terms, last.splines, strict=True)):
            heights = np.interp(self._knot_x[number], term.values[spline.knots], spline.heights)
            is_zero = _is_rounding(self._extras[number], heights)
            rows.append(self._row_edges[number] + np.flatnonzero(is_zero))
        return np.concatenate(rows)


class _RoundResult(NamedTuple):
    """The last round of `_refine_knots`."""

    programme: _SmoothProgramme
    solution: Solution
    fit: SmoothSolution
    is_optimal: bool  # False if the rounds stopped at many ties


def _refine_knots(
    problem: SmoothProblem, y: Floats, fit: SmoothSolution | None, *, stops_at_ties: bool
) -> _RoundResult:
    """Solve, add the knots that help and drop the unused ones, until no knot would help.

    The first knots are those of `fit`, if there is one. With `stops_at_ties`, it stops early if
    many residuals outside the basis are 0.
    """
    terms = problem.terms
    knots = list(map(_first_knots, terms) if fit is None else map(_kept_knots, terms, fit.splines))
    best_objective = np.inf
    while True:
        checkpoint()
        programme = _SmoothProgramme(problem, knots)
        solution = programme.solve(y, fit)
        fit = programme.read(solution)
        joining, is_improving = programme.joining(solution)
        is_optimal = not any(map(len, joining))
        has_many_ties = (fit.resid == 0).sum() > len(fit.basis) + _MANY_TIES
        if is_optimal or (stops_at_ties and has_many_ties):
            return _RoundResult(programme, solution, fit, is_optimal)

        # Knots leave only as the objective falls, so no set of them comes twice.
        pairs = zip(terms, fit.splines, strict=True)
        objective = fit.loss + sum(term.penalty * spline.variation for term, spline in pairs)
        if is_improving and objective < _DECREASE * best_objective:
            knots = list(map(_kept_knots, terms, fit.splines))
            best_objective = objective
        knots = list(map(np.union1d, knots, joining))


def _takes_every_value(term: SplineTerm) -> bool:
    """Whether all of a term's eligible values are knots from the start.

    They are if it has few values, or neither penalty nor constraint. With two constraints they
    never are, since most of their rows would be redundant, which slows the solvers.
    """
    if term.direction and term.curvature:
        return False
    is_free = not (term.penalty or term.direction or term.curvature)
    return is_free or len(term.values) <= min(_FEW_VALUES, len(term.codes) / _MANY_ROWS_EACH)


def _first_knots(term: SplineTerm) -> Ints:
    """Return the starting knots: all eligible values, or a few at evenly spaced ranks."""
    eligible = np.flatnonzero(term.eligible)  # the values that may be an inner knot
    if not _takes_every_value(term):
        step = len(eligible) // _FIRST_SEGMENTS + 1
        eligible = eligible[step - 1 :: step]
    return term.with_ends(eligible)


def _kept_knots(term: SplineTerm, spline: FittedSpline) -> Ints:
    """Return the knots that a term keeps from a fit: its corners, unless it takes every value."""
    return _first_knots(term) if _takes_every_value(term) else spline.knots[spline.is_corner]


def _fitted_spline(knots: Ints, extra: PenaltyRows, heights: Floats, resid: Floats) -> FittedSpline:
    """Build a term's function from its heights after the first, and its extra rows' residuals.

    A row without any cost gets no residual from the solver, so the heights tell whether it is zero.
    """
    heights = np.append(0.0, heights)
    is_zero = np.where(extra.upper > extra.lower, resid == 0, _is_rounding(extra, heights))
    values = np.where(is_zero, 0.0, extra.times(heights))
    inner = len(extra.scale)  # the rows of the inner knots come first, then those of the segments
    is_flat = np.zeros(inner + 1, bool)
    is_flat[np.flatnonzero(is_zero[inner:])] = True
    return FittedSpline(
        knots=knots, heights=heights, slope_changes=values[:inner] / extra.scale, is_flat=is_flat
    )


def _is_rounding(extra: PenaltyRows, heights: Floats) -> Mask:
    """Mark the extra rows whose fitted value at these heights is zero but for rounding."""
    return np.asarray(np.abs(extra.times(heights)) <= _ROUNDING * np.abs(heights).max())
