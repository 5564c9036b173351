"""What an evaluation runs, and what it shows of it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qavg import (
    auto,
    backtest,
    check_loss,
    compare,
    csa,
    datasets,
    hinges,
    holdout,
    jma,
    lasso,
    rq,
    screen,
    tar,
)
from qavg.exceptions import DataError
from tests.cases import sample

F = "y ~ a + b + c"


def test_a_holdout_sets_each_method_against_the_best(data):
    methods = {"weak": partial(csa, k=1), "rq": rq}
    result = holdout(methods, F, data, 0.3, train_size=0.66, repeats=6)
    facts = dict(result.summary().facts)
    assert (facts["Training rows"], facts["Test rows"]) == (40, 20)
    gaps = (result.losses.weak - result.losses.rq).groupby("split").mean()
    tables = dict(result.summary().tables)
    extra = tables["Against rq, split by split"].loc["weak"]
    assert_allclose(extra, [gaps.mean(), stats.sem(gaps)])
    order = ["loss", "loss_se", "r2", "r2_se", "violation_rate", "violation_rate_se"]
    assert_allclose(tables[""], result.scores[order])
    assert_allclose(result.violations, result.predictions.gt(result.actual, axis=0))


def test_a_backtests_summary_shows_its_own_tests():
    result = backtest([rq, csa], F, sample(90), 0.8, window=40)
    _, coverage, pairs = (table.astype(float) for _, table in result.summary().tables)
    assert_allclose(coverage, result.coverage_tests(4).filter(like="pvalue"), atol=5e-4)
    tests = result.diebold_mariano()
    best = result.scores.loss.idxmin()
    assert_allclose(pairs, tests[[best in pair for pair in tests.index]], atol=5e-4)
    hits = (result.actual < result.predictions.rq).to_numpy()
    rate = stats.power_divergence([hits.sum(), 50 - hits.sum()], [40, 10], lambda_=0).statistic
    table = pd.crosstab(hits[:-1], hits[1:])
    markov = stats.chi2_contingency(table, correction=False, lambda_=0).statistic
    found = result.coverage_tests().loc["rq", ["kupiec", "christoffersen"]]
    assert_allclose(found, [rate, rate + markov])


def test_an_expanding_windows_benchmark_is_its_own_quantile(data):
    result = backtest(rq, F, data, 0.71, window=45, expanding=True, horizon=2)
    own = data.y.expanding().apply(np.quantile, args=(0.71,), kwargs={"method": "inverted_cdf"})
    assert_allclose(result.benchmark, own.shift(2)[46:])


def test_each_method_adapts_by_its_own_spread(data):
    methods = {"rq": rq, "weak": partial(csa, k=1), "tar": partial(tar, max_lag=1)}
    run = partial(backtest, formula=F, data=data, tau=0.3, window=54, adaptive=True)
    alone = pd.concat([run({name: each}).predictions for name, each in methods.items()], axis=1)
    assert_allclose(run(methods).predictions, alone)


def test_compare_runs_the_methods_that_the_manual_names():
    data = datasets.make_lee_shin(50, k=10).data
    methods = {
        "rq": rq,
        "csa": partial(csa, seed=3),
        "csa average": partial(csa, select="average", seed=3),
        "jma": partial(jma, order="correlation"),
        "lasso": partial(lasso, alpha="cv"),
        "screen": screen,
        "hinges": partial(hinges, seed=3),
        "auto": partial(auto, seed=3),
    }
    expected = holdout(methods, "y ~ .", data, 0.3, train_size=35, repeats=2, seed=3)
    found = compare("y ~ .", data, 0.3, repeats=2, seed=3)
    assert_allclose(found.predictions[list(methods)], expected.predictions)
    assert "rq" not in compare("y ~ .", data, train_size=21, repeats=1).predictions


def test_compare_screens_wide_data_first():
    data = datasets.make_chen_lee(40, p=60).data
    methods = {
        "screen": partial(screen, penalty="predictors"),
        "screen + csa": partial(screen, size=8, then=partial(csa, select="average")),
    }
    expected = holdout(methods, "y ~ .", data, train_size=28, repeats=2).predictions
    assert_allclose(compare("y ~ .", data, repeats=2).predictions[list(methods)], expected)


@pytest.mark.parametrize("horizon", [1, 3])
def test_compare_rolls_a_window_over_a_series(horizon):
    series = sample(15).set_axis(pd.period_range("2000", periods=15, freq="M"))
    found = compare("y ~ a", series, [0.3, 0.6], horizon=horizon)
    expected = backtest(rq, "y ~ a", series, 0.6, window=9, horizon=horizon)
    assert_allclose(found[0.6].predictions.rq, expected.predictions.rq)
    assert found[0.6].scores.loss.is_monotonic_increasing


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_backtests_tests_do_not_depend_on_units(data, unit):
    plain, scaled = (
        backtest(rq, F, rows, 0.3, window=25, horizon=2, adaptive=True)
        for rows in (data, data.assign(y=data.y * unit))
    )
    assert_allclose(scaled.scores, plain.scores * [unit, 1, 1, unit, 1, 1])
    assert_allclose(scaled.coverage_tests(), plain.coverage_tests())
    assert_allclose(scaled.diebold_mariano(), plain.diebold_mariano() * [unit, 1, 1])
    assert plain.tidy().tau.item() == 0.3


@pytest.mark.parametrize("weights", [[1, -1], [1, np.inf], [0, 0], [1, 2, 3]])
def test_the_check_loss_refuses_weights_that_give_no_mean(weights):
    with pytest.raises(DataError, match="finite, not negative"):
        check_loss([1, 2], [0, 0], 0.3, weights=weights)
