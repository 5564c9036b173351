"""`Runner`: maps a function over items, on threads or in other processes, in a fixed order.

Each call of the function is a task. Results come back in the order of the items, and random numbers
depend on the task and not on the thread, so no result depends on `n_jobs`. Only the outermost map
with several items is parallel: a map inside a task runs serially.
"""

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
from qavg.core.parallel.tasks import as_task, checkpoint, in_task
from qavg.core.types import ShowProgress
from qavg.exceptions import ArgumentError

Item = TypeVar("Item")
T = TypeVar("T")

_PROGRESS_DELAY = 1.5  # seconds before automatic progress shows
_AHEAD = 3  # tasks per thread that are submitted before their results are needed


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
        """Return a generator for the task that the integers identify, whenever it runs."""
        return np.random.default_rng([self.seed, *stream])

    def map(self, function: Callable[[Item], T], items: Sequence[Item], label: str) -> Iterator[T]:
        """Yield ``function(item)`` in order, computed on threads, with few results held at a time.

        `label` names the work in the progress bar.
        """
        if in_task():
            return _serially(function, items)
        threads = self._threads()
        if len(items) < 2:  # a lone item is not marked as a task, so a map in it may use threads
            results = _serially(function, items)
        elif threads < 2:
            results = (_run_task(function, item) for item in items)
        else:
            results = _on_threads(function, items, threads)
        return self.track(results, len(items), label)

    @property
    def has_workers(self) -> bool:
        """Whether the user has set a joblib backend of other processes for this work."""
        return self.n_jobs != 1 and not in_task() and workers.active_backend() is not None

    def distribute(
        self, function: Callable[[Item], T], items: Sequence[Item], label: str
    ) -> Iterator[T]:
        """Like `map`, but in other processes if `has_workers`. `function` must be picklable."""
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
        """Show the progress of a block of `total` steps, as the option `progress` asks.

        The context gives the `Progress` in which to count the steps, or None if nothing is shown.
        """
        if not self.progress or in_task():
            return nullcontext()
        delay = _PROGRESS_DELAY if self.progress == "auto" else 0.0
        return watched(label, total, delay)

    def showing_if_slow(
        self, label: str, total: int = 1
    ) -> AbstractContextManager[Progress | None]:
        """Like `showing`, but silent for a quick block even with ``progress=True``."""
        if not self.progress:
            return nullcontext()
        return replace(self, progress="auto").showing(label, total)

    @property
    def _jobs(self) -> int:
        assert self.n_jobs is not None  # __post_init__ has replaced it
        return self.n_jobs

    def _threads(self) -> int:
        """The number of threads. As in joblib, -1 is all cores, -2 all but one, and so on."""
        return self._jobs if self._jobs > 0 else limits.cores() + 1 + self._jobs


def _serially(function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    """Yield the results from the current thread, without marking the calls as tasks."""
    for item in items:
        checkpoint()
        yield function(item)


def _run_task(function: Callable[[Item], T], item: Item, stop: threading.Event | None = None) -> T:
    with as_task(stop):
        checkpoint()
        return function(item)


def _on_threads(function: Callable[[Item], T], items: Sequence[Item], threads: int) -> Iterator[T]:
    """Yield the results in order from a pool of threads. Closing the generator stops the tasks."""
    pool = ThreadPoolExecutor(threads)
    stop = threading.Event()
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(_run_task, function, item, stop))
            if len(waiting) > _AHEAD * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        stop.set()
        # After an error or an early exit, do not wait for the tasks that are still running.
        pool.shutdown(wait=not waiting, cancel_futures=True)
