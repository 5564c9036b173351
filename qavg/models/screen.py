"""Screening by quantile partial correlation (Chen and Lee)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import first_least
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble.criteria import extended_bic
from qavg.ensemble.fits import fit_all
from qavg.exceptions import ArgumentError, DataError, DataWarning, _warn
from qavg.methods.screen.forward import Forward, Step, qpcfr, qpcs
from qavg.models.common import refit_without_each, run
from qavg.models.csa import csa
from qavg.models.jma import jma
from qavg.results.rules import Plane
from qavg.results.selection import ScreenResult

_OF_THE_SCREEN = ("weights", "intercept", "missing", "engine", "keep", "calibrate")


@entry_point
def screen(
    formula: Any, data: Any, tau: Any = 0.5, *, method: str = "qpcfr", penalty: str = "size",
    size: int | None = None, max_size: int | None = None, neighbors: int | None = None,
    refresh: int | None = None, then: Any = None, keep: Any = (), calibrate: bool = False,
    weights: Any = None, intercept: bool = True, missing: str = "drop", engine: str = "formulaic",
    seed: int = 0, n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Select a few of many predictors by their quantile partial correlation, and fit on those.

    Terms enter one at a time. The path is cut where the extended BIC,
    ``log(mean loss) + D log(n) / (2 n) * log(D)``, is least, for D selected columns.

    Parameters
    ----------
    formula, data, tau
        As in `rq`. There may be far more terms than rows. A factor or a spline is one term.
    method : {"qpcfr", "qpcs"}
        Condition each term on those chosen so far; or also on its most correlated columns.
    penalty : {"size", "predictors"}
        The paper's log(D), or log(p) in its place, which selects fewer false predictors.
    size : int, optional
        Select this many terms, whatever the EBIC says.
    max_size : int, optional
        The length of the path; by default n / log(n).
    neighbors, refresh : int, optional
        For "qpcs": the correlated columns to condition on (the paper's m), and the steps after
        which one last ranking fills the path (its d*). Both default to sqrt(n / log(n)).
    then : {"csa", "jma"} or callable, optional
        Average over the selected terms. For options, give ``partial(csa, select="average")``.
    keep, calibrate
        As in `csa`.
    weights, intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    ScreenResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    quantreg has no equivalent but a loop over ``rq.fit``.

    References
    ----------
    Chen, H. and Lee, J. H. (2024). Predictive quantile regression with high-dimensional
    predictors: the variable screening approach.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 500))
    >>> y = 2 * X[:, 7] + np.random.default_rng(1).normal(size=100)
    >>> screen(y, X, penalty="predictors").selected
    ['x8']
    """
    limits = {"size": size, "max_size": max_size, "neighbors": neighbors, "refresh": refresh}
    for name, value in limits.items():
        checks.count(name, 1 if value is None else value, int("size" in name))
    if checks.choice("method", method, ("qpcfr", "qpcs")) == "qpcfr":
        checks.unused(
            "with method='qpcfr'", neighbors=neighbors is not None, refresh=refresh is not None
        )
    if size and max_size and size > max_size:
        raise ArgumentError(f"size={size} is beyond max_size={max_size}; raise that, or omit it.")
    runner = Runner(seed, n_jobs, progress)
    model = Screen(
        method, checks.choice("penalty", penalty, ("size", "predictors")), size, max_size,
        neighbors, refresh, _average_of(then, runner), checks.names(keep), runner,
    )  # fmt: skip
    design = build(formula, data, Reading(weights, missing, engine, intercept))
    if size is None:
        design.question_counts("the EBIC")
    return run(model, design, tau, calibrate)


def _average_of(then: Any, runner: Runner) -> Callable[..., Any] | None:
    if then is None:
        return None
    function = {"csa": csa, "jma": jma}.get(then) if isinstance(then, str) else then
    chosen = partial(function if callable(function) else object)
    if chosen.func not in (csa, jma) or not isinstance(chosen.keywords.get("models", ""), str):
        raise ArgumentError("then must be 'csa', 'jma', or a partial of one, without formulas.")
    if own := [name for name in _OF_THE_SCREEN if name in chosen.keywords]:
        raise ArgumentError(f"Give `{own[0]}` to screen itself, not to the method in `then`.")
    return partial(chosen.func, **vars(runner) | chosen.keywords)


def path_length(design: Design) -> int:
    """The literature's n / log(n)."""
    return int(design.size / max(math.log(design.size), 1.0))


@dataclass(frozen=True)
class Screen:
    method: str
    penalty: str
    size: int | None
    max_size: int | None
    neighbors: int | None
    refresh: int | None
    then: Callable[..., Any] | None
    keep: list[str]
    runner: Runner

    def _path(self, design: Design, tau: float, kept: list[int], length: int) -> list[Step]:
        forward, usual = Forward(design, tau, kept), math.isqrt(path_length(design))
        neighbors, refresh = (usual if v is None else v for v in (self.neighbors, self.refresh))
        steps = (
            qpcs(forward, neighbors, refresh, self.runner)
            if self.method == "qpcs"
            else qpcfr(forward)
        )
        return list(self.runner.track(islice(steps, length), length, "steps"))

    def fit(self, design: Design, tau: float) -> ScreenResult:
        kept = design.find_terms("keep", self.keep)
        length = self.max_size or max(path_length(design), self.size or 1)
        steps = self._path(design, tau, kept, length)
        columns = np.cumsum([step.columns for step in steps], dtype=np.int64)
        # A model that fits exactly for want of rows would win any criterion.
        steps = steps[: int((columns + len(design.columns(kept)) < design.size - 1.5).sum())]
        loss, p = np.array([step.loss for step in steps]), len(design.names) - design.intercept
        ebic = extended_bic(loss, columns[: len(steps)], design.size, p, self.penalty)
        size = min(self.size, len(steps)) if self.size else first_least(ebic) + 1 if steps else 0
        if self.size and size < self.size:
            _warn(f"size={self.size}, but only {size} terms add anything to the fit.", DataWarning)
        chosen = kept + [step.term for step in steps[:size]]
        if not design.columns(chosen):
            raise DataError("No term can be selected, and there is no intercept to fit instead.")
        average = None
        if self.then is not None and size:
            average = self.then(design.select(chosen), None, tau, keep=self.keep)
        path = {
            "variable": [design.terms[step.term].name for step in steps],
            "qpcor": [step.correlation for step in steps],
            "loss": loss / design.size,
            "ebic": ebic,
        }
        return ScreenResult(
            tau=tau, size=size, _design=design, _method=self, _chosen=chosen, _average=average,
            _rule=self._plane(design, tau, _members(chosen, average)),
            _path=pd.DataFrame(path, pd.RangeIndex(1, len(steps) + 1, name="step")),
        )  # fmt: skip

    def members(self, fit: ScreenResult) -> list[tuple[float, list[int]]]:
        return _members(fit._chosen, fit._average)

    def _plane(self, design: Design, tau: float, members: list[tuple[float, list[int]]]) -> Plane:
        used = sorted({t for _, terms in members for t in terms})
        small, coef = design.select(used), np.zeros(len(design.names))
        subsets = [small.columns(np.searchsorted(used, terms).tolist()) for _, terms in members]
        fits = fit_all(small, tau, subsets, None, self.runner)
        coef[design.columns(used)] = np.array([share for share, _ in members]) @ fits.coef
        return Plane(coef)

    def left_out(self, fit: ScreenResult) -> Floats:
        kept = fit._design.find_terms("keep", self.keep)

        def refit(design: Design) -> Plane:
            chosen = kept + [step.term for step in self._path(design, fit.tau, kept, fit.size)]
            average = fit._average if len(chosen) == len(fit._chosen) else None
            return self._plane(design, fit.tau, _members(chosen, average))

        return refit_without_each(fit._design, self.runner, refit)


def _members(chosen: list[int], average: Any) -> list[tuple[float, list[int]]]:
    """The models on the chosen terms: one, or those of an average, by place on the path."""
    if average is None:
        return [(1.0, chosen)]
    return [(w, [chosen[t] for t in terms]) for w, terms in average._method.members(average)]


@entry_point
def qpcor(
    formula: Any, data: Any, tau: Any = 0.5, *, given: Any = (), weights: Any = None,
    intercept: bool = True, missing: str = "drop", engine: str = "formulaic",
) -> pd.Series | pd.DataFrame:  # fmt: skip
    """The quantile partial correlation of the response with each term, given some others.

    It is the correlation between ``tau - (r < 0)``, for the residuals r of the quantile
    regression on the given terms, and the part of a term that those do not explain linearly.
    A term that they explain fully has 0. A term of several columns gets the multiple
    correlation, which is not negative.

    Parameters
    ----------
    formula, data, tau, weights, intercept, missing, engine
        As in `rq`.
    given : str or sequence of str
        The terms of the formula to condition on.

    Returns
    -------
    Series by term, or a frame with a column a quantile

    References
    ----------
    Li, G., Li, Y. and Tsai, C.-L. (2015). Quantile correlations and quantile autoregressive
    modeling. Journal of the American Statistical Association 110.

    Examples
    --------
    >>> from qavg import datasets
    >>> qpcor("lwage ~ educ + tenure", datasets.load_wage(), given="educ").round(1).to_dict()
    {'tenure': 0.3}
    """
    design = build(formula, data, Reading(weights, missing, engine, intercept))
    known, columns = design.find_terms("given", given), {}
    for level in checks.quantiles(tau):
        values, rank = Forward(design, level, known).correlations()
        columns[level] = np.where(rank > 1, np.abs(values), values)
    table = pd.DataFrame(columns, [term.name for term in design.terms]).rename_axis(columns="tau")
    table = table.drop(index=table.index[known])
    return table if checks.is_sequence(tau) else table.iloc[:, 0].rename("qpcor")
