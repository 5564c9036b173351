"""No fit depends on how far out one response lies, so no choice among fits may."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import check_loss, csa, flqr, jma, lasso, rq, screen, threshold
from qavg.core.loss import gross_excess

CHOICES = {
    "screen": screen,
    "screen, then": partial(screen, then="jma"),
    "lasso": lasso,
    "lasso by cv": partial(lasso, alpha="cv"),
    "csa": csa,
    "csa average": partial(csa, select="average"),
    "by correlation": partial(jma, order="correlation"),
    "threshold": partial(threshold, by="z", criterion="sbic", grid=[0.4, 0.5, 0.6]),
    "flqr": lambda formula, data, tau: flqr(
        "y ~ 1", data, tau, curves=[f"x{j}" for j in range(6)], center="bic", smooth=False
    ),
} | {name: partial(jma, criterion=name) for name in ("jma", "qric", "cv", "aic", "bic", "saic")}


def linear(n=1150):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(n, 6))).add_prefix("x")
    y = data.iloc[:, :5] @ np.array([30, 10, 3, 1, 1]) + 0.5 * random.normal(size=n)
    return data.assign(y=y, z=random.normal(size=n))


@pytest.mark.parametrize("method", CHOICES.values(), ids=CHOICES)
@pytest.mark.parametrize(("tau", "sign"), [(0.5, 1), (0.25, -1)])
def test_a_gross_outlier_sways_no_choice(method, tau, sign):
    train, test = linear()[:150], linear()[150:]
    formula = (
        "y ~ x5 + x4 + x3 + x2 + x1 + x0" if method is CHOICES["by correlation"] else "y ~ . - z"
    )
    clean, far, farther = (
        method(formula, train.assign(y=train.y.mask(train.index == 3, value)), tau).predict(test)
        for value in (train.y[3], sign * 9999, sign * 1e10)
    )
    assert_allclose(farther, far, atol=1e-3)
    assert check_loss(test.y, far, tau) < 1.1 * check_loss(test.y, clean, tau)


@pytest.mark.parametrize("draw", ["normal", "laplace", "exponential", "logistic"])
def test_ordinary_errors_have_no_gross_outlier(draw):
    random = np.random.default_rng(0)
    for n in (50, 500, 5000):
        assert not any(gross_excess(getattr(random, draw)(size=n)).any() for _ in range(20))


FLEXIBLE = {
    "threshold": partial(threshold, "y ~ x", by="z"),
    "by bic": partial(threshold, "y ~ x", by="z", criterion="bic"),
    "every threshold": partial(threshold, "y ~ x", by="z", gamma="average", criterion="bic"),
    "smooth": partial(rq, "y ~ x + qss(z)"),
}


@pytest.mark.parametrize("method", FLEXIBLE.values(), ids=FLEXIBLE)
@pytest.mark.parametrize(("tau", "sign"), [(0.05, -1), (0.9, 1)])
def test_no_regime_or_bend_is_chosen_to_reach_an_outlier(method, tau, sign):
    """The outlier has the largest z, where a small regime or one bend can reach it."""
    x, z, noise = np.random.default_rng(0).normal(size=(3, 1200))
    data = pd.DataFrame({"x": x, "z": z, "y": x + np.abs(z) + noise})
    train, test = data[:200], data[200:]
    is_last = train.z == train.z.max()
    clean, far, farther = (
        method(train.assign(y=train.y.mask(is_last, value)), tau).predict(test)
        for value in (train.y, sign * 9999, sign * 1e7)
    )
    assert_allclose(farther, far, atol=1e-3)
    assert check_loss(test.y, far, tau) < 1.5 * check_loss(test.y, clean, tau)


@pytest.mark.parametrize("shape", ["level", "slope", "spread", "some rows"])
def test_a_small_regime_that_lies_far_out_is_still_found(shape):
    random = np.random.default_rng(0)
    z = np.linspace(0, 1, 400)
    noise = random.normal(size=400)
    far = {
        "level": 1000,
        "slope": 10**4 * (z - 0.92),
        "spread": 1000 * np.abs(noise),
        "some rows": 1000 * (np.arange(400) % 3 == 0),
    }
    data = pd.DataFrame({"z": z, "y": noise + (z > 0.92) * far[shape]})
    assert threshold("y ~ z", data, 0.9, by="z").gamma == pytest.approx(0.92, abs=0.02)


def test_an_outlier_that_every_fit_follows_leaves_all_thresholds():
    data = pd.DataFrame({"z": np.arange(30.0), "y": np.append(np.sin(np.arange(29)), -9999)})
    fit = threshold("y ~ 1", data, 0.01, by="z")
    assert fit.fittedvalues.iloc[-1] == pytest.approx(-9999)
    assert len(fit.loss_profile) == 25
    assert fit.cv_predictions.notna().all()


@pytest.mark.parametrize("seed", range(4))
def test_the_threshold_is_the_best_of_those_that_leave_the_outlier_alone(seed):
    z, y = np.random.default_rng(seed).normal(size=(2, 150))
    y[np.argsort(z)[-4]] = -9999
    data = pd.DataFrame({"z": z, "y": y})
    losses = {}
    for gamma in np.sort(z)[2:-3]:
        fits = [rq("y ~ 1", part, 0.05) for _, part in data.groupby(z <= gamma)]
        if min(fit.params.item() for fit in fits) > -9999:
            losses[gamma] = sum(fit.objective for fit in fits)
    fit = threshold("y ~ 1", data, 0.05, by="z")
    assert fit.gamma == min(losses, key=losses.get)
    assert list(fit.loss_profile.index) == list(losses)
    assert fit.cv_predictions.min() > -10
    assert "Gross outliers among the responses: 1" in str(fit.summary())
