"""`EffectFit`: the estimates of an `EffectEstimator`, and their covariance when first asked for.

The covariance comes from bootstrap draws that follow the design: its rows, clusters, strata, blocks
of dates or replicates. All m quantiles share each draw, so their covariances are joint. An
estimator may offer its influence function in place of the draws.

Each of the k effects gets its own degrees of freedom, by the rule of `rq`'s se="auto".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy import lazy
from qavg.core.lazy_scipy import special
from qavg.core.limits import guard
from qavg.core.loss import quantile
from qavg.core.parallel.runner import Runner
from qavg.data.design.groups import Groups, crossed
from qavg.exceptions import InferenceError
from qavg.inference import bootstrap
from qavg.inference.clusters import with_cluster_notes
from qavg.inference.covariance import Covariance, DenseRoot
from qavg.inference.diagnostics import ties
from qavg.inference.intervals import IntervalAdjustment
from qavg.inference.inversion import WEAK_NOTE, InvertedTest
from qavg.inference.regression import DEFAULT_DRAWS
from qavg.inference.sampling import Sampling
from qavg.inference.schemes import BootstrapScheme, scheme_of
from qavg.inference.sums import SumOverRows
from qavg.methods.distributional.estimator import EffectEstimator, Support
from qavg.methods.rq.automatic import degrees_of_freedom, require_row_beyond
from qavg.methods.rq.standard_errors import observations

E = TypeVar("E", bound=EffectEstimator, covariant=True)

_ROUNDING = 1e-11  # a draw equals the estimate within this share of a large response
_LARGE_RESPONSE = 0.99  # as a quantile of the absolute responses
_OFTEN = 0.05  # the responses count as tied if over this share of the draws equal the estimate
_USUAL_LEVEL = 0.95
_WILD = 2.0  # a draw counts as no further off than this times the distance that holds 95% of them


@dataclass(frozen=True, eq=False, kw_only=True)
class EffectFit(Generic[E]):
    """The estimates at all the quantiles of one call. The result at each quantile refers to it."""

    estimator: E
    estimates: Floats  # (m, k)
    runner: Runner
    draws: int

    @lazy
    def covariances(self) -> list[Covariance | str]:
        """At each quantile, the covariance, or the reason that there is none."""
        try:
            with guard(), self.runner.showing_if_slow("standard errors"):
                return self._covariances()
        except InferenceError as error:
            return [str(error)] * len(self.estimates)

    @lazy
    def observed(self) -> E:
        """The estimator with each row repeated as often as `freq_weights` says."""
        design = observations(self.estimator.design)
        return (
            self.estimator
            if design is self.estimator.design
            else replace(self.estimator, design=design)
        )

    @lazy
    def sums(self) -> SumOverRows:
        """The covariances of sums over the rows of `observed`."""
        return SumOverRows(self.observed.design, self._sampling)

    @lazy
    def _sampling(self) -> Sampling:
        """The independent units. For blocks of dates, the median's length serves all quantiles."""
        design = self.observed.design
        return Sampling.of(design, design.y - quantile(design.y, 0.5, design.weights), 0.5)

    def _covariances(self) -> list[Covariance | str]:
        estimator = self.observed
        support = estimator.support(self._sampling)
        if support.lone.all():
            unit = "row" if self._sampling.clusters is None else "cluster"
            raise InferenceError(
                f"Every effect rests on a single {unit}, as when only one is treated, so variation "
                f"between {unit}s cannot be measured. Use more of them, or smaller clusters."
            )
        # Spare the draws if no quantile could use them.
        require_row_beyond(support.fewest_rows, min(estimator.taus, key=lambda tau: abs(tau - 0.5)))
        influence = estimator.influence() if self.draws == DEFAULT_DRAWS else None
        if influence is None:
            covs = self._from_draws(estimator, self._sampling)
        else:
            covs = _from_influence(influence, self.sums)
        untested: Sequence[InvertedTest | None] = [None] * len(covs)
        tests = estimator.inverted_tests(self.sums) or untested
        return [
            self._adjusted(cov, tau, support, test, is_resampled=influence is None)
            for tau, cov, test in zip(estimator.taus, covs, tests, strict=True)
        ]

    def _adjusted(
        self,
        cov: Covariance,
        tau: float,
        support: Support,
        test: InvertedTest | None,
        is_resampled: bool,
    ) -> Covariance | str:
        """Give each effect its degrees of freedom, and no error if it rests on a single cluster.

        If there can be no covariance at this quantile, the reason takes its place.
        """
        adjustment = IntervalAdjustment(
            df=np.clip(degrees_of_freedom(support.rows, support.units, tau), 1, cov.df),
            bias=np.zeros(len(support.rows)),
            widening=1.0,
            is_resampled=is_resampled,
            inverted_test=test,
        )
        cov = replace(cov if test is None else cov.with_note(WEAK_NOTE), adjustment=adjustment)
        try:
            require_row_beyond(support.fewest_rows, tau)
            return with_cluster_notes(
                cov, self.observed.design, self._sampling.clusters, support.lone, takes_se=False
            )
        except InferenceError as error:
            return str(error)

    def _from_draws(self, estimator: EffectEstimator, sampling: Sampling) -> list[Covariance]:
        """The bootstrap's covariances. Two ways of clustering take three bootstraps."""
        clusters = sampling.clusters
        if clusters is None or len(clusters) == 1:
            return self._bootstrap(estimator, sampling)
        ways = [*clusters.codes, crossed(*clusters.codes)]
        samplings = [Sampling(clusters=Groups.of({"way": codes})) for codes in ways]
        by_way = [self._bootstrap(estimator, each) for each in samplings]
        return [_two_way(covs, clusters) for covs in zip(*by_way, strict=True)]

    def _bootstrap(self, estimator: EffectEstimator, sampling: Sampling) -> list[Covariance]:
        """The covariance at each quantile, from one bootstrap."""
        design = estimator.design
        scheme = scheme_of(design, sampling, "pairs", self.draws)
        drawn = self._draw(estimator, scheme)
        rounding = _ROUNDING * quantile(np.abs(design.y), _LARGE_RESPONSE)
        is_same = (np.abs(drawn - self.estimates) <= rounding) & estimator.is_gap
        # Tied responses can hold an estimate still in every draw. Its draws are then those of the
        # responses with their ties spread out.
        is_stuck = np.asarray(is_same.any(axis=0) & (is_same | np.isnan(drawn)).all(axis=0))
        if is_stuck.any():
            jittered = ties.jittered(design, np.zeros(len(design), bool), self.runner)
            spread_out = self._draw(replace(estimator, design=jittered), scheme)
            drawn = np.where(is_stuck, spread_out, drawn)
        covs = []
        for place, estimates in enumerate(self.estimates):
            deviations = drawn[:, place] - estimates
            if scheme.scales is not None or not estimator.is_gap:
                cov = bootstrap.covariance_of(deviations, scheme, len(design) - 1)
            else:
                is_tied = (is_same[:, place].mean(axis=0) > _OFTEN) & ~is_stuck[place]
                cov = _covariance_of_gaps(deviations, is_tied, scheme, len(design) - 1)
            covs.append(replace(cov, df=min(cov.df, scheme.draws - 1)))
        return covs

    def _draw(self, estimator: EffectEstimator, scheme: BootstrapScheme) -> Floats:
        """The (draws, m, k) estimates."""
        design = estimator.design
        estimator.estimates(np.ones(len(design)))  # fills its caches before threads share it
        statistic = partial(_flat_estimates, estimator)
        shape = (len(design), self.estimates.size)
        drawn = bootstrap.coefficients(statistic, scheme, self.runner, shape)
        return drawn.reshape(-1, *self.estimates.shape)


def _flat_estimates(estimator: EffectEstimator, multipliers: Floats) -> Floats:
    return estimator.estimates(multipliers).ravel()


def _covariance_of_gaps(
    deviations: Floats, is_tied: Mask, scheme: BootstrapScheme, df_resid: int
) -> Covariance:
    """The covariance of differences of quantiles, from their (draws, k) deviations.

    Such draws can be far from normal, in two ways. Under an extreme weight, a quantile may land on
    an outlier, so the few wildest draws are pulled in. And where `is_tied`, a quantile stays still
    in many draws and jumps in the others, so a normal interval may stop short of the next value.
    The standard error is then raised until a 95% interval holds 95% of the draws.
    """
    usual = np.nanquantile(np.abs(deviations), _USUAL_LEVEL, axis=0, method="higher")
    limits = np.where(is_tied, np.inf, _WILD * usual)
    cov = bootstrap.covariance_of(np.clip(deviations, -limits, limits), scheme, df_resid)
    if not is_tied.any():
        return cov
    needed = usual / special.ndtri((1 + _USUAL_LEVEL) / 2)
    factors = np.divide(needed, cov.errors(), out=np.ones(len(usual)), where=is_tied)
    note = "The responses are tied, so the standard errors allow for jumps between their values."
    return cov.of_combinations(np.diag(np.maximum(factors, 1))).with_note(note)


def _two_way(covs: tuple[Covariance, ...], clusters: Groups) -> Covariance:
    """The covariances by each way of clustering, less that by their intersections."""
    roots = [cov.along(np.eye(len(cov.root.lacking))) for cov in covs]
    return replace(
        covs[0],
        root=DenseRoot(np.vstack(roots)),
        signs=np.repeat([1.0, 1.0, -1.0], [len(root) for root in roots]),
        df=min(cov.df for cov in covs),
        label=f"boot ({' x '.join(map(str, clusters.counts))} clusters)",
    )


def _from_influence(influence: Floats, sums: SumOverRows) -> list[Covariance]:
    """The covariance at each quantile, from the rows' (n, m, k) influence."""
    n, m, k = influence.shape
    together = sums.covariance(influence.reshape(n, m * k)).compact()
    picks = np.split(np.eye(m * k), m, axis=1)
    return [together.of_combinations(pick) for pick in picks]
