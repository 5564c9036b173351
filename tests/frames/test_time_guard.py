"""Rows without a declared time are taken as they come, or refused with the keyword to give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qavg import add_lags, rq, tar
from qavg.exceptions import DataError
from tests.frames.spellings import (
    CALLS,
    DAYS,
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
def test_rows_in_order_are_taken_as_they_are(dates, place):
    table = dated(dates, place)
    assert_array_equal(add_lags(table, "y").y_lag1.iloc[1:], Y[:-1])
    assert_array_equal(CALLS["backtest"](table).actual, Y[-4:])


@spellings
@pytest.mark.parametrize("rows", ORDERS.values(), ids=ORDERS)
def test_rows_out_of_order_are_refused_with_the_keyword(dates, rows):
    for call in CALLS.values():
        with pytest.raises(DataError, match="not in order.*time='date'"):
            call(dated(dates, "column", rows))


@spellings
def test_a_gap_in_a_column_that_was_not_declared_is_refused(dates):
    with pytest.raises(DataError, match="with gaps.*time="):
        add_lags(dated(dates, "column", np.arange(N) != 20), "y")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, dict])
@pytest.mark.parametrize("name", ["timestamps", "zoned", "arrow dates", "%Y-%m-%d"])
def test_other_libraries_tables_have_the_same_time_axis(convert, name):
    with pytest.raises(DataError, match="not in order"):
        add_lags(convert(dated(SPELLINGS[name], "column", slice(None, None, -1))), "y")
    table = dated(SPELLINGS[name], "column")
    lagged = add_lags(convert(table), "y")
    assert_array_equal(lagged.y_lag1[1:], Y[:-1])
    assert list(map(pd.Timestamp, lagged.date)) == list(map(pd.Timestamp, table.date))


def test_birthdays_are_not_the_time_of_a_row():
    born = DAYS[np.random.default_rng(1).permutation(N)] - pd.DateOffset(years=40)
    table = pd.DataFrame({"born": born, "date": MONTHS, "y": Y})
    assert_array_equal(add_lags(table, "y").y_lag1[1:], Y[:-1])
    with pytest.raises(DataError, match="not in order.*'date'"):
        add_lags(table[::-1].reset_index(drop=True), "y")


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


@pytest.mark.parametrize("times", UNEVEN.values(), ids=UNEVEN)
def test_numbers_that_fall_in_uneven_steps_are_refused(times):
    assert_array_equal(add_lags(dated(times, "column"), "y", time=np.arange(N)).y_lag1[1:], Y[:-1])
    with pytest.raises(DataError, match="not in order of 'date'"):
        add_lags(dated(times, "column", slice(None, None, -1)), "y")


def test_a_column_of_rising_dates_serves_for_intervals():
    y = np.convolve(np.random.default_rng(0).normal(size=127), np.ones(8), "valid")
    table = pd.DataFrame({"date": pd.date_range("2010", periods=120, freq="MS"), "y": y})
    declared = rq("y ~ 1", table, time="date").predict_interval(table)
    assert_allclose(rq("y ~ 1", table).predict_interval(table), declared)
    assert not np.allclose(rq("y ~ 1", table[["y"]]).predict_interval(table), declared)
