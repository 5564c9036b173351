"""Lee and Shin, Complete Subset Averaging for Quantile Regressions: section 2 and Algorithm 1.

For each size k, the regressions on subsets of k terms are averaged with equal weights. The size is
the one that minimises CV(k), the mean check loss of that average's left-out predictions. Numbers in
parentheses are the paper's equations.
"""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.types import Select
from qavg.data.design.design import Design
from qavg.ensemble.candidates import AveragedModel
from qavg.ensemble.criteria import cv_selection_weights
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.ensemble.weights import size_weights
from qavg.methods.csa.subsets import Subsets, average_by_size, draw_subsets, supported_sizes
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor


def complete_subset_average(design: Design, tau: float, csa: "CSA") -> "CSAFit":
    """Average the regressions on k terms, for the k whose average predicts best."""
    kept = design.find_terms("keep", csa.keep)
    folds = make_folds(csa.cv, design)

    # For each size k, all the subsets; or `max_models` of them (the paper's M_max), drawn at
    # random. No subset may have more columns than the smallest training set has rows (`fewest`).
    sizes = supported_sizes(design, kept, csa.k, folds.fewest)
    subsets = draw_subsets(design, kept, sizes, csa.max_models, csa.runner)

    # Each subset's regression (3) and its jackknife estimators (9), with equal weights in a size.
    has_choice = len(sizes) > 1
    coef, left_out = average_by_size(
        design, tau, subsets, folds if has_choice else None, csa.runner
    )

    # The k that minimises CV(k): (5) to (7). Or, beyond the paper, a weight for every k.
    weights = np.ones(1)
    if has_choice:
        weigh = cv_selection_weights if csa.select == "best" else size_weights
        weights = weigh(design.y[folds.rows] - left_out, tau, design.counts[folds.rows])

    # The CSA quantile predictor (8).
    return CSAFit(
        tau=tau,
        rule=LinearPredictor(weights @ coef),
        subsets=subsets,
        size_weights=weights,
        folds=folds,
        left_out=left_out if has_choice else None,
    )


@dataclass(frozen=True, kw_only=True)
class CSAFit(LinearFit):
    """The averaged coefficients, with the subsets and the cross-validation that gave them."""

    subsets: Subsets
    size_weights: Floats  # (sizes,): they sum to 1; all on one size unless select="average"
    folds: Folds
    # (sizes, len(folds.rows)): each size's left-out predictions; None if there is only one size.
    left_out: Floats | None


@dataclass(frozen=True, kw_only=True)
class CSA(Method[CSAFit]):
    """Complete subset averaging as a `Method`. The fields are the checked options of `csa`."""

    k: list[int] | None  # the sizes to choose among, rising; None for all that the rows support
    select: Select
    max_models: int | None  # the paper's M_max; None for no limit
    keep: list[str]
    cv: Scheme
    title = "Complete Subset Averaging"

    def fit(self, design: Design, tau: float) -> CSAFit:
        return complete_subset_average(design, tau, self)

    def left_out(self, design: Design, fit: CSAFit) -> LeftOut:
        by_size = fit.left_out
        if by_size is None:
            _, by_size = average_by_size(design, fit.tau, fit.subsets, fit.folds, self.runner)
        return LeftOut(fit.folds, fit.size_weights @ by_size)

    def members(self, fit: CSAFit) -> list[AveragedModel]:
        members = []
        for weight, drawn in zip(fit.size_weights, fit.subsets.by_size.values(), strict=True):
            if weight:
                subset_weight = weight / len(drawn)
                members += [
                    AveragedModel(subset_weight, fit.subsets.kept + terms)
                    for terms in drawn.tolist()
                ]
        return members
