"""`ScreenResult`: the fit on the selected terms, with the path that selected them.

The path is the terms in their order of entry. `qpcor` is the quantile partial correlation with
which each entered, and the extended BIC (EBIC) decides how many are kept. `then` is the option of
`screen` that averages over the selected terms by `csa` or `jma`.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.methods.screen.algorithm import Screen, ScreenFit
from qavg.model.model import Facts, Model
from qavg.results.estimates import Tables
from qavg.results.fitted.selection import SelectionResult
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS_BEYOND = 3  # the number of steps that a summary shows after the chosen one
_MOST_NAMED = 12  # the number of steps that the plot labels with their terms


@dataclass(frozen=True, eq=False, repr=False)
class ScreenResult(SelectionResult):
    """A regression, or an average, on the terms that screening selected."""

    _model: Model[Screen, ScreenFit]
    _attributes_to_save = ["average_weights", "size"]

    @property
    def size(self) -> int:
        """The number of steps of the path that are in the model."""
        return self._model.fit.size

    @property
    def path(self) -> pd.DataFrame:
        """A row for each step of the search: `variable`, `qpcor`, `loss` and `ebic`."""
        steps = self._model.fit.steps
        columns = {
            "variable": [self._design.terms[step.term].name for step in steps],
            "qpcor": [step.correlation for step in steps],
            "loss": np.array([step.loss for step in steps]) / self._design.size,
            "ebic": self._model.fit.ebic,
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(steps) + 1, name="step"), copy=True)

    @property
    def average_weights(self) -> pd.Series | None:
        """With `then`, the weights of the subset sizes or candidates; otherwise None."""
        then = self._model.fit.then
        return None if then is None else then.weights.copy()

    def _facts(self) -> Facts:
        facts: Facts = [("Method", self._model.method.method), *super()._facts()]
        then = self._model.fit.then
        if then is not None:
            facts.append(("Then", then.title.lower()))
        return facts

    def _tables(self) -> Tables:
        path = self.path
        shown = path.head(self.size + _STEPS_BEYOND).copy()
        shown[""] = np.where(shown.index == self.size, "<- chosen", "")
        return [(f"Path, {len(shown)} of {len(path)} steps", shown)]

    def _plot(self, ax: "Axes | None") -> "Axes":
        """Plot the EBIC along the path, and label the selected terms."""
        ax = canvas.axes(ax, "step", "EBIC", self._heading())
        path = self.path
        ebic = path["ebic"]
        named = path.head(min(self.size, _MOST_NAMED))
        for step, name, value in zip(named.index, named["variable"], named["ebic"], strict=True):
            label = f" {canvas.text(canvas.abridge(name))}"
            ax.annotate(label, (step, value), rotation=60, fontsize="small", clip_on=True)
        return canvas.curve_with_choice(ax, ebic.index, ebic, self.size, f"{self.size} selected")
