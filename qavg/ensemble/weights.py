"""Averaging weights that are shrunk towards a prior, since left-out losses are noisy.

`stack_weights` combines a few methods, and `size_weights` averages over the sizes of models. Both
are qavg's own rules. The criteria of the literature are in `criteria`.

"The tail" is the thinner side of the tau-quantile, with about ``n * min(tau, 1 - tau)`` of the n
rows. `without_outliers` and `without_gross_excess`, from `core.loss`, clip the part of a far
outlying residual that all rivals share, which would drive the ratios of their losses to 1.
"""

import numpy as np

from qavg.core import violations
from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.core.loss import effective_sample_size, mean_loss, without_gross_excess, without_outliers
from qavg.solver.programmes.mixture import best_mixture

_PRIOR_ROWS = 10  # with so many rows in the tail, the data and the prior count the same
_TEMPERING = 2  # the `power` of the prior's `weights_by_loss` is the tail's rows over this
_LEAST_WEIGHT = 1e-3  # a smaller weight is set to 0
_LEAST_POWER = 2  # above 1, a method's weight falls faster than its errors grow

_EXACT_FIT = 1e-12  # a loss below this share of the largest is rounding
# `size_weights` raises the loss to the power -n over this. The asymmetric Laplace likelihood has
# the power -n, which would trust a noisy loss too much.
_SIZE_TEMPERING = 4


def stack_weights(
    y: Floats, left_out: Floats, tau: float, weights: Floats, prior_weight: Floats | float = 1.0
) -> Floats:
    """The (m,) weights with the least left-out check loss, shrunk towards a prior.

    The result is ``s * best + (1 - s) * prior``, where s is `credibility`, which grows with the
    rows in the tail. The prior is `weights_by_loss` times `prior_weight`, normalised. It is nearly
    equal for methods of like loss, and near 0 for a far worse one, whose equal share would spoil
    the rest.

    `y` and the rows' `weights` are (n,), and `left_out` holds the (m, n) left-out predictions.
    """
    is_apart = violations.residual_signs(y, left_out, violations.typical_magnitude(y)) != 0
    # Residuals within rounding of 0 become exactly 0, so that exact fits are equally good.
    resid = without_outliers((y - left_out) * is_apart)
    best = best_mixture(resid, tau, weights / weights.mean(), np.zeros(len(resid)))
    power = max(rows_in_tail(tau, weights) / _TEMPERING, _LEAST_POWER)
    prior = prior_weight * weights_by_loss(mean_loss(resid, tau, weights), power)
    share = credibility(tau, weights)
    return np.asarray(share * best + (1 - share) * prior / prior.sum())


def weights_by_loss(losses: Floats, power: float) -> Floats:
    """The unnormalised weights ``(min(losses) / losses) ** power``."""
    losses = np.maximum(losses, LEAST_POSITIVE)
    return np.asarray((losses.min() / losses) ** power)


def mix(weights: Floats, forecasts: Floats) -> Floats:
    """The weighted average along the first axis. Forecasts that agree give just their value."""
    heaviest = forecasts[weights.argmax()]
    return np.asarray(heaviest + np.tensordot(weights, forecasts - heaviest, 1))


def credibility(tau: float, weights: Floats) -> float:
    """The share that an estimate gets against its prior: ``t / (t + 10)``, for t `rows_in_tail`."""
    in_tail = rows_in_tail(tau, weights)
    return in_tail / (in_tail + _PRIOR_ROWS)


def rows_in_tail(tau: float, weights: Floats) -> float:
    """The effective number of rows beyond the tau-quantile, on its thinner side."""
    return effective_sample_size(weights) * min(tau, 1 - tau)


def without_tiny_weights(weights: Floats) -> Floats:
    """Set tiny weights to 0, and normalise the others.

    A tiny weight adds nothing to a forecast, but moves it off a value that many rows share.
    """
    kept = np.where(weights >= _LEAST_WEIGHT, weights, 0.0)
    return np.asarray(kept / kept.sum())


def size_weights(resid: Floats, tau: float, counts: Floats) -> Floats:
    """A pseudo-posterior, ``loss ** (-n / 4) / k`` for the k-th smallest size.

    `resid` has a row of left-out residuals for each size of model, by rising size. `counts` has the
    number of observations that each residual stands for, and n is their sum. The prior 1 / k guards
    against large models, whose rare wild predictions a small sample's left-out loss can miss.
    `python -m validation beyond sizes` compares this rule with others.
    """
    loss = mean_loss(without_gross_excess(resid, tau, counts), tau, counts)
    loss = np.maximum(loss, _EXACT_FIT * loss.max() + LEAST_POSITIVE)
    likelihood = (loss / loss.min()) ** (-counts.sum() / _SIZE_TEMPERING)
    posterior = likelihood / np.arange(1, len(loss) + 1)
    return np.asarray(posterior / posterior.sum())
