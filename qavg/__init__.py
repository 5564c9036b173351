"""Exact, fast quantile regression and model averaging.

The public interface is the names in `__all__`, and the module `qavg.sklearn`. Everything else is
internal. The names are listed in ``__init__.pyi``. Each is imported when it is first used, so that
a program waits only for the methods that it calls.
"""

import ast as _ast
import importlib as _importlib
import pkgutil as _pkgutil

__version__ = "0.2.0"

_STUB = _ast.parse(_pkgutil.get_data(__name__, "__init__.pyi"))
_HOMES = {  # the module that defines each public name
    alias.name: statement.module
    for statement in _STUB.body
    if isinstance(statement, _ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'qavg' has no attribute {name!r}")
    if _HOMES[name] == __name__:  # a public module, such as `datasets`
        return _importlib.import_module(f"qavg.{name}")
    globals()[name] = getattr(_importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
