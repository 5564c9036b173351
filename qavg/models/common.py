"""The steps that all methods share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.design import Design
from qavg.exceptions import DataError
from qavg.results.base import Method, Result
from qavg.results.many import MultiResult
from qavg.results.rules import Rows


def gather(fits: list[Result], tau: Any) -> Any:
    """One result if `tau` is a number, and all of them if it is a sequence."""
    return MultiResult(fits) if checks.is_sequence(tau) else fits[0]


def run(method: Method, design: Design, tau: Any, calibrate: bool = False) -> Any:
    levels = checks.quantiles(tau)
    fit_at = partial(_fit_at, method, design, checks.flag("calibrate", calibrate))
    if len(levels) > 1 and method.runner.has_workers:
        sent = method.runner.spread(partial(_detached, fit_at), levels, "quantiles")
        return gather([fit._attach(design, method) for fit in sent], tau)
    fits = []
    with method.runner.if_slow("quantiles", len(levels)) as progress:
        for level in levels:
            fits.append(fit_at(level))
            if progress is not None:
                progress.done += 1
    return gather(fits, tau)


def run_for_mean(method: Method, design: Design) -> Result:
    with method.runner.if_slow("fitting"):
        return method.fit(design, None)


def _fit_at(method: Method, design: Design, calibrate: bool, tau: float) -> Result:
    fit = method.fit(design, tau)
    return fit._calibrate() if calibrate else fit


def _detached(fit_at: Callable[[float], Result], tau: float) -> Result:
    return fit_at(tau)._detach()


def refit_without_each(
    design: Design, runner: Runner, refit: Callable[[Design], Callable[[Rows], Floats]]
) -> Floats:
    """Left-out predictions the long way, for a method whose search depends on every response."""
    if len(design) < 2:
        raise DataError("Left-out predictions need at least 2 rows.")

    def one(i: int) -> float:
        checkpoint()
        rule = refit(design.take(np.delete(np.arange(len(design)), i)))
        return float(rule(design.take(np.array([i])))[0])

    return np.array(list(runner.map(one, range(len(design)), "leaving out rows")))
