"""Weights for averaging over subset sizes."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss


def size_weights(resid: Floats, tau: float, counts: Floats) -> Floats:
    """A pseudo-posterior, ``loss ** (-n / 4) / k`` for the k-th smallest size.

    `resid` is the (sizes, entries) left-out residuals, by rising size. The prior 1 / k guards
    against large subsets, whose rare wild predictions a small sample's left-out loss can miss.
    `python -m validation beyond sizes` compares this rule with others.
    """
    loss = mean_loss(resid, tau, counts)
    loss = np.maximum(loss, 1e-12 * loss.max() + 1e-300)
    odds = (loss / loss.min()) ** (-counts.sum() / 4) / np.arange(1, len(loss) + 1)
    return np.asarray(odds / odds.sum())
