"""One short series, in every way of holding its dates."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from qavg import add_lags, backtest, compare, rq, tar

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


ORDERS = {
    "newest first": slice(None, None, -1),
    "one swap": [1, 0, *range(2, N)],
    "shuffled": np.random.default_rng(0).permutation(N),
}

UNEVEN = {
    "year.month": MONTHS.year + MONTHS.month / 100,
    "year.quarter": QUARTERS.year + QUARTERS.quarter / 10,
    "seconds": MONTHS.as_unit("s").asi8,
}
