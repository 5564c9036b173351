"""`rq` against frozen output of R's quantreg."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import anova, rq
from tests.cases import despite_doubts
from tests.reference.frozen import cases, data, fit

pytestmark = despite_doubts
ANOVA = ["df", "df_resid", "statistic", "pvalue"]
engines = pytest.mark.parametrize("engine", ["formulaic", "patsy"])


@engines
@cases("matrices")
def test_model_matrix(case, engine):
    design = rq(case["formula"], data("simulated"), engine=engine)._design
    assert_allclose(design.X[:4], case["head"], rtol=1e-10, atol=1e-12)


@engines
@cases("matrices")
def test_model_matrix_of_new_rows(case, engine):
    design = rq(case["formula"], data("simulated"), engine=engine)._design
    assert_allclose(design.recipe.apply(data("new")).X, case["new"], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("method", ["simplex", "fn", "pfn"])
@cases("fits")
def test_coefficients(case, method):
    assert_allclose(fit(rq, case, method=method).params, case["coef"], rtol=1e-8)


@cases("fits")
def test_loss(case):
    assert_allclose(fit(rq, case).objective, case["loss"], rtol=1e-10)


@pytest.mark.parametrize("bandwidth", ["hall-sheather", "bofinger"])
@pytest.mark.parametrize("se", ["nid", "iid", "ker"])
@cases("fits")
def test_standard_errors(case, se, bandwidth):
    ours = fit(rq, case, se=se, bandwidth=bandwidth).bse
    assert_allclose(ours, case["bse"][bandwidth][se], rtol=1e-8)


@cases("fits")
def test_pvalues(case):
    assert_allclose(fit(rq, case, se="nid").pvalues, case["pvalues"], atol=1e-6)


@cases("fits", tied=False)
def test_rank_intervals(case):
    ends = np.array(case["rank"])
    ends[np.abs(ends) > 1e300] *= np.inf  # R writes the largest float for an open end
    assert_allclose(fit(rq, case, se="rank").conf_int(alpha=0.1), ends, rtol=1e-6)


@cases("fits", weights=None)
def test_aic(case):
    assert_allclose(fit(rq, case).aic, case["aic"], rtol=1e-10)


@cases("nested")
def test_anova_of_nested_models(case):
    table = anova(fit(rq, case, se="nid"), fit(rq, case | {"formula": case["smaller"]}))
    assert_allclose(table[ANOVA], case["table"], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("form", ["joint", "separate"])
@cases("slopes")
def test_anova_of_equal_slopes(case, form):
    table = anova(fit(rq, case, se="nid"), joint=form == "joint")
    assert_allclose(table[ANOVA], case[form], rtol=1e-6, atol=1e-6)
