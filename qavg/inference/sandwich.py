"""Standard errors that rest on the density of the errors at the quantile.

The formulas are those of Koenker (2005, chapter 3). Rows are multiplied by their weights.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.core.deferred import special
from qavg.core.loss import bandwidth, effective_rows, inner_bandwidth, quantile
from qavg.core.types import ErrorKind
from qavg.data.matrix import DenseMatrix
from qavg.exceptions import InferenceError
from qavg.inference.clusters import Sums, spread_by
from qavg.inference.covariance import DenseRoot, Root, Spread
from qavg.inference.problem import Problem, Request
from qavg.inference.sparse_root import SparseRoot
from qavg.solver.simplex import simplex

_EPSILON = float(np.sqrt(np.finfo(float).eps))  # a share of a typical residual that counts as 0
_SINGULAR = 1e-13  # a Hessian's least eigenvalue is only rounding at this share of its largest
_TIED = 1e-9  # quartiles that differ by this share of their size differ only by rounding
_SURE_BITS = 36  # of a residual's 53
_QUARTILES = (0.25, 0.75)
_NORMAL_IQR = 1.34  # the normal distribution's interquartile range, in standard deviations
_MOST_PERSISTENT = 0.97  # bounds an autocorrelation, since the number of lags explodes near 1
_BARTLETT = 1.1447  # Andrews' constant for the optimal bandwidth of Bartlett's kernel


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


def _bread(problem: Problem, density: Floats, kind: ErrorKind) -> _Bread:
    Q, inverse = problem.orthonormal()
    hessian = Q.T @ (Q * problem.for_hessian(density)[:, None])
    values, vectors = np.linalg.eigh(hessian)
    if values[0] <= _SINGULAR * values[-1]:
        raise singular_hessian(kind)
    inverse_hessian = (vectors / values) @ vectors.T
    return _Bread(Q, inverse_hessian @ inverse.T)


def _sparse_root(
    problem: Problem, density: Floats, kind: ErrorKind, scores: Floats, sums: Sums | None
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
    problem: Problem, density: Floats, request: Request, label: str, notes: tuple[str, ...] = ()
) -> Spread:
    """The sandwich of independent rows, whose scores each have a variance of tau (1 - tau)."""
    n, p = problem.matrix.shape
    deviation = np.sqrt(problem.tau * (1 - problem.tau))
    root: Root
    if problem.columns is None:
        root = DenseRoot(deviation * _bread(problem, density, request.kind).to_coef)
    else:
        root = _sparse_root(problem, density, request.kind, np.full(n, deviation), None)
    return Spread(root=root, df=n - p, label=label, bridge=True, notes=notes)


def _without_last_digits(values: Floats) -> Floats:
    """So that residuals of tied responses are equal, and rounding does not order them."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(np.ldexp(fractions, _SURE_BITS)), exponents - _SURE_BITS))


def _sparsity_problem(problem: Problem, request: Request) -> Problem:
    """The median line through the sorted residuals nearest to zero; its slope is the sparsity."""
    n, p = problem.matrix.shape
    resid = problem.weighted_resid
    zeros = int((resid == 0).sum())
    h = bandwidth(problem.tau, n, request.bandwidth)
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
    return Problem(matrix=DenseMatrix(X), y=nearest, weights=ones, tau=0.5, solution=solution)


def iid(problem: Problem, request: Request) -> Spread:
    """One density for all rows: the reciprocal of the sparsity."""
    line = _sparsity_problem(problem, request)
    sparsity = line.coef[1]
    is_flat = sparsity <= _EPSILON * np.abs(line.y).mean()
    density = np.full(len(problem.y), 0.0 if is_flat else 1 / sparsity)
    return independent(problem, density, request, "iid")


def rests_on_unique_fits(problem: Problem, request: Request) -> bool:
    """Whether the further regressions behind a standard error each have one solution."""
    if request.kind == "iid":
        return _sparsity_problem(problem, request).is_unique()
    if request.kind != "nid":
        return True
    h = inner_bandwidth(problem.tau, len(problem.y), request.bandwidth)
    for level in (problem.tau - h, problem.tau + h):
        neighbour = replace(problem, tau=level, solution=problem.refit(tau=level))
        if not neighbour.is_unique():
            return False
    return True


def nid(problem: Problem, request: Request) -> Spread:
    """Hendricks and Koenker (1992): each row's density from the fits at tau ± h."""
    n = len(problem.y)
    h = inner_bandwidth(problem.tau, problem.size, request.bandwidth)
    lower_resid = problem.refit(tau=problem.tau - h).resid
    upper_resid = problem.refit(tau=problem.tau + h).resid
    gap = problem.own_weights * (lower_resid - upper_resid)
    gap -= _EPSILON * np.abs(problem.weighted_resid).mean()
    density = np.divide(2 * h, gap, out=np.zeros(n), where=gap > 0)
    crossings = int((gap <= 0).sum())
    notes: tuple[str, ...] = ()
    if crossings:
        notes = (f"The density estimate is 0 in {crossings} rows, where neighbouring fits cross.",)
    return independent(problem, density, request, "nid", notes)


def window(tau: float, n: float, request: Request, scale: float) -> float:
    """A kernel's width in units of the residuals."""
    if scale == 0:
        raise InferenceError(
            f"Most residuals are equal, so the bandwidth for se={request.kind!r} is 0. Use "
            "se='boot'."
        )
    h = inner_bandwidth(tau, n, request.bandwidth)
    return float((special.ndtri(tau + h) - special.ndtri(tau - h)) * scale)


def robust_scale(resid: Floats, quartiles: Floats, fading: Floats | None = None) -> float:
    """Silverman's; 0 if the quartiles differ only by rounding."""
    interquartile = np.ptp(quartiles)
    if interquartile <= _TIED * np.abs(quartiles).max():
        return 0.0
    deviation = resid.std(ddof=1) if fading is None else np.sqrt(np.cov(resid, aweights=fading))
    return float(min(deviation, interquartile / _NORMAL_IQR))


def kernel_density(
    resid: Floats, tau: float, request: Request, fading: Floats | None = None
) -> Floats:
    """Powell (1991): a Gaussian kernel on each residual."""
    if fading is None:
        quartiles = np.quantile(resid, _QUARTILES)
        n = float(len(resid))
    else:
        quartiles = np.array([quantile(resid, level, fading) for level in _QUARTILES])
        n = effective_rows(fading)
    width = window(tau, n, request, robust_scale(resid, quartiles, fading))
    return np.asarray(np.exp(-((resid / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width))


def ker(problem: Problem, request: Request) -> Spread:
    density = kernel_density(problem.weighted_resid, problem.tau, request, problem.fading)
    return independent(problem, density, request, "ker")


def _slopes(problem: Problem) -> Floats:
    """Of each row's check loss."""
    return np.asarray(problem.tau - (problem.solution.resid <= 0))


def median_deviation(resid: Floats, fading: Floats | None = None) -> float:
    if fading is None:
        return float(np.median(np.abs(resid - np.median(resid))))
    return quantile(np.abs(resid - quantile(resid, 0.5, fading)), 0.5, fading)


def cluster(problem: Problem, request: Request) -> Spread:
    """Parente and Santos Silva (2016), with the usual correction for few clusters."""
    clusters = request.clusters
    assert clusters is not None
    resid = problem.weighted_resid
    width = window(problem.tau, problem.size, request, median_deviation(resid, problem.fading))
    density = (np.abs(resid) <= width) / (2 * width)
    sums = Sums.by(clusters)
    root: Root
    if problem.columns is None:
        bread = _bread(problem, density, "cluster")
        root = DenseRoot(sums.of(bread.Q * _slopes(problem)[:, None]) @ bread.to_coef)
    else:
        root = _sparse_root(problem, density, "cluster", _slopes(problem), sums)
    return spread_by(clusters, root, sums)


def hac(problem: Problem, request: Request, places: Ints) -> Spread:
    """Newey and West's (1987) long-run variance of the scores, summed by their `places` in time.

    For a panel, whose rows share those, that is Driscoll and Kraay's (1998).
    """
    n, p = problem.matrix.shape
    times = int(places.max()) + 1
    density = kernel_density(problem.weighted_resid, problem.tau, request, problem.fading)
    bread = _bread(problem, density, "hac")
    slopes_by_time = scipy.sparse.csr_array((_slopes(problem), (places, np.arange(n))))
    scores = np.asarray(slopes_by_time @ bread.Q)
    scores -= scores.mean(axis=0)
    lags = request.lags
    if lags is None:
        lags = _andrews_lags(scores, problem.size * times / n)
    if lags >= times or times == 1:
        raise InferenceError(
            f"lags={lags} needs more than these {times} times; lower it or leave it out."
        )
    # Bartlett's weights are the overlaps of moving sums.
    totals = np.cumsum(np.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
    moving_sums = totals[lags + 1 :] - totals[: -lags - 1]
    scale = np.sqrt(problem.size / (problem.size - p) / (lags + 1))
    root = DenseRoot((scale * moving_sums) @ bread.to_coef)
    return Spread(root=root, df=min(n - p, times - 1), label=f"hac ({lags} lags)", lags=lags)


def _andrews_lags(scores: Floats, size: float) -> int:
    """Andrews' (1991) plug-in rule, from a first-order autoregression of each score."""
    n = len(scores)
    squares = np.einsum("ij,ij->j", scores, scores) + LEAST_POSITIVE
    lagged_products = np.einsum("ij,ij->j", scores[1:], scores[:-1])
    rho = np.clip(lagged_products / squares, -_MOST_PERSISTENT, _MOST_PERSISTENT)
    long_run = squares * (1 + rho) / (1 - rho)
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=long_run**2 + LEAST_POSITIVE)
    return min(int(np.ceil(_BARTLETT * (alpha * size) ** (1 / 3))), n - 1)
