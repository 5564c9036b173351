"""The results of methods that give each candidate model a weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.ensemble.candidates import Terms
from qavg.ensemble.criteria import CROSS_VALIDATED
from qavg.results import plots
from qavg.results.base import Facts, Result
from qavg.results.csa import AVERAGE_NOTE, importance_table

_LISTED = 25  # with more candidates, only the heaviest are shown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightedResult(Result):
    """A weighted average of candidate models.

    Attributes
    ----------
    criterion : str
        What chose the weights.
    """

    criterion: str
    _table: pd.DataFrame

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

    def _shown(self) -> pd.DataFrame:
        weights = self._table["weight"].to_numpy()
        if len(weights) <= _LISTED:
            return self._table
        heaviest = np.sort(np.argsort(-weights, kind="stable")[:_LISTED])
        return self._table.iloc[heaviest[weights[heaviest] > 0]]

    def _facts(self) -> Facts:
        weights = self._table["weight"]
        return [
            ("Criterion", self.criterion),
            ("Candidates", len(weights)),
            ("Mean size", f"{weights @ self._table['size']:.1f}"),
        ]

    def _tables(self) -> Sequence[tuple[str, pd.DataFrame]]:
        shown = self._shown().rename(
            columns=lambda name: name.replace("cv", "CV").replace("_", " ")
        )
        shown = shown.assign(weight=shown["weight"].round(3).map("{:.3f}".format))
        caption = "Candidates" if len(shown) == len(self._table) else "Candidates with most weight"
        return [(caption, shown.rename(index=lambda name: plots.shorten(str(name))))]

    def _notes(self) -> list[str]:
        return [AVERAGE_NOTE]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JMAResult(WeightedResult):
    """A weighted average of quantile regressions."""

    _sets: list[Terms]
    _candidates_left_out: Floats  # (m, entries); empty unless the criterion needed them
    _method: Any
    _title = "Quantile Model Averaging"

    def importance(self) -> pd.DataFrame:
        """For each term, the left-out loss of the best average of the candidates with it, and of
        those without it.

        Returns `loss_with`, `loss_without` and `importance`, their difference. Among nested
        candidates, a term shares its credit with those that enter after it.
        """
        with self._working("importance"):
            return importance_table(*self._method.importance(self))

    @property
    def _left_out_for_intervals(self) -> Floats:
        validated = self.criterion in CROSS_VALIDATED
        return self._method.cross_fitted(self) if validated else self._left_out

    def _facts(self) -> Facts:
        folds = ("Cross-validation", self._method.folds(self._design).name)
        validated = [folds, *self._left_out_facts()] if self.criterion in CROSS_VALIDATED else []
        return [*super()._facts(), *(validated or [("Check loss", self.objective)])]

    def _plot(self, ax: Any) -> Any:
        return plots.bars(plots.axes(ax, "weight", title=self._heading()), self._shown()["weight"])
