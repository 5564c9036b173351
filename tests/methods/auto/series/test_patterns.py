"""Seasons, trends, breaks, bounds and intermittent demand, against the true quantiles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import poisson

from qavg import auto, check_loss
from qavg.exceptions import ArgumentError, DataError
from tests.methods.auto.series.cases import MANY, ONE, TAUS, dated, long, regret, wave

SEEDS = range(5)
# The mean as a function of time, the frequency, the rows to fit, and the steps to forecast.
PATTERNS = {
    "rising": (lambda t: 100 + 5 * t, "QS", 48, 8),
    "falling through 0": (lambda t: 250 - 5 * t, "QS", 48, 8),
    "one quarter": (lambda t: 100 + 50 * (t % 4 == 3), "QS", 60, 8),
    "trend and months": (lambda t: 100 + 2 * t + 30 * wave(t, 12), "MS", 72, 12),
    "Saturdays": (lambda t: np.where(t % 7 == 5, 10.0, 50.0), "D", 70, 14),
    "working days": (lambda t: 10.0 * (t % 5), "B", 70, 10),
    "week and year": (lambda t: 50 + 5 * wave(t, 7) + 10 * wave(t, 365.25), "D", 800, 21),
    "day and week": (lambda t: 50 + 10 * wave(t, 24) * (t // 24 % 7 < 5), "h", 672, 48),
    "52.18 weeks": (lambda t: 100 + 20 * wave(t, 52.18), "W", 208, 26),
    "one week a year": (lambda t: 50 + 30 * (t % 52 == 3), "W", 200, 16),
}


def mean_regret(mean, freq, rows, steps, spoil=lambda y: y):
    t = np.arange(rows + steps)
    each = []
    for seed in SEEDS:
        y = spoil(mean(t[:rows]) + np.random.default_rng(seed).normal(size=rows))
        each.append(regret(ONE("y ~ 1", dated(y, freq), TAUS).forecast(steps), mean(t[rows:]), 1))
    return np.mean(each)


@pytest.mark.parametrize("name", PATTERNS)
def test_seasons_and_trends_are_followed(name):
    assert mean_regret(*PATTERNS[name]) < 1.3


@pytest.mark.parametrize("row", [0, 30, 69, 71, [18, 30], [54, 66]])
@pytest.mark.parametrize("code", [-999, 1e7])
def test_a_gross_outlier_hardly_matters(row, code):
    def spoil(y):
        y[row] = code
        return y

    pattern = PATTERNS["trend and months"]
    assert mean_regret(*pattern, spoil) < 1.2 * mean_regret(*pattern)


@pytest.mark.parametrize("row", [10, 50, 57])
@pytest.mark.parametrize("shift", [-60, 100])
def test_a_level_shift_is_followed_and_not_expected_again(row, shift):
    assert mean_regret(lambda t: 100 + shift * (t >= row), "MS", 60, 6) < 1.5


def test_gaps_keep_the_season_in_step():
    def spoil(y):
        y[[3, 4, 9, 17, 20, *range(30, 41), 55, 62, 66]] = np.nan
        return y

    assert mean_regret(*PATTERNS["trend and months"], spoil) < 1.5


def test_the_forecast_after_a_gap_is_wider():
    walk = dated(np.random.default_rng(0).normal(size=210).cumsum())
    fit = ONE("y ~ 1", walk[:200], [0.1, 0.9])
    later = walk[200:].assign(y=walk.y[209:])
    widths = fit.predict(later).diff(axis=1)[0.9]
    assert widths.iloc[-1] / widths.iloc[0] == pytest.approx(np.sqrt(10), rel=0.25)


def test_a_date_of_the_year_keeps_its_place_over_a_leap_day():
    dates = pd.date_range("2017-01-01", "2021-12-19")
    noise = np.random.default_rng(0).normal(size=len(dates))
    sales = pd.DataFrame({"y": 50 + 30 * (dates.strftime("%m-%d") == "12-24") + noise}, dates)
    ahead = ONE("y ~ 1", sales).forecast(10)
    assert ahead.index[ahead > 60].tolist() == [pd.Timestamp("2021-12-24")]
    assert ahead.max() == pytest.approx(80, abs=3)


def test_holidays_and_summer_time_keep_the_season_in_step():
    days = pd.bdate_range("2023-01-02", periods=120).delete([11, 36, 70, 101, 116])
    noise = np.random.default_rng(0).normal(size=600)
    week = ONE("y ~ 1", pd.DataFrame({"y": 10 * days.dayofweek + noise[:115]}, days)).forecast(5)
    assert_allclose(week, 10 * week.index.dayofweek, atol=1.5)
    hours = pd.date_range("2023-03-01", periods=590, freq="h", tz="Europe/Paris")
    day = ONE("y ~ 1", pd.DataFrame({"y": 30 * (hours.hour == 12) + noise[:590]}, hours)).forecast(
        30
    )
    assert_allclose(day, 30 * (day.index.hour == 12), atol=2)


@pytest.mark.parametrize(
    ("freq", "periods"),
    [
        ("YS", []),
        ("2QS", [2]),
        ("QS", [4]),
        ("ME", [12]),
        ("SMS", [24]),
        ("4W", [13.04]),
        ("W", [52.18]),
        ("B", [5]),
        ("D", [7]),
        ("6h", [4, 28]),
        ("30min", [48]),
        ("s", []),
    ],
)
def test_the_frequency_gives_the_seasons_that_the_data_is_long_enough_for(freq, periods):
    values = np.random.default_rng(0).normal(size=(2, 60))
    assert MANY("y ~ 1", long(values, freq)).seasons.index.tolist() == periods


def test_the_option_season():
    t = np.arange(90)
    data = dated(20 * (t % 9 == 0) + np.random.default_rng(0).normal(size=90))
    assert ONE("y ~ 1", data, season=9).forecast().item() == pytest.approx(20, abs=1.5)
    assert ONE("y ~ 1", data, season=[9, 3]).seasons.index.tolist() == [3, 9]
    for none in (None, 1, []):
        assert ONE("y ~ 1", data, season=none).seasons.empty
    for wrong in ("weekly", 0, 1.5, [2, 3, 4, 5], True, np.inf):
        with pytest.raises(ArgumentError, match="season must be"):
            ONE("y ~ 1", data, season=wrong)
    with pytest.raises(DataError, match="at least 367"):
        ONE("y ~ 1", data, season=365)
    with pytest.raises(ArgumentError, match="without series=True"):
        auto("y ~ 1", data, season=9)


@pytest.mark.parametrize("period", [None, 4, 7, 12, 24])
def test_rows_without_dates_are_searched_for_a_season(period):
    y = np.random.default_rng(0).normal(size=120).cumsum()
    y += 0 if period is None else 20 * wave(np.arange(120), period)
    assert ONE("y ~ 1", {"y": y}).seasons.index.tolist() == ([period] if period else [])


def test_noise_seldom_gets_a_season():
    noise = np.random.default_rng(0).normal(size=(40, 300))
    assert np.mean([not ONE("y ~ 1", dated(y, "B")).seasons.empty for y in noise]) <= 0.25


@pytest.mark.parametrize("rate", [0.1, 0.7, 3])
@pytest.mark.parametrize("cumulative", [False, True])
def test_counts_get_whole_quantiles_near_the_true_ones(rate, cumulative):
    random = np.random.default_rng(0)
    rates = rate * random.lognormal(0, 0.5, (200, 1)) * (1 + 0.6 * wave(np.arange(66), 12))
    sales = 1.0 * random.poisson(rates)
    quantiles = MANY("y ~ 1", long(sales[:, :60]), TAUS).forecast(6, cumulative=cumulative)
    actual, means = (
        each[:, 60:].cumsum(1) if cumulative else each[:, 60:] for each in (sales, rates)
    )
    losses = [
        [check_loss(actual.ravel(), each, tau) for tau, each in zip(TAUS, forecasts, strict=True)]
        for forecasts in (quantiles.to_numpy().T, poisson.ppf(np.c_[TAUS], means.ravel()))
    ]
    assert sum(losses[0]) < 1.2 * sum(losses[1])
    assert (quantiles >= 0).all(axis=None)
    assert (quantiles % 1 == 0).all(axis=None)


def test_a_cap_that_the_data_piles_up_at_holds_until_it_is_broken():
    y = np.minimum(95 + 6 * np.random.default_rng(0).normal(size=90), 100)
    data = dated(np.append(y, [120, 125, 118, 122]))
    fit = ONE("y ~ 1", data[:90], [0.5, 0.99])
    assert (fit.forecast(6)[0.99] == 100).all()
    assert fit.forecast(3, cumulative=True)[0.99].iloc[-1] <= 300
    assert (fit.forecast(newdata=data[90:]) > 110).all(axis=None)


def test_a_price_that_only_steps_up_has_no_cap():
    price = np.repeat([10.0, 11, 12.5, 13, 14.5, 16], 10)
    assert ONE("y ~ 1", dated(price), 0.95).forecast(24).iloc[-1] > 16


def test_closed_days_and_the_time_before_a_launch_are_zero():
    t = np.arange(140)
    y = (100 + np.random.default_rng(0).normal(size=140)) * (t % 7 != 6) * (t >= 60)
    fit = ONE("y ~ 1", dated(y, "D"), TAUS)
    week = fit.forecast(7)
    assert_array_equal(week.iloc[6], 0)
    assert regret(week.iloc[:6], 100, 1) < 1.2
    assert_array_equal(fit.fittedvalues[y == 0], 0)
    assert fit.forecast(7, cumulative=True)[0.5].iloc[-1] == pytest.approx(600, abs=4)
    reopened = dated(np.append(y, np.full(21, 100.0)), "D")[140:]
    assert fit.forecast(7, newdata=reopened)[0.5].iloc[6] > 90


@pytest.mark.parametrize("multiplies", [False, True])
def test_a_predictor_works_beside_season_and_trend(multiplies):
    t = np.arange(84)
    each = []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        x = 1.0 * (random.random(84) < 0.25)
        mean = 100 + 2 * t + 20 * wave(t, 12) + 30 * x
        if multiplies:
            mean = 100 * 1.01**t * (1 + 0.2 * wave(t, 12)) * (1 + 0.5 * x)
        deviation = 0.01 * mean if multiplies else np.ones(84)
        data = dated(random.normal(mean, deviation), x=x, idle=random.normal(size=84).cumsum())
        ahead = ONE("y ~ .", data[:72], TAUS).forecast(12, data[72:])
        each.append(regret(ahead, mean[72:], deviation[72:]))
    assert np.mean(each) < 1.5


@pytest.mark.parametrize("row", [0, 1, 50, 99])
def test_an_outlier_or_a_shift_leaves_a_predictors_effect(row):
    x, noise = np.random.default_rng(row).normal(size=(2, 100))
    for spoiled in (1e6 * (np.arange(100) == row), 300 * (np.arange(100) >= row)):
        fit = ONE("y ~ x", dated(100 + 5 * x + noise + spoiled, "D", x=x))
        assert fit.effects["x"].item() == pytest.approx(5, rel=0.15)


def test_a_promotion_of_intermittent_demand():
    each = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = np.append(random.random(200) < 0.1, [0, 1])
        data = dated(random.poisson(0.3 + 19.7 * x), "D", x=x)
        each.append(ONE("y ~ x", data[:200], TAUS).forecast(2, data[200:]))
    assert_allclose(np.median(each, axis=0), poisson.ppf(TAUS, [[0.3], [20]]), rtol=0.3)


@pytest.mark.parametrize("values", [[0, 1], [1, 2, 3, 4, 5], [7, 8, 8, 9, 9, 9, 10, 10]], ids=str)
def test_a_rating_stays_within_its_range(values):
    y = np.random.default_rng(0).choice(values, 200)
    assert ONE("y ~ 1", dated(y, "D"), [0.01, 0.99]).forecast(3).isin(values).all(axis=None)


def test_counts_with_an_offset_are_not_negative():
    random = np.random.default_rng(0)
    expected = random.uniform(0.1, 1, 120)
    data = dated(random.poisson(expected), "D", e=expected)
    fit = ONE("y ~ offset(e)", data[:100], TAUS)
    for quantiles in (fit.forecast(20, data[100:]), fit.predict(data), fit.cv_predictions.dropna()):
        assert quantiles.min(axis=None) == 0


@pytest.mark.parametrize(("mean", "deviation"), [(-50, 1), (50, 1000), (5000, 1)])
@pytest.mark.parametrize("counts", [False, True])
def test_new_rows_unlike_the_old_ones_are_followed(mean, deviation, counts):
    random = np.random.default_rng(0)
    old = random.poisson(1, 100) if counts else random.normal(50, 1, 100)
    data = dated(np.append(old, random.normal(mean, deviation, 100)), "D")
    fit = ONE("y ~ 1", data[:100], TAUS, season=None)
    low, median, high = fit.forecast(newdata=data[100:]).iloc[0]
    assert low < mean < high
    assert median == pytest.approx(mean, abs=deviation + 0.01 * abs(mean))
    assert high - low > deviation


def test_a_closed_day_adds_nothing_to_a_floor_and_does_not_break_it():
    t = np.arange(217)
    y = np.maximum(100, np.random.default_rng(0).normal(101, 5, 217)) * (t % 7 != 0)
    data = dated(y, "D")
    fit = ONE("y ~ 1", data[:210], TAUS)
    sums = fit.forecast(7, cumulative=True)[0.5]
    assert sums.iloc[0] == 0
    assert 600 < sums.iloc[-1] < 630
    assert fit.forecast(2, newdata=data[210:])[0.1].tolist() == [0, 100]


def test_the_sums_of_falling_counts_do_not_fall():
    y = np.random.default_rng(0).poisson(np.linspace(60, 2, 40))
    assert (ONE("y ~ 1", dated(y), TAUS).forecast(12, cumulative=True).diff()[1:] >= 0).all(
        axis=None
    )


def test_an_added_effect_is_not_taken_for_a_factor_when_old_rows_are_forgotten():
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    mean = np.linspace(10, 70, 400) + 3 * x
    data = dated(mean + random.normal(0, 0.1, 400), "D", x=x)
    assert ONE("y ~ x", data, half_life=8).effects["x"].item() == pytest.approx(3, rel=0.03)
