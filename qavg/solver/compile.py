"""How kernels are compiled: lazily, cached where possible, and without the GIL."""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from qavg.core.arrays import Floats, Ints
from qavg.solver.cache import KernelCache

F = TypeVar("F", bound=Callable[..., object])
Array = TypeVar("Array", Floats, Ints)

# A plain 0 is a type of its own to numba, and would compile each callee a second time.
NIL = cast(int, np.int64(0))

_njit: Any = numba.njit
# Sums may be reordered, so that loops vectorise. Division stays exact: ties depend on it.
_OPTIONS: dict[str, object] = {
    "no_rewrites": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan", "ninf"},
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    dispatcher = _njit(**_OPTIONS)(function)
    if dispatcher is not function:  # under NUMBA_DISABLE_JIT, njit returns the function itself
        dispatcher._cache = KernelCache(function)
        compiler = dispatcher._compiler
        compiler.compile = _while_compiling()(compiler.compile)
    return cast(F, dispatcher)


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


def _writable(array: Array) -> Array:
    return array if array.flags.writeable else array.copy()


@functools.cache
def _announce() -> None:
    """Say, once, why the first call is slow."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no console, or a closed one
        sys.stderr.write("qavg: compiling the solver for first use; this happens once\n")


@contextlib.contextmanager
def _while_compiling() -> Iterator[None]:
    """Rest the garbage collector, whose collections would take a tenth of the time."""
    _announce()
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
