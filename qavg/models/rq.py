"""Quantile regression (Koenker and Bassett 1978)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.averaging.fits import fit_piece
from qavg.averaging.folds import make_folds
from qavg.averaging.runner import Runner
from qavg.design import options
from qavg.design.build import Reading, build
from qavg.design.matrix import Design
from qavg.exceptions import DataError, RankWarning, _warn
from qavg.inference.problem import Request
from qavg.models.common import gather
from qavg.results.rq import RQResult, dependence_note
from qavg.results.rules import Plane
from qavg.solver.compile import Floats, Ints
from qavg.solver.fit import fit
from qavg.solver.simplex import NO_HINT

_METHODS = {"auto": "auto", "simplex": "simplex", "br": "simplex", "fn": "fn", "pfn": "pfn"}


def rq(
    formula: Any, data: Any, tau: Any = 0.5, *, weights: Any = None, se: str = "nid",
    method: str = "auto", cluster: Any = None, bandwidth: str = "hall-sheather",
    boot: str = "pairs", draws: int = 200, lags: int | None = None, intercept: bool = True,
    missing: str = "drop", engine: str = "formulaic", seed: int = 0, n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Fit a linear quantile regression, exactly.

    Minimises ``sum(w * r * (tau - (r < 0)))`` over the residuals ``r = y - X @ b``. If several
    coefficient vectors do, the one with the lowest fitted values is returned.

    Parameters
    ----------
    formula, data : str and DataFrame, or y and X
        An R formula and its data; or a response and a matrix or frame of predictors.
    tau : float or sequence of float
        The quantile, strictly between 0 and 1.
    weights : str or array, optional
        A column's name, or a number for each row. A weight of 0 removes the row.
    se : {"nid", "iid", "ker", "rank", "boot", "cluster", "hac"}
        The kind of standard error. `RQResult.with_se` gives another without a refit.
    method : {"auto", "simplex", "fn", "pfn"}
        The simplex method (also "br"), the Frisch-Newton interior point method, or Portnoy and
        Koenker's preprocessing. All give the same answer.
    cluster : str or array, optional
        The groups for ``se="cluster"``, or for a cluster bootstrap with ``se="boot"``.
    bandwidth : {"hall-sheather", "bofinger"}
        The rule for estimating the errors' density.
    boot : {"pairs", "wild", "exponential"}
        How ``se="boot"`` resamples.
    draws : int
        The number of bootstrap draws.
    lags : int, optional
        The lags for ``se="hac"``; by default from Andrews' rule.
    intercept : bool
        False leaves out the intercept, as ``- 1`` does in a formula.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    engine : {"formulaic", "patsy"}
        The library that codes factors and names their columns.
    seed : int
        Fixes every random draw.
    n_jobs : int
        The number of threads; -1 for all cores. It never changes a result.
    progress : "auto" or bool
        Whether to show a progress bar; "auto" shows one on long work.

    Returns
    -------
    RQResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R: ``summary(quantreg::rq(formula, tau, data), se = "nid")``.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = rq("foodexp ~ income", datasets.load_engel(), tau=0.5)
    >>> fit.params.round(4).to_dict()
    {'Intercept': 81.4822, 'income': 0.5602}
    """
    levels, reading = options.quantiles(tau), Reading(weights, missing, engine, intercept)
    design = build(formula, data, reading, extras={"cluster": cluster})
    groups = (
        None if cluster is None else np.unique(design.extras["cluster"], return_inverse=True)[1]
    )
    model = RQ(
        check_method(method),
        Request(se, bandwidth, boot, draws, lags, groups),
        Runner(seed, n_jobs, progress),
    )
    if len(design) < len(design.names):
        raise DataError(
            f"rq needs at least as many rows as columns, but has {len(design)} rows for "
            f"{len(design.names)} columns. Use fewer terms, or csa, screen or lasso."
        )
    fits, hint = {}, NO_HINT
    for level in model.runner.track(sorted(levels), len(levels), "quantiles"):
        fits[level] = model.fit(design, level, hint)
        hint = fits[level]._solution.basis
    if not fits[level]._solution.kept.all():
        _warn(dependence_note(design, fits[level]._solution), RankWarning)
    return gather([fits[level] for level in levels], tau)


def check_method(method: str) -> str:
    return _METHODS[options.choice("method", method, _METHODS)]


@dataclass(frozen=True)
class RQ:
    route: str
    request: Request
    runner: Runner

    def fit(self, design: Design, tau: float, hint: Ints = NO_HINT) -> RQResult:
        solution = fit(design.X, design.y, tau, design.weights, hint, self.route)
        return RQResult(
            tau=tau, _design=design, _method=self, _rule=Plane(solution.coef),
            _solution=solution, _request=self.request,
        )  # fmt: skip

    def left_out(self, fit: RQResult) -> Floats:
        design = fit._design
        every = range(len(design.names))
        return np.asarray(
            fit_piece(design, fit.tau, [every], make_folds("loo", design)).left_out[0]
        )
