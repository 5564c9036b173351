"""The propensity score: a weighted logit, fitted by Newton's method.

Each step is a weighted least squares regression on the controls. The fit is held as the (n,) log
odds. If the controls separate some rows, as a level without a treated row does, their log odds go
on falling until their probabilities are negligible, and the other rows' fit is unharmed.
"""

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.lazy_scipy import special
from qavg.data.least_squares import LeastSquares

_MOST_STEPS = 100
_MOST_HALVINGS = 30
# Newton's decrement, per unit of weight. A last step from there leaves an error of about this size.
_CONVERGED = 1e-9
_SAFE_MOVE = 0.5  # a step that changes no log odds by more always lowers the loss
_LEAST_CURVATURE = 1e-10  # of any row, per unit of weight, so that each step is determined


def log_odds(controls: LeastSquares, outcome: Mask, weights: Floats, start: Floats) -> Floats:
    """The (n,) fitted log odds of the outcome. `start` has those of any fit on these controls."""
    weights = weights / weights.mean()
    fitted = start
    for _ in range(_MOST_STEPS):
        probability = special.expit(fitted)
        gradient = weights * (outcome - probability)
        curvature = np.maximum(weights * probability * (1 - probability), _LEAST_CURVATURE)
        step = controls.fitted((gradient / curvature)[:, None], curvature)[:, 0]
        decrement = gradient @ step / len(step)
        fitted = fitted + _shortened(step, fitted, outcome, weights)
        if decrement < _CONVERGED:
            break
    return fitted


def influence(
    controls: LeastSquares, outcome: Mask, weights: Floats, probability: Floats, gradients: Floats
) -> Floats:
    """Each row's (n, k) influence, through the logit, on k functions of the fitted log odds.

    `gradients` has their (n, k) derivatives with respect to each row's log odds.
    """
    weights = weights / weights.mean()
    curvature = np.maximum(weights * probability * (1 - probability), _LEAST_CURVATURE)
    fitted = controls.fitted(gradients / curvature[:, None], curvature)
    return np.asarray((weights * (outcome - probability))[:, None] * fitted)


def _shortened(step: Floats, fitted: Floats, outcome: Mask, weights: Floats) -> Floats:
    """The step, halved until it does not raise the loss."""
    if np.abs(step).max() <= _SAFE_MOVE:
        return step
    signs = np.where(outcome, -1.0, 1.0)
    loss = weights @ np.logaddexp(0, signs * fitted)
    for _ in range(_MOST_HALVINGS):
        if weights @ np.logaddexp(0, signs * (fitted + step)) <= loss:
            break
        step = step / 2
    return step
