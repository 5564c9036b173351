"""Sandwich covariances of a quantile regression without fixed effects (Koenker 2005, chapter 3).

    V = H^-1 J H^-1,  H = sum(w f x x'),  J = the variance of sum(w x (tau - (r <= 0)))

Here w is a row's weight, x its p regressors, r its residual, and f the density of its response at
the quantile. H is the Hessian, or bread, and a row's term in the sum for J is its score. Each kind
of standard error has a function, and they differ in how they estimate f and J:

- `iid`, `nid` and `ker` are those of R's quantreg, for independent rows.
- `with_kernel` is Stata's ``qreg`` with ``vce(iid)`` or ``vce(robust)`` and a named kernel.
- `cluster` and `hac` sum the scores by cluster or by date. `long_run` computes V for `hac`.
- `adaptive` is the kernel sandwich of se="auto".

The estimators come first, then the densities, the algebra that they share, and
`long_run`. The shared algebra multiplies the rows by their weights, so it takes the density of each
weighted residual. Throughout, h is the bandwidth on the scale of tau: densities are estimated from
the quantiles between tau - h and tau + h. V is returned as a square root; see
`qavg.inference.covariance`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import Floats, Ints
from qavg.core.lazy_scipy import special
from qavg.core.loss import (
    bandwidth,
    effective_sample_size,
    inner_bandwidth,
    normal_density,
    quantile,
)
from qavg.core.types import ErrorKind
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import InferenceError
from qavg.inference.clusters import ClusterSums
from qavg.inference.covariance import Covariance, CovarianceRoot, DenseRoot
from qavg.inference.regression import CovarianceOptions, SolvedRegression
from qavg.inference.sampling import ENOUGH_UNITS, andrews_lags, centred_sums
from qavg.inference.sandwich.kernels import QUARTILES, named_kernel
from qavg.inference.sandwich.sparse import SparseRoot
from qavg.solver.simplex.solve import simplex

_EPSILON = float(np.sqrt(np.finfo(float).eps))  # a share of a typical residual that counts as 0
_SINGULAR = 1e-13  # a Hessian's least eigenvalue is only rounding at this share of its largest
_TIED = 1e-9  # quartiles that differ by this share of their size differ only by rounding
_SURE_BITS = 36  # the leading bits of a residual's 53 that rounding does not disturb
_CROWDED = 0.25  # the adaptive kernel is not used if over this times h of the residuals are 0
_WIDTH = 0.4  # of the adaptive kernel, as a share of the gap between the quantiles at tau ± h
_NORMAL_IQR = 1.34  # the normal distribution's interquartile range, in standard deviations

_DATES_PER_LAG = 8  # with fewer, a long-run variance is biased down by a tenth, and very noisy


def iid(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """se="iid": all rows have one density, the reciprocal of `_sparsity_problem`'s slope."""
    line = _sparsity_problem(problem, cov_options)
    sparsity = line.coef[1]
    is_flat = sparsity <= _EPSILON * np.abs(line.y).mean()
    density = np.full(len(problem.y), 0.0 if is_flat else 1 / sparsity)
    return _independent_sandwich(problem, density, cov_options, "iid")


def nid(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """se="nid": each row has its own density, from `nid_density`."""
    return nid_from_density(problem, nid_density(problem, cov_options), cov_options)


def nid_from_density(
    problem: SolvedRegression, density: Floats, cov_options: CovarianceOptions
) -> Covariance:
    """The covariance of se="nid" from `nid_density`, with a note on any densities of 0."""
    crossings = np.count_nonzero(density == 0)
    notes: tuple[str, ...] = ()
    if crossings:
        notes = (f"The density estimate is 0 in {crossings} rows, where neighbouring fits cross.",)
    return _independent_sandwich(problem, density, cov_options, "nid", notes)


def ker(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """se="ker": Powell's kernel on the weighted residuals."""
    density = kernel_density(problem.weighted_resid, problem.tau, cov_options, problem.age_weights)
    return _independent_sandwich(problem, density, cov_options, "ker")


def with_kernel(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """Stata's errors from a named kernel: each row's density for "ker", their mean for "iid"."""
    assert cov_options.kernel is not None
    resid = problem.weighted_resid
    # Stata's quartile is an order statistic, or the midpoint of two.
    quartiles = np.quantile(resid, QUARTILES, method="averaged_inverted_cdf")
    width = kernel_width(problem.tau, len(resid), cov_options, _robust_scale(resid, quartiles))
    density = named_kernel(cov_options.kernel, resid, width)
    reaches_nonzero_resid = density[resid != 0].any()
    if cov_options.kind == "iid":
        density = np.full(len(resid), density.mean())
    cov = _independent_sandwich(
        problem, density, cov_options, f"{cov_options.kind} ({cov_options.kernel})"
    )
    if reaches_nonzero_resid:
        return cov
    doubt = (
        f"Only residuals of 0 lie within reach of kernel={cov_options.kernel!r}, as with tied "
        "responses or an extreme tau, so the standard errors reflect the bandwidth alone. Use "
        "se='boot' or se='rank'."
    )
    return cov.with_doubt(doubt)


def cluster(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """se="cluster": a uniform kernel, and sums by cluster (Parente and Santos Silva 2016)."""
    resid = problem.solution.resid
    weights = problem.weights
    scale = median_abs_deviation(resid, _unequal(weights))
    width = kernel_width(problem.tau, effective_sample_size(weights), cov_options, scale)
    return _clustered_sandwich(problem, (np.abs(resid) <= width) / (2 * width), cov_options)


def hac(problem: SolvedRegression, cov_options: CovarianceOptions, times: Ints) -> Covariance:
    """se="hac": Powell's kernel, with the `long_run` variance over the rows' (n,) `times`."""
    density = kernel_density(
        problem.solution.resid, problem.tau, cov_options, _unequal(problem.weights)
    )
    return with_density(problem, density, cov_options, times)


def adaptive(problem: SolvedRegression, cov_options: CovarianceOptions) -> Covariance:
    """The sandwich of se="auto", for independent rows or for the options' clusters and strata."""
    density = adaptive_density(problem.solution.resid, problem.weights, problem.tau, cov_options)
    return with_density(problem, density, cov_options)


def with_density(
    problem: SolvedRegression,
    density: Floats,
    cov_options: CovarianceOptions,
    times: Ints | None = None,
) -> Covariance:
    """The sandwich from the (n,) densities of the unweighted residuals.

    The scores are summed by the rows' `times` if given, or else by the options' clusters and
    strata.
    """
    if times is not None:
        bread = _bread(problem, problem.of_weighted(density), "hac")
        scores = bread.Q * _psi(problem)[:, None]
        return long_run(scores, bread.to_coef, times, cov_options.lags, problem.effective_rows)
    if cov_options.clusters is None and cov_options.strata is None:
        return _independent_sandwich(problem, problem.of_weighted(density), cov_options, "kernel")
    return _clustered_sandwich(problem, density, cov_options)


def rests_on_unique_fits(problem: SolvedRegression, cov_options: CovarianceOptions) -> bool:
    """Whether the auxiliary regressions of se="iid" or "nid" each have a unique solution."""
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


def nid_density(problem: SolvedRegression, cov_options: CovarianceOptions) -> Floats:
    """The (n,) densities ``2 h / (x' b(tau + h) - x' b(tau - h))`` (Hendricks and Koenker 1992).

    They are those of the weighted residuals, and 0 where the two fits cross.
    """
    n = len(problem.y)
    h = inner_bandwidth(problem.tau, problem.effective_rows, cov_options.bandwidth)
    lower_resid = problem.refit(tau=problem.tau - h).resid
    upper_resid = problem.refit(tau=problem.tau + h).resid
    gap = problem.own_weights * (lower_resid - upper_resid)
    gap -= _EPSILON * np.abs(problem.weighted_resid).mean()
    return np.asarray(np.divide(2 * h, gap, out=np.zeros(n), where=gap > 0))


def kernel_density(
    resid: Floats, tau: float, cov_options: CovarianceOptions, weights: Floats | None = None
) -> Floats:
    """The (n,) densities from a Gaussian kernel on each residual (Powell 1991).

    The `weights` enter only the kernel's width, through the scale and the effective sample size.
    """
    if weights is None:
        quartiles = np.quantile(resid, QUARTILES)
        n = float(len(resid))
    else:
        quartiles = np.array([quantile(resid, level, weights) for level in QUARTILES])
        n = effective_sample_size(weights)
    width = kernel_width(tau, n, cov_options, _robust_scale(resid, quartiles, weights))
    return np.asarray(np.exp(-((resid / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width))


def adaptive_density(
    resid: Floats, weights: Floats, tau: float, cov_options: CovarianceOptions
) -> Floats:
    """The (n,) densities from a Gaussian kernel whose width adapts to skewed errors.

    With s for the share of negative residuals, the width is in proportion to the gap between the
    residuals' own quantiles at s - h and s + h. Residuals of 0 are made by the fit, so they are
    left out and get the mean density. If they are many, as with a dummy for each of many small
    groups, `kernel_density` is used instead.
    """
    is_nonzero = resid != 0
    h = inner_bandwidth(tau, effective_sample_size(weights), cov_options.bandwidth)
    if 1 - is_nonzero.mean() > _CROWDED * h:
        return kernel_density(resid, tau, cov_options, _unequal(weights))
    weights = weights[is_nonzero]
    below = np.average(resid[is_nonzero] < 0, weights=weights)
    ends = [quantile(resid[is_nonzero], np.clip(below + side, 0, 1), weights) for side in (-h, h)]
    width = _WIDTH * (ends[1] - ends[0])
    if width <= 0:
        raise singular_hessian(cov_options.kind)
    density = normal_density(resid / width) / width
    density[~is_nonzero] = np.average(density[is_nonzero], weights=weights)
    return density


def _sparsity_problem(
    problem: SolvedRegression, cov_options: CovarianceOptions
) -> SolvedRegression:
    """The median regression of the sorted residuals nearest to 0 on their ranks over n - p.

    Its slope estimates the sparsity, which is the derivative of the errors' quantile function.
    """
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
    by_magnitude = np.lexsort([resid, _without_last_digits(np.abs(resid))])
    nearest = np.sort(resid[by_magnitude[ranks]])
    ones = np.ones(span)
    X = np.column_stack([ones, (ranks + 1) / (n - p)])
    solution = simplex(X, nearest, 0.5, ones)
    return SolvedRegression(
        matrix=DenseMatrix(X), y=nearest, weights=ones, tau=0.5, solution=solution
    )


def _without_last_digits(values: Floats) -> Floats:
    """Round off the last bits, so that rounding error does not order tied residuals."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(fractions, _SURE_BITS)), exponents - _SURE_BITS))


def kernel_width(tau: float, n: float, cov_options: CovarianceOptions, scale: float) -> float:
    """A kernel's width in units of the residuals, from their `scale` and the sample size n.

    It is ``scale * (z(tau + h) - z(tau - h))``, where z is the normal quantile function.
    """
    if scale == 0:
        raise InferenceError(
            f"Most residuals are equal, so the bandwidth for se={cov_options.kind!r} is 0. Use "
            "se='boot'."
        )
    h = inner_bandwidth(tau, n, cov_options.bandwidth)
    return float((special.ndtri(tau + h) - special.ndtri(tau - h)) * scale)


def _robust_scale(resid: Floats, quartiles: Floats, weights: Floats | None = None) -> float:
    """Silverman's ``min(std, IQR / 1.34)``; 0 if the quartiles differ only by rounding."""
    interquartile = np.ptp(quartiles)
    if interquartile <= _TIED * np.abs(quartiles).max():
        return 0.0
    std = resid.std(ddof=1) if weights is None else np.sqrt(np.cov(resid, aweights=weights))
    return float(min(std, interquartile / _NORMAL_IQR))


def median_abs_deviation(resid: Floats, weights: Floats | None = None) -> float:
    if weights is None:
        return float(np.median(np.abs(resid - np.median(resid))))
    return quantile(np.abs(resid - quantile(resid, 0.5, weights)), 0.5, weights)


def _unequal(weights: Floats) -> Floats | None:
    """The weights, or None if they are all equal."""
    return weights if np.ptp(weights) else None


def _independent_sandwich(
    problem: SolvedRegression,
    density: Floats,
    cov_options: CovarianceOptions,
    label: str,
    notes: tuple[str, ...] = (),
) -> Covariance:
    """The sandwich of independent rows, in which ``J = tau (1 - tau) sum(w**2 x x')``."""
    n, p = problem.matrix.shape
    score_std = np.sqrt(problem.tau * (1 - problem.tau))
    root: CovarianceRoot
    if problem.sparse_columns is None:  # the columns are dense, or few enough to be made so
        root = DenseRoot(score_std * _bread(problem, density, cov_options.kind).to_coef)
    else:
        root = _sparse_root(problem, density, cov_options.kind, np.full(n, score_std), None)
    # `bridge` says that the scores at two quantiles correlate as a Brownian bridge.
    return Covariance(root=root, df=n - p, label=label, bridge=True, notes=notes)


def _clustered_sandwich(
    problem: SolvedRegression, density: Floats, cov_options: CovarianceOptions
) -> Covariance:
    """The sandwich with scores summed by cluster, from the unweighted residuals' densities."""
    density = problem.of_weighted(density)
    sums = ClusterSums.by(cov_options.clusters, cov_options.strata)
    if problem.sparse_columns is not None:
        return sums.cov(_sparse_root(problem, density, cov_options.kind, _psi(problem), sums))
    bread = _bread(problem, density, cov_options.kind)
    return sums.cov(DenseRoot(sums.of(bread.Q * _psi(problem)[:, None]) @ bread.to_coef))


def _psi(problem: SolvedRegression) -> Floats:
    """The (n,) derivatives of the check loss, ``tau - (r <= 0)``."""
    return np.asarray(problem.tau - (problem.solution.resid <= 0))


class _Bread(NamedTuple):
    """The outer factor of a sandwich, in orthonormal coordinates."""

    Q: Floats  # (n, p): the weighted rows in those coordinates
    to_coef: Floats  # (p, p): maps a sum of scores there to the coefficients


def singular_hessian(kind: ErrorKind) -> InferenceError:
    """The error to raise when H cannot be inverted."""
    return InferenceError(
        f"The Hessian for se={kind!r} is singular: too few rows lie near the quantile in some "
        "direction, as with a rare level, tied responses or an extreme tau. Use se='boot' "
        "with boot='exponential', or se='rank'."
    )


def _bread(problem: SolvedRegression, density: Floats, kind: ErrorKind) -> _Bread:
    """Invert the Hessian of dense columns, given the (n,) density of each weighted residual."""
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
    """The root of the sandwich on many sparse columns, with scores summed by cluster if `sums`.

    `density` and `scores` are (n,). Row i's full score is ``scores[i] * w[i] * x[i]``.
    """
    assert problem.sparse_columns is not None
    squares = problem.weights**2
    # This factors H, and gives None if it is nearly singular.
    projection = problem.sparse_columns.weighted_if_regular(
        squares * problem.for_hessian(density), squares
    )
    if projection is None:
        raise singular_hessian(kind)
    by_row = scipy.sparse.csr_array(scipy.sparse.diags(scores * problem.weights))
    summed = by_row if sums is None else sums.matrix() @ by_row
    lacking = np.zeros(problem.matrix.shape[1], bool)
    # The projection holds the rows in its own order, `grouped.rows`.
    return SparseRoot(
        projection=projection, sums=summed[:, projection.grouped.rows], lacking=lacking
    )


def long_run(
    scores: Floats, to_coef: Floats, times: Ints, lags: int | None, effective_rows: float
) -> Covariance:
    """Newey and West's (1987) covariance, from the (n, p) scores summed by their (n,) `times`.

    For a panel, in which many rows share a time, that is Driscoll and Kraay's (1998). The (p, p)
    `to_coef` maps a sum of scores to the coefficients. If `lags` is None, Andrews' rule chooses it.
    """
    n, p = scores.shape
    sums = centred_sums(scores, times)
    periods = len(sums)
    if lags is None:
        lags = min(math.ceil(andrews_lags(sums, effective_rows * periods / n)), periods - 1)
    if lags >= periods or periods == 1:
        raise InferenceError(
            f"lags={lags} needs more than these {periods} times; lower it or leave it out."
        )
    # Take moving sums over lags + 1 dates. Two dates that are j apart share lags + 1 - j of those
    # windows, so the sums' outer products weight them as Bartlett's kernel does.
    totals = np.cumsum(np.pad(sums, ((lags + 1, lags), (0, 0))), axis=0)
    moving_sums = totals[lags + 1 :] - totals[: -lags - 1]
    scale = np.sqrt(effective_rows / (effective_rows - p) / (lags + 1))
    root = DenseRoot((scale * moving_sums) @ to_coef)
    cov = Covariance(root=root, df=min(n - p, periods - 1), label=f"hac ({lags} lags)", lags=lags)
    if periods >= max(ENOUGH_UNITS, _DATES_PER_LAG * (lags + 1)):
        return cov
    return cov.with_doubt(
        f"With only {periods} dates for {lags} lags, se='hac' gives errors that tend to be too "
        "small. Use se='auto', with `cluster` if a panel's units are independent."
    )
