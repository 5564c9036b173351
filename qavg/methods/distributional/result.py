"""The results of `uqr`, `qte` and `decompose`: estimates with intervals, and no predictions.

An `EffectResult` is one quantile of an `EffectFit`, which all the quantiles of a call share.
`MultiEffects` holds one for each quantile. `estimate` ends each of the public functions. The
private methods fill in the hooks of `qavg.results.estimates`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.types import Quantile, Quantiles
from qavg.data.design.design import Design
from qavg.inference.covariance import Covariance, or_nan, or_raise
from qavg.inference.intervals import Uncertainty
from qavg.inference.joint import JointInference
from qavg.inference.regression import DEFAULT_DRAWS, FEWEST_DRAWS
from qavg.inference.wald import WaldTest
from qavg.methods.common import CommonOptions
from qavg.methods.distributional.estimator import EffectEstimator
from qavg.methods.distributional.inference import EffectFit
from qavg.model.model import Facts, sample_facts
from qavg.results import combinations
from qavg.results.combinations import Restrictions, TTest
from qavg.results.description import ModelDescription, TermSelector
from qavg.results.estimates import InferenceResult
from qavg.results.inference import Coefficients
from qavg.results.many_estimates import MultiEstimates
from qavg.results.plots import canvas


@dataclass(frozen=True, eq=False, repr=False)
class EffectResult(InferenceResult):
    """Effects on one quantile of a distribution. Standard errors are computed when first asked for.

    Where they cannot be, they are NaN, and an `InferenceWarning` says why.
    """

    _fit: EffectFit[EffectEstimator]
    _place: int  # of this quantile among the fit's
    _attributes_for_r = ["bse"]
    _has_one_scale: ClassVar[bool] = False  # whether the effects' panels share their y axis

    @property
    def tau(self) -> float:
        """The quantile."""
        return float(self._fit.estimator.taus[self._place])

    @property
    def params(self) -> pd.Series:
        """The effects, by name."""
        estimator = self._fit.estimator
        estimates = pd.Series(self._fit.estimates[self._place], estimator.names, name="coef")
        return estimates.reindex(estimator.labels).copy()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._design)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the effects."""
        estimator = self._fit.estimator
        known = pd.DataFrame(self._cov_or_nan().matrix(), estimator.names, estimator.names)
        return known.reindex(index=estimator.labels, columns=estimator.labels)

    def wald_test(self, restrictions: Restrictions) -> WaldTest:
        """Test linear restrictions together, as `RQResult.wald_test` does."""
        return combinations.wald_test(self._coefficients(), restrictions)

    def t_test(self, restrictions: Restrictions) -> TTest:
        """Estimate and test each of some linear combinations, as `RQResult.t_test` does."""
        return combinations.t_test(self._coefficients(), restrictions)

    @property
    def _design(self) -> Design:
        return self._fit.estimator.design

    @property
    def _cov(self) -> Covariance | str:
        """The covariance, or the reason that there is none."""
        return self._fit.covariances[self._place]

    def _cov_or_nan(self) -> Covariance:
        return or_nan(self._cov, len(self._fit.estimator.names))

    def _coefficients(self) -> Coefficients:
        estimator = self._fit.estimator
        return Coefficients(
            tau=self.tau,
            labels=estimator.labels,
            names=estimator.names,
            values=self._fit.estimates[self._place],
            spread=or_raise(self._cov),
        )

    def _uncertainty(self) -> Uncertainty:
        labels = pd.Index(self._fit.estimator.labels)
        places = labels.get_indexer(pd.Index(self._fit.estimator.names))
        return self._cov_or_nan().uncertainty().placed(places, len(labels))

    @property
    def _has_intervals(self) -> bool:
        return isinstance(self._cov, Covariance)

    @property
    def _title(self) -> str:
        return self._fit.estimator.title

    @property
    def _formula(self) -> str:
        return self._design.formula

    @property
    def _description(self) -> ModelDescription:
        estimator = self._fit.estimator
        errors = self._cov.kind_for_tables if isinstance(self._cov, Covariance) else ""
        return ModelDescription.of(self._design, estimator.labels, estimator.name, errors)

    def _all_facts(self) -> Facts:
        cov = self._cov
        of_errors = cov.facts() if isinstance(cov, Covariance) else [("Standard errors", "none")]
        return [*sample_facts(self._design, self.tau), *self._facts(), *of_errors]

    def _notes(self) -> list[str]:
        cov = self._cov
        return [cov] if isinstance(cov, str) else [*cov.notes, *cov.doubts]

    def _least_squares(self) -> pd.Series:
        estimator = self._fit.estimator
        return pd.Series(estimator.at_the_mean(), estimator.names)

    def _plot_together(
        self, fits: Sequence["EffectResult"], ax: "canvas.Panels | None"
    ) -> canvas.Grid:
        return self._plot_terms(fits, ax, None)

    def _joint_inference(self, fits: Sequence["EffectResult"]) -> JointInference:
        covs = [or_raise(fit._cov) for fit in fits]
        return JointInference(
            taus=[fit.tau for fit in fits],
            names=self._fit.estimator.names,
            coef=self._fit.estimates[[fit._place for fit in fits]],
            pointwise=[cov.uncertainty() for cov in covs],
            covs=covs,
            seed=self._fit.runner.seed,
        )


R = TypeVar("R", bound=EffectResult, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class MultiEffects(MultiEstimates[R]):
    """Effects at several quantiles. Indexing by tau gives one, and iterating gives each in turn.

    An attribute of one result is here a Series or a frame with an entry for each quantile, unless
    it is the same at all of them, as `balance` is.
    """

    _shared = (
        "nobs",
        "bandwidth",
        "balance",
        "overlap",
        "propensity",
        "complier_share",
        "plot_overlap",
        "cdf",
        "plot_distributions",
    )

    def plot(
        self,
        ax: "canvas.Panels | None" = None,
        *,
        terms: TermSelector | None = None,
        uniform: bool = False,
    ) -> canvas.Grid:
        """Each effect against tau, with its 95% band and the effect on the mean.

        `terms` chooses the effects. With `uniform`, the band holds the whole curve, as in
        `conf_int`. Returns an array of Axes.
        """
        grid = super().plot(ax, terms=terms, uniform=uniform)
        if self._fits[0]._has_one_scale:
            drawn = [panel for panel in grid if panel.has_data()]
            limits = np.array([panel.get_ylim() for panel in drawn])
            for panel in drawn:
                panel.set_ylim(limits.min(), limits.max())
        return grid


def checked_draws(draws: int, design: Design) -> int:
    """Check the option `draws`."""
    checks.repeats("draws", draws, least=FEWEST_DRAWS)
    has_replicates = design.replicates is not None
    checks.refuse_unused("with `replicates`", draws=has_replicates and draws != DEFAULT_DRAWS)
    return draws


def estimate(
    result: type[R],
    estimator: EffectEstimator,
    tau: Quantile | Quantiles,
    draws: int,
    options: CommonOptions,
) -> R | MultiEffects[R]:
    """Estimate the effects, and wrap them in one `result`, or in one for each of several taus."""
    runner = options.runner
    draws = checked_draws(draws, estimator.design)
    with runner.showing_if_slow("fitting"):
        estimates = estimator.estimates(np.ones(len(estimator.design)))
    fit = EffectFit(estimator=estimator, estimates=estimates, runner=runner, draws=draws)
    results = [result(fit, place) for place in range(len(estimates))]
    return MultiEffects(results) if checks.is_sequence(tau) else results[0]
