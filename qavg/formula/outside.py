"""What a saved model says of the Python objects that its formula names. It holds none of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.stored import stored
from qavg.exceptions import StorageError
from qavg.formula import foreign, scope
from qavg.frames.values import Contrast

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
        return value if self.state is None else foreign.with_state(value, self.state)


def function_by_name(name: str, function: foreign.Function) -> NumpyFunction | ExternalObject:
    own_name = NumpyFunction(getattr(function, "__name__", ""))
    if own_name.is_sound() and own_name.found({}) is function:
        return own_name
    return ExternalObject(name=name, is_called=True, state=foreign.state_of(function))


def is_plain(constant: object) -> bool:
    """Whether it is data of a kind that a file can hold."""
    if isinstance(constant, Mapping):
        return is_plain(list(constant.items()))
    if isinstance(constant, list | tuple):
        return all(map(is_plain, constant))
    return constant is None or isinstance(constant, Contrast) or pd.api.types.is_scalar(constant)
