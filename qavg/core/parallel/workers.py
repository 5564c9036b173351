"""Runs tasks in other processes: joblib's, or those of a Dask cluster.

This happens only if the user has chosen such a backend with ``joblib.parallel_config``, which
`active_backend` detects. `distribute` is the entry point. It cuts the items into batches, and each
worker calls `_run_batch`. A worker records its warnings and sends them back with the results, so
that the caller's warning filters apply to them.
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

from qavg.core.parallel.tasks import as_task
from qavg.exceptions import ArgumentError, QavgWarning, _warn

if TYPE_CHECKING:
    from distributed import Future
    from joblib.parallel import ParallelBackendBase


_INTERPRETER = uuid.uuid4().hex  # for `_process_id`, since pids recur on other machines

Item = TypeVar("Item")
T = TypeVar("T")

_BATCHES = 16  # per worker: enough to balance the load, and few enough to send cheaply
_LARGEST_BATCH = 200  # items; a batch's results and progress arrive only when all of it is done
_AHEAD = 4  # batches per worker that are submitted to Dask before their results are needed
_CHUNK_BYTES = 1 << 23  # Dask warns of a task that carries more than 10 MB


class _RecordedWarning(NamedTuple):
    """A warning as plain data, which can be pickled and compared."""

    message: str
    category: type[Warning]
    filename: str
    line: int


class _Recorder:
    """Records the warnings of each thread separately.

    A worker may run several tasks at once, but ``warnings.catch_warnings`` acts on the whole
    process. So the first task enters it, and the last one leaves it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lists: dict[int, list[_RecordedWarning]] = {}
        self._opened = contextlib.ExitStack()
        self._show = warnings.showwarning

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[_RecordedWarning]]:
        """Collect the current thread's warnings in a list, instead of showing them."""
        thread = threading.get_ident()
        caught: list[_RecordedWarning] = []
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
        """Stand in for ``warnings.showwarning``; other threads' warnings are shown as usual."""
        caught = self._lists.get(threading.get_ident())
        if caught is None:
            self._show(message, category, filename, lineno, file, line)
        else:
            caught.append(_RecordedWarning(str(message), category, filename, lineno))


_recorder = _Recorder()


@dataclass(frozen=True)
class _SharedCall(Generic[Item, T]):
    """What all batches share: the function, with any data bound to it, and the calling process."""

    function: Callable[[Item], T]
    caller: tuple[str, int]  # the process that distributes the work


@dataclass(frozen=True)
class _BatchResult(Generic[T]):
    """What a worker sends back for one batch."""

    results: list[T]
    warnings: list[_RecordedWarning]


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
    """Whether this code is running on a Dask worker."""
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
    batch_size = min(math.ceil(len(items) / (_BATCHES * workers)), _LARGEST_BATCH)
    batches = (items[start : start + batch_size] for start in range(0, len(items), batch_size))
    work = _SharedCall(function, _process_id())
    if _is_dask(backend):
        outcomes = _on_dask(work, batches, backend, workers)
    else:
        outcomes = _on_joblib(work, batches, backend, n_jobs)
    issued: set[_RecordedWarning] = set()
    for outcome in outcomes:
        for warning in outcome.warnings:
            if warning not in issued:
                issued.add(warning)
                _reissue(warning)
        yield from outcome.results


def _run_batch(work: _SharedCall[Item, T], items: Sequence[Item]) -> _BatchResult[T]:
    """Run one batch as a task. Warnings are recorded unless this is the caller's own process."""
    with as_task():
        if work.caller == _process_id():
            return _BatchResult([work.function(item) for item in items], warnings=[])
        with _recorder.recording() as caught:
            results = [work.function(item) for item in items]
    return _BatchResult(results, warnings=list(dict.fromkeys(caught)))


def _on_joblib(
    work: _SharedCall[Item, T],
    batches: Iterator[Sequence[Item]],
    backend: "ParallelBackendBase",
    n_jobs: int,
) -> Iterator[_BatchResult[T]]:
    """Yield the batches' results in order, as they arrive if the backend can stream them."""
    import joblib

    streams = backend.supports_return_generator
    if not streams:
        _require_plain_pickle(work)
    parallel = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    yield from parallel(joblib.delayed(_run_batch)(work, batch) for batch in batches)


def _require_plain_pickle(work: _SharedCall[Item, T]) -> None:
    """Refuse work that joblib's 'multiprocessing' backend cannot send, such as a lambda."""
    try:
        pickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ArgumentError(
            f"This joblib backend cannot send the work to its processes ({error}). Use "
            "backend='loky', which can."
        ) from error


def _on_dask(
    work: _SharedCall[Item, T],
    batches: Iterator[Sequence[Item]],
    backend: "ParallelBackendBase",
    workers: int,
) -> Iterator[_BatchResult[T]]:
    """Yield the batches' results in order from a Dask cluster.

    joblib would scatter the shared data, and scattered data is lost if its worker dies. Here it is
    the result of a Dask task instead, which the scheduler can run again.
    """
    import cloudpickle

    client = backend.client
    run = uuid.uuid4().hex
    packed = cloudpickle.dumps(work)
    chunks = [
        client.submit(bytes, packed[start : start + _CHUNK_BYTES], key=f"qavg-parcel-{run}{start}")
        for start in range(0, len(packed), _CHUNK_BYTES)
    ]
    shared = client.submit(_unpack, *chunks, key=f"qavg-data-{run}")
    waiting: deque[Future[_BatchResult[T]]] = deque()
    try:
        for number, batch in enumerate(batches):
            key = f"qavg-batch-{run}{number}"
            waiting.append(
                client.submit(_run_batch, shared, batch, key=key, **backend.submit_kwargs)
            )
            if len(waiting) > _AHEAD * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        waiting.clear()  # Dask cancels a task once nothing refers to its future


def _unpack(*chunks: bytes) -> object:
    return pickle.loads(b"".join(chunks))


def _process_id() -> tuple[str, int]:
    """An identifier that differs from that of every other process, on any machine."""
    return _INTERPRETER, os.getpid()


def _reissue(caught: _RecordedWarning) -> None:
    """Give a worker's warning in this process."""
    if issubclass(caught.category, QavgWarning):
        _warn(caught.message, caught.category)
        return
    try:
        warning = caught.category(caught.message)
    except TypeError:  # its constructor takes other arguments
        warning = UserWarning(f"{caught.category.__name__}: {caught.message}")
    warnings.warn_explicit(warning, type(warning), caught.filename, caught.line)
