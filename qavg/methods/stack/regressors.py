"""The member of a stack that is a regressor in scikit-learn's style.

`RegressorMember` fits a fresh copy of the user's regressor at each quantile. Most of this module
works out which parameters make that copy predict the quantile (`_quantile_settings`). Each library
names them differently (`_regressor_settings`), and the regressor may be nested in pipelines,
hyperparameter searches and transformations of the response (`_layers`). None of those libraries is
imported: their objects are recognised by their parameters.

A "search" is a hyperparameter search, such as ``GridSearchCV``, and a "booster" a gradient boosting
model. The protocols `StackMember` and `Forecaster` are in `members`.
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
from qavg.methods.stack.members import predictor_matrix, takes_keyword, weighted_sample

Estimator: TypeAlias = Any  # another package's object, with `fit` and `predict`

# The names of the quantile in this package, scikit-learn, quantile-forest and sklearn-quantile.
_QUANTILE_NAMES = ("tau", "quantile", "default_quantiles", "q")
_LIGHTGBM_OBJECTIVE = ("objective", "objective_type", "app", "application", "loss")  # synonyms
_WRAPPED = ("estimator", "regressor")  # where a search, or a transformed target, has its regressor
_GRIDS = ("param_grid", "param_distributions")
_ROUNDING = 1e-9  # a change of this share of a transformed response's range counts as none
_REMEDY = (
    "Choose a quantile loss, or give a function of tau that makes the regressor, such as "
    "lambda tau: Regressor(level=tau)."
)


@dataclass(frozen=True, kw_only=True)
class FittedRegressor:
    """The `Forecaster` of a `RegressorMember`."""

    estimator: Estimator
    adds_offset = False

    def predict(self, rows: Rows) -> object:
        return self.estimator.predict(predictor_matrix(rows, first=1))


@dataclass(frozen=True, kw_only=True)
class RegressorMember:
    """A `StackMember` that is a regressor. It gets the design's columns without the intercept.

    Exactly one of `template` and `make` is given.
    """

    template: Estimator = None  # the user's regressor, which is copied and never changed
    make: Callable[[float], Estimator] | None = None  # the user's function of tau that makes one
    seed: int  # for any `random_state` that the user left as None

    def fit(self, design: Design, tau: float, is_part: bool) -> FittedRegressor:
        estimator = self._unfitted(tau, design.y)
        last = _layers(estimator)[-1]
        takes_weights = takes_keyword(last.estimator.fit, "sample_weight")
        design, weights = weighted_sample(design, takes_weights)
        keywords = {}
        # The weights go as numbers of observations, in which a booster measures its smallest leaf.
        if weights is not None:
            keywords[last.fit_prefix + "sample_weight"] = design.counts.copy()
        with _without_routing():
            estimator.fit(predictor_matrix(design, first=1), design.y.copy(), **keywords)
        return FittedRegressor(estimator=estimator)

    def settings(self, tau: float, y: Floats) -> Mapping[str, object]:
        return _quantile_settings(self.template, tau, y) if self.make is None else {}

    def _unfitted(self, tau: float, y: Floats) -> Estimator:
        """Make a fresh copy of the regressor, set to this quantile of y."""
        given = self.template if self.make is None else self.make(tau)
        if not is_regressor(given):
            raise ArgumentError(
                "a function of tau alone must return a regressor, with fit(X, y) and predict(X)."
            )
        estimator = _clone(given)
        settings = dict(self.settings(tau, y))
        for name, value in _parameters(estimator).items():
            # LightGBM takes n_jobs=None for every core, but the stack's n_jobs counts all threads.
            defaults = {"random_state": self.seed, "n_jobs": 1}
            if value is None and (short_name := name.rpartition("__")[2]) in defaults:
                settings[name] = defaults[short_name]
        if hasattr(estimator, "set_params"):
            estimator.set_params(**settings)
        else:
            for name, value in settings.items():
                setattr(estimator, name, value)
        return estimator


def _without_routing() -> AbstractContextManager[object]:
    """Turn off scikit-learn's metadata routing, which refuses weights given by a step's name."""
    sklearn = sys.modules.get("sklearn")
    if sklearn is None:
        return nullcontext()
    context: AbstractContextManager[object] = sklearn.config_context(enable_metadata_routing=False)
    return context


def _clone(estimator: Estimator) -> Estimator:
    """Copy an estimator. scikit-learn's clone drops any earlier fit, which a warm start reuses."""
    clone = getattr(estimator, "__sklearn_clone__", None)
    return copy.deepcopy(estimator) if clone is None else clone()


def is_regressor(method: object) -> bool:
    """Whether this is an instance, not a class, with the methods `fit` and `predict`."""
    return hasattr(method, "fit") and hasattr(method, "predict") and not isinstance(method, type)


def _parameters(estimator: Estimator) -> dict[str, Any]:
    """An estimator's parameters by name: from `get_params`, or else its attributes."""
    if hasattr(estimator, "get_params"):
        return dict(estimator.get_params())
    return dict(getattr(estimator, "__dict__", {}))


class _NestedEstimator(NamedTuple):
    """One layer of a composite estimator, and how the outermost layer addresses it."""

    estimator: Estimator
    prefix: str  # of its parameters' names in the outermost estimator, such as "estimator__"
    fit_prefix: str  # of the keywords of its `fit`: pipelines want one, and other wrappers none


def _layers(estimator: Estimator) -> list[_NestedEstimator]:
    """List the nested estimators, from the outermost to the regressor that finally predicts."""
    layers = [_NestedEstimator(estimator, "", "")]
    while True:
        outer = layers[-1]
        params = _parameters(outer.estimator)
        wrapped = [name for name in _WRAPPED if is_regressor(params.get(name))]
        if isinstance(params.get("steps"), list | tuple):
            name, inner = params["steps"][-1]
            fit_prefix = f"{outer.fit_prefix}{name}__"
        elif wrapped:
            name = wrapped[0]
            inner = params[name]
            fit_prefix = outer.fit_prefix
        else:
            return layers
        layers.append(_NestedEstimator(inner, f"{outer.prefix}{name}__", fit_prefix))


@dataclass(frozen=True, repr=False)
class CheckLossScorer:
    """Minus the check loss, as a search's `scoring`. The default, R-squared, favours the mean."""

    tau: float

    def __call__(
        self, estimator: Estimator, X: object, y: Floats, sample_weight: Floats | None = None
    ) -> float:
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        return -float(mean_loss(y - np.ravel(estimator.predict(X)), self.tau, weights))

    def __repr__(self) -> str:
        return "<check loss>"


def _quantile_settings(estimator: Estimator, tau: float, y: Floats) -> dict[str, object]:
    """The arguments of `set_params` that make an estimator predict the tau-quantile of y.

    Inside a decreasing transformation of the response, the quantile is 1 - tau. A search without
    `scoring` is given the check loss, and one that would overwrite these settings is refused.
    """
    *wrappers, last = _layers(estimator)
    taus = []  # the quantile that is wanted of the response as each wrapper receives it
    for wrapper in wrappers:
        taus.append(tau)
        params = _parameters(wrapper.estimator)
        _refuse_reversing(params, y)
        y, is_reversed = _transformed(params, y)
        tau = round(1 - tau, TAU_DIGITS) if is_reversed else tau
    unprefixed = _regressor_settings(last.estimator, tau)
    settings = {last.prefix + name: value for name, value in unprefixed.items()}
    for wrapper, wrapper_tau in zip(wrappers, taus, strict=True):
        params = _parameters(wrapper.estimator)
        for searched, _ in _grid_entries(params):
            whole_name = f"{wrapper.prefix}estimator__{searched}__"
            if any(f"{name}__".startswith(whole_name) for name in settings):
                raise ArgumentError(
                    f"The search tries values of {searched!r}, which would undo the quantile that "
                    "it is given. Take that out, or give a function of tau that makes the search."
                )
        if "scoring" in params and params["scoring"] is None:
            settings[wrapper.prefix + "scoring"] = CheckLossScorer(wrapper_tau)
    return settings


def _refuse_reversing(search: Mapping[str, Any], y: Floats) -> None:
    """Raise if a search tries a transformation of y that runs the other way from the one set.

    All its candidates are given the same quantile. `search` holds the wrapper's parameters.
    """
    for name, values in _grid_entries(search):
        path, _, option = f"estimator__{name}".rpartition("__")
        if option not in ("func", "transformer") or f"{path}__inverse_func" not in search:
            continue
        params = _parameters(search[path])
        plain = params | {"func": None, "transformer": None}
        _, is_reversed = _transformed(params, y)
        if any(_transformed(plain | {option: value}, y)[1] != is_reversed for value in values):
            raise ArgumentError(
                f"The search tries a {name!r} that reverses the order of the responses, and so "
                "their quantiles. Give each transformation a member of its own."
            )


def _transformed(params: Mapping[str, Any], y: Floats) -> tuple[Floats, bool]:
    """Return the response that a wrapper passes on, and whether its order is reversed.

    Only a ``TransformedTargetRegressor``, known by its `inverse_func`, changes the response.
    """
    column = y[:, None].copy()
    if "inverse_func" not in params:
        return y, False
    if params["transformer"] is not None:
        column = copy.deepcopy(params["transformer"]).fit(column).transform(column)
    elif params["func"] is not None:
        column = params["func"](column)
    transformed = np.ravel(column)
    steps = np.diff(transformed[np.argsort(y)])
    rounding = _ROUNDING * np.ptp(transformed)
    if (steps > rounding).any() and (steps < -rounding).any():
        raise ArgumentError(
            "The transformation of the target both rises and falls over the responses, so no "
            "quantile of it is one of the response. Use one that only rises or only falls."
        )
    return transformed, bool((steps < -rounding).any())


def _grid_entries(params: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the (name, values) pairs of a search's grids; nothing for any other estimator."""
    for option in _GRIDS:
        grids = params.get(option) or []
        for grid in [grids] if isinstance(grids, Mapping) else grids:
            yield from grid.items()


def _regressor_settings(estimator: Estimator, tau: float) -> dict[str, object]:
    """The parameters that set a bare regressor to the quantile, in its own library's names.

    A booster that was left at its default loss is given the check loss too.
    """
    params = _parameters(estimator)
    objectives = [params.get(name) for name in _LIGHTGBM_OBJECTIVE]
    is_lightgbm = "num_leaves" in params
    if is_lightgbm and all(name in (None, "quantile") for name in objectives):
        return {"objective": "quantile", "alpha": tau}
    if params.get("objective") in ("reg:squarederror", "reg:quantileerror"):  # XGBoost
        return {"objective": "reg:quantileerror", "quantile_alpha": tau}
    if params.get("loss") in ("squared_error", "quantile"):  # scikit-learn's two boosters
        if "quantile" in params:
            return {"loss": "quantile", "quantile": tau}
        if "alpha" in params and ("n_estimators" in params or params["loss"] == "quantile"):
            return {"loss": "quantile", "alpha": tau}
    # With another loss, or scikit-learn's dummy with another strategy, the quantile is not used.
    is_used = params.get("loss", params.get("strategy", "quantile")) == "quantile"
    for name in _QUANTILE_NAMES:
        if name in params and is_used:
            return {name: tau}
    raise ArgumentError(
        f"This {type(estimator).__name__} has no known setting for the quantile, so it would "
        f"predict something else, such as the mean. {_REMEDY}"
    )
