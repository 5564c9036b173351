"""The bridge to R's quantreg, through rpy2.

Every model accepts an R data frame and an R formula as they are. This module goes the other
way: `to_r` hands a result to R, and `check` has R fit the same model.
"""

from typing import Any

from qavg.exceptions import ArgumentError
from qavg.methods.rq.process.result import ProcessResult
from qavg.r.verdicts import check
from qavg.results.base import Result
from qavg.results.many import MultiResult

__all__ = ["check", "to_r"]


def to_r(fit: Result | MultiResult[Result] | ProcessResult) -> Any:
    """A result as an rpy2 object; the same as ``fit.to_r()``.

    An `rq` fit becomes a real `rq` object, or `rqs` at several quantiles, which holds qavg's
    coefficients. Any other result becomes a named list.
    """
    if not isinstance(fit, Result | MultiResult | ProcessResult):
        raise ArgumentError(f"to_r needs a fitted qavg model, not {type(fit).__name__}.")
    return fit.to_r()
