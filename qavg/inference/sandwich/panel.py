"""Each row's influence on the slopes of a quantile regression with fixed effects.

`influence` is the sandwich on columns that are centred by each group's density-weighted mean (Kato,
Galvao and Montes-Rojas 2012). That theory is for long panels, and short ones need two changes:

- Each group has a row on the fitted plane, with a residual of 0. That row gets the score that
  balances the others of its group, and does not count for the kernel's width.
- With few rows, a group's loss has a kink only where its quantile passes from one row to the next.
  The density does not tell how often that is, so the Hessian is rescaled to match second
  differences of the loss itself.

`python -m validation beyond panels` measures the coverage.

The slopes are the k coefficients other than the effects. "The plane" is the fit, and a row is near
it if its residual is within the width of a uniform kernel. The sandwich, its Hessian and the scores
are defined in `estimators`. The profile loss is the check loss minimised over the effects.
"""

import math
from collections.abc import Callable

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import linalg
from qavg.core.loss import row_loss
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform
from qavg.inference.regression import CovarianceOptions, require_residuals
from qavg.inference.sandwich.estimators import kernel_width, median_abs_deviation, singular_hessian
from qavg.solver.sparse.profiled_loss import ProfiledLoss

_SINGULAR = 1e-7  # a column is degenerate if only this share of it lies in the rows near the plane
# The typical shift of a residual in a second difference, in kernel widths. A shorter one is
# noisier, and a longer one finds too little curvature.
_SHIFT = 0.65
_LONGEST_SHIFT = 2.0  # caps a shift at this times the typical one, against outliers in X
# The curvature is right to a few percent once the rows near the plane, times the number of
# directions in which it is measured, reach this.
_ENOUGH_ROWS = 5000
# The profile loss always refits the effects of the factor with the most groups. It refits the other
# effects too if they number more than this share of the rows near the plane, since each effect that
# is held fixed inflates the curvature a little.
_FEW_EFFECTS = 0.005
# In that case, the columns are centred with this share of the mean density added to every row's.
_DENSITY_FLOOR = 0.5


def influence(
    design: Design, slopes: Ints, resid: Floats, tau: float, cov_options: CovarianceOptions
) -> Floats:
    """The (n, k) terms whose sum approximates the estimation error of the k slopes.

    `slopes` has the positions of their columns in the design, and `resid` the fit's (n,) residuals.
    """
    assert design.effects is not None
    require_residuals(resid)
    within = WithinTransform(design)
    weights = design.weights
    off_plane = resid != 0
    age_weights = None if design.age_weights is None else design.age_weights[off_plane]
    scale = median_abs_deviation(resid[off_plane], age_weights)
    width = kernel_width(tau, design.effective_rows, cov_options, scale)
    near = np.abs(resid) <= width
    density = weights * near / (2 * width)

    X = design.matrix.dense(slopes)
    centred = within.resid(X, density)
    root = np.asarray(np.linalg.qr(centred * np.sqrt(density)[:, None], mode="r"))
    near_df = near.sum() - within.rank  # the rows near the plane, less the number of effects
    column_scales = np.sqrt(density.mean() * (centred**2).sum(0))
    is_degenerate = np.abs(root.diagonal()) <= _SINGULAR * column_scales
    if near_df <= len(slopes) or is_degenerate.any():
        raise singular_hessian(cov_options.kind)
    inverse = linalg.solve_triangular(root * np.sign(root.diagonal())[:, None], np.eye(len(slopes)))
    whitened = centred @ inverse  # columns in which the kernel's Hessian is the identity

    # Measure the curvature along combinations of all the columns, as many as its precision needs.
    directions = whitened @ _cosine_basis(len(slopes), math.ceil(_ENOUGH_ROWS / near_df))
    is_crowded = within.rank - max(design.effects.counts) > _FEW_EFFECTS * near_df
    loss = _profile_loss(design, tau, is_crowded)
    curvature = _relative_curvature(loss, resid, width, directions, within, density)
    # Discount the k rows that are on the plane only because the slopes were fitted to them.
    curvature *= 1 - len(slopes) / near_df

    # The rows on the plane get the scores that make each effect's scores sum to 0.
    scores = np.where(resid == 0, 0.0, weights * (tau - (resid < 0)))
    on_plane = weights * (resid == 0)
    scores -= on_plane * within.fitted_from_weighted(scores, on_plane)
    if is_crowded:  # an effect with few rows near the plane has a noisy mean there
        floored_density = density + _DENSITY_FLOOR * weights * near.mean() / (2 * width)
        whitened = within.resid(X, floored_density) @ inverse
    rows = (whitened * scores[:, None]) @ inverse.T / curvature
    return np.asarray(rows)


def _cosine_basis(columns: int, count: int) -> Floats:
    """Up to `count` orthogonal combinations of so many columns. The first is their sum."""
    return np.cos(
        np.pi * np.outer(np.arange(columns) + 0.5, np.arange(min(count, columns))) / columns
    )


def _profile_loss(design: Design, tau: float, is_crowded: bool) -> Callable[[Floats], float]:
    """A function that gives the check loss of (n,) values, minimised over the fixed effects.

    Only the effects of the largest factor are refitted, unless `is_crowded` says that the other
    factors have many.
    """
    assert design.effects is not None
    if not is_crowded:
        return ProfiledLoss(design.effects.finest, design.weights, tau).loss
    effects = design.matrix.select(design.columns([]))  # the intercept and the effects' dummies

    def loss(values: Floats) -> float:
        return float(row_loss(effects.fit(values, tau, design.weights).resid, tau) @ design.weights)

    return loss


def _relative_curvature(
    loss: Callable[[Floats], float],
    resid: Floats,
    width: float,
    directions: Floats,
    within: WithinTransform,
    density: Floats,
) -> float:
    """The curvature of the profile `loss`, over the curvature that the (n,) `density` implies.

    Both are second differences at the residuals, summed over the (n, any) `directions`.
    """
    shifts = np.clip(
        directions / np.sqrt(np.mean(directions**2, axis=0)), -_LONGEST_SHIFT, _LONGEST_SHIFT
    )
    shifts *= _SHIFT * width
    least = loss(resid)
    measured = sum(loss(resid + shift) + loss(resid - shift) - 2 * least for shift in shifts.T)
    return float(measured / np.sum(density @ within.resid(shifts, density) ** 2))
