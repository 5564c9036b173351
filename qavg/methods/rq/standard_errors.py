"""Estimates the covariance of a fit's coefficients, of the kind that the user asked for.

`estimate_covariance` is the entry point. It expands frequency weights into rows, and then calls
`automatic` for se="auto", or else the estimator's bootstrap or sandwich. It also drops a panel's
singletons: the rows that are alone in their group, whose fixed effect fits them exactly.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qavg.data.design.design import Design
from qavg.exceptions import InferenceError
from qavg.inference.clusters import with_cluster_notes
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics import assumptions
from qavg.inference.regression import require_residuals
from qavg.inference.sampling import Sampling
from qavg.inference.schemes import scheme_of
from qavg.methods.rq.automatic import automatic_covariance
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit

E = TypeVar("E", bound=RegressionEstimator[Any])

_MOST_CELLS = 2e8  # the limit on the design's size once `freq_weights` are expanded into rows


def estimate_covariance(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit
) -> Covariance:
    """The covariance of the kept coefficients that `params` shows.

    Raises an `InferenceError` that says why, if there is none.
    """
    if np.isnan(fit.rule.coef).any():
        raise InferenceError("The data do not identify this quantile; fit one that they do.")
    require_residuals(fit.resid)
    if method.cov_options.kind == "rank":
        raise InferenceError(
            "se='rank' gives intervals, but no standard errors. Read conf_int(), or call "
            "with_se('auto')."
        )
    if not len(design.shown_of(fit.kept)):  # no coefficient is reported, as with effects alone
        df = design.df_resid(fit.rank)
        return Covariance(root=DenseRoot(np.empty((1, 0))), df=df, label="none")
    method, design, fit = on_observations(method, design, fit)
    estimate = automatic_covariance if method.cov_options.kind == "auto" else _of_named_kind
    return estimate(method, design, fit)


def observations(design: Design) -> Design:
    """The design with each row repeated as often as `freq_weights` says."""
    # `stored` counts the matrix's values, and `copies` is `freq_weights`, whose sum is
    # `observations`.
    cells = design.observations * design.stored / len(design)
    if design.copies is not None and cells > _MOST_CELLS:
        raise InferenceError(
            f"`freq_weights` add up to {design.observations:,} observations, which is too many for "
            "standard errors. Give sampling weights as weights=, or use bootstrap()."
        )
    return design.expanded()


def on_observations(
    method: E, design: Design, fit: RegressionFit
) -> tuple[E, Design, RegressionFit]:
    """The method, design and fit for the design's `observations`, without a panel's singletons.

    The model is refitted only if that changes the rows.
    """
    observed = observations(design).without_singletons()
    if observed is design:
        return method, design, fit
    method = replace(method, cov_options=method.cov_options.on(observed))
    return method, observed, method.fit(observed, fit.tau)


def _of_named_kind(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit
) -> Covariance:
    """The covariance of any kind but "auto", with warnings where its assumptions fail."""
    cov_options = method.cov_options
    leverage = method.leverage(design, fit)
    clusters = cov_options.clusters
    if cov_options.kind == "boot":
        sampling = method.sampling(design, fit)
        cov = _bootstrap_covariance(method, design, fit, sampling)
        clusters = sampling.clusters
    else:
        cov = method.sandwich(design, fit, leverage)
    if clusters is not None:
        # `lone` marks the coefficients that depend on a single cluster, which get no error.
        cov = with_cluster_notes(cov, design, clusters, leverage.lone(clusters))
    for doubt in assumptions.doubts(cov_options, leverage, fit.exact_resid, fit.tau):
        cov = cov.with_doubt(doubt)
    return cov


def _bootstrap_covariance(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit, sampling: Sampling
) -> Covariance:
    """The covariance of se="boot", which resamples the units of `sampling`."""
    cov_options = method.cov_options
    scheme = scheme_of(design, sampling, cov_options.boot, cov_options.draws)
    cov = method.covariance_of(method.draws(design, fit, scheme), scheme, design, fit)
    if (cov.errors() == 0).any():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            "the bootstrap shows no spread. Use se='auto'."
        )
    return replace(cov, lags=sampling.lags)
