"""Quantile functions through given points, with their densities and integrals in closed form.

A probability u, called a "level", is mapped to the standard Laplace quantile z: log(2u) below the
median, and -log(2(1 - u)) above it. Each quantile function is piecewise linear in z, between its
points and beyond them. So both tails are exponential, and the wide gaps between fitted quantiles in
a tail get a falling density.

`QuantileFunctions` holds one such function for each row. `smooth_pdf` gives a kernel density,
without the steps that noise in the fitted quantiles makes.
"""

from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.results.by_quantile import SAME_TAU

# The levels this far out set a tail's scale together. The last two alone would give a noisy one.
_TAIL = 0.05
_ROUNDING = 1e-12  # values that differ by less, relative to a row's largest, are equal

_POINTS = 400  # equally likely values that stand for a distribution; a multiple of 4
_SILVERMAN = 0.9  # the factor in Silverman's rule of thumb
_NORMAL_IQR = 1.34  # in standard deviations


@dataclass(frozen=True, kw_only=True)
class QuantileFunctions:
    """n quantile functions through m points each, and so with m + 1 linear segments.

    A method that is evaluated at k points takes them as (n, k), or as (1, k) to use the same in
    every row, and returns (n, k). A row with NaN gives NaN.
    """

    z: Floats  # (m,): the Laplace quantiles of the points' probabilities, rising
    values: Floats  # (n, m): the quantiles, rising along each row
    slopes: Floats  # (n, m + 1): the derivative by z in each segment; the outer two are the tails

    @staticmethod
    def through(levels: Floats, quantiles: Floats, tail: float = _TAIL) -> "QuantileFunctions":
        """Interpolate (n, m) `quantiles` at m >= 2 rising `levels`. Each row is sorted first.

        A tail's slope is that of the chord across the levels within `tail` of its end, or else
        across the last two.
        """
        z = _laplace_quantile(levels)
        is_whole = ~np.isnan(quantiles).any(axis=1, keepdims=True)
        values = np.where(is_whole, np.sort(quantiles, axis=1), np.nan)
        m = len(z)
        # The number of gaps between points that each tail's chord spans.
        lower = max(int((levels < tail + SAME_TAU).sum()) - 1, 1)
        upper = max(int((1 - levels < tail + SAME_TAU).sum()) - 1, 1)
        starts = [0, *range(m - 1), m - 1 - upper]
        ends = [lower, *range(1, m), m - 1]
        rises = values[:, ends] - values[:, starts]
        rises[rises <= _rounding(values)] = 0.0
        return QuantileFunctions(z=z, values=values, slopes=rises / (z[ends] - z[starts]))

    def mirrored(self) -> "QuantileFunctions":
        """The quantile functions of -Y, whose lower tails are the upper tails of Y."""
        return replace(
            self, z=-self.z[::-1], values=-self.values[:, ::-1], slopes=self.slopes[:, ::-1]
        )

    def quantile(self, levels: Floats) -> Floats:
        z = _laplace_quantile(levels)
        segment = np.searchsorted(self.z, z, side="right")
        point = np.maximum(segment - 1, 0)
        return _pick(self.values, point) + _pick(self.slopes, segment) * (z - self.z[point])

    def cdf(self, y: Floats) -> Floats:
        z, _ = self._invert(y, self._segment(y))
        return _laplace_cdf(z)

    def pdf(self, y: Floats) -> Floats:
        """The slope of `cdf` just above y."""
        z, slope = self._invert(y, self._segment(y))
        return np.asarray(np.exp(-np.abs(z)) / 2 / np.where(slope == 0, 1.0, slope))

    def lower_mean(self, level: float) -> Floats:
        """The (n,) means below the quantile at `level`, by integration by parts."""
        levels = np.array([[level]])
        edges = np.minimum(self._edges, _laplace_quantile(levels)[0])
        return self.quantile(levels)[:, 0] - self.slopes @ np.diff(_cdf_integral(edges)) / level

    def mean(self) -> Floats:
        return (self.lower_mean(0.5) - self.mirrored().lower_mean(0.5)) / 2

    def crps(self, y: Floats) -> Floats:
        """The continuous ranked probability score: the integral of (cdf(t) - (t >= y))^2 over t."""
        return self._squares_below(y) + self.mirrored()._squares_below(-y)

    @property
    def _edges(self) -> Floats:
        """The (m + 2,) values of z that bound the segments."""
        return np.concatenate([[-np.inf], self.z, [np.inf]])

    def _squares_below(self, y: Floats) -> Floats:
        """The integral of the square of `cdf`, up to y."""
        segment = self._segment(y)
        point = np.maximum(segment - 1, 0)
        areas = _squared_cdf_integral(self._edges[:-1])
        whole_segments = np.cumsum(self.slopes[:, :-1] * np.diff(areas), axis=1)
        before = np.where(segment > 0, _pick(whole_segments, point), 0.0)
        z, slope = self._invert(y, segment)
        # z is infinite if the upper tail is flat and y is at or past the last point. From that
        # point on, the square is 1.
        has_ended = z == np.inf
        within = slope * (_squared_cdf_integral(np.where(has_ended, 0.0, z)) - areas[segment])
        return before + np.where(has_ended, np.maximum(y - self.values[:, -1:], 0.0), within)

    def _segment(self, y: Floats) -> Ints:
        """The segment that each y falls in, which is the number of points at or below it."""
        reach = y + _rounding(self.values)
        segment = np.zeros(reach.shape, np.int64)
        for column in self.values.T:
            segment += column[:, None] <= reach
        return segment

    def _invert(self, y: Floats, segment: Ints) -> tuple[Floats, Floats]:
        """The largest z at which each function is at most y, and its slope in y's `segment`."""
        point = np.maximum(segment - 1, 0)
        slope = _pick(self.slopes, segment)
        gap = y - _pick(self.values, point)
        edges = self._edges
        run = np.where(segment > 0, np.inf, -np.inf)  # along a flat segment
        with np.errstate(over="ignore"):
            np.divide(gap, slope, out=run, where=slope != 0)
        z = np.clip(self.z[point] + run, edges[segment], edges[segment + 1])
        return np.where(np.isnan(gap), np.nan, z), slope


def smooth_pdf(functions: QuantileFunctions, y: Floats) -> Floats:
    """The densities at y, smoothed by a Gaussian kernel; NaN for a row that is a single point.

    The bandwidth is Silverman's, 0.9 min(std, IQR / 1.34) m^(-1/5), for m fitted quantiles.
    """
    points = functions.quantile((np.arange(_POINTS)[None] + 0.5) / _POINTS)
    std = points.std(axis=1)
    between_quartiles = (points[:, -1 - _POINTS // 4] - points[:, _POINTS // 4]) / _NORMAL_IQR
    scale = np.where(between_quartiles > 0, np.minimum(std, between_quartiles), std)
    has_spread = functions.slopes.any(axis=1)
    m = len(functions.z)
    bandwidth = np.where(has_spread, _SILVERMAN * scale * m ** (-1 / 5), np.nan)[:, None]
    total = sum(np.exp(-(((y - point[:, None]) / bandwidth) ** 2) / 2) for point in points.T)
    return np.asarray(total / (_POINTS * bandwidth * np.sqrt(2 * np.pi)))


def _laplace_quantile(levels: Floats) -> Floats:
    """The standard Laplace quantile z of each probability."""
    return np.asarray(np.copysign(np.log(2 * np.minimum(levels, 1 - levels)), levels - 0.5))


def _laplace_cdf(z: Floats) -> Floats:
    tail = np.exp(-np.abs(z)) / 2
    return np.where(z < 0, tail, 1 - tail)


def _cdf_integral(z: Floats) -> Floats:
    """The integral of the Laplace distribution function from -inf to z."""
    return np.asarray(np.maximum(z, 0) + np.exp(-np.abs(z)) / 2)


def _squared_cdf_integral(z: Floats) -> Floats:
    """The integral of the squared Laplace distribution function from -inf to z."""
    fall = np.exp(-np.abs(z))
    return np.asarray(np.where(z < 0, fall**2 / 8, z + fall - fall**2 / 8 - 3 / 4))


def _rounding(values: Floats) -> Floats:
    """The (n, 1) tolerances within which two of a row's sorted quantiles are equal."""
    return np.asarray(_ROUNDING * np.abs(values[:, [0, -1]]).max(axis=1, keepdims=True))


def _pick(table: Floats, places: Ints) -> Floats:
    """``table[i, places[i, j]]`` for each i and j. One row of `places` serves all the rows."""
    return np.take_along_axis(table, places, axis=1)
