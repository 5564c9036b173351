"""Xu, Zhang and Chiou, Optimal Averaging for Functional Linear Quantile Regression Models.

Sections 2.2, 3.2 and 3.3. The design's last columns are the curves' scores, which come from all the
curves: by (2.5), or as integrals for complete curves that are not smoothed. See `components`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from qavg.core.loss import first_least, gross_loss
from qavg.data.curves.source import CurveSource
from qavg.data.design.design import Design
from qavg.data.matrix import Rows
from qavg.ensemble.candidates import Terms
from qavg.ensemble.criteria import information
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
    # criterion. That is Lu and Su's programme, with K folds in place of single rows.
    plane, average = jackknife_average(design, tau, [flqr.terms(j) for j in counts], folds, flqr)
    return FLQRFit(tau=tau, rule=plane, average=average, counts=counts, center=center)


def _center(design: Design, tau: float, flqr: "FLQR", supported: range) -> int:
    if not isinstance(flqr.center, str):
        return min(flqr.center, supported[-1])
    fits = flqr.fit_models(design, tau, [flqr.terms(j) for j in supported], None)
    best = design.y - design.matrix.times(fits.coef[fits.loss.argmin()])
    loss = fits.loss - gross_loss(best, tau, design.counts)
    return supported[
        first_least(information(flqr.center, loss, fits.rank, design.criterion_size, tau))
    ]


@dataclass(frozen=True, kw_only=True)
class FLQRFit(AverageFit):
    counts: list[int]  # each candidate's J
    center: int | None  # None if the candidates were listed


@dataclass(frozen=True, kw_only=True)
class FLQR(Averaging[FLQRFit]):
    fpca: FPCAResult
    source: CurveSource
    covariates: int  # the terms before the scores
    components: list[int] | None
    center: int | Literal["aic", "bic"]  # a number is the J that the FVE chose
    d: int
    title = "Functional Linear Quantile Regression"

    def terms(self, j: int) -> Terms:
        """Of the model with J components."""
        return tuple(range(self.covariates + j))

    def fit(self, design: Design, tau: float) -> FLQRFit:
        return functional_average(design, tau, self)

    def reader(self, design: Design) -> CurveReader:
        return self._reader(design, self.source.emptied())

    def read(self, design: Design, newdata: object, more: Mapping[str, object]) -> Rows:
        """The curves given to the fit may hold those of the new rows too."""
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
