"""Rank tests of nested models, and confidence intervals that invert a rank test.

The dual solution of a quantile regression is ``w (tau - (r < 0))`` for a row with the weight w and
the residual r, and lies between those two values in the rows that the fit passes through, its
basis. So it tells how each row ranks against the fit. The rank scores are these values at one
quantile, or a weighted integral of them over all quantiles; the argument `score` says which. If
further columns have no effect, they are uncorrelated with the rank scores, so no density has to be
estimated. That is `rank_test` (Gutenbrunner, Jureckova, Koenker and Portnoy 1993).

`rank_intervals` (Koenker 1994) holds one coefficient at a value, and takes the statistic from the
dual solution of the regression on the other columns. The statistic is a step function of that
value. The interval ends where the steps cross the critical value, interpolated between the two
steps on either side.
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

_NO_DRIFT = 1e-9  # a residual's drift is rounding below this share of the largest drift
_TOUCHING = 1e-9  # a relative gap between two steps that is only rounding
# The factors by which the search expands and bisects. They are not quite 2 and 1/2, so that it does
# not land on a step's edge when the data are round numbers.
_GROWTH = 2.1
_SPLIT = 0.4987654321

OVER_ALL_QUANTILES = ("wilcoxon", "normal")  # the scores that need the whole quantile process
# The rank test warns if the surplus of zero residuals exceeds this number plus this share of the
# rows. The order of the ties then begins to show in the statistic.
_FEW_TIES = 2
_FEW_TIES_SHARE = 0.01


class _ScoreSegment(NamedTuple):
    """A range of distances from the estimate over which the statistic is constant: one step."""

    start: float
    stop: float
    score: float  # the statistic, before it is divided by its standard deviation


class _RankScores:
    """The rank score statistic as coefficient j moves from its estimate to one `side`, 1 or -1.

    Each fit starts from the basis of the one before.
    """

    def __init__(self, problem: SolvedRegression, j: int, side: int) -> None:
        self._problem = problem
        self._others = np.delete(problem.X.T, j, axis=0).T
        self._column = side * problem.X[:, j]
        self._basis = problem.solution.basis

    def step_at(self, distance: float) -> _ScoreSegment:
        """The step of the statistic that contains this distance from the estimate."""
        checkpoint()
        problem = self._problem
        shifted = problem.solution.resid - distance * self._column
        solution = simplex(self._others, shifted, problem.tau, problem.weights, self._basis)
        self._basis = solution.basis
        # While the basis stays, each residual drifts at a fixed rate; a step ends where one is 0.
        coef_drift = np.linalg.solve(self._others[self._basis], self._column[self._basis])
        drift = self._column - self._others @ coef_drift
        moving = (np.abs(drift) > _NO_DRIFT * np.abs(drift).max()) & (solution.resid != 0)
        ends = distance + solution.resid[moving] / drift[moving]
        return _ScoreSegment(
            start=ends[ends < distance].max(initial=0.0),
            stop=ends[ends > distance].min(initial=np.inf),
            score=float(-self._column @ solution.dual),
        )


def rank_intervals(problem: SolvedRegression, alpha: float) -> Floats:
    """The (p, 2) limits at level 1 - alpha. A limit is infinite if the test never rejects."""
    n, p = problem.matrix.shape
    tau = problem.tau
    if p < 2:
        raise InferenceError("se='rank' needs at least two columns; use se='nid'.")
    inverse = problem.orthonormal().inverse
    # The sum is the diagonal of ``(X' W^2 X)^-1``. Its reciprocal is the squared length of the part
    # of each weighted column that the others do not explain.
    score_variances = tau * (1 - tau) / (inverse**2).sum(axis=1)
    critical = special.stdtrit(n - p, 1 - alpha / 2) * np.sqrt(score_variances)
    guesses = np.abs(problem.weighted_resid).mean() / critical  # rough half-widths
    offsets = np.empty((p, 2))
    for j in range(p):
        for limit, side in enumerate((-1, 1)):
            scores = _RankScores(problem, j, side)
            offsets[j, limit] = side * _distance_to_rejection(scores, critical[j], guesses[j])
    return problem.coef[:, None] + offsets


def _distance_to_rejection(scores: _RankScores, critical: float, guess: float) -> float:
    """How far the coefficient can move before the statistic reaches the `critical` value.

    The search expands from the distance `guess` until the test rejects, and then bisects until the
    last accepted step and the first rejected one are adjacent.
    """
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
    """Test, in F form, that the columns which the `smaller` model lacks have no effect.

    `further` is (n, df): an orthonormal basis of those weighted columns, orthogonal to the smaller
    model's. Ties are broken by the `order` of the rows, which must be a random one.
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
    """The (n,) rank scores of the rows in the given `order`, with mean 0 and variance 1."""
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
