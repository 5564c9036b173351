"""Lets code know that it runs as one piece of a larger job, and that the job was interrupted."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from qavg.core.threads import one_thread


class _TaskState(threading.local):
    stop: threading.Event | None = None  # of the job that this thread runs a piece of


_local = _TaskState()


def in_piece() -> bool:
    return _local.stop is not None


@contextmanager
def as_piece(stop: threading.Event | None = None) -> Iterator[None]:
    """Inside one piece of a larger job: start no threads, show no bar, and heed `stop`."""
    outer = _local.stop
    _local.stop = outer or stop or threading.Event()
    try:
        with one_thread():
            yield
    finally:
        _local.stop = outer


def checkpoint() -> None:
    """End this piece if its job was interrupted, since only the main thread sees Ctrl-C."""
    stop = _local.stop
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt
