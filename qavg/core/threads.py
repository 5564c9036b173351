"""Keeps BLAS and OpenMP on one thread while qavg works, so that `n_jobs` counts all its threads.

The threads of those libraries wait for each other by spinning, which on a busy machine costs many
times what it saves. Their number would also change the rounding of sums.

`one_thread` is the context manager that sets the limit, and `OnOneThread` applies it to the public
members of a class. OpenMP has a setting for each thread, so each thread restores the settings that
it lowered. BLAS has one for the whole process, which is restored when the last of any overlapping
calls ends.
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
    """The limits that the current thread has set."""

    limits: ExitStack | None = None  # restores them; None outside `one_thread`
    modules: int = 0  # len(sys.modules) when the thread last looked for libraries


class _BlasProcessState:
    """The limits that hold for the whole process, and a count of the threads that need them."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0  # the threads that are in `one_thread`
        self.limits = ExitStack()

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Count the current thread in, and restore the settings if it is the last to leave."""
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
    """Limit every loaded BLAS and OpenMP library to one thread. Calls may be nested."""
    if _local.limits is not None:
        include_new_libraries()
        yield
        return
    with _process.entered(), ExitStack() as limits:
        _local.limits = limits
        try:
            _limit_libraries(limits)
            yield
        finally:
            _local.limits = None


def include_new_libraries() -> None:
    """Within `one_thread`, extend the limit to libraries that were loaded since it began."""
    if _local.limits is not None and _local.modules != len(sys.modules):
        _limit_libraries(_local.limits)


def _limit_libraries(limits: ExitStack) -> None:
    """Set each library to one thread. `limits` gets the callbacks that undo per-thread settings."""
    _local.modules = len(sys.modules)
    libraries = _libraries(_local.modules)
    with _process.lock:
        for library in libraries.lib_controllers:
            if (library.num_threads or 1) > 1:
                layer = getattr(library, "threading_layer", "")
                is_per_thread = "openmp" in (library.user_api, layer)
                stack = limits if is_per_thread else _process.limits
                stack.callback(_set_threads, library, library.num_threads)
                _set_threads(library, 1)


def _set_threads(library: LibController, count: int) -> None:
    """Set a library's number of threads, from any thread.

    From version 3.8, threadpoolctl obeys only the first thread that asks, until that is released.
    """
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Find the loaded libraries. That takes milliseconds, so it is cached by the module count."""
    return ThreadpoolController()


class OnOneThread:
    """A base class that runs its subclasses' public methods and properties within `one_thread`.

    Results need this because they compute much on demand, after the fitting call has returned.
    """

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
