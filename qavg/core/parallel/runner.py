"""Runs pieces of work on threads or in other processes, in a fixed order."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np

from qavg.core import checks
from qavg.core.parallel import workers
from qavg.core.parallel.piece import as_piece, checkpoint, in_piece
from qavg.core.parallel.progress import Progress, watched
from qavg.exceptions import ArgumentError

T = TypeVar("T")
_PATIENCE = 1.5  # seconds before automatic progress shows


@dataclass(frozen=True)
class Runner:
    """The options that say how work is run. Only `seed` can affect a result."""

    seed: int = 0
    n_jobs: int = -1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        checks.count("seed", self.seed, 0)
        if self.n_jobs is None:  # as in joblib: 1, unless its configuration says otherwise
            object.__setattr__(self, "n_jobs", joblib.effective_n_jobs(None))
        is_whole = isinstance(self.n_jobs, Integral) and not isinstance(self.n_jobs, bool)
        if not is_whole or not self.n_jobs:
            raise ArgumentError(
                f"n_jobs must be a number of threads, or -1 for all cores, not {self.n_jobs!r}."
            )
        if not isinstance(self.progress, bool | np.bool_) and self.progress != "auto":
            raise ArgumentError(f"progress must be 'auto', True or False, not {self.progress!r}.")

    def random(self, *stream: int) -> np.random.Generator:
        """A generator of its own for each piece, so that the order of work does not matter."""
        return np.random.default_rng([self.seed, *stream])

    def map(self, function: Callable[[Any], T], items: Sequence[Any], label: str) -> Iterator[T]:
        """Yield ``function(item)`` in order, holding only a few results at a time."""
        if in_piece():
            return _in_turn(function, items)
        threads = self.n_jobs if self.n_jobs > 0 else _cores() + 1 + self.n_jobs
        if min(threads, len(items)) < 2:
            results = _in_turn(function, items) if len(items) < 2 else _as_pieces(function, items)
        else:
            results = _on_threads(function, items, threads)
        return self.track(results, len(items), label)

    @property
    def has_workers(self) -> bool:
        """Whether the user has set a joblib backend of other processes for this work."""
        return self.n_jobs != 1 and not in_piece() and workers.active_backend() is not None

    def spread(self, function: Callable[[Any], T], items: Sequence[Any], label: str) -> Iterator[T]:
        """`map`, in other processes if there are any. `function` must be fit for pickling."""
        if not self.has_workers:
            return self.map(function, items, label)
        results = workers.distribute(function, items, workers.active_backend(), self.n_jobs)
        return self.track(results, len(items), label)

    def track(self, results: Iterable[T], total: int, label: str) -> Iterator[T]:
        """Pass results through, showing how many of `total` are done."""
        try:
            with self.showing(label, total) as progress:
                for result in results:
                    if progress is not None:
                        progress.done += 1
                    yield result
        finally:
            getattr(results, "close", lambda: None)()

    def showing(self, label: str, total: int = 1) -> AbstractContextManager[Progress | None]:
        """Show that the block is running, if it takes long. None where nothing is to be shown."""
        if not self.progress or in_piece():
            return nullcontext()
        return watched(label, total, _PATIENCE if self.progress == "auto" else 0.0)

    def if_slow(self, label: str, total: int = 1) -> AbstractContextManager[Progress | None]:
        """`showing`, for a block that is worth a word only if it takes long."""
        return replace(self, progress=self.progress and "auto").showing(label, total)


@functools.cache
def _cores() -> int:
    """The cores that this process may use; joblib knows about containers' quotas."""
    return int(joblib.cpu_count())


def _in_turn(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    for item in items:
        checkpoint()
        yield function(item)


def _piece(function: Callable[[Any], T], item: Any, stop: threading.Event | None = None) -> T:
    with as_piece(stop):
        checkpoint()
        return function(item)


def _as_pieces(function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    return (_piece(function, item) for item in items)


def _on_threads(function: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    pool, stop = ThreadPoolExecutor(threads), threading.Event()
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(_piece, function, item, stop))
            if len(waiting) > 3 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=not waiting, cancel_futures=True)
