"""The covariance of an estimator's coefficients, of the kind that was asked for."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qavg.data.design.design import Design
from qavg.exceptions import InferenceError
from qavg.inference.clusters import clustered
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics import assumptions
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.regression import require_residuals
from qavg.inference.sampling import Sampling
from qavg.inference.schemes import scheme_of
from qavg.methods.rq.automatic import automatic
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit

E = TypeVar("E", bound=RegressionEstimator[Any])

_MOST_CELLS = 2e8  # of the rows that `freq_weights` stand for


def estimate_covariance(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit
) -> Covariance:
    """Of the kept coefficients that `params` shows; or else an `InferenceError`."""
    if np.isnan(fit.rule.coef).any():
        raise InferenceError("The data do not identify this quantile; fit one that they do.")
    require_residuals(fit.resid)
    if method.cov_options.kind == "rank":
        raise InferenceError(
            "se='rank' gives intervals, but no standard errors. Read conf_int(), or call "
            "with_se('auto')."
        )
    if not len(design.shown_of(fit.kept)):
        df = design.freedom(fit.rank)
        return Covariance(root=DenseRoot(np.empty((1, 0))), df=df, label="none")
    method, design, fit = on_observations(method, design, fit)
    estimate = automatic if method.cov_options.kind == "auto" else _named
    return estimate(method, design, fit)


def observations(design: Design) -> Design:
    """With a row for each copy of a row."""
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
    """The same fit on the design's `observations`, without the singletons of a panel."""
    observed = observations(design).without_singletons()
    if observed is design:
        return method, design, fit
    method = replace(method, cov_options=method.cov_options.on(observed))
    return method, observed, method.fit(observed, fit.tau)


def _named(method: RegressionEstimator[Any], design: Design, fit: RegressionFit) -> Covariance:
    cov_options = method.cov_options
    leverage = Leverage(design, fit.kept)
    clusters = cov_options.clusters
    if cov_options.kind == "boot":
        sampling = method.sampling(design, fit)
        found = _bootstrap(method, design, fit, sampling)
        clusters = sampling.clusters
    else:
        found = method.sandwich(design, fit, leverage)
    if clusters is not None:
        found = clustered(found, design, clusters, leverage.lone(clusters))
    for doubt in assumptions.doubts(cov_options, leverage, fit.exact_resid, fit.tau):
        found = found.doubting(doubt)
    return found


def _bootstrap(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit, sampling: Sampling
) -> Covariance:
    cov_options = method.cov_options
    scheme = scheme_of(design, sampling, cov_options.boot, cov_options.draws)
    found = method.covariance_of(method.draws(design, fit, scheme), scheme, design, fit)
    if (found.errors() == 0).any():
        raise InferenceError(
            "Every draw gives the same coefficient, as happens with heavily tied responses, so "
            "the bootstrap shows no spread. Use se='auto'."
        )
    return replace(found, lags=sampling.lags)
