"""Small data, and one way to call every method on it."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import qavg

WAGE = "lwage ~ profocc + educ + tenure + female + servocc + married + trade + smsa + services"
WAGE += " + clerocc"
CURVE = ["t0", "t1", "t2", "t3"]


def sample(n=60, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["g"] = random.permutation(np.resize(["u", "v", "w"], n))
    data["y"] = 1 + 2 * data.a - data.b + 1.5 * (data.g == "v") + random.normal(size=n)
    return data


def with_extras(data):
    """The columns that `threshold` and `flqr` need besides."""
    random = np.random.default_rng(99)
    return data.assign(**{name: random.normal(size=len(data)) for name in ["z", *CURVE]})


def nearest(formula, data, tau):
    """A user's method, which fits its own rows perfectly."""

    def predict(new):
        return data.y.to_numpy()[np.abs(new.a.to_numpy()[:, None] - data.a.to_numpy()).argmin(1)]

    return SimpleNamespace(predict=predict)


def _threshold(formula, data, tau=0.5, **options):
    return qavg.threshold(formula, data, tau, by="z", **options)


def _flqr(formula, data, tau=0.5, **options):
    return qavg.flqr(formula, data, tau, curves=CURVE, **options)


METHODS = {
    "rq": qavg.rq,
    "csa": qavg.csa,
    "csa average": partial(qavg.csa, select="average"),
    "jma": qavg.jma,
    "screen": qavg.screen,
    "qpcs": partial(qavg.screen, method="qpcs"),
    "screen then csa": partial(qavg.screen, then="csa"),
    "lasso": qavg.lasso,
    "flqr": _flqr,
    "threshold": _threshold,
    "stack": partial(qavg.stack, [qavg.rq, partial(qavg.csa, k=1)]),
    "auto": qavg.auto,  # it runs all of `hinges` too
}


# For tests of a named kind of standard error on data where its assumptions fail.
despite_doubts = pytest.mark.filterwarnings("ignore:.*Use se='auto'")


def drawn_rows(y, seed, draw):
    """The rows of a bootstrap draw, which numbers distinct responses from the lowest."""
    return np.argsort(np.asarray(y))[
        np.random.default_rng([seed, draw]).integers(len(y), size=len(y))
    ]


def clusters_in_order(y, clusters):
    """The clusters' labels as a bootstrap numbers them: by their lowest responses."""
    return (
        pd.Series(np.asarray(y)).groupby(np.asarray(clusters)).min().sort_values().index.to_numpy()
    )


def model_of(result):
    """The method, the design and the fit within a result."""
    return result._model
