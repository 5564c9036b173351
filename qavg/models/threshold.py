"""Model averaging for threshold models (Gao, Zhang, Wang, Chong and Zou), also for quantiles."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qavg.averaging.criteria import CROSS_VALIDATED, FOR_MEAN, FOR_QUANTILES, Evidence, weigh
from qavg.averaging.fits import join
from qavg.averaging.loss import first_least, quantile
from qavg.averaging.runner import Runner
from qavg.averaging.subsets import CandidateSet, Terms, check_count, describe
from qavg.averaging.sweeps import Splits, sweep
from qavg.design import options
from qavg.design.build import Reading, build
from qavg.design.matrix import Design
from qavg.exceptions import ArgumentError, DataError
from qavg.models.common import refit_without_each, run
from qavg.results.rules import Regimes, threshold_variables
from qavg.results.threshold import ThresholdResult
from qavg.solver.compile import Floats, Ints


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
    candidates = CandidateSet(models, order, options.names(keep))
    if by is None:
        raise ArgumentError("by must name the threshold variable, or give its values.")
    design = build(
        formula, data, Reading(weights, missing, engine, intercept), extras={"by": by},
        candidates=candidates.formulas,
    )  # fmt: skip
    method = Threshold(
        candidates, ThresholdGrid.of(gamma, grid, rows_per_coef), check_criterion(criterion, tau),
        Runner(seed, n_jobs, progress), [by if isinstance(by, str) else None],
    )  # fmt: skip
    return method.fit(design, None) if tau is None else run(method, design, tau)


def check_criterion(criterion: str | None, tau: Any) -> str:
    allowed = FOR_MEAN if tau is None else FOR_QUANTILES
    if criterion not in allowed and criterion in (*FOR_MEAN, *FOR_QUANTILES):
        raise ArgumentError(
            f"criterion={criterion!r} is not for {'the mean' if tau is None else 'a quantile'}; "
            f"use one of {', '.join(map(repr, allowed))}."
        )
    return allowed[0] if criterion is None else options.choice("criterion", criterion, allowed)


@dataclass(frozen=True)
class ThresholdGrid:
    """The options that say which thresholds are tried."""

    gamma: float | str
    levels: list[float] | None
    rows_per_coef: float

    @staticmethod
    def of(gamma: Any, grid: Any, rows_per_coef: Any) -> "ThresholdGrid":
        if options.is_number(gamma):
            options.unused("when gamma is a number", grid=grid is not None)
        elif not isinstance(gamma, str) or gamma not in ("estimate", "average"):
            raise ArgumentError(f"gamma must be 'estimate', 'average' or a number, not {gamma!r}.")
        if not options.is_number(rows_per_coef) or rows_per_coef < 1:
            raise ArgumentError(f"rows_per_coef must be at least 1, not {rows_per_coef!r}.")
        levels = (
            None if grid is None else [options.fraction("grid", q) for q in np.ravel(grid).tolist()]
        )
        return ThresholdGrid(gamma, levels, rows_per_coef)

    def sort(self, by: Floats, counts: Floats) -> "_Sorted":
        gammas = np.unique(by)
        if not isinstance(self.gamma, str):
            gammas = np.array([float(self.gamma)])
        elif self.levels is not None:
            gammas = np.unique([quantile(by, level, counts) for level in self.levels])
        order = np.argsort(by, kind="stable")
        cuts, below = (
            np.searchsorted(by[order], gammas, "right"),
            np.append(0, counts[order].cumsum()),
        )
        return _Sorted(order, gammas, cuts, np.minimum(below[cuts], below[-1] - below[cuts]))


class _Sorted(NamedTuple):
    """One threshold variable's order, and the thresholds to try on it."""

    order: Ints
    gammas: Floats
    cuts: Ints  # the rows at or below each
    smaller: Floats  # the size of the smaller regime at each


class _Found(NamedTuple):
    """The m thresholds kept for one set of terms, and the loss at all those tried."""

    terms: Terms
    models: Regimes
    splits: Splits
    cuts: Ints
    profiles: dict[int, tuple[Floats, Floats]]  # by variable: the thresholds and their losses


@dataclass(frozen=True)
class Threshold:
    candidates: CandidateSet
    grid: ThresholdGrid
    criterion: str
    runner: Runner
    variables: list[Any]  # the names of the threshold variables

    def _sets(self, design: Design) -> list[Terms]:
        return self.candidates.terms(design)

    def _needed(self, design: Design, terms: Terms) -> int:
        return math.ceil(self.grid.rows_per_coef * len(design.columns(terms)))

    def _search(
        self, design: Design, tau: float | None, terms: Terms, sorts: list[_Sorted], validate: bool,
        slack: float = 0.0,
    ) -> _Found | None:  # fmt: skip
        """Fit one set of terms at every admissible threshold, and keep the best or all."""
        columns, averaged = design.columns(terms), self.grid.gamma == "average"
        masks = [
            (s.smaller >= self._needed(design, terms) - slack - 1e-9) & (s.smaller > 0)
            for s in sorts
        ]
        tried = {
            v: sweep(design, tau, columns, s.order, s.cuts[ok], validate and averaged)
            for v, (s, ok) in enumerate(zip(sorts, masks, strict=True))
            if ok.any()
        }
        if not tried:
            return None
        profiles = {v: (sorts[v].gammas[masks[v]], found.loss) for v, found in tried.items()}
        variable = np.concatenate([np.full(len(found.loss), v) for v, found in tried.items()])
        gamma = np.concatenate([gammas for gammas, _ in profiles.values()])
        cuts = np.concatenate([sorts[v].cuts[masks[v]] for v in tried])
        splits = join(list(tried.values()))
        if not averaged:
            best = [first_least(splits.loss)]
            variable, gamma, cuts = variable[best], gamma[best], cuts[best]
            splits = sweep(design, tau, columns, sorts[variable[0]].order, cuts, validate)
        models = Regimes(np.ones(len(gamma)), variable, gamma, splits.low, splits.high)
        return _Found(terms, models, splits, cuts, profiles)

    def _sorts(self, design: Design) -> list[_Sorted]:
        return [self.grid.sort(by, design.counts) for by in threshold_variables(design).T]

    def _explore(self, design: Design, tau: float | None) -> list[_Found]:
        sets, sorts, validate = (
            self._sets(design),
            self._sorts(design),
            self.criterion in CROSS_VALIDATED,
        )
        if self.grid.gamma == "average":
            if self.criterion == "mma":
                raise ArgumentError(
                    "Mallows' criterion takes the error variance from the largest model, and with "
                    "gamma='average' there is one for each threshold. Use criterion='amma'."
                )
            count = len(sets) * sum(len(s.cuts) for s in sorts)
            check_count(count, "Give a coarser `grid`, or fewer candidates.", len(design))
        searches = self.runner.map(
            lambda t: self._search(design, tau, t, sorts, validate), sets, "candidates"
        )
        if found := [each for each in searches if each is not None]:
            return found
        needed, values = (
            min(self._needed(design, t) for t in sets),
            len(np.unique(design.extras["by"])),
        )
        raise DataError(
            f"No threshold is admissible. The smallest candidate needs {needed} rows in each "
            f"regime, so {2 * needed} in all, and 2 or more distinct values of the threshold "
            f"variable; there are {len(design)} rows and {values} values. Use more rows, or change "
            "`gamma`, `grid` or `rows_per_coef`."
        )

    def _fields(self, design: Design, tau: float | None) -> dict[str, Any]:
        found = self._explore(design, tau)
        owners = [each for each in found for _ in each.cuts]
        models, splits = join([f.models for f in found]), join([f.splits for f in found])
        entries = slice(None if self.criterion in CROSS_VALIDATED else 0)
        evidence = Evidence(
            tau, design.counts, splits.loss, splits.size, lambda: design.y - models.each(design),
            design.y[entries] - splits.left_out, design.counts[entries],
        )  # fmt: skip
        models = replace(models, weights=weigh(self.criterion, evidence))
        cuts, top = np.concatenate([f.cuts for f in found]), int(models.weights.argmax())
        columns = {"gamma": models.gamma, "n_low": cuts, "n_high": len(design) - cuts}
        names = [self.variables[v] or "by" for v in models.variable]
        labels = [self._label(design, owner.terms) for owner in owners]
        if self.grid.gamma == "average":
            labels = [
                f"{a} | {b} <= {g!r}"
                for a, b, g in zip(labels, names, models.gamma.tolist(), strict=True)
            ]
        gammas, losses = owners[top].profiles[models.variable[top]]
        return {
            "tau": tau, "criterion": self.criterion, "_design": design, "_method": self,
            "_rule": models, "_sets": [owner.terms for owner in owners], "_by": self.variables[0],
            "_profile": pd.Series(losses / design.size, pd.Index(gammas, name=names[top]), name="loss"),
            "_table": pd.DataFrame(
                columns | evidence.columns() | {"weight": models.weights}, pd.Index(labels, name="model")
            ),
        }  # fmt: skip

    def _label(self, design: Design, terms: Terms) -> str:
        return describe(design, terms)

    def fit(self, design: Design, tau: float | None) -> ThresholdResult:
        return ThresholdResult(**self._fields(design, tau))

    def left_out(self, fit: ThresholdResult) -> Floats:
        design, used = fit._design, np.flatnonzero(fit._rule.weights > 1e-14)
        models = fit._rule.take(used)

        def refit(rest: Design) -> Regimes:
            # A split that was admissible stays so without one row.
            slack, parts = design.counts.max(), []
            for place, m in enumerate(used):
                sorts = (
                    self._sorts(rest)
                    if self.grid.gamma == "estimate"
                    else _only(rest, models, place)
                )
                found = self._search(rest, fit.tau, fit._sets[m], sorts, False)
                found = found or self._search(rest, fit.tau, fit._sets[m], sorts, False, slack)
                if found is None:
                    raise DataError("A regime has a single row, which cannot be left out.")
                parts.append(found.models)
            return replace(join(parts), weights=models.weights)

        return refit_without_each(design, self.runner, refit)


def _only(design: Design, models: Regimes, m: int) -> list[_Sorted]:
    """The sorts under which model m's own threshold is the only admissible one."""
    fixed = ThresholdGrid(float(models.gamma[m]), None, 1)
    sorts = [fixed.sort(by, design.counts) for by in threshold_variables(design).T]
    return [s._replace(smaller=s.smaller * (v == models.variable[m])) for v, s in enumerate(sorts)]
