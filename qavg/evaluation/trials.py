"""Fits every method on each training sample, and predicts its test rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import constant_fit
from qavg.core.parallel.piece import as_piece, checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data import specify
from qavg.data.build import Reading, build, column_of
from qavg.data.curves.reading import as_long
from qavg.data.curves.source import column_names
from qavg.data.design import Design
from qavg.exceptions import (
    ArgumentError,
    DataError,
    DataWarning,
    EvaluationError,
    FormulaError,
    QavgError,
    _warn,
)
from qavg.formula.evaluate import BUILT_IN, Evaluator, Memory
from qavg.formula.scope import bind, text_of
from qavg.formula.syntax import parse
from qavg.frames.columns import as_numbers
from qavg.frames.frame import PART, Frame
from qavg.frames.names import quote
from qavg.frames.tables import to_pandas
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

    def run(
        self, trials: Sequence[Trial], tau: Any, runner: Runner, spreads: bool = False
    ) -> list[Outcome]:
        run_one = partial(_run_trial, self, tau, spreads)
        return list(runner.spread(run_one, trials, "training samples"))


class Prepared(NamedTuple):
    """A job, and what only the caller needs to know of it."""

    job: Job
    design: Design  # of all the usable rows
    predictors: list[str]  # the columns that some method predicts from


def takes_series(method: object) -> bool:
    return bool(getattr(getattr(method, "func", method), "takes_series", False))


def prepare(methods: Any, formula: Any, data: Any, missing: str) -> Prepared:
    """Settle the rows that all methods get: those with no missing value in the formula."""
    methods, text = named(methods), text_of(formula)
    table = to_pandas(data) if text is not None else _joined(formula, data)
    if text is None:
        text = f"{quote(str(table.columns[-1]))} ~ ."
    frame, (left, right) = Frame(table), parse(text)
    if left is None:  # a series alone
        text, left = f"{text} ~ 1", right
    candidates = [parse(model)[1] for model in _candidate_formulas(methods)]
    text = bind(text, [left, right, *candidates], frame.place, BUILT_IN)
    weights, by = (_named_in(methods, option) for option in ("weights", "by"))
    design = build(
        text,
        table,
        Reading(_in_use(weights, frame), missing),
        extras={f"{name} (an option)": name for name in [*weights, *by]},
        reserved=_reserved(methods),
    )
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
    built = [node for term, _ in design.recipe.built for node, _ in term]
    used = [name for node in (*built, *candidates) for name in node.names()]
    predictors = [*design.recipe.plain, *used, *by]
    return Prepared(Job(methods, text, usable, design.rows, response), design, predictors)


def _joined(y: Any, X: Any) -> pd.DataFrame:
    """(y, X) as one frame, with the response last."""
    frame, name = Frame(specify.table_of(y, X), "X"), specify.response_name(y)
    design = build(y, X, Reading())
    own = [design.names[0]] if design.intercept and not design.recipe.intercept else []
    while name in frame:
        name += "_"
    table = frame.table.set_axis(frame.names, axis=1).drop(columns=own)
    response = pd.DataFrame({name: as_numbers(specify.per_row(y, "y", frame), name)}, table.index)
    return pd.concat([table, response], axis=1)


def _options(methods: Methods, option: str) -> list[Any]:
    """Each value that a partial gives to an option."""
    partials = [method for method in methods.values() if isinstance(method, partial)]
    return [method.keywords[option] for method in partials if option in method.keywords]


def _named_in(methods: Methods, option: str) -> list[str]:
    return [value for value in _options(methods, option) if isinstance(value, str)]


def _candidate_formulas(methods: Methods) -> list[str]:
    listed = [value for value in _options(methods, "models") if isinstance(value, list | tuple)]
    return [text for models in listed for model in models if (text := text_of(model))]


def _reserved(methods: Methods) -> list[str]:
    """The other columns that options name, which are not part of the dot."""
    reserved = _named_in(methods, "cluster")
    for curves in _options(methods, "curves"):
        long = as_long(curves)
        reserved += column_names(curves) + ([str(long.id)] if long else [])
    return reserved


def _in_use(weights: list[str], frame: Frame) -> Floats | None:
    """0 for a row that some method gives no weight, and otherwise 1."""
    columns = [as_numbers(column_of(name, "weights", frame), name) for name in weights]
    return np.all(np.not_equal(columns, 0), axis=0).astype(float) if columns else None


def _run_trial(job: Job, tau: Any, spreads: bool, trial: Trial) -> Outcome:
    predictions, scales = [], []
    with as_piece():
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
    if not takes_series(method):
        fit = method(job.formula, job.data.iloc[trial.train].copy(), tau)
        _warn_of_hidden_weights(fit)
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


def _warn_of_hidden_weights(fit: object) -> None:
    """Only a partial shows its weights in time for their zeros to be left out of the scores."""
    if isinstance(fit, Result) and fit._design.weightless:
        _warn(
            "A method gives some rows a weight of 0, but such rows are still scored. Drop them, "
            "or name the weights in a partial, as in partial(rq, weights='w').",
            DataWarning,
        )


def _spread(fit: Any, response: pd.Series) -> float:
    """The standard deviation of the left-out residuals, or of the plain ones if there are none."""
    left_out = getattr(fit, "cv_predictions", None)
    resid = fit.resid if left_out is None else response - left_out
    return float(np.nanstd(resid, ddof=1))
