"""Standard errors with fixed effects, and two-way clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import anova, rq
from qavg.core.parallel.runner import Runner
from qavg.exceptions import ArgumentError, DataError, InferenceWarning
from tests.cases import clusters_in_order
from tests.methods.rq.panel.cases import ONE_WAY, SLOPES, TWO_WAY, panel

pytestmark = pytest.mark.filterwarnings("ignore:The groups have", "ignore:The fitted scale")
ESTIMATORS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"jackknife": True},
        {"effects": "location-scale"},
        {"effects": "location-scale", "jackknife": True},
    ],
)


def test_the_default_is_clustered_by_the_first_factor():
    fit = rq(TWO_WAY, panel())
    assert fit.se == "auto"
    assert fit.bse.equals(rq(TWO_WAY, panel(), cluster="firm").bse)
    assert fit.bse.equals(fit.with_se("ker").with_se("auto").bse)
    assert "clustered by firm" in str(fit.summary())
    assert fit.with_se("cluster").wald_test("x = 1").df_resid == 29


@ESTIMATORS
@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_errors_near_the_slopes_true_spread(options, tau):
    fits = [
        rq(TWO_WAY, panel(80, 6, seed), tau, se="cluster", progress=False, **options)
        for seed in range(60)
    ]
    spread = pd.DataFrame([fit.params for fit in fits]).std()
    # The spread of 60 runs is itself off by 9%.
    assert_allclose(pd.DataFrame([fit.bse for fit in fits]).mean(), spread, rtol=0.3)


@ESTIMATORS
def test_errors_do_not_depend_on_order_or_units(options):
    data = panel(gaps=0.1, years=8)
    expected = rq(TWO_WAY, data, 0.4, weights="w", **options).bse
    other = data[::-1].assign(x=data.x * 1e6 + 1e9, y=data.y / 1e3, w=data.w / 7)
    assert_allclose(
        rq(TWO_WAY, other, 0.4, weights="w", **options).bse * [1e9, 1e3], expected, 1e-6
    )


@ESTIMATORS
def test_a_drawn_group_has_its_own_effect(options):
    data = panel(20)
    labels = clusters_in_order(data.y, data.firm)
    draws = []
    for draw in range(10):
        firms = labels[Runner(seed=3).random(draw).integers(20, size=19)]
        copies = [data[data.firm == firm].assign(firm=new) for new, firm in enumerate(firms)]
        draws.append(rq(TWO_WAY, pd.concat(copies), 0.4, progress=False, **options).params)
    fit = rq(TWO_WAY, data, 0.4, se="boot", draws=10, seed=3, **options)
    assert_allclose(fit.bse, pd.DataFrame(draws).std())
    assert_allclose(fit.bootstrap(10).params, draws)


@pytest.mark.parametrize("formula", ["y ~ x + z", ONE_WAY, TWO_WAY])
def test_two_ways_are_both_less_their_crossing(formula):
    data = panel(60, 25).assign(town=lambda d: d.firm // 2)
    data["cell"] = data.town * 10_000 + data.year
    fit = rq(formula, data, se="cluster", cluster=["town", "year"])
    each = [fit.with_se("cluster", cluster=name).cov_params() for name in ("town", "year", "cell")]
    expected = each[0] + each[1] - each[2]
    assert_allclose(fit.cov_params(), expected, atol=1e-12)
    assert_allclose(fit.bse**2, np.diag(expected))
    assert fit.wald_test("x = 1").statistic == pytest.approx((fit.params.x - 1) ** 2 / expected.x.x)
    assert fit.wald_test("x = 1").df_resid == 24
    for given in ([data.year, data.town.to_numpy()], data[["town", "year"]], ("year", "town")):
        assert_allclose(rq(formula, data, se="cluster", cluster=given).bse, fit.bse)
        assert_allclose(fit.with_se("cluster", cluster=given).bse, fit.bse)


def test_two_way_columns_stay_out_of_the_dot():
    data = panel(30, 25)[["y", "x", "firm", "year"]]
    fits = rq("y ~ .", data, [0.3, 0.7], se="cluster", cluster=["firm", "year"])
    assert list(fits.params.index) == ["Intercept", "x"]
    assert anova(fits).df_resid.item() == 24
    band = fits[0.3].predict_band({"x": [0.0]})
    assert band.upper.item() == pytest.approx(fits[0.3].conf_int().upper["Intercept"])


def test_a_two_way_variance_that_is_not_positive_gives_way():
    firm, year = np.divmod(np.arange(400), 20)
    y = (-1.0) ** (firm + year) * np.random.default_rng(0).exponential(size=400)  # a chessboard
    data = {"y": y + 0.3 * np.random.default_rng(1).normal(size=400), "firm": firm, "year": year}
    fit = rq("y ~ 1", data, se="cluster", cluster=["firm", "year"])
    one_way = [fit.with_se("cluster", cluster=name).bse.item() ** 2 for name in ("firm", "year")]
    assert fit.bse.item() ** 2 == pytest.approx(np.mean(one_way))
    assert fit.cov_params().squeeze() == pytest.approx(np.mean(one_way))
    assert fit.wald_test("Intercept = 0").pvalue == pytest.approx(fit.pvalues.item())
    assert "not positive" in " ".join(fit.summary().notes)


def test_two_way_refusals():
    data = panel()
    with pytest.raises(ArgumentError, match="not two"):
        rq(ONE_WAY, data, se="boot", cluster=["firm", "year"])
    with pytest.raises(ArgumentError, match="not two"):
        rq(ONE_WAY, data, cluster=["firm", "year"]).bootstrap()
    with pytest.raises(DataError, match="one or two columns"):
        rq(ONE_WAY, data, cluster=["firm", "year", "w"])


@pytest.mark.parametrize("cluster", [None, ["firm", "year"]])
def test_few_clusters_are_warned_of(cluster):
    fit = rq(ONE_WAY, panel(6, 30) if cluster is None else panel(), cluster=cluster)
    with pytest.warns(InferenceWarning, match="only 6 clusters"):
        assert fit.bse.notna().all()


def test_a_slope_that_rests_on_one_cluster_has_no_error():
    data = panel().assign(treated=lambda d: 1.0 * (d.firm == 4) * (d.year > 2002))
    assert rq("y ~ x + treated | firm + year", data).bse.isna().tolist() == [False, True]
    data["treated"] = 1.0 * (data.firm < 10) * (data.year > 2002)
    assert rq("y ~ x + treated | firm + year", data).bse.notna().all()


def test_tied_responses_raise_a_doubt():
    data = panel(100, tied=True)
    with pytest.warns(InferenceWarning, match="tied"):
        rq(ONE_WAY, data, se="cluster").conf_int()


@ESTIMATORS
def test_anova(options):
    data = panel(60, 8)
    large = rq(TWO_WAY, data, **options)
    nested = anova(large, rq("y ~ x | firm + year", data, **options))
    assert nested.pvalue.item() == pytest.approx(large.pvalues.z)
    assert list(anova(rq(TWO_WAY, data, [0.3, 0.7], **options), joint=False).index) == SLOPES
    for other in ("y ~ x | firm", "y ~ x"):
        with pytest.raises(ArgumentError, match="differ in their fixed effects"):
            anova(large, rq(other, data))


def test_errors_hold_with_a_second_factor_of_many_levels():
    formula = "y ~ x + z | firm + I(firm %/% 6):year"
    fits = [rq(formula, panel(60, 6, seed), progress=False) for seed in range(80)]
    spread = pd.DataFrame([fit.params for fit in fits]).std()  # itself off by 8%
    assert_allclose(pd.DataFrame([fit.bse for fit in fits]).mean(), spread, rtol=0.25)


def test_a_slope_that_few_clusters_decide_raises_a_doubt():
    data = panel(100).assign(treated=lambda d: 1.0 * (d.firm < 4) * (d.year > 2002))
    with pytest.warns(InferenceWarning, match="variation in 'treated', as"):
        rq("y ~ x + treated | firm", data, se="cluster").conf_int()


def test_location_scale_has_one_test_of_equal_slopes():
    fits = [rq(ONE_WAY, panel(60, 20), tau, effects="location-scale") for tau in (0.5, 0.3, 0.7)]
    assert anova(*fits).equals(anova(*fits[1:]))


def test_a_test_of_many_small_groups_dummies_is_warned_of():
    data = panel()
    with pytest.warns(InferenceWarning, match="rejects far too often"):
        anova(rq("y ~ x", data), rq("y ~ x + factor(firm)", data))


@pytest.mark.filterwarnings("ignore:A few clusters")
@ESTIMATORS
def test_a_draw_without_the_long_groups_is_left_out(options):
    data = panel().assign(firm=lambda d: np.where(d.firm < 2, d.firm, d.index + 2))
    assert rq("y ~ x | firm", data, **options).bootstrap(12).params.x.isna().any()
