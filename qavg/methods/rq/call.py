"""`RQCall`: picks the estimator for a call of `rq`, and refuses options that it does not take.

The estimators are the plain one, those for fixed effects or instruments, the smoothing spline, the
constrained one, and the whole quantile process.

A `Design` is the regression in numbers. Its `effects` are the fixed effects after the formula's
bar, whereas the option `effects` says how they are estimated.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from qavg.core import checks
from qavg.core.types import (
    Effects,
    Quantile,
    Quantiles,
)
from qavg.data.design.design import Design
from qavg.data.panel import places_in_time
from qavg.exceptions import ArgumentError, InferenceWarning, RankWarning, _warn
from qavg.frames.frame import Frame
from qavg.inference import collinearity
from qavg.inference.regression import CovarianceOptions
from qavg.methods.common import CommonOptions, gather, run
from qavg.methods.rq.algorithm import RQ, regression_quantiles, require_rows
from qavg.methods.rq.constrained.algorithm import (
    ConstrainedRegression,
    substitution_for,
)
from qavg.methods.rq.constrained.parsing import NamedConstraints
from qavg.methods.rq.constrained.result import ConstrainedResult
from qavg.methods.rq.instrumented import algorithm as instrumented
from qavg.methods.rq.instrumented.result import IVResult
from qavg.methods.rq.jackknife import SplitPanelJackknife
from qavg.methods.rq.location_scale import LocationScale
from qavg.methods.rq.panel import PanelEstimator, QuantileEffects, dropped_notes, short_panel_doubt
from qavg.methods.rq.process import ProcessResult, QuantileProcess
from qavg.methods.rq.regression import RegressionFit
from qavg.methods.rq.result import RQResult, refuse_ranks
from qavg.methods.rq.smooth import algorithm as smooth
from qavg.methods.rq.smooth.inference import plain_regression
from qavg.methods.rq.smooth.result import SmoothResult
from qavg.model.model import Model
from qavg.results.many import MultiResult
from qavg.solver.fit import Route
from qavg.solver.programmes.process import require_feasible_process

Fitted: TypeAlias = RQResult | MultiResult[RQResult]


@dataclass(frozen=True, eq=False, kw_only=True)
class RQCall:
    """A call of `rq` with its design built and its options checked, to be fitted at any tau."""

    design: Design
    route: Route  # the solver, from `method`
    cov_options: CovarianceOptions
    effects: Effects
    jackknife: bool
    constraints: NamedConstraints
    noncrossing: bool
    options: CommonOptions

    def __post_init__(self) -> None:
        if self.design.effects is None:
            checks.refuse_unused(
                "without '|' in the formula",
                effects=self.effects != "quantile",
                jackknife=self.jackknife,
            )

    def at(self, tau: Quantile | Quantiles) -> Fitted:
        """Fit at one quantile, or at each of a sequence."""
        if self.noncrossing and not checks.is_sequence(tau):
            raise ArgumentError(
                f"noncrossing=True orders a sequence of quantiles, but got only tau={tau}. Give "
                "several. holdout and backtest hand over all of theirs only to functools.partial("
                "rq, noncrossing=True). In stack, which sorts its quantiles itself, leave it out."
            )
        if self.design.instruments is not None:
            return self._with_instruments(tau)
        if self.design.smooths:
            return self._with_smooths(tau)
        if self.noncrossing or self.constraints.texts:
            return self._with_constraints(tau)
        if self.design.effects is not None:
            return self._with_effects(tau)
        regression = RQ(route=self.route, cov_options=self.cov_options, runner=self.options.runner)
        models = regression_quantiles(self.design, checks.quantiles(tau), regression)
        return gather([RQResult(model) for model in models], tau)

    def at_every_quantile(self) -> ProcessResult:
        """Fit the whole quantile process, for tau="all"."""
        refused = {
            "instruments": self.design.instruments is not None,
            "smooths": bool(self.design.smooths),
            "constraints": bool(self.constraints.texts),
            "noncrossing": self.noncrossing,
        }
        for what, is_asked in refused.items():
            if is_asked:
                raise ArgumentError(f"tau='all' does not go with {what}; give a grid of quantiles.")
        self._refuse_other_effects("tau='all'")
        checks.refuse_unused("with tau='all'", method=self.route not in ("auto", "simplex"))
        remedy = "Fit a grid of quantiles instead, such as tau=np.arange(1, 100) / 100."
        require_feasible_process(len(self.design), self.design.width, "tau='all'", remedy)
        median = self.at(0.5)
        assert isinstance(median, RQResult)
        model = median._model
        with self.options.runner.showing("breakpoints"):
            process = QuantileProcess.of(self.design, model.fit.kept)
        return ProcessResult(
            _process=process, _median=median, _facts=model.facts(), _fit_at=self.at
        )

    def _with_instruments(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        self._refuse_other_effects("instruments")
        checks.refuse_unused(
            "with instruments",
            constraints=bool(self.constraints.texts),
            noncrossing=self.noncrossing,
            half_life=design.forgetting is not None,
        )
        method = instrumented.InverseQuantileRegression(
            route=self.route, cov_options=self.cov_options, runner=self.options.runner
        )
        if design.effects is None:
            require_rows(design, "rq")
        else:
            method.panel_estimator()  # which checks the kind of standard error
        fits = method.fit_each(design, checks.quantiles(tau))
        for note in instrumented.dropped_notes(design, fits[0]):
            _warn(note, RankWarning)
        self._warn_once(text for fit in fits for text in instrumented.cautions(design, fit))
        return gather([IVResult(Model(method=method, design=design, fit=fit)) for fit in fits], tau)

    def _with_smooths(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        self._refuse_other_effects("a smooth")
        checks.refuse_unused("with smooths", method=self.route != "auto")
        if self.constraints.texts:
            raise ArgumentError(
                "`constraints` does not go with smooths. For a smooth's shape, write "
                "qss(x, constraint='I'). Or replace it by a spline such as ns(x, df=4)."
            )
        method = smooth.SmoothingSpline(
            route=self.route,
            cov_options=self.cov_options,
            runner=self.options.runner,
            ordered=self._ordered(tau),
            chosen=tuple(each.column for each in design.smooths if each.smoothing.penalty is None),
        )
        refuse_ranks(method, self.cov_options.kind)
        plain_regression(method, design)  # which checks the kind of standard error
        require_rows(design, "rq")
        kept = smooth.independent_columns(design)
        smooth.require_curves(design, kept)
        if note := collinearity.dropped_note(design, kept):
            _warn(note, RankWarning)
        if design.effects is not None:
            self._warn_once(short_panel_doubt(design, level) for level in checks.quantiles(tau))
        return run(SmoothResult, method, design, tau, self.options)

    def _with_constraints(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        self._refuse_other_effects("noncrossing=True" if self.noncrossing else "`constraints`")
        runner = self.options.runner
        substitution = substitution_for(design, self.constraints)
        if design.effects is None:
            require_rows(design, "rq", len(substitution.solved))
        else:
            self._warn_once(short_panel_doubt(design, level) for level in checks.quantiles(tau))
        estimator = RQ if design.effects is None else QuantileEffects
        method = ConstrainedRegression(
            inner=estimator(route=self.route, cov_options=self.cov_options, runner=runner),
            constraints=self.constraints,
            substitution=substitution,
            route=self.route,
            cov_options=self.cov_options,
            runner=runner,
            ordered=self._ordered(tau),
        )
        refuse_ranks(method, self.cov_options.kind)
        result = run(ConstrainedResult, method, design, tau, self.options)
        if (better := method.with_absorbed_dropped(design, _fits_of(result)[0])) is not None:
            result = run(ConstrainedResult, better, design, tau, self.options)
        if note := collinearity.dropped_note(design, _fits_of(result)[0].kept):
            _warn(note, RankWarning)
        return result

    def _ordered(self, tau: Quantile | Quantiles) -> tuple[float, ...]:
        """The rising quantiles that must not cross."""
        return tuple(sorted(checks.quantiles(tau))) if self.noncrossing else ()

    def _with_effects(self, tau: Quantile | Quantiles) -> Fitted:
        design = self.design
        runner = self.options.runner
        is_plain = self.effects == "quantile"
        checks.refuse_unused(
            "with effects='location-scale'", method=not is_plain and self.route != "auto"
        )
        estimator = QuantileEffects if is_plain else LocationScale
        panel: PanelEstimator[Any] = estimator(
            route=self.route, cov_options=self.cov_options, runner=runner
        )
        if self.jackknife:
            panel = SplitPanelJackknife(
                inner=panel, route=self.route, cov_options=self.cov_options, runner=runner
            )
        panel.check_groups(design)
        if self.cov_options.kind == "hac":
            places_in_time(design)  # which refuses a panel without dates
        result = run(RQResult, panel, design, tau, self.options)

        fits = _fits_of(result)
        for fit in fits:
            panel.check_fit(design, fit)
        for note in dropped_notes(design, fits[0]):
            _warn(note, RankWarning)
        self._warn_once(text for fit in fits for text in panel.cautions(design, fit))
        return result

    def _warn_once(self, texts: Iterable[str]) -> None:
        """Issue each distinct, non-empty warning once, however many quantiles it holds at."""
        # `is_part` marks the training rows of a split, as in `holdout`. Nobody reads the slopes
        # there, and any bias shows in the loss on the test rows.
        if Frame(self.design.data).is_part:
            return
        for text in filter(None, dict.fromkeys(texts)):
            _warn(text, InferenceWarning)

    def _refuse_other_effects(self, what: str) -> None:
        """Refuse the location-scale model and the jackknife, which do not go with `what`."""
        refused = {
            "effects='location-scale'": self.effects != "quantile",
            "jackknife=True": self.jackknife,
        }
        for option, is_asked in refused.items():
            if is_asked:
                raise ArgumentError(f"{option} does not go with {what}; leave one of them out.")


def _fits_of(result: Fitted) -> list[RegressionFit]:
    """The fit at each of a result's quantiles."""
    return [each._model.fit for each in (result if isinstance(result, MultiResult) else [result])]
