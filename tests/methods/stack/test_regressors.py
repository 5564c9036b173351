"""Members in scikit-learn's style get the right quantile, or are refused."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor, Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from qavg import rq, stack
from qavg.exceptions import ArgumentError, EvaluationError
from qavg.sklearn import RQRegressor, ScreenRegressor
from tests.cases import model_of
from tests.oracles import loss

F = "y ~ a + b + c"
X = ["a", "b", "c"]


class Plain:
    """A regressor with no base class."""

    def __init__(self, tau=0.5):
        self.tau = tau

    def fit(self, X, y, sample_weight=None):
        self.fit_ = rq(y, X, self.tau, weights=sample_weight)

    def predict(self, X):
        return self.fit_.predict(X)


LINEAR = {
    "scikit-learn's": QuantileRegressor(alpha=0),
    "at another quantile": QuantileRegressor(quantile=0.9, alpha=0),
    "ours": RQRegressor(),
    "pipeline": make_pipeline(StandardScaler(), QuantileRegressor(alpha=0)),
    "step called regressor": Pipeline([("regressor", QuantileRegressor(alpha=0))]),
    "search": GridSearchCV(make_pipeline(RQRegressor()), {}, cv=2),
    "target": TransformedTargetRegressor(RQRegressor(), transformer=StandardScaler()),
    "plain": Plain(),
    "function of tau": lambda tau: QuantileRegressor(quantile=tau, alpha=0),
}


@pytest.mark.parametrize("regressor", LINEAR.values(), ids=LINEAR)
def test_a_linear_one_equals_rq(data, regressor):
    formula = "y ~ a + g + offset(b)"
    data["w"] = np.linspace(1, 3, 60)
    fit = stack([regressor], formula, data, [0.21, 0.77], weights="w", cv=2)
    new = data.assign(a=data.a.mask(data.index == 3))
    expected = rq(formula, data, [0.21, 0.77], weights="w").predict(new)
    assert_allclose(fit.predict(new), expected, atol=1e-7)


def lightgbm(**options):
    return pytest.importorskip("lightgbm").LGBMRegressor(
        n_estimators=9, verbose=-1, n_jobs=1, **options
    )


def forest(**options):
    return pytest.importorskip("quantile_forest").RandomForestQuantileRegressor(9, **options)


def boosting(**options):
    return GradientBoostingRegressor(n_estimators=9, subsample=0.7, **options)


def histograms(**options):
    return HistGradientBoostingRegressor(max_iter=9, **options)


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (lightgbm, {"objective": "quantile", "alpha": 0.1}),
        (forest, {"default_quantiles": 0.1}),
        (boosting, {"loss": "quantile", "alpha": 0.1}),
        (histograms, {"loss": "quantile", "quantile": 0.1}),
    ],
)
def test_trees_get_the_quantile_and_the_seed(data, make, settings):
    given = make()
    before = given.get_params()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    fit = stack({"trees": given}, F, data, 0.1, cv=2, seed=4)
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert given.get_params() == before
    expected = make(random_state=4, **settings).fit(data[X].to_numpy(), data.y)
    assert_allclose(fit.predict(data), expected.predict(data[X].to_numpy()))
    assert "=0.1" in fit.summary().notes[0]


def test_an_earlier_fit_does_not_leak_through_a_warm_start(data):
    fitted = boosting(warm_start=True, random_state=0).fit(data[X].to_numpy(), data.y)
    fits = [stack([own], F, data, cv=2) for own in (fitted, boosting(random_state=0))]
    assert_allclose(fits[0].cv_predictions, fits[1].cv_predictions)


@pytest.mark.parametrize(
    "regressor",
    [
        Ridge(),
        SGDRegressor(),
        DummyRegressor(),
        GradientBoostingRegressor(loss="huber"),
        HistGradientBoostingRegressor(loss="poisson"),
        make_pipeline(ScreenRegressor(), Ridge()),
    ],
    ids=lambda own: type(own).__name__,
)
def test_one_that_predicts_something_else_is_refused(data, regressor):
    with pytest.raises(ArgumentError, match="no known setting .* function of tau"):
        stack([regressor], F, data)


def test_a_search_is_judged_by_the_check_loss(data):
    search = GridSearchCV(DummyRegressor(strategy="quantile"), {"constant": [1, 2]}, cv=2)
    fit = stack([search], F, data, 0.9, cv=2)
    (searched,) = model_of(fit).fit.rule.joint.forecasters.values()
    halves = [data.y[:30], data.y[30:]]
    each = [loss(one - other.quantile(0.9), 0.9) for one, other in (halves, halves[::-1])]
    assert searched.estimator.best_score_ == pytest.approx(-sum(each) / 60)


@pytest.mark.parametrize(
    "search",
    [
        GridSearchCV(QuantileRegressor(), {"quantile": [0.5, 0.9]}),
        GridSearchCV(HistGradientBoostingRegressor(), [{"loss": ["absolute_error"]}]),
        GridSearchCV(Pipeline([("last", QuantileRegressor())]), {"last": [QuantileRegressor()]}),
    ],
)
def test_a_search_may_not_undo_the_quantile(data, search):
    with pytest.raises(ArgumentError, match="would undo the quantile"):
        stack([search], F, data)


def test_a_synonym_of_lightgbms_objective_is_seen(data):
    with pytest.raises(ArgumentError, match="no known setting"):
        stack([lightgbm(application="huber")], F, data)


def test_other_mistakes(data):
    with pytest.raises(ArgumentError, match=r"QuantileRegressor\(\)"):
        stack([QuantileRegressor], F, data)
    with pytest.raises(ArgumentError, match="its own intercept"):
        stack([QuantileRegressor()], F, data, intercept=False)
    with pytest.raises(EvaluationError, match="must return a regressor"):
        stack([lambda tau: tau], F, data)


@pytest.mark.parametrize(
    "transform",
    [
        {"func": np.negative, "inverse_func": np.negative},
        {"transformer": FunctionTransformer(np.negative, np.negative)},
    ],
    ids=["func", "transformer"],
)
def test_a_falling_transform_of_the_target_gets_the_other_tail(data, transform):
    member = TransformedTargetRegressor(QuantileRegressor(alpha=0), **transform)
    fit = stack([member], "y ~ a + b", data, 0.87)
    assert_allclose(fit.predict(data), rq("y ~ a + b", data, 0.87).predict(data), atol=1e-6)


def test_a_transform_that_rises_and_falls_is_refused(data):
    member = TransformedTargetRegressor(QuantileRegressor(), func=np.abs, inverse_func=np.abs)
    with pytest.raises(ArgumentError, match="both rises and falls"):
        stack([member], "y ~ a", data)


def test_weights_reach_a_pipeline_under_metadata_routing(data):
    member = make_pipeline(StandardScaler(), QuantileRegressor(alpha=0))
    call = partial(stack, [member], "y ~ a", data, weights=np.linspace(1, 2, 60), n_jobs=1)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = call().predict(data)
    assert_allclose(routed, call().predict(data))


def test_a_search_may_not_turn_the_response_over():
    data = pd.DataFrame({"x": np.arange(40.0), "y": 2 + np.sin(np.arange(40))})

    def stacked(func, inverse):
        grid = {"func": [func], "inverse_func": [inverse]}
        member = GridSearchCV(TransformedTargetRegressor(QuantileRegressor(alpha=0)), grid, cv=2)
        return stack([member], "y ~ x", data, 0.9, cv=2)

    assert (data.y <= stacked(np.log, np.exp).fittedvalues + 1e-9).mean() >= 0.9
    with pytest.raises(ArgumentError, match="reverses the order"):
        stacked(np.reciprocal, np.reciprocal)
