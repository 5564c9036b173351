"""Jackknife model averaging for quantile regressions (Lu and Su 2015)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss
from qavg.core.parallel.runner import Runner
from qavg.data.build import Reading, build
from qavg.data.calls import entry_point
from qavg.data.design import Design
from qavg.ensemble.candidates import CandidateSet, Terms, describe, require_room, supported
from qavg.ensemble.criteria import CROSS_VALIDATED, FOR_QUANTILES, Evidence, weigh
from qavg.ensemble.fits import Fits, fit_all
from qavg.ensemble.folds import Folds, check_cv, make_folds
from qavg.models.common import run
from qavg.results.rules import Plane
from qavg.results.weighted import JMAResult
from qavg.solver.mixture import best_mixture

_GROUPS = 10


@entry_point
def jma(
    formula: Any, data: Any, tau: Any = 0.5, *, models: Any = "nested", order: str = "formula",
    criterion: str = "jma", keep: Any = (), cv: Any = "loo", calibrate: bool = False,
    weights: Any = None, intercept: bool = True, missing: str = "drop", engine: str = "formulaic",
    seed: int = 0, n_jobs: int = -1, progress: bool | str = "auto",
) -> Any:  # fmt: skip
    """Average quantile regressions, with weights chosen by cross-validation.

    The weights are not negative, sum to 1, and minimise the check loss of the weighted average
    of the candidates' left-out predictions.

    Parameters
    ----------
    formula, data, tau
        As in `rq`.
    models : "nested", "all" or list of str
        The candidates: the intercept alone and then one more term at a time; every subset of the
        terms; or formulas such as ``"educ + tenure"``, where a dot is the main formula's terms.
    order : {"formula", "correlation"}
        The order of nested candidates: as written, or by absolute correlation with the response.
    criterion : {"jma", "qric", "saic", "sbic", "cv", "aic", "bic"}
        The first four average: by cross-validation, by a Mallows-type criterion, or by smoothed
        AIC or BIC. The last three choose one model.
    keep, cv, calibrate
        As in `csa`.
    weights, intercept, missing, engine, seed, n_jobs, progress
        As in `rq`.

    Returns
    -------
    JMAResult, or MultiResult for a sequence of quantiles

    Notes
    -----
    R has no equivalent but a loop over ``quantreg::rq.fit`` and a linear programme.

    References
    ----------
    Lu, X. and Su, L. (2015). Jackknife model averaging for quantile regressions. Journal of
    Econometrics 188(1), 40-58.

    Examples
    --------
    >>> from qavg import datasets
    >>> fit = jma("lwage ~ educ + tenure", datasets.load_wage(), tau=0.05)
    >>> list(fit.model_weights.index)
    ['1', 'educ', 'educ + tenure']
    """
    candidates = CandidateSet(models, order, checks.names(keep))
    checks.choice("criterion", criterion, FOR_QUANTILES)
    method = JMA(criterion, check_cv(cv), Runner(seed, n_jobs, progress), candidates)
    reading = Reading(weights, missing, engine, intercept)
    design = build(formula, data, reading, candidates=candidates.formulas)
    if criterion not in CROSS_VALIDATED:
        design.question_counts(f"criterion={criterion!r}")
    return run(method, design, tau, calibrate)


@dataclass(frozen=True)
class Averaging:
    """Weighs any sets of terms by a criterion."""

    criterion: str
    cv: Any
    runner: Runner

    def folds(self, design: Design) -> Folds:
        return make_folds(self.cv, design)

    def _fit(self, design: Design, tau: float, sets: list[Terms], folds: Folds | None) -> Fits:
        return fit_all(design, tau, [design.columns(terms) for terms in sets], folds, self.runner)

    def average(
        self, design: Design, tau: float, sets: list[Terms], labels: pd.Index
    ) -> dict[str, Any]:
        """The fields of a `JMAResult`."""
        require_room(len(sets), design, "Use fewer candidates, or screen(then='jma').")
        folds, validated = self.folds(design), self.criterion in CROSS_VALIDATED
        fits = self._fit(design, tau, sets, folds if validated else None)
        rows = folds.rows if validated else folds.rows[:0]
        evidence = Evidence(
            tau, design.counts, fits.loss, fits.rank, lambda: design.y - fits.coef @ design.X.T,
            design.y[rows] - fits.left_out, design.counts[rows],
        )  # fmt: skip
        share = weigh(self.criterion, evidence)
        return {
            "tau": tau, "criterion": self.criterion, "_design": design, "_method": self,
            "_rule": Plane(share @ fits.coef), "_sets": sets, "_candidates_left_out": fits.left_out,
            "_table": pd.DataFrame(evidence.columns() | {"weight": share}, labels),
        }  # fmt: skip

    def _all_left_out(self, fit: JMAResult) -> Floats:
        if fit._candidates_left_out.size:
            return fit._candidates_left_out
        return self._fit(fit._design, fit.tau, fit._sets, self.folds(fit._design)).left_out

    def left_out(self, fit: JMAResult) -> Floats:
        return self.folds(fit._design).by_row(
            fit.model_weights.to_numpy() @ self._all_left_out(fit)
        )

    def cross_fitted(self, fit: JMAResult) -> Floats:
        """Left-out predictions whose weights, too, are found without the row.

        Weights that minimise the left-out loss make those residuals too small for intervals.
        """
        design, folds, predictions = fit._design, self.folds(fit._design), fit._candidates_left_out
        y, counts, out = design.y[folds.rows], design.counts[folds.rows], np.empty(len(folds.rows))
        table, order = (
            fit._table,
            np.lexsort([predictions.sum(axis=0), y]),
        )  # whatever the rows' order
        for group in (order[start::_GROUPS] for start in range(min(_GROUPS, len(y)))):
            rest = np.delete(np.arange(len(y)), group) if len(y) > 1 else group
            resid = y[rest] - predictions[:, rest]
            evidence = Evidence(
                fit.tau, counts, table["loss"].to_numpy(), table["size"].to_numpy(), resid.copy,
                resid, counts[rest],
            )  # fmt: skip
            out[group] = weigh(self.criterion, evidence) @ predictions[:, group]
        return folds.by_row(out)

    def members(self, fit: JMAResult) -> list[tuple[float, list[int]]]:
        """The weight and the terms of each model in the average."""
        return [
            (w, list(terms)) for w, terms in zip(fit.model_weights, fit._sets, strict=True) if w
        ]

    def importance(self, fit: JMAResult) -> tuple[list[str], Floats, Floats]:
        design, rows = fit._design, self.folds(fit._design).rows
        resid, counts = design.y[rows] - self._all_left_out(fit), design.counts[rows]

        def least(group: Floats) -> float:
            share = best_mixture(group, fit.tau, counts, np.zeros(len(group)))
            return float(mean_loss(share @ group, fit.tau, counts))

        masks = {t.name: np.array([i in s for s in fit._sets]) for i, t in enumerate(design.terms)}
        masks = {name: has for name, has in masks.items() if has.any() and not has.all()}
        inside = np.array([least(resid[has]) for has in masks.values()])
        return list(masks), inside, np.array([least(resid[~has]) for has in masks.values()])


@dataclass(frozen=True)
class JMA(Averaging):
    candidates: CandidateSet

    def fit(self, design: Design, tau: float) -> JMAResult:
        rows, listed = self.folds(design).fewest, bool(self.candidates.formulas)
        sets = supported(design, self.candidates.terms(design), rows, required=listed)
        labels = pd.Index([describe(design, terms) for terms in sets], name="model")
        return JMAResult(**self.average(design, tau, sets, labels))
