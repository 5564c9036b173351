"""Lu and Su (2015), Jackknife Model Averaging for Quantile Regressions: sections 2 and 3.3.

With q[i, m] for candidate m's prediction of row i from a fit without that row, the weights solve

    minimise  CV(w) = mean over i of rho(y[i] - sum over m of w[m] q[i, m]),  w >= 0, sum(w) = 1,

where rho is the check loss. Numbers in parentheses are the equations of the 2014 working paper.

`jackknife_average` is the estimator. `Averaging` is the base of the methods that call it on their
own lists of candidates, and `JMA` is the one behind `jma`.

A candidate is a quantile regression on some of the terms. `ensemble.criteria` has CV(w) and the
other criteria for the weights, such as the paper's quantile regression information criterion
(QRIC).
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.loss import mean_loss
from qavg.core.types import Criterion
from qavg.data.design.design import Design
from qavg.data.panel import WithinTransform
from qavg.ensemble.candidates import (
    AveragedModel,
    CandidateOptions,
    Terms,
    require_candidate_memory,
    supported,
)
from qavg.ensemble.criteria import (
    CROSS_VALIDATED,
    CriterionInputs,
    ModelWeights,
    jackknife_weights,
    selection_weights,
)
from qavg.ensemble.fits import CandidateFits, fit_all
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor

_GROUPS = 10  # the folds of `_cross_fitted`; each takes a linear programme


def jackknife_average(
    design: Design, tau: float, models: list[Terms], folds: Folds, jma: "Averaging[A]"
) -> tuple[LinearPredictor, "ModelAverage"]:
    """Weight the approximating models (2.5) by how well their average predicts left-out rows.

    Each of `models` lists the terms of one candidate. Returns the averaged coefficients, and the
    weights with what chose them.
    """
    require_candidate_memory(len(models), design, "Use fewer candidates, or screen(then='jma').")

    # Each model's estimator (2.6), and its jackknife estimators if the criterion needs them.
    fits = jma.fit_models(design, tau, models, folds if jma.is_cross_validated else None)
    # The row of each left-out prediction; none if the criterion does not use them.
    entries = folds.rows if jma.is_cross_validated else folds.rows[:0]
    # A candidate's size does not count the fixed effects, whose rank `WithinTransform` gives.
    inputs = CriterionInputs(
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
    weighing = ModelWeights.by(jma.criterion, inputs)

    # The JMA estimator (2.12).
    rule = LinearPredictor(weighing.weights @ fits.coef)
    return rule, ModelAverage(
        models=models, model_weights=weighing, folds=folds, left_out=fits.left_out
    )


@dataclass(frozen=True, kw_only=True)
class ModelAverage:
    """The m candidates of an average, with their weights and left-out predictions."""

    models: list[Terms]  # the terms of each candidate
    model_weights: ModelWeights  # the weights, with each candidate's size and losses
    folds: Folds
    left_out: Floats  # (m, len(folds.rows)); without columns unless the criterion needs them


@dataclass(frozen=True, kw_only=True)
class AverageFit(LinearFit):
    """The averaged coefficients, and the average that they come from."""

    average: ModelAverage


A = TypeVar("A", bound=AverageFit)


@dataclass(frozen=True, kw_only=True)
class Averaging(Method[A]):
    """The base of a method whose `fit` lists candidates and gives them to `jackknife_average`."""

    criterion: Criterion
    cv: Scheme

    @property
    def is_cross_validated(self) -> bool:
        """Whether the criterion uses left-out predictions."""
        return self.criterion in CROSS_VALIDATED

    def fit_models(
        self, design: Design, tau: float, models: list[Terms], folds: Folds | None
    ) -> CandidateFits:
        """Fit each candidate to all the rows, and without each of the `folds` if there are any."""
        return fit_all(design, tau, [design.columns(terms) for terms in models], folds, self.runner)

    def left_out_by_model(self, design: Design, fit: AverageFit) -> Floats:
        """The candidates' (m, len(folds.rows)) left-out predictions, made now if need be."""
        average = fit.average
        if self.is_cross_validated:
            return average.left_out
        return self.fit_models(design, fit.tau, average.models, average.folds).left_out

    def left_out(self, design: Design, fit: A) -> LeftOut:
        """The average's cross-validated predictions, with the weights of `fit` held."""
        average = fit.average
        by_model = self.left_out_by_model(design, fit)
        return LeftOut(average.folds, average.model_weights.weights @ by_model)

    def left_out_for_intervals(self, design: Design, fit: A) -> LeftOut:
        if not self.is_cross_validated:
            return self.left_out(design, fit)
        average = fit.average
        return _cross_fitted(design, fit.tau, self.criterion, average.folds, average.left_out)

    def members(self, fit: A) -> list[AveragedModel]:
        """The candidates that have weight, with their weights."""
        weights = fit.average.model_weights.weights
        return [
            AveragedModel(weights[m], list(fit.average.models[m])) for m in np.flatnonzero(weights)
        ]


@dataclass(frozen=True, kw_only=True)
class JMA(Averaging[AverageFit]):
    """The `Method` behind `jma`, whose candidates are nested, all subsets, or the user's list."""

    candidates: CandidateOptions
    title = "Quantile Model Averaging"

    def fit(self, design: Design, tau: float) -> AverageFit:
        folds = make_folds(self.cv, design)
        are_listed = bool(self.candidates.formulas)
        # Drop the candidates that have more columns than the smallest training set has rows. If the
        # user listed such a one, raise.
        models = supported(design, self.candidates.terms(design), folds.fewest, required=are_listed)
        rule, average = jackknife_average(design, tau, models, folds, self)
        return AverageFit(tau=tau, rule=rule, average=average)


def _cross_fitted(
    design: Design, tau: float, criterion: Criterion, folds: Folds, by_model: Floats
) -> LeftOut:
    """Left-out predictions of the average whose weights, too, are found without the row.

    Weights that minimise the left-out loss make those residuals too small to calibrate an interval.
    So the rows are dealt into ten groups, and each group is predicted with weights from the others.
    `by_model` is the (m, len(folds.rows)) left-out predictions, and `criterion` is "jma" or "cv".
    """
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
            weights = selection_weights(mean_loss(resid, tau, counts[rest]))
        predictions[group] = weights @ by_model[:, group]
    return LeftOut(folds, predictions)
