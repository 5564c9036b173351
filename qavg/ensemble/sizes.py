"""Weights for averaging over the sizes of models."""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.loss import mean_loss, without_gross_excess

_EXACT_FIT = 1e-12  # a loss below this share of the largest is rounding
_TEMPERING = 4  # the Laplace likelihood's own power, n, would trust a noisy loss too much


def size_weights(resid: Floats, tau: float, counts: Floats) -> Floats:
    """A pseudo-posterior, ``loss ** (-n / 4) / k`` for the k-th smallest size.

    `resid` is the (sizes, entries) left-out residuals, by rising size. The prior 1 / k guards
    against large models, whose rare wild predictions a small sample's left-out loss can miss.
    `python -m validation beyond sizes` compares this rule with others.
    """
    loss = mean_loss(without_gross_excess(resid, tau, counts), tau, counts)
    loss = np.maximum(loss, _EXACT_FIT * loss.max() + LEAST_POSITIVE)
    likelihood = (loss / loss.min()) ** (-counts.sum() / _TEMPERING)
    odds = likelihood / np.arange(1, len(loss) + 1)
    return np.asarray(odds / odds.sum())
