"""An offset that corrects forecasts from the violations known when each is made."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.violations import sides

_LEARNING_RATE = 0.1  # the offset's step for each date, in units of the residuals' spread


def adapt(
    forecasts: Floats,
    actual: Floats,
    scales: Floats,
    dates: Ints,
    *,
    tau: float,
    horizon: int,
    window: int,
) -> Floats:
    """One method's corrected forecasts. `scales` are its residuals' in each row's window.

    `dates` numbers the rows' dates, and rises. A date moves the offset once, by its share of
    violations.
    """
    corrected = forecasts.copy()
    plain_sides = sides(actual, forecasts, scales)
    starts = np.searchsorted(dates, np.arange(dates[-1] + 2))
    offset = 0.0
    for date in range(dates[-1] + 1 - horizon):
        known = slice(starts[date], starts[date + 1])
        if known.stop > known.start:
            side = sides(actual[known], corrected[known], scales[known])
            offset += _LEARNING_RATE * (tau - np.mean(side < 0)) * scales[known.start]
        window_start = starts[max(date + 1 - window, 0)]
        if _is_on_an_atom(plain_sides[window_start : known.stop], tau):
            offset = 0.0
        corrected[starts[date + horizon] : starts[date + horizon + 1]] += offset
    return corrected


def _is_on_an_atom(side: Floats, tau: float) -> bool:
    """Whether the forecasts' ties leave them a valid quantile, which any offset would spoil."""
    return bool((side == 0).any() and np.mean(side < 0) <= tau <= np.mean(side <= 0))
