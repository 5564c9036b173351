"""Statistics of many series at once, which are the rows of an array with NaN where none is known.

The last axis is time.
"""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats


def row_means(values: Floats) -> Floats:
    """The means along the last axis, without the NaN; 0 if there is nothing else."""
    is_known = ~np.isnan(values)
    sums = np.where(is_known, values, 0.0).sum(axis=-1)
    return np.asarray(sums / np.maximum(is_known.sum(axis=-1), 1))


def row_quantiles(values: Floats, tau: float) -> Floats:
    """The tau-quantile of each row of an (s, t) array, without the NaN; 0 if all are NaN."""
    ordered = np.sort(values, axis=1)
    position = tau * np.maximum((~np.isnan(values)).sum(axis=1) - 1, 0)
    rows = np.arange(len(values))
    below = ordered[rows, np.floor(position).astype(np.int64)]
    above = ordered[rows, np.ceil(position).astype(np.int64)]
    return np.asarray(np.nan_to_num(below + position % 1 * (above - below)))


def centred_times(values: Floats) -> Floats:
    """The (s, t) periods of the known values, less their mean in each row; NaN elsewhere."""
    times = np.where(np.isnan(values), np.nan, np.arange(values.shape[1]))
    return np.asarray(times - row_means(times)[:, None])


def row_slopes(values: Floats) -> Floats:
    """The (s,) least squares slopes over time."""
    times = centred_times(values)
    return np.asarray(row_means(times * values) / (row_means(times**2) + LEAST_POSITIVE))


def shifted(values: Floats, periods: int) -> Floats:
    """At each period of the last axis, the value so many periods before; NaN if there is none."""
    moved = np.full(values.shape, np.nan)
    if periods > 0:
        moved[..., periods:] = values[..., :-periods]
    else:
        moved[..., :periods] = values[..., -periods:]
    return moved


def changes(values: Floats) -> Floats:
    """Each known value of an (s, t) array less the last known one before it; NaN elsewhere."""
    columns = np.where(np.isnan(values), 0, np.arange(values.shape[1]))
    filled = np.take_along_axis(values, np.maximum.accumulate(columns, axis=1), axis=1)
    return values - shifted(filled, 1)
