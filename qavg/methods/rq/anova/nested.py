"""Tests of smaller models against the largest, at one quantile."""

from collections.abc import Sequence

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.types import RankScore
from qavg.data.groups import first_factor
from qavg.exceptions import ArgumentError, InferenceWarning, _warn
from qavg.inference import groups
from qavg.inference.rank_test import OVER_ALL_QUANTILES, rank_test
from qavg.inference.wald import wald
from qavg.methods.rq.anova.common import ROUNDING, NamedFit, has_effects_of, require_same_clusters
from qavg.methods.rq.errors import RegressionInference
from qavg.solver.process.size import require_walkable

_NESTED = 1e-6  # an orthonormal column that is reproduced to this lies in the larger model


def nested(fits: Sequence[RegressionInference]) -> list[NamedFit]:
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    spread = largest.spread_or_raise()
    Q, inverse = largest.orthonormal()
    tests = []
    for fit in smaller:
        _require_same_effects(largest, fit)
        _require_errors_of(largest, fit)
        _warn_of_small_groups(largest, fit)
        lacking = _lacking(largest, Q, fit)
        contrasts = np.asarray(np.linalg.solve(inverse.T, lacking), np.float64)
        if spread.root.lacking.any():  # rounding must not bring in a coefficient with no error
            sizes = np.abs(contrasts) / np.abs(largest.X).max(axis=0)[:, None]
            contrasts[sizes < ROUNDING * sizes.max(axis=0)] = 0.0
        test = wald(largest.coef @ contrasts, contrasts, spread)
        tests.append(NamedFit(fit.model.design.formula, test))
    return tests


def nested_by_ranks(fits: Sequence[RegressionInference], score: RankScore) -> list[NamedFit]:
    for fit in fits:
        _require_ranks(fit, score)
    largest, *smaller = sorted(fits, key=lambda fit: fit.df_resid)
    Q, _ = largest.orthonormal()
    order = largest.model.method.runner.random().permutation(largest.model.design.own_order())
    tests = []
    for fit in smaller:
        _warn_of_small_groups(largest, fit)
        with fit.model.working("rank test"):
            further = Q @ _lacking(largest, Q, fit)
            test = rank_test(fit.problem, further, order, score, largest.df_resid)
        tests.append(NamedFit(fit.model.design.formula, test))
    return tests


def _lacking(largest: RegressionInference, Q: Floats, smaller: RegressionInference) -> Floats:
    """The directions that the smaller model lacks, among the largest's orthonormal columns Q."""
    own, _ = smaller.orthonormal()
    inside = Q.T @ own
    if own.shape == Q.shape or np.abs(own - Q @ inside).max(initial=0) > _NESTED:
        raise ArgumentError(
            f"{smaller.model.design.formula!r} is not nested in {largest.model.design.formula!r}. "
            "Compare such models by aic, or with holdout."
        )
    return np.asarray(np.linalg.qr(inside, mode="complete")[0][:, own.shape[1] :])


def _require_ranks(fit: RegressionInference, score: RankScore) -> None:
    design = fit.model.design
    refused = {
        "fixed effects": design.effects is not None,
        "clusters": fit.request.clusters is not None,
        "a survey's design": design.strata is not None or design.replicates is not None,
        "freq_weights": design.copies is not None,
        "se='hac'": fit.request.kind == "hac",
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
        require_walkable(len(design), fit.rank, f"score={score!r}", "Use score='tau'.")


def _warn_of_small_groups(largest: RegressionInference, smaller: RegressionInference) -> None:
    design = largest.model.design
    tests_many = len(largest.coef) - len(smaller.coef) >= groups.MANY
    if design.effects is None and tests_many and groups.has_small_groups(design):
        _warn(
            "This tests many coefficients of a model with a dummy for each of many small groups. "
            "If they are those dummies, it rejects far too often, since each rests on a few rows.",
            InferenceWarning,
        )


def _require_same_effects(one: RegressionInference, other: RegressionInference) -> None:
    if not has_effects_of(one, other):
        raise ArgumentError(
            "The fits differ in their fixed effects, or in how those are estimated, and a test "
            "compares only slopes. Give them the same factors after '|', and the same options."
        )


def _require_errors_of(largest: RegressionInference, smaller: RegressionInference) -> None:
    """A smaller model may have the largest's kind of standard error, or a default one."""
    used = largest.request.kind
    asked = smaller.request
    is_default = asked.kind in ("auto", "nid")
    if asked.clusters is not None and asked.kind in (used, "auto") and not _is_implied(smaller):
        require_same_clusters([largest, smaller])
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


def _is_implied(fit: RegressionInference) -> bool:
    """Whether the user chose neither the kind of error nor any clusters."""
    clusters = fit.request.clusters
    implied = first_factor(fit.model.design.effects)
    is_chosen = clusters is not None and (implied is None or not clusters.is_like(implied))
    return fit.request.kind == "auto" and not is_chosen
