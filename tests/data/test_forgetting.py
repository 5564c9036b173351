"""`half_life`: the weights that it gives, and the number of rows that they count as."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import TimeSeriesSplit

import qavg
from qavg import csa, lasso, rq, screen, stack, tar
from qavg.exceptions import ArgumentError, DataError, InferenceWarning
from qavg.sklearn import CSARegressor, RQRegressor
from tests.cases import METHODS, model_of, sample, with_extras

DATA = sample(120)
FORMULA = "y ~ a + b"


def fading(n, half_life):
    return 0.5 ** (np.arange(n)[::-1] / half_life)


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def firms(periods=30, units=25):
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {"firm": np.repeat(range(units), periods), "year": np.tile(range(periods), units) + 1990}
    )
    data["x"] = random.normal(size=len(data))
    return data.assign(y=data.x + data.firm / 10 + random.normal(size=len(data)))


def test_it_is_a_weight_that_halves():
    fit = rq(FORMULA, DATA, 0.3, half_life=25)
    weighted = rq(FORMULA, DATA, 0.3, weights=fading(120, 25))
    assert_allclose(fit.params, weighted.params)
    assert fit.objective == pytest.approx(weighted.objective)
    assert_allclose(rq(FORMULA, DATA, half_life=np.inf).bse, rq(FORMULA, DATA).bse)
    assert f"{kish(fading(120, 25)):.1f}" in str(fit.summary())


def test_dropped_rows_still_age_the_earlier_ones_and_weights_multiply():
    data = DATA.assign(w=np.resize([1, 2, 0, 3], 120))
    data.loc[100:110, "a"] = np.nan
    fit = rq(FORMULA, data, half_life=20, weights="w")
    assert_allclose(fit.params, rq(FORMULA, data, weights=data.w * fading(120, 20)).params)


def test_a_frequency_counts_as_so_many_rows_of_one_age():
    times = np.resize([1, 3, 2], 120)
    design = model_of(rq(FORMULA, DATA, half_life=20, freq_weights=times)).design
    assert design.size == pytest.approx(kish(np.repeat(fading(120, 20), times)))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_follows_a_break(name):
    data = with_extras(sample(200))
    data["y"] += 20.0 * (data.index < 110)
    fit = METHODS[name](FORMULA, data, 0.5, half_life=15)
    assert abs(fit.resid.tail(50).median()) < 1
    assert model_of(fit).design.size == pytest.approx(kish(fading(200, 15)))
    assert "Half-life" in str(fit.summary())


@pytest.mark.parametrize("name", METHODS)
def test_it_goes_with_weights_intervals_and_the_bootstrap(name):
    data = with_extras(sample(70)).assign(w=np.resize([1, 2], 70))
    fit = METHODS[name](FORMULA, data, 0.5, half_life=25, weights="w")
    limits = fit.predict_interval(level=0.6)
    assert 0.4 < data.y.between(limits.lower, limits.upper).mean() < 0.9
    assert fit.bootstrap(2).params.shape == (2, len(fit.params))


def test_sparse_columns_forget_as_dense_ones_do():
    X = sparse.random(3000, 60, 0.05, "csr", random_state=0)
    y = X @ np.ones(60) + np.random.default_rng(0).normal(size=3000)
    fits = [rq(y, columns, half_life=900, se="ker") for columns in (X, X.toarray())]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-9)
    assert_allclose(fits[0].bse, fits[1].bse, rtol=1e-6)


def test_a_series_and_the_estimators_forget_too():
    weights = fading(120, 30)
    options = {"max_lag": 1, "gamma": 1.0}
    forgetting = tar(DATA.y, 0.4, half_life=30, **options)
    assert_allclose(forgetting.params, tar(DATA.y, 0.4, weights=weights, **options).params)
    for estimator in (RQRegressor, partial(CSARegressor, k=1)):
        X = DATA[["a", "b"]]
        expected = estimator().fit(X, DATA.y, weights).coef_
        assert_allclose(estimator(half_life=30).fit(X, DATA.y).coef_, expected)
    partial_correlations = qavg.qpcor(FORMULA, DATA, half_life=30)
    assert_allclose(partial_correlations, qavg.qpcor(FORMULA, DATA, weights=weights))


def test_criteria_use_the_effective_rows():
    weights = fading(120, 15)
    n = kish(weights)
    fit = rq(FORMULA, DATA, 0.3, half_life=15)
    llf = n * (np.log(0.21) - 1 - np.log(fit.objective / weights.sum()))
    assert fit.bic == pytest.approx(3 * np.log(n) - 2 * llf)
    assert fit.df_resid == round(n) - 3

    average = csa("y ~ a + b + c", DATA, select="average", half_life=15)
    odds = (average.cv_loss / average.cv_loss.min()) ** (-n / 4) / np.arange(1, 4)
    assert_allclose(average.size_weights, odds / odds.sum())


@pytest.mark.parametrize("method", [screen, lasso, partial(csa, select="average")])
def test_forgotten_rows_change_no_choice(method):
    """Taken at their number, 2,000 more would make noise look like signal."""
    data = sample(2400)
    long = method("y ~ a + b + c + g", data, half_life=12)
    short = method("y ~ a + b + c + g", data.tail(400), half_life=12)
    assert_allclose(long.params, short.params, atol=1e-4)


@pytest.mark.parametrize(
    "method", [csa, qavg.jma, partial(lasso, alpha="cv"), partial(stack, [rq, csa])]
)
def test_folds_share_the_weight_and_not_the_rows(method):
    """Or the last fold would be judged by a fit to forgotten rows."""
    data = sample(1000)
    data["y"] += 20.0 * (data.index < 750)
    fit = method(FORMULA, data, half_life=15, cv=4)
    assert abs((data.y - fit.cv_predictions).tail(40).median()) < 1


def test_an_old_training_set_has_its_own_effective_rows():
    assert csa(FORMULA, sample(600), half_life=15, cv=TimeSeriesSplit(3)).k in (1, 2)


def test_calibration_takes_the_rank_among_the_effective_rows():
    fit = csa(FORMULA, DATA, 0.1, half_life=15, calibrate=True)
    weights = fading(120, 15)
    counts = weights / weights.sum() * kish(weights)
    resid = (DATA.y - fit.cv_predictions).to_numpy()
    rank = np.floor(0.1 * (kish(weights) + 1))
    assert counts[resid < fit.shift].sum() < rank <= counts[resid <= fit.shift + 1e-12].sum()


def test_a_stack_hands_on_the_effective_rows():
    member = partial(csa, select="average")
    stacked = stack([member], "y ~ a + b + c", DATA, half_life=15)
    assert_allclose(stacked.predict(), member("y ~ a + b + c", DATA, half_life=15).predict())


@pytest.mark.parametrize("se", ["nid", "ker", "hac", "boot", "cluster"])
def test_errors_are_those_of_the_effective_rows(se):
    """With standard normal x and errors, each is the root of pi / 2 over those rows."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(6000, 2)), columns=["x", "y"])
    data.loc[:1000, "y"] *= 50  # long forgotten
    cluster = np.arange(6000) // 2 if se == "cluster" else None
    fit = rq("y ~ x", data, half_life=400, se=se, cluster=cluster)
    assert_allclose(fit.bse, np.sqrt(np.pi / 2 / kish(fading(6000, 400))), rtol=0.25)


@pytest.mark.parametrize("options", [{}, {"se": "ker"}, {"effects": "location-scale"}], ids=str)
def test_forgotten_dates_change_no_error_of_a_panel(options):
    data = firms(periods=200)
    long = rq("y ~ x | firm", data, half_life=5, **options)
    short = rq("y ~ x | firm", data[data.year >= 2110], half_life=5, **options)
    assert_allclose(long.bse, short.bse, rtol=0.1)


def test_clusters_of_old_dates_hardly_count():
    with pytest.warns(InferenceWarning, match="count as only 9"):
        assert rq("y ~ x", firms(), half_life=3, cluster="year").bse.notna().all()


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | firm"])
def test_a_panel_ages_by_date_in_any_order(formula):
    data = firms().sample(frac=1, random_state=0)
    fit = rq(formula, data, half_life=8)
    expected = rq(formula, data, weights=0.5 ** ((2019 - data.year) / 8))
    assert_allclose(fit.params, expected.params)
    assert "8 dates" in str(fit.summary())


def test_an_estimator_reads_the_dates_of_its_frame():
    data = firms().set_index(["firm", "year"])
    estimator = RQRegressor(half_life=8).fit(data[["x"]], data.y)
    assert_allclose(estimator.coef_, rq("y ~ x", data, half_life=8).params["x"])


@pytest.mark.parametrize("method", [partial(rq, half_life=8), qavg.caviar])
def test_a_panel_whose_dates_are_not_declared_is_refused(method):
    with pytest.raises(DataError, match="like a panel.*time="):
        method("y ~ x", firms().rename(columns={"year": "t"}))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_ages_by_the_declared_times_and_across_gaps(name):
    data = with_extras(sample(80)).assign(when=np.delete(np.arange(90), range(60, 70)))
    filled = data.set_index("when").reindex(range(90)).reset_index(drop=True)
    expected = METHODS[name](FORMULA, filled, 0.4, half_life=30)
    fit = METHODS[name](FORMULA, data[::-1], 0.4, half_life=30, time="when")
    assert_allclose(model_of(fit).design.weights[::-1], model_of(expected).design.weights)
    in_order = METHODS[name](FORMULA, data, 0.4, half_life=30, time="when")
    assert_allclose(fit.predict(data), in_order.predict(data), atol=1e-7)


def test_a_backtest_tells_its_dates():
    data = firms(periods=8).rename(columns={"year": "wave"})
    result = qavg.backtest(partial(rq, half_life=2), "y ~ x", data, window=7, time="wave")
    past = data[data.wave < 1997]
    fit = rq("y ~ x", past, weights=0.5 ** ((1996 - past.wave) / 2))
    assert_allclose(result.predictions["rq"], fit.predict(data[data.wave == 1997]))


def test_rows_whose_age_is_not_known_are_refused():
    dated = DATA.assign(date=pd.date_range("2020", periods=120))
    with pytest.raises(DataError, match="not in order"):
        rq(FORMULA, dated[::-1], half_life=20)
    with pytest.raises(DataError, match="half_life counts dates"):
        rq("y ~ a | g", DATA, half_life=20)


@pytest.mark.parametrize("half_life", [0, -3, 0.98, "20", True, np.nan])
def test_a_half_life_is_a_number_of_rows(half_life):
    with pytest.raises(ArgumentError, match="half_life must be"):
        rq(FORMULA, DATA, half_life=half_life)


def test_what_cannot_forget_says_so():
    refused = [
        {"se": "iid"},
        {"se": "rank"},
        {"se": "ker", "kernel": "parzen"},
        {"se": "boot", "boot": "wild"},
    ]
    fit = rq(FORMULA, DATA, half_life=20)
    for options in refused:
        with pytest.raises(ArgumentError, match="half_life"):
            rq(FORMULA, DATA, half_life=20, **options)
        with pytest.raises(ArgumentError, match="half_life"):
            fit.with_se(**options)
    with pytest.raises(ArgumentError, match="half_life"):
        rq("y ~ x | firm", firms(), half_life=8, jackknife=True)
    with pytest.raises(DataError, match="effective rows"):
        rq(FORMULA, DATA, half_life=1)
