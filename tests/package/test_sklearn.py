import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import qavg
from qavg import datasets
from qavg.sklearn import (
    AutoRegressor,
    CSARegressor,
    JMARegressor,
    LassoRegressor,
    RQRegressor,
    ScreenRegressor,
    without_rows,
)

PAIRS = {
    RQRegressor: qavg.rq,
    CSARegressor: qavg.csa,
    JMARegressor: qavg.jma,
    ScreenRegressor: qavg.screen,
    LassoRegressor: qavg.lasso,
}


@parametrize_with_checks([estimator() for estimator in [*PAIRS, AutoRegressor]])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("estimator", "function"), PAIRS.items())
def test_estimators_equal_their_functions(data, estimator, function):
    X, w = data[["a", "b", "c"]], np.linspace(1, 2, 60)
    options = {} if function is qavg.rq else {"calibrate": True}
    model = estimator(tau=0.2, **options).fit(X, data.y, sample_weight=w)
    assert_allclose(model.predict(X), function(data.y, X, 0.2, weights=w, **options).fittedvalues)
    assert model.score(X, data.y) == pytest.approx(
        -mean_pinball_loss(data.y, model.predict(X), alpha=0.2)
    )


def test_the_screen_selects_features_in_a_searched_pipeline():
    data = datasets.make_chen_lee(120, design=2, p=50).data
    pipeline = make_pipeline(ScreenRegressor(), CSARegressor())
    search = GridSearchCV(pipeline, {"screenregressor__size": [1, 4]}, cv=3).fit(
        data.drop(columns="y"), data.y
    )
    assert list(search.best_estimator_[0].get_feature_names_out()) == ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize("estimator", PAIRS)
def test_sparse_predictors_and_one_weight_for_all(data, estimator):
    X = data[["a", "b", "c"]].clip(lower=0).to_numpy()
    expected = estimator().fit(X, data.y).predict(X)
    model = estimator().fit(sparse.csr_array(X), data.y, sample_weight=0.5)
    assert_allclose(model.predict(sparse.csc_matrix(X)), expected)


@pytest.mark.parametrize(("estimator", "function"), (PAIRS | {AutoRegressor: qavg.auto}).items())
def test_several_quantiles_and_intervals(data, estimator, function):
    X = data[["a", "b", "c"]]
    taus = [0.8, 0.2]
    model = estimator(tau=taus).fit(X, data.y)
    fits = function(data.y, X, taus)
    predictions = model.predict(X)
    assert_allclose(predictions, fits.predict(X))
    losses = [mean_pinball_loss(data.y, predictions[:, j], alpha=taus[j]) for j in range(2)]
    assert model.score(X, data.y) == pytest.approx(-np.mean(losses))
    assert_allclose(model.predict_interval(X[:9], 0.7), fits.predict_interval(X[:9], 0.7))
    if estimator is not AutoRegressor:
        assert_allclose(np.column_stack([model.intercept_, model.coef_]), fits.params.T)


def test_a_sequence_of_one_quantile_keeps_its_column(data):
    X = data[["a", "b"]]
    assert RQRegressor([0.5]).fit(X, data.y).predict(X).shape == (60, 1)


def test_a_screen_keeps_what_any_quantile_selects():
    X = np.random.default_rng(0).uniform(0, 1, (400, 5))
    y = X[:, 0] + 5 * X[:, 3] * np.random.default_rng(1).normal(size=400)
    each = [ScreenRegressor(tau, size=1).fit(X, y).get_support() for tau in (0.5, 0.95)]
    both = ScreenRegressor([0.5, 0.95], size=1).fit(X, y).get_support()
    assert list(both) == list(each[0] | each[1])
    assert both.sum() == 2


@pytest.mark.parametrize("estimator", [LassoRegressor(alpha=1e-3), AutoRegressor()], ids=str)
def test_intervals_from_a_wide_sparse_matrix(estimator):
    X = sparse.random(300, 100, 0.01, format="csr", random_state=0)
    y = np.random.default_rng(0).normal(size=300)
    model = estimator.fit(X, y)
    assert_allclose(model.predict(X.toarray()), model.predict(X))
    assert_allclose(model.predict_interval(X.toarray()), model.predict_interval(X))


def test_a_pipeline_is_shipped_without_its_rows(data):
    columns = make_column_transformer((OneHotEncoder(), ["g"]), (StandardScaler(), ["a", "b"]))
    pipeline = make_pipeline(columns, CSARegressor([0.9, 0.1], k=2)).fit(data, data.y)
    shipped = pickle.dumps(without_rows(pipeline, levels=0.8))
    assert not any(np.float64(value).tobytes() in shipped for value in data.y)
    pickled = pickle.dumps(pipeline)
    assert not any(np.float64(value).tobytes() in pickled for value in data.y)
    limits = pipeline.predict(data, interval=0.9)
    assert_allclose(pickle.loads(pickled).predict(data, interval=0.9), limits)
    for own in (pipeline, copy.deepcopy(pipeline)):
        assert len(own[-1].result_.resid) == len(data)
    light = pickle.loads(shipped)
    far = data.assign(a=50 * data.a)
    assert_allclose(light.predict(far, monotone=True), np.sort(pipeline.predict(far))[:, ::-1])
    limits = pipeline[-1].predict_interval(pipeline[0].transform(data), 0.8)
    assert_allclose(light.predict(data, interval=0.8), limits)


def test_the_result_may_keep_the_names_of_the_columns(data):
    X = data[["c", "a", "b"]].rename(columns={"a": "y", "b": "a b"})
    named, plain = (ScreenRegressor(keep_names=own, size=2).fit(X, data.y) for own in (True, False))
    assert named.result_.selected == ["y", "a b"]
    assert plain.result_.selected == ["x2", "x3"]
    assert list(named.get_feature_names_out()) == ["y", "a b"]
    assert_allclose(named.predict_interval(X), plain.predict_interval(X))
