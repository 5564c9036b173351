import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from qavg.solver.hinges import CandidatePool, Products, SelectedBasis, multiply, select_forward

seeds = given(seed=st.integers(0, 10**6))


@seeds
def test_products_follow_their_formula(seed):
    random = np.random.default_rng(seed)
    Xt = random.normal(size=(3, 37))
    products = Products(
        parent=random.integers(np.arange(1, 7)),
        column=random.integers(3, size=6),
        knot=random.normal(size=6),
        slope=random.normal(size=6),
        floor=random.choice([0, -0.25], 6),
        limit=random.uniform(0.1, 2, 6),
    )
    expected = [np.ones(37)]
    for parent, column, knot, slope, floor, limit in zip(*products, strict=True):
        piece = np.maximum(slope * (Xt[column] - knot), floor)
        expected.append(np.clip(expected[parent] * piece, -limit, limit))
    values = np.ones((7, 37))
    multiply(Xt, products, values, values[1:])
    assert_allclose(values, expected, atol=1e-14)


def selected(candidates, y, merit, seen):
    n = len(y)
    orthonormal = np.full((len(seen) + 1, n), n**-0.5)
    pool = CandidatePool(candidates, (candidates @ orthonormal[0]) ** 2, merit)
    chosen = np.empty(len(seen), np.int64)
    work = np.empty((3, len(candidates)))
    count = select_forward(
        pool, SelectedBasis(orthonormal, y - y.mean(), 1e-14), 1, seen, work, chosen
    )
    return chosen[:count].tolist()


def squared_error(columns, y):
    X = np.column_stack([np.ones(len(y)), *columns])
    return np.sum((y - X @ np.linalg.lstsq(X, y, rcond=None)[0]) ** 2)


@seeds
def test_each_step_takes_what_a_fresh_regression_would(seed):
    random = np.random.default_rng(seed)
    candidates = np.maximum(random.normal(size=(30, 40)), 0)
    y = random.normal(size=40)
    merit = random.choice([0.0, 1, 2], 30)
    seen = 1.0 * (random.random((5, 30)) < 0.7)
    expected = []
    for step in seen:
        before = squared_error(candidates[expected], y)
        gains = [before - squared_error(candidates[[*expected, j]], y) for j in range(30)]
        expected.append(int(np.argmax(gains * merit * step)))
    assert selected(candidates, y, merit, seen) == expected


def test_it_takes_the_first_of_twins_and_stops_when_nothing_is_left():
    x = np.random.default_rng(0).normal(size=(2, 20))
    candidates = np.array([x[0], 1 - 3 * x[0], np.zeros(20), np.ones(20), x[1]])
    none_seen = np.zeros((4, 5))
    assert selected(candidates, 5 * x[0] + x[1], np.ones(5), none_seen) == [0, 4]
