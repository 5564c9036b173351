"""Chooses the estimator of the covariance, and tests linear restrictions with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Mask
from qavg.core.deferred import special
from qavg.core.parallel.runner import Runner
from qavg.core.types import ErrorKind
from qavg.data.design import Design
from qavg.data.groups import Groups
from qavg.exceptions import InferenceError
from qavg.inference import groups, kernels, sandwich
from qavg.inference.clusters import few_clusters
from qavg.inference.covariance import Spread
from qavg.inference.problem import Problem, Request
from qavg.inference.resample import boot

_FAR_BELOW = 0.6  # the kernel's errors are a little large, but not by this much
_SINGULAR = 1e-10  # a root's least singular value counts as 0 at this share of its largest
_SANDWICHES: dict[ErrorKind, Callable[[Problem, Request], Spread]] = {
    "iid": sandwich.iid,
    "nid": sandwich.nid,
    "ker": sandwich.ker,
    "cluster": sandwich.cluster,
}


def require_residuals(resid: Floats) -> None:
    if not resid.any():
        raise InferenceError(
            "The fit is exact: every residual is 0, so there are no standard errors of any kind."
        )


def estimate(design: Design, problem: Problem, request: Request, runner: Runner) -> Spread:
    require_residuals(problem.solution.resid)
    if request.kind == "rank":
        raise InferenceError(
            "se='rank' gives intervals, but no standard errors. Read conf_int(), or call "
            "with_se('nid')."
        )
    if request.kind == "boot":
        spread = boot(problem, request, runner)
    elif request.kind == "hac":
        spread = sandwich.hac(problem, request, design.places_in_time())
    elif request.kernel is not None:
        spread = kernels.with_kernel(problem, request)
    else:
        spread = _SANDWICHES[request.kind](problem, request)
    if request.clusters is not None:
        return clustered(spread, request.clusters, _lone(problem, request.clusters))
    if request.kind in ("nid", "iid") and _fails_with_groups(design, problem, request, spread):
        doubt = (
            f"With a dummy for each of many groups, se={request.kind!r} gives intervals that are "
            "too short. Use se='ker', or cluster= with the groups."
        )
        return spread.doubting(doubt)
    return spread


def _lone(problem: Problem, clusters: Groups) -> Mask:
    if problem.columns is not None:
        return groups.sparse_resting_on_one_cluster(problem.columns, clusters)
    Q, inverse = problem.orthonormal()
    each = [groups.resting_on_one_cluster(Q, inverse, codes) for codes in clusters.codes]
    return np.asarray(np.any(each, axis=0))


def clustered(spread: Spread, clusters: Groups, lone: Mask) -> Spread:
    """With what is to be said of any clustered errors.

    A `lone` coefficient, which rests on one cluster, gets none, since it would be far too small.
    """
    if lone.all():
        raise InferenceError(
            "Every coefficient rests on a single cluster, so variation between clusters cannot be "
            "measured. Use se='ker', or smaller clusters."
        )
    if (lone & ~spread.root.lacking).any():
        spread = replace(spread, root=spread.root.without(lone)).noting(
            f"{lone.sum()} coefficients rest on a single cluster, as its own dummy does, and have "
            "no standard error."
        )
    if spread.signs is not None and (spread.root.squares(None, spread.signs) <= 0).any():
        spread = spread.noting(
            "Where a two-way variance is not positive, the mean of the two one-way variances "
            "takes its place."
        )
    return spread.doubting(few_clusters(clusters))


def _fails_with_groups(design: Design, problem: Problem, request: Request, spread: Spread) -> bool:
    """Small groups always put it in doubt; other ones, if it falls far below the kernel's."""
    if groups.has_small_groups(design):
        return True
    if not groups.has_groups(design):
        return False
    try:
        kernel = sandwich.ker(problem, request)
    except InferenceError:
        return False
    ratios = spread.errors() / kernel.errors()
    return bool((ratios[groups.plain_slopes(problem.matrix)] < _FAR_BELOW).any())


@dataclass(frozen=True)
class WaldTest:
    """A Wald test in its F form: `statistic` is the chi-squared statistic over `df`."""

    statistic: float
    df: int
    df_resid: int
    pvalue: float

    def __str__(self) -> str:
        return f"F({self.df}, {self.df_resid}) = {self.statistic:.4f}, p = {self.pvalue:.4g}"


def wald(gap: Floats, root: Floats, df_resid: int) -> WaldTest:
    """Test that `gap`, with covariance ``root.T @ root``, has mean zero."""
    if np.isnan(root).any():
        raise InferenceError(
            "The test involves a coefficient that has no standard error; leave that one out."
        )
    df = len(gap)
    scale = np.maximum(np.linalg.norm(root, axis=0), LEAST_POSITIVE)
    _, values, vectors = np.linalg.svd(root / scale, full_matrices=False)
    if len(values) < df or values[-1] <= _SINGULAR * values[0]:
        raise InferenceError(
            f"The {df} restrictions have a singular covariance. Remove any that follow from "
            "the others; with clusters or draws, there must be more of those than restrictions."
        )
    whitened = (vectors @ (gap / scale)) / values
    statistic = float(np.sum(whitened**2) / df)
    pvalue = float(special.fdtrc(df, df_resid, statistic))
    return WaldTest(statistic=statistic, df=df, df_resid=df_resid, pvalue=pvalue)
