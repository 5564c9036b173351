"""Confidence intervals by inverting the rank test (Koenker 1994).

With one coefficient held at a value, the test statistic comes from the dual solution of the
regression on the other columns. It is a step function of that value. The interval ends where
the steps cross the critical value, interpolated between the two steps on either side.

The rank test of nested models (Gutenbrunner, Jureckova, Koenker and Portnoy 1993).

The dual solution of the smaller model ranks the rows. If the further columns have no effect, they
are uncorrelated with scores of those ranks. No density has to be estimated.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.loss import normal_density
from qavg.core.parallel.tasks import checkpoint
from qavg.core.types import RankScore
from qavg.exceptions import InferenceError, InferenceWarning, _warn
from qavg.inference.regression import SolvedRegression
from qavg.inference.wald import WaldTest
from qavg.solver.fit import fit
from qavg.solver.programmes.process import rank_scores, whole_process
from qavg.solver.simplex.solve import simplex

_STILL = 1e-9  # a residual that drifts by less than this share of the most moves only by rounding
_TOUCHING = 1e-9  # a relative gap between two steps that is only rounding
# About twice and about half: irregular, so as not to land on a break when the data are round.
_GROWTH = 2.1
_SPLIT = 0.4987654321

OVER_ALL_QUANTILES = ("wilcoxon", "normal")
# With more rows on the plane than the fit needs, by this many and this share, the order of ties
# begins to show in the statistic.
_FEW_TIES = 2
_FEW_TIES_SHARE = 0.01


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


def rank_test(
    smaller: SolvedRegression, further: Floats, order: Ints, score: RankScore, df_resid: int
) -> WaldTest:
    """`further` is (n, df): orthonormal weighted columns, for what the smaller model lacks.

    Ties are broken by the `order` of the rows, which must be a random one.
    """
    n, df = further.shape
    ties = int((smaller.solution.resid == 0).sum()) - len(smaller.solution.basis)
    if ties > _FEW_TIES + _FEW_TIES_SHARE * n:
        _warn(
            f"The responses are tied: {ties} more rows lie on the plane than the fit needs. The "
            "rank test breaks ties at random, which keeps its size but makes its p-value partly "
            "chance. Compare test='wald' with se='boot'.",
            InferenceWarning,
        )
    sums = _standard_scores(smaller, order, score) @ further[order]
    statistic = float(sums @ sums / df)
    pvalue = float(special.fdtrc(df, df_resid, statistic))
    return WaldTest(statistic=statistic, df=df, df_resid=df_resid, pvalue=pvalue)


def _standard_scores(problem: SolvedRegression, order: Ints, score: RankScore) -> Floats:
    """Of the rows in that order, with a mean of 0 and a variance of 1."""
    X = np.asfortranarray(problem.X[order])
    y = problem.y[order]
    weights = problem.weights[order]
    if score in OVER_ALL_QUANTILES:
        integral = _wilcoxon if score == "wilcoxon" else _normal
        return rank_scores(whole_process(X, y, weights), weights, integral)
    tau = problem.tau if score == "tau" else 0.5
    return np.asarray(fit(X, y, tau, weights).dual / weights / np.sqrt(tau * (1 - tau)))


def _wilcoxon(u: Floats) -> Floats:
    """The integral of the standardised uniform quantile function."""
    return np.asarray(np.sqrt(3) * u * (u - 1))


def _normal(u: Floats) -> Floats:
    """The integral of the normal quantile function."""
    return -normal_density(special.ndtri(u))
