"""Properties that hold for every method, on random data."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import LeaveOneOut

from qavg import csa, jma, lasso, rq, screen, tar
from tests.cases import METHODS, sample, with_extras

F = "y ~ a + b + c"
# Contiguous folds depend on the order of the rows, by design.
ORDERLESS = METHODS | {"flqr": partial(METHODS["flqr"], cv="loo")}
WITHOUT_FOLDS = {
    "rq": rq,
    "csa": partial(csa, k=2),
    "screen": screen,
    "qpcs": METHODS["qpcs"],
    "lasso": lasso,
    "auto": METHODS["auto"],
    "flqr": partial(METHODS["flqr"], criterion="sbic"),
    "threshold": partial(METHODS["threshold"], criterion="qric"),
    "mean threshold": lambda formula, data, _, **more: METHODS["threshold"](
        formula, data, None, **more
    ),
} | {name: partial(jma, criterion=name, order="correlation") for name in ("qric", "saic", "bic")}
few = settings(max_examples=max(settings().max_examples // 12, 5))
cases = given(seed=st.integers(0, 10**6), tau=st.sampled_from([0.13, 0.47, 0.83]))


@pytest.mark.parametrize("method", ORDERLESS.values(), ids=ORDERLESS)
@few
@cases
def test_row_order_changes_nothing(method, seed, tau):
    data = with_extras(sample(41, seed))
    data = data.assign(a=data.a.round(), y=data.y.round())  # with ties
    plain, shuffled = method(F, data, tau), method(F, data.sample(frac=1, random_state=seed), tau)
    assert_allclose(shuffled.params, plain.params, atol=1e-8)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@few
@cases
def test_rescaling_and_shifting_carry_through(method, seed, tau):
    data = with_extras(sample(41, seed))
    moved = data.assign(y=1e3 * data.y - 5e4, a=1e-4 * data.a + 1, b=-7 * data.b, z=data.z + 9)
    expected = 1e3 * method(F, data, tau).fittedvalues - 5e4
    assert_allclose(method(F, moved, tau).fittedvalues, expected, rtol=1e-9)


# A partial correlation counts an interpolated row as above the plane, so only a screen that is
# told to take every term is symmetric.
MIRRORED = {name: m for name, m in METHODS.items() if "screen" not in name and name != "qpcs"}
MIRRORED["screen"] = partial(screen, size=3)
del MIRRORED["auto"]  # its centre is the lower median of a bag with an even number of rows


@pytest.mark.parametrize("method", MIRRORED.values(), ids=MIRRORED)
@few
@given(seed=st.integers(0, 10**6), tau=st.sampled_from([0.1337, 0.4711]))
def test_mirroring_the_response_mirrors_the_fit(method, seed, tau):
    data = with_extras(sample(41, seed))
    mirrored = method(F, data.assign(y=-data.y), 1 - tau)
    assert_allclose(-mirrored.fittedvalues, method(F, data, tau).fittedvalues, atol=1e-8)


@pytest.mark.parametrize("method", WITHOUT_FOLDS.values(), ids=WITHOUT_FOLDS)
@few
@cases
def test_frequency_weights_equal_repeated_rows(method, seed, tau):
    data, times = with_extras(sample(41, seed)), np.random.default_rng(seed).integers(0, 4, 41)
    weighted, repeated = (
        method(F, data, tau, freq_weights=times),
        method(F, data.loc[data.index.repeat(times)], tau),
    )
    assert_allclose(weighted.predict(data), repeated.predict(data), atol=1e-7)
    assert weighted.objective == pytest.approx(repeated.objective)


HELD = {
    "rq": rq,
    "csa": partial(csa, k=2),
    "jma": partial(jma, models=["a + b"]),
    "screen": partial(screen, size=2),
    "qpcs": partial(screen, size=2, method="qpcs"),
    "screen then csa": partial(screen, size=2, then=partial(csa, k=1)),
    "lasso": partial(lasso, alpha=0.05),
    "threshold": partial(METHODS["threshold"], models=["a"]),
}


@pytest.mark.parametrize("method", HELD.values(), ids=HELD)
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("tau", "weight"), [(0.5, 1), (0.27, 2)])
def test_left_out_predictions_equal_a_fit_without_the_row(method, tied, tau, weight):
    data = with_extras(sample(30)).assign(w=np.resize([1, weight, 1], 30))
    method = partial(method, weights="w")
    if tied:
        data[["a", "b", "c", "y"]] = data[["a", "b", "c", "y"]].round().clip(-1, 1)
    cold = [method(F, data.drop(i), tau).predict(data.loc[[i]]).item() for i in data.index]
    assert_allclose(method(F, data, tau).cv_predictions, cold, atol=1e-9)


@pytest.mark.parametrize("method", [csa, jma, lasso, METHODS["flqr"]])
def test_a_splitter_that_leaves_one_out_equals_loo(method):
    data = with_extras(sample(25))
    fast, slow = method(F, data, cv="loo"), method(F, data, cv=LeaveOneOut())
    assert_allclose(slow.cv_predictions, fast.cv_predictions, atol=1e-9)


@few
@given(seed=st.integers(0, 10**6), tau=st.sampled_from([None, 0.4711]))
def test_tar_follows_the_scale_of_its_series(seed, tau):
    y = np.random.default_rng(seed).normal(size=70).cumsum()
    plain, moved = tar(y, tau, max_lag=3), tar(5 * y + 1e3, tau, max_lag=3, n_jobs=1)
    assert_allclose(moved.forecast(2), 5 * plain.forecast(2) + 1e3, rtol=1e-8)
