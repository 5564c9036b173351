"""Marks the records that a saved model may hold. Loading makes objects of no other class.

A record's name and fields are part of the file format. It may also have these methods:

- ``for_saving()`` gives the record to write in its place. Any object may have this one.
- ``restored()`` gives the object that it stands for, once it is read.
- ``is_sound()`` tells whether the fields that were read agree with each other. A record needs it if
  compiled code takes its places on trust.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class RecordType(NamedTuple):
    name: str
    cls: type
    is_shared: bool  # whether several records may refer to one of these, which is written once


BY_NAME: dict[str, RecordType] = {}
BY_CLASS: dict[type, RecordType] = {}


def stored(name: str, *, shared: bool = False) -> Callable[[type[T]], type[T]]:
    """For a dataclass or a named tuple."""

    def register(cls: type[T]) -> type[T]:
        kind = RecordType(name=name, cls=cls, is_shared=shared)
        BY_NAME[name] = kind
        BY_CLASS[cls] = kind
        return cls

    return register
