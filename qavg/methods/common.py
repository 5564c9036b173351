"""The steps that all methods share: their common options, and the fit at each quantile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from qavg.core import checks
from qavg.core.parallel.runner import Runner
from qavg.core.types import Quantile, Quantiles, ShowProgress
from qavg.data.building.build import DataOptions
from qavg.data.design.design import Design
from qavg.ensemble.folds import LeftOut
from qavg.model.joint import rearranged
from qavg.model.method import Fit, JointFit, JointMethod, Method
from qavg.model.model import AnyMethod, Model
from qavg.results.fitted.base import Result
from qavg.results.many import MultiResult

M = TypeVar("M", bound=AnyMethod)
F = TypeVar("F", bound=Fit)
JM = TypeVar("JM", bound=JointMethod[Any])
J = TypeVar("J", bound=JointFit)
R = TypeVar("R", bound=Result)


@dataclass(frozen=True, kw_only=True)
class CommonOptions(DataOptions):
    """The options that mean the same in every model: those of reading the data, and these."""

    calibrate: bool = False
    seed: int = 0
    n_jobs: int | None = -1
    progress: ShowProgress = "auto"

    @property
    def runner(self) -> Runner:
        return Runner(seed=self.seed, n_jobs=self.n_jobs, progress=self.progress)


def run(
    result: Callable[[Model[M, F]], R],
    method: M,
    design: Design,
    tau: Quantile | Quantiles,
    options: CommonOptions,
) -> R | MultiResult[R]:
    """Fit a method at each quantile, and make a `result` of each fit."""
    levels = checks.quantiles(tau)
    fit_at = partial(_fit_at, method, design, checks.flag("calibrate", options.calibrate))
    runner = method.runner
    if len(levels) > 1 and runner.has_workers:
        found = list(runner.spread(fit_at, levels, "quantiles"))
    else:
        found = []
        with runner.if_slow("quantiles", len(levels)) as progress:
            for level in levels:
                found.append(fit_at(level))
                if progress is not None:
                    progress.done += 1
    return gather([result(each.model(method, design)) for each in found], tau)


def run_together(
    result: Callable[[Model[JM, J]], R],
    method: JM,
    design: Design,
    tau: Quantile | Quantiles,
    options: CommonOptions,
) -> R | MultiResult[R]:
    """`run`, for a method that fits all the quantiles at once."""
    levels = checks.quantiles(tau)
    calibrate = checks.flag("calibrate", options.calibrate)
    with method.runner.if_slow("fitting"):
        fits = method.fit_together(design, levels)
        models = [Model(method=method, design=design, fit=fit) for fit in fits]
        if calibrate:
            models = [model.calibrated() for model in models]
    if method.never_crosses and len(levels) > 1:
        shifts = np.array([model.shift for model in models])
        rules = rearranged([fit.rule for fit in fits], levels, shifts)
        models = [
            replace(model, fit=replace(model.fit, rule=rule))
            for model, rule in zip(models, rules, strict=True)
        ]
    return gather([result(model) for model in models], tau)


def run_for_mean(result: Callable[[Model[M, F]], R], method: M, design: Design) -> R:
    with method.runner.if_slow("fitting"):
        return result(Model(method=method, design=design, fit=method.fit_mean(design)))


def gather(results: Sequence[R], tau: Quantile | Quantiles) -> R | MultiResult[R]:
    """One result if `tau` is a number, and all of them if it is a sequence."""
    return MultiResult(results) if checks.is_sequence(tau) else results[0]


@dataclass(frozen=True, kw_only=True)
class _WorkerFit(Generic[F]):
    """A model without the method and the design: all that a worker has to send back."""

    fit: F
    shift: float
    calibrated_on: LeftOut | None

    def model(self, method: M, design: Design) -> Model[M, F]:
        return Model(
            method=method,
            design=design,
            fit=self.fit,
            shift=self.shift,
            calibrated_on=self.calibrated_on,
        )


def _fit_at(method: Method[F], design: Design, calibrate: bool, tau: float) -> _WorkerFit[F]:
    model = Model(method=method, design=design, fit=method.fit(design, tau))
    if calibrate:
        model = model.calibrated()
    return _WorkerFit(fit=model.fit, shift=model.shift, calibrated_on=model.calibrated_on)
