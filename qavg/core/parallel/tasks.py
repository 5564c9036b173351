"""Lets code know that it runs as one task of a larger job, and that the job was interrupted.

`Runner` runs tasks within `as_task`. Nested work then sees `in_task`, and starts no threads or
progress bars of its own. Long loops call `checkpoint`, so that Ctrl-C stops them on any thread.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from qavg.core.threads import one_thread


class _TaskState(threading.local):
    stop: threading.Event | None = None  # set when the job is to stop; None outside a task


_local = _TaskState()


def in_task() -> bool:
    """Whether the current thread is running a task."""
    return _local.stop is not None


@contextmanager
def as_task(stop: threading.Event | None = None) -> Iterator[None]:
    """Run the block as a task, with BLAS on one thread. Setting `stop` interrupts it.

    A nested task keeps the event of the outer one.
    """
    outer = _local.stop
    _local.stop = outer or stop or threading.Event()
    try:
        with one_thread():
            yield
    finally:
        _local.stop = outer


def checkpoint() -> None:
    """Raise `KeyboardInterrupt` if the task's job was stopped. Only the main thread sees Ctrl-C."""
    stop = _local.stop
    if stop is not None and stop.is_set():
        raise KeyboardInterrupt
