"""What a formula remembers between its fit and new data, and how that is saved.

`TransformState` is filled by an `Evaluator` on the training data. A file holds no code, so its
saved form, `SavedTransformState`, has each Python object by name only: as a `NumpyFunction`, which
loading finds in numpy, or as an `ExternalObject`, which the user must give to `load`.

The state is keyed by the `Node`s of the parsed formula (see `syntax`), in which the `kind` of a
call is its function's name. `core.stored` explains ``for_saving``, ``restored`` and ``is_sound``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qavg.core.stored import stored
from qavg.exceptions import StorageError
from qavg.formula import python_functions, scope
from qavg.formula.functions.base import Transform
from qavg.formula.syntax import NAME, Node
from qavg.frames.values import Constant, Contrast, Level

# The functions of numpy that a file may name, besides ufuncs such as log. None has side effects.
_NUMPY_FUNCTIONS = frozenset(
    {
        "around",
        "clip",
        "column_stack",
        "digitize",
        "fix",
        "interp",
        "isclose",
        "isin",
        "nan_to_num",
        "polyval",
        "round",
        "searchsorted",
        "select",
        "sinc",
        "where",
    }
)


@dataclass
class TransformState:
    """All that a formula took from its training data and from its caller.

    It is plain data, apart from the caller's own functions and objects.
    """

    constants: dict[Node, Constant] = field(default_factory=dict)  # such as mean(x)
    transforms: dict[Node, Transform[Any]] = field(default_factory=dict)  # such as bs(x)
    functions: dict[Node, python_functions.Function] = field(default_factory=dict)  # not built in
    is_text: dict[str, bool] = field(default_factory=dict)  # for each column that was read
    narrow: list[str] = field(default_factory=list)  # the columns that were float32
    orders: dict[str, list[Level]] = field(default_factory=dict)  # the ordered columns' levels
    # The calls that depend on other rows, each with a checksum of the columns that it had.
    whole_column: dict[Node, int] = field(default_factory=dict)

    def for_saving(self) -> "SavedTransformState":
        """The form to save, in which the caller's functions and objects go by their names.

        A computed constant that a file cannot hold is left out, to be computed again.
        """
        constants: dict[Node, object] = {}
        for node, value in self.constants.items():
            if _is_plain_data(value):
                constants[node] = value
            elif node.kind == NAME:
                constants[node] = ExternalObject(name=node.name, is_called=False)
        functions: dict[Node, object] = {
            node: _function_by_name(node.kind, function)
            for node, function in self.functions.items()
            if node not in constants
        }
        fields: dict[str, Any] = vars(self) | {"constants": constants, "functions": functions}
        return SavedTransformState(**fields)


@stored("formula memory")
@dataclass(frozen=True, kw_only=True)
class SavedTransformState:
    """The fields of `TransformState`, as a file has them.

    In place of a Python object, `constants` and `functions` hold a `NumpyFunction` or an
    `ExternalObject`. Loading resolves those before it calls `restored`.
    """

    constants: dict[Node, object]
    transforms: dict[Node, Transform[Any]]
    functions: dict[Node, object]
    is_text: dict[str, bool]
    orders: dict[str, list[Level]]
    whole_column: dict[Node, int]
    narrow: list[str]

    def restored(self) -> TransformState:
        return TransformState(**vars(self))


@stored("numpy function")
@dataclass(frozen=True)
class NumpyFunction:
    """A function of numpy, saved by its name."""

    name: str

    def is_sound(self) -> bool:
        """Whether a file may name this function."""
        return self.name in _NUMPY_FUNCTIONS or isinstance(vars(np).get(self.name), np.ufunc)

    def resolve(self, functions: Mapping[str, object]) -> object:
        """The function itself; it needs none of the user's `functions`."""
        return getattr(np, self.name)


@stored("outside")
@dataclass(frozen=True, kw_only=True)
class ExternalObject:
    """A function or another object that `load` must be given."""

    name: str  # in the formula
    is_called: bool  # whether the formula uses it as a function, and not as a constant
    state: dict[str, object] | None = None  # what a transform of patsy or formulaic has learnt

    def resolve(self, functions: Mapping[str, object]) -> object:
        """The object itself, from the `functions` given to `load`, with its `state` restored."""
        name = self.name if self.name in functions else self.name.rpartition(".")[2]
        if name not in functions:
            raise StorageError(
                f"The model's formula uses {self.name!r}, which is not built in, and a file holds "
                f"no code. Give it: load(path, functions={{{self.name!r}: {self.name}}})."
            )
        value = functions[name]
        if not self.is_called:
            return scope.constant(self.name, value, rows=-1)
        if not callable(value):
            raise StorageError(
                f"The model's formula calls {self.name}(), but `functions` has a "
                f"{type(value).__name__} under that name."
            )
        return value if self.state is None else python_functions.with_state(value, self.state)


def _function_by_name(
    name: str, function: python_functions.Function
) -> NumpyFunction | ExternalObject:
    """The record that stands in a file for the function that a formula calls as `name`."""
    in_numpy = NumpyFunction(getattr(function, "__name__", ""))
    if in_numpy.is_sound() and in_numpy.resolve({}) is function:
        return in_numpy
    return ExternalObject(name=name, is_called=True, state=python_functions.state_of(function))


def _is_plain_data(constant: object) -> bool:
    """Whether a constant is data of a kind that a file can hold."""
    if isinstance(constant, Mapping):
        return _is_plain_data(list(constant.items()))
    if isinstance(constant, list | tuple):
        return all(map(_is_plain_data, constant))
    return constant is None or isinstance(constant, Contrast) or pd.api.types.is_scalar(constant)
