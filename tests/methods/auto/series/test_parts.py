"""The kernels and the regressions of `auto(series=True)`, against independent implementations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tsa.seasonal import seasonal_decompose

from qavg.core.parallel.runner import Runner
from qavg.data.series.long import LongSeries
from qavg.methods.auto.series.local import smoothers
from qavg.methods.auto.series.local.borrowed import Borrowed
from qavg.methods.auto.series.local.demand import DemandModel
from qavg.methods.auto.series.local.profiles import fit_profiles
from qavg.methods.auto.series.local.seasons import Seasons
from qavg.methods.auto.series.pooled import regressions
from qavg.methods.auto.series.pooled.pool import Pool
from qavg.methods.auto.series.pooled.shapes import Hurdle, error_quantiles
from qavg.methods.auto.series.training import Training
from qavg.solver.filters import regression, smoothing
from tests.methods.auto.series.cases import wave

NONE = Seasons(())


def as_long(values):
    count, periods = values.shape
    ticks = np.tile(np.arange(periods), count)
    series = np.repeat(np.arange(count), periods)
    rows = values.size
    return LongSeries(series, ticks, ticks, values.ravel(), np.zeros((rows, 0)), np.ones(rows))


def test_the_smoothers_are_their_recursions():
    y = np.random.default_rng(0).normal(0.3, 1, 80).cumsum() - 5
    fitted = Training.of(as_long(y[None]), NONE, Runner()).fitted
    values = (y - fitted.local.median) / fitted.local.unit
    bank = smoothers.BANK
    for k in np.flatnonzero(~bank.reverts):
        drift = bank.drift_share[k] * fitted.local.drift[0, 0]
        level, slope = values[0], fitted.local.drift[0, 0] if bank.beta[k] else drift
        for rows, value in enumerate(values[1:], 2):
            error = value - level - slope
            level += slope + max(bank.alpha[k], 1 / rows) * error
            slope = drift + bank.damping[k] * (slope - drift) + bank.beta[k] * error
        state = fitted.state.smoothers
        assert_allclose([state.level[0, 0, k], state.slope[0, 0, k]], [level, slope], atol=1e-10)
    assert state.level[0, 0, 0] == pytest.approx(values.mean())


def test_a_dynamic_regression_is_generalised_least_squares():
    random = np.random.default_rng(0)
    X = random.normal(size=(1, 30, 2))
    y = 0.3 * X.sum(axis=2) + random.normal(0, 0.3, (1, 30))
    weights = random.uniform(0.5, 2, (1, 30))
    models = regression.RegressionModels(np.array([0.05]), np.array([4.0]), np.zeros(1))
    given = regression.RegressionInput(y, X, weights, np.ones((1, 30), bool), np.zeros((1, 2)))
    output = regression.RegressionOutput(np.zeros((1, 1, 2)), np.zeros((1, 1)))
    work = regression.RegressionWorkspace(np.zeros(3), np.zeros((3, 3)), np.zeros(3), np.zeros(3))
    regression.dynamic_effects(models, given, output, work)
    t = np.arange(1, 31)
    precision = np.linalg.inv(1e6 + 0.05 * np.minimum.outer(t, t) + np.diag(1 / weights[0]))
    expected = np.linalg.solve(X[0].T @ precision @ X[0] + np.eye(2) / 4, X[0].T @ precision @ y[0])
    assert_allclose(output.coef[0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("period", [4, 7, 12])
def test_a_clear_season_is_that_of_the_classical_decomposition(period):
    t = np.arange(12 * period)
    y = 0.5 * t + 20 * wave(t, period) + np.random.default_rng(0).normal(size=len(t))
    fitted = fit_profiles(y[None], t[None], Seasons((float(period),)), np.zeros((1, period)))
    classical = seasonal_decompose(pd.Series(y), period=period)
    assert_allclose(fitted.raw[0], classical.seasonal[:period], atol=0.15)
    assert_allclose(fitted.profiles[0], classical.seasonal[:period], atol=0.5)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_pooled_regression_is_the_lasso_of_highs(tau):
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 5))
    y = X[:, 0] + random.standard_t(3, 200)
    counts = random.uniform(0.2, 1, 200)
    shrinkage = regressions.Shrinkage(penalty_if_few=1, penalty_if_many=1, rows=0)
    penalties = np.sqrt(tau * (1 - tau) * counts @ X**2)
    costs = np.concatenate([penalties, penalties, tau * counts, (1 - tau) * counts])
    best = optimize.linprog(costs, A_eq=np.hstack([X, -X, np.eye(200), -np.eye(200)]), b_eq=y).x
    assert_allclose(shrinkage.fit(X, y, tau, counts), best[:5] - best[5:10], atol=1e-8)


@pytest.mark.parametrize("truth", [stats.norm(0, 2), stats.t(4), stats.lognorm(0.5, -1)])
def test_the_shape_tends_to_the_errors_own(truth):
    taus = [0.01, 0.1, 0.5, 0.9, 0.999]
    errors = truth.ppf((np.arange(200_000) + 0.5) / 200_000)
    found = error_quantiles(errors, np.ones(len(errors)), taus)
    assert_allclose(found, truth.ppf(taus), rtol=0.03, atol=0.01)


def test_the_hurdle_has_the_moments_of_simulated_demand():
    random = np.random.default_rng(0)
    demand = (random.random((100_000, 6)) < 0.3) * random.gamma(4, 1, (100_000, 6))
    averages = np.ones((1, smoothing.CHANNELS, len(smoothing.DECAYS)))
    averages[0, smoothing.OCCURRENCE] = np.mean(demand > 0)
    averages[0, smoothing.DEMAND] = demand.mean()
    model = DemandModel.fit(demand.reshape(1, -1), np.zeros((1, demand.size)))
    for periods in (1, 6):
        hurdle = Hurdle.of(model, averages, np.array([1.0 * periods]))
        sums = demand[:, :periods].sum(axis=1)
        assert hurdle.chance * hurdle.size == pytest.approx(sums.mean(), rel=0.02)
        assert hurdle.size * hurdle.quantile(0.9) == pytest.approx(np.quantile(sums, 0.9), rel=0.1)
    assert hurdle.quantile(0.1) == 0


def test_an_earlier_origin_knows_nothing_of_later_rows():
    t = np.arange(60)
    values = 50 + 10 * wave(t, 12) + np.random.default_rng(0).normal(size=(3, 60))
    seasons = Seasons((12.0,))
    pools = [
        Pool.of(as_long(each), seasons, Borrowed.nothing(seasons, 0), Runner())
        for each in (values, np.where(t > 40, 3 * values, values))
    ]
    is_early = pools[0].origins.tick <= 40
    first, second = (pool.outcomes(5).situation.standardised(is_early) for pool in pools)
    assert is_early.sum() > 100
    for one, other in zip(first, second, strict=True):
        assert_array_equal(one, other)
