"""`Scaling`: how each series is put into units in which all series are alike.

A series' "values" are its responses less their median, over its "unit", which is its typical change
from one period to the next. They are modelled on two "scales". On levels they are as they stand.
On logs a value v is ``log(1 + c * v) / c``. With the "curvature" c = unit / median, that is the
logarithm of the response, in the units of v. A series with zeros has a little added before its
logarithm is taken. One with both signs has c = 0, and the same values on both scales.

Series are the rows of (s, t) arrays, with NaN where a value is not known.
"""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats
from qavg.methods.auto.series.local.outliers import typical_change
from qavg.methods.auto.series.rowwise import changes, row_means, row_quantiles
from qavg.solver.filters.smoothing import LARGEST_EXPONENT, LEAST_RATIO

_LOG_OFFSET = 0.25  # times the mean, is added to a series with zeros before its logs are taken
_ROUNDING = 1e-13  # of the median; a smaller change is none


class Scaling(NamedTuple):
    """The medians and units of s series."""

    median: Floats  # (s,)
    unit: Floats  # (s,): a constant series gets its own size, or else 1

    @staticmethod
    def of(y: Floats) -> "Scaling":
        median = row_quantiles(y, 0.5)
        unit = typical_change(changes(y))
        unit = np.where(unit > _ROUNDING * np.abs(median), unit, np.abs(median))
        return Scaling(median, np.where(unit > 0, unit, 1.0))

    def values(self, y: Floats) -> Floats:
        return np.asarray((y - self.median[:, None]) / self.unit[:, None])

    def curvature(self, y: Floats, own: Floats) -> Floats:
        """The (s,) curvatures. `own`, which has this scaling, is y less predictors' effects."""
        sign = np.sign((y > 0).sum(axis=1)) - np.sign((y < 0).sum(axis=1))
        least = np.where(np.isnan(own), np.inf, sign[:, None] * own).min(axis=1)
        offset = np.where(least > 0, 0.0, _LOG_OFFSET * row_means(np.abs(y)) - least)
        return np.asarray(sign * self.unit / np.where(sign == 0, 1.0, sign * self.median + offset))


def on_logs(values: Floats, curvature: Floats) -> Floats:
    """Convert values from levels to logs. The arguments broadcast."""
    logs = np.log1p(np.maximum(curvature * values, LEAST_RATIO - 1))
    return np.where(curvature == 0, values, logs / np.where(curvature == 0, 1.0, curvature))


def on_levels(values: Floats, curvature: Floats) -> Floats:
    """The inverse of `on_logs`."""
    ratios = np.expm1(np.minimum(curvature * values, LARGEST_EXPONENT))
    return np.where(curvature == 0, values, ratios / np.where(curvature == 0, 1.0, curvature))


def relative_level(values: Floats, curvature: Floats) -> Floats:
    """The series' level at these values, over its median; 1 if it has no logs."""
    return np.asarray(np.maximum(1 + curvature * values, LEAST_RATIO))
