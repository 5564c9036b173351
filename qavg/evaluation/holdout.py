"""Evaluation on repeated random splits."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks, limits
from qavg.core.parallel.runner import Runner
from qavg.data.calls import entry_point
from qavg.evaluation.scores import SCORES, Evaluation, at_each
from qavg.evaluation.trials import Prepared, Trial, prepare
from qavg.exceptions import ArgumentError
from qavg.results import plots

_ROW_VALUES = 6
_SPLIT_OVERHEAD = 1000  # bytes of Python objects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HoldoutResult(Evaluation):
    """Predictions on random splits; their index is the split and the row's own label.

    `scores` are means over the splits, with Monte Carlo standard errors.
    """

    @property
    def split_scores(self) -> pd.DataFrame:
        """A row a split, and a column for each score and method."""
        loss = self.losses.groupby(level=0).mean()
        benchmark = loss.pop("benchmark")
        parts = (
            loss,
            1 - loss.div(benchmark.where(benchmark > 0), axis=0),
            self._hits.groupby(level=0).mean(),
        )
        return pd.concat(parts, axis=1, keys=SCORES)

    @property
    def scores(self) -> pd.DataFrame:
        each = self.split_scores
        means = {name: each[name].mean(skipna=False) for name in SCORES}
        errors = {f"{name}_se": each[name].sem(skipna=False) for name in SCORES}
        return pd.DataFrame(means | errors).rename_axis("method")

    def _describe(self) -> tuple[str, list[tuple[str, pd.DataFrame]], list[str]]:
        loss = self.split_scores["loss"]
        gaps = loss.sub(loss[best := loss.mean().idxmin()], axis=0).drop(columns=best)
        table = pd.DataFrame({"extra loss": gaps.mean(), "std err": gaps.sem()}).rename_axis(None)
        note = "Standard errors reflect the drawing of splits, not the drawing of the data."
        return (
            "Holdout Evaluation",
            [(f"Against {best}, split by split", table)] * (len(table) > 0),
            [note],
        )

    def _plot(self, ax: Any) -> Any:
        ax, r2 = (
            plots.axes(ax, y="out-of-sample R² of each split", title=self._heading()),
            self.split_scores["r2"],
        )
        ax.boxplot(r2.to_numpy(), showmeans=True)
        ax.set_xticks(np.arange(r2.shape[1]) + 1, [plots.text(name) for name in r2.columns])
        ax.axhline(0, color="grey", linewidth=0.8)
        return ax


@entry_point
def holdout(
    methods: Any, formula: Any, data: Any, tau: Any = 0.5, *, train_size: float,
    repeats: int = 200, missing: str = "drop", seed: int = 0, n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Score methods on random splits into training and test rows.

    All methods get the same splits, and learn everything again in each. The R-squared is
    ``1 - loss / loss of the training sample's own quantile``.

    Parameters
    ----------
    methods : callable, or dict of them by name
        Each is called as ``method(formula, training data, tau)``, and its result needs a
        ``predict(newdata)``. Set options with `functools.partial`.
    formula, data, tau
        As in `rq`. With ``tau=None`` the methods predict a mean, scored by squared error.
    train_size : int or float
        The number of training rows, or their share.
    repeats : int
        The number of splits.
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
    runner = Runner(seed, n_jobs, progress)
    return run_holdout(prepare(methods, formula, data, missing), tau, train_size, repeats, runner)


def training_rows(train_size: Any, n: int) -> int:
    whole = isinstance(train_size, Integral)
    size = (
        checks.count("train_size", train_size)
        if whole
        else round(n * checks.fraction("train_size", train_size))
    )
    if not 0 < size < n:
        raise ArgumentError(
            f"train_size={train_size} must leave training and test rows, and there are {n} in all."
        )
    return size


def run_holdout(prepared: Prepared, tau: Any, train_size: Any, repeats: int, runner: Runner) -> Any:
    job = prepared.job
    n, repeats = len(job.data), checks.repeats("repeats", repeats)
    size, trials = training_rows(train_size, n), []
    # Each split holds its rows' places, and each test row a label, a response and predictions.
    values = n + (n - size) * (_ROW_VALUES + 2 * len(job.methods))
    needed = repeats * (values * limits.FLOAT + _SPLIT_OVERHEAD)
    limits.require_memory(needed, f"{repeats:,} splits of {n:,} rows", "Lower repeats.")
    for split in range(repeats):
        order = runner.random(split).permutation(n)
        trials.append(Trial(f"split {split}", np.sort(order[:size]), np.sort(order[size:])))
    actual = job.response.iloc[np.concatenate([trial.test for trial in trials])]
    levels = [actual.index.get_level_values(level) for level in range(actual.index.nlevels)]
    index = pd.MultiIndex.from_arrays(
        [pd.RangeIndex(repeats, name="split").repeat(n - size), *levels]
    )
    facts = [
        ("Splits", repeats),
        ("Training rows", size),
        ("Test rows", n - size),
        ("Rows dropped", prepared.design.dropped),
    ]

    def evaluate(level: float | None) -> HoldoutResult:
        outcomes = job.run(trials, level, runner)
        return HoldoutResult(
            tau=level,
            predictions=pd.DataFrame(
                np.vstack([o.predictions for o in outcomes]), index, list(job.methods)
            ),
            actual=actual.set_axis(index),
            benchmark=pd.Series(np.repeat([o.benchmark for o in outcomes], n - size), index),
            _formula=str(job.formula),
            _facts=facts,
        )

    return at_each(evaluate, tau)
