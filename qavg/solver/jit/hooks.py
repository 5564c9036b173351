"""All use of numba's private hooks. They make compiling and loading faster, and change no result.

They serve two purposes:

- `part_options` and `kernel_options` give a compiler pipeline that optimises a kernel once, as a
  whole. numba would optimise each function again at every level of calls.
- `attach_cache` keeps a compiled kernel on disk under a digest of all the solver's source. numba's
  own cache looks only at the file that defines a kernel, so it would go on serving one whose
  callees, in other files, have changed.

numba promises none of these names. If one of the pipeline's fails, on import or later, it must fail
with an exception, which the module `compile` answers by compiling with plain `njit`. So an
attribute is set only through `_replace`, which checks that numba still has it. A failure of the
cache is caught here, and costs only a compilation.

A *kernel* is a compiled function that Python calls, and a *part* is one that only compiled code
calls. A *lean* kernel is written with the arrays of `qavg.solver.jit.lean`: it allocates nothing,
so it needs no counting of references (numba's `_nrt`), and its loops are already vectorised.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from llvmlite import binding as llvm
from numba.core import caching, codegen, compiler, config
from numba.core.runtime import rtsys

if TYPE_CHECKING:
    from importlib.abc import Traversable

_DIGEST_LENGTH = 16
_LEAN_LEVEL = 1  # of optimisation; a higher one takes twice as long, and runs no faster
_NEW_PASSES_FROM = 20  # the version of LLVM; with an older one, numba's own pipeline serves
_OVERRIDDEN = (
    "add_linking_library",
    "_optimize_functions",
    "_optimize_final_module",
    "_verify_declare_only_symbols",
)
_COMMON_OPTIONS: dict[str, object] = {"no_rewrites": True, "no_cfunc_wrapper": True}
# numba's passes that inline closures, overloads and marked functions, and the one that releases
# each variable after its last use. A function that counts no references needs none of them. If
# numba renames one, it is run after all, which only takes time.
_NEEDLESS = ("InlineClosureLikes", "InlineOverloads", "InlineInlinables", "IRLegalization")


def part_options(counts_references: bool, is_inlined: bool) -> dict[str, object]:
    """The private options of `njit` for a part. `is_inlined` pastes it into its callers."""
    return _COMMON_OPTIONS | {
        "pipeline_class": _pipeline(_PartLibrary),
        "no_cpython_wrapper": True,
        "forceinline": is_inlined,
        "_nrt": counts_references,
    }


def kernel_options(is_lean: bool) -> dict[str, object]:
    """The private options of `njit` for a kernel, which may be a lean one."""
    library = _LeanLibrary if is_lean else _KernelLibrary
    return _COMMON_OPTIONS | {"pipeline_class": _pipeline(library), "_nrt": not is_lean}


def attach_cache(
    dispatcher: Any, variant: str, allocates: bool, on_miss: Callable[[], None]
) -> None:
    """Give a kernel a cache on disk.

    `variant` tells apart the files of kernels that were compiled with other options. `allocates`
    says whether the kernel needs numba's runtime, which takes time to start. `on_miss` is called
    whenever the kernel has to be compiled.
    """
    _replace(dispatcher, "_cache", _KernelCache(dispatcher.py_func, variant, allocates, on_miss))


def _replace(owner: object, name: str, value: object) -> None:
    """Set an attribute that exists. A new one would be ignored by numba, in silence."""
    getattr(owner, name)
    setattr(owner, name, value)


# The compiler pipeline.


def _pipeline(library: "type[_Library]") -> type[compiler.Compiler]:
    """numba's pipeline, with each function's code kept in a library of this class."""
    if llvm.llvm_version_info[0] < _NEW_PASSES_FROM:
        return compiler.Compiler  # type: ignore[no-any-return]

    class Pipeline(compiler.Compiler):
        def define_pipelines(self) -> object:
            state = self.state
            own = library(state.targetctx.codegen(), state.func_id.func_qualname)
            own.enable_object_caching()
            _replace(state, "library", own)
            pipelines = super().define_pipelines()
            if not state.flags.nrt:
                for pipeline in pipelines:
                    pipeline.passes[:] = [
                        each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS
                    ]
                    pipeline.finalize()
            return pipelines

    return Pipeline


def _defined(module: llvm.ModuleRef) -> list[llvm.ValueRef]:
    """The functions whose code is in an LLVM module, and not only their declaration."""
    return [function for function in module.functions if not function.is_declaration]


class _Library(codegen.JITCodeLibrary):
    """The code of one function.

    numba would link in all that it calls, optimise that and make machine code of it, at every level
    of calls. Here that is done once, for a whole kernel.
    """

    def __init__(self, generator: codegen.CPUCodegen, name: str) -> None:
        for method in _OVERRIDDEN:
            getattr(codegen.JITCodeLibrary, method)  # numba would never call a renamed one
        super().__init__(generator, name)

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
        _replace(self, "_shared_module", self._final_module.clone())  # what a kernel links in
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
    """The code of a lean kernel, which LLVM must not try to vectorise again."""

    def _optimize_final_module(self) -> None:
        """Optimise lightly, and leave the loops as they are written."""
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


# The cache.


def _sources(folder: "Traversable") -> Iterator[tuple[str, bytes]]:
    """The name and the contents of each Python file in a folder, at any depth."""
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _sources(entry)
        elif entry.name.endswith(".py"):
            yield f"{folder.name}/{entry.name}", entry.read_bytes()


def _source_digest() -> str | None:
    """A digest of the solver's source; None in a frozen program, which ships without it."""
    try:
        sources = sorted(_sources(resources.files("qavg.solver")))
    except OSError:
        return None
    if not sources:
        return None
    numba_settings = vars(config)  # it makes its names at run time
    settings = (numba_settings["BOUNDSCHECK"], int(numba_settings["OPT"]))
    return hashlib.sha256(repr((sources, settings)).encode()).hexdigest()[:_DIGEST_LENGTH]


# Taken on import: an upgrade later on changes the files, but not the code in this process.
_DIGEST = _source_digest()


class _KernelCache(caching.NullCache):
    """One kernel's cache. Whatever goes wrong in it costs a compilation, and never a fit."""

    def __init__(
        self,
        function: Callable[..., object],
        variant: str,
        allocates: bool,
        on_miss: Callable[[], None],
    ) -> None:
        self._function = function
        self._allocates = allocates
        self._on_miss = on_miss
        module = function.__module__.rpartition(".")[2]
        self._stem = f"{module}.{function.__name__}.{variant}-"
        self._python = f".py{sys.version_info.major}{sys.version_info.minor}"

    @cached_property
    def _store(self) -> caching.FunctionCache | None:
        """numba's cache, in the first folder that can be written; None if there is none."""
        if _DIGEST is None:
            return None
        # The digest is in the files' names. numba writes its index first, so on a full disk a
        # new index could otherwise point to an old kernel.
        name = self._stem + _DIGEST + self._python
        try:
            store = caching.FunctionCache(self._function)
            files = caching.IndexDataCacheFile(store.cache_path, name, _DIGEST)
            _replace(store, "_cache_file", files)
        except Exception:
            return None
        return store

    @property
    def cache_path(self) -> str | None:
        return None if self._store is None else self._store.cache_path

    def load_overload(self, sig: object, target_context: object) -> object:
        """The compiled kernel for these types of argument; None if it must be compiled."""
        compiled = self._load(sig, target_context)
        if compiled is None:
            self._on_miss()
        return compiled

    def _load(self, sig: object, target_context: object) -> object:
        if self._store is None:
            return None
        try:
            if self._allocates:
                rtsys.initialize(target_context)
            # `load_overload` would first import all that numba needs to compile, and scipy.linalg.
            return self._store._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything as it is unpickled
            with contextlib.suppress(Exception):
                self._store.flush()
            return None

    def save_overload(self, sig: object, cres: object) -> None:
        """Write a kernel that was just compiled, and delete those of other sources."""
        if self._store is None:
            return
        with contextlib.suppress(Exception):
            self._store.save_overload(sig, cres)
            self._remove_outdated(Path(self._store.cache_path))

    def _remove_outdated(self, folder: Path) -> None:
        for file in folder.glob(f"{self._stem}*{self._python}*.nb[ic]"):
            if not file.name.startswith(f"{self._stem}{_DIGEST}"):
                file.unlink()
