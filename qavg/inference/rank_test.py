"""The rank test of nested models (Gutenbrunner, Jureckova, Koenker and Portnoy 1993).

The dual solution of the smaller model ranks the rows. If the further columns have no effect, they
are uncorrelated with scores of those ranks. No density has to be estimated.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.deferred import special
from qavg.core.loss import normal_density
from qavg.core.types import RankScore
from qavg.exceptions import InferenceWarning, _warn
from qavg.inference.problem import SolvedRegression
from qavg.inference.wald import WaldTest
from qavg.solver.fit import fit
from qavg.solver.process.whole import rank_scores, whole_process

OVER_ALL_QUANTILES = ("wilcoxon", "normal")
# With more rows on the plane than the fit needs, by this many and this share, the order of ties
# begins to show in the statistic.
_FEW_TIES = 2
_FEW_TIES_SHARE = 0.01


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
