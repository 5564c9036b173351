"""Standard errors that rest on the density of the errors at the quantile.

The formulas are those of Koenker (2005, chapter 3). Rows are multiplied by their weights.

Standard errors from a named kernel, as Stata's ``qreg, vce(iid, kernel())`` and ``robust``.

Rows are multiplied by their weights, as in every other kind.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.loss import bandwidth, effective_rows, inner_bandwidth, normal_density, quantile
from qavg.core.types import ErrorKind, Kernel
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import InferenceError
from qavg.inference.clusters import ClusterSums
from qavg.inference.covariance import Covariance, CovarianceRoot, DenseRoot
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sandwich.long_run import long_run
from qavg.inference.sandwich.sparse import SparseRoot
from qavg.solver.simplex.solve import simplex

_EPSILON = float(np.sqrt(np.finfo(float).eps))  # a share of a typical residual that counts as 0
_SINGULAR = 1e-13  # a Hessian's least eigenvalue is only rounding at this share of its largest
_TIED = 1e-9  # quartiles that differ by this share of their size differ only by rounding
_SURE_BITS = 36  # of a residual's 53
_QUARTILES = (0.25, 0.75)
_CROWDED = 0.25  # rows on the plane, as a share of those in half the window
_WIDTH = 0.4  # of the adaptive kernel, as a share of the gap between the quantiles at tau ± h
_NORMAL_IQR = 1.34  # the normal distribution's interquartile range, in standard deviations


class _Bread(NamedTuple):
    """The outer factor of a sandwich, in orthonormal coordinates."""

    Q: Floats  # (n, p): the weighted rows in those coordinates
    to_coef: Floats  # (p, p): maps a sum of scores there to the coefficients


def singular_hessian(kind: ErrorKind) -> InferenceError:
    return InferenceError(
        f"The Hessian for se={kind!r} is singular: too few rows lie near the quantile in some "
        "direction, as with a rare level, tied responses or an extreme tau. Use se='boot' "
        "with boot='exponential', or se='rank'."
    )


def _bread(problem: SolvedRegression, density: Floats, kind: ErrorKind) -> _Bread:
    Q, inverse = problem.orthonormal()
    hessian = Q.T @ (Q * problem.for_hessian(density)[:, None])
    values, vectors = np.linalg.eigh(hessian)
    if values[0] <= _SINGULAR * values[-1]:
        raise singular_hessian(kind)
    inverse_hessian = (vectors / values) @ vectors.T
    return _Bread(Q, inverse_hessian @ inverse.T)


def _sparse_root(
    problem: SolvedRegression,
    density: Floats,
    kind: ErrorKind,
    scores: Floats,
    sums: ClusterSums | None,
) -> SparseRoot:
    """The sandwich of each row's `scores`, or of their `sums`, on many sparse columns."""
    assert problem.columns is not None
    squares = problem.weights**2
    projection = problem.columns.weighted_if_regular(
        squares * problem.for_hessian(density), squares
    )
    if projection is None:
        raise singular_hessian(kind)
    by_row = scipy.sparse.csr_array(scipy.sparse.diags(scores * problem.weights))
    summed = by_row if sums is None else sums.matrix() @ by_row
    lacking = np.zeros(problem.matrix.shape[1], bool)
    return SparseRoot(
        projection=projection, sums=summed[:, projection.grouped.rows], lacking=lacking
    )


def independent(
    problem: SolvedRegression,
    density: Floats,
    cov_options: CovarianceOptions,
    label: str,
    notes: tuple[str, ...] = (),
) -> Covariance:
    """The sandwich of independent rows, whose scores each have a variance of tau (1 - tau)."""
    n, p = problem.matrix.shape
    deviation = np.sqrt(problem.tau * (1 - problem.tau))
    root: CovarianceRoot
    if problem.columns is None:
        root = DenseRoot(deviation * _bread(problem, density, cov_options.kind).to_coef)
    else:
        root = _sparse_root(problem, density, cov_options.kind, np.full(n, deviation), None)
    return Covariance(root=root, df=n - p, label=label, bridge=True, notes=notes)


def _without_last_digits(values: Floats) -> Floats:
    """So that residuals of tied responses are equal, and rounding does not order them."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(fractions, _SURE_BITS)), exponents - _SURE_BITS))


def _sparsity_problem(
    problem: SolvedRegression, cov_options: CovarianceOptions
) -> SolvedRegression:
    """The median line through the sorted residuals nearest to zero; its slope is the sparsity."""
    n, p = problem.matrix.shape
    resid = problem.weighted_resid
    zeros = int((resid == 0).sum())
    h = bandwidth(problem.tau, n, cov_options.bandwidth)
    span = 1 + max(p + 1, int(np.ceil(n * h)))
    if zeros + span > n:
        raise InferenceError(
            f"The bandwidth for se='iid' needs {span} rows off the fitted plane, but there are "
            f"{n - zeros}. Use se='boot' with boot='exponential'."
        )
    ranks = np.arange(zeros, zeros + span)
    by_size = np.lexsort([resid, _without_last_digits(np.abs(resid))])
    nearest = np.sort(resid[by_size[ranks]])
    ones = np.ones(span)
    X = np.column_stack([ones, (ranks + 1) / (n - p)])
    solution = simplex(X, nearest, 0.5, ones)
    return SolvedRegression(
        matrix=DenseMatrix(X), y=nearest, weights=ones, tau=0.5, solution=solution
    )


def iid(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """One density for all rows: the reciprocal of the sparsity."""
    line = _sparsity_problem(problem, cov_options)
    sparsity = line.coef[1]
    is_flat = sparsity <= _EPSILON * np.abs(line.y).mean()
    density = np.full(len(problem.y), 0.0 if is_flat else 1 / sparsity)
    return independent(problem, density, cov_options, "iid")


def rests_on_unique_fits(problem: SolvedRegression, cov_options: CovarianceOptions) -> bool:
    """Whether the further regressions behind a standard error each have one solution."""
    if cov_options.kind == "iid":
        return _sparsity_problem(problem, cov_options).is_unique()
    if cov_options.kind != "nid":
        return True
    h = inner_bandwidth(problem.tau, len(problem.y), cov_options.bandwidth)
    for level in (problem.tau - h, problem.tau + h):
        neighbour = replace(problem, tau=level, solution=problem.refit(tau=level))
        if not neighbour.is_unique():
            return False
    return True


def nid(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    return nid_with(problem, nid_density(problem, cov_options), cov_options)


def nid_density(problem: SolvedRegression, cov_options: CovarianceOptions) -> Floats:
    """Hendricks and Koenker (1992): each row's, from the fits at tau ± h; 0 where those cross."""
    n = len(problem.y)
    h = inner_bandwidth(problem.tau, problem.size, cov_options.bandwidth)
    lower_resid = problem.refit(tau=problem.tau - h).resid
    upper_resid = problem.refit(tau=problem.tau + h).resid
    gap = problem.own_weights * (lower_resid - upper_resid)
    gap -= _EPSILON * np.abs(problem.weighted_resid).mean()
    return np.asarray(np.divide(2 * h, gap, out=np.zeros(n), where=gap > 0))


def nid_with(
    problem: SolvedRegression, density: Floats, cov_options: CovarianceOptions
) -> Covariance:
    crossings = np.count_nonzero(density == 0)
    notes: tuple[str, ...] = ()
    if crossings:
        notes = (f"The density estimate is 0 in {crossings} rows, where neighbouring fits cross.",)
    return independent(problem, density, cov_options, "nid", notes)


def window(tau: float, n: float, cov_options: CovarianceOptions, scale: float) -> float:
    """A kernel's width in units of the residuals."""
    if scale == 0:
        raise InferenceError(
            f"Most residuals are equal, so the bandwidth for se={cov_options.kind!r} is 0. Use "
            "se='boot'."
        )
    h = inner_bandwidth(tau, n, cov_options.bandwidth)
    return float((special.ndtri(tau + h) - special.ndtri(tau - h)) * scale)


def robust_scale(resid: Floats, quartiles: Floats, age_weights: Floats | None = None) -> float:
    """Silverman's; 0 if the quartiles differ only by rounding."""
    interquartile = np.ptp(quartiles)
    if interquartile <= _TIED * np.abs(quartiles).max():
        return 0.0
    deviation = (
        resid.std(ddof=1) if age_weights is None else np.sqrt(np.cov(resid, aweights=age_weights))
    )
    return float(min(deviation, interquartile / _NORMAL_IQR))


def kernel_density(
    resid: Floats, tau: float, cov_options: CovarianceOptions, age_weights: Floats | None = None
) -> Floats:
    """Powell (1991): a Gaussian kernel on each residual."""
    if age_weights is None:
        quartiles = np.quantile(resid, _QUARTILES)
        n = float(len(resid))
    else:
        quartiles = np.array([quantile(resid, level, age_weights) for level in _QUARTILES])
        n = effective_rows(age_weights)
    width = window(tau, n, cov_options, robust_scale(resid, quartiles, age_weights))
    return np.asarray(np.exp(-((resid / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width))


def ker(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    density = kernel_density(problem.weighted_resid, problem.tau, cov_options, problem.age_weights)
    return independent(problem, density, cov_options, "ker")


def _slopes(problem: SolvedRegression) -> Floats:
    """Of each row's check loss."""
    return np.asarray(problem.tau - (problem.solution.resid <= 0))


def median_deviation(resid: Floats, age_weights: Floats | None = None) -> float:
    if age_weights is None:
        return float(np.median(np.abs(resid - np.median(resid))))
    return quantile(np.abs(resid - quantile(resid, 0.5, age_weights)), 0.5, age_weights)


def cluster(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """Parente and Santos Silva (2016), with the usual correction for few clusters."""
    resid = problem.solution.resid
    weights = problem.weights
    scale = median_deviation(resid, _unequal(weights))
    width = window(problem.tau, effective_rows(weights), cov_options, scale)
    return _summed(problem, (np.abs(resid) <= width) / (2 * width), cov_options)


def _summed(
    problem: SolvedRegression, density: Floats, cov_options: CovarianceOptions
) -> Covariance:
    """The sandwich of the clusters' scores, from the density of each residual."""
    density = problem.of_weighted(density)
    sums = ClusterSums.by(cov_options.clusters, cov_options.strata)
    if problem.columns is not None:
        return sums.cov(_sparse_root(problem, density, cov_options.kind, _slopes(problem), sums))
    bread = _bread(problem, density, cov_options.kind)
    return sums.cov(DenseRoot(sums.of(bread.Q * _slopes(problem)[:, None]) @ bread.to_coef))


def adaptive(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """The sandwich of se="auto", for independent rows or for the request's clusters."""
    density = _adaptive_density(problem, cov_options)
    if cov_options.clusters is None and cov_options.strata is None:
        return independent(problem, problem.of_weighted(density), cov_options, "kernel")
    return _summed(problem, density, cov_options)


def _adaptive_density(problem: SolvedRegression, cov_options: CovarianceOptions) -> Floats:
    """A Gaussian kernel as wide as the residuals' own quantiles show, so it follows skewed errors.

    The fit put the rows on the plane there, so each has just the mean density. Where they would
    fill much of the window, as with a dummy for each of many small groups, Powell's kernel serves.
    """
    resid = problem.solution.resid
    is_off = resid != 0
    h = inner_bandwidth(problem.tau, effective_rows(problem.weights), cov_options.bandwidth)
    if 1 - is_off.mean() > _CROWDED * h:
        return kernel_density(resid, problem.tau, cov_options, _unequal(problem.weights))
    weights = problem.weights[is_off]
    below = np.average(resid[is_off] < 0, weights=weights)
    ends = [quantile(resid[is_off], np.clip(below + side, 0, 1), weights) for side in (-h, h)]
    width = _WIDTH * (ends[1] - ends[0])
    if width <= 0:
        raise singular_hessian(cov_options.kind)
    density = normal_density(resid / width) / width
    density[~is_off] = np.average(density[is_off], weights=weights)
    return density


def hac(problem: SolvedRegression, cov_options: CovarianceOptions, times: Ints) -> Covariance:
    """Powell's kernel, with the `long_run` variance of the scores."""
    density = kernel_density(
        problem.solution.resid, problem.tau, cov_options, _unequal(problem.weights)
    )
    bread = _bread(problem, problem.of_weighted(density), "hac")
    scores = bread.Q * _slopes(problem)[:, None]
    return long_run(scores, bread.to_coef, times, cov_options.lags, problem.size)


def _unequal(weights: Floats) -> Floats | None:
    return weights if np.ptp(weights) else None


def _epan2(distance: Floats) -> Floats:
    return np.asarray(0.75 * np.maximum(1 - distance**2, 0))


def _epanechnikov(distance: Floats) -> Floats:
    """The same parabola, stretched to a variance of 1."""
    return np.asarray(_epan2(distance / np.sqrt(5)) / np.sqrt(5))


def _biweight(distance: Floats) -> Floats:
    return np.asarray(15 / 16 * np.maximum(1 - distance**2, 0) ** 2)


def _cosine(distance: Floats) -> Floats:
    return np.where(distance < 0.5, 1 + np.cos(2 * np.pi * distance), 0.0)


def _parzen(distance: Floats) -> Floats:
    """A cubic B-spline, as a difference of truncated cubes."""
    return np.asarray((8 * _triangle(distance) ** 3 - 4 * _triangle(2 * distance) ** 3) / 3)


def _rectangle(distance: Floats) -> Floats:
    return np.where(distance < 1, 0.5, 0.0)


def _triangle(distance: Floats) -> Floats:
    return np.asarray(np.maximum(1 - distance, 0))


# Each takes the distance from 0, in widths.
_SHAPES: dict[Kernel, Callable[[Floats], Floats]] = {
    "epanechnikov": _epanechnikov,
    "epan2": _epan2,
    "biweight": _biweight,
    "cosine": _cosine,
    "gaussian": normal_density,
    "parzen": _parzen,
    "rectangle": _rectangle,
    "triangle": _triangle,
}


def with_kernel(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """Each row has its own density with se="ker", and the mean of those with se="iid"."""
    assert cov_options.kernel is not None
    resid = problem.weighted_resid
    # Stata's quartile is an order statistic, or the midpoint of two.
    quartiles = np.quantile(resid, _QUARTILES, method="averaged_inverted_cdf")
    width = window(problem.tau, len(resid), cov_options, robust_scale(resid, quartiles))
    density = _SHAPES[cov_options.kernel](np.abs(resid) / width) / width
    reaches_off_the_plane = density[resid != 0].any()
    if cov_options.kind == "iid":
        density = np.full(len(resid), density.mean())
    cov = independent(problem, density, cov_options, f"{cov_options.kind} ({cov_options.kernel})")
    if reaches_off_the_plane:
        return cov
    doubt = (
        f"Only residuals of 0 lie within reach of kernel={cov_options.kernel!r}, as with tied "
        "responses or an extreme tau, so the standard errors reflect the bandwidth alone. Use "
        "se='boot' or se='rank'."
    )
    return cov.doubting(doubt)
