"""Turns the JSON and the array bytes of a saved model back into records; the inverse of `encode`.

The file is not trusted. `decode` makes objects of registered classes only, and `conforms` checks
every field against its type annotation before the record is built.

A record is a dataclass or a named tuple that `core.stored` has registered; that module also
explains the methods ``is_sound`` and ``restored``. A "shared" record is written once, however many
others refer to it.
"""

import functools
import math
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from qavg.core.stored import BY_CLASS, BY_NAME
from qavg.storage.archive import ArchiveContents, Json, damage_explained, damaged
from qavg.storage.encode import NUMERIC_KINDS, TYPE, field_names

T = TypeVar("T")
Resolve = Callable[[object], object]

_DTYPE = re.compile(rf"[<|][{NUMERIC_KINDS}][1248]")


def decode(contents: ArchiveContents, resolve: Resolve) -> object:
    """Return the model that an archive holds. Raise `StorageError` if it is damaged.

    A record with a ``restored`` method is replaced by that method's result. Any other is passed to
    `resolve`, which returns what is to take its place.
    """
    with damage_explained():
        document = _of_type(contents.document, dict)
        decoder = _Decoder(contents.arrays, resolve)
        for record in _of_type(document["shared"], list):
            decoder.add_shared(record)
        return decoder.value(document["model"])


class _Decoder:
    """Decodes the values of one document, in the forms that `encode` lists."""

    def __init__(self, arrays: bytes, resolve: Resolve) -> None:
        self._arrays = arrays
        self._resolve = resolve
        self._shared: list[object] = []
        # All arrays together may take no more bytes than there are, so that a small file cannot
        # fill memory by using the same bytes for many arrays.
        self._unread = len(arrays)

    def add_shared(self, record: Json) -> None:
        """Decode the next shared record, to which later values refer by its position."""
        fields = _of_type(record, dict)
        if not BY_NAME[fields[TYPE]].is_shared:
            raise damaged(f"a {fields[TYPE]} is among the shared records")
        self._shared.append(self._record(fields))

    def value(self, value: Json) -> object:
        if isinstance(value, list):
            return self._items(value)
        if not isinstance(value, dict):
            return value
        if value[TYPE] == "array":
            return self._array(value)
        if value[TYPE] == "tuple":
            return tuple(self._items(value["items"]))
        if value[TYPE] == "dict":
            return dict(zip(self._items(value["keys"]), self._items(value["values"]), strict=True))
        if value[TYPE] == "shared":
            return self._shared[_of_type(value["place"], int)]
        return self._record(value)

    def _items(self, items: Json) -> list[object]:
        return [self.value(item) for item in _of_type(items, list)]

    def _record(self, written: dict[str, Json]) -> object:
        """Build a record, after checking its name and the names and types of its fields."""
        name = _of_type(written[TYPE], str)
        if name not in BY_NAME:
            raise damaged(f"no record is called {name!r}")
        cls = BY_NAME[name].cls
        if set(written) != {TYPE, *field_names(cls)}:
            raise damaged(f"a {name} has the wrong fields")

        fields = {field: self.value(written[field]) for field in field_names(cls)}
        for field, value in fields.items():
            if not conforms(value, hints_of(cls)[field]):
                raise damaged(f"the {field} of a {name} is of the wrong type")
        record = cls(**fields)
        if hasattr(record, "is_sound") and not record.is_sound():
            raise damaged(f"the fields of a {name} do not agree")
        return record.restored() if hasattr(record, "restored") else self._resolve(record)

    def _array(self, written: dict[str, Json]) -> NDArray[np.generic]:
        """Copy an array out of the archive's bytes, in this machine's byte order."""
        code = _of_type(written["dtype"], str)
        shape = [_of_type(length, int) for length in _of_type(written["shape"], list)]
        if not _DTYPE.fullmatch(code) or min(shape, default=0) < 0:
            raise damaged(f"an array has the type {code!r} and the shape {shape}")
        dtype = np.dtype(code)
        count = math.prod(shape)
        self._unread -= count * dtype.itemsize
        if self._unread < 0:
            raise damaged("its arrays need more bytes than it has")

        order: Literal["C", "F"] = "F" if written["order"] == "F" else "C"
        flat = np.frombuffer(self._arrays, dtype, count, _of_type(written["start"], int))
        return flat.astype(dtype.newbyteorder("=")).reshape(shape, order=order)


def _of_type(value: Json, expected: type[T]) -> T:
    """Return a JSON value, or report damage if it is not of the expected type."""
    if not isinstance(value, expected):
        raise damaged(f"it has a {type(value).__name__} in place of a {expected.__name__}")
    return value


@functools.cache
def hints_of(cls: type) -> dict[str, object]:
    return typing.get_type_hints(cls)


def conforms(value: object, hint: object) -> bool:
    """Whether a value has the type that an annotation asks for. What cannot be checked passes."""
    origin = typing.get_origin(hint)
    arguments = typing.get_args(hint)
    aliased = getattr(origin, "__value__", None)  # of a `type` statement, as numpy 2.5's NDArray
    if aliased is not None:
        return conforms(value, aliased[arguments])
    if origin in (typing.Union, types.UnionType):
        return any(conforms(value, option) for option in arguments)
    if origin is typing.Literal:
        return isinstance(value, str) and value in arguments
    if origin is np.ndarray:
        return isinstance(value, np.ndarray) and _has_dtype(value.dtype, arguments[-1])
    if origin in (list, Sequence):
        return isinstance(value, origin) and _all_conform(value, arguments[0])
    if origin is tuple:
        return isinstance(value, tuple) and _tuple_conforms(value, arguments)
    if origin in (dict, Mapping):
        return isinstance(value, dict) and _dict_conforms(value, *arguments)
    return _is_instance(value, origin or hint)


def _has_dtype(dtype: np.dtype[np.generic], hint: object) -> bool:
    """Whether a dtype is of the hint's kind. The width of integers depends on the system."""
    (scalar,) = typing.get_args(hint)
    for family in (np.floating, np.integer, np.bool_):
        if isinstance(scalar, type) and issubclass(scalar, family):
            return bool(np.issubdtype(dtype, family))
    return True


def _all_conform(values: Sequence[object], hint: object) -> bool:
    if isinstance(hint, type) and not typing.get_args(hint):  # check one value of each type
        values = list({type(value): value for value in values}.values())
    return all(conforms(value, hint) for value in values)


def _tuple_conforms(values: tuple[object, ...], hints: tuple[object, ...]) -> bool:
    if hints[-1] is Ellipsis:
        return _all_conform(values, hints[0])
    return len(values) == len(hints) and all(map(conforms, values, hints))


def _dict_conforms(items: dict[object, object], key: object, value: object) -> bool:
    return _all_conform(list(items), key) and _all_conform(list(items.values()), value)


def _is_instance(value: object, cls: object) -> bool:
    """As `isinstance`, for annotations: `float` admits any real number, and `Any` anything.

    A protocol admits a registered record that has its public attributes.
    """
    if cls is float:
        return isinstance(value, Real)
    if typing.is_typeddict(cls):
        return isinstance(value, dict)
    if cls is typing.Any or not isinstance(cls, type):
        return True
    if getattr(cls, "_is_protocol", False):
        needed = [name for name in vars(cls) if not name.startswith("_")]
        return type(value) in BY_CLASS and all(_has_attribute(value, name) for name in needed)
    return isinstance(value, cls)


def _has_attribute(record: object, name: str) -> bool:
    """As `hasattr`, but without computing a property."""
    return hasattr(type(record), name) or hasattr(record, name)
