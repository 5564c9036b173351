"""A predictor is plain data, and enough to predict with."""

import dataclasses
import pickle
from collections.abc import Mapping, Sized
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qavg import datasets, flqr, rq, tar
from tests.cases import METHODS, model_of, sample, with_extras

ROWS = 97  # more than any other length in a predictor
DATA = with_extras(sample(ROWS))
CURVES = datasets.make_xu(ROWS)
LEARNED = "y ~ bs(a, df=4) + ns(b, 2) + poly(c, 2) + cr(z, df=3):scale(t0) + cut(t1, 3) + C(g, sum)"
FITS = {name: partial(method, "y ~ a + b + g", DATA) for name, method in METHODS.items()}
FITS["learned terms"] = partial(rq, LEARNED, DATA)
FITS["fixed effects"] = partial(rq, "y ~ a | g + I(b > 0)", DATA, jackknife=True)
FITS["calibrated"] = partial(METHODS["csa"], "y ~ a + b", DATA, calibrate=True)


def parts(value):
    """The value, and all that is inside it."""
    yield value
    if dataclasses.is_dataclass(value):
        inner = vars(value).values()
    elif isinstance(value, Mapping):
        inner = [*value, *value.values()]
    else:
        inner = value if isinstance(value, list | tuple) else []
    for each in inner:
        yield from parts(each)


def is_plain(value):
    kinds = str | int | float | None | list | tuple | dict | range | np.ndarray | np.generic
    is_data = dataclasses.is_dataclass(value) or isinstance(value, kinds | pd.Index | pd.Series)
    return is_data and not callable(value)


def alone(fit):
    """Its predictor, checked, and sent as a worker would send it."""
    model = model_of(fit)
    assert [part for part in parts([model.predictor, model.fit]) if not is_plain(part)] == []
    sized = [p for p in parts(model.predictor) if isinstance(p, Sized) and not isinstance(p, str)]
    assert max(map(len, sized)) < fit.nobs
    return pickle.loads(pickle.dumps(model.predictor))


@pytest.mark.parametrize("name", FITS)
def test_a_predictor_alone_gives_the_same_bits(name):
    fit = FITS[name]()
    predictor = alone(fit)
    assert_array_equal(predictor.predict(predictor.reader.read(DATA, {})), fit.predict(DATA))


def test_that_of_an_autoregression_holds_no_series():
    fit = tar(DATA.y, max_lag=2)
    predictor = alone(fit)
    assert_array_equal(predictor.predict(predictor.reader.read(DATA.y, {})), fit.predict(DATA.y))


def test_that_of_curves_given_apart_holds_none_of_them():
    fit = flqr("y ~ 1", CURVES.data, curves=CURVES.curves)
    predictor = alone(fit)
    rows = predictor.reader.read(CURVES.data, {"curves": CURVES.curves})
    assert_array_equal(predictor.predict(rows), fit.predict(CURVES.data))
