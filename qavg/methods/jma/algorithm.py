"""Lu and Su (2015), Jackknife Model Averaging for Quantile Regressions.

Sections 2 and 3.3. The numbers are those of the working paper of 2014.

Left-out predictions whose weights, too, are found without the row.

Weights that minimise the left-out loss make those residuals too small for intervals.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss
from qavg.core.types import Criterion
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform
from qavg.ensemble.candidates import AveragedModel, CandidateOptions, Terms, require_room, supported
from qavg.ensemble.criteria import (
    CROSS_VALIDATED,
    CriterionInputs,
    ModelWeights,
    all_on_the_least,
    jackknife_weights,
)
from qavg.ensemble.fits import CandidateFits, fit_all
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor

_GROUPS = 10  # each takes a linear programme


def jackknife_average(
    design: Design, tau: float, models: list[Terms], folds: Folds, jma: "Averaging[A]"
) -> tuple[LinearPredictor, "ModelAverage"]:
    """Weigh the approximating models (2.5) by how their average predicts left-out rows."""
    require_room(len(models), design, "Use fewer candidates, or screen(then='jma').")

    # Each model's estimator (2.6), and its jackknife estimators if the criterion needs them.
    fits = jma.fit_models(design, tau, models, folds if jma.is_validated else None)
    entries = folds.rows if jma.is_validated else folds.rows[:0]
    evidence = CriterionInputs(
        tau=tau,
        counts=design.counts,
        loss=fits.loss,
        size=fits.rank if design.effects is None else fits.rank - WithinTransform(design).rank,
        resid=lambda some: design.y - design.matrix.times(fits.coef[some]),
        left_out=design.y[entries] - fits.left_out,
        left_out_counts=design.counts[entries],
        design_effect=design.design_effect,
    )

    # The weights (2.11) that minimise CV(w) (2.10), a linear programme. Or those of the QRIC
    # (3.6), or of one of the paper's rivals.
    weighing = ModelWeights.by(jma.criterion, evidence)

    # The JMA estimator (2.12).
    plane = LinearPredictor(weighing.weights @ fits.coef)
    return plane, ModelAverage(
        models=models, weighing=weighing, folds=folds, left_out=fits.left_out
    )


@dataclass(frozen=True, kw_only=True)
class ModelAverage:
    """m models, and how they were weighed."""

    models: list[Terms]
    weighing: ModelWeights
    folds: Folds
    left_out: Floats  # (m, entries of the folds); empty unless the criterion needed them


@dataclass(frozen=True, kw_only=True)
class AverageFit(LinearFit):
    average: ModelAverage


A = TypeVar("A", bound=AverageFit)


@dataclass(frozen=True, kw_only=True)
class Averaging(Method[A]):
    """A method that lists some models, and gives them to `jackknife_average`."""

    criterion: Criterion
    cv: Scheme

    @property
    def is_validated(self) -> bool:
        return self.criterion in CROSS_VALIDATED

    def fit_models(
        self, design: Design, tau: float, models: list[Terms], folds: Folds | None
    ) -> CandidateFits:
        return fit_all(design, tau, [design.columns(terms) for terms in models], folds, self.runner)

    def left_out_by_model(self, design: Design, fit: AverageFit) -> Floats:
        """The (m, entries) left-out predictions."""
        average = fit.average
        if self.is_validated:
            return average.left_out
        return self.fit_models(design, fit.tau, average.models, average.folds).left_out

    def left_out(self, design: Design, fit: A) -> LeftOut:
        average = fit.average
        return LeftOut(
            average.folds, average.weighing.weights @ self.left_out_by_model(design, fit)
        )

    def left_out_for_intervals(self, design: Design, fit: A) -> LeftOut:
        if not self.is_validated:
            return self.left_out(design, fit)
        average = fit.average
        return cross_fitted(design, fit.tau, self.criterion, average.folds, average.left_out)

    def members(self, fit: A) -> list[AveragedModel]:
        weights = fit.average.weighing.weights
        return [
            AveragedModel(weights[m], list(fit.average.models[m])) for m in np.flatnonzero(weights)
        ]


@dataclass(frozen=True, kw_only=True)
class JMA(Averaging[AverageFit]):
    candidates: CandidateOptions
    title = "Quantile Model Averaging"

    def fit(self, design: Design, tau: float) -> AverageFit:
        folds = make_folds(self.cv, design)
        are_listed = bool(self.candidates.formulas)
        models = supported(design, self.candidates.terms(design), folds.fewest, required=are_listed)
        plane, average = jackknife_average(design, tau, models, folds, self)
        return AverageFit(tau=tau, rule=plane, average=average)


def cross_fitted(
    design: Design, tau: float, criterion: Criterion, folds: Folds, by_model: Floats
) -> LeftOut:
    """`by_model` is the (m, entries) left-out predictions, and `criterion` is "jma" or "cv"."""
    y = design.y[folds.rows]
    counts = design.counts[folds.rows]
    order = np.lexsort([by_model.sum(axis=0), y])  # the same groups, whatever the rows' order
    predictions = np.empty(len(y))
    for start in range(min(_GROUPS, len(y))):
        group = order[start::_GROUPS]
        rest = np.delete(np.arange(len(y)), group) if len(y) > 1 else group
        resid = y[rest] - by_model[:, rest]
        if criterion == "jma":
            weights = jackknife_weights(resid, tau, counts[rest])
        else:
            weights = all_on_the_least(mean_loss(resid, tau, counts[rest]))
        predictions[group] = weights @ by_model[:, group]
    return LeftOut(folds, predictions)
