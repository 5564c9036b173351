"""How kernels are compiled: lazily, cached where possible, and without the GIL."""

import gc
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
F = TypeVar("F", bound=Callable[..., Any])

# A plain 0 is a type of its own to numba, and would compile each callee a second time.
NIL = cast(int, np.int64(0))

_njit: Any = numba.njit
# Sums may be reordered, so that loops vectorise. Division stays exact: ties depend on it.
_OPTIONS: dict[str, Any] = {
    "no_rewrites": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "ninf"},
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    try:
        return cast(F, _njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable cache folder
        return cast(F, _njit(**_OPTIONS)(function))


def inner(function: F) -> F:
    """Compile a function that only kernels call; it is cached as a part of them."""
    return cast(F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def hot(function: F) -> F:
    """Compile an inner function that allocates nothing, without counting references to arrays."""
    return cast(F, _njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inline(function: F) -> F:
    """Paste a function into its caller, which saves passing tuples and compiling it twice."""
    return cast(F, _njit(inline="always", **_OPTIONS)(function))


def floats(values: ArrayLike) -> Floats:
    """Give the one array type that kernels take, so that each compiles once."""
    return _writable(np.ascontiguousarray(values, np.float64))


def ints(values: ArrayLike) -> Ints:
    """Give the one integer array type that kernels take."""
    return _writable(np.ascontiguousarray(values, np.int64))


def _writable(array: NDArray[Any]) -> NDArray[Any]:
    return array if array.flags.writeable else array.copy()


class _WhileCompiling(event.Listener):
    """Says once why the first call is slow, and rests the garbage collector until it is over.

    Collections would take a tenth of the time. numba holds a lock around these events.
    """

    announced, depth, collecting = False, 0, False

    def on_start(self, event: Any) -> None:
        if not self.depth and not event.data["dispatcher"].py_func.__module__.startswith("qavg."):
            return
        if not self.announced:
            self.announced = True
            print("qavg: compiling the solver for first use; this happens once", file=sys.stderr)
        if not self.depth:
            self.collecting = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if self.depth == 1 and self.collecting:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _WhileCompiling())
