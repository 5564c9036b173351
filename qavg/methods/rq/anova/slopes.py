"""The Wald test that slopes are equal across quantiles (Koenker and Bassett 1982)."""

from collections.abc import Sequence

import numpy as np

from qavg.core.arrays import Floats
from qavg.data.sparse_matrix import are_equal
from qavg.exceptions import ArgumentError, InferenceError
from qavg.inference import covariance
from qavg.inference.wald import WaldTest, wald
from qavg.methods.rq.anova.common import ROUNDING, NamedFit, has_effects_of, require_same_clusters
from qavg.methods.rq.errors import RegressionInference, joint_spreads


def equal_slopes(fits: Sequence[RegressionInference], joint: bool) -> list[NamedFit]:
    taus = [fit.model.fit.tau for fit in fits]
    first = fits[0]
    require_same_clusters(fits)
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
    restrictions = (len(fits) - 1) * max(each.shape[1] for each in slopes.values())
    spreads = joint_spreads(fits, restrictions)
    changes = np.diff(np.eye(len(fits)), axis=1)  # from each quantile to the next
    tests = []
    for name, combinations in slopes.items():
        together = covariance.joint(spreads, taus, combinations)
        coef = np.concatenate([fit.coef @ combinations for fit in fits])
        contrasts = np.asarray(np.kron(changes, np.eye(combinations.shape[1])), np.float64)
        df = contrasts.shape[1]
        df_resid = together.df
        if together.adjustment is None and not (first.request.clusters or first.request.strata):
            df_resid = round(first.model.design.effective_rows) * len(fits) - df
        if not together.root.lacking.any():
            test = wald(coef @ contrasts, contrasts, together, df_resid)
        elif not joint:
            test = WaldTest(statistic=np.nan, df=df, df_resid=df_resid, pvalue=np.nan)
        else:
            raise InferenceError(
                "Some slopes have no standard error, such as the dummies of the clusters. Test "
                "each of the others with joint=False."
            )
        tests.append(NamedFit(name, test))
    return tests


def _is_like(fit: RegressionInference, other: RegressionInference) -> bool:
    """Whether they have the same columns, kind of standard error and seed."""
    return (
        repr(fit.request) == repr(other.request)  # which leaves out the clusters' labels
        and fit.model.method.runner.seed == other.model.method.runner.seed
        and fit.model.design.names == other.model.design.names
        and has_effects_of(fit, other)
        and are_equal(fit.model.design.matrix, other.model.design.matrix)
    )


def _slopes(fit: RegressionInference, joint: bool) -> dict[str, Floats]:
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


def _constant(fit: RegressionInference) -> Floats:
    """The coefficients that give 1 in every row."""
    if fit.model.design.intercept:
        return np.eye(1, len(fit.coef)).ravel()
    problem = fit.problem
    Q, inverse = problem.orthonormal()
    shift = inverse @ (Q.T @ problem.weights)
    if np.abs(problem.X @ shift - 1).max() > ROUNDING:
        raise ArgumentError(
            "Without an intercept, the quantiles can differ only through the slopes, so equal "
            "slopes would mean that the response has no spread. Add an intercept."
        )
    return np.where(np.abs(shift) * np.abs(problem.X).max(axis=0) > ROUNDING, shift, 0.0)
