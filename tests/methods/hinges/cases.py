"""A table whose quantiles bend, and are known."""

import numpy as np
import pandas as pd
from scipy.stats import norm

F = "y ~ a + b + c + g + junk"


def bent(n, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(-2, 2, (n, 4)), columns=["a", "b", "c", "junk"])
    data["g"] = random.choice(["u", "v", "w"], n)
    return data.assign(y=centre(data) + scale(data) * random.normal(size=n))


def centre(data):
    return 2 * data.a.abs() + data.b * (data.g == "v") + 2 * (data.g == "w")


def scale(data):
    return 0.6 + 0.25 * data.c


def truth(data, tau):
    return centre(data) + scale(data) * norm.ppf(tau)
