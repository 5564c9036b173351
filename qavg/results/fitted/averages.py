"""The base classes of the results that are weighted averages.

`WeightedResult` averages candidate regressions, weighted by a criterion, as in `jma`, `flqr` and
`threshold`. `MixtureResult` averages a few whole forecasts, as in `hinges`, `stack` and `auto`.

A "left-out" prediction comes from a fit without its row, and `cv_loss` is the mean loss of those.
`violation_rate` is the share of responses below them. The hooks that these classes override, such
as `_tables`, are described in `qavg.results.estimates`. `importance_table` lays out the result of a
method's `importance()`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.types import Criterion
from qavg.ensemble.criteria import ModelWeights
from qavg.ensemble.folds import LeftOut
from qavg.model.method import JointFit
from qavg.model.model import AnyMethod, Facts, Model
from qavg.results.estimates import Tables
from qavg.results.fitted.base import Result
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


AVERAGE_NOTE = "The coefficients are averages, without standard errors; see bootstrap()."
_LISTED = 25  # with more candidates, only the heaviest are shown

Same = TypeVar("Same", bound="MixtureResult")

_WEIGHT_DIGITS = 4
_HEADINGS = {"weight": "weight", "cv_loss": "CV loss", "violation_rate": "CV violation rate"}


@dataclass(frozen=True, eq=False, repr=False)
class WeightedResult(Result, ABC):
    """A weighted average of candidate models."""

    _attributes_to_save = ["candidates", "criterion", "model_weights"]
    _attributes_for_r = ["model_weights", "candidates"]

    @property
    def criterion(self) -> Criterion:
        """What chose the weights."""
        return self._weighing.criterion

    @property
    def candidates(self) -> pd.DataFrame:
        """A row a candidate: its `size` in coefficients, its mean `loss`, and its `weight`.

        A cross-validated criterion adds `cv_loss`; a threshold model adds where it splits the rows.
        """
        return self._table.copy()

    @property
    def model_weights(self) -> pd.Series:
        """The weight of each candidate; they are not negative and sum to 1."""
        return self._table["weight"].copy()

    @property
    @abstractmethod
    def _weighing(self) -> ModelWeights:
        """The weights, with the criterion and each candidate's size and losses."""

    @abstractmethod
    def _described(self) -> pd.DataFrame:
        """A row a candidate, under its name, with any columns that come before its scores."""

    @lazy
    def _table(self) -> pd.DataFrame:
        """The frame behind `candidates`."""
        weighing = self._weighing
        table = self._described()
        table["size"] = weighing.size
        table["loss"] = weighing.mean_loss
        if weighing.cv_loss is not None:
            table["cv_loss"] = weighing.cv_loss
        table["weight"] = weighing.weights
        return table

    def _shown(self) -> pd.DataFrame:
        """The rows of `_table` to print or draw: all, or of many, those with the most weight."""
        weights = self._weighing.weights
        if len(weights) <= _LISTED:
            return self._table
        heaviest = np.sort(np.argsort(-weights, kind="stable")[:_LISTED])
        return self._table.iloc[heaviest[weights[heaviest] > 0]]

    def _weighing_facts(self) -> Facts:
        """The summary's lines on the criterion and the candidates."""
        weighing = self._weighing
        return [
            ("Criterion", weighing.criterion),
            ("Candidates", len(weighing.weights)),
            ("Mean size", f"{weighing.weights @ weighing.size:.1f}"),
        ]

    def _tables(self) -> Tables:
        shown = self._shown()
        caption = "Candidates" if len(shown) == len(self._table) else "Candidates with most weight"
        shown = shown.assign(weight=shown["weight"].round(3).map("{:.3f}".format))
        shown = shown.rename(columns=lambda name: name.replace("cv", "CV").replace("_", " "))
        return [(caption, shown.rename(index=lambda name: canvas.shorten(str(name))))]

    def _notes(self) -> list[str]:
        return [AVERAGE_NOTE]


@dataclass(frozen=True, eq=False, repr=False)
class MixtureResult(Result, ABC):
    """A weighted average of a few forecasts."""

    _model: Model[AnyMethod, JointFit]
    _attributes_to_save = ["candidates", "model_weights"]
    _attributes_for_r = ["model_weights", "candidates"]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._model.fit.tau

    @property
    def params(self) -> pd.Series:
        """The coefficients of the plane nearest to the fitted values, by least squares.

        They are average slopes, and give the predictions only if every forecast in the mixture is
        linear. With more columns than rows no plane is determined, and they are NaN.
        """
        return super().params

    @property
    def model_weights(self) -> pd.Series:
        """The weight of each method; they are not negative and sum to 1."""
        return self._weights().rename("weight").rename_axis("method")

    @property
    def candidates(self) -> pd.DataFrame:
        """A row a method: its `weight`, and its left-out `cv_loss` and `violation_rate`."""
        return self._candidates.copy()

    @abstractmethod
    def _weights(self) -> pd.Series:
        """The weight of each forecast, by name."""

    @abstractmethod
    def _scores(self) -> pd.DataFrame:
        """Each forecast's `cv_loss` and `violation_rate`, by name."""

    def _scores_of(self, each: list[LeftOut]) -> pd.DataFrame:
        """`_scores`, from each forecast's left-out predictions, in the order of `_weights`."""
        scores = [self._model.scores(left_out) for left_out in each]
        columns = {
            "cv_loss": [score.loss for score in scores],
            "violation_rate": [score.violation_rate for score in scores],
        }
        return pd.DataFrame(columns, self._weights().index)

    @lazy
    def _candidates(self) -> pd.DataFrame:
        """The frame behind `candidates`."""
        return self.model_weights.to_frame().join(self._scores())

    def _facts(self) -> Facts:
        return self._model.left_out_facts()

    def _all_tables(self) -> Tables:
        table = _with_rounded_weights(self._candidates).rename(columns=_HEADINGS)
        return [("", table), *self._tables()]

    def _tables_together(self: Same, fits: Sequence[Same]) -> Tables:
        shown = {f"{fit.tau:g}": _with_rounded_weights(fit.candidates) for fit in fits}
        tables: Tables = []
        for column, heading in _HEADINGS.items():
            table = pd.DataFrame({level: candidates[column] for level, candidates in shown.items()})
            tables.append((f"Each method's {heading}", table.rename_axis("tau")))
        return tables

    def _plot(self, ax: "Axes | None") -> "Axes":
        return canvas.bars(ax, self.model_weights, "weight", self._heading())


def _with_rounded_weights(candidates: pd.DataFrame) -> pd.DataFrame:
    """Round the weights, so that a tiny one prints as 0 and not with an exponent."""
    return candidates.assign(weight=candidates["weight"].round(_WEIGHT_DIGITS))


def importance_table(names: list[str], loss_with: Floats, loss_without: Floats) -> pd.DataFrame:
    """The frame of `importance()`, from each term's losses, with the most useful term first."""
    table = pd.DataFrame({"loss_with": loss_with, "loss_without": loss_without}, names)
    table["importance"] = loss_without - loss_with
    return table.sort_values("importance", ascending=False, kind="stable")
