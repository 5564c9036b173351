"""The check loss of users' own predictions."""

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import row_loss
from qavg.core.types import Quantile, Vector
from qavg.data.building.specification import refuse_reordered
from qavg.data.entry_point import entry_point
from qavg.exceptions import DataError


@entry_point
def check_loss(
    actual: Vector,
    predicted: Vector | float,
    tau: Quantile,
    *,
    weights: Vector | float | None = None,
) -> float:
    """The mean of ``r * (tau - (r < 0))`` over the errors ``r = actual - predicted``.

    Values are matched by position. Also known as the pinball or tick loss.

    Examples
    --------
    >>> check_loss([1.0, 3.0], [2.0, 2.0], tau=0.25)
    0.5
    """
    if isinstance(actual, pd.Series):
        refuse_reordered(predicted, actual.index, "predicted")
        refuse_reordered(weights, actual.index, "weights")
    responses = np.asarray(actual, float)
    predictions = np.asarray(predicted, float)
    if responses.ndim != 1 or predictions.shape not in (responses.shape, ()):
        raise DataError(
            f"actual and predicted must be flat and of one length, not {responses.shape} and "
            f"{predictions.shape}."
        )
    row_weights = None
    if weights is not None:
        row_weights = _checked_weights(weights, len(responses))
        used = row_weights > 0  # a weight of 0 removes a row, whatever it holds
        responses = responses[used]
        predictions = np.broadcast_to(predictions, used.shape)[used]
        row_weights = row_weights[used]
    losses = row_loss(responses - predictions, checks.fraction("tau", tau))
    return float(np.average(losses, weights=row_weights))


def _checked_weights(values: Vector | float, n: int) -> Floats:
    """Return the (n,) weights, from one number or one for each row."""
    weights = np.asarray(values, float)
    valid = weights.shape in ((), (n,)) and np.isfinite(weights).all() and (weights >= 0).all()
    if not valid or not weights.any():
        raise DataError(
            f"weights must be one number or one for each of the {n} rows: finite, not negative, "
            "and not all 0."
        )
    return np.broadcast_to(weights, n)
