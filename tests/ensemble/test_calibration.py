from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import csa, flqr, jma, lasso, screen
from qavg.exceptions import DataError
from tests.cases import CURVE, sample, with_extras


@pytest.mark.parametrize("method", [csa, jma, screen, lasso, flqr])
@pytest.mark.parametrize(
    ("n", "tau", "ranks"),
    [(60, 0.1, [6]), (60, 0.9, [55]), (59, 0.1, [6]), (59, 0.9, [54]), (60, 0.5, [30, 31])],
)
def test_calibration_shifts_by_the_outward_order_statistic(method, n, tau, ranks):
    data, more = with_extras(sample(n)), {"curves": CURVE} if method is flqr else {}
    plain, fit = (method("y ~ a + b", data, tau, calibrate=flag, **more) for flag in (False, True))
    ordered = np.sort(data.y - plain.cv_predictions)
    assert fit.shift == pytest.approx(ordered[np.array(ranks) - 1].mean(), abs=1e-12)
    assert_allclose(fit.predict(data), plain.predict(data) + fit.shift)
    assert_allclose(fit.resid, plain.resid - fit.shift)
    assert "Calibration shift" in str(fit.summary())


def test_calibration_says_how_many_rows_it_needs(data):
    with pytest.raises(DataError, match="at least 99 left-out rows, but there are 60"):
        csa("y ~ .", data, 0.01, calibrate=True)


def test_a_copy_with_another_shift_predicts_with_it(data):
    plain = csa("y ~ a + b", data, 0.1)
    undone = replace(csa("y ~ a + b", data, 0.1, calibrate=True), shift=0.0)
    assert_allclose(undone.predict(data), plain.predict(data))
    assert_allclose(replace(plain, shift=2.0).resid, plain.resid - 2)
