"""Each kind of error, and what follows from it, against its formula written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from qavg import anova, rq
from tests.cases import clusters_in_order, despite_doubts, sample
from tests.oracles import bandwidth, highs, kernel_width, loss

F = "y ~ a + b"
N = 121
TAU = 0.3
DATA = sample(N).assign(id=np.arange(N) // 4, w=np.linspace(0.4, 3, N), one=1.0)
X = DATA[["one", "a", "b"]].to_numpy()
Y = DATA.y.to_numpy()
W = DATA.w.to_numpy()
KINDS = [{"se": kind} for kind in ("nid", "iid", "ker", "hac")]
KINDS += [{"se": "cluster", "cluster": DATA.id.to_numpy()}]
KINDS += [{"se": "boot", "boot": kind} for kind in ("pairs", "wild", "exponential")]


def name_of(kind):
    return kind.get("boot", kind["se"])


def kernel(resid, tau, rule="hall-sheather"):
    scale = min(resid.std(ddof=1), stats.iqr(resid) / 1.34)
    return stats.norm.pdf(resid, scale=kernel_width(N, tau, rule) * scale)


def residuals(tau):
    resid = Y - X @ highs(X, Y, tau)
    return np.where(np.abs(resid) < 1e-9, 0, resid)


@pytest.mark.parametrize("kind", [*KINDS, {"se": "auto"}], ids=name_of)
@despite_doubts
def test_the_scale_of_the_weights_does_not_matter(kind):
    small, large = (rq(F, DATA, TAU, weights=weights, **kind) for weights in (W, 1000 * W))
    assert_allclose(small.conf_int(), large.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("kind", [{"se": se} for se in ("nid", "iid", "ker", "rank")], ids=name_of)
@despite_doubts
def test_weights_act_as_factors_on_the_rows_as_in_r(kind):
    weighted = rq(F, DATA, TAU, weights="w", **kind)
    multiplied = rq(W * Y, W[:, None] * X, TAU, intercept=False, **kind)
    assert_allclose(weighted.conf_int(), multiplied.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS, ids=name_of)
def test_every_column_of_the_table_follows_from_the_covariance(kind):
    fit = rq(F + " + c", DATA, TAU, **kind)
    law = stats.t(30 if "cluster" in kind else N - 4)
    b, error = fit.params, np.sqrt(np.diag(fit.cov_params()))
    margin = law.ppf(0.9) * error
    expected = [b, error, b / error, 2 * law.sf(abs(b / error)), b - margin, b + margin]
    assert_allclose(fit.tidy(0.2).iloc[:, 2:].T, expected)
    shown = fit.summary(0.2).tables[0][1]
    assert_allclose(shown.astype(float).T, expected, atol=5e-4)
    assert list(shown.columns[-2:]) == ["[0.1", "0.9]"]

    row = np.array([1, 2, -1, 0.5])
    margin = law.ppf(0.85) * np.sqrt(row @ fit.cov_params() @ row)
    band = fit.predict_band({"a": 2, "b": -1, "c": 0.5}, alpha=0.3)
    assert_allclose(band.iloc[0], row @ b + np.array([0, -margin, margin]))

    test = anova(rq("y ~ a", DATA, TAU, **kind), fit).iloc[0]
    statistic = b[2:] @ np.linalg.solve(fit.cov_params().iloc[2:, 2:], b[2:]) / 2
    df = law.args[0]
    assert_allclose(test, [statistic, 2, df, stats.f.sf(statistic, 2, df)])


def test_the_measures_of_fit_with_weights():
    fit = rq(F, DATA.sort_values("y").assign(w=W), TAU, weights="w")
    y = np.sort(Y)
    plain = min(loss(y - level, TAU, W) for level in y)
    llf = N * (np.log(TAU * (1 - TAU)) - 1 - np.log(fit.objective / N))
    expected = {
        "Sum of weights": W.sum(),
        "Check loss": loss(fit.resid, TAU, W),
        "Pseudo R-squared": 1 - fit.objective / plain,
        "AIC": 2 * 3 - 2 * llf,
        "BIC": np.log(N) * 3 - 2 * llf,
    }
    facts = dict(fit.summary().facts)
    assert {name: float(facts[name]) for name in expected} == pytest.approx(expected)
    assert (fit.llf, fit.df_model, fit.df_resid) == pytest.approx((llf, 2, N - 3))
    assert rq("y ~ 0 + a + b", DATA).df_model == 2


def draw_coefficients(scheme, groups, random):
    labels = clusters_in_order(Y, groups)
    count = len(labels)
    if scheme == "pairs":
        drawn = labels[random.integers(count, size=count - (count < N))]  # of clusters, one fewer
        rows = np.concatenate([np.flatnonzero(groups == group) for group in drawn])
        return highs(X[rows], Y[rows], TAU)
    places = np.argsort(labels)[groups]
    if scheme == "exponential":
        return highs(X, Y, TAU, random.exponential(size=count)[places])
    resid = residuals(TAU)  # Feng, He and Hu (2011), with their correction for small samples
    leverage = np.diag(X @ np.linalg.pinv(X))
    sizes = np.abs(resid + leverage * (TAU - (resid < 0)) / kernel(resid, TAU).mean())
    factors = np.where(random.random(N)[places] < TAU, -2 * TAU, 2 * (1 - TAU))
    return highs(X, Y - resid + factors * sizes, TAU)


@pytest.mark.parametrize(
    ("scheme", "cluster"),
    [
        ("pairs", None),
        ("wild", None),
        ("exponential", None),
        ("pairs", "id"),
        ("exponential", "id"),
    ],
)
def test_a_bootstrap_equals_a_plain_loop(scheme, cluster):
    groups = np.arange(N) if cluster is None else DATA.id.to_numpy()
    generators = [np.random.default_rng([7, draw]) for draw in range(12)]
    expected = np.cov(
        [draw_coefficients(scheme, groups, each) for each in generators], rowvar=False
    )
    options = {"se": "boot", "boot": scheme, "cluster": cluster, "draws": 12, "seed": 7}
    assert_allclose(rq(F, DATA, TAU, **options).cov_params(), expected, rtol=1e-6)
    assert_allclose(rq(F, DATA, TAU).with_se(**options).cov_params(), expected, rtol=1e-6)


def cluster_influence(tau, rule):
    resid = residuals(tau)
    c = kernel_width(N, tau, rule) * stats.median_abs_deviation(resid)
    bread = np.linalg.inv(X.T * (np.abs(resid) <= c) @ X / (2 * c))
    scores = pd.DataFrame(X * (tau - (resid <= 0))[:, None])
    return scores.groupby(DATA.id).sum().to_numpy() @ bread


def hac_influence(tau, rule):
    resid = residuals(tau)
    scores = X * (tau - (resid <= 0))[:, None]
    return (scores - scores.mean(axis=0)) @ np.linalg.inv(X.T * kernel(resid, tau, rule) @ X)


@pytest.mark.parametrize("rule", ["hall-sheather", "bofinger", "chamberlain"])
@pytest.mark.parametrize("kind", ["cluster", "hac"])
def test_equal_slopes_use_the_covariance_between_quantiles(kind, rule):
    if kind == "cluster":
        options, influence, df = {"cluster": "id"}, cluster_influence, 30
        pairs = np.eye(31) * 31 / 30
    else:
        options, influence, df = {"lags": 2}, hac_influence, 2 * N - 2
        apart = np.abs(np.subtract.outer(range(N), range(N)))
        pairs = np.maximum(1 - apart / 3, 0) * N / (N - 3)
    fits = rq(F, DATA, [TAU, 0.6]).with_se(kind, bandwidth=rule, **options)
    change = (fits.params[0.6] - fits.params[TAU])[1:]
    moves = (influence(0.6, rule) - influence(TAU, rule))[:, 1:]
    statistic = change @ np.linalg.solve(moves.T @ pairs @ moves, change) / 2
    assert_allclose(anova(fits).iloc[0], [statistic, 2, df, stats.f.sf(statistic, 2, df)])


def lags_of(fit):
    return int(dict(fit.summary().facts)["Standard errors"].split("(")[1].split()[0])


@pytest.fixture(scope="module")
def persistent():
    """The intercept's scores are persistent, and those of a, which changes sign, are not."""
    data = sample(1500)
    return data.assign(a=data.a - data.a.mean(), y=data.b.rolling(12, min_periods=1).mean())


def test_andrews_rule_weighs_the_scores_of_several_columns(persistent):
    fit = rq("y ~ a", persistent, TAU, se="hac")
    columns = np.column_stack([np.ones(1500), persistent.a / persistent.a.std(ddof=0)])
    scores = columns * (TAU - (fit.resid <= 0)).to_numpy()[:, None]
    scores -= scores.mean(axis=0)
    rho = (scores[1:] * scores[:-1]).sum(axis=0) / (scores**2).sum(axis=0)
    variance = scores.var(axis=0) * (1 - rho**2)  # of the autoregressions' shocks
    above = np.sum(4 * rho**2 * variance**2 / ((1 - rho) ** 6 * (1 + rho) ** 2))
    alpha = above / np.sum(variance**2 / (1 - rho) ** 4)  # Andrews (1991), equation 6.4
    assert lags_of(fit) == np.ceil(1.1447 * (alpha * 1500) ** (1 / 3))


def test_a_test_across_quantiles_takes_the_most_lags_of_any(persistent):
    fits = rq("y ~ a", persistent, [0.03, 0.5], se="hac")
    assert lags_of(fits[0.03]) != lags_of(fits[0.5])
    assert_allclose(anova(fits), anova(fits.with_se("hac", lags=max(map(lags_of, fits)))))


@pytest.mark.parametrize(("n", "tau"), [(N, TAU), (30, 0.04)])
@despite_doubts
def test_iid_errors_follow_from_a_median_line_through_the_nearest_residuals(n, tau):
    fit = rq(F, DATA[:n], tau, se="iid")
    h = bandwidth(n, tau)
    ranks = 4 + np.arange(max(4, int(np.ceil(n * h))) + 1)  # past the three zero residuals
    nearest = np.sort(fit.resid.sort_values(key=abs).to_numpy()[ranks - 1])
    sparsity = rq(nearest, ranks / (n - 3)).params.iloc[1]
    expected = tau * (1 - tau) * sparsity**2 * np.linalg.inv(X[:n].T @ X[:n])
    assert_allclose(fit.cov_params(), expected)
