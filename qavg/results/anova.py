"""Wald tests across several quantile regressions."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qavg.design import options
from qavg.exceptions import ArgumentError
from qavg.inference.spread import WaldTest, joint_root, wald
from qavg.results.rq import RQResult


def anova(*fits: Any, joint: bool = True) -> pd.DataFrame:
    """Compare nested models, or test that slopes are equal across quantiles.

    Both are Wald tests in F form, with the fits' own kind of standard error.

    Parameters
    ----------
    *fits : results of `rq`
        Nested models at one quantile: each is tested against the largest. Or one model at
        several quantiles, as one result or as several.
    joint : bool
        Across quantiles: test all slopes together, or each by itself.

    Returns
    -------
    DataFrame
        A row a test, with `statistic`, `df`, `df_resid` and `pvalue`.

    Notes
    -----
    In R: ``anova(fit1, fit2)`` or ``anova(rq(y ~ x, tau = c(.25, .5, .75)))``.

    Examples
    --------
    >>> from qavg import datasets, rq
    >>> fit = rq("foodexp ~ income", datasets.load_engel(), tau=[0.25, 0.5, 0.75])
    >>> print(anova(fit).round(3))
                  statistic  df  df_resid  pvalue
    equal slopes     15.557   2       703     0.0
    """
    singles = [single for fit in fits for single in getattr(fit, "_fits", [fit])]
    if len(singles) < 2 or not all(isinstance(fit, RQResult) for fit in singles):
        raise ArgumentError("anova needs two or more fits from rq, or one at several quantiles.")
    first = singles[0]._design
    for name in ("y", "weights"):
        if not all(np.array_equal(getattr(f._design, name), getattr(first, name)) for f in singles):
            raise ArgumentError(
                "The fits must share their response, rows and weights. If missing values differ "
                "between the models, drop those rows first."
            )
    if len({fit.tau for fit in singles}) > 1:
        tests = _equal_slopes(singles, options.flag("joint", joint))
    else:
        options.unused("for nested models", joint=not joint)
        tests = _nested(singles)
    return pd.DataFrame([asdict(test) for _, test in tests], [name for name, _ in tests])


def _nested(fits: Sequence[RQResult]) -> list[tuple[str, WaldTest]]:
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    spread, (Q, inverse), tests = largest._spread_or_raise(), largest._problem.orthonormal(), []
    for fit in smaller:
        if fit.se not in ("nid", largest.se):
            raise ArgumentError(
                f"The test uses the largest model's standard errors, {largest.se!r}, but a smaller "
                f"one asks for {fit.se!r}. Give that kind to the largest."
            )
        own = fit._problem.orthonormal()[0]
        inside = Q.T @ own
        if own.shape == Q.shape or np.abs(own - Q @ inside).max() > 1e-6:
            raise ArgumentError(
                f"{fit._design.formula!r} is not nested in {largest._design.formula!r}. Compare "
                "such models by aic, or with holdout."
            )
        # The directions of the large model that the small one lacks, as contrasts of coefficients.
        lacking = np.linalg.qr(inside, mode="complete")[0][:, own.shape[1] :]
        contrasts = np.linalg.solve(inverse.T, lacking)
        test = wald(largest._problem.coef @ contrasts, spread.root @ contrasts, spread.df)
        tests.append((fit._design.formula, test))
    return tests


def _equal_slopes(fits: Sequence[RQResult], joint: bool) -> list[tuple[str, WaldTest]]:
    taus, first = [fit.tau for fit in fits], fits[0]
    kinds = {(repr(fit._request), fit._method.runner.seed, *fit._names) for fit in fits}
    if len(kinds) > 1 or len(set(taus)) < len(taus) or not first.df_model:
        raise ArgumentError(
            "To test equal slopes, give one model that has slopes, at distinct quantiles, with "
            "one kind of standard error and one seed."
        )
    if first.se == "hac":
        lags = max(fit._spread_or_raise().lags or 0 for fit in fits)
        fits = [replace(fit, _request=replace(fit._request, lags=lags)) for fit in fits]
    spreads = [fit._spread_or_raise() for fit in fits]
    root, coef = joint_root(spreads, taus), np.concatenate([fit._problem.coef for fit in fits])
    names, start = first.params.dropna().index, int(first._design.intercept)
    places = np.arange(len(coef)).reshape(len(fits), -1)

    def test(columns: Any) -> WaldTest:
        one, other = np.hstack([[a[columns], b[columns]] for a, b in pairwise(places)])
        by_rows = first._request.clusters is None
        df_resid = first.nobs * len(fits) - len(one) if by_rows else spreads[0].df
        return wald(coef[one] - coef[other], root[:, one] - root[:, other], df_resid)

    if joint:
        return [("equal slopes", test(slice(start, None)))]
    return [(names[c], test([c])) for c in range(start, len(names))]
