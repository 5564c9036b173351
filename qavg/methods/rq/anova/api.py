"""The function `anova`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import get_args

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import NestedTest, RankScore
from qavg.data.calls import entry_point
from qavg.exceptions import ArgumentError
from qavg.methods.rq.anova.nested import nested, nested_by_ranks
from qavg.methods.rq.anova.slopes import equal_slopes
from qavg.methods.rq.errors import RegressionInference
from qavg.methods.rq.regression_result import inference_of
from qavg.methods.rq.result import RQResult
from qavg.results.loaded import SavedResult
from qavg.results.many import MultiResult


@entry_point
def anova(
    *fits: RQResult | MultiResult[RQResult],
    joint: bool = True,
    test: NestedTest = "wald",
    score: RankScore = "tau",
) -> pd.DataFrame:
    """Compare nested models, or test that slopes are equal across quantiles.

    By default both are Wald tests, with the fits' own kind of standard error. All are in F form.

    Parameters
    ----------
    *fits : results of `rq`
        Nested models at one quantile: each is tested against the largest. Or one model at
        several quantiles, as one result or as several.
    joint : bool
        Across quantiles: test all slopes together, or each by itself, with NaN for one that has
        no standard error.
    test : {"wald", "rank"}
        For nested models. The rank test needs no standard errors, but independent rows with one
        error distribution.
    score : {"tau", "wilcoxon", "normal", "sign"}
        Of the rank test: whether the further terms move the fits' own quantile, any quantile (the
        next two), or the median.

    Returns
    -------
    DataFrame
        A row a test, with `statistic`, `df`, `df_resid` and `pvalue`.

    Notes
    -----
    In R: ``anova(fit1, fit2)``, with ``test = "rank"`` or without, or
    ``anova(rq(y ~ x, tau = c(.25, .5, .75)))``.

    Examples
    --------
    >>> from qavg import datasets, rq
    >>> fit = rq("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.5, 0.75])
    >>> print(anova(fit).round(3))
                  statistic  df  df_resid  pvalue
    equal slopes     11.453   2        11   0.002
    """
    results: list[RQResult] = []
    for fit in fits:
        results += fit if isinstance(fit, MultiResult) else [fit]
    if any(isinstance(result, SavedResult) for result in results):
        raise ArgumentError("A loaded model has no training rows for anova; run that on the fit.")
    if len(results) < 2 or not all(isinstance(result, RQResult) for result in results):
        raise ArgumentError(
            "anova needs two or more fits from rq, or one at several quantiles. For crq, use the "
            "fit's wald_test()."
        )
    singles = [inference_of(result) for result in results]
    if any(fit.model.design.smooths for fit in singles):
        raise ArgumentError(
            "anova takes no smooths, whose penalty its tests ignore. Compare such fits by bic or "
            "with holdout, or test a spline such as ns(x, df=4)."
        )
    _require_same_rows(singles)
    by_ranks = checks.choice("test", test, get_args(NestedTest)) == "rank"
    checks.choice("score", score, get_args(RankScore))
    checks.unused("with test='wald'", score=score != "tau" and not by_ranks)
    if len({result.tau for result in results}) > 1:
        checks.unused("across quantiles", test=by_ranks)
        tests = equal_slopes(singles, checks.flag("joint", joint))
    else:
        checks.unused("for nested models", joint=not joint)
        tests = nested_by_ranks(singles, score) if by_ranks else nested(singles)
    return pd.DataFrame([asdict(each.test) for each in tests], [each.name for each in tests])


def _require_same_rows(fits: Sequence[RegressionInference]) -> None:
    first, *others = [fit.model.design for fit in fits]
    for other in others:
        if not (np.array_equal(other.y, first.y) and np.array_equal(other.weights, first.weights)):
            raise ArgumentError(
                "The fits must share their response, rows and weights. If missing values differ "
                "between the models, drop those rows first."
            )
