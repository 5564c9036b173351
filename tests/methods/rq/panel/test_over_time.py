"""Driscoll and Kraay's errors, singletons, and the bias of short groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from qavg import coefficient_table, rq
from qavg.exceptions import ArgumentError, DataError, InferenceError, InferenceWarning
from qavg.inference.diagnostics.short_panels import quantile_bias
from tests.methods.rq.panel.cases import ONE_WAY, TWO_WAY, panel

pytestmark = pytest.mark.filterwarnings("ignore:The groups have", "ignore:The fitted scale")


def common_shocks(seed, firms=20, years=80):
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    x, error = random.normal(size=(2, years))[:, year] + random.normal(size=(2, len(year)))
    return pd.DataFrame({"firm": firm, "wave": year, "x": x, "y": x + error + firm})


def spreading(years, errors=stats.norm, firms=20_000):
    """The slope at tau is a fifth of the errors' quantile."""
    random = np.random.default_rng(0)
    x = random.uniform(-1.7, 1.7, firms * years)
    y = (1 + x / 5) * errors.rvs(size=len(x), random_state=random)
    return pd.DataFrame({"firm": np.arange(len(x)) // years, "x": x, "y": y})


def test_hac_sees_shocks_that_all_firms_share():
    fits = [rq("y ~ x | firm", common_shocks(seed), time="wave", se="hac") for seed in range(60)]
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.mean([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.25)
    assert fits[0].with_se("cluster").bse["x"] < 0.7 * spread
    assert fits[0].bootstrap(50).params.x.std() == pytest.approx(spread, rel=0.4)


def test_hac_without_lags_is_clustered_by_date():
    data = common_shocks(0)
    hac = rq("y ~ x | firm", data.sample(frac=1, random_state=0), time="wave", se="hac", lags=0)
    by_date = rq("y ~ x | firm", data, se="cluster", cluster="wave")
    assert_allclose(hac.bse, by_date.bse * np.sqrt(79 / 80), rtol=1e-3)


def test_hac_needs_dates_and_doubts_few():
    with pytest.raises(DataError, match="Name the dates with time="):
        rq("y ~ x | firm", common_shocks(0).drop(columns="wave"), se="hac")
    with pytest.warns(InferenceWarning, match="With only . dates"):
        rq(TWO_WAY, panel(), se="hac").conf_int()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"se": "ker"},
        {"se": "cluster"},
        {"se": "boot", "draws": 10},
        {"jackknife": True, "se": "cluster"},
        {"effects": "location-scale"},
    ],
    ids=str,
)
def test_singletons_count_for_nothing(options):
    data = panel(30, 7)
    lone = panel(200, 1, 5).assign(firm=lambda d: d.firm - 100).query("firm < 0 or firm > 30")
    plain, padded = (
        rq(ONE_WAY, own, 0.45, **options)
        for own in (data, pd.concat([lone, data], ignore_index=True))
    )
    assert_allclose(padded.tidy().iloc[:, 2:], plain.tidy().iloc[:, 2:], rtol=1e-6)
    if options.get("se") != "ker":
        assert coefficient_table([padded]).as_frame().loc["Clusters"].item() == "30"


@pytest.mark.parametrize(
    ("years", "tau", "shape"), [(4, 0.1, 0), (6, 0.25, 0), (5, 0.9, 0.5), (4, 0.5, 0.8)]
)
def test_the_law_of_the_bias_is_that_of_a_wide_panel(years, tau, shape):
    """It holds to the first order in the slope of the scale."""
    errors = stats.lognorm(shape, -1 / shape, 1 / shape) if shape else stats.norm()
    slope = rq("y ~ x | firm", spreading(years, errors, 40_000), tau).params["x"]
    expected = quantile_bias(np.array([years]), tau, shape)
    assert 5 * slope - errors.ppf(tau) == pytest.approx(expected, rel=0.1, abs=0.05)


@pytest.mark.parametrize(
    ("years", "tau", "errors", "is_refused"),
    [
        (4, 0.25, stats.norm, True),
        (4, 0.65, stats.norm, True),
        (6, 0.25, stats.expon, True),
        (6, 0.75, stats.expon, False),
        (6, 0.1, stats.norm, False),
        (8, 0.25, stats.norm, False),
    ],
)
def test_the_jackknife_lessens_the_bias_or_refuses(years, tau, errors, is_refused):
    data = spreading(years, errors)
    if is_refused:
        with pytest.raises(ArgumentError, match="larger bias than it removes"):
            rq("y ~ x | firm", data, tau, jackknife=True)
        return
    slopes = [rq("y ~ x | firm", data, tau, jackknife=flag).params["x"] for flag in (False, True)]
    plain, corrected = np.abs(np.array(slopes) - errors.ppf(tau) / 5)
    assert corrected < plain


@pytest.mark.parametrize("formula", ["y ~ x | firm", "y ~ x + factor(firm)"])
def test_the_default_interval_reaches_past_the_bias(formula):
    fit = rq(formula, spreading(4, firms=3000), 0.05)
    truth = stats.norm.ppf(0.05) / 5
    lower, upper = fit.conf_int().loc["x"]
    assert lower < truth < fit.params["x"] - 4 * fit.bse["x"]
    assert upper < fit.params["x"] + 3 * fit.bse["x"]


def test_the_default_finds_shocks_that_the_firms_share():
    fits = [rq("y ~ x | firm", common_shocks(seed, 30), time="wave") for seed in range(30)]
    spread = np.std([fit.params["x"] for fit in fits])
    assert np.mean([fit.bse["x"] for fit in fits]) == pytest.approx(spread, rel=0.35)
    assert "the units share shocks" in " ".join(fits[0].summary().notes)
    across = rq("y ~ x | firm", common_shocks(0, 30), [0.05, 0.5], time="wave")
    assert across.difference(0.5, 0.05).notna().all(axis=None)


def test_the_interval_allows_for_a_lagged_response_or_asks_for_the_times():
    random = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.5], random.normal(size=(200, 40)) + random.normal(size=(200, 1)))
    data = pd.DataFrame(
        {"y": y[:, 30:].ravel(), "before": y[:, 29:-1].ravel(), "firm": np.arange(2000) // 10}
    )
    fit = rq("y ~ before | firm", data)
    assert fit.params["before"] + 3 * fit.bse["before"] < 0.5 < fit.conf_int().upper["before"]
    with pytest.raises(InferenceError, match="lag of the response.*time="):
        rq("y ~ before | firm", data.sample(frac=1, random_state=0)).t_test("before")


@pytest.mark.filterwarnings("ignore:A few clusters")
@pytest.mark.parametrize("treated", [1, 2, 3, 5])
def test_a_treatment_has_an_error_unless_one_group_has_it_alone(treated):
    firm, year = np.divmod(np.arange(400), 10)
    x, y = np.random.default_rng(0).normal(size=(2, 400))
    data = {"firm": firm, "year": year, "x": x, "y": y, "d": 1.0 * (firm < treated) * (year > 4)}
    errors = rq("y ~ x + d | firm + year", data, se="cluster").bse
    assert list(errors.isna()) == [False, treated == 1]


@pytest.mark.parametrize("times", [np.arange(1930, 2010), pd.date_range("2000", periods=80)])
def test_hac_takes_no_neighbours_from_other_units(times):
    data = common_shocks(0)
    data["year"] = np.asarray(times)[data.pop("wave")]
    data = data.sort_values("year", kind="stable", ignore_index=True)
    undeclared, declared = (rq("y ~ x", data, time=time, se="hac") for time in (None, "year"))
    assert_allclose(undeclared.bse, declared.bse)
