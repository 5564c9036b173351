"""A member that is a regressor in scikit-learn's style."""

import copy
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from qavg.core.arrays import Floats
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
class RegressorMember:
    """It gets the model's columns without the intercept. Just one of the first two is given."""

    template: Estimator = None
    make: Callable[[float], Estimator] | None = None
    seed: int

    def fit(self, design: Design, tau: float, is_part: bool) -> FittedRegressor:
        estimator = self._unfitted(tau, design.y)
        last = layers(estimator)[-1]
        design, weights = weighted(design, takes(last.estimator.fit, "sample_weight"))
        keywords = {}
        if weights is not None:  # as counts, since a booster limits its leaves in observations
            keywords[last.fit_prefix + "sample_weight"] = design.counts.copy()
        with _without_routing():
            estimator.fit(predictors(design, first=1), design.y.copy(), **keywords)
        return FittedRegressor(estimator=estimator)

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        return quantile_settings(self.template, tau, y) if self.make is None else {}

    def _unfitted(self, tau: float, y: Floats) -> Estimator:
        given = self.template if self.make is None else self.make(tau)
        if not is_regressor(given):
            raise ArgumentError(
                "a function of tau alone must return a regressor, with fit(X, y) and predict(X)."
            )
        estimator = _clone(given)
        settings = dict(self.settings(tau, y))
        for name, value in parameters(estimator).items():
            # LightGBM takes n_jobs=None for every core, but the stack's n_jobs counts all threads.
            defaults = {"random_state": self.seed, "n_jobs": 1}
            if value is None and (own := name.rpartition("__")[2]) in defaults:
                settings[name] = defaults[own]
        if hasattr(estimator, "set_params"):
            estimator.set_params(**settings)
        else:
            for name, value in settings.items():
                setattr(estimator, name, value)
        return estimator


def _without_routing() -> AbstractContextManager[object]:
    """The weights go to a step by its name, which scikit-learn refuses while it routes metadata."""
    sklearn = sys.modules.get("sklearn")
    if sklearn is None:
        return nullcontext()
    context: AbstractContextManager[object] = sklearn.config_context(enable_metadata_routing=False)
    return context


def _clone(estimator: Estimator) -> Estimator:
    """Without any earlier fit, which a warm start would go on from."""
    clone = getattr(estimator, "__sklearn_clone__", None)
    return copy.deepcopy(estimator) if clone is None else clone()
