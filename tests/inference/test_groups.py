"""Inference with a dummy for each of many groups, with clusters, and with rare columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qavg import anova, rq
from qavg.exceptions import ArgumentError, InferenceError, InferenceWarning, RankWarning
from tests.cases import despite_doubts, sample

EFFECTS = "y ~ x + factor(firm)"


def panel(seed=0, firms=30, periods=8):
    """The slope of x is 2 at every quantile. A firm's age does not change."""
    random = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), periods)
    effect, age = random.normal(size=(2, firms))[:, firm]
    x = effect / 2 + random.normal(size=len(firm))
    y = 2 * x + effect + random.normal(size=len(firm))
    return pd.DataFrame({"firm": firm, "age": age, "x": x, "y": y})


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_the_default_interval_covers_with_group_effects(tau):
    ends = pd.DataFrame(rq(EFFECTS, panel(seed), tau).conf_int().loc["x"] for seed in range(100))
    covered = ((ends.lower < 2) & (ends.upper > 2)).sum()
    assert covered >= stats.binom.ppf(0.001, 100, 0.95)


def allows_for_groups(fit):
    return "bias of short groups" in " ".join(fit.summary().notes)


def test_effects_are_recognised_however_they_are_written():
    data = panel().assign(name=lambda d: "firm " + d.firm.astype(str))
    dummies = pd.get_dummies(data.firm, drop_first=True).assign(x=data.x)
    fits = [rq(EFFECTS, data), rq("y ~ 0 + name + x", data), rq(data.y, dummies)]
    assert all(allows_for_groups(fit) for fit in fits)
    assert not allows_for_groups(rq("y ~ x + factor(firm %% 4)", data))


@pytest.mark.parametrize("se", ["nid", "iid"])
@despite_doubts
def test_errors_that_fail_with_effects_get_a_warning(se):
    with pytest.warns(InferenceWarning, match="many groups.*too short"):
        rq(EFFECTS, panel(), se=se).conf_int()


def test_the_default_follows_the_clusters():
    fit = rq("y ~ x", panel(), cluster="firm")
    assert fit.se == "auto"
    assert fit.bse.equals(rq("y ~ x", panel(), se="boot", cluster="firm").bse)


@pytest.mark.parametrize("se", ["cluster", "boot"])
def test_clustered_tests_have_a_degree_of_freedom_for_each_cluster_but_one(se):
    fit = rq("y ~ age", panel(firms=9), se=se, cluster="firm")
    with pytest.warns(InferenceWarning, match="only 9 clusters in 'firm'"):
        table = fit.tidy(0.2).set_index("term")
    assert_allclose(table.p_value, 2 * stats.t.sf(table.statistic.abs(), 8))
    assert_allclose(table.upper, fit.params + stats.t.ppf(0.9, 8) * table.std_error)
    with pytest.warns(InferenceWarning, match="only 9 clusters"):
        assert fit.wald_test("age = 0").pvalue == pytest.approx(table.p_value["age"])
    with pytest.warns(InferenceWarning, match="only 9 clusters"):
        assert "only 9 clusters" in " ".join(fit.summary().notes)


@pytest.mark.parametrize("right", ["age + x + factor(firm)", "factor(firm) + x + age"])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_regressor_that_the_effects_absorb_has_no_coefficient(right, intercept):
    data = panel()
    with pytest.warns(RankWarning, match="NaN: 'age'"):
        fit = rq(f"y ~ {right}", data, 0.3, intercept=intercept)
    assert list(fit.params.index[fit.params.isna()]) == ["age"]
    assert np.isnan(fit.pvalues["age"])
    assert fit.params["x"] == pytest.approx(rq(EFFECTS, data, 0.3).params["x"])


def test_a_cluster_bootstrap_with_effects_nears_the_slopes_true_spread():
    truth = np.std([rq(EFFECTS, panel(seed), 0.3).params["x"] for seed in range(200)])
    fit = rq(EFFECTS, panel(), 0.3, se="boot", cluster="firm")
    assert fit.bse["x"] == pytest.approx(truth, rel=0.4)
    assert fit.bse.filter(like="firm").isna().all()


def test_a_draw_without_the_rows_of_a_column_has_no_estimate_of_it():
    data = sample().assign(rare=lambda d: d.index < 3, y=lambda d: d.y + 50 * d.rare)
    draws = rq("y ~ a + rare", data).bootstrap(300)
    absent = draws.params["rare"].isna()
    assert absent.mean() == pytest.approx((57 / 60) ** 60, abs=0.035)
    assert draws.params["rare"].min() > 40
    assert draws.params["a"].notna().all()
    assert draws.predict_band(data[:1]).lower.item() > 40


def test_anova_needs_one_clustering_under_whatever_labels():
    data = panel().assign(renamed=lambda d: -d.firm, town=np.arange(240) % 30)
    low = rq("y ~ x", data, 0.3, cluster="firm")
    expected = anova(rq("y ~ x", data, [0.3, 0.7], cluster="firm"))
    assert_allclose(anova(low, rq("y ~ x", data, 0.7, cluster="renamed")), expected)
    for other in (rq("y ~ x", data, 0.7, cluster="town"), rq("y ~ 1", data, 0.3, cluster="town")):
        with pytest.raises(ArgumentError, match="clustered in different ways"):
            anova(low, other)


@despite_doubts
def test_equal_slopes_mean_the_same_without_an_intercept():
    data, levels = sample(300), [0.25, 0.75]
    expected = anova(rq("y ~ g + a", data, levels, se="nid"))
    assert_allclose(anova(rq("y ~ 0 + g + a", data, levels, se="nid")), expected)
    with pytest.raises(ArgumentError, match="Add an intercept"):
        anova(rq("y ~ 0 + a + b", data, levels, se="nid"))


@pytest.mark.parametrize(
    "effects", ["ordered(firm)", "C(firm, Helmert)", "C(firm, Diff)", "C(firm, Sum)"]
)
def test_the_contrasts_of_the_effects_do_not_change_a_slopes_error(effects):
    expected = rq(EFFECTS, panel(), 0.3).bse["x"]
    assert rq(f"y ~ x + {effects}", panel(), 0.3).bse["x"] == pytest.approx(expected)


def test_standardised_dummies_and_one_large_group_hide_no_effects():
    data = panel()
    X = pd.get_dummies(data.firm, drop_first=True, dtype=float).assign(x=data.x)
    assert allows_for_groups(rq(data.y, (X - X.mean()) / X.std()))
    assert allows_for_groups(rq(EFFECTS, pd.concat([data, panel(1, 1, 500)])))
    assert not allows_for_groups(rq("y ~ poly(x, 12)", data))
    assert not allows_for_groups(rq("y ~ bs(x, df=40, degree=1)", data))


CLUSTERED = [{}, {"se": "boot"}, {"se": "boot", "boot": "exponential"}]


@pytest.mark.parametrize("kind", CLUSTERED, ids=str)
def test_what_cannot_be_estimated_without_one_cluster_has_no_error(kind):
    data = panel().assign(treated=lambda d: d.firm == 4, half=lambda d: d.firm < 15)
    bse = rq("y ~ x + treated + half", data, cluster="firm", **kind).bse
    assert list(bse.index[bse.isna()]) == ["treated"]
    fits = rq(EFFECTS, data, [0.3, 0.7], cluster="firm", **kind)
    assert list(fits.bse.dropna().index) == ["x"]
    assert list(anova(fits, joint=False).dropna().index) == ["x"]
    with pytest.raises(InferenceError, match="joint=False"):
        anova(fits)


def test_clusters_that_each_have_their_own_model_give_no_errors():
    with pytest.warns(InferenceWarning, match="rests on a single cluster"):
        assert rq("y ~ g * a", sample(300), cluster="g").bse.isna().all()
