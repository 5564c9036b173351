"""The programme on a changing set of knots, until no other would lower the objective."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.noise import own_random
from qavg.core.parallel.piece import checkpoint
from qavg.solver.simplex import Solution
from qavg.solver.smooth.knots import SplineTerm
from qavg.solver.smooth.programme import (
    FittedSpline,
    SmoothProblem,
    SmoothProgramme,
    SmoothSolution,
)

_LOWER = 1 - 1e-11  # an objective that falls by less has only been rounded

# These affect only speed.
_FIRST_SEGMENTS = 8
_FEW_VALUES = 250  # with many rows for each, so many are all knots from the start
_MANY_ROWS_EACH = 20
_CROWD = 10  # rows on the fit, besides the basis
_SHAKES = (1e-4, 1e-6, 1e-8)  # of the mean absolute residual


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
