"""Functional principal components, of dense or of sparse curves."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.data.curves.reading import Curves, listed
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.methods.flqr.smoothing import locate, smooth_moments

GRID_POINTS = 51


@dataclass(frozen=True)
class Components:
    """k components on a grid of g points."""

    grid: Floats
    mean: Floats
    values: Floats  # (k,), falling
    functions: Floats  # (g, k), with unit norm
    noise: float = 0.0
    bandwidths: tuple[float, float] | None = None  # None: not smoothed
    roughness: float = 0.0  # of dense curves: the variance that neighbouring points do not share

    def needed(self, fve: float) -> int:
        """The fewest components that explain this fraction of the variance."""
        return int(np.searchsorted(np.cumsum(self.values), (fve - 1e-12) * self.values.sum())) + 1

    def score(self, curves: Curves) -> Floats:
        """The (n, k) scores; NaN for a curve with no points."""
        self._check_range(curves)
        cell, along = locate(curves.times, self.grid)
        centred = curves.values - np.interp(curves.times, self.grid, self.mean)
        sizes, g = curves.sizes, len(self.grid)
        starts, scores = np.cumsum(sizes) - sizes, np.full((len(sizes), len(self.values)), np.nan)
        for size in np.unique(sizes[sizes > 0]):
            same = np.flatnonzero(sizes == size)
            for group in np.array_split(same, len(same) // 500 + 1):
                points = starts[group, None] + np.arange(size)
                if not self.bandwidths and size == g and (curves.times[points] == self.grid).all():
                    scores[group] = centred[points] * quadrature(self.grid) @ self.functions
                    continue
                share = along[points][..., None]
                at = (
                    self.functions[cell[points]] * (1 - share)
                    + self.functions[cell[points] + 1] * share
                )
                on_grid = np.asarray(np.isin(curves.times[points], self.grid).all(axis=1))
                scores[group] = self._expected(at, centred[points], on_grid)
        return scores

    def _expected(self, at: Floats, centred: Floats, on_grid: Mask) -> Floats:
        """Scores by conditional expectation, from the smaller of two equivalent systems."""
        size, k = at.shape[1:]
        # Dense components hold the noise at the grid's points, but not that between them.
        noise = np.where(on_grid & (k == len(self.grid)), 0.0, self.roughness) + self.noise
        floor = 0.0 if self.noise else 1e-8 * self.values.sum() / np.ptp(self.grid)
        noise = np.maximum(noise, floor)[:, None, None]
        loading = at * np.sqrt(self.values)
        across, column = loading.transpose(0, 2, 1), centred[..., None]
        if size <= k:
            standard = across @ np.linalg.solve(loading @ across + noise * np.eye(size), column)
        else:
            standard = np.linalg.solve(across @ loading + noise * np.eye(k), across @ column)
        return np.asarray(standard[..., 0] * np.sqrt(self.values))

    def _check_range(self, curves: Curves) -> None:
        """A new sample's extremes lie a little outside the old one's; more is extrapolation."""
        low, high = self.grid[[0, -1]]
        beyond = np.maximum(low - curves.times, curves.times - high) > 0.05 * (high - low)
        if beyond.any():
            raise DataError(
                f"These curves have times outside the fitted range [{low:g}, {high:g}] by more "
                f"than 5% of it: {listed(curves.ids[np.unique(curves.owner[beyond])])}. Drop "
                "those points."
            )


def quadrature(grid: Floats) -> Floats:
    """The trapezoid rule's weights."""
    return np.asarray(np.convolve(np.diff(grid), [0.5, 0.5]))


def decompose(curves: Curves, weights: Floats, smooth: Any, bandwidth: Any) -> Components:
    """The components of curves that all have points."""
    if len(curves.ids) < 3:
        raise DataError(f"Principal components need 3 or more curves, not {len(curves.ids)}.")
    times = np.unique(curves.times)
    if len(times) < 2 or np.ptp(curves.values) == 0:
        raise DataError("The curves have a single time or a single value; they need to vary.")
    complete = bool((curves.sizes == len(times)).all())
    if not isinstance(smooth, str) or smooth != "auto":
        smooth = checks.flag("smooth", smooth)
    if smooth is False and not complete:
        raise ArgumentError("smooth=False needs every curve at every time; use smooth='auto'.")
    if complete and smooth is not True:
        checks.unused("unless the curves are smoothed", bandwidth=bandwidth is not None)
        return _dense(curves.values.reshape(-1, len(times)), weights, times)
    grid = times if len(times) <= GRID_POINTS else np.linspace(times[0], times[-1], GRID_POINTS)
    return _pace(curves, weights, grid, _bandwidths(bandwidth))


def _bandwidths(bandwidth: Any) -> tuple[float | None, float | None]:
    pair = tuple(bandwidth) if checks.is_sequence(bandwidth) else (bandwidth, bandwidth)
    if len(pair) != 2 or not all(h is None or (checks.is_number(h) and h > 0) for h in pair):
        raise ArgumentError(
            "bandwidth must be a positive number, or a pair for the mean and the covariance, "
            f"not {bandwidth!r}."
        )
    return pair[0], pair[1]


def _dense(values: Floats, weights: Floats, grid: Floats) -> Components:
    mean = values[0] + np.average(values - values[0], axis=0, weights=weights)
    rows = (values - mean) * np.sqrt(weights / (weights.sum() - 1))[:, None]
    _, singular, vectors = np.linalg.svd(rows * np.sqrt(quadrature(grid)), full_matrices=False)
    found = _leading(grid, mean, singular**2, vectors.T, 1e-20)
    # Noise would take up every dimension that the curves have.
    is_exact = len(found.values) < min(len(values) - 1, len(grid))
    return found if is_exact else replace(found, roughness=_roughness(rows, grid))


def _roughness(rows: Floats, grid: Floats) -> float:
    """Gasser, Sroka and Jennen-Steinmetz's (1986) noise variance.

    It comes from how far each point lies off the line through its neighbours. `rows` are scaled so
    that their squares sum to variances.
    """
    if len(grid) < 3:
        return 0.0
    after = (grid[1:-1] - grid[:-2]) / (grid[2:] - grid[:-2])
    off = rows[:, 1:-1] - (1 - after) * rows[:, :-2] - after * rows[:, 2:]
    return float(np.mean((off**2).sum(axis=0) / (1 + after**2 + (1 - after) ** 2)))


def _pace(
    curves: Curves, weights: Floats, grid: Floats, bandwidths: tuple[float | None, float | None]
) -> Components:
    moments, root = smooth_moments(curves, weights, grid, bandwidths), np.sqrt(quadrature(grid))
    values, vectors = np.linalg.eigh(moments.covariance * np.outer(root, root))
    found = _leading(grid, moments.mean, values[::-1], vectors[:, ::-1], 1e-10)
    if (paired := int((curves.sizes > 1).sum())) < 10:
        _warn(f"The covariance rests on only {paired} curves with two or more points.", DataWarning)
    return replace(found, noise=moments.noise, bandwidths=moments.bandwidths)


def _leading(
    grid: Floats, mean: Floats, values: Floats, vectors: Floats, floor: float
) -> Components:
    """Keep the positive components, each signed so that its first large value is positive."""
    keep = values > floor * abs(values[0])
    if not keep.any():
        raise DataError("The curves do not vary around their mean, so they have no components.")
    functions = vectors[:, keep] / np.sqrt(quadrature(grid))[:, None]
    first = np.argmax(np.abs(functions) >= 0.5 * np.abs(functions).max(axis=0), axis=0)
    return Components(grid, mean, values[keep], functions * np.sign(np.diag(functions[first])))
