from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from qavg import csa, datasets, jma, rq
from qavg.exceptions import DataError, LimitError
from qavg.methods.csa.subsets import draw
from tests.cases import WAGE, sample
from tests.methods.by_hand import left_out, matrix
from tests.oracles import highs, loss


@pytest.mark.parametrize("folds", [None, 4])
def test_csa_equals_a_plain_loop(folds):
    data, tau = sample(23), 0.3
    fit, y = csa("y ~ a + b + c", data, tau, cv=folds or "loo"), data.y.to_numpy()
    for k in (1, 2, 3):
        assert fit.subsets[k] == list(combinations("abc", k))
        mean = np.mean([left_out(matrix(data, s), y, tau, folds) for s in fit.subsets[k]], axis=0)
        assert fit.cv_loss[k] == pytest.approx(loss(y - mean, tau) / 23)
    assert fit.k == fit.cv_loss.idxmin()
    fits = [matrix(data, s) @ highs(matrix(data, s), y, tau) for s in fit.subsets[fit.k]]
    assert_allclose(fit.fittedvalues, np.mean(fits, axis=0))


@pytest.mark.filterwarnings("ignore::qavg.exceptions.RankWarning")
@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_left_out_wages_equal_cold_fits(wage, tau):
    y, X = wage.lwage.to_numpy(), wage[WAGE[8:].split(" + ")].to_numpy(float)
    cold = [rq(np.delete(y, i), np.delete(X, i, 0), tau).predict(X[i]).item() for i in range(526)]
    assert_allclose(rq(WAGE, wage, tau).cv_predictions, cold, atol=1e-10)


def test_a_response_never_leaks_into_its_own_prediction(wage):
    data = wage.head(80).copy()
    plain = csa(WAGE, data, k=3, max_models=20).cv_predictions
    for i in range(0, 80, 4):
        for value in (-50, 1.5, 50):
            changed = data.assign(lwage=data.lwage.where(data.index != i, value))
            assert csa(WAGE, changed, k=3, max_models=20).cv_predictions[i] == pytest.approx(
                plain[i], abs=1e-12
            )


def test_subsets_are_distinct_uniform_and_seeded(wage):
    one, other = (csa(WAGE, wage.head(60), max_models=30, seed=seed).subsets for seed in (0, 1))
    assert [len(set(s)) for s in one.values()] == [10, 30, 30, 30, 30, 30, 30, 30, 10, 1]
    assert one[5] != other[5]
    assert one[5] == csa(WAGE, wage.head(60), k=5, max_models=30).subsets[5]
    random = np.random.default_rng(0)
    for most in (3, 10):  # by rejection, and by listing
        drawn = np.vstack([draw(6, 3, most, random) for _ in range(600)])
        assert chisquare(np.unique(drawn, axis=0, return_counts=True)[1]).pvalue > 1e-3


def test_terms_enter_whole_and_keep_is_always_in(data):
    fit = csa("y ~ bs(a, df=4) + g + b", data, k=1, keep="bs(a,df=4)")
    assert fit.subsets == {1: [("g",), ("b",)]}
    each = [rq(f"y ~ bs(a, df=4) + {term}", data).fittedvalues for term in "gb"]
    assert_allclose(fit.fittedvalues, np.mean(each, axis=0))


def test_more_terms_than_rows():
    data = datasets.make_lee_shin(10, k=30).data
    fit = csa("y ~ .", data, max_models=5)
    assert list(fit.cv_loss.index) == list(range(1, 9))
    assert "skipped" in str(fit.summary())
    assert len(jma("y ~ .", data).model_weights) == 9
    with pytest.raises(DataError, match="only 9 rows"):
        csa("y ~ .", data, k=20)
    with pytest.raises(DataError, match="10 rows for 31 columns"):
        rq("y ~ .", data)


def test_too_many_candidates_are_refused_at_once():
    data = datasets.make_lee_shin(100, k=40).data
    with pytest.raises(LimitError, match="1,099,511,627,775.*limit is 2,000,000"):
        csa("y ~ .", data, max_models=None)
    with pytest.raises(LimitError, match="1,099,511,627,776"):
        jma("y ~ .", data, models="all")


def test_equal_losses_go_to_the_smaller_size(data):
    assert csa("y ~ a + b + c", data.assign(b=data.a, c=data.a)).k == 1


def test_averaging_over_sizes_mixes_the_fits_of_each_size(data):
    fit = csa("y ~ .", data, select="average")
    each = pd.concat({k: csa("y ~ .", data, k=k).params for k in range(1, 5)}, axis=1)
    assert fit.size_weights.sum() == pytest.approx(1)
    assert (fit.size_weights > 0).sum() > 1
    assert_allclose(fit.params, each @ fit.size_weights)


def test_size_weights_are_a_prior_of_one_over_k_times_a_power_of_the_loss(data):
    fit = csa("y ~ .", data, 0.3, select="average")
    odds = fit.cv_loss ** (-60 / 4) / np.arange(1, 5)
    assert_allclose(fit.size_weights, odds / odds.sum())
    copies = csa("y ~ a + b + c", data.assign(b=data.a, c=data.a), select="average")
    assert_allclose(copies.size_weights, np.array([6, 3, 2]) / 11)


def test_importance_compares_subsets_with_and_without_a_term(data):
    table = csa("y ~ a + b + c", data, k=2).importance()
    alone = {s: rq("y ~ " + " + ".join(s), data).cv_predictions for s in combinations("abc", 2)}
    inside = (alone["a", "b"] + alone["a", "c"]) / 2
    expected = [loss(data.y - p, 0.5) / 60 for p in (inside, alone["b", "c"])]
    assert_allclose(table.loc["a", ["loss_with", "loss_without"]], expected)
    assert list(table.index) == ["a", "b", "c"]
    assert list(jma("y ~ a + b + c", data, models="all").importance().index) == ["a", "b", "c"]
    assert csa("y ~ a + b", data, k=2).importance().notna().all(axis=None)
