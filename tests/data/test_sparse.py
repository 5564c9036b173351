"""Sparse columns give what dense ones give, and are never made dense."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qavg import anova, csa, jma, lasso, rq
from qavg.data.building import layout
from qavg.data.sparse_matrix import SparseColumns, weighted_std
from qavg.exceptions import DataError, DataWarning, InferenceWarning, RankWarning
from qavg.inference import regression
from qavg.inference.sandwich import sparse as sparse_root
from qavg.sklearn import CSARegressor, JMARegressor, LassoRegressor, RQRegressor
from tests.cases import despite_doubts, model_of
from tests.methods.rq.panel.cases import panel

DATA = panel(80, 20).assign(kind=lambda d: np.array(["a", "b", "c"])[d.w - 1])


def is_sparse(fit):
    return isinstance(model_of(fit).design.matrix, SparseColumns)


def both(monkeypatch, call):
    """The fit from sparse columns, and that from dense ones."""
    compressed = call()
    with monkeypatch.context() as patch:
        patch.setattr(layout, "is_worth_compressing", lambda *sizes: False)
        dense = call()
    assert is_sparse(compressed)
    assert not is_sparse(dense)
    return compressed, dense


@pytest.mark.parametrize(
    "terms",
    [
        "x + factor(firm) + z + kind",
        "factor(firm) + poly(x, 2) - 1",
        "x * factor(firm)",
        "z + C(firm, Treatment(7)) + x:kind",
        "z + factor(firm):poly(x, 2)",
        "x + C(firm, contr.SAS) + factor(year)",
    ],
)
@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_formula_gives_the_same_columns(terms, engine, monkeypatch):
    ours, dense = both(monkeypatch, partial(rq, f"y ~ {terms}", DATA, 0.3, engine=engine))
    assert_allclose(model_of(ours).design.X, model_of(dense).design.X)
    assert_allclose(ours.params, dense.params, atol=1e-8)
    new = DATA[:20].assign(firm=DATA.firm.mask(DATA.index == 3), x=DATA.x.mask(DATA.index == 5))
    assert_allclose(ours.predict(new), dense.predict(new), atol=1e-8)
    assert ours.predict(new).isna().sum() == 2


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_many_dummies_are_named_as_few_are(engine):
    few = rq("y ~ C(firm, Treatment(2))", DATA[DATA.firm < 5], engine=engine).params
    many = rq("y ~ C(firm, Treatment(2))", DATA, engine=engine).params
    assert_allclose(many[few.index], few)


@pytest.mark.filterwarnings("ignore:With a dummy")
@pytest.mark.parametrize("few_slopes", [100, 0])
@pytest.mark.parametrize(
    "errors",
    [
        {"se": "ker"},
        {"se": "nid"},
        {"se": "iid"},
        {"se": "ker", "kernel": "epanechnikov"},
        {"se": "cluster", "cluster": "firm"},
        {"se": "cluster", "cluster": "year"},
        {"se": "cluster", "cluster": ["town", "shift"]},
        {"se": "boot", "cluster": "firm", "draws": 10},
    ],
)
@despite_doubts
def test_errors_equal_the_dense_ones(errors, few_slopes, monkeypatch):
    monkeypatch.setattr(regression, "_FEW_CELLS", 0)
    monkeypatch.setattr(sparse_root, "_FEW_SLOPES", few_slopes)
    random = np.random.default_rng(0)
    data = DATA.assign(town=random.integers(40, size=1600), shift=random.integers(30, size=1600))
    formula = "y ~ I(x + 1000) + z + factor(firm) + factor(year)"
    ours, dense = both(monkeypatch, partial(rq, formula, data, 0.43, weights="w", **errors))
    assert_allclose(ours.bse, dense.bse, rtol=1e-6)
    assert_allclose(ours.cov_params(), dense.cov_params(), rtol=1e-5, atol=1e-8)
    assert_allclose(ours.predict_band(data[:9]), dense.predict_band(data[:9]), rtol=1e-6)
    assert ours.wald_test("z = 0").statistic == pytest.approx(dense.wald_test("z = 0").statistic)
    ours, dense = (
        [note for note in fit.summary().notes if "auto" not in note] for fit in (ours, dense)
    )
    assert ours == dense


def test_default_errors_are_near_the_dense_ones(monkeypatch):
    """Sparse columns have a rougher count of the rows behind them, but the same covariance."""
    monkeypatch.setattr(regression, "_FEW_CELLS", 0)
    ours, dense = both(monkeypatch, partial(rq, "y ~ x + z + factor(firm)", DATA, 0.43, draws=30))
    assert_allclose(ours.bse, dense.bse, rtol=1e-6)
    assert_allclose(ours.conf_int().loc["x"], dense.conf_int().loc["x"], rtol=0.01)


@despite_doubts
def test_equal_slopes_and_a_singular_hessian(monkeypatch):
    monkeypatch.setattr(regression, "_FEW_CELLS", 0)
    formula = "y ~ x + factor(firm)"
    fits = [both(monkeypatch, partial(rq, formula, DATA, tau, se="ker")) for tau in (0.33, 0.66)]
    ours, dense = zip(*fits, strict=True)
    assert_allclose(anova(*ours, joint=False), anova(*dense, joint=False), rtol=1e-6, atol=1e-12)
    lone = pd.concat([DATA, DATA[:1].assign(firm=99)])
    with pytest.warns(InferenceWarning, match="singular"):
        assert rq(formula, lone, se="nid").bse.isna().all()


def test_a_factor_absorbs_the_regressor_before_it(monkeypatch):
    with pytest.warns(RankWarning, match="NaN: 'educ'"):
        ours, dense = both(monkeypatch, partial(rq, "y ~ educ + x + factor(firm)", DATA))
    assert_allclose(ours.params, dense.params, atol=1e-9)
    assert_allclose(ours.bootstrap(4).params, dense.bootstrap(4).params, atol=1e-9)


def scattered(n=1500, p=120, density=0.02):
    random = np.random.default_rng(0)
    X = sparse.random(n, p, density, format="csr", random_state=0)
    return 8 * X[:, :3].sum(axis=1).A1 + random.normal(size=n), X


METHODS = {
    "rq": rq,
    "csa": partial(csa, k=[1, 90], max_models=2, cv=3),
    "jma": partial(jma, order="correlation", criterion="bic", cv=3),
    "lasso": partial(lasso, max_size=8, cv=3),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_sparse_x_equals_its_array(method):
    y, X = scattered()
    y[4] = np.nan
    X.data[X.indptr[7]] = np.nan
    weights = np.arange(len(y)) % 3
    with pytest.warns(DataWarning, match="2 of 1000 rows"):
        ours = method(y, X, 0.4, weights=weights)
    with pytest.warns(DataWarning, match="2 of 1000 rows"):
        dense = method(y, X.toarray(), 0.4, weights=weights)
    assert is_sparse(ours)
    assert ours.params.index.equals(dense.params.index)
    assert_allclose(ours.params, dense.params, atol=1e-8)
    assert_allclose(ours.cv_predictions, dense.cv_predictions, atol=1e-8)
    for new in (X, X.toarray(), X.tocoo()):
        assert_allclose(ours.predict(new), dense.predict(X), atol=1e-8)


def test_a_sparse_x_may_hold_its_own_intercept_and_repeated_entries():
    y, X = scattered()
    X = sparse.hstack([X[:, :5], np.full((len(y), 1), 2), X[:, 5:]]).tocoo()
    halves = (np.tile(X.data / 2, 2), (np.tile(X.row, 2), np.tile(X.col, 2)))
    fit = rq(pd.Series(y, np.arange(len(y)) + 7, name="pay"), sparse.coo_matrix(halves))
    dense = rq(y, X.toarray())
    assert fit.params.index.equals(dense.params.index)
    assert_allclose(fit.params, dense.params, atol=1e-9)
    assert fit.resid.index[0] == 7
    with pytest.raises(DataError, match="served as the intercept"):
        fit.predict(2 * X)
    with pytest.raises(DataError, match="has 5 columns"):
        fit.predict(X.tocsr()[:, :5])
    X.data[0] = np.inf
    with pytest.raises(DataError, match="infinite"):
        rq(y, X)


def test_the_spread_of_sparse_columns():
    random = np.random.default_rng(0)
    X = random.normal(size=(50, 4)) * (random.random((50, 4)) < 0.3)
    X[:, 2] = 0.1 * (np.arange(50) > 0)
    X[:, 3] += 1e9
    weights = random.random(50) * (np.arange(50) > 0)
    expected = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    spread = weighted_std(sparse.csc_array(X), weights)
    assert_allclose(spread, expected, atol=1e-9)
    assert spread[2] == 0


LARGE = panel(6000, 5)
ONE_HOT = sparse.csr_array((np.ones(len(LARGE)), (np.arange(len(LARGE)), LARGE.firm)))
COLUMNS = sparse.hstack([LARGE[["x", "z"]].to_numpy(), ONE_HOT], format="csr")


@pytest.mark.filterwarnings("ignore:These columns")
@pytest.mark.parametrize(
    "call",
    [
        lambda: rq("y ~ x + factor(firm)", LARGE).summary(),
        lambda: rq("y ~ x + factor(firm)", LARGE, cluster="firm").predict_band(),
        lambda: rq("y ~ x + factor(firm)", LARGE).bootstrap(2).conf_int(),
        lambda: rq(LARGE.y, COLUMNS).predict(COLUMNS),
        lambda: jma("y ~ x + factor(firm)", LARGE, order="correlation", cv=2).params,
        lambda: RQRegressor().fit(COLUMNS, LARGE.y).predict(COLUMNS),
        lambda: LassoRegressor(alpha=0.01).fit(COLUMNS, LARGE.y).coef_,
        lambda: CSARegressor(k=2, max_models=5).fit(COLUMNS, LARGE.y).coef_,
        lambda: JMARegressor(cv=2).fit(COLUMNS[:, :12], LARGE.y).coef_,
    ],
)
def test_memory_grows_with_the_non_zeros(call):
    rq("y ~ x | firm", LARGE[:3000], progress=False)  # compiles
    tracemalloc.start()
    try:
        assert call() is not None
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6  # a tenth of the dense columns


@pytest.mark.parametrize("rows", [100, 1500])
@pytest.mark.parametrize("form", ["dok", "lil", "coo", "bsr", "csc"])
def test_every_sparse_format(rows, form):
    y, X = scattered(rows, 120 if rows > 100 else 5, 0.1)
    fit = rq(y, X.asformat(form))
    assert_allclose(fit.predict(X.asformat(form)), rq(y, X.toarray()).fittedvalues, atol=1e-9)
