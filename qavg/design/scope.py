"""The caller's own functions and constants that a formula names."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from qavg.design import from_r
from qavg.design.syntax import NAME, Node
from qavg.exceptions import FormulaError

_PLUMBING = ("qavg", "functools", "joblib")


class Formula(str):
    """A formula that carries what it needs of its caller's scope, to any thread or process."""

    scope: dict[str, Any]


def text_of(formula: Any) -> str | None:
    """The formula as text, or None if this is not a formula but a response."""
    if from_r.is_r(formula) and "formula" in tuple(formula.rclass):
        return from_r.formula(formula)
    return formula if isinstance(formula, str) else None


def bind(formula: str, nodes: list[Node], columns: Mapping[str, int]) -> Formula:
    """Look up, in the caller's scope, each name in `nodes` that is not one of the columns."""
    wanted = {
        part.value if part.kind == NAME else part.kind
        for node in nodes
        for part in node.walk()
        if part.kind != NAME or part.value not in columns
    }
    bound, visible = Formula(formula), _caller_scope()
    bound.scope = dict(getattr(formula, "scope", {}))
    for name in wanted - set(bound.scope):
        root, *path = name.split(".")
        if root in visible and not any(step.startswith("_") for step in path):
            value = visible[root]
            for step in path:
                value = getattr(value, step, None) if inspect.ismodule(value) else None
            if value is not None and not inspect.ismodule(value):
                bound.scope[name] = value
    return bound


def _caller_scope() -> Mapping[str, Any]:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PLUMBING:
        frame = frame.f_back
    own = (dict(frame.f_locals), frame.f_globals) if frame else ()
    return ChainMap(*own, {"np": np, "numpy": np})


def is_own(function: Any) -> bool:
    """Whether the user wrote this function, rather than importing it from a library."""
    return inspect.isfunction(function) and "-packages" not in function.__code__.co_filename


def constant(name: str, value: Any, rows: int) -> Any:
    """A value from the caller's scope as a scalar or a list; it may not be a column."""
    plain = np.asarray(value) if np.isscalar(value) or hasattr(value, "__len__") else np.array(None)
    if plain.dtype.kind not in "fiubU" or plain.ndim > 1 or (plain.ndim and plain.size == rows):
        raise FormulaError(
            f"{name!r} is a variable of yours, not a column of the data. Only functions and "
            "constants are taken from outside; add it to the data as a column."
        )
    return plain.tolist()
