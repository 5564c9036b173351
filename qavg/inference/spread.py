"""Chooses the estimator of the covariance, and tests linear restrictions with it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from qavg.averaging.runner import Runner
from qavg.exceptions import InferenceError
from qavg.inference import sandwich
from qavg.inference.problem import Problem, Request, Spread
from qavg.inference.resample import boot
from qavg.solver.compile import Floats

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
    return _SANDWICHES[request.kind](problem, request)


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
    scale = np.maximum(np.linalg.norm(root, axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(root / scale, full_matrices=False)
    if len(values) < len(gap) or values[-1] <= 1e-10 * values[0]:
        raise InferenceError(
            f"The {len(gap)} restrictions have a singular covariance. Remove any that follow from "
            "the others; with clusters or draws, there must be more of those than restrictions."
        )
    statistic = float(np.sum((vectors @ (gap / scale) / values) ** 2) / len(gap))
    return WaldTest(statistic, len(gap), df_resid, float(fdtrc(len(gap), df_resid, statistic)))
