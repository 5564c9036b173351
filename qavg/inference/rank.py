"""Confidence intervals by inverting the rank test (Koenker 1994).

With one coefficient held at a value, the test statistic comes from the dual solution of the
regression on the other columns. It is a step function of that value. The interval ends where
the steps cross the critical value, interpolated between the two steps on either side.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.deferred import special
from qavg.core.parallel.piece import checkpoint
from qavg.exceptions import InferenceError
from qavg.inference.problem import SolvedRegression
from qavg.solver.simplex import simplex

_STILL = 1e-9  # a residual that drifts by less than this share of the most moves only by rounding
_TOUCHING = 1e-9  # a relative gap between two steps that is only rounding
# About twice and about half: irregular, so as not to land on a break when the data are round.
_GROWTH = 2.1
_SPLIT = 0.4987654321


class _ScoreSegment(NamedTuple):
    """A range of distances from the estimate over which the score is constant."""

    start: float
    stop: float
    score: float


class _RankScores:
    """The test's score as coefficient j moves to one side. Each fit starts from the last."""

    def __init__(self, problem: SolvedRegression, j: int, side: int) -> None:
        self._problem = problem
        self._others = np.delete(problem.X.T, j, axis=0).T
        self._column = side * problem.X[:, j]
        self._basis = problem.solution.basis

    def step_at(self, distance: float) -> _ScoreSegment:
        checkpoint()
        problem = self._problem
        shifted = problem.solution.resid - distance * self._column
        solution = simplex(self._others, shifted, problem.tau, problem.weights, self._basis)
        self._basis = solution.basis
        # While the basis stays, each residual drifts at a fixed rate; a step ends where one is 0.
        coef_drift = np.linalg.solve(self._others[self._basis], self._column[self._basis])
        drift = self._column - self._others @ coef_drift
        moving = (np.abs(drift) > _STILL * np.abs(drift).max()) & (solution.resid != 0)
        ends = distance + solution.resid[moving] / drift[moving]
        return _ScoreSegment(
            start=ends[ends < distance].max(initial=0.0),
            stop=ends[ends > distance].min(initial=np.inf),
            score=float(-self._column @ solution.dual),
        )


def rank_intervals(problem: SolvedRegression, alpha: float) -> Floats:
    """A (p, 2) array; an end that no value rejects is infinite."""
    n, p = problem.matrix.shape
    tau = problem.tau
    if p < 2:
        raise InferenceError("se='rank' needs at least two columns; use se='nid'.")
    inverse = problem.orthonormal().inverse
    score_variances = tau * (1 - tau) / (inverse**2).sum(axis=1)
    critical = special.stdtrit(n - p, 1 - alpha / 2) * np.sqrt(score_variances)
    guesses = np.abs(problem.weighted_resid).mean() / critical
    reach = np.empty((p, 2))
    for j in range(p):
        reach[j, 0] = -_reach(_RankScores(problem, j, side=-1), critical[j], guesses[j])
        reach[j, 1] = _reach(_RankScores(problem, j, side=1), critical[j], guesses[j])
    return problem.coef[:, None] + reach


def _reach(scores: _RankScores, critical: float, guess: float) -> float:
    """How far the coefficient can move before the test rejects."""
    inside = _ScoreSegment(start=0.0, stop=0.0, score=0.0)
    outside = scores.step_at(guess)
    while outside.score < critical:
        if outside.stop == np.inf:
            return np.inf
        inside = outside
        outside = scores.step_at(_GROWTH * inside.stop)
    while outside.start - inside.stop > _TOUCHING * (outside.start + guess):
        step = scores.step_at(inside.stop + _SPLIT * (outside.start - inside.stop))
        if step.score < critical:
            inside = step
        else:
            outside = step
    share = (critical - inside.score) / (outside.score - inside.score)
    return float(inside.start + share * (outside.start - inside.start))
