"""No fit depends on how far out one response lies, so no choice among fits may."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qavg import check_loss, csa, flqr, jma, lasso, screen, threshold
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
