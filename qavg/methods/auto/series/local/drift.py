"""The drift of each series: the slope of a straight line through it, if it is not noise."""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats
from qavg.methods.auto.series.local.errors import LONG_ENOUGH
from qavg.methods.auto.series.rowwise import centred_times, row_means, row_slopes

_SIGNIFICANT_SLOPE = 2.0  # a t statistic


def drift_of(values: Floats) -> Floats:
    """The (s,) least squares slopes of the (s, t) values; 0 if noise could well explain one.

    Each is multiplied by 1 - 4 / t ** 2, where t is its t statistic for independent errors. That
    hardly changes the slope of a series that wanders. That of a very short series is shrunk more.
    """
    rows = (~np.isnan(values)).sum(axis=1)
    times = centred_times(values)
    slopes = row_slopes(values)
    resid = values - row_means(values)[:, None] - slopes[:, None] * times
    explained = slopes**2 * row_means(times**2) * rows
    noise = _SIGNIFICANT_SLOPE**2 * row_means(resid**2)
    share = np.maximum(explained - noise, 0) / (explained + LEAST_POSITIVE)
    return np.asarray(slopes * share * np.clip((rows - 2) / (LONG_ENOUGH - 2), 0, 1))
