"""`qss` terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import qavg
from qavg import anova, holdout, rq
from qavg.exceptions import ArgumentError, DataError, FormulaError, InferenceWarning, RankWarning
from qavg.solver.programmes import smooth as programme
from tests.cases import METHODS, with_extras
from tests.oracles import highs_smooths, loss

CONSTRAINTS = ["N", "I", "D", "V", "C", "VI", "VD", "CI", "CD"]
VARIABLES = {
    "even": lambda random, n: random.uniform(0, 10, n),
    "few": lambda random, n: random.permutation(n) % 7.0,
    "skewed": lambda random, n: random.lognormal(0, 2, n),
    "nearly tied": lambda random, n: random.integers(0, 9, (n, 2)) @ [0.1, 0.1],
}
F = "y ~ qss(x, lambda=1) + u"


def curved(n=200, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.uniform(0, 6, n), "z": random.uniform(0, 6, n)})
    data = data.assign(u=random.normal(size=n), firm=np.arange(n) % 25)
    return data.assign(y=np.sin(data.x) + data.u + random.normal(size=n) / 3)


def penalised(fit):
    return fit.objective + fit.penalty


def slopes(fit, x):
    x = np.unique(x)
    return np.diff(fit.predict({"x": x, "u": 0 * x})) / np.diff(x)


smooth = st.tuples(
    st.sampled_from(list(VARIABLES)),
    st.sampled_from([0.002, 0.1, 1, 10, 1e7]),
    st.sampled_from(CONSTRAINTS),
)


@given(st.integers(0, 10_000), st.lists(smooth, min_size=1, max_size=2), st.booleans())
def test_the_penalised_loss_is_the_least_in_any_order_of_rows(seed, asked, tied):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"u": np.arange(50) % 2, "w": random.choice([1, 0.5 + seed % 2], 50)})
    data["y"] = data.u + random.normal(size=50) / 2
    formula, smooths = "y ~ u", []
    for place, (kind, penalty, constraint) in enumerate(asked):
        x = data[f"x{place}"] = VARIABLES[kind](random, 50)
        data["y"] += np.sin(5 * x / x.max())
        formula += f" + qss(x{place}, lambda={penalty}, constraint='{constraint}')"
        smooths.append((x, penalty * data.w.mean(), constraint))
    data["y"] = data.y.round(0 if tied else 12)
    tau = random.choice([0.05, 0.5, 0.8])
    fit, turned = (rq(formula, rows, tau, weights="w") for rows in (data, data.iloc[::-1]))
    X = np.column_stack([np.ones(50), data.u])
    least = highs_smooths(X, data.y, tau, smooths, data.w.to_numpy())
    assert penalised(fit) == pytest.approx(least, rel=1e-8)
    assert fit.objective == pytest.approx(loss(data.y - fit.predict(data), tau, data.w), abs=1e-8)
    assert_allclose(turned.predict(data), fit.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("penalty", [0, 0.3])
def test_predictions_keep_the_constraint_and_give_the_penalty(constraint, penalty):
    data = curved(80)
    formula = f"y ~ qss(x, '{constraint}', {penalty})"
    fit = rq(formula, data, 0.3)
    least = highs_smooths(np.ones((80, 1)), data.y, 0.3, [(data.x.to_numpy(), penalty, constraint)])
    assert penalised(fit) == pytest.approx(least, abs=1e-8)
    own = slopes(fit, [-3, *data.x, 9])
    assert fit.penalty == pytest.approx(penalty / 2 * np.abs(np.diff(own)).sum(), abs=1e-8)
    signed = {"I": own, "D": -own, "V": np.diff(own), "C": -np.diff(own), "N": np.zeros(1)}
    assert all(signed[letter].min() > -1e-8 for letter in constraint)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.filterwarnings("ignore:A few clusters hold")
def test_both_solvers_agree_with_effects(monkeypatch, tied):
    data = curved(250).assign(y=lambda rows: rows.y.round(0 if tied else 12))
    terms = "y ~ u + qss(x, lambda=0.5) + qss(z, lambda=0.2, constraint='I')"
    dummies = rq(terms + " + factor(firm)", data)
    monkeypatch.setattr(programme, "_SMALL", 0)
    monkeypatch.setattr(programme, "_SMALL_WITH_TIES", 0)
    bar = rq(terms + " | firm", data)
    assert penalised(bar) == pytest.approx(penalised(dummies), rel=1e-10)
    assert_allclose(bar.predict(data), dummies.fittedvalues, atol=1e-8)
    assert list(bar.params.index) == ["u"]
    assert bar.fixed_effects["firm"].iloc[0] == pytest.approx(dummies.params["Intercept"])
    assert 0.5 < bar.bse["u"] / dummies.bse["u"] < 2


def test_counts_end_on_the_optimum():
    data = curved(400).assign(y=lambda rows: (rows.y - rows.u).round())
    fit = rq("y ~ qss(x, lambda=0.3)", data)
    least = highs_smooths(np.ones((400, 1)), data.y, 0.5, [(data.x.to_numpy(), 0.3, "N")])
    assert penalised(fit) == pytest.approx(least, rel=1e-9)


def test_a_constant_response_needs_no_search():
    assert_allclose(rq("y ~ qss(x) + u", curved().assign(y=3.0)).fittedvalues, 3)


def test_the_degrees_of_freedom_are_the_rows_that_are_met():
    fit = rq("y ~ qss(x, lambda=0.3) + qss(z, 'I', 0.1) + u", curved(), 0.3)
    assert fit.edf == (fit.resid == 0).sum() == 2 + fit.smooths.edf.sum() == 1 + fit.df_model
    assert fit.bic == pytest.approx(np.log(200) * fit.edf - 2 * fit.llf)
    line = rq("y ~ qss(x, lambda=1e9) + u", curved())
    assert_allclose(line.fittedvalues, rq("y ~ x + u", curved()).fittedvalues)
    assert (line.edf, line.penalty) == (3, 0)


def test_the_chosen_lambdas_have_about_the_least_bic():
    data = curved()
    fit = rq("y ~ qss(x) + qss(z) + u", data)
    formula = "y ~ qss(x, lambda={}) + qss(z, lambda={}) + u"
    grid = [(x, z) for x in 2.0 ** np.arange(-4, 6) for z in (0.3, 3, 30, 300)]
    one_more_knot = np.log(200)  # the criterion jumps by this much between nearby lambdas
    assert fit.bic < min(rq(formula.format(*pair), data).bic for pair in grid) + one_more_knot
    assert fit.smooths.edf["z"] < fit.smooths.edf["x"]
    assert_allclose(rq(formula.format(*fit.smooths["lambda"]), data).resid, fit.resid, atol=1e-9)


@pytest.mark.parametrize("waves", [8, 11, 15])
def test_the_search_finds_many_waves(waves):
    data = curved(1200).assign(y=lambda rows: np.sin(waves * rows.x) + rows.u / 2)
    fit = rq("y ~ qss(x)", data)
    assert (fit.fittedvalues - np.sin(waves * data.x)).std() < 0.3  # a line leaves 0.7


def test_units_do_not_change_the_choice():
    data = curved(120).assign(x=lambda rows: (rows.x * 1000).round(), w=np.arange(120) % 2 + 1)
    plain = rq("y ~ qss(x) + u", data, weights="w")
    moved = rq("y ~ qss(x) + u", data.assign(x=data.x * 60 + 1.7e9, y=data.y * 1e-6), weights="w")
    assert_allclose(moved.fittedvalues * 1e6, plain.fittedvalues, atol=1e-7)
    heavier = rq("y ~ qss(x) + u", data, weights=data.w * 100)
    assert_allclose(heavier.fittedvalues, plain.fittedvalues, atol=1e-9)


def test_neither_a_wild_response_nor_copies_of_rows_ruin_the_choice():
    data = curved(120)
    plain = rq("y ~ qss(x) + u", data)
    wild = rq("y ~ qss(x) + u", data.assign(y=data.y.mask(data.index == 5, 9999)))
    assert (wild.fittedvalues - plain.fittedvalues).abs().mean() < 0.1
    assert rq("y ~ qss(x) + u", pd.concat([data] * 3)).edf <= 3 + 120 / 4


def test_the_common_options():
    data = curved().drop(columns="firm")
    fading = 0.5 ** (np.arange(200)[::-1] / 80)
    rescaled = rq(f"y ~ qss(x, lambda={1 / fading.mean()}) + u", data, weights=fading)
    assert_allclose(rq(F, data, half_life=80).resid, rescaled.resid, atol=1e-9)
    assert_allclose(
        rq(F + " + offset(z)", data).resid, rq("I(y - z)" + F[1:], data).resid, atol=1e-9
    )
    gaps = data.assign(x=data.x.mask(data.x == data.x.min()))
    fit = rq(F, gaps)
    assert_allclose(fit.params, rq(F, gaps.dropna()).params)
    assert fit.predict(gaps).isna().sum() == fit.predict_band(gaps).lower.isna().sum() == 1


@pytest.mark.filterwarnings("ignore:A smooth has too few rows")  # at tau = 0.02
def test_the_common_result():
    data = curved()
    fit = rq(F, data, 0.3)
    assert list(fit.params.index) == ["Intercept", "u"]
    assert fit.predict({"x": [data.x.min()], "u": [0]}).item() == pytest.approx(fit.params.iloc[0])
    assert 1 < loss(data.y - fit.cv_predictions, 0.3) / fit.objective < 1.3
    interval = fit.predict_interval(level=0.8)
    assert 0.75 < data.y.between(interval.lower, interval.upper).mean() < 0.92
    assert pickle.loads(pickle.dumps(fit)).predict(data).equals(fit.predict(data))
    assert "Smooths" in str(fit.summary())
    assert fit.plot()[0].has_data()
    methods, formulas = rq, {"smooth": F, "line": "y ~ x + u"}
    scores = holdout(methods, formulas, data, train_size=150, repeats=3).scores
    assert scores.loss["smooth"] < 0.8 * scores.loss["line"]

    fits = rq(F, data, [0.3, 0.02])
    assert_allclose(fits[0.3].resid, fit.resid)
    assert fits.df_resid.tolist() == [200 - each.edf for each in fits]
    assert "Smooths: edf" in str(fits.summary())
    assert fits.plot()[0].has_data()


def test_a_draw_keeps_the_scale_of_lambda():
    data = curved(100)
    plain = rq(F, data).bootstrap(4).params
    scaled = rq(F, data, weights=np.full(100, 0.25)).bootstrap(4).params
    assert_allclose(scaled, plain)


@pytest.mark.parametrize("se", ["ker", "nid", "iid", "hac", "boot"])
def test_errors_of_a_straight_smooth_are_those_of_a_line(se):
    data = curved()
    fit, line = (rq(f"y ~ u + {x}", data).with_se(se) for x in ("qss(x, lambda=1e9)", "x"))
    assert_allclose(fit.bse["u"], line.bse["u"], rtol=1e-6)
    assert_allclose(fit.predict_band(), line.predict_band(), rtol=1e-6, atol=1e-9)
    columns = ["estimate", "std_error"]
    assert_allclose(fit.marginal_effects()[columns], line.marginal_effects()[columns], rtol=1e-6)
    curve = fit.curve()
    distance = np.abs(curve.index - data.x.mean())
    assert_allclose(
        curve.upper - curve.lower, np.ptp(line.conf_int().loc["x"]) * distance, rtol=1e-6
    )


def test_the_band_covers_and_the_mean_slope_is_the_curve_s():
    data = curved(1500)
    fit = rq("y ~ qss(x) + u", data)
    curve = fit.curve("x")
    true = np.sin(curve.index) - np.sin(data.x).mean()
    assert ((curve.lower < true) & (true < curve.upper)).mean() > 0.85
    assert (curve.upper - curve.lower).median() < 0.25
    steps = fit.predict(data.assign(x=data.x + 1e-6)) - fit.predict(data.assign(x=data.x - 1e-6))
    effect = fit.marginal_effects(variables="x").estimate.item()
    assert effect == pytest.approx(steps.mean() / 2e-6, abs=1e-5)
    with pytest.warns(InferenceWarning, match="too few rows between its knots"):
        rq("y ~ qss(x, lambda=1e-4)", curved()).curve()


def test_a_linear_term_gives_way_to_its_smooth():
    data = curved()[["y", "x", "u"]]
    with pytest.warns(RankWarning, match="'x'"):
        fit = rq("y ~ . + qss(x, 'D', 1)", data)
    assert np.isnan(fit.params["x"])
    assert_allclose(fit.resid, rq("y ~ u + qss(x, 'D', 1)", data).resid, atol=1e-9)


def test_the_caller_s_own_function_stays_its_own():
    def qss(x):
        return x**2

    assert_allclose(
        qavg.csa("y ~ qss(x)", curved()).resid, rq("y ~ I(x^2)", curved()).resid, atol=1e-9
    )


@pytest.mark.parametrize("method", list(METHODS.values())[1:], ids=list(METHODS)[1:])
def test_other_methods_refuse(method, data):
    with pytest.raises(FormulaError, match="Only rq"):
        method("y ~ qss(a) + b", with_extras(data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ qss(x):u", "term of its own"),
        ("y ~ qss(x) * u", "term of its own"),
        ("y ~ I(2 * qss(x))", "term of its own"),
        ("qss(y) ~ x", "term of its own"),
        ("y ~ qss(cbind(x, z))", "one variable|not a number"),
        ("y ~ qss(x, 2)", "goes in lambda="),
        ("y ~ qss(x, constraint='up')", "increasing"),
        ("y ~ qss(x, lambda=-1)", "at least 0"),
        ("y ~ qss(x, Dorder=0)", "takes the arguments"),
        ("y ~ qss(0 * x)", "nothing to fit"),
        ("y ~ qss(x) + qss(2 * x)", "nothing to fit"),
        ("y ~ qss(firm) | firm", "nothing to fit"),
    ],
)
def test_formulas_that_are_refused(formula, message):
    with pytest.raises(FormulaError, match=message):
        rq(formula, curved())


def test_options_that_are_refused():
    data = curved(60)
    fit = rq(F, data)
    for call in (
        lambda: rq(F, data, se="rank"),
        lambda: fit.with_se("rank"),
        lambda: rq(F, data, method="fn"),
        lambda: rq(F + " | firm", data, jackknife=True),
        lambda: rq(F + " | firm", data, effects="location-scale"),
        lambda: anova(fit, rq("y ~ u", data)),
    ):
        with pytest.raises(ArgumentError, match="smooth"):
            call()
    with pytest.raises(DataError, match="positive lambda"):
        rq("y ~ qss(x, lambda=0) + qss(z, 'VI', 1)", data.head(15))


def test_a_fold_in_which_the_variable_is_constant_has_no_smooth(data):
    data["z"] = np.where(data.index == 59, 3.0, 0.0)
    assert rq("y ~ a + qss(z)", data).cv_predictions.notna().all()


@pytest.mark.parametrize("constraint", ["N", "I"])
@pytest.mark.parametrize("tau", [0.03, 0.95])
def test_a_line_stays_a_line_in_a_tail(tau, constraint):
    freedom = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        x = random.uniform(0, 4, 1000)
        data = {"x": x, "y": x + random.normal(size=1000)}
        freedom.append(rq(f"y ~ qss(x, constraint='{constraint}')", data, tau).smooths.edf.item())
    assert np.mean(freedom) < 1.5
