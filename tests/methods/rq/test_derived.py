"""`t_test`, `marginal_effects` and the rank test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import norm, rankdata, t

from qavg import anova, rq
from qavg.exceptions import ArgumentError, DataError, InferenceWarning, RankWarning
from tests.cases import sample


@pytest.fixture
def data():
    rows = sample(200)
    return rows.assign(
        u=np.exp(3 * rows.c), k=np.arange(200) % 4, flag=rows.c > 0, firm=np.arange(200) // 8
    )


def effects(fit, *args, **options):
    return fit.marginal_effects(*args, **options).set_index(["term", "contrast"])


def test_a_t_test_in_every_spelling(data):
    fit = rq("y ~ a + b", data, se="ker")
    row = np.array([0, 1, -2])
    effect, sd = row @ fit.params, np.sqrt(row @ fit.cov_params() @ row)
    named = pd.Series({"b": -2, "a": 1})
    for spelling in ("a - 2 * b", "a = 2 * b", ["a - 2*b = 0"], row, [row], [0, 1, -2], named):
        test = fit.t_test(spelling)
        assert_allclose([test.effect, test.sd], [[effect], [sd]])
        assert test.terms == ["a - 2 * b"]
    test = fit.t_test(([row], [4]))
    assert test.pvalue[0] == pytest.approx(2 * t.sf(abs(effect - 4) / sd, 197))
    assert test.pvalue[0] == pytest.approx(fit.wald_test("a - 2 * b = 4").pvalue)
    assert_allclose(fit.t_test("a, b").tidy(0.1).iloc[:, 2:], fit.tidy(0.1).iloc[1:, 2:])
    assert "a - 2 * b = 4" in repr(test)
    with pytest.raises(ArgumentError, match="3 columns"):
        fit.t_test([1, 2])


def test_a_t_test_has_the_fit_s_own_errors(data):
    fit = rq("y ~ a + b | firm", data)
    assert_allclose(fit.t_test(np.eye(2)).tidy().iloc[:, 2:], fit.tidy().iloc[:, 2:])
    with pytest.warns(RankWarning):
        dependent = rq("y ~ a + I(2 * a) + b", data)
    assert dependent.t_test([0, 0, 0, 1]).effect[0] == dependent.params["b"]
    with pytest.raises(ArgumentError, match="no coefficient"):
        dependent.t_test([0, 0, 1, 0])


def test_effects_are_the_derivatives_worked_by_hand(data):
    weights = np.linspace(1, 3, 200)
    fit = rq("y ~ a * b + I(a^2) + log(u) + a:flag + offset(b^2)", data, weights=weights)

    def mean(values):
        return np.average(values, weights=weights)

    flagged = fit.params.index[-1]
    of_a = f"a + {mean(data.b)} * a:b + {2 * mean(data.a)} * I(a^2) + {mean(data.flag)} * {flagged}"
    by_hand = {
        ("a", "dY/dX"): of_a,
        ("b", "dY/dX"): f"b + {mean(data.a)} * a:b",
        ("u", "dY/dX"): f"{mean(1 / data.u)} * log(u)",
        ("flag", "True - False"): f"{mean(data.a)} * {flagged}",
    }
    expected = fit.t_test(list(by_hand.values()))
    found = effects(fit).loc[list(by_hand)]
    assert_allclose(
        found.estimate, expected.effect + np.array([0, 2 * mean(data.b), 0, 0]), rtol=1e-7
    )
    assert_allclose(found.std_error, expected.sd, rtol=1e-7)


def test_effects_do_not_depend_on_how_a_model_is_written(data):
    one = effects(rq("y ~ a + I(a^2) + g * b", data, se="ker"))
    other = effects(rq("y ~ poly(a, 2) + C(g, contr.sum) / scale(b)", data, se="ker")).loc[
        one.index
    ]
    assert_allclose(other, one, rtol=1e-6, atol=1e-12)
    moved = effects(rq("y ~ poly(a, 2) + g * b", data.assign(a=data.a * 1e4 + 1.7e9)))
    assert moved.estimate["a", "dY/dX"] * 1e4 == pytest.approx(one.estimate["a", "dY/dX"], rel=1e-6)


def test_steps_get_contrasts_and_jumps_are_no_slope(data):
    fit = rq("y ~ factor(k) + I(c > 0) + relevel(g, 'v')", data)
    found = effects(fit)
    assert_allclose(found.estimate, fit.params[1:])
    assert found.index.get_level_values(1).tolist() == [
        "1 - 0",
        "2 - 0",
        "3 - 0",
        "True - False",
        "u - v",
        "w - v",
    ]
    jump = rq("y ~ k + I(k >= 2) + I(k == 1)", data)
    assert effects(jump).estimate.item() == pytest.approx(jump.params["k"])
    for term in ("floor(a)", "sqrt(k)"):
        with pytest.warns(InferenceWarning, match="no mean slope"):
            assert effects(rq(f"y ~ {term} + b", data)).estimate.isna().sum() == 1


def test_dates_and_many_levels(data):
    dated = data.assign(day=pd.date_range("2020", periods=200))
    fit = rq("y ~ I(day >= '2020-03-01') + a", dated)
    assert effects(fit).estimate["day", "True - False"] == fit.params.iloc[1]
    fit = rq("y ~ a + factor(id)", sample(1500).assign(id=np.arange(1500) // 10))
    assert_allclose(effects(fit)[["estimate", "std_error"]], fit.tidy().iloc[1:, 2:4])


def test_a_wave_over_a_long_range(data):
    hours = np.random.default_rng(0).uniform(0, 1e6, 200)
    fit = rq("y ~ sin(2 * pi * hours / 24)", data.assign(hours=hours))
    slope = np.pi / 12 * np.cos(np.pi * hours / 12).mean() * fit.params.iloc[1]
    assert effects(fit).estimate.item() == pytest.approx(slope, rel=1e-5)


def test_effects_at_new_rows_and_at_several_quantiles(data):
    fits = rq("y ~ a + I(a^2) + b", data, [0.3, 0.6])
    table = fits.marginal_effects({"a": [0, 2], "b": [0, 0]}, variables="a")
    assert table.tau.tolist() == [0.3, 0.6]
    assert_allclose(table.estimate, fits.params.loc["a"] + 2 * fits.params.loc["I(a^2)"])
    with pytest.raises(DataError, match="missing"):
        fits.marginal_effects({"a": [np.nan], "b": [0]})
    with pytest.raises(ArgumentError, match="no column that the terms use"):
        fits.marginal_effects(variables="c")


def test_effects_of_arrays_and_of_panels(data):
    for X in (data[["a", "b"]].to_numpy(), sparse.csr_array(data[["a", "b"]].to_numpy())):
        fit = rq(data.y, X)
        assert_allclose(effects(fit)[["estimate", "std_error"]], fit.tidy().iloc[1:, 2:4])
    with pytest.warns(RankWarning):
        panel = rq("y ~ a * size + b:firm | firm", data.assign(size=data.firm % 3))
    found = effects(panel).estimate.droplevel(1)
    assert found.index.tolist() == ["a", "size", "b"]
    assert np.isnan(found["size"])
    assert found["b"] == pytest.approx(panel.params["b:firm"] * data.firm.mean())


def test_rank_scores_of_one_sample_are_the_classical_ones(data):
    ranks = rankdata(data.y)
    ends = norm.pdf(norm.ppf([(ranks - 1) / 200, ranks / 200]))
    scores = {
        "wilcoxon": ((ranks - 0.5) / 200 - 0.5) * np.sqrt(12),
        "normal": 200 * (ends[0] - ends[1]),
        "sign": np.sign(ranks - 100.5),
    }
    centred = data.c - data.c.mean()
    for score, values in scores.items():
        test = anova(rq("y ~ 1", data), rq("y ~ c", data), test="rank", score=score)
        assert test.statistic.item() == pytest.approx((centred @ values) ** 2 / (centred @ centred))


@pytest.mark.parametrize("score", ["tau", "wilcoxon"])
def test_with_ties_the_rank_test_keeps_its_size_in_any_order(score):
    pvalues = []
    for seed in range(60):
        rows = sample(60, seed).assign(y=lambda own: (own.y / 4).round()).sort_values("c")
        with pytest.warns(InferenceWarning, match="tied"):
            tests = [
                anova(rq("y ~ 1", own), rq("y ~ c", own), test="rank", score=score).pvalue.item()
                for own in (rows, rows.iloc[::-1])
            ]
        assert tests[0] == pytest.approx(tests[1])
        pvalues.append(tests[0])
    assert 0.38 < np.mean(pvalues) < 0.62  # three standard errors


def test_what_the_rank_test_refuses(data):
    data = data.assign(day=range(len(data)))

    def test(small="y ~ a", large="y ~ a + b", score="tau", **options):
        anova(rq(small, data, **options), rq(large, data, **options), test="rank", score=score)

    for options in ({"cluster": "firm"}, {"se": "hac"}, {"half_life": 50, "time": "day"}):
        with pytest.raises(ArgumentError, match="independent"):
            test(**options)
    with pytest.raises(ArgumentError, match="fixed effects"):
        test("y ~ a | firm", "y ~ a + b | firm")
    with pytest.raises(ArgumentError, match="intercept"):
        test(score="normal", intercept=False)
    with pytest.raises(ArgumentError, match="not nested"):
        test("y ~ c")
    with pytest.raises(ArgumentError, match="`test` has no effect"):
        anova(rq("y ~ a", data, [0.3, 0.6]), test="rank")
    with pytest.raises(ArgumentError, match="`score` has no effect"):
        anova(rq("y ~ a", data), rq("y ~ 1", data), score="sign")
