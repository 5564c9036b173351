"""`rq` with a bar: the fit, its effects and its predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import qavg
from qavg import rq
from qavg.exceptions import (
    ArgumentError,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    RankWarning,
)
from tests.methods.rq.panel.cases import ONE_WAY, SLOPES, TWO_WAY, matrix, panel, with_dummies
from tests.oracles import highs_with_tie_rule, loss

pytestmark = pytest.mark.filterwarnings("ignore:The groups have")


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.25, 0.5]), st.booleans(), st.booleans())
def test_it_equals_highs_under_the_rule_for_ties(seed, tau, tied, two_way):
    data = panel(10, 4, seed, tied=tied)
    X = matrix(data, ["firm", "year"][: 1 + two_way])
    if np.linalg.matrix_rank(X) < X.shape[1]:
        return
    coef = highs_with_tie_rule(X, data.y.to_numpy(), tau, data.w.to_numpy(float))
    fit = rq(TWO_WAY if two_way else ONE_WAY, data, tau, weights="w")
    assert_allclose(fit.params, coef[1:3], atol=1e-7)
    assert_allclose(fit.fittedvalues, X @ coef, atol=1e-7)
    assert fit.objective == pytest.approx(loss(data.y - X @ coef, tau, data.w))


@pytest.mark.parametrize("formula", [ONE_WAY, TWO_WAY, "y ~ x + z | year + firm"])
@pytest.mark.parametrize("tied", [False, True])
def test_a_large_panel_equals_its_dense_dummies(formula, tied):
    data = panel(150, 6, gaps=0.3, tied=tied)
    fit = rq(formula, data)
    dense = rq(data.y, matrix(data, formula.split("| ")[1].split(" + ")))
    assert_allclose(fit.params, dense.params.iloc[1:3], atol=1e-9)
    assert_allclose(fit.fittedvalues, dense.fittedvalues, atol=1e-9)
    assert (fit.df_resid, fit.df_model) == (dense.df_resid, 2)
    assert fit.aic == pytest.approx(dense.aic)


def test_the_effects_add_up_to_the_fit():
    data = panel(gaps=0.4)
    fit = rq(TWO_WAY, data)
    effects = fit.fixed_effects
    assert list(fit.params.index) == SLOPES
    assert effects["firm"].index.tolist() == sorted(set(data.firm))
    assert effects["year"].index.dtype.kind == "i"
    assert effects["year"].iloc[0] == 0
    total = data.firm.map(effects["firm"]) + data.year.map(effects["year"])
    assert_allclose(data[SLOPES] @ fit.params + total, fit.fittedvalues)
    assert_allclose(fit.predict(data.drop(columns="y")), fit.fittedvalues)
    assert dict(fit.summary().facts)["Groups in firm"] == data.firm.nunique()
    assert rq("y ~ x", data).fixed_effects == {}


def test_several_quantiles_give_frames():
    fits = rq(TWO_WAY, panel(), [0.4, 0.6])
    assert_allclose(fits.fixed_effects["firm"][0.6], fits[0.6].fixed_effects["firm"])
    assert fits.params.shape == (2, 2)
    assert len(fits.plot()) == 2
    assert len(fits.tidy()) == 4


IDS = {
    "text": lambda firm: firm.map("firm {}".format),
    "numbers as text": lambda firm: firm.astype(str),
    "long": lambda firm: firm + 10**17,
    "fractions": lambda firm: firm / 10,
    "categories": lambda firm: pd.Categorical(firm, range(50, -1, -1)),
    "dates": lambda firm: pd.Timestamp("2020-01-01") + pd.to_timedelta(firm, "D"),
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_any_kind_of_id_gives_the_same_fit(ids):
    data = panel()
    expected = rq(ONE_WAY, data)
    renamed = data.assign(firm=ids(data.firm))
    fit = rq(ONE_WAY, renamed)
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.bse, expected.bse)
    assert_allclose(fit.predict(renamed[:9]), expected.fittedvalues[:9])
    assert set(fit.fixed_effects["firm"].index) == set(renamed.firm)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ . - educ - w - year | firm",
        "y ~ x + z - 1 | factor(firm)",
        "y ~ x + z | (firm + firm)",
        "y ~ x + z | firm + I(firm > 10)",
        "y ~ x + z | half:pair",
        "y ~ x + z | half^pair",
    ],
)
def test_other_ways_to_write_the_same_effects(formula):
    data = panel()
    expected = rq(ONE_WAY, data).fittedvalues
    if "half" in formula:
        data = data.assign(half=data.firm % 2, pair=data.firm // 2)
    assert_allclose(rq(formula, data).fittedvalues, expected)


def test_effects_may_be_levels_of_the_index():
    data = panel()
    indexed = data.set_index(["firm", "year"])
    assert_allclose(rq(TWO_WAY, indexed).predict(indexed), rq(TWO_WAY, data).fittedvalues)


def test_rows_without_an_id_or_a_weight_are_dropped():
    data = panel()
    gappy = data.assign(firm=data.firm.mask(data.index < 5), w=data.w * (data.firm != 7))
    fit = rq(ONE_WAY, gappy, weights="w")
    assert_allclose(fit.params, rq(ONE_WAY, data[5:].query("firm != 7"), weights="w").params)
    assert 7 not in fit.fixed_effects["firm"]
    with pytest.raises(DataError, match="missing value, in 'firm'"):
        rq(ONE_WAY, gappy, missing="raise")


def test_singletons_change_no_slope():
    data = panel()
    lone = panel(seed=1)[:8].assign(firm=range(100, 108))
    fit = rq(ONE_WAY, pd.concat([data, lone], ignore_index=True))
    assert_allclose(fit.params, rq(ONE_WAY, data).params)
    assert not fit.resid[-8:].any()
    assert fit.cv_predictions.isna().tolist() == [False] * len(data) + [True] * 8


@pytest.mark.parametrize("firms", [30, 300])
@pytest.mark.parametrize("options", [{}, {"jackknife": True}, {"effects": "location-scale"}])
def test_an_absorbed_regressor_is_nan(firms, options):
    data = panel(firms).assign(age=lambda d: d.year - d.educ)
    with pytest.warns(RankWarning, match="absorb.*'educ', 'age'"):
        fit = rq("y ~ educ + x + age + z | firm + year", data, **options)
    expected = rq(TWO_WAY, data, **options)
    assert fit.params.isna().tolist() == [True, False, True, False]
    assert_allclose(fit.params.dropna(), expected.params)
    assert_allclose(fit.bse.dropna(), expected.bse)
    assert_allclose(fit.predict(data), expected.fittedvalues)


def test_a_dependence_among_slopes_names_its_partner():
    with pytest.warns(RankWarning, match="NaN: 'v'.*mixed into those of 'x'"):
        fit = rq("y ~ x + v + z | firm", panel().assign(v=lambda d: d.x + d.educ))
    assert_allclose(fit.params.dropna(), rq(ONE_WAY, panel()).params)


def test_an_unseen_group_predicts_nan():
    fit = rq(ONE_WAY, panel())
    with pytest.warns(DataWarning, match="1 rows.*'firm'.*such as 99"):
        predicted = fit.predict({"x": [1, 1, 1], "z": [0, 0, 0], "firm": [0, 99, None]})
    assert predicted.isna().tolist() == [False, True, True]


def test_groups_that_no_row_connects_predict_nan():
    data = panel().assign(year=lambda d: d.year + 10 * (d.firm >= 15))
    fit = rq(TWO_WAY, data)
    assert fit.df_resid == 180 - 2 - 30 - 12 + 2
    with pytest.warns(DataWarning, match="connect"):
        predicted = fit.predict({"x": [1, 1], "z": [0, 0], "firm": [0, 0], "year": [2001, 2011]})
    assert predicted.isna().tolist() == [False, True]


def test_effects_alone_are_the_groups_quantiles():
    data = panel()
    fit = rq("y ~ 1 | firm", data, 0.5)
    assert_allclose(fit.fixed_effects["firm"], data.groupby("firm").y.quantile(0.5, "lower"))
    assert fit.params.empty
    assert "Groups in firm" in str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"jackknife": True}, {"effects": "location-scale"}])
def test_left_out_predictions_are_refits(options):
    data = panel(8, 6)
    fit = rq(TWO_WAY, data, **options)
    for row in data.index[:6]:
        refit = rq(TWO_WAY, data.drop(row), progress=False, **options)
        assert fit.cv_predictions[row] == pytest.approx(refit.predict(data.loc[[row]]).item())


def test_intervals_on_a_large_panel_cover_new_rows():
    data = panel(1000, 9)
    fit = rq(ONE_WAY, data[data.year < 2008].assign(y=lambda d: d.y - np.sin(d.year - 2000)))
    new = data[data.year == 2008]
    ends = fit.predict_interval(new, 0.8)
    assert (new.y - np.sin(8)).between(ends.lower, ends.upper).mean() == pytest.approx(
        0.8, abs=0.04
    )


def test_an_offset_and_a_pickle():
    data = panel()
    fit = pickle.loads(pickle.dumps(rq("y ~ x + z + offset(2 * x) | firm", data)))
    assert_allclose(fit.params + np.array([2, 0]), rq(ONE_WAY, data).params)
    assert_allclose(fit.predict(data), rq(with_dummies(ONE_WAY), data).fittedvalues)


@pytest.mark.filterwarnings("error:The groups have")
def test_only_a_short_panels_tails_are_warned_of():
    with pytest.warns(InferenceWarning, match="6 rows.*jackknife=True.*location-scale"):
        fit = rq(ONE_WAY, panel(), 0.9)
    assert "biased" in " ".join(fit.summary().notes)
    rq(ONE_WAY, panel(), 0.5)
    rq(ONE_WAY, panel(years=50), 0.1)
    rq(ONE_WAY, panel(), 0.1, jackknife=True)
    rq(ONE_WAY, panel(years=10), 0.1, effects="location-scale")


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x | firm | year", {}, FormulaError, "more than one"),
        ("y ~ x | firm * year", {}, FormulaError, "cannot stand after"),
        ("y ~ x | firm - year", {}, FormulaError, "cannot stand after"),
        ("y ~ x | 0", {}, FormulaError, "cannot stand after"),
        ("y ~ x | frim", {}, FormulaError, "'firm'"),
        ("y ~ x | poly(z, 2)", {}, FormulaError, "one group"),
        ("y ~ x", {"jackknife": True}, ArgumentError, "jackknife"),
        ("y ~ x", {"effects": "location-scale"}, ArgumentError, "effects"),
        (ONE_WAY, {"effects": "random"}, ArgumentError, "location-scale"),
        (ONE_WAY, {"effects": "location-scale", "method": "fn"}, ArgumentError, "method"),
        (ONE_WAY, {"se": "nid"}, ArgumentError, "'cluster', 'boot', 'ker'"),
        (ONE_WAY, {"se": "boot", "boot": "wild"}, ArgumentError, "boot="),
        (ONE_WAY, {"se": "ker", "kernel": "parzen"}, ArgumentError, "kernel"),
        ("y ~ x | firm:I(year %% 3)", {"jackknife": True}, DataError, "at least 4 rows"),
        ("y ~ x | firm:I(year %% 3)", {"effects": "location-scale"}, DataError, "at least 3 rows"),
        (
            "y ~ x | firm:I(year > 2000)",
            {"effects": "location-scale", "jackknife": True},
            DataError,
            "at least 6",
        ),
    ],
)
def test_refusals(formula, options, error, words):
    with pytest.raises(error, match=words):
        rq(formula, panel(), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: qavg.screen(ONE_WAY, data),
        lambda data: qavg.qpcor(ONE_WAY, data),
        lambda data: qavg.threshold(ONE_WAY, data, by="educ"),
        lambda data: qavg.flqr("y ~ 1 | firm", data, curves=["x", "z", "educ"]),
        lambda data: rq(ONE_WAY, data).to_r(),
    ],
)
def test_other_methods_refuse_the_bar(call):
    with pytest.raises(FormulaError, match=r"no fixed effects.*factor\(firm\)"):
        call(panel())


def test_bands_are_refused():
    fit = rq(ONE_WAY, panel())
    for band in (fit.predict_band, fit.bootstrap(3).predict_band):
        with pytest.raises(ArgumentError, match="conf_int"):
            band()
