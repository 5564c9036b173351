"""The check loss that is left when each group takes its own quantile."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import floats, ints, kernel
from qavg.solver.jit.loops import select


class ProfiledLoss:
    """For n weighted rows, whose `groups` are numbered from 0 without gaps."""

    def __init__(self, groups: Ints, weights: Floats, tau: float) -> None:
        self._rows = np.argsort(groups, kind="stable")
        self._edges = ints(np.append(0, np.cumsum(np.bincount(groups))))
        self._weights = floats(weights[self._rows])
        self._tau = tau

    def loss(self, values: Floats) -> float:
        order = np.arange(len(values))
        return _loss(floats(values[self._rows]), self._weights, self._edges, self._tau, order)


@kernel
def _loss(values: Floats, weights: Floats, edges: Ints, tau: float, order: Ints) -> float:
    loss = 0.0
    for group in range(len(edges) - 1):
        above = 0.0
        for i in range(edges[group], edges[group + 1]):
            above += (1 - tau) * weights[i]
        place = select(values, weights, order, edges[group], edges[group + 1], above)
        quantile = values[order[min(place, edges[group + 1] - 1)]]
        for i in range(edges[group], edges[group + 1]):
            resid = values[i] - quantile
            loss += weights[i] * resid * (tau - (resid < 0.0))
    return loss
