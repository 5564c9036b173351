"""Scores and their errors, also with ties, weights and few forecasts."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from qavg import backtest, check_loss, csa, holdout, rq
from qavg.evaluation.forecast_tests import accuracy, coverage
from qavg.exceptions import EvaluationError
from tests.cases import sample


def row_losses(errors, tau):
    return errors * (tau - (errors < 0))


def covariance_of_means(columns, horizon):
    """Each pair of forecasts less than the horizon apart counts in full."""
    gaps, n = columns - columns.mean(axis=0), len(columns)
    near = np.abs(np.subtract.outer(range(n), range(n))) < horizon
    return gaps.T @ near @ gaps / n**2


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_backtests_errors_follow_from_the_delta_method(horizon):
    data = sample(120)
    result = backtest(rq, "y ~ a", data, 0.3, window=40, horizon=horizon)
    actual, forecast = result.actual, result.predictions.rq
    own = data.y.rolling(40).apply(np.quantile, args=(0.29,), kwargs={"method": "inverted_cdf"})
    assert_allclose(result.benchmark, own.shift(horizon).dropna())
    losses = row_losses(np.column_stack([actual - forecast, actual - result.benchmark]), 0.3)
    ours, plain = losses.mean(axis=0)
    V = covariance_of_means(np.column_stack([losses, actual < forecast]), horizon)
    gradient = np.array([-1 / plain, ours / plain**2, 0])
    expected = [ours, 1 - ours / plain, (actual < forecast).mean()]
    expected += [np.sqrt(V[0, 0]), np.sqrt(gradient @ V @ gradient), np.sqrt(V[2, 2])]
    assert_allclose(result.scores.loc["rq"], expected)


def test_a_backtests_tests_are_of_its_own_forecasts():
    result = backtest([rq, csa], "y ~ a + b + c", sample(130), 0.2, window=40, horizon=2)
    gap = (result.losses.rq - result.losses.csa).to_numpy()
    n = len(gap)
    error = np.sqrt(covariance_of_means(gap[:, None], 2).item())
    statistic = gap.mean() / error * np.sqrt((n - 3 + 2 / n) / n)
    pvalue = 2 * stats.t.sf(abs(statistic), n - 1)
    assert_allclose(result.diebold_mariano().loc["rq", "csa"], [gap.mean(), statistic, pvalue])

    result = backtest(rq, "y ~ a + b + c", sample(340), 0.2, window=40, refit_every=20)
    hit = (result.actual < result.predictions.rq) - 0.2
    known = pd.concat([hit.shift(1), hit.shift(2), result.predictions.rq], axis=1).dropna()
    explained = sm.OLS(hit[known.index], sm.add_constant(known.to_numpy())).fit().fittedvalues
    tests = result.coverage_tests(lags=2).loc["rq"]
    assert tests.dq == pytest.approx(explained @ explained / 0.16)
    for name, df in {"christoffersen": 2, "dq": 4}.items():
        assert tests[f"{name}_pvalue"] == pytest.approx(stats.chi2.sf(tests[name], df))


def test_a_constant_forecast_adds_no_degree_of_freedom_to_the_dynamic_quantile_test():
    hits = np.random.default_rng(0).random(300) < 0.2
    statistic, pvalue = coverage.dynamic_quantile(hits, np.ones(300), 0.2, 2, 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 3))


def test_a_variance_that_would_be_negative_takes_bartletts_weights():
    values = np.resize([1.0, -1.0], 40) + np.linspace(0, 0.1, 40)
    theirs = sm.OLS(values, np.ones(40)).fit(cov_type="HAC", cov_kwds={"maxlags": 1})
    assert accuracy.mean_variance(values, 2) == pytest.approx(theirs.bse[0] ** 2)


@pytest.mark.parametrize("forecasts", [1, 6, 11])
def test_too_few_forecasts_for_the_horizon_have_no_errors(forecasts):
    result = backtest(rq, "y ~ a", sample(35 + forecasts), window=30, horizon=6)
    assert result.scores.filter(like="_se").isna().all(axis=None)
    assert result.diebold_mariano().pvalue.isna().all()
    assert "twice as many forecasts" in " ".join(result.summary().notes)


def test_the_adaptive_offset_waits_for_the_horizon():
    data = sample(56)
    run = partial(backtest, rq, "y ~ a", data, 0.3, window=40, horizon=3)
    plain, adapted = run().predictions.rq, run(adaptive=True).predictions.rq
    windows = [data.loc[: row - 3].tail(40) for row in plain.index]
    spreads = [(rows.y - rq("y ~ a", rows, 0.3).cv_predictions).std() for rows in windows]
    steps = 0.1 * (0.3 - (data.y[plain.index] < adapted)) * spreads
    assert_allclose(adapted - plain, steps.cumsum().shift(3, fill_value=0), atol=1e-12)


RANDOM = np.random.default_rng(3)
TIED = {
    "censored": (np.maximum(RANDOM.normal(size=500), 0), 0.2),
    "top-coded": (np.minimum(RANDOM.normal(size=500), 0.3), 0.9),
    "ratings": (RANDOM.choice([1.1, 2.2, 3.3], 500, p=[0.1, 0.7, 0.2]), 0.5),
}


@pytest.mark.parametrize(("y", "tau"), TIED.values(), ids=TIED)
def test_a_true_quantile_of_tied_responses_is_judged_right(y, tau):
    result = backtest(rq, "y ~ 1", {"y": y}, tau, window=150)
    assert result.predictions.rq.nunique() == 1
    assert result.scores.violation_rate.item() == pytest.approx(tau)
    assert (result.coverage_tests().filter(like="pvalue") > 0.01).all(axis=None)
    adapted = backtest(rq, "y ~ 1", {"y": y}, tau, window=150, adaptive=True)
    assert adapted.scores.r2.item() > -0.01
    splits = holdout(rq, "y ~ 1", {"y": y}, tau, train_size=200, repeats=3)
    assert splits.scores.violation_rate.item() == pytest.approx(tau)


def test_ties_do_not_excuse_a_wrong_quantile():
    y = TIED["ratings"][0]
    result = backtest(lambda f, d, tau: _Constant(2.2), "y ~ 1", {"y": y}, 0.95, window=100)
    assert result.scores.violation_rate.item() == pytest.approx(np.mean(y[100:] <= 2.2))
    assert result.coverage_tests().kupiec_pvalue.item() < 1e-6


class _Constant:
    def __init__(self, value):
        self.value = value

    def predict(self, rows):
        return np.full(len(rows), self.value)


@pytest.mark.parametrize(
    "evaluate", [partial(holdout, train_size=30, repeats=3), partial(backtest, window=30)]
)
def test_a_row_without_weight_is_not_scored(data, evaluate):
    data["w"] = np.resize([1.0, 2, 0, 1], 60)
    method = partial(rq, weights="w")
    expected = evaluate(method, "y ~ a", data[data.w > 0]).scores
    assert_allclose(evaluate(method, "y ~ a", data).scores, expected)
    with pytest.raises(EvaluationError, match="such rows would still be scored"):
        evaluate(lambda *given: method(*given), "y ~ a", data, n_jobs=1)


def test_the_check_loss_with_weights():
    assert check_loss([0, 4, np.nan], [2, 1, 0], 0.25, weights=[3, 1, 0]) == pytest.approx(21 / 16)
