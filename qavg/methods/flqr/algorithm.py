"""Xu, Zhang and Chiou, Optimal Averaging for Functional Linear Quantile Regression Models.

    quantile = a + integral of b(t) (X(t) - mean(t)) dt

Each row has a curve X. Its "scores" are its coordinates on the curves' principal components, and
candidate J regresses on the first J of them and on any other terms. FVE is the fraction of the
curves' variance that the components explain. Numbers in parentheses are the paper's equations.

`functional_average` follows sections 2.2, 3.2 and 3.3. The design's last columns are the curves'
principal component scores, which `components` has already computed from all the curves: by (2.5),
or as integrals for complete curves that are not smoothed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from qavg.core.loss import first_argmin, gross_loss
from qavg.data.curves.source import CurveSource
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.ensemble.candidates import Terms
from qavg.ensemble.criteria import information_criterion
from qavg.ensemble.folds import make_folds
from qavg.exceptions import ArgumentError
from qavg.methods.flqr.components import CurveReader
from qavg.methods.flqr.fpca import FPCAResult
from qavg.methods.jma.algorithm import AverageFit, Averaging, jackknife_average


def functional_average(design: Design, tau: float, flqr: "FLQR") -> "FLQRFit":
    """Average the truncated models (2.3) over their number of components, J."""
    folds = make_folds(flqr.cv, design)

    # The J that the curves and the smallest training set support. J = 0 needs another column.
    fixed = len(design.columns(flqr.terms(0)))
    most = min(len(design.terms) - flqr.covariates, folds.fewest - fixed)
    supported = range(0 if fixed else 1, most + 1)

    # The candidate set of section 3.3: each J within d of the choice by FVE, AIC or BIC.
    center = None
    if flqr.components is None and supported:
        center = _center(design, tau, flqr, supported)
        counts = [j for j in supported if abs(j - center) <= flqr.d]
    else:
        counts = [j for j in flqr.components or [] if j in supported]
    if not counts:
        raise ArgumentError(
            f"The curves and rows support at most {max(most, 0)} components, so no candidate "
            "is left. Ask for fewer, or use more rows."
        )

    # Each J's regression on the scores (2.6), and the weights (3.3) that minimise the K-fold
    # criterion. That is the linear programme of `jma`, with K folds in place of single rows.
    rule, average = jackknife_average(design, tau, [flqr.terms(j) for j in counts], folds, flqr)
    return FLQRFit(tau=tau, rule=rule, average=average, counts=counts, center=center)


def _center(design: Design, tau: float, flqr: "FLQR", supported: range) -> int:
    """The middle candidate's J: the choice of the FVE rule, or the J with the least AIC or BIC."""
    if not isinstance(flqr.center, str):
        return min(flqr.center, supported[-1])
    fits = flqr.fit_models(design, tau, [flqr.terms(j) for j in supported], None)
    best_resid = design.y - design.matrix.times(fits.coef[fits.loss.argmin()])
    # Gross outliers add the same loss to every J, which would hide the differences between them.
    loss = fits.loss - gross_loss(best_resid, tau, design.counts)
    criterion = information_criterion(flqr.center, loss, fits.rank, design.criterion_size, tau)
    return supported[first_argmin(criterion)]


@dataclass(frozen=True, kw_only=True)
class FLQRFit(AverageFit):
    """The average at one quantile, and the candidates' numbers of components."""

    counts: list[int]  # each candidate's J
    center: int | None  # the middle candidate's J; None if the candidates were listed


@dataclass(frozen=True, kw_only=True)
class FLQR(Averaging[FLQRFit]):
    """The method behind `flqr`: its options, and the components of the training curves."""

    fpca: FPCAResult
    source: CurveSource  # where each row's curve is found
    covariates: int  # the number of terms before the scores
    components: list[int] | None  # the candidates' J, if the user listed them
    center: int | Literal["aic", "bic"]  # a number is the J that the FVE chose
    d: int  # the most that a candidate's J differs from the center
    title = "Functional Linear Quantile Regression"

    def terms(self, j: int) -> Terms:
        """The terms of the model with j components: the covariates, and the first j scores."""
        return tuple(range(self.covariates + j))

    def fit(self, design: Design, tau: float) -> FLQRFit:
        return functional_average(design, tau, self)

    def reader(self, design: Design) -> CurveReader:
        """The reader that is saved with the model, which holds none of the training curves."""
        return self._reader(design, self.source.emptied())

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        """New rows with their scores. Their curves may be among those given to the fit."""
        if newdata is None and more.get("curves") is None:
            return design
        return self._reader(design, self.source).read(newdata, more)

    def _reader(self, design: Design, source: CurveSource) -> CurveReader:
        return CurveReader(
            recipe=design.recipe,
            basis=self.fpca._basis,
            source=source,
            scores=design.width - design.recipe.width,
        )
