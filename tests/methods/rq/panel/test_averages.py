"""`csa`, `jma` and `lasso` with a bar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import csa, jma, lasso, rq
from qavg.ensemble.folds import make_folds
from qavg.exceptions import DataError, LimitError, RankWarning
from tests.cases import model_of
from tests.methods.rq.panel.cases import ONE_WAY, SLOPES, TWO_WAY, matrix, panel, with_dummies
from tests.oracles import highs_lasso

METHODS = pytest.mark.parametrize("method", [csa, jma, lasso])


@METHODS
@pytest.mark.parametrize("firms", [15, 90])
def test_the_bar_is_a_kept_factor(method, firms):
    data = panel(firms, 5).assign(w=lambda d: d.w + np.sin(d.z) / 2)
    fit = method(TWO_WAY, data, 0.3, weights="w", cv="loo")
    kept = method(
        with_dummies(TWO_WAY), data, 0.3, weights="w", keep=["factor(firm)", "factor(year)"]
    )
    assert list(fit.params.index) == SLOPES
    assert_allclose(fit.params, kept.params[SLOPES], atol=1e-9)
    assert_allclose(fit.predict(data), kept.fittedvalues, atol=1e-9)
    assert_allclose(fit.cv_predictions, kept.cv_predictions, atol=1e-9)
    assert len(fit.fixed_effects["firm"]) == firms
    assert "Groups in firm" in str(fit.summary())
    assert fit.plot() is not None


def test_csa_averages_the_regressions_with_effects():
    data = panel(200)
    each = [rq(f"y ~ {name} | firm", data) for name in SLOPES]
    fit = csa(ONE_WAY, data, k=1, cv=10)
    assert_allclose(fit.params, [own.params.item() / 2 for own in each])
    assert_allclose(fit.fixed_effects["firm"], sum(own.fixed_effects["firm"] for own in each) / 2)


@pytest.mark.parametrize("firms", [10, 120])
def test_the_lasso_does_not_penalise_the_effects(firms):
    data = panel(firms)
    X = matrix(data)
    penalties = np.zeros(X.shape[1])
    penalties[1:3] = 0.05 * len(data)
    fit = lasso(ONE_WAY, data, 0.4, alpha=0.05, standardize=False)
    least = highs_lasso(X, data.y.to_numpy(), 0.4, penalties, np.ones(len(data)))
    assert fit.objective + penalties[1:3] @ fit.params.abs() == pytest.approx(least)
    assert list(fit.params_path.columns) == SLOPES


@METHODS
def test_an_absorbed_regressor_is_nan(method):
    with pytest.warns(RankWarning, match="absorb.*'educ'"):
        fit = method("y ~ educ + x + z | firm", panel(), cv=5)
    assert fit.params.isna().tolist() == [True, False, False]
    data = panel()
    assert_allclose(fit.predict(data.assign(educ=0.0)), fit.fittedvalues)


@METHODS
def test_the_common_options(method):
    data = pd.concat([panel(), panel(seed=1)[:4].assign(firm=range(50, 54))], ignore_index=True)
    fit = method(ONE_WAY, data, [0.3, 0.6], cv=4, calibrate=True)[0.3]
    is_alone = data.groupby("firm").y.transform("size") == 1
    assert fit.cv_predictions.isna().equals(is_alone)
    assert fit.predict_interval(data, 0.5).notna().all(axis=None)
    assert fit.bootstrap(3).params.notna().all(axis=None)


@pytest.mark.parametrize("periods", [4, 10, 20])
def test_folds_split_every_firm_and_every_year(periods):
    data = panel(20, periods).sort_values(["firm", "year"])
    folds = make_folds(10, model_of(rq(TWO_WAY, data)).design)
    assert sorted(folds.rows) == list(range(len(data)))
    for number in range(10):
        test = data.iloc[folds.fold(number)[1]]
        assert len(test) == 2 * periods
        assert test.firm.value_counts().max() == -(-periods // 10)
        assert test.year.value_counts().max() <= 10


def test_folds_of_whole_groups_are_refused():
    data = panel()
    early = np.flatnonzero(data.firm < 15)
    with pytest.raises(DataError, match="split within them"):
        csa(ONE_WAY, data, cv=[(early, np.flatnonzero(data.firm >= 15))])


@pytest.mark.parametrize("method", [csa, jma])
def test_a_slow_leave_one_out_names_ten_folds(method):
    with pytest.raises(LimitError, match="minutes. Use cv=10"):
        method(ONE_WAY, panel(2000, 10))


def test_jma_orders_terms_by_what_they_add_to_the_effects():
    data = panel(60).assign(proxy=lambda d: d.groupby("firm").y.transform("mean") + d.w / 100)
    fit = jma("y ~ proxy + z | firm", data, order="correlation", cv=5)
    assert list(fit.candidates.index) == ["1", "z", "z + proxy"]
    assert fit.candidates["size"].tolist() == [0, 1, 2]
    listed = jma(ONE_WAY, data, models=["x", "y ~ x + z | firm"], cv=5)
    assert isinstance(listed.fixed_effects["firm"], pd.Series)
