"""Keeps compiled kernels on disk, under a digest of all the solver's source.

numba's own cache looks only at the file that defines a kernel. It would go on serving a kernel
whose callees, in other files, have changed.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cached_property
from importlib import resources
from pathlib import Path

from numba.core import caching, config
from numba.core.runtime import rtsys

_DIGEST_LENGTH = 16


def _source_digest() -> str | None:
    """A digest of the solver's source; None in a frozen program, which ships without it."""
    try:
        files = list(resources.files("qavg.solver").iterdir())
        files += [inner for file in files if file.is_dir() for inner in file.iterdir()]
        sources = sorted((f.name, f.read_bytes()) for f in files if f.name.endswith(".py"))
    except OSError:
        return None
    if not sources:
        return None
    numba_settings = vars(config)  # it makes its names at run time
    settings = (numba_settings["BOUNDSCHECK"], int(numba_settings["OPT"]))
    return hashlib.sha256(repr((sources, settings)).encode()).hexdigest()[:_DIGEST_LENGTH]


# Taken on import: an upgrade later on changes the files, but not the code in this process.
_DIGEST = _source_digest()


class KernelCache(caching.NullCache):
    """One kernel's cache. Whatever goes wrong in it costs a compilation, and never a fit."""

    def __init__(self, function: Callable[..., object], allocates: bool) -> None:
        self._function = function
        self._allocates = allocates  # whether it needs numba's runtime, which takes time to start
        module = function.__module__.rpartition(".")[2]
        self._stem = f"{module}.{function.__name__}-"
        self._python = f".py{sys.version_info.major}{sys.version_info.minor}"

    @cached_property
    def _store(self) -> caching.FunctionCache | None:
        """numba's cache, in the first folder that can be written; None if there is none."""
        if _DIGEST is None:
            return None
        try:
            store = caching.FunctionCache(self._function)
        except (RuntimeError, OSError):
            return None
        # The digest is in the files' names. numba writes its index first, so on a full disk a
        # new index could otherwise point to an old kernel.
        name = self._stem + _DIGEST + self._python
        store._cache_file = caching.IndexDataCacheFile(store.cache_path, name, _DIGEST)
        return store

    @property
    def cache_path(self) -> str | None:
        return None if self._store is None else self._store.cache_path

    def load_overload(self, sig: object, target_context: object) -> object:
        if self._store is None:
            return None
        try:
            if self._allocates:
                rtsys.initialize(target_context)
            # `load_overload` would first import all that numba needs to compile, and scipy.linalg.
            return self._store._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything as it is unpickled
            with contextlib.suppress(OSError):
                self._store.flush()
            return None

    def save_overload(self, sig: object, cres: object) -> None:
        if self._store is None:
            return
        with contextlib.suppress(Exception):
            self._store.save_overload(sig, cres)
            self._remove_outdated(Path(self._store.cache_path))

    def _remove_outdated(self, folder: Path) -> None:
        for file in folder.glob(f"{self._stem}*{self._python}*.nb[ic]"):
            if not file.name.startswith(f"{self._stem}{_DIGEST}"):
                file.unlink()
