"""Units never change a choice, and weights that could mean two things get a warning."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import csa, jma, lasso, rq, screen, tar
from qavg.exceptions import DataError
from tests.cases import CURVE, METHODS, sample, with_extras

F = "y ~ a + b + c"
EVERY = METHODS | {
    "qric": partial(jma, criterion="qric"),
    "sbic": partial(jma, criterion="sbic"),
    "lasso cv": partial(lasso, alpha="cv"),
    "mean threshold": lambda formula, data, _: METHODS["threshold"](formula, data, None),
}
every_method = pytest.mark.parametrize("method", EVERY.values(), ids=EVERY)
units = pytest.mark.parametrize("unit", [1e-40, 1e-13, 1e16, 1e40])


@every_method
@units
def test_the_units_of_the_response(method, unit):
    data = with_extras(sample())
    plain, scaled = method(F, data, 0.3), method(F, data.assign(y=data.y * unit), 0.3)
    assert_allclose(scaled.fittedvalues / unit, plain.fittedvalues, atol=1e-7)
    assert_allclose(scaled.cv_predictions / unit, plain.cv_predictions, atol=1e-7)


@every_method
@units
def test_the_units_of_the_predictors(method, unit):
    data = with_extras(sample())
    scaled = data.assign(b=data.b / unit)
    scaled[["a", "z", *CURVE]] *= unit
    assert_allclose(method(F, scaled, 0.3).fittedvalues, method(F, data, 0.3).fittedvalues, 0, 1e-7)


@pytest.mark.parametrize("unit", [1e200, 1e141, 1e-141, 1e-200])
def test_a_scale_at_which_floats_fail_is_refused(data, unit):
    with pytest.raises(DataError, match="'a' is .* Change its units"):
        rq(F, data.assign(a=data.a * unit))


COUNTING = {
    "lasso": lasso,
    "screen": screen,
    "bic": partial(jma, criterion="bic"),
    "csa average": METHODS["csa average"],
    "calibration": partial(csa, calibrate=True),
    "threshold": METHODS["threshold"],
    "flqr": partial(METHODS["flqr"], center="bic"),
    "tar": lambda _, data, **options: tar(data.y, max_lag=1, **options),
}
SURVEY = np.random.default_rng(0).integers(200, 900, 60)


@pytest.mark.parametrize("method", COUNTING.values(), ids=COUNTING)
def test_whole_weights_count_only_by_their_ratios(method):
    data = with_extras(sample())
    one, other = (method(F, data, weights=SURVEY / unit) for unit in (1, np.pi))
    assert_allclose(one.fittedvalues, other.fittedvalues, atol=1e-9)


@pytest.mark.parametrize("method", [rq, csa, jma, partial(lasso, alpha=0.05)])
def test_elsewhere_the_scale_of_the_weights_does_not_matter(data, method):
    whole, shares = (method(F, data, weights=w) for w in (SURVEY, SURVEY / SURVEY.sum()))
    assert_allclose(whole.fittedvalues, shares.fittedvalues, atol=1e-9)
