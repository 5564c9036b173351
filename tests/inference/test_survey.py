"""Sampling weights, copies of rows, strata and replicates."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import crq, holdout, jma, lasso, rq, screen
from qavg.exceptions import ArgumentError, DataError, InferenceError
from qavg.sklearn import RQRegressor
from tests.cases import despite_doubts
from tests.oracles import highs

R = 12
NAMES = [f"r{place}" for place in range(R)]


def survey(seed=0):
    """Ten strata far apart, each with clusters labelled 0 to 3."""
    random = np.random.default_rng(seed)
    stratum, psu = np.divmod(np.arange(400) // 10, 4)
    x = random.normal(size=400)
    y = x + stratum + random.normal(size=400)
    return pd.DataFrame(
        {"y": y, "x": x, "stratum": stratum, "psu": psu, "w": random.integers(100, 900, 400)}
    )


def replicated():
    data = survey()[["y", "x", "w"]]
    factors = np.random.default_rng(1).choice([0.5, 1.5], size=(400, R))
    return data.join(pd.DataFrame(factors * data.w.to_numpy()[:, None], columns=NAMES))


@despite_doubts
@pytest.mark.filterwarnings("ignore:The groups have")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        *(("y ~ x", {"se": se}) for se in ("auto", "nid", "iid", "ker", "rank", "boot")),
        ("y ~ x", {"weights": "w"}),
        ("y ~ x", {"cluster": "cell", "se": "cluster"}),
        ("y ~ x | cell", {}),
        ("y ~ x + qss(w, lambda=500)", {}),
    ],
)
def test_frequency_weights_are_copies_in_every_kind_of_error(formula, options):
    data = survey().assign(f=np.resize([1, 0, 3, 2], 400), cell=np.arange(400) // 10)
    counted = rq(formula, data, 0.43, freq_weights="f", **options)
    copied = rq(formula, data.loc[data.index.repeat(data.f)].reset_index(), 0.43, **options)
    assert_allclose(counted.conf_int(), copied.conf_int(), rtol=1e-6)
    assert counted.df_resid == copied.df_resid
    assert counted.bic == pytest.approx(copied.bic, abs=1e-6) or "weights" in options


def test_the_bootstrap_draws_copies_one_by_one():
    data = survey().assign(f=9)
    counted, plain = (
        rq("y ~ x", data, freq_weights=f).bootstrap().params.std() for f in ("f", None)
    )
    assert_allclose(counted / plain, 1 / 3, rtol=0.4)


def test_frequency_weights_must_be_counts():
    with pytest.raises(DataError, match="copies of each row.*weights="):
        rq("y ~ x", survey(), freq_weights=np.full(400, 1.5))
    with pytest.raises(InferenceError, match="too many"):
        rq("y ~ x", survey(), freq_weights=np.full(400, 10**9)).t_test("x")


def test_scikit_learns_whole_weights_are_copies():
    data = survey()
    times = np.resize([1, 3, 2], 400)
    estimator = RQRegressor().fit(data[["x"]], data.y, sample_weight=times)
    assert estimator.result_.df_resid == times.sum() - 2


@pytest.mark.parametrize("method", [screen, lasso, partial(jma, criterion="bic")])
def test_unequal_survey_weights_select_little_noise(method):
    chosen = []
    for seed in range(8):
        random = np.random.default_rng(seed)
        data = pd.DataFrame(random.normal(size=(300, 20))).add_prefix("x")
        data["y"] = 2 * data.x0 + random.normal(size=300)
        fit = method("y ~ .", data, weights=np.ceil(1000 * np.exp(random.normal(size=300))))
        chosen.append(np.count_nonzero(fit.params.drop("Intercept")))
    assert 1 <= np.mean(chosen) < 2.5


@pytest.mark.parametrize("se", ["auto", "boot", "cluster"])
@pytest.mark.parametrize("cluster", ["psu", None])
def test_errors_within_strata_are_near_the_true_spread(se, cluster):
    weights = survey().w
    fits = [
        rq("y ~ x", survey(seed), weights=weights, strata="stratum", cluster=cluster, se=se)
        for seed in range(300)
    ]
    spread = np.std([fit.params["Intercept"] for fit in fits])
    error = np.mean([fit.bse["Intercept"] for fit in fits[:25]])
    # A quantile's bootstrap errs on the wide side where strata are this far apart.
    assert 0.9 * spread < error < 1.4 * spread
    assert error < 0.8 * rq("y ~ x", survey(), weights=weights).bse["Intercept"]
    if se != "auto":
        assert fits[0].t_test("x").df_resid == (40 if cluster else 400) - 10


def test_the_labels_of_clusters_may_repeat_between_strata():
    data = survey()
    distinct = data.assign(psu=100 - 4 * data.stratum - data.psu).sample(frac=1, random_state=0)
    one, other = (
        rq("y ~ .", own, weights="w", strata="stratum", cluster="psu") for own in (data, distinct)
    )
    assert list(one.params.index) == ["Intercept", "x"]
    assert_allclose(one.conf_int(), other.conf_int())
    assert_allclose(one.bootstrap().params.std(), one.bse)
    assert "40 clusters, 10 strata" in str(one.summary())


def test_a_stratum_of_one_cluster_is_named_as_the_cause():
    data = survey().query("stratum > 0 or psu == 0")
    with pytest.raises(InferenceError, match="In 1 of the strata there is a single cluster.*Merge"):
        rq("y ~ x", data, strata="stratum", cluster="psu").t_test("x")


@pytest.mark.parametrize("scale", [4 / R, np.linspace(0.2, 0.5, R)])
def test_replicates_give_their_scaled_squared_deviations(scale):
    data = replicated()
    X = np.column_stack([np.ones(400), data.x])
    each = np.array([highs(X, data.y.to_numpy(), 0.37, data[name].to_numpy()) for name in NAMES])
    deviations = each - each.mean(axis=0)
    fit = rq("y ~ .", data, 0.37, weights="w", replicates=NAMES, replicate_scale=scale)
    assert_allclose(fit.cov_params(), (deviations.T * scale) @ deviations, rtol=1e-6)
    assert_allclose(fit.bootstrap().params, each, rtol=1e-6)
    assert_allclose(fit.bootstrap().summary().tables[0][1]["std dev"], fit.bse, rtol=0.05)
    for table in (data[NAMES], data[NAMES].to_numpy(), data.columns[3:]):
        given = rq("y ~ x", data, 0.37, weights="w", replicates=table, replicate_scale=scale)
        assert given.bse.equals(fit.bse)


def test_replicates_follow_the_rows_that_are_dropped():
    data = replicated()
    data.loc[::7, ["x", "r0"]] = np.nan
    fit = partial(rq, "y ~ x", weights="w", replicates=NAMES, replicate_scale=4 / R)
    assert_allclose(fit(data).bse, fit(data.dropna()).bse)
    method = partial(rq, weights="w", replicates=NAMES, replicate_scale=4 / R)
    assert (
        holdout({"rq": method}, "y ~ .", replicated(), train_size=300, repeats=2).summary()
        is not None
    )


def test_a_censored_fit_takes_a_surveys_design():
    options = {"weights": "w", "replicates": NAMES, "replicate_scale": 4 / R}
    nothing_censored = crq("y ~ x", replicated(), 0.37, right=99, **options)
    assert_allclose(nothing_censored.bse, rq("y ~ x", replicated(), 0.37, **options).bse, rtol=1e-6)
    stratified = crq("y ~ x", survey(), 0.37, right=99, strata="stratum", draws=20)
    assert_allclose(
        stratified.bse, rq("y ~ x", survey(), 0.37, strata="stratum", draws=20).bse, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"replicate_scale": None}, ArgumentError, "needs replicate_scale"),
        ({"replicate_scale": [1, 2]}, ArgumentError, "one for each of the 12"),
        ({"replicates": None}, ArgumentError, "no effect"),
        ({"replicates": "r0"}, ArgumentError, "a list of columns"),
        ({"se": "nid"}, ArgumentError, "no effect"),
        ({"draws": 50}, ArgumentError, "no effect"),
        ({"cluster": "w"}, ArgumentError, "no effect"),
        ({"weights": None}, DataError, "do not vary around"),
        (
            {"replicates": np.random.default_rng(0).choice([0.5, 1.5], (400, R))},
            DataError,
            "only factors",
        ),
        ({"replicates": -np.ones((400, R))}, DataError, "negative"),
    ],
)
def test_replicates_that_cannot_work_are_refused(options, error, message):
    given = {"weights": "w", "replicates": NAMES, "replicate_scale": 4 / R} | options
    with pytest.raises(error, match=message):
        rq("y ~ x", replicated(), **given)
