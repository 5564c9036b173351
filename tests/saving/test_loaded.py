"""What a loaded model can do, on awkward formulas and data, and what it says that it cannot."""

import datetime
import decimal
import uuid
from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy.sparse
from formulaic import transforms
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.ensemble import GradientBoostingRegressor

import qavg
from qavg import csa, rq, stack
from qavg.exceptions import (
    ArgumentError,
    DataError,
    InferenceError,
    InferenceWarning,
    StorageError,
)
from qavg.sklearn import CSARegressor
from qavg.storage.decode import decode
from qavg.storage.encode import encode
from tests.cases import nearest, sample
from tests.saving.cases import again, as_bytes, from_bytes, saved

DAYS = pd.date_range("2020-03-28", periods=3)
LEVELS = {
    "huge": [2**63 + 1, 2**63 + 2, 2**63 + 3],
    "fractions": np.float32([0.1, 0.2, 0.3]),
    "text": ['"}]', "größe\n", "収"],
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "days": DAYS.date,
    "times": [datetime.time(hour) for hour in (1, 2, 3)],
    "periods": pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    "durations": pd.to_timedelta([1, 2, 3], "h"),
    "bins": pd.cut([1, 5, 9], [0, 2, 6, np.inf]),
    "ordered": pd.Categorical(list("zyx"), list("zyx"), ordered=True),
    "decimals": pd.Categorical([decimal.Decimal(text) for text in ("0.1", "0.2", "0.3")]),
    "uuids": pd.Categorical([uuid.UUID(int=number) for number in range(3)]),
}


@pytest.mark.parametrize("formula", ["y ~ a + factor(h)", "y ~ a | h", "y ~ a | h:g"])
@pytest.mark.parametrize("kind", LEVELS)
def test_levels_of_any_type(data, kind, formula):
    data["h"] = pd.Series(LEVELS[kind]).iloc[np.arange(60) % 3].set_axis(data.index)
    fit = rq(formula, data, se="ker")
    loaded = again(fit, levels=None)
    assert_series_equal(loaded.predict(data), fit.predict(data), check_exact=True)
    assert list(loaded.fixed_effects) == list(fit.fixed_effects)
    for name, effects in fit.fixed_effects.items():
        assert list(loaded.fixed_effects[name].items()) == list(effects.items())


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
SCALARS |= st.dates() | st.datetimes().map(lambda moment: moment.replace(fold=0))
SCALARS |= st.decimals(allow_nan=False)


@given(st.recursive(SCALARS, lambda inner: st.lists(inner) | st.tuples(inner, inner), max_leaves=9))
def test_plain_values_come_back_as_they_were(value):
    assert repr(decode(encode({"key": value}), lambda record: record)["key"]) == repr(value)


def test_a_formula_needs_the_users_functions_and_nothing_else(data):
    def recode(values, table, scale):
        return scale(values.map(table).astype(float))

    def half(x):
        return x / 2

    codes = {"u": 1.0, "v": 4.0, "w": 2.0}  # noqa: F841
    log = np.log10  # noqa: F841
    fit = rq("y ~ recode(g, codes, half) + log(abs(a)) + I(b > half(1))", data)
    for offered, absent in [([], "half"), ([half], "recode")]:
        with pytest.raises(StorageError, match=f"functions={{'{absent}': {absent}}}"):
            again(fit, offered)
    assert_array_equal(again(fit, [recode, half]).predict(data), fit.predict(data))
    with pytest.raises(StorageError, match="has a float"):
        again(fit, {"recode": 1.0, "half": half})
    with pytest.raises(ArgumentError, match="dict by the names"):
        again(fit, [partial(half)])


def test_another_librarys_transforms_and_contrasts_keep_what_they_learnt(data):
    centred, scaled, contrast = patsy.center, transforms.scale, patsy.Helmert()  # noqa: F841
    fit = rq("y ~ centred(a) + scaled(b) + C(g, contrast)", data)
    loaded = again(fit, {"centred": centred, "scaled": scaled})
    assert_array_equal(loaded.predict(data.head(3)), fit.predict(data.head(3)))


def test_new_data_is_checked_as_before(data):
    loaded = again(rq("y ~ a + g", data))
    assert loaded.predict(data.assign(a=np.nan)).isna().all()
    with pytest.raises(DataError, match="did not see"):
        loaded.predict(data.assign(g="new"))
    with pytest.raises(ArgumentError, match="not an argument"):
        loaded.predict(data, level=0.9)


def test_arrays_and_sparse_matrices():
    random = np.random.default_rng(0)
    X = scipy.sparse.random(400, 150, 0.04, "csr", random_state=1)
    y = random.normal(size=400)
    for columns in (X, X[:, :3].toarray()):
        fit = rq(y, columns, se="ker")
        loaded = again(fit, levels=None)
        assert_array_equal(loaded.predict(columns[:9]), fit.predict(columns[:9]))
        assert_allclose(loaded.predict_band(columns[:9]), fit.predict_band(columns[:9]), 1e-7)


def test_an_estimators_file_takes_its_own_x(data, tmp_path):
    X = data[["b", "a"]]
    estimator = CSARegressor(0.3, calibrate=True).fit(X, data.y)
    estimator.save(tmp_path / "fit")
    loaded = qavg.load(tmp_path / "fit")
    for new in (X, X.to_numpy(), data):
        assert_allclose(loaded.predict(new), estimator.predict(X), atol=1e-12)
    with pytest.raises(DataError, match="'b'"):
        loaded.predict(data[["c", "a"]])


@pytest.mark.parametrize(
    "options", [{}, {"se": "boot"}, {"se": "hac"}, {"cluster": ["firm", "year"]}], ids=str
)
def test_inference_at_any_level(options):
    data = sample(600).assign(firm=np.arange(600) % 25, year=np.arange(600) // 25)
    with pytest.warns(qavg.exceptions.RankWarning):
        fit = rq("y ~ a + I(2 * a) + b", data, 0.3, **options)
    loaded = again(fit, levels=None)
    assert_frame_equal(loaded.conf_int(0.2), fit.conf_int(0.2), check_exact=True)
    assert_frame_equal(loaded.tidy(0.2), fit.tidy(0.2), check_exact=True)
    assert_frame_equal(loaded.cov_params(), fit.cov_params(), check_exact=True)
    assert str(loaded.summary(0.2)) == str(fit.summary(0.2))
    assert_allclose(loaded.predict_band(data, 0.2), fit.predict_band(data, 0.2))
    assert_allclose(loaded.t_test("a + b = 1").sd, fit.t_test("a + b = 1").sd)
    both = "a = 2, b = -1"
    assert loaded.wald_test(both).statistic == pytest.approx(fit.wald_test(both).statistic)


def test_the_size_does_not_grow_with_the_rows():
    small, large = (len(as_bytes(rq("y ~ .", sample(n), se="hac"))) for n in (100, 5000))
    assert large == pytest.approx(small, rel=0.02)


def test_intervals_are_those_that_were_saved(data):
    fit = rq("y ~ a + b", data, se="rank")
    loaded = again(fit, levels=[0.5, 0.8])
    assert_frame_equal(loaded.predict_interval(data, 0.8), fit.predict_interval(data, 0.8))
    assert_allclose(loaded.conf_int(0.2), fit.conf_int(0.2))
    with pytest.raises(ArgumentError, match=r"levels=\[0.5, 0.8, 0.9\]"):
        loaded.predict_interval(data)
    with pytest.raises(ArgumentError, match="rank intervals at the levels"):
        loaded.conf_int(0.01)
    with pytest.raises(InferenceError, match="no standard errors"):
        loaded.t_test("a")
    with pytest.raises(ArgumentError, match="levels"):
        again(fit, levels=90)
    with pytest.raises(ArgumentError, match="steps"):
        again(fit, steps=2)


def test_warnings_wait_for_whoever_asks(data):
    loaded = again(rq("y ~ a", data, cluster="g"))
    with pytest.warns(InferenceWarning, match="clusters"):
        loaded.conf_int()


def test_it_says_what_it_cannot_do(data):
    loaded = from_bytes(saved("rq"))
    calls = [loaded.predict, loaded.bootstrap, lambda: loaded.with_se("iid")]
    calls += [lambda: loaded.resid, lambda: loaded.marginal_effects(data)]
    calls += [lambda: qavg.anova(loaded, loaded), lambda: as_bytes(loaded, levels=0.5)]
    calls += [
        from_bytes(saved("rq at several")).plot_fan,
        lambda: from_bytes(saved("process"))[0.5],
    ]
    for call in calls:
        with pytest.raises(ArgumentError, match="no training rows"):
            call()
    assert not hasattr(loaded, "resid")
    with pytest.raises(AttributeError, match="CSAResult has no 'conf_int'. Only rq"):
        again(csa("y ~ a", data)).conf_int()
    with pytest.raises(ArgumentError, match="steps=4"):
        from_bytes(saved("caviar")).forecast(4)


@pytest.mark.parametrize(
    "member", [nearest, GradientBoostingRegressor(loss="quantile", max_depth=1)]
)
def test_a_stack_with_foreign_code_is_refused_by_name(data, member, tmp_path):
    fit = stack({"rq": rq, "mine": member}, "y ~ a", data.assign(y=data.a.abs()), cv=2)
    assert fit.model_weights["mine"] > 0
    with pytest.raises(StorageError, match="'mine'.*holds none"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", [partial(qavg.screen, size=2), partial(qavg.lasso, alpha=0.1)])
def test_a_selection_needs_only_its_own_columns(data, method):
    fit = method("y ~ a + b + c", data, [0.4, 0.5])
    assert fit.selected == {0.4: ["a", "b"], 0.5: ["a", "b"]}
    for model in (fit, again(fit, levels=None)):
        assert_frame_equal(model.predict(data[["b", "a"]]), fit.predict(data))
        with pytest.raises(DataError, match="no column 'b'"):
            model.predict(data[["a", "c"]])
