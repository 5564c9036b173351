"""The trends of many series: a centred moving average, and the slope of a straight line.

Series are the rows of (s, t) arrays, with NaN where a value is not known.
"""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.methods.auto.series.rowwise import centred_times, row_means, row_slopes

LONG_ENOUGH = 5  # rows; a shorter series shrinks its drift, and borrows the size of its errors
_SIGNIFICANT_SLOPE = 2.0  # a t statistic
_EDGE_WEIGHT = 0.5  # of a value whose trend had to be extrapolated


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


def moving_average(values: Floats, length: int) -> tuple[Floats, Floats]:
    """The (s, t) centred moving average of `length` periods, and a weight for each value.

    Near its ends, a series' average is continued as a straight line. The weights are 0 for a
    missing value, and for all of a series that is no longer than the average.
    """
    is_known = ~np.isnan(values)
    columns = np.arange(values.shape[1])
    average = _centred_average(values, length)
    # The first and the last period whose window lies within the series.
    first = is_known.argmax(axis=1)[:, None] + length // 2
    last = columns[-1] - is_known[:, ::-1].argmax(axis=1)[:, None] - length // 2
    is_long = (last > first) & is_known.any(axis=1, keepdims=True)
    first = np.where(is_long, first, 0)
    last = np.where(is_long, last, 0)

    def slope(start: Ints, stop: Ints) -> Floats:
        """It is 0 if either end lies in a gap."""
        rise = np.take_along_axis(average, stop, 1) - np.take_along_axis(average, start, 1)
        return np.asarray(np.nan_to_num(rise) / np.maximum(stop - start, 1))

    reach = np.minimum(last - first, length)
    slopes = np.where(columns < first, slope(first, first + reach), slope(last - reach, last))
    nearest = np.clip(columns, first, last)
    extended = np.take_along_axis(average, nearest, 1) + slopes * (columns - nearest)
    return extended, is_long * is_known * np.where(columns == nearest, 1.0, _EDGE_WEIGHT)


def _centred_average(values: Floats, length: int) -> Floats:
    """The mean of the known values in the window around each period; NaN if it has none."""
    is_known = ~np.isnan(values)
    counts = _window_sums(1.0 * is_known, length)
    counts[counts == 0] = np.nan
    average = _window_sums(np.where(is_known, values, 0.0), length) / counts
    runs = (np.diff(1 * is_known, axis=1, prepend=0) > 0).sum(axis=1)
    if (runs > 1).any():
        # A window with a gap is off its centre, which the series' mean slope makes up for.
        columns = np.arange(values.shape[1])
        middle = _window_sums(1.0 * is_known * columns, length) / counts
        average += row_slopes(values)[:, None] * (columns - middle)
    return np.asarray(average)


def _window_sums(values: Floats, length: int) -> Floats:
    """The sums over the two windows that are nearest to being centred, which may be the same."""
    width = values.shape[1]
    running = np.cumsum(np.pad(values, ((0, 0), (length + 1, length))), axis=1)
    total = np.zeros(values.shape)
    for back in (length // 2, (length - 1) // 2):
        start = length - back
        total += running[:, start + length :][:, :width] - running[:, start:][:, :width]
    return total
