"""One table that suits every effect, and a call of each."""

import numpy as np
import pandas as pd

from qavg import decompose, qte, rq, uqr

TAUS = [0.3, 0.6]


def table(rows=480, seed=0, strength=1.0):
    """`dose` is endogenous, `d` is chosen given x, and `took` follows the offer `z`."""
    random = np.random.default_rng(seed)
    x, error, z1, z2 = random.normal(size=(4, rows))
    z = 1.0 * (random.random(rows) < 0.5)
    d = 1.0 * (random.random(rows) < 1 / (1 + np.exp(-x / 2)))
    took = 1.0 * (3 * z - 1.5 + random.normal(size=rows) > 0)
    dose = strength * z1 + error / 2 + random.normal(size=rows)
    other = z2 + error / 2 + random.normal(size=rows)
    return pd.DataFrame(
        {
            "y": x + dose + d + took + error,
            "x": x,
            "d": d,
            "z": z,
            "took": took,
            "dose": dose,
            "other": other,
            "z1": z1,
            "z2": z2,
            "g": random.choice(list("abc"), rows),
            "firm": np.arange(rows) % 40,
            "year": np.arange(rows) // 40,
            "stratum": np.arange(rows) % 4,
            "w": random.uniform(0.5, 2, rows),
            "copies": random.integers(1, 3, rows),
        }
    )


def _call(method, formula, **fixed):
    return lambda data, tau=TAUS, **options: method(formula, data, tau, **fixed, **options)


CALLS = {
    "instruments": _call(rq, "y ~ x | dose ~ z1"),
    "uqr": _call(uqr, "y ~ x + g"),
    "uqr with effects": _call(uqr, "y ~ x + d | firm"),
    "qte": _call(qte, "y ~ d", controls="x + g"),
    "compliers": _call(qte, "y ~ 1 | took ~ z", controls="x"),
    "decompose": _call(decompose, "y ~ x", by="d"),
}
