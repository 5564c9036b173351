"""The mean, covariance and noise variance of sparse curves (Yao, Müller and Wang, 2005).

`smooth_moments` estimates the mean and the covariance by local linear smoothing. Points are binned
linearly on the grid first. The sums over all pairs within a curve are then matrix products, and a
Gaussian kernel's two-dimensional moments factor into one-dimensional ones. So the cost does not
grow with the number of pairs.

`noise_variance` estimates the variance of the measurement error. Half the squared difference of two
nearby points of one curve has the mean

    noise + c * gap ** 2 + ...

where c measures how fast the curves move. A local line in gap ** 2 gives the noise at a gap of 0.
Yao, Müller and Wang likewise fit a quadratic across the covariance's diagonal, but subtract it from
a variance that is smoothed separately. In a difference, the curve's own level cancels first.

`Curves` holds the points of all curves end to end, and its `owner` has each point's curve. The grid
has g times, h is a kernel's bandwidth, and GCV is generalised cross-validation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.data.curves.reading import Curves
from qavg.exceptions import DataError

# For the mean and for the covariance. None leaves one to generalised cross-validation.
BandwidthPair: TypeAlias = tuple[float | None, float | None]
_Smoother: TypeAlias = Callable[[Floats, Floats, Floats, float], "_LocalFit | None"]

_WELL_POSED = 1e-6  # a local fit is ill posed if its determinant is below this share of its scale
_EMPTY = 1e-12  # a determinant below this comes from the kernel's far tails alone
_TRIED_WIDTHS = np.geomspace(0.02, 0.5, 15)  # as shares of the time range
_LEAST_FREEDOM = 1e-9  # keeps the score finite for a fit that interpolates
_ROUNDING = 1e-9  # keeps a grid point on the edge of the middle half inside it
_LEAST_NOISE = 1e-3  # of the points' variance: the estimate is a difference, and can be negative

# The noise variance.
_LAGS = (1, 2)  # on an even grid, one lag would give only one gap, and no line could be fitted
_FEWEST_PAIRS = 30  # the estimate must be as precise as a plain mean of so many pairs
_WIDENING = 1.25  # the factor by which a kernel with too few pairs is widened
_WIDEST = 2  # times the largest gap: the kernel is then all but flat
_NOISE_WELL_POSED = 1e-10  # the least variance of the squared gaps, as a share of their mean square


@dataclass(frozen=True)
class CurveMoments:
    """The smoothed moments of curves, on a grid of g points."""

    mean: Floats  # (g,)
    covariance: Floats  # (g, g)
    noise: float  # the points' variance above the covariance: noise, and what was smoothed away
    bandwidths: tuple[float, float]  # for the mean and for the covariance


def smooth_moments(
    curves: Curves, weights: Floats, grid: Floats, bandwidths: BandwidthPair
) -> CurveMoments:
    """Smooth the mean and the covariance of n curves with (n,) weights, on a (g,) grid.

    The noise is what the smoothed variance of the points has above the covariance's diagonal.
    """
    mean_width, covariance_width = bandwidths
    bins = _BinnedCurves(curves, weights, grid)
    level = np.average(curves.values, weights=bins.point_weights)
    mean = bins.line(curves.values - level, mean_width)
    centred = curves.values - level - np.interp(curves.times, grid, mean.values)
    surface = bins.surface(centred, covariance_width)
    covariance = (surface.values + surface.values.T) / 2
    variance = bins.line(centred**2, None).values
    excess = _mean_over_middle(variance - np.diag(covariance), grid)
    least_noise = _LEAST_NOISE * np.average(centred**2, weights=bins.point_weights)
    return CurveMoments(
        mean=mean.values + level,
        covariance=covariance,
        noise=float(max(excess, least_noise)),
        bandwidths=(mean.width, surface.width),
    )


def _mean_over_middle(values: Floats, grid: Floats) -> float:
    """The mean over the middle half of the time range, as smoothers are poor near the ends."""
    centre = (grid[0] + grid[-1]) / 2
    quarter = (grid[-1] - grid[0]) / 4
    middle = np.abs(grid - centre) <= quarter * (1 + _ROUNDING)
    return float(values[middle].mean() if middle.any() else values.mean())


def locate(times: Floats, grid: Floats) -> tuple[Ints, Floats]:
    """For each time, the index of its cell of the grid, and its position in it from 0 to 1."""
    cell = np.clip(np.searchsorted(grid, times, "right") - 1, 0, len(grid) - 2)
    along = np.clip((times - grid[cell]) / (grid[cell + 1] - grid[cell]), 0, 1)
    return cell, along


class _LocalFit(NamedTuple):
    """A smoother's result at each point of the grid, or at each pair of points."""

    values: Floats  # (g,) or (g, g)
    leverage: Floats  # the weight, in each value, of one observation at that very place


class _BandwidthFit(NamedTuple):
    """A fit at one bandwidth."""

    values: Floats
    width: float
    score: float  # of generalised cross-validation


class _BinnedCurves:
    """The points of n weighted curves, each shared between the two ends of its cell of the grid.

    The methods take a value for each point.
    """

    def __init__(self, curves: Curves, weights: Floats, grid: Floats) -> None:
        self._owner = curves.owner
        self._weights = weights
        self._grid = grid
        self._cell, self._along = locate(curves.times, grid)
        self.point_weights = weights[curves.owner]
        self._counts = weights @ self._by_curve(np.ones(len(curves.times)))

    def line(self, values: Floats, h: float | None) -> _BandwidthFit:
        """Smooth the values over time, to estimate their (g,) mean."""
        sums = self._weights @ self._by_curve(values)
        squares = float(self.point_weights @ values**2)
        return _smooth(_local_line, self._grid, self._counts, sums, squares, h)

    def surface(self, values: Floats, h: float | None) -> _BandwidthFit:
        """Smooth the products of two different points of one curve, to a (g, g) surface."""
        curve_squares = np.bincount(self._owner, values**2, len(self._weights))
        squares = float(self._weights @ curve_squares**2 - self.point_weights @ values**4)
        counts = np.maximum(self._pairs(np.ones(len(values))), 0.0)
        return _smooth(_local_plane, self._grid, counts, self._pairs(values), squares, h)

    def _by_curve(self, values: Floats) -> Floats:
        """The (n, g) binned sums."""
        n = len(self._weights)
        g = len(self._grid)
        slot = self._owner * g + self._cell
        left = np.bincount(slot, values * (1 - self._along), n * g)
        right = np.bincount(slot + 1, values * self._along, n * g)
        return np.asarray((left + right).reshape(n, g))

    def _pairs(self, values: Floats) -> Floats:
        """The (g, g) binned products within curves, less those of each point with itself."""
        g = len(self._grid)
        rows = self._by_curve(values)
        products = (rows.T * self._weights) @ rows
        squares = self.point_weights * values**2
        left = np.bincount(self._cell, squares * (1 - self._along) ** 2, g)
        right = np.bincount(self._cell + 1, squares * self._along**2, g)
        across = np.bincount(self._cell, squares * self._along * (1 - self._along), g - 1)
        return np.asarray(
            products - np.diag(left + right) - np.diag(across, 1) - np.diag(across, -1)
        )


def _smooth(
    smoother: _Smoother, grid: Floats, counts: Floats, sums: Floats, squares: float, h: float | None
) -> _BandwidthFit:
    """Smooth at bandwidth h, or if it is None, at the one that minimises the GCV score.

        GCV = residual sum of squares / (1 - mean leverage) ** 2

    `squares` is the weighted sum of the squared values, from which the residuals' sum follows.
    """
    widths = _TRIED_WIDTHS * (grid[-1] - grid[0]) if h is None else [h]
    total = counts.sum()
    tried = []
    for width in widths:
        fit = smoother(grid, counts, sums, width)
        if fit is None:
            continue
        rss = squares - 2 * np.sum(sums * fit.values) + np.sum(counts * fit.values**2)
        freedom = 1 - np.sum(counts * fit.leverage) / total
        score = max(rss, 0.0) / max(freedom, _LEAST_FREEDOM) ** 2
        tried.append(_BandwidthFit(values=fit.values, width=float(width), score=score))
    if not tried:
        what = "mean" if smoother is _local_line else "covariance"
        remedy = "Use more curves, or more points a curve." if h is None else "Widen `bandwidth`."
        raise DataError(
            f"The curves are too sparse to smooth their {what}: parts of the time range have no "
            f"points, or no pairs of points within a curve, nearby. {remedy}"
        )
    return min(tried, key=lambda smoothed: smoothed.score)


def _local_line(grid: Floats, counts: Floats, sums: Floats, h: float) -> _LocalFit | None:
    """The local linear fit at each grid point, with bandwidth h; None if one is ill posed.

    `counts` and `sums` are (g,): the binned weights, and the binned weighted values. `s` are the
    kernel moments of the counts and `t` those of the sums; the digit is the distance's power.
    """
    k0, k1, k2 = _kernels(grid, h)
    s0 = k0 @ counts
    s1 = k1 @ counts
    s2 = k2 @ counts
    determinant = s0 * s2 - s1**2
    if (determinant <= _WELL_POSED * s0 * (s0 + s2) + _EMPTY).any():
        return None
    t0 = k0 @ sums
    t1 = k1 @ sums
    return _LocalFit(values=(s2 * t0 - s1 * t1) / determinant, leverage=s2 / determinant)


def _local_plane(grid: Floats, counts: Floats, sums: Floats, h: float) -> _LocalFit | None:
    """`_local_line` in two dimensions, for (g, g) counts and sums; a digit for each direction."""
    k0, k1, k2 = _kernels(grid, h)
    s00 = k0 @ counts @ k0.T
    s10 = k1 @ counts @ k0.T
    s20 = k2 @ counts @ k0.T
    s11 = k1 @ counts @ k1.T
    t00 = k0 @ sums @ k0.T
    t10 = k1 @ sums @ k0.T
    # The pairs are symmetric.
    s01 = s10.T
    s02 = s20.T
    t01 = t10.T
    # The cofactors of the normal equations' first row give the plane's height.
    c0 = s20 * s02 - s11**2
    c1 = s11 * s01 - s10 * s02
    c2 = s10 * s11 - s20 * s01
    determinant = s00 * c0 + s10 * c1 + s01 * c2
    if (determinant <= _WELL_POSED * s00 * (s00 + s20) * (s00 + s02) + _EMPTY).any():
        return None
    values = (c0 * t00 + c1 * t10 + c2 * t01) / determinant
    return _LocalFit(values=values, leverage=c0 / determinant)


def _kernels(grid: Floats, h: float) -> list[Floats]:
    """Three (g, g) arrays: the Gaussian kernel times the distance to the powers 0, 1 and 2."""
    gaps = grid - grid[:, None]
    kernel = np.exp(-((gaps / h) ** 2) / 2)
    distance = gaps / min(h, np.ptp(grid))  # a wider unit would make the fit look ill posed
    return [kernel * distance**power for power in range(3)]


def noise_variance(curves: Curves, centred: Floats, weights: Floats, width: float) -> float | None:
    """The variance of the measurement error; None if there are too few pairs of points.

    `centred` holds the points less the mean curve, and `weights` has one for each curve. The
    Gaussian kernel over the gaps starts at `width`, and is widened until it holds enough pairs.
    """
    pairs = _nearby_pairs(curves, centred, weights)
    widest = _WIDEST * pairs.gaps.max(initial=0.0)
    if not widest:
        return None
    while (estimate := _intercept_at_zero_gap(pairs, width)) is None and width < widest:
        width *= _WIDENING
    return estimate


class _NearbyPairs(NamedTuple):
    """Pairs of nearby points of the same curve."""

    gaps: Floats  # in time
    half_squares: Floats  # half the squared difference of the two values
    weights: Floats  # of the pair's curve


def _nearby_pairs(curves: Curves, centred: Floats, weights: Floats) -> _NearbyPairs:
    """Pair each point with the next two of its curve, so that the cost is linear in the points."""
    owner = curves.owner
    starts = [np.flatnonzero(owner[:-lag] == owner[lag:]) for lag in _LAGS]
    first = np.concatenate(starts)
    second = np.concatenate([start + lag for start, lag in zip(starts, _LAGS, strict=True)])
    return _NearbyPairs(
        gaps=curves.times[second] - curves.times[first],
        half_squares=(centred[second] - centred[first]) ** 2 / 2,
        weights=weights[owner[first]],
    )


def _intercept_at_zero_gap(pairs: _NearbyPairs, width: float) -> float | None:
    """The intercept of the local line in gap ** 2; None if it rests on too few pairs."""
    kernel = np.exp(-((pairs.gaps / width) ** 2) / 2)
    total = pairs.weights @ kernel
    if not total:
        return None
    kernel /= total
    squares = (pairs.gaps / pairs.gaps.max()) ** 2
    mean = pairs.weights @ (kernel * squares)
    variance = pairs.weights @ (kernel * (squares - mean) ** 2)
    if variance <= _NOISE_WELL_POSED * (variance + mean**2):
        return None
    shares = kernel * (1 - mean * (squares - mean) / variance)  # of a pair, in the intercept
    if pairs.weights @ shares**2 > 1 / _FEWEST_PAIRS:
        return None
    return float(pairs.weights @ (shares * pairs.half_squares))
