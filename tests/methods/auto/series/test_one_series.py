"""`auto(series=True)` on returns, random walks and regressions whose true quantiles are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from qavg import backtest, check_loss, compare, rq
from qavg.exceptions import ArgumentError, DataError, FormulaError, LimitError
from tests.methods.common.series.cases import FOLLOW, returns


def excess(formula, data, truth, tau, train):
    """The loss of the later rows over that of their true quantiles, and the fit."""
    fit = FOLLOW(formula, data[:train], tau)
    actual = data.y[train:]
    loss = check_loss(actual, fit.predict(data[train:]), tau)
    return loss / check_loss(actual, np.asarray(truth)[train:], tau), fit


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.95])
def test_it_follows_volatility(tau):
    ratios = []
    for seed in range(5):
        data = returns(12_000, seed)
        ratios.append(excess("y ~ 1", data, data.sigma * norm.ppf(tau), tau, 2000)[0])
    assert np.mean(ratios) < 1.05


def test_it_follows_a_random_walk():
    y = pd.Series(np.random.default_rng(0).normal(size=3000).cumsum())
    ratio, fit = excess("y ~ 1", y.to_frame("y"), y.shift() + norm.ppf(0.1), 0.1, 300)
    assert ratio < 1.1
    assert fit.model_weights["median"] < 0.01


def test_it_uses_many_strong_predictors():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(3000, 6))).add_prefix("x")
    mean = data.sum(axis=1)
    data["y"] = mean + random.normal(size=3000)
    assert excess("y ~ .", data, mean + norm.ppf(0.1), 0.1, 300)[0] < 1.15


def test_it_forgets_a_slope_that_has_changed():
    random = np.random.default_rng(0)
    x = random.normal(size=2600)
    mean = np.where(np.arange(2600) < 400, -2, 2) * x
    data = pd.DataFrame({"x": x, "y": mean + random.normal(size=2600)})
    assert excess("y ~ x", data, mean, 0.5, 600)[0] < 1.15
    assert rq("y ~ x", data[:600]).params["x"] < 0


def test_a_short_series_is_averaged_with_regressions_that_forget():
    data = returns(91)
    fit = FOLLOW("y ~ x + sigma", data[:90], 0.1)
    weight = fit.model_weights["subsets"]
    moved = data[90:].assign(x=data.x[90:] + 1e3)
    own = fit.effects.loc[0, "x"]
    slope = rq("y ~ x", data[:90], 0.1, half_life=34).params["x"] / 2
    change = (fit.predict(moved) - fit.predict(data[90:])).item() / 1e3
    assert 0.3 < weight <= 0.5
    assert change == pytest.approx(weight * slope + (1 - weight) * own, abs=2e-3)
    assert (
        "subsets"
        not in FOLLOW("y ~ x", data.assign(y=data.y + np.arange(91)), 0.1).candidates.index
    )


@pytest.mark.parametrize("tau", [0.025, 0.975])
def test_the_expected_shortfall_is_the_mean_beyond_the_value_at_risk(tau):
    levels = [tail if tau < 0.5 else 1 - tail for tail in (0.0025, 0.01, 0.025)]
    forecast, true = 0, 0
    for seed in range(12):
        data = returns(2000, seed)
        fit = FOLLOW("y ~ 1", data[:1000], levels)
        sigma = data.sigma[1000:]
        z = np.abs(fit[tau].predict(data[1000:])) / sigma
        forecast += np.abs(fit.expected_shortfall(data[1000:], tau)) @ norm.sf(z)
        true += sigma @ norm.pdf(z)
    assert forecast / true == pytest.approx(1, abs=0.04)


def test_the_ten_day_value_at_risk_and_its_shortfall():
    each = []
    for seed in range(8):
        days = {"y": np.random.default_rng(seed).normal(size=1500)}
        fit = FOLLOW("y ~ 1", days, [0.005, 0.02, 0.05])
        shortfall = fit.expected_shortfall(tau=0.05, steps=10, cumulative=True)
        each.append([fit.forecast(10, cumulative=True)[0.05].iloc[-1], shortfall.iloc[-1]])
    true = np.sqrt(10) * np.array([norm.ppf(0.05), -norm.pdf(norm.ppf(0.05)) / 0.05])
    assert_allclose(np.mean(each, axis=0), true, rtol=0.1)


def test_a_backtest_of_sums_makes_the_forecasts_of_its_windows():
    data = returns(130).assign(y=lambda frame: frame.y + frame.sigma)
    formula = "y ~ x + offset(sigma)"
    options = {"window": 100, "horizon": 5, "refit_every": 20, "cumulative": True}
    result = backtest(FOLLOW, formula, data, 0.1, shortfall=True, **options)
    assert_allclose(result.actual, data.y.rolling(5).sum()[104:])
    fit = FOLLOW(formula, data[:100], 0.1)
    first = fit.forecast(5, data[100:105], cumulative=True)
    eighth = fit.forecast(5, data[107:112], cumulative=True, newdata=data[100:107])
    assert_allclose(result.predictions.iloc[[0, 7], 0], [first.iloc[-1], eighth.iloc[-1]])
    assert result.predictions.index[7] == eighth.index[-1]
    assert (result.shortfall < result.predictions).all(axis=None)
    assert np.isclose(data.y[:100].rolling(5).sum(), result.benchmark.iloc[0]).any()


def test_a_calibrated_forecast_is_shifted_at_each_horizon():
    data = returns(150)
    plain, calibrated = (FOLLOW("y ~ 1", data, 0.1, calibrate=each) for each in (False, True))
    shifts = calibrated.forecast(3) - plain.forecast(3)
    assert shifts.iloc[0] == pytest.approx(calibrated.shift)
    assert shifts.round(9).nunique() == 3


def test_quantiles_never_cross_and_share_their_weights():
    data = returns(120)
    fit = FOLLOW("y ~ x", data[:60], [0.5, 0.05, 0.06, 0.04])
    assert (np.diff(fit.predict(data[60:]).sort_index(axis=1)) >= 0).all()
    assert_allclose(fit[0.05].model_weights, FOLLOW("y ~ x", data[:60], 0.9).model_weights)
    assert_allclose(fit[0.5].predict(), FOLLOW("y ~ x", data[:60], 0.5).predict())


def test_a_shift_of_the_response_shifts_the_forecasts():
    data = returns(150)
    moved = data.assign(y=data.y + 1e6)
    expected = FOLLOW("y ~ x", data[:100], 0.1).predict(data[100:]) + 1e6
    assert_allclose(
        FOLLOW("y ~ x", moved[:100], 0.1).predict(moved[100:]), expected, atol=1e-5, rtol=0
    )


def test_a_constant_series_and_one_of_rare_events():
    assert (FOLLOW("y ~ 1", {"y": np.full(40, 0.3)}, 0.1).forecast(2) == 0.3).all()
    events = np.random.default_rng(0).exponential(size=600) * (np.arange(600) % 25 == 0)
    assert FOLLOW("y ~ 1", {"y": events}, 0.5).forecast().abs().item() < 0.05


def test_compare_tries_it_on_a_series():
    ranking = compare("y ~ 1", returns(43), 0.1, window=40)
    assert "auto series" in ranking.scores.index


def test_refusals():
    data = returns(60).assign(g=np.arange(60) % 30)
    with pytest.raises(ArgumentError, match="cluster"):
        FOLLOW("y ~ x", data, cluster="g")
    with pytest.raises(FormulaError, match="intercept"):
        FOLLOW("y ~ 0 + x", data)
    with pytest.raises(DataError, match="takes no '|'"):
        FOLLOW("y ~ x | g", data)
    with pytest.raises(LimitError, match="Aggregate"):
        FOLLOW("y ~ 1", data).forecast(50_000)
    with pytest.raises(ArgumentError, match="cumulative"):
        FOLLOW("y ~ 1", data, calibrate=True).forecast(2, cumulative=True)
    with pytest.raises(ArgumentError, match="no `by`"):
        FOLLOW("y ~ 1", data).forecast(units=1)
