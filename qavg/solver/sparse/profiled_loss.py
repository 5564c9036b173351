"""The check loss, minimised over one effect for each group.

The check loss of a residual r is ``r * (tau - (r < 0))``, and an *effect* is a constant that is
subtracted from a group's values. The best effect is the weighted tau-quantile of those values, so
no linear programme is needed.
"""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import floats, ints, kernel
from qavg.solver.jit.loops import quickselect


class ProfiledLoss:
    """The profiled loss of n rows with these weights. `groups` numbers them from 0 without gaps."""

    def __init__(self, groups: Ints, weights: Floats, tau: float) -> None:
        self._rows = np.argsort(groups, kind="stable")
        self._edges = ints(np.append(0, np.cumsum(np.bincount(groups))))
        self._weights = floats(weights[self._rows])
        self._tau = tau

    def loss(self, values: Floats) -> float:
        """Return the weighted check loss of the (n,) values, each less its group's quantile."""
        order = np.arange(len(values))
        return _loss(floats(values[self._rows]), self._weights, self._edges, self._tau, order)


@kernel
def _loss(values: Floats, weights: Floats, edges: Ints, tau: float, order: Ints) -> float:
    """The loss of values that are sorted by group. `order` is ``arange(n)``, and is permuted."""
    loss = 0.0
    for group in range(len(edges) - 1):
        weight_above = 0.0
        for i in range(edges[group], edges[group + 1]):
            weight_above += (1 - tau) * weights[i]
        # `quickselect` counts from the largest value down.
        position = quickselect(values, weights, order, edges[group], edges[group + 1], weight_above)
        quantile = values[order[min(position, edges[group + 1] - 1)]]
        for i in range(edges[group], edges[group + 1]):
            resid = values[i] - quantile
            loss += weights[i] * resid * (tau - (resid < 0.0))
    return loss
