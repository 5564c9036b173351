"""Deferred imports of the parts of scipy that are slow to import and load their own BLAS.

Use them as modules: ``from qavg.core.lazy_scipy import linalg``. The real import happens at the
first use of an attribute, and the limit of one thread is then extended to the new BLAS.
"""

import importlib
from typing import TYPE_CHECKING

from qavg.core.threads import include_new_libraries

__all__ = ["linalg", "sparse_linalg", "special"]


class _Deferred:
    """A stand-in for a module, which imports it when an attribute is first read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # a tool that inspects this module asks for such names
            raise AttributeError(name)
        module = importlib.import_module(self._module)
        include_new_libraries()
        return getattr(module, name)


if TYPE_CHECKING:
    from scipy import linalg, special
    from scipy.sparse import linalg as sparse_linalg
else:
    linalg = _Deferred("scipy.linalg")
    sparse_linalg = _Deferred("scipy.sparse.linalg")
    special = _Deferred("scipy.special")
