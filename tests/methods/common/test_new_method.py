"""The manual's toy method, put in a folder of its own, gets all that the others have."""

import importlib
import re
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qavg.methods
from qavg import backtest, holdout, rq
from tests.manual import ROOT

FORMULA = "y ~ a + b + g"
SHARE = 0.8


@pytest.fixture(scope="module")
def shrink(tmp_path_factory):
    page = (ROOT / "vignettes" / "reference" / "contributing.md").read_text(encoding="utf-8")
    files = dict(re.findall(r"```py\n# (\w+\.py)\n(.*?)```", page, re.DOTALL))
    assert list(files) == ["algorithm.py", "api.py"]
    folder = tmp_path_factory.mktemp("methods") / "shrink"
    folder.mkdir()
    for name, code in {"__init__.py": "", **files}.items():
        (folder / name).write_text(code, encoding="utf-8")
    qavg.methods.__path__.append(str(folder.parent))
    yield importlib.import_module("qavg.methods.shrink.api").shrink
    qavg.methods.__path__.pop()
    for name in [name for name in sys.modules if name.startswith("qavg.methods.shrink")]:
        del sys.modules[name]


def by_hand(train, test, tau, **options):
    full = rq(FORMULA, train, tau, **options).predict(test)
    plain = rq("y ~ 1", train, tau, **options).predict(test)
    return SHARE * full + (1 - SHARE) * plain


def left_out_by_hand(data, tau):
    return pd.concat([by_hand(data.drop(row), data.loc[[row]], tau) for row in data.index])


def test_it_predicts_at_several_quantiles(shrink, data):
    predicted = shrink(FORMULA, data[:50], [0.25, 0.6]).predict(data[50:])
    for tau in (0.25, 0.6):
        assert_allclose(predicted[tau], by_hand(data[:50], data[50:], tau))


def test_it_has_a_summary_and_a_plot(shrink, data):
    for tau in (0.5, [0.25, 0.6]):
        fit = shrink(FORMULA, data, tau)
        assert "Shrunken Quantile Regression" in fit.summary().as_text()
        assert len(np.ravel(fit.plot())[0].patches) == 5


def test_it_is_calibrated_on_its_left_out_residuals(shrink, data):
    fit = shrink(FORMULA, data, 0.1, calibrate=True)
    left_out = left_out_by_hand(data, 0.1)
    assert_allclose(fit.cv_predictions, left_out)
    assert fit.shift == pytest.approx(np.sort(data.y - left_out)[5])  # rank 0.1 * 61, rounded down


def test_its_interval_is_that_of_its_calibrated_tails(shrink, data):
    interval = shrink(FORMULA, data).predict_interval(data[:5], level=0.8)
    for end, tau, place in (("lower", 0.1, 5), ("upper", 0.9, -6)):
        shift = np.sort(data.y - left_out_by_hand(data, tau))[place]
        assert_allclose(interval[end], by_hand(data, data[:5], tau) + shift)


def test_its_bootstrap_refits_it_to_the_draws_that_rq_gets(shrink, data):
    ours = shrink(FORMULA, data).bootstrap(20).params
    expected = SHARE * rq(FORMULA, data).bootstrap(20).params
    expected["Intercept"] += (1 - SHARE) * rq("y ~ 1", data).bootstrap(20).params["Intercept"]
    assert_allclose(ours, expected, atol=1e-12)


def test_it_goes_into_a_backtest_and_a_holdout(shrink, data):
    forecasts = backtest(shrink, FORMULA, data, 0.3, window=50).predictions["shrink"]
    expected = [by_hand(data[row - 50 : row], data[row : row + 1], 0.3) for row in range(50, 60)]
    assert_allclose(forecasts, pd.concat(expected))
    split = holdout(shrink, FORMULA, data, 0.3, train_size=45, repeats=1).predictions.loc[0]
    assert_allclose(split["shrink"], by_hand(data.drop(split.index), data.loc[split.index], 0.3))
