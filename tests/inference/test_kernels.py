"""Named kernels and Chamberlain's bandwidth, against Stata's output and the formulas."""

from types import SimpleNamespace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline
from statsmodels.regression.tests.results import results_quantile_regression as stata

from qavg import anova, datasets, r, rq
from qavg.core.types import Kernel
from qavg.exceptions import ArgumentError, InferenceWarning
from tests.cases import despite_doubts, sample
from tests.oracles import bandwidth, highs, kernel_width

F = "y ~ a + b"
TAU = 0.3
RULES = {"hsheather": "hall-sheather", "bofinger": "bofinger", "chamberlain": "chamberlain"}
TABLES = {f"{kernel}_{rule}": (kernel, rule) for kernel in get_args(Kernel) for rule in RULES}
# Misnamed: statsmodels itself tests it with "epa", which is Stata's epan2.
TABLES["epanechnikov_hsheather_q75"] = ("epan2", "hsheather")
LAWS = {
    "epanechnikov": stats.beta(2, 2, -np.sqrt(5), 2 * np.sqrt(5)).pdf,
    "epan2": stats.beta(2, 2, -1, 2).pdf,
    "biweight": stats.beta(3, 3, -1, 2).pdf,
    "cosine": stats.cosine(scale=1 / (2 * np.pi)).pdf,
    "gaussian": stats.norm.pdf,
    "parzen": lambda u: np.nan_to_num(2 * SPLINE(2 * u)),
    "rectangle": stats.uniform(-1, 2).pdf,
    "triangle": stats.triang(0.5, -1, 2).pdf,
}
SPLINE = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)


def columns(data):
    return np.column_stack([np.ones(len(data)), data.a, data.b])


def last_digit(printed):
    """The unit of the last of the seven digits that Stata prints."""
    return 10.0 ** np.maximum(np.floor(np.log10(np.abs(printed))) - 6, -7)


@pytest.mark.parametrize("name", TABLES)
@despite_doubts
def test_statas_table_is_matched_to_its_last_digit(name):
    theirs = getattr(stata, name)
    kernel, rule = TABLES[name]
    engel = datasets.load_engel().astype("float32")  # as Stata stores it
    options = {"se": "iid", "kernel": kernel, "bandwidth": RULES[rule]}
    fit = rq("foodexp ~ income", engel, theirs.q, **options)
    ours = fit.tidy().iloc[::-1, 2:].to_numpy()  # Stata's constant comes last
    with np.errstate(divide="ignore"):
        unit = last_digit(theirs.table)
    unit[:, 2] = 0.01
    unit[:, 3] = 0.001
    assert_allclose((ours - theirs.table) / unit, 0, atol=0.5)

    X = np.column_stack([np.ones(len(engel)), engel.income])
    expected = theirs.q * (1 - theirs.q) * theirs.sparsity**2 * np.linalg.inv(X.T @ X)
    assert_allclose(fit.cov_params(), expected, rtol=1e-10)
    assert dict(fit.summary().facts)["Standard errors"] == f"iid ({kernel})"


def quartile(values, share):
    ordered = np.sort(values)
    place = share * len(values)
    if place == int(place):
        return ordered[int(place) - 1 : int(place) + 1].mean()
    return ordered[int(place)]


def bread(data, tau, se, kernel):
    X = columns(data)
    resid = data.y.to_numpy() - X @ highs(X, data.y.to_numpy(), tau)
    scale = min(resid.std(ddof=1), (quartile(resid, 0.75) - quartile(resid, 0.25)) / 1.34)
    width = kernel_width(len(data), tau) * scale
    density = LAWS[kernel](resid / width) / width
    return np.linalg.inv(X.T * (density.mean() if se == "iid" else density) @ X)


@pytest.mark.parametrize("n", [121, 124])  # the quartiles are order statistics, or midpoints
@pytest.mark.parametrize("kernel", get_args(Kernel))
@pytest.mark.parametrize("se", ["iid", "ker"])
def test_the_covariance_within_and_between_quantiles(se, kernel, n):
    data = sample(n)
    gram = columns(data).T @ columns(data)
    low = bread(data, TAU, se, kernel)
    high = bread(data, 0.6, se, kernel)
    fits = rq(F, data, [TAU, 0.6]).with_se(se, kernel=kernel)
    assert_allclose(fits[TAU].cov_params(), TAU * (1 - TAU) * low @ gram @ low, rtol=1e-6)

    between = TAU * (1 - 0.6) * low @ gram @ high
    variance = fits[TAU].cov_params() + fits[0.6].cov_params() - between - between.T
    change = (fits.params[0.6] - fits.params[TAU])[1:]
    statistic = change @ np.linalg.solve(variance.iloc[1:, 1:], change) / 2
    assert anova(fits).statistic.item() == pytest.approx(statistic)


def test_the_standard_deviation_sets_the_width_where_tails_are_short():
    data = sample(121).assign(y=np.random.default_rng(0).uniform(size=121))
    fit = rq(F, data, TAU, se="iid", kernel="epan2")
    assert fit.resid.std() < stats.iqr(fit.resid) / 1.34
    outer = bread(data, TAU, "iid", "epan2")
    gram = columns(data).T @ columns(data)
    assert_allclose(fit.cov_params(), TAU * (1 - TAU) * outer @ gram @ outer, rtol=1e-6)


def test_nid_with_chamberlains_bandwidth():
    data = sample(301)
    X = columns(data)
    y = data.y.to_numpy()
    h = bandwidth(301, TAU, "chamberlain")
    gap = X @ (highs(X, y, TAU + h) - highs(X, y, TAU - h))
    outer = np.linalg.inv(X.T * np.where(gap > 1e-9, 2 * h / gap, 0) @ X)
    fit = rq(F, data, TAU, se="nid", bandwidth="chamberlain")
    assert_allclose(fit.cov_params(), TAU * (1 - TAU) * outer @ X.T @ X @ outer, rtol=1e-4)


@pytest.mark.parametrize("se", ["iid", "ker"])
def test_weights_act_as_factors_on_the_rows_in_any_units(se):
    data = sample(121)
    w = np.linspace(0.4, 3, 121)
    options = {"se": se, "kernel": "biweight"}
    weighted = rq(F, data, TAU, weights=1e6 * w, **options)
    multiplied = rq(w * data.y, w[:, None] * columns(data), TAU, intercept=False, **options)
    assert_allclose(weighted.bse, multiplied.bse, rtol=1e-6)


@pytest.mark.parametrize("se", ["iid", "ker"])
def test_quartiles_that_differ_by_rounding_give_no_errors(se):
    x = np.linspace(0.1, 7, 200)
    y = 0.3 * x + np.where(np.arange(200) % 5 == 2, 1.7, 0)
    fit = rq(y, x, 0.9, se=se, kernel="gaussian")
    with pytest.warns(InferenceWarning, match="Most residuals are equal"):
        assert fit.bse.isna().all()


@pytest.mark.parametrize("se", ["iid", "ker"])
@despite_doubts
def test_a_window_that_holds_only_ties_is_doubted(se):
    data = pd.DataFrame({"y": np.arange(3000) % 5, "x": np.arange(3000) % 7})
    fit = rq("y ~ x", data, se=se, kernel="epan2")
    with pytest.warns(InferenceWarning, match="Only residuals of 0"):
        assert (fit.bse > 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster": np.arange(60) // 2},
        {"se": "cluster", "cluster": np.arange(60) // 2},
        *({"se": se} for se in ("nid", "rank", "boot", "hac")),
    ],
)
def test_other_kinds_refuse_a_kernel(options):
    with pytest.raises(ArgumentError, match="`kernel` goes with"):
        rq(F, sample(60), kernel="epan2", **options)


@pytest.mark.parametrize("kernel", ["epa", "", True, ["epan2"]])
def test_an_unknown_kernel_is_refused(kernel):
    with pytest.raises(ArgumentError, match="use one of 'epanechnikov'"):
        rq(F, sample(60)).with_se("iid", kernel=kernel)


def test_anova_does_not_mix_kernels():
    data = sample(121)
    largest = rq(F, data, se="iid", kernel="epan2")
    expected = largest.tvalues["b"] ** 2
    for options in ({}, {"se": "iid", "kernel": "epan2"}):
        test = anova(rq("y ~ a", data, **options), largest)
        assert test.statistic.item() == pytest.approx(expected)
    for kernel in (None, "parzen"):
        with pytest.raises(ArgumentError, match="Give both the same"):
            anova(rq("y ~ a", data, se="iid", kernel=kernel), largest)
        with pytest.raises(ArgumentError, match="one kind of standard error"):
            anova(rq(F, data, TAU, se="iid", kernel=kernel), largest)


@pytest.mark.parametrize(
    ("options", "is_compared"),
    [
        ({"se": "iid"}, True),
        ({"se": "iid", "kernel": "epan2"}, False),
        ({"se": "ker", "kernel": "gaussian"}, False),
        ({"se": "nid", "bandwidth": "chamberlain"}, False),
    ],
)
def test_r_is_asked_only_for_errors_that_it_has(options, is_compared, monkeypatch):
    fit = rq(F, sample(121), **options)
    theirs = SimpleNamespace(coef=fit.params.to_numpy, errors=lambda *_: fit.bse.to_numpy())
    monkeypatch.setattr(r.quantreg, "refit", lambda *_: theirs)
    assert ("std err" in r.check(fit).index) == is_compared


@pytest.mark.parametrize("se", ["ker", "hac"])
def test_tied_quartiles_give_no_errors_without_a_named_kernel(se):
    x = np.linspace(0.1, 7, 200)
    fit = rq(0.3 * x + 1.7 * (np.arange(200) % 5 == 2), x, 0.9, se=se)
    with pytest.warns(InferenceWarning, match="Most residuals are equal"):
        assert fit.bse.isna().all()
