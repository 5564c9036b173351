"""`rq` with instruments, against plain regressions, least squares and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import chi2

import qavg
from qavg import rq
from qavg.exceptions import (
    ArgumentError,
    DataError,
    FormulaError,
    InferenceError,
    InferenceWarning,
    RankWarning,
)
from tests.methods.effects.cases import table
from tests.saving.cases import again

ONE = "y ~ x | dose ~ z1"


def gap(data, effects, instruments, tau, controls="x", bar="", **options):
    """The coefficients of the first stage's fitted values, in a plain fit of the rest of y."""
    rest = data.y - data[effects.index] @ effects
    dummies = f" + C({bar})" if bar else ""
    weights = data[options["weights"]] if options else 1.0
    fitted = {
        f"hat{place}": smf.wls(
            f"{name} ~ {controls} + {instruments}{dummies}", data, weights=weights
        )
        .fit()
        .fittedvalues
        for place, name in enumerate(effects.index)
    }
    formula = f"rest ~ {controls} + {' + '.join(fitted)}" + (f" | {bar}" if bar else "")
    return rq(formula, data.assign(rest=rest, **fitted), tau, **options).params


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("endogenous", "instruments", "bar"),
    [
        ("dose", "z1", ""),
        ("dose", "z1 + z2 + g", ""),
        ("took", "z", "firm"),
        ("dose + other", "z1 + z2", ""),
    ],
)
def test_the_estimate_zeroes_the_instruments_coefficients(endogenous, instruments, bar, seed):
    data = table(seed=seed)
    formula = " | ".join(filter(None, ["y ~ x", bar, f"{endogenous} ~ {instruments}"]))
    fit = rq(formula, data, 0.4, weights="w")
    effects = fit.params[endogenous.split(" + ")]
    plain = gap(data, effects, instruments, 0.4, bar=bar, weights="w")
    np.testing.assert_allclose(plain.filter(like="hat"), 0, atol=1e-8)
    assert plain["x"] == pytest.approx(fit.params["x"])


def test_a_regressor_that_is_its_own_instrument_gives_the_plain_fit():
    data = table().assign(copy=lambda rows: 2 * rows.dose)
    fit = rq("y ~ x | dose ~ copy", data, 0.3, se="ker")
    plain = rq("y ~ x + dose", data, 0.3)
    np.testing.assert_allclose(fit.params, plain.params)
    assert not fit.is_weak


def test_statas_sandwich_by_hand():
    data = table(2000)
    fit = rq(ONE, data, 0.3, se="ker", kernel="gaussian")
    resid = fit.resid.to_numpy()
    quartiles = np.quantile(resid, [0.25, 0.75], method="inverted_cdf")
    width = 0.9 * min(resid.std(ddof=1), np.ptp(quartiles) / 1.349) * 2000 ** (-1 / 5)
    density = np.exp(-((resid / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
    Z, R = (np.column_stack([np.ones(2000), data.x, data[name]]) for name in ("z1", "dose"))
    bread = np.linalg.inv((Z.T * density) @ R)
    np.testing.assert_allclose(fit.cov_params(), 0.21 * bread @ Z.T @ Z @ bread.T, rtol=1e-4)


def test_the_first_stage_is_the_robust_f_of_least_squares():
    data = table()
    ols = smf.ols("dose ~ x + z1", data).fit(cov_type="HC1")
    assert rq(ONE, data).first_stage.F["dose"] == pytest.approx(ols.tvalues["z1"] ** 2)
    ols = ols.model.fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    clustered = rq(ONE, data).with_se("cluster", cluster="firm").first_stage.F["dose"]
    assert clustered == pytest.approx(ols.tvalues["z1"] ** 2, rel=0.01)


def test_the_confidence_set_is_where_a_plain_test_accepts():
    data = table(3000, strength=0.2)
    ((lower, upper),) = rq(ONE, data).confidence_set().to_numpy()
    for end in (lower, upper):
        t = rq("rest ~ x + z1", data.assign(rest=data.y - end * data.dose)).tvalues["z1"]
        assert t**2 == pytest.approx(chi2.ppf(0.95, 1), rel=0.35)


def test_an_irrelevant_instrument_leaves_the_effect_unbounded():
    data = table().assign(noise=lambda rows: smf.ols("z2 ~ x + dose", rows).fit().resid)
    fits = rq("y ~ x | dose ~ I(noise + dose / 100)", data, [0.4, 0.6])
    fit = fits[0.4]
    assert fit.is_weak
    assert fit.conf_int().loc["dose"].tolist() == [-np.inf, np.inf]
    assert "too weak for t intervals" in str(fit.summary())
    assert fits.sup_test().pvalue["dose"] > 0.05
    assert fits.sup_test("constant").pvalue["dose"] > 0.05
    assert np.isfinite(fits.plot(terms="dose")[0].collections[0].get_paths()[0].vertices).all()
    assert "[-inf, inf]" in str(qavg.coefficient_table(fit))
    with pytest.warns(InferenceWarning, match="weak"):
        fits.bootstrap(5)
    with pytest.raises(InferenceError, match="weak"):
        fits.difference(0.6, 0.4)
    with pytest.raises(InferenceError, match="weak"):
        fit.wald_test("dose = 0")
    with pytest.warns(InferenceWarning, match="weak"):
        assert np.isfinite(fit.with_se("ker").conf_int()).all(axis=None)


@pytest.mark.parametrize(
    "formula", [ONE, "y ~ x | dose ~ z1 + z", "y ~ x | dose + other ~ z1 + z2"]
)
def test_weak_intervals_agree_with_their_tests_and_survive_saving(formula):
    fit = rq(formula, table(strength=0.22))
    assert fit.is_weak
    loaded = again(fit, levels=None)
    for name, (lower, upper) in fit.conf_int(0.3).iterrows():
        for end in (lower, upper):
            for model in (fit, loaded):
                test = model.t_test(f"{name} = {end!r}").tidy(0.3)
                assert test.p_value[0] == pytest.approx(0.3, abs=0.02)
                assert test[["lower", "upper"]].iloc[0].tolist() == pytest.approx([lower, upper])
    pd.testing.assert_frame_equal(loaded.conf_int(0.3), fit.conf_int(0.3))


def test_several_roots_are_reported():
    """The instrument moves d up in one part of the sample, and down in another that lies apart."""
    random = np.random.default_rng(0)
    z = np.arange(6000) % 2
    u = random.random(6000)
    # The median of y - a d is 0 where z is 0. Where z is 1, it is the middle one of three lines.
    kind = (3 * u).astype(int)
    d = z * np.array([1.0, -1.0, 0.3])[kind]
    y = z * np.array([2.0, 2.0, -4.0])[kind] + random.normal(size=6000) / 10
    fit = rq("y ~ 1 | d ~ z", pd.DataFrame({"y": y, "d": d, "z": z}))
    np.testing.assert_allclose(np.sort(fit.roots.d), [-40 / 3, -2, 2], atol=0.15)
    assert fit.roots.d[0] == fit.params["d"]
    assert "several roots" in str(fit.summary())
    assert len(fit.confidence_set()) == 3


def test_an_equation_without_a_root_is_reported():
    """Few take the treatment, so no effect can close the gap between the arms' medians."""
    data = table().assign(
        took=lambda rows: rows.z * (rows.firm < 4), y=lambda rows: rows.y + 9 * rows.z
    )
    with pytest.warns(InferenceWarning, match="no root"):
        fit = rq("y ~ 1 | took ~ z", data)
    assert fit.roots.empty
    assert fit.conf_int().upper["took"] == np.inf


def test_predictions_need_no_instrument():
    data = table()
    fit = rq("y ~ x + offset(d) | firm | dose ~ log(z1 + 9) + g", data)
    new = data[["x", "d", "dose", "firm"]]
    np.testing.assert_allclose(again(fit, levels=None).predict(new), data.y - fit.resid, atol=1e-9)


def test_the_dot_leaves_out_the_instruments():
    data = table()[["y", "x", "dose", "z1"]]
    expected = rq(ONE, data).params
    for formula in ("y ~ . | dose ~ z1", "y ~ dose + x | dose ~ z1 + x"):
        pd.testing.assert_series_equal(rq(formula, data).params, expected)


def test_a_repeated_instrument_is_dropped():
    data = table()
    with pytest.warns(RankWarning, match="instruments are constant or depend"):
        fit = rq("y ~ x | dose ~ z1 + I(2 * z1 + x)", data)
    np.testing.assert_allclose(fit.tidy().lower, rq(ONE, data).tidy().lower)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x | dose + other ~ z1", {}, DataError, "cannot identify"),
        ("y ~ x | dose ~ I(2 * x)", {}, DataError, "cannot identify"),
        ("y ~ x | firm | dose ~ stratum", {}, DataError, "cannot identify"),
        ("y ~ x | firm | stratum ~ z1", {}, DataError, "endogenous 'stratum'"),
        ("y ~ 1 | dose + other + d ~ z + z1 + z2", {}, FormulaError, "one or two"),
        ("y ~ x | dose ~ x", {}, FormulaError, "no instrument"),
        ("y ~ x | dose ~ dose", {}, FormulaError, "its own instrument"),
        ("y ~ x | dose ~ y", {}, FormulaError, "response"),
        ("y ~ x | dose ~ z1 | firm", {}, FormulaError, "come before"),
        ("y ~ x | dose ~ .", {}, FormulaError, "name each"),
        ("y ~ dose ~ z1", {}, FormulaError, "follow a bar"),
        ("y ~ qss(x) | dose ~ z1", {}, FormulaError, "instruments"),
        (ONE, {"se": "nid"}, ArgumentError, "instruments"),
        (ONE, {"tau": "all"}, ArgumentError, "instruments"),
        (ONE, {"constraints": "x > 0"}, ArgumentError, "instruments"),
        (ONE, {"half_life": 9, "time": "year", "by": "firm"}, ArgumentError, "instruments"),
        ("y ~ x | firm | dose ~ z1", {"jackknife": True}, ArgumentError, "instruments"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        rq(formula, table(), **options)


def test_other_functions_refuse_instruments():
    data = table()
    for call in (qavg.csa, qavg.uqr, lambda *given: qavg.holdout(rq, *given, train_size=0.8)):
        with pytest.raises(FormulaError, match="only rq and qte"):
            call(ONE, data)
    with pytest.raises(ArgumentError, match="instruments"):
        qavg.anova(rq(ONE, data, [0.3, 0.6]))


def test_an_exact_fit_has_no_errors():
    fit = rq(ONE, table().assign(y=lambda rows: rows.x + 2 * rows.dose))
    np.testing.assert_allclose(fit.params, [0, 1, 2], atol=1e-12)
    with pytest.warns(InferenceWarning, match="exact"):
        assert fit.bse.isna().all()
    assert "exact" in str(fit.summary())


@pytest.mark.parametrize(("count", "is_weak"), [(2, False), (12, True)])
def test_many_instruments_need_a_larger_f(count, is_weak):
    """Each instrument has an F of about 80."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(8000, count))).add_prefix("z")
    formula = f"y ~ 1 | d ~ {' + '.join(data)}"
    data["d"] = data.sum(axis=1) / 10 + random.normal(size=8000)
    assert rq(formula, data.assign(y=data.d + random.normal(size=8000))).is_weak == is_weak
