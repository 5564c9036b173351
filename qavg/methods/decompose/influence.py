"""Each row's influence on the quantiles of a `Mixture`, by the delta method.

A quantile q of the mixture depends on two estimates (Chernozhukov, Fernández-Val and Melly 2013):

- The rows' shares. Raising the share of a row x moves q by ``(tau - F(q | x)) / f(q)``, where f is
  the mixture's density.
- The coefficients. q moves as the atoms at q do, so its gradient for the coefficients at one level
  of the grid is the sum of those atoms' rows, each times its part of their total mass.

The error of the coefficients at a level u is in turn a sum over the rows of their regression,
``H^-1 sum(w x (u - 1[r < 0]))``, with the Hessian H of `qavg.inference.sandwich.estimators`.
There are c distinct rows of p columns, G levels in the grid, and m quantiles.
"""

from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats
from qavg.core.loss import inner_bandwidth, normal_density
from qavg.core.parallel.tasks import checkpoint
from qavg.data.design.design import Design
from qavg.methods.decompose.mixture import Mixture
from qavg.methods.decompose.process import GridFit

_SAME_VALUE = 1e-9  # two quantiles are tied within this share of the spread of those around them
_WIDTH = 0.5  # of the Hessian's kernel, as a share of the gap between the fits at u ± h
_DENSITY_FLOOR = 0.01  # this share of the mean density is added to each row's, for rare levels


class QuantileSlopes(NamedTuple):
    """The derivatives of a mixture's m quantiles."""

    by_row: Floats  # (c, m): with respect to each row's share
    by_coef: Floats  # (G, p, m): with respect to the coefficients
    is_tied: bool  # whether some quantile is a mass point, and so has no derivatives

    @staticmethod
    def of(mixture: Mixture, taus: Floats, size: float) -> "QuantileSlopes":
        """The derivatives at `taus`. `size` is the effective number of rows behind the mixture."""
        grid, p = mixture.coef.shape
        # Steps in tau, to either side: for the density; for the atoms that count as at the
        # quantile; and of about half a standard error, within which a quantile must move.
        wide = np.array([inner_bandwidth(tau, size, "hall-sheather") for tau in taus])
        narrow = np.full(len(taus), 0.5 / grid)
        error = np.minimum(np.maximum(np.sqrt(taus * (1 - taus) / size) / 2, 2 * narrow), wide)
        steps = np.array([-wide, -error, -narrow, np.zeros(len(taus)), narrow, error, wide])
        quantiles = mixture.quantiles((taus + steps).ravel()).reshape(steps.shape)
        far_below, below, lows, centres, highs, above, far_above = quantiles
        spread = far_above - far_below
        nearest = np.minimum(centres - below, above - centres)
        by_row = np.empty((len(mixture.X), len(taus)))
        by_coef = np.zeros((grid, p, len(taus)))
        if (nearest <= _SAME_VALUE * (spread + np.abs(centres))).any():
            return QuantileSlopes(by_row, by_coef, is_tied=True)

        masses = np.zeros(len(taus))
        for rows, atoms in mixture.blocks():
            for place, (low, centre, high) in enumerate(zip(lows, centres, highs, strict=True)):
                by_row[rows, place] = np.count_nonzero(atoms <= centre, axis=1) / grid
                row, level = np.nonzero((atoms >= low) & (atoms <= high))
                shares = mixture.shares[rows][row]
                at_quantile = scipy.sparse.coo_array((shares, (level, row)), atoms.shape[::-1])
                by_coef[:, :, place] += np.asarray(at_quantile @ mixture.X[rows])
                masses[place] += shares.sum()
        sparsity = spread / (2 * wide)
        by_row = (mixture.shares @ by_row - by_row) * sparsity
        return QuantileSlopes(by_row, by_coef / masses, is_tied=False)


def through_coefficients(design: Design, fit: GridFit, gradients: Floats) -> Floats:
    """The (n, m) influence of a group's rows, given (G, p, m) gradients for its coefficients."""
    X = design.matrix.dense(np.flatnonzero(fit.kept))
    coef = fit.coef[:, fit.kept]
    weights = design.weights
    Q, R = np.linalg.qr(X)
    whitened = np.linalg.solve(R.T, gradients[:, fit.kept])
    widths = _kernel_widths(np.sort(coef @ (weights @ X / weights.sum())), fit.levels, len(design))
    terms = np.zeros((len(design), gradients.shape[2]))
    for place in np.flatnonzero(gradients.any(axis=(1, 2))):
        checkpoint()
        resid = design.y - X @ coef[place]
        is_on_plane = np.abs(resid) <= _SAME_VALUE * widths[place]
        density = normal_density(resid / widths[place]) / widths[place]
        # The rows on the plane were put there by the fit, so they get the others' mean density.
        mean_density = np.average(density[~is_on_plane], weights=weights[~is_on_plane])
        density = np.where(is_on_plane, mean_density, density)
        density += _DENSITY_FLOOR * (mean_density - density)
        hessian = (Q.T * (weights * density)) @ Q
        scores = weights * (fit.levels[place] - np.where(is_on_plane, 0.5, resid < 0))
        terms += (Q @ np.linalg.solve(hessian, whitened[place])) * scores[:, None]
    return terms


def _kernel_widths(mean_fits: Floats, levels: Floats, rows: int) -> Floats:
    """The (G,) widths of the Hessians' kernels, from the rising mean fitted values at the levels.

    Where tied responses leave no gap between the fits, the usual gap takes its place.
    """
    steps = np.array([inner_bandwidth(level, rows, "hall-sheather") for level in levels])
    steps = np.maximum(steps, 1 / len(levels))
    below, above = np.interp([levels - steps, levels + steps], levels, mean_fits)
    gaps = above - below
    is_flat = gaps <= _SAME_VALUE * gaps.max()
    return np.asarray(_WIDTH * np.where(is_flat, np.median(gaps[~is_flat]), gaps))
