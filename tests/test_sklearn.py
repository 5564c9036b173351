import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import qavg
from qavg import datasets
from qavg.sklearn import CSARegressor, JMARegressor, LassoRegressor, RQRegressor, ScreenRegressor

PAIRS = {
    RQRegressor: qavg.rq,
    CSARegressor: qavg.csa,
    JMARegressor: qavg.jma,
    ScreenRegressor: qavg.screen,
    LassoRegressor: qavg.lasso,
}


@parametrize_with_checks([estimator() for estimator in PAIRS])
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
