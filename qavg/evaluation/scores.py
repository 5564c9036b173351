"""What the results of `holdout` and `backtest` share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from qavg.core.violations import hits, sides, typical
from qavg.data.calls import entry_point
from qavg.data.specify import refuse_reordered
from qavg.exceptions import DataError
from qavg.results import plots
from qavg.results.by_quantile import ByQuantile
from qavg.results.summary import Summary

SCORES = ["loss", "r2", "violation_rate"]


@entry_point
def check_loss(actual: Any, predicted: Any, tau: float, *, weights: Any = None) -> float:
    """The mean of ``r * (tau - (r < 0))`` over the errors ``r = actual - predicted``.

    Values are matched by position. Also known as the pinball or tick loss.

    Examples
    --------
    >>> check_loss([1.0, 3.0], [2.0, 2.0], tau=0.25)
    0.5
    """
    if isinstance(actual, pd.Series):
        refuse_reordered(predicted, actual.index, "predicted")
        refuse_reordered(weights, actual.index, "weights")
    actual, predicted = np.asarray(actual, float), np.asarray(predicted, float)
    if actual.ndim != 1 or predicted.shape not in (actual.shape, ()):
        raise DataError(
            f"actual and predicted must be flat and of one length, not {actual.shape} and "
            f"{predicted.shape}."
        )
    if weights is not None:
        weights = _weights(weights, len(actual))
        used = weights > 0  # a weight of 0 removes a row, whatever it holds
        actual, predicted, weights = (
            actual[used],
            np.broadcast_to(predicted, used.shape)[used],
            weights[used],
        )
    return float(
        np.average(row_loss(actual - predicted, checks.fraction("tau", tau)), weights=weights)
    )


def _weights(given: ArrayLike, n: int) -> Floats:
    weights = np.asarray(given, float)
    valid = weights.shape in ((), (n,)) and np.isfinite(weights).all() and (weights >= 0).all()
    if not valid or not weights.any():
        raise DataError(
            f"weights must be one number or one for each of the {n} rows: finite, not negative, "
            "and not all 0."
        )
    return np.broadcast_to(weights, n)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation(ABC):
    """Out-of-sample predictions of several methods.

    Attributes
    ----------
    predictions : DataFrame
        A column a method.
    actual : Series
        The responses that were predicted.
    benchmark : Series
        Each training sample's own quantile, or its mean, which the R-squared is measured against.
    """

    tau: Any
    predictions: pd.DataFrame
    actual: pd.Series
    benchmark: pd.Series
    _formula: str
    _facts: list[tuple[str, Any]]
    _ranked: bool = False

    @property
    @abstractmethod
    def scores(self) -> pd.DataFrame:
        """A row a method: `loss`, `r2` and `violation_rate`, and each one's standard error.

        The loss is the mean check loss, or the mean squared error if `tau` is None. A violation
        is a response below its prediction, so the rate should be near `tau`. One that equals its
        prediction counts as the part of a violation that brings the rate nearest to `tau`.
        """

    @property
    def losses(self) -> pd.DataFrame:
        """Each prediction's loss, with the benchmark's as the last column."""
        errors = self.predictions.assign(benchmark=self.benchmark.to_numpy()).rsub(
            self.actual.to_numpy(), axis=0
        )
        return pd.DataFrame(row_loss(errors.to_numpy(), self.tau), errors.index, errors.columns)

    @property
    def violations(self) -> pd.DataFrame:
        """Where the response fell below the prediction."""
        return self._sides < 0

    @property
    def _sides(self) -> pd.DataFrame:
        actual = self.actual.to_numpy()
        values = sides(actual[:, None], self.predictions.to_numpy(), typical(actual))
        return pd.DataFrame(values, self.predictions.index, self.predictions.columns)

    @property
    def _hits(self) -> pd.DataFrame:
        """The violations as numbers, with a share for each tie."""
        return self._sides.apply(lambda side: hits(side.to_numpy(), self.tau))

    def tidy(self) -> pd.DataFrame:
        """`scores` as a plain frame, with the columns `method` and `tau` first."""
        table = self.scores.reset_index()
        table.insert(1, "tau", self.tau)
        return table

    def summary(self) -> Summary:
        """The methods side by side."""
        scores = self.scores.rename_axis(None)
        order = [c for name in SCORES[: 2 + (self.tau is not None)] for c in (name, f"{name}_se")]
        headings = ["loss", "std err", "R-squared", "std err", "violations", "std err"]
        table = scores[order].set_axis(headings[: len(order)], axis=1)
        facts = [("Quantile", "mean" if self.tau is None else f"{self.tau:g}"), *self._facts]
        title, tables, notes = self._describe()
        if self.tau is not None and self.tau > 0.5:
            notes.append("A violation is a response below its prediction; the rate should be tau.")
        if self.tau is not None and (self._hits != self.violations).any(axis=None):
            notes.append("A response that equals its prediction counts as part of a violation.")
        return Summary(title, f"Formula: {self._formula}", facts, [("", table), *tables], notes)

    def plot_scores(self, ax: Any = None) -> Any:
        """Each method's R-squared, with two standard errors to either side; returns the Axes."""
        ax, scores = (
            plots.axes(ax, "out-of-sample R² ± 2 standard errors", title=self._heading()),
            self.scores,
        )
        return plots.bars(ax, scores["r2"], 2 * scores["r2_se"])

    def plot(self, ax: Any = None) -> Any:
        """The scores over the splits, or the forecasts over time; from `compare`, the ranking."""
        return self.plot_scores(ax) if self._ranked else self._plot(ax)

    def _rank(self) -> "Evaluation":
        order = self.scores["loss"].sort_values(kind="stable").index
        return replace(self, predictions=self.predictions[order], _ranked=True)

    def _heading(self) -> str:
        return plots.heading(self.actual.name, self.tau)

    @abstractmethod
    def _describe(self) -> tuple[str, list[tuple[str, pd.DataFrame]], list[str]]: ...

    @abstractmethod
    def _plot(self, ax: Any) -> Any: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class MultiEvaluation(ByQuantile):
    """An evaluation at several quantiles. ``result[0.05]`` is the one at a single quantile.

    Its frames have `tau` as the outer level of their columns.
    """

    _shared = ("actual",)

    def tidy(self) -> pd.DataFrame:
        """A row for each method at each quantile."""
        return pd.concat([each.tidy() for each in self._fits], ignore_index=True)

    def summary(self) -> Summary:
        """The scores at each quantile."""
        summaries = {each.tau: each.summary() for each in self._fits}
        tables = [(f"tau = {tau:g}", each.tables[0][1]) for tau, each in summaries.items()]
        first = summaries[self.tau[0]]
        return replace(first, facts=first.facts[1:], tables=tables, notes=first.notes[:1])

    def plot(self, ax: Any = None) -> Any:
        """A panel for each quantile; returns an array of Axes."""
        return self._plot_each(ax)


def at_each(evaluate: Any, tau: Any) -> Any:
    results = [evaluate(level) for level in ([None] if tau is None else checks.quantiles(tau))]
    return MultiEvaluation(results) if checks.is_sequence(tau) else results[0]
