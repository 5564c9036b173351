import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from qavg.core.loss import effective_sample_size, predictive_quantile, without_outliers
from qavg.ensemble.weights import stack_weights
from tests.oracles import loss

cases = given(seed=st.integers(0, 10**6), tau=st.sampled_from([0.03, 0.41, 0.9]))


@cases
def test_two_methods_by_a_line_search(seed, tau):
    random = np.random.default_rng(seed)
    y = random.normal(size=90)
    left_out = y + random.normal(size=(2, 90)) * [[1], [1.3]]
    weights = random.uniform(0.5, 2, 90)
    share = minimize_scalar(
        lambda w: loss(y - [w, 1 - w] @ left_out, tau, weights),
        bounds=(0, 1),
        options={"xatol": 1e-10},
    ).x
    m = weights.sum() ** 2 / (weights @ weights) * min(tau, 1 - tau)
    prior = np.array([loss(y - own, tau, weights) for own in left_out]) ** -max(m / 2, 2)
    expected = (m * np.array([share, 1 - share]) + 10 * prior / prior.sum()) / (m + 10)
    assert_allclose(stack_weights(y, left_out, tau, weights), expected, atol=1e-6)


def test_a_thin_tail_is_shrunk_toward_equal_weights():
    y = np.random.default_rng(0).normal(size=4000)
    left_out = np.array([[-1.645], [-2.3]]) * np.ones(4000)
    few = stack_weights(y[:40], left_out[:, :40], 0.05, np.ones(40))
    many = stack_weights(y, left_out, 0.05, np.ones(4000))
    assert abs(few[0] - 0.5) < 0.2
    assert many[0] > 0.9


@pytest.mark.parametrize("wild", [1e2, 1e6, 1e30])
@pytest.mark.parametrize("tau", [0.01, 0.5])
def test_a_wild_method_does_no_harm(wild, tau):
    y, good, bad = np.random.default_rng(1).normal(size=(3, 50))
    left_out = np.array([y + good, wild * bad])
    mixed = stack_weights(y, left_out, tau, np.ones(50)) @ left_out
    assert loss(y - mixed, tau) < 1.05 * loss(-good, tau)


@cases
def test_pulling_in_outliers_changes_no_difference_in_loss(seed, tau):
    random = np.random.default_rng(seed)
    resid = random.standard_cauchy(50) + random.normal(size=(3, 50))
    resid[:, 0] += 1e6
    before, after = ([loss(own, tau) for own in each] for each in (resid, without_outliers(resid)))
    assert_allclose(np.diff(after), np.diff(before), atol=1e-8)
    assert max(after) < 1e4


def test_exact_methods_share_the_prior():
    y = np.arange(20.0)
    weights = stack_weights(y, np.array([y, y * (1 + 1e-15), y + 1]), 0.5, np.ones(20))
    assert_allclose(weights, [0.75, 0.25, 0], atol=1e-12)


@cases
def test_a_predictive_quantile_is_type_6(seed, tau):
    values = np.random.default_rng(seed).normal(size=23).round(1)
    expected = np.quantile(values, tau, method="weibull")
    assert predictive_quantile(values, tau, np.full(23, 7.0)) == pytest.approx(expected)


def test_effective_rows():
    assert effective_sample_size(np.array([1e-200, 1e-200, 2e-200])) == pytest.approx(16 / 6)
