"""A column keeps its type until it becomes a column of the design."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import holdout, rq, threshold
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import DataError, FormulaError

GROUPS = np.arange(60) // 3
LONG = [2**62 + int(group) for group in GROUPS]
LONG_IDS = {
    "int64": lambda d: d.assign(id=np.array(LONG)),
    "uint64": lambda d: d.assign(id=np.array(LONG, np.uint64) + np.uint64(2**63)),
    "negative": lambda d: d.assign(id=GROUPS - 2**62),
    "nullable": lambda d: d.assign(id=pd.array(LONG, "Int64")),
    "arrow column": lambda d: d.assign(id=pd.array(LONG, "int64[pyarrow]")),
    "beyond 64 bits": lambda d: d.assign(id=[value + 10**30 for value in LONG]),
    "decimals": lambda d: d.assign(id=list(map(decimal.Decimal, LONG))),
    "categories": lambda d: d.assign(id=pd.Categorical(LONG)),
    "polars": lambda d: pl.from_pandas(d.assign(id=LONG)),
    "arrow table": lambda d: pa.Table.from_pandas(d.assign(id=LONG)),
    "dict": lambda d: d.to_dict("list") | {"id": LONG},
}


def columns(formula, data):
    return build(formula, data, DataOptions()).X[:, 1:]


@pytest.mark.parametrize("with_ids", LONG_IDS.values(), ids=LONG_IDS)
def test_long_ids_stay_distinct(data, with_ids):
    short, long = data.assign(id=GROUPS), with_ids(data)
    expected = rq("y ~ a", short, cluster="id").bse
    assert_allclose(rq("y ~ a", long, cluster="id").bse, expected)
    assert_allclose(rq("y ~ a", long).with_se("auto", cluster="id").bse, expected)
    assert_array_equal(columns("y ~ factor(id)", long), columns("y ~ factor(id)", short))
    fit = rq("y ~ a + factor(id)", long)
    assert_allclose(fit.predict(long), fit.fittedvalues)


@pytest.mark.parametrize("holder", [list, np.array, pd.Series, pl.Series, pa.array])
def test_long_ids_given_as_an_array(data, holder):
    expected = rq("y ~ a", data, cluster=GROUPS).bse
    assert_allclose(rq("y ~ a", data, cluster=holder(LONG)).bse, expected)


@pytest.mark.parametrize("table", [dict, pl.DataFrame, pa.table])
def test_long_ids_with_a_missing_one(data, table):
    expected = rq("y ~ a", data[1:], cluster=GROUPS[1:]).bse
    gappy = table(data.to_dict("list") | {"id": [None, *LONG[1:]]})
    assert_allclose(rq("y ~ a", gappy, cluster="id").bse, expected)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (f"I(id == {2**62 + 3})", GROUPS == 3),
        (f"I(id %in% c({2**62 + 1}, {2**62 + 2}))", np.isin(GROUPS, [1, 2])),
        ("I(id %% 2)", GROUPS % 2),
        ("I(id - min(id))", GROUPS),
    ],
)
def test_arithmetic_on_long_ids_is_exact(data, term, expected):
    assert_array_equal(columns(f"y ~ {term}", data.assign(id=LONG))[:, 0], expected)


def test_digits_that_are_lost_are_refused(data):
    with pytest.raises(DataError, match="may have merged"):
        rq("y ~ a", data, cluster=2.0**54 + GROUPS)
    with pytest.raises(DataError, match="more digits than a float"):
        columns("y ~ id", data.assign(id=LONG))


DOSES = np.resize([0.1, 0.3, 0.7], 60)


@pytest.mark.parametrize(
    "term",
    [
        "I(dose > 0.3)",
        "I(dose >= 0.7)",
        "I(dose == 0.1)",
        "I(dose %in% c(0.3, 0.7))",
        "cut(dose, c(0, 0.1, 0.3, 1))",
        "ifelse(dose <= 0.1, a, b)",
        "factor(dose)",
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_a_float32_value_is_the_number_that_was_written(data, term, dtype):
    wide = data.assign(dose=DOSES)
    narrow = build(f"y ~ {term}", wide.astype({"dose": dtype}), DataOptions())
    assert_array_equal(narrow.X[:, 1:], columns(f"y ~ {term}", wide))
    assert narrow.names == build(f"y ~ {term}", wide, DataOptions()).names


def test_a_float32_value_at_a_fixed_threshold_is_in_the_low_regime(data):
    fit = threshold("y ~ a", data.assign(dose=DOSES.astype(np.float32)), by="dose", gamma=0.3)
    assert list(fit.regime_sizes) == [40, 20]


def test_float32_quantiles_are_the_numbers_that_were_written(data):
    assert rq("y ~ a", data, np.array([0.01, 0.3], np.float32)).tau == [0.01, 0.3]


@pytest.mark.parametrize("flag", [np.True_, np.False_])
def test_numpys_true_and_false_are_pythons(data, flag):
    assert rq("y ~ a", data, intercept=flag).params.equals(
        rq("y ~ a", data, intercept=bool(flag)).params
    )


def test_a_polars_enum_keeps_the_order_of_its_levels(data):
    table = pl.from_pandas(data).cast({"g": pl.Enum(["w", "unused", "u", "v"])})
    assert list(rq("y ~ g", table).params.index) == ["Intercept", "g[T.u]", "g[T.v]"]
    assert_array_equal(columns("y ~ I(g > 'u')", table)[:, 0], data.g == "v")


def test_a_polars_series_gives_its_name(data):
    table = pl.from_pandas(data)
    fit = rq(table["y"], table["a"])
    assert fit.resid.name == "y"
    assert list(fit.params.index) == ["Intercept", "a"]


@pytest.mark.parametrize(
    "extra",
    [
        pl.struct("a", "b"),
        pl.concat_list("a", "b"),
        pl.lit(b"bytes"),
        pl.lit(None),
        pl.lit(datetime.time(9)),
    ],
    ids=["struct", "list", "binary", "null", "time"],
)
def test_a_column_outside_the_model_may_be_of_any_type(data, extra):
    table = pl.from_pandas(data).with_columns(extra.alias("extra"))
    fits = rq("y ~ a", table, [0.2, 0.8])
    assert_allclose(fits.params, rq("y ~ a", data, [0.2, 0.8]).params)
    assert fits.plot_fan(x="a").has_data()
    assert len(holdout(rq, "y ~ a", table, train_size=50, repeats=2).actual) == 20


DAYS = pd.date_range("2019-12-01", periods=60)


@pytest.mark.parametrize(
    "dates",
    [DAYS, DAYS.date, DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS.astype(str)],
    ids=["timestamps", "objects", "zoned", "periods", "text"],
)
@pytest.mark.parametrize("moment", ["'2020-01-10'", "as.Date('2020-01-10')"])
def test_dates_compare_with_a_written_date(data, dates, moment):
    found = columns(f"y ~ I(day >= {moment})", data.assign(day=dates))
    assert_array_equal(found[:, 0], np.arange(60) >= 40)


def test_a_date_that_could_be_read_in_two_ways_is_refused(data):
    with pytest.raises(FormulaError, match="write it as '2020-03-01'"):
        columns("y ~ I(day > '01/02/2020')", data.assign(day=DAYS))


@pytest.mark.filterwarnings("ignore:With only 3 clusters")
def test_a_fit_is_safe_from_later_edits_of_the_frame(data):
    expected = rq("y ~ a", data.copy(), cluster="g").bse
    fit = rq("y ~ a", data)
    data.loc[:, "g"] = "u"
    assert_allclose(fit.with_se("auto", cluster="g").bse, expected)


def test_a_lazy_table_says_how_to_load_it(data):
    import dask.dataframe as dd

    lazy = dd.from_pandas(data, npartitions=2)
    for call in (lambda: rq("y ~ a", lazy), lambda: rq(lazy.y, lazy[["a"]])):
        with pytest.raises(DataError, match=r"call \.compute\(\) first.*parallel_config"):
            call()
    with pytest.raises(DataError, match=r"call \.collect\(\) first"):
        rq("y ~ a", data).predict(pl.from_pandas(data).lazy())
