"""The mean beyond a quantile, from predictions at several."""

import numpy as np
import pandas as pd

from qavg.exceptions import ArgumentError
from qavg.results.by_quantile import SAME_TAU


def expected_shortfall(quantiles: pd.DataFrame, tau: float) -> pd.Series:
    """Each row's mean beyond its tau-quantile; `quantiles` has a column a quantile."""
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
    u = tails[used]
    fitted = side * quantiles.to_numpy()[:, used]
    q = np.sort(fitted, axis=1)
    # The quantile is linear in log(u), piece by piece, and integrated by parts.
    slopes = np.diff(q, axis=1) / np.diff(np.log(u))
    outer_slope = (q[:, -1] - q[:, 0]) / np.log(u[-1] / u[0])
    mean = q[:, -1] - (slopes @ np.diff(u) + outer_slope * u[0]) / u[-1]
    severe = np.minimum(mean, fitted[:, -1])
    return pd.Series(side * severe, quantiles.index, name="expected_shortfall")
