"""`StackResult`: the weights of the stacked methods, and their left-out predictions."""

from dataclasses import dataclass

import pandas as pd

from qavg.ensemble.folds import LeftOut
from qavg.methods.stack.algorithm import Stack, StackFit
from qavg.model.model import Model
from qavg.results.fitted.averages import MixtureResult


@dataclass(frozen=True, eq=False, repr=False)
class StackResult(MixtureResult):
    """A weighted average of whole methods."""

    _model: Model[Stack, StackFit]

    def _weights(self) -> pd.Series:
        return pd.Series(
            self._model.fit.stacked.weights, list(self._model.method.methods), copy=True
        )

    def _scores(self) -> pd.DataFrame:
        fit = self._model.fit
        return self._scores_of([LeftOut(fit.folds, predictions) for predictions in fit.left_out])

    def _notes(self) -> list[str]:
        """Say which parameters were set on each regressor to make it predict the quantile."""
        notes = []
        for name, method in self._model.method.methods.items():
            settings = [
                f"{key}={value!r}"
                for key, value in method.settings(self.tau, self._design.y).items()
            ]
            if settings:
                notes.append(f"{name} was given {', '.join(settings)}.")
        return notes
