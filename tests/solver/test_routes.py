"""Every route for large data ends on the plain simplex method's vertex."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qavg import rq
from qavg.exceptions import SolverError
from qavg.solver.fit import fit, is_large
from qavg.solver.large.geometry import Geometry
from qavg.solver.large.preprocessing import LargeRegression, solve_near, solve_warm
from qavg.solver.large.wide import smoothed_resid, solve_wide
from qavg.solver.simplex.solve import NO_HINT, simplex, solve_subsets
from tests.cases import drawn_rows
from tests.oracles import highs, loss
from tests.solver.test_simplex import kinds, problem, seeds, taus

AWKWARD = ["correlated", "dates", "rare dummies", "counts", "outlier", "fading", "no intercept"]


def awkward(kind, n, p):
    random = np.random.default_rng(3)
    X = random.normal(size=(n, p))
    X[:, 0] = 1
    y = X[:, :5].sum(axis=1) + random.standard_t(3, n) * np.exp(X[:, 1] / 2)
    weights = np.ones(n)
    if kind == "correlated":
        X[:, 1:] = np.cumsum(X[:, 1:], axis=1) * 10.0 ** random.integers(-8, 9, p - 1)
    if kind == "dates":
        X[:, 2] = 1.7e9 + 86_400 * random.integers(0, 30, n)
        X[:, 4] = X[:, 1] - 2 * X[:, 3]
    if kind == "rare dummies":
        X[:, 3:] = random.random((n, p - 3)) < np.geomspace(2 / n, 0.5, p - 3)
    if kind == "counts":
        y = random.poisson(1.5, n) * 1.0
    if kind == "outlier":
        y[7] = 1e15
    if kind == "fading":
        weights = 0.5 ** (15 * np.arange(n) / n) * (np.arange(n) % 7 > 0)
    if kind == "no intercept":
        X[:, 0] = random.exponential(size=n)
    return np.asfortranarray(X), y, weights


def assert_same_vertex(found, given):
    plain = given.simplex(NO_HINT)
    used = given.weights > 0
    assert list(found.kept) == list(plain.kept)
    assert len(found.basis) == found.kept.sum()
    assert not found.resid[found.basis].any()
    assert not found.resid[~used].any()
    assert_allclose(found.resid, plain.resid, rtol=1e-9, atol=1e-8)
    assert_allclose((given.X @ found.coef)[used], (given.X @ plain.coef)[used], 1e-9, 1e-8)
    assert (np.abs(found.dual @ given.X) <= 1e-9 * (given.weights @ np.abs(given.X))).all()


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize(("n", "p", "tau"), [(3000, 40, 0.5), (3000, 40, 0.02), (1200, 165, 0.3)])
def test_a_wide_fit_is_the_plain_one(kind, n, p, tau):
    X, y, weights = awkward(kind, n, p)
    assert is_large(n, p)
    assert_same_vertex(fit(X, y, tau, weights), LargeRegression(Geometry(X), y, tau, weights))


def test_a_wide_fit_equals_highs():
    X, y, weights = awkward("counts", 1500, 45)
    ours = loss(y - X @ fit(X, y, 0.4, weights).coef, 0.4, weights)
    assert ours == pytest.approx(loss(y - X @ highs(X, y, 0.4, weights), 0.4, weights), 1e-10)


@pytest.mark.parametrize("kind", ["correlated", "outlier"])
def test_the_smoothed_start_is_close(kind):
    X, y, weights = awkward(kind, 3000, 40)
    start = smoothed_resid(Geometry(X), y, 0.3, weights)
    assert (start * simplex(X, y, 0.3, weights).resid < 0).sum() < 40


@given(kinds, seeds, taus)
def test_the_wide_route_solves_any_problem(kind, seed, tau):
    X, y, weights = problem(kind, seed, n=250)
    given = LargeRegression(Geometry(X), y, tau, weights)
    assert_same_vertex(solve_wide(given), given)


@pytest.mark.parametrize("kind", AWKWARD)
def test_a_refit_from_a_neighbour_is_the_plain_one(kind):
    X, y, weights = awkward(kind, 12_000, 12)
    first = LargeRegression(Geometry(X), y, 0.5, weights)
    basis = first.simplex(NO_HINT).basis
    times = np.bincount(np.random.default_rng(0).integers(len(y), size=len(y)), minlength=len(y))
    neighbours = [
        replace(first, tau=0.51),
        replace(first, y=-y),
        replace(first, weights=weights * times),
    ]
    found = [solve_warm(other, basis) for other in neighbours]
    assert kind == "counts" or found[0] is not None  # counts have too many rows on the plane
    for other, solution in zip(neighbours, found, strict=True):
        assert_same_vertex(solution or fit(X, other.y, other.tau, other.weights, basis), other)


@given(st.lists(st.integers(0, 11_999), max_size=9, unique=True))
def test_any_hint_is_harmless(rows):
    X, y, weights = awkward("rare dummies", 12_000, 8)
    hinted = fit(X, y, 0.3, weights, np.array(rows, np.int64))
    assert_allclose(hinted.coef, fit(X, y, 0.3, weights).coef, atol=1e-10)


def test_many_quantiles_and_the_bootstrap_of_large_data_equal_cold_fits():
    X, y, _ = awkward("plain", 12_000, 8)
    levels = [0.9, 0.48, 0.49, 0.5, 0.55, 0.02]
    together = rq(y, X, levels)
    for tau in levels:
        assert_allclose(together[tau].params, rq(y, X, tau, method="simplex").params, atol=1e-10)

    draws = []
    for number in range(12):
        rows = drawn_rows(y, 0, number)
        draws.append(simplex(X[rows], y[rows], 0.5, np.ones(len(y))).coef)
    assert_allclose(rq(y, X, se="boot", draws=12).bse, np.std(draws, axis=0, ddof=1), 1e-8)


@given(kinds, seeds, taus, st.integers(1, 40))
def test_the_losses_of_prefixes_equal_cold_fits(kind, seed, tau, step):
    X, y, weights = problem(kind, seed, n=170)
    stops = np.arange(1, 171, step)
    subsets = [range(X.shape[1])] * len(stops)
    batch = solve_subsets(X, y, tau, weights, subsets, "loss_only", stops=stops)
    cold = [simplex(X[:stop], y[:stop], tau, weights[:stop]) for stop in stops]
    expected = [loss(each.resid, tau, weights[: len(each.resid)]) for each in cold]
    assert_allclose(batch.loss, expected, rtol=1e-10, atol=1e-11)
    assert list(batch.rank) == [len(each.basis) for each in cold]


def test_a_small_problem_that_cannot_be_certified_gives_way_to_the_whole(monkeypatch):
    X, y, weights = awkward("plain", 3000, 40)
    expected = simplex(X, y, 0.5, weights)

    def on_all_rows_alone(X, *args):
        if len(X) < 3000:
            raise SolverError("uncertain")
        return simplex(X, *args)

    monkeypatch.setattr("qavg.solver.large.preprocessing.simplex", on_all_rows_alone)
    assert_allclose(fit(X, y, 0.5, weights, expected.basis).coef, expected.coef, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_the_dual_holds_where_merged_rows_lie_on_the_plane(seed):
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(300), random.normal(size=300)])
    y = np.append(np.zeros(200), random.exponential(size=100))
    given = LargeRegression(Geometry(X), y, 0.01, np.ones(300))
    found = solve_near(given, np.arange(300) >= 2, y > 0)
    assert np.abs(found.dual @ X).max() < 1e-9
