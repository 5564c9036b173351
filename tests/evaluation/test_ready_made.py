"""`score`: how it reads forecasts, and that it then is a backtest's result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qavg import backtest, check_loss, rq, score
from qavg.exceptions import ArgumentError, DataError, DataWarning
from tests.methods.common.series.cases import returns

DATA = returns(120)
Y = DATA.y
TRUTH = (-1.2816 * DATA.sigma).rename("truth")
FORMULAS = {"a": "y ~ x", "b": "y ~ sigma"}


@pytest.mark.parametrize("is_panel", [False, True])
def test_a_backtests_own_forecasts_get_its_scores_and_tests(is_panel):
    data = DATA
    if is_panel:
        data = DATA.set_axis(pd.MultiIndex.from_product([range(3), DATA.index[:40]]))
    taus = [0.1, 0.8]
    ran = backtest(rq, FORMULAS, data, taus, window=15, horizon=2, refit_every=9, shortfall=True)
    more = {"benchmark": ran.benchmark, "shortfall": ran.shortfall}
    scored = score(data.y, ran.predictions, taus, horizon=2, **more)
    for name in ("scores", "predictions", "shortfall"):
        assert_frame_equal(getattr(scored, name), getattr(ran, name), check_freq=False)
    for name in ("coverage_tests", "diebold_mariano", "confidence_set"):
        assert_frame_equal(getattr(scored, name)(), getattr(ran, name)())
    assert type(scored[0.1]) is type(ran[0.1])
    assert scored[0.1].plot().lines


@pytest.mark.parametrize(
    "forecasts",
    [
        TRUTH,
        TRUTH[::-1],
        TRUTH.to_numpy(),
        TRUTH.to_numpy()[:, None],
        TRUTH.tolist(),
        TRUTH.to_frame(),
        pl.from_pandas(TRUTH.to_frame()),
        {"mine": TRUTH.to_frame()},
        {0.1: TRUTH, 0.5: 0 * TRUTH},
        {"mine": pd.DataFrame({0.5: 0 * TRUTH, 0.1: TRUTH})},
    ],
)
def test_forms_of_forecasts(forecasts):
    result = score(Y, forecasts, 0.1)
    assert result.scores["loss"].item() == pytest.approx(check_loss(Y, TRUTH, 0.1))
    assert result.predictions.index.equals(Y.index)


def test_names_labels_and_the_benchmark():
    fit = rq("y ~ sigma", DATA, [0.1, 0.9])
    result = score(Y.to_numpy(), {"rq": fit.predict(), "mine": {0.1: TRUTH, 0.9: -TRUTH}}, fit.tau)
    assert list(result[0.9].predictions) == ["rq", "mine"]
    assert result.actual.index.equals(Y.index)
    assert_allclose(result[0.1].scores.loc["rq", "r2"], fit[0.1].prsquared)
    assert "hindsight" in str(result.summary())
    assert score(Y, 0 * Y, None).scores["loss"].item() == pytest.approx((Y**2).mean())


def test_rows_are_matched_by_label_and_the_others_counted():
    result = score(Y[:100], {"a": TRUTH[30:], "b": TRUTH.mask(np.arange(120) == 50)}, 0.1)
    assert result.actual.index.equals(Y.index[30:100].delete(20))
    assert_allclose(result.predictions["a"], TRUTH[result.actual.index])
    assert dict(result.summary().facts)["Rows dropped"] == 31
    with pytest.raises(DataError, match="lack the response or a forecast"):
        score(Y, TRUTH[30:], 0.1, missing="raise")


def test_labels_that_would_match_the_wrong_rows_are_refused():
    numbered = Y.reset_index(drop=True)
    from_zero = TRUTH[40:].reset_index(drop=True)
    for actual in (numbered, numbered[40:], Y):
        with pytest.raises(DataError, match="cannot be matched"):
            score(actual, from_zero, 0.1)
    with pytest.raises(DataError, match="cannot be matched"):
        score(Y[40:].reset_index(drop=True), TRUTH.reset_index(drop=True)[40:], 0.1)
    with pytest.raises(DataError, match="one value for each"):
        score(Y, from_zero.to_numpy(), 0.1)
    with pytest.raises(DataError, match="not in order"):
        score(numbered[::-1], TRUTH.reset_index(drop=True), 0.1)


def test_dates_put_the_responses_in_order():
    expected = score(Y, TRUTH, 0.1).coverage_tests()
    order = np.random.default_rng(0).permutation(len(Y))
    assert_allclose(score(Y.iloc[order], TRUTH, 0.1).coverage_tests(), expected)
    arrays = score(Y.to_numpy()[order], TRUTH.to_numpy()[order], 0.1, time=Y.index[order])
    assert_allclose(arrays.coverage_tests(), expected)


def test_index_levels_are_matched_by_name_and_the_dates_among_them_are_asked_for():
    index = pd.MultiIndex.from_product([range(10), range(10)], names=["id", "wave"])
    actual, forecasts = (own[:100].set_axis(index) for own in (Y, TRUTH))
    result = score(actual, forecasts.swaplevel(), 0.1)
    assert result.scores.loss.item() == pytest.approx(check_loss(actual, forecasts, 0.1))
    assert result.scores.loss_se.isna().all()
    assert "time=" in str(result.summary())
    assert score(actual, forecasts, 0.1, time="wave").scores.loss_se.notna().all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quantiles_as_columns_may_reach_from_0_to_1(dtype):
    levels = np.array([0, 0.1, 0.9, 1], dtype)
    forecasts = pd.DataFrame([[-9, -1.3, 1.3, 9]] * len(Y), Y.index, levels)
    loss = score(Y, forecasts, forecasts.columns[1:3])[0.1].scores.loss.item()
    assert loss == pytest.approx(check_loss(Y, -1.3, 0.1))


def test_a_value_at_risk_given_as_a_loss_is_noticed():
    with pytest.warns(DataWarning, match="reverse their sign"):
        score(Y, -TRUTH, 0.1)
    with pytest.raises(DataError, match="less extreme"):
        score(Y, TRUTH, 0.1, shortfall=-1.4 * TRUTH)


def test_a_number_is_a_constant_forecast():
    assert score(Y, -1.3, 0.1).scores["loss"].item() == pytest.approx(check_loss(Y, -1.3, 0.1))


def test_other_refusals():
    with pytest.raises(DataError, match="more than once"):
        score(Y.iloc[[0, *range(50)]], -1.3, 0.1, by=np.zeros(51))
    with pytest.raises(ArgumentError, match="which is which"):
        score(Y, TRUTH, [0.1, 0.2])
    with pytest.raises(ArgumentError, match="not among them"):
        score(Y, {0.05: TRUTH}, 0.1)
    with pytest.raises(ArgumentError, match="is taken"):
        score(Y, {"benchmark": TRUTH}, 0.1)
    with pytest.raises(ArgumentError, match="a column for each"):
        score(Y, {"a": TRUTH, "b": TRUTH}, 0.1, shortfall=2 * TRUTH)
    with pytest.raises(DataError, match="infinite"):
        score(Y, TRUTH / 0, 0.1)


def test_index_levels_with_other_names_are_not_matched_by_guess():
    index = pd.MultiIndex.from_product([range(6), range(6)], names=["firm", "t"])
    y = pd.Series(np.sin(np.arange(36)), index)
    with pytest.raises(DataError, match="index levels"):
        score(y, y.swaplevel().rename_axis(["period", "id"]), 0.5, time="t", by="firm")


def test_an_index_of_one_level_is_a_plain_one():
    y = pd.Series(np.sin(np.arange(36)), pd.date_range("2020", periods=36))
    nested = y.set_axis(pd.MultiIndex.from_arrays([y.index]))
    for actual, forecasts in [(y, nested[::-1]), (nested, y)]:
        assert score(actual, forecasts + 1, 0.5).scores.loss.item() == pytest.approx(0.5)
