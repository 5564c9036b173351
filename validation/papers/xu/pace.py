"""PACE beside the truth, and beside the R package fdapace.

fdapace is not run here. Its estimators are written out from their definitions, on all the pairs of
points, and its results on the medflies are those of its vignette "Functional PCA in R".
"""

from itertools import product

import numpy as np
import pandas as pd

import qavg
from qavg.core.arrays import Floats
from validation.papers import study
from validation.papers.xu import runs
from validation.report import Report, data_file

TRUE_NOISE = 0.8
NOISE_LIMIT = 0.1  # the bias allowed, as a share of the truth
MIDDLE_HALF = np.linspace(0.25, 0.75, 11)
# The vignette's bandwidths in days, and the components that it needs for each share of variance.
FLY_MEAN_WIDTH = 1.2
FLY_COVARIANCE_WIDTH = 2.0
FLY_COMPONENTS = {0.95: 3, 0.9999: 11}
EPANECHNIKOV_SPREAD = 5**-0.5  # that kernel's standard deviation, at a bandwidth of 1
EIGENVALUE_LIMIT = 0.1


def run(report: Report, count: int, sizes: tuple[int, ...]) -> None:
    _noise(report, count, sizes)
    _medflies(report)


def _noise(report: Report, count: int, sizes: tuple[int, ...]) -> None:
    report.heading(f"PACE's noise variance, where the truth is {TRUE_NOISE}, {count} runs")
    rows = []
    biases = []
    for design, n in product((1, 2), sizes):
        estimates = pd.DataFrame(study.monte_carlo(_noise_run, count, design, n))
        shown = {name: study.mean_with_error(estimates[name], 2) for name in estimates}
        rows.append({"design": "I" * design, "n": n} | shown)
        ours = estimates["noise_variance"]
        biases.append(max(abs(ours.mean() - TRUE_NOISE) - 3 * ours.sem(), 0) / TRUE_NOISE)
    report.table(pd.DataFrame(rows))
    report.text(
        "The second column of estimates is the gap between the points' variance and the smoothed "
        "covariance's diagonal, which also holds whatever the smoother flattens. fdapace's formula "
        "lessens that with a quadratic across the diagonal; it is shown at fdapace's default "
        "bandwidths, and at those of qavg's cross-validation."
    )
    claim = f"beyond 3 standard errors, noise_variance is off by at most {max(biases):.0%}"
    report.check(max(biases) < NOISE_LIMIT, f"{claim} (limit: {NOISE_LIMIT:.0%})")


def _noise_run(run: int, design: int, n: int) -> dict[str, float]:
    points = qavg.datasets.make_xu(n, design=design, seed=run).curves
    found = qavg.fpca(points)
    return {
        "noise_variance": found.noise_variance,
        "with rough_variance": found.noise_variance + found.rough_variance,
        "fdapace's formula": _fdapace_noise(points, runs.FDAPACE_BANDWIDTH),
        "at our bandwidths": _fdapace_noise(points, found.bandwidth),
    }


def _fdapace_noise(points: pd.DataFrame, bandwidth: tuple[float, float]) -> float:
    """Yao, Müller and Wang's (2005) estimate: the variance less a ridge fitted on rotated axes."""
    mean = qavg.fpca(points, bandwidth=bandwidth).mean
    _, width = bandwidth
    times = points["time"].to_numpy()
    centred = points["value"].to_numpy() - np.interp(times, mean.index, mean)
    pairs = _pairs(points.assign(value=centred))
    across = (pairs["time_x"] - pairs["time_y"]).to_numpy() / np.sqrt(2)
    sums = (pairs["time_x"] + pairs["time_y"]).to_numpy()
    products = pairs["product"].to_numpy()
    gaps = []
    for time in MIDDLE_HALF:
        along = (sums - 2 * time) / np.sqrt(2)
        weights = _gaussian(across / width) * _gaussian(along / width)
        ridge = _height([across**2, along], products, weights)
        variance = _height([times - time], centred**2, _gaussian((times - time) / width))
        gaps.append(variance - ridge)
    return float(np.mean(gaps))


def _medflies(report: Report) -> None:
    report.heading("PACE on the medflies, beside fdapace's vignette")
    points = pd.read_csv(data_file("medfly25.csv"))
    wide = points.pivot(index="ID", columns="Days", values="nEggs")
    alike = (FLY_MEAN_WIDTH * EPANECHNIKOV_SPREAD, FLY_COVARIANCE_WIDTH * EPANECHNIKOV_SPREAD)
    values = {
        "fdapace's formula": _fdapace_eigenvalues(wide),
        "qavg, a kernel as wide": qavg.fpca(wide, smooth=True, bandwidth=alike).eigenvalues,
        "qavg, by default": qavg.fpca(wide, smooth=True).eigenvalues,
    }
    needed = {"fdapace's vignette": FLY_COMPONENTS}
    needed |= {name: _needed(np.asarray(each)) for name, each in values.items()}
    leading = {name: np.asarray(each)[:3] for name, each in values.items()}
    rows = [
        {"source": name}
        | {f"J for {share:.2%}": count for share, count in counts.items()}
        | {"first eigenvalues": ", ".join(f"{value:.0f}" for value in leading.get(name, []))}
        for name, counts in needed.items()
    ]
    report.table(pd.DataFrame(rows))
    report.text(
        "The vignette smooths these complete curves with an Epanechnikov kernel, of 2 days for the "
        "covariance. qavg's kernel is Gaussian; 'as wide' means with the same standard deviation. "
        "The count for 99.99% moves with the kernel and the bandwidth, so it has no limit. The "
        "vignette prints no eigenvalue and no noise variance."
    )
    counts = {counts[0.95] for counts in needed.values()}
    report.check(
        len(counts) == 1, f"the components for 95% are {counts} in all rows (limit: alike)"
    )
    gap = np.abs(leading["qavg, a kernel as wide"] / leading["fdapace's formula"] - 1).max()
    claim = f"with kernels as wide, the first three eigenvalues differ by at most {gap:.1%}"
    report.check(gap < EIGENVALUE_LIMIT, f"{claim} (limit: {EIGENVALUE_LIMIT:.0%})")


def _fdapace_eigenvalues(wide: pd.DataFrame) -> Floats:
    """The positive eigenvalues of complete daily curves, smoothed with Epanechnikov kernels."""
    days = wide.columns.to_numpy(float)
    mean = [
        _height([days - day], wide.mean().to_numpy(), _epanechnikov((days - day) / FLY_MEAN_WIDTH))
        for day in days
    ]
    centred = wide.to_numpy() - mean
    first, second = np.meshgrid(days, days)
    is_pair = first != second
    products = (centred.T @ centred / len(wide))[is_pair]
    surface = []
    for day, other in product(days, days):
        gaps = np.array([first[is_pair] - day, second[is_pair] - other])
        weights = _epanechnikov(gaps / FLY_COVARIANCE_WIDTH).prod(axis=0)
        surface.append(_height(list(gaps), products, weights))
    values = np.linalg.eigvalsh(np.reshape(surface, first.shape))[::-1]
    return values[values > 0]


def _needed(values: Floats) -> dict[float, int]:
    shares = values.cumsum() / values.sum()
    return {share: int((shares < share).sum()) + 1 for share in FLY_COMPONENTS}


def _pairs(points: pd.DataFrame) -> pd.DataFrame:
    """Each two different points of one curve."""
    pairs = points.merge(points, on="id").query("time_x != time_y")
    return pairs.assign(product=pairs["value_x"] * pairs["value_y"])


def _height(columns: list[Floats], values: Floats, weights: Floats) -> float:
    """The intercept of a weighted least squares fit."""
    X = np.column_stack([np.ones(len(values)), *columns])
    weighted = X.T * weights
    return float(np.linalg.lstsq(weighted @ X, weighted @ values, rcond=None)[0][0])


def _gaussian(distance: Floats) -> Floats:
    return np.exp(-(distance**2) / 2)


def _epanechnikov(distance: Floats) -> Floats:
    return np.maximum(1 - distance**2, 0)
