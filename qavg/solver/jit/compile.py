"""The decorators that compile the solver's functions with numba: lazily, and without the GIL.

A *kernel* is a compiled function that Python calls, with positional arguments. A *part* is one that
only kernels and other parts call.

    kernel, with the parts inner and hot         numba's own arrays; the compiler vectorises
    lean_kernel, with the parts lean and inline  the padded arrays of `lean`; vectorised by hand

Everything is first compiled with the private options in `hooks`. If anything about those fails, as
it may with a new numba, everything is compiled with plain `njit` instead. That takes longer, and
gives the same results.

`floats` and `ints` convert arrays to the types that kernels take, and INT64_ZERO is their integer
zero.
"""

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

try:
    from qavg.solver.jit import hooks

    uses_hooks = True
except Exception:
    uses_hooks = False

F = TypeVar("F", bound=Callable[..., object])
Array = TypeVar("Array", Floats, Ints)

# A plain 0 is a type of its own to numba, and would compile each callee a second time.
INT64_ZERO = cast(int, np.int64(0))

# LLVM's fast-math flags. Division stays exact: ties depend on it.
_IN_ORDER = {"contract", "nsz", "nnan", "ninf"}
_REORDERED = _IN_ORDER | {"reassoc"}  # so that the compiler can vectorise a sum

_parts_with_hooks: list[tuple[Any, set[str]]] = []  # each dispatcher, with its fast-math flags


def kernel(function: F) -> F:
    """Compile a function that Python calls. The compiler vectorises its loops."""
    return _kernel(function, _REORDERED, is_lean=False)


def inner(function: F) -> F:
    """Compile a part of a `kernel`."""
    return _part(function, _REORDERED, counts_references=True)


def hot(function: F) -> F:
    """Compile a part of a `kernel` that allocates nothing, and so need not count references."""
    return _part(function, _REORDERED)


def lean_kernel(function: F) -> F:
    """Compile a function that Python calls, and whose loops go by the blocks of `lean`."""
    return _kernel(function, _IN_ORDER, is_lean=True)


def lean(function: F) -> F:
    """Compile a part of a `lean_kernel`. Its sums keep their order."""
    return _part(function, _IN_ORDER)


def inline(function: F) -> F:
    """As `lean`, and paste it into each caller."""
    return _part(function, _IN_ORDER, is_inlined=True)


def _njit(function: Callable[..., object], fastmath: set[str], **private: object) -> Any:
    """numba's dispatcher for a function. Under NUMBA_DISABLE_JIT it is the function itself."""
    njit: Any = numba.njit
    return njit(nogil=True, error_model="numpy", fastmath=fastmath, **private)(function)


def _part(
    function: F, fastmath: set[str], counts_references: bool = False, is_inlined: bool = False
) -> F:
    """The dispatcher of a part. It is cached within each kernel that calls it."""
    if uses_hooks:
        try:
            part = _njit(function, fastmath, **hooks.part_options(counts_references, is_inlined))
        except Exception:
            _give_up_hooks()
        else:
            _parts_with_hooks.append((part, fastmath))
            return cast(F, part)
    return cast(F, _njit(function, fastmath))


def _kernel(function: F, fastmath: set[str], is_lean: bool) -> F:
    """A `_Kernel`; under NUMBA_DISABLE_JIT, the function itself."""
    if vars(numba.config)["DISABLE_JIT"]:
        return function
    return cast(F, _Kernel(function, fastmath, is_lean))


class _Kernel:
    """Compiles a function at its first call, and stands in for its dispatcher from then on."""

    def __init__(self, function: Callable[..., object], fastmath: set[str], is_lean: bool) -> None:
        self._function = function
        self._fastmath = fastmath
        self._is_lean = is_lean
        self._dispatchers: dict[bool, Any] = {}  # with the hooks, and without; threads share them
        self._compiled: Any = None

    def __call__(self, *args: object) -> object:
        if self._compiled is None:
            with _garbage_collector_paused():
                self._compiled = self._compile(tuple(map(numba.typeof, args)))
        return self._compiled(*args)

    def __getattr__(self, name: str) -> object:
        """The dispatcher's own attributes, such as `signatures`."""
        return getattr(self._compiled, name)

    def _compile(self, signature: tuple[object, ...]) -> object:
        """The dispatcher, with machine code for these types of argument. Nothing is run yet."""
        if uses_hooks:
            try:
                return self._compile_as(signature, with_hooks=True)
            except Exception:
                _give_up_hooks()
        return self._compile_as(signature, with_hooks=False)

    def _compile_as(self, signature: tuple[object, ...], with_hooks: bool) -> object:
        private = hooks.kernel_options(self._is_lean) if with_hooks else {}
        dispatcher = _njit(self._function, self._fastmath, **private)
        try:
            allocates = not (with_hooks and self._is_lean)
            hooks.attach_cache(dispatcher, "fast" if with_hooks else "plain", allocates, _announce)
        except Exception:  # also if `hooks` could not be imported
            _announce()
        dispatcher = self._dispatchers.setdefault(with_hooks, dispatcher)
        dispatcher.compile(signature)
        return dispatcher


def _give_up_hooks() -> None:
    """Compile with plain `njit` from now on.

    Plain code cannot be linked to a part that was compiled with the hooks. So each such part is
    replaced by a plain one, in every module of the solver that has it under a name.
    """
    global uses_hooks
    uses_hooks = False
    plain = {id(part): _njit(part.py_func, fastmath) for part, fastmath in _parts_with_hooks}
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("qavg.solver."):
            names = vars(module)
            names.update({name: plain[id(old)] for name, old in names.items() if id(old) in plain})


def floats(values: ArrayLike) -> Floats:
    """Give the one array type that kernels take, so that each compiles once."""
    return _writable(np.ascontiguousarray(values, np.float64))


def ints(values: ArrayLike) -> Ints:
    """Give the one integer array type that kernels take."""
    return _writable(np.ascontiguousarray(values, np.int64))


def _writable(array: Array) -> Array:
    """A read-only array is another type to numba, so it is copied."""
    return array if array.flags.writeable else array.copy()


@functools.cache
def _announce() -> None:
    """Say, once, why the first call is slow."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # no console, or a closed one
        sys.stderr.write("qavg: compiling the solver for first use; this happens once\n")


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Its collections would take a tenth of the time to compile."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
