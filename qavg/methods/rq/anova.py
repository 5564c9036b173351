"""The function `anova`: tests that compare several fits of `rq`.

At one quantile, smaller models are tested against the largest, by a Wald test (`_nested_by_wald`)
or a rank test (`_nested_by_ranks`). Nesting is judged from the spans of the columns, not from their
names. Across quantiles, `_equal_slopes` is the Wald test of Koenker and Bassett (1982). The other
functions build the restrictions, and check that the fits can be compared.

Each fit is handled as its `RegressionInference`, with n rows and p coefficients. Its `X` has any
fixed effects partialled out, and `orthonormal()` gives Q and the inverse of R in the QR
decomposition of the weighted X. In a covariance, `root.lacking` marks the coefficients that have no
standard error.
"""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TypeAlias, get_args

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.types import NestedTest, RankScore
from qavg.data.design.groups import first_factor
from qavg.data.entry_point import entry_point
from qavg.data.sparse_matrix import are_equal
from qavg.exceptions import ArgumentError, InferenceError, InferenceWarning, _warn
from qavg.inference import covariance
from qavg.inference.diagnostics import groups
from qavg.inference.rank import OVER_ALL_QUANTILES, rank_test
from qavg.inference.wald import WaldTest, wald
from qavg.methods.rq.constrained.algorithm import ConstrainedRegression
from qavg.methods.rq.constrained.result import ConstrainedResult
from qavg.methods.rq.inference import RegressionInference, joint_covariances
from qavg.methods.rq.result import RQResult
from qavg.results.loaded import SavedResult
from qavg.results.many import MultiResult
from qavg.solver.programmes.process import require_feasible_process

_NamedTest: TypeAlias = tuple[str, WaldTest]  # a row of the table: its label, and its test

_ROUNDING = 1e-8  # a smaller share of a contrast, or of a column of ones, counts as 0

_NESTED = 1e-6  # an orthonormal column that is reproduced to this lies in the larger model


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
        Where the rank test looks for an effect of the further terms: at the fits' own quantile
        ("tau"), over all quantiles ("wilcoxon" and "normal"), or at the median ("sign").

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
    singles = [result._inference for result in results]
    if any(fit.model.design.instruments for fit in singles):
        raise ArgumentError(
            "anova takes no instruments, since such a fit minimises no loss. Use its t_test(), "
            "wald_test() or sup_test()."
        )
    if any(fit.model.design.smooths for fit in singles):
        raise ArgumentError(
            "anova takes no smooths, whose penalty its tests ignore. Compare such fits by bic or "
            "with holdout, or test a spline such as ns(x, df=4)."
        )
    _require_same_rows(singles)
    is_constrained = any(isinstance(result, ConstrainedResult) for result in results)
    if is_constrained and len({result.tau for result in results}) == 1:
        raise ArgumentError(
            "anova does not compare constrained fits as nested models. To test restrictions, call "
            "wald_test() on the fit without them."
        )
    by_ranks = checks.choice("test", test, get_args(NestedTest)) == "rank"
    checks.choice("score", score, get_args(RankScore))
    checks.refuse_unused("with test='wald'", score=score != "tau" and not by_ranks)
    if len({result.tau for result in results}) > 1:
        checks.refuse_unused("across quantiles", test=by_ranks)
        tests = _equal_slopes(singles, checks.flag("joint", joint))
    else:
        checks.refuse_unused("for nested models", joint=not joint)
        tests = _nested_by_ranks(singles, score) if by_ranks else _nested_by_wald(singles)
    return pd.DataFrame([asdict(outcome) for _, outcome in tests], [name for name, _ in tests])


def _nested_by_wald(fits: Sequence[RegressionInference]) -> list[_NamedTest]:
    """Test each smaller model against the largest, with the largest model's covariance."""
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    cov = largest.cov_or_raise()
    Q, inverse = largest.orthonormal()
    tests = []
    for fit in smaller:
        if not _have_same_effects(largest, fit):
            raise ArgumentError(
                "The fits differ in their fixed effects, or in how those are estimated, and a test "
                "compares only slopes. Give them the same factors after '|', and the same options."
            )
        _require_errors_of(largest, fit)
        _warn_of_small_groups(largest, fit)
        omitted = _omitted_directions(largest, Q, fit)
        # The coefficients in the coordinates of Q are R b, so the restrictions are
        # ``omitted' R b = 0``.
        contrasts = np.asarray(np.linalg.solve(inverse.T, omitted), np.float64)
        if cov.root.lacking.any():  # rounding must not bring in a coefficient with no error
            magnitudes = np.abs(contrasts) / np.abs(largest.X).max(axis=0)[:, None]
            contrasts[magnitudes < _ROUNDING * magnitudes.max(axis=0)] = 0.0
        test = wald(largest.coef @ contrasts, contrasts, cov)
        tests.append((fit.model.design.formula, test))
    return tests


def _nested_by_ranks(fits: Sequence[RegressionInference], score: RankScore) -> list[_NamedTest]:
    """Test each smaller model against the largest, by the smaller model's rank scores."""
    for fit in fits:
        _require_ranks(fit, score)
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    Q, _ = largest.orthonormal()
    order = largest.model.method.runner.random().permutation(largest.model.design.canonical_order())
    tests = []
    for fit in smaller:
        _warn_of_small_groups(largest, fit)
        with fit.model.working("rank test"):
            further = Q @ _omitted_directions(largest, Q, fit)
            test = rank_test(fit.problem, further, order, score, largest.df_resid)
        tests.append((fit.model.design.formula, test))
    return tests


def _equal_slopes(fits: Sequence[RegressionInference], joint: bool) -> list[_NamedTest]:
    """Test that the slopes are the same at all the fits' quantiles, together or one by one."""
    taus = [fit.model.fit.tau for fit in fits]
    first = fits[0]
    _require_same_clusters(fits)
    has_slopes = len(first.coef) > first.has_intercept
    is_one_model = all(_is_same_model(fit, first) for fit in fits)
    if not is_one_model or len(set(taus)) < len(taus) or not has_slopes:
        raise ArgumentError(
            "To test equal slopes, give one model that has slopes, at distinct quantiles, with "
            "one kind of standard error and one seed."
        )
    # In the location-scale model, the slopes are b + q(tau) g. They are equal if g is 0, and any
    # two quantiles test that, so further ones would make the restrictions singular.
    if "location-scale" in first.model.method.estimator:
        fits = [fits[int(np.argmin(taus))], fits[int(np.argmax(taus))]]
        taus = [min(taus), max(taus)]
    if len({_constraints_of(fit) for fit in fits}) > 1:
        raise ArgumentError("To test equal slopes, give all the fits the same constraints.")
    # A slope that equality constraints are solved for is equal if the others are.
    each = _slope_contrasts(first, joint).items()
    slopes = {name: own[:, ~own[first.solved].any(axis=0)] for name, own in each}
    slopes = {name: own for name, own in slopes.items() if own.size}
    if not slopes:
        raise ArgumentError("The constraints fix every slope, so there is nothing to test.")
    restrictions = (len(fits) - 1) * max(each.shape[1] for each in slopes.values())
    covs = joint_covariances(fits, restrictions)
    is_grouped = bool(first.cov_options.clusters or first.cov_options.strata)
    changes = np.diff(np.eye(len(fits)), axis=1)  # from each quantile to the next
    tests = []
    for name, combinations in slopes.items():
        joint_cov = covariance.joint(covs, taus, combinations)
        coef = np.concatenate([fit.coef @ combinations for fit in fits])
        contrasts = np.asarray(np.kron(changes, np.eye(combinations.shape[1])), np.float64)
        df = contrasts.shape[1]
        df_resid = joint_cov.df
        # Without clusters, strata or the adjustment of se="auto", count every row once a quantile.
        if joint_cov.adjustment is None and not is_grouped:
            df_resid = round(first.model.design.effective_rows) * len(fits) - df
        if not joint_cov.root.lacking.any():
            test = wald(coef @ contrasts, contrasts, joint_cov, df_resid)
        elif not joint:
            test = WaldTest(statistic=np.nan, df=df, df_resid=df_resid, pvalue=np.nan)
        else:
            raise InferenceError(
                "Some slopes have no standard error, such as the dummies of the clusters. Test "
                "each of the others with joint=False."
            )
        tests.append((name, test))
    return tests


def _omitted_directions(
    largest: RegressionInference, Q: Floats, smaller: RegressionInference
) -> Floats:
    """A (p, df) orthonormal basis of what the smaller model omits, in the coordinates of Q.

    Q is the (n, p) orthonormal basis of the largest model's weighted columns. Raises an
    `ArgumentError` if the smaller model is not nested in the largest.
    """
    smaller_Q, _ = smaller.orthonormal()
    inside = Q.T @ smaller_Q
    if smaller_Q.shape == Q.shape or np.abs(smaller_Q - Q @ inside).max(initial=0) > _NESTED:
        raise ArgumentError(
            f"{smaller.model.design.formula!r} is not nested in {largest.model.design.formula!r}. "
            "Compare such models by aic, or with holdout."
        )
    return np.asarray(np.linalg.qr(inside, mode="complete")[0][:, smaller_Q.shape[1] :])


def _constraints_of(fit: RegressionInference) -> tuple[object, ...]:
    """The fit's constraints and the quantiles that it must not cross, to compare with another's."""
    method = fit.model.method
    if not isinstance(method, ConstrainedRegression):
        return ()
    return (*method.constraints.texts, *method.ordered)


def _slope_contrasts(fit: RegressionInference, joint: bool) -> dict[str, Floats]:
    """For each test by name, the (p, m) combinations of coefficients that count as slopes.

    Those are the combinations that do not change when a constant is added to the response.
    """
    identity = np.eye(len(fit.coef))
    if fit.model.design.effects is not None:  # they absorb the constant, so all are slopes
        each = {name: identity[:, [column]] for column, name in enumerate(fit.names)}
        return {"equal slopes": identity} if joint else each
    shift = _coef_of_constant(fit)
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


def _coef_of_constant(fit: RegressionInference) -> Floats:
    """The (p,) coefficients whose fitted value is 1 in every row."""
    if fit.model.design.intercept:
        return np.eye(1, len(fit.coef)).ravel()
    Q, inverse = fit.orthonormal()
    shift = inverse @ (Q.T @ fit.model.design.weights)
    if np.abs(fit.X @ shift - 1).max() > _ROUNDING:
        raise ArgumentError(
            "Without an intercept, the quantiles can differ only through the slopes, so equal "
            "slopes would mean that the response has no spread. Add an intercept."
        )
    return np.where(np.abs(shift) * np.abs(fit.X).max(axis=0) > _ROUNDING, shift, 0.0)


def _require_same_rows(fits: Sequence[RegressionInference]) -> None:
    first, *others = [fit.model.design for fit in fits]
    for other in others:
        if not (np.array_equal(other.y, first.y) and np.array_equal(other.weights, first.weights)):
            raise ArgumentError(
                "The fits must share their response, rows and weights. If missing values differ "
                "between the models, drop those rows first."
            )


def _require_same_clusters(fits: Sequence[RegressionInference]) -> None:
    if not all(fit.cov_options.groups_like(fits[0].cov_options) for fit in fits):
        raise ArgumentError(
            "The fits' errors are clustered in different ways, and a test needs one covariance. "
            "Give all of them the same `cluster`."
        )


def _have_same_effects(one: RegressionInference, other: RegressionInference) -> bool:
    """Whether both fits have the same fixed effects and estimator of them, or both have none."""
    ours = one.model.design.effects
    theirs = other.model.design.effects
    if ours is None or theirs is None:
        return ours is theirs
    return ours.is_like(theirs) and one.model.method.estimator == other.model.method.estimator


def _require_ranks(fit: RegressionInference, score: RankScore) -> None:
    """Refuse a fit that the rank test, with this score, does not hold for."""
    design = fit.model.design
    refused = {
        "fixed effects": design.effects is not None,
        "clusters": fit.cov_options.clusters is not None,
        "a survey's design": design.strata is not None or design.replicates is not None,
        "freq_weights": design.copies is not None,
        "se='hac'": fit.cov_options.kind == "hac",
        "half_life": design.forgetting is not None,
    }
    for what, is_there in refused.items():
        if is_there:
            raise ArgumentError(
                f"The rank test needs rows that are independent and alike, so it does not go with "
                f"{what}. Use test='wald'."
            )
    if score in OVER_ALL_QUANTILES:
        Q, _ = fit.orthonormal()
        if np.abs(Q @ (Q.T @ design.weights) / design.weights - 1).max() > _NESTED:
            raise ArgumentError(f"score={score!r} needs an intercept in each model; add one.")
        require_feasible_process(len(design), fit.rank, f"score={score!r}", "Use score='tau'.")


def _warn_of_small_groups(largest: RegressionInference, smaller: RegressionInference) -> None:
    design = largest.model.design
    tests_many = len(largest.coef) - len(smaller.coef) >= groups.MANY_DUMMIES
    if design.effects is None and tests_many and groups.has_small_groups(design):
        _warn(
            "This tests many coefficients of a model with a dummy for each of many small groups. "
            "If they are those dummies, it rejects far too often, since each rests on a few rows.",
            InferenceWarning,
        )


def _require_errors_of(largest: RegressionInference, smaller: RegressionInference) -> None:
    """Refuse a smaller model whose standard errors are neither the largest's nor a default."""
    used = largest.cov_options.kind
    asked = smaller.cov_options
    is_default = asked.kind in ("auto", "nid")
    has_clusters = asked.clusters is not None and asked.kind in (used, "auto")
    if has_clusters and not _has_default_clusters(smaller):
        _require_same_clusters([largest, smaller])
    if asked.kind != used and not is_default:
        raise ArgumentError(
            f"The test uses the largest model's standard errors, {used!r}, but a smaller "
            f"one asks for {asked.kind!r}. Give that kind to the largest."
        )
    if asked.kernel != largest.cov_options.kernel and not is_default:
        raise ArgumentError(
            f"The test uses the largest model's kernel={largest.cov_options.kernel!r}, but a "
            f"smaller one asks for kernel={asked.kernel!r}. Give both the same."
        )


def _has_default_clusters(fit: RegressionInference) -> bool:
    """Whether the fit has se="auto", and no clusters but those that its fixed effects imply."""
    clusters = fit.cov_options.clusters
    implied = first_factor(fit.model.design.effects)
    is_chosen = clusters is not None and (implied is None or not clusters.is_like(implied))
    return fit.cov_options.kind == "auto" and not is_chosen


def _is_same_model(fit: RegressionInference, other: RegressionInference) -> bool:
    """Whether two fits have the same columns, effects, kind of standard error and seed."""
    return (
        repr(fit.cov_options) == repr(other.cov_options)  # which leaves out the clusters' labels
        and fit.model.method.runner.seed == other.model.method.runner.seed
        and fit.model.design.names == other.model.design.names
        and _have_same_effects(fit, other)
        and are_equal(fit.model.design.matrix, other.model.design.matrix)
    )
