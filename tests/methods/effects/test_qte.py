"""`qte`, against statsmodels' logit and quantiles by brute force."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from qavg import qte, rq
from qavg.exceptions import DataError, FormulaError, InferenceWarning
from tests.methods.effects.cases import table


def score(data, arm, weights):
    family = sm.families.Binomial()
    return smf.glm(f"{arm} ~ x + g", data, family=family, var_weights=weights).fit().fittedvalues


def by_hand(data, target, tau, weights):
    p = score(data, "d", weights)
    inverse = np.where(data.d, 1 / p, 1 / (1 - p)) * (p if target == "treated" else 1)
    return rq("y ~ d", data, tau, weights=inverse * weights).params["d"]


@pytest.mark.parametrize("target", ["all", "treated"])
def test_it_is_a_weighted_regression_on_the_treatment(target):
    data = table()
    replicates = np.random.default_rng(0).exponential(size=(len(data), 12)) * data[["w"]].values
    options = {"weights": "w", "replicates": replicates, "replicate_scale": 1 / 11}
    fit = qte("y ~ d", data, 0.3, controls="x + g", target=target, **options)
    np.testing.assert_allclose(fit.propensity, score(data, "d", data.w), 1e-7)
    assert fit.params["d"] == pytest.approx(by_hand(data, target, 0.3, data.w))
    assert fit.quantiles.diff()["treated"] == pytest.approx(fit.params["d"])
    each = [by_hand(data, target, 0.3, weights) for weights in replicates.T]
    assert fit.bse["d"] == pytest.approx(np.std(each, ddof=1))


def test_without_controls_it_is_a_difference_of_quantiles():
    data = table()
    lower, upper = (
        np.quantile(rows.y, 0.25, method="inverted_cdf") for _, rows in data.groupby("d")
    )
    assert qte("y ~ d", data, 0.25).params["d"] == upper - lower


def test_the_compliers_are_recovered_exactly_in_a_balanced_sample():
    """Each arm has the same people, so those who always or never take the treatment cancel."""
    random = np.random.default_rng(0)
    people = pd.DataFrame({"kind": np.repeat(["complier", "always", "never"], [101, 40, 60])})
    people["y0"] = random.normal(size=201) + (people.kind == "never")
    people["y1"] = 2 * random.normal(size=201) + 3 * (people.kind == "always")
    data = pd.concat([people.assign(z=0), people.assign(z=1)])
    data["d"] = (data.kind == "always") | ((data.kind == "complier") & (data.z == 1))
    data["y"] = data.y1.where(data.d, data.y0)
    expected = people[:101][["y0", "y1"]].quantile(0.3, interpolation="higher").to_numpy()
    for formula in ("y ~ 1 | d ~ z", "y ~ d | d ~ z", "y ~ 1 | d ~ I(1 - z)"):
        fit = qte(formula, data, 0.3)
        np.testing.assert_allclose(fit.quantiles, expected)
        assert fit.complier_share == pytest.approx(101 / 201)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_full_compliance_is_the_plain_effect(target):
    data = table().assign(offer=lambda rows: 1 - rows.d)
    options = {"controls": ["x", "g"], "target": target}
    pd.testing.assert_frame_equal(
        qte("y ~ 1 | d ~ offer", data, **options).tidy(), qte("y ~ d", data, **options).tidy()
    )


@pytest.mark.parametrize(
    "labels",
    [
        (False, True),
        (1, 2),
        (-1, 0),
        ("no", "yes"),
        ("Untreated", "Treated"),
        ("placebo", "drug"),
        ("Control group", "Cash"),
        ("not_enrolled", "enrolled"),
        ("nonmember", "member"),
        ("C", "T"),
        ("waiting", "in treatment"),
    ],
)
def test_the_treatment_as_users_type_it(labels):
    data = table()
    typed = data.assign(**{"in group": np.where(data.d, labels[1], labels[0])})
    fit = qte("y ~ `in group`", typed, controls="x", target="treated")
    assert fit.params["in group"] == qte("y ~ d", data, controls="x", target="treated").params["d"]
    assert f"in group = {labels[1]}" in str(fit.summary())


def test_balance_and_overlap():
    data = table()
    fit = qte("y ~ d", data[["y", "d", "x"]], controls=".")
    untreated, treated = (rows.x for _, rows in data.groupby("d"))
    scale = np.sqrt((treated.var(ddof=0) + untreated.var(ddof=0)) / 2)
    assert fit.balance.before["x"] == pytest.approx((treated.mean() - untreated.mean()) / scale)
    assert abs(fit.balance.after["x"]) < 0.05
    assert fit.overlap.unmatched["treated"] == pytest.approx((data.x < treated.min()).mean())
    assert len(fit.plot_overlap().patches) == 2


def test_no_overlap_is_refused_unless_the_target_has_it():
    data = table()
    never = data.assign(d=data.d * (data.g != "a"))
    with pytest.raises(DataError, match="no overlap.*target='treated'"):
        qte("y ~ d", never, controls="x + g")
    fit = qte("y ~ d", never, controls="x + g", target="treated")
    without = qte("y ~ d", never[never.g != "a"], controls="x + g", target="treated")
    assert fit.params["d"] == without.params["d"]
    assert np.isfinite(fit.bse["d"])
    for spoilt in (data.assign(d=data.x > 0), data.assign(d=(data.x > 0.7) | (data.z > 0))):
        with pytest.raises(DataError, match="no overlap"):
            qte("y ~ d", spoilt, controls="x", target="treated")


def test_counts_get_intervals_that_reach_the_next_value():
    """The true effect on the median is 1, but the treated group's is about to jump."""
    random = np.random.default_rng(0)
    d = np.arange(400) % 2
    hits = []
    for _ in range(40):
        data = pd.DataFrame({"d": d, "y": random.poisson(np.where(d, 3.62, 2.1))})
        lower, upper = qte("y ~ d", data).conf_int().loc["d"]
        assert lower < upper
        hits.append(lower <= 1 <= upper)
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize(
    ("formula", "controls", "error", "message"),
    [
        ("y ~ d + x", None, FormulaError, "controls="),
        ("y ~ d + offset(x)", None, FormulaError, "controls="),
        ("y ~ .", None, FormulaError, "controls="),
        ("y ~ d | firm", None, FormulaError, "controls="),
        ("y ~ x | took ~ z", None, FormulaError, "controls="),
        ("y ~ d", "x * d", FormulaError, "also be among"),
        ("y ~ d", "x | firm", FormulaError, "only terms"),
        ("y ~ dose", None, DataError, "two values"),
        ("y ~ g", None, DataError, "two values, but has 3"),
        ("y ~ I(x > 99)", None, DataError, "two values, but has 1"),
        ("y ~ 1 | took ~ z1", None, DataError, "two values"),
    ],
)
def test_refusals(formula, controls, error, message):
    with pytest.raises(error, match=message):
        qte(formula, table(), controls=controls)


def test_a_weak_instrument_gets_an_interval_that_may_be_unbounded():
    data = table(2000)
    # Most rows are in both arms, and so say nothing. The rest give an F of about 7.
    diluted = pd.concat([data[:140], data[1000:].assign(z=0), data[1000:].assign(z=1)])
    fit = qte("y ~ 1 | took ~ z", diluted, controls="x")
    lower, upper = fit.conf_int().loc["took"]
    assert "weak" in str(fit.summary())
    assert -np.inf < lower < fit.params["took"] < upper < np.inf
    assert fit.t_test(f"took = {upper}").tidy().p_value[0] == pytest.approx(0.05, abs=0.005)
    irrelevant = pd.concat(
        [data.assign(z=0), data.assign(z=1), data[data.took == 1][:5].assign(z=1)]
    )
    assert qte("y ~ 1 | took ~ z", irrelevant).conf_int().loc["took"].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_first_stage_allows_for_the_propensity_score(target):
    """Its variance is that of the jackknife, which fits the logit again without each firm."""
    data = table(2000).assign(
        z=lambda rows: rows.x + rows.z1 > 0, took=lambda rows: rows.x + rows.z1 / 2 + rows.z2 > 0
    )
    call = partial(qte, "y ~ 1 | took ~ z", controls="x", target=target)
    data = data[data.x.abs() < 1.2]
    shares = [call(data[data.firm != firm]).complier_share for firm in range(40)]
    fit = call(data, cluster="firm")
    statistic = float(dict(fit.summary().facts)["First-stage F"])
    assert statistic == pytest.approx(fit.complier_share**2 / (39 * np.var(shares)), rel=0.1)


def test_a_few_wild_draws_do_not_swamp_the_error():
    """With 30 treated rows, the upper quantile lands on the outlier in about 2% of the draws."""
    data = table().assign(d=lambda rows: rows.index < 30)
    top = data.y[:30].idxmax()
    mild, gross = (
        qte("y ~ d", data.assign(y=data.y.mask(data.index == top, value)), 0.88).bse["d"]
        for value in (1e3, 1e9)
    )
    assert mild == gross < 3


def test_labels_that_do_not_say_who_is_treated():
    data = table().assign(arm=lambda rows: np.where(rows.d, "cash", "voucher"))
    with pytest.raises(DataError, match="do not say who is treated"):
        qte("y ~ arm", data)
    declared = data.astype({"arm": pd.CategoricalDtype(["voucher", "cash"])})
    assert qte("y ~ arm", declared).params["arm"] == qte("y ~ d", data).params["d"]


@pytest.mark.parametrize(
    ("controls", "same"),
    [("x + I(2 * x) + I(0 * x)", "x"), ("factor(stratum) + factor(firm)", "factor(firm)")],
)
def test_controls_that_add_nothing(controls, same):
    data = table(1600)
    ours, expected = (qte("y ~ d", data, controls=each).tidy() for each in (controls, same))
    pd.testing.assert_frame_equal(ours, expected)


def test_a_single_treated_cluster_gives_no_error():
    fit = qte("y ~ I(firm == 0)", table(), cluster="firm")
    with pytest.warns(InferenceWarning, match="only one is treated"):
        assert fit.bse.isna().all()
