"""Lets code know that it runs as one piece of a larger job, and that the job was interrupted."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_local = threading.local()


def in_piece() -> bool:
    return getattr(_local, "stop", None) is not None


@contextmanager
def as_piece(stop: threading.Event | None = None) -> Iterator[None]:
    """Inside one piece of a larger job: start no threads, show no bar, and heed `stop`."""
    outer = getattr(_local, "stop", None)
    _local.stop = outer or stop or threading.Event()
    try:
        yield
    finally:
        _local.stop = outer


def checkpoint() -> None:
    """End this piece if its job was interrupted, since only the main thread sees Ctrl-C."""
    if (stop := getattr(_local, "stop", None)) and stop.is_set():
        raise KeyboardInterrupt
