"""A member that is a regressor in scikit-learn's style, and how it is told the quantile."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from qavg.data.design import Design
from qavg.data.rows import Rows
from qavg.exceptions import ArgumentError
from qavg.methods.stack.members import predictors, takes, weighted

Estimator: TypeAlias = Any  # another package's object, with `fit` and `predict`

# The names of the quantile in this package, scikit-learn, quantile-forest and sklearn-quantile.
_QUANTILE_NAMES = ("tau", "quantile", "default_quantiles", "q")
_WRAPPED = ("estimator", "regressor")  # where a search, or a transformed target, has its regressor
_HOW = (
    "Choose a quantile loss, or give a function of tau that makes the regressor, such as "
    "lambda tau: Regressor(level=tau)."
)


def is_regressor(method: object) -> bool:
    return hasattr(method, "fit") and hasattr(method, "predict") and not isinstance(method, type)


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
        prefix, last = _innermost(estimator)
        design, weights = weighted(design, takes(last.fit, "sample_weight"))
        # A pipeline wants the name of the step that they are for; other wrappers pass them on.
        steps = [f"{step}__" for step in prefix.split("__")[:-1] if step not in _WRAPPED]
        keywords = {} if weights is None else {"".join(steps) + "sample_weight": weights}
        estimator.fit(predictors(design, first=1), design.y.copy(), **keywords)
        return FittedRegressor(estimator=estimator)

    def settings(self, tau: float) -> Mapping[str, object]:
        if self.make is not None:
            return {}
        prefix, last = _innermost(self.template)
        return {prefix + name: value for name, value in _quantile_settings(last, tau).items()}

    def _unfitted(self, tau: float) -> Estimator:
        given = self.template if self.make is None else self.make(tau)
        if not is_regressor(given):
            raise ArgumentError(
                "a function of tau alone must return a regressor, with fit(X, y) and predict(X)."
            )
        estimator = _clone(given)
        settings = dict(self.settings(tau))
        for name, value in _parameters(estimator).items():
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


def _parameters(estimator: Estimator) -> dict[str, Any]:
    if hasattr(estimator, "get_params"):
        return dict(estimator.get_params())
    return dict(getattr(estimator, "__dict__", {}))


def _innermost(estimator: Estimator) -> tuple[str, Estimator]:
    """The regressor within any pipelines and searches, and the prefix of its parameters."""
    parameters = _parameters(estimator)
    inner = [(name, parameters.get(name)) for name in _WRAPPED]
    if isinstance(parameters.get("steps"), list | tuple):
        inner = [parameters["steps"][-1]]
    for name, wrapped in inner:
        if is_regressor(wrapped):
            prefix, last = _innermost(wrapped)
            return f"{name}__{prefix}", last
    return "", estimator


def _quantile_settings(estimator: Estimator, tau: float) -> dict[str, object]:
    """A booster that was left at its default loss gets the check loss too."""
    own = _parameters(estimator)
    if "num_leaves" in own and own.get("objective") in (None, "quantile"):  # LightGBM
        return {"objective": "quantile", "alpha": tau}
    if own.get("objective") in ("reg:squarederror", "reg:quantileerror"):  # XGBoost
        return {"objective": "reg:quantileerror", "quantile_alpha": tau}
    if own.get("loss") in ("squared_error", "quantile"):  # scikit-learn's two boosters
        if "quantile" in own:
            return {"loss": "quantile", "quantile": tau}
        if "alpha" in own and ("n_estimators" in own or own["loss"] == "quantile"):
            return {"loss": "quantile", "alpha": tau}
    # With another loss, or scikit-learn's dummy with another strategy, the quantile is not used.
    is_used = own.get("loss", own.get("strategy", "quantile")) == "quantile"
    for name in _QUANTILE_NAMES:
        if name in own and is_used:
            return {name: tau}
    raise ArgumentError(
        f"This {type(estimator).__name__} has no known setting for the quantile, so it would "
        f"predict something else, such as the mean. {_HOW}"
    )
