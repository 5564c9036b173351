"""Model averaging for threshold models (Gao, Zhang, Wang, Chong and Zou), also for quantiles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble.candidates import CandidateSet, Terms, check_count, describe, require_room
from qavg.ensemble.criteria import CROSS_VALIDATED, FOR_MEAN, FOR_QUANTILES, Evidence, weigh
from qavg.ensemble.fits import join
from qavg.exceptions import ArgumentError, DataError
from qavg.methods.threshold.search import Found, Sorted, ThresholdGrid, search
from qavg.methods.threshold.sweeps import sweep
from qavg.models.common import refit_without_each, run, run_for_mean
from qavg.results.rules import Regimes, threshold_variables
from qavg.results.threshold import ThresholdResult


@entry_point
def threshold(
    formula: Any, data: Any, tau: Any = None, *, by: Any, gamma: float | str = "estimate",
    models: Any = "nested", criterion: str | None = None, grid: Any = None,
    rows_per_coef: float = 3, order: str = "formula", keep: Any = (), weights: Any = None,
    intercept: bool = True, missing: str = "drop", engine: str = "formulaic", seed: int = 0,
    n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Average regressions whose coefficients change where one variable passes a threshold.

    A candidate is ``x @ low`` where ``by <= gamma`` and ``x @ high`` elsewhere. For the mean, the
    default weights minimise ``squared error * (1 + 2 * mean size / n)``, globally.

    Parameters
    ----------
    formula, data
        As in `rq`.
    tau : float, sequence of float or None
        The quantile, or None for the mean by least squares.
    by : str or array
        The threshold variable. It is a regressor only if the formula names it.
    gamma : "estimate", "average" or float
        Find each candidate's best threshold, average over the thresholds too, or fix it.
    models, order, keep
        As in `jma`.
    criterion : str, optional
        For the mean: "amma" (the default), "mma", "saic", "sbic", "aic" or "bic". For a quantile,
        those of `jma`; its left-out fits hold each candidate's threshold.
    grid : sequence of float, optional
        The quantiles of `by` to try, between 0 and 1. By default, every value.
    rows_per_coef : float
        The rows that a regime needs for each of its coefficients. A candidate that no threshold
        leaves so many is left out.
    weights, intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    ThresholdResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    In R, one candidate is a loop over ``lm.fit`` or ``quantreg::rq.fit`` at each threshold.

    References
    ----------
    Gao, Y., Zhang, X., Wang, S., Chong, T. T. and Zou, G. Frequentist model averaging for
    threshold models.

    Examples
    --------
    >>> x = np.arange(40.0)
    >>> threshold("y ~ x", {"x": x, "y": np.where(x <= 24, x, 90 - x)}, by="x").gamma
    24.0
    """
    candidates = CandidateSet(models, order, checks.names(keep))
    if by is None:
        raise ArgumentError("by must name the threshold variable, or give its values.")
    design = build(
        formula, data, Reading(weights, missing, engine, intercept), extras={"by": by},
        candidates=candidates.formulas,
    )  # fmt: skip
    method = Threshold(
        candidates,
        ThresholdGrid.of(gamma, grid, rows_per_coef),
        check_criterion(criterion, tau, gamma),
        Runner(seed, n_jobs, progress),
        [by if isinstance(by, str) else None],
    )
    design.question_counts("the search for a threshold")
    return run_for_mean(method, design) if tau is None else run(method, design, tau)


def check_criterion(criterion: str | None, tau: Any, gamma: Any) -> str:
    allowed = FOR_MEAN if tau is None else FOR_QUANTILES
    if criterion == "mma" and gamma == "average":
        raise ArgumentError(
            "Mallows' criterion takes the error variance from the largest model, and with "
            "gamma='average' there is one for each threshold. Use criterion='amma'."
        )
    if criterion not in allowed and criterion in (*FOR_MEAN, *FOR_QUANTILES):
        raise ArgumentError(
            f"criterion={criterion!r} is not for {'the mean' if tau is None else 'a quantile'}; "
            f"use one of {', '.join(map(repr, allowed))}."
        )
    return allowed[0] if criterion is None else checks.choice("criterion", criterion, allowed)


@dataclass(frozen=True)
class Threshold:
    candidates: CandidateSet
    grid: ThresholdGrid
    criterion: str
    runner: Runner
    variables: list[Any]  # the names of the threshold variables; None for an array

    def _sets(self, design: Design) -> list[Terms]:
        return self.candidates.terms(design)

    def _label(self, design: Design, terms: Terms) -> str:
        return describe(design, terms)

    def _sorts(self, design: Design) -> list[Sorted]:
        return [self.grid.sort(by, design.counts) for by in threshold_variables(design).T]

    def _explore(self, design: Design, tau: float | None) -> list[tuple[Terms, Found]]:
        sets, sorts, every = self._sets(design), self._sorts(design), self.grid.gamma == "average"
        count = len(sets)
        remedy = "Use fewer candidates."
        if every:
            count *= sum(len(s.cuts) for s in sorts)
            remedy = (
                "Give a coarser `grid`, such as np.linspace(0.1, 0.9, 33), or fewer candidates."
            )
            check_count(count, remedy, len(design))
        require_room(count, design, remedy, regimes=2)

        def one(terms: Terms) -> Found | None:
            columns = design.columns(terms)
            allowed = [s.leaving(self.grid.needed(columns)) for s in sorts]
            return search(design, tau, columns, allowed, every, self.criterion in CROSS_VALIDATED)

        searches = zip(sets, self.runner.map(one, sets, "candidates"), strict=True)
        if found := [(terms, each) for terms, each in searches if each is not None]:
            return found
        by = np.unique(design.by)
        needed = min(self.grid.needed(design.columns(terms)) for terms in sets)
        raise DataError(
            f"No threshold is admissible. The smallest candidate needs {needed} rows in each "
            f"regime, so {2 * needed} in all, and 2 or more distinct values of the threshold "
            f"variable; there are {len(design)} rows and {len(by)} values, from {by[0]:g} to "
            f"{by[-1]:g}. Use more rows, fewer lags, or another `gamma`, `grid` or `rows_per_coef`."
        )

    def _fields(self, design: Design, tau: float | None) -> dict[str, Any]:
        explored = self._explore(design, tau)
        sets, found = [t for t, f in explored for _ in f.cut], join([f for _, f in explored])
        models, splits = _as_models(found), found.splits
        entries = slice(None if self.criterion in CROSS_VALIDATED else 0)
        evidence = Evidence(
            tau, design.counts, splits.loss, splits.size, lambda: design.y - models.each(design),
            design.y[entries] - splits.left_out, design.counts[entries],
        )  # fmt: skip
        share, labels = weigh(self.criterion, evidence), [self._label(design, t) for t in sets]
        if self.grid.gamma == "average":
            where = zip(labels, found.variable, found.gamma.tolist(), strict=True)
            labels = [f"{a} | {self.variables[v] or 'by'} <= {g!r}" for a, v, g in where]
        columns = {"gamma": found.gamma, "n_low": found.cut, "n_high": len(design) - found.cut}
        table = pd.DataFrame(columns | evidence.columns(), pd.Index(labels, name="model"))
        return {
            "tau": tau, "criterion": self.criterion, "_design": design, "_method": self,
            "_rule": replace(models, weights=share), "_sets": sets,
            "_table": table.assign(weight=share),
        }  # fmt: skip

    def fit(self, design: Design, tau: float | None) -> ThresholdResult:
        return ThresholdResult(**self._fields(design, tau))

    def profile(self, fit: ThresholdResult, m: int) -> tuple[Floats, Floats]:
        """The thresholds that candidate m could have had, and the mean loss at each."""
        design, columns = fit._design, fit._design.columns(fit._sets[m])
        sort = self._sorts(design)[fit._rule.variable[m]].leaving(self.grid.needed(columns))
        return sort.gammas, sweep(
            design, fit.tau, columns, sort.order, sort.cuts
        ).loss / design.size

    def left_out(self, fit: ThresholdResult) -> Floats:
        used = np.flatnonzero(fit._rule.weights > 1e-14)

        def refit(rest: Design) -> Regimes:
            found = join([self._again(fit, m, rest) for m in used.tolist()])
            return replace(_as_models(found), weights=fit._rule.weights[used])

        return refit_without_each(fit._design, self.runner, refit)

    def _again(self, fit: ThresholdResult, m: int, rest: Design) -> Found:
        """Candidate m on one row fewer. A split that was admissible stays so."""
        columns, sorts = rest.columns(fit._sets[m]), self._sorts(rest)
        if self.grid.gamma == "average":
            fixed, v = replace(self.grid, gamma=fit._rule.gamma[m]), fit._rule.variable[m]
            sorts = [s.leaving(np.inf) for s in sorts]
            sorts[v] = fixed.sort(threshold_variables(rest)[:, v], rest.counts)
        for slack in (0, fit._design.counts.max(), np.inf):
            allowed = [s.leaving(self.grid.needed(columns) - slack) for s in sorts]
            if found := search(rest, fit.tau, columns, allowed, every=False):
                return found
        raise DataError("A regime has a single row, which cannot be left out.")


def _as_models(found: Found) -> Regimes:
    return Regimes(
        np.ones(len(found.cut)), found.variable, found.gamma, found.splits.low, found.splits.high
    )
