"""The errors and warnings that qavg raises, and the helper with which it gives a warning."""

import inspect
import warnings
from contextvars import ContextVar
from types import FrameType

__all__ = [
    "ArgumentError",
    "CalibrationWarning",
    "DataError",
    "DataWarning",
    "DependencyError",
    "EvaluationError",
    "FormulaError",
    "InferenceError",
    "InferenceWarning",
    "LimitError",
    "QavgError",
    "QavgWarning",
    "RankWarning",
    "SolverError",
    "StorageError",
]


class QavgError(Exception):
    """Base of every error that qavg raises."""


class ArgumentError(QavgError, ValueError):
    """An option has a value that is not allowed, alone or beside another option."""


class FormulaError(QavgError, ValueError):
    """A formula cannot be read, or names something that does not exist."""


class DataError(QavgError, ValueError):
    """The data cannot be used as it stands."""


class LimitError(ArgumentError):
    """A request is past one of the stated limits on size."""


class InferenceError(QavgError, ValueError):
    """A standard error or a test cannot be computed for this fit."""


class EvaluationError(QavgError, RuntimeError):
    """A method failed on one split or window."""


class SolverError(QavgError, RuntimeError):
    """The solver could not certify an optimum."""


class StorageError(QavgError, ValueError):
    """A model cannot be saved, or a file cannot be loaded."""


class DependencyError(QavgError, ImportError):
    """An optional dependency is missing or does not load."""


class QavgWarning(UserWarning):
    """Base of every warning that qavg gives."""


class DataWarning(QavgWarning):
    """The fit goes on, but something in the data deserves a look."""


class RankWarning(QavgWarning):
    """A column depends on earlier ones and has no coefficient of its own."""


class InferenceWarning(QavgWarning):
    """Standard errors are missing or rest on little information."""


class CalibrationWarning(QavgWarning):
    """A model saved in the older file format 1 had too few rows to calibrate its interval."""


# While this holds a list, `_warn` appends its warnings to the list and does not give them.
# `results.saving.records` sets it, to save a result's warnings with the model.
_withheld: ContextVar[list[QavgWarning] | None] = ContextVar("withheld", default=None)


def _is_internal(frame: FrameType) -> bool:
    """Whether the frame is qavg's, or that of a functools wrapper between two of qavg's."""
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("qavg", "functools")


def _warn(message: str, category: type[QavgWarning]) -> None:
    """Give a warning that points at the user's line, or add it to `_withheld` if that is set."""
    withheld = _withheld.get()
    if withheld is not None:
        withheld.append(category(message))
        return
    frame = inspect.currentframe()
    level = 1
    while frame and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
