"""A member that is a regressor in scikit-learn's style.

How another package's regressor is told the quantile, within any pipelines and searches.
"""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.checks import TAU_DIGITS
from qavg.core.loss import mean_loss
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError
from qavg.methods.stack.members import predictors, takes, weighted

Estimator: TypeAlias = Any  # another package's object, with `fit` and `predict`

# The names of the quantile in this package, scikit-learn, quantile-forest and sklearn-quantile.
_QUANTILE_NAMES = ("tau", "quantile", "default_quantiles", "q")
_LIGHTGBM_OBJECTIVE = ("objective", "objective_type", "app", "application", "loss")  # synonyms
_WRAPPED = ("estimator", "regressor")  # where a search, or a transformed target, has its regressor
_GRIDS = ("param_grid", "param_distributions")
_ROUNDING = 1e-9  # of a transformed response's range
_HOW = (
    "Choose a quantile loss, or give a function of tau that makes the regressor, such as "
    "lambda tau: Regressor(level=tau)."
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


def is_regressor(method: object) -> bool:
    return hasattr(method, "fit") and hasattr(method, "predict") and not isinstance(method, type)


def parameters(estimator: Estimator) -> dict[str, Any]:
    if hasattr(estimator, "get_params"):
        return dict(estimator.get_params())
    return dict(getattr(estimator, "__dict__", {}))


class NestedEstimator(NamedTuple):
    """An estimator within another."""

    estimator: Estimator
    prefix: str  # of its parameters, in the outermost one
    fit_prefix: str  # of the keywords of its `fit`: pipelines want one, and other wrappers none


def layers(estimator: Estimator) -> list[NestedEstimator]:
    """From the estimator itself down to the regressor that predicts."""
    found = [NestedEstimator(estimator, "", "")]
    while True:
        outer = found[-1]
        own = parameters(outer.estimator)
        wrapped = [name for name in _WRAPPED if is_regressor(own.get(name))]
        if isinstance(own.get("steps"), list | tuple):
            name, step = own["steps"][-1]
            found.append(
                NestedEstimator(step, f"{outer.prefix}{name}__", f"{outer.fit_prefix}{name}__")
            )
        elif wrapped:
            found.append(
                NestedEstimator(own[wrapped[0]], f"{outer.prefix}{wrapped[0]}__", outer.fit_prefix)
            )
        else:
            return found


@dataclass(frozen=True, repr=False)
class CheckLossScorer:
    """A search's `scoring`. Its default, R-squared, would choose what is nearest the mean."""

    tau: float

    def __call__(
        self, estimator: Estimator, X: object, y: Floats, sample_weight: Floats | None = None
    ) -> float:
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        return -float(mean_loss(y - np.ravel(estimator.predict(X)), self.tau, weights))

    def __repr__(self) -> str:
        return "<check loss>"


def quantile_settings(estimator: Estimator, tau: float, y: Floats) -> dict[str, object]:
    """The parameters that make it predict this quantile of y."""
    *wrappers, last = layers(estimator)
    taus = []  # of the response that each wrapper is given
    for wrapper in wrappers:
        taus.append(tau)
        own = parameters(wrapper.estimator)
        _refuse_reversing(own, y)
        y, is_reversed = _transformed(own, y)
        tau = round(1 - tau, TAU_DIGITS) if is_reversed else tau
    settings = {
        last.prefix + name: value for name, value in _of_regressor(last.estimator, tau).items()
    }
    for wrapper, own_tau in zip(wrappers, taus, strict=True):
        own = parameters(wrapper.estimator)
        for searched, _ in _searched(own):
            whole_name = f"{wrapper.prefix}estimator__{searched}__"
            if any(f"{name}__".startswith(whole_name) for name in settings):
                raise ArgumentError(
                    f"The search tries values of {searched!r}, which would undo the quantile that "
                    "it is given. Take that out, or give a function of tau that makes the search."
                )
        if "scoring" in own and own["scoring"] is None:
            settings[wrapper.prefix + "scoring"] = CheckLossScorer(own_tau)
    return settings


def _refuse_reversing(search: Mapping[str, Any], y: Floats) -> None:
    """All of a search's candidates get one quantile, so none may turn the response over."""
    for name, values in _searched(search):
        path, _, option = f"estimator__{name}".rpartition("__")
        if option not in ("func", "transformer") or f"{path}__inverse_func" not in search:
            continue
        own = parameters(search[path])
        plain = own | {"func": None, "transformer": None}
        _, is_reversed = _transformed(own, y)
        if any(_transformed(plain | {option: value}, y)[1] != is_reversed for value in values):
            raise ArgumentError(
                f"The search tries a {name!r} that reverses the order of the responses, and so "
                "their quantiles. Give each transformation a member of its own."
            )


def _transformed(own: Mapping[str, Any], y: Floats) -> tuple[Floats, bool]:
    """The response that a wrapper with these parameters hands on, and whether it is reversed."""
    column = y[:, None].copy()
    if "inverse_func" not in own:
        return y, False
    if own["transformer"] is not None:
        column = copy.deepcopy(own["transformer"]).fit(column).transform(column)
    elif own["func"] is not None:
        column = own["func"](column)
    handed = np.ravel(column)
    steps = np.diff(handed[np.argsort(y)])
    rounding = _ROUNDING * np.ptp(handed)
    if (steps > rounding).any() and (steps < -rounding).any():
        raise ArgumentError(
            "The transformation of the target both rises and falls over the responses, so no "
            "quantile of it is one of the response. Use one that only rises or only falls."
        )
    return handed, bool((steps < -rounding).any())


def _searched(own: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The names and values in a search's grid, or in its list of grids."""
    for option in _GRIDS:
        grids = own.get(option) or []
        for grid in [grids] if isinstance(grids, Mapping) else grids:
            yield from grid.items()


def _of_regressor(estimator: Estimator, tau: float) -> dict[str, object]:
    """A booster that was left at its default loss gets the check loss too."""
    own = parameters(estimator)
    objectives = [own.get(name) for name in _LIGHTGBM_OBJECTIVE]
    if "num_leaves" in own and all(name in (None, "quantile") for name in objectives):  # LightGBM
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
