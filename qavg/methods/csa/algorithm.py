"""Lee and Shin, Complete Subset Averaging for Quantile Regressions: section 2 and Algorithm 1."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.types import Select
from qavg.data.design.design import Design
from qavg.ensemble.candidates import AveragedModel
from qavg.ensemble.criteria import least_left_out_loss
from qavg.ensemble.folds import Folds, LeftOut, Scheme, make_folds
from qavg.ensemble.weights import size_weights
from qavg.methods.csa.subsets import Subsets, average_by_size, draw_subsets, supported_sizes
from qavg.model.method import LinearFit, Method
from qavg.model.predictor import LinearPredictor


def complete_subset_average(design: Design, tau: float, csa: "CSA") -> "CSAFit":
    """Average the regressions on k terms, for the k whose average predicts best."""
    kept = design.find_terms("keep", csa.keep)
    folds = make_folds(csa.cv, design)

    # For each size k, the complete subsets; or M_max of them, drawn at random.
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
        weigh = least_left_out_loss if csa.select == "best" else size_weights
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
    subsets: Subsets
    size_weights: Floats  # (sizes,)
    folds: Folds
    left_out: Floats | None  # (sizes, entries of the folds); None if there was no size to choose


@dataclass(frozen=True, kw_only=True)
class CSA(Method[CSAFit]):
    k: list[int] | None
    select: Select
    max_models: int | None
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
                each = weight / len(drawn)
                members += [
                    AveragedModel(each, fit.subsets.kept + terms) for terms in drawn.tolist()
                ]
        return members
