import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qavg.data.matrix import DenseMatrix
from qavg.inference.regression import SolvedRegression
from qavg.solver.fit import fit
from qavg.solver.programmes.lasso import DenseLasso
from qavg.solver.programmes.mixture import best_mixture
from qavg.solver.simplex import kernels
from qavg.solver.simplex.solve import simplex, solve_subsets
from tests.oracles import highs, highs_lasso, highs_mixture, highs_with_tie_rule, loss

seeds = st.integers(0, 2**32)
taus = st.sampled_from([0.01, 0.05, 0.25, 0.5, 0.8, 0.99])
kinds = st.sampled_from(["normal", "discrete", "zeros", "repeated", "collinear", "heavy"])


def problem(kind, seed, n=None, p=None):
    rng = np.random.default_rng(seed)
    n, p = n or rng.integers(8, 70), p or rng.integers(1, 7)
    X, y = rng.normal(size=(n, p)), rng.normal(size=n)
    if kind in ("discrete", "zeros"):
        X, y = rng.integers(0, 2, (n, p)) * 1.0, rng.integers(0, 3, n) * 1.0
    if kind == "zeros":
        y *= rng.random(n) < 0.3
    if kind == "repeated":
        rows = rng.integers(0, n // 3, n)
        X, y = X[rows], y[rows]
    if kind == "collinear" and p > 3:
        X[:, 3] = X[:, 1] - 2 * X[:, 2]
    if kind == "heavy":
        X, y = rng.standard_cauchy((n, p)), rng.standard_cauchy(n)
    X[:, 0] = 1
    return X, y, rng.integers(1, 4, n) * 1.0 if rng.random() < 0.5 else np.ones(n)


@given(kinds, seeds, taus)
def test_highs_finds_no_lower_loss(kind, seed, tau):
    X, y, w = problem(kind, seed)
    ours, theirs = simplex(X, y, tau, w).coef, highs(X, y, tau, w)
    assert loss(y - X @ ours, tau, w) <= loss(y - X @ theirs, tau, w) * (1 + 1e-9) + 1e-11


@given(st.sampled_from(["discrete", "zeros", "repeated"]), seeds, st.sampled_from([0.25, 0.5]))
def test_ties_follow_the_rule(kind, seed, tau):
    X, y, w = problem(kind, seed)
    ours = simplex(X, y, tau, w)
    theirs = highs_with_tie_rule(X[:, ours.kept], y, tau, w)
    assert_allclose(ours.coef[ours.kept], theirs, atol=1e-8)


@given(kinds, seeds, taus)
def test_start_and_row_order_do_not_matter(kind, seed, tau):
    X, y, w = problem(kind, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    again = simplex(X[order], y[order], tau, w[order], hint=order[: X.shape[1]])
    assert_allclose(again.coef, simplex(X, y, tau, w).coef, atol=1e-9)


@given(kinds, seeds, taus)
def test_rescaling_rescales_the_fit(kind, seed, tau):
    X, y, w = problem(kind, seed)
    scale = 10.0 ** np.random.default_rng(seed).integers(-10, 13, X.shape[1])
    scaled = simplex(X * scale, y * 1e-8, tau, w).coef
    assert_allclose(scaled * scale * 1e8, simplex(X, y, tau, w).coef, atol=1e-9)


def cold_left_out(X, y, tau, w):
    rest = [np.delete(np.arange(len(y)), i) for i in range(len(y))]
    return [X[i] @ simplex(X[r], y[r], tau, w[r]).coef for i, r in enumerate(rest)]


@given(kinds, seeds, taus)
def test_leave_one_out_equals_cold_fits(kind, seed, tau):
    X, y, w = problem(kind, seed)
    warm = solve_subsets(X, y, tau, w, [range(X.shape[1])], "left_out").rows[0]
    assert_allclose(warm, cold_left_out(X, y, tau, w), atol=1e-9)


@pytest.mark.parametrize("kind", ["normal", "discrete", "zeros", "repeated", "heavy"])
@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_near_row_refits_equal_cold_fits(kind, tau):
    X, y, w = problem(kind, 1, n=900, p=6)
    X[:, 5] = np.arange(900) == 7  # a dummy whose only 1 gets left out
    warm = solve_subsets(X, y, tau, w, [range(6)], "left_out").rows[0]
    assert_allclose(warm, cold_left_out(X, y, tau, w), atol=1e-9)


@pytest.mark.parametrize("kind", ["normal", "discrete", "zeros", "collinear", "heavy"])
@pytest.mark.parametrize("method", ["fn", "pfn"])
@pytest.mark.parametrize("tau", [0.02, 0.5])
def test_every_method_ends_on_the_same_vertex(kind, method, tau):
    X, y, w = problem(kind, 2, n=20_000, p=6)
    X[:, 5], w[::9] = np.arange(len(y)) % 7000 == 1, 0
    plain, other = simplex(X, y, tau, w), fit(X, y, tau, w, method=method)
    assert_allclose(other.coef, plain.coef, atol=1e-10)
    assert_allclose(other.resid, plain.resid, atol=1e-9)
    assert list(other.kept) == list(plain.kept)


def test_uniqueness_is_detected():
    X, y, w = np.ones((4, 1)), np.arange(1.0, 5), np.ones(4)
    assert not SolvedRegression(DenseMatrix(X), y, w, 0.5, simplex(X, y, 0.5, w)).is_unique()
    assert SolvedRegression(DenseMatrix(X), y, w, 0.4, simplex(X, y, 0.4, w)).is_unique()


@given(kinds, seeds, taus)
def test_lasso_equals_highs(kind, seed, tau):
    X, y, w = problem(kind, seed, n=25, p=60)
    path = DenseLasso(X, y, tau, np.array([0]))
    for penalty in path.gradient(w).max() * np.array([1.01, 0.5, 0.1, 0.01]) + 1e-3:
        coef = path.solve(np.full(60, penalty), w)
        best = highs_lasso(X, y, tau, np.append(0, np.full(59, penalty)), w)
        ours = loss(y - X @ coef, tau, w) + penalty * np.abs(coef[1:]).sum()
        assert ours == pytest.approx(best, 1e-8, 1e-10)
        assert np.count_nonzero(coef) <= 25


@given(kinds, seeds, taus, st.booleans())
def test_mixture_equals_highs(kind, seed, tau, priced):
    X, y, _ = problem(kind, seed, n=30, p=70)
    resid, costs = y - X.T, priced * np.random.default_rng(seed).random(70)
    share = best_mixture(resid, tau, np.ones(30), costs)
    assert share.min() >= 0
    assert share.sum() == pytest.approx(1)
    ours = loss(share @ resid, tau) + costs @ share
    assert ours == pytest.approx(highs_mixture(resid, tau, costs), 1e-9, 1e-10)


def test_the_kernel_compiles_once():
    X, y, w = problem("normal", 0)
    for array in (X, y, w):
        array.flags.writeable = False
    simplex(X, y, 0.5, w)
    solve_subsets(np.asfortranarray(X), y, 0.5, w, [[0]], "left_out")
    assert len(kernels.solve.signatures) == 1
