"""Turns a record, and all that it holds, into JSON and the bytes of arrays.

None, booleans, strings, finite numbers and lists are written as they are. Anything else is a JSON
object whose "type" tells what it stands for:

- "tuple", with its "items", and "dict", with its "keys" and "values".
- "array", with its dtype, shape and order, and the offset of its bytes.
- The stored name of a record, with its fields. `values` has records for dates and the like.
- "shared", with the position of a record that is written once, in the document's "shared" list.

A record is a dataclass or a named tuple that `core.stored` has registered; that module also
explains the method ``for_saving``.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from qavg.core.stored import BY_CLASS, RecordType
from qavg.exceptions import StorageError
from qavg.storage import values
from qavg.storage.archive import ArchiveContents, Json

TYPE = "type"  # the key that tells what a JSON object stands for
NUMERIC_KINDS = "biuf"  # numpy's codes for booleans, signed and unsigned integers, and floats


def encode(record: object) -> ArchiveContents:
    """Return the contents of a record's archive. Raise `StorageError` if a value has no form."""
    encoder = _Encoder()
    model = encoder.value(record)
    return ArchiveContents({"shared": encoder.shared, "model": model}, bytes(encoder.arrays))


def field_names(cls: type) -> list[str]:
    """Return the names of the fields of a dataclass or a named tuple, in order."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


class _Encoder:
    """Encodes values as JSON, and collects their arrays' bytes and their shared records."""

    def __init__(self) -> None:
        self.arrays = bytearray()
        self.shared: list[Json] = []
        self._positions: dict[int, int] = {}  # among the shared records, by identity
        self._held: list[object] = []  # so that no other object takes one of those identities

    def value(self, value: object) -> Json:
        if isinstance(value, np.bool_ | np.floating | np.integer | np.str_):
            # numpy counts a timedelta64 as an integer, but it must keep its unit.
            value = value if isinstance(value, np.timedelta64) else value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if type(value) in BY_CLASS:
            return self._record(value, BY_CLASS[type(value)])
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, list):
            return [self.value(item) for item in value]
        if isinstance(value, tuple | range):
            return {TYPE: "tuple", "items": self.value(list(value))}
        if isinstance(value, Mapping):
            keys = self.value(list(value))
            return {TYPE: "dict", "keys": keys, "values": self.value(list(value.values()))}
        return self.value(_as_record(value))

    def _record(self, record: object, kind: RecordType) -> Json:
        """Return a record's fields, or a reference to them if its class is shared."""
        if not kind.is_shared:
            return self._fields(record)
        if id(record) not in self._positions:
            fields = self._fields(record)  # first, since what it refers to must come before it
            self._positions[id(record)] = len(self.shared)
            self._held.append(record)
            self.shared.append(fields)
        return {TYPE: "shared", "place": self._positions[id(record)]}

    def _fields(self, record: object) -> Json:
        if hasattr(record, "for_saving"):
            record = record.for_saving()
        fields = {name: self.value(getattr(record, name)) for name in field_names(type(record))}
        return {TYPE: BY_CLASS[type(record)].name, **fields}

    def _array(self, array: NDArray[np.generic]) -> Json:
        """Append an array's bytes, and return its description.

        The array keeps its order in memory, on which the rounding of a product depends.
        """
        if array.dtype.kind not in NUMERIC_KINDS:
            raise _unsupported(f"an array of {array.dtype}")
        if array.dtype.itemsize > np.dtype(np.float64).itemsize:
            return self.value(values.LongDoubleArray.of(array))
        is_by_column = array.ndim == 2 and array.strides[0] < array.strides[1]
        little = array.astype(array.dtype.newbyteorder("<"), copy=False)
        start = len(self.arrays)
        self.arrays += little.tobytes("F" if is_by_column else "C")
        return {
            TYPE: "array",
            "dtype": little.dtype.str,
            "shape": list(array.shape),
            "order": "F" if is_by_column else "C",
            "start": start,
        }


def _as_record(value: object) -> object:
    """Return the record that stands for a value which JSON lacks."""
    if hasattr(value, "for_saving"):
        return value.for_saving()
    record = values.scalar_record(value) or values.pandas_record(value)
    if record is None:
        raise _unsupported(f"{value!r:.60}, of the type {type(value).__name__}")
    return record


def _unsupported(what: str) -> StorageError:
    return StorageError(
        f"The model holds {what}, which a file of plain data cannot. Give levels, labels and a "
        "formula's constants as text, numbers or dates."
    )
