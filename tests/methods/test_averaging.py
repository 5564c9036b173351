from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare
from sklearn.model_selection import KFold, TimeSeriesSplit

from qavg import csa, datasets, flqr, jma, lasso, rq, screen
from qavg.exceptions import ArgumentError, CalibrationWarning, DataError, LimitError
from qavg.methods.csa.subsets import draw
from tests.cases import CURVE, WAGE, sample, with_extras
from tests.oracles import bandwidth, highs, highs_mixture, loss


def matrix(data, names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def left_out(X, y, tau, folds=None):
    out = np.empty(len(y))
    for train, test in KFold(folds or len(y)).split(X):
        out[test] = X[test] @ highs(X[train], y[train], tau)
    return out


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


def test_a_splitter_may_skip_rows_and_positions_refer_to_the_data(data):
    fit = csa("y ~ a + b", data, cv=TimeSeriesSplit(3))
    assert list(fit.cv_predictions.isna()) == [True] * 15 + [False] * 45
    data.loc[0, "a"] = np.nan
    fit = csa("y ~ a + b", data, k=2, cv=[(range(30), range(30, 60))])
    assert_allclose(fit.cv_predictions.dropna(), rq("y ~ a + b", data[:30]).predict(data[30:]))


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


@pytest.mark.parametrize("method", [csa, jma, screen, lasso, flqr])
@pytest.mark.parametrize(
    ("n", "tau", "ranks"),
    [(60, 0.1, [6]), (60, 0.9, [55]), (59, 0.1, [6]), (59, 0.9, [54]), (60, 0.5, [30, 31])],
)
def test_calibration_shifts_by_the_outward_order_statistic(method, n, tau, ranks):
    data, more = with_extras(sample(n)), {"curves": CURVE} if method is flqr else {}
    plain, fit = (method("y ~ a + b", data, tau, calibrate=flag, **more) for flag in (False, True))
    ordered = np.sort(data.y - plain.cv_predictions)
    assert fit.shift == pytest.approx(ordered[np.array(ranks) - 1].mean(), abs=1e-12)
    assert_allclose(fit.predict(data), plain.predict(data) + fit.shift)
    assert_allclose(fit.resid, plain.resid - fit.shift)
    assert "Calibration shift" in str(fit.summary())


def test_calibration_says_how_many_rows_it_needs(data):
    with pytest.warns(CalibrationWarning, match="at least 99 left-out rows, but there are 60"):
        csa("y ~ .", data, 0.01, calibrate=True)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (csa, {"k": 9}, "4 terms"),
        (csa, {"k": 1.5}, "whole number"),
        (csa, {"k": 2, "select": "average"}, "no effect"),
        (csa, {"keep": "aa"}, "Did you mean 'a'"),
        (csa, {"cv": 1}, "at least 2"),
        (csa, {"cv": "kfold"}, "cv must be"),
        (csa, {"cv": [([0, 1], [1])]}, "outside them"),
        (jma, {"models": "all", "order": "correlation"}, "no effect"),
        (jma, {"models": ["a + b", "b + a"]}, "same model"),
        (jma, {"models": []}, "models must be"),
        (jma, {"criterion": "amma"}, "not known"),
        (screen, {"neighbors": 3}, "no effect"),
        (screen, {"then": rq}, "then must be"),
        (lasso, {"alpha": -1}, "alpha must be"),
        (rq, {"cluster": "g", "se": "nid"}, "goes with"),
        (rq, {"se": "cluster"}, "needs the groups"),
        (rq, {"lags": 2}, "no effect"),
    ],
)
def test_options_that_cannot_work_are_refused(data, method, options, message):
    with pytest.raises(ArgumentError, match=message):
        method("y ~ .", data, **options)
