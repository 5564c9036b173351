"""Transformations that learn from the data, with R's names, arguments and results.

Each function takes the training column and returns the transformation to apply to any column.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.design.options import count
from qavg.design.values import Basis, Factor, Floats

_MOST = 1000  # columns in one basis


def _size(name: str, value: Any, least: int) -> int:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; it takes a single column")
    whole = count(name, int(value) if isinstance(value, float) and value % 1 == 0 else value, least)
    if whole > _MOST:
        raise ValueError(f"{name} may be at most {_MOST}")
    return whole


def _known(x: Floats) -> Floats:
    if np.isinf(x).any():
        raise ValueError(f"{np.isinf(x).sum()} of its input values are infinite")
    if np.isnan(x).all():
        raise ValueError("its input has no values")
    return x[~np.isnan(x)]


@dataclass(frozen=True)
class _Affine:
    centre: float
    spread: float

    def __call__(self, x: Floats) -> Floats:
        return (x - self.centre) / self.spread


def scale(x: Floats, center: Any = True, scale: Any = True, ddof: int = 1) -> _Affine:
    x = _known(x)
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
    degree, x = _size("degree", degree, 1), _known(x)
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


def _splines(knots: Floats, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


@dataclass(frozen=True)
class _Spline:
    knots: Floats
    degree: int
    mix: Floats  # from the B-splines to the columns wanted
    straight: bool = False  # beyond the boundary: a line, or else the last polynomial piece

    def __call__(self, x: Floats) -> Basis:
        splines = _splines(self.knots, self.degree)
        inside = np.clip(x, self.knots[0], self.knots[-1]) if self.straight else x
        values = splines(inside)
        if self.straight:
            values += (x - inside)[:, None] * splines(inside, nu=1)
        return Basis(values @ self.mix)


def _knots(x: Floats, inner: int, knots: Any, boundary: Any, degree: int) -> Floats:
    x = _known(x)
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    if knots is None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, inner + 2)[1:-1])
    knots = np.sort(np.atleast_1d(knots))
    if low == high or ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"its knots must lie strictly between {low:g} and {high:g}; with many tied values, "
            "lower df or give knots="
        )
    return np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])


def bs(
    x: Floats, df: int | None = None, knots: Any = None, degree: int = 3, intercept: bool = False,
    Boundary_knots: Any = None, include_intercept: bool = False,
) -> _Spline:  # fmt: skip
    degree, whole = _size("degree", degree, 1), int(intercept or include_intercept)
    inner = 0 if df is None else _size("df", df, degree + whole) - degree - whole
    full = _knots(x, inner, knots, Boundary_knots, degree)
    return _Spline(full, degree, np.eye(len(full) - degree - 1)[:, 1 - whole :])


def ns(
    x: Floats, df: int | None = None, knots: Any = None, intercept: bool = False,
    Boundary_knots: Any = None,
) -> _Spline:  # fmt: skip
    inner = 0 if df is None else _size("df", df, 1 + intercept) - 1 - intercept
    full = _knots(x, inner, knots, Boundary_knots, 3)
    used = np.eye(len(full) - 4)[:, 1 - intercept :]
    bends = _splines(full, 3)(full[[0, -1]], nu=2) @ used
    return _Spline(full, 3, used @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:], True)


@dataclass(frozen=True)
class _Bins:
    breaks: Floats
    labels: list[Any]
    right: bool
    closed: bool

    def __call__(self, x: Floats) -> Factor:
        codes = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.closed:
            codes[x == self.breaks[0]], codes[x == self.breaks[-1]] = 0, len(self.labels) - 1
        return Factor(np.where(codes < len(self.labels), codes, -1), self.labels)


def cut(
    x: Floats, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> _Bins:
    if np.ndim(breaks) == 0:
        x = _known(x)
        breaks = np.linspace(x.min(), x.max(), _size("breaks", breaks, 2) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    edges = np.unique(np.asarray(breaks, float))
    digits = next(d for d in range(3, 18) if len({f"{e:.{d}g}" for e in edges}) == len(edges))
    form = "({:.{d}g},{:.{d}g}]" if right else "[{:.{d}g},{:.{d}g})"
    usual = [form.format(*edges[b : b + 2], d=digits) for b in range(len(edges) - 1)]
    if not usual or len(edges) < len(breaks) or (labels and len(set(labels)) != len(usual)):
        raise ValueError("it needs two or more distinct breaks, and a distinct label for each bin")
    return _Bins(edges, labels or usual, right, include_lowest)


LEARNERS: dict[str, Callable[..., Any]] = {
    learner.__name__: learner for learner in (scale, center, standardize, poly, bs, ns, cut)
}
