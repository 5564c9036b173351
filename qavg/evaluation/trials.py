"""Fits every method on each training sample and predicts its test rows, through joblib."""

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from qavg.averaging.loss import constant_fit
from qavg.averaging.runner import Runner, as_piece, checkpoint
from qavg.design import specify
from qavg.design.build import Reading, build
from qavg.design.evaluate import Evaluator, Memory
from qavg.design.frame import PART, Frame, to_pandas
from qavg.design.scope import bind, text_of
from qavg.design.syntax import parse, quote
from qavg.design.values import Floats, Ints
from qavg.exceptions import ArgumentError, DataError, EvaluationError, FormulaError, QavgError
from qavg.functional.curves import as_long
from qavg.functional.source import column_names
from qavg.results.base import Result

Methods = dict[str, Callable[..., Any]]
RESERVED = ("actual", "benchmark")


class Trial(NamedTuple):
    """One training sample and its test rows, as positions among the usable rows."""

    name: str
    train: Ints | slice
    test: Ints | slice


class Outcome(NamedTuple):
    predictions: Floats  # (test rows, methods)
    benchmark: float
    spreads: Floats  # (methods,): of the left-out residuals, if asked for


def named(methods: Any) -> Methods:
    """One callable, a list of them or a dict, as a dict."""
    if not isinstance(methods, Mapping):
        listed = methods if isinstance(methods, list | tuple) else [methods]
        methods = {getattr(getattr(m, "func", m), "__name__", "method"): m for m in listed}
        if len(methods) < len(listed):
            raise ArgumentError("Two methods have one name; give them in a dict, by name.")
    if not methods or not all(map(callable, methods.values())):
        raise ArgumentError(
            "methods must be a function (formula, data, tau) -> result, such as csa or "
            "functools.partial(csa, k=3), or a dict of them by name."
        )
    if any("tau" in getattr(method, "keywords", ()) for method in methods.values()):
        raise ArgumentError("Give tau to holdout or backtest itself, not to a method's partial.")
    if clash := set(RESERVED) & set(methods):
        raise ArgumentError(f"The name {clash.pop()!r} is taken; give that method another.")
    return {str(name): method for name, method in methods.items()}


@dataclass(frozen=True, eq=False)
class Job:
    """All that the trials share. A cluster sends it to each worker once."""

    methods: Methods
    formula: str
    data: pd.DataFrame  # the usable rows
    rows: Ints  # their positions in the data as given
    response: pd.Series
    dropped: int
    widths: list[int]  # the columns of each term
    stop: threading.Event = field(default_factory=threading.Event)

    def __sizeof__(self) -> int:
        """Dask's joblib backend shares an argument between tasks only if it reports as large."""
        return max(sys.getsizeof(self.data), 10_000)

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, tuple(value for name, value in vars(self).items() if name != "stop")

    def run(
        self, trials: Sequence[Trial], tau: Any, runner: Runner, spreads: bool = False
    ) -> list[Outcome]:
        parallel = joblib.Parallel(runner.n_jobs, prefer="threads", return_as="generator")
        tasks = (joblib.delayed(_run_trial)(self, trial, tau, spreads) for trial in trials)
        try:
            return list(runner.track(parallel(tasks), len(trials), "training samples"))
        except BaseException:
            self.stop.set()
            raise


def prepare(methods: Any, formula: Any, data: Any, missing: str) -> Job:
    """Settle the rows that all methods get: those with no missing value in the formula."""
    methods, text = named(methods), text_of(formula)
    table = to_pandas(data) if text is not None else _joined(formula, data)
    if text is None:
        text = f"{quote(str(table.columns[-1]))} ~ ."
    frame, (left, right) = Frame(table), parse(text)
    if left is None:  # a series alone
        text, left = f"{text} ~ 1", right
    text = bind(text, [left, right], frame.place)
    extras, reserved = _columns_in_options(methods)
    design = build(text, table, Reading(missing=missing), extras=extras, reserved=reserved)
    Evaluator(frame, learned := Memory(), text.scope).variable(left)
    if learned.transforms or any(
        set(node.names()) & set(frame.place) for node in learned.constants
    ):
        raise FormulaError(
            f"The response {left.text!r} would be scaled differently in each training sample, so "
            "its predictions cannot be compared. Compute it as a column first."
        )
    usable = table.iloc[design.rows].copy()
    usable.attrs = usable.attrs | {PART: True}
    response = pd.Series(design.response, design.index, name=design.response_name)
    widths = [len(term.columns) for term in design.terms]
    return Job(methods, text, usable, design.rows, response, design.dropped, widths)


def _joined(y: Any, X: Any) -> pd.DataFrame:
    """(y, X) as one frame, with the response last."""
    frame, name = Frame(specify.table_of(y, X), "X"), specify.response_name(y)
    design = build(y, X, Reading())
    own = [design.names[0]] if design.intercept and not design.recipe.intercept else []
    while name in frame:
        name += "_"
    table = frame.table.set_axis(frame.names, axis=1).drop(columns=own)
    return table.assign(**{name: specify.per_row(y, "y", frame)})


def _columns_in_options(methods: Methods) -> tuple[dict[str, str], list[str]]:
    """The columns that partials name: those that must not be missing, and the others."""
    extras: list[str] = []
    reserved: list[str] = []
    for keywords in (m.keywords for m in methods.values() if isinstance(m, partial)):
        named = {key: value for key, value in keywords.items() if isinstance(value, str)}
        extras += [named[key] for key in ("weights", "by") if key in named]
        long = as_long(keywords.get("curves"))
        reserved += column_names(keywords.get("curves")) + ([str(long.id)] if long else [])
        reserved += [named["cluster"]] if "cluster" in named else []
    return {f"{name} (an option)": name for name in extras}, reserved


def _run_trial(job: Job, trial: Trial, tau: Any, spreads: bool) -> Outcome:
    predictions, scales = [], []
    with as_piece(job.stop):
        for name, method in job.methods.items():
            checkpoint()
            try:
                fit, values = _predict(job, trial, method, tau)
                scales.append(_spread(fit, job.response.iloc[trial.train]) if spreads else 0.0)
            except Exception as error:
                cause = str(error) if isinstance(error, QavgError) else repr(error)
                raise EvaluationError(f"{name!r} failed on {trial.name}: {cause}") from error
            predictions.append(values)
    benchmark = constant_fit(job.response.to_numpy()[trial.train], tau)
    return Outcome(np.column_stack(predictions), benchmark, np.array(scales))


def _predict(job: Job, trial: Trial, method: Any, tau: Any) -> tuple[Any, Floats]:
    test, in_time = job.data.iloc[trial.test], isinstance(trial.train, slice)
    if not getattr(getattr(method, "func", method), "takes_series", False):
        fit = method(job.formula, job.data.iloc[trial.train].copy(), tau)
    elif in_time:
        fit = method(job.response.iloc[trial.train], tau)
    else:
        raise ArgumentError("a random split breaks up a series. Use backtest.")
    if isinstance(fit, Result):
        same = np.isin(fit._design.response[-5:], job.response.to_numpy()[trial.train]).all()
        if fit.tau != tau or not same:
            raise ArgumentError(
                f"it fitted {fit._design.response_name!r} at tau={fit.tau}, but is scored on "
                f"{job.response.name!r} at tau={tau}. Pass on the formula's response, and tau."
            )
    if in_time and hasattr(fit, "forecast"):
        steps = int(job.rows[trial.test][0] - job.rows[trial.train][-1])
        values = np.asarray(fit.forecast(steps), float)[-1:]
    else:
        values = np.asarray(fit.predict(test), float).reshape(-1)
    if len(values) != len(test) or not np.isfinite(values).all():
        raise DataError(
            f"it gave {np.isfinite(values).sum()} finite predictions for {len(test)} rows. Drop "
            "the rows that have a missing value in any column that it uses."
        )
    return fit, values


def _spread(fit: Any, response: pd.Series) -> float:
    """The standard deviation of the left-out residuals, or of the plain ones if there are none."""
    left_out = getattr(fit, "cv_predictions", None)
    resid = fit.resid if left_out is None else response - left_out
    return float(np.nanstd(resid, ddof=1))
