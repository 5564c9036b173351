"""Changing the rows from t on changes no forecast up to t, to the last bit."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_array_equal

from qavg import backtest, caviar, csa, rq, tar
from tests.methods.common.series.cases import FOLLOW, MODELS, changed_from, returns

DATA = returns(84)
WINDOW = 60
CHEAP = {
    "caviar": MODELS["symmetric"],
    "calibrated": partial(caviar, decay=0.8, calibrate=True, half_life=30),
    "csa": partial(csa, half_life=20),
    "tar": partial(tar, max_lag=1, half_life=40),
    "hidden": lambda *call: SimpleNamespace(
        predict=partial(caviar(*call, decay=0.8).predict, follows=True)
    ),
}
SCHEDULES = [
    {"refit_every": 7},
    {"refit_every": 7, "horizon": 3},
    {"refit_every": 5, "expanding": True, "shortfall": True},
]


def changed(t, horizon=1):
    """Row t's own predictors are known, and so are the responses up to a horizon before it."""
    return changed_from(changed_from(DATA, t - horizon + 1, ["y"]), t + 1, ["x"])


@pytest.fixture(scope="module")
def fits():
    options = [{}, {"calibrate": True, "half_life": 25}]
    return [
        model("y ~ x", DATA[:WINDOW], 0.2, **own) for model in MODELS.values() for own in options
    ]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(t=st.integers(WINDOW, 82), start=st.sampled_from([0, 30, WINDOW]), dated=st.booleans())
def test_predictions(fits, t, start, dated):
    follows = {} if dated else {"follows": True}
    start = start if dated else WINDOW
    one, other = (
        each[start:] if dated else each[start:].to_dict("list") for each in (DATA, changed(t))
    )
    for fit in fits:
        before = fit.predict(one, **follows).to_numpy()
        after = fit.predict(other, **follows).to_numpy()
        assert_array_equal(after[: t + 1 - start], before[: t + 1 - start])
        assert after[t + 1 - start] != before[t + 1 - start]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("t", [25, 47, 72])
def test_left_out_predictions(name, t):
    before, after = (MODELS[name]("y ~ x", data, 0.1).cv_predictions for data in (DATA, changed(t)))
    assert_array_equal(after[: t + 1], before[: t + 1])
    assert after.iloc[t + 1] != before.iloc[t + 1]


def check(methods, t, options):
    horizon = options.get("horizon", 1)
    before, after = (
        backtest(methods, "y ~ x", data, 0.2, window=WINDOW, **options)
        for data in (DATA, changed(t, horizon))
    )
    date = DATA.index[t]
    assert_array_equal(after.predictions[:date], before.predictions[:date])
    assert_array_equal(after.benchmark[:date], before.benchmark[:date])
    assert (after.predictions.iloc[-1] != before.predictions.iloc[-1]).all()
    if before.shortfall is not None:
        assert_array_equal(after.shortfall[:date], before.shortfall[:date])


@pytest.mark.parametrize("options", SCHEDULES, ids=str)
@pytest.mark.parametrize("t", [67, 72])
def test_backtests(options, t):
    methods = CHEAP | {"auto": FOLLOW, "best": caviar}
    if "shortfall" in options:  # its quantiles are too far out to calibrate on so few rows
        del methods["calibrated"]
    check(methods, t, options)


@pytest.mark.parametrize("horizon", [1, 2])
def test_adaptive_backtests(horizon):
    options = {"refit_every": 6, "adaptive": True, "shortfall": True, "horizon": horizon}
    check({"rq": rq, "caviar": MODELS["symmetric"]}, 70, options)


def test_a_panel_that_forgets():
    panel = DATA.reset_index(drop=True).assign(firm=np.arange(84) % 4, year=np.arange(84) // 4)
    later = changed_from(panel, 4 * 16, ["y"])
    before, after = (
        backtest(partial(rq, half_life=5), "y ~ x | firm", data, window=12, refit_every=3)
        for data in (panel, later)
    )
    assert_array_equal(after.predictions.loc[: 4 * 17 - 1], before.predictions.loc[: 4 * 17 - 1])
    assert not after.predictions.equals(before.predictions)
