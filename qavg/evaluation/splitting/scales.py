"""The scales that make the losses of a panel's units comparable, whatever their sizes.

As in the mean absolute scaled error (Hyndman and Koehler 2006), a unit's scale is the mean absolute
error that the seasonal naive forecast made in the training window. That forecast repeats the value
of one season ago, or without a season the last one. So a scale uses nothing that was not yet known.
"""

from collections.abc import Sequence

import numpy as np

from qavg.core.arrays import Floats
from qavg.evaluation.splitting.forecasts import Forecasts
from qavg.evaluation.splitting.splits import Split
from qavg.frames.seasons import season_periods
from qavg.frames.time_axis import TimeAxis


def naive_scales(
    response: Floats, dates: TimeAxis, splits: Sequence[Split], forecasts: Forecasts
) -> Floats:
    """The scale of each row that was forecast; NaN if its unit never changed in the window.

    `response` and `dates` are those of all usable rows, in time order. A unit whose window holds no
    change over a season gets the error of the plain naive forecast.
    """
    periods = season_periods(dates.times, dates.calendar) or [1]
    earlier = [dates.lagged_rows(lag) for lag in dict.fromkeys([round(periods[0]), 1])]
    units = int(dates.units.max()) + 1
    places = np.arange(len(response))
    scales = np.full(len(forecasts.rows), np.nan)
    for number, split in enumerate(splits):
        train = places[split.train]
        by_unit = np.full(units + 1, np.nan)  # the last is for rows without a unit
        for lagged in reversed(earlier):
            rows = train[lagged[train] >= train[0]]
            errors = np.abs(response[rows] - response[lagged[rows]])
            sums = np.bincount(dates.units[rows], errors, units + 1)
            counts = np.bincount(dates.units[rows], minlength=units + 1)
            by_unit[sums > 0] = sums[sums > 0] / counts[sums > 0]
        own = slice(*np.searchsorted(forecasts.splits, [number, number + 1]))
        scales[own] = by_unit[dates.units[forecasts.rows[own]]]
    return scales
