"""Computes the variables of a formula, and remembers what it learned from the training data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.core.arrays import Mask
from qavg.core.checks import suggestion
from qavg.exceptions import DataError, DataWarning, FormulaError, QavgError, _warn
from qavg.formula import arguments, factors, foreign, functions, scope
from qavg.formula.bases import LEARNERS
from qavg.formula.comparisons import refuse_bitwise
from qavg.formula.contrasts import CONTRASTS, SHORT_NAMES
from qavg.formula.factors import FACTORS
from qavg.formula.functions import CONSTANTS, GENERAL, KEEP_LONG, NUMERIC, STEPWISE
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node
from qavg.frames.columns import as_groups, as_numbers, read_column
from qavg.frames.frame import Frame
from qavg.frames.values import (
    Basis,
    Contrast,
    Factor,
    Level,
    Variable,
    has_rows,
    is_long,
    is_missing,
    is_narrow,
)

BUILT_IN = LEARNERS | FACTORS | NUMERIC | GENERAL
_ADVICE = dict.fromkeys(["lag", "diff", "L", "shift"], " Add lags to the data with qavg.add_lags.")
_ADVICE |= dict.fromkeys(["s", "qss", "rcs"], " Use ns(), bs() or cr() for a spline.")


@dataclass
class Memory:
    """All that a formula took from its training data and from its caller."""

    constants: dict[Node, Any] = field(default_factory=dict)  # such as mean(x)
    transforms: dict[Node, Callable[..., Any]] = field(default_factory=dict)  # such as bs(x)
    functions: dict[Node, Callable[..., Any]] = field(default_factory=dict)  # Python's, by call
    is_text: dict[str, bool] = field(default_factory=dict)  # by column
    orders: dict[str, list[Level]] = field(default_factory=dict)  # of the ordered columns


class _Undefined(NamedTuple):
    """Rows in which a computation, and not the data, gave a missing value."""

    origin: Node
    rows: Mask


class Evaluator:
    """Evaluates nodes on one frame. With the caller's `names` it learns; without, it recalls."""

    def __init__(self, frame: Frame, memory: Memory, names: dict[str, Any] | None = None) -> None:
        self.frame = frame
        self.memory = memory
        self.names = names
        self._missing: dict[Node, Mask] = {}  # of each node that has a value a row
        self._undefined: dict[Node, _Undefined] = {}
        self._stepwise = False  # whether we are under one of the STEPWISE functions

    def variable(self, node: Node) -> Variable:
        """A value for every row, as a factor or in float64."""
        with np.errstate(all="ignore"):
            value = self.value(node)
        self._refuse_undefined(node)
        rows = getattr(value, "codes", getattr(value, "values", value))
        if not isinstance(rows, np.ndarray) or rows.shape[:1] != (len(self.frame),):
            nearest = suggestion(node.value, self.frame.names) if node.kind == NAME else ""
            raise FormulaError(
                f"{node.text!r} does not have a value for each row of the data.{nearest}"
            )
        return as_numbers(value, node.text) if isinstance(value, np.ndarray) else value  # type: ignore[no-any-return]

    def check_names(self, node: Node) -> None:
        """Refuse a name that stands for nothing."""
        if node.kind == NAME and not self._is_known(node.value):
            raise FormulaError(
                f"The formula names {node.value!r}, which is not a column of the data."
                + self.frame.nearest(node.value)
            )
        for child in node.children():
            if not (node.kind == "C" and child.value in SHORT_NAMES):
                self.check_names(child)

    def _is_known(self, name: str) -> bool:
        return name in self.frame or name in CONSTANTS or name in (self.names or {})

    def value(self, node: Node) -> Any:
        if node.kind == CONSTANT:
            return node.value
        if node in self.memory.constants:
            return self.memory.constants[node]
        outer = self._stepwise
        self._stepwise = outer or node.kind in STEPWISE
        try:
            value = self._name(node) if node.kind == NAME else self._call(node)
        except (TypeError, ValueError, LookupError, ArithmeticError, AttributeError) as error:
            if isinstance(error, DataError | FormulaError):
                raise
            reason = str(error) if isinstance(error, QavgError) else f"{error}."
            raise FormulaError(f"{node.text!r} cannot be computed: {reason}") from error
        finally:
            self._stepwise = outer
        self._record(node, value)
        return value

    def _record(self, node: Node, value: Any) -> None:
        """Remember a constant. An undefined row is no fault if, as under ifelse(), it is unused."""
        if not has_rows(value):
            for child in node.children():
                self._refuse_undefined(child)
            self.memory.constants[node] = value
            return
        missing = self._missing[node] = is_missing(value)
        for child in node.children():
            if child in self._undefined and (rows := self._undefined[child].rows & missing).any():
                self._undefined[node] = _Undefined(self._undefined[child].origin, rows)

    def _refuse_undefined(self, node: Node) -> None:
        if node in self._undefined:
            origin, rows = self._undefined[node]
            raise DataError(
                f"{origin.text!r} is undefined in {rows.sum()} of {len(rows)} rows, as the log of "
                "a negative number is. Drop those rows, or use another transformation."
            )

    def _name(self, node: Node) -> Any:
        name = node.value
        if self.names is not None and name not in self.frame:
            self.check_names(node)
            if name in CONSTANTS and not isinstance(self.names.get(name), Real | Contrast):
                return CONSTANTS[name]
            return scope.constant(name, self.names[name], len(self.frame))
        value = self.frame[name]
        levels = value.levels if isinstance(value, Factor) else []
        is_text = any(isinstance(level, str) for level in levels[:1])
        was_text = self.memory.is_text.setdefault(name, is_text)
        if was_text and not is_text and is_missing(value).all():
            return Factor(np.full(len(self.frame), -1), [])
        if was_text != is_text:
            now, then = ("text", "numbers or dates") if is_text else ("numbers or dates", "text")
            raise DataError(f"Column {name!r} holds {now}, but held {then} in the fit; convert it.")
        return self._in_fitted_order(name, value)

    def _in_fitted_order(self, name: str, value: Any) -> Any:
        """New data need not repeat the order of a column's levels."""
        if self.names is not None and isinstance(value, Factor) and value.ordered:
            self.memory.orders[name] = value.levels
        if self.names is not None or name not in self.memory.orders:
            return value
        return factors.in_order(as_groups(value, name), self.memory.orders[name])

    def _number(self, node: Node, keep_long: bool = False) -> Any:
        return self._as_number(node, self.value(node), keep_long)

    def _as_number(self, node: Node, value: object, keep_long: bool) -> Any:
        if (keep_long and is_long(value)) or (self._stepwise and is_narrow(value)):
            return value
        value = as_numbers(value, node.text)
        if not isinstance(value, np.ndarray | list | int | float):
            raise ValueError(f"{node.text} is not a number or a numeric column")
        return value

    def _call(self, node: Node) -> Any:
        if node.kind == SUM:
            return self._settle(node, self._sum(node), strict=True)
        if node in self.memory.functions or callable((self.names or {}).get(node.kind)):
            return self._call_python(node)
        if node.kind not in BUILT_IN:
            raise self._unknown(node.kind)
        function = BUILT_IN[node.kind]
        positional, named = arguments.match(node, function)
        if node.kind in LEARNERS or node.kind in FACTORS:
            return self._transform(node, positional, named)
        keywords = {key: self.value(arg) for key, arg in named.items()}
        if node.kind in GENERAL:
            return self._settle(node, function(*map(self.value, positional), **keywords))
        values = [self.value(arg) for arg in positional]
        refuse_bitwise(node.kind, values)
        keep_long = node.kind in KEEP_LONG
        args = [self._as_number(*pair, keep_long) for pair in zip(positional, values, strict=True)]
        return self._settle(node, function(*args, **keywords), strict=True)

    def _sum(self, node: Node) -> Any:
        total = 0
        for sign, arg in zip(node.value, node.args, strict=True):
            operation = functions.add if sign == "+" else functions.subtract
            total = operation(total, self._number(arg, keep_long=True))
        return total

    def _transform(self, node: Node, positional: list[Node], named: dict[str, Node]) -> Any:
        """A function that learns from its first argument; te() does from all positional ones."""
        count = len(positional) if node.kind == "te" else 1
        inputs = [self._input(node, arg) for arg in positional[:count]]
        if node not in self.memory.transforms:
            args = [self._setting(node, arg) for arg in positional[count:]]
            keywords = {key: self._setting(node, arg) for key, arg in named.items()}
            self.memory.transforms[node] = BUILT_IN[node.kind](*inputs, *args, **keywords)
        return self.memory.transforms[node](*inputs)

    def _input(self, node: Node, arg: Node) -> Any:
        takes_numbers = node.kind in LEARNERS and node.kind != "te"
        value = self._number(arg) if takes_numbers else self.value(arg)
        if not has_rows(value) or (isinstance(value, Basis) and node.kind in FACTORS):
            raise ValueError(f"{arg.text} is not a column")
        if is_narrow(value) and takes_numbers and node.kind != "cut":
            return value.astype(float)
        return as_groups(value, arg.text) if node.kind in FACTORS else value

    def _setting(self, node: Node, arg: Node) -> Any:
        if node.kind == "C" and arg.kind == NAME and arg.value in SHORT_NAMES:
            own = (self.names or {}).get(arg.value)
            if own is None or callable(own):
                return CONTRASTS[f"contr.{arg.value}"]()
        value = self.value(arg)
        if has_rows(value):
            raise ValueError(f"it takes a single column, and a constant in place of {arg.text}")
        return value

    def _call_python(self, node: Node) -> Any:
        args = [self._for_python(arg) for arg in node.args]
        call = foreign.Call(args, {key: self._for_python(arg) for key, arg in node.keywords})
        is_new = node not in self.memory.functions
        if self.names is not None and is_new:
            self.memory.functions[node] = foreign.learn(self.names[node.kind], call)
        function = self.memory.functions[node]
        if is_ufunc := isinstance(function, np.ufunc):
            arguments.match(node, function)
        result = foreign.evaluate(function, call)
        value = self._settle(node, result, strict=is_ufunc)
        checked = is_new and not is_ufunc and has_rows(value)
        if checked and foreign.depends_on_other_rows(function, call, result):
            _warn(
                f"{node.text!r} depends on other rows, so on new data it will mean something else. "
                "Use scale(), cut() or another function that remembers its training data, or "
                "compute it as a column.",
                DataWarning,
            )
        return value

    def _for_python(self, node: Node) -> Any:
        if node.kind in ("[", "c") and node not in self.memory.constants:
            items = tuple(self._for_python(arg) for arg in node.args)
            if any(isinstance(item, pd.Series) for item in items):
                return items
        value = self.value(node)
        if not has_rows(value):
            return value
        source = self.frame.series(node.value) if node.kind == NAME else None
        return foreign.for_function(value, source)

    def _unknown(self, name: str) -> FormulaError:
        if name == ".":
            return FormulaError("In the formula, '.' cannot stand inside a function.")
        column, _, method = name.rpartition(".")
        advice = _ADVICE.get(method) or suggestion(name, BUILT_IN)
        if column in self.frame and method not in _ADVICE:
            advice = f" A column has no methods here; write a function, as in {method}({column})."
        return FormulaError(f"In the formula, {name}() is not known.{advice}")

    def _settle(self, node: Node, result: Any, strict: bool = False) -> Any:
        """Sort a result into a constant, a column or a basis.

        With `strict`, a missing value that no argument explains is marked as undefined.
        """
        if isinstance(result, Factor) and not np.ndim(result.codes):
            return np.nan if result.codes < 0 else result.levels[result.codes]
        if isinstance(result, Factor | Basis | Contrast | str):
            return result
        has_inputs = any(part in self._missing for part in node.walk())
        is_python = node in self.memory.functions
        if isinstance(result, list) and not is_python:
            return result
        shape = np.shape(result)
        if not has_inputs or shape[:1] != (len(self.frame),):
            return np.asarray(result).tolist() if hasattr(result, "dtype") else result
        if len(shape) > 1:
            return Basis(np.asarray(result, float).reshape(shape[0], -1))
        value = read_column(pd.Series(result), node.text) if is_python else result
        given = [self._missing[child] for child in node.children() if child in self._missing]
        if strict and (lost := is_missing(value) & ~np.any(given, axis=0)).any():
            self._undefined[node] = _Undefined(node, lost)
        return value
