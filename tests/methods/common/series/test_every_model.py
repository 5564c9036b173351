"""What holds for every model of a series: how new rows join, and the common options."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import holdout, rq, stack
from qavg.exceptions import ArgumentError, DataError, EvaluationError
from tests.cases import model_of
from tests.methods.common.series.cases import MODELS, returns

DATA = returns(160)


@pytest.fixture(params=["average", "auto"])
def model(request):
    return MODELS[request.param]


def test_the_next_row_needs_no_response(model):
    fit = model("y ~ x", DATA[:120], 0.1)
    assert_allclose(fit.predict(DATA[120:121][["x"]]), fit.predict(DATA[120:])[:1])
    with pytest.raises(DataError, match="earlier values of 'y'"):
        fit.predict(DATA[120:][["x"]])
    with pytest.raises(DataError, match="last 3 rows"):
        fit.predict(DATA[120:].assign(y=DATA.y[120:-3]))
    with pytest.raises(ArgumentError, match="next values of the predictors"):
        fit.forecast()
    assert fit.predict(DATA[:0]).empty


def test_a_series_may_stand_for_its_frame(model):
    expected = model("y ~ 1", DATA[:120], 0.1).predict(DATA[120:])
    assert_array_equal(model("y ~ 1", DATA.y[:120], 0.1).predict(DATA.y[120:]), expected)


def test_a_row_with_a_gap_is_passed_over(model):
    data = DATA.copy()
    data.iloc[[0, 50, 130], 0] = np.nan
    data.iloc[[60, 140], 1] = np.nan
    fit = model("y ~ x", data[:120], 0.1)
    predicted = fit.predict(data)
    assert predicted.index[predicted.isna()].equals(data.index[[60, 140]])
    assert_allclose(predicted[fit.fittedvalues.index], fit.fittedvalues)
    clean = data.dropna()
    expected = model("y ~ x", clean[:117], 0.1).predict(clean[117:])
    assert_allclose(predicted[expected.index], expected)


def test_a_gap_in_the_sample_is_passed_over_like_a_missing_response(model):
    gap = DATA.index[40:80]
    expected = model("y ~ 1", DATA.assign(y=DATA.y.drop(gap)), 0.1).forecast()
    assert_array_equal(model("y ~ 1", DATA.drop(gap), 0.1).forecast(), expected)


def test_the_order_of_dated_rows_does_not_matter(model):
    expected = model("y ~ x", DATA[:120], 0.1, half_life=90)
    shuffled = DATA[["y", "x"]].rename_axis("day").reset_index().sample(frac=1, random_state=0)
    past, later = (shuffled[(shuffled.index < 120) == side] for side in (True, False))
    fit = model("y ~ .", past, 0.1, half_life=90, time="day")
    for name in ("fittedvalues", "resid", "cv_predictions"):
        assert getattr(fit, name).index.equals(past.index)
        assert_allclose(getattr(fit, name).sort_index(), getattr(expected, name))
    assert_allclose(fit.predict(later), expected.predict(DATA[120:]).to_numpy()[later.index - 120])
    ahead = fit.forecast(3, predictors=later.loc[[122, 120, 121]])
    assert_allclose(ahead, expected.forecast(3, predictors=DATA[120:123]))
    with pytest.raises(DataError, match="time='day'"):
        model("y ~ x", past)


def test_arrays_a_computed_response_and_an_offset(model):
    expected = model("y ~ x", DATA[:120], 0.1).predict(DATA[120:])
    X = DATA[["x"]].to_numpy()
    y = DATA.y.to_numpy()
    assert_allclose(model(y[:120], X[:120], 0.1).predict(X[120:], y=y[120:]), expected)
    data = DATA.assign(z=np.exp(DATA.y), shifted=DATA.y + DATA.sigma)
    assert_allclose(model("log(z) ~ x", data[:120], 0.1).predict(data[120:]), expected)
    offset = model("shifted ~ x + offset(sigma)", data[:120], 0.1)
    assert_allclose(offset.predict(data[120:]), expected + data.sigma[120:])


@pytest.mark.parametrize("unit", [1e-9, 1e9, -1])
def test_other_units_and_the_other_tail(model, unit):
    expected = model("y ~ x", DATA[:121], 0.1).predict(DATA[121:])
    data = DATA * unit
    fit = model("y ~ x", data[:121], 0.1 if unit > 0 else 0.9)
    assert_allclose(fit.predict(data[121:]) / unit, expected, rtol=1e-6)


@pytest.mark.parametrize("index", ["QS-OCT", "W-FRI", "h", "periods", "numbers"])
def test_forecasts_have_the_next_dates(model, index):
    indexes = {
        "periods": pd.period_range("2000Q1", periods=63, freq="Q"),
        "numbers": pd.RangeIndex(63),
    }
    dates = indexes[index] if index in indexes else pd.date_range("2000", periods=63, freq=index)
    data = DATA[:63].set_axis(dates)
    fit = model("y ~ 1", data[:60], [0.1, 0.9])
    forecasts = fit.forecast(3)
    assert forecasts.index.equals(dates[60:])
    assert getattr(forecasts.index, "freq", None) == getattr(dates, "freq", None)
    assert_allclose(forecasts.iloc[0], fit.predict(data[60:]).iloc[0])


def test_left_out_predictions_come_from_earlier_rows_and_calibrate(model):
    fit = model("y ~ x", DATA, 0.1, calibrate=True)
    resid = (DATA.y - fit.cv_predictions).dropna()
    assert resid.index.equals(DATA.index[48:])
    assert fit.shift == pytest.approx(np.sort(resid)[10])
    assert_allclose(fit.predict(), model("y ~ x", DATA, 0.1).predict() + fit.shift)


def test_intervals_follow_the_volatility(model):
    covered = []
    for seed in range(4):
        data = returns(3000, seed)
        limits = model("y ~ 1", data[:1000]).predict_interval(data[1000:], level=0.8)
        assert (limits.upper - limits.lower).corr(data.sigma[1000:]) > 0.7
        covered.append(data.y[1000:].between(limits.lower, limits.upper).mean())
    assert np.mean(covered) == pytest.approx(0.8, abs=0.05)


def test_a_bootstrap_draw_keeps_every_row_in_the_recursion(model):
    fit = model("y ~ x", DATA[:120], 0.2, half_life=60)
    band = fit.bootstrap(6, block=5).predict_band(DATA[120:])
    assert (band.lower < band.upper).all()
    inner = model_of(fit)
    once_each = inner.refit(inner.method.resample(inner.design, np.ones(120, int)))
    assert_allclose(once_each.resid, fit.resid, atol=1e-9)
    assert len(inner.method.resample(inner.design, np.arange(120) % 2)) == 120


def test_it_prints_plots_and_pickles(model):
    fit = model("y ~ 1", DATA[:120], [0.1, 0.5, 0.9], n_jobs=2)
    assert "120" in str(fit.summary())
    assert "120" in fit[0.1].summary().as_html()
    assert_allclose(fit[0.1].plot().lines[1].get_ydata(), fit[0.1].fittedvalues)
    assert fit.plot_fan(steps=3).collections
    assert set(fit.tidy()["tau"]) == {0.1, 0.5, 0.9}
    assert_array_equal(model("y ~ 1", DATA[:120], fit.tau, n_jobs=1).predict(), fit.predict())
    predictor = pickle.loads(pickle.dumps(model_of(fit[0.1]).predictor))
    later = predictor.reader.read(DATA[120:], {})
    assert_array_equal(predictor.values(later), fit[0.1].predict(DATA[120:]))


def test_what_breaks_up_a_series_is_refused(model):
    with pytest.raises(EvaluationError, match="Use backtest"):
        holdout(model, "y ~ x", DATA, train_size=100, repeats=2)
    for data in (DATA, DATA.reset_index(drop=True)):
        with pytest.raises(EvaluationError, match="continues a series"):
            stack([rq, model], "y ~ x", data)
    panel = DATA.assign(firm=np.repeat([1, 2], 80), year=np.tile(range(1900, 1980), 2))
    for formula in ("y ~ x", "y ~ x | firm"):
        with pytest.raises(DataError, match="one series"):
            model(formula, panel.reset_index(drop=True))
    with pytest.raises(DataError, match="at least .* rows"):
        model("y ~ 1", DATA[: 2 if model is MODELS["auto"] else 19])
