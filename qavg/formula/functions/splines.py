"""Spline bases: R's bs() and ns(), and the cr(), cc() and te() of patsy and formulaic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, TypedDict, get_args

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.checks import count
from qavg.core.stored import stored
from qavg.exceptions import DataWarning, _warn
from qavg.frames.columns import as_numbers
from qavg.frames.values import BasisColumns, Variable

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

Extrapolation: TypeAlias = Literal["extend", "raise", "clip", "na", "zero"]  # formulaic's
Knots: TypeAlias = float | list[float]
Constraints: TypeAlias = Literal["center"] | list[float] | list[list[float]]

_CUBIC = 3  # the degree of a natural spline
_MOST = 1000  # columns in one basis
_INWARD = 1 / 8  # R moves a knot on the boundary this much of the way to the next one
_EXTRAPOLATIONS = get_args(Extrapolation)


def size(name: str, value: float, least: int) -> int:
    """A number of columns or a degree."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; it takes a single column")
    if isinstance(value, float) and value % 1 == 0:
        value = int(value)
    whole = count(name, value, least)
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


@stored("spline")
@dataclass(frozen=True)
class _BSpline:
    knots: Floats
    degree: int
    mix: Floats  # from the B-splines to the columns wanted
    beyond: Extrapolation | Literal["straight"]  # what happens past the boundary

    def apply(self, x: Floats) -> BasisColumns:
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
        return BasisColumns(values @ self.mix)


class _BoundaryKnots(NamedTuple):
    low: float
    high: float


def _bounds(
    x: Floats, boundary: list[float] | None, lower: float | None = None, upper: float | None = None
) -> _BoundaryKnots:
    if boundary is not None and (np.shape(boundary) != (2,) or (lower, upper) != (None, None)):
        raise ValueError("give two Boundary.knots, or else lower_bound and upper_bound")
    if boundary is None:
        low = x.min()
        high = x.max()
    else:
        low, high = sorted(boundary)
    low = low if lower is None else lower
    high = high if upper is None else upper
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"it needs a range of values, not {low:g} to {high:g}")
    return _BoundaryKnots(float(low), float(high))


def _knots(
    x: Floats, inner: int, given: Knots | None, bounds: _BoundaryKnots, degree: int
) -> Floats:
    """All knots: those given, or else `inner` quantiles, between the repeated bounds."""
    low, high = bounds
    if given is None:
        within = known(np.where((x >= low) & (x <= high), x, np.nan))
        shares = np.linspace(0, 1, inner + 2)[1:-1]
        knots = _moved_inside(np.quantile(within, shares), low, high)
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
    knots: Knots | None = None,
    degree: int = 3,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: Extrapolation = "extend",
) -> _BSpline:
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
    return _BSpline(knots=full, degree=degree, mix=mix, beyond=extrapolation)


def ns(
    x: Floats,
    df: int | None = None,
    knots: Knots | None = None,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
) -> _BSpline:
    first = 0 if intercept else 1
    fewest = 2 - first
    inner = 0 if df is None else size("df", df, fewest) - fewest
    bounds = _bounds(known(x), Boundary_knots)
    full = _knots(x, inner, knots, bounds, _CUBIC)
    used = np.eye(len(full) - _CUBIC - 1)[:, first:]
    bends = _splines(full, _CUBIC)(full[[0, -1]], nu=2) @ used
    return _BSpline(knots=full, degree=_CUBIC, mix=used @ _free_of(bends), beyond="straight")


def _free_of(constraints: Floats) -> Floats:
    """A basis of the coefficients that meet ``constraints @ coef == 0``."""
    return np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]


class _CubicSettings(TypedDict):
    """The keywords of formulaic's cubic_spline()."""

    df: int | None
    knots: Floats | None
    lower_bound: float | None
    upper_bound: float | None
    constraints: Constraints | None
    cyclic: bool
    extrapolation: Extrapolation


class _CubicState(TypedDict, total=False):
    """What cubic_spline() learns, and writes here, on its first call."""

    knots: list[float]
    lower_bound: float
    upper_bound: float
    constraints: Floats | None
    cyclic: bool


def _cubic_columns(x: Floats, settings: _CubicSettings, state: _CubicState) -> Floats:
    from formulaic.transforms.cubic_spline import cubic_spline

    columns = cubic_spline(x, **settings, _state=state)
    return np.column_stack(list(columns.values()))


@stored("cubic spline")
@dataclass(frozen=True)
class _Cubic:
    """formulaic's cubic regression spline."""

    settings: _CubicSettings
    state: _CubicState

    def apply(self, x: Floats) -> BasisColumns:
        usable = np.isfinite(x)
        # One row more keeps the input from being empty.
        padded = np.append(x[usable], self.state["knots"][:1])
        columns = _cubic_columns(padded, self.settings, self.state)
        values = np.full((len(x), columns.shape[1]), np.nan)
        values[usable] = columns[: usable.sum()]
        values[np.isinf(x)] = np.inf
        return BasisColumns(values)


def cubic(
    cyclic: bool,
    x: Floats,
    df: int | None = None,
    knots: Knots | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Constraints | None = None,
    extrapolation: Extrapolation = "extend",
) -> _Cubic:
    settings: _CubicSettings = {
        "df": None if df is None else size("df", df, 1),
        "knots": None if knots is None else np.atleast_1d(knots),
        "lower_bound": lower_bound,
        "upper_bound": upper_bound,
        "constraints": constraints,
        "cyclic": cyclic,
        "extrapolation": extrapolation,
    }
    state: _CubicState = {}
    _cubic_columns(known(x), settings, state)
    return _Cubic(settings, state)


def _block(variable: Variable) -> Floats:
    if isinstance(variable, BasisColumns):
        return variable.values
    return as_numbers(variable, "te")[:, None]


def _row_products(left: Floats, right: Floats) -> Floats:
    return np.hstack([column[:, None] * right for column in left.T])


def _products(bases: Sequence[Variable]) -> Floats:
    """Row by row, the product of a column of each basis; the last one's vary fastest."""
    blocks = [_block(basis) for basis in bases]
    size("the number of its columns", math.prod(block.shape[1] for block in blocks), 1)
    return reduce(_row_products, blocks)


@stored("tensor")
@dataclass(frozen=True)
class _Tensor:
    mix: Floats

    def apply(self, bases: Sequence[Variable]) -> BasisColumns:
        return BasisColumns(_products(bases) @ self.mix)


def te(*bases: Variable, constraints: Constraints | None = None) -> _Tensor:
    products = _products(bases)
    if constraints is None:
        return _Tensor(np.eye(products.shape[1]))
    if constraints == "center":
        complete = ~np.isnan(products).any(axis=1)
        rows = products[complete].mean(axis=0)
    else:
        rows = np.asarray(constraints, float)
    return _Tensor(_free_of(np.atleast_2d(rows)))
