"""The function `holdout` and its result: evaluation on repeated random splits.

`holdout` reads the arguments, and `run_holdout`, which `compare` shares, does the work.

The benchmark predicts each training sample's own quantile, or its mean. `HoldoutResult` takes its
losses and violations from `Evaluation`, in `results.base`, which defines them.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.core.types import (
    FormulaOrResponse,
    Formulas,
    Frequency,
    Missing,
    Names,
    Quantile,
    Quantiles,
    RunKeywords,
    ShowProgress,
    Table,
)
from qavg.data.entry_point import entry_point
from qavg.ensemble.learners import Learners
from qavg.evaluation.results.base import SCORES, Evaluation
from qavg.evaluation.results.many import MultiEvaluation, at_each
from qavg.evaluation.splitting.data import PreparedEvaluation, prepare
from qavg.evaluation.splitting.forecasts import forecast
from qavg.evaluation.splitting.splits import Split
from qavg.exceptions import ArgumentError
from qavg.frames.timing import TimeKeys
from qavg.model.model import Facts
from qavg.results.estimates import Tables
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from typing_extensions import Unpack

_ROW_VALUES = 6  # numbers held for a test row besides its predictions: labels, response, benchmark
_SPLIT_OVERHEAD = 1000  # bytes of Python objects, for each split

_LOWEST_LINEAR_R2 = -3  # an R-squared below this would flatten the plot on a linear scale


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HoldoutResult(Evaluation):
    """Predictions on random splits; their index is the split and the row's own label.

    `scores` are means over the splits, with Monte Carlo standard errors.
    """

    _title = "Holdout Evaluation"

    @property
    def split_scores(self) -> pd.DataFrame:
        """A row a split, and a column for each score and method."""
        loss = self.losses.groupby(level=0).mean()
        benchmark = loss.pop("benchmark")
        r2 = 1 - loss.div(benchmark.where(benchmark > 0), axis=0)
        # `_hits` is 1 for a response below its prediction, 0 above, and a fraction for a tie.
        violation_rate = self._hits.groupby(level=0).mean()
        return pd.concat([loss, r2, violation_rate], axis=1, keys=SCORES)

    @property
    def scores(self) -> pd.DataFrame:
        each = self.split_scores
        means = {name: each[name].mean(skipna=False) for name in SCORES}
        errors = {f"{name}_se": each[name].sem(skipna=False) for name in SCORES}
        return pd.DataFrame(means | errors).rename_axis("method")

    def _mean_and_error(self, values: Floats) -> tuple[float, float]:
        each = pd.Series(values, self.actual.index).groupby(level=0).mean()
        return float(each.mean()), float(each.std() / np.sqrt(len(each)))

    def _tables(self) -> Tables:
        """Each method's loss less that of the best method, paired by split."""
        loss = pd.DataFrame(self.split_scores["loss"])
        if loss.shape[1] < 2:
            return []
        best = str(loss.mean().idxmin())
        gaps = loss.sub(loss[best], axis=0).drop(columns=best)
        table = pd.DataFrame({"extra loss": gaps.mean(), "std err": gaps.sem()}).rename_axis(None)
        return [(f"Against {best}, split by split", table)]

    def _notes(self) -> list[str]:
        return ["Standard errors reflect the drawing of splits, not the drawing of the data."]

    def _plot(self, ax: "Axes | None") -> "Axes":
        ax = canvas.axes(ax, y="out-of-sample R² of each split", title=self._heading())
        r2 = self.split_scores["r2"].to_numpy()
        ax.boxplot(r2, showmeans=True)
        if (r2 < _LOWEST_LINEAR_R2).any():
            ax.set_yscale("symlog", linthresh=1)
        canvas.label_x_ticks(ax, self.predictions.columns, first=1)
        ax.axhline(0, color="grey", linewidth=0.8)
        return ax


class _HoldoutRequired(RunKeywords):
    train_size: float


class _HoldoutKeywords(_HoldoutRequired, total=False):
    repeats: int
    time: Names | None
    by: Names | None
    freq: Frequency | None
    seed: int


@overload
def holdout(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantile | None = ...,
    **options: "Unpack[_HoldoutKeywords]",
) -> HoldoutResult: ...
@overload
def holdout(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantiles,
    **options: "Unpack[_HoldoutKeywords]",
) -> MultiEvaluation[HoldoutResult]: ...
@entry_point
def holdout(
    methods: Learners,
    formula: FormulaOrResponse | Formulas,
    data: Table,
    tau: Quantile | Quantiles | None = 0.5,
    *,
    train_size: float,
    repeats: int = 200,
    time: Names | None = None,
    by: Names | None = None,
    freq: Frequency | None = None,
    missing: Missing = "drop",
    seed: int = 0,
    n_jobs: int | None = -1,
    progress: ShowProgress = "auto",
) -> HoldoutResult | MultiEvaluation[HoldoutResult]:
    """Score methods on random splits into training and test rows.

    All methods get the same splits, and learn everything again in each. The R-squared is
    ``1 - loss / loss of the training sample's own quantile``. With ``|`` in the formula, a test
    row whose group has no training row is left out of all scores, with a warning.

    Parameters
    ----------
    methods : callable, or dict of them by name
        Each is called as ``method(formula, training data, tau)``, and its result needs a
        ``predict(newdata)``. Set options with `functools.partial`.
    formula, data, tau
        As in `rq`. With ``tau=None`` the methods predict a mean, scored by squared error. A
        dict of formulas gives each method its own, by name. A lone method is run with each of them.
    train_size : int or float
        The number of training rows, or their share.
    repeats : int
        The number of splits.
    time, by, freq : optional
        As in `rq`, by name. They hold for the methods too. The splits are still random, so to judge
        forecasts of later dates, use `backtest`.
    missing, seed, progress
        As in `rq`. `seed` draws the splits.
    n_jobs : int
        The splits run on threads, or on the backend that ``joblib.parallel_config`` sets.

    Returns
    -------
    HoldoutResult, or MultiEvaluation for a sequence of quantiles

    Notes
    -----
    In R: a loop over ``rsample::mc_cv``.

    Examples
    --------
    >>> from qavg import datasets, jma, rq
    >>> wage, methods = datasets.load_wage(), {"rq": rq, "jma": jma}
    >>> result = holdout(methods, "lwage ~ educ + tenure", wage, train_size=50, repeats=10)
    >>> list(result.scores.index)
    ['rq', 'jma']
    """
    runner = Runner(seed=seed, n_jobs=n_jobs, progress=progress)
    prepared = prepare(methods, formula, data, missing, TimeKeys(time, by, freq))
    return run_holdout(prepared, tau, train_size, repeats, runner)


def run_holdout(
    prepared: PreparedEvaluation,
    tau: Quantile | Quantiles | None,
    train_size: float,
    repeats: int,
    runner: Runner,
) -> HoldoutResult | MultiEvaluation[HoldoutResult]:
    """Draw the splits, predict their test rows, and make a result at each quantile."""
    evaluation = prepared.evaluation
    if prepared.timing.keys.time is not None:  # so that the order of the rows does not matter
        evaluation = evaluation.take(prepared.timing.axis.take(evaluation.rows).order)
    n = len(evaluation.data)
    repeats = checks.repeats("repeats", repeats)
    size = training_rows(train_size, n)
    _require_memory(n, n - size, repeats, len(evaluation.methods))
    splits = [_random_split(split, n, size, runner) for split in range(repeats)]
    remedy = "Raise train_size, or use factors with more rows in a group."
    forecasts = forecast(evaluation, splits, tau, runner, remedy=remedy)
    actual = evaluation.response.iloc[forecasts.rows]
    numbers = pd.Index(forecasts.splits, name="split")
    labels = [actual.index.get_level_values(level) for level in range(actual.index.nlevels)]
    index = pd.MultiIndex.from_arrays([numbers, *labels])
    facts: Facts = [
        ("Splits", numbers.nunique()),
        ("Training rows", size),
        ("Test rows", n - size),
        ("Rows dropped", prepared.dropped),
        *forecasts.facts(),
    ]

    def evaluate(level: float | None) -> HoldoutResult:
        predicted = forecasts.at[level]
        return HoldoutResult(
            tau=level,
            predictions=pd.DataFrame(predicted.predictions, index, list(evaluation.methods)),
            actual=actual.set_axis(index),
            benchmark=pd.Series(predicted.benchmark, index),
            _subtitle=evaluation.subtitle,
            _facts=facts,
        )

    return at_each(evaluate, tau)


def training_rows(train_size: float, n: int) -> int:
    """The number of training rows among n, from a `train_size` that is a count or a share."""
    if isinstance(train_size, int | Integral):
        size = checks.count("train_size", train_size)
    else:
        size = round(n * checks.fraction("train_size", train_size))
    if not 0 < size < n:
        raise ArgumentError(
            f"train_size={train_size} must leave training and test rows, and there are {n} in all."
        )
    return size


def _random_split(number: int, n: int, size: int, runner: Runner) -> Split:
    order = runner.random(number).permutation(n)
    return Split(name=f"split {number}", train=np.sort(order[:size]), test=np.sort(order[size:]))


def _require_memory(n: int, test_rows: int, repeats: int, methods: int) -> None:
    """Raise if the splits would not fit in memory.

    Each holds the positions of its rows, and its predictions twice: alone, and stacked.
    """
    values = n + test_rows * (_ROW_VALUES + 2 * methods)
    needed = repeats * (values * limits.FLOAT + _SPLIT_OVERHEAD)
    limits.require_memory(needed, f"{repeats:,} splits of {n:,} rows", "Lower repeats.")
