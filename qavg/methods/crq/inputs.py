"""The options `event`, `left`, `right` and `grid`."""

import math
from numbers import Real
from typing import TypeGuard

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.core.types import NameOrValues
from qavg.data.design import Design
from qavg.data.options import column_of
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.results.by_quantile import SAME_TAU

_ROUNDING = 2e-7  # of a limit: a response that is as near is at it, but for the digits of a float32
_ROUNDING_OF_RANGE = 1e-5  # but not if that is much of the response's range, as with timestamps
_HEAP = 5  # rows


def check_kind(event: object, left: object, right: object) -> None:
    has_limit = left is not None or right is not None
    if (event is not None) == has_limit:
        raise ArgumentError(
            "Say how the response is censored, in one way: event= for censoring at random, where 1 "
            "marks a response that was seen; or left=, right= or both, for limits that are known "
            "in every row."
        )


def by_row(**options: object) -> dict[str, object]:
    """Those that name or give a column."""
    return {name: value for name, value in options.items() if not _is_one_number(value)}


def read_events(design: Design, event: NameOrValues) -> Mask:
    """For each row of the data as given."""
    values = _column(design, event, "event")
    odd = np.setdiff1d(values[design.rows], [0, 1])
    if len(odd):
        raise DataError(
            f"`event` must be 1 or True where the response was seen, and 0 or False where it was "
            f"censored, but it holds {odd[0]:g}. Recode it, as in data.status == 2."
        )
    if not values[design.rows].any():
        raise DataError("Every row is censored: `event` must be 1 where the response was seen.")
    return np.asarray(values == 1)


def read_limit(design: Design, given: NameOrValues | float | None, side: int) -> Floats:
    """For each row of the data as given. `side` is -1 for the left limit, and 1 for the right."""
    name = "left" if side < 0 else "right"
    if given is None:
        given = side * math.inf
    if _is_one_number(given):
        if math.isnan(given) or given == -side * math.inf:
            raise ArgumentError(f"{name}={given} leaves no room for the response; give its limit.")
        limit = np.full(len(design.data), checks.as_written(given))
    else:
        limit = np.array(_column(design, given, name))

    own = limit[design.rows]
    excess = side * (design.response - own)
    rounding = np.minimum(_ROUNDING * np.abs(own), _ROUNDING_OF_RANGE * np.ptp(design.response))
    if (excess > rounding).any():
        function = "pmax" if side < 0 else "pmin"
        raise DataError(
            f"{design.response_name!r} is beyond `{name}` in {(excess > rounding).sum()} rows, by "
            f"up to {excess.max():g}. Give the limit in the response's own units, such as logs; or "
            f"censor the response at it, with {function}() in the formula."
        )
    is_censored = excess >= -rounding
    if not is_censored.any() and np.isfinite(own).any():
        _question_heap(design, side, name)
    limit[design.rows] = np.where(is_censored, design.response, own)
    return limit


def _question_heap(design: Design, side: int, name: str) -> None:
    """Warn if the response's most frequent value is its last on this side."""
    values, counts = np.unique(side * design.response, return_counts=True)
    if counts[-1] >= _HEAP and counts[-1] == counts.max():
        last = side * values[-1]
        _warn(
            f"No row is at `{name}`, but {counts[-1]} have {design.response_name!r} = {last:g}. If "
            f"that is the limit, write {name}={last:.17g}; it is in the units of the formula's "
            "left side, such as logs.",
            DataWarning,
        )


def require_room(design: Design, left: Floats, right: Floats, is_censored: Mask) -> None:
    if (left[design.rows] >= right[design.rows]).any():
        raise DataError("`left` must be below `right` in every row; drop those where it is not.")
    if is_censored.all():
        raise DataError("Every row is censored: no response lies strictly within the limits.")


def read_grid(grid: object, highest: float) -> list[float]:
    """From its step, or its points, which must come within a step of the `highest` tau."""
    if checks.is_sequence(grid):
        given = [point for point in checks.listed("grid", grid) if point != 0]
        points = sorted({checks.fraction("grid", point) for point in given})
        if not points or highest > points[-1] + np.diff(points, prepend=0).max() + SAME_TAU:
            raise ArgumentError(
                f"`grid` must reach tau={highest:g}. Extend it, or give its step, such as 0.01."
            )
        return points
    step = checks.fraction("grid", grid)
    count = checks.repeats("1 / grid", math.ceil(1 / step))
    return [step * number for number in range(1, count) if step * number < 1 - SAME_TAU]


def _is_one_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _column(design: Design, given: object, option: str) -> Floats:
    return as_numbers(column_of(given, option, Frame(design.data)), option)
