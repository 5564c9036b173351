import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qavg import csa, hinges
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.methods.hinges import algorithm
from tests.methods.hinges.cases import F, bent, truth
from tests.oracles import loss

TAUS = [0.05, 0.5, 0.95]
DATA = bent(600)
NEW = bent(4000, seed=1)


@pytest.fixture(scope="module")
def fits():
    return hinges(F, DATA, TAUS)


@pytest.mark.parametrize("tau", TAUS)
def test_it_comes_near_the_true_quantile_where_a_line_cannot(fits, tau):
    least = loss(NEW.y - truth(NEW, tau), tau)
    assert loss(NEW.y - fits[tau].predict(NEW), tau) < 1.15 * least
    assert loss(NEW.y - csa(F, DATA, tau).predict(NEW), tau) > 1.5 * least
    assert np.mean(NEW.y < fits[tau].predict(NEW)) == pytest.approx(tau, abs=0.03)


def test_a_tail_borrows_from_the_centre(fits):
    assert list(fits.model_weights.index) == ["direct", "location-scale", "location"]
    assert_allclose(fits.model_weights.sum(), 1)
    assert (fits.model_weights.loc["location-scale", [0.05, 0.95]] > 0.5).all()
    assert_allclose(fits.size_weights.sum(), 1)
    assert fits[0.5].cv_loss.idxmin() > 3


def test_importance_finds_the_terms_of_each_quantile(fits):
    middle = fits[0.5].importance()
    assert list(middle.index[:3]) == ["a", "g", "b"]
    assert_allclose(middle.importance, middle.loss_without - middle.loss_with)
    assert (middle.importance[["c", "junk"]].abs() < 0.03 * middle.loss_with.iloc[0]).all()
    tail = fits[0.95].importance()
    assert tail.importance["c"] > 0.2 * tail.loss_with["c"] > tail.importance["junk"]


def test_a_partial_effect_is_the_mean_prediction():
    data = DATA.head(80).assign(w=np.linspace(1, 3, 80))
    fit = hinges(
        "y ~ bs(a, df=4) + b + g + b:g + c + offset(c) + junk",
        data,
        0.3,
        weights="w",
        calibrate=True,
    )
    for term, column in (
        ("bs(a, df=4)", "a"),
        ("b", "b"),
        ("g", "g"),
        ("c", "c"),
        ("junk", "junk"),
    ):
        effect = fit.partial_effect(term).iloc[[0, 1, -1]]
        assert effect.index.name == column
        each = [fit.predict(data.assign(**{column: value})) for value in effect.index]
        assert_allclose(effect, np.average(each, axis=1, weights=data.w))


def test_a_variable_may_be_missing_where_its_term_is_not():
    data = DATA.head(80).assign(a=lambda own: own.a.round().mask(own.b > 1))
    fit = hinges("y ~ ifelse(is.na(a), 0, a) + c", data)
    effect = fit.partial_effect("ifelse(is.na(a), 0, a)")
    assert list(effect.index) == [-2, -1, 0, 1, 2]
    assert_allclose(effect, [fit.predict(data.assign(a=value)).mean() for value in effect.index])


def test_the_plot_has_a_panel_a_term(fits):
    panels = fits[0.5].plot()
    assert [panel.get_xlabel() for panel in panels] == list(fits[0.5].importance().index)
    x, effect = panels[0].lines[0].get_data()
    assert np.ptp(effect - 2 * np.abs(x)) < 0.5
    assert [label.get_text() for label in panels[1].get_xticklabels()] == ["u", "v", "w"]
    assert [len(panel.lines) for panel in fits.plot()] == [3] * 5
    assert [panel.get_xlabel() for panel in fits[0.5].plot(terms=["junk", "a"])] == ["junk", "a"]
    _, ax = plt.subplots()
    assert list(fits[0.5].plot(ax)) == [ax]


def test_odd_names_and_terms_without_an_axis():
    data = DATA.head(60).rename(columns={"a": "$_{$"})
    fit = hinges("y ~ `$_{$` + I(`$_{$`^2) + b:g + b:c", data)
    assert len(fit.plot()) == 2
    plt.gcf().savefig(io.BytesIO())
    with pytest.raises(ArgumentError, match="no one axis"):
        fit.partial_effect("b:g")
    with pytest.raises(ArgumentError, match="not a term"):
        fit.plot(terms="d")


def test_the_summary_has_the_weights_and_the_terms(fits):
    for text in (str(fits[0.05].summary()), str(fits.summary())):
        assert "location-scale" in text
        assert "junk" in text
        assert max(map(len, text.splitlines())) <= 80


def test_far_from_the_data_it_levels_off(fits):
    far = NEW.head(50).assign(a=1e3, b=-1e3, c=1e3, junk=1e3)
    predictions = fits.predict(far)
    assert_allclose(fits.predict(far.assign(a=1e300, b=-1e300)), predictions)
    middle = (DATA.y.max() + DATA.y.min()) / 2
    assert (predictions - middle).abs().max(axis=None) <= np.ptp(DATA.y) * (1 + 1e-12)


def test_a_response_that_piles_up_at_zero_is_not_predicted_below_it():
    data = DATA.head(200).assign(y=lambda own: np.maximum(own.y - 2, 0))
    assert hinges(F, data, 0.1).predict(NEW).min() == 0


def test_an_exact_line_is_found():
    data = DATA.head(100).assign(y=lambda own: 1 + 2 * own.a - own.b)
    fit = hinges(F, data, 0.1)
    assert_allclose(fit.predict(NEW.head(99)), 1 + 2 * NEW.a[:99] - NEW.b[:99], atol=1e-6)
    assert_allclose(fit.params, [1, 2, -1, 0, 0, 0, 0], atol=1e-6)


@pytest.mark.parametrize(("n", "rows", "value"), [(60, [7], 1e9), (150, [1, 2, 3], -9999)])
def test_wild_responses_do_little_harm(n, rows, value):
    data = DATA.head(n).copy()
    clean = hinges(F, data, [0.2, 0.5]).predict(NEW)
    data.loc[rows, "y"] = value
    fits = hinges(F, data, [0.2, 0.5])
    for tau, spoiled in fits.predict(NEW).items():
        assert loss(NEW.y - spoiled, tau) < 1.3 * loss(NEW.y - clean[tau], tau)
    assert f"gap parts {len(rows)} of" in " ".join(fits.summary().notes)


def test_but_they_are_followed_where_the_quantile_is_among_them():
    data = DATA.head(200).assign(rare=np.arange(200) < 8)
    data["y"] += 1000 * data.rare
    assert_allclose(hinges(F + " + rare", data).fittedvalues[:8], 1000, atol=10)
    unexplained = hinges("y ~ a", data, [0.5, 0.99]).fittedvalues.median()
    assert unexplained[0.5] < 10
    assert unexplained[0.99] > 900


def share_outside(seed):
    X = np.random.default_rng(seed).uniform(-1, 1, (2400, 3))
    y = np.sin(3 * X[:, 0] * X[:, 1]) + X[:, 2] ** 2
    limits = hinges(y[:400], X[:400], [0.1, 0.9]).predict(X[400:])
    return np.mean((y[400:] < limits[0.1]) | (y[400:] > limits[0.9]))


def test_without_noise_in_y_that_of_the_bags_is_mostly_taken_off(monkeypatch):
    corrected = np.mean([share_outside(seed) for seed in range(3)])
    monkeypatch.setattr(algorithm, "_debias_shifts", lambda joint, *_: joint.mixtures)
    plain = np.mean([share_outside(seed) for seed in range(3)])
    assert abs(corrected - 0.2) < abs(plain - 0.2) / 2


def test_params_are_the_least_squares_plane_of_the_fit(fits):
    X = np.column_stack(
        [np.ones(600), DATA[["a", "b", "c"]], DATA.g == "v", DATA.g == "w", DATA.junk]
    )
    expected = np.linalg.lstsq(X, fits.fittedvalues, rcond=None)[0]
    assert_allclose(fits.params, expected, atol=1e-10)


def test_weights_decide_which_rows_it_follows():
    mixed = pd.concat([DATA[:200], DATA[200:400].assign(y=lambda own: -own.y)])
    weights = np.repeat([1000, 1], 200)
    fit = hinges(F, mixed, weights=weights)
    assert np.abs(fit.predict(NEW) - truth(NEW, 0.5)).mean() < 0.3
    assert_allclose(hinges(F, mixed, weights=weights / 7).fittedvalues, fit.fittedvalues)


def test_the_seed_changes_the_draws_and_little_else(fits):
    gap = (hinges(F, DATA, seed=1).predict(NEW) - fits[0.5].predict(NEW)).abs().mean()
    assert 0 < gap < 0.1


def test_a_sparse_matrix_stays_sparse_and_is_screened():
    X = sparse.random(3000, 4000, 0.002, format="csr", random_state=0)
    random = np.random.default_rng(0)
    x = random.uniform(0, 2, 3000)
    X = sparse.hstack([X, x[:, None]], format="csr")
    fit = hinges(x**3 + 0.1 * random.normal(size=3000), X)
    assert np.abs(fit.predict(X) - x**3).mean() < 0.05


def test_without_predictors_it_is_about_the_quantile():
    fit = hinges("y ~ 1", DATA, 0.2)
    assert_allclose(fit.fittedvalues, DATA.y.quantile(0.2), atol=0.05)
    assert fit.importance().empty
    assert "direct" in str(fit.summary())
    with pytest.raises(ArgumentError, match="no term to draw"):
        fit.plot()


def test_what_it_refuses():
    with pytest.raises(FormulaError, match=r"factor\(g\)"):
        hinges("y ~ a | g", DATA)
    with pytest.raises(FormulaError, match="needs an intercept"):
        hinges(F, DATA, intercept=False)
    with pytest.raises(DataError, match="at least 5 rows"):
        hinges("y ~ a", DATA.head(4))
    assert np.isfinite(hinges("y ~ a", DATA.head(5)).cv_predictions).all()
