"""`rq` at every quantile."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qavg import csa, holdout, rq
from qavg.exceptions import ArgumentError, LimitError, RankWarning
from tests.cases import sample
from tests.oracles import highs, loss

F = "y ~ a + b + g"


def plane_at(process, tau):
    return process.params.iloc[:, np.searchsorted(process.tau, tau) - 1]


@given(st.integers(0, 10_000), st.sampled_from([8, 40, 400]), st.booleans(), st.booleans())
def test_every_piece_is_the_fit_at_its_quantiles(seed, n, tied, weighted):
    random = np.random.default_rng(seed)
    data = sample(n, seed).assign(w=random.lognormal(size=n) if weighted else 1.0)
    if tied:
        data = data.assign(y=data.y.round(), a=np.arange(n) % 2)
    process = rq("y ~ a + b", data, "all", weights="w")
    assert process.tau[0] == 0
    assert process.tau[-1] == 1
    assert (np.diff(process.tau) > 0).all()
    for tau in random.uniform(size=3):
        alone = rq("y ~ a + b", data, tau, weights="w")
        assert_allclose(plane_at(process, tau), alone.params, atol=1e-9)


def test_both_planes_at_a_breakpoint_have_the_least_loss(data):
    process = rq("y ~ a + b", data, "all")
    X = np.column_stack([np.ones(60), data.a, data.b])
    for place in (1, 30, len(process.tau) - 2):
        tau = process.tau[place]
        least = loss(data.y - X @ highs(X, data.y, tau), tau)
        for column in (place - 1, place):
            assert loss(data.y - X @ process.params.iloc[:, column], tau) == pytest.approx(least)
        assert_allclose(process[tau].params, process.params.iloc[:, place - 1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (F + " + offset(c)", {}),
        ("y ~ 0 + a + b", {}),
        (F, {"half_life": 30}),
        (F, {"cluster": np.arange(60) // 2}),
        ("y ~ a + b | g", {"se": "ker"}),
    ],
)
def test_a_quantile_is_the_fit_with_the_same_options(data, formula, options):
    process, alone = (rq(formula, data, tau, **options) for tau in ("all", 0.3712))
    assert_allclose(plane_at(process, 0.3712), alone.params)
    assert_allclose(process[0.3712].bse, alone.bse)
    place = np.searchsorted(process.tau, 0.3712) - 1
    assert_allclose(process.predict(data).iloc[:, place], alone.fittedvalues)


def test_units_and_the_order_of_rows_do_not_matter():
    data = sample(500).assign(a=lambda rows: (rows.a * 1000).round())
    plain = rq(F, data, "all")
    other = rq(F, data.assign(a=data.a + 1.7e9, y=data.y * 1e-9).iloc[::-1], "all")
    assert_allclose(other.tau, plain.tau, atol=1e-10)
    assert_allclose(other.params.iloc[1:] * 1e9, plain.params.iloc[1:], atol=1e-9)


def test_a_dependent_column_is_nan(data):
    with pytest.warns(RankWarning):
        process = rq("y ~ a + I(2 * a)", data, "all")
    assert process.params.iloc[2].isna().all()
    assert_allclose(process.predict(), rq("y ~ a", data, "all").predict())


def test_the_result(data):
    process = rq(F, data, "all")
    assert len(str(process.summary()).splitlines()) < 20
    assert len(process.tidy()) == process.params.size
    assert process[[0.2, 0.7]].tau == [0.2, 0.7]
    assert all(ax.has_data() for ax in process.plot())
    assert process.plot_fan(x="a").has_data()
    assert process.predict(data.head(2).assign(a=[np.nan, 0])).isna().mean(axis=1).tolist() == [
        1,
        0,
    ]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(process)).params, process.params)
    assert_allclose(process.distribution().mean(), process.distribution(data).mean())
    with pytest.raises(AttributeError, match=r"fit\[0.5\].bse"):
        _ = process.bse


def test_sorting_keeps_the_chance_of_each_value(data):
    process = rq(F, data, "all")
    plain, rising = process.predict(data.head(5)), process.predict(data.head(5), monotone=True)
    assert (rising.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    chances = np.diff(process.tau, append=1)
    assert_allclose(rising @ chances, plain @ chances, atol=0.02)


def test_it_is_compact():
    process = rq("y ~ a", sample(3000), "all")
    assert len(pickle.dumps(process._process)) < 40 * len(process.tau)


def test_refusals(data):
    with pytest.raises(LimitError, match=r"breakpoints.*grid"):
        rq(np.arange(1e6), np.arange(1e6) % 7, "all")
    for call in (
        lambda: csa(F, data, "all"),
        lambda: rq(F, data, -1),
        lambda: holdout(rq, F, data, "all", train_size=40),
        lambda: rq("y ~ qss(a)", data, "all"),
    ):
        with pytest.raises(ArgumentError, match="grid"):
            call()
    with pytest.raises(ArgumentError, match="jackknife"):
        rq("y ~ a | g", data, "all", jackknife=True)
    with pytest.raises(ArgumentError, match="method"):
        rq(F, data, "all", method="fn")
