"""JSON and the bytes of arrays, as the records that they stand for."""

import math
import re
from collections.abc import Callable
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from qavg.core.stored import BY_NAME
from qavg.storage.archive import ArchiveContents, Json, damage_explained, damaged
from qavg.storage.encode import NUMERIC_KINDS, TYPE, field_names
from qavg.storage.shapes import conforms, hints_of

T = TypeVar("T")
Resolve = Callable[[object], object]

_DTYPE = re.compile(rf"[<|][{NUMERIC_KINDS}][1248]")


def decode(contents: ArchiveContents, resolve: Resolve) -> object:
    """`resolve` sees each record when it is complete, and gives what is to take its place."""
    with damage_explained():
        document = _of_type(contents.document, dict)
        decoder = _Decoder(contents.arrays, resolve)
        for record in _of_type(document["shared"], list):
            decoder.share(record)
        return decoder.value(document["model"])


class _Decoder:
    def __init__(self, arrays: bytes, resolve: Resolve) -> None:
        self._arrays = arrays
        self._resolve = resolve
        self._shared: list[object] = []
        self._unread = len(arrays)  # so that many arrays cannot be made of the same bytes

    def share(self, record: Json) -> None:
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
    if not isinstance(value, expected):
        raise damaged(f"it has a {type(value).__name__} in place of a {expected.__name__}")
    return value
