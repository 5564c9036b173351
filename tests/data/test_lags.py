import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qavg import add_lags, backtest, rq, screen, tar
from qavg.exceptions import DataError

MONTHS = pd.date_range("2000", periods=40, freq="MS")


@pytest.fixture
def series():
    return pd.DataFrame({"date": MONTHS, "y": np.random.default_rng(0).normal(size=40)})


def test_lags_stay_within_the_units_of_a_panel():
    panel = pd.DataFrame({"unit": list("abab"), "date": MONTHS[[0, 0, 1, 1]], "y": [1, 2, 3, 4]})
    for data in (panel, panel.set_index(["unit", "date"]), panel.set_index("date")):
        assert_array_equal(add_lags(data, "y", by="unit").y_lag1, [np.nan, np.nan, 1, 2])
        with pytest.raises(DataError, match="panel|one row a date"):
            add_lags(data, "y")


def test_a_column_of_dates_decides_the_order(series):
    backwards = series[::-1].reset_index(drop=True)
    for call in (add_lags, lambda data: backtest(rq, "y ~ 1", data, window=38)):
        with pytest.raises(DataError, match="not in order"):
            call(backwards)
    assert_array_equal(add_lags(backwards.sort_values("date"), "y").y_lag1, series.y.shift())


@pytest.mark.parametrize(
    ("index", "after"),
    [
        (MONTHS.astype(str), pd.Timestamp("2003-05-01")),
        (MONTHS.date, pd.Timestamp("2003-05-01")),
        (MONTHS.strftime("%Y-%m"), pd.Period("2003-05")),
        (1900 + np.arange(40) / 4, 1910),
    ],
)
def test_dates_held_as_text_objects_or_numbers(series, index, after):
    y = series.y.set_axis(index)
    assert tar(y, max_lag=1).forecast().index.item() == after
    assert tar(y.drop(y.index[9]).rename_axis("t"), max_lag=1, time="t").nobs == 37


QUARTERS = pd.period_range("2020Q1", periods=6, freq="Q", name="quarter")
RAGGED = pd.DataFrame({"y": range(6), "late": [10, 11, 12, 13, np.nan, np.nan]}, QUARTERS)


def test_rows_beyond_the_data_have_the_latest_values():
    lagged = add_lags(RAGGED, lags=[2, 3], extend=True, ragged=True)
    assert list(lagged.index) == list(pd.period_range("2020Q1", periods=8, freq="Q"))
    assert lagged.index.name == "quarter"
    last = lagged.iloc[-1].dropna().to_dict()
    assert last == {"y_lag2": 5, "y_lag3": 4, "late_lag4": 13, "late_lag5": 12}


@pytest.mark.parametrize("dates", [QUARTERS, QUARTERS.astype(str), QUARTERS.to_timestamp()])
def test_a_column_of_dates_is_extended_too(dates):
    data = pd.DataFrame({"date": dates, "id": 2**60 + np.arange(6), "y": np.arange(6.0)})
    lagged = add_lags(data, "y", extend=True)
    assert list(lagged.index) == list(range(7))
    assert pd.Period(lagged["date"].iloc[-1], "Q") == QUARTERS[-1] + 1
    assert lagged["id"].iloc[5] == 2**60 + 5
    assert lagged["y_lag1"].iloc[-1] == 5


def test_each_unit_is_extended_from_its_own_last_date():
    data = pd.DataFrame({"id": list("bab"), "month": [202012, 202011, 202011], "y": [1.0, 2, 3]})
    lagged = add_lags(data, time="month", by="id", extend=True)
    expected = [["a", 202012, 2], ["b", 202101, 1]]
    assert lagged[["id", "month", "y_lag1"]].values[3:].tolist() == expected
    indexed = add_lags(data.set_index(["id", "month"]), time="month", by="id", extend=True)
    assert indexed.reset_index().equals(lagged)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y", "%Y-%m-%d"])
def test_new_dates_read_as_the_old_ones_do(form):
    days = pd.date_range("2020-01-20", periods=13).strftime(form)
    data = pd.DataFrame({"day": days[:-1], "y": 1.0})
    assert list(add_lags(data, time="day", extend=True)["day"]) == list(days)


def test_a_row_to_predict_draws_no_warning_from_a_wide_fit():
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 60))).add_prefix("s")
    lagged = add_lags(series, extend=True).iloc[1:]
    data = lagged.filter(like="_lag").assign(y=lagged["s0"])
    assert screen("y ~ .", data).predict(data.tail(1)).notna().all()


@pytest.mark.parametrize("index", [QUARTERS.astype(str), range(202001, 202007), list("abcdef")])
def test_the_labels_that_were_given_stay(index):
    data = RAGGED.set_axis(index)
    lagged = add_lags(data, "y", extend=True).assign(again=data.y)
    assert list(lagged["again"].iloc[:-1]) == list(data.y)


def test_a_year_and_its_quarter_are_continued_together():
    data = pd.DataFrame({"year": np.repeat([2020, 2021], 4), "quarter": [1, 2, 3, 4] * 2, "y": 1.0})
    expected = {"year": 2022, "quarter": 1, "y_lag1": 1}
    assert add_lags(data, "y", extend=True).iloc[-1].dropna().to_dict() == expected
    other = data.set_axis(["a", "b", "y"], axis=1)[::-1]
    assert list(add_lags(other, time=["a", "b"], extend=True).iloc[-1].dropna()) == [2022, 1, 1]


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["202010", "202011", "202012"], "202101"),
        (["2018", "2019", "2020"], "2021"),
        (pd.Categorical(["2020Q2", "2020Q3", "2020Q4"]), "2021Q1"),
        (np.int8([125, 126, 127]), 128),
    ],
    ids=str,
)
def test_an_added_time_is_spelled_as_the_others(times, following):
    table = pd.DataFrame({"t": times, "y": [1.0, 2, 3]}, [1.0, 2, 3])
    longer = add_lags(table, time="t", extend=True)
    assert longer.t[4.0] == following
    assert add_lags(longer[["t", "y"]], time="t").equals(longer)
