"""Derivatives of a model's columns in each row, by finite differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.exceptions import DataError

# Of a variable's spread. The errors of rounding and of curvature are then both about 1e-10.
_STEP = 1e-5
_SHRINKING = (1.0, 1e-2, 1e-4)  # for a term that bends within a step, as a wave over a long range
_SETTLED = 1e-7
_LEAST_STEP = 1e-12  # of a value's size, so that a step is still many roundings
_POINTS = (-2, -1, 0, 1, 2)  # in steps


class Derivatives(NamedTuple):
    step: Floats  # (n,)
    values: Floats  # (n, k): the columns themselves
    slopes: Floats  # (n, k)
    doubt: float  # how much a usual row's slopes change with a step twice as long, relatively


def derivatives(columns: Callable[[Floats], Floats], x: Floats, fitted: Floats) -> Derivatives:
    """Of the (n, k) `columns` at the (n,) x. The variable's `fitted` values give its scale."""
    first_step = _STEP * _scale(x, fitted)
    tried = []
    for share in _SHRINKING:
        step = np.maximum(share * first_step, _LEAST_STEP * np.abs(x))
        tried.append(_by_step(columns, x, step))
        if tried[-1].doubt < _SETTLED:
            break
    return min(tried, key=lambda each: each.doubt)


def _scale(x: Floats, fitted: Floats) -> Floats:
    """Each row's. A variable of one sign may be in a log, so its scale shrinks near 0."""
    spread = float(np.ptp(np.quantile(np.unique(fitted), [0.25, 0.75]))) or 1.0
    size = np.abs(x)
    has_one_sign = fitted.min() >= 0 or fitted.max() <= 0
    return np.where(has_one_sign & (size > 0), np.minimum(spread, size), spread)


def _by_step(columns: Callable[[Floats], Floats], x: Floats, step: Floats) -> Derivatives:
    """The median of four steps' slopes: a central difference that ignores a jump."""
    points = np.array([x + count * step for count in _POINTS])
    values = np.array([columns(point) for point in points])
    if not np.isfinite(values).all():
        raise DataError("A step leaves the range of a term.")
    each = np.diff(values, axis=0) / np.diff(points, axis=0)[:, :, None]
    inner = each[1:-1]
    unrest = np.median(np.abs(each.mean(axis=0) - inner.mean(axis=0)), axis=0)
    doubt = unrest / (np.abs(inner).mean(axis=(0, 1)) + LEAST_POSITIVE)
    return Derivatives(
        step=step,
        values=values[_POINTS.index(0)],
        slopes=np.median(each, axis=0),
        doubt=float(doubt.max()),
    )
