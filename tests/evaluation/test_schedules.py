"""`refit_every`, `shortfall` and a formula for each method, against loops."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from qavg import backtest, caviar, compare, holdout, rq, tar
from qavg.exceptions import ArgumentError, DataError, EvaluationError
from tests.methods.common.series.cases import FOLLOW, returns

DATA = returns(83)
FIXED = partial(caviar, decay=0.85)


@pytest.mark.parametrize("method", [rq, FIXED, FOLLOW], ids=["rq", "caviar", "auto"])
@pytest.mark.parametrize("expanding", [False, True])
def test_a_fit_is_held_until_the_next(method, expanding):
    result = backtest(method, "y ~ x", DATA, 0.2, window=60, refit_every=10, expanding=expanding)
    expected = []
    for row in (60, 70, 80):
        fit = method("y ~ x", DATA[0 if expanding else row - 60 : row], 0.2)
        expected.append(fit.predict(DATA[row : row + 10]))
    assert_allclose(result.predictions.iloc[:, 0], pd.concat(expected))
    assert result.benchmark.iloc[:10].nunique() == 1
    assert "Refit every" in str(result.summary())


@pytest.mark.parametrize("tau", [0.2, None])
@pytest.mark.parametrize("horizon", [1, 2])
def test_an_autoregression_reads_on_between_its_fits(tau, horizon):
    method = partial(tar, max_lag=1)
    options = {"window": 75, "horizon": horizon}
    held = backtest(method, "y", DATA, tau, refit_every=3, **options).predictions["tar"]
    fresh = backtest(method, "y", DATA, tau, **options).predictions["tar"]
    assert_allclose(held[::3], fresh[::3])
    assert held.nunique() == len(held)
    if horizon == 1:
        assert_allclose(held[:3], method(DATA.y[:75], tau).predict(DATA.y)[75:78])


@pytest.mark.parametrize("method", [FIXED, FOLLOW], ids=["caviar", "auto"])
def test_a_longer_horizon_is_the_forecast_so_many_steps_ahead(method):
    result = backtest(method, "y ~ 1", DATA, 0.2, window=70, horizon=3, refit_every=20)
    forecasts = method("y ~ 1", DATA[:70], 0.2).forecast(3)
    assert result.predictions.index[0] == forecasts.index[-1]
    assert result.predictions.iloc[0, 0] == pytest.approx(forecasts.iloc[-1])


def test_a_series_may_name_its_dates():
    data = DATA.reset_index(drop=True).assign(wave=np.arange(83))
    named = backtest(FIXED, "y ~ 1", data, 0.2, window=60, refit_every=9, time="wave")
    plain = backtest(FIXED, "y ~ 1", data, 0.2, window=60, refit_every=9)
    assert_allclose(named.predictions, plain.predictions)


def test_a_model_of_the_series_runs_beside_one_with_effects():
    data = DATA.assign(weekday=DATA.index.day_of_week)
    formulas = {"rq": "y ~ x | weekday", "caviar": "y ~ 1"}
    both = backtest({"rq": rq, "caviar": FIXED}, formulas, data, window=70, refit_every=7)
    alone = backtest(FIXED, "y ~ 1", data, window=70, refit_every=7)
    assert_allclose(both.predictions["caviar"], alone.predictions["caviar"])


def test_a_panel_is_refitted_every_so_many_dates():
    panel = returns(80).reset_index(drop=True)
    panel = panel.assign(firm=panel.index % 8, year=2000 + panel.index // 8)
    result = backtest(rq, "y ~ x", panel.sample(frac=1, random_state=0), window=6, refit_every=3)
    expected = [
        rq("y ~ x", panel[:48]).predict(panel[48:72]),
        rq("y ~ x", panel[24:72]).predict(panel[72:]),
    ]
    assert_allclose(result.predictions["rq"].sort_index(), pd.concat(expected))


def test_the_adaptive_offset_moves_between_fits():
    options = {"window": 60, "refit_every": 30}
    plain = backtest(rq, "y ~ x", DATA, 0.2, shortfall=True, **options)
    adapted = backtest(rq, "y ~ x", DATA, 0.2, shortfall=True, adaptive=True, **options)
    spread = (DATA.y[:60] - rq("y ~ x", DATA[:60], 0.2).cv_predictions).std()
    steps = 0.1 * spread * (0.2 - adapted.violations["rq"])
    offset = adapted.predictions - plain.predictions
    assert_allclose(offset["rq"], steps.cumsum() - steps, atol=1e-12)
    assert_allclose(adapted.shortfall - plain.shortfall, offset, atol=1e-12)


def test_a_forecaster_that_cannot_read_on_is_refused():
    def last_value(formula, data, tau):
        return SimpleNamespace(forecast=lambda steps: [data.y.iloc[-1]] * steps)

    with pytest.raises(EvaluationError, match="refit_every=1"):
        backtest(last_value, "y ~ 1", DATA, window=60, refit_every=5)
    with pytest.raises(ArgumentError, match="refit_every"):
        backtest(rq, "y ~ x", DATA, window=60, refit_every=0)


def test_the_shortfall_of_true_normal_quantiles():
    def truth(formula, data, tau):
        return SimpleNamespace(predict=lambda new: new.sigma * norm.ppf(tau))

    taus = [0.025, 0.95]
    result = backtest(truth, "y ~ 1", DATA, taus, window=60, refit_every=30, shortfall=True)
    for tau in taus:
        mean = np.sign(tau - 0.5) * norm.pdf(norm.ppf(tau)) / min(tau, 1 - tau)
        assert_allclose(result[tau].shortfall["truth"], mean * DATA.sigma[60:], rtol=0.005)
    assert result.tau == taus
    with pytest.raises(ArgumentError, match="for a mean"):
        backtest(truth, "y ~ 1", DATA, None, window=60, shortfall=True)


@pytest.mark.parametrize("tau", [0.025, 0.975])
def test_a_shortfall_stays_beyond_its_quantile_where_the_outer_fits_do_not(tau):
    def flat_beyond(formula, data, level):
        value = norm.ppf(np.clip(level, 0.025, 0.975))
        return SimpleNamespace(predict=lambda new: np.full(len(new), value))

    result = backtest(flat_beyond, "y ~ 1", DATA, tau, window=80, shortfall=True)
    gap = 0.6 * (norm.ppf(0.975) - norm.ppf(0.9)) / np.log(4)
    assert_allclose(result.shortfall - result.predictions, np.sign(tau - 0.5) * gap)


def test_each_method_gets_its_formula_on_the_rows_that_all_can_use():
    data = DATA.assign(x=DATA.x.mask(np.arange(83) < 3), z=DATA.sigma.mask(np.arange(83) == 70))
    methods = {"small": rq, "large": rq, "caviar": FIXED}
    formulas = {"caviar": "y ~ 1", "small": "y ~ x", "large": "y ~ log(z)"}
    result = backtest(methods, formulas, data, 0.2, window=60, refit_every=4)
    assert list(result.predictions) == list(methods)
    for name, method in methods.items():
        alone = backtest(method, formulas[name], data.dropna(), 0.2, window=60, refit_every=4)
        assert_allclose(result.predictions[name], alone.predictions.iloc[:, 0])
    summary = result.summary()
    assert "large: y ~ log(z)" in summary.subtitle
    assert dict(summary.facts)["Rows dropped"] == 4


def test_one_method_gets_each_of_several_formulas():
    data = DATA.assign(g=np.arange(83) % 4)
    formulas = {"pooled": "y ~ x", "effects": "y ~ x | g"}
    result = holdout(rq, formulas, data, train_size=60, repeats=3)
    for name, formula in formulas.items():
        alone = holdout(rq, formula, data, train_size=60, repeats=3)
        assert_allclose(result.predictions[name], alone.predictions["rq"])


def test_every_formula_is_checked():
    with pytest.raises(ArgumentError, match="cannot be compared"):
        backtest(rq, {"a": "y ~ 1", "b": "x ~ 1"}, DATA, window=60)
    with pytest.raises(ArgumentError, match="one for each method"):
        backtest([rq, caviar], {"rq": "y ~ 1"}, DATA, window=60)
    with pytest.raises(ArgumentError, match="one formula"):
        compare({"rq": "y ~ 1"}, DATA)
    lagged = DATA.assign(y_lag1=DATA.y.shift())
    with pytest.raises(DataError, match="shorter than horizon"):
        backtest(rq, {"a": "y ~ 1", "b": "y ~ y_lag1"}, lagged, window=78, horizon=2)
