"""The correction of ``backtest(adaptive=True)``: an offset that tracks the violation rate.

Once the outcomes of a date are known, the offset takes a gradient step on the check loss,

    offset += 0.1 * (tau - share of that date's rows that were violated) * scale,

and it is added to the forecasts that are made then, for `horizon` dates later. A row is violated if
its response is below the corrected forecast, and `scale` is the standard deviation of the method's
residuals. The offset returns to 0 where ties show that it is not needed; see `_is_on_an_atom`.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.core.violations import residual_signs

_LEARNING_RATE = 0.1  # the offset's step for each date, in standard deviations of the residuals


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
    """Return one method's (n,) forecasts with the adaptive offset added.

    Parameters
    ----------
    forecasts, actual : (n,)
        The uncorrected forecasts and the responses, in time order.
    scales : (n,)
        The standard deviation of the method's residuals in each row's training window.
    dates : (n,)
        The number of each row's date, from 0 for the first date that is forecast.
    window : int
        The number of recent dates in which ties with the forecasts may reset the offset to 0.
    """
    corrected = forecasts.copy()
    plain_sides = residual_signs(actual, forecasts, scales)
    # The rows of date d are starts[d] to starts[d + 1] - 1. A date may have none.
    starts = np.searchsorted(dates, np.arange(dates[-1] + 2))
    offset = 0.0
    for date in range(dates[-1] + 1 - horizon):
        known = slice(starts[date], starts[date + 1])
        if known.stop > known.start:
            side = residual_signs(actual[known], corrected[known], scales[known])
            offset += _LEARNING_RATE * (tau - np.mean(side < 0)) * scales[known.start]
        window_start = starts[max(date + 1 - window, 0)]
        if _is_on_an_atom(plain_sides[window_start : known.stop], tau):
            offset = 0.0
        corrected[starts[date + horizon] : starts[date + horizon + 1]] += offset
    return corrected


def _is_on_an_atom(side: Floats, tau: float) -> bool:
    """Whether some responses equal their forecasts, and P(y < q) <= tau <= P(y <= q) holds.

    The forecasts are then valid quantiles of a discrete response, which any offset would spoil.
    `side` is the sign of each response less its forecast.
    """
    return bool((side == 0).any() and np.mean(side < 0) <= tau <= np.mean(side <= 0))
