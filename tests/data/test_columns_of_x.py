"""Coefficients keep the order of the columns of X, and rounding gives a column no coefficient."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from qavg import caviar, crq, csa, hinges, jma, lasso, rq, screen, threshold
from qavg.exceptions import RankWarning
from tests.saving.cases import again

RANDOM = np.random.default_rng(0)
FIRST = pd.DataFrame(RANDOM.normal(size=(120, 3)), columns=list("abc")).assign(one=2.0)
FIRST = FIRST[["one", "a", "b", "c"]]
Y = FIRST @ np.array([3, 1, -2, 0.5]) + RANDOM.normal(size=120)
LINEAR = {"rq": rq, "csa": csa, "jma": jma, "lasso": lasso, "screen": screen}
OTHERS = {
    "hinges": hinges,
    "crq": partial(crq, right=Y.max()),
    "caviar": partial(caviar, decay=0.3),
    "threshold": partial(threshold, tau=0.5, by="a", grid=[0.5]),
}
orders = pytest.mark.parametrize("order", [["a", "b", "c", "one"], ["a", "one", "b", "c"]])


@orders
@pytest.mark.parametrize("name", LINEAR | OTHERS)
def test_the_constant_stays_where_it_was(name, order):
    method = (LINEAR | OTHERS)[name]
    fit = method(Y, FIRST[order])
    assert [label.split()[0] for label in fit.params.index[:4]] == order
    assert_allclose(fit.params, method(Y, FIRST).params[fit.params.index])
    assert_allclose(fit.tidy()["estimate"], fit.params)
    assert again(fit, levels=None).params.equals(fit.params)
    if name in LINEAR:
        assert_allclose(FIRST[order].to_numpy() @ fit.params.to_numpy(), fit.fittedvalues)


@orders
def test_inference_has_that_order_too(order):
    fit, expected = rq(Y, FIRST[order]), rq(Y, FIRST)
    assert_allclose(fit.bse, expected.bse[order])
    assert_allclose(fit.conf_int(), expected.conf_int().loc[order])
    assert_allclose(fit.cov_params(), expected.cov_params().loc[order, order])
    assert_allclose(fit.bootstrap(3).params, expected.bootstrap(3).params[order])
    for model in (fit, again(fit, levels=None)):
        assert_allclose(model.t_test(np.eye(4)).sd, fit.bse)
    assert_allclose(rq(Y, FIRST[order], "all").params, rq(Y, FIRST, "all").params.loc[order])
    series, usual = (caviar(Y, X, decay=0.3) for X in (FIRST[order], FIRST))
    assert_allclose(series.bse, usual.bse[series.bse.index])


def test_a_sparse_matrix_keeps_its_order():
    X = scipy.sparse.hstack([scipy.sparse.random(900, 60, 0.03, random_state=0), np.ones((900, 1))])
    fit = rq(5 + RANDOM.normal(size=900), X.tocsr())
    assert_allclose(X @ fit.params.to_numpy(), fit.fittedvalues, atol=1e-9)


def people():
    data = pd.DataFrame({"id": np.repeat(range(40), 8), "t": np.tile(range(8), 40)})
    data["age"] = (RANDOM.uniform(20, 50, 40)[data.id] + data.t).astype("float32")
    data["x"] = RANDOM.normal(size=320).astype("float32")
    return data.assign(y=data.x + RANDOM.normal(size=320))


@pytest.mark.parametrize("effects", ["| id + t", "+ factor(id) + factor(t)"])
def test_a_float32_column_that_effects_absorb_has_no_coefficient(effects):
    data = people()
    with pytest.warns(RankWarning, match="age"):
        fit = rq(f"y ~ age + x {effects}", data)
    assert np.isnan(fit.params["age"])
    assert fit.objective == pytest.approx(rq(f"y ~ x {effects}", data).objective)


def test_a_float32_sum_depends_on_its_parts():
    data = people().assign(total=lambda rows: rows.age + rows.x)
    with pytest.warns(RankWarning, match="total"):
        fit = rq("y ~ age + x + total", data)
    assert_allclose(fit.params[:3], rq("y ~ age + x", data).params)
    assert (
        rq("y ~ age + x + total", data.assign(total=data.total + data.y / 1e4)).params.notna().all()
    )
