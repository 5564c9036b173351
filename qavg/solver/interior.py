"""The Frisch-Newton interior point method (Portnoy and Koenker 1997).

It maximises ``y @ a`` over ``0 <= a <= w`` with ``X' a = (1 - tau) X' w``, by Mehrotra's
predictor-corrector steps. It gets close to the optimum; the simplex method then finishes.
"""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from qavg.core.arrays import Floats


def whitener(X: Floats) -> Floats:
    """A (p, rank) matrix W such that the columns of ``X @ W`` are orthonormal."""
    scale = np.abs(X).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    _, values, vectors = np.linalg.svd(np.linalg.qr(X / scale, mode="r"), full_matrices=False)
    keep = values > 1e-12 * values[0]
    return np.asarray(vectors[keep].T / values[keep] / scale[:, None])


def _longest_step(*pairs: tuple[Floats, Floats]) -> float:
    """The largest step up to 1 that keeps every value positive."""
    return 1.0 / max(1.0, *(float((-change / value).max()) / 0.9995 for value, change in pairs))


def frisch_newton(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """The residuals of a nearly optimal fit. X is (n, p); `weights` must be positive."""
    Z = X @ whitener(X)
    resid = y - Z @ (Z.T @ y)
    unit = np.abs(resid).mean()
    if unit == 0 or not Z.size:
        return np.asarray(resid)
    resid, w = resid / unit, weights / weights.mean()
    a, slack = (1 - tau) * w, tau * w
    above, below = np.maximum(resid, 0) + 0.1, np.maximum(-resid, 0) + 0.1
    for _ in range(60):
        gap = a @ below + slack @ above
        if gap < 1e-9 * (w @ np.abs(above - below)) + 1e-12:
            break
        q = 1 / (below / a + above / slack)
        scaled = Z * np.sqrt(q)[:, None]
        try:
            normal = cho_factor(scaled.T @ scaled, check_finite=False)
        except LinAlgError:  # as near as this method can get
            break
        low = high = np.zeros(len(y))
        for corrector in (False, True):
            target = above - below + low / a - high / slack
            da = q * (target - Z @ cho_solve(normal, Z.T @ (q * target), check_finite=False))
            d_below, d_above = (low - below * da) / a - below, (high + above * da) / slack - above
            primal = _longest_step((a, da), (slack, -da))
            dual = _longest_step((below, d_below), (above, d_above))
            if not corrector:
                reached = (a + primal * da) @ (below + dual * d_below)
                reached += (slack - primal * da) @ (above + dual * d_above)
                mu = (reached / gap) ** 3 * gap / (2 * len(y))
                low, high = mu - da * d_below, mu + da * d_above
        a, slack = a + primal * da, slack - primal * da
        below, above = below + dual * d_below, above + dual * d_above
    return np.asarray((above - below) * unit)
