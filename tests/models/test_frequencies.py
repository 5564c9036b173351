"""With whole weights, every number that a fit reports is that of the repeated rows."""

from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import csa, jma, lasso, qpcor, rq, screen, threshold
from tests.cases import METHODS, sample, with_extras

F = "y ~ a + b + c + g"
TAU = 0.3371
DATA = with_extras(sample(45, seed=2))
# Heavier where y is high, so that an unweighted summary is far off.
TIMES = np.where(DATA.y > DATA.y.quantile(0.6), 4, 1) + DATA.index % 2
REPEATED = DATA.loc[DATA.index.repeat(TIMES)]
TABLES = ["params", "cv_loss", "size_weights", "path", "params_path", "loss_profile", "slope"]
NUMBERS = ["objective", "shift", "alpha", "prsquared", "gamma"]
COUNTING_ROWS = ["Rows used", "AIC", "BIC", "Sum of weights"]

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


def assert_same_reports(weighted, repeated):
    ours, theirs = reported(weighted), reported(repeated)
    assert list(ours) == list(theirs)
    for name, value in ours.items():
        assert_allclose(value, theirs[name], atol=1e-8, err_msg=name)


@pytest.mark.parametrize("method", WITH_FOLDS.values(), ids=WITH_FOLDS)
def test_a_method_with_folds(method):
    weighted = method(F, DATA, TAU, weights=TIMES, cv=folds(DATA))
    repeated = method(F, REPEATED, TAU, cv=folds(REPEATED))
    assert_same_reports(weighted, repeated)
    assert_allclose(weighted.cv_predictions[REPEATED.index], repeated.cv_predictions)


@pytest.mark.parametrize("method", WITHOUT_FOLDS.values(), ids=WITHOUT_FOLDS)
def test_a_method_without_folds(method):
    assert_same_reports(method(F, DATA, TAU, weights=TIMES), method(F, REPEATED, TAU))


def test_tied_responses():
    fits = [
        jma("I(y > 2) ~ g", data, 0.5, models=["g"], cv=folds(data), weights=weights)
        for data, weights in ((DATA, TIMES), (REPEATED, None))
    ]
    assert (fits[0].cv_predictions == (DATA.y > 2)).any()
    assert_same_reports(*fits)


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
