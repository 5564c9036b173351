"""Standard errors that rest on the density of the errors at the quantile.

The formulas are those of Koenker (2005, chapter 3). Rows are multiplied by their weights.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from qavg.core.arrays import Floats, Ints
from qavg.core.loss import bandwidth, inner_bandwidth
from qavg.exceptions import InferenceError
from qavg.inference.problem import Problem, Request, Spread
from qavg.solver.simplex import simplex

_EPSILON = float(np.sqrt(np.finfo(float).eps))


def _bread(problem: Problem, density: Floats, kind: str) -> tuple[Floats, Floats]:
    """Q, and the matrix that maps a sum of scores in Q's coordinates to the coefficients."""
    Q, inverse = problem.orthonormal()
    values, vectors = np.linalg.eigh(Q.T @ (Q * density[:, None]))
    if values[0] <= 1e-13 * values[-1]:
        raise InferenceError(
            f"The Hessian for se={kind!r} is singular: too few rows lie near the quantile in some "
            "direction, as with a rare level, tied responses or an extreme tau. Use se='boot' "
            "with boot='exponential', or se='rank'."
        )
    return Q, vectors / values @ vectors.T @ inverse.T


def _independent(
    problem: Problem, density: Floats, request: Request, label: str, *notes: str
) -> Spread:
    (n, p), tau = problem.X.shape, problem.tau
    root = np.sqrt(tau * (1 - tau)) * _bread(problem, density, request.kind)[1]
    return Spread(root, n - p, label, True, notes)


def _sparsity_problem(problem: Problem, request: Request) -> Problem:
    """The median line through the sorted residuals nearest to zero; its slope is the sparsity."""
    (n, p), resid = problem.X.shape, problem.solution.resid * problem.weights
    zeros = int((resid == 0).sum())
    span = 1 + max(p + 1, int(np.ceil(n * bandwidth(problem.tau, n, request.bandwidth))))
    if zeros + span > n:
        raise InferenceError(
            f"The bandwidth for se='iid' needs {span} rows off the fitted plane, but there are "
            f"{n - zeros}. Use se='boot' with boot='exponential'."
        )
    ranks, ones = np.arange(zeros, zeros + span), np.ones(span)
    nearest = np.sort(resid[np.lexsort([resid, np.abs(resid)])[ranks]])
    line = np.column_stack([ones, (ranks + 1) / (n - p)])
    return Problem(line, nearest, ones, 0.5, simplex(line, nearest, 0.5, ones))


def iid(problem: Problem, request: Request) -> Spread:
    line = _sparsity_problem(problem, request)
    flat = line.coef[1] <= _EPSILON * np.abs(line.y).mean()
    density = np.full(len(problem.y), 0.0 if flat else 1 / line.coef[1])
    return _independent(problem, density, request, "iid")


def rests_on_unique_fits(problem: Problem, request: Request) -> bool:
    """Whether the further regressions behind a standard error each have one solution."""
    if request.kind == "iid":
        return _sparsity_problem(problem, request).is_unique()
    h = inner_bandwidth(problem.tau, len(problem.y), request.bandwidth)
    levels = (problem.tau - h, problem.tau + h) if request.kind == "nid" else ()
    return all(replace(problem, tau=t, solution=problem.refit(tau=t)).is_unique() for t in levels)


def nid(problem: Problem, request: Request) -> Spread:
    """Hendricks and Koenker (1992): each row's density from the fits at tau ± h."""
    tau, w = problem.tau, problem.weights
    h = inner_bandwidth(tau, len(w), request.bandwidth)
    gap = w * (problem.refit(tau=tau - h).resid - problem.refit(tau=tau + h).resid)
    gap -= _EPSILON * np.abs(w * problem.solution.resid).mean()
    density = np.divide(2 * h, gap, out=np.zeros(len(w)), where=gap > 0)
    note = f"The density estimate is 0 in {(gap <= 0).sum()} rows, where neighbouring fits cross."
    return _independent(problem, density, request, "nid", *[note] * bool((gap <= 0).any()))


def _window(problem: Problem, request: Request, scale: float) -> float:
    """A kernel's width in units of the residuals."""
    if scale == 0:
        raise InferenceError(
            f"Most residuals are equal, so the bandwidth for se={request.kind!r} is 0. Use "
            "se='boot'."
        )
    tau, h = problem.tau, inner_bandwidth(problem.tau, len(problem.y), request.bandwidth)
    return float((ndtri(tau + h) - ndtri(tau - h)) * scale)


def kernel_density(problem: Problem, request: Request) -> Floats:
    """Powell (1991): a Gaussian kernel on each residual."""
    resid = problem.solution.resid * problem.weights
    scale = min(resid.std(ddof=1), np.ptp(np.quantile(resid, [0.25, 0.75])) / 1.34)
    width = _window(problem, request, scale)
    return np.asarray(np.exp(-((resid / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width))


def ker(problem: Problem, request: Request) -> Spread:
    return _independent(problem, kernel_density(problem, request), request, "ker")


def _scores(problem: Problem, Q: Floats) -> Floats:
    return np.asarray(Q * (problem.tau - (problem.solution.resid <= 0))[:, None])


def cluster(problem: Problem, request: Request) -> Spread:
    """Parente and Santos Silva (2016), with the usual correction for few clusters."""
    assert request.clusters is not None
    resid, groups = problem.solution.resid * problem.weights, int(request.clusters.max()) + 1
    width = _window(problem, request, float(np.median(np.abs(resid - np.median(resid)))))
    Q, bread = _bread(problem, (np.abs(resid) <= width) / (2 * width), "cluster")
    sums = np.column_stack(
        [np.bincount(request.clusters, score) for score in _scores(problem, Q).T]
    )
    root = np.sqrt(groups / (groups - 1)) * sums @ bread
    return Spread(root, groups - 1, f"cluster ({groups})", notes=few_clusters(request.clusters))


def few_clusters(clusters: Ints | None) -> tuple[str, ...]:
    if clusters is None or clusters.max() >= 19:
        return ()
    return (f"With only {clusters.max() + 1} clusters, the standard errors tend to be too small.",)


def hac(problem: Problem, request: Request) -> Spread:
    """Newey and West's (1987) long-run variance of the scores, in the order of the rows."""
    n, p = problem.X.shape
    Q, bread = _bread(problem, kernel_density(problem, request), "hac")
    scores = _scores(problem, Q)
    scores -= scores.mean(axis=0)
    lags = _andrews_lags(scores) if request.lags is None else request.lags
    if lags >= n:
        raise InferenceError(f"lags={lags} is not below the {n} rows; lower it or leave it out.")
    # Bartlett's weights are the overlaps of moving sums.
    totals = np.cumsum(np.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
    sums = totals[lags + 1 :] - totals[: -lags - 1]
    root = np.sqrt(n / (n - p) / (lags + 1)) * sums @ bread
    return Spread(root, n - p, f"hac ({lags} lags)", lags=lags)


def _andrews_lags(scores: Floats) -> int:
    """Andrews' (1991) plug-in rule, from a first-order autoregression of each score."""
    n, power = len(scores), np.einsum("ij,ij->j", scores, scores) + 1e-300
    rho = np.clip(np.einsum("ij,ij->j", scores[1:], scores[:-1]) / power, -0.97, 0.97)
    share = (power * (1 + rho) / (1 - rho)) ** 2
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=share + 1e-300)
    return min(int(np.ceil(1.1447 * (alpha * n) ** (1 / 3))), n - 1)
