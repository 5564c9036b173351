"""The next value after newer rows, from a fit and from its file."""

from functools import partial

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from qavg import auto, backtest, caviar
from qavg.exceptions import ArgumentError, DataError
from tests.cases import sample
from tests.saving.cases import again

DAYS = sample(160).set_axis(pd.bdate_range("2021-01-04", periods=160, name="day"))
FITTED = 120  # the last of these is a Friday
LEVELS = [0.05, 0.1, 0.5]


@pytest.fixture(scope="module", params=[partial(caviar, decay=0.8), partial(auto, series=True)])
def both(request):
    fit = request.param("y ~ 1", DAYS.iloc[:FITTED], LEVELS)
    return fit, again(fit, levels=None)


@pytest.mark.parametrize(
    ("start", "stop"), [(120, 121), (120, 125), (120, 159), (90, 130), (0, 130)]
)
def test_ahead_is_the_prediction_of_the_next_row(both, start, stop):
    expected = both[0].predict(DAYS.iloc[FITTED:]).iloc[[stop - FITTED]]
    for model in both:
        found = model.predict(DAYS.iloc[start:stop], ahead=True)
        assert_frame_equal(found, expected, check_freq=False, check_index_type=False)


def test_without_newer_rows_it_is_the_forecast(both):
    fit, loaded = both
    shortfall = fit.expected_shortfall(pd.DataFrame(index=fit.forecast().index), 0.1)
    for model in both:
        assert_frame_equal(model.predict(ahead=True), fit.forecast(), check_freq=False)
        assert_allclose(model.expected_shortfall(tau=0.1, ahead=True), shortfall)
    assert_frame_equal(fit.predict(ahead=False), fit.predict())
    with pytest.raises(DataError, match="ends within"):
        loaded.predict(DAYS.iloc[50:100], ahead=True)
    with pytest.raises(ArgumentError, match="ahead=True"):
        loaded.forecast(DAYS)


def test_days_that_are_left_out_are_refused(both):
    for model in both:
        with pytest.raises(DataError, match="may lack rows"):
            model.predict(DAYS.iloc[[FITTED + 2]])
        with pytest.raises(DataError, match="may lack rows"):
            model.predict(DAYS.iloc[FITTED:].drop(DAYS.index[130:145]))


def test_a_loaded_model_knows_its_last_day_under_another_clock_or_unit(both):
    fit, loaded = both
    closes = DAYS.set_axis(DAYS.index + pd.Timedelta(hours=16)).iloc[100:130]
    assert_allclose(loaded.predict(closes, ahead=True), fit.predict(DAYS.iloc[120:130], ahead=True))
    with pytest.raises(DataError, match="units"):
        loaded.predict(DAYS[["y"]].iloc[100:130] / 100, ahead=True)


def test_steps_ahead_with_predictors_are_those_of_a_backtest():
    method = partial(caviar, decay=0.5)
    fit = method("y ~ a", DAYS.iloc[:FITTED], 0.2)
    later = DAYS.iloc[FITTED : FITTED + 3]
    tested = backtest(method, "y ~ a", DAYS.iloc[: FITTED + 4], 0.2, window=FITTED, horizon=3)
    found = fit.forecast(3, predictors=later[["a"]])
    assert list(found.index) == list(later.index)
    assert found.iloc[-1] == pytest.approx(tested.predictions.iloc[0, 0])
    assert found.iloc[0] == pytest.approx(fit.predict(later).iloc[0])
    for call in (lambda: fit.predict(ahead=True), lambda: fit.forecast(2, predictors=later)):
        with pytest.raises(ArgumentError, match="next values of the predictors"):
            call()


def test_a_last_row_without_its_response_is_refused(both):
    for model in both:
        with pytest.raises(DataError, match="no value of 'y'"):
            model.predict(DAYS.iloc[[FITTED]].rename(columns={"y": "Y"}), ahead=True)


@pytest.mark.parametrize("zones", [(None, "Asia/Tokyo"), ("America/New_York", None)], ids=str)
@pytest.mark.parametrize("start", [FITTED - 1, FITTED])
def test_dates_with_and_without_a_zone_are_local_times(zones, start):
    own, new = (DAYS.tz_localize(zone) for zone in zones)
    fit = caviar("y ~ 1", own.iloc[:FITTED], 0.2, decay=0.8)
    expected = fit.predict(own.iloc[FITTED:]).iloc[1]
    for model in (fit, again(fit, levels=None)):
        found = model.predict(new.iloc[start : FITTED + 1], ahead=True)
        assert found.to_dict() == {new.index[FITTED + 1]: pytest.approx(expected)}
