"""Quantile functions through given points, and their integrals in closed form.

A level u is placed at the standard Laplace quantile z: log(2u) below the median, and its mirror
image above. Each function is linear in z between its points and beyond them. So both tails are
exponential, and the wide gaps between fitted quantiles in a tail get a falling density.

A smooth density, without the steps that noise in the fitted quantiles makes.
"""

from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.results.by_quantile import SAME_TAU

# The levels this far out set a tail's scale together. The last two alone would give a noisy one.
TAIL = 0.05
_ROUNDING = 1e-12  # values that differ by less, relative to a row's largest, are equal


_POINTS = 400  # of equal chance, which stand for a distribution; it is a multiple of 4
_SILVERMAN = 0.9
_NORMAL_IQR = 1.34  # in standard deviations


def place_of(levels: Floats) -> Floats:
    """The z of each level."""
    return np.asarray(np.copysign(np.log(2 * np.minimum(levels, 1 - levels)), levels - 0.5))


def level_at(z: Floats) -> Floats:
    tail = np.exp(-np.abs(z)) / 2
    return np.where(z < 0, tail, 1 - tail)


def _area(z: Floats) -> Floats:
    """The integral of the level, up to z."""
    return np.asarray(np.maximum(z, 0) + np.exp(-np.abs(z)) / 2)


def _area_of_square(z: Floats) -> Floats:
    """The integral of the squared level, up to z."""
    fall = np.exp(-np.abs(z))
    return np.asarray(np.where(z < 0, fall**2 / 8, z + fall - fall**2 / 8 - 3 / 4))


@dataclass(frozen=True, kw_only=True)
class QuantileFunctions:
    """n quantile functions through m points each, and so of m + 1 pieces.

    An argument for them is (n, k) or (1, k), and so is the answer. A row with NaN gives NaN.
    """

    z: Floats  # (m,): rising
    values: Floats  # (n, m): each row rises
    slopes: Floats  # (n, m + 1): by z

    @staticmethod
    def through(levels: Floats, quantiles: Floats, tail: float = TAIL) -> "QuantileFunctions":
        """For at least two rising `levels`. Each row of `quantiles` is sorted first."""
        z = place_of(levels)
        is_whole = ~np.isnan(quantiles).any(axis=1, keepdims=True)
        values = np.where(is_whole, np.sort(quantiles, axis=1), np.nan)
        m = len(z)
        lower = max(int((levels < tail + SAME_TAU).sum()) - 1, 1)
        upper = max(int((1 - levels < tail + SAME_TAU).sum()) - 1, 1)
        starts = [0, *range(m - 1), m - 1 - upper]
        ends = [lower, *range(1, m), m - 1]
        rises = values[:, ends] - values[:, starts]
        rises[rises <= _rounding(values)] = 0.0
        return QuantileFunctions(z=z, values=values, slopes=rises / (z[ends] - z[starts]))

    def mirrored(self) -> "QuantileFunctions":
        """Those of the negative of the response."""
        return replace(
            self, z=-self.z[::-1], values=-self.values[:, ::-1], slopes=self.slopes[:, ::-1]
        )

    def quantile(self, levels: Floats) -> Floats:
        z = place_of(levels)
        piece = np.searchsorted(self.z, z, side="right")
        point = np.maximum(piece - 1, 0)
        return _pick(self.values, point) + _pick(self.slopes, piece) * (z - self.z[point])

    def cdf(self, y: Floats) -> Floats:
        z, _ = self._place(y, self._piece(y))
        return level_at(z)

    def pdf(self, y: Floats) -> Floats:
        """The slope of `cdf` just above y."""
        z, slope = self._place(y, self._piece(y))
        return np.asarray(np.exp(-np.abs(z)) / 2 / np.where(slope == 0, 1.0, slope))

    def lower_mean(self, level: float) -> Floats:
        """The (n,) means below the quantile, by integration by parts."""
        levels = np.array([[level]])
        edges = np.minimum(self._edges, place_of(levels)[0])
        return self.quantile(levels)[:, 0] - self.slopes @ np.diff(_area(edges)) / level

    def mean(self) -> Floats:
        return (self.lower_mean(0.5) - self.mirrored().lower_mean(0.5)) / 2

    def crps(self, y: Floats) -> Floats:
        """The integral of the squared gap between `cdf` and a step at y."""
        return self._squares_below(y) + self.mirrored()._squares_below(-y)

    @property
    def _edges(self) -> Floats:
        return np.concatenate([[-np.inf], self.z, [np.inf]])

    def _squares_below(self, y: Floats) -> Floats:
        """The integral of the square of `cdf`, up to y."""
        piece = self._piece(y)
        point = np.maximum(piece - 1, 0)
        areas = _area_of_square(self._edges[:-1])
        whole_pieces = np.cumsum(self.slopes[:, :-1] * np.diff(areas), axis=1)
        before = np.where(piece > 0, _pick(whole_pieces, point), 0.0)
        z, slope = self._place(y, piece)
        has_ended = z == np.inf  # at the last point, so that the square is 1 from there on
        within = slope * (_area_of_square(np.where(has_ended, 0.0, z)) - areas[piece])
        return before + np.where(has_ended, np.maximum(y - self.values[:, -1:], 0.0), within)

    def _piece(self, y: Floats) -> Ints:
        """The number of points at or below y."""
        reach = y + _rounding(self.values)
        piece = np.zeros(reach.shape, np.int64)
        for column in self.values.T:
            piece += column[:, None] <= reach
        return piece

    def _place(self, y: Floats, piece: Ints) -> tuple[Floats, Floats]:
        """The last z at which each function is at most y, and its slope there, in y's `piece`."""
        point = np.maximum(piece - 1, 0)
        slope = _pick(self.slopes, piece)
        gap = y - _pick(self.values, point)
        edges = self._edges
        run = np.where(piece > 0, np.inf, -np.inf)  # along a flat piece
        with np.errstate(over="ignore"):
            np.divide(gap, slope, out=run, where=slope != 0)
        z = np.clip(self.z[point] + run, edges[piece], edges[piece + 1])
        return np.where(np.isnan(gap), np.nan, z), slope


def _rounding(values: Floats) -> Floats:
    return np.asarray(_ROUNDING * np.abs(values[:, [0, -1]]).max(axis=1, keepdims=True))


def _pick(table: Floats, places: Ints) -> Floats:
    """From each row of the table, its own places."""
    return np.take_along_axis(table, places, axis=1)


def smooth_pdf(curves: QuantileFunctions, y: Floats) -> Floats:
    """A Gaussian kernel, by Silverman's rule for as many values as there are quantiles."""
    points = curves.quantile((np.arange(_POINTS)[None] + 0.5) / _POINTS)
    deviation = points.std(axis=1)
    between_quartiles = (points[:, -1 - _POINTS // 4] - points[:, _POINTS // 4]) / _NORMAL_IQR
    scale = np.where(between_quartiles > 0, np.minimum(deviation, between_quartiles), deviation)
    has_spread = curves.slopes.any(axis=1)
    width = np.where(has_spread, _SILVERMAN * scale * len(curves.z) ** (-1 / 5), np.nan)[:, None]
    total = sum(np.exp(-(((y - point[:, None]) / width) ** 2) / 2) for point in points.T)
    return np.asarray(total / (_POINTS * width * np.sqrt(2 * np.pi)))
