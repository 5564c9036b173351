"""A fit of every kind, and the new rows to ask each about."""

import io
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor

import qavg
from qavg.sklearn import AutoRegressor, RQRegressor
from tests.cases import CURVE, METHODS, sample, with_extras

ROWS = 90  # of a fit; the rest are new
SEVERAL = [0.75, 0.25]
LEARNED = (
    "y ~ bs(a, df=4) + ns(b, 2) + poly(c, 2) + cr(z, df=3):scale(t0) + cut(t1, 3) + C(g, sum)"
    " + np.exp(t2) + np.where(t3 > mean(t3), 1, 0) + te(bs(t2, df=3), poly(t3, 1))"
    " + hashed(firm, 2) + offset(b)"
)


def bend(x):
    return np.abs(x) ** 1.5


FUNCTIONS = {"bend": bend}


def table(rows=ROWS + 10):
    data = with_extras(sample(rows)).round(6)
    data["firm"] = np.resize(np.arange(6), rows) + 2**60
    data["event"] = (data.y > 2) | (np.arange(rows) % 5 > 0)
    return data.set_axis(pd.date_range("2001-01-01", periods=rows, freq="MS", name="date"))


def long_curves(data):
    """Three of each row's four points."""
    points = data[CURVE].set_axis(range(4), axis=1).rename_axis(index="id", columns="time").stack()
    return points.rename("value").reset_index().iloc[np.arange(len(points)) % 5 > 0]


class Case(NamedTuple):
    fit: Callable  # of the data and tau
    more: Callable = lambda data: {}  # the keywords of a prediction
    steps: int | None = None


def of(method, formula="y ~ a + b + g", **options):
    return Case(lambda data, tau: method(formula, data, tau, **options))


def _stack(data, tau):
    threshold = partial(qavg.threshold, by="z")
    members = {"rq": qavg.rq, "regimes": threshold, "linear": QuantileRegressor(alpha=0.01)}
    return qavg.stack(members, "y ~ a + b", data, tau)


def _stack_of_an_estimator(data, tau):
    return qavg.stack({"auto": AutoRegressor()}, "y ~ a + offset(b)", data, tau, cv=2)


def _estimator(data, tau):
    return RQRegressor(tau).fit(data[["b", "a"]], data.y).result_


# The others in METHODS differ from these in their search alone.
_KINDS = ["rq", "csa", "jma", "screen then csa", "lasso", "flqr", "threshold", "stack", "auto"]
CASES = {name: of(METHODS[name]) for name in _KINDS} | {
    "rq with learned terms": of(qavg.rq, LEARNED, se="ker"),
    "rq with a function": of(qavg.rq, "y ~ a + bend(b)"),
    "rq by ranks": of(qavg.rq, se="rank"),
    "rq with effects": of(qavg.rq, "y ~ a + b | firm + g", se="ker"),
    "rq with smooths": of(qavg.rq, "y ~ qss(a, lambda=1) + b"),
    "csa calibrated": of(qavg.csa, calibrate=True),
    "powell": Case(lambda data, tau: qavg.crq("pmin(y, 6) ~ a", data, tau, right=6, draws=20)),
    "peng huang": of(qavg.crq, "y ~ a", event="event", draws=20),
    "hinges": of(qavg.hinges, "y ~ a"),
    "stack of others": Case(_stack),
    "estimator": Case(_estimator),
    "flqr of long curves": Case(
        lambda data, tau: qavg.flqr("y ~ a", data, tau, curves=long_curves(data)),
        more=lambda data: {"curves": long_curves(data)},
    ),
    "tar": Case(lambda data, tau: qavg.tar(data.y, tau, max_lag=2), steps=3),
    "caviar": of(qavg.caviar, "y ~ 1")._replace(steps=3),
    "auto series": of(qavg.auto, "y ~ 1", series=True)._replace(steps=2),
}
# These take no tau.
ONCE = {
    "process": Case(lambda data, tau: qavg.rq("y ~ a", data, "all")),
    "mean threshold": Case(lambda data, tau: qavg.threshold("y ~ a", data, None, by="z")),
    "mean tar": Case(lambda data, tau: qavg.tar(data.y, None, max_lag=2), steps=3),
}
EVERY = {name: (case, 0.4) for name, case in (CASES | ONCE).items()}
EVERY["stack of an estimator"] = (Case(_stack_of_an_estimator), 0.4)  # slow at several
EVERY |= {f"{name} at several": (case, SEVERAL) for name, case in CASES.items()}
IN_VERSION_1 = list(EVERY)
SINCE_VERSION_1 = {
    "rq with constraints": (of(qavg.rq, constraints="a <= 2, a + b = 1", draws=20), 0.4),
    "rq without crossing": (of(qavg.rq, noncrossing=True, draws=20), [0.5, 0.45]),
    "rq with weak instruments": (of(qavg.rq, "y ~ i(g, a, ref=TRUE) | b ~ I(c + b / 3)"), 0.4),
}
EVERY |= SINCE_VERSION_1


@cache
def fitted(name):
    case, tau = EVERY[name]
    return case.fit(table().iloc[:ROWS], tau)


@cache
def saved(name):
    """The bytes of its file."""
    steps = EVERY[name][0].steps
    options = {"reveal_rows": True} if name == "process" else {}
    return as_bytes(fitted(name), **options, **({"steps": steps} if steps else {}))


def as_bytes(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    return file.getvalue()


def from_bytes(content, **options):
    return qavg.load(io.BytesIO(content), **options)


def again(fit, functions=(), **options):
    """The fit, saved and loaded."""
    return from_bytes(as_bytes(fit, **options), functions=functions)


def answers(name, fit, new):
    """What both a fit and its loaded form must tell, as text and lists of numbers."""
    case, _ = EVERY[name]
    more = case.more(new)
    found = {"predict": fit.predict(new, **more), "params": fit.params}
    if fit.tau is not None:
        found["interval"] = fit.predict_interval(new, **more)
    if case.steps:
        found["forecast"] = fit.forecast(case.steps)
    if "lower" in fit.tidy():
        found["conf_int"] = fit.conf_int()
    numbers = {key: np.ravel(value).tolist() for key, value in found.items()}
    return numbers | {"names": list(fit.params.index), "summary": cells(fit.summary())}


def cells(summary):
    """Its contents, whatever the layout."""
    tables = [
        [caption, *([str(value) for value in row] for row in frame.itertuples())]
        for caption, frame in summary.tables
    ]
    facts = [[name, str(value)] for name, value in summary.facts]
    return [summary.title, summary.subtitle, facts, tables, list(summary.notes)]
