from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qavg import coefficient_table, csa, rq
from qavg.exceptions import ArgumentError

NAME = "<b>a_b & 5% \\x{$}"


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_users_text_stays_text(data):
    fit = rq("y ~ .", data.rename(columns={"a": NAME}))
    for summary in (fit.summary(), coefficient_table({NAME: fit})):
        page = Tags(summary._repr_html_())
        assert page.tags.count("b") == 1  # the title's own
        assert NAME in page.texts
        assert (
            r"\textless{}b\textgreater{}a\_b \& 5\% \textbackslash{}x\{\$\}" in summary.as_latex()
        )


def test_the_summary_shows_the_results_own_numbers(data):
    fit = csa("y ~ .", data, 0.2)
    facts = dict(fit.summary().facts)
    plain = rq("y ~ 1", data, 0.2).objective / 60
    assert facts["CV loss"] == pytest.approx(fit.cv_loss[fit.k])
    assert facts["CV R-squared"] == pytest.approx(1 - fit.cv_loss[fit.k] / plain)
    assert facts["CV violation rate"] == pytest.approx((data.y < fit.cv_predictions).mean())
    assert max(map(len, str(fit.summary()).splitlines())) == 78


def test_quantiles_from_arithmetic_can_be_looked_up(data):
    assert list(rq("y ~ a", data, np.arange(0.1, 1, 0.2)).params.columns) == [
        0.1,
        0.3,
        0.5,
        0.7,
        0.9,
    ]


def test_a_fan_along_one_predictor_holds_the_others(data):
    fit = rq("y ~ .", data, [0.1, 0.5, 0.9])
    x, middle = fit.plot_fan(x="a").lines[-1].get_data()
    assert np.median(np.diff(middle) / np.diff(x)) == pytest.approx(fit.params.loc["a", 0.5])


def test_fits_side_by_side(data):
    one, other = rq("y ~ a", data), csa("y ~ a + b", data, [0.1, 0.9])
    table = coefficient_table({"rq": one, "csa": other}).tables[0][1]
    assert list(table.columns) == ["rq", "csa 0.1", "csa 0.9"]
    assert list(table.iloc[3]) == [f"({one.bse['a']:.4f})", "", ""]
    assert list(table.loc["b"]) == ["", *(f"{value:.4f}" for value in other.params.loc["b"])]


def test_changing_what_a_result_returns_does_not_change_it(data):
    fit = csa("y ~ .", data)
    before = fit.predict(data), fit.cv_predictions.copy()
    for values in (fit.params, fit.resid, fit.cv_predictions, fit.cv_loss):
        values.iloc[:] = 0
    new = data.copy()
    data.loc[:, "a"] = 0.0
    assert_allclose([fit.predict(new), fit.cv_predictions], before)
    assert_allclose(fit.fittedvalues, before[0])


@pytest.mark.parametrize("side", [1, -1])
def test_expected_shortfall_of_an_exponential_tail(side):
    y = side * np.log((np.arange(100_000) + 0.5) / 100_000)
    levels = 0.5 + side * (np.array([0.01, 0.025, 0.05, 0.5]) - 0.5)
    fit = rq("y ~ 1", {"y": y}, levels)
    value = fit.expected_shortfall({"x": [0]}, levels[2]).item()
    assert value == pytest.approx(side * np.sort(side * y)[:5000].mean(), rel=1e-3)
    with pytest.raises(ArgumentError, match="fits at tau and beyond"):
        fit.expected_shortfall(tau=levels[0])


@pytest.mark.parametrize("side", [1, -1])
def test_expected_shortfall_where_quantiles_cross(data, side):
    tail = 0.5 - side * np.array([0.48, 0.45, 0.4])
    fits, wider = (rq("y ~ .", data, levels) for levels in (tail, [*tail, 0.35, 0.5, 0.65]))
    far = data.assign(a=data.a * 9, c=data.c * 9)
    assert (side * fits.predict(far).diff(axis=1) < 0).any(axis=None)
    shortfall = fits.expected_shortfall(far, tail[-1])
    assert (side * (fits[tail[-1]].predict(far) - shortfall) >= 0).all()
    assert_allclose(wider.expected_shortfall(far, tail[-1]), shortfall)


@pytest.mark.parametrize(
    ("name", "shown"),
    [("σ²", r"$\sigma$$^2$"), ("x ≥ 1", r"x $\geq$ 1"), ("größe", "größe"), ("収", "U+53CE")],
)
def test_latex_needs_no_package_for_any_name(data, name, shown):
    assert shown in rq("y ~ .", data.rename(columns={"a": name})).summary().as_latex()


def test_an_interval_is_a_pair_of_calibrated_fits_with_the_same_options(data):
    tails = csa("y ~ .", data, [0.1, 0.9], k=2, max_models=3, seed=4, calibrate=True)
    interval = csa("y ~ .", data, k=2, max_models=3, seed=4).predict_interval(data, level=0.8)
    assert_allclose(interval, tails.predict(data, monotone=True))
    assert tails.plot_fan(x="a").has_data()
