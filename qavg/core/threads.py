"""Keeps BLAS and OpenMP on one thread while qavg works, so that `n_jobs` counts all its threads.

Their own threads wait for each other by spinning, which on a busy machine costs many times what it
saves. And their number would change the rounding of a sum.

OpenMP counts by thread, so each thread puts back the counts that it lowered. BLAS counts for the
whole process, so its counts are put back when the last of the calls that overlap ends.
"""

import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import ParamSpec, TypeVar

from threadpoolctl import LibController, ThreadpoolController

from qavg.core.lazy import lazy

P = ParamSpec("P")
R = TypeVar("R")


class _BlasThreadState(threading.local):
    limits: ExitStack | None = None  # of the outermost `one_thread` that this thread is in
    modules: int = 0  # how many had been imported when it last looked


class _BlasProcessState:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0  # the threads that are in `one_thread`
        self.limits = ExitStack()

    @contextmanager
    def entered(self) -> Iterator[None]:
        with self.lock:
            self.calls += 1
        try:
            yield
        finally:
            with self.lock:
                self.calls -= 1
                if not self.calls:
                    self.limits.close()


_local = _BlasThreadState()
_process = _BlasProcessState()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock, and is not in the child
    os.register_at_fork(after_in_child=lambda: setattr(_process, "lock", threading.Lock()))


@contextmanager
def one_thread() -> Iterator[None]:
    if _local.limits is not None:
        include_new_libraries()
        yield
        return
    with _process.entered(), ExitStack() as limits:
        _local.limits = limits
        try:
            _lower(limits)
            yield
        finally:
            _local.limits = None


def include_new_libraries() -> None:
    """Within `one_thread`, extend it to what has been imported since it began."""
    if _local.limits is not None and _local.modules != len(sys.modules):
        _lower(_local.limits)


def _lower(limits: ExitStack) -> None:
    _local.modules = len(sys.modules)
    libraries = _libraries(_local.modules)
    with _process.lock:
        for library in libraries.lib_controllers:
            if (library.num_threads or 1) > 1:
                is_by_thread = "openmp" in (
                    library.user_api,
                    getattr(library, "threading_layer", ""),
                )
                stack = limits if is_by_thread else _process.limits
                stack.callback(_set_threads, library, library.num_threads)
                _set_threads(library, 1)


def _set_threads(library: LibController, count: int) -> None:
    """From 3.8, threadpoolctl ignores all threads but the first that asks, until that lets go."""
    let_go = getattr(library, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    library.set_num_threads(count)
    let_go(force=True)


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only when more `modules` are there."""
    return ThreadpoolController()


class OnOneThread:
    """Its subclasses' public members run within `one_thread`: results compute much when asked."""

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, _on_one_thread(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(_on_one_thread(member.fget)))
            elif isinstance(member, lazy):
                setattr(cls, name, lazy(_on_one_thread(member.compute)))


def _on_one_thread(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def limited(*args: P.args, **keywords: P.kwargs) -> R:
        with one_thread():
            return function(*args, **keywords)

    return limited
