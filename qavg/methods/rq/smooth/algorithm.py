"""A plane with a piecewise linear function in place of some slopes.

Koenker, Ng and Portnoy (1994), Quantile Smoothing Splines; with several, Koenker (2011).

    minimise  sum(w * rho(y - X b - f1(z1) - f2(z2) - ...)) + sum(lambda / 2 * variation of f')

Each f is piecewise linear, with knots at its variable's values. That is a linear programme, and
`qavg.solver.smooth` is its algorithm.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.stored import stored
from qavg.data.design.design import Design, SmoothTerm
from qavg.data.matrix import Rows
from qavg.data.sparse_matrix import non_zeros
from qavg.ensemble.folds import LeftOut, dealt_folds
from qavg.exceptions import DataError, FormulaError, SolverError
from qavg.inference import collinearity
from qavg.methods.rq.panel import short_panel_bias
from qavg.methods.rq.regression import Regression, RegressionFit, refitted
from qavg.methods.rq.smooth.search import LambdaSearch
from qavg.model.predictor import LinearPredictor
from qavg.solver.programmes.smooth import FittedSpline
from qavg.solver.programmes.spline_terms import HatBasis, SplineTerm

_PRICE = 0.5  # of a unit change of slope, for each unit of lambda: quantreg's scale


@stored("smooth")
@dataclass(frozen=True, kw_only=True)
class PiecewiseLinear:
    """A function of one column. Beyond its ends, it goes straight on."""

    column: int
    knots: Floats  # its ends, and where its slope changes
    heights: Floats

    def at(self, x: Floats) -> Floats:
        return HatBasis.of(self.knots, x).times(self.heights)


@stored("additive")
@dataclass(frozen=True)
class AdditivePredictor(LinearPredictor):
    """Its `coef` is 0 for the column of a curve."""

    curves: tuple[PiecewiseLinear, ...]

    @property
    def nbytes(self) -> int:
        return self.coef.nbytes + sum(2 * curve.knots.nbytes for curve in self.curves)

    def apply(self, rows: Rows) -> Floats:
        columns = rows.matrix.dense([curve.column for curve in self.curves]).T
        bent = [curve.at(x) for curve, x in zip(self.curves, columns, strict=True)]
        return np.asarray(super().apply(rows) + np.sum(bent, axis=0))


@dataclass(frozen=True, kw_only=True)
class Smoothness:
    """Of one fitted smooth."""

    penalty: float  # its lambda
    freedom: int
    cost: float  # what the variation of its slope adds to the loss


@dataclass(frozen=True, kw_only=True)
class SmoothFit(RegressionFit):
    """It has a curve, and a `smoothness`, for each smooth whose column is kept."""

    rule: AdditivePredictor
    smoothness: list[Smoothness]

    @property
    def freedom(self) -> int:
        """Without ties, this is the number of rows that the fit passes through."""
        linear = int(self.kept.sum()) - len(self.smoothness)
        return min(linear + sum(each.freedom for each in self.smoothness), len(self.resid))


@dataclass(frozen=True, kw_only=True)
class SmoothingSpline(Regression[SmoothFit]):
    title = "Additive Quantile Regression"

    def fit(self, design: Design, tau: float) -> SmoothFit:
        kept = independent_columns(design)
        smooths = [smooth for smooth in design.smooths if kept[smooth.column]]
        linear = np.setdiff1d(np.flatnonzero(kept), [smooth.column for smooth in smooths])
        matrix = design.matrix.select(linear)
        values = non_zeros(matrix)
        terms = [_term(design, smooth) for smooth in smooths]
        is_open = [smooth.smoothing.penalty is None for smooth in smooths]
        search = LambdaSearch(
            design, matrix.dense() if values is None else values, tau, terms, is_open
        )
        try:
            terms, fit = search.run()
        except SolverError as error:
            if all(smooth.smoothing.penalty != 0 for smooth in smooths):
                raise
            raise DataError(
                "With lambda=0, a smooth can take over the work of other terms at no cost, so the "
                "fit is not determined. Give it a positive lambda."
            ) from error

        coef = np.zeros(design.width)
        coef[linear] = fit.coef
        curves = list(map(_curve, smooths, terms, fit.shapes))
        return SmoothFit(
            tau=tau,
            rule=_anchored(design, coef, smooths, curves),
            kept=kept,
            resid=fit.resid,
            smoothness=list(map(partial(_smoothness, design), terms, fit.shapes)),
        )

    def left_out(self, design: Design, fit: SmoothFit) -> LeftOut:
        """The lambdas are held."""
        pairs = zip(design.smooths, fit.smoothness, strict=True)
        held = tuple(_with_penalty(smooth, own.penalty) for smooth, own in pairs)
        return refitted(self, replace(design, smooths=held), fit.tau, dealt_folds(design))

    def notes(self, design: Design, fit: SmoothFit) -> list[str]:
        notes = [collinearity.dropped_note(design, fit.kept)]
        if design.effects is not None:
            notes.append(short_panel_bias(design, fit.tau))
        if any(smooth.smoothing.penalty is None for smooth in design.smooths):
            notes.append("A lambda that the formula does not give has the least BIC.")
        return [note for note in notes if note]


def independent_columns(design: Design) -> Mask:
    """A smooth has its own straight line, so a linear term that repeats that is dropped."""
    kept = collinearity.independent_columns(design)
    lines = [smooth.column for smooth in design.smooths]
    if kept[lines].all():
        return kept
    first = [0] * design.intercept + lines
    order = list(dict.fromkeys([*first, *np.flatnonzero(kept).tolist()]))
    kept = np.zeros(design.width, bool)
    kept[order] = design.fit(0.5, order).kept
    return kept


def require_curves(design: Design, kept: Mask) -> None:
    for smooth in design.smooths:
        if not kept[smooth.column]:
            raise FormulaError(
                f"{design.names[smooth.column]} has nothing to fit: its variable is constant, or "
                "constant within the fixed effects, or in an earlier smooth. Leave it out."
            )


def _unit_price(design: Design) -> float:
    """At a lambda of 1. It follows the scale of the weights, which thus has no effect."""
    return _PRICE * design.unit_weight


def _term(design: Design, smooth: SmoothTerm) -> SplineTerm:
    asked = smooth.smoothing
    x = design.matrix.dense([smooth.column])[:, 0]
    return SplineTerm.of(
        x, _unit_price(design) * (asked.penalty or 0.0), asked.direction, asked.curvature
    )


def _with_penalty(smooth: SmoothTerm, penalty: float) -> SmoothTerm:
    return replace(smooth, smoothing=replace(smooth.smoothing, penalty=penalty))


def _curve(smooth: SmoothTerm, term: SplineTerm, shape: FittedSpline) -> PiecewiseLinear:
    knots = term.values[shape.places[shape.is_corner]]
    return PiecewiseLinear(
        column=smooth.column, knots=knots, heights=shape.heights[shape.is_corner]
    )


def _smoothness(design: Design, term: SplineTerm, shape: FittedSpline) -> Smoothness:
    return Smoothness(
        penalty=term.price / _unit_price(design),
        freedom=shape.dimension,
        cost=term.price * shape.variation,
    )


def _anchored(
    design: Design, coef: Floats, smooths: list[SmoothTerm], curves: list[PiecewiseLinear]
) -> AdditivePredictor:
    """With each curve 0 at its smooth's `lowest` value, which a bootstrap draw may lack."""
    if not design.intercept:
        return AdditivePredictor(coef, tuple(curves))
    pairs = zip(smooths, curves, strict=True)
    levels = [curve.at(np.array([smooth.lowest]))[0] for smooth, curve in pairs]
    moved = (
        replace(own, heights=own.heights - level) for own, level in zip(curves, levels, strict=True)
    )
    return AdditivePredictor(np.append(coef[0] + sum(levels), coef[1:]), tuple(moved))
