"""Confidence intervals by inverting the rank test (Koenker 1994).

With one coefficient held at a value, the test statistic comes from the dual solution of the
regression on the other columns. It is a step function of that value. The interval ends where
the steps cross the critical value, interpolated between the two steps on either side.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from qavg.core.arrays import Floats
from qavg.core.parallel.piece import checkpoint
from qavg.exceptions import InferenceError
from qavg.inference.problem import Problem
from qavg.solver.simplex import simplex


class _Step(NamedTuple):
    """A range of distances from the estimate over which the score is constant."""

    start: float
    stop: float
    score: float


def rank_intervals(problem: Problem, alpha: float) -> Floats:
    """A (p, 2) array; an end that no value rejects is infinite."""
    (n, p), tau = problem.X.shape, problem.tau
    if p < 2:
        raise InferenceError("se='rank' needs at least two columns; use se='nid'.")
    inverse = problem.orthonormal()[1]
    limits = stdtrit(n - p, 1 - alpha / 2) * np.sqrt(tau * (1 - tau) / (inverse**2).sum(axis=1))
    guesses = np.abs(problem.solution.resid * problem.weights).mean() / limits
    reach = [
        [side * _reach(problem, j, side, limits[j], guesses[j]) for side in (-1, 1)]
        for j in range(p)
    ]
    return np.asarray(problem.coef[:, None] + np.array(reach))


def _reach(problem: Problem, j: int, side: int, limit: float, guess: float) -> float:
    """How far coefficient j can move to one side before the test rejects."""
    others, column = np.delete(problem.X.T, j, axis=0).T, side * problem.X[:, j]
    hint = problem.solution.basis

    def step_at(distance: float) -> _Step:
        nonlocal hint
        checkpoint()
        shifted = problem.solution.resid - distance * column
        solution = simplex(others, shifted, problem.tau, problem.weights, hint)
        hint = solution.basis
        drift = column - others @ np.linalg.solve(others[hint], column[hint])
        moving = (np.abs(drift) > 1e-9 * np.abs(drift).max()) & (solution.resid != 0)
        ends = distance + solution.resid[moving] / drift[moving]
        start, stop = (
            ends[ends < distance].max(initial=0.0),
            ends[ends > distance].min(initial=np.inf),
        )
        return _Step(start, stop, float(-column @ solution.dual))

    inside, outside = _Step(0.0, 0.0, 0.0), step_at(guess)
    while outside.score < limit:
        if outside.stop == np.inf:
            return np.inf
        inside, outside = outside, step_at(2.1 * outside.stop)
    while outside.start - inside.stop > 1e-9 * (outside.start + guess):
        # An irregular fraction, so as not to land on a break when the data are round numbers.
        step = step_at(inside.stop + 0.4987654321 * (outside.start - inside.stop))
        inside, outside = (step, outside) if step.score < limit else (inside, step)
    share = (limit - inside.score) / (outside.score - inside.score)
    return float(inside.start + share * (outside.start - inside.start))
