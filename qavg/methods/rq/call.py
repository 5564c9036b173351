"""A call of `rq` with its options checked: which estimator it runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from qavg.core import checks
from qavg.core.types import Effects, Quantile, Quantiles
from qavg.data.design import Design
from qavg.data.panel_order import places_in_time
from qavg.exceptions import ArgumentError, InferenceWarning, RankWarning, _warn
from qavg.frames.frame import Frame
from qavg.inference import dependence
from qavg.inference.problem import CovarianceOptions
from qavg.methods.common import CommonOptions, gather, run
from qavg.methods.rq.algorithm import RQ, regression_quantiles, require_rows
from qavg.methods.rq.jackknife import SplitPanelJackknife
from qavg.methods.rq.location_scale import LocationScale
from qavg.methods.rq.panel import PanelEstimator, QuantileEffects, dropped_notes, short_panel_bias
from qavg.methods.rq.process.algorithm import QuantileProcess, check_size
from qavg.methods.rq.process.result import ProcessResult
from qavg.methods.rq.regression_result import inference_of
from qavg.methods.rq.result import RQResult, refuse_ranks
from qavg.methods.rq.smooth import algorithm as smooth
from qavg.methods.rq.smooth.result import SmoothResult
from qavg.methods.rq.smooth.spline import plain_regression
from qavg.results.many import MultiResult
from qavg.solver.fit import Route

Fitted: TypeAlias = RQResult | MultiResult[RQResult]


@dataclass(frozen=True, eq=False, kw_only=True)
class RQCall:
    design: Design
    route: Route
    request: CovarianceOptions
    effects: Effects
    jackknife: bool
    options: CommonOptions

    def __post_init__(self) -> None:
        if self.design.effects is None:
            checks.unused(
                "without '|' in the formula",
                effects=self.effects != "quantile",
                jackknife=self.jackknife,
            )

    def at(self, tau: Quantile | Quantiles) -> Fitted:
        if self.design.smooths:
            return self._with_smooths(tau)
        if self.design.effects is not None:
            return self._with_effects(tau)
        regression = RQ(route=self.route, request=self.request, runner=self.options.runner)
        models = regression_quantiles(self.design, checks.quantiles(tau), regression)
        return gather([RQResult(model) for model in models], tau)

    def at_every_quantile(self) -> ProcessResult:
        if self.design.smooths:
            raise ArgumentError("tau='all' does not go with smooths; give a grid of quantiles.")
        self._refuse_other_effects("tau='all'")
        checks.unused("with tau='all'", method=self.route not in ("auto", "simplex"))
        check_size(self.design)
        median = self.at(0.5)
        assert isinstance(median, RQResult)
        model = inference_of(median).model
        with self.options.runner.showing("breakpoints"):
            process = QuantileProcess.of(self.design, model.fit.kept)
        return ProcessResult(
            _process=process, _median=median, _facts=model.facts(), _fit_at=self.at
        )

    def _with_smooths(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        self._refuse_other_effects("a smooth")
        checks.unused("with smooths", method=self.route != "auto")
        refuse_ranks(design, self.request.kind)
        method = smooth.SmoothingSpline(
            route=self.route, request=self.request, runner=self.options.runner
        )
        plain_regression(method, design)  # which checks the kind of standard error
        require_rows(design, "rq")
        kept = smooth.independent_columns(design)
        smooth.require_curves(design, kept)
        if note := dependence.dropped_note(design, kept):
            _warn(note, RankWarning)
        if design.effects is not None:
            self._caution(short_panel_bias(design, level) for level in checks.quantiles(tau))
        return run(SmoothResult, method, design, tau, self.options)

    def _with_effects(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        runner = self.options.runner
        is_plain = self.effects == "quantile"
        checks.unused("with effects='location-scale'", method=not is_plain and self.route != "auto")
        estimator = QuantileEffects if is_plain else LocationScale
        panel: PanelEstimator[Any] = estimator(
            route=self.route, request=self.request, runner=runner
        )
        if self.jackknife:
            panel = SplitPanelJackknife(
                inner=panel, route=self.route, request=self.request, runner=runner
            )
        panel.check_groups(design)
        if self.request.kind == "hac":
            places_in_time(design)  # which refuses a panel without dates
        result = run(RQResult, panel, design, tau, self.options)

        results = result if isinstance(result, MultiResult) else [result]
        fits = [inference_of(each).model.fit for each in results]
        for fit in fits:
            panel.check_fit(design, fit)
        for note in dropped_notes(design, fits[0]):
            _warn(note, RankWarning)
        self._caution(text for fit in fits for text in panel.cautions(design, fit))
        return result

    def _caution(self, texts: Iterable[str]) -> None:
        """Each warning once, however many quantiles it holds at."""
        if Frame(self.design.data).is_part:  # an evaluation reads no slopes, and scores the bias
            return
        for text in filter(None, dict.fromkeys(texts)):
            _warn(text, InferenceWarning)

    def _refuse_other_effects(self, what: str) -> None:
        refused = {
            "effects='location-scale'": self.effects != "quantile",
            "jackknife=True": self.jackknife,
        }
        for option, is_asked in refused.items():
            if is_asked:
                raise ArgumentError(f"{option} does not go with {what}; leave one of them out.")
