"""A smooth density, without the steps that noise in the fitted quantiles makes."""

import numpy as np

from qavg.core.arrays import Floats
from qavg.results.distribution.curves import QuantileFunctions

_POINTS = 400  # of equal chance, which stand for a distribution; it is a multiple of 4
_SILVERMAN = 0.9
_NORMAL_IQR = 1.34  # in standard deviations


def smooth_pdf(curves: QuantileFunctions, y: Floats) -> Floats:
    """A Gaussian kernel, by Silverman's rule for as many values as there are quantiles."""
    points = curves.quantile((np.arange(_POINTS)[None] + 0.5) / _POINTS)
    deviation = points.std(axis=1)
    between_quartiles = (points[:, -1 - _POINTS // 4] - points[:, _POINTS // 4]) / _NORMAL_IQR
    scale = np.where(between_quartiles > 0, np.minimum(deviation, between_quartiles), deviation)
    has_spread = curves.slopes.any(axis=1)
    width = np.where(has_spread, _SILVERMAN * scale * len(curves.z) ** (-1 / 5), np.nan)[:, None]
    total = sum(np.exp(-(((y - point[:, None]) / width) ** 2) / 2) for point in points.T)
    return np.asarray(total / (_POINTS * width * np.sqrt(2 * np.pi)))
