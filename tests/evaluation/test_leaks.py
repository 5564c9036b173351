"""A backtest refuses what would not be known when a forecast is made."""

import numpy as np
import pandas as pd
import pytest

from qavg import add_lags, backtest, rq
from qavg.exceptions import DataError

Y = pd.Series(np.exp(np.random.default_rng(0).normal(size=60)))
DATA = add_lags({"y": Y}, "y", [1, 4]).assign(before=Y.shift(), single=Y.shift().astype("float32"))
DATA = DATA.assign(twice=2 * Y.shift(), far=1e10 + Y, far_before=1e10 + Y.shift())


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ y_lag4 + offset(y_lag1)",
        "y ~ log(before)",
        "log(y) ~ log(before)",
        "y ~ poly(before, 2)",
        "y ~ single",
        "y ~ I(twice / 2)",
        "far ~ far_before",
    ],
)
def test_a_short_lag_in_any_form_is_refused(formula):
    with pytest.raises(DataError, match="shorter than horizon=4"):
        backtest(rq, formula, DATA, window=45, horizon=4)


def test_the_groups_after_a_bar_serve_as_units():
    firm, year = np.divmod(np.arange(60), 20)
    panel = pd.DataFrame({"firm": firm, "t": year, "y": Y})
    options = {"window": 12, "horizon": 3, "time": "t"}
    short, long = (panel.assign(before=Y.groupby(firm).shift(lag)) for lag in (2, 3))
    with pytest.raises(DataError, match=r"'before' \(2\)"):
        backtest(rq, "y ~ before | firm", short, **options)
    assert len(backtest(rq, "y ~ before | firm", long, **options).actual) == 9


def test_a_response_that_leads_needs_its_horizon():
    data = pd.DataFrame({"y": Y, "later": Y.shift(-4)})
    with pytest.raises(DataError, match="Pass horizon=4"):
        backtest(rq, "later ~ y", data, window=45)
    assert len(backtest(rq, "later ~ y", data, window=45, horizon=4).actual) == 8


def test_rows_to_forecast_do_not_make_the_response_a_lead():
    data = add_lags({"y": Y}, "y", [4], extend=True).iloc[4:]
    assert len(backtest(rq, "y ~ y_lag4", data, window=50).actual) == 6


def test_a_predictor_that_ends_early_does_not_make_the_response_a_lead():
    data = pd.DataFrame({"y": Y, "before": Y.shift(4), "x": np.sin(Y.index[:55].to_series())})[4:]
    assert len(backtest(rq, "y ~ before + x", data, window=45).actual) == 6
