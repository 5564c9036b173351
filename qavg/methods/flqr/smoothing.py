"""Local linear smoothers for the mean and covariance of sparse curves (Yao, Müller and Wang 2005).

Points are binned linearly on the grid first. The sums over all pairs within a curve are then
matrix products, and a Gaussian kernel's two-dimensional moments factor into one-dimensional ones.
So the cost does not grow with the number of pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.data.curves.reading import Curves
from qavg.exceptions import DataError

Smoother = Callable[[Floats, Floats, Floats, float], tuple[Floats, Floats] | None]
_WELL_POSED = 1e-6  # the least share of a local fit's moments that may be its own


@dataclass(frozen=True)
class Moments:
    """The smoothed moments of curves, on a grid of g points."""

    mean: Floats  # (g,)
    covariance: Floats  # (g, g)
    noise: float
    bandwidths: tuple[float, float]  # for the mean and for the covariance


def locate(times: Floats, grid: Floats) -> tuple[Ints, Floats]:
    """Each time's cell of the grid, and how far along that cell it lies."""
    cell = np.clip(np.searchsorted(grid, times, "right") - 1, 0, len(grid) - 2)
    return cell, np.clip((times - grid[cell]) / (grid[cell + 1] - grid[cell]), 0, 1)


def _kernels(grid: Floats, h: float) -> list[Floats]:
    """The kernel times powers 0, 1 and 2 of the distance; a row for each point of the fit."""
    gaps = grid - grid[:, None]
    kernel = np.exp(-((gaps / h) ** 2) / 2)
    distance = gaps / min(h, np.ptp(grid))  # a wider unit would make the fit look ill posed
    return [kernel * distance**power for power in range(3)]


def smooth_line(
    grid: Floats, counts: Floats, sums: Floats, h: float
) -> tuple[Floats, Floats] | None:
    """The fit at each grid point, and the weight there of one observation at that point."""
    kernels = _kernels(grid, h)
    s0, s1, s2 = (kernel @ counts for kernel in kernels)
    determinant = s0 * s2 - s1**2
    if (determinant <= _WELL_POSED * s0 * (s0 + s2) + 1e-12).any():
        return None
    return (s2 * (kernels[0] @ sums) - s1 * (kernels[1] @ sums)) / determinant, s2 / determinant


def smooth_surface(
    grid: Floats, counts: Floats, sums: Floats, h: float
) -> tuple[Floats, Floats] | None:
    """The same for a plane through each pair of grid points."""
    k0, k1, k2 = _kernels(grid, h)
    s00, s10, s20, s11 = (
        k0 @ counts @ k0.T,
        k1 @ counts @ k0.T,
        k2 @ counts @ k0.T,
        k1 @ counts @ k1.T,
    )
    s01, s02 = s10.T, s20.T  # the pairs are symmetric
    t00, t10 = k0 @ sums @ k0.T, k1 @ sums @ k0.T
    c0, c1, c2 = s20 * s02 - s11**2, s11 * s01 - s10 * s02, s10 * s11 - s20 * s01
    determinant = s00 * c0 + s10 * c1 + s01 * c2
    if (determinant <= _WELL_POSED * s00 * (s00 + s20) * (s00 + s02) + 1e-12).any():
        return None
    return (c0 * t00 + c1 * t10 + c2 * t10.T) / determinant, c0 / determinant


def _smooth(
    smoother: Smoother, grid: Floats, counts: Floats, sums: Floats, squares: float, h: float | None
) -> tuple[Floats, float]:
    """Smooth at bandwidth h, or at the one that generalised cross-validation prefers."""
    span, total, best = grid[-1] - grid[0], counts.sum(), None
    for width in np.geomspace(0.02, 0.5, 15) * span if h is None else [h]:
        if (found := smoother(grid, counts, sums, width)) is not None:
            fit, own = found
            misfit = max(squares - 2 * np.sum(sums * fit) + np.sum(counts * fit**2), 0.0)
            score = misfit / max(1 - np.sum(counts * own) / total, 1e-9) ** 2
            best = (score, fit, width) if best is None or score < best[0] else best
    if best is None:
        what = "mean" if smoother is smooth_line else "covariance"
        raise DataError(
            f"The curves are too sparse to smooth their {what}: parts of the time range have no "
            "points, or no pairs of points within a curve, nearby. "
            + ("Use more curves, or more points a curve." if h is None else "Widen `bandwidth`.")
        )
    return best[1], float(best[2])


def smooth_moments(
    curves: Curves, weights: Floats, grid: Floats, bandwidths: tuple[float | None, float | None]
) -> Moments:
    n, g, w = len(curves.ids), len(grid), weights[curves.owner]
    cell, along = locate(curves.times, grid)

    def binned(values: Floats) -> Floats:
        """A row for each curve."""
        slot = curves.owner * g + cell
        left = np.bincount(slot, values * (1 - along), n * g)
        return np.asarray((left + np.bincount(slot + 1, values * along, n * g)).reshape(n, g))

    def pairs(values: Floats) -> Floats:
        """Binned products of two different points of one curve."""
        rows, own = binned(values), w * values**2
        middle = np.bincount(cell, own * (1 - along) ** 2, g) + np.bincount(
            cell + 1, own * along**2, g
        )
        side = np.bincount(cell, own * along * (1 - along), g - 1)
        return rows.T * weights @ rows - np.diag(middle) - np.diag(side, 1) - np.diag(side, -1)

    def line(values: Floats, h: float | None) -> tuple[Floats, float]:
        return _smooth(smooth_line, grid, counts, weights @ binned(values), float(w @ values**2), h)

    ones, level = np.ones(len(w)), np.average(curves.values, weights=w)
    counts = weights @ binned(ones)
    mean, h_mean = line(curves.values - level, bandwidths[0])
    centred = curves.values - level - np.interp(curves.times, grid, mean)
    squares = float(weights @ np.bincount(curves.owner, centred**2, n) ** 2 - w @ centred**4)
    together = np.maximum(pairs(ones), 0.0)
    surface, h = _smooth(smooth_surface, grid, together, pairs(centred), squares, bandwidths[1])
    covariance, variance = (surface + surface.T) / 2, line(centred**2, None)[0]
    middle = np.abs(grid - (grid[0] + grid[-1]) / 2) <= (grid[-1] - grid[0]) / 4 * (1 + 1e-9)
    gap = (variance - np.diag(covariance))[middle if middle.any() else slice(None)].mean()
    noise = max(gap, 1e-3 * np.average(centred**2, weights=w))
    return Moments(mean + level, covariance, float(noise), (h_mean, h))
