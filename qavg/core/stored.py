"""The registry of the records that a saved model may hold. Loading builds no other class.

A record is a dataclass or a named tuple with the decorator `stored`. Its stored name and its fields
are part of the file format. `qavg.storage` also calls these methods, if they exist:

- ``for_saving()`` returns the record to write in the object's place. Any object may define it.
- ``restored()`` returns the object that a record stands for, once the record has been read.
- ``is_sound()`` tells whether the fields that were read agree with each other. A record needs it if
  compiled code uses its indices without checking them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class RecordType(NamedTuple):
    """An entry of the registry."""

    name: str  # the name under which the class appears in a file
    cls: type
    is_shared: bool  # whether several records may refer to one of these, which is written once


BY_NAME: dict[str, RecordType] = {}
BY_CLASS: dict[type, RecordType] = {}


def stored(name: str, *, shared: bool = False) -> Callable[[type[T]], type[T]]:
    """Register a dataclass or a named tuple under `name`. For `shared`, see `RecordType`."""

    def register(cls: type[T]) -> type[T]:
        record_type = RecordType(name=name, cls=cls, is_shared=shared)
        BY_NAME[name] = record_type
        BY_CLASS[cls] = record_type
        return cls

    return register
