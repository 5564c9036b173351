"""Carries the warnings of a worker process back to the caller."""

import contextlib
import os
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from qavg.exceptions import QavgWarning, _warn

_INTERPRETER = uuid.uuid4().hex  # a process number alone can recur on another machine


class RecordedWarning(NamedTuple):
    """A warning, as plain data."""

    message: str
    category: type[Warning]
    filename: str
    line: int


class ProcessId(NamedTuple):
    """Tells one process from every other, on any machine."""

    interpreter: str
    number: int


def this_process() -> ProcessId:
    return ProcessId(_INTERPRETER, os.getpid())


class _Recorder:
    """Records warnings by thread. A worker may run several tasks at once, and Python's own
    recorder is one for the whole process: so the first task opens it, and the last closes it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lists: dict[int, list[RecordedWarning]] = {}
        self._opened = contextlib.ExitStack()
        self._show = warnings.showwarning

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[RecordedWarning]]:
        thread = threading.get_ident()
        caught: list[RecordedWarning] = []
        with self._lock:
            if not self._lists:
                self._open()
            self._lists[thread] = caught
        try:
            yield caught
        finally:
            with self._lock:
                del self._lists[thread]
                if not self._lists:
                    self._opened.close()

    def _open(self) -> None:
        self._opened.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always")  # the caller's filters decide
        self._show = warnings.showwarning
        warnings.showwarning = self._record

    def _record(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        caught = self._lists.get(threading.get_ident())
        if caught is None:
            self._show(message, category, filename, lineno, file, line)
        else:
            caught.append(
                RecordedWarning(
                    message=str(message), category=category, filename=filename, line=lineno
                )
            )


recording = _Recorder().recording


def repeat(caught: RecordedWarning) -> None:
    """Give a worker's warning in this process."""
    if issubclass(caught.category, QavgWarning):
        _warn(caught.message, caught.category)
        return
    try:
        warning = caught.category(caught.message)
    except TypeError:  # its constructor takes other arguments
        warning = UserWarning(f"{caught.category.__name__}: {caught.message}")
    warnings.warn_explicit(warning, type(warning), caught.filename, caught.line)
