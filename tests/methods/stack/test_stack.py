from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import KFold, RepeatedKFold, TimeSeriesSplit

from qavg import csa, flqr, holdout, jma, lasso, rq, stack, tar, threshold
from qavg.ensemble.weights import stack_weights
from qavg.exceptions import ArgumentError, EvaluationError, FormulaError
from tests.cases import CURVE, nearest, sample, with_extras
from tests.oracles import loss

F = "y ~ a + b + c"


MEMBERS = {"rq": rq, "small": partial(csa, k=1), "nearest": nearest}


def test_weights_and_predictions_by_hand(data):
    fit = stack(MEMBERS, F, data, 0.3, cv=4)
    left_out = np.empty((3, 60))
    for train, test in KFold(4).split(data):
        fits = [method(F, data.iloc[train], 0.3) for method in MEMBERS.values()]
        left_out[:, test] = [own.predict(data.iloc[test]) for own in fits]
    weights = stack_weights(data.y.to_numpy(), left_out, 0.3, np.ones(60))
    assert fit.model_weights.to_dict() == pytest.approx(dict(zip(MEMBERS, weights, strict=True)))
    assert_allclose(fit.candidates.cv_loss, [loss(data.y - own, 0.3) / 60 for own in left_out])
    assert_allclose(fit.candidates.violation_rate, (data.y.to_numpy() < left_out).mean(axis=1))
    new = sample(9, seed=1)
    each = [method(F, data, 0.3).predict(new) for method in MEMBERS.values()]
    assert_allclose(fit.predict(new), weights @ each)


def test_linear_methods_give_their_averaged_coefficients(data):
    fit = stack([rq, jma], F + " + g", data)
    each = [method(F + " + g", data).params for method in (rq, jma)]
    assert_allclose(fit.params, fit.model_weights.to_numpy() @ each)


def test_cv_predictions_are_those_of_a_whole_stack_without_the_fold(data):
    fit = stack(MEMBERS, F, data, 0.3, cv=4)
    for train, test in KFold(4).split(data):
        alone = stack(MEMBERS, F, data.iloc[train], 0.3, cv=3)
        assert_allclose(fit.cv_predictions.iloc[test], alone.predict(data.iloc[test]))


@pytest.mark.parametrize(
    "cv", [None, 3, TimeSeriesSplit(3), RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)]
)
def test_a_rows_own_response_never_reaches_its_cv_prediction(data, cv):
    plain = stack(MEMBERS, F, data, 0.3, cv=cv).cv_predictions
    data.loc[40, "y"] += 100
    changed = stack(MEMBERS, F, data, 0.3, cv=cv).cv_predictions
    assert changed[40] == pytest.approx(plain[40])
    assert not np.allclose(changed, plain, equal_nan=True)


@pytest.mark.parametrize("cv", [2, 15, "loo"])
def test_with_other_folds_too_useless_methods_do_not_seem_to_help(cv):
    def column(name, formula, data, tau):
        return SimpleNamespace(predict=lambda new: new[name])

    methods = {name: partial(column, name) for name in range(1, 13)}
    losses = []
    for seed in range(5):
        values = np.random.default_rng(seed).normal(size=(1030, 13))
        data = pd.DataFrame(values).rename(columns={0: "y"})
        fit = stack(methods, "y ~ 1", data[:30], cv=cv, n_jobs=1)
        resid = [fit.resid, data.y[:30] - fit.cv_predictions, data.y[30:] - fit.predict(data[30:])]
        losses.append([loss(own, 0.5) / len(own) for own in resid])
    in_sample, left_out, new = np.mean(losses, axis=0)
    assert left_out > 1.1 * in_sample
    assert left_out == pytest.approx(new, rel=0.15)


def test_dated_rows_are_left_out_in_runs(data):
    dated = data.set_axis(pd.date_range("2020", periods=60))
    runs = stack(MEMBERS, F, data, cv=5).model_weights
    assert_allclose(stack(MEMBERS, F, dated).model_weights, runs)
    assert not np.allclose(stack(MEMBERS, F, data).model_weights, runs)


def test_options_reach_the_methods(data):
    calls = []

    def spy(formula, data, tau, **options):
        calls.append((list(data), options))
        return rq(formula, data, tau, **options)

    data["w"] = np.linspace(1, 2, 60)
    options = {"intercept": False, "seed": 3, "engine": "patsy"}
    fit = stack(spy, "y ~ .", data, weights="w", n_jobs=1, **options)
    assert_allclose(fit.fittedvalues, rq("y ~ .", data, weights="w", **options).fittedvalues)
    columns, given = calls[0]
    assert "w" not in columns
    assert_allclose(given.pop("weights"), data.w)
    assert given == options


def test_an_option_that_a_method_cannot_take_is_refused(data):
    with pytest.raises(EvaluationError, match="'nearest' .* cannot be given the stack's weights"):
        stack(MEMBERS, F, data, weights=np.linspace(1, 2, 60))
    with pytest.raises(ArgumentError, match="'nearest' cannot be given intercept=False"):
        stack(MEMBERS, F, data, intercept=False)


def test_a_bootstrap_repeats_rows_for_a_method_without_weights(data):
    band = stack(MEMBERS, F, data).bootstrap(4).predict_band(data.head())
    assert (band.lower < band.upper).all()


def test_a_formula_sees_the_callers_functions(data):
    def twice(x):
        return 2 * x

    fit = stack([rq], "y ~ twice(a)", data, n_jobs=2)
    assert_allclose(fit.predict(data), rq("y ~ a", data).fittedvalues)


def test_methods_that_read_more_columns(data):
    data = with_extras(data)
    data.loc[7, "z"] = np.nan
    methods = [partial(threshold, by="z", models=["a"]), partial(flqr, curves=CURVE)]
    fit = stack(methods, "y ~ a", data, cv=2)
    each = [method("y ~ a", data.dropna(), 0.5).predict(data) for method in methods]
    assert_allclose(fit.predict(data), fit.model_weights.to_numpy() @ each)


def test_arrays_and_sparse_matrices():
    X = sparse.random(400, 120, 0.02, format="csr", random_state=0)
    y = X @ np.arange(120) + np.random.default_rng(0).normal(size=400)
    method = partial(lasso, alpha=1e-3)
    expected = method(y, X).predict(X)
    assert_allclose(stack([method], y, X).predict(X), expected, atol=1e-8)
    assert_allclose(stack([method], y, X.toarray()).predict(X.toarray()), expected, atol=1e-8)


def test_a_predictor_may_have_the_responses_name(data):
    X = data[["a", "b"]].set_axis(["y", 0], axis=1)
    y = data.y.to_numpy()
    assert_allclose(stack([rq], y, X).predict(X), rq(y, X).fittedvalues)


def test_fixed_effects():
    data = sample(240).assign(firm=np.arange(240) % 20)
    methods = [partial(lasso, alpha=0.1), partial(csa, k=2)]
    fit = stack(methods, F + " | firm", data)
    each = [method(F + " | firm", data).fixed_effects["firm"] for method in methods]
    assert_allclose(fit.fixed_effects["firm"], fit.model_weights.to_numpy() @ each)
    assert fit.cv_predictions.notna().all()


def test_it_goes_into_an_evaluation(data):
    result = holdout(partial(stack, MEMBERS), F, data, 0.3, train_size=45, repeats=2)
    assert list(result.scores.index) == ["stack"]


def returning(values):
    return lambda formula, data, tau: SimpleNamespace(predict=values)


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ([], ArgumentError, "no method"),
        (["rq"], ArgumentError, "is a str"),
        ([rq, rq], ArgumentError, "one name"),
        ([tar], ArgumentError, "continues a series"),
        ([partial(rq, tau=0.1)], ArgumentError, "tau to stack itself"),
        ([lambda f, d, tau: rq(f, d, 0.1)], EvaluationError, "at tau=0.1"),
        ([lambda f, d, tau: rq("a ~ b", d, tau)], EvaluationError, "fitted 'a'"),
        ([lambda f, d, tau: 3.0], EvaluationError, "no predict"),
        ([returning(lambda new: [1.0])], EvaluationError, "1 predictions for 12 rows"),
        ([returning(lambda new: new.a * np.nan)], EvaluationError, "not finite"),
        ([returning(lambda new: new.nothing)], EvaluationError, "AttributeError"),
    ],
)
def test_bad_methods_are_named(data, methods, error, message):
    with pytest.raises(error, match=message):
        stack(methods, F, data)


def test_other_bad_calls(data):
    with pytest.raises(ArgumentError, match="methods come first"):
        stack(F, data, [rq])
    with pytest.raises(FormulaError, match="scaled differently"):
        stack([rq], "scale(y) ~ a", data)
