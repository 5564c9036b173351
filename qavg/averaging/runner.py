"""Runs pieces of work on threads, in a fixed order, with a progress bar."""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import joblib
import numpy as np

from qavg.design import options
from qavg.exceptions import ArgumentError

T = TypeVar("T")
_PATIENCE = 1.5  # seconds before an automatic progress bar shows
_local = threading.local()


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


@dataclass(frozen=True)
class Runner:
    """The options that say how work is run. Only `seed` can affect a result."""

    seed: int = 0
    n_jobs: int = -1
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        options.count("seed", self.seed, 0)
        if (
            isinstance(self.n_jobs, bool)
            or not isinstance(self.n_jobs, Integral)
            or not self.n_jobs
        ):
            raise ArgumentError(
                f"n_jobs must be a number of threads, or -1 for all cores, not {self.n_jobs!r}."
            )
        if not isinstance(self.progress, bool) and self.progress != "auto":
            raise ArgumentError(f"progress must be 'auto', True or False, not {self.progress!r}.")

    def random(self, *stream: int) -> np.random.Generator:
        """A generator of its own for each piece, so that the order of work does not matter."""
        return np.random.default_rng([self.seed, *stream])

    def map(self, function: Callable[[Any], T], items: Sequence[Any], label: str) -> Iterator[T]:
        """Yield ``function(item)`` in order, holding only a few results at a time."""
        if getattr(_local, "stop", None):
            return _in_turn(function, items)
        threads = self.n_jobs if self.n_jobs > 0 else _cores() + 1 + self.n_jobs
        if min(threads, len(items)) < 2:
            results = _in_turn(function, items) if len(items) < 2 else _as_pieces(function, items)
        else:
            results = _on_threads(function, items, threads)
        return self.track(results, len(items), label)

    def track(self, results: Iterable[T], total: int, label: str) -> Iterator[T]:
        """Pass results through, showing how many of `total` are done."""
        began, delay, bar = time.monotonic(), _PATIENCE if self.progress == "auto" else 0, None
        shown = bool(self.progress) and not getattr(_local, "stop", None)
        try:
            for done, result in enumerate(results):
                if bar is None and shown and time.monotonic() - began >= delay:
                    from tqdm import tqdm

                    bar = tqdm(total=total, initial=done, desc=label, leave=False, unit="step")
                if bar is not None:
                    bar.update()
                yield result
        finally:
            if bar is not None:
                bar.close()
            getattr(results, "close", lambda: None)()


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
