"""Computes the variables of a formula, such as ``log(x)`` or ``bs(age, 4)``, on a frame.

`Evaluator` walks a node's tree, and hands each call to a built-in function or to one of the
caller's. On the training data it records in a `TransformState` all that depends on the sample, such
as a mean or a spline's knots, and on new data it reuses that record.

`_MissingValues` tells a value that is missing in the data from one that a computation left
undefined, such as the log of a negative number. The first stays missing; the second is an error.

`syntax` defines a `Node`, whose `kind` is the name of its function or operator. A "transform" is a
built-in function that learns from the training data, such as bs(). `frames.values` defines the
types of values, among them a "basis" of several columns, "long" integers that a float cannot hold,
and "narrow" columns of float32. `functions.operators` has the other tables of functions: `NUMERIC`
ones take numbers, `GENERAL` ones take any type, and `STEPWISE` ones, such as > and floor(), may
jump at a tiny change of their input.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from qavg.core.arrays import Mask
from qavg.core.checks import suggestion
from qavg.exceptions import DataError, FormulaError, QavgError
from qavg.formula import python_functions, scope
from qavg.formula.contrasts import CONTRASTS, SHORT_NAMES
from qavg.formula.functions import arithmetic, base, factors
from qavg.formula.functions.arithmetic import Operand
from qavg.formula.functions.base import MatchedArguments, Transform
from qavg.formula.functions.bases import NUMERIC_TRANSFORMS
from qavg.formula.functions.factors import FACTOR_TRANSFORMS
from qavg.formula.functions.indicators import INDICATORS, indicators
from qavg.formula.functions.operators import (
    CONSTANTS,
    GENERAL,
    KEEP_LONG,
    NUMERIC,
    STEPWISE,
    refuse_bitwise,
)
from qavg.formula.functions.splines import qss
from qavg.formula.state import TransformState
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node
from qavg.frames.columns import as_groups, as_numbers, read_column
from qavg.frames.frame import Frame
from qavg.frames.values import (
    BasisColumns,
    Column,
    Constant,
    Contrast,
    Factor,
    Value,
    Variable,
    has_rows,
    is_long,
    is_missing,
    is_narrow,
)

_TAKE_NUMBERS: dict[str, Callable[..., Transform[Any]]] = {**NUMERIC_TRANSFORMS, "qss": qss}
_MAKE_FACTORS: dict[str, Callable[..., Transform[Factor]]] = {
    **FACTOR_TRANSFORMS,
    INDICATORS: indicators,
}
_TRANSFORMS = _TAKE_NUMBERS | _MAKE_FACTORS
BUILT_IN: dict[str, Callable[..., object]] = {**_TRANSFORMS, **NUMERIC, **GENERAL}
# What to write in place of a function that other packages have.
_ADVICE = dict.fromkeys(["lag", "diff", "L", "shift"], " Add lags to the data with qavg.add_lags.")
_ADVICE |= dict.fromkeys(
    ["s", "rcs"], " Use ns(), bs() or cr() for a spline, or qss() for a smooth."
)
_ADVICE["Surv"] = " Write crq('time ~ x', data, event='status')."
_ADVICE["Curv"] = " Write crq('y ~ x', data, left=0), or give right=."
# What a function raises when the formula gives it the wrong kind of argument.
_ARGUMENT_ERRORS = (TypeError, ValueError, LookupError, ArithmeticError, AttributeError)


class Evaluator:
    """Evaluates the nodes of a formula on one frame.

    `caller_scope` has the caller's functions and constants, from `scope.bind`. If it is given, the
    frame is the training data, and `memory` is filled. Without it, the frame is new data, and every
    constant, transform and function comes from `memory`.
    """

    def __init__(
        self, frame: Frame, memory: TransformState, caller_scope: Mapping[str, object] | None = None
    ) -> None:
        self.frame = frame
        self.memory = memory
        self.caller_scope = caller_scope or {}
        self.is_training = caller_scope is not None
        self._missing_values = _MissingValues()
        self._stepwise = False  # whether we are under one of the STEPWISE functions

    def variable(self, node: Node) -> Variable:
        """Evaluate a node that must have a value for every row: float64, a factor or a basis."""
        with np.errstate(all="ignore"):
            value = self.value(node)
        self._missing_values.refuse_undefined(node)
        if not has_rows(value) or _length(value) != len(self.frame):
            hint = suggestion(node.name, self.frame.names) if node.kind == NAME else ""
            raise FormulaError(
                f"{node.text!r} does not have a value for each row of the data.{hint}"
            )
        return as_numbers(value, node.text) if isinstance(value, np.ndarray) else value

    def check_names(self, node: Node) -> None:
        """Refuse any name under `node` that is not a column, a constant or the caller's."""
        if node.kind == NAME and not self._is_known(node.name):
            raise FormulaError(
                f"The formula names {node.name!r}, which is not a column of the data."
                + self.frame.name_hint(node.name)
            )
        for child in node.children():
            # In C(g, sum), the word sum names a kind of contrasts, and not a variable.
            if not (node.kind == "C" and child.value in SHORT_NAMES):
                self.check_names(child)

    def _is_known(self, name: str) -> bool:
        return name in self.frame or name in CONSTANTS or name in self.caller_scope

    def value(self, node: Node) -> Value:
        """Evaluate any node. A function's complaint about its arguments is a `FormulaError`."""
        if node.kind == CONSTANT:
            return node.value
        if node in self.memory.constants:
            return self.memory.constants[node]
        outer = self._stepwise
        self._stepwise = outer or node.kind in STEPWISE
        try:
            value = self._name(node) if node.kind == NAME else self._call(node)
        except _ARGUMENT_ERRORS as error:
            if isinstance(error, DataError | FormulaError):
                raise
            reason = str(error) if isinstance(error, QavgError) else f"{error}."
            raise FormulaError(f"{node.text!r} cannot be computed: {reason}") from error
        finally:
            self._stepwise = outer
        self._record(node, value)
        return value

    def _record(self, node: Node, value: Value) -> None:
        """Note a variable's missing rows, or remember a constant for new data."""
        if has_rows(value):
            self._missing_values.record(node, value)
            return
        for child in node.children():
            self._missing_values.refuse_undefined(child)
        self.memory.constants[node] = value

    def _name(self, node: Node) -> Value:
        """The value of a name: a column if there is one, or else a constant."""
        name = node.name
        if not self.is_training or name in self.frame:
            return self._column(name)
        self.check_names(node)
        # A built-in constant, such as pi or T, yields only to a number or contrasts of the
        # caller's.
        if name in CONSTANTS and not isinstance(self.caller_scope.get(name), Real | Contrast):
            return CONSTANTS[name]
        return scope.constant(name, self.caller_scope[name], len(self.frame))

    def _column(self, name: str) -> Column:
        """A column of the frame, which must hold text if and only if it did in the fit."""
        value = self.frame[name]
        is_text = _holds_text(value)
        was_text = self.memory.is_text.setdefault(name, is_text)
        if was_text and not is_text and is_missing(value).all():
            return Factor(np.full(len(self.frame), -1), [])
        if was_text != is_text:
            raise DataError(
                f"Column {name!r} holds {_content(is_text)}, but held {_content(was_text)} in the "
                "fit; convert it."
            )
        return self._in_fitted_order(name, self._in_fitted_precision(name, value))

    def _in_fitted_precision(self, name: str, value: Column) -> Column:
        """Under a stepwise function, round a column to float32 if it was that in the fit.

        A float32 0.2 that comes back as a double, as in a dict, must still not be above 0.2.
        """
        if self.is_training and is_narrow(value) and name not in self.memory.narrow:
            self.memory.narrow.append(name)
        is_double = isinstance(value, np.ndarray) and value.dtype == np.float64
        if self._stepwise and is_double and name in self.memory.narrow:
            return np.asarray(value, np.float32)
        return value

    def _in_fitted_order(self, name: str, value: Column) -> Column:
        """Give an ordered factor the order of levels of the fit, which new data may lack."""
        if self.is_training and isinstance(value, Factor) and value.ordered:
            self.memory.orders[name] = value.levels
        if self.is_training or name not in self.memory.orders:
            return value
        return factors.in_order(as_groups(value, name), self.memory.orders[name])

    def _as_number(self, node: Node, value: Value, keep_long: bool) -> Operand:
        """A node's value as an argument of arithmetic. Long integers stay if `keep_long`."""
        if keep_long and is_long(value):
            return value
        if self._stepwise and is_narrow(value):
            return value
        value = as_numbers(value, node.text)
        if not isinstance(value, np.ndarray | list | int | float):
            raise ValueError(f"{node.text} is not a number or a numeric column")
        return cast(Operand, value)  # numpy refuses a list of anything but numbers

    def _call(self, node: Node) -> Value:
        """Evaluate a call or an operator. The caller's function precedes a built-in one."""
        if node.kind == SUM:
            return self._as_value(node, self._sum(node), strict=True)
        if node in self.memory.functions or callable(self.caller_scope.get(node.kind)):
            return self._call_python(node)
        if node.kind not in BUILT_IN:
            raise _unknown_function(node.kind, self.frame)
        matched = base.match(node, BUILT_IN[node.kind])
        if node.kind in _TRANSFORMS:
            return self._transform(node, matched)
        keywords = {key: self.value(arg) for key, arg in matched.named.items()}
        values = [self.value(arg) for arg in matched.positional]
        if node.kind in GENERAL:
            return self._as_value(node, GENERAL[node.kind](*values, **keywords))
        refuse_bitwise(node.kind, values)
        keep_long = node.kind in KEEP_LONG
        numbers = [
            self._as_number(arg, value, keep_long)
            for arg, value in zip(matched.positional, values, strict=True)
        ]
        return self._as_value(node, NUMERIC[node.kind](*numbers, **keywords), strict=True)

    def _sum(self, node: Node) -> Operand:
        total: Operand = 0
        for sign, arg in zip(node.signs, node.args, strict=True):
            operation = arithmetic.add if sign == "+" else arithmetic.subtract
            total = operation(total, self._as_number(arg, self.value(arg), keep_long=True))
        return total

    def _transform(self, node: Node, matched: MatchedArguments) -> Variable:
        """Apply a function that learns from the data, after fitting it if it is not in `memory`.

        Its data is its first argument, or for te() every positional one. The rest are options.
        """
        is_tensor = node.kind == "te"
        count = len(matched.positional) if is_tensor else 1
        inputs = [self._transform_input(node, arg) for arg in matched.positional[:count]]
        if node not in self.memory.transforms:
            args = [self._option(node, arg) for arg in matched.positional[count:]]
            keywords = {key: self._option(node, arg) for key, arg in matched.named.items()}
            self.memory.transforms[node] = _TRANSFORMS[node.kind](*inputs, *args, **keywords)
        return self.memory.transforms[node].apply(inputs if is_tensor else inputs[0])

    def _transform_input(self, node: Node, arg: Node) -> Variable:
        """Evaluate the data argument `arg` of the transform `node`, in the type that it takes."""
        takes_numbers = node.kind in _TAKE_NUMBERS and node.kind != "te"
        evaluated = self.value(arg)
        value = self._as_number(arg, evaluated, keep_long=False) if takes_numbers else evaluated
        if node.kind in _MAKE_FACTORS and isinstance(value, np.ndarray | Factor):
            return as_groups(value, arg.text)
        if node.kind in _MAKE_FACTORS or not has_rows(value):
            raise ValueError(f"{arg.text} is not a column")
        # cut() keeps float32, so that a float32 0.2 lies on a break at 0.2.
        if takes_numbers and node.kind != "cut" and is_narrow(value):
            return value.astype(float)
        return value

    def _option(self, node: Node, arg: Node) -> Constant:
        """Evaluate an option `arg` of the transform `node`, which must be a constant."""
        if node.kind == "C" and arg.kind == NAME and arg.name in SHORT_NAMES:
            callers_value = self.caller_scope.get(arg.name)
            if callers_value is None or callable(callers_value):
                return CONTRASTS[f"contr.{arg.name}"]()
        value = self.value(arg)
        if has_rows(value):
            raise ValueError(f"it takes a single column, and a constant in place of {arg.text}")
        return value

    def _call_python(self, node: Node) -> Value:
        """Call a function of the caller's or of a library.

        If its result for a row depends on other rows, as a rank does, a checksum of its arguments
        is kept, and the call is refused on any other data.
        """
        args = [self._python_argument(arg) for arg in node.args]
        keywords = {key: self._python_argument(arg) for key, arg in node.keywords}
        call = python_functions.CallArguments(args, keywords)
        callers_function = self.caller_scope.get(node.kind)
        is_new = node not in self.memory.functions
        if is_new and callable(callers_function):
            self.memory.functions[node] = python_functions.fit_stateful(callers_function, call)
        function = self.memory.functions[node]
        is_ufunc = isinstance(function, np.ufunc)
        if is_ufunc:
            base.match(node, function)  # refuses a further argument, which it would write into
        fitted_checksum = self.memory.whole_column.get(node)
        if fitted_checksum is not None and fitted_checksum != python_functions.checksum(call):
            raise FormulaError(
                f"{node.text!r} depends on other rows, so on new data it would mean something "
                "else. Use scale(), cut() or another function that remembers its training data, "
                "or compute it as a column."
            )
        result = python_functions.evaluate(function, call)
        value = self._as_value(node, result, strict=is_ufunc)
        needs_check = is_new and not is_ufunc and has_rows(value)
        if needs_check and python_functions.depends_on_other_rows(function, call, result):
            self.memory.whole_column[node] = python_functions.checksum(call)
        return value

    def _python_argument(self, node: Node) -> python_functions.Argument:
        """Evaluate an argument of a Python function. A list that holds columns is a tuple."""
        if node.kind in ("[", "c") and node not in self.memory.constants:
            items = tuple(self._python_argument(arg) for arg in node.args)
            if any(isinstance(item, pd.Series) for item in items):
                return items
        value = self.value(node)
        if not has_rows(value):
            return value
        source = self.frame.series(node.name) if node.kind == NAME else None
        return python_functions.to_argument(value, source)

    def _as_value(self, node: Node, result: Any, strict: bool = False) -> Value:
        """Classify a function's result as a constant, a column or a basis.

        With `strict`, a missing value that no argument explains is marked as undefined.
        """
        # A factor with a single code, as a comparison of two constants gives, is a constant.
        if isinstance(result, Factor) and not np.ndim(result.codes):
            return np.nan if result.codes < 0 else cast(Constant, result.levels[int(result.codes)])
        if isinstance(result, Factor | BasisColumns | Contrast | str):
            return result
        is_python = node in self.memory.functions
        if isinstance(result, list) and not is_python:
            return result
        shape = np.shape(result)
        if not self._missing_values.reads_rows(node) or shape[:1] != (len(self.frame),):
            constant: Constant = np.asarray(result).tolist() if hasattr(result, "dtype") else result
            return constant
        if len(shape) > 1:
            return BasisColumns(np.asarray(result, float).reshape(shape[0], -1))
        column: Column = read_column(pd.Series(result), node.text) if is_python else result
        if strict:
            self._missing_values.mark_unexplained(node, column)
        return column


class _Undefined(NamedTuple):
    """Rows in which a computation, and not the data, gave a missing value."""

    origin: Node  # the computation
    rows: Mask  # (n,)


class _MissingValues:
    """The rows without a value, for each node evaluated so far on one frame."""

    def __init__(self) -> None:
        self._missing: dict[Node, Mask] = {}  # of each node that has a value a row
        self._undefined: dict[Node, _Undefined] = {}

    def record(self, node: Node, value: Variable) -> None:
        """Note a node's missing rows, and pass its arguments' undefined rows on to it.

        An undefined row is passed on only if the result is missing there, so one that ifelse()
        leaves unused is no fault.
        """
        missing = is_missing(value)
        self._missing[node] = missing
        for child in node.children():
            if child not in self._undefined:
                continue
            origin, rows = self._undefined[child]
            inherited = rows & missing
            if inherited.any():
                self._undefined[node] = _Undefined(origin, inherited)

    def reads_rows(self, node: Node) -> bool:
        """Whether some part of this node has a value for each row."""
        return any(part in self._missing for part in node.walk())

    def mark_unexplained(self, node: Node, value: Column) -> None:
        """Take a row as undefined if it is missing here, but in none of the arguments."""
        in_arguments = [self._missing[child] for child in node.children() if child in self._missing]
        unexplained = is_missing(value) & ~np.any(in_arguments, axis=0)
        if unexplained.any():
            self._undefined[node] = _Undefined(node, unexplained)

    def refuse_undefined(self, node: Node) -> None:
        if node in self._undefined:
            origin, rows = self._undefined[node]
            raise DataError(
                f"{origin.text!r} is undefined in {rows.sum()} of {len(rows)} rows, as the log of "
                "a negative number is. Drop those rows, or use another transformation."
            )


def _length(value: Variable) -> int:
    if isinstance(value, Factor):
        return len(value.codes)
    return len(value.values if isinstance(value, BasisColumns) else value)


def _holds_text(value: Column) -> bool:
    return isinstance(value, Factor) and bool(value.levels) and isinstance(value.levels[0], str)


def _content(is_text: bool) -> str:
    return "text" if is_text else "numbers or dates"


def _unknown_function(name: str, frame: Frame) -> FormulaError:
    """The error for a call of an unknown function, with advice on what to write."""
    if name == ".":
        return FormulaError("In the formula, '.' cannot stand inside a function.")
    column, _, method = name.rpartition(".")
    if method in _ADVICE:
        advice = _ADVICE[method]
    elif column in frame:
        advice = f" A column has no methods here; write a function, as in {method}({column})."
    else:
        advice = suggestion(name, BUILT_IN)
    return FormulaError(f"In the formula, {name}() is not known.{advice}")


def refuse_learned_response(
    response: Node, frame: Frame, caller_scope: Mapping[str, object]
) -> None:
    """Refuse a response such as ``scale(y)``, whose values depend on the training sample."""
    learned = TransformState()
    Evaluator(frame, learned, caller_scope).variable(response)
    # `learned.constants` has summaries such as mean(y), and `learned.transforms` the calls that
    # keep a state, such as scale(y).
    summarised = any(name in frame for node in learned.constants for name in node.names())
    if learned.transforms or summarised:
        raise FormulaError(
            f"The response {response.text!r} would be scaled differently in each training sample, "
            "so its predictions cannot be compared. Compute it as a column first."
        )
