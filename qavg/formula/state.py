"""What a saved model says of the Python objects that its formula names. It holds none of them.

What a formula remembers between its fit and new data, and how much of that a file holds.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from qavg.core.stored import stored
from qavg.exceptions import StorageError
from qavg.formula import python_functions, scope
from qavg.formula.functions.base import Transform
from qavg.formula.syntax import NAME, Node
from qavg.frames.values import Constant, Contrast, Level

# Besides numpy's ufuncs, such as log: its functions that only compute.
_NUMPY = frozenset(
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


@stored("numpy function")
@dataclass(frozen=True)
class NumpyFunction:
    name: str

    def is_sound(self) -> bool:
        return self.name in _NUMPY or isinstance(vars(np).get(self.name), np.ufunc)

    def found(self, given: Mapping[str, object]) -> object:
        return getattr(np, self.name)


@stored("outside")
@dataclass(frozen=True, kw_only=True)
class ExternalObject:
    """A function or another object that `load` must be given."""

    name: str  # in the formula
    is_called: bool
    state: dict[str, object] | None = None  # what a transform of patsy or formulaic has learnt

    def found(self, given: Mapping[str, object]) -> object:
        name = self.name if self.name in given else self.name.rpartition(".")[2]
        if name not in given:
            raise StorageError(
                f"The model's formula uses {self.name!r}, which is not built in, and a file holds "
                f"no code. Give it: load(path, functions={{{self.name!r}: {self.name}}})."
            )
        value = given[name]
        if not self.is_called:
            return scope.constant(self.name, value, rows=-1)
        if not callable(value):
            raise StorageError(
                f"The model's formula calls {self.name}(), but `functions` has a "
                f"{type(value).__name__} under that name."
            )
        return value if self.state is None else python_functions.with_state(value, self.state)


def function_by_name(
    name: str, function: python_functions.Function
) -> NumpyFunction | ExternalObject:
    own_name = NumpyFunction(getattr(function, "__name__", ""))
    if own_name.is_sound() and own_name.found({}) is function:
        return own_name
    return ExternalObject(name=name, is_called=True, state=python_functions.state_of(function))


def is_plain(constant: object) -> bool:
    """Whether it is data of a kind that a file can hold."""
    if isinstance(constant, Mapping):
        return is_plain(list(constant.items()))
    if isinstance(constant, list | tuple):
        return all(map(is_plain, constant))
    return constant is None or isinstance(constant, Contrast) or pd.api.types.is_scalar(constant)


@dataclass
class TransformState:
    """All that a formula took from its training data and from its caller.

    It is plain data, apart from the caller's own functions and objects.
    """

    constants: dict[Node, Constant] = field(default_factory=dict)  # such as mean(x)
    transforms: dict[Node, Transform[Any]] = field(default_factory=dict)  # such as bs(x)
    functions: dict[Node, python_functions.Function] = field(
        default_factory=dict
    )  # Python's, by call
    is_text: dict[str, bool] = field(default_factory=dict)  # by column
    narrow: list[str] = field(default_factory=list)  # the columns that were float32
    orders: dict[str, list[Level]] = field(default_factory=dict)  # of the ordered columns
    # The calls that depend on other rows, each with a checksum of the columns that it had.
    whole_column: dict[Node, int] = field(default_factory=dict)

    def for_saving(self) -> "SavedTransformState":
        """The caller's objects go by their names. What was computed from them is computed again."""
        constants: dict[Node, object] = {}
        for node, value in self.constants.items():
            if is_plain(value):
                constants[node] = value
            elif node.kind == NAME:
                constants[node] = ExternalObject(name=node.name, is_called=False)
        functions: dict[Node, object] = {
            node: function_by_name(node.kind, function)
            for node, function in self.functions.items()
            if node not in constants
        }
        return SavedTransformState(
            constants=constants,
            transforms=self.transforms,
            functions=functions,
            is_text=self.is_text,
            orders=self.orders,
            whole_column=self.whole_column,
            narrow=self.narrow,
        )


@stored("formula memory")
@dataclass(frozen=True, kw_only=True)
class SavedTransformState:
    constants: dict[Node, object]
    transforms: dict[Node, Transform[Any]]
    functions: dict[Node, object]
    is_text: dict[str, bool]
    orders: dict[str, list[Level]]
    whole_column: dict[Node, int]
    narrow: list[str]

    def restored(self) -> TransformState:
        return TransformState(
            constants=cast(dict[Node, Constant], self.constants),
            transforms=self.transforms,
            functions=cast(dict[Node, python_functions.Function], self.functions),
            is_text=self.is_text,
            orders=self.orders,
            whole_column=self.whole_column,
            narrow=self.narrow,
        )
