"""CAViaR against its recursion written as a loop, HiGHS, and a general optimiser."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize
from scipy.stats import norm

from qavg import caviar, check_loss, coefficient_table
from qavg.core.loss import quantile
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import ArgumentError, DataError, InferenceWarning, RankWarning
from qavg.methods.caviar.constraint import TailConstraint
from qavg.methods.caviar.covariance import neighbours
from qavg.methods.caviar.recursion import UnrolledRegression
from tests.methods.common.series.cases import returns

DATA = returns(400)
Y = DATA.y.to_numpy()


def recursion(params, y, tau, x=None, fitted_rows=None):
    """`params` are the intercept, the slope of any x, the decay, and those of the news."""
    intercept, *rest = params
    slope, decay, *impacts = [0.0, *rest] if x is None else rest
    first = np.sort(y[:fitted_rows][:300])
    q = [first[int(np.ceil(round(tau * len(first), 9))) - 1]]
    for t in range(1, len(y)):
        news = [abs(y[t - 1])] if len(impacts) == 1 else [max(y[t - 1], 0), max(-y[t - 1], 0)]
        own = 0.0 if x is None else slope * x[t]
        q.append(intercept + own + decay * q[-1] + np.dot(impacts, news))
    return np.array(q)


@pytest.mark.parametrize("model", ["asymmetric", "symmetric"])
def test_the_coefficients_give_the_predictions_in_and_after_the_sample(model):
    data = DATA.assign(x=DATA.x + 1e3)
    fit = caviar("y ~ x", data[:350], 0.1, model=model)
    expected = recursion(fit.params, Y, 0.1, data.x.to_numpy())
    assert_allclose(fit.fittedvalues, expected[:350], atol=1e-9)
    assert_allclose(fit.predict(data[350:]), expected[350:], atol=1e-9)
    assert fit.objective == pytest.approx(350 * check_loss(Y[:350], expected[:350], 0.1))
    assert fit.objective == pytest.approx(fit.profile.min())


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.floats(0, 1), st.sampled_from([0.05, 0.3, 0.5, 0.9]))
def test_at_a_given_decay_the_loss_is_that_of_highs(seed, decay, tau):
    """Off the median, under the bounds of a series whose centre is constant."""
    y = returns(60, seed).y.to_numpy()
    weights = np.random.default_rng(seed).uniform(0.5, 2, 60)
    design = build("y ~ 1", {"y": y}, DataOptions(weights=weights))
    assume(
        not TailConstraint.of(
            design, UnrolledRegression.of(design, tau, "asymmetric", 1), tau
        ).centre_moves
    )
    start = recursion([0, decay, 0, 0], y, tau)
    units = [[1, decay, 0, 0], [0, decay, 1, 0], [0, decay, 0, 1]]
    X = np.column_stack([recursion(unit, y, tau) - start for unit in units])
    bounds = [(None, None)] * 3
    level = 0.5 - abs(tau - 0.5) / 3
    if tau < 0.5:
        bounds = [(None, (1 - decay) * quantile(y, level, weights)), (None, 0), (None, 0)]
    if tau > 0.5:
        bounds = [(-(1 - decay) * quantile(-y, level, weights), None), (0, None), (0, None)]
    best = linprog(
        np.concatenate([np.zeros(3), tau * weights, (1 - tau) * weights]),
        A_eq=np.hstack([X, np.eye(60), -np.eye(60)]),
        b_eq=y - start,
        bounds=bounds + [(0, None)] * 120,
    )
    fit = caviar("y ~ 1", {"y": y}, tau, decay=decay, weights=weights)
    assert fit.objective == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("days", "tau"), [(250, 0.01), (100, 0.05), (250, 0.99), (150, 0.25), (250, 0.3)]
)
@pytest.mark.parametrize("options", [{}, {"decay": "average", "model": "symmetric"}], ids=str)
def test_a_short_window_never_gives_a_quantile_on_the_wrong_side(days, tau, options):
    for seed in range(8):
        data = returns(days + 400, seed)
        fit = caviar("y ~ 1", data[:days], tau, **options)
        wild = data[days:].assign(y=lambda rows: rows.y * np.where(rows.x > 1, 20, 0.1))
        for later in (data[days:], wild):
            assert (np.sign(tau - 0.5) * fit.predict(later) > 0).all()


def test_without_an_intercept_a_volatility_only_pushes_outward():
    for seed in range(20):
        data = returns(500, seed)
        assert caviar("y ~ 0 + sigma", data[:250], 0.01).predict(data[250:]).max() < 0


def test_the_bound_follows_a_centre_that_moves():
    slopes, rates = [], []
    for seed in range(12):
        data = returns(700, seed).assign(y=lambda rows: 5 * rows.x + rows.y)
        fit = caviar("y ~ x", data[:200], 0.05)
        slopes.append(fit.params["x"])
        rates.append((data.y[200:] < fit.predict(data[200:])).mean())
    assert np.mean(slopes) == pytest.approx(5, abs=3 * np.std(slopes) / 12**0.5)
    assert np.mean(rates) == pytest.approx(0.05, abs=0.03)


def test_no_other_decay_and_no_local_search_does_better():
    fit = caviar("y ~ 1", DATA, 0.05)
    others = [caviar("y ~ 1", DATA, 0.05, decay=d).objective for d in np.linspace(0, 0.99, 75)]
    assert fit.objective <= min(others)
    polished = minimize(
        lambda params: 400 * check_loss(Y, recursion(params, Y, 0.05), 0.05),
        fit.params,
        method="Nelder-Mead",
        options={"maxfev": 150},
    )
    assert fit.objective <= polished.fun * (1 + 1e-7)


def test_it_finds_the_true_coefficients():
    fit = caviar("y ~ 1", returns(20_000), 0.05)
    z = norm.ppf(0.05)
    truth = np.array([0.06 * z, 0.82, 0.05 * z, 0.25 * z])
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert (fit.bse < 0.04).all()


def test_the_errors_are_the_papers_sandwich_on_a_numerical_gradient():
    data = DATA.assign(x=DATA.x + 50)
    x = data.x.to_numpy()
    fit = caviar("y ~ x", data, 0.1, se="sandwich")
    params = fit.params.to_numpy()
    gradient = np.column_stack(
        [
            (recursion(params + step, Y, 0.1, x) - recursion(params - step, Y, 0.1, x)) / 2e-6
            for step in 1e-6 * np.eye(5)
        ]
    )
    sizes = fit.resid.abs().to_numpy()
    width = np.sort(sizes)[neighbours(400, 0.1, 5) - 1]
    near = gradient[sizes <= width]
    inverse = np.linalg.inv(near.T @ near / (2 * width))
    assert_allclose(fit.cov_params(), 0.09 * inverse @ gradient.T @ gradient @ inverse, rtol=1e-4)
    assert [neighbours(2892, tau, 4) for tau in (0.01, 0.05, 0.95)] == [40, 60, 60]
    assert_allclose(fit.tidy()["std_error"], fit.bse)
    assert f"{fit.bse['decay']:.4f}" in str(coefficient_table([fit]))


def test_a_given_decay_has_no_error_and_an_average_has_none_at_all():
    given_decay = caviar("y ~ 1", DATA, 0.1, decay=0.8)
    assert given_decay.bse.isna().tolist() == [False, True, False, False]
    average = caviar("y ~ 1", DATA, 0.1, decay="average")
    with pytest.warns(InferenceWarning, match="bootstrap"):
        assert average.bse.isna().all()
    assert "no standard errors" in str(average.summary())


def test_the_average_weights_the_fits_at_each_decay():
    fit = caviar("y ~ 1", DATA[:350], 0.1, decay="average")
    weights = fit.decay_weights
    each = [caviar("y ~ 1", DATA[:350], 0.1, decay=d).predict(DATA[350:]) for d in weights.index]
    assert_allclose(fit.predict(DATA[350:]), weights.to_numpy() @ np.array(each))
    assert weights.sum() == pytest.approx(1)
    assert weights.idxmax() == fit.profile.idxmin()


def test_the_news_impact_is_one_step_of_the_recursion():
    fit = caviar("y ~ x", DATA, 0.05)
    intercept, slope, decay, up, down = fit.params
    held = intercept + slope * DATA.x.mean() + decay * fit.fittedvalues.mean()
    assert_allclose(fit.news_impact([-2, 0, 3]), held + np.array([2 * down, 0, 3 * up]))
    assert_allclose(fit.plot_news_impact().lines[0].get_ydata(), fit.news_impact())


def test_a_column_may_be_called_decay():
    fit = caviar("y ~ decay", DATA.rename(columns={"x": "decay"}), 0.1)
    assert fit.decay == caviar("y ~ x", DATA, 0.1).decay
    assert fit.params.index.is_unique


def test_news_that_never_comes_has_no_coefficient():
    with pytest.warns(RankWarning, match="negative news"):
        fit = caviar("y ~ 1", DATA.abs(), 0.9)
    assert_allclose(fit.predict(), caviar("y ~ 1", DATA.abs(), 0.9, model="symmetric").predict())


def test_refusals():
    for decay in (1.5, -0.1, "mean", True, None):
        with pytest.raises(ArgumentError, match="decay must be"):
            caviar("y ~ 1", DATA, decay=decay)
    with pytest.raises(ArgumentError, match="model="):
        caviar("y ~ 1", DATA, model="garch")
    with pytest.raises(DataError, match="effective rows"):
        caviar("y ~ 1", DATA, half_life=1)


@pytest.mark.parametrize("scale", [1.0, 0.1, 7.0, 1e5 / 3])
def test_rounding_does_not_choose_a_decay_that_makes_no_difference(scale):
    y = np.random.default_rng(1).choice([-3.0, 0.0, 1.0], 600)
    assert caviar("y ~ 1", {"y": y * scale}, 0.05).decay == 0
