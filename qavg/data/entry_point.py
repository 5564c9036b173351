"""Decorators for the public functions.

`entry_point` checks a call, and answers the habits of other packages, such as ``q=0.5`` or
``(X, y)``, with a hint. `series_method` and `splitting_method` mark the functions that an
evaluation or a stack must call in a special way.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import ParamSpec, TypeVar

from qavg.core import checks
from qavg.core.limits import guard
from qavg.exceptions import ArgumentError
from qavg.formula.scope import text_of

P = ParamSpec("P")
R = TypeVar("R")
Function = TypeVar("Function", bound=Callable[..., object])

_TAKES_SERIES = "takes_series"  # the attribute that marks a method of one series
_SPLITS_BY = "splits_by"  # the attribute that marks a method whose `by` is a threshold variable

# For each of our arguments, its names in statsmodels, scikit-learn, pyfixest and R.
_FOREIGN_NAMES = {
    "tau": ("q", "quantile", "quantiles", "taus", "alpha", "probs"),
    "weights": ("sample_weight", "weight", "pweight", "w"),
    "freq_weights": ("fweight", "fweights", "frequency_weights", "counts"),
    "strata": ("stratum", "stratify"),
    "replicates": ("repweights",),
    "se": ("vcov", "cov_type", "covariance"),
    "time": ("time_col", "date", "dates", "ds"),
    "by": ("id_col", "unit", "entity", "groupby"),
    "cluster": ("groups", "clusters"),
    "draws": ("R", "B", "reps", "n_boot"),
    "seed": ("random_state", "rng"),
    "intercept": ("fit_intercept", "add_constant"),
    "missing": ("na_action",),
    "progress": ("verbose",),
    "formula": ("fml",),
    "data": ("df",),
    "alpha": ("lambda_", "lam", "lambda"),
    "cv": ("folds", "nfolds", "n_splits"),
    "train_size": ("test_size",),
}
_POSITIONAL = dict.fromkeys(
    ["X", "x", "y", "endog", "exog"], " Give the response and the predictors by position: (y, X)."
)
_ADVICE = _POSITIONAL | {"subset": " Select the rows first, as in data[data.x > 0]."}


class UnknownArgumentError(ArgumentError, TypeError):
    """An unknown keyword argument. It is also a TypeError, which Python itself would raise."""


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Check a public function's call, and turn a lack of memory into a `LimitError`."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> R:
        for name in keywords:
            if name not in known:
                raise UnknownArgumentError(
                    f"{function.__name__}() has no argument {name!r}.{_hint(name, known)}"
                )
        if "formula" in known:
            positional = dict(zip(known, args, strict=False))
            _check_order(function.__name__, positional | keywords)
        with guard():
            return function(*args, **keywords)

    return checked


def series_method(function: Function) -> Function:
    """Mark a method that is called as ``(y, tau)``, so that an evaluation hands it one series."""
    setattr(function, _TAKES_SERIES, True)
    return function


def takes_series(method: object) -> bool:
    """Whether a method, or the function within a partial, is marked by `series_method`."""
    function = getattr(method, "func", method)
    return bool(getattr(function, _TAKES_SERIES, False))


def splitting_method(function: Function) -> Function:
    """Mark a method whose option `by` is a variable to split on, and not the units of a panel."""
    setattr(function, _SPLITS_BY, True)
    return function


def splits_by(method: object) -> bool:
    """Whether a method, or the function within a partial, is marked by `splitting_method`."""
    return bool(getattr(getattr(method, "func", method), _SPLITS_BY, False))


def _hint(name: str, known: Collection[str]) -> str:
    """The sentence that says what to write in place of the unknown argument `name`."""
    for ours, theirs in _FOREIGN_NAMES.items():
        if name in theirs and ours in known:
            return f" Use {ours}= here."
    if name in _ADVICE and "formula" in known:
        return _ADVICE[name]
    return checks.suggestion(name, known) or f" It takes {', '.join(known)}."


def _width(value: object) -> int:
    """The number of columns of an array or a frame; 0 for anything else."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if not shape:
        return 0
    return 1 if len(shape) == 1 else shape[1]


def _check_order(name: str, arguments: Mapping[str, object]) -> None:
    """Refuse the data before the formula, and X before y."""
    formula = arguments.get("formula")
    data = arguments.get("data")
    call = f"{name}(methods, " if "methods" in arguments else f"{name}("
    if text_of(formula) is not None:
        return
    if text_of(data) is not None:
        raise ArgumentError(f"The formula comes before the data: {call}'y ~ x', data).")
    if _width(formula) > 1 and _width(data) == 1:
        raise ArgumentError(
            f"The response comes before the predictors: {call}y, X). For scikit-learn's order, "
            "use the estimators in qavg.sklearn."
        )
