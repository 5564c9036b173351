import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from qavg import add_lags, datasets, tar, threshold
from qavg.ensemble.criteria import adjusted_mallows_weights
from qavg.exceptions import ArgumentError, DataError
from tests.oracles import highs, loss

F = "y ~ x2 + x3"


@pytest.fixture(scope="module")
def data():
    return datasets.make_gao(50, r2=0.8, ratio=-1, k=3).data.assign(z=lambda d: d.x3.round(1))


def split_resid(X, y, low, tau):
    both = np.hstack([X * low[:, None], X * ~low[:, None]])
    return y - both @ (
        np.linalg.lstsq(both, y, rcond=None)[0] if tau is None else highs(both, y, tau)
    )


def brute_force(X, y, z, tau):
    """The loss at each admissible threshold."""
    X, losses = np.column_stack([np.ones(len(y)), X]), {}
    for gamma in np.unique(z):
        if min((z <= gamma).sum(), (z > gamma).sum()) >= 3 * X.shape[1]:
            resid = split_resid(X, y, z <= gamma, tau)
            losses[gamma] = resid @ resid if tau is None else loss(resid, tau)
    return pd.Series(losses)


@pytest.mark.parametrize("tau", [None, 0.3])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_thresholds_equal_brute_force(data, tau, shift):
    table = threshold(F, data + shift, tau, by="z").candidates
    for k, row in enumerate(table.itertuples()):
        losses = brute_force(data[["x2", "x3"][:k]], data.y.to_numpy(), data.z.to_numpy(), tau)
        assert row.gamma == losses.idxmin() + shift
        assert row.loss * 50 == pytest.approx(losses.min(), 1e-8)
        assert (row.n_low, row.size) == ((data.z + shift <= row.gamma).sum(), 2 * k + 2)


@pytest.mark.parametrize("tau", [None, 0.3])
@pytest.mark.parametrize("shift", [0, 1e6])
def test_the_delay_equals_brute_force(tau, shift):
    series = datasets.make_gao_tar(45).data
    rows, table = (
        add_lags(series, "y", 3).dropna(),
        tar(series.y + shift, tau, max_lag=2, delays=[1, 3]).candidates,
    )
    for order, row in enumerate(table.itertuples(), 1):
        X, y = rows.iloc[:, 1 : order + 1], rows.y.to_numpy()
        losses = pd.concat(
            {d: brute_force(X, y, rows[f"y_lag{d}"].to_numpy(), tau) for d in (1, 3)}
        )
        assert (row.delay, row.gamma) == (losses.idxmin()[0], losses.idxmin()[1] + shift)


def best_of_many_starts(criterion, m):
    limits = {"bounds": [(0, 1)] * m, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    starts = [*np.eye(m), *np.random.default_rng(0).dirichlet(np.ones(m), 3)]
    ends = [minimize(criterion, start, **limits).x.clip(0) for start in starts]
    return min(criterion(w / w.sum()) for w in ends)


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_amma_is_never_above_a_general_optimiser(seed, n):
    random = np.random.default_rng(seed)
    size = random.integers(1, 10 * n, 6)  # so large that the criterion has several local minima
    resid = (random.normal(size=n) + 0.3 * random.normal(size=(6, n))) / np.sqrt(1 + 2 * size / n)[
        :, None
    ]

    def criterion(w):
        return np.sum((w @ resid) ** 2) * (1 + 2 * (size @ w) / n)

    assert (
        criterion(adjusted_mallows_weights(resid, size, n))
        <= best_of_many_starts(criterion, 6) * (1 + 1e-9) + 1e-15
    )


@pytest.mark.parametrize("criterion", ["amma", "mma", "saic", "sbic", "aic", "bic"])
def test_criteria_for_the_mean(data, criterion):
    fit = threshold("y ~ x2 + x3 + x4", data, by="z", criterion=criterion)
    X, size = np.column_stack([np.ones(50), data[["x2", "x3", "x4"]]]), np.arange(2, 9, 2)
    resid = np.array(
        [
            split_resid(X[:, : k + 1], data.y, data.z.to_numpy() <= g, None)
            for k, g in enumerate(fit.thresholds)
        ]
    )
    squares, w = (resid**2).sum(axis=1), fit.model_weights.to_numpy()
    assert_allclose(fit.resid, w @ resid, atol=1e-10)
    if criterion.endswith("mma"):

        def value(w):
            total = np.sum((w @ resid) ** 2)
            return total + 2 * (size @ w) * (
                total / 50 if criterion == "amma" else squares[-1] / 42
            )

        assert value(w) <= best_of_many_starts(value, 4) * (1 + 1e-10)
    else:
        scores = 50 * np.log(squares / 50) + size * (2 if "aic" in criterion else np.log(50))
        odds = np.exp(-scores / 2) if criterion[0] == "s" else scores == scores.min()
        assert_allclose(w, odds / odds.sum())


@pytest.mark.parametrize("tau", [None, 0.3])
def test_averaging_over_thresholds_mixes_fits_at_fixed_ones(data, tau):
    fit = threshold(F, data, tau, by="z", gamma="average")
    used = fit.candidates.query("weight > 0")
    each = [
        threshold(F, data, tau, by="z", gamma=g, models=[m.split(" |")[0]])
        for m, g in used.gamma.items()
    ]
    assert len(fit.candidates) > 30
    assert_allclose(fit.predict(data), used.weight @ np.array([f.fittedvalues for f in each]))
    if tau:
        resid = [
            data.y
            - threshold(
                F,
                data.drop(i),
                tau,
                by="z",
                gamma=used.gamma.iloc[0],
                rows_per_coef=1,
                models=[used.index[0].split(" |")[0]],
            ).predict(data)
            for i in range(50)
        ]
        assert used.cv_loss.iloc[0] == pytest.approx(loss(np.diag(resid), tau) / 50)
    assert np.isfinite(fit.cv_predictions).all()


def test_a_grid_of_quantiles_and_an_array_for_by(data):
    fit = threshold(F, data, by=data.z.to_numpy(), grid=[0.3, 0.5, 0.7])
    assert list(fit.loss_profile.index) == list(
        np.quantile(data.z, [0.3, 0.5, 0.7], method="inverted_cdf")
    )
    assert_allclose(fit.predict(data, by=data.z), fit.fittedvalues)
    with pytest.raises(ArgumentError, match="new rows need theirs"):
        fit.predict(data)


def test_params_hold_beyond_every_threshold(data):
    fit = threshold(F, data, by="z", criterion="saic")
    for regime, z in (("low", -9), ("high", 9)):
        assert_allclose(
            fit.predict(data.assign(z=z)),
            data[["x2", "x3"]] @ fit.regime_params[regime][1:]
            + fit.params[f"Intercept ({regime})"],
        )


def test_impossible_requests_say_what_is_needed(data):
    with pytest.raises(DataError, match="2 or more distinct values.*50 rows and 1 values"):
        threshold(F, data.assign(z=1), by="z")
    with pytest.raises(DataError, match="needs 3 rows in each regime, so 6 in all"):
        threshold(F, data, by="z", gamma=99)
    with pytest.raises(DataError, match="10 values, but lags up to 12 need at least 24"):
        tar(data.y[:10])
    with pytest.raises(ArgumentError, match="one for each threshold"):
        threshold(F, data, by="z", gamma="average", criterion="mma")
    with pytest.raises(ArgumentError, match="2 differ at that size"):
        threshold(F, data, by="z", models=["x2", "x3"], criterion="mma")
    with pytest.raises(ArgumentError, match="not for a quantile"):
        threshold(F, data, 0.5, by="z", criterion="amma")


INDEXES = [
    pd.period_range("2000", periods=52, freq="Q"),
    pd.date_range("2000", periods=52, freq="ME"),
    pd.date_range("2000", periods=52, freq="QS"),
    pd.date_range("2000", periods=52, freq="BME"),
    pd.date_range("2000-03-01", periods=52, tz="Europe/Paris"),
    pd.date_range("2000", periods=52, freq="W"),
    pd.bdate_range("2000", periods=52),
    pd.date_range("2000", periods=52, freq="h"),
    pd.Index(range(1900, 2004, 2)),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index[1]))
def test_forecasts_continue_the_dates_and_lags_stop_at_gaps(data, index):
    series = pd.Series(data.y.to_numpy(), pd.Index(list(index[:50])))
    assert list(tar(series, max_lag=2).forecast(2).index) == list(index[50:])
    masked = series.mask(series.index == index[20]).rename_axis("t")
    for broken in (masked, masked.dropna()):
        freq = "B" if getattr(index, "freqstr", "") == "B" else None  # or it is a holiday
        assert tar(broken, max_lag=2, time="t", freq=freq).nobs == 45
        with pytest.raises(DataError, match="has a gap"):
            tar(broken, max_lag=2, time="t", freq=freq, missing="raise")
    with pytest.raises(DataError, match="needs the last 2 values"):
        tar(masked.iloc[:22], max_lag=2).forecast()


def test_the_mean_beyond_one_step_averages_over_the_errors():
    y = datasets.make_gao_tar(80).data.y
    fit = tar(y, max_lag=2, delays=1)

    def after(*more):
        return fit.predict(np.r_[y, more, 0]).iloc[-1]

    first, second = fit.forecast(2, paths=200_000)
    outcomes = [after(first + error) for error in fit.resid]
    assert first == pytest.approx(after())
    assert second == pytest.approx(np.mean(outcomes), abs=4 * np.std(outcomes) / np.sqrt(200_000))
    assert abs(second - after(first)) > 0.01


def test_a_quantile_is_fitted_directly_for_each_horizon():
    series = datasets.make_gao_tar(80).data
    rows = add_lags(series.reindex(range(83)), "y", [3, 4])
    direct = threshold("y ~ y_lag3 + y_lag4", rows, 0.2, by="y_lag3", keep="y_lag3")
    fan = tar(series.y, [0.2, 0.8], max_lag=2, delays=1)
    assert fan.forecast(3).loc[82, 0.2] == pytest.approx(direct.predict(rows)[82])
    assert fan.plot_fan(steps=3).has_data()


@pytest.mark.parametrize("value", [0.2, 0.7])  # float32 holds a little more, and a little less
@pytest.mark.parametrize("fitted", [np.float32, np.float64])
@pytest.mark.parametrize("new", [np.float32, np.float64])
def test_a_value_at_the_threshold_is_low_in_either_precision(value, fitted, new):
    z = np.resize([0.1, value, 0.9], 30)
    fit = threshold("y ~ 1", {"y": 5.0 * (z == 0.9), "z": z.astype(fitted)}, by="z")
    assert_allclose(fit.predict({"z": np.array([value, value + 1e-6], new)}), [0, 5], atol=1e-12)
