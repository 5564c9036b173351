"""Order and gaps are found in every way of holding dates, by every function that needs them."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, TimeSeriesSplit

from qavg import add_lags, backtest, compare, jma, rq, tar
from qavg.exceptions import DataError, DataWarning

N = 48
Y = np.random.default_rng(0).normal(size=N)
DAYS = pd.date_range("2021-10-20", periods=N)  # over a new month, and a change of clocks
MONTHS = pd.date_range("1998-07-01", periods=N, freq="MS")
QUARTERS = pd.period_range("1995Q3", periods=N, freq="Q")
HOURS = pd.date_range("2021-10-30", periods=N, freq="h", tz="Europe/Paris")
SPELLINGS = {
    "timestamps": DAYS,
    "seconds": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "zoned text": DAYS.tz_localize("Europe/Paris").astype(str),
    "zoned hours": HOURS,
    "zoned hours as text": HOURS.astype(str),
    "date objects": DAYS.date,
    "datetime objects": pd.Index(DAYS.to_pydatetime(), dtype=object),
    "arrow timestamps": pd.array(DAYS, "timestamp[ms][pyarrow]"),
    "arrow dates": pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
    "arrow text": pd.array(DAYS.astype(str), pd.ArrowDtype(pa.string())),
    "categories": pd.Categorical(DAYS.strftime("%d/%m/%Y")),
    "day numbers": DAYS.strftime("%Y%m%d").astype(int),
    "month numbers": MONTHS.strftime("%Y%m").astype(int),
    "periods": QUARTERS,
    "period objects": QUARTERS.astype(object),
    "durations": pd.timedelta_range(0, periods=N, freq="15min"),
    "weeks": pd.date_range("2020-06-01", periods=N, freq="W-MON").strftime("%G-W%V"),
}
SPELLINGS |= {
    form: DAYS.strftime(form)
    for form in ("%Y-%m-%d", "%Y/%m/%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y")
}
SPELLINGS |= {form: MONTHS.strftime(form) for form in ("%Y-%m", "%YM%m", "%b %Y", "%m/%d/%y")}
SPELLINGS |= {form: QUARTERS.strftime(form) for form in ("%YQ%q", "%Y q%q", "Q%q %Y", "%qQ%Y")}
SPELLINGS |= {form: DAYS.strftime(form) for form in ("%Y-%m-%d %H:%M:%S UTC", "%a, %d %b %Y")}
SPELLINGS |= {form: MONTHS.strftime(form) for form in ("%b%Y", "%Y M%m")}
SPELLINGS |= {"short years": QUARTERS.strftime("%yQ%q"), "floats": SPELLINGS["day numbers"] * 1.0}
spellings = pytest.mark.parametrize("dates", SPELLINGS.values(), ids=SPELLINGS)
places = pytest.mark.parametrize("place", ["index", "column"])
CALLS = {
    "add_lags": partial(add_lags, columns="y"),
    "backtest": partial(backtest, rq, "y ~ 1", window=N - 4),
    "backtest of tar": partial(backtest, partial(tar, max_lag=1), "y ~ 1", window=N - 4),
    "compare": partial(compare, "y ~ x", window=N - 2),
}


def dated(dates, place, rows=slice(None)):
    table = pd.DataFrame({"date": dates, "y": Y, "x": np.sin(np.arange(N))}).iloc[rows]
    return table.set_index("date") if place == "index" else table.reset_index(drop=True)


@spellings
@places
def test_rows_in_order_are_taken_as_they_are(dates, place):
    table = dated(dates, place)
    assert_array_equal(add_lags(table, "y").y_lag1.iloc[1:], Y[:-1])
    assert_array_equal(CALLS["backtest"](table).actual, Y[-4:])


@spellings
@places
@pytest.mark.parametrize(
    "rows", [slice(None, None, -1), [1, 0, *range(2, N)]], ids=["newest first", "one swap"]
)
def test_rows_out_of_order_are_refused(dates, place, rows):
    for call in CALLS.values():
        with pytest.raises(DataError, match="not in order"):
            call(dated(dates, place, rows))


@spellings
def test_a_series_is_continued_only_if_it_is_whole_and_in_order(dates):
    y = dated(dates, "index").y
    assert_allclose(tar(y, max_lag=1).forecast(2), tar(Y, max_lag=1).forecast(2))
    with pytest.raises(DataError, match="not in order"):
        tar(y[::-1], max_lag=1)
    with pytest.raises(DataError, match="gap at"):
        tar(y.iloc[np.arange(N) != 20], max_lag=1)


@spellings
@places
def test_a_lag_over_a_gap_gets_a_warning(dates, place):
    with pytest.warns(DataWarning, match="gap at"):
        add_lags(dated(dates, place, np.arange(N) != 20), "y")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, dict])
@pytest.mark.parametrize("name", ["timestamps", "zoned", "arrow dates", "%Y-%m-%d"])
def test_other_libraries_tables_have_the_same_time_axis(convert, name):
    with pytest.raises(DataError, match="not in order"):
        add_lags(convert(dated(SPELLINGS[name], "column", slice(None, None, -1))), "y")
    table = dated(SPELLINGS[name], "column")
    lagged = add_lags(convert(table), "y")
    assert_array_equal(lagged.y_lag1[1:], Y[:-1])
    assert list(map(pd.Timestamp, lagged.date)) == list(map(pd.Timestamp, table.date))


def moved(dates, place, days):
    return dates.where(np.arange(len(dates)) != place, dates[place] + pd.Timedelta(days=days))


@pytest.mark.parametrize(
    "dates",
    [
        moved(pd.date_range("2010", periods=N, freq="BMS"), 12, 1),
        moved(pd.date_range("2010", periods=N, freq="BQE"), 12, -1),
        moved(pd.date_range("2010", periods=N, freq="W-FRI"), 12, -1),
        pd.date_range("2010", periods=N, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2010", periods=N, freq="2QS").strftime("%Y-%m"),
        pd.date_range("1960", periods=N, freq="YE").astype(str),
        pd.DatetimeIndex(list(pd.date_range("2010", periods=N, freq="SME"))),
    ],
    ids=["months", "quarters", "weeks", "mid-month", "half-years", "years", "half-months"],
)
def test_a_calendar_has_no_gap_until_a_date_is_missing(dates):
    y = pd.Series(Y, dates)
    assert tar(y, max_lag=1).nobs == N - 1
    with pytest.raises(DataError, match="gap at"):
        tar(y.iloc[np.arange(N) != 30], max_lag=1)


def test_a_lag_reaches_over_a_holiday_but_not_over_a_missing_month():
    days = pd.bdate_range("2021", periods=N + 25)
    holiday = pd.DataFrame({"y": Y}, days.delete(10)[:N])
    assert_array_equal(add_lags(holiday).y_lag1[1:], Y[:-1])
    with pytest.warns(DataWarning, match="gap at"):
        add_lags(holiday.set_axis(days.delete(range(10, 35))))


def test_birthdays_are_not_the_time_of_a_row():
    born = DAYS[np.random.default_rng(1).permutation(N)] - pd.DateOffset(years=40)
    table = pd.DataFrame({"born": born, "date": MONTHS, "y": Y})
    assert_array_equal(add_lags(table, "y").y_lag1[1:], Y[:-1])
    with pytest.raises(DataError, match="not in order.*'date'"):
        add_lags(table[::-1].reset_index(drop=True), "y")


def test_a_row_without_a_date_is_refused():
    with pytest.raises(DataError, match="1 rows have no date"):
        add_lags(dated(DAYS.where(DAYS[5] != DAYS), "index"), "y")


@given(st.integers(0, 10**6), st.sampled_from([0, 10**17]))
def test_a_panels_lags_come_from_the_same_unit_a_period_earlier(seed, base):
    random = np.random.default_rng(seed)
    keys = [base + np.arange(3), ["north", "south"], MONTHS[:5]]
    table = pd.MultiIndex.from_product(keys, names=["firm", "site", "date"]).to_frame(index=False)
    table["y"] = random.normal(size=len(table))
    table = table.sample(frac=1, random_state=seed).sort_values("date", kind="stable")
    earlier = table.assign(date=table.date + pd.DateOffset(months=1))
    expected = table.merge(earlier, "left", ["firm", "site", "date"]).y_y
    assert_array_equal(add_lags(table, "y", by=["firm", "site"]).y_lag1, expected)
    with pytest.raises(DataError, match="not in order"):
        add_lags(table[::-1], "y", by=["firm", "site"])


def test_lags_keep_long_ids_and_flags():
    table = pd.DataFrame({"id": 10**17 + np.arange(3), "flag": [True, False, True]})
    lagged = add_lags(table)
    assert lagged.id_lag1[1:].tolist() == table.id[:2].tolist()
    assert lagged.flag_lag1.dtype == "boolean"


def test_errors_that_rest_on_neighbours_warn_of_shuffled_dates():
    fit = rq("y ~ x", dated(DAYS, "column", np.random.default_rng(0).permutation(N)))
    with pytest.warns(DataWarning, match="se='hac' takes them as consecutive"):
        assert fit.with_se("hac").bse.notna().all()
    with pytest.warns(DataWarning, match="block bootstrap takes them as consecutive"):
        fit.bootstrap(2, block=4)


@pytest.mark.parametrize("term", ["x_lag2", "log(abs(x_lag1) + 1)", "before"])
def test_a_predictor_that_is_not_known_in_time_gets_a_warning(term):
    table = add_lags(dated(DAYS, "index"), "x", 3).assign(before=lambda d: d.y.shift(2))
    with pytest.warns(DataWarning, match="shorter than horizon=3"):
        backtest(rq, f"y ~ {term}", table, window=36, horizon=3)
    assert len(backtest(rq, "y ~ x_lag3", table, window=36, horizon=3).actual) == 7


SEQUENCES = {
    "points": MONTHS.strftime("%Y.%m"),
    "colons": [f"{quarter.year}:{quarter.quarter}" for quarter in QUARTERS],
    "unpadded": [f"FY{month.year} P{month.month}" for month in MONTHS],
    "decimals": [str(1990 + step / 4) for step in range(N)],
    "weeks": pd.period_range("2020", periods=N, freq="W").astype(str),
    "seasons": [f"{year}/{(year + 1) % 100:02}" for year in range(1970, 1970 + N)],
}


@places
@pytest.mark.parametrize("labels", SEQUENCES.values(), ids=SEQUENCES)
def test_any_pattern_that_starts_with_a_year_has_an_order(labels, place):
    assert_array_equal(add_lags(dated(labels, place), "y").y_lag1[1:], Y[:-1])
    assert_allclose(tar(pd.Series(Y, labels), max_lag=1).params, tar(Y, max_lag=1).params)
    with pytest.raises(DataError, match="not in order"):
        add_lags(dated(labels, place, slice(None, None, -1)), "y")


@pytest.mark.parametrize("stray", ["", "Total"])
@pytest.mark.parametrize("row", [0, 9, N - 1])
def test_a_stray_cell_hides_no_dates(stray, row):
    texts = DAYS.astype(str).where(np.arange(N) != row, stray)
    with pytest.raises(DataError, match="not in order"):
        add_lags(dated(texts, "column", slice(None, None, -1)), "y")


def test_which_of_several_columns_is_the_time():
    table = pd.DataFrame({"y": Y, "date_key": SPELLINGS["day numbers"][::-1]})
    with pytest.raises(DataError, match="not in order.*'date_key'"):
        add_lags(table, "y")
    table = pd.DataFrame({"y": Y, "year": 1950 + np.arange(N), "expiry": DAYS[::-1].astype(str)})
    assert_array_equal(add_lags(table, "y").y_lag1[1:], Y[:-1])


def test_splits_in_time_need_rows_in_order():
    newest_first = dated(DAYS, "column", slice(None, None, -1))
    with pytest.warns(DataWarning, match="takes the earlier rows as the past"):
        jma("y ~ x", newest_first, cv=TimeSeriesSplit(3))
    assert jma("y ~ x", newest_first, cv=KFold(3)).nobs == N


def test_a_response_that_is_a_lead_makes_short_lags_safe():
    table = add_lags(dated(DAYS, "index"), "x").assign(ahead=lambda d: d.y.shift(-2))
    assert len(backtest(rq, "ahead ~ x + x_lag1", table, window=40, horizon=3).actual) == 3
    with pytest.warns(DataWarning, match=r"'x_lag1' \(3\)"):
        backtest(rq, "ahead ~ x_lag1", table, window=40, horizon=4)
