"""Wald tests across several quantile regressions."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.data.calls import entry_point
from qavg.data.groups import first_factor
from qavg.data.sparse_matrix import are_equal
from qavg.exceptions import ArgumentError, InferenceError, InferenceWarning, _warn
from qavg.inference import covariance, groups
from qavg.inference.spread import WaldTest, wald
from qavg.methods.rq.errors import Inference, asking
from qavg.methods.rq.result import RQResult, inference_of
from qavg.results.many import MultiResult

_ROUNDING = 1e-8  # a smaller share of a contrast, or of a column of ones, is none
_NESTED = 1e-6  # an orthonormal column that is reproduced to this lies in the larger model


class _Named(NamedTuple):
    name: str
    test: WaldTest


@entry_point
def anova(*fits: RQResult | MultiResult[RQResult], joint: bool = True) -> pd.DataFrame:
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
    results: list[RQResult] = []
    for fit in fits:
        results += fit if isinstance(fit, MultiResult) else [fit]
    if len(results) < 2 or not all(isinstance(result, RQResult) for result in results):
        raise ArgumentError("anova needs two or more fits from rq, or one at several quantiles.")
    singles = [inference_of(result) for result in results]
    _require_same_rows(singles)
    if len({result.tau for result in results}) > 1:
        tests = _equal_slopes(singles, checks.flag("joint", joint))
    else:
        checks.unused("for nested models", joint=not joint)
        tests = _nested(singles)
    return pd.DataFrame([asdict(each.test) for each in tests], [each.name for each in tests])


def _require_same_rows(fits: Sequence[Inference]) -> None:
    first, *others = [fit.model.design for fit in fits]
    for other in others:
        if not (np.array_equal(other.y, first.y) and np.array_equal(other.weights, first.weights)):
            raise ArgumentError(
                "The fits must share their response, rows and weights. If missing values differ "
                "between the models, drop those rows first."
            )


def _require_same_clusters(fits: Sequence[Inference]) -> None:
    if not all(fit.request.groups_like(fits[0].request) for fit in fits):
        raise ArgumentError(
            "The fits' errors are clustered in different ways, and a test needs one covariance. "
            "Give all of them the same `cluster`."
        )


def _nested(fits: Sequence[Inference]) -> list[_Named]:
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    spread = largest.spread_or_raise()
    Q, inverse = largest.orthonormal()
    tests = []
    for fit in smaller:
        _require_same_effects(largest, fit)
        _require_errors_of(largest, fit)
        _warn_of_small_groups(largest, fit)
        formula = fit.model.design.formula
        own, _ = fit.orthonormal()
        inside = Q.T @ own
        if own.shape == Q.shape or np.abs(own - Q @ inside).max(initial=0) > _NESTED:
            raise ArgumentError(
                f"{formula!r} is not nested in {largest.model.design.formula!r}. Compare "
                "such models by aic, or with holdout."
            )
        # The directions of the large model that the small one lacks, as contrasts of coefficients.
        lacking = np.linalg.qr(inside, mode="complete")[0][:, own.shape[1] :]
        contrasts = np.asarray(np.linalg.solve(inverse.T, lacking), np.float64)
        if spread.root.lacking.any():  # rounding must not bring in a coefficient with no error
            sizes = np.abs(contrasts) / np.abs(largest.X).max(axis=0)[:, None]
            contrasts[sizes < _ROUNDING * sizes.max(axis=0)] = 0.0
        test = wald(largest.coef @ contrasts, spread.along(contrasts), spread.df)
        tests.append(_Named(formula, test))
    return tests


def _warn_of_small_groups(largest: Inference, smaller: Inference) -> None:
    design = largest.model.design
    tests_many = len(largest.coef) - len(smaller.coef) >= groups.MANY
    if design.effects is None and tests_many and groups.has_small_groups(design):
        _warn(
            "This tests many coefficients of a model with a dummy for each of many small groups. "
            "If they are those dummies, it rejects far too often, since each rests on a few rows.",
            InferenceWarning,
        )


def _require_same_effects(one: Inference, other: Inference) -> None:
    if not _has_effects_of(one, other):
        raise ArgumentError(
            "The fits differ in their fixed effects, or in how those are estimated, and a test "
            "compares only slopes. Give them the same factors after '|', and the same options."
        )


def _has_effects_of(one: Inference, other: Inference) -> bool:
    own = one.model.design.effects
    theirs = other.model.design.effects
    if own is None or theirs is None:
        return own is theirs
    return own.is_like(theirs) and one.model.method.estimator == other.model.method.estimator


def _require_errors_of(largest: Inference, smaller: Inference) -> None:
    """A smaller model may have the largest's kind of standard error, or a default one."""
    used = largest.request.kind
    asked = smaller.request
    if asked.clusters is not None and asked.kind == used and not _is_implied(smaller):
        _require_same_clusters([largest, smaller])
    is_default = asked.kind == "nid" or _is_implied(smaller)
    if asked.kind != used and not is_default:
        raise ArgumentError(
            f"The test uses the largest model's standard errors, {used!r}, but a smaller "
            f"one asks for {asked.kind!r}. Give that kind to the largest."
        )
    if asked.kernel != largest.request.kernel and not is_default:
        raise ArgumentError(
            f"The test uses the largest model's kernel={largest.request.kernel!r}, but a smaller "
            f"one asks for kernel={asked.kernel!r}. Give both the same."
        )


def _is_implied(fit: Inference) -> bool:
    """Whether the user chose neither the kind of error nor any clusters."""
    clusters = fit.request.clusters
    implied = first_factor(fit.model.design.effects)
    is_chosen = clusters is not None and (implied is None or not clusters.is_like(implied))
    return fit.request.is_default and not is_chosen


def _equal_slopes(fits: Sequence[Inference], joint: bool) -> list[_Named]:
    taus = [fit.model.fit.tau for fit in fits]
    first = fits[0]
    _require_same_clusters(fits)
    has_slopes = len(first.coef) > first.has_intercept
    is_one_model = all(_is_like(fit, first) for fit in fits)
    if not is_one_model or len(set(taus)) < len(taus) or not has_slopes:
        raise ArgumentError(
            "To test equal slopes, give one model that has slopes, at distinct quantiles, with "
            "one kind of standard error and one seed."
        )
    if "location-scale" in first.model.method.estimator:  # any two tell whether g is 0
        fits = [fits[int(np.argmin(taus))], fits[int(np.argmax(taus))]]
        taus = [min(taus), max(taus)]
    slopes = _slopes(first, joint)
    spreads = [fit.spread_or_raise() for fit in _with_one_request(fits)]
    changes = np.diff(np.eye(len(fits)), axis=1)  # from each quantile to the next
    tests = []
    for name, combinations in slopes.items():
        together = covariance.joint(spreads, taus, combinations)
        coef = np.concatenate([fit.coef @ combinations for fit in fits])
        contrasts = np.asarray(np.kron(changes, np.eye(combinations.shape[1])), np.float64)
        df = contrasts.shape[1]
        df_resid = together.df
        if first.request.clusters is None:
            df_resid = round(first.model.design.effective_rows) * len(fits) - df
        root = together.along(contrasts)
        if not np.isnan(root).any():
            test = wald(coef @ contrasts, root, df_resid)
        elif not joint:
            test = WaldTest(statistic=np.nan, df=df, df_resid=df_resid, pvalue=np.nan)
        else:
            raise InferenceError(
                "Some slopes have no standard error, such as the dummies of the clusters. Test "
                "each of the others with joint=False."
            )
        tests.append(_Named(name, test))
    return tests


def _is_like(fit: Inference, other: Inference) -> bool:
    """Whether they have the same columns, kind of standard error and seed."""
    return (
        repr(fit.request) == repr(other.request)  # which leaves out the clusters' labels
        and fit.model.method.runner.seed == other.model.method.runner.seed
        and fit.model.design.names == other.model.design.names
        and _has_effects_of(fit, other)
        and are_equal(fit.model.design.matrix, other.model.design.matrix)
    )


def _with_one_request(fits: Sequence[Inference]) -> list[Inference]:
    """The joint covariance needs the same lags, and the clusters in the same order."""
    request = fits[0].request
    if request.kind == "hac":
        request = replace(request, lags=max(fit.spread_or_raise().lags or 0 for fit in fits))
    return [
        fit if fit.request is request else Inference(asking(fit.model, request)) for fit in fits
    ]


def _slopes(fit: Inference, joint: bool) -> dict[str, Floats]:
    """For each test, the (p, m) combinations of coefficients that a shift of y leaves alone."""
    identity = np.eye(len(fit.coef))
    if fit.model.design.effects is not None:  # they take up the shift
        each = {name: identity[:, [column]] for column, name in enumerate(fit.names)}
        return {"equal slopes": identity} if joint else each
    shift = _constant(fit)
    if joint:
        # Without an intercept, a factor's dummies stand for it; their differences are slopes.
        anchor = int(np.abs(shift).argmax())
        contrasts = identity - np.outer(identity[anchor], shift / shift[anchor])
        tests = {"equal slopes": np.delete(contrasts, anchor, axis=1)}
    else:
        names = fit.names
        tests = {names[column]: identity[:, [column]] for column in np.flatnonzero(shift == 0)}
    if not tests or len(shift) == 1:
        raise ArgumentError("The model has no slopes to test; add an intercept, or a predictor.")
    return tests


def _constant(fit: Inference) -> Floats:
    """The coefficients that give 1 in every row."""
    if fit.model.design.intercept:
        return np.eye(1, len(fit.coef)).ravel()
    problem = fit.problem
    Q, inverse = problem.orthonormal()
    shift = inverse @ (Q.T @ problem.weights)
    if np.abs(problem.X @ shift - 1).max() > _ROUNDING:
        raise ArgumentError(
            "Without an intercept, the quantiles can differ only through the slopes, so equal "
            "slopes would mean that the response has no spread. Add an intercept."
        )
    return np.where(np.abs(shift) * np.abs(problem.X).max(axis=0) > _ROUNDING, shift, 0.0)
