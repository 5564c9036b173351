"""Weights for averaging over subset sizes."""

import numpy as np

from qavg.averaging.loss import mean_loss
from qavg.solver.compile import Floats


def size_weights(resid: Floats, tau: float, counts: Floats) -> Floats:
    """A pseudo-posterior, ``loss ** (-n / 4)``, from the (sizes, entries) left-out residuals."""
    loss = mean_loss(resid, tau, counts)
    loss = np.maximum(loss, 1e-12 * loss.max() + 1e-300)
    odds = (loss / loss.min()) ** (-counts.sum() / 4)
    return np.asarray(odds / odds.sum())
