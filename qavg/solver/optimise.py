"""One problem, solved to an optimum that a fresh tableau confirms."""

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import inline
from qavg.solver.pivot import UNFINISHED, descend, make_work
from qavg.solver.tableau import FAR, Vertex, eliminate, evaluate, padded
from qavg.solver.vectors import copy, filled

FLAT = 1e-11  # an edge is flat if its slope is this small, relative to the terms summed
ZERO = 1e-14  # a residual is zero if it is this small, relative to the terms summed
ROUNDS = 200


@inline
def optimise(
    X: Floats, columns: Ints, y: Floats, lo: Floats, hi: Floats, tie: Floats, dust: Floats,
    hint: Ints, signs: Floats, kept: Ints, start: int, stop: int, confirm: bool,
) -> tuple[Vertex, bool]:  # fmt: skip
    """Run rounds `start` to `stop` on the first ``len(lo)`` rows; say if the optimum is certain.

    A round builds the tableau from the data and swaps rows. Rounding builds up during the swaps,
    so only a round that needs none proves the optimum. Without `confirm` the first round to finish
    is taken, and only its basis and residuals are current.
    `signs` carries the signs of zero
    residuals from round to round, and `kept` is set to the independent columns.
    """
    n, p = len(lo), len(columns)
    table, slopes, basis = np.empty((p, padded(n))), np.empty((p, p)), np.empty(p, np.int64)
    fitted, resid, size, scratch = np.empty(n), filled(padded(n), FAR), np.empty(p), np.empty(n)
    copy(resid[: len(signs)], signs)
    previous, turn, known = hint, start, start > 0
    while True:
        k, first = eliminate(
            X, columns, lo, hi, previous, kept, known, table, slopes, basis, size, scratch
        )
        if k < 0:  # rounding let a dependent row in: choose again, with care
            known = False
            continue
        vertex = Vertex(
            table[:k], slopes[:k], basis[:k], fitted, resid, np.empty(k), np.empty(k),
            np.empty(k), first,
        )  # fmt: skip
        # A nearly singular basis has more rounding than the tolerances allow for. They widen
        # in a cycle, so that the answer is accepted at the tightest that can be met.
        ease = turn % 30 - 3 if turn % 30 > 3 else 0
        evaluate(vertex, y, lo, hi, tie[:n], dust, ZERO * (1 << ease), scratch)
        work = make_work(k, padded(n))
        swaps = descend(vertex, lo, hi, dust, work, FLAT * (1 << ease // 3), 100 + 20 * k)
        turn += 1
        optimal = swaps == 0 or (swaps > 0 and not confirm)
        if optimal or turn >= stop:
            return vertex, optimal
        previous, basis = vertex.basis, np.empty(p, np.int64)
        known = swaps > 0 or swaps == UNFINISHED
