"""What the results of the averaging methods share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.lazy import lazy
from qavg.core.types import Criterion
from qavg.ensemble.criteria import ModelWeights
from qavg.results import plots
from qavg.results.base import Result, Tables
from qavg.results.model import Facts

AVERAGE_NOTE = "The coefficients are averages, without standard errors; see bootstrap()."
_LISTED = 25  # with more candidates, only the heaviest are shown


@dataclass(frozen=True, eq=False, repr=False)
class WeightedResult(Result, ABC):
    """A weighted average of candidate models."""

    @property
    def criterion(self) -> Criterion:
        """What chose the weights."""
        return self._weighing.criterion

    @property
    def candidates(self) -> pd.DataFrame:
        """A row a candidate: its `size` in coefficients, its mean `loss`, and its `weight`.

        A cross-validated criterion adds `cv_loss`; a threshold model adds its split.
        """
        return self._table.copy()

    @property
    def model_weights(self) -> pd.Series:
        """The weight of each candidate; they are not negative and sum to 1."""
        return self._table["weight"].copy()

    @property
    @abstractmethod
    def _weighing(self) -> ModelWeights: ...

    @abstractmethod
    def _described(self) -> pd.DataFrame:
        """A row a candidate, under its name, with any columns that come before its scores."""

    @lazy
    def _table(self) -> pd.DataFrame:
        weighing = self._weighing
        table = self._described()
        table["size"] = weighing.size
        table["loss"] = weighing.mean_loss
        if weighing.cv_loss is not None:
            table["cv_loss"] = weighing.cv_loss
        table["weight"] = weighing.weights
        return table

    def _shown(self) -> pd.DataFrame:
        weights = self._weighing.weights
        if len(weights) <= _LISTED:
            return self._table
        heaviest = np.sort(np.argsort(-weights, kind="stable")[:_LISTED])
        return self._table.iloc[heaviest[weights[heaviest] > 0]]

    def _weighing_facts(self) -> Facts:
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
        return [(caption, shown.rename(index=lambda name: plots.shorten(str(name))))]

    def _notes(self) -> list[str]:
        return [AVERAGE_NOTE]


def importance_table(names: list[str], loss_with: Floats, loss_without: Floats) -> pd.DataFrame:
    table = pd.DataFrame({"loss_with": loss_with, "loss_without": loss_without}, names)
    table["importance"] = loss_without - loss_with
    return table.sort_values("importance", ascending=False, kind="stable")
