"""The direct forecast, from the inside."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qavg import hinges
from qavg.core.parallel.runner import Runner
from qavg.data.building.build import DataOptions, build
from qavg.exceptions import SolverError
from qavg.methods.hinges import bagging, basis
from qavg.methods.hinges.bagging import BaggingSample, SearchSettings, bagged
from qavg.methods.hinges.basis import grow
from tests.methods.hinges.cases import F, bent
from tests.oracles import highs, loss

EFFORT = SearchSettings(stream=1, largest=20, bags=8, rows=10_000)


@pytest.fixture
def sample():
    design = build(F, bent(120), DataOptions())
    return BaggingSample(
        design.matrix, design.y, np.random.default_rng(0).uniform(0.5, 2, 120), np.arange(120)
    )


@pytest.mark.parametrize("nested_rows", [0, 1000])
def test_each_size_is_the_exact_regression_on_its_bag(sample, nested_rows, monkeypatch):
    monkeypatch.setattr(bagging, "_NESTED_ROWS", nested_rows)
    rows = np.arange(30, 120)
    own = sample.take(rows)
    sizes = np.array([0, 1, 4, 15])
    bag = bagging.Bag(rows, np.arange(120) < 30, grow(*own[:3], sizes, np.random.default_rng(0)))
    coef, left_out = bagging._fit_bag(sample, 0.2, sizes, bag)
    X = bag.basis.values(sample.matrix).T
    for size, ours in zip(sizes, coef, strict=True):
        best = X[rows, : size + 1] @ highs(X[rows, : size + 1], own.y, 0.2, own.weights)
        least = loss(own.y - best, 0.2, own.weights)
        assert loss(own.y - X[rows] @ ours, 0.2, own.weights) == pytest.approx(least)
        assert not ours[size + 1 :].any()
    assert_allclose(left_out, coef @ X.T * bag.out_of_bag)


def test_a_fit_that_cannot_be_certified_gives_way_to_a_smaller_one(sample, monkeypatch):
    X = sample.matrix.dense()
    expected = bagging._nested_fits(X, sample.y, 0.3, sample.weights, np.array([2, 4, 4]))

    def up_to_four_columns(solve, X, *more):
        if X.shape[1] > 4:
            raise SolverError
        return solve(X, *more)

    for name in ("solve_subsets", "fit"):
        monkeypatch.setattr(bagging, name, partial(up_to_four_columns, getattr(bagging, name)))
    found = bagging._nested_fits(X, sample.y, 0.3, sample.weights, np.array([2, 4, 6]))
    assert_allclose(found, expected, atol=1e-12)


def test_large_sizes_are_tried_only_while_the_loss_falls():
    X = np.random.default_rng(0).uniform(-1, 1, (400, 4))
    assert hinges(X[:, 0], X[:, 1:]).cv_loss.index.max() <= 25
    assert hinges(np.sin(4 * X[:, 1] * X[:, 2]), X[:, 1:]).cv_loss.index.max() == 60


def test_a_bag_knows_nothing_of_the_rows_that_it_leaves_out(sample):
    plain = bagged(sample, [0.3], EFFORT, Runner())
    changed = bagged(
        sample._replace(y=sample.y + 50 * plain.out_of_bag[0]), [0.3], EFFORT, Runner()
    )
    first = [own.surface.bases[0].first(2).products for own in (plain, changed)]
    assert_array_equal(*first)
    assert_allclose(plain.surface.apply(sample.matrix, plain.out_of_bag), plain.left_out)


@given(n=st.integers(15, 60) | st.integers(5000, 50_000), size=st.integers(1, 3))
def test_every_row_is_fitted_and_left_out_with_its_block(n, size):
    blocks = np.arange(n) // size
    windows = bagging._draw_bags(blocks, EFFORT, np.random.default_rng(0))
    assert np.isin(blocks, blocks[windows[0]]).sum() == len(windows[0])
    times = np.bincount(np.concatenate(windows), minlength=n)
    assert times.min() > 0
    assert times.max() + 2 <= len(windows) <= 20  # a row's bags can be halved


def test_blocks_of_rows_change_nothing(sample, monkeypatch):
    surface = bagged(sample, [0.3, 0.5], EFFORT, Runner()).surface
    whole = surface.apply(sample.matrix)
    monkeypatch.setattr(basis, "_BLOCK", 50)
    assert_allclose(surface.apply(sample.matrix), whole)
