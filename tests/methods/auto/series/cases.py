"""Simulated series whose true quantiles are known."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from qavg import auto

TAUS = [0.1, 0.5, 0.9]
KEYS = {"time": "ds", "by": "id"}
ONE = partial(auto, series=True)
MANY = partial(auto, series=True, **KEYS)


def wave(t, period):
    return np.sin(2 * np.pi * t / period)


def dated(y, freq="MS", **columns):
    return pd.DataFrame({"y": y, **columns}, pd.date_range("2001", periods=len(y), freq=freq))


def long(values, freq="MS", **columns):
    """(series, periods) arrays in long form."""
    count, periods = values.shape
    dates = pd.date_range("2001", periods=periods, freq=freq)
    keys = {"id": np.repeat(np.arange(count), periods), "ds": np.tile(dates, count)}
    others = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame(keys | {"y": values.ravel()} | others)


def shops(count=12, periods=48, seed=0):
    """Seasonal sales of very different sizes, with promotions `x`. `mean` is the true mean."""
    random = np.random.default_rng(seed)
    t = np.arange(periods)
    promoted = 1.0 * (random.random((count, periods)) < 0.15)
    mean = np.exp(random.normal(4, 2, (count, 1))) * (1 + 0.3 * wave(t, 12)) * (1 + 0.4 * promoted)
    return long(mean * random.normal(1, 0.05, mean.shape), x=promoted, mean=mean)


def split(data, periods):
    """The first so many dates, and the others."""
    is_early = data["ds"] < np.sort(data["ds"].unique())[periods]
    return data[is_early], data[~is_early]


def regret(quantiles, mean, deviation):
    """The expected check loss of normal outcomes, over that of their true quantiles."""

    def expected_loss(z):
        return np.mean(norm.pdf(z) + z * (norm.cdf(z) - TAUS))

    z = (np.asarray(quantiles) - np.c_[mean]) / np.c_[deviation]
    return expected_loss(z) / expected_loss(norm.ppf(TAUS))
