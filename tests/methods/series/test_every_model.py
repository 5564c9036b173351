"""What holds for every model of a series: how new rows join, and the common options."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import holdout, rq, stack
from qavg.exceptions import ArgumentError, DataError, DataWarning, EvaluationError
from qavg.results.base import model_of
from tests.methods.series.cases import MODELS, returns

DATA = returns(160)
LAYOUTS = {
    "dates": lambda part: part,
    "periods": lambda part: part.to_period("D"),
    "a column of text": lambda part: part.assign(date=part.index.astype(str)).reset_index(
        drop=True
    ),
    "numbers": lambda part: part.set_axis(DATA.index.get_indexer(part.index)),
    "numbers from 0": lambda part: part.reset_index(drop=True),
    "polars": pl.from_pandas,
}


@pytest.fixture(params=["average", "auto"])
def model(request):
    return MODELS[request.param]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_new_rows_may_follow_the_sample_or_overlap_it(model, layout):
    lay = LAYOUTS[layout]
    reference = model("y ~ x", DATA[20:120], 0.1)
    expected = pd.concat([reference.fittedvalues, reference.predict(DATA[120:])])
    fit = model("y ~ x", lay(DATA[20:120]), 0.1)
    for start, stop in [(120, 160), (120, 121), (20, 120), (20, 160), (90, 160), (20, 23)]:
        assert_allclose(fit.predict(lay(DATA[start:stop])), expected[start - 20 : stop - 20])
    # Rows from before the sample start the recursion earlier.
    assert_allclose(fit.predict(lay(DATA)), reference.predict(DATA))


def test_rounded_rows_numbered_from_0_are_not_taken_for_the_first_ones(model):
    rounded = DATA.round().reset_index(drop=True)
    rounded.loc[120:121, "y"] = rounded.y[:2].to_numpy()
    fit = model("y ~ 1", rounded[:120], 0.1)
    for stop in (121, 160):
        later = rounded[120:stop]
        assert_array_equal(fit.predict(later.reset_index(drop=True)), fit.predict(later))


def test_undated_rows_are_known_again_when_rounded_revised_or_few(model):
    data = DATA.reset_index(drop=True)
    fit = model("y ~ 1", data[:120], 0.1)
    expected = fit.predict(data)
    revised = data.copy()
    revised.loc[116, "y"] += 0.3
    assert_allclose(fit.predict(data.round(4)), expected, atol=1e-3)
    assert_allclose(fit.predict(revised[115:])[:2], expected[115:117])
    assert_allclose(fit.predict(data[118:122].reset_index(drop=True)), expected[118:122])
    later = data[120:].reset_index(drop=True)
    with pytest.warns(DataWarning, match="other responses"):
        assert_allclose(fit.predict(later[1:]), fit.predict(later[1:].reset_index(drop=True)))


def test_closing_times_do_not_let_a_row_see_itself(model):
    fit = model("y ~ 1", DATA[:120], 0.1)
    closing = DATA.set_axis(DATA.index + pd.Timedelta(hours=16))
    with pytest.warns(DataWarning, match="not one of their dates"):
        assert_allclose(fit.predict(closing[100:]), fit.predict(DATA[100:]))
    with pytest.warns(DataWarning, match="date both alike"):
        fit.predict(closing[119:])


def test_the_next_row_needs_no_response(model):
    fit = model("y ~ x", DATA[:120], 0.1)
    assert_allclose(fit.predict(DATA[120:121][["x"]]), fit.predict(DATA[120:])[:1])
    with pytest.raises(DataError, match="earlier values of 'y'"):
        fit.predict(DATA[120:][["x"]])
    with pytest.warns(DataWarning, match="last 3 rows"):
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


def test_rows_that_are_skipped_or_unsorted_are_noticed(model):
    fit = model("y ~ 1", DATA[:120], 0.1)
    with pytest.warns(DataWarning, match="give the rows between"):
        fit.predict(DATA[140:])
    with pytest.warns(DataWarning, match="gap"):
        model("y ~ 1", DATA.drop(DATA.index[40:80]), 0.1)
    with pytest.raises(DataError, match="not in order"):
        fit.predict(DATA[120:][::-1])
    with pytest.raises(DataError, match="not in order"):
        model("y ~ 1", DATA[::-1])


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
    with pytest.raises(DataError, match="at least 20 rows"):
        model("y ~ 1", DATA[:19])
