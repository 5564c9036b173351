"""The sparse solver, against HiGHS, the dense solver and its own dual."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from qavg.solver.simplex.solve import simplex
from qavg.solver.sparse import route
from qavg.solver.sparse.fit import solve_sparse
from qavg.solver.sparse.projection import SparseLeastSquares
from qavg.solver.sparse.rank import independent
from tests.oracles import highs, highs_with_tie_rule, loss

seeds = st.integers(0, 2**32 - 1)
taus = st.sampled_from([0.05, 0.25, 0.5, 0.75, 0.37])


def dummies(codes, first=1):
    return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))[:, first:]


def stacked(*blocks):
    ones = np.ones((blocks[0].shape[0], 1))
    return sparse.csc_array(sparse.hstack([sparse.csc_array(each) for each in (ones, *blocks)]))


def solve(X, y, tau, w=None, **options):
    w = np.ones(len(y)) if w is None else w
    return solve_sparse(X, y, lower=(tau - 1) * w, upper=tau * w, tie=w, **options).solution


def small_panel(seed, tied, two_way):
    random = np.random.default_rng(seed)
    firm, year = np.divmod(random.permutation(48), 4)
    x = random.integers(3, size=(48, 2)) if tied else random.normal(size=(48, 2))
    y = x.sum(axis=1) + (random.integers(4, size=48) if tied else random.normal(size=48))
    effects = [dummies(firm), dummies(year)] if two_way else [dummies(firm)]
    return stacked(x * 1.0, *effects), y * 1.0, random.integers(1, 3, 48) ** (seed % 2) * 1.0


@given(seeds, taus, st.booleans(), st.booleans())
def test_it_follows_the_rule_for_ties_as_highs_does(seed, tau, tied, two_way):
    X, y, w = small_panel(seed, tied, two_way)
    expected = highs_with_tie_rule(X.toarray(), y, tau, w)
    assert_allclose(solve(X, y, tau, w).coef, expected, atol=1e-7)


@given(seeds, taus)
def test_it_drops_the_columns_that_the_dense_solver_drops(seed, tau):
    random = np.random.default_rng(seed)
    firm = random.integers(12, size=40)
    other = firm % 3 * 2 + random.integers(2, size=40)  # three sets that no row connects
    x = random.normal(size=40)
    slopes = np.column_stack([x, firm**2, 2 * x + 1, np.zeros(40)])
    X = stacked(slopes, dummies(firm, first=0), dummies(other))
    y = random.normal(size=40)
    w = random.integers(0, 3, 40) * 1.0
    ours = solve(X, y, tau, w)
    dense = simplex(X.toarray(), y, tau, w)
    assert_array_equal(ours.kept, dense.kept)
    assert_allclose(ours.coef, dense.coef, atol=1e-8)
    null = independent(X).null
    assert null.shape[1] == X.shape[1] - np.linalg.matrix_rank(X.toarray())
    assert_allclose((X @ null).toarray(), 0, atol=1e-9)


def test_a_yielding_column_goes_before_an_effect():
    firm = np.repeat(np.arange(10), 3)
    X = stacked(np.column_stack([np.sqrt(firm + 1), np.arange(30.0) ** 2]), dummies(firm))
    yielding = np.isin(np.arange(12), [1, 2])
    assert np.flatnonzero(~independent(X).kept).tolist() == [11]
    assert np.flatnonzero(~independent(X, yielding).kept).tolist() == [1]


def large(kind):
    random = np.random.default_rng(0)
    n = 12_000
    firm, year = np.divmod(random.permutation(n), 6)
    x = random.normal(size=(n, 2))
    y = x.sum(axis=1) + random.normal(size=n // 6)[firm] + random.normal(size=n)
    employer = np.where(random.random(n) < 0.1, random.integers(700, size=n), firm % 700)
    scattered = sparse.random(n, 300, 0.01, random_state=0)
    trends = sparse.diags(year * 1.0) @ dummies(firm, first=0)
    return {
        "two-way": lambda: (stacked(x, dummies(firm), dummies(year)), y),
        "counts": lambda: (stacked(x > 0, dummies(firm), dummies(year)), y.round()),
        "decimals": lambda: (stacked(x > 0, dummies(firm)), y.round(1) + 500),
        "float32": lambda: (stacked(x > 0, dummies(firm)), np.float32(y.round(1) + 50) * 1.0),
        "censored": lambda: (stacked(x, dummies(firm)), np.maximum(y, 0)),
        "two large factors": lambda: (stacked(x, dummies(firm), dummies(employer)), y),
        "trends": lambda: (stacked(x, dummies(firm), trends), y),
        "scattered": lambda: (stacked(scattered), y),
        "nearly diagonal": lambda: (stacked(sparse.random(n, 900, 2e-4, random_state=0)), y),
    }[kind]()


LARGE = ["two-way", "counts", "decimals", "float32", "censored", "two large factors", "trends"]


@pytest.mark.parametrize("kind", [*LARGE, "scattered", "nearly diagonal"])
@pytest.mark.parametrize("tau", [0.5, 0.2])
def test_on_large_problems_the_dual_proves_the_optimum(kind, tau):
    X, y = large(kind)
    y = y.astype(float)
    solution = solve(X, y, tau)
    assert_allclose(solution.resid, y - X @ solution.coef, atol=1e-9)
    assert not solution.resid[solution.basis].any()
    assert (np.abs(solution.dual - (tau - 0.5)) <= 0.5 + 1e-9).all()
    assert_allclose(X.T @ solution.dual, 0, atol=1e-8)
    assert loss(solution.resid, tau) == pytest.approx(solution.dual @ y, rel=1e-10)


def test_the_order_of_the_rows_does_not_break_ties():
    X, y = large("counts")
    rows = np.random.default_rng(1).permutation(len(y))
    assert_allclose(solve(X[rows], y[rows], 0.5).coef, solve(X, y, 0.5).coef, atol=1e-9)


def test_units_and_origins_do_not_matter():
    X, y, w = small_panel(3, tied=False, two_way=True)
    moved = X.toarray()
    moved[:, 1] = moved[:, 1] * 1e4 + 1.7e9
    moved[:, 2] *= 1e-12
    coef = solve(sparse.csc_array(moved), y * 1e6 + 1e9, 0.3, w).coef
    assert_allclose(coef[1:3] * [1e4, 1e-12] / 1e6, solve(X, y, 0.3, w).coef[1:3], rtol=1e-7)


@pytest.mark.parametrize("densely", [True, False])
@pytest.mark.parametrize("tied", [True, False])
def test_a_left_out_prediction_is_that_of_a_refit(densely, tied, monkeypatch):
    if not densely:
        monkeypatch.setattr(route, "leaves_out_densely", lambda n, p: False)
        monkeypatch.setattr(route, "is_better_dense", lambda n, p, entries: False)
    X, y, w = small_panel(5, tied, two_way=True)
    X = sparse.csc_array(sparse.hstack([X, dummies(np.arange(48) // 47)]))  # a row's own column
    p = X.shape[1]
    batch = route.fit_sparse_subsets(
        X,
        y,
        0.5,
        w,
        [range(p)],
        "left_out",
        stops=None,
        hint=(),
        only=None,
        effects=np.zeros(p, bool),
    )
    dense = X.toarray()
    expected = [dense[i] @ simplex(dense, y, 0.5, w * (np.arange(48) != i)).coef for i in range(48)]
    assert_allclose(batch.rows[0], expected, atol=1e-9)
    assert batch.loss[0] == pytest.approx(loss(y - dense @ highs(dense, y, 0.5, w), 0.5, w))


@pytest.mark.parametrize("kind", ["two-way", "two large factors", "trends", "nearly diagonal"])
def test_least_squares_meets_the_normal_equations(kind):
    X, y = large(kind)
    w = np.random.default_rng(2).uniform(0.1, 3, len(y))
    columns = SparseLeastSquares(X)
    projection = columns.weighted(w)
    resid = projection.resid(y)
    assert_allclose(X.T @ (w * resid), 0, atol=1e-8)
    assert_allclose(X[:, columns.kept] @ projection.coef(y) + resid, y, atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_near_dependences_beside_exact_ones_cost_no_column(seed):
    random = np.random.default_rng(seed)
    firm = np.arange(400) % 60
    town = random.integers(15, size=400)
    nearly = random.normal(size=60)[firm] + random.normal(size=15)[town]
    nearly += 10.0 ** -(5 + seed % 2) * random.normal(size=400)
    absorbed = 1e5 + random.normal(size=(60, 2))[firm]
    shares = random.dirichlet(np.ones(4), 400)  # they add up to an intercept
    trends = sparse.diags(2000 + random.normal(size=400)) @ dummies(town, first=0)
    X = stacked(shares, np.column_stack([nearly, absorbed]), dummies(firm), dummies(town), trends)
    X = X[:, 1:]
    y = nearly + random.normal(size=400)
    ours = solve(X, y, 0.3)
    plain = np.column_stack([shares, nearly, X[:, 7:].toarray()])
    assert ours.kept.sum() == np.linalg.matrix_rank(plain / np.abs(plain).max(axis=0))
    least = simplex(plain, y, 0.3, np.ones(400)).resid
    assert loss(y - X @ ours.coef, 0.3) == pytest.approx(loss(least, 0.3), rel=1e-5)
