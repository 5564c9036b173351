"""The search for the least of Powell's loss: descents from several starts."""

from dataclasses import replace

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.methods.crq.powell_loss import LOWER, PowellLoss, PowellVertex
from qavg.solver.fit import fit
from qavg.solver.simplex import Solution

# Random starts of each kind: many on few cells, where the minima lie far apart, and few on many.
_CELLS_OF_STARTS = 400_000
_FEWEST_STARTS = 6
_MOST_STARTS = 40
_ROWS_PER_COLUMN = (2, 8, 32)  # of the samples that give those starts, in turn


def lowest(
    loss: PowellLoss, naive: Solution, uncensored: Ints, random: np.random.Generator
) -> PowellVertex:
    """`naive` is the plain regression, and `uncensored` holds the places of such rows."""
    n, p = loss.X.shape
    count = int(np.clip(_CELLS_OF_STARTS // (n * p), _FEWEST_STARTS, _MOST_STARTS))
    best = _BestVertex(loss, PowellVertex(naive.coef, naive.basis, loss.at(naive.coef)))
    best.try_from(naive.coef)
    if len(uncensored):
        best.try_from(_fit_of(loss, uncensored))
        for number in range(count):
            size = p * _ROWS_PER_COLUMN[number % len(_ROWS_PER_COLUMN)]
            pool = uncensored if number % 2 else np.arange(n)
            best.try_from(_fit_of(loss, random.choice(pool, size)))

    # Other minima lie about a standard error from the best, and so do fits under random weights.
    for _ in range(count):
        shaken = replace(loss, weights=loss.weights * random.exponential(size=n))
        best.try_from(shaken.settle(best.vertex.coef, best.vertex.basis).coef)
    return best.vertex


class _BestVertex:
    """The lowest end of the descents so far."""

    def __init__(self, loss: PowellLoss, start: PowellVertex) -> None:
        self._loss = loss
        self._seen: set[frozenset[int]] = set()
        self.vertex = loss.descend(start)

    def try_from(self, coef: Floats) -> None:
        settled = self._loss.settle(coef, self.vertex.basis)
        mark = frozenset(settled.basis.tolist())
        if mark in self._seen:
            return
        self._seen.add(mark)
        end = self._loss.descend(settled)
        if end.loss < LOWER * self.vertex.loss:
            self.vertex = end


def _fit_of(loss: PowellLoss, rows: Ints) -> Floats:
    """The plain regression on some rows."""
    return fit(loss.X[rows], loss.y[rows], loss.tau, loss.weights[rows]).coef
