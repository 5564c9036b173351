"""`auto(series=True)` with `by`: the layout of the data, new rows, files, plots and backtests."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from qavg import backtest, caviar, compare, rq
from qavg.exceptions import ArgumentError, DataError, DataWarning, EvaluationError
from tests.methods.auto.series.cases import KEYS, MANY, ONE, TAUS, long, regret, shops, split
from tests.saving.cases import again

DATA = shops()
PAST, LATER = split(DATA, 40)


@pytest.fixture(scope="module")
def fit():
    return MANY("y ~ x", PAST, TAUS)


@pytest.fixture(scope="module")
def plain():
    return MANY("y ~ 1", PAST, TAUS)


def test_forecasts_are_indexed_by_unit_and_time_and_are_near_the_truth(fit):
    ahead = fit.forecast(8, LATER)
    assert ahead.index.equals(pd.MultiIndex.from_frame(LATER[["id", "ds"]]))
    assert ahead.index.names == ["id", "ds"]
    assert regret(ahead, LATER["mean"], 0.05 * LATER["mean"]) < 1.25
    assert_frame_equal(fit.forecast(3, LATER), ahead.groupby("id").head(3))
    assert_allclose(fit[0.9].forecast(8, LATER), ahead[0.9])
    assert_allclose(fit.forecast(8, LATER, units=[7, 2]), ahead.loc[[7, 2]])


def test_each_series_is_forecast_from_its_own_end():
    ragged = DATA[DATA.groupby("id").cumcount().between(DATA["id"], 47 - 2 * DATA["id"])]
    first = MANY("y ~ 1", ragged).forecast(2).reset_index().groupby("id")["ds"].first()
    assert first.equals(ragged.groupby("id")["ds"].max() + pd.offsets.MonthBegin())


LAYOUTS = {
    "shuffled": lambda data: (data.sample(frac=1, random_state=0), KEYS),
    "text": lambda data: (
        data.assign(id=data.id.map("{:02}x".format), ds=data.ds.astype(str)),
        KEYS,
    ),
    "categories": lambda data: (data.assign(id=pd.Categorical(data.id, range(20))), KEYS),
    "periods": lambda data: (data.assign(ds=data.ds.dt.to_period("M")), KEYS),
    "numbers": lambda data: (data.assign(ds=12 * data.ds.dt.year + data.ds.dt.month), KEYS),
    "index": lambda data: (data.set_index(["id", "ds"]), {}),
    "two columns": lambda data: (
        data.assign(a=data.id // 5, b=data.id % 5),
        {"time": "ds", "by": ["a", "b"]},
    ),
    "polars": lambda data: (pl.from_pandas(data), KEYS),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_of_the_data_does_not_matter(fit, layout):
    past, keys = LAYOUTS[layout](PAST)
    found = ONE("y ~ x", past, TAUS, **keys)
    for model in (found, again(found, steps=4)):
        assert_allclose(model.forecast(4, LAYOUTS[layout](LATER)[0]), fit.forecast(4, LATER))


def test_rows_in_order_need_no_times(plain):
    fit = ONE("y ~ 1", PAST[["id", "y"]].reset_index(drop=True), TAUS, by="id")
    assert_allclose(fit.forecast(3), plain.forecast(3))
    assert fit.forecast(3).loc[0].index.tolist() == [1, 2, 3]
    assert_allclose(fit.predict(LATER[["id", "y"]], follows=True), plain.predict(LATER))
    with pytest.raises(DataError, match="follows=True"):
        fit.predict(LATER[["id", "y"]])


def test_a_series_units_change_only_its_own_forecasts(fit):
    units = 10.0 ** np.linspace(-8, 8, 12)
    found = MANY("y ~ x", PAST.assign(y=PAST.y * units[PAST.id]), TAUS).forecast(8, LATER)
    assert_allclose(found.div(units[LATER.id], axis=0), fit.forecast(8, LATER), rtol=1e-6)


def test_threads_change_nothing():
    data = shops(count=3000, periods=30)
    one, two = (MANY("y ~ 1", data, 0.9, n_jobs=jobs).forecast(2) for jobs in (1, 2))
    assert_array_equal(one, two)


@pytest.mark.parametrize("rows", [1, 3, 8])
def test_a_short_series_borrows_season_spread_and_effects(rows):
    past, later = split(shops(count=60), 40)
    is_new = past["id"] < 20
    short = past[~is_new | (past.groupby("id").cumcount() >= 40 - rows)]
    ahead = MANY("y ~ x", short, TAUS).forecast(8, later, units=range(20))
    mean = later.loc[later["id"] < 20, "mean"]
    assert regret(ahead, mean, 0.05 * mean) < 2


@pytest.mark.parametrize("signed", [1, 20])
def test_series_of_both_signs_leave_a_short_one_in_its_own_units(signed):
    profits = long(1e4 * np.random.default_rng(0).normal(size=(signed, 40)))
    small = PAST[:40].tail(3).assign(id=-1, y=[0.010, 0.011, 0.0105])
    data = pd.concat([PAST, profits.assign(id=profits.id + 100), small], ignore_index=True)
    assert MANY("y ~ 1", data, TAUS).forecast(3, units=-1).abs().max(axis=None) < 0.5


def test_a_short_series_without_the_others_season_does_not_get_it():
    flat = PAST[:40].tail(14).assign(id=-1, y=np.random.default_rng(0).normal(10, 0.2, 14))
    ahead = MANY("y ~ 1", pd.concat([PAST, flat], ignore_index=True)).forecast(12, units=-1)
    assert_allclose(ahead, 10, atol=0.6)


def test_a_series_without_a_usable_row_is_pointed_out():
    with pytest.warns(DataWarning, match="1 of the series have no complete row"):
        MANY("y ~ 1", PAST.assign(y=PAST.y.where(PAST.id > 0)))


ODD = np.array(
    [
        np.full(30, 3.3),
        np.zeros(30),
        np.arange(30.0),
        2.0 ** np.arange(30),
        np.append(np.full(29, np.nan), 7),
        np.append(np.zeros(29), 5),
        np.append(np.full(20, 9.0), np.zeros(10)),
        1e12 + np.sin(np.arange(30) ** 2),
        1e-9 * np.sin(np.arange(30) ** 2),
        -50 + np.sin(np.arange(30) ** 2),
    ]
)


def test_odd_series_side_by_side():
    ahead = MANY("y ~ 1", long(ODD), TAUS).forecast(3)
    assert (ahead.loc[0] == 3.3).all(axis=None)
    assert (ahead.loc[1] == 0).all(axis=None)
    assert_allclose(ahead.loc[2][0.5], [30, 31, 32], atol=0.1)
    assert_allclose(ahead.loc[4][0.5], 7, rtol=0.3)
    assert_allclose(ahead.loc[7] - 1e12, 0, atol=3)
    assert_allclose(ahead.loc[8], 0, atol=3e-9)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10_000), cumulative=st.booleans(), freq=st.sampled_from(["QS", "D"]))
def test_any_mixture_gets_finite_ordered_quantiles(seed, cumulative, freq):
    random = np.random.default_rng(seed)
    values = np.vstack([ODD, random.poisson(0.4, (3, 30)), random.standard_cauchy((3, 30))])
    values = values[random.choice(len(values), random.integers(1, 8))]
    values[:, :-3][random.random((len(values), 27)) < random.random()] = np.nan
    values = np.vstack([values, ODD[2]])
    data = long(values, freq, x=random.normal(size=values.shape)).dropna()
    fit = MANY(random.choice(["y ~ 1", "y ~ x"]), data, [0.9, 0.01, 0.5])
    later = long(np.zeros((len(values), 34)), freq, x=np.ones((len(values), 34)))
    ahead = fit.forecast(4, later if len(fit.params) > 1 else None, cumulative)
    for quantiles in (ahead, fit.fittedvalues):
        assert np.isfinite(quantiles).all(axis=None)
        assert (np.diff(quantiles.sort_index(axis=1)) >= 0).all()
    assert fit[0.5].model_weights.sum() == pytest.approx(1)


def test_new_rows_are_taken_in_by_a_fit_and_by_its_file(fit):
    along = fit.predict(LATER)
    seen, coming = split(LATER, 5)
    expected = fit.forecast(3, coming, newdata=seen)
    assert_allclose(
        expected.groupby("id").first(), along.loc[coming.index].groupby(coming.id).first()
    )
    loaded = again(fit)
    for model in (fit, loaded, pickle.loads(pickle.dumps(fit))):
        assert_array_equal(model.predict(LATER), along)
        assert_allclose(model.predict(DATA), pd.concat([fit.fittedvalues, along]).sort_index())
        assert_allclose(model.predict(LATER.sample(frac=1, random_state=0)).sort_index(), along)
        for start in (0, 30, 40):
            newer = split(split(DATA, 45)[0], start)[1]
            assert_allclose(model.forecast(3, coming, newdata=newer), expected)
        assert_frame_equal(model.forecast(8, LATER, True), fit.forecast(8, LATER, True))
        assert_frame_equal(model.predict_interval(LATER), fit.predict_interval(LATER))
    with pytest.raises(ArgumentError, match="steps=25"):
        loaded.forecast(25, LATER)


def test_a_revised_response_is_used_or_refused(plain):
    revised = DATA.assign(y=DATA.y.where(DATA.index != PAST.index[-1], 1.1 * DATA.y))
    recent = split(revised, 38)[1]
    expected = plain.forecast(newdata=revised)
    assert not np.allclose(expected, plain.forecast(newdata=DATA))
    assert_allclose(plain.forecast(newdata=recent), expected)
    assert_allclose(again(plain).forecast(newdata=revised), expected)
    with pytest.raises(DataError, match="another response for 11"):
        again(plain).forecast(newdata=recent)


def test_the_start_of_a_series_does_not_undo_a_loaded_models_knowledge(plain):
    start = split(PAST, 10)[0]
    assert_allclose(again(plain).forecast(2, newdata=start), plain.forecast(2))


def test_no_series_to_forecast(fit):
    assert fit.forecast(2, LATER, units=[]).empty
    assert fit.forecast(2, LATER, newdata=LATER[:0]).empty


def test_times_that_are_ordered_categories_order_the_predictors():
    data = DATA.assign(ds=pd.Categorical(DATA.ds.dt.strftime("month %Y %m"), ordered=True))
    fit = MANY("y ~ x", data.loc[PAST.index])
    later = data.loc[LATER.index]
    assert_array_equal(fit.forecast(8, later[::-1]), fit.forecast(8, later))


def test_a_window_without_a_whole_sum_is_refused():
    gappy = DATA[DATA.groupby("id").cumcount() % 3 > 0]
    with pytest.raises(DataError, match="Every sum"):
        backtest(ONE, "y ~ 1", gappy, window=28, horizon=3, cumulative=True, **KEYS)


def test_the_period_ahead(plain):
    assert_frame_equal(plain.predict(ahead=True), plain.forecast())
    some = LATER[LATER["id"] > 8]
    assert_frame_equal(plain.predict(some, ahead=True), plain.forecast(newdata=some))
    assert plain.forecast(newdata=some).index.unique("id").tolist() == [9, 10, 11]


def test_a_series_that_the_fit_did_not_see(plain):
    new = DATA[DATA["id"] == 3].assign(id=99)
    with pytest.warns(DataWarning, match="did not see 1 of the series, such as 99"):
        along = again(plain).predict(new)
    with pytest.warns(DataWarning):
        ahead = plain.forecast(8, newdata=new[:40])
    assert along.iloc[0].isna().all()
    assert_allclose(along[0.5][1:], new["mean"][1:], rtol=0.5)
    assert_allclose(ahead, plain.forecast(8, units=3))


def changed_after(data, periods):
    early, late = split(data, periods)
    noise = np.random.default_rng(1).uniform(0, 5, len(late))
    return pd.concat([early, late.assign(y=late.y * noise)]).sort_index()


def test_no_prediction_looks_ahead_in_any_series(fit):
    before = DATA["ds"] <= split(DATA, 44)[1]["ds"].min()
    changed = changed_after(DATA, 44)
    assert_array_equal(fit.predict(changed)[before], fit.predict(DATA)[before])
    left_out = [MANY("y ~ x", data, 0.1).cv_predictions for data in (DATA, changed)]
    assert_array_equal(left_out[0][before], left_out[1][before])
    assert left_out[0].notna().mean() == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize(("horizon", "refit_every"), [(1, 1), (3, 1), (3, 5)])
def test_no_backtest_looks_ahead_in_any_series(horizon, refit_every, cumulative):
    """Some series end early and one begins late. All are changed from a date on."""
    age = DATA.groupby("id").cumcount()
    data = DATA[((DATA["id"] > 2) | (age < 43)) & ((DATA["id"] < 11) | (age > 37))]
    options = {"window": 40, "horizon": horizon, "refit_every": refit_every, **KEYS}
    run = partial(backtest, ONE, "y ~ x", tau=TAUS, cumulative=cumulative, **options)
    first, second = (run(each).predictions for each in (data, changed_after(data, 43)))
    is_blind = age[first.index] < 43 + horizon
    assert_array_equal(first[is_blind], second[is_blind])
    assert (first[~is_blind] != second[~is_blind]).all(axis=None)


def test_a_backtest_makes_the_forecasts_of_its_windows_and_scales_their_losses(fit):
    methods = {"auto": ONE, "rq": rq}
    result = backtest(methods, "y ~ x", DATA, TAUS, window=40, horizon=8, **KEYS)[0.9]
    assert_allclose(result.predictions["auto"], fit.forecast(8, LATER)[0.9].groupby("id").last())
    scales = PAST.groupby("id")["y"].apply(lambda y: y.diff(12).abs().mean()).to_numpy()
    assert_allclose(result.scaled_losses, result.losses.div(scales, axis=0))
    assert_allclose(result.scores["scaled_loss"], result.scaled_losses[list(methods)].mean())
    assert "scaled loss" in str(result.summary())


def test_compare_tries_it_on_a_panel():
    assert compare("y ~ 1", DATA, window=46, **KEYS).scores.index[0] == "auto series"


def test_scaled_losses_can_be_tested():
    result = backtest({"auto": ONE, "rq": rq}, "y ~ x", DATA, window=30, refit_every=9, **KEYS)
    test = result.diebold_mariano("scaled").loc["auto", "rq"]
    assert test["difference"] == pytest.approx(-result.scores["scaled_loss"].diff().iloc[1])
    assert test["pvalue"] < 0.01
    assert result.confidence_set(loss="scaled").query("included").index.tolist() == ["auto"]


def test_a_backtest_leaves_out_what_cannot_be_forecast():
    age = DATA.groupby("id").cumcount()
    data = DATA[((DATA["id"] > 0) | (age > 42)) & ((DATA["id"] != 1) | (age != 44))]
    options = {"window": 40, "horizon": 2, "refit_every": 8, "cumulative": True, **KEYS}
    with pytest.warns(DataWarning, match="had not begun, or the sum lacks a period"):
        result = backtest(ONE, "y ~ 1", data, **options)
    assert age[result.actual.index].groupby(DATA["id"]).agg(list)[:2].tolist() == [
        [45, 46, 47],
        [41, 42, 43, 46, 47],
    ]


def test_the_summary_and_the_fan_charts(fit, plain):
    text = str(fit.summary())
    assert "12 (in 100%)" in text
    assert all(name in text for name in fit[0.5].model_weights.index)
    assert fit.seasons.to_dict() == {12: 1}
    assert_allclose(fit.effects["x"] / PAST.groupby("id")["y"].median(), np.log(1.4), atol=0.08)
    assert len(plain.plot_fan(steps=6)) == 4
    ax = fit.plot_fan(steps=6, units=5, predictors=LATER)
    assert_allclose(ax.lines[0].get_ydata(), PAST.loc[PAST["id"] == 5, "y"].tail(30))
    assert_allclose(ax.lines[1].get_ydata()[1:], fit.forecast(6, LATER, units=5)[0.5])


def test_weights_and_the_bootstrap(plain):
    assert_allclose(MANY("y ~ 1", PAST.assign(w=7), TAUS, weights="w").forecast(), plain.forecast())
    assert not np.allclose(MANY("y ~ 1", PAST, TAUS, half_life=6).forecast(), plain.forecast())
    band = plain[0.9].bootstrap(4).predict_band(LATER)
    assert (band["lower"] < band["upper"]).all()


def test_refusals(fit, plain):
    refusals = {
        "calibrate": lambda: MANY("y ~ 1", PAST, calibrate=True),
        "no unit": lambda: MANY("y ~ 1", PAST.assign(id=PAST.id.where(PAST.id > 0))),
        "more than once": lambda: MANY("y ~ 1", pd.concat([PAST, PAST[:1]], ignore_index=True)),
        "each frequency": lambda: MANY("y ~ 1", PAST[(PAST.id > 0) | (PAST.index % 3 == 0)]),
        "horizon is `steps`": lambda: plain.forecast(h=3),
        "by=": lambda: ONE("y ~ 1", PAST, time="ds"),
        "next values of the predictors": fit.forecast,
        "lacks 1 of the rows": lambda: fit.forecast(8, LATER[:-1]),
        "two rows": lambda: fit.forecast(2, pd.concat([LATER, LATER])),
        "none of the series": lambda: plain.forecast(units="north"),
        "without predictors": lambda: plain.forecast(2, LATER),
        "use forecast": lambda: plain.predict(LATER.drop(columns="y")),
        "no times": lambda: plain.predict(LATER.drop(columns="ds")),
        "one row a period": lambda: plain.predict(pd.concat([LATER, LATER])),
        "forecasts sums": lambda: caviar("y ~ 1", {"y": PAST.y[:40] - 12}).forecast(
            2, cumulative=True
        ),
    }
    for message, call in refusals.items():
        with pytest.raises((ArgumentError, DataError), match=message):
            call()
    with pytest.raises(EvaluationError, match="forecasts sums"):
        backtest(rq, "y ~ x", DATA, window=40, horizon=2, cumulative=True, **KEYS)
