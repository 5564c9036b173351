import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm, t

from qavg import anova, rq
from qavg.exceptions import ArgumentError, InferenceError, InferenceWarning, RankWarning
from tests.cases import despite_doubts, sample
from tests.oracles import kernel_width

F = "y ~ a + b"
KINDS = [
    {"se": "auto"},
    {"se": "auto", "cluster": "id"},
    {"se": "nid"},
    {"se": "iid"},
    {"se": "ker", "bandwidth": "bofinger"},
    {"se": "iid", "kernel": "epanechnikov"},
    {"se": "ker", "kernel": "epanechnikov", "bandwidth": "chamberlain"},
    {"se": "hac"},
    {"se": "cluster", "cluster": "id"},
    {"se": "boot", "cluster": "id"},
    *({"se": "boot", "boot": kind} for kind in ("pairs", "wild", "exponential")),
]


@pytest.fixture(scope="module")
def data():
    return sample(401).assign(id=np.arange(401) // 4, w=np.linspace(0.5, 2, 401))


@pytest.mark.parametrize("kind", [*KINDS, {"se": "rank"}], ids=str)
def test_rescaling_rescales_the_intervals(data, kind):
    plain = rq(F, data, 0.3, weights="w", **kind).conf_int()
    scaled = rq(
        F, data.assign(y=data.y * 1e-9, a=data.a * 1e6), 0.3, weights="w", **kind
    ).conf_int()
    assert_allclose(scaled.mul([1e9, 1e15, 1e9], axis=0), plain, rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_every_kind_nears_the_true_standard_error(kind):
    data = sample(12_000).assign(id=np.arange(12_000) // 4)
    fit = rq(F + " + g", data, **kind)
    assert_allclose(fit.bse[["a", "b"]], 0.5 / norm.pdf(0) / np.sqrt(12_000), rtol=0.25)
    pd.testing.assert_series_equal(
        rq(F + " + g", data, n_jobs=1).with_se(**kind).bse, fit.bse, rtol=0, atol=0
    )


def test_cluster_and_hac_follow_their_formulas(data):
    fit = rq(F, data, 0.3)
    X, r = np.column_stack([np.ones(401), data[["a", "b"]]]), fit.resid
    scores = X * (0.3 - (r <= 0)).to_numpy()[:, None]
    c = kernel_width(401, 0.3) * (r - r.median()).abs().median()
    bread = np.linalg.inv(X.T * (r.abs() <= c).to_numpy() @ X / (2 * c))
    sums = pd.DataFrame(scores).groupby(data.id).sum().to_numpy()
    assert_allclose(
        fit.with_se("cluster", cluster="id").cov_params(), 1.01 * bread @ sums.T @ sums @ bread
    )
    c = kernel_width(401, 0.3) * min(r.std(), (r.quantile(0.75) - r.quantile(0.25)) / 1.34)
    bread, scores = np.linalg.inv(X.T * norm.pdf(r, scale=c) @ X), scores - scores.mean(axis=0)
    bartlett = np.maximum(1 - np.abs(np.subtract.outer(range(401), range(401))) / 4, 0)
    assert_allclose(
        fit.with_se("hac", lags=3).cov_params(),
        401 / 398 * bread @ scores.T @ bartlett @ scores @ bread,
    )


@pytest.mark.parametrize(("run", "n"), [(10, 2000), (50, 5000)])
def test_hac_takes_its_lags_from_andrews_rule(run, n):
    """The scores of a square wave's median have the autocorrelation 1 - 2 / run."""
    y = np.resize(np.repeat([1.0, -1.0], run), n) * np.linspace(1, 2, n)
    rho = 1 - 2 / run + 1 / n  # the last run has no change after it
    alpha = 4 * rho**2 / ((1 - rho) * (1 + rho)) ** 2  # Andrews (1991), equation 6.4
    lags = int(np.ceil(1.1447 * (alpha * n) ** (1 / 3)))
    fit = rq("y ~ 1", {"y": y}, se="hac")
    assert dict(fit.summary().facts)["Standard errors"] == f"hac ({lags} lags)"
    assert_allclose(fit.bse, fit.with_se("hac", lags=lags).bse)


def test_tests_and_bands_follow_from_the_covariance(data):
    fit = rq(F + " + g", data, 0.3, se="nid")
    V, b = fit.cov_params(), fit.params
    assert_allclose(fit.pvalues, 2 * t.sf((b / np.sqrt(np.diag(V))).abs(), 396))
    R = np.array([[0, 1, 2, 0, 0], [0, 0, 0, 0, 1]])
    gap = R @ b - [0.1, 0]
    test = fit.wald_test("a = 0.1 - 2 * b, g[T.w] = 0")
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(R @ V @ R.T, gap) / 2)
    assert anova(rq(F, data, 0.3), fit).statistic.item() == pytest.approx(
        fit.wald_test(["g[T.v]", "g[T.w]"]).statistic
    )
    band = fit.predict_band({"a": 0, "b": 0, "g": "u"}, alpha=0.1)
    assert_allclose(band[["lower", "upper"]].iloc[0], fit.conf_int(0.1).iloc[0])
    assert fit.prsquared == pytest.approx(
        smf.quantreg(F + " + g", data).fit(q=0.3).prsquared, abs=1e-3
    )


@pytest.mark.parametrize("kind", KINDS, ids=str)
@despite_doubts
def test_equal_slopes_are_told_from_unequal_ones(kind):
    statistics = []
    for seed in range(30):
        data = sample(300, seed).assign(id=np.arange(300) // 3)
        data["y"] = data.b + (3 + data.a.clip(-2, 2)) * data.c
        statistics.append(anova(rq(F, data, [0.25, 0.5, 0.75], **kind), joint=False).statistic)
    mean = pd.concat(statistics, axis=1).mean(axis=1)
    assert mean["a"] > 5
    assert mean["b"] == pytest.approx(1, abs=3 / np.sqrt(30))  # F(2, many) has mean and sd 1


def test_a_fits_clusters_carry_over_to_its_bootstraps(data):
    doubled = data.iloc[np.arange(401) // 4]
    fit = rq(F, doubled.assign(id=data.id.to_numpy()).set_index("id"), se="cluster", cluster="id")
    assert fit.with_se("boot").bse.equals(fit.with_se("boot", cluster="id").bse)
    assert_allclose(fit.bootstrap(400).params.std(), fit.with_se("boot", draws=400).bse)
    with pytest.raises(ArgumentError, match="for 95%, write alpha=0.05"):
        fit.conf_int(0.95)


def test_anova_refuses_what_it_cannot_compare(data):
    with pytest.raises(ArgumentError, match="not nested"):
        anova(rq("y ~ c", data), rq(F, data))
    with pytest.raises(ArgumentError, match="share their response"):
        anova(rq("y ~ a", data[1:]), rq(F, data))
    with pytest.raises(InferenceError, match="singular"):
        rq(F, data).wald_test("a = 0, 2 * a = 0")
    with pytest.raises(ArgumentError, match="cannot be read"):
        rq(F, data).wald_test("q = 0")


def test_a_dependent_column_is_named_and_gets_nan(data):
    with pytest.warns(RankWarning, match="'twice', 'flat'"):
        fit = rq("y ~ a + twice + flat + b", data.assign(twice=2 * data.a, flat=5))
    assert_allclose(fit.bse, rq(F, data).bse.reindex(fit.params.index))
    assert list(fit.params.isna()) == [False, False, True, True, False]


def test_a_tie_is_broken_downwards_and_mentioned_once():
    fit = rq("y ~ 1", {"y": [1, 2, 3, 4]})
    assert fit.params.item() == 2
    assert str(fit.summary()).count("not unique") == 1


def test_an_exact_fit_has_exact_coefficients_and_a_note():
    fit = rq("y ~ x", {"x": np.arange(30.0), "y": 1 + 2 * np.arange(30.0)})
    assert list(fit.params) == [1, 2]
    assert "The fit is exact" in str(fit.summary())


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (6, {"se": "iid"}, "needs 5 rows off the fitted plane.*se='boot'"),
        (3, {}, "exact"),
        (60, {"se": "hac", "lags": 60}, "lower it"),
        (60, {"se": "rank"}, "conf_int"),
    ],
)
def test_missing_standard_errors_come_with_a_cause_and_a_remedy(data, rows, options, message):
    with pytest.warns(InferenceWarning, match=message):
        assert rq(F, data.head(rows), **options).bse.isna().all()


@despite_doubts
def test_a_singular_hessian_names_a_kind_that_works(data):
    fit = rq(
        "y ~ a + rare",
        data.assign(rare=data.index == 0, a=data.a.where(data.index > 0, 0), y=data.y.round() // 9),
        se="nid",
    )
    with pytest.warns(InferenceWarning, match="singular.*se='rank'"):
        assert fit.bse.isna().all()
    assert fit.with_se("rank").conf_int().notna().all(axis=None)
    with pytest.raises(InferenceError, match="one cluster.*se='nid'"):
        rq(F, data, se="cluster", cluster=np.ones(401))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@despite_doubts
def test_an_extreme_quantile_has_finite_standard_errors(data, kind):
    assert np.isfinite(rq(F, data.head(200), 0.01, **kind).bse).all()


@pytest.mark.filterwarnings("ignore::qavg.exceptions.InferenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_choose_the_iid_errors_of_tied_responses(seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(300, 4)).round()
    y = (X[:, 0] + X[:, 1] + random.standard_t(3, 300)).round()
    errors = rq(y, X, se="iid").bse
    for scale in (0.1, 3.0, 7e5):
        assert_allclose(rq(y * scale, X, se="iid").bse / scale, errors, rtol=1e-8)
