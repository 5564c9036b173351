"""Violations of quantile forecasts: responses that fall below their predictions.

With counts or censored data, many responses equal their predictions. A true tau-quantile then has
at most a share tau of the responses below it, and at least tau at or below it. So a tie counts as
the fraction of a violation that brings the violation rate nearest to tau.

`residual_signs` classifies the rows as below, tied or above. `hits` turns that into the "hit
sequence", which is each row's count of violations, and `rate` does both and averages. All arrays
are (n,).
"""

import numpy as np

from qavg.core.arrays import Floats

_ROUNDING = 1e-12  # a relative gap up to this is floating point error, and so a tie


def residual_signs(actual: Floats, predicted: Floats, unit: Floats | float = 0.0) -> Floats:
    """Return -1 where the response is below its prediction, 1 above, and 0 within rounding of it.

    `unit` is the magnitude of a typical response, which sets the tolerance for predictions near 0.
    """
    gap = actual - predicted
    tolerance = _ROUNDING * np.maximum(np.abs(predicted), unit)
    is_apart = np.abs(gap) > tolerance
    return np.asarray(np.sign(gap) * is_apart)


def typical_magnitude(actual: Floats) -> float:
    """The median absolute value of the non-zero responses; 0 if there are none."""
    magnitudes = np.abs(actual[actual != 0])
    return float(np.median(magnitudes)) if len(magnitudes) else 0.0


def hits(side: Floats, tau: float | None, weights: Floats | None = None) -> Floats:
    """The hit sequence: 1 for a violation, 0 for none, and a fraction for a tie.

    `side` comes from `residual_signs`. Ties count as 0 if `tau` is None, as for a forecast of the
    mean, or if every row is a tie.
    """
    below = side < 0
    tied = side == 0
    if tau is None or not tied.any() or tied.all():  # exact forecasts have no rate to speak of
        return below.astype(float)
    share = (tau - np.average(below, weights=weights)) / np.average(tied, weights=weights)
    return np.asarray(below + np.clip(share, 0, 1) * tied)


def rate(actual: Floats, predicted: Floats, tau: float | None, weights: Floats) -> float:
    """The weighted share of violations."""
    side = residual_signs(actual, predicted, typical_magnitude(actual))
    return float(np.average(hits(side, tau, weights), weights=weights))


def hits_by_level(side: Floats, actual: Floats, predicted: Floats, tau: float) -> Floats:
    """Like `hits`, but with a separate fraction for the ties at each predicted value.

    "Level" here means such a value, and not tau. With one fraction for all ties, the violation rate
    of a correct forecast would vary with the value that it predicts.
    """
    values = hits(side, tau)
    if not side.any():  # every forecast is exact
        return values
    unit = typical_magnitude(actual)
    for level in np.unique(actual[side == 0]):
        group = residual_signs(level, predicted, unit) == 0
        if side[group].any():
            values[group] = hits(side[group], tau)
        else:
            # Every forecast of this value is a tie, so each counts as tau of a violation.
            values[group] = tau
    return values
