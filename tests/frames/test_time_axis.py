"""Declared times decide, in every way of holding dates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, TimeSeriesSplit

from qavg import add_lags, backtest, jma, rq, tar
from qavg.exceptions import DataError, QavgError
from tests.frames.spellings import (
    CALLS,
    DAYS,
    HOURS,
    MONTHS,
    ORDERS,
    QUARTERS,
    SPELLINGS,
    UNEVEN,
    N,
    Y,
    dated,
    places,
    spellings,
)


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


def test_a_day_and_a_month_that_could_be_swapped_are_refused():
    table = pd.DataFrame({"date": ["01/02/2020", "01/03/2020", "01/04/2020"], "y": Y[:3]})
    with pytest.raises(DataError, match="day or the month first"):
        add_lags(table, time="date")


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


def test_rows_of_one_date_are_taken_together():
    random = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(600), 30)
    x, shock = random.normal(size=(2, 30))[:, year] + 0.3 * random.normal(size=(2, 600))
    panel = pd.DataFrame({"firm": firm, "wave": year, "x": x, "y": x + shock})
    fit = rq("y ~ x", panel, time="wave", by="firm", se="hac", lags=0)
    shuffled = rq("y ~ x", panel.sample(frac=1, random_state=0), time="wave", se="hac", lags=0)
    assert_allclose(shuffled.bse, fit.bse)
    times = np.bincount(np.random.default_rng([0, 0]).integers(30, size=30), minlength=30)
    drawn = rq("y ~ x", panel, weights=times[year])
    assert_allclose(fit.bootstrap(5, block=1).params.iloc[0], drawn.params)

    median = rq("y ~ 1", panel, time="wave", se="hac", lags=0)
    by_date = (np.sign(median.resid) / 2).groupby(year).sum()
    over_independent = np.sqrt(30 * by_date.var(ddof=0) / (600 / 4))
    assert_allclose(median.bse, over_independent * median.with_se("ker").bse, rtol=0.01)


FALSE_GAPS = {
    "London in UTC": pd.bdate_range("2021", periods=330, tz="Europe/London").tz_convert("UTC"),
    "weeks": pd.date_range("2014", periods=330, freq="W").strftime("%G%V").astype(int),
}


@pytest.mark.parametrize("times", FALSE_GAPS.values(), ids=FALSE_GAPS)
def test_times_whose_gaps_come_from_their_spelling_are_refused(times):
    table = pd.DataFrame({"t": times, "y": np.arange(330.0)})
    with pytest.raises(DataError, match="no regular step.*time zone.*weeks"):
        add_lags(table, time="t")
    assert_array_equal(add_lags(table, time="t", freq="irregular").y_lag1, table.y.shift())


def test_hours_without_a_zone_are_not_placed_beside_zoned_ones():
    y = pd.Series(Y, HOURS)
    fit = tar(y[:40], max_lag=1)
    assert_allclose(fit.predict(y[40:].tz_convert("UTC")), fit.predict(y[40:]))
    with pytest.raises(DataError, match="time zone"):
        fit.predict(y[40:].tz_convert(None))
