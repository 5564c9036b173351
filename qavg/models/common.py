"""The steps that all methods share."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qavg.averaging.runner import Runner, checkpoint
from qavg.design import options
from qavg.design.matrix import Design
from qavg.exceptions import DataError
from qavg.results.base import Method, Result
from qavg.results.many import MultiResult
from qavg.results.rules import Rows
from qavg.solver.compile import Floats


def gather(fits: list[Result], tau: Any) -> Any:
    """One result if `tau` is a number, and all of them if it is a sequence."""
    return MultiResult(fits) if options.is_sequence(tau) else fits[0]


def run(method: Method, design: Design, tau: Any, calibrate: bool = False) -> Any:
    levels, calibrate = options.quantiles(tau), options.flag("calibrate", calibrate)
    fits = [method.fit(design, level) for level in levels]
    return gather([fit._calibrate() for fit in fits] if calibrate else fits, tau)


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
