"""Tests of forecasts reject right ones no more often than they say, and still find wrong ones."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qavg import score
from qavg.evaluation.forecast_tests import coverage, panel


def sums(random, n, horizon):
    """Of so many standard normal values, with a variance of 1."""
    return (
        np.convolve(random.normal(size=n + horizon - 1), np.ones(horizon), "valid") / horizon**0.5
    )


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.9])
def test_kupiecs_test_has_at_most_its_size_exactly(tau):
    counts = np.arange(251)
    pvalues = np.array([coverage.kupiec(np.arange(250) < count, tau).pvalue for count in counts])
    for level in (0.01, 0.05, 0.1):
        assert stats.binom.pmf(counts[pvalues <= level], 250, tau).sum() <= level


def test_simulated_pvalues_are_those_of_every_possible_sample():
    samples = np.array(list(product([0.0, 1.0], repeat=10)))
    chances = 0.3 ** samples.sum(axis=1) * 0.7 ** (10 - samples.sum(axis=1))
    statistics = coverage._christoffersen(coverage.scipy.sparse.csr_array(samples), 0.3)
    for sample in samples[[0, 15, 341, 700]]:
        statistic, pvalue = coverage.christoffersen(sample, 0.3)
        assert pvalue == pytest.approx(chances[statistics >= statistic - 1e-9].sum(), abs=0.025)


@pytest.mark.parametrize(("n", "tau", "horizon"), [(250, 0.01, 1), (500, 0.01, 5), (150, 0.9, 3)])
def test_true_quantiles_pass(n, tau, horizon):
    random = np.random.default_rng(0)
    rejected = []
    red = []
    for _ in range(60):
        scale = np.exp(0.3 * np.sin(np.arange(n) / 20 + random.uniform(0, 7)))
        y = scale * sums(random, n, horizon)
        result = score(y, scale * stats.norm.ppf(tau), tau, horizon=horizon)
        rejected.append(result.coverage_tests().filter(like="pvalue").iloc[0] < 0.05)
        red.append(result.traffic_light().zone.item() == "red")
    assert np.mean(rejected, axis=0).max() <= 0.135  # 5%, and three standard errors
    assert not any(red)


def test_a_one_day_value_at_risk_fails_for_ten_days():
    y = 10**0.5 * sums(np.random.default_rng(0), 1000, 10)
    result = score(y, stats.norm.ppf(0.01), 0.01, horizon=10)
    assert (result.coverage_tests().filter(like="pvalue") < 0.01).all(axis=None)
    light = result.traffic_light(None).iloc[0]
    assert light.zone == "red"
    assert np.isnan(light.plus_factor)


@pytest.mark.parametrize("horizon", [1, 10])
def test_equal_losses_in_a_short_tail_are_not_told_apart(horizon):
    """The two forecasts lie to either side of the quantile, and have the same expected loss."""
    random = np.random.default_rng(0)
    grid = np.linspace(-2.3, -1.5, 2000)
    expected = lambda q: q * (stats.norm.cdf(q) - 0.01) + stats.norm.pdf(q)  # noqa: E731
    forecasts = {"far": -2.7, "near": grid[np.abs(expected(grid) - expected(-2.7)).argmin()]}
    pvalues = [
        score(sums(random, 250, horizon), forecasts, 0.01, horizon=horizon)
        .diebold_mariano()
        .pvalue["far", "near"]
        for _ in range(200)
    ]
    assert np.mean(np.array(pvalues) < 0.05) <= 0.096  # 5%, and three standard errors


@pytest.mark.parametrize("rounded", [np.float32, lambda values: values * (1 + 1e-13)])
def test_forecasts_that_differ_by_rounding_are_equal(rounded):
    random = np.random.default_rng(0)
    centre = np.repeat([1000.1, 1000.3], 200)
    forecasts = pd.DataFrame({"a": centre, "b": rounded(centre), "c": centre + 0.01})
    result = score(centre + 1 + random.normal(size=400), forecasts, 0.5)
    pvalues = result.diebold_mariano().pvalue
    assert pvalues["a", "b"] == 1
    assert pvalues["a", "c"] < 0.001
    assert_allclose(*result.confidence_set().pvalue[["a", "b"]])


@pytest.mark.parametrize(("n", "horizon"), [(120, 12), (40, 1)])
def test_the_confidence_set_keeps_equally_good_forecasts(n, horizon):
    random = np.random.default_rng(0)
    dropped = []
    for _ in range(100):
        y, benchmark, *others = (sums(random, n, horizon) for _ in range(7))
        forecasts = dict(zip("abcde", 0.3 * np.array(others), strict=True))
        result = score(y, forecasts, 0.5, horizon=horizon, benchmark=0.3 * benchmark)
        dropped.append(not result.confidence_set(draws=100).included.all())
    assert np.mean(dropped) <= 0.19  # 10%, and three standard errors


def test_the_confidence_set_drops_a_poor_forecast_of_overlapping_sums():
    y = sums(np.random.default_rng(0), 400, 5)
    table = score(y, {"true": 0.0, "copy": 0.0, "poor": 1.5}, 0.5, horizon=5).confidence_set()
    assert table.included[["true", "copy", "poor"]].tolist() == [True, True, False]


def test_a_panel_whose_units_crash_together_passes():
    random = np.random.default_rng(0)
    dates = np.repeat(np.arange(250), 20)
    rejected = []
    for _ in range(500):
        hits = 0.9 * random.normal(size=250)[dates] + 0.19**0.5 * random.normal(size=5000)
        hits = 1.0 * (hits < stats.norm.ppf(0.01))
        rejected.append(panel.conditional_coverage(hits, dates, 0.01, 4).pvalue < 0.01)
    assert np.mean(rejected) <= 0.024  # 1%, and three standard errors


@pytest.mark.parametrize(("tau", "horizon"), [(0.01, 1), (0.025, 10)])
def test_equal_shortfall_losses_in_a_short_tail_are_not_told_apart(tau, horizon):
    """Both the true quantile and the true shortfall are scaled, up or down."""
    quantile = stats.norm.ppf(tau)
    shortfall = -stats.norm.pdf(quantile) / tau

    def expected(scale):
        v, e = scale * quantile, scale * shortfall
        return (e - v + (v * stats.norm.cdf(v) + stats.norm.pdf(v)) / tau) / -e + np.log(-e)

    near = optimize.brentq(lambda scale: expected(scale) - expected(1.15), 0.5, 1)
    scales = pd.Series({"far": 1.15, "near": near})
    forecasts = {"forecasts": dict(scales * quantile), "shortfall": dict(scales * shortfall)}
    random = np.random.default_rng(0)
    pvalues = [
        score(sums(random, 250, horizon), tau=tau, horizon=horizon, **forecasts)
        .diebold_mariano("shortfall")
        .pvalue.item()
        for _ in range(200)
    ]
    assert np.mean(np.array(pvalues) < 0.05) <= 0.096  # 5%, and three standard errors


def test_exceptions_that_cannot_overlap_are_each_an_event():
    spread, run = (np.isin(np.arange(250), np.arange(9) * step) for step in (25, 1))
    lights = [score(-2.0 * own, -1.0, 0.01, horizon=10).traffic_light() for own in (spread, run)]
    assert [light.zone.item() for light in lights] == ["yellow", "green"]
    assert lights[0].probability.item() == pytest.approx(stats.binom.cdf(9, 250, 0.01))
