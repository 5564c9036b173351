"""The mean beyond a quantile, from predictions at several."""

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.by_quantile import SAME_TAU
from qavg.results.distribution.curves import QuantileFunctions


def expected_shortfall(quantiles: pd.DataFrame, tau: float) -> pd.Series:
    """Each row's mean beyond its tau-quantile; `quantiles` has a column a quantile.

    It takes the distribution through those at tau and beyond alone, which all set its tail's scale.
    """
    levels = quantiles.columns.to_numpy(float)
    is_upper = tau > 0.5
    tails = 1 - levels if is_upper else levels
    edge = min(tau, 1 - tau)
    used = np.argsort(tails)[: (tails < edge + SAME_TAU).sum()]
    if len(used) < 2 or tails[used[-1]] < edge - SAME_TAU:
        beyond = [edge * share for share in (0.2, 0.5, 1)]
        example = [round(1 - tail if is_upper else tail, 10) for tail in beyond]
        raise ArgumentError(f"This needs fits at tau and beyond it, such as tau={example}.")

    side = -1 if is_upper else 1  # an upper tail is mirrored
    fitted = side * quantiles.to_numpy()[:, used]
    edge = tails[used[-1]]
    mean = QuantileFunctions.through(tails[used], fitted, tail=edge).lower_mean(edge)
    severe = np.minimum(mean, fitted[:, -1])
    return pd.Series(side * severe, quantiles.index, name="expected_shortfall")
