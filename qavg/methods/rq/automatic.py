"""The covariance of se="auto". `python -m validation beyond defaults` measures its coverage.

`choice` says which method it takes. The fewer rows or clusters stand behind a coefficient, the
fewer are its degrees of freedom. With ties or short panels, an interval also spans an estimate that
is free of their bias.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.deferred import special
from qavg.data.design import Design
from qavg.exceptions import InferenceError
from qavg.inference import ties
from qavg.inference.clustered import clustered
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.intervals import IntervalAdjustment
from qavg.inference.schemes import scheme_of
from qavg.inference.short_panels import IncidentalBias
from qavg.methods.rq.choice import CovarianceChoice
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit

_DF_FACTOR = 7  # in `degrees_of_freedom`, from simulations
_MOST_VARIANCE = 0.25  # tau (1 - tau) at the median
_DF_DIGITS = 6  # so that rounding does not lift a whole number
_WHOLE = 1e-9  # so that 20 rows have one beyond 0.95
_USUAL_LEVEL = 0.95
_NO_SPREAD = 1e-12  # draws that differ by this share of the coefficient differ only by rounding
_NEAR_A_JUMP = 3  # standard errors of the share of rows below the quantile
_JITTER_STREAM = 2**30  # apart from those of the draws


def automatic(method: RegressionEstimator[Any], design: Design, fit: RegressionFit) -> Covariance:
    if design.observations * min(fit.tau, 1 - fit.tau) < 1 - _WHOLE:
        raise InferenceError(
            f"{design.observations:,} rows are too few to have one beyond tau={fit.tau:g}, so "
            "nothing bounds that quantile. Fit one that is less extreme."
        )
    choice = CovarianceChoice(method, design, fit)
    nid = method.nid(design, fit, choice.leverage) if choice.allows_nid else None
    if nid is None:
        return _adjusted(choice)
    return nid.noting(
        "se='auto' chose nid, since many independent rows stand behind every coefficient."
    )


def degrees_of_freedom(rows: Floats, units: Floats, tau: float) -> Floats:
    """From the effective rows and independent units behind each coefficient.

    The units bound them, as for a mean (Bell and McCaffrey 2002). A quantile's error also rests on
    a density, whose estimate improves only with the root of the units near the quantile.
    Far in a tail, only the few rows beyond it count.
    """
    variance = tau * (1 - tau)
    bounds = [units, _DF_FACTOR * np.sqrt(units * variance), rows * variance / _MOST_VARIANCE]
    return np.asarray(np.ceil(np.min(bounds, axis=0).round(_DF_DIGITS)))


def _adjusted(choice: CovarianceChoice) -> Covariance:
    """The bootstrap or a sandwich, with each coefficient's degrees of freedom and bias."""
    leverage = choice.leverage
    sampling = choice.sampling
    coef = choice.fit.rule.coef[leverage.columns]
    df = degrees_of_freedom(leverage.rows, leverage.units(sampling.groups), choice.fit.tau)
    notes = [f"se='auto' chose {choice.in_words}."]

    design = choice.design
    fit = choice.fit
    rival = coef  # an estimate that the ties leave as plausible
    spread, drawn = _estimate(choice, design, fit) if choice.resamples else (None, None)
    is_stuck = spread is not None and (spread.errors() <= _NO_SPREAD * np.abs(coef)).any()
    if choice.is_tied or is_stuck:
        design, fit = _jittered(choice)
        smooth, _ = _estimate(choice, design, fit)
        rival = fit.rule.coef[leverage.columns]
        if spread is None or drawn is None:
            spread = smooth
            rival = _next_tie(choice, default=rival)
        else:
            spread = _with_jumps(smooth, spread)
            df = np.fmin(df, _df_to_reach(drawn - coef, spread.errors()))
        notes.append("Intervals and p-values also span the fit with the ties spread out.")
    if spread is None:
        spread, _ = _estimate(choice, design, fit)

    bias = choice.method.bias(design, fit)
    if bias is None:
        bias = IncidentalBias(np.zeros(len(coef)), 1.0)
    else:
        notes.append("Intervals and p-values allow for the bias of short groups' effects.")
    adjustment = IntervalAdjustment(
        df=np.clip(df, 1, spread.df),
        bias=bias.size + coef - rival,
        widening=bias.widening,
        is_resampled=choice.resamples,
    )
    lags = None if sampling.times is None else sampling.block - 1
    spread = replace(spread, adjustment=adjustment, lags=lags, notes=(*notes, *spread.notes))
    return clustered(spread, design, sampling.clusters, leverage.lone(choice.whole_units))


def _estimate(
    choice: CovarianceChoice, design: Design, fit: RegressionFit
) -> tuple[Covariance, Floats | None]:
    """The chosen covariance of a fit to the choice's rows, and any (draws, k) coefficients."""
    method = choice.method
    request = method.request
    sampling = choice.sampling
    if choice.resamples:
        # The choice's own design orders the rows, so that a jittered response has the same draws.
        scheme = scheme_of(choice.design, sampling, request.boot, request.draws)
        drawn = method.draws(design, fit, scheme, completes=design.replicates is None)
        spread = method.spread_of(drawn, scheme, design, fit)
        return replace(spread, df=min(spread.df, len(drawn) - 1)), drawn
    by_units = replace(method, request=replace(request, clusters=sampling.groups, lags=None))
    spread = by_units.sandwich(design, fit, choice.leverage)
    if sampling.times is not None:
        spread = replace(spread, label=f"hac (blocks of {sampling.block})")
    return spread, None


def _jittered(choice: CovarianceChoice) -> tuple[Design, RegressionFit]:
    """A smooth response has a density. Its fit estimates the quantile between the tied values."""
    method = choice.method
    random = method.runner.random(_JITTER_STREAM)
    design = ties.jittered(choice.design, method.is_censored(choice.design), random)
    fit = method.fit(design, choice.fit.tau)
    if np.isnan(fit.rule.coef).any() or not fit.resid.any():
        raise InferenceError(
            "The responses are tied, and with the ties spread out this quantile has no fit. Try "
            "another quantile."
        )
    return design, fit


def _next_tie(choice: CovarianceChoice, default: Floats) -> Floats:
    """The coefficients after a jump, if the fit is near one. Without draws, nothing else shows it.

    That is so if a small change of tau moves the fit in one direction, and not in the other.
    """
    tau = choice.fit.tau
    columns = choice.leverage.columns
    units = np.median(choice.leverage.units(choice.sampling.groups))
    change = min(_NEAR_A_JUMP * np.sqrt(tau * (1 - tau) / units), tau / 2, (1 - tau) / 2)
    coef = choice.fit.rule.coef[columns]
    levels = (tau - change, tau + change)
    neighbours = [choice.method.fit(choice.design, level).rule.coef[columns] for level in levels]
    rounding = _NO_SPREAD * np.abs(coef).max()
    moved = [own for own in neighbours if np.abs(own - coef).max() > rounding]
    return moved[0] if len(moved) == 1 else default


def _with_jumps(smooth: Covariance, tied: Covariance) -> Covariance:
    """The sum of both covariances. The tied fit stays put, or jumps from one tie to the next."""
    identity = np.eye(len(tied.root.lacking))
    return replace(
        smooth, root=DenseRoot(np.vstack([tied.along(identity), smooth.along(identity)]))
    )


def _df_to_reach(errors_of_draws: Floats, errors: Floats) -> Floats:
    """The degrees of freedom with which a 95% interval is as long as 95% of those errors."""
    needed = np.nanquantile(np.abs(errors_of_draws), _USUAL_LEVEL, axis=0) / errors
    level = (1 + _USUAL_LEVEL) / 2
    is_short = needed > special.ndtri(level)
    return np.where(is_short, np.floor(special.stdtridf(level, needed)), np.inf)
