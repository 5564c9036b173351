"""A plane with a piecewise linear function in place of some slopes."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.rows import Rows
from qavg.results.predictor import LinearPredictor
from qavg.solver.smooth.knots import HatBasis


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
