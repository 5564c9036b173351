"""The parts of scipy that are slow to import, and bring a BLAS of their own.

Each is imported when one of its names is first used.
"""

import importlib
from typing import TYPE_CHECKING

from qavg.core.threads import include_new_libraries

__all__ = ["linalg", "sparse_linalg", "special"]


class _Deferred:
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
