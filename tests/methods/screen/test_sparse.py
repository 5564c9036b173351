"""Screening on sparse columns, against the same data given dense."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from qavg import qpcor, screen
from qavg.data.building import layout
from qavg.data.sparse_matrix import non_zeros
from tests.cases import model_of

TAU = 0.3
METHODS = [{"method": "qpcfr"}, {"method": "qpcs", "neighbors": 3, "refresh": 2}]


def is_sparse(fit):
    return non_zeros(model_of(fit).design.matrix) is not None


def awkward(n=400, p=120, mean=1e6, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, p)) * (random.random((n, p)) < 0.05)
    X[:, 4] = random.normal(size=n)
    X[:, 5] = random.normal(size=n)
    X[:, 6] = random.random(n) < 0.8
    y = X[:, :7] @ [4, -3, 3, 2, 1, -1, 2] + random.normal(size=n)
    X[:, 4:6] += mean
    X[:, 7] = X[:, 0]
    X[:, 8] = -3e5 * X[:, 1]
    X[:, 9] = 0.1
    X[:, 10] = 0.0
    X[:, 11] = X[:, 2] + X[:, 3]
    X[:, 12] = X[:, 0] + 1e-4 * X[:, 13]
    X[:, 14] *= 1e-9
    return y, X


def weights_of(kind, n):
    random = np.random.default_rng(1)
    return {"none": None, "whole": random.integers(0, 4, n), "real": random.lognormal(size=n)}[kind]


def panel(n=900, firms=150, seed=0):
    random = np.random.default_rng(seed)
    firm = random.integers(firms, size=n)
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=list("abcd"))
    data["firm"] = firm
    data["industry"] = firm % 30
    data["town"] = random.integers(40, size=n)
    data["g"] = random.choice(list("uvw"), n, p=[0.1, 0.7, 0.2])
    data["age"] = random.normal(size=firms)[firm]
    data["nearly"] = random.normal(size=40)[data.town] + 1e-4 * random.normal(size=n)
    effects = random.normal(size=firms)[firm] + random.normal(size=40)[data.town] / 2
    data["y"] = 2 * data.a - data.b + data.age + effects + random.normal(size=n)
    data["b"] += 1e5
    return data


FORMULA = (
    "y ~ a + b + bs(c, df=4) + g + age + nearly + factor(firm) + factor(industry) + factor(town)"
    " + factor(town):d"
)


def assert_same(sparse, dense):
    assert is_sparse(sparse)
    assert not is_sparse(dense)
    assert sparse.selected == dense.selected
    assert list(sparse.path.variable) == list(dense.path.variable)
    numbers = ["qpcor", "loss", "ebic"]
    assert_allclose(sparse.path[numbers], dense.path[numbers], atol=1e-8)
    assert_allclose(sparse.fittedvalues, dense.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("weights", ["none", "whole", "real"])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_sparse_x_has_the_path_of_a_dense_one(options, weights, intercept):
    y, X = awkward(n=400)
    options = options | {"weights": weights_of(weights, 400), "intercept": intercept}
    sparse = screen(y, scipy.sparse.csr_array(X), TAU, **options)
    dense = screen(y, X, TAU, **options)
    assert_same(sparse, dense)
    assert_allclose(sparse.predict(scipy.sparse.csr_array(X)), dense.predict(X), atol=1e-6)


@pytest.mark.parametrize("given", [[], ["x1", "x3", "x4"], ["x1", "x5", "x6", "x8", "x11", "x13"]])
@pytest.mark.parametrize("weights", ["none", "real"])
@pytest.mark.parametrize(("intercept", "mean"), [(True, 1e10), (False, 1e6)])
def test_correlations_equal_the_dense_ones(given, weights, intercept, mean):
    y, X = awkward(mean=mean)
    options = {"given": given, "weights": weights_of(weights, len(y)), "intercept": intercept}
    sparse = qpcor(y, scipy.sparse.csc_array(X), [TAU, 0.8], **options)
    dense = qpcor(y, X, [TAU, 0.8], **options)
    assert_allclose(sparse, dense, atol=1e-8)


def test_columns_that_the_chosen_span_add_nothing():
    random = np.random.default_rng(0)
    basis = scipy.sparse.random(400, 12, 0.05, random_state=0).toarray()
    X = np.column_stack(
        [basis[:, random.integers(12, size=2)] @ random.normal(size=2) for _ in range(120)]
    )
    y = basis.sum(axis=1) + random.normal(size=400)
    sparse = screen(y, scipy.sparse.csc_array(X), TAU)
    assert len(sparse.path) == 12
    assert_same(sparse, screen(y, X, TAU))


@pytest.mark.parametrize("then", [None, "jma"])
def test_left_out_predictions_equal_the_dense_ones(then):
    y, X = awkward(n=80, p=250)
    options = {"size": 4, "max_size": 4, "keep": "x2", "then": then}
    sparse = screen(y, scipy.sparse.csc_array(X), TAU, **options)
    dense = screen(y, X, TAU, **options)
    assert_same(sparse, dense)
    assert_allclose(sparse.cv_predictions, dense.cv_predictions, atol=1e-6)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("keep", [[], ["age", "factor(firm)"]])
@pytest.mark.parametrize(
    ("weights", "intercept"), [("none", True), ("real", True), ("real", False)]
)
def test_wide_factors_are_terms(monkeypatch, options, keep, weights, intercept):
    data = panel()
    options = options | {"keep": keep, "weights": weights_of(weights, 900), "intercept": intercept}
    sparse = screen(FORMULA, data, TAU, **options)
    monkeypatch.setattr(layout, "_FEW_COLUMNS", np.inf)
    assert_same(sparse, screen(FORMULA, data, TAU, **options))


@pytest.mark.parametrize("given", [[], ["age", "b"], ["factor(firm)", "factor(town)", "nearly"]])
def test_correlations_of_and_given_wide_factors(monkeypatch, given):
    data = panel()
    sparse = qpcor(FORMULA, data, TAU, given=given)
    monkeypatch.setattr(layout, "_FEW_COLUMNS", np.inf)
    assert_allclose(sparse, qpcor(FORMULA, data, TAU, given=given), atol=1e-8)


def test_the_estimator_takes_a_sparse_x():
    pytest.importorskip("sklearn")
    from qavg.sklearn import ScreenRegressor

    y, X = awkward()
    compressed = scipy.sparse.csr_matrix(X)
    sparse = ScreenRegressor(max_size=10).fit(compressed, y)
    dense = ScreenRegressor(max_size=10).fit(X, y)
    assert_same(sparse.result_, dense.result_)
    assert_allclose(sparse.predict(compressed), dense.predict(X), atol=1e-6)
    assert_allclose(sparse.transform(compressed).toarray(), dense.transform(X))


def peak_bytes(call):
    call()  # compiles
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_wide_x_is_never_dense():
    n, p, entries = 5000, 10_000, 40_000
    random = np.random.default_rng(0)
    places = (random.integers(n, size=entries), random.integers(p, size=entries))
    X = scipy.sparse.csc_array((random.normal(size=entries), places), (n, p))
    y = random.normal(size=n)
    assert peak_bytes(lambda: screen(y, X, max_size=5).summary()) < n * p  # an eighth of the array


@pytest.mark.parametrize("options", [*METHODS, {"keep": "factor(firm)"}])
def test_a_wide_factor_is_never_dense(options):
    n, firms = 15_000, 3000
    data = panel(n, firms)
    assert peak_bytes(lambda: screen("y ~ a + b + factor(firm)", data, **options)) < n * firms
