"""Whole distributions from quantiles, and evaluations of them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.stats import kstest, laplace, norm

from qavg import Distribution, auto, caviar, csa, holdout, rq, score
from qavg.exceptions import ArgumentError, DataError, InferenceError
from tests.cases import sample

PERCENTS = np.arange(1, 100) / 100
FINE = (np.arange(20_000) + 0.5) / 20_000


def through(levels, *rows):
    return Distribution(pd.DataFrame(rows, columns=levels))


def test_a_laplace_distribution_is_met_exactly():
    true, levels = laplace(3, 2), [0.9, 0.02, 0.3, 0.05]
    distribution = through(levels, true.ppf(levels))
    y, p = np.linspace(-30, 30, 41), [1e-9, 0.1, 0.5, 0.999]
    assert_allclose(distribution.quantile(p).iloc[0], true.ppf(p))
    assert_allclose(distribution.cdf(y).iloc[0], true.cdf(y))
    assert_allclose(distribution.pdf(y).iloc[0], true.pdf(y))
    z = np.abs(y - 3) / 2
    assert_allclose(distribution.crps(y).iloc[0], 2 * (z + np.exp(-z) - 3 / 4))
    assert distribution.mean().item() == pytest.approx(3)
    assert distribution.expected_shortfall(0.01).item() == pytest.approx(true.ppf(0.01) - 2)
    assert distribution.expected_shortfall(0.8).item() == pytest.approx(true.ppf(0.8) + 2)
    assert distribution.cdf([-np.inf, np.inf]).iloc[0].tolist() == [0, 1]


@given(st.lists(st.integers(-3, 3), min_size=5, max_size=5), st.integers(-10, 10))
def test_the_integrals_are_those_of_the_quantiles(values, half_y):
    """The values cross and tie, so that some pieces and tails are flat."""
    distribution, y = through([0.03, 0.2, 0.45, 0.7, 0.9], values), half_y / 2
    q = distribution.quantile(FINE).to_numpy()[0]
    assert (np.diff(q) >= -1e-12).all()
    assert distribution.quantiles.iloc[0].tolist() == sorted(values)
    assert distribution.cdf(y).item() == pytest.approx((q <= y + 1e-12).mean(), abs=1e-4)
    assert distribution.mean().item() == pytest.approx(q.mean(), abs=1e-3)
    assert distribution.expected_shortfall(0.1).item() == pytest.approx(q[:2000].mean(), abs=2e-3)
    assert distribution.expected_shortfall(0.6).item() == pytest.approx(q[12_000:].mean(), abs=2e-3)
    twice_the_loss = 2 * np.mean((y - q) * (FINE - (y < q)))
    assert distribution.crps(y).item() == pytest.approx(twice_the_loss, abs=1e-4)
    slope = (distribution.cdf(y + 1e-7) - distribution.cdf(y)).item() / 1e-7
    assert distribution.pdf(y).item() == pytest.approx(slope, abs=1e-5)


def test_a_normal_location_scale_design():
    random = np.random.default_rng(0)
    x, e = random.uniform(0, 2, 10_000), random.normal(size=10_000)
    data = pd.DataFrame({"x": x, "y": 1 + x + (0.5 + x) * e})
    distribution = rq("y ~ x", data[:5000], PERCENTS).distribution(data[5000:])
    true = (0.5 + x) * (e * (2 * norm.cdf(e) - 1) + 2 * norm.pdf(e) - np.pi**-0.5)
    assert distribution.crps(data.y[5000:]).mean() == pytest.approx(true[5000:].mean(), rel=0.01)
    assert kstest(distribution.cdf(data.y[5000:]), "uniform").statistic < 1.63 * np.sqrt(2 / 5000)


def test_draws_and_the_smooth_density():
    distribution = through(PERCENTS, norm.ppf(PERCENTS), 5 + 2 * norm.ppf(PERCENTS))
    draws = distribution.sample(5000)
    assert kstest(draws.iloc[1], norm(5, 2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(draws)[0, 1]) < 0.05
    assert draws.equals(distribution.sample(5000))
    assert not draws.equals(distribution.sample(5000, seed=1))
    y = np.linspace(-6, 6, 601)
    density = distribution.pdf([y], smooth=True).iloc[0]
    assert density.sum() * 0.02 == pytest.approx(1, abs=1e-3)
    assert_allclose(density, norm.pdf(y), atol=0.03)
    assert distribution.plot().has_data()


def test_rows_keep_their_labels_and_their_gaps(data):
    new = data.head(3).set_axis(["p", "q", "r"]).assign(a=[0, np.nan, 1])
    fits = csa("y ~ a + b", data, [0.9, 0.1, 0.5], calibrate=True)
    distribution = fits.distribution(new)
    assert_allclose(distribution.quantile(0.1), fits.predict(new, monotone=True)[0.1])
    for answer in (
        distribution.quantile(0.3),
        distribution.cdf(new.y),
        distribution.pdf(1),
        distribution.pdf(1, smooth=True),
        distribution.mean(),
        distribution.expected_shortfall(0.1),
        distribution.crps(new.y),
        distribution.sample()[0],
    ):
        assert answer.isna().to_dict() == {"p": False, "q": True, "r": False}
    assert distribution.cdf([np.nan, 1, 1]).isna().tolist() == [True, True, False]
    with pytest.raises(DataError, match="another order"):
        distribution.crps(new.y[::-1])
    with pytest.raises(DataError, match="list within a list"):
        distribution.cdf([1, 2])


def test_the_shortfall_of_a_fit_is_that_of_its_distribution(data):
    fits = rq("y ~ 1", data, [0.02, 0.035, 0.05, 0.5, 0.95, 0.98])
    for tau in (0.05, 0.95):
        assert_allclose(
            fits.expected_shortfall(tau=tau), fits.distribution().expected_shortfall(tau)
        )


def test_a_series_has_one_too():
    fits = caviar("y ~ 1", sample(200), [0.1, 0.5, 0.9])
    assert_allclose(fits.distribution().quantile(0.5), fits.predict(monotone=True)[0.5])
    assert len(Distribution(fits.forecast(2))) == 2


def test_too_few_quantiles(data):
    with pytest.raises(ArgumentError, match="two or more"):
        rq("y ~ a", data, [0.5]).distribution()
    with pytest.raises(AttributeError, match="several quantiles"):
        rq("y ~ a", data).distribution()
    with pytest.raises(InferenceError, match="both tails"):
        rq("y ~ a", data, [0.05, 0.1]).distribution().mean()


def test_a_holdout_s_crps_is_the_mean_over_its_splits(data):
    formulas = {"full": "y ~ a + b + g", "empty": "y ~ 1"}
    result = holdout(rq, formulas, data, [0.9, 0.1, 0.5], train_size=40, repeats=4)
    each = result.distribution("full").crps(result.actual).groupby(level=0).mean()
    assert_allclose(result.crps.loc["full"][:2], [each.mean(), each.sem()])
    assert result.crps.skill["full"] > 0.3
    assert result.crps.skill["empty"] == pytest.approx(0, abs=1e-12)
    assert "CRPS" in str(result.summary())
    assert [ax.has_data() for ax in result.plot_pit()] == [True, True]
    line = result.plot_reliability().lines[1]
    assert_allclose(line.get_xydata()[0], [0.1, result[0.1].scores.violation_rate["full"]])
    with pytest.raises(ArgumentError, match="Name one"):
        result.distribution()


def test_the_pit_of_true_forecasts_is_uniform_for_counts_too():
    y = np.random.default_rng(0).binomial(2, 0.5, 2000) * 1.0
    levels = np.arange(1, 50) / 50
    true = pd.DataFrame([np.searchsorted([0.25, 0.75], levels)] * 2000, columns=levels) * 1.0
    result = score(y, {"true": true, "high": true + 0.5}, levels)
    assert kstest(result.pit["true"], "uniform").pvalue > 0.01
    assert result.pit["high"].mean() < 0.4
    assert result.crps.crps["true"] < result.crps.crps["high"]


def test_a_nonlinear_fit_with_more_columns_than_rows_has_a_distribution():
    """Its `params` are NaN, as are those of a censored fit at a hidden quantile."""
    X = np.random.default_rng(0).normal(size=(40, 61))
    fits = auto(X[:, 0] + X[:, 1], X[:, 1:], [0.1, 0.5, 0.9])
    assert fits.params.isna().all(axis=None)
    assert_allclose(fits.distribution(X[:3, 1:]).quantile(0.5), fits.predict(X[:3, 1:])[0.5])
