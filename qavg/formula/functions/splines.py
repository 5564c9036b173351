"""Splines: R's bs() and ns(), the cr(), cc() and te() of patsy, and quantreg's qss().

Each function takes the training data and returns the `Transform` that evaluates the basis. bs() and
ns() place their knots as R's package splines does, and use scipy's B-splines. cr() and cc(), the
cubic regression splines of R's mgcv, are computed by formulaic. te() is a tensor product of bases.

qss() is a quantile smoothing spline (Koenker, Ng and Portnoy 1994). It puts only its variable,
unchanged, in the design matrix. `SmoothOptions` records the penalty and the shape constraint of
such a "smooth", from which `methods.rq.smooth` builds the spline.

`Transform` is defined in `base`. The checks `checked_size` and `observed_values` also serve
`bases`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, get_args

import numpy as np

from qavg.core import checks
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
_MAX_COLUMNS = 1000  # columns in one basis
_INWARD = 1 / 8  # R moves a knot on the boundary this much of the way to the next one
_EXTRAPOLATIONS = get_args(Extrapolation)

_DIRECTIONS = {"I": 1, "D": -1}
_CURVATURES = {"V": 1, "C": -1}
_WORDS = {"I": "increasing", "D": "decreasing", "V": "convex", "C": "concave"}
_CONSTRAINTS = ("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD")  # quantreg's


def _bspline_basis(knots: Floats, degree: int) -> "BSpline":
    """A function from (n,) values to the (n, len(knots) - degree - 1) B-splines at them."""
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


@stored("spline")
@dataclass(frozen=True)
class _BSpline:
    """A basis of m linear combinations of k B-splines."""

    knots: Floats  # (k + degree + 1,): with each boundary knot degree + 1 times
    degree: int
    mix: Floats  # (k, m): from the B-splines to the columns wanted
    beyond: Extrapolation | Literal["straight"]  # how to extrapolate; "straight" is linearly

    def apply(self, x: Floats) -> BasisColumns:
        splines = _bspline_basis(self.knots, self.degree)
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
    """R's bs(): a B-spline basis, with the given `knots` or with `df` columns.

    The last three options are those of patsy and formulaic.
    """
    if extrapolation not in _EXTRAPOLATIONS:
        raise ValueError(f"extrapolation must be one of {', '.join(_EXTRAPOLATIONS)}")
    degree = checked_size("degree", degree, 0)
    first = 0 if intercept else 1
    min_df = degree + 1 - first
    n_interior = 0 if df is None else checked_size("df", df, min_df) - min_df
    bounds = _bounds(observed_values(x), Boundary_knots, lower_bound, upper_bound)
    all_knots = _knots(x, n_interior, knots, bounds, degree)
    mix = np.eye(len(all_knots) - degree - 1)[:, first:]
    if not mix.size:
        raise ValueError("with degree 0 it needs df or knots")
    return _BSpline(knots=all_knots, degree=degree, mix=mix, beyond=extrapolation)


def ns(
    x: Floats,
    df: int | None = None,
    knots: Knots | None = None,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
) -> _BSpline:
    """R's ns(): a natural cubic spline, whose second derivative is zero at the boundary knots."""
    first = 0 if intercept else 1
    min_df = 2 - first
    n_interior = 0 if df is None else checked_size("df", df, min_df) - min_df
    bounds = _bounds(observed_values(x), Boundary_knots)
    all_knots = _knots(x, n_interior, knots, bounds, _CUBIC)
    used = np.eye(len(all_knots) - _CUBIC - 1)[:, first:]
    second_derivatives = _bspline_basis(all_knots, _CUBIC)(all_knots[[0, -1]], nu=2) @ used
    mix = used @ _null_space(second_derivatives)
    return _BSpline(knots=all_knots, degree=_CUBIC, mix=mix, beyond="straight")


def _bounds(
    x: Floats, boundary: list[float] | None, lower: float | None = None, upper: float | None = None
) -> tuple[float, float]:
    """The two boundary knots: those given, or else the range of x."""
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
    return float(low), float(high)


def _knots(
    x: Floats, n_interior: int, given: Knots | None, bounds: tuple[float, float], degree: int
) -> Floats:
    """All knots: those `given`, or `n_interior` quantiles of x, between the repeated bounds."""
    low, high = bounds
    if given is None:
        within = observed_values(np.where((x >= low) & (x <= high), x, np.nan))
        probabilities = np.linspace(0, 1, n_interior + 2)[1:-1]
        knots = _moved_inside(np.quantile(within, probabilities), low, high)
    else:
        knots = _inside(np.sort(np.atleast_1d(np.asarray(given, float))), low, high)
    return np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])


def _moved_inside(knots: Floats, low: float, high: float) -> Floats:
    """Move inside any knot that tied values have put on the boundary, as R does from 4.3 on."""
    first = knots[knots > low].min(initial=high)
    knots = np.where(knots == low, low + _INWARD * (first - low), knots)
    last = knots[knots < high].max(initial=low)
    return np.where(knots == high, high - _INWARD * (high - last), knots)


def _inside(knots: Floats, low: float, high: float) -> Floats:
    """The knots that are strictly between the bounds, with a warning if any is not."""
    if np.isnan(knots).any():
        raise ValueError("its knots must be numbers")
    unused = (knots <= low) | (knots >= high)
    if unused.any():
        _warn(
            f"A spline's knot at {knots[unused][0]:g} is not strictly inside its range, {low:g} to "
            f"{high:g}, and is left out. Remove it, or widen Boundary.knots.",
            DataWarning,
        )
    return knots[~unused]


def _null_space(constraints: Floats) -> Floats:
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
    """formulaic's basis at x. An empty `state` is filled from x, and a full one is reused."""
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
        # Append a knot as a further row, and drop it below, so that the input is never empty.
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
    """cr(), a natural cubic regression spline; or cc(), a periodic one, if `cyclic`."""
    settings: _CubicSettings = {
        "df": None if df is None else checked_size("df", df, 1),
        "knots": None if knots is None else np.atleast_1d(knots),
        "lower_bound": lower_bound,
        "upper_bound": upper_bound,
        "constraints": constraints,
        "cyclic": cyclic,
        "extrapolation": extrapolation,
    }
    state: _CubicState = {}
    _cubic_columns(observed_values(x), settings, state)
    return _Cubic(settings, state)


def _block(variable: Variable) -> Floats:
    """A basis, or one column, as an (n, m) array."""
    if isinstance(variable, BasisColumns):
        return variable.values
    return as_numbers(variable, "te")[:, None]


def _row_products(left: Floats, right: Floats) -> Floats:
    return np.hstack([column[:, None] * right for column in left.T])


def _products(bases: Sequence[Variable]) -> Floats:
    """Row by row, the product of a column of each basis; the last one's vary fastest."""
    blocks = [_block(basis) for basis in bases]
    checked_size("the number of its columns", math.prod(block.shape[1] for block in blocks), 1)
    return reduce(_row_products, blocks)


@stored("tensor")
@dataclass(frozen=True)
class _Tensor:
    """The row-wise tensor product of bases, with any linear constraints absorbed."""

    mix: Floats  # (products, m): from the products to the columns wanted

    def apply(self, bases: Sequence[Variable]) -> BasisColumns:
        return BasisColumns(_products(bases) @ self.mix)


def te(*bases: Variable, constraints: Constraints | None = None) -> _Tensor:
    """The tensor product of bases. With ``constraints="center"`` each column has mean zero."""
    products = _products(bases)
    if constraints is None:
        return _Tensor(np.eye(products.shape[1]))
    if constraints == "center":
        complete = ~np.isnan(products).any(axis=1)
        rows = products[complete].mean(axis=0)
    else:
        rows = np.asarray(constraints, float)
    return _Tensor(_null_space(np.atleast_2d(rows)))


def checked_size(name: str, value: float, least: int) -> int:
    """Check a number of columns or a degree: a whole number from `least` to `_MAX_COLUMNS`."""
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; it takes a single column")
    if isinstance(value, float) and value % 1 == 0:
        value = int(value)
    whole = count(name, value, least)
    if whole > _MAX_COLUMNS:
        raise ValueError(f"{name} may be at most {_MAX_COLUMNS}")
    return whole


def observed_values(x: Floats) -> Floats:
    """The values of x that are not missing. There must be some, and none may be infinite."""
    if np.isinf(x).any():
        raise ValueError(f"{np.isinf(x).sum()} of its input values are infinite")
    if np.isnan(x).all():
        raise ValueError("its input has no values")
    return x[~np.isnan(x)]


@stored("smoothing")
@dataclass(frozen=True, kw_only=True)
class SmoothOptions:
    """What a formula asks of a smooth."""

    penalty: float | None  # quantreg's lambda; None if it is to be chosen
    constraint: str  # one of _CONSTRAINTS, whose letters _WORDS explains; "N" is none

    @property
    def direction(self) -> int:
        """1 if the smooth must increase, -1 if it must decrease, and otherwise 0."""
        return _DIRECTIONS.get(self.constraint[-1], 0)

    @property
    def curvature(self) -> int:
        """1 if the smooth must be convex, -1 if it must be concave, and otherwise 0."""
        return _CURVATURES.get(self.constraint[0], 0)

    @property
    def in_words(self) -> str:
        return ", ".join(_WORDS.get(letter, "none") for letter in self.constraint)

    def apply(self, x: Floats) -> Floats:
        return x


def qss(x: Floats, constraint: str = "N", lambda_: float | None = None) -> SmoothOptions:
    """Check and record the options of a smooth of x."""
    if constraint not in _CONSTRAINTS:
        words = ", ".join(f"{letter!r} ({word})" for letter, word in _WORDS.items())
        raise ValueError(
            f"constraint must be 'N' (none), {words}, or one of the pairs "
            f"{', '.join(_CONSTRAINTS[-4:])}; a number goes in lambda="
        )
    if lambda_ is not None and not (checks.is_number(lambda_) and lambda_ >= 0):
        raise ValueError(
            "lambda must be one finite number of at least 0; leave it out to choose it"
        )
    return SmoothOptions(penalty=None if lambda_ is None else float(lambda_), constraint=constraint)
