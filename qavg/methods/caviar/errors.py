"""The covariance of Engle and Manganelli's Theorems 2 and 3.

It is the sandwich of a linear quantile regression, on the gradient of the quantile in place of the
columns. The density comes from a window that holds the k residuals nearest to zero.
"""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.filters import discounted
from qavg.core.loss import quantile
from qavg.data.design import Design
from qavg.exceptions import InferenceError
from qavg.inference.problem import orthonormal
from qavg.methods.caviar.algorithm import CAViaR, CAViaRFit
from qavg.methods.caviar.profile import GRID
from qavg.methods.caviar.recursion import Unrolled

# The paper takes 40 neighbours at 1% and 60 at 5%, of 2,892 days. These powers give both, and let
# the number grow with the rows as Hall and Sheather's bandwidth does.
_PAPER_NEIGHBOURS = 40
_PAPER_TAIL = 0.01
_PAPER_ROWS = 2892
_TAIL_POWER = 1 / 4
_ROWS_POWER = 2 / 3
_NEIGHBOURS_PER_COEF = 3  # at least, since the fit itself puts one for each on the quantile
_SINGULAR = 1e-10  # a singular value counts as 0 at this share of the largest
_TIED = 1e-9  # a window of this share of the mean residual is rounding
_REMEDY = "Use bootstrap()."


def neighbours(n: float, tau: float, coefficients: int) -> int:
    in_tail = (min(tau, 1 - tau) / _PAPER_TAIL) ** _TAIL_POWER
    count = round(_PAPER_NEIGHBOURS * in_tail * (n / _PAPER_ROWS) ** _ROWS_POWER)
    return int(max(count, _NEIGHBOURS_PER_COEF * coefficients))


def is_estimated(caviar: CAViaR, fit: CAViaRFit) -> bool:
    """Whether the decay is a minimum inside its range, as the theory needs."""
    return caviar.decay == "best" and 0 < fit.rule.decays[0] < GRID[-1]


def covariance(design: Design, caviar: CAViaR, fit: CAViaRFit) -> Floats:
    """In the order of the rule's `coef`, with NaN for what was not estimated."""
    if caviar.decay == "average":
        raise InferenceError(f"An average over decays has no standard errors. {_REMEDY}")
    unrolled = Unrolled.of(design, fit.tau, caviar.model, caviar.horizon)
    decay = float(fit.rule.decays[0])
    fitted = fit.rule.apply(design)
    by_decay = discounted(np.append(0.0, fitted[:-1]), decay)
    gradient = np.insert(unrolled.columns(decay), design.width, by_decay, axis=1)
    free = np.insert(fit.kept, design.width, is_estimated(caviar, fit))

    root = np.zeros((free.sum(), len(free)))
    root[:, free] = _root(design, gradient[:, free], design.y - fitted, fit.tau)
    root[:, 0] -= root @ np.insert(unrolled.origin, design.width, 0.0)
    return np.where(free & free[:, None], root.T @ root, np.nan)


def _root(design: Design, gradient: Floats, resid: Floats, tau: float) -> Floats:
    n = design.effective_rows
    count = neighbours(n, tau, gradient.shape[1])
    width = quantile(np.abs(resid), min(count / n, 1.0), design.fading)
    if width <= _TIED * np.abs(resid).mean():
        raise InferenceError(
            f"Many responses equal their quantile, so it has no density to estimate. {_REMEDY}"
        )
    is_near = np.abs(resid) <= width
    near = gradient[is_near] * np.sqrt(design.weights[is_near] / (2 * width))[:, None]
    sizes = np.linalg.norm(near, axis=0)
    if not sizes.all() or np.linalg.cond(near / sizes) > 1 / _SINGULAR:
        raise InferenceError(
            "Too few rows lie near the quantile in some direction, as with a rare level or news "
            f"that has no effect, so there are no standard errors. {_REMEDY}"
        )
    inverse = orthonormal(near, np.ones(len(near))).inverse
    scores = np.linalg.qr(gradient * design.weights[:, None], mode="r")
    return np.asarray(np.sqrt(tau * (1 - tau)) * (scores @ inverse) @ inverse.T)
