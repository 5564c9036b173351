"""The caller's own functions and constants that a formula names.

As in R, ``y ~ f(x, k)`` may use a function f and a constant k of the code that called the fit.
`bind` looks them up once, in the caller's stack frame, and returns a `Formula` that carries them. A
column of the data is never taken from there, and `constant` refuses what looks like one.
"""

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping, Set
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.exceptions import FormulaError
from qavg.formula import contrasts
from qavg.formula.functions import comparisons
from qavg.formula.syntax import NAME, Node
from qavg.frames import from_r
from qavg.frames.values import Constant

_INTERNAL_PACKAGES = ("qavg", "functools", "joblib")  # skipped in search of the caller's frame
_WRAPPERS = (np.ufunc, np.vectorize, functools.partial)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


class Formula(str):
    """A formula that carries what it needs of its caller's scope, to any thread or process."""

    scope: dict[str, object]


def text_of(formula: object) -> str | None:
    """The text of a formula, which may be R's; None for anything else, such as a response."""
    if from_r.is_r(formula) and "formula" in tuple(formula.rclass):
        return from_r.formula(formula)
    return formula if isinstance(formula, str) else None


def bind(
    formula: str, nodes: list[Node], columns: Mapping[str, int], built_in: Collection[str]
) -> Formula:
    """Look up, in the caller's scope, each name in `nodes` that is not one of the `columns`.

    The caller's own function takes precedence over one of the same name in `built_in`, and that
    over one imported from a library. Names that the formula already carries are kept.
    """
    bound = Formula(formula)
    bound.scope = dict(getattr(formula, "scope", {}))
    visible = _caller_scope()
    for name in _outside_names(nodes, columns) - set(bound.scope):
        value = _look_up(name, visible)
        hidden = name in built_in and callable(value) and not _is_users_own(value, name, visible)
        if value is not None and not hidden:
            bound.scope[name] = contrasts.from_library(value)
    return bound


def constant(name: str, value: Any, rows: int) -> Constant:
    """A value from the caller's scope as a constant, with any sequence as a list.

    A sequence whose length is `rows` is refused, since it looks like a column; -1 allows any
    length. An object of another type stays as it is, for the caller's own functions to take.
    """
    if isinstance(value, np.floating):
        return checks.as_written(value)
    if isinstance(value, np.generic) and not comparisons.is_time_value(value):
        return cast(Constant, value.item())
    if isinstance(value, Set):
        return sorted(constant(name, item, rows) for item in value)  # type: ignore[type-var]
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__"):
        return cast(Constant, value)
    if getattr(value, "ndim", 1) == 0:
        return constant(name, value[()], rows)
    if len(value) == rows:
        raise FormulaError(
            f"{name!r} is a variable of yours, not a column of the data. Only functions and "
            "constants are taken from outside; add it to the data as a column."
        )
    items = value.to_numpy() if isinstance(value, pd.DataFrame) else value
    return [constant(name, item, -1) for item in items]


def _outside_names(nodes: list[Node], columns: Mapping[str, int]) -> set[str]:
    """The functions that are called, and the names that are not columns."""
    names = set()
    for node in nodes:
        for part in node.walk():
            # The kind of a call is its function's name. Other kinds, such as "*", name no variable.
            if part.kind != NAME:
                names.add(part.kind)
            elif part.name not in columns:
                names.add(part.name)
    return names


def _look_up(name: str, visible: Mapping[str, object]) -> object:
    """A variable, or a public member of a module; None if there is no such thing."""
    root, *path = name.split(".")
    value = visible.get(root)
    for step in path:
        reachable = inspect.ismodule(value) and not step.startswith("_")
        value = getattr(value, step, None) if reachable else None
    return None if inspect.ismodule(value) else value


def _caller_scope() -> Mapping[str, object]:
    """The variables of the nearest stack frame outside qavg, with `np` and `numpy` as defaults."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _INTERNAL_PACKAGES:
        frame = frame.f_back
    namespaces = (dict(frame.f_locals), frame.f_globals) if frame else ()
    return ChainMap(*namespaces, {"np": np, "numpy": np})


def _is_users_own(function: object, name: str, visible: Mapping[str, object]) -> bool:
    """Whether the user wrote this function or gave it this name, rather than importing it."""
    module_name = getattr(function, "__module__", None) or type(function).__module__
    if module_name.startswith(("patsy", "formulaic")):
        return False
    caller = str(visible.get("__name__"))
    if module_name.partition(".")[0] == caller.partition(".")[0] or not _is_library(module_name):
        return True
    if not inspect.isroutine(function) and not isinstance(function, _WRAPPERS):
        return False  # such as a fitted polynomial that happens to be called `poly`
    # Under another name than the library's, as after log = np.log10, it is the user's choice.
    modules = (sys.modules.get(each) for each in (module_name, module_name.partition(".")[0]))
    same_name = any(getattr(module, name, None) is function for module in modules)
    return not same_name


def _is_library(module: str) -> bool:
    """Whether a module is of the standard library, or of an installed package."""
    if module.partition(".")[0] in sys.stdlib_module_names and module != "__main__":
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and bool(_LIBRARY_FOLDERS & set(Path(file or "").parts))
