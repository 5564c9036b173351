"""The covariance of se="auto": how it is chosen, and how its intervals are adjusted.

Start at `automatic_covariance`. `CovarianceChoice` picks the method. If many independent rows
inform every coefficient, it takes the covariance of se="nid", and with many clusters or dates a
kernel sandwich. Otherwise it takes the bootstrap, unless that would be slow.

Unless nid is taken, `_adjusted_covariance` then gives each coefficient its own degrees of freedom,
which are fewer if few rows or clusters inform it. With ties or a short panel, an interval also
spans a second estimate that is free of their bias.

The terms come from `qavg.inference`. `sandwich.estimators` defines nid and the kernel sandwich.
`sampling` defines the independent units: rows, clusters or blocks of dates. `diagnostics.leverage`
defines a coefficient's effective numbers of rows and units, and `diagnostics.ties` the jitter,
which spreads tied responses out. With ties, the fit stays at one tied value over a range of tau,
and then "jumps" to the next. The fit reports k coefficients.

The manual's page "Inference" states the rule in full, and `python -m validation beyond defaults`
measures its coverage.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import special
from qavg.data.design.design import Design
from qavg.data.design.groups import Groups
from qavg.data.panel import known_times
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import InferenceError
from qavg.inference.clusters import with_cluster_notes
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics import ties
from qavg.inference.diagnostics.leverage import Leverage
from qavg.inference.diagnostics.short_panels import IncidentalBias
from qavg.inference.intervals import IntervalAdjustment
from qavg.inference.sampling import Sampling, panel_dates, share_shocks
from qavg.inference.schemes import scheme_of
from qavg.methods.rq.regression import RegressionEstimator, RegressionFit

# A bootstrap takes longer than a few seconds if the work of one refit, its rows times its squared
# columns, exceeds `_MOST_WORK`. The columns count as at least `_FEWEST_COLUMNS`, and those of a
# sparse matrix as `_SPARSE_COLUMNS`.
_MOST_WORK = 1e7
_FEWEST_COLUMNS = 10
_SPARSE_COLUMNS = 30

_DF_FACTOR = 7  # in `degrees_of_freedom`, from simulations
_MOST_VARIANCE = 0.25  # tau (1 - tau) at the median
_DF_DIGITS = 6  # decimals kept before rounding up, so that 12.0000000001 stays 12
_COUNT_TOLERANCE = 1e-9  # so that 20 rows count as having one beyond tau = 0.95
_USUAL_LEVEL = 0.95
_NO_SPREAD = 1e-12  # draws that differ by this share of the coefficient differ only by rounding
_NEAR_A_JUMP = 3  # the change of tau in the search for a jump, in standard errors


def automatic_covariance(
    method: RegressionEstimator[Any], design: Design, fit: RegressionFit
) -> Covariance:
    """The covariance of the fit's k reported coefficients, with a note on what was chosen."""
    require_row_beyond(design.observations, fit.tau)
    choice = CovarianceChoice(method, design, fit)
    nid = method.nid(design, fit, choice.leverage) if choice.allows_nid else None
    if nid is None:
        return _adjusted_covariance(choice)
    return nid.with_note(
        "se='auto' chose nid, since many independent rows stand behind every coefficient."
    )


def require_row_beyond(rows: int, tau: float) -> None:
    """Raise an `InferenceError` if so many rows are not expected to have one beyond tau."""
    if rows * min(tau, 1 - tau) < 1 - _COUNT_TOLERANCE:
        raise InferenceError(
            f"{rows:,} rows are too few to have one beyond tau={tau:g}, so nothing bounds that "
            "quantile. Fit one that is less extreme."
        )


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The decisions of se="auto" for one fit, and the diagnostics that they use, each cached."""

    method: RegressionEstimator[Any]
    design: Design
    fit: RegressionFit

    @lazy
    def leverage(self) -> Leverage:
        return self.method.leverage(self.design, self.fit)

    @lazy
    def panel_times(self) -> Ints | None:
        """With fixed effects, each row's rank in time if that is known; otherwise None."""
        return None if self.design.effects is None else known_times(self.design)

    @lazy
    def effective_units(self) -> Floats:
        """The (k,) effective numbers of independent units that inform the coefficients."""
        return self.leverage.effective_clusters(self.sampling.groups)

    @lazy
    def sampling(self) -> Sampling:
        """The independent units. A panel whose units share shocks is also clustered by date."""
        design = self.design
        fit = self.fit
        cov_options = self.method.cov_options
        sampling = self.method.sampling(design, fit)
        units = sampling.clusters
        times = None if self._must_resample else panel_dates(design, units, self.panel_times)
        # `orthonormal`, the QR decomposition of the regressors, is None for a large sparse matrix.
        if times is None or units is None or self.leverage.orthonormal is None:
            return sampling
        psi = np.where(fit.resid == 0, 0.0, fit.tau - (fit.resid < 0))
        scores = self.leverage.orthonormal.Q * psi[:, None]
        if not cov_options.by_date_too and not share_shocks(scores, times):
            return sampling
        # Shocks persist, so runs of dates stay together.
        runs = times // round(float(np.cbrt(times.max() + 1)))
        return Sampling(clusters=Groups.of({units.names[0]: units.codes[0], "runs of dates": runs}))

    @property
    def _must_resample(self) -> bool:
        """Whether the estimator, replicate weights or the user's options demand the bootstrap."""
        has_no_sandwich = not self.method.has_sandwich or self.design.replicates is not None
        return has_no_sandwich or self.method.cov_options.sets_draws

    @lazy
    def is_tied(self) -> bool:
        return ties.tied_rows(self.fit.exact_resid, self.fit.rank, self.fit.tau) > 0

    @lazy
    def _weakness(self) -> str:
        """Why a sandwich would be unreliable; empty if it would not."""
        design = self.design
        leverage = self.leverage
        tau = self.fit.tau
        if self.is_tied or ties.is_heaped(design.response, self.fit.exact_resid):
            return "the responses are tied"
        rows_needed, units_needed = self.method.sandwich_thresholds
        near = leverage.effective_rows * tau * (1 - tau)
        if near.min() < rows_needed:
            weakest = design.listed(leverage.columns[[near.argmin()]])
            return f"few rows near the quantile stand behind {weakest}"
        units = self.effective_units
        if units.min() < units_needed:
            what = "clusters" if self.sampling.times is None else "blocks of dates"
            return f"few {what} stand behind {design.listed(leverage.columns[[units.argmin()]])}"
        return ""

    @property
    def allows_nid(self) -> bool:
        """Whether the rows are independent, a sandwich is reliable, and no method is forced."""
        cov_options = self.method.cov_options
        design = self.design
        # `resamples` is set when the choice was fixed in advance, as for tests across quantiles.
        is_open = cov_options.resamples is None and not self._must_resample
        return is_open and not (self.sampling.groups or design.strata or self._weakness)

    @lazy
    def resamples(self) -> bool:
        """Whether the bootstrap is chosen, and not a sandwich."""
        cov_options = self.method.cov_options
        if self._must_resample:
            return True
        if cov_options.resamples is not None:
            return cov_options.resamples
        if self.method.prefers_sandwich:
            return False
        # The length of `clusters` is the number of ways of clustering. `sets_density` says that the
        # user gave `bandwidth`, which only a sandwich can use.
        is_two_way = len(self.sampling.clusters or ()) > 1
        return (
            bool(self._weakness) and self._is_quick and not (is_two_way or cov_options.sets_density)
        )

    @property
    def _is_quick(self) -> bool:
        """Whether a bootstrap would take no more than a few seconds."""
        design = self.design
        is_dense = non_zeros(design.matrix) is None
        columns = design.width if is_dense else _SPARSE_COLUMNS
        return bool(len(design) * max(columns, _FEWEST_COLUMNS) ** 2 <= _MOST_WORK)

    @property
    def disjoint_units(self) -> Groups | None:
        """The groups of rows that the covariance only ever sees whole; None for single rows.

        A sandwich's blocks of dates are such groups. The bootstrap's are not, since they overlap.
        """
        return self.sampling.clusters if self.resamples else self.sampling.groups

    @property
    def description(self) -> str:
        """The chosen method and the reason for it, as a phrase for the summary."""
        cov_options = self.method.cov_options
        sampling = self.sampling
        if self.design.replicates is not None:
            return "the replicate weights, since they were given"
        is_dated = sampling.times is not None
        is_grouped = sampling.clusters is not None or self.design.strata is not None
        unit = "clusters" if sampling.clusters else "rows"
        if is_dated:
            dates = self.design.dates()
            unit = "blocks of rows" if dates is None else f"blocks of dates in {dates.source}"
        if not self.method.has_sandwich:
            return f"a bootstrap of {unit}, since the response is censored"
        if self.resamples:
            return f"a bootstrap of {unit}, since {self._weakness or '`draws` or `boot` was given'}"
        sandwich = f"a sandwich by {unit}" if is_dated or is_grouped else "a kernel sandwich"
        if cov_options.sets_density:
            return f"{sandwich}, since `bandwidth` was given"
        if len(sampling.clusters or ()) > 1:
            is_given = len(self.design.clusters or ()) > 1
            cause = "a bootstrap takes only one way" if is_given else "the units share shocks"
            return f"a sandwich by two ways of clustering, since {cause}"
        if cov_options.sandwich_reason:
            return f"{sandwich}, since {cov_options.sandwich_reason}"
        if self.method.prefers_sandwich:
            return sandwich
        if self._weakness:
            return f"{sandwich}: {self._weakness}, but a bootstrap would be slow"
        return f"{sandwich}, since many {unit} stand behind every coefficient"


def degrees_of_freedom(rows: Floats, units: Floats, tau: float) -> Floats:
    """The (k,) degrees of freedom, from each coefficient's effective `rows` and `units`.

    With v = tau (1 - tau), they are ``min(units, 7 sqrt(units v), 4 rows v)``, rounded up. The
    first term is the bound for a mean (Bell and McCaffrey 2002). The second allows for the
    estimated density, which improves only with the root of the units near the quantile. The third
    matters far in a tail, where only the few rows beyond the quantile count.
    """
    variance = tau * (1 - tau)
    bounds = [units, _DF_FACTOR * np.sqrt(units * variance), rows * variance / _MOST_VARIANCE]
    return np.asarray(np.ceil(np.min(bounds, axis=0).round(_DF_DIGITS)))


def _adjusted_covariance(choice: CovarianceChoice) -> Covariance:
    """The bootstrap or a sandwich, with each coefficient's degrees of freedom and bias.

    If the responses are tied, or the draws of some coefficient do not vary, the covariance comes
    from a fit to jittered responses. A bootstrap adds the covariance of the original fit to it. The
    interval's second estimate is then the jittered fit, or for a sandwich `_coef_after_jump`.
    """
    leverage = choice.leverage
    sampling = choice.sampling
    coef = choice.fit.rule.coef[leverage.columns]
    df = degrees_of_freedom(leverage.effective_rows, choice.effective_units, choice.fit.tau)
    notes = [f"se='auto' chose {choice.description}."]

    design = choice.design
    fit = choice.fit
    second_estimate = coef  # with ties, another estimate that is as plausible
    cov, drawn = _chosen_covariance(choice, design, fit) if choice.resamples else (None, None)
    is_stuck = cov is not None and (cov.errors() <= _NO_SPREAD * np.abs(coef)).any()
    if choice.is_tied or is_stuck:
        design, fit = _jittered(choice)
        jittered_cov, _ = _chosen_covariance(choice, design, fit)
        second_estimate = fit.rule.coef[leverage.columns]
        if cov is None or drawn is None:
            cov = jittered_cov
            second_estimate = _coef_after_jump(choice, default=second_estimate)
        else:
            cov = _with_jumps(jittered_cov, cov)
            df = np.fmin(df, _df_to_cover(drawn - coef, cov.errors()))
        notes.append("Intervals and p-values also span the fit with the ties spread out.")
    if cov is None:
        cov, _ = _chosen_covariance(choice, design, fit)

    bias = choice.method.bias(design, fit, choice.panel_times)
    if bias is None:
        bias = IncidentalBias(np.zeros(len(coef)), 1.0)
    else:
        notes.append("Intervals and p-values allow for the bias of short groups' effects.")
    adjustment = IntervalAdjustment(
        df=np.clip(df, 1, cov.df),
        bias=bias.estimate + coef - second_estimate,
        widening=bias.widening,
        is_resampled=choice.resamples,
    )
    cov = replace(cov, adjustment=adjustment, lags=sampling.lags, notes=(*notes, *cov.notes))
    # `lone` marks the coefficients that depend on a single unit, and so get no standard error.
    return with_cluster_notes(cov, design, sampling.clusters, leverage.lone(choice.disjoint_units))


def _chosen_covariance(
    choice: CovarianceChoice, design: Design, fit: RegressionFit
) -> tuple[Covariance, Floats | None]:
    """The covariance by the chosen method, and the (draws, k) coefficients if it resamples.

    `design` and `fit` are the choice's own, or their jittered versions.
    """
    method = choice.method
    cov_options = method.cov_options
    sampling = choice.sampling
    if choice.resamples:
        # The choice's own design orders the rows, so that a jittered response has the same draws.
        scheme = scheme_of(choice.design, sampling, cov_options.boot, cov_options.draws)
        # With `completes`, a draw that misses a rare level still estimates its coefficient.
        drawn = method.draws(design, fit, scheme, completes=design.replicates is None)
        cov = method.covariance_of(drawn, scheme, design, fit)
        return replace(cov, df=min(cov.df, len(drawn) - 1)), drawn
    by_units = replace(
        method, cov_options=replace(cov_options, clusters=sampling.groups, lags=None)
    )
    cov = by_units.sandwich(design, fit, choice.leverage)
    if sampling.times is not None:
        cov = replace(cov, label=f"hac (blocks of {sampling.block})")
    return cov, None


def _jittered(choice: CovarianceChoice) -> tuple[Design, RegressionFit]:
    """The design with jittered responses, which have a density, and the fit to it.

    That fit estimates a quantile that lies between the tied values.
    """
    method = choice.method
    design = ties.jittered(choice.design, method.is_censored(choice.design), method.runner)
    fit = method.fit(design, choice.fit.tau)
    if np.isnan(fit.rule.coef).any() or not fit.resid.any():
        raise InferenceError(
            "The responses are tied, and with the ties spread out this quantile has no fit. Try "
            "another quantile."
        )
    return design, fit


def _coef_after_jump(choice: CovarianceChoice, default: Floats) -> Floats:
    """The (k,) coefficients at the next tied value, if the fit is near a jump; else `default`.

    The fit is near a jump if it changes when tau is raised a little, or when tau is lowered a
    little, but not both. A sandwich needs this check, since it has no draws that would show the
    jump.
    """
    tau = choice.fit.tau
    columns = choice.leverage.columns
    units = np.median(choice.effective_units)
    change = min(_NEAR_A_JUMP * np.sqrt(tau * (1 - tau) / units), tau / 2, (1 - tau) / 2)
    coef = choice.fit.rule.coef[columns]
    levels = (tau - change, tau + change)
    neighbours = [choice.method.fit(choice.design, level).rule.coef[columns] for level in levels]
    rounding = _NO_SPREAD * np.abs(coef).max()
    moved = [neighbour for neighbour in neighbours if np.abs(neighbour - coef).max() > rounding]
    return moved[0] if len(moved) == 1 else default


def _with_jumps(jittered: Covariance, tied: Covariance) -> Covariance:
    """The sum of the jittered fit's covariance and the tied fit's, which reflects its jumps."""
    identity = np.eye(len(tied.root.lacking))
    return replace(
        jittered, root=DenseRoot(np.vstack([tied.along(identity), jittered.along(identity)]))
    )


def _df_to_cover(deviations: Floats, errors: Floats) -> Floats:
    """The (k,) degrees of freedom at which a 95% t interval covers 95% of the draws.

    `deviations` has the (draws, k) draws less the estimate, and `errors` the standard errors. The
    result is infinite where a normal interval is already long enough.
    """
    needed = np.nanquantile(np.abs(deviations), _USUAL_LEVEL, axis=0) / errors
    level = (1 + _USUAL_LEVEL) / 2
    is_short = needed > special.ndtri(level)
    return np.where(is_short, np.floor(special.stdtridf(level, needed)), np.inf)
