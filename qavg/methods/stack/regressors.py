"""A member that is a regressor in scikit-learn's style."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from qavg.data.design import Design
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError
from qavg.methods.stack.members import predictors, takes, weighted
from qavg.methods.stack.settings import (
    Estimator,
    is_regressor,
    layers,
    parameters,
    quantile_settings,
)


@dataclass(frozen=True, kw_only=True)
class FittedRegressor:
    estimator: Estimator
    adds_offset = False

    def predict(self, rows: Rows) -> object:
        return self.estimator.predict(predictors(rows, first=1))


@dataclass(frozen=True, kw_only=True)
class Regressor:
    """It gets the model's columns without the intercept. Just one of the first two is given."""

    template: Estimator = None
    make: Callable[[float], Estimator] | None = None
    seed: int

    def fit(self, design: Design, tau: float, is_part: bool) -> FittedRegressor:
        estimator = self._unfitted(tau)
        last = layers(estimator)[-1]
        design, weights = weighted(design, takes(last.estimator.fit, "sample_weight"))
        keywords = {}
        if weights is not None:  # as counts, since a booster limits its leaves in observations
            keywords[last.fit_prefix + "sample_weight"] = design.counts.copy()
        estimator.fit(predictors(design, first=1), design.y.copy(), **keywords)
        return FittedRegressor(estimator=estimator)

    def settings(self, tau: float) -> Mapping[str, object]:
        return quantile_settings(self.template, tau) if self.make is None else {}

    def _unfitted(self, tau: float) -> Estimator:
        given = self.template if self.make is None else self.make(tau)
        if not is_regressor(given):
            raise ArgumentError(
                "a function of tau alone must return a regressor, with fit(X, y) and predict(X)."
            )
        estimator = _clone(given)
        settings = dict(self.settings(tau))
        for name, value in parameters(estimator).items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                settings[name] = self.seed
        if hasattr(estimator, "set_params"):
            estimator.set_params(**settings)
        else:
            for name, value in settings.items():
                setattr(estimator, name, value)
        return estimator


def _clone(estimator: Estimator) -> Estimator:
    """Without any earlier fit, which a warm start would go on from."""
    clone = getattr(estimator, "__sklearn_clone__", None)
    return copy.deepcopy(estimator) if clone is None else clone()
