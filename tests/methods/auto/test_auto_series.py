"""`auto(series=True)` on series whose true quantiles are known, and its parts against loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from qavg import check_loss, compare, rq
from qavg.core.parallel.runner import Runner
from qavg.data.series.history import history_of
from qavg.exceptions import ArgumentError, DataError, DataWarning, FormulaError
from qavg.methods.auto import series_forecasts
from qavg.methods.auto.series import CandidateSet
from tests.cases import model_of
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
        ratio, fit = excess("y ~ 1", data, data.sigma * norm.ppf(tau), tau, 2000)
        assert fit.model_weights.idxmax() == "volatility"
        ratios.append(ratio)
    assert np.mean(ratios) < 1.05


def test_it_follows_a_random_walk():
    y = pd.Series(np.random.default_rng(0).normal(size=3000).cumsum())
    ratio, fit = excess("y ~ 1", y.to_frame("y"), y.shift() + norm.ppf(0.1), 0.1, 300)
    assert ratio < 1.1
    assert fit.model_weights["level"] > 0.99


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


def test_riskmetrics_is_its_recursion():
    resid = returns(80).y.to_numpy()
    _, scale = series_forecasts.riskmetrics(
        series_forecasts.CentredSeries.of(resid, np.ones(80), horizon=1)
    )
    variance = [np.mean(resid[:50] ** 2)]
    for error in resid[:-1]:
        variance.append(0.94 * variance[-1] + 0.06 * error**2)
    assert_allclose(scale, np.sqrt(variance))


def test_the_subsets_are_regressions_that_forget():
    data = returns(90)
    design = model_of(rq("y ~ x + sigma", data)).design
    entrants = CandidateSet.of(design, 1, Runner()).fit(design, [0.1, 0.5])
    first = next(each.member for each in entrants if each.family == "subsets")
    each = [rq(f"y ~ {name}", data, 0.1, half_life=34).predict() for name in ("x", "sigma")]
    assert_allclose(first.along(history_of(design))[0], np.mean(each, axis=0))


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


def test_a_code_for_a_missing_value_is_pointed_out():
    data = returns(100)
    data.iloc[40, 0] = -999
    with pytest.warns(DataWarning, match="-999 at 2001-02-26"):
        FOLLOW("y ~ 1", data)


def test_compare_tries_it_on_a_series():
    ranking = compare("y ~ 1", returns(43), 0.1, window=40)
    assert "auto series" in ranking.scores.index


def test_refusals():
    data = returns(60).assign(g=np.arange(60) % 30)
    with pytest.raises(ArgumentError, match="cluster"):
        FOLLOW("y ~ x", data, cluster="g")
    with pytest.raises(FormulaError, match="intercept"):
        FOLLOW("y ~ 0 + x", data)
    with pytest.raises(DataError, match="widest term"):
        FOLLOW("y ~ factor(g)", data)
