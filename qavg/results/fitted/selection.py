"""What `lasso` and `screen`, the methods that select predictors, share.

`SelectionResult` shows only the selected terms. `SelectionReader` lets new data omit the numeric
columns that were not selected.

A reader turns new data into rows of the design matrix (see `qavg.model.predictor`). This one wraps
the design's `Recipe`, whose `plain` maps each numeric column that is used as it stands to its place
in the matrix. `SelectionFit` records which terms were chosen.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from qavg.core.stored import stored
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows
from qavg.frames.frame import Frame
from qavg.frames.tables import has_names
from qavg.model.method import LinearFit
from qavg.model.model import AnyMethod, Facts, Model
from qavg.results.fitted.base import LinearResult

_NOTE = (
    "The predictors were selected on these rows. Ordinary standard errors and p-values from a "
    "refit on them are too small, and should not be read."
)


@stored("selection reader")
@dataclass(frozen=True)
class SelectionReader:
    """A `Reader` that fills absent numeric columns with 0, and lists them in `Rows.absent`.

    The `Predictor` then refuses the rows if such a column has a coefficient other than 0.
    """

    recipe: Recipe
    keywords: ClassVar[tuple[str, ...]] = ()

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        recipe = self.recipe
        if recipe.inputs and not has_names(newdata):  # a fit to (y, X), and columns by position
            return recipe.apply(newdata)
        frame = recipe.frame_of(newdata)
        # Two kinds of column are never filled: X's own intercept, which is in `constant`, and those
        # that the formula's other terms read, which are the keys of `is_text`.
        needed = {*recipe.constant, *recipe.memory.is_text}
        absent = {
            place: name
            for name, place in recipe.plain.items()
            if name not in frame and name not in needed
        }
        if not absent:
            return recipe.rows_of(frame)
        zeros = pd.DataFrame(0.0, frame.index, list(absent.values()))
        filled = pd.concat([frame.table, zeros], axis=1)
        filled.attrs = frame.table.attrs
        rows = recipe.rows_of(Frame(filled, "newdata"))
        return replace(rows, absent=absent, table=frame.table)


@dataclass(frozen=True, kw_only=True)
class SelectionFit(LinearFit):
    """A linear fit whose coefficients are 0 outside the selected terms."""

    chosen: list[int]  # the selected terms, by their positions in `design.terms`


@dataclass(frozen=True, eq=False, repr=False)
class SelectionResult(LinearResult, ABC):
    """A model on some of the terms. `params` has 0 for all the others."""

    _model: Model[AnyMethod, SelectionFit]
    _attributes_to_save = ["selected", "path"]
    _attributes_for_r = ["selected", "path"]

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
        # `places` gives the column of the design matrix for each entry of `params`.
        return self.params[is_chosen[self._model.places]].to_frame()

    def _facts(self) -> Facts:
        chosen = f"{len(self._model.fit.chosen)} of {len(self._design.terms)}"
        return [("Terms selected", chosen), *super()._facts()]

    def _notes(self) -> list[str]:
        return [_NOTE]
