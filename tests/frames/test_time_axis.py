"""Declared times decide, in every way of holding dates; without them, a guard refuses."""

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
from qavg.exceptions import DataError, QavgError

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
    "quarter numbers": QUARTERS.strftime("%Y%q").astype(int),
    "years": pd.Index(1970 + np.arange(N)),
    "fractions of a year": pd.Index((2000 + np.arange(N) / 12).round(3)),
    "ordered categories": pd.Categorical.from_codes(range(N), [f"w{i}" for i in range(N)], True),
}
SPELLINGS |= {
    form: DAYS.strftime(form)
    for form in ("%Y-%m-%d", "%Y/%m/%d", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y")
}
SPELLINGS |= {form: MONTHS.strftime(form) for form in ("%Y-%m", "%YM%m", "%b %Y", "%m/%d/%y")}
SPELLINGS |= {form: QUARTERS.strftime(form) for form in ("%YQ%q", "%Y q%q", "Q%q %Y", "%qQ%Y")}
SPELLINGS |= {form: DAYS.strftime(form) for form in ("%Y-%m-%d %H:%M:%S UTC", "%a, %d %b %Y")}
SPELLINGS |= {form: MONTHS.strftime(form) for form in ("%b%Y", "%Y M%m", "%Y.%m", "%Y:%m", "%b-%y")}
SPELLINGS["ISO weeks"] = pd.date_range("2020-06-01", periods=N, freq="W-MON").strftime("%G-W%V")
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


ORDERS = {
    "newest first": slice(None, None, -1),
    "one swap": [1, 0, *range(2, N)],
    "shuffled": np.random.default_rng(0).permutation(N),
}


@spellings
@pytest.mark.parametrize("rows", ORDERS.values(), ids=ORDERS)
def test_rows_out_of_order_are_refused_with_the_keyword(dates, rows):
    for call in CALLS.values():
        with pytest.raises(DataError, match="not in order.*time='date'"):
            call(dated(dates, "column", rows))


@spellings
@places
def test_with_time_the_order_of_the_rows_does_not_matter(dates, place):
    rows = ORDERS["shuffled"]
    table = dated(dates, place, rows)
    lagged = add_lags(table, "y", time="date")
    assert lagged.index.equals(table.index)
    assert_array_equal(lagged.y_lag1, np.append(np.nan, Y[:-1])[rows])
    for name in ("backtest", "backtest of tar"):
        expected = CALLS[name](pd.DataFrame({"y": Y})).predictions
        assert_array_equal(CALLS[name](table, time="date").predictions, expected)
    fit = tar(table.drop(columns="x"), max_lag=1, time="date")
    assert_allclose(fit.forecast(2), tar(Y, max_lag=1).forecast(2))
    assert_allclose(fit.fittedvalues, tar(Y, max_lag=1).fittedvalues.to_numpy()[rows[rows > 0] - 1])


@pytest.mark.parametrize("dates", [DAYS, QUARTERS, DAYS.astype(str), SPELLINGS["month numbers"]])
def test_an_index_of_dates_needs_no_keyword(dates):
    table = dated(dates, "index", slice(None, None, -1)).rename_axis(None)
    assert_array_equal(add_lags(table, "y").y_lag1[:-1], Y[-2::-1])


@spellings
@places
def test_a_lag_across_a_gap_is_missing(dates, place):
    table = dated(dates, place, np.arange(N) != 20)
    expected = pd.Series(Y).mask(np.arange(N) == 20)
    lagged = add_lags(table, "y", 2, time="date")
    for lag in (1, 2):
        assert_array_equal(lagged[f"y_lag{lag}"], expected.shift(lag).drop(20))
    fit = tar(table.drop(columns="x"), max_lag=1, time="date")
    assert fit.nobs == N - 3
    assert_allclose(fit.params, tar(expected, max_lag=1).params)
    consecutive = add_lags(table, "y", time="date", freq="irregular")
    assert_array_equal(consecutive.y_lag1, table.y.shift())


@spellings
def test_a_gap_in_a_column_that_was_not_declared_is_refused(dates):
    with pytest.raises(DataError, match="with gaps.*time="):
        add_lags(dated(dates, "column", np.arange(N) != 20), "y")


def test_a_day_and_a_month_that_could_be_swapped_are_refused():
    table = pd.DataFrame({"date": ["01/02/2020", "01/03/2020", "01/04/2020"], "y": Y[:3]})
    with pytest.raises(DataError, match="day or the month first"):
        add_lags(table, time="date")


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
    y = pd.DataFrame({"y": Y}, dates)
    assert add_lags(y).y_lag1.isna().sum() == 1
    assert add_lags(y.iloc[np.arange(N) != 30]).y_lag1.isna().sum() == 2


def test_a_lag_reaches_over_a_holiday_but_not_over_a_missing_week():
    days = pd.bdate_range("2021", periods=N + 5)
    holiday = pd.DataFrame({"y": Y}, days.delete(10)[:N])
    assert_array_equal(add_lags(holiday).y_lag1[1:], Y[:-1])
    assert np.isnan(add_lags(holiday, freq="B").y_lag1.iloc[10])
    assert np.isnan(add_lags(holiday.set_axis(days.delete(range(10, 15)))).y_lag1.iloc[10])


@pytest.mark.parametrize(
    "freq",
    [
        "B",
        "2D",
        "W-FRI",
        "BME",
        "QS-FEB",
        "YE-JUN",
        "SMS",
        "bh",
        "30min",
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=["2020-01-15"]),
    ],
    ids=str,
)
def test_any_frequency_of_pandas_gives_its_lags_and_its_next_dates(freq):
    dates = pd.date_range("2020-01-01 09:00", periods=N + 2, freq=freq)
    kept = np.arange(N) % 9 != 4
    table = pd.DataFrame({"when": dates[:N], "y": Y})[kept].sample(frac=1, random_state=0)
    lagged = add_lags(table, "y", [2], time="when", freq=freq, extend=True)
    expected = pd.Series(np.where(kept, Y, np.nan), dates[:N]).reindex(dates).shift(2)
    assert list(lagged.when[-2:]) == list(dates[N:])
    assert_array_equal(lagged.y_lag2, expected[lagged.when])


def test_times_without_a_step_need_to_be_declared_irregular():
    trades = pd.Timestamp("2020") + pd.to_timedelta(np.cumsum(np.abs(Y)), "h")
    table = pd.DataFrame({"y": Y}, trades)
    with pytest.raises(DataError, match="no regular step"):
        add_lags(table)
    assert_array_equal(add_lags(table[::-1], freq="irregular").y_lag1[::-1], table.y.shift())
    assert_allclose(
        rq("y ~ 1", table, half_life=9).params, rq("y ~ 1", {"y": Y}, half_life=9).params
    )


def test_options_that_do_not_fit_the_rows():
    table = dated(DAYS, "column")
    refused = {
        "no column or index level": {"time": "dat"},
        "more than once": {"time": "date", "freq": "MS"},
        "between the steps": {"time": "date", "freq": "B"},
        "must be a frequency": {"time": "date", "freq": "fortnight"},
        "name those with time=": {"freq": "D"},
        "no order in time": {"time": ["date", "x"]},
    }
    for message, options in refused.items():
        with pytest.raises(QavgError, match=message):
            add_lags(table, "y", **options)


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
    with pytest.raises(DataError, match="like a panel"):
        add_lags(table, "y", by="firm")

    some = table.sample(frac=0.8, random_state=seed)
    earlier = some.assign(date=some.date + pd.DateOffset(months=1))
    expected = some.merge(earlier, "left", ["firm", "site", "date"]).y_y
    assert_array_equal(add_lags(some, "y", time="date", by=["firm", "site"]).y_lag1, expected)


@given(st.integers(0, 10**6), st.sampled_from(["by unit", "by time", "shuffled"]), st.booleans())
def test_a_panel_is_never_taken_for_one_series_whatever_its_names(seed, order, has_row_id):
    random = np.random.default_rng(seed)
    units, periods = random.integers(2, 12), random.integers(4, 30)
    table = pd.DataFrame(
        {"a": np.repeat(range(units), periods), "b": np.tile(range(periods), units)}
    )
    table = table.assign(y=random.normal(size=len(table))).sample(frac=0.9, random_state=seed)
    if order != "shuffled":
        table = table.sort_values(["a", "b"] if order == "by unit" else ["b", "a"])
    table = table.reset_index(drop=not has_row_id)
    with pytest.raises(DataError, match="time="):
        add_lags(table.reset_index(drop=True), "y")


@given(st.integers(0, 10**6), st.integers(30, 300))
def test_one_series_with_ordinary_columns_passes_the_guard(seed, n):
    random = np.random.default_rng(seed)
    columns = {
        "y": random.normal(size=n),
        "count": random.poisson(4, n),
        "volume": random.integers(0, 10**6, n),
        "flag": np.arange(n) > n // 3,
        "after": (np.arange(n) > n // 2) * 1,
        "month": np.arange(n) % 12 + 1,
        "kind": random.choice(list("abcdef"), n),
        "price": np.round(100 + random.normal(size=n).cumsum()),
    }
    assert_array_equal(add_lags(columns, "y").y_lag1[1:], columns["y"][:-1])


def test_lags_keep_long_ids_and_flags():
    table = pd.DataFrame({"id": 10**17 + np.arange(3), "flag": [True, False, True]})
    lagged = add_lags(table)
    assert lagged.id_lag1[1:].tolist() == table.id[:2].tolist()
    assert lagged.flag_lag1.dtype == "boolean"


def test_errors_that_rest_on_neighbours_go_by_time():
    in_order = rq("y ~ x", dated(DAYS, "column"), se="hac")
    shuffled = dated(DAYS, "column", ORDERS["shuffled"])
    declared = rq("y ~ .", shuffled, se="hac", time="date")
    assert_allclose(declared.bse, in_order.bse)
    assert_allclose(declared.bootstrap(3, block=4).params, in_order.bootstrap(3, block=4).params)
    newest_first = dated(DAYS, "column", ORDERS["newest first"])
    assert_allclose(rq("y ~ x", newest_first, se="hac").bse, in_order.bse)
    fit = rq("y ~ x", shuffled)
    for call in (lambda: fit.with_se("hac").bse, lambda: fit.bootstrap(2, block=4)):
        with pytest.raises(DataError, match="time='date'"):
            call()


@pytest.mark.parametrize("term", ["x_lag2", "log(abs(x_lag1) + 1)", "before"])
def test_a_predictor_that_is_not_known_in_time_is_refused(term):
    table = add_lags(dated(DAYS, "index"), "x", 3).assign(before=lambda d: d.y.shift(2))
    with pytest.raises(DataError, match="shorter than horizon=3"):
        backtest(rq, f"y ~ {term}", table, window=36, horizon=3)
    assert len(backtest(rq, "y ~ x_lag3", table, window=36, horizon=3).actual) == 7


SEQUENCES = {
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
    with pytest.raises(DataError, match="not in order.*'expiry'"):
        add_lags(table, "y")
    assert_array_equal(add_lags(table, "y", time="year").y_lag1[1:], Y[:-1])


def test_splits_in_time_go_by_time():
    newest_first = dated(DAYS, "column", slice(None, None, -1))
    with pytest.raises(DataError, match="time='date'"):
        jma("y ~ x", newest_first, cv=TimeSeriesSplit(3))
    for cv in (TimeSeriesSplit(3), 4):
        expected = jma("y ~ x", dated(DAYS, "column"), cv=cv).cv_predictions
        assert_allclose(
            jma("y ~ x", newest_first, cv=cv, time="date").cv_predictions[::-1], expected
        )
    assert jma("y ~ x", newest_first, cv=KFold(3)).nobs == N


def test_a_response_that_is_a_lead_makes_short_lags_safe():
    table = add_lags(dated(DAYS, "index"), "x").assign(ahead=lambda d: d.y.shift(-2))
    assert len(backtest(rq, "ahead ~ x + x_lag1", table, window=40, horizon=3).actual) == 3
    with pytest.raises(DataError, match=r"'x_lag1' \(3\)"):
        backtest(rq, "ahead ~ x_lag1", table, window=40, horizon=4)


UNEVEN = {
    "year.month": MONTHS.year + MONTHS.month / 100,
    "year.quarter": QUARTERS.year + QUARTERS.quarter / 10,
    "seconds": MONTHS.as_unit("s").asi8,
}


@pytest.mark.parametrize("times", UNEVEN.values(), ids=UNEVEN)
def test_numbers_that_fall_in_uneven_steps_are_refused(times):
    assert_array_equal(add_lags(dated(times, "column"), "y", time=np.arange(N)).y_lag1[1:], Y[:-1])
    with pytest.raises(DataError, match="not in order of 'date'"):
        add_lags(dated(times, "column", slice(None, None, -1)), "y")


@pytest.mark.parametrize("name", ["year.month", "year.quarter"])
def test_parts_of_a_year_after_the_point_are_not_fractions(name):
    with pytest.raises(DataError, match="after the point"):
        add_lags(dated(UNEVEN[name], "column"), "y", time="date")


def test_the_first_months_of_each_year_are_not_quarters():
    table = pd.DataFrame({"year": np.repeat([2018, 2019], 4), "month": [1, 2, 3, 4] * 2, "y": 1.0})
    assert add_lags(table, time=["year", "month"]).y_lag1.isna().tolist() == [1, 0, 0, 0] * 2
    halves = table.assign(half=table.month % 2 + 1, year=np.arange(8) // 2)
    with pytest.raises(DataError, match="month or quarter"):
        add_lags(halves, "y", time=["year", "half"])


def test_a_column_of_rising_dates_serves_for_intervals():
    y = np.convolve(np.random.default_rng(0).normal(size=127), np.ones(8), "valid")
    table = pd.DataFrame({"date": pd.date_range("2010", periods=120, freq="MS"), "y": y})
    declared = rq("y ~ 1", table, time="date").predict_interval(table)
    assert_allclose(rq("y ~ 1", table).predict_interval(table), declared)
    assert not np.allclose(rq("y ~ 1", table[["y"]]).predict_interval(table), declared)


def test_rows_of_one_date_are_taken_together():
    random = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(600), 30)
    x, shock = random.normal(size=(2, 30))[:, year] + 0.3 * random.normal(size=(2, 600))
    panel = pd.DataFrame({"firm": firm, "wave": year, "x": x, "y": x + shock})
    fit = rq("y ~ x", panel, time="wave", by="firm", se="hac", lags=0)
    shuffled = rq("y ~ x", panel.sample(frac=1, random_state=0), time="wave", se="hac", lags=0)
    assert_allclose(shuffled.bse, fit.bse)
    clustered = rq("y ~ x", panel, cluster="wave")
    assert_allclose(fit.bootstrap(5, block=1).params, clustered.bootstrap(5).params)

    median = rq("y ~ 1", panel, time="wave", se="hac", lags=0)
    by_date = (np.sign(median.resid) / 2).groupby(year).sum()
    over_independent = np.sqrt(30 * by_date.var(ddof=0) / (600 / 4))
    assert_allclose(median.bse, over_independent * median.with_se("ker").bse, rtol=0.01)
