"""Carries the warnings of a worker process back to the caller.

Runs pieces of work in other processes: joblib's, or those of a Dask cluster.
"""

import contextlib
import math
import os
import pickle
import sys
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TextIO, TypeVar

from qavg.core.parallel.tasks import as_piece
from qavg.exceptions import ArgumentError, QavgWarning, _warn

if TYPE_CHECKING:
    from distributed import Future
    from joblib.parallel import ParallelBackendBase


_INTERPRETER = uuid.uuid4().hex  # a process number alone can recur on another machine

Item = TypeVar("Item")
T = TypeVar("T")

_BATCHES = 16  # for each worker: enough to balance the load, and few enough to send cheaply
_LARGEST_BATCH = 200  # items; a batch's results and progress arrive only when all of it is done
_AHEAD = 4  # batches for each worker that a cluster is given before their results are needed
_PARCEL = 1 << 23  # bytes; Dask warns of a task that carries more than 10 MB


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


@dataclass(frozen=True)
class _SharedCall(Generic[Item, T]):
    """A function with all that its calls share."""

    function: Callable[[Item], T]
    caller: ProcessId


@dataclass(frozen=True)
class _BatchResult(Generic[T]):
    """What a worker sends back for one batch."""

    results: list[T]
    warnings: list[RecordedWarning]


def configured_jobs() -> int:
    """What ``n_jobs=None`` means to joblib."""
    import joblib

    return int(joblib.effective_n_jobs(None))


def active_backend() -> "ParallelBackendBase | None":
    """The backend that ``joblib.parallel_config`` has set, unless that works on threads."""
    if "joblib" not in sys.modules:  # so nothing has been set
        return None
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend(prefer="threads")
    if getattr(backend, "uses_threads", False):
        return None
    if _is_dask(backend) and _is_dask_task():
        return None  # a task that waits for other tasks can block the whole cluster
    return backend


def _is_dask(backend: "ParallelBackendBase") -> bool:
    return hasattr(backend, "client")


def _is_dask_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def distribute(
    function: Callable[[Item], T],
    items: Sequence[Item],
    backend: "ParallelBackendBase",
    n_jobs: int,
) -> Iterator[T]:
    """Yield ``function(item)`` in order, and give each of the workers' warnings once."""
    workers = max(backend.effective_n_jobs(n_jobs), 1)
    size = min(math.ceil(len(items) / (_BATCHES * workers)), _LARGEST_BATCH)
    batches = (items[start : start + size] for start in range(0, len(items), size))
    work = _SharedCall(function, this_process())
    if _is_dask(backend):
        outcomes = _on_dask(work, batches, backend, workers)
    else:
        outcomes = _on_joblib(work, batches, backend, n_jobs)
    given: set[RecordedWarning] = set()
    for outcome in outcomes:
        for warning in outcome.warnings:
            if warning not in given:
                given.add(warning)
                repeat(warning)
        yield from outcome.results


def _run_batch(work: _SharedCall[Item, T], items: Sequence[Item]) -> _BatchResult[T]:
    with as_piece():
        if work.caller == this_process():
            return _BatchResult([work.function(item) for item in items], warnings=[])
        with recording() as caught:
            results = [work.function(item) for item in items]
    return _BatchResult(results, warnings=list(dict.fromkeys(caught)))


def _on_joblib(
    work: _SharedCall[Item, T],
    batches: Iterator[Sequence[Item]],
    backend: "ParallelBackendBase",
    n_jobs: int,
) -> Iterator[_BatchResult[T]]:
    import joblib

    streams = backend.supports_return_generator
    if not streams:
        _require_plain_pickle(work)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    yield from parallel(joblib.delayed(_run_batch)(work, batch) for batch in batches)


def _require_plain_pickle(work: _SharedCall[Item, T]) -> None:
    """joblib's 'multiprocessing' backend cannot send a lambda or a local function."""
    try:
        pickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ArgumentError(
            f"This joblib backend cannot send the work to its processes ({error}). Use "
            "backend='loky', which can."
        ) from error


def _unpack(*parcels: bytes) -> object:
    return pickle.loads(b"".join(parcels))


def _on_dask(
    work: _SharedCall[Item, T],
    batches: Iterator[Sequence[Item]],
    backend: "ParallelBackendBase",
    workers: int,
) -> Iterator[_BatchResult[T]]:
    """joblib would scatter the shared data, and scattered data dies with its worker. As the
    result of a task, the scheduler can make it again."""
    import cloudpickle

    client = backend.client
    run = uuid.uuid4().hex
    packed = cloudpickle.dumps(work)
    parcels = [
        client.submit(bytes, packed[start : start + _PARCEL], key=f"qavg-parcel-{run}{start}")
        for start in range(0, len(packed), _PARCEL)
    ]
    shared = client.submit(_unpack, *parcels, key=f"qavg-data-{run}")
    waiting: deque[Future[_BatchResult[T]]] = deque()
    try:
        for place, batch in enumerate(batches):
            key = f"qavg-batch-{run}{place}"
            waiting.append(
                client.submit(_run_batch, shared, batch, key=key, **backend.submit_kwargs)
            )
            if len(waiting) > _AHEAD * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        waiting.clear()  # Dask cancels a task once nothing refers to its future
