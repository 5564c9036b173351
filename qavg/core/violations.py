"""Whether responses fall below their predictions, also where some equal them.

For counts or censored data, a true tau-quantile has at most a share tau below it, and at least tau
at or below it. So a tie counts as the part of a violation that brings the rate nearest to tau.
"""

import numpy as np

from qavg.core.arrays import Floats

_ROUNDING = 1e-12  # a relative gap up to this is floating point error, and so a tie


def sides(actual: Floats, predicted: Floats, unit: Floats | float = 0.0) -> Floats:
    """-1 where the response is below its prediction, 1 above, and 0 within rounding of it.

    `unit` is the size of a typical response, which a prediction of about 0 is the rounding of.
    """
    gap = actual - predicted
    tolerance = _ROUNDING * np.maximum(np.abs(predicted), unit)
    is_apart = np.abs(gap) > tolerance
    return np.asarray(np.sign(gap) * is_apart)


def typical(actual: Floats) -> float:
    """The median size of the responses that are not 0."""
    sizes = np.abs(actual[actual != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def hits(side: Floats, tau: float | None, weights: Floats | None = None) -> Floats:
    """1 for a violation, 0 for none, and a share for a tie; `side` is from `sides`."""
    below = side < 0
    tied = side == 0
    if tau is None or not tied.any() or tied.all():  # exact forecasts have no rate to speak of
        return below.astype(float)
    share = (tau - np.average(below, weights=weights)) / np.average(tied, weights=weights)
    return np.asarray(below + np.clip(share, 0, 1) * tied)


def rate(actual: Floats, predicted: Floats, tau: float | None, weights: Floats) -> float:
    """The weighted share of violations."""
    side = sides(actual, predicted, typical(actual))
    return float(np.average(hits(side, tau, weights), weights=weights))


def hits_by_level(side: Floats, actual: Floats, predicted: Floats, tau: float) -> Floats:
    """`hits`, with the ties' share found for each value that is forecast.

    One share for all would make the rate differ from one true forecast to another.
    """
    values = hits(side, tau)
    if not side.any():  # every forecast is exact
        return values
    unit = typical(actual)
    for level in np.unique(actual[side == 0]):
        group = sides(level, predicted, unit) == 0
        if side[group].any():
            values[group] = hits(side[group], tau)
        else:
            values[group] = tau
    return values
