"""Methods that a user passes to a stack or an evaluation, as functions of ``(formula, data, tau)``.

Such a function is called a *learner* here, to tell it from the class `Method`. `by_name` brings
them into a dict, and `blaming` names the one that fails.

A learner may be a `functools.partial` whose options name columns,
such as ``partial(rq, weights="w")``. Most functions here collect those options, so that the caller
can drop the same incomplete rows for all methods, and keep those columns out of the formula's
``.``, "the dot", which stands for all columns without another role.

The option `by` has two meanings: the threshold variable in a method for which `splits_by` is true,
and a panel's units in any other.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from qavg.data.building.sample import LIMITS, WEIGHT_OPTIONS, cluster_ways
from qavg.data.curves.reading import as_long
from qavg.data.curves.source import column_names
from qavg.data.design.survey import replicate_names
from qavg.data.entry_point import splits_by
from qavg.exceptions import ArgumentError, EvaluationError, QavgError
from qavg.formula.scope import text_of
from qavg.frames.timing import TimeKeys

Learner: TypeAlias = Callable[..., object]  # (formula, data, tau) -> what has predict(newdata)
# mypy infers `object` for a collection of unlike functions, so those are checked at run time.
Learners: TypeAlias = Learner | Sequence[object] | Mapping[Any, object]
ByName: TypeAlias = dict[str, Learner]

_OPTIONS_BY_ROW = (*WEIGHT_OPTIONS, "event")  # options that give a value for each row


def by_name(methods: Learners) -> dict[str, object]:
    """One method, a list of them or a dict, as a dict."""
    if isinstance(methods, Mapping):
        pairs = [(str(name), method) for name, method in methods.items()]
    else:
        listed = methods if isinstance(methods, list | tuple) else [methods]
        pairs = [(_name_of(method), method) for method in listed]
    named = dict(pairs)
    if len(named) < len(pairs):
        raise ArgumentError("Two methods have one name; give them in a dict, by name.")
    return named


def refuse_own_tau(methods: Mapping[str, object], user: str) -> None:
    """Refuse a partial that sets `tau`. `user` names the calling function, for the message."""
    if _options(methods, "tau"):
        raise ArgumentError(f"Give tau to {user} itself, not to a method's partial.")


@contextmanager
def blaming(name: str, where: str) -> Iterator[None]:
    """Re-raise any error as an `EvaluationError` that names the method and the rows."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, QavgError) else repr(error)
        raise EvaluationError(f"{name!r} failed on {where}: {cause}") from error


def _name_of(method: object) -> str:
    function = getattr(method, "func", method)
    unnamed = "method" if callable(function) else type(function).__name__  # such as a regressor
    return getattr(function, "__name__", unnamed)


def _options(methods: Mapping[str, object], option: str) -> list[object]:
    """Each value that a partial gives to an option."""
    partials = [method for method in methods.values() if isinstance(method, partial)]
    return [method.keywords[option] for method in partials if option in method.keywords]


def named_in(methods: Mapping[str, object], option: str) -> list[str]:
    """The column names that the methods' partials give to an option."""
    return [value for value in _options(methods, option) if isinstance(value, str)]


def option_columns(methods: Mapping[str, object]) -> dict[str, object]:
    """The columns that the methods' options name, as the `extras` of `build`.

    `build` then drops the rows in which one of them is missing. The keys of censoring limits start
    with "left:" or "right:", which tells it that they may be infinite.
    """
    names = [name for option in _OPTIONS_BY_ROW for name in named_in(methods, option)]
    names += threshold_variables(methods)
    limits = {f"{side}: {name}": name for side in LIMITS for name in named_in(methods, side)}
    return {**{f"{name} (an option)": name for name in names}, **limits}


def threshold_variables(methods: Mapping[str, object]) -> list[str]:
    """The columns that threshold models among the methods name in `by`."""
    return named_in({name: method for name, method in methods.items() if splits_by(method)}, "by")


def time_keys(methods: Mapping[str, object]) -> TimeKeys:
    """The options `time`, `by` and `freq`, each from the first partial that has it."""
    with_units = {name: method for name, method in methods.items() if not splits_by(method)}
    options = [_options(methods, "time"), _options(with_units, "by"), _options(methods, "freq")]
    time, by, freq = (next(iter(values), None) for values in options)
    return TimeKeys(time, by, freq)


def candidate_formulas(methods: Mapping[str, object]) -> list[str]:
    """The formulas that the methods' partials list in `models`."""
    listed = [value for value in _options(methods, "models") if isinstance(value, list | tuple)]
    texts = [text_of(model) for models in listed for model in models]
    return [text for text in texts if text]


def reserved_by(methods: Mapping[str, object]) -> list[str]:
    """The columns of clusters, strata, replicates, curves and times, which the dot leaves out."""
    ways = [way for cluster in _options(methods, "cluster") for way in cluster_ways(cluster)]
    reserved = [way for way in ways if isinstance(way, str)]
    reserved += named_in(methods, "strata")
    reserved += [name for each in _options(methods, "replicates") for name in replicate_names(each)]
    for curves in _options(methods, "curves"):
        long = as_long(curves)
        reserved += column_names(curves) if long is None else [str(long.id)]
    return reserved + time_keys(methods).names
