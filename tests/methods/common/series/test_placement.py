"""A model of a series, live or loaded, gives new rows their right predictions, or refuses."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from qavg import auto, caviar, tar
from qavg.exceptions import DataError
from tests.methods.common.series.cases import returns
from tests.saving.cases import again

DATA = returns(160)[["y"]]
FITTED = 120
MODELS = {
    "caviar": partial(caviar, "y ~ 1", tau=0.2, decay=0.8),
    "auto": partial(auto, "y ~ 1", tau=0.2, series=True),
    "tar": partial(tar, tau=0.2, max_lag=2),
}
LABELLED = {
    "dates": lambda part: part,
    "periods": lambda part: part.to_period("D"),
    "text": lambda part: part.assign(t=part.index.astype(str)).reset_index(drop=True),
    "polars": lambda part: pl.from_pandas(part.rename_axis("t").reset_index()),
    "counts": lambda part: part.assign(t=7 * DATA.index.get_indexer(part.index))[::-1],
    "row numbers": lambda part: part.set_axis(DATA.index.get_indexer(part.index)),
}
LAYOUTS = LABELLED | {"from 0": lambda part: part.reset_index(drop=True)}


def fit_and_file(model, layout):
    options = {"time": "t"} if layout in ("text", "polars", "counts") else {}
    fit = MODELS[model](LAYOUTS[layout](DATA[:FITTED]), **options)
    return fit, again(fit, levels=None)


@pytest.fixture(scope="module")
def fits():
    return {(model, layout): fit_and_file(model, layout) for model in MODELS for layout in LAYOUTS}


def in_time_order(predictions, layout):
    return predictions.to_numpy()[:: -1 if layout == "counts" else 1]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("layout", LABELLED)
@pytest.mark.parametrize(
    ("start", "stop"), [(120, 160), (120, 121), (0, 160), (90, 160), (119, 125)]
)
def test_labelled_rows_may_follow_the_sample_or_overlap_it(fits, model, layout, start, stop):
    expected = fits[model, "dates"][0].predict(DATA).to_numpy()
    new = LAYOUTS[layout](DATA[start:stop])
    later = max(FITTED - start, 0) + (model == "tar" and layout == "row numbers" and start == 119)
    for each in fits[model, layout]:
        found = in_time_order(each.predict(new), layout)
        assert_allclose(found[later:], expected[start + later : stop])
        if stop < len(DATA):
            assert each.predict(new, ahead=True).item() == pytest.approx(expected[stop])


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    model=st.sampled_from(list(MODELS)),
    layout=st.sampled_from(list(LAYOUTS)),
    start=st.sampled_from([0, 3, 60, 110, 119, 120, 121, 130]),
    length=st.sampled_from([2, 10, 30, 160]),
    skipped=st.sampled_from([None, 1, 8]),
)
def test_any_stretch_gets_its_own_predictions_or_none(fits, model, layout, start, length, skipped):
    rows = np.arange(start, min(start + length, len(DATA)))
    if skipped is not None and layout != "from 0":
        rows = np.delete(rows, skipped % len(rows))
    if rows[0] < 3 and rows[0] > 0:  # the recursion would start elsewhere
        return
    expected = fits[model, "dates"][0].predict(DATA).to_numpy()[rows]
    for each in fits[model, layout]:
        try:
            found = in_time_order(each.predict(LAYOUTS[layout](DATA.iloc[rows])), layout)
        except DataError:
            continue
        is_given = ~np.isnan(found)
        assert_allclose(found[is_given], expected[is_given])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("layout", ["dates", "from 0"])
def test_rows_without_labels_are_placed_on_the_users_word(fits, model, layout):
    expected = fits[model, "dates"][0].predict(DATA[FITTED:])
    for each in fits[model, layout]:
        assert_allclose(each.predict({"y": list(DATA.y[FITTED:])}, follows=True), expected)
        if model != "tar":
            with pytest.raises(DataError, match="follows=True"):
                each.predict(DATA[FITTED:].reset_index(drop=True))


@pytest.mark.parametrize("back", range(1, 11))
def test_a_corrected_response_is_used_or_refused(fits, back):
    live, loaded = fits["caviar", "dates"]
    recent = DATA[FITTED - 10 : FITTED].copy()
    recent.iloc[-back] = -8.0
    whole = pd.concat([DATA[: FITTED - 10], recent])
    expected = live.predict(whole, ahead=True).item()
    assert expected != pytest.approx(live.forecast().item())
    assert live.predict(recent, ahead=True).item() == pytest.approx(expected)
    assert loaded.predict(whole, ahead=True).item() == pytest.approx(expected)
    with pytest.raises(DataError, match="other responses"):
        loaded.predict(recent, ahead=True)


def test_rounded_rows_numbered_from_0_are_not_taken_for_the_first_ones():
    rounded = DATA.round().reset_index(drop=True)
    fit = MODELS["caviar"](rounded[:FITTED])
    with pytest.raises(DataError, match="follows=True"):
        fit.predict(rounded[:2])


def test_arrays_follow_a_fit_to_arrays_unless_they_repeat_it():
    X, y = np.ones((160, 1)), DATA.y.to_numpy()
    fit = caviar(y[:FITTED], X[:FITTED], 0.2, decay=0.8)
    assert_allclose(fit.predict(X[FITTED:], y=y[FITTED:]), fit.predict(X, y=y)[FITTED:])
    with pytest.raises(DataError, match="follows=True"):
        fit.predict(X[50:80], y=y[50:80])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("declared", ["index", "freq"])
def test_a_calendar_keeps_its_holidays_in_a_file(model, declared):
    days = pd.offsets.CustomBusinessDay(holidays=["2024-07-04", "2024-12-25", "2024-12-26"])
    dates = pd.date_range(end="2024-12-24", periods=160, freq=days)
    data = DATA.set_axis(dates if declared == "index" else list(dates))
    fit = MODELS[model](data[:155], freq=None if declared == "index" else days)
    for each in (fit, again(fit, levels=None)):
        assert each.predict(data[155:], ahead=True).index.item() == pd.Timestamp("2024-12-27")


def test_a_skipped_day_is_a_holiday_only_if_it_was_one_before():
    dates = pd.bdate_range("2019-12-02", "2021-01-29").drop(["2020-01-01", "2021-01-01"])
    data = returns(len(dates))[["y"]].set_axis(dates)
    fit = MODELS["caviar"](data[:"2020"])
    for each in (fit, again(fit, levels=None)):
        assert_allclose(each.predict(data["2021":]), fit.predict(data)["2021":])
        with pytest.raises(DataError, match="may lack rows"):
            each.predict(data["2021":][1:])


def test_a_daily_forecast_crosses_a_change_of_the_clocks():
    dates = pd.date_range(end="2023-09-01", periods=160, freq="D", tz="America/Santiago")
    assert MODELS["caviar"](DATA.set_axis(dates)).forecast(3).index.day.tolist() == [2, 3, 4]
