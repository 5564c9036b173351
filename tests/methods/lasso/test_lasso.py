import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import KFold

from qavg import datasets, lasso
from tests.oracles import highs_lasso, loss

TAU = 0.3


@pytest.mark.parametrize("alpha", [0.0, 0.003, 0.05, 5.0])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_lasso_reaches_the_optimum_with_exact_zeros(alpha, standardize):
    data = datasets.make_chen_lee(30, p=80).data
    y, X = data.y.to_numpy(), data.to_numpy()[:, 1:]
    fit = lasso(y, X, TAU, alpha=alpha, standardize=standardize, keep="x9")
    penalties = np.append(0, 30 * alpha * (X.std(axis=0) if standardize else np.ones(80)))
    penalties[9] = 0
    best = highs_lasso(np.column_stack([np.ones(30), X]), y, TAU, penalties, np.ones(30))
    assert fit.objective + penalties @ fit.params.abs() == pytest.approx(best, 1e-8, 1e-9)
    assert not fit.params.abs().between(0, 1e-10, "neither").any()
    assert fit.selected == list(fit.params.index[fit.params != 0][1:])


def test_alpha_means_what_it_does_in_scikit_learn(wide):
    _, y, X = wide
    theirs = QuantileRegressor(quantile=TAU, alpha=0.04).fit(X, y)
    assert_allclose(
        lasso(y, X, TAU, alpha=0.04, standardize=False).params[1:], theirs.coef_, atol=1e-8
    )


def test_the_path_chooses_alpha(wide):
    data = wide[0]
    fit = lasso("y ~ .", data, TAU)
    assert fit.path["size"].iloc[0] == 0
    assert fit.path["size"].max() <= 11
    assert fit.alpha == fit.path.alpha[fit.path.ebic.round(10).idxmin()]
    fit = lasso("y ~ .", data, TAU, alpha="cv")
    errors = [
        data.y[test]
        - lasso("y ~ .", data.iloc[train], TAU, alpha=fit.alpha).predict(data.iloc[test])
        for train, test in KFold(5).split(data)
    ]
    assert fit.path.cv_loss.min() == pytest.approx(loss(np.concatenate(errors), TAU) / 41)
