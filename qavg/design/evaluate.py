"""Computes the variables of a formula, and remembers what it learned from the training data."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qavg.design import scope
from qavg.design.bases import LEARNERS
from qavg.design.frame import Frame, as_numbers, read_column
from qavg.design.functions import CONSTANTS, GENERAL, NUMERIC
from qavg.design.options import suggestion
from qavg.design.syntax import CONSTANT, NAME, SUM, Node
from qavg.design.values import Basis, Contrast, Factor, Floats, is_missing
from qavg.exceptions import DataError, DataWarning, FormulaError, QavgError, _warn

Variable = Floats | Factor | Basis
_ADVICE = dict.fromkeys(["lag", "diff", "L", "shift"], " Add lags to the data with qavg.add_lags.")
_ADVICE |= dict.fromkeys(
    ["cr", "cc", "cs", "s", "te", "qss", "rcs"], " Use ns() or bs() for a spline."
)


@dataclass
class Memory:
    """All that a formula took from its training data and from its caller."""

    constants: dict[Node, Any] = field(default_factory=dict)  # such as mean(x)
    transforms: dict[Node, Callable[..., Any]] = field(default_factory=dict)  # such as bs(x)
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    is_text: dict[str, bool] = field(default_factory=dict)  # by column


def _for_user(value: Any, rows: slice) -> Any:
    """Some rows of an argument, as a function of the user's expects them."""
    if isinstance(value, Factor):
        value = as_numbers(value, "") if value.kind == "logical" else value.objects()
    if isinstance(value, Basis):
        return value.values[rows]
    return pd.Series(value[rows], copy=True) if isinstance(value, np.ndarray) else value


def _check_arguments(node: Node, function: Any, args: list[Any], keywords: dict[str, Any]) -> None:
    """A ufunc would take a further argument as the place to write its result."""
    if isinstance(function, np.ufunc):
        if keywords or len(args) != function.nin:
            raise ValueError(f"it takes {function.nin} argument{'s' * (function.nin > 1)}")
        return
    signature = inspect.signature(function)
    try:
        signature.bind(*args, **keywords)
    except TypeError:
        known = ", ".join(signature.parameters).replace("_", ".")
        raise ValueError(f"{node.kind}() takes the arguments {known}") from None


class Evaluator:
    """Evaluates nodes on one frame. With the caller's `names` it learns; without, it recalls."""

    def __init__(self, frame: Frame, memory: Memory, names: dict[str, Any] | None = None) -> None:
        self.frame, self.memory, self.names = frame, memory, names
        self._missing: dict[Node, Any] = {}  # of each node that has a value a row

    def variable(self, node: Node) -> Variable:
        """A value for every row."""
        with np.errstate(all="ignore"):
            value = self.value(node)
        rows = getattr(value, "codes", getattr(value, "values", value))
        if not isinstance(rows, np.ndarray) or rows.shape[:1] != (len(self.frame),):
            problem = f"{node.text!r} does not have a value for each row of the data."
            raise FormulaError(problem + self._nearest(node))
        return value  # type: ignore[no-any-return]

    def check_name(self, name: str) -> None:
        if name not in self.frame and name not in CONSTANTS and name not in (self.names or {}):
            raise FormulaError(
                f"The formula names {name!r}, which is not a column of the data."
                + self.frame.nearest(name)
            )

    def _nearest(self, node: Node) -> str:
        return suggestion(node.value, self.frame.names) if node.kind == NAME else ""

    def value(self, node: Node) -> Any:
        if node.kind == CONSTANT:
            return node.value
        if node in self.memory.constants:
            return self.memory.constants[node]
        try:
            value = self._name(node.value) if node.kind == NAME else self._call(node)
        except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError) as error:
            if isinstance(error, DataError | FormulaError):
                raise
            reason = str(error) if isinstance(error, QavgError) else f"{error}."
            raise FormulaError(f"{node.text!r} cannot be computed: {reason}") from error
        if isinstance(value, np.ndarray | Factor | Basis):
            self._missing[node] = is_missing(value)
        else:
            self.memory.constants[node] = value
        return value

    def _name(self, name: str) -> Any:
        if self.names is not None and name not in self.frame:
            self.check_name(name)
            if name in CONSTANTS and not isinstance(self.names.get(name), Real):
                return CONSTANTS[name]
            return scope.constant(name, self.names[name], len(self.frame))
        value = self.frame[name]
        levels = value.levels if isinstance(value, Factor) else []
        is_text = any(isinstance(level, str) for level in levels[:1])
        was_text = self.memory.is_text.setdefault(name, is_text)
        if was_text and not is_text and is_missing(value).all():
            return Factor(np.full(len(self.frame), -1), [])
        if was_text != is_text:
            now, then = ("text", "numbers") if is_text else ("numbers", "text")
            raise DataError(f"Column {name!r} holds {now}, but held {then} in the fit; convert it.")
        return value

    def _number(self, node: Node) -> Any:
        value = as_numbers(self.value(node), node.text)
        if isinstance(value, Basis | Contrast | str | None):
            raise ValueError(f"{node.text} is not a number or a numeric column")
        return value

    def _call(self, node: Node) -> Any:
        name = node.kind
        if name == SUM:
            parts = (np.asarray(self._number(arg), float) for arg in node.args)
            total = sum(p if s == "+" else -p for s, p in zip(node.value, parts, strict=True))
            return self._settle(node, total)
        if node in self.memory.transforms:
            return self.memory.transforms[node](self._number(node.args[0]))
        function = self._function(name)
        read = self._number if function is NUMERIC.get(name) else self.value
        args = [read(arg) for arg in node.args]
        keywords = {key.replace(".", "_"): self.value(arg) for key, arg in node.keywords}
        if name not in self.memory.functions or isinstance(function, np.ufunc):
            _check_arguments(node, function, args, keywords)
        if function is LEARNERS.get(name):
            column = self._number(node.args[0])
            self.memory.transforms[node] = transform = function(column, *args[1:], **keywords)
            return transform(column)
        if name not in self.memory.functions:
            return self._settle(node, function(*args, **keywords), strict=name in NUMERIC)
        result = self._run_users(function, args, keywords, slice(None))
        value = self._settle(node, result, strict=isinstance(function, np.ufunc))
        if self.names is not None and isinstance(value, np.ndarray | Factor | Basis):
            self._check_row_by_row(node, function, args, keywords, result)
        return value

    def _run_users(
        self, function: Any, args: list[Any], keywords: dict[str, Any], rows: slice
    ) -> Any:
        shown = {key: _for_user(value, rows) for key, value in keywords.items()}
        return function(*(_for_user(value, rows) for value in args), **shown)

    def _check_row_by_row(
        self, node: Node, function: Any, args: list[Any], keywords: dict[str, Any], whole: Any
    ) -> None:
        """A function that looks at other rows would mean something else on new data."""
        rows = slice(len(self.frame) // 2, None)
        try:
            part = self._run_users(function, args, keywords, rows)
            pd.testing.assert_frame_equal(
                *(pd.DataFrame(np.asarray(v)) for v in (part, np.asarray(whole)[rows])),
                check_dtype=False,
            )
        except Exception:
            _warn(
                f"{node.text!r} depends on other rows, so on new data it will mean something else. "
                "Use scale(), cut() or another function that remembers its training data, or "
                "compute it as a column.",
                DataWarning,
            )

    def _function(self, name: str) -> Callable[..., Any]:
        """The caller's own function, or else R's, or else one that the caller imported."""
        function = (self.names or {}).get(name)
        for table in (
            () if scope.is_own(function) else (self.memory.functions, LEARNERS, NUMERIC, GENERAL)
        ):
            if name in table:
                return table[name]
        if not callable(function):
            column, _, method = name.rpartition(".")
            advice = _ADVICE.get(method) or suggestion(name, [*LEARNERS, *NUMERIC, *GENERAL])
            if column in self.frame and method not in _ADVICE:
                advice = (
                    f" A column has no methods here; write a function, as in {method}({column})."
                )
            problem = (
                "'.' cannot stand inside a function" if name == "." else f"{name}() is not known"
            )
            raise FormulaError(f"In the formula, {problem}.{advice * (name != '.')}")
        self.memory.functions[name] = function
        return function  # type: ignore[no-any-return]

    def _settle(self, node: Node, result: Any, strict: bool = True) -> Any:
        """Sort a result into a constant, a column or a basis."""
        if isinstance(result, Factor | Basis | Contrast | list | str):
            return result
        inputs = [self._missing[arg] for arg in node.children() if arg in self._missing]
        shape = np.shape(result)
        if not inputs or node.kind == "quantile" or shape[:1] != (len(self.frame),):
            return np.asarray(result).tolist()
        if len(shape) > 1:
            return Basis(np.asarray(result, float).reshape(shape[0], -1))
        value = read_column(pd.Series(result), node.text)
        if strict and (lost := is_missing(value) & ~np.any(inputs, axis=0)).any():
            raise DataError(
                f"{node.text!r} is undefined in {lost.sum()} of {len(lost)} rows, as the log of a "
                "negative number is. Drop those rows, or use another transformation."
            )
        return value
