import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import datasets, jma
from tests.cases import sample
from tests.methods.by_hand import left_out, matrix
from tests.oracles import bandwidth, highs, highs_mixture, loss


@pytest.fixture(scope="module")
def nested():
    data, tau = sample(31), 0.25
    y, Xs = data.y.to_numpy(), [matrix(data, "abc"[:k]) for k in range(4)]
    resid = np.array([y - X @ highs(X, y, tau) for X in Xs])
    return data, tau, resid, np.array([y - left_out(X, y, tau) for X in Xs])


def test_jma_reaches_the_optimum_of_its_programme(nested):
    data, tau, resid, out = nested
    fit = jma("y ~ a + b + c", data, tau)
    assert loss(data.y - fit.cv_predictions, tau) == pytest.approx(highs_mixture(out, tau), 1e-9)
    assert_allclose(fit.resid, fit.model_weights @ resid, atol=1e-9)


def test_qric_reaches_the_optimum_of_its_programme(nested):
    data, tau, resid, _ = nested
    h = bandwidth(31, tau, "bofinger")
    sparsity = np.ptp(np.quantile(resid[-1], [tau - h, tau + h], method="inverted_cdf")) / (2 * h)
    costs = tau * (1 - tau) * sparsity * np.arange(1, 5)
    fit = jma("y ~ a + b + c", data, tau, criterion="qric")
    assert fit.objective + fit.model_weights @ costs == pytest.approx(
        highs_mixture(resid, tau, costs)
    )


@pytest.mark.parametrize("criterion", ["saic", "sbic", "aic", "bic", "cv"])
def test_information_criteria_follow_their_formulas(nested, criterion):
    data, tau, resid, out = nested
    price = 2 if "aic" in criterion else np.log(31)
    scores = 62 * np.log([loss(r, tau) / 31 for r in resid]) + price * np.arange(1, 5)
    scores = np.array([loss(r, tau) for r in out]) if criterion == "cv" else scores
    odds = np.exp(-scores / 2) if criterion[0] == "s" else scores == scores.min()
    assert_allclose(
        jma("y ~ a + b + c", data, tau, criterion=criterion).model_weights, odds / odds.sum()
    )


def test_qric_is_not_misled_by_rows_that_candidates_interpolate():
    data = datasets.make_lu_su(250, design=4, seed=70).data[:150]
    assert jma("y ~ .", data, 0.05, criterion="qric").model_weights.sum() == pytest.approx(1)


def test_jmas_intervals_allow_for_the_choice_of_weights():
    covered = []
    for seed in range(60):
        data = datasets.make_lee_shin(1100, rho=0.3, k=15, seed=seed).data
        ends = jma("y ~ .", data[:100]).predict_interval(data[100:])
        covered.append(data.y[100:].between(ends.lower, ends.upper).mean())
    assert 0.885 < np.mean(covered) < 0.92


def test_smoothed_weights_do_not_underflow():
    data = sample(5000).assign(y=lambda d: d.y * 1e9)
    assert jma("y ~ a + b", data, criterion="saic").model_weights.iloc[-1] == pytest.approx(1)


def test_candidate_sets(data):
    assert list(jma("y ~ c + b + a", data, order="correlation").model_weights.index) == [
        "1",
        "a",
        "a + b",
        "a + b + c",
    ]
    assert list(jma("y ~ a + b + c", data, models="all", keep="c").model_weights.index) == [
        "c",
        "c + a",
        "c + b",
        "c + a + b",
    ]
