"""What the results of the methods that select predictors share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.results.base import LinearResult
from qavg.results.method import LinearFit
from qavg.results.model import AnyMethod, Facts, Model

_NOTE = (
    "The predictors were selected on these rows. Ordinary standard errors and p-values from a "
    "refit on them are too small, and should not be read."
)


@dataclass(frozen=True, kw_only=True)
class SelectionFit(LinearFit):
    chosen: list[int]  # the terms in the model


@dataclass(frozen=True, eq=False, repr=False)
class SelectionResult(LinearResult, ABC):
    """A model on some of the terms. `params` has 0 for all the others."""

    _model: Model[AnyMethod, SelectionFit]

    @property
    def selected(self) -> list[str]:
        """The names of the terms in the model, those in `keep` included."""
        return [self._design.terms[term].name for term in self._model.fit.chosen]

    @property
    @abstractmethod
    def path(self) -> pd.DataFrame:
        """A row for each step of the search."""

    def _coefficient_table(self) -> pd.DataFrame:
        design = self._design
        is_chosen = np.isin(np.arange(design.width), design.columns(self._model.fit.chosen))
        return self.params[is_chosen[self._model.places]].to_frame()

    def _facts(self) -> Facts:
        chosen = f"{len(self._model.fit.chosen)} of {len(self._design.terms)}"
        return [("Terms selected", chosen), *super()._facts()]

    def _notes(self) -> list[str]:
        return [_NOTE]
