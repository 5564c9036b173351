"""Chooses the estimator of the covariance, and tests linear restrictions with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from qavg.averaging.runner import Runner
from qavg.exceptions import InferenceError
from qavg.inference import groups, sandwich
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.resample import boot
from qavg.solver.compile import Floats

_FAR_BELOW = 0.6  # the kernel's errors are a little large, but not by this much
_SANDWICHES = {
    "iid": sandwich.iid,
    "nid": sandwich.nid,
    "ker": sandwich.ker,
    "cluster": sandwich.cluster,
    "hac": sandwich.hac,
}


def require_residuals(problem: Problem) -> None:
    if not problem.solution.resid.any():
        raise InferenceError(
            "The fit is exact: every residual is 0, so there are no standard errors of any kind."
        )


def estimate(problem: Problem, request: Request, runner: Runner) -> Spread:
    require_residuals(problem)
    if request.kind == "rank":
        raise InferenceError(
            "se='rank' gives intervals, but no standard errors. Read conf_int(), or call "
            "with_se('nid')."
        )
    if request.kind == "boot":
        return boot(problem, request, runner)
    spread = _SANDWICHES[request.kind](problem, request)
    if request.kind in ("nid", "iid") and _fails_with_groups(problem, request, spread):
        doubt = (
            f"With a dummy for each of many groups, se={request.kind!r} gives intervals that are "
            "too short. Use se='ker', or cluster= with the groups."
        )
        return replace(spread, doubt=doubt)
    return spread


def _fails_with_groups(problem: Problem, request: Request, spread: Spread) -> bool:
    """Small groups always put it in doubt; larger ones, if it falls far below the kernel's."""
    if groups.has_small_groups(problem.X):
        return True
    if not groups.has_groups(problem.X, len(problem.y)):
        return False
    try:
        kernel = sandwich.ker(problem, request)
    except InferenceError:
        return False
    common = 2 * np.count_nonzero(problem.X, axis=0) > len(problem.y)
    common &= np.ptp(problem.X, axis=0) > 0
    ratios = np.linalg.norm(spread.root, axis=0) / np.linalg.norm(kernel.root, axis=0)
    return bool((ratios[common] < _FAR_BELOW).any())


def joint_root(spreads: Sequence[Spread], taus: Sequence[float]) -> Floats:
    """A root of the covariance of the coefficients at several quantiles, end to end."""
    if not spreads[0].bridge:
        return np.hstack([spread.root for spread in spreads])
    t = np.array(taus)
    bridge = np.minimum.outer(t, t) - np.outer(t, t)
    factor = np.linalg.cholesky(bridge) / np.sqrt(t * (1 - t))[:, None]
    return np.hstack([np.kron(f[:, None], s.root) for f, s in zip(factor, spreads, strict=True)])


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
    scale = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(root / scale, full_matrices=False)
    if len(values) < len(gap) or values[-1] <= 1e-10 * values[0]:
        raise InferenceError(
            f"The {len(gap)} restrictions have a singular covariance. Remove any that follow from "
            "the others; with clusters or draws, there must be more of those than restrictions."
        )
    statistic = float(np.sum((vectors @ (gap / scale) / values) ** 2) / len(gap))
    return WaldTest(statistic, len(gap), df_resid, float(fdtrc(len(gap), df_resid, statistic)))
