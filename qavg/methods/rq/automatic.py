"""The rule behind se="auto". `python -m validation beyond defaults` measures its coverage.

1. Many independent rows behind every coefficient: nid, or with dependent rows a sandwich.
2. Otherwise the bootstrap, or a sandwich if that would take long.
3. The fewer rows or clusters stand behind a coefficient, the fewer its degrees of freedom.
4. With ties or short panels, an interval also spans an estimate that is free of their bias.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.deferred import special
from qavg.core.lazy import lazy
from qavg.data.design import Design
from qavg.data.groups import Groups
from qavg.data.sparse_matrix import non_zeros
from qavg.exceptions import InferenceError
from qavg.inference import bootstrap, ties
from qavg.inference.clustered import clustered
from qavg.inference.covariance import DenseRoot, Spread
from qavg.inference.intervals import Adjustment
from qavg.inference.leverage import Leverage
from qavg.inference.sampling import Sampling, panel_dates, share_shocks
from qavg.inference.schemes import Scheme, scheme_of
from qavg.inference.short_panels import Bias
from qavg.methods.rq.regression import Estimator, RegressionFit

# A bootstrap of more work than this takes longer than a few seconds. The work of a refit is its
# rows times its squared columns, and a sparse one costs as much as one with 30 columns.
_MOST_WORK = 1e7
_FEWEST_COLUMNS = 10
_SPARSE_COLUMNS = 30
_DF_FACTOR = 7  # in `degrees_of_freedom`, from simulations
_MOST_VARIANCE = 0.25  # tau (1 - tau) at the median
_DF_DIGITS = 6  # so that rounding does not lift a whole number
_WHOLE = 1e-9  # so that 20 rows have one beyond 0.95
_USUAL_LEVEL = 0.95
_NO_SPREAD = 1e-9  # draws that differ by this share of the coefficient differ only by rounding
_JITTER_STREAM = 2**30  # apart from those of the draws


def automatic(method: Estimator[Any], design: Design, fit: RegressionFit) -> Spread:
    if design.observations * min(fit.tau, 1 - fit.tau) < 1 - _WHOLE:
        raise InferenceError(
            f"{design.observations:,} rows are too few to have one beyond tau={fit.tau:g}, so "
            "nothing bounds that quantile. Fit one that is less extreme."
        )
    rule = _Rule(method, design, fit)
    return rule.nid() or rule.adjusted()


def degrees_of_freedom(rows: Floats, units: Floats, tau: float) -> Floats:
    """From the effective rows and independent units behind each coefficient.

    The units bound them, as for a mean (Bell and McCaffrey 2002). A quantile's error also rests on
    a density, whose estimate improves only with the root of the units near the quantile.
    Far in a tail, only the few rows beyond it count.
    """
    variance = tau * (1 - tau)
    bounds = [units, _DF_FACTOR * np.sqrt(units * variance), rows * variance / _MOST_VARIANCE]
    return np.asarray(np.ceil(np.min(bounds, axis=0).round(_DF_DIGITS)))


@dataclass(frozen=True, eq=False)
class _Rule:
    method: Estimator[Any]
    design: Design
    fit: RegressionFit

    def nid(self) -> Spread | None:
        """Where its assumptions hold."""
        request = self.method.request
        is_open = request.resamples is None and not request.sets_draws
        design = self.design
        is_independent = not (self._sampling.groups or design.strata or design.replicates)
        if not is_open or not is_independent or self._weakness:
            return None
        spread = self.method.nid(design, self.fit, self._leverage)
        return spread and spread.noting(
            "se='auto' chose nid, since many independent rows stand behind every coefficient."
        )

    def adjusted(self) -> Spread:
        """The bootstrap or a sandwich, with each coefficient's degrees of freedom and bias."""
        design = self.design
        leverage = self._leverage
        drawn = self._draws(design, self.fit) if self._resamples else None
        is_stuck = drawn is not None and bool((np.nanstd(drawn, axis=0) <= self._rounding).any())
        jitters = self._is_tied or is_stuck

        # A smooth response has a density. Its fit estimates the quantile between the tied values.
        smooth_design, smooth_fit = self._jittered if jitters else (design, self.fit)
        spread = self._spread(smooth_design, smooth_fit, None if jitters else drawn)
        df = degrees_of_freedom(leverage.rows, leverage.units(self._sampling.groups), self.fit.tau)
        if jitters and drawn is not None:
            spread = self._with_jumps(spread, drawn)
            df = np.fmin(df, _df_to_reach(drawn - self._coef(self.fit), spread.errors()))

        of_effects = self.method.bias(smooth_design, smooth_fit)
        bias = of_effects or Bias(np.zeros(len(df)), 1.0)
        adjustment = Adjustment(
            df=np.clip(df, 1, spread.df),
            bias=bias.size + self._coef(self.fit) - self._coef(smooth_fit),
            widening=bias.widening,
            is_resampled=self._resamples,
        )
        lags = None if self._sampling.times is None else self._sampling.block - 1
        notes = (*self._notes(jitters, of_effects is not None), *spread.notes)
        spread = replace(spread, adjustment=adjustment, lags=lags, notes=notes)
        return clustered(spread, design, self._sampling.clusters, leverage.lone(self._whole_units))

    # What the data shows.

    @lazy
    def _leverage(self) -> Leverage:
        return Leverage(self.design, self.fit.kept)

    @lazy
    def _sampling(self) -> Sampling:
        """With a panel's dates as a second way of clustering, if its units share shocks."""
        design = self.design
        fit = self.fit
        request = self.method.request
        sampling = self.method.sampling(design, fit)
        times = None if self._must_resample else panel_dates(design, sampling.clusters)
        if times is None or sampling.clusters is None or self._leverage.orthonormal is None:
            return sampling
        slopes = np.where(fit.resid == 0, 0.0, fit.tau - (fit.resid < 0))
        scores = self._leverage.orthonormal.Q * slopes[:, None]
        if not request.by_date_too and not share_shocks(scores, times):
            return sampling
        # Shocks persist, so runs of dates stay together.
        runs = times // round(float(np.cbrt(times.max() + 1)))
        units = sampling.clusters
        return Sampling(clusters=Groups.of({units.names[0]: units.codes[0], "runs of dates": runs}))

    @property
    def _must_resample(self) -> bool:
        has_no_sandwich = not self.method.has_sandwich or self.design.replicates is not None
        return has_no_sandwich or self.method.request.sets_draws

    @lazy
    def _is_tied(self) -> bool:
        return ties.tied_rows(self.fit.exact_resid, int(self.fit.kept.sum()), self.fit.tau) > 0

    @lazy
    def _weakness(self) -> str:
        """Why a sandwich would be unreliable; empty if it would not."""
        design = self.design
        leverage = self._leverage
        tau = self.fit.tau
        if self._is_tied or ties.is_heaped(design.response, self.fit.exact_resid):
            return "the responses are tied"
        rows_needed, units_needed = self.method.needs
        near = leverage.rows * tau * (1 - tau)
        if near.min() < rows_needed:
            weakest = design.listed(leverage.columns[[near.argmin()]])
            return f"few rows near the quantile stand behind {weakest}"
        units = leverage.units(self._sampling.groups)
        if units.min() < units_needed:
            what = "clusters" if self._sampling.times is None else "blocks of dates"
            return f"few {what} stand behind {design.listed(leverage.columns[[units.argmin()]])}"
        return ""

    @lazy
    def _resamples(self) -> bool:
        request = self.method.request
        if self._must_resample:
            return True
        if request.resamples is not None:
            return request.resamples
        is_two_way = len(self._sampling.clusters or ()) > 1
        return bool(self._weakness) and self._is_quick and not (is_two_way or request.sets_density)

    @property
    def _is_quick(self) -> bool:
        design = self.design
        is_dense = non_zeros(design.matrix) is None
        columns = design.width if is_dense else max(len(design.names) ** 0.5, _SPARSE_COLUMNS)
        return bool(len(design) * max(columns, _FEWEST_COLUMNS) ** 2 <= _MOST_WORK)

    @property
    def _whole_units(self) -> Groups | None:
        """Those within which the errors see no variation. Blocks that are drawn overlap."""
        return self._sampling.clusters if self._resamples else self._sampling.groups

    # The covariance.

    @lazy
    def _scheme(self) -> Scheme:
        request = self.method.request
        return scheme_of(self.design, self._sampling, request.boot, request.draws)

    def _draws(self, design: Design, fit: RegressionFit) -> Floats:
        return self.method.draws(design, fit, self._scheme, completes=design.replicates is None)

    def _spread(self, design: Design, fit: RegressionFit, drawn: Floats | None) -> Spread:
        if self._resamples:
            drawn = self._draws(design, fit) if drawn is None else drawn
            spread = self.method.spread_of(drawn, self._scheme, design, fit)
            return replace(spread, df=min(spread.df, len(drawn) - 1))
        sampling = self._sampling
        request = replace(self.method.request, clusters=sampling.groups, lags=None)
        spread = replace(self.method, request=request).sandwich(design, fit, self._leverage)
        if sampling.times is None:
            return spread
        return replace(spread, label=f"hac (blocks of {sampling.block})")

    # Ties.

    @lazy
    def _jittered(self) -> tuple[Design, RegressionFit]:
        random = self.method.runner.random(_JITTER_STREAM)
        design = ties.jittered(self.design, self.method.is_censored(self.design), random)
        fit = self.method.fit(design, self.fit.tau)
        if np.isnan(fit.rule.coef).any() or not fit.resid.any():
            raise InferenceError(
                "The responses are tied, and with the ties spread out this quantile has no fit. "
                "Try another quantile."
            )
        return design, fit

    @property
    def _rounding(self) -> Floats:
        """A change of each coefficient that is too small to be more than rounding."""
        return np.asarray(_NO_SPREAD * np.abs(self._coef(self.fit)))

    def _with_jumps(self, smooth: Spread, drawn: Floats) -> Spread:
        """Add the spread of the fit itself, which stays put or jumps from one tie to the next."""
        jumps = bootstrap.deviations(drawn, self._scheme.scales)
        smooth_root = smooth.root.along(np.eye(drawn.shape[1]))
        return replace(smooth, root=DenseRoot(np.vstack([jumps, smooth_root])))

    def _coef(self, fit: RegressionFit) -> Floats:
        return fit.rule.coef[self._leverage.columns]

    # What the summary says.

    def _notes(self, jitters: bool, has_bias: bool) -> list[str]:
        notes = [f"se='auto' chose {self._choice}."]
        if jitters:
            notes.append("Intervals and p-values also span the fit with the ties spread out.")
        if has_bias:
            notes.append("Intervals and p-values allow for the bias of short groups' effects.")
        return notes

    @property
    def _choice(self) -> str:
        """With its reason."""
        request = self.method.request
        sampling = self._sampling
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
        if self._resamples:
            return f"a bootstrap of {unit}, since {self._weakness or '`draws` or `boot` was given'}"
        sandwich = f"a sandwich by {unit}" if is_dated or is_grouped else "a kernel sandwich"
        if request.sets_density:
            return f"{sandwich}, since `bandwidth` was given"
        if len(sampling.clusters or ()) > 1:
            is_given = len(self.design.clusters or ()) > 1
            cause = "a bootstrap takes only one way" if is_given else "the units share shocks"
            return f"a sandwich by two ways of clustering, since {cause}"
        if request.resamples is False:
            return f"{sandwich}, since a bootstrap is erratic at the ends of a smooth"
        if self._weakness:
            return f"{sandwich}: {self._weakness}, but a bootstrap would be slow"
        return f"{sandwich}, since many {unit} stand behind every coefficient"


def _df_to_reach(errors_of_draws: Floats, errors: Floats) -> Floats:
    """The degrees of freedom with which a 95% interval is as long as 95% of those errors."""
    needed = np.nanquantile(np.abs(errors_of_draws), _USUAL_LEVEL, axis=0) / errors
    level = (1 + _USUAL_LEVEL) / 2
    is_short = needed > special.ndtri(level)
    return np.where(is_short, np.floor(special.stdtridf(level, needed)), np.inf)
