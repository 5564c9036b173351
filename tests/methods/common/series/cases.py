"""A series whose volatility is known, and each way to model one."""

from functools import partial

import numpy as np
import pandas as pd

from qavg import auto, caviar

FOLLOW = partial(auto, series=True)
MODELS = {
    "caviar": caviar,
    "symmetric": partial(caviar, model="symmetric", decay=0.9),
    "average": partial(caviar, decay="average"),
    "auto": FOLLOW,
}


def returns(n=300, seed=0):
    """`y` is `sigma` times a standard normal, and falls raise sigma more than rises do."""
    random = np.random.default_rng(seed)
    shocks = random.normal(size=n)
    sigma = np.ones(n)
    for t in range(1, n):
        last = sigma[t - 1] * shocks[t - 1]
        sigma[t] = 0.06 + 0.82 * sigma[t - 1] + 0.05 * max(last, 0) + 0.25 * max(-last, 0)
    columns = {"y": sigma * shocks, "x": random.normal(size=n), "sigma": sigma}
    return pd.DataFrame(columns, pd.bdate_range("2001-01-01", periods=n))


def changed_from(data, t, columns=("y", "x")):
    """With other values from row t on."""
    other = data.copy()
    for name in columns:
        other.iloc[t:, other.columns.get_loc(name)] = 3 - 5 * data[name].to_numpy()[t:][::-1]
    return other
