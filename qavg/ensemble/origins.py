"""Leaving out rows in time order: each block is forecast from a fit to the rows before it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qavg.data.course import Course, course_of
from qavg.data.design import Design
from qavg.ensemble.folds import Folds
from qavg.exceptions import DataError

_FIRST_SHARE = 0.3  # of the rows, which only ever train
_BLOCKS = 5
_FEWEST_FIRST = 10  # rows
_FEWEST_ROWS = 2 * _FEWEST_FIRST


class Origin(NamedTuple):
    past: Design
    ahead: Course  # the block that follows it


def first_origin(n: int) -> int:
    """The rows of the shortest fit."""
    return max(round(_FIRST_SHARE * n), _FEWEST_FIRST)


def origins(design: Design) -> Iterator[Origin]:
    X, y, _ = course_of(design)
    edges = np.linspace(first_origin(len(design)), len(design), _BLOCKS + 1).astype(int)
    for start, stop in pairwise(edges):
        ahead = Course(X[start:stop], y[start:stop], resumes=True)
        yield Origin(design.take(np.arange(start)), ahead)


def in_time_order(design: Design) -> Folds:
    """The rows that `origins` forecasts."""
    first = first_origin(len(design))
    rows = np.arange(first, len(design))
    return Folds(n=len(design), rows=rows, splits=None, fewest=first, label="in time order")


def fewest_rows(horizon: int) -> int:
    return _FEWEST_ROWS + horizon - 1


def require_rows(design: Design, horizon: int, user: str) -> None:
    needed = fewest_rows(horizon)
    if len(design) < needed:
        ahead = f" to look {horizon} steps ahead" if horizon > 1 else ""
        raise DataError(
            f"{user} needs at least {needed} rows{ahead}, but there are {len(design)}. Use a "
            "longer series, or rq."
        )
