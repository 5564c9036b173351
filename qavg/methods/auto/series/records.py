"""Selects and combines "records": named tuples whose arrays all have the same first axis.

That axis has an entry for each series, say, or for each forecast. A record may hold further
records.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from qavg.core.arrays import Ints, Mask

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, which: Ints | Mask | slice) -> Record:
    """The record with only some entries of its first axis."""
    return type(record)(
        *(take(field, which) if isinstance(field, tuple) else field[which] for field in record)
    )


def joined(records: Sequence[Record]) -> Record:
    """The records end to end."""
    fields = zip(*records, strict=True)
    return type(records[0])(
        *(joined(each) if isinstance(each[0], tuple) else np.concatenate(each) for each in fields)
    )


def gathered(records: Iterable[Record], chunks: Sequence[Ints]) -> Record:
    """One record from those of the chunks, in the segments' order. It holds one chunk at a time."""
    whole = None
    for record, chunk in zip(records, chunks, strict=True):
        if whole is None:
            whole = take(record, np.zeros(sum(map(len, chunks)), np.int64))
        put(whole, chunk, record)
    assert whole is not None
    return whole


def put(whole: Record, which: Ints | Mask, part: Record) -> None:
    """Overwrite some entries of a record with those of another."""
    for target, source in zip(whole, part, strict=True):
        if isinstance(target, tuple):
            put(target, which, source)
        else:
            target[which] = source


def nbytes(record: tuple[object, ...]) -> int:
    """The memory that the record's arrays take."""
    return sum(
        nbytes(field) if isinstance(field, tuple) else getattr(field, "nbytes", 0)
        for field in record
    )
