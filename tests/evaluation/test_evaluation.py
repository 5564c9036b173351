from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qavg import (
    add_lags,
    backtest,
    check_loss,
    compare,
    csa,
    datasets,
    holdout,
    jma,
    rq,
    tar,
    threshold,
)
from qavg.evaluation.forecast_tests import accuracy, coverage
from qavg.exceptions import ArgumentError, DataError, DataWarning, EvaluationError, FormulaError
from tests.cases import METHODS, sample, with_extras
from tests.oracles import loss

F = "y ~ a + b"


@pytest.fixture
def series():
    return with_extras(sample(56)).set_axis(pd.period_range("2000", periods=56, freq="Q"))


def test_holdout_equals_a_plain_loop(data):
    formula = "y ~ bs(a, df=4) + scale(b)"
    result, expected = holdout([rq, jma], formula, data, 0.3, train_size=40, repeats=5), []
    for _, predictions in result.predictions.groupby("split"):
        test = data.loc[predictions.index.get_level_values(1)]
        train = data.drop(test.index)
        errors = test.y - jma(formula, train, 0.3).predict(test)
        plain = loss(test.y - np.quantile(train.y, 0.3, method="inverted_cdf"), 0.3)
        expected.append(
            [loss(errors, 0.3) / 20, 1 - loss(errors, 0.3) / plain, (errors < 0).mean()]
        )
    assert_allclose(result.scores.loc["jma"], [*np.mean(expected, axis=0), *stats.sem(expected)])
    assert "Against" in str(result.summary())
    assert result.plot().has_data()


def test_holdout_takes_users_functions_scopes_and_arrays(data):
    def half(x):
        return x / 2

    theirs = lambda formula, rows, tau: smf.quantreg("y ~ a + b", rows).fit(q=tau)  # noqa: E731
    run = partial(holdout, train_size=0.75, repeats=3)
    both = run(
        {"ours": lambda *args: rq(*args), "theirs": theirs}, "y ~ half(a) + b", data
    ).predictions
    assert_allclose(both.ours, both.theirs, atol=1e-2)
    assert_allclose(run(rq, data.y, sm.add_constant(data[["a", "b"]])).predictions.rq, both.ours)
    assert not run(rq, F, data, seed=1).predictions.index.equals(both.index)


def test_a_response_that_equals_its_prediction_is_no_violation():
    x = np.arange(50) / 7
    exact = holdout(rq, "y ~ x", {"x": x, "y": 0.1 + 0.3 * x}, train_size=10, repeats=5)
    assert exact.scores.violation_rate.item() == 0


def test_several_quantiles(data):
    many = holdout(rq, F, data, [0.2, 0.8], train_size=30, repeats=3)
    assert many.scores[0.8].equals(holdout(rq, F, data, 0.8, train_size=30, repeats=3).scores)
    assert "tau = 0.8" in str(many.summary())
    assert len(many.tidy()) == len(many.plot()) == 2


@pytest.mark.parametrize(("expanding", "horizon"), [(False, 1), (False, 3), (True, 2)])
def test_backtest_equals_a_plain_loop(series, expanding, horizon):
    methods = {
        "rq": rq,
        "tar": partial(tar, max_lag=2),
        "own": lambda _, d, tau: tar(d.y, tau, max_lag=2),
    }
    result = backtest(methods, F, series, 0.3, window=48, expanding=expanding, horizon=horizon)
    assert result.predictions.index.equals(series.index[47 + horizon :])
    for date, row in result.predictions.iterrows():
        known = series.loc[: date - horizon].tail(99 if expanding else 48)
        assert row.rq == pytest.approx(rq(F, known, 0.3).predict(series)[date], abs=1e-12)
        expected = tar(known.y, 0.3, max_lag=2).forecast(horizon)[date]
        assert_allclose([row.tar, row.own], expected, rtol=0, atol=1e-12)
    assert "Kupiec" in str(result.summary())
    assert result.plot().has_data()


def test_a_mean_is_scored_by_squared_error(series):
    result = backtest(
        [partial(tar, max_lag=2), partial(threshold, by="z")], F, series, None, window=50
    )
    errors = result.predictions.sub(result.actual, axis=0)
    plain = (series.y - series.y.rolling(50).mean().shift()).pow(2).mean()
    assert_allclose(result.scores.r2, 1 - errors.pow(2).mean() / plain)
    assert "violations" not in str(result.summary())


@pytest.mark.parametrize(
    "method", [*METHODS.values(), partial(tar, max_lag=2)], ids=[*METHODS, "tar"]
)
@pytest.mark.parametrize("horizon", [1, 2])
def test_no_look_ahead(series, method, horizon):
    changed, date = series.copy(), series.index[52]
    changed.loc[date + 1 :, ["a", "b", "z", "t0"]] *= 9
    changed.loc[date + 1 - horizon :, "y"] -= 50
    run = partial(
        backtest, method, "y ~ scale(a) + ns(b, 2)", window=48, horizon=horizon, adaptive=True
    )
    before, after = run(series).predictions, run(changed).predictions
    assert_array_equal(before.loc[:date], after.loc[:date])
    assert not before.equals(after)


def test_the_adaptive_offset_follows_past_violations(series):
    plain, adapted = (
        backtest(rq, F, series, 0.3, window=40, adaptive=flag).predictions.rq
        for flag in (False, True)
    )
    offset = 0.0
    for date in plain.index:
        assert adapted[date] == pytest.approx(plain[date] + offset)
        known = series.loc[: date - 1].tail(40)
        spread = (known.y - rq(F, known, 0.3).cv_predictions).std()
        offset += 0.1 * (0.3 - (series.y[date] < adapted[date])) * spread


def test_forecast_tests_equal_textbook_forms():
    random = np.random.default_rng(0)
    hits, forecast, gap = (
        random.random(200) < 0.15,
        random.normal(size=200),
        random.normal(size=200),
    )
    rate = stats.power_divergence([hits.sum(), 200 - hits.sum()], [20, 180], lambda_=0)
    assert coverage.kupiec(hits, 0.1).statistic == pytest.approx(rate.statistic)
    table = pd.crosstab(hits[:-1], hits[1:])
    markov = stats.chi2_contingency(table, correction=False, lambda_=0).statistic
    assert coverage.christoffersen(hits, 0.1)[0] == pytest.approx(rate.statistic + markov)
    rows = add_lags({"hit": hits - 0.1, "q": forecast}, "hit", 4).dropna()
    explained = smf.ols("hit ~ " + " + ".join(rows.columns[1:]), rows).fit().fittedvalues
    statistic = explained @ explained / 0.09
    assert coverage.dynamic_quantile(hits, forecast, 0.1, 4, 1)[0] == pytest.approx(statistic)
    long = coverage.dynamic_quantile(np.tile(hits, 5), np.tile(forecast, 5), 0.15, 4, 1)
    assert long.pvalue == pytest.approx(stats.chi2.sf(long.statistic, 6))
    assert_allclose(accuracy.diebold_mariano(gap, 1), stats.ttest_1samp(gap, 0)[:2])
    hac = sm.OLS(gap, np.ones(200)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 2, "kernel": "uniform"}
    )
    assert accuracy.diebold_mariano(gap, 3)[0] == pytest.approx(
        hac.tvalues[0] * np.sqrt(195.03 / 200)
    )
    assert np.isfinite(coverage.christoffersen(np.zeros(50, bool), 0.05)).all()


def test_bad_evaluations_say_what_is_wrong(series):
    with pytest.raises(DataError, match="2000Q1 more than once"):
        backtest(rq, F, series.iloc[[0, *range(56)]].assign(unit=1), window=40, by="unit")
    with pytest.raises(
        EvaluationError, match="'rq' failed on the window 2000Q1 to 2000Q2, for 2000Q3"
    ):
        backtest(rq, F, series, window=2, n_jobs=1)
    with pytest.raises(EvaluationError, match="Use backtest"):
        holdout(tar, F, series, train_size=40, n_jobs=1)
    with pytest.raises(ArgumentError, match="57 complete rows"):
        backtest(rq, F, series, window=56)
    with pytest.raises(ArgumentError, match="leave training and test rows"):
        holdout(rq, F, series, train_size=56)
    for method in (lambda f, d, tau: rq(f, d), lambda f, d, tau: rq("exp(y) ~ a", d, tau)):
        with pytest.raises(EvaluationError, match="is scored on 'y' at tau=0.9"):
            holdout(method, F, series, 0.9, train_size=30, n_jobs=1)
    with pytest.raises(DataError, match="another order"):
        check_loss(series.y, series.y.sort_values(), 0.5)
    with pytest.raises(FormulaError, match="scaled differently"):
        holdout(rq, "scale(y) ~ a", series, train_size=30)


def test_a_level_missing_from_a_window_is_not_scored(series):
    series.loc[series.index[-1], "g"] = "new"
    with pytest.warns(DataWarning, match="1 of 2 test rows are left out.*'g'"):
        assert len(backtest(csa, "y ~ a + g", series, window=54).predictions) == 1


def test_a_callable_object_is_called_method(data):
    class Mine:
        def __call__(self, formula, data, tau):
            return rq(formula, data, tau)

    assert list(holdout(Mine(), F, data, train_size=30, repeats=2).scores.index) == ["method"]


def test_compare_ranks_the_methods_that_suit(series):
    data = series.reset_index(drop=True)
    ranking = compare(F, data, repeats=3, also={"mine": partial(csa, k=1)})
    assert ranking.scores.loss.is_monotonic_increasing
    assert ranking.scores.loc[["csa"]].equals(
        holdout(csa, F, data, train_size=0.7, repeats=3).scores
    )
    assert "mine" in ranking.scores.index
    assert ranking.plot().has_data()
    assert compare(F, series, window=53).predictions.index.equals(series.index[53:])
    wide = datasets.make_chen_lee(40, p=60).data
    assert sorted(compare("y ~ .", wide, repeats=2).scores.index) == [
        "auto",
        "hinges",
        "lasso",
        "screen",
        "screen + csa",
    ]
