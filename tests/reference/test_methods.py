"""`csa` and `jma` against frozen R loops, and `lasso` against `rq.fit.lasso`."""

from numpy.testing import assert_allclose

from qavg import check_loss, csa, jma, lasso
from tests.reference.frozen import cases, data, fit


@cases("csa")
def test_csa_cv_loss(case):
    assert_allclose(fit(csa, case).cv_loss, case["cv_loss"], rtol=1e-8)


@cases("csa")
def test_csa_size(case):
    assert fit(csa, case).k == case["k"]


@cases("csa")
def test_csa_cv_predictions(case):
    assert_allclose(fit(csa, case).cv_predictions, case["cv_predictions"], rtol=1e-8)


@cases("csa")
def test_csa_predictions(case):
    assert_allclose(fit(csa, case).predict(data("new")), case["new"], rtol=1e-8)


@cases("jma")
def test_jma_left_out_predictions(case):
    assert_allclose(fit(jma, case)._candidates_left_out.T[:8], case["head"], rtol=1e-8)


@cases("jma")
def test_jma_cv_loss(case):
    assert_allclose(fit(jma, case).candidates["cv_loss"], case["cv_loss"], rtol=1e-8)


@cases("jma")
def test_jma_criterion(case):
    rows = data(case["data"])
    left_out, weights = fit(jma, case).cv_predictions, rows.get(case["weights"])
    ours = check_loss(rows["y"], left_out, case["tau"], weights=weights)
    assert_allclose(ours, case["criterion"], rtol=1e-8)


@cases("lasso")
def test_lasso_objective(case):
    found = fit(lasso, case, alpha=case["alpha"], standardize=False)
    ours = found.objective / found.nobs + case["alpha"] * found.params.iloc[1:].abs().sum()
    assert_allclose(ours, case["objective"], rtol=1e-8)
