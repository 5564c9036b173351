"""Transformations that learn from the data, with R's names, arguments and results.

Each function takes the training column and returns the transformation to apply to any column.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from qavg.core.arrays import Floats
from qavg.formula import splines
from qavg.formula.splines import known, size
from qavg.frames.values import Basis, Contrast, Factor


@dataclass(frozen=True)
class _Affine:
    centre: float
    spread: float

    def __call__(self, x: Floats) -> Floats:
        return (x - self.centre) / self.spread


def scale(x: Floats, center: Any = True, scale: Any = True, ddof: int = 1) -> _Affine:
    x = known(x)
    if scale is not False and scale is not True and not scale > 0:
        raise ValueError("scale must be TRUE, FALSE or a positive number")
    centre = x.mean() if center is True else float(center)
    rms = np.sqrt(((x - centre) ** 2).sum() / max(len(x) - ddof, 1))
    # A constant column stays constant, to be dropped like any other.
    return _Affine(centre, (rms if scale is True else float(scale)) or 1.0)


def center(x: Floats) -> _Affine:
    return scale(x, scale=False)


def standardize(x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0) -> _Affine:
    full = scale(x, True, rescale, ddof)
    return _Affine(full.centre * center, full.spread)


@dataclass(frozen=True)
class _Polynomial:
    """A three-term recurrence; with no shifts or drags it gives plain powers."""

    shifts: Floats
    drags: Floats
    norms: Floats

    def __call__(self, x: Floats) -> Basis:
        columns = [np.zeros(len(x)), np.ones(len(x))]
        for shift, drag in zip(self.shifts, self.drags, strict=True):
            columns.append((x - shift) * columns[-1] - drag * columns[-2])
        return Basis(np.column_stack(columns[2:]) / self.norms)


def poly(x: Floats, degree: int = 1, raw: bool = False) -> _Polynomial:
    degree, x = size("degree", degree, 1), known(x)
    shifts, drags, norms = np.zeros(degree), np.zeros(degree), np.ones(degree)
    if raw:
        return _Polynomial(shifts, drags, norms)
    if degree >= len(np.unique(x)):
        raise ValueError(f"degree must be below the number of distinct values, {len(np.unique(x))}")
    older, old = np.zeros(len(x)), np.ones(len(x))
    for d in range(degree):
        shifts[d], drags[d] = x @ old**2 / (old @ old), old @ old / (older @ older) if d else 0
        older, old = old, (x - shifts[d]) * old - drags[d] * older
        norms[d] = np.sqrt(old @ old)
    return _Polynomial(shifts, drags, norms)


@dataclass(frozen=True)
class _Bins:
    breaks: Floats
    labels: list[Any] | None  # None for the bins' numbers
    right: bool
    closed: bool
    ordered: bool

    def __call__(self, x: Floats) -> Factor | Floats:
        breaks = self.breaks.astype(x.dtype)  # a float32 0.2 is on the break at 0.2
        bins = len(breaks) - 1
        codes = np.searchsorted(breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == breaks[0]] = 0
            codes[x == breaks[-1]] = bins - 1
        codes[codes == bins] = -1
        if self.labels is None:
            return np.where(codes < 0, np.nan, codes + 1.0)
        contrast = Contrast("poly" if self.ordered else "treatment")
        return Factor(codes, self.labels, "factor", contrast, self.ordered).relabel(self.labels)


def cut(
    x: Floats,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> _Bins:
    if np.size(breaks) == 1:
        x = known(x).astype(float)
        bins = size("breaks", np.ravel(breaks)[0].item(), 2)
        breaks = np.linspace(x.min(), x.max(), bins + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    edges = np.unique(np.asarray(breaks, float))
    if len(edges) < max(len(breaks), 2) or np.isnan(edges).any():
        raise ValueError("it needs two or more distinct breaks")
    if labels is None:
        labels = _bin_names(edges, right, size("dig.lab", dig_lab, 1))
    elif labels is not False and (not isinstance(labels, list) or len(labels) != len(edges) - 1):
        raise ValueError(f"labels must be FALSE, or one for each of the {len(edges) - 1} bins")
    return _Bins(edges, labels or None, right, include_lowest, bool(ordered_result))


def _bin_names(edges: Floats, right: bool, digits: int) -> list[str]:
    while len(ends := [f"{edge:.{digits}g}" for edge in edges]) > len(set(ends)):
        digits += 1
    form = "({},{}]" if right else "[{},{})"
    return [form.format(low, high) for low, high in pairwise(ends)]


LEARNERS: dict[str, Callable[..., Any]] = {
    "scale": scale,
    "center": center,
    "standardize": standardize,
    "poly": poly,
    "cut": cut,
    "bs": splines.bs,
    "ns": splines.ns,
    "cr": partial(splines.cubic, False),
    "cs": partial(splines.cubic, False),
    "cc": partial(splines.cubic, True),
    "te": splines.te,
}
