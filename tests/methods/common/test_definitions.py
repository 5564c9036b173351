"""The finer rules of the averaging and selecting methods, against their definitions."""

from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import RepeatedKFold

from qavg import add_lags, csa, datasets, jma, lasso, qpcor, rq, screen, tar, threshold
from tests.cases import METHODS, sample, with_extras
from tests.oracles import bandwidth, highs_lasso, highs_mixture, loss

F = "y ~ a + b + c"
TAU = 0.23


def on(terms, data, tau=TAU):
    return rq(" + ".join(["y ~ 1", *terms]), data, tau)


def test_a_row_left_out_several_times_gets_the_mean_of_its_predictions(data):
    splitter = RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)
    each = pd.concat(
        on("ab", data.iloc[train]).predict(data.iloc[test]) for train, test in splitter.split(data)
    )
    fit = csa("y ~ a + b", data, TAU, k=2, cv=splitter)
    assert_allclose(fit.cv_predictions, each.groupby(level=0).mean())
    assert fit.cv_loss[2] == pytest.approx(loss(data.y[each.index] - each, TAU) / 120)


def test_an_average_over_sizes_mixes_everything_by_its_weights(data):
    data["y"] = data.y + 6 * np.sin(np.arange(60))  # so that no size has nearly all the weight
    fit = csa(F, data, TAU, select="average")
    weights = fit.size_weights
    left_out = {
        terms: on(terms, data).cv_predictions for k in (1, 2, 3) for terms in combinations("abc", k)
    }

    def mean_of(size, rule=lambda terms: True):
        return np.mean([p for t, p in left_out.items() if len(t) == size and rule(t)], axis=0)

    assert_allclose(fit.cv_predictions, weights @ np.array([mean_of(k) for k in (1, 2, 3)]))
    assert fit.k == weights.idxmax()
    facts = dict(fit.summary().facts)
    assert float(facts["Mean subset size"]) == pytest.approx(weights @ [1, 2, 3], abs=0.05)
    assert facts["Subsets"] == 7
    # No subset of all three terms lacks one, so that size's weight goes to the one below.
    shares = np.array([weights[1], weights[2] + weights[3]])
    losses = [
        loss(data.y - shares @ np.array([mean_of(k, rule) for k in (1, 2)]), TAU) / 60
        for rule in (lambda terms: "b" in terms, lambda terms: "b" not in terms)
    ]
    assert_allclose(fit.importance().loc["b"], [*losses, losses[1] - losses[0]])


@pytest.mark.parametrize("criterion", ["jma", "saic"])
def test_the_table_of_candidates_and_their_importance(data, criterion):
    fit = jma("y ~ a + b + g", data, TAU, models="all", criterion=criterion)
    each = {name: on([name], data) for name in fit.candidates.index}
    assert_allclose(fit.candidates["loss"], [one.objective / 60 for one in each.values()])
    assert_allclose(fit.candidates["size"], [len(one.params) for one in each.values()])
    size = float(dict(fit.summary().facts)["Mean size"])
    assert size == pytest.approx(fit.model_weights @ fit.candidates["size"], abs=0.05)
    resid = np.array([data.y - one.cv_predictions for one in each.values()])
    assert_allclose(data.y - fit.cv_predictions, fit.model_weights @ resid, atol=1e-12)
    has = np.array(["g" in name for name in each])
    losses = [highs_mixture(resid[side], TAU) / 60 for side in (has, ~has)]
    assert_allclose(fit.importance().loc["g"], [*losses, losses[1] - losses[0]])


@pytest.mark.parametrize("tau", [0.15, 0.45, 0.8])
@pytest.mark.parametrize("seed", range(3))
def test_qric_prices_a_coefficient_by_the_largest_models_sparsity(tau, seed):
    data = datasets.make_lee_shin(90, k=8, seed=seed).data
    terms = list(data.columns.drop("y"))
    resid = np.array([on(terms[:k], data, tau).resid for k in range(9)])
    h = bandwidth(90, tau, "bofinger")
    sparsity = np.ptp(np.quantile(resid[-1], [tau - h, tau + h], method="inverted_cdf")) / (2 * h)
    costs = tau * (1 - tau) * sparsity * np.arange(1, 10)
    fit = jma("y ~ .", data, tau, criterion="qric")
    best = highs_mixture(resid, tau, costs)
    assert fit.objective + fit.model_weights @ costs == pytest.approx(best, 1e-9)


def test_a_jma_interval_is_calibrated_with_weights_from_the_other_rows(data):
    models = ["a", "b + c"]
    fit = jma(F, data, 0.1, models=models, criterion="cv")
    resid = pd.DataFrame({m: data.y - on([m], data, 0.1).cv_predictions for m in models})
    tenth = (data.y.rank() - 1) % 10
    chosen = [resid[tenth != t].apply(loss, tau=0.1).idxmin() for t in tenth]
    shift = np.sort([resid.loc[row, model] for row, model in enumerate(chosen)])[5]
    assert_allclose(fit.predict_interval(level=0.8).min(axis=1), fit.fittedvalues + shift)


@pytest.mark.parametrize("seed", range(40))
def test_a_factor_and_a_number_are_ranked_by_their_tail_probabilities(seed):
    data = sample(80, seed).assign(y=lambda d: d.b, g=np.resize([*"pqrs"], 80))
    scores = TAU - (on([], data).resid < 0)
    values, tails = {}, {}
    for name, columns in {"g": pd.get_dummies(data.g).iloc[:, 1:], "c": data[["c"]]}.items():
        centred = (columns - columns.mean()).to_numpy(float)
        explained = np.sum((centred @ np.linalg.lstsq(centred, scores, rcond=None)[0]) ** 2)
        values[name] = np.sqrt(explained / (80 * TAU * (1 - TAU)))
        tails[name] = stats.chi2.sf(80 * values[name] ** 2, centred.shape[1])
    assert qpcor("y ~ g + c", data, TAU).abs().to_dict() == pytest.approx(values)
    assert screen("y ~ g + c", data, TAU, size=1).selected == [min(tails, key=tails.get)]


@pytest.mark.parametrize("penalty", ["size", "predictors"])
def test_the_ebic_counts_the_selected_columns(data, penalty):
    def ebic(mean_loss, size):
        complexity = np.log(np.maximum(size, 1) if penalty == "size" else 5)
        return np.log(mean_loss) + size * np.log(60) / 120 * complexity

    path = screen(F + " + g", data, TAU, penalty=penalty, keep="c").path
    fits = [on(["c", *path.variable[:step]], data) for step in path.index]
    assert_allclose(path.loss, [fit.objective / 60 for fit in fits])
    assert_allclose(path.ebic, ebic(path.loss, np.array([len(fit.params) - 2 for fit in fits])))

    fit = lasso(F + " + g", data, TAU, penalty=penalty, keep="c")
    for step in (0, 10, 25, len(fit.path) - 1):
        row = fit.path.iloc[step]
        alone = lasso(F + " + g", data, TAU, alpha=row.alpha, keep="c")
        size = (alone.params.drop(["Intercept", "c"]) != 0).sum()
        mean = alone.objective / 60
        assert_allclose(row[["size", "loss", "ebic"]], [size, mean, ebic(mean, size)])
        assert_allclose(fit.params_path.iloc[step], alone.params[fit.params_path.columns])


def test_the_lassos_path_starts_where_nothing_is_selected_and_stops_at_its_size():
    data = datasets.make_chen_lee(41, p=60).data
    for options, most in [({}, 11), ({"max_size": 4}, 4), ({"alpha": "cv", "cv": 2}, 20)]:
        alphas = lasso("y ~ .", data, TAU, **options).path.alpha.to_numpy()
        assert_allclose(alphas[1:] / alphas[:-1], 1e-3 ** (1 / 99))
        sizes = [
            len(lasso("y ~ .", data, TAU, alpha=alpha).selected)
            for alpha in (alphas[0], 0.999 * alphas[0], alphas[-1], alphas[-1] * 1e-3 ** (1 / 99))
        ]
        assert sizes[0] == 0 < sizes[1]
        assert sizes[2] <= most < sizes[3]


def test_a_screen_leaves_rows_out_with_its_averages_own_weights(data):
    fit = screen(F, data, TAU, size=3, then=partial(jma, criterion="saic"))
    expected = []
    for row in range(5):
        rest = data.drop(row)
        order = screen(F, rest, TAU, size=3).selected
        nested = [on(order[:k], rest).predict(data)[row] for k in range(4)]
        expected.append(fit.average_weights @ nested)
    assert_allclose(fit.cv_predictions[:5], expected)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_an_offset_is_in_every_prediction(method):
    data = with_extras(sample(40))
    fit, plain = method("y ~ a + b + offset(c)", data), method("I(y - c) ~ a + b", data)
    for predict in (
        lambda each: each.bootstrap(4).predict_band(data),
        lambda each: each.predict_interval(data, level=0.5),
    ):
        assert_allclose(predict(fit), predict(plain).add(data.c, axis=0), atol=1e-9)
    assert_allclose(fit.resid, plain.resid, atol=1e-9)
    assert dict(fit.summary().facts) == pytest.approx(dict(plain.summary().facts))


@pytest.mark.parametrize("tau", [None, TAU])
def test_a_threshold_reports_its_heaviest_candidate(tau):
    data = with_extras(sample(50))
    fit = threshold(F, data, tau, by="z", criterion="saic", rows_per_coef=2.6)
    model = fit.model_weights.idxmax()
    columns = model.count("+") + 2
    assert fit.gamma == fit.thresholds[model] == fit.loss_profile.idxmin()
    assert list(fit.regime_sizes) == [(data.z <= fit.gamma).sum(), (data.z > fit.gamma).sum()]
    assert fit.loss_profile.min() == pytest.approx(fit.candidates.loss[model])
    needed = int(np.ceil(2.6 * columns))
    assert list(fit.loss_profile.index) == sorted(data.z)[needed - 1 : -needed]


def test_a_threshold_leaves_rows_out_with_its_own_weights():
    data = with_extras(sample(40)).assign(y=lambda d: d.c + 3 * (d.z > 0) + d.a / 4)
    fit = threshold("y ~ a", data, by="z", criterion="saic")
    each = [threshold("y ~ a", data, by="z", models=[m]).cv_predictions for m in ("1", "a")]
    assert fit.model_weights.min() > 0.01
    assert_allclose(fit.cv_predictions, fit.model_weights @ np.array(each))


@pytest.mark.parametrize("intercept", [True, False])
def test_a_weighted_tar_is_a_threshold_model_that_draws_errors_by_their_weights(intercept):
    series = datasets.make_gao_tar(70).data + 2
    weights = np.where(series.y.diff() > 0, 3.5, 0.5)
    fit = tar(series.y, max_lag=1, weights=weights, intercept=intercept)
    rows = add_lags(series, "y").assign(w=weights)
    plain = threshold(
        "y ~ y_lag1", rows, by="y_lag1", keep="y_lag1", weights="w", intercept=intercept
    )
    assert_allclose(fit.params, plain.params)

    shares = weights[1:] / weights[1:].sum()
    first, second = fit.forecast(2, paths=200_000)
    outcomes = plain.predict({"y_lag1": first + fit.resid - shares @ fit.resid})
    assert second == pytest.approx(shares @ outcomes, abs=4 * outcomes.std() / np.sqrt(200_000))


def test_tar_reports_the_delay_of_its_heaviest_candidate():
    y = datasets.make_gao_tar(90).data.y
    fit = tar(y, max_lag=3, delays=[2, 4], criterion="bic")
    row = fit.candidates.loc[fit.model_weights.idxmax()]
    assert fit.delay == row.delay
    assert fit.regime_sizes["low"] == (y.shift(fit.delay)[4:] <= fit.gamma).sum()
    assert_allclose(fit.predict(y).dropna(), fit.fittedvalues)


@pytest.mark.parametrize("method", [rq, lasso, screen], ids=lambda method: method.__name__)
def test_each_level_of_an_interval_has_its_own_calibrated_fits(data, method):
    fit = method(F, data)
    for level, ranks in [(0.8, [6, 55]), (0.5, [15, 46])]:
        ends = []
        for tau, rank in zip([0.5 - level / 2, 0.5 + level / 2], ranks, strict=True):
            tail = method(F, data, tau)
            ends.append(tail.fittedvalues + np.sort(data.y - tail.cv_predictions)[rank - 1])
        assert_allclose(fit.predict_interval(level=level).T, np.sort(ends, axis=0))


def test_importance_gives_each_size_its_weight_however_many_subsets_it_has(data):
    data["y"] = data.y + 6 * np.sin(np.arange(60))
    fit = csa(F + " + g", data, TAU, k=[1, 2], select="average")
    inside = [
        np.mean([on(terms, data).cv_predictions for terms in subsets if "a" in terms], axis=0)
        for subsets in fit.subsets.values()
    ]
    expected = loss(data.y - fit.size_weights @ np.array(inside), TAU) / 60
    assert fit.importance().loss_with["a"] == pytest.approx(expected)


def test_the_order_by_correlation_is_that_of_weighted_least_squares():
    for seed in range(20):
        data = sample(40, seed).assign(y=lambda d: d.y - d.a, w=lambda d: np.exp(2 * d.a))
        fits = {term: smf.wls(f"y ~ {term}", data, weights=data.w).fit() for term in "abcg"}
        expected = sorted(fits, key=lambda term: -fits[term].rsquared)
        fit = jma(F + " + g", data, order="correlation", weights="w")
        assert fit.model_weights.index[-1] == " + ".join(expected)


def test_a_lasso_without_an_intercept_reaches_its_optimum(data):
    X, weights = data[["a", "b", "c"]].to_numpy() + 2, np.linspace(0.5, 2, 60)
    fit = lasso(data.y, X, TAU, alpha=0.03, intercept=False, weights=weights)
    spread = np.sqrt(np.diag(np.cov(X.T, aweights=weights, ddof=0)))
    penalties = 0.03 * weights.sum() * spread
    best = highs_lasso(X, data.y.to_numpy(), TAU, penalties, weights)
    assert fit.objective + penalties @ fit.params.abs() == pytest.approx(best)


def test_a_long_list_of_candidates_shows_those_with_weight():
    fit = jma("y ~ .", datasets.make_lee_shin(60, k=5).data, models="all")
    shown = dict(fit.summary().tables)["Candidates with most weight"]
    assert_allclose(shown["CV loss"], fit.candidates.query("weight > 0").cv_loss)


@pytest.mark.parametrize("standardize", [True, False])
def test_the_lassos_first_alpha_is_the_largest_score(data, standardize):
    X, resid = data[["a", "b", "c"]], on([], data).resid
    signs = (TAU - (resid < 0)).where(resid != 0, 0)
    signs[resid == 0] = -signs.sum()  # the intercept's own score is 0
    scores = (signs @ X).abs() / 60 / (X.std(ddof=0) if standardize else 1)
    first = lasso(F, data, TAU, standardize=standardize).path.alpha[0]
    assert first == pytest.approx(scores.max(), rel=2e-6)
