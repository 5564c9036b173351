"""How kernels are compiled: lazily, cached where possible, and without the GIL."""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import codegen, compiler
from numpy.typing import ArrayLike

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.hooks import KernelCache

F = TypeVar("F", bound=Callable[..., object])
Array = TypeVar("Array", Floats, Ints)

# A plain 0 is a type of its own to numba, and would compile each callee a second time.
NIL = cast(int, np.int64(0))

_njit: Any = numba.njit
_OPTIONS: dict[str, object] = {
    "no_rewrites": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Division stays exact: ties depend on it.
_IN_ORDER = {"contract", "nsz", "nnan", "ninf"}
_REORDERED = _IN_ORDER | {"reassoc"}  # so that the compiler can vectorise a sum
_LEAN_LEVEL = 1  # of optimisation; a higher one takes twice as long, and runs no faster


def _defined(module: llvm.ModuleRef) -> list[llvm.ValueRef]:
    return [function for function in module.functions if not function.is_declaration]


class _Library(codegen.JITCodeLibrary):
    """The code of one function.

    numba would link in all that it calls, optimise that and make machine code of it, at every level
    of calls. Here that is done once, for a whole kernel.
    """

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        """Only take variables out of memory, so that there is less code to link."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder(llvm.create_pipeline_tuning_options()))

    def _pass_builder(self, options: "llvm.PipelineTuningOptions") -> "llvm.PassBuilder":
        return llvm.create_pass_builder(self._codegen._tm, options)


class _PartLibrary(_Library):
    """A part only notes its callees, and is never run on its own."""

    def __init__(self, generator: codegen.CPUCodegen, name: str) -> None:
        super().__init__(generator, name)
        self.callees: dict[codegen.CodeLibrary, None] = {}

    def add_linking_library(self, library: codegen.CodeLibrary) -> None:
        self.callees[library] = None

    def _verify_declare_only_symbols(self) -> None:
        """The callees are missing on purpose."""

    def _optimize_final_module(self) -> None:
        for function in _defined(self._final_module):
            function.linkage = "linkonce_odr"
        self._shared_module = self._final_module.clone()  # what a kernel links in
        for function in _defined(self._final_module):
            function.linkage = "available_externally"  # which has no machine code made


class _KernelLibrary(_Library):
    """A kernel links in all its parts, each after one that calls it."""

    def add_linking_library(self, library: codegen.CodeLibrary) -> None:
        super().add_linking_library(library)
        if isinstance(library, _PartLibrary):
            for callee in library.callees:
                self.add_linking_library(callee)


class _LeanLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Its loops are to stay as they are written."""
        for function in _defined(self._final_module):
            if function.linkage.name == "linkonce_odr":  # a part
                function.linkage = "internal"  # so that it loses the arguments that it ignores
                if not any(b"alwaysinline" in each for each in function.attributes):
                    function.add_function_attribute("noinline")
        options = llvm.create_pipeline_tuning_options(speed_level=_LEAN_LEVEL)
        options.loop_vectorization = False
        options.loop_interleaving = False
        options.loop_unrolling = False
        options.slp_vectorization = False
        builder = self._pass_builder(options)
        builder.getModulePassManager().run(self._final_module, builder)


# numba does not promise these hooks, and an old llvmlite lacks these passes. Without either,
# kernels compile as numba's own do, which only takes longer.
_HOOKS = ("_optimize_functions", "_optimize_final_module", "_verify_declare_only_symbols")
_HAS_HOOKS = all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS)
_NEW_PASSES_FROM = 20  # the version of LLVM
_HAS_PASSES = llvm.llvm_version_info[0] >= _NEW_PASSES_FROM

# numba's passes for closures, for its own inlining, and for releasing each variable after its last
# use. A function that counts no references has no need of those.
_NEEDLESS = ("InlineClosureLikes", "InlineOverloads", "InlineInlinables", "IRLegalization")


def _pipeline(library: type[_Library]) -> type[compiler.Compiler]:
    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> object:
            state = self.state
            state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
            pipelines = super().define_pipelines()
            if not state.flags.nrt:
                for pipeline in pipelines:
                    pipeline.passes[:] = [
                        each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS
                    ]
                    pipeline.finalize()
            return pipelines

    return Pipeline if _HAS_HOOKS and _HAS_PASSES else compiler.Compiler


def _entry(function: F, library: type[_Library], **options: object) -> F:
    dispatcher = _njit(pipeline_class=_pipeline(library), **options, **_OPTIONS)(function)
    if dispatcher is not function:  # under NUMBA_DISABLE_JIT, njit returns the function itself
        dispatcher._cache = KernelCache(function, allocates=library is not _LeanLibrary)
        compiler = dispatcher._compiler
        compiler.compile = _while_compiling()(compiler.compile)
    return cast(F, dispatcher)


def _part(function: F, **options: object) -> F:
    """A function that only kernels call; it is cached as a part of them."""
    pipeline = _pipeline(_PartLibrary)
    decorate = _njit(no_cpython_wrapper=True, pipeline_class=pipeline, **options, **_OPTIONS)
    return cast(F, decorate(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls. The compiler vectorises its loops."""
    return _entry(function, _KernelLibrary, fastmath=_REORDERED)


def inner(function: F) -> F:
    """Compile a part of a `kernel`."""
    return _part(function, fastmath=_REORDERED)


def hot(function: F) -> F:
    """Compile a part that allocates nothing, without counting references to arrays."""
    return _part(function, fastmath=_REORDERED, _nrt=False)


def lean_kernel(function: F) -> F:
    """Compile a function that Python calls, and whose loops go by the blocks of `solver.lean`."""
    return _entry(function, _LeanLibrary, fastmath=_IN_ORDER, _nrt=False)


def lean(function: F) -> F:
    """Compile a part of a `lean_kernel`. Its sums keep their order."""
    return _part(function, fastmath=_IN_ORDER, _nrt=False)


def inline(function: F) -> F:
    """As `lean`, and paste it into each caller."""
    return _part(function, fastmath=_IN_ORDER, _nrt=False, forceinline=True)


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
