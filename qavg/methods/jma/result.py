"""`JMAResult`: the result of `jma`, with the candidates' weights and the terms' importance.

A candidate is a quantile regression on some of the terms. The fit's `average.models` has the terms
of each, and `average.folds.rows` the row of each left-out prediction.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss
from qavg.ensemble.candidates import describe
from qavg.ensemble.criteria import ModelWeights, jackknife_weights
from qavg.methods.jma.algorithm import AverageFit, Averaging
from qavg.model.model import Facts, Model
from qavg.results.fitted.averages import WeightedResult, importance_table
from qavg.results.fitted.base import LinearResult
from qavg.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class JMAResult(LinearResult, WeightedResult):
    """A weighted average of quantile regressions."""

    _model: Model[Averaging[Any], AverageFit]

    def importance(self) -> pd.DataFrame:
        """For each term, the left-out loss of the best average of the candidates with it, and of
        those without it.

        Returns `loss_with`, `loss_without` and `importance`, their difference. Among nested
        candidates, a term shares its credit with those that enter after it.
        """
        average = self._model.fit.average
        names = []
        loss_with = []
        loss_without = []
        with self._model.working("importance"):
            resid = self._design.y[average.folds.rows] - self._candidates_left_out
            for place, term in enumerate(self._design.terms):
                holds = np.array([place in terms for terms in average.models])
                if holds.any() and not holds.all():
                    names.append(term.name)
                    loss_with.append(self._least_loss(resid[holds]))
                    loss_without.append(self._least_loss(resid[~holds]))
        return importance_table(names, np.array(loss_with), np.array(loss_without))

    @property
    def _candidates_left_out(self) -> Floats:
        return self._model.method.left_out_by_model(self._design, self._model.fit)

    def _least_loss(self, left_out_resid: Floats) -> float:
        """The mean check loss of the best average of m candidates, from their (m, n) residuals."""
        counts = self._design.counts[self._model.fit.average.folds.rows]
        weights = jackknife_weights(left_out_resid, self.tau, counts)
        return float(mean_loss(weights @ left_out_resid, self.tau, counts))

    @property
    def _weighing(self) -> ModelWeights:
        return self._model.fit.average.model_weights

    def _described(self) -> pd.DataFrame:
        names = [describe(self._design, terms) for terms in self._model.fit.average.models]
        return pd.DataFrame(index=pd.Index(names, name="model"))

    def _facts(self) -> Facts:
        if self._model.method.is_cross_validated:
            return self._weighing_facts() + self._model.left_out_facts()
        return self._weighing_facts() + super()._facts()

    def _plot(self, ax: "Axes | None") -> "Axes":
        weights = self._shown()["weight"].rename(lambda name: canvas.shorten(str(name)))
        return canvas.bars(ax, weights, "weight", self._heading())
