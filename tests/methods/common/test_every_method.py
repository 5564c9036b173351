"""Every common option, and every kind of awkward input, through every method."""

import io
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qavg import auto
from qavg.exceptions import ArgumentError, DataError, DataWarning, FormulaError
from tests.cases import CURVE, METHODS, sample, with_extras
from tests.oracles import loss

F = "y ~ a + b + g"
pytestmark = [
    pytest.mark.parametrize("method", METHODS.values(), ids=METHODS),
    pytest.mark.filterwarnings("ignore::qavg.exceptions.RankWarning"),
]


@pytest.fixture
def data():
    return with_extras(sample())


def same(one, other, **tolerance):
    assert_allclose(one.fittedvalues, other.fittedvalues, **{"atol": 1e-9} | tolerance)


def test_the_common_result(method, data):
    before, fit = data.copy(), method(F, data, 0.3)
    pd.testing.assert_frame_equal(data, before)
    assert (fit.nobs, fit.tau) == (60, 0.3)
    assert fit.params.index[0].startswith("Intercept")
    assert_allclose(fit.fittedvalues + fit.resid, data.y)
    assert fit.objective == pytest.approx(loss(fit.resid, 0.3))
    assert_allclose(fit.predict(data.drop(columns="y")), fit.fittedvalues)
    assert loss(data.y - fit.cv_predictions, 0.3) > fit.objective
    assert_array_equal(fit.tidy()["estimate"], fit.params)
    assert F in str(fit.summary())
    assert fit.plot().has_data()


def test_several_quantiles(method, data):
    many = method(F, data, [0.7, 0.3, 0.31])
    assert list(many.params.columns) == many.tau == [0.7, 0.3, 0.31]
    alone = method(F, data, 0.3)
    if method is auto:  # it sorts quantiles that cross
        assert np.isclose(many.fittedvalues, alone.fittedvalues.to_frame()).any(axis=1).all()
    else:
        same(many[0.3], alone)
    assert_array_equal(many.predict(data)[0.7], many[0.7].predict(data))
    assert (many.predict(monotone=True).sort_index(axis=1).diff(axis=1).iloc[:, 1:] >= 0).all(
        axis=None
    )
    assert "Rows that cross" in str(many.summary())
    assert len(many.tidy()) == many.params.size
    assert all(ax.has_data() for ax in many.plot())


def test_options_that_must_not_change_the_answer(method, data, capsys):
    plain = method(F, data, n_jobs=1)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for options in ({"n_jobs": 3}, {"engine": "patsy"}, {"missing": "raise"}, {"progress": True}):
        pd.testing.assert_series_equal(
            method(F, data, **options).params, plain.params, rtol=0, atol=0
        )
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert "step" in capsys.readouterr().err


def test_calls_from_several_threads(method, data):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: method(F, data).cv_predictions, range(4)))
    assert all(result.equals(results[0]) for result in results)


def test_y_and_x_in_place_of_a_formula(method, data):
    X = data.drop(columns=["y", "c"])
    expected = method(
        "y ~ " + " + ".join(X.columns.difference(CURVE * ("flqr" in repr(method)), sort=False)),
        data,
    )
    same(method(data.y, X), expected)
    same(method(data.y.to_numpy(), X.assign(const=1.0)), expected)
    assert_allclose(method(data.y, X).predict(X.head(3)), expected.fittedvalues[:3])


def test_without_an_intercept(method, data):
    if method is auto:
        with pytest.raises(FormulaError, match="needs an intercept"):
            method("y ~ a + b", data, intercept=False)
        return
    fit = method("y ~ a + b", data, intercept=False)
    assert not fit.params.index.str.startswith("Intercept").any()
    same(fit, method("y ~ 0 + a + b", data))


def test_an_offset_is_taken_off_and_put_back(method, data):
    fit, plain = method(F + " + offset(c)", data), method("I(y - c) ~ a + b + g", data)
    assert_allclose(fit.predict(data), plain.fittedvalues + data.c)
    assert_allclose(fit.cv_predictions, plain.cv_predictions + data.c)


def test_a_weight_of_zero_removes_the_row(method, data):
    data["w"] = np.resize([1.5, 0, 1, 0.7, 1, 2], 60)
    fit = method(F, data, weights="w")
    same(fit, method(F, data[data.w > 0], weights=data.w[data.w > 0].to_numpy()))
    assert fit.objective == pytest.approx(loss(fit.resid, 0.5, data.w[data.w > 0]))
    assert not np.allclose(fit.fittedvalues, method(F, data[data.w > 0]).fittedvalues)


def test_missing_values_share_one_mask(method, data):
    data["w"] = 1.0
    data.loc[1, "y"] = data.loc[2, "a"] = data.loc[3, "w"] = data.loc[4, "g"] = np.nan
    fit = method(F, data, weights="w")
    same(fit, method(F, data.dropna()))
    assert dict(fit.summary().facts)["Rows dropped"] == 4
    assert list(fit.predict(data).isna()[:6]) == [False, False, True, False, True, False]
    with pytest.raises(DataError, match="4 of 60 rows"):
        method(F, data, weights="w", missing="raise")
    data.loc[:31, "b"] = np.nan
    with pytest.warns(DataWarning, match=r"'b' \(32\)"):
        method(F, data)


@pytest.mark.parametrize(
    "index",
    [
        [7] * 60,
        pd.MultiIndex.from_product([range(6), range(10)]),
        pd.date_range("2020", periods=60)[::-1],
    ],
    ids=["duplicate", "multi", "dates"],
)
def test_rows_go_by_position_and_keep_their_index(method, data, index):
    if method is METHODS["stack"]:  # dates change its default folds
        method = partial(method, cv=5)
    labelled = data.set_axis(index)
    fit = method(F, labelled)
    if method is METHODS["auto"] and isinstance(index, pd.DatetimeIndex):  # it leaves out runs
        same(fit, method(F, data, time=-np.arange(60)))
    else:
        same(fit, method(F, data))
    assert fit.resid.index.equals(labelled.index)
    assert fit.predict(labelled).index.equals(labelled.index)


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda d: d.astype({"a": "float32"}),
    "objects": lambda d: d.astype(object),
    "unused category": lambda d: d.assign(g=pd.Categorical(d.g, ["t", "u", "v", "w", "x"])),
    "boolean": lambda d: d.assign(flag=d.flag.astype("boolean")),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_types_do_not_matter(method, data, convert):
    data = data.assign(
        a=(data.a * 64).round() / 64, b=(data.b * 9).round(), flag=(data.c > 0) * 1.0
    )
    data.loc[5, "b"] = np.nan
    fit, plain = method(F + " + flag", convert(data)), method(F + " + flag", data)
    pd.testing.assert_series_equal(fit.params, plain.params)
    assert_allclose(plain.predict(convert(data)), fit.predict(data))


ODD = [
    "Sepal.Length",
    "my var",
    "S&P 500",
    "class",
    "größe",
    3,
    "C",
    "<b>",
    "a_b & 5%",
    'x"); stop("',
    "$_{$",
]


@pytest.mark.parametrize("name", [*ODD, "Intercept"])
def test_odd_names_stay_names(method, data, name):
    renamed = data.rename(columns={"a": name})
    fit = method(f"y ~ `{name}` + b + g", renamed)
    assert_allclose(fit.predict(renamed), method(F, data).fittedvalues)
    assert fit.params.index.is_unique
    assert str(name) in fit.params.index[1]
    assert "<b><" not in fit.summary().as_html().replace("<p><b>", "")
    assert " 5%" not in fit.summary().as_latex()
    if name == "$_{$":
        fit.plot().figure.savefig(io.BytesIO())


BAD_COLUMNS = {
    "empty": (np.nan, "'bad' has no values"),
    "infinite": (np.r_[np.inf, np.arange(59)], "'bad' is infinite in 1 of"),
    "integer NA from R": (np.r_[-(2**31), 1:60].astype(np.int32), "integer NA"),
    "number as text": ([f"{i}.5" for i in range(60)], "'bad' holds numbers stored as text.*'0.5'"),
    "decimal comma": (["1,5", "2,5"] * 30, "to_numeric"),
    "percent": (["12%", "7%"] * 30, r"factor\(bad\)"),
    "dot among numbers": ([1.5, ".", 2, 3] * 15, r"beside '\.'"),
    "n/a among numbers": (["1", "n/a", "2", "3"] * 15, "beside 'n/a'"),
    "date": (pd.date_range("2020", periods=60), r"dates.*y ~ \. - bad"),
    "date as text": (["2020-01-01", "2020-02-01"] * 30, r"dates.*y ~ \. - bad"),
    "identifier": ([f"id{i}" for i in range(60)], r"identifier.*y ~ \. - bad"),
}


@pytest.mark.parametrize(("values", "message"), BAD_COLUMNS.values(), ids=BAD_COLUMNS)
def test_bad_columns_under_the_dot_are_named(method, data, values, message):
    with pytest.raises(DataError, match=message):
        method("y ~ .", data.assign(bad=values))


@pytest.mark.parametrize(
    "options",
    [
        *({"tau": tau} for tau in (0, 1, 5, np.nan, "0.5", [], [0.5, 0.5], True)),
        {"missing": "none"},
        {"engine": "r"},
        {"seed": -1},
        {"n_jobs": 0},
        {"progress": "yes"},
        {"intercept": 1},
    ],
    ids=str,
)
def test_bad_options_are_named(method, data, options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        method(F, data, **options)


def test_other_bad_calls(method, data):
    with pytest.raises(TypeError, match="quantile"):
        method(F, data, quantile=0.5)
    with pytest.raises(DataError, match="not negative"):
        method(F, data, weights=data.a)
    with pytest.raises(DataError, match="one value for each"):
        method(F, data, weights=[1, 2])
    with pytest.raises(DataError, match="another order"):
        method(F, data, weights=data.a.abs().sort_values())
    with pytest.raises(DataError, match="no rows"):
        method(F, data.head(0))
    with pytest.raises(DataError, match="more than one column named 'a'"):
        method(F, data.rename(columns={"c": "a"}))
    with pytest.raises(FormulaError, match="Did you mean"):
        method("y ~ . - aa", data)


def test_prediction_from_awkward_new_data(method, data):
    fit = method(F, data)
    shuffled = data.iloc[:, ::-1].assign(g=pd.Categorical(data.g, ["w", "v", "u"]), more="x")
    assert_allclose(fit.predict(shuffled.drop(columns="y")), fit.fittedvalues)
    assert_allclose(fit.predict(data.iloc[[4]]), fit.fittedvalues[4])
    assert fit.predict(data.iloc[[4]].assign(g=np.nan)).isna().all()
    assert fit.predict(data.head(0)).empty
    for new, message in [
        (data.assign(g="new"), "'g' has the level 'new'"),
        (data.assign(g=1), "'g' holds numbers"),
        (data.assign(a="x"), "'a' must hold numbers"),
        (data.drop(columns="b"), "no column 'b'"),
    ]:
        with pytest.raises(DataError, match=message):
            fit.predict(new)


def test_a_pickle_predicts_the_same(method, data):
    fit = method("y ~ bs(a, df=4) + scale(b) + g + np.exp(c)", data)
    assert pickle.loads(pickle.dumps(fit)).predict(data).equals(fit.predict(data))


def test_extreme_scales_give_the_same_fit(method, data):
    data["a"] = (data.a * 1000).round()
    scaled = data.assign(y=data.y * 1e-8, a=data.a + 1.7e9, b=data.b * 1e-10, c=data.c * 1e12)
    fit, plain = method(F + " + c", scaled, 0.3), method(F + " + c", data, 0.3)
    assert_allclose(fit.fittedvalues * 1e8, plain.fittedvalues, atol=1e-7)


DEGENERATE = {
    "discrete": lambda d: d.assign(y=d.y.round().clip(0, 2), a=(d.a > 0) * 1, b=(d.b > 0) * 1),
    "mostly zeros": lambda d: d.assign(y=d.y.where(d.y > d.y.quantile(0.8), 0)),
    "repeated rows": lambda d: d.iloc[np.arange(60) % 12],
    "dependent columns": lambda d: d.assign(b=2 * d.a, c=7.0),
    "level with one row": lambda d: d.assign(g=["rare", *d.g[1:]]),
    "one level": lambda d: d.assign(g="u"),
}


@pytest.mark.filterwarnings("ignore:'g' has the level")  # in a fold of a stack
@pytest.mark.parametrize("spoil", DEGENERATE.values(), ids=DEGENERATE)
@pytest.mark.parametrize("tau", [0.01, 0.5])
def test_degenerate_data_gives_an_ordinary_fit(method, data, spoil, tau):
    data = spoil(data)
    fit = method(F + " + c", data, tau)
    slack = (
        0.01 if method is auto else 1e-9
    )  # its borrowed forecasts minimise no loss in the sample
    assert fit.objective <= loss(data.y - data.y.quantile(tau, "lower"), tau) * (1 + slack) + 1e-12
    assert np.isfinite(fit.cv_predictions).all()
    assert "Rows used" in str(fit.summary())


def test_a_constant_response_is_fitted_exactly(method, data):
    fit = method(F, data.assign(y=3.0))
    assert_allclose(fit.fittedvalues, 3, rtol=1e-14)
    assert "Rows used" in str(fit.summary())


def test_intervals_and_bootstrap(method, data):
    fit = method(F, data)
    interval = fit.predict_interval(data.head(20), level=0.8)
    assert list(interval) == ["lower", "upper"]
    assert (interval.lower <= interval.upper).all()
    assert data.y.head(20).between(interval.lower, interval.upper).mean() >= 0.6
    draws = fit.bootstrap(6, block=3)
    assert draws.params.shape == (6, len(fit.params))
    assert draws.params.equals(fit.bootstrap(6, block=3, n_jobs=1).params)
    assert not draws.params.equals(fit.bootstrap(6, block=3, seed=1).params)
    assert (draws.predict_band(data.head(3)).eval("lower < upper")).all()
    assert "true coefficients" in " ".join(draws.summary().notes)
