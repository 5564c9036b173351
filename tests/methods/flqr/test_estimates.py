"""The smoothers' choices, the noise, and the choice of components, against their definitions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

from qavg import datasets, flqr, fpca, rq
from qavg.data.curves.reading import read
from qavg.methods.flqr.smoothing import smooth_moments

GRID = np.linspace(0, 2, 13)
WIDTHS = np.geomspace(0.02, 0.5, 15) * 2


def curves(seed=0, n=40):
    """Noisy curves with about half of the grid's points each."""
    random = np.random.default_rng(seed)
    shapes = np.cos(np.pi * np.outer([0, 0.5, 1], GRID))
    values = np.sin(3 * GRID) + random.normal(size=(n, 3)) @ shapes
    values += 0.5 * random.normal(size=values.shape)
    long = pd.DataFrame(values, columns=GRID).reset_index(names="id").melt("id", var_name="time")
    return long.astype({"time": float}).sample(frac=0.5, random_state=seed)


def smoother(points, targets, h):
    """The matrix that maps values at the points to their local linear fits at the targets."""
    gaps = points - targets[:, None]
    kernel = np.exp(-((gaps / h) ** 2).sum(axis=2) / 2)
    X = np.concatenate([np.ones((*kernel.shape, 1)), gaps], axis=2)
    weighted = X.transpose(0, 2, 1) * kernel[:, None]
    return np.linalg.solve(weighted @ X, weighted)[:, 0]


def by_gcv(points, values):
    distinct, place = np.unique(points, axis=0, return_inverse=True)
    place = place.ravel()

    def score(h):
        matrix = smoother(points, distinct, h)
        trace = matrix[place, np.arange(len(values))].sum()
        return np.sum((values - (matrix @ values)[place]) ** 2) / (1 - trace / len(values)) ** 2

    return min(WIDTHS[2:], key=score)  # narrower kernels do not reach the next grid point


@pytest.mark.parametrize("seed", range(4))
def test_pace_follows_its_steps(seed):
    long = curves(seed)
    times, grid = long[["time"]].to_numpy(), GRID[:, None]
    h_mean = by_gcv(times, long.value.to_numpy())
    mean = smoother(times, grid, h_mean) @ long.value
    long["value"] -= np.interp(long.time, GRID, mean)

    pairs = long.merge(long, on="id").query("time_x != time_y")
    points = pairs[["time_x", "time_y"]].to_numpy()
    products = (pairs.value_x * pairs.value_y).to_numpy()
    h = by_gcv(points, products)
    every = np.array([[s, t] for s in GRID for t in GRID])
    surface = (smoother(points, every, h) @ products).reshape(13, 13)

    squares = long.value.to_numpy() ** 2
    variance = smoother(times, grid, by_gcv(times, squares)) @ squares
    noise = (variance - np.diag(surface))[3:10].mean()

    fit = fpca(curves(seed))
    assert_allclose(fit.bandwidth, [h_mean, h])
    assert_allclose(fit.mean, mean)
    left_out = max(noise, 1e-3 * squares.mean(), fit.noise_variance)
    assert fit.noise_variance + fit.rough_variance == pytest.approx(left_out)
    values = np.sort(np.linalg.eigvals(surface * trapezoid(np.eye(13), GRID)).real)[::-1]
    assert_allclose(fit.eigenvalues[:3], values[:3])
    assert_allclose(fit.fve[:3], (values.cumsum() / values[values > 0].sum())[:3])
    assert fpca(curves(seed), bandwidth=(0.3, 0.5)).bandwidth == (0.3, 0.5)


def test_a_point_between_grid_points_is_not_paired_with_itself():
    def covariance(long):
        """With each curve's mirror image, so that the mean is 0."""
        both = read(pd.concat([long, long.assign(id=-1 - long.id, value=-long.value)]))
        return smooth_moments(both, np.ones(len(both.ids)), GRID, (0.4, 0.4)).covariance

    lone = pd.DataFrame({"id": range(100, 130), "time": np.linspace(0.05, 1.95, 30), "value": 9.0})
    assert_allclose(covariance(pd.concat([curves(), lone])), covariance(curves()), atol=1e-10)


def test_a_huge_bandwidth_gives_the_least_squares_line():
    long = curves()
    line = np.polyval(np.polyfit(long.time, long.value, 1), GRID)
    assert_allclose(fpca(long, bandwidth=(1e6, 0.4)).mean, line, atol=1e-9)


def test_a_weight_counts_a_sparse_curve_so_many_times():
    long, times = curves(), np.resize([1, 3, 2], 40)
    data = pd.DataFrame({"y": long.groupby("id").value.mean()})
    copies = pd.DataFrame({"id": data.index.repeat(times), "copy": np.arange(times.sum())})
    repeated = fpca(long.merge(copies).assign(id=lambda d: d["copy"]))
    weighted = flqr("y ~ 1", data, curves=long, freq_weights=times).fpca
    assert_allclose(weighted.bandwidth, repeated.bandwidth)
    assert_allclose(weighted.mean, repeated.mean)
    assert_allclose(weighted.covariance, repeated.covariance, atol=1e-10)
    assert weighted.noise_variance == pytest.approx(repeated.noise_variance)


def test_a_weight_counts_a_dense_curve_so_many_times():
    values, times = np.random.default_rng(0).normal(size=(30, 13)), np.resize([1, 3, 2], 30)
    fit = flqr(values[:, 0], None, curves=values, grid=GRID, freq_weights=times).fpca
    assert_allclose(fit.mean, np.average(values, axis=0, weights=times))
    assert_allclose(fit.covariance, np.cov(values.T, fweights=times), atol=1e-12)


def test_dense_curves_at_other_times_are_scored_with_the_noise_between_neighbours():
    random = np.random.default_rng(0)
    grid = np.sort(random.random(9))
    values = random.normal(size=(50, 1)) * grid + 0.3 * random.normal(size=(50, 9))
    fit, variances = fpca(values, grid), []
    for j in range(1, 8):
        share = (grid[j] - grid[j - 1]) / (grid[j + 1] - grid[j - 1])
        contrast = np.array([share - 1, 1, -share])
        variances.append(
            np.var(values[:, j - 1 : j + 2] @ contrast, ddof=1) / (contrast @ contrast)
        )
    times, new = (grid[:4] + grid[1:5]) / 2, np.array([0.5, -0.2, 0.1, 0.9])
    phi = np.array([np.interp(times, grid, f) for _, f in fit.eigenfunctions.items()])
    sigma = phi.T * fit.eigenvalues.to_numpy() @ phi + np.mean(variances) * np.eye(4)
    centred = new - np.interp(times, grid, fit.mean)
    expected = fit.eigenvalues * (phi @ np.linalg.solve(sigma, centred))
    assert_allclose(fit.transform(new[None], times).iloc[0], expected)


def test_reconstruction_takes_the_leading_components():
    fit = fpca(curves())
    expected = fit.mean + fit.scores.iloc[:, :2] @ fit.eigenfunctions.iloc[:, :2].T
    assert_allclose(fit.reconstruct(components=2), expected)


@pytest.fixture(scope="module")
def simulation():
    return datasets.make_xu(150, design=2, r2=0.6)


@pytest.mark.parametrize("fve", [0.5, 0.8, 0.99])
def test_the_candidates_lie_around_the_share_of_variance(simulation, fve):
    fit = flqr("y ~ 1", simulation.data, curves=simulation.curves, fve=fve, d=1)
    middle = 1 + (fit.fpca.fve < fve).sum()
    assert fit.center == middle
    assert list(fit.model_weights.index) == [middle - 1, middle, middle + 1]


@pytest.mark.parametrize("center", ["aic", "bic"])
@pytest.mark.parametrize("tau", [0.15, 0.5])
@pytest.mark.parametrize("most", [2, 9])
def test_the_candidates_lie_around_the_criterions_choice(simulation, center, tau, most):
    data = simulation.data.assign(x=np.sin(np.arange(150)))
    fit = flqr("y ~ x", data, tau, curves=simulation.curves, center=center, max_components=most)
    table = data[["x"]].join(fit.fpca.scores)
    scores = [getattr(rq(data.y, table.iloc[:, : j + 1], tau), center) for j in range(most + 1)]
    assert fit.center == np.argmin(scores)
    assert fit.model_weights.index.max() == min(fit.center + 4, most)
    coef = fit.params.filter(like="PC")
    assert_allclose(fit.slope, fit.fpca.eigenfunctions[coef.index] @ coef)


def test_an_eigenfunction_is_positive_where_it_first_reaches_half_its_size():
    for _, values in fpca(curves()).eigenfunctions.items():
        assert values[values.abs() >= values.abs().max() / 2].iloc[0] > 0
