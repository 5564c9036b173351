"""Runs pieces of work on threads or in other processes, in a fixed order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from qavg.core import checks, limits
from qavg.core.parallel import workers
from qavg.core.parallel.progress import Progress, watched
from qavg.core.parallel.tasks import as_piece, checkpoint, in_piece
from qavg.core.types import ShowProgress
from qavg.exceptions import ArgumentError

Item = TypeVar("Item")
T = TypeVar("T")

_PATIENCE = 1.5  # seconds before automatic progress shows
_AHEAD = 3  # items for each thread that are handed out before their results are needed


@dataclass(frozen=True)
class Runner:
    """The options that say how work is run. Only `seed` can affect a result."""

    seed: int = 0
    n_jobs: int | None = -1
    progress: ShowProgress = "auto"

    def __post_init__(self) -> None:
        checks.count("seed", self.seed, 0)
        if self.n_jobs is None:  # as in joblib: 1, unless its configuration says otherwise
            object.__setattr__(self, "n_jobs", workers.configured_jobs())
        if not checks.is_whole(self.n_jobs) or self.n_jobs == 0:
            raise ArgumentError(
                f"n_jobs must be a number of threads, or -1 for all cores, not {self.n_jobs!r}."
            )
        if not isinstance(self.progress, bool | np.bool_) and self.progress != "auto":
            raise ArgumentError(f"progress must be 'auto', True or False, not {self.progress!r}.")

    def random(self, *stream: int) -> np.random.Generator:
        """A generator of its own for each piece, so that the order of work does not matter."""
        return np.random.default_rng([self.seed, *stream])

    def map(self, function: Callable[[Item], T], items: Sequence[Item], label: str) -> Iterator[T]:
        """Yield ``function(item)`` in order, holding only a few results at a time."""
        if in_piece():
            return _in_turn(function, items)
        threads = self._threads()
        if len(items) < 2:  # a lone item may start threads of its own
            results = _in_turn(function, items)
        elif threads < 2:
            results = _as_pieces(function, items)
        else:
            results = _on_threads(function, items, threads)
        return self.track(results, len(items), label)

    @property
    def has_workers(self) -> bool:
        """Whether the user has set a joblib backend of other processes for this work."""
        return self.n_jobs != 1 and not in_piece() and workers.active_backend() is not None

    def spread(
        self, function: Callable[[Item], T], items: Sequence[Item], label: str
    ) -> Iterator[T]:
        """`map`, in other processes if there are any. `function` must be fit for pickling."""
        if not self.has_workers:
            return self.map(function, items, label)
        results = workers.distribute(function, items, workers.active_backend(), self._jobs)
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
            if isinstance(results, Generator):
                results.close()  # ends the work that is still under way

    def showing(self, label: str, total: int = 1) -> AbstractContextManager[Progress | None]:
        """Show that the block is running, if it takes long. None where nothing is to be shown."""
        if not self.progress or in_piece():
            return nullcontext()
        delay = _PATIENCE if self.progress == "auto" else 0.0
        return watched(label, total, delay)

    def if_slow(self, label: str, total: int = 1) -> AbstractContextManager[Progress | None]:
        """`showing`, for a block that is worth a word only if it takes long."""
        if not self.progress:
            return nullcontext()
        return replace(self, progress="auto").showing(label, total)

    @property
    def _jobs(self) -> int:
        assert self.n_jobs is not None  # __post_init__ has replaced it
        return self.n_jobs

    def _threads(self) -> int:
        """As in joblib, -1 is all cores, -2 all but one, and so on."""
        return self._jobs if self._jobs > 0 else limits.cores() + 1 + self._jobs


def _in_turn(function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    for item in items:
        checkpoint()
        yield function(item)


def _piece(function: Callable[[Item], T], item: Item, stop: threading.Event | None = None) -> T:
    with as_piece(stop):
        checkpoint()
        return function(item)


def _as_pieces(function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    return (_piece(function, item) for item in items)


def _on_threads(function: Callable[[Item], T], items: Sequence[Item], threads: int) -> Iterator[T]:
    pool = ThreadPoolExecutor(threads)
    stop = threading.Event()
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(_piece, function, item, stop))
            if len(waiting) > _AHEAD * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=not waiting, cancel_futures=True)
