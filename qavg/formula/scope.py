"""The caller's own functions and constants that a formula names."""

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.exceptions import FormulaError
from qavg.formula import contrasts
from qavg.formula.syntax import NAME, Node
from qavg.frames import dates, from_r

_PLUMBING = ("qavg", "functools", "joblib")
_WRAPPERS = (np.ufunc, np.vectorize, functools.partial)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


class Formula(str):
    """A formula that carries what it needs of its caller's scope, to any thread or process."""

    scope: dict[str, Any]


def text_of(formula: Any) -> str | None:
    """The formula as text, or None if this is not a formula but a response."""
    if from_r.is_r(formula) and "formula" in tuple(formula.rclass):
        return from_r.formula(formula)
    return formula if isinstance(formula, str) else None


def bind(
    formula: str, nodes: list[Node], columns: Mapping[str, int], built_in: Collection[str]
) -> Formula:
    """Look up, in the caller's scope, each name in `nodes` that is not one of the columns.

    The caller's own function comes before a built-in one, and that before a library's.
    """
    wanted = {
        part.value if part.kind == NAME else part.kind
        for node in nodes
        for part in node.walk()
        if part.kind != NAME or part.value not in columns
    }
    bound = Formula(formula)
    bound.scope = dict(getattr(formula, "scope", {}))
    visible = _caller_scope()
    for name in wanted - set(bound.scope):
        value = _look_up(name, visible)
        hidden = name in built_in and callable(value) and not _is_own(value, name, visible)
        if value is not None and not hidden:
            bound.scope[name] = contrasts.from_library(value)
    return bound


def _look_up(name: str, visible: Mapping[str, Any]) -> Any:
    """A variable, or a public member of a module; None if there is no such thing."""
    root, *path = name.split(".")
    value = visible.get(root)
    for step in path:
        reachable = inspect.ismodule(value) and not step.startswith("_")
        value = getattr(value, step, None) if reachable else None
    return None if inspect.ismodule(value) else value


def _caller_scope() -> Mapping[str, Any]:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PLUMBING:
        frame = frame.f_back
    own = (dict(frame.f_locals), frame.f_globals) if frame else ()
    return ChainMap(*own, {"np": np, "numpy": np})


def _is_own(function: Any, name: str, visible: Mapping[str, Any]) -> bool:
    """Whether the user wrote this function or gave it this name, rather than importing it."""
    home = getattr(function, "__module__", None) or type(function).__module__
    if home.startswith(("patsy", "formulaic")):
        return False
    caller = str(visible.get("__name__"))
    if home.partition(".")[0] == caller.partition(".")[0] or not _is_library(home):
        return True
    if not inspect.isroutine(function) and not isinstance(function, _WRAPPERS):
        return False  # such as a fitted polynomial that happens to be called `poly`
    # Under another name than the library's, as after log = np.log10, it is the user's choice.
    modules = (sys.modules.get(each) for each in (home, home.partition(".")[0]))
    same_name = any(getattr(module, name, None) is function for module in modules)
    return not same_name


def _is_library(module: str) -> bool:
    if module.partition(".")[0] in sys.stdlib_module_names and module != "__main__":
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and bool(_LIBRARY_FOLDERS & set(Path(file or "").parts))


def constant(name: str, value: Any, rows: int) -> Any:
    """A value from the caller's scope, with any sequence as a list; it may not be a column."""
    if isinstance(value, np.floating):
        return checks.as_written(value)
    if isinstance(value, np.generic) and not dates.is_moment(value):
        return value.item()
    if isinstance(value, Set):
        return sorted(constant(name, item, rows) for item in value)
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__"):
        return value
    if getattr(value, "ndim", 1) == 0:
        return constant(name, value[()], rows)
    if len(value) == rows:
        raise FormulaError(
            f"{name!r} is a variable of yours, not a column of the data. Only functions and "
            "constants are taken from outside; add it to the data as a column."
        )
    items = value.to_numpy() if isinstance(value, pd.DataFrame) else value
    return [constant(name, item, -1) for item in items]
