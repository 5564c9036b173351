"""The coefficients at every quantile, which are a step function of it."""

from dataclasses import dataclass

import numpy as np

from qavg.core.arrays import Floats, Mask
from qavg.core.stored import stored
from qavg.data.design import Design
from qavg.solver.process.size import require_walkable
from qavg.solver.process.whole import whole_process

_GRID = "Fit a grid of quantiles instead, such as tau=np.arange(1, 100) / 100."
_ROUNDING = 1e-10  # of a breakpoint


@stored("steps")
@dataclass(frozen=True, kw_only=True)
class QuantileProcess:
    """m planes on p columns. Plane j is optimal from ``edges[j]`` to ``edges[j + 1]``."""

    edges: Floats  # (m + 1,): from 0 to 1
    coef: Floats  # (m, p): 0 for a column that is not kept

    @staticmethod
    def of(design: Design, kept: Mask) -> "QuantileProcess":
        pieces = whole_process(design.matrix.dense(np.flatnonzero(kept)), design.y, design.weights)
        coef = np.zeros((len(pieces.coef), design.width))
        coef[:, kept] = pieces.coef
        return QuantileProcess(edges=pieces.edges, coef=coef)

    def at_edges(self) -> Floats:
        """The (m + 1, p) planes that begin at each edge; at 1, the last again."""
        return np.vstack([self.coef, self.coef[-1]])

    def at(self, taus: Floats) -> Floats:
        """At a breakpoint, the lower plane, as the rule for ties has it."""
        return self.coef[np.searchsorted(self.edges, taus * (1 - _ROUNDING)) - 1]


def check_size(design: Design) -> None:
    require_walkable(len(design), design.width, "tau='all'", _GRID)
