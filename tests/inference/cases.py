"""Samples on which the default standard errors choose differently."""

import numpy as np
import pandas as pd
from scipy import signal


def normal(n, seed=0):
    x, z, error = np.random.default_rng(seed).normal(size=(3, n))
    return pd.DataFrame({"x": x, "z": z, "y": x + error, "g": np.arange(n) % 30})


def counts(seed=0):
    random = np.random.default_rng(seed)
    x = random.integers(2, size=600)
    return pd.DataFrame({"x": x, "z": random.normal(size=600), "y": random.poisson(3, 600)})


def series(seed=0, n=400):
    shocks = np.random.default_rng(seed).normal(size=(3, n + 50))
    x, z, error = signal.lfilter([0.6], [1, -0.8], shocks)[:, 50:]
    return pd.DataFrame(
        {"x": x, "z": z, "y": x + error}, pd.period_range("1980", periods=n, freq="M")
    )


def short_panel(seed=0, firms=300, years=5):
    random = np.random.default_rng(seed)
    x, z = random.uniform(0, 3, (2, firms * years))
    firm = np.arange(len(x)) // years
    y = x + random.normal(size=firms)[firm] + (1 + x) * random.normal(size=len(x))
    return pd.DataFrame({"x": x, "z": z, "y": y, "firm": firm})


def skewed(seed=0, n=300):
    data = normal(n, seed)
    return data.assign(x=np.exp(1.5 * data.x), y=np.exp(1.5 * data.x) + data.y - data.x)
