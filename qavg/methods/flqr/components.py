"""Functional principal components of dense or sparse curves, and the scores of new curves.

Start at `decompose`. Complete curves on one grid use the sample covariance (`_dense`). Others use
PACE, principal analysis by conditional expectation (`_pace`; Yao, Müller and Wang, 2005), with the
smoothers in `smoothing`. Both give `PrincipalComponents`, which scores any curve.

`CurveBasis` and `CurveReader` are saved with a model. They read new curves on the time scale of the
fitted ones, and add their scores to the new rows.

A curve's scores are its coordinates on the components, and FVE is the fraction of variance that
they explain. `Curves` holds the points of all curves end to end: `owner` has each point's curve,
and `sizes` each curve's number of points. The user gives curves "wide", with a row for each curve,
or "long", with a row for each point. "Xu, Zhang and Chiou" is their Optimal Averaging for
Functional Linear Quantile Regression Models.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, TypeGuard

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored
from qavg.core.types import Bandwidths, Smooth
from qavg.data.curves import reading
from qavg.data.curves.reading import Curves
from qavg.data.curves.source import CurveSource
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Rows
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.frames.frame import Frame
from qavg.methods.flqr.smoothing import (
    BandwidthPair,
    CurveMoments,
    locate,
    noise_variance,
    smooth_moments,
)

_GRID_POINTS = 51  # the most times in the grid on which curves are smoothed
_FVE_ROUNDING = 1e-12  # so that a fraction that is met exactly needs no further component
_BATCH = 500  # curves scored at a time, which bounds the memory of their systems
_LEAST_NOISE = 1e-8  # of the mean variance: keeps the systems of noiseless curves solvable
_MARGIN = 0.05  # of the fitted time range: how far outside it a new curve's point may lie
# The noise's bandwidth, as a share of the covariance's. The noise is one number, and not a surface,
# so a narrower kernel has enough points.
_NOISE_WIDTH = 0.5
_FEW_PAIRED = 10  # a covariance from fewer curves with two points draws a warning
# Shares of the first eigenvalue below which another is only rounding. Those of dense curves are
# squared singular values, so their rounding is squared too.
_SMOOTHED_ROUNDING = 1e-10
_DENSE_ROUNDING = 1e-20
_SIGN_LEVEL = 0.5  # a component is positive where it first reaches this share of its peak


@stored("components")
@dataclass(frozen=True)
class PrincipalComponents:
    """The mean and k principal components of a set of curves, on a grid of g times."""

    grid: Floats  # (g,), rising
    mean: Floats  # (g,)
    values: Floats  # (k,): the eigenvalues, falling
    functions: Floats  # (g, k): the eigenfunctions, whose squares integrate to 1
    noise: float = 0.0  # the variance of the measurement error; 0 if not smoothed
    bandwidths: tuple[float, float] | None = None  # for the mean and the covariance, if smoothed
    # Of dense curves, the variance that neighbouring points do not share. Of smoothed ones, the
    # variance that is not noise, but too fast for the smoother.
    roughness: float = 0.0

    def count_for_fve(self, fve: float) -> int:
        """The fewest components that explain this fraction of the variance.

        This is the FVE rule in Xu, Zhang and Chiou's section 3.3.
        """
        wanted = (fve - _FVE_ROUNDING) * self.values.sum()
        return int(np.searchsorted(np.cumsum(self.values), wanted)) + 1

    def score(self, curves: Curves) -> Floats:
        """The (n, k) scores; NaN for a curve with no points."""
        self._check_range(curves)
        centred = curves.values - np.interp(curves.times, self.grid, self.mean)
        sizes = curves.sizes
        starts = np.cumsum(sizes) - sizes
        scores = np.full((len(sizes), len(self.values)), np.nan)
        for batch in _batches_of_one_size(sizes):
            points = starts[batch, None] + np.arange(sizes[batch[0]])
            scores[batch] = self._score_batch(curves.times[points], centred[points])
        return scores

    def _score_batch(self, times: Floats, centred: Floats) -> Floats:
        """The (m, k) scores of m curves, from their (m, size) times and centred values.

        They are integrals for dense curves on the fitted grid, and otherwise conditional
        expectations.
        """
        fill_the_grid = times.shape[1] == len(self.grid) and (times == self.grid).all()
        if self.bandwidths is None and fill_the_grid:
            return (centred * _trapezoid_weights(self.grid)) @ self.functions
        on_grid = np.asarray(np.isin(times, self.grid).all(axis=1))
        return self._conditional_scores(self._functions_at(times), centred, self._noise_of(on_grid))

    def _functions_at(self, times: Floats) -> Floats:
        """The eigenfunctions at (m, size) times, interpolated linearly: (m, size, k)."""
        cell, along = locate(times, self.grid)
        share = along[..., None]
        return self.functions[cell] * (1 - share) + self.functions[cell + 1] * share

    def _noise_of(self, on_grid: Mask) -> Floats:
        """Each curve's noise variance, given whether all its points lie on the grid."""
        if self.bandwidths is not None:
            return np.full(len(on_grid), self.noise + self.roughness)
        # A full set of unsmoothed components reproduces the noise at the grid's times too, so a
        # curve on the grid needs none added. Any other curve gets the roughness as its noise.
        is_held = on_grid & (len(self.values) == len(self.grid))
        floor = _LEAST_NOISE * self.values.sum() / np.ptp(self.grid)
        return np.asarray(np.maximum(np.where(is_held, 0.0, self.roughness), floor))

    def _conditional_scores(self, functions: Floats, centred: Floats, noise: Floats) -> Floats:
        """The (m, k) scores by conditional expectation: Xu, Zhang and Chiou's (2.5).

            scores = L F' inv(F L F' + noise * I) centred,    L = diag(eigenvalues)

        `functions` is (m, size, k), and holds each curve's F. `centred` is (m, size) and `noise` is
        (m,). Of the two equivalent systems, of orders `size` and k, the smaller is solved.
        """
        _, size, k = functions.shape
        loadings = functions * np.sqrt(self.values)
        transposed = loadings.transpose(0, 2, 1)
        observed = centred[..., None]
        ridge = noise[:, None, None] * np.eye(min(size, k))
        if size <= k:
            standard = transposed @ np.linalg.solve(loadings @ transposed + ridge, observed)
        else:
            standard = np.linalg.solve(transposed @ loadings + ridge, transposed @ observed)
        return np.asarray(standard[..., 0] * np.sqrt(self.values))

    def _check_range(self, curves: Curves) -> None:
        """Raise if a curve has a time outside the fitted range by more than a small margin."""
        low = self.grid[0]
        high = self.grid[-1]
        beyond = np.maximum(low - curves.times, curves.times - high) > _MARGIN * (high - low)
        if beyond.any():
            ids = curves.ids[np.unique(curves.owner[beyond])]
            raise DataError(
                f"These curves have times outside the fitted range [{low:g}, {high:g}] by more "
                f"than {_MARGIN:.0%} of it: {reading.listed(ids)}. Drop those points."
            )


def decompose(
    curves: Curves, weights: Floats, smooth: Smooth, bandwidth: Bandwidths | None
) -> PrincipalComponents:
    """The principal components of n curves that all have points, with (n,) weights.

    `smooth` and `bandwidth` are the options of `fpca`, and are checked here.
    """
    if len(curves.ids) < 3:
        raise DataError(f"Principal components need 3 or more curves, not {len(curves.ids)}.")
    times = np.unique(curves.times)
    if len(times) < 2 or np.ptp(curves.values) == 0:
        raise DataError("The curves have a single time or a single value; they need to vary.")
    complete = bool((curves.sizes == len(times)).all())
    if not _is_smoothed(smooth, complete):
        checks.refuse_unused("unless the curves are smoothed", bandwidth=bandwidth is not None)
        return _dense(curves.values.reshape(-1, len(times)), weights, times)
    grid = times if len(times) <= _GRID_POINTS else np.linspace(times[0], times[-1], _GRID_POINTS)
    return _pace(curves, weights, grid, _bandwidths(bandwidth))


def _is_smoothed(smooth: object, complete: bool) -> bool:
    """Whether the option `smooth` asks for PACE; `complete` is whether no curve has a gap."""
    if isinstance(smooth, str) and smooth == "auto":
        return not complete
    if checks.flag("smooth", smooth):
        return True
    if not complete:
        raise ArgumentError("smooth=False needs every curve at every time; use smooth='auto'.")
    return False


def _bandwidths(bandwidth: object) -> BandwidthPair:
    """The option `bandwidth`, checked, as a pair for the mean and for the covariance."""
    given = tuple(bandwidth) if checks.is_sequence(bandwidth) else (bandwidth, bandwidth)
    if len(given) == 2:
        for_mean, for_covariance = given
        if _is_width(for_mean) and _is_width(for_covariance):
            return for_mean, for_covariance
    raise ArgumentError(
        "bandwidth must be a positive number, or a pair for the mean and the covariance, "
        f"not {bandwidth!r}."
    )


def _is_width(value: object) -> TypeGuard[float | None]:
    return value is None or (checks.is_number(value) and value > 0)


def _dense(values: Floats, weights: Floats, grid: Floats) -> PrincipalComponents:
    """The components of (n, g) complete curves, from an SVD and without smoothing."""
    # Measured from one of the curves, the mean is exact where they all agree.
    mean = values[0] + np.average(values - values[0], axis=0, weights=weights)
    rows = (values - mean) * np.sqrt(weights / (weights.sum() - 1))[:, None]
    _, singular, vectors = np.linalg.svd(
        rows * np.sqrt(_trapezoid_weights(grid)), full_matrices=False
    )
    components = _positive_components(grid, mean, singular**2, vectors.T, _DENSE_ROUNDING)
    # Noisy curves would have full rank, so a lower rank means that there is no noise.
    is_exact = len(components.values) < min(len(values) - 1, len(grid))
    return components if is_exact else replace(components, roughness=_roughness(rows, grid))


def _roughness(rows: Floats, grid: Floats) -> float:
    """Gasser, Sroka and Jennen-Steinmetz's (1986) noise variance.

    It comes from how far each point lies off the line through its neighbours. `rows` are scaled so
    that their squares sum to variances.
    """
    if len(grid) < 3:
        return 0.0
    after = (grid[1:-1] - grid[:-2]) / (grid[2:] - grid[:-2])  # the later neighbour's weight
    before = 1 - after
    off_line = rows[:, 1:-1] - before * rows[:, :-2] - after * rows[:, 2:]
    return float(np.mean((off_line**2).sum(axis=0) / (1 + after**2 + before**2)))


def _pace(
    curves: Curves, weights: Floats, grid: Floats, bandwidths: BandwidthPair
) -> PrincipalComponents:
    """The components of the smoothed covariance, as in Xu, Zhang and Chiou's section 2.2."""
    moments = smooth_moments(curves, weights, grid, bandwidths)
    root = np.sqrt(_trapezoid_weights(grid))
    values, vectors = np.linalg.eigh(moments.covariance * np.outer(root, root))
    components = _positive_components(
        grid, moments.mean, values[::-1], vectors[:, ::-1], _SMOOTHED_ROUNDING
    )
    paired = int((curves.sizes > 1).sum())
    if paired < _FEW_PAIRED:
        _warn(f"The covariance rests on only {paired} curves with two or more points.", DataWarning)
    noise = _measurement_error(curves, weights, grid, moments)
    # The scores must allow for all that the covariance leaves out, whether it is noise or not.
    roughness = max(moments.noise - noise, 0.0)
    return replace(components, noise=noise, roughness=roughness, bandwidths=moments.bandwidths)


def _measurement_error(
    curves: Curves, weights: Floats, grid: Floats, moments: CurveMoments
) -> float:
    """The noise variance. With too few nearby pairs of points, it includes the roughness."""
    centred = curves.values - np.interp(curves.times, grid, moments.mean)
    _, covariance_width = moments.bandwidths
    estimate = noise_variance(curves, centred, weights, _NOISE_WIDTH * covariance_width)
    return moments.noise if estimate is None else max(estimate, 0.0)


def _positive_components(
    grid: Floats, mean: Floats, values: Floats, vectors: Floats, floor: float
) -> PrincipalComponents:
    """The components whose eigenvalues exceed `floor` times the first, with a fixed sign.

    `values` are falling, and `vectors` is (g, len(values)): the eigenvectors of the covariance
    after it is scaled by the roots of the trapezoid weights.
    """
    keep = values > floor * abs(values[0])
    if not keep.any():
        raise DataError("The curves do not vary around their mean, so they have no components.")
    functions = vectors[:, keep] / np.sqrt(_trapezoid_weights(grid))[:, None]
    heights = np.abs(functions)
    first_large = np.argmax(heights >= _SIGN_LEVEL * heights.max(axis=0), axis=0)
    signs = np.sign(np.diag(functions[first_large]))
    return PrincipalComponents(
        grid=grid, mean=mean, values=values[keep], functions=functions * signs
    )


def _trapezoid_weights(grid: Floats) -> Floats:
    """The (g,) weights with which the trapezoid rule integrates over the grid."""
    return np.asarray(np.convolve(np.diff(grid), [0.5, 0.5]))


def _batches_of_one_size(sizes: Ints) -> list[Ints]:
    """The curves that have points, in groups whose systems can be solved as one array."""
    batches = []
    for size in np.unique(sizes[sizes > 0]):
        same = np.flatnonzero(sizes == size)
        batches += np.array_split(same, len(same) // _BATCH + 1)
    return batches


@stored("curve basis", shared=True)
@dataclass(frozen=True, kw_only=True)
class CurveBasis:
    """Principal components, and the form in which their curves came."""

    components: PrincipalComponents
    grid: Floats | None  # the times of the curves as given, if they were wide
    columns: list[str] | None  # the names of their columns, if they were a wide frame
    labelled: bool  # whether their times came with them
    origin: pd.Timestamp | None  # if the times are days since a date

    def read(self, curves: object, grid: object = None) -> Curves:
        """New curves. Wide ones are on the fitted grid, unless they have times of their own."""
        if grid is not None or reading.as_long(curves) is not None:
            return reading.read(curves, grid).since(self.origin)
        names = [str(label) for label in reading.column_labels(curves)]
        if self.columns and set(self.columns) <= set(names):
            return reading.read_wide(Frame(curves, "curves"), self.columns, self.grid)
        if self._are_times(names):
            return reading.read(curves).since(self.origin)
        if self.grid is None:
            raise ArgumentError(
                "The fitted curves were in long form; give these so, or pass grid=."
            )
        if self.columns and names:  # this names the column that is missing
            return reading.read_wide(Frame(curves, "curves"), self.columns, self.grid)
        return reading.read(curves, self.grid)

    def _are_times(self, names: list[str]) -> bool:
        """Whether these labels are times on the fitted scale, and not just the columns' numbers."""
        times = reading.times_of(names) if names else None
        if times is None or (times.origin is None) != (self.origin is None):
            return False
        # Labels 0, 1, 2, ... may be a frame's default ones. They count as times only if the fitted
        # curves had times of their own, and a different number of columns.
        if names == [str(place) for place in range(len(names))]:
            return self.labelled and self.grid is not None and len(names) != len(self.grid)
        low, high = self.components.grid[[0, -1]]
        within = low <= times.values.min() and times.values.max() <= high
        return self.labelled or (self.columns is None and bool(within))


@stored("curve reader")
@dataclass(frozen=True, kw_only=True)
class CurveReader:
    """The `Reader` whose rows have a formula's columns, and then the first scores of a curve."""

    recipe: Recipe
    basis: CurveBasis
    source: CurveSource
    scores: int  # how many scores the model uses
    keywords: ClassVar[tuple[str, ...]] = ("curves",)

    def read(self, newdata: object, more: Mapping[str, object]) -> Rows:
        source = self.source
        given = more.get("curves")
        if given is not None:
            # Curves given to `predict` replace the source's. `like` marks them as long if they have
            # the id and time columns of the fitted ones.
            source = source.replaced(given, self.basis.read(source.like(given)))
        frame = self.recipe.frame_of(pd.DataFrame(index=source.ids) if newdata is None else newdata)
        rows = self.recipe.rows_of(frame)
        scores = self.basis.components.score(source.for_rows(frame))
        return replace(rows, matrix=rows.matrix.beside(scores[:, : self.scores]))
