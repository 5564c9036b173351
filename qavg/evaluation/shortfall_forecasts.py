"""A backtest's forecasts of the mean beyond a quantile, from those of a few other quantiles."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.evaluation.forecasts import QuantileForecasts
from qavg.results.distribution.shortfall import expected_shortfall

_BEYOND = (0.3, 0.1)  # shares of the tail; a normal's or a t(4)'s shortfall is then right to 2%
# The fits beyond rest on few rows, and often cross. A tail is taken to be no thinner than this
# share of an exponential one through a quantile nearer the centre; a normal's share is about 0.75.
_THINNEST = 0.6
_WIDER = 4  # that quantile's tail is so many times as large,
_WIDEST = 0.25  # or larger by this


class ShortfallLevels(NamedTuple):
    inner: float
    tau: float
    outer: list[float]

    @staticmethod
    def about(tau: float) -> "ShortfallLevels":
        tail = min(tau, 1 - tau)
        tails = [min(_WIDER * tail, tail + _WIDEST), *(share * tail for share in _BEYOND)]
        levels = [round(1 - each if tau > 0.5 else each, checks.TAU_DIGITS) for each in tails]
        inner, *outer = checks.quantiles(levels)
        return ShortfallLevels(inner=inner, tau=tau, outer=outer)


def levels_for(taus: list[float]) -> list[float]:
    """All that have to be fitted."""
    each = map(ShortfallLevels.about, taus)
    return sorted({level for own in each for level in (own.inner, own.tau, *own.outer)})


def gaps(at: Mapping[float | None, QuantileForecasts], tau: float) -> Floats:
    """The (rows, methods) expected shortfalls less the quantiles."""
    inner, _, outer = ShortfallLevels.about(tau)
    quantile = at[tau].predictions
    fitted = np.array([at[level].predictions for level in (tau, *outer)])
    means = [expected_shortfall(pd.DataFrame(own, columns=[tau, *outer]), tau) for own in fitted.T]

    side = 1 if tau > 0.5 else -1
    tails = (1 - inner) / (1 - tau) if tau > 0.5 else inner / tau
    exponential = side * (quantile - at[inner].predictions) / np.log(tails)
    integrated = side * (np.column_stack(means) - quantile)
    return np.asarray(side * np.maximum(integrated, _THINNEST * exponential))
