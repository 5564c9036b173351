"""Small panels."""

import numpy as np
import pandas as pd

SLOPES = ["x", "z"]
ONE_WAY = "y ~ x + z | firm"
TWO_WAY = "y ~ x + z | firm + year"


def panel(firms=30, years=6, seed=0, gaps=0.0, tied=False):
    """In shuffled order. `educ` is constant within a firm, and the scale of y grows with x."""
    random = np.random.default_rng(seed)
    firm, year = np.divmod(random.permutation(firms * years), years)
    n = len(firm)
    effect = random.normal(size=firms)[firm]
    x = random.uniform(0, 2, n) + effect**2 / 4
    z = random.normal(size=n)
    y = x - z / 2 + effect + np.sin(year) + (1 + x / 4) * random.normal(size=n)
    data = pd.DataFrame({"firm": firm, "year": 2000 + year, "x": x, "z": z, "y": y})
    if tied:
        data = data.round()
    data["educ"] = random.uniform(8, 18, firms)[firm]
    data["w"] = random.integers(1, 4, n)
    return data[random.random(n) >= gaps]


def with_dummies(formula):
    terms, effects = formula.split("|")
    return terms + "".join(f"+ factor({name.strip()})" for name in effects.split("+"))


def matrix(data, effects=("firm",), slopes=SLOPES):
    """The intercept, the slopes and the dummies, without qavg."""
    dummies = [pd.get_dummies(data[name], drop_first=True, dtype=float) for name in effects]
    return np.column_stack([np.ones(len(data)), data[slopes], *dummies])
