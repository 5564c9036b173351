"""se="auto": what it chooses, and that its intervals cover."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qavg import anova, caviar, crq, rq
from qavg.exceptions import ArgumentError, InferenceError, InferenceWarning
from qavg.inference.diagnostics.leverage import Leverage
from qavg.methods.rq import automatic
from tests.cases import model_of
from tests.inference.cases import counts, normal, series, short_panel, skewed
from tests.saving.cases import again

QUIET = {"n_jobs": 1, "progress": False}


def facts(fit):
    return dict(fit.summary().facts)


def reason(fit):
    (note,) = [note for note in fit.summary().notes if note.startswith("se='auto' chose")]
    return note


FITS = {
    "few rows": lambda data=None: rq("y ~ x + z", skewed() if data is None else data, 0.2),
    "ties": lambda data=None: rq("y ~ x + z", counts() if data is None else data, 0.6),
    "clusters": lambda data=None: rq(
        "y ~ x + z", normal(300) if data is None else data, cluster="g"
    ),
    "dates": lambda data=None: rq("y ~ x + z", series() if data is None else data),
    "panel": lambda data=None: rq(
        "y ~ x + z | firm", short_panel() if data is None else data, 0.35
    ),
}
every_fit = pytest.mark.parametrize("make", FITS.values(), ids=FITS)


def test_well_behaved_data_gets_nid_itself():
    fit = rq("y ~ x + z", normal(3000))
    assert "chose nid" in reason(fit)
    assert fit.tidy().equals(fit.with_se("nid").tidy())
    assert fit.wald_test("x = 1, z = 0") == fit.with_se("nid").wald_test("x = 1, z = 0")


@pytest.mark.parametrize(
    ("name", "label", "why"),
    [
        ("few rows", "boot (rows)", "few rows near the quantile stand behind 'x'"),
        ("ties", "boot (rows)", "the responses are tied"),
        ("clusters", "boot (30 clusters)", "a bootstrap of clusters"),
        ("dates", "boot (blocks of", "a bootstrap of blocks of dates"),
        ("panel", "cluster (300)", "many clusters"),
    ],
)
def test_the_summary_names_the_choice_and_the_reason(name, label, why):
    fit = FITS[name]()
    assert facts(fit)["Standard errors"].startswith(label)
    assert why in reason(fit)


def test_large_data_takes_no_draws():
    fit = rq("y ~ x + z", skewed(n=150_000))
    assert "a bootstrap would be slow" in reason(fit) or "many rows" in reason(fit)
    assert_allclose(fit.bse, fit.with_se("boot", draws=60).bse, rtol=0.3)
    assert facts(rq("y ~ x", series(n=20_000)))["Standard errors"].startswith("hac (blocks")


def test_an_option_of_one_kind_settles_the_choice():
    assert facts(rq("y ~ x", normal(3000), draws=50))["Standard errors"] == "boot (rows)"
    assert facts(rq("y ~ x", skewed(), bandwidth="bofinger"))["Standard errors"] == "kernel"
    assert facts(rq("y ~ x", normal(300), lags=4))["Standard errors"] == "boot (blocks of 5)"
    with pytest.raises(ArgumentError, match="no effect"):
        rq("y ~ x", normal(300), draws=50, bandwidth="bofinger")


def test_the_units_of_a_panel_are_its_clusters_and_waves_are_no_series():
    data = normal(300).assign(wave=np.arange(300) // 30)
    by_unit = rq("y ~ x", data, time="wave", by="g")
    assert by_unit.bse.equals(rq("y ~ x", data, cluster="g").bse)
    assert "clustered by g" in str(by_unit.summary())
    assert rq("y ~ x", data, time="wave").bse.equals(rq("y ~ x", data).bse)


def test_a_dummy_has_about_its_own_rows_behind_it():
    data = normal(2000).assign(rare=np.arange(2000) < 10)
    model = model_of(rq("y ~ x + rare", data))
    assert_allclose(
        Leverage(model.design, model.fit.kept).effective_rows, [2000, 2000 / 3, 10], rtol=0.1
    )
    assert automatic.degrees_of_freedom(np.array([10.0]), np.array([10.0]), 0.5) == 10


@every_fit
@pytest.mark.parametrize("alpha", [0.01, 0.3])
def test_tests_agree_with_the_intervals(make, alpha):
    fit = make()
    for end in fit.conf_int(alpha).loc["x"]:
        assert fit.t_test({"x": end}).pvalue.item() == pytest.approx(alpha)
        assert fit.wald_test({"x": end}).pvalue == pytest.approx(alpha)
    assert_allclose(fit.pvalues, fit.t_test(list(fit.params.index)).pvalue)
    effect = fit.marginal_effects(variables="z", alpha=alpha).iloc[0]
    assert_allclose(
        effect[["lower", "upper"]].astype(float), fit.conf_int(alpha).loc["z"], atol=1e-8
    )


@every_fit
def test_neither_the_order_of_rows_nor_the_units_matter(make):
    fit = make()
    data = model_of(fit).design.data
    other = make(data.assign(y=data.y * 1e3, x=data.x / 1e4).sample(frac=1, random_state=1))
    assert_allclose(other.conf_int().loc["x"] / 1e7, fit.conf_int().loc["x"], rtol=1e-6)


@every_fit
def test_a_loaded_model_has_the_same_intervals_and_tests(make):
    fit = make()
    loaded = again(fit)
    assert_allclose(loaded.conf_int(0.2), fit.conf_int(0.2))
    assert_allclose(
        loaded.t_test("x - z").tidy().iloc[:, 2:], fit.t_test("x - z").tidy().iloc[:, 2:]
    )
    assert loaded.wald_test("x = 1, z = 0").pvalue == pytest.approx(
        fit.wald_test("x = 1, z = 0").pvalue
    )


@pytest.mark.filterwarnings("ignore:The groups have")
@pytest.mark.parametrize(
    ("fit_of", "truth"),
    [
        (lambda seed: rq("y ~ x + z", skewed(seed), 0.9, **QUIET), 1),
        (lambda seed: rq("y ~ x + z", counts(seed), 0.65, **QUIET), 0),
        (lambda seed: rq("y ~ x + z", series(seed), **QUIET), 1),
        (lambda seed: rq("y ~ x | firm", short_panel(seed), 0.1, **QUIET), 1 + stats.norm.ppf(0.1)),
    ],
    ids=["skewed", "counts", "series", "panel"],
)
def test_intervals_cover(fit_of, truth):
    """With a coverage of 95%, ten misses in 80 have a chance below 1%."""
    ends = np.array([fit_of(seed).conf_int().loc["x"] for seed in range(80)])
    assert np.sum((ends[:, 0] <= truth) & (truth <= ends[:, 1])) > 70


def test_a_fit_that_never_moves_still_has_an_interval():
    random = np.random.default_rng(0)
    data = {"x": random.integers(2, size=5000), "y": random.poisson(0.1, 5000)}
    lower, upper = rq("y ~ x", data).conf_int().loc["x"]
    assert -0.2 < lower < 0 < upper < 0.2


def test_a_level_of_one_row_has_no_error_and_spoils_no_other():
    data = normal(200).assign(level=["one", "two", "two"] + ["many"] * 197)
    fit = rq("y ~ x + level", data)
    assert list(fit.bse.isna()) == [False, False, True, False]
    assert fit.bse["x"] == pytest.approx(rq("y ~ x", data).bse["x"], rel=0.25)


def test_a_joint_test_of_many_quantiles_takes_enough_draws():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 13))).add_prefix("x")
    fits = rq("x0 ~ .", data, np.arange(2, 20) / 21)
    test = anova(fits).iloc[0]
    assert test.df == 17 * 12 > 200
    assert test.pvalue > 0.01


def test_two_rows_a_group_tell_only_the_median():
    data = short_panel(years=2)
    assert rq("y ~ x | firm", data, draws=20).bse.notna().all()
    with pytest.raises(InferenceError, match="nothing tells how far off"):
        rq("y ~ x | firm", data, 0.35, draws=20).t_test("x")


def test_censored_fits_and_recursions_have_the_default_too():
    data = series()
    censored = crq("pmin(y, 1) ~ x", data, right=1, draws=30)
    assert facts(censored)["Standard errors"].startswith("boot (blocks of")
    assert (
        censored.t_test("x").df_resid
        < crq("pmin(y, 1) ~ x", data, right=1, se="boot", draws=30).t_test("x").df_resid
    )

    returns = {
        "y": np.random.default_rng(0).normal(size=1500) * (1.5 + np.sin(np.arange(1500) / 40))
    }
    default, papers = (caviar("y ~ 1", returns, 0.1, se=se) for se in ("auto", "sandwich"))
    assert "chose a bootstrap" in reason(default)
    assert_allclose(default.bse, papers.bse, rtol=0.6)
    assert_allclose(again(default).conf_int(0.2), default.conf_int(0.2))


WEIGHTS = np.exp(np.random.default_rng(1).normal(size=2000))


@pytest.mark.parametrize(
    ("se", "data", "weights", "doubt"),
    [
        ("nid", skewed(), None, "Few rows near the quantile stand behind 'x'"),
        ("ker", counts(), None, "tied"),
        ("nid", series(), None, "their errors persist"),
        ("rank", series(), None, "their errors persist"),
        ("ker", normal(2000), WEIGHTS, "For sampling weights"),
        ("iid", short_panel().assign(y=lambda d: d.y * d.x), None, "varies with the regressors"),
    ],
)
def test_a_named_kind_warns_where_it_plainly_fails(se, data, weights, doubt):
    with pytest.warns(InferenceWarning, match=doubt):
        rq("y ~ x", data, se=se, weights=weights).conf_int()


@pytest.mark.parametrize("se", ["nid", "iid", "ker", "rank"])
def test_a_named_kind_is_quiet_where_it_holds(se):
    data = normal(2000).set_axis(pd.period_range("1850", periods=2000, freq="M"))
    assert rq("y ~ x", data, se=se).conf_int().notna().all(axis=None)
    inverse_scales = data.assign(y=data.x + (data.y - data.x) / WEIGHTS)
    assert rq("y ~ x", inverse_scales, se=se, weights=WEIGHTS).conf_int().notna().all(axis=None)


def test_a_quantile_beyond_all_rows_has_no_interval():
    assert rq("y ~ x", normal(20), 0.95).bse.notna().all()
    with pytest.warns(InferenceWarning, match="too few to have one beyond"):
        assert rq("y ~ x", normal(200), 0.999).conf_int().isna().all(axis=None)


def test_the_band_of_a_flexible_smooth_stays_near_the_data():
    for seed in range(10):
        band = rq("z ~ qss(x, lambda=1)", normal(160, seed), 0.3).predict_band()
        assert (band.upper - band.lower).max() < 15


def test_a_chain_of_kinds_keeps_the_clusters():
    fit = rq("y ~ x", normal(300), cluster="g")
    assert fit.with_se("nid").with_se("ker").with_se("auto").bse.equals(fit.bse)


def test_large_counts_at_the_edge_of_a_tie_reach_the_next_one():
    """The controls' quantile is 3 by a hair, and the treated's is 4."""
    tau = stats.poisson.cdf(3, 3) - 0.0005
    for seed in range(6):
        random = np.random.default_rng(seed)
        x = random.integers(2, size=110_000)
        lower, upper = (
            rq("y ~ x", {"x": x, "y": random.poisson(3 + x / 2)}, tau).conf_int().loc["x"]
        )
        assert lower < 1 < upper < 1.2
