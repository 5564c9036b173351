"""Spline bases: R's bs() and ns(), and the cr(), cc() and te() of patsy and formulaic."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.checks import count
from qavg.exceptions import DataWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.values import Basis, Variable

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

_MOST = 1000  # columns in one basis
_INWARD = 1 / 8  # R moves a knot on the boundary this much of the way to the next one
_EXTRAPOLATIONS = ("extend", "raise", "clip", "na", "zero")


def size(name: str, value: Any, least: int) -> int:
    """A number of columns or a degree."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; it takes a single column")
    whole = count(name, int(value) if isinstance(value, float) and value % 1 == 0 else value, least)
    if whole > _MOST:
        raise ValueError(f"{name} may be at most {_MOST}")
    return whole


def known(x: Floats) -> Floats:
    """The values to learn from."""
    if np.isinf(x).any():
        raise ValueError(f"{np.isinf(x).sum()} of its input values are infinite")
    if np.isnan(x).all():
        raise ValueError("its input has no values")
    return x[~np.isnan(x)]


def _splines(knots: Floats, degree: int) -> "BSpline":
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


@dataclass(frozen=True)
class _Spline:
    knots: Floats
    degree: int
    mix: Floats  # from the B-splines to the columns wanted
    beyond: str  # past the boundary: "straight", or one of formulaic's extrapolations

    def __call__(self, x: Floats) -> Basis:
        splines = _splines(self.knots, self.degree)
        inside = np.clip(x, self.knots[0], self.knots[-1])
        outside = np.abs(x - inside) > 0
        if self.beyond == "raise" and outside.any():
            raise ValueError(f"{outside.sum()} values lie outside its bounds")
        values = splines(x if self.beyond == "extend" else inside)
        if self.beyond == "straight":
            values += (x - inside)[:, None] * splines(inside, nu=1)
        if self.beyond in ("na", "zero"):
            values[outside] = np.nan if self.beyond == "na" else 0.0
        return Basis(values @ self.mix)


def _bounds(x: Floats, boundary: Any, lower: Any = None, upper: Any = None) -> tuple[float, float]:
    if boundary is not None and (np.shape(boundary) != (2,) or (lower, upper) != (None, None)):
        raise ValueError("give two Boundary.knots, or else lower_bound and upper_bound")
    low, high = (x.min(), x.max()) if boundary is None else sorted(boundary)
    low = low if lower is None else lower
    high = high if upper is None else upper
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"it needs a range of values, not {low:g} to {high:g}")
    return float(low), float(high)


def _knots(x: Floats, inner: int, given: Any, bounds: tuple[float, float], degree: int) -> Floats:
    low, high = bounds
    if given is None:
        within = known(np.where((x >= low) & (x <= high), x, np.nan))
        knots = _moved_inside(np.quantile(within, np.linspace(0, 1, inner + 2)[1:-1]), low, high)
    else:
        knots = _inside(np.sort(np.atleast_1d(np.asarray(given, float))), low, high)
    return np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])


def _moved_inside(knots: Floats, low: float, high: float) -> Floats:
    """With many tied values a quantile falls on the boundary. R, from 4.3 on, moves it in."""
    first = knots[knots > low].min(initial=high)
    knots = np.where(knots == low, low + _INWARD * (first - low), knots)
    last = knots[knots < high].max(initial=low)
    return np.where(knots == high, high - _INWARD * (high - last), knots)


def _inside(knots: Floats, low: float, high: float) -> Floats:
    if np.isnan(knots).any():
        raise ValueError("its knots must be numbers")
    idle = (knots <= low) | (knots >= high)
    if idle.any():
        _warn(
            f"A spline's knot at {knots[idle][0]:g} is not strictly inside its range, {low:g} to "
            f"{high:g}, and is left out. Remove it, or widen Boundary.knots.",
            DataWarning,
        )
    return knots[~idle]


def bs(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
) -> _Spline:
    if extrapolation not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {', '.join(_EXTRAPOLATIONS)}")
    degree = size("degree", degree, 0)
    first = 0 if intercept else 1
    fewest = degree + 1 - first
    inner = 0 if df is None else size("df", df, fewest) - fewest
    bounds = _bounds(known(x), Boundary_knots, lower_bound, upper_bound)
    full = _knots(x, inner, knots, bounds, degree)
    mix = np.eye(len(full) - degree - 1)[:, first:]
    if not mix.size:
        raise ValueError("with degree 0 it needs df or knots")
    return _Spline(full, degree, mix, extrapolation)


def ns(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> _Spline:
    first = 0 if intercept else 1
    fewest = 2 - first
    inner = 0 if df is None else size("df", df, fewest) - fewest
    full = _knots(x, inner, knots, _bounds(known(x), Boundary_knots), 3)
    used = np.eye(len(full) - 4)[:, first:]
    bends = _splines(full, 3)(full[[0, -1]], nu=2) @ used
    return _Spline(full, 3, used @ _free_of(bends), "straight")


def _free_of(constraints: Floats) -> Floats:
    """A basis of the coefficients that meet ``constraints @ coef == 0``."""
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


@dataclass(frozen=True)
class _Cubic:
    """formulaic's cubic regression spline, with the knots that it learned in `state`."""

    settings: dict[str, object]
    state: dict[str, object]

    def __call__(self, x: Floats) -> Basis:
        from formulaic.transforms.cubic_spline import cubic_spline

        usable = np.isfinite(x)
        # One row more keeps the input from being empty.
        filler = self.state["knots"][:1] if self.state else []  # type: ignore[index]
        columns = cubic_spline(np.append(x[usable], filler), **self.settings, _state=self.state)
        values = np.full((len(x), len(columns.keys())), np.nan)
        values[usable] = np.column_stack(list(columns.values()))[: usable.sum()]
        values[np.isinf(x)] = np.inf
        return Basis(values)


def cubic(
    cyclic: bool,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    extrapolation: str = "extend",
) -> _Cubic:
    settings: dict[str, object] = {
        "df": None if df is None else size("df", df, 1),
        "knots": None if knots is None else np.atleast_1d(knots),
        "lower_bound": lower_bound,
        "upper_bound": upper_bound,
        "constraints": constraints,
        "cyclic": cyclic,
        "extrapolation": extrapolation,
    }
    spline = _Cubic(settings, {})
    spline(known(x))
    return spline


def _products(bases: tuple[Variable, ...]) -> Floats:
    """Row by row, the product of a column of each basis; the last one's vary fastest."""
    blocks = [b.values if isinstance(b, Basis) else as_numbers(b, "te")[:, None] for b in bases]
    size("the number of its columns", math.prod(block.shape[1] for block in blocks), 1)
    return reduce(lambda a, b: np.hstack([column[:, None] * b for column in a.T]), blocks)


@dataclass(frozen=True)
class _Tensor:
    mix: Floats

    def __call__(self, *bases: Variable) -> Basis:
        return Basis(_products(bases) @ self.mix)


def te(*bases: Variable, constraints: Any = None) -> _Tensor:
    products = _products(bases)
    if constraints is None:
        return _Tensor(np.eye(products.shape[1]))
    if constraints == "center":
        constraints = products[~np.isnan(products).any(axis=1)].mean(axis=0)
    return _Tensor(_free_of(np.atleast_2d(np.asarray(constraints, float))))
