"""`FLQRResult`, the result of a quantile regression on curves.

The model is ``a + integral of b(t) (X(t) - mean(t)) dt``, and b is the slope function. Candidate J
regresses on the scores of each row's curve X on the first J principal components.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qavg.methods.flqr.algorithm import FLQR, FLQRFit
from qavg.methods.flqr.fpca import FPCAResult
from qavg.methods.jma.result import JMAResult
from qavg.model.model import Facts, Model
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class FLQRResult(JMAResult):
    """An average of quantile regressions on the first principal components of curves."""

    _model: Model[FLQR, FLQRFit]
    _attributes_to_save = ["center", "slope"]
    _attributes_for_r = ["slope"]

    @property
    def fpca(self) -> FPCAResult:
        """The components, from all training curves."""
        return self._model.method.fpca

    @property
    def center(self) -> int | None:
        """The number of components that the candidates are centred on; None if they were listed."""
        return self._model.fit.center

    @property
    def slope(self) -> pd.Series:
        """The averaged slope function, over the grid."""
        # The formula's `recipe.width` columns come first, and then the scores.
        on_scores = self._model.fit.rule.coef[self._design.recipe.width :]
        functions = self.fpca.eigenfunctions.iloc[:, : len(on_scores)]
        return pd.Series(functions.to_numpy() @ on_scores, functions.index, name="slope")

    def _described(self) -> pd.DataFrame:
        return pd.DataFrame(index=pd.Index(self._model.fit.counts, name="components"))

    def _coefficient_table(self) -> pd.DataFrame:
        """The averaged coefficients, up to the last component that has any weight."""
        largest = self._model.fit.average.models[np.flatnonzero(self._weighing.weights)[-1]]
        return self.params.iloc[self._design.columns(largest)].to_frame()

    def _facts(self) -> Facts:
        facts: Facts = [("Curves", "smoothed" if self.fpca.bandwidth else "dense")]
        if self.center is not None:
            facts.append(("Centred on", f"J = {self.center}"))
        return facts + super()._facts()

    def _plot(self, ax: "Axes | None") -> "Axes":
        ax = canvas.axes(ax, "time", "slope", self._heading())
        ax.plot(self.slope)
        ax.axhline(0, color="grey", linewidth=0.8)
        return ax
