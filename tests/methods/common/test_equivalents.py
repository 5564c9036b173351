"""Two ways to pose one problem give the same value of every number that a fit reports."""

from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import csa, jma, lasso, qpcor, rq, screen, threshold
from tests.cases import METHODS, despite_doubts, sample, with_extras

F = "y ~ a + b + c + g"
SHIFTED = "I(y - known) ~ a + b + c + g"
TAU = 0.3371
DATA = with_extras(sample(45, seed=2))
# Heavier where y is high, so that an unweighted summary is far off.
TIMES = np.where(DATA.y > DATA.y.quantile(0.6), 4, 1) + DATA.index % 2
REPEATED = DATA.loc[DATA.index.repeat(TIMES)]
TABLES = ["params", "cv_loss", "size_weights", "path", "params_path", "loss_profile", "slope"]
NUMBERS = ["objective", "shift", "alpha", "prsquared", "gamma"]
COUNTING_ROWS = ["Rows used", "AIC", "BIC", "Sum of weights", "Observations"]

WITH_FOLDS = {
    "csa": partial(csa, calibrate=True),
    "csa average": METHODS["csa average"],
    "jma": partial(jma, models="all", calibrate=True),
    "jma cv": partial(jma, models="all", criterion="cv"),
    "jma qric": partial(jma, criterion="qric", order="correlation"),
    "jma sbic": partial(jma, criterion="sbic"),
    "lasso": partial(lasso, calibrate=True),
    "lasso cv": partial(lasso, alpha="cv"),
    "flqr": METHODS["flqr"],
    "flqr bic": partial(METHODS["flqr"], center="bic", d=1),
}
WITHOUT_FOLDS = {
    "rq": rq,
    "screen": screen,
    "qpcs": METHODS["qpcs"],
    "threshold": partial(threshold, by="z", criterion="saic"),
    "grid": partial(threshold, by="y", criterion="qric", grid=[0.3, 0.5, 0.7]),
}
WITHOUT_FOLDS |= {
    name: lambda f, d, _, name=name, **more: threshold(f, d, by="z", criterion=name, **more)
    for name in ("amma", "mma", "sbic")
}
EVERY = WITH_FOLDS | WITHOUT_FOLDS
every_method = pytest.mark.parametrize("method", EVERY.values(), ids=EVERY)
both_tails = pytest.mark.parametrize("tau", [TAU, 0.8113])


def folds(data):
    """Three folds that keep a row's copies together."""
    group = data.index % 3
    return [(np.flatnonzero(group != k), np.flatnonzero(group == k)) for k in range(3)]


def reported(fit):
    found = {name: getattr(fit, name) for name in TABLES + NUMBERS if hasattr(fit, name)}
    if hasattr(fit, "candidates"):
        found["candidates"] = fit.candidates.drop(columns=["n_low", "n_high"], errors="ignore")
    if hasattr(fit, "importance"):
        found["importance"] = fit.importance().sort_index()
    facts = fit.summary().facts
    found |= {k: v for k, v in facts if isinstance(v, Real) and k not in COUNTING_ROWS}
    return {
        name: value.select_dtypes("number") if isinstance(value, pd.DataFrame) else value
        for name, value in found.items()
    }


def assert_same_reports(one, other, skip=()):
    ours, theirs = reported(one), reported(other)
    assert list(ours) == list(theirs)
    for name in set(ours) - set(skip):
        assert_allclose(ours[name], theirs[name], atol=1e-8, err_msg=name)


@both_tails
@pytest.mark.parametrize("method", WITH_FOLDS.values(), ids=WITH_FOLDS)
def test_frequency_weights_are_repeated_rows_within_folds(method, tau):
    weighted = method(F, DATA, tau, freq_weights=TIMES, cv=folds(DATA))
    repeated = method(F, REPEATED, tau, cv=folds(REPEATED))
    assert_same_reports(weighted, repeated)
    assert_allclose(weighted.cv_predictions[REPEATED.index], repeated.cv_predictions)


@both_tails
@pytest.mark.parametrize("method", WITHOUT_FOLDS.values(), ids=WITHOUT_FOLDS)
def test_frequency_weights_are_repeated_rows(method, tau):
    assert_same_reports(method(F, DATA, tau, freq_weights=TIMES), method(F, REPEATED, tau))


@every_method
def test_fractional_weights_have_no_scale(method):
    small, large = (method(F, DATA, TAU, weights=TIMES * unit) for unit in (0.013, 17.3))
    assert_same_reports(small, large, skip=["objective", "Check loss", "Squared error"])
    assert_allclose(small.cv_predictions, large.cv_predictions, atol=1e-9)


@every_method
def test_an_offset_is_a_change_of_the_response(method):
    data = DATA.assign(known=9 * DATA.c)
    fit, plain = method(F + " + offset(known)", data, TAU), method(SHIFTED, data, TAU)
    assert_same_reports(fit, plain)
    assert_allclose(fit.cv_predictions, plain.cv_predictions + data.known, atol=1e-9)


@pytest.mark.parametrize("se", ["nid", "iid", "ker", "rank", "boot", "hac"])
def test_an_offset_changes_no_interval(se):
    data = DATA.assign(known=9 * DATA.z)
    fit, plain = (rq(f, data, TAU, se=se) for f in ("y ~ a + offset(known)", "I(y - known) ~ a"))
    assert_allclose(fit.conf_int(), plain.conf_int())


@pytest.mark.parametrize("tau", [0.02, 0.2])
@pytest.mark.parametrize("se", ["nid", "ker"])
@despite_doubts
def test_an_upper_tail_has_the_errors_of_the_mirrored_lower_one(se, tau):
    data = sample(151)
    upper = rq("I(-y) ~ a", data, 1 - tau, se=se)
    assert_allclose(upper.bse, rq("y ~ a", data, tau, se=se).bse, rtol=1e-6)


@pytest.mark.parametrize("name", ["rq", "csa", "jma", "lasso", "screen", "amma", "threshold"])
def test_any_constant_column_serves_as_the_intercept(name):
    X = DATA[["a", "b", "z"]]
    own = EVERY[name](DATA.y, X.assign(five=5.0), TAU)
    assert_allclose(own.fittedvalues, EVERY[name](DATA.y, X, TAU).fittedvalues, atol=1e-9)


@pytest.mark.parametrize("tau", [0.3, 0.5, 0.7])
def test_tied_responses_count_as_part_of_a_violation(tau):
    fits = [
        jma("round(y / 4) ~ g", data, tau, models=["1"], cv=folds(data), weights=weights)
        for data, weights in ((DATA, TIMES), (REPEATED, None))
    ]
    assert_same_reports(*fits)
    gaps = (REPEATED.y / 4).round() - fits[1].cv_predictions
    assert (gaps == 0).any()
    expected = np.clip(tau, (gaps < 0).mean(), (gaps <= 0).mean())
    assert dict(fits[0].summary().facts)["CV violation rate"] == pytest.approx(expected)


def test_partial_correlations():
    weighted = qpcor(F, DATA, [TAU, 0.8113], given="a", weights=TIMES)
    assert_allclose(weighted, qpcor(F, REPEATED, [TAU, 0.8113], given="a"))


@pytest.mark.parametrize("criterion", ["jma", "cv", "aic", "qric"])
def test_weights_can_turn_a_choice(criterion):
    first = DATA.index < 12
    data = DATA.assign(y=np.where(first, DATA.c, DATA.a) + DATA.z / 100)
    for weights, best in [(None, "a"), (np.where(first, 20.5, 1), "c")]:
        run = partial(jma, "y ~ a + c", data, weights=weights, criterion=criterion)
        assert run(models=["a", "c"]).model_weights.idxmax() == best
        assert run(order="correlation").model_weights.index[1] == best
