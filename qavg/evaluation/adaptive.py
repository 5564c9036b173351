"""An offset that corrects forecasts from the violations known when each is made."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.violations import sides

_LEARNING_RATE = 0.1  # the offset's step for each outcome, in units of the residuals' spread


def adapt(
    forecasts: Floats, actual: Floats, spreads: Floats, tau: float, horizon: int, window: int
) -> Floats:
    """One method's corrected forecasts. `spreads` are its residuals' in each window."""
    corrected = forecasts.copy()
    plain_sides = sides(actual, forecasts, spreads)
    offset = 0.0
    for known in range(len(actual) - horizon):
        side = sides(actual[known], corrected[known], spreads[known])
        offset += _LEARNING_RATE * (tau - (side < 0)) * spreads[known]
        window_start = max(known + 1 - window, 0)
        if _is_on_an_atom(plain_sides[window_start : known + 1], tau):
            offset = 0.0
        corrected[known + horizon] += offset
    return corrected


def _is_on_an_atom(side: Floats, tau: float) -> bool:
    """Whether the forecasts' ties leave them a valid quantile, which any offset would spoil."""
    return bool((side == 0).any() and np.mean(side < 0) <= tau <= np.mean(side <= 0))
