"""Wald tests across several quantile regressions."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.data.calls import entry_point
from qavg.exceptions import ArgumentError, InferenceError
from qavg.inference.spread import WaldTest, joint_root, wald
from qavg.results.rq import RQResult

_ROUNDING = 1e-8


@entry_point
def anova(*fits: Any, joint: bool = True) -> pd.DataFrame:
    """Compare nested models, or test that slopes are equal across quantiles.

    Both are Wald tests in F form, with the fits' own kind of standard error.

    Parameters
    ----------
    *fits : results of `rq`
        Nested models at one quantile: each is tested against the largest. Or one model at
        several quantiles, as one result or as several.
    joint : bool
        Across quantiles: test all slopes together, or each by itself, with NaN for one that has
        no standard error.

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
        tests = _equal_slopes(singles, checks.flag("joint", joint))
    else:
        checks.unused("for nested models", joint=not joint)
        tests = _nested(singles)
    return pd.DataFrame([asdict(test) for _, test in tests], [name for name, _ in tests])


def _nested(fits: Sequence[RQResult]) -> list[tuple[str, WaldTest]]:
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    spread, (Q, inverse), tests = largest._spread_or_raise(), largest._problem.orthonormal(), []
    for fit in smaller:
        if fit._clusters is not None and fit.se == largest.se:
            _require_same_clusters([largest, fit])
        if fit.se not in ("nid", largest.se) and (fit.se != "ker" or not fit._request.is_default):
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
        if np.isnan(spread.root).any():  # rounding must not bring in a coefficient with no error
            sizes = np.abs(contrasts) / np.abs(largest._problem.X).max(axis=0)[:, None]
            contrasts[sizes < _ROUNDING * sizes.max(axis=0)] = 0.0
        test = wald(largest._problem.coef @ contrasts, spread.along(contrasts), spread.df)
        tests.append((fit._design.formula, test))
    return tests


def _require_same_clusters(fits: Sequence[RQResult]) -> None:
    if not all(fit._request.groups_like(fits[0]._request) for fit in fits):
        raise ArgumentError(
            "The fits' errors are clustered in different ways, and a test needs one covariance. "
            "Give all of them the same `cluster`."
        )


def _equal_slopes(fits: Sequence[RQResult], joint: bool) -> list[tuple[str, WaldTest]]:
    taus, first = [fit.tau for fit in fits], fits[0]
    _require_same_clusters(fits)
    kinds = {(repr(fit._request), fit._method.runner.seed, *fit._names) for fit in fits}
    one_model = all(np.array_equal(fit._design.X, first._design.X) for fit in fits)
    if len(kinds) > 1 or not one_model or len(set(taus)) < len(taus) or not first.df_model:
        raise ArgumentError(
            "To test equal slopes, give one model that has slopes, at distinct quantiles, with "
            "one kind of standard error and one seed."
        )
    slopes = _slopes(first, joint)
    spreads = [fit._spread_or_raise() for fit in _with_one_request(fits)]
    if len({len(spread.root) for spread in spreads}) > 1:
        raise ArgumentError("The fits kept different draws; use boot='exponential'.")
    both = replace(spreads[0], root=joint_root(spreads, taus))
    coef = np.concatenate([fit._problem.coef for fit in fits])
    changes = np.diff(np.eye(len(fits)), axis=1)  # from each quantile to the next
    tests = []
    for name, each in slopes.items():
        contrasts = np.asarray(np.kron(changes, each), np.float64)
        by_rows = first._clusters is None
        df_resid = first.nobs * len(fits) - contrasts.shape[1] if by_rows else both.df
        root = both.along(contrasts)
        if not np.isnan(root).any():
            tests.append((name, wald(coef @ contrasts, root, df_resid)))
        elif not joint:
            tests.append((name, WaldTest(np.nan, contrasts.shape[1], df_resid, np.nan)))
        else:
            raise InferenceError(
                "Some slopes have no standard error, such as the dummies of the clusters. Test "
                "each of the others with joint=False."
            )
    return tests


def _with_one_request(fits: Sequence[RQResult]) -> list[RQResult]:
    """The joint covariance needs the same lags, and the clusters in the same order."""
    request = fits[0]._request
    if request.kind == "hac":
        request = replace(request, lags=max(fit._spread_or_raise().lags or 0 for fit in fits))
    return [fit if fit._request is request else replace(fit, _request=request) for fit in fits]


def _slopes(fit: RQResult, joint: bool) -> dict[str, Floats]:
    """For each test, the (p, m) combinations of coefficients that a shift of y leaves alone."""
    shift = _constant(fit)
    names, each = fit.params.dropna().index, np.eye(len(shift))
    anchor = int(np.abs(shift).argmax())
    # Without an intercept, a factor's dummies stand for it; their differences are slopes.
    contrasts = each - np.outer(each[anchor], shift / shift[anchor])
    if joint:
        tests = {"equal slopes": np.delete(contrasts, anchor, axis=1)}
    else:
        tests = {names[c]: each[:, [c]] for c in np.flatnonzero(shift == 0)}
    if not tests or len(shift) == 1:
        raise ArgumentError("The model has no slopes to test; add an intercept, or a predictor.")
    return tests


def _constant(fit: RQResult) -> Floats:
    """The coefficients that give 1 in every row."""
    problem = fit._problem
    if fit._design.intercept:
        return np.eye(len(problem.coef))[0]
    Q, inverse = problem.orthonormal()
    shift = inverse @ (Q.T @ problem.weights)
    if np.abs(problem.X @ shift - 1).max() > _ROUNDING:
        raise ArgumentError(
            "Without an intercept, the quantiles can differ only through the slopes, so equal "
            "slopes would mean that the response has no spread. Add an intercept."
        )
    return np.where(np.abs(shift) * np.abs(problem.X).max(axis=0) > _ROUNDING, shift, 0.0)
