"""Each row's influence on the slopes of a quantile regression with fixed effects.

It is the sandwich on columns centred by each group's density-weighted mean (Kato, Galvao and
Montes-Rojas 2012). Short panels need more care than that theory, which has long ones in mind:

- Each group has a row on the plane. It takes the slope of the loss that balances the
  others, and it does not count for the width of the window.
- With few rows, a group's loss bends only where its quantile passes from one row to the next. The
  density does not tell how often that is, so the Hessian is scaled to the loss's own curvature.

`python -m validation beyond panels` measures the coverage.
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
from qavg.inference.sandwich.estimators import median_deviation, singular_hessian, window
from qavg.solver.sparse.profiled_loss import ProfiledLoss

_SINGULAR = 1e-7  # a column keeps this share of itself near the plane only by rounding
# The usual shift of a residual in a second difference, in windows. A shorter one is noisier, and a
# longer one finds too little curvature.
_SHIFT = 0.65
_LONGEST_SHIFT = 2.0  # times the usual one, so that an outlier in X does not reach far
_ENOUGH_ROWS = 5000
_FEW = 0.005  # effects of further factors, as a share of those rows; each inflates it a little
_EVERY_ROW = 0.5  # of the mean density: what the far rows then count for in an effect's mean


def influence(
    design: Design, slopes: Ints, resid: Floats, tau: float, cov_options: CovarianceOptions
) -> Floats:
    """The (n, k) terms whose sum is about the error in the coefficients of the columns `slopes`."""
    assert design.effects is not None
    require_residuals(resid)
    within = WithinTransform(design)
    weights = design.weights
    off_plane = resid != 0
    age_weights = None if design.age_weights is None else design.age_weights[off_plane]
    width = window(
        tau, design.effective_rows, cov_options, median_deviation(resid[off_plane], age_weights)
    )
    near = np.abs(resid) <= width
    density = weights * near / (2 * width)

    X = design.matrix.dense(slopes)
    centred = within.resid(X, density)
    root = np.asarray(np.linalg.qr(centred * np.sqrt(density)[:, None], mode="r"))
    spare = near.sum() - within.rank
    is_faint = np.abs(root.diagonal()) <= _SINGULAR * np.sqrt(density.mean() * (centred**2).sum(0))
    if spare <= len(slopes) or is_faint.any():
        raise singular_hessian(cov_options.kind)
    inverse = linalg.solve_triangular(root * np.sign(root.diagonal())[:, None], np.eye(len(slopes)))
    whitened = centred @ inverse

    # Mixtures of all the columns, as many as it takes to pass enough rows.
    directions = whitened @ _mixtures(len(slopes), math.ceil(_ENOUGH_ROWS / spare))
    is_crowded = within.rank - max(design.effects.counts) > _FEW * spare
    loss = _profile_loss(design, tau, is_crowded)
    curvature = _relative_curvature(loss, resid, width, directions, within, density)
    curvature *= 1 - len(slopes) / spare  # the rows that the slopes themselves put on the plane

    # On the plane, the loss has the slopes that balance the other rows in every effect.
    scores = np.where(resid == 0, 0.0, weights * (tau - (resid < 0)))
    on_plane = weights * (resid == 0)
    scores -= on_plane * within.pulled(scores, on_plane)
    if is_crowded:  # an effect with few rows near the plane has a noisy mean there
        steadier = density + _EVERY_ROW * weights * near.mean() / (2 * width)
        whitened = within.resid(X, steadier) @ inverse
    rows = (whitened * scores[:, None]) @ inverse.T / curvature
    return np.asarray(rows)


def _mixtures(columns: int, count: int) -> Floats:
    """At most so many orthogonal ones, of which the first is the sum: the cosine basis."""
    return np.cos(
        np.pi * np.outer(np.arange(columns) + 0.5, np.arange(min(count, columns))) / columns
    )


def _profile_loss(design: Design, tau: float, is_crowded: bool) -> Callable[[Floats], float]:
    """The loss that the effects leave of any values.

    Those of further factors need no refit, unless they are a crowd among the rows near the plane.
    """
    assert design.effects is not None
    if not is_crowded:
        return ProfiledLoss(design.effects.finest, design.weights, tau).loss
    effects = design.matrix.select(design.columns([]))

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
    """The loss's second differences in the (n, any) directions, over those of the density."""
    shifts = np.clip(
        directions / np.sqrt(np.mean(directions**2, axis=0)), -_LONGEST_SHIFT, _LONGEST_SHIFT
    )
    shifts *= _SHIFT * width
    least = loss(resid)
    measured = sum(loss(resid + shift) + loss(resid - shift) - 2 * least for shift in shifts.T)
    return float(measured / np.sum(density @ within.resid(shifts, density) ** 2))
