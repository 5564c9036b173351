"""Left-out predictions whose weights, too, are found without the row.

Weights that minimise the left-out loss make those residuals too small for intervals.
"""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss
from qavg.core.types import Criterion
from qavg.data.design import Design
from qavg.ensemble.criteria import all_on_the_least, jackknife_weights
from qavg.ensemble.folds import Folds, LeftOut

_GROUPS = 10  # each takes a linear programme


def cross_fitted(
    design: Design, tau: float, criterion: Criterion, folds: Folds, by_model: Floats
) -> LeftOut:
    """`by_model` is the (m, entries) left-out predictions, and `criterion` is "jma" or "cv"."""
    y = design.y[folds.rows]
    counts = design.counts[folds.rows]
    order = np.lexsort([by_model.sum(axis=0), y])  # the same groups, whatever the rows' order
    predictions = np.empty(len(y))
    for start in range(min(_GROUPS, len(y))):
        group = order[start::_GROUPS]
        rest = np.delete(np.arange(len(y)), group) if len(y) > 1 else group
        resid = y[rest] - by_model[:, rest]
        if criterion == "jma":
            weights = jackknife_weights(resid, tau, counts[rest])
        else:
            weights = all_on_the_least(mean_loss(resid, tau, counts[rest]))
        predictions[group] = weights @ by_model[:, group]
    return LeftOut(folds, predictions)
