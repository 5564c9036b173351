"""Quantile regression (Koenker and Bassett 1978)."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from qavg.core import checks
from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.parallel.piece import checkpoint
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble.fits import fit_piece
from qavg.ensemble.folds import make_folds
from qavg.exceptions import DataError, RankWarning, _warn
from qavg.inference import dependence
from qavg.inference.problem import DEFAULT_KIND, Request, default_kind
from qavg.models.common import gather
from qavg.results.rq import RQResult
from qavg.results.rules import Plane
from qavg.solver.fit import fit, is_large
from qavg.solver.simplex import NO_HINT, Solution

_METHODS = {"auto": "auto", "simplex": "simplex", "br": "simplex", "fn": "fn", "pfn": "pfn"}
_RUN = 25  # quantiles that are solved each from the one before
_QUICK = 1_000_000  # one fit on fewer cells ends before its progress would show


@entry_point
def rq(
    formula: Any, data: Any, tau: Any = 0.5, *, weights: Any = None, se: str = DEFAULT_KIND,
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
        The kind of standard error. If it is not given, it is "cluster" where `cluster` is, "ker"
        with a dummy for each of many small groups, and otherwise "nid". `RQResult.with_se` gives
        another without a refit.
    method : {"auto", "simplex", "fn", "pfn"}
        The simplex method (also "br"), the Frisch-Newton interior point method, or Portnoy and
        Koenker's preprocessing. All give the same answer.
    cluster : str or array, optional
        The groups for cluster errors, or for a cluster bootstrap with ``se="boot"``.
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
    levels = checks.quantiles(tau)
    reading = Reading(weights, missing, engine, intercept)
    design = build(formula, data, reading, extras={"cluster": cluster})
    groups = design.clusters
    is_default = se is DEFAULT_KIND
    kind = default_kind(design, cluster is not None) if is_default else se
    model = RQ(
        check_method(method),
        Request(kind, bandwidth, boot, draws, lags, groups, is_default),
        Runner(seed, n_jobs, progress),
    )
    if len(design) < len(design.names):
        raise DataError(
            f"rq needs at least as many rows as columns, but has {len(design)} rows for "
            f"{len(design.names)} columns. Use fewer terms, or csa, screen or lasso."
        )
    solutions = model.solve_each(design, levels)
    if not solutions[0].kept.all():
        model = replace(model, used=dependence.without_absorbed(design, solutions[0], levels[0]))
        if model.used is not None:
            solutions = model.solve_each(design, levels)
        _warn(dependence.note(design, solutions[0]), RankWarning)
    return gather(
        [model.result(design, *pair) for pair in zip(levels, solutions, strict=True)], tau
    )


def check_method(method: str) -> str:
    return _METHODS[checks.choice("method", method, _METHODS)]


@dataclass(frozen=True)
class RQ:
    route: str
    request: Request
    runner: Runner
    used: Mask | None = None  # the columns to fit, if a factor absorbs others

    def _solve(self, design: Design, tau: float, hint: Ints = NO_HINT) -> Solution:
        if self.used is None:
            return fit(design.X, design.y, tau, design.weights, hint, self.route)
        part = fit(design.X.T[self.used].T, design.y, tau, design.weights, hint, self.route)
        coef, kept = np.zeros(len(self.used)), self.used.copy()
        coef[self.used] = part.coef
        kept[self.used] = part.kept
        return replace(part, coef=coef, kept=kept)

    def _solve_run(self, design: Design, levels: list[float]) -> list[Solution]:
        """Each from the one before."""
        solutions = [self._solve(design, levels[0])]
        for level in levels[1:]:
            checkpoint()
            solutions.append(self._solve(design, level, solutions[-1].basis))
        return solutions

    def solve_each(self, design: Design, levels: list[float]) -> list[Solution]:
        """The runs depend on the problem alone, so that every backend gives the same bits."""
        large = is_large(*design.X.shape)
        if len(levels) == 1 and self.runner.progress == "auto" and design.X.size < _QUICK:
            return [self._solve(design, levels[0])]
        rising = sorted(levels)
        length = 1 if large else _RUN  # the routes for large data take no warm start
        runs = [rising[start : start + length] for start in range(0, len(rising), length)]
        solve = partial(self._solve_run, design)
        if len(levels) > 1 and self.runner.has_workers:
            solved = self.runner.spread(solve, runs, "quantiles")
        else:
            solved = self.runner.track(map(solve, runs), len(runs), "quantiles")
        by_level = dict(zip(rising, chain.from_iterable(solved), strict=True))
        return [by_level[level] for level in levels]

    def result(self, design: Design, tau: float, solution: Solution) -> RQResult:
        return RQResult(
            tau=tau,
            _design=design,
            _method=self,
            _rule=Plane(solution.coef),
            _solution=solution,
            _request=self.request,
        )

    def fit(self, design: Design, tau: float) -> RQResult:
        return self.result(design, tau, self._solve(design, tau))

    def left_out(self, fit: RQResult) -> Floats:
        design = fit._design
        columns = np.arange(len(design.names)) if self.used is None else np.flatnonzero(self.used)
        fits = fit_piece(design, fit.tau, [columns.tolist()], make_folds("loo", design))
        return np.asarray(fits.left_out[0])
