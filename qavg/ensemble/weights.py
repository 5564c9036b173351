"""Weights on the simplex for a few methods, from their left-out residuals.

Weights for averaging over the sizes of models.
"""

import numpy as np

from qavg.core import violations
from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.loss import effective_rows, mean_loss, without_gross_excess, without_outliers
from qavg.solver.programmes.mixture import best_mixture

_PRIOR_ROWS = 10  # in the tail; with so many, the data and the prior count the same
_TEMPERING = 2  # the prior's power is the tail's rows over this
_SLIVER = 1e-3  # of the weight
_LEAST_POWER = 2  # then the wilder a method is, the less it adds to a prediction

_EXACT_FIT = 1e-12  # a loss below this share of the largest is rounding
_SIZE_TEMPERING = 4  # the Laplace likelihood's own power, n, would trust a noisy loss too much


def stack_weights(
    y: Floats, left_out: Floats, tau: float, weights: Floats, prior_weight: Floats | float = 1.0
) -> Floats:
    """The mixture with the least check loss, shrunk toward equal weights.

    `left_out` is (methods, n). The fewer rows there are in the tail, the more it is shrunk. The
    weights that it is shrunk to are equal for methods of like loss, and leave out one that is far
    worse, whose equal share would spoil the rest. `prior_weight` tilts them toward some methods.
    """
    is_apart = violations.sides(y, left_out, violations.typical(y)) != 0
    resid = without_outliers((y - left_out) * is_apart)  # exact fits are equally good
    best = best_mixture(resid, tau, weights / weights.mean(), np.zeros(len(resid)))
    power = max(rows_in_tail(tau, weights) / _TEMPERING, _LEAST_POWER)
    prior = prior_weight * weights_by_loss(mean_loss(resid, tau, weights), power)
    share = trust(tau, weights)
    return np.asarray(share * best + (1 - share) * prior / prior.sum())


def weights_by_loss(losses: Floats, power: float) -> Floats:
    """The least loss over each, to this power."""
    losses = np.maximum(losses, LEAST_POSITIVE)
    return np.asarray((losses.min() / losses) ** power)


def mix(weights: Floats, forecasts: Floats) -> Floats:
    """The weighted average along the first axis. Forecasts that agree give just their value."""
    heaviest = forecasts[weights.argmax()]
    return np.asarray(heaviest + np.tensordot(weights, forecasts - heaviest, 1))


def trust(tau: float, weights: Floats) -> float:
    """From 0 to 1: how far to go by what these rows say of the quantile."""
    in_tail = rows_in_tail(tau, weights)
    return in_tail / (in_tail + _PRIOR_ROWS)


def rows_in_tail(tau: float, weights: Floats) -> float:
    return effective_rows(weights) * min(tau, 1 - tau)


def without_slivers(weights: Floats) -> Floats:
    """A tiny weight adds nothing to a forecast, but moves it off a value that many rows share."""
    kept = np.where(weights >= _SLIVER, weights, 0.0)
    return np.asarray(kept / kept.sum())


def size_weights(resid: Floats, tau: float, counts: Floats) -> Floats:
    """A pseudo-posterior, ``loss ** (-n / 4) / k`` for the k-th smallest size.

    `resid` is the (sizes, entries) left-out residuals, by rising size. The prior 1 / k guards
    against large models, whose rare wild predictions a small sample's left-out loss can miss.
    `python -m validation beyond sizes` compares this rule with others.
    """
    loss = mean_loss(without_gross_excess(resid, tau, counts), tau, counts)
    loss = np.maximum(loss, _EXACT_FIT * loss.max() + LEAST_POSITIVE)
    likelihood = (loss / loss.min()) ** (-counts.sum() / _SIZE_TEMPERING)
    prior_weight = likelihood / np.arange(1, len(loss) + 1)
    return np.asarray(prior_weight / prior_weight.sum())
