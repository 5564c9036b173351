"""One problem, solved to an optimum that a fresh tableau confirms."""

from typing import NamedTuple

import numpy as np

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import inline
from qavg.solver.pivot import UNFINISHED, descend, make_work
from qavg.solver.tableau import FAR, Costs, Elimination, Vertex, eliminate, evaluate, padded
from qavg.solver.vectors import copy, filled

# A reduced cost is zero if it is this small, relative to its terms: a sum over all the rows.
FLAT = 1e-11
# A residual is zero if it is this small, relative to its terms: a sum over the basis alone.
_ZERO = 1e-14
# The solver gives up after so many rounds: several cycles of the widening below.
ROUNDS = 200

# Rounding builds up in the pivots, so a round ends after this many.
_PIVOTS = 100
_PIVOTS_PER_COLUMN = 20

# A nearly singular basis has more rounding than the tolerances allow for. After a few rounds they
# widen, in a cycle, so that the answer is accepted at the tightest that can be met. At their
# widest, _ZERO is 7e-7 and FLAT is 3e-9.
_STRICT_ROUNDS = 3
_CYCLE = 30
_ROUNDS_TO_DOUBLE_FLAT = 3  # _ZERO doubles in every round


class Start(NamedTuple):
    """Where the rounds begin, on n rows and p columns. From round 1 on, all of it must be exact."""

    round: int
    basis: Ints  # in round 0, rows to prefer; later, a basis for the `kept` columns
    kept: Ints  # (p,): 0 for a column that depends on earlier ones; round 0 fills it in
    signs: Floats  # (n,) or empty: the side that each zero residual is taken to be on


@inline
def optimise(
    Xt: Floats, columns: Ints, y: Floats, costs: Costs, start: Start, stop_round: int, confirm: bool
) -> tuple[Vertex, bool]:
    """Run the rounds before `stop_round` on the rows of `costs`; say if the optimum is certain.

    Xt is the whole of X, transposed, and `columns` is (p,). A round builds the tableau from the
    data, and pivots. Rounding builds up in the pivots, so only a round that needs none proves the
    optimum. Without `confirm` the first round to finish is taken, and only its basis and residuals
    are current.
    """
    n = len(costs.lower)
    p = len(columns)
    space = Elimination(
        tableau=np.empty((p, padded(n))),
        inverse=np.empty((p, p)),
        kept=start.kept,
        column_size=np.empty(p),
        scratch=np.empty(n),
    )
    fitted = np.empty(n)
    resid = filled(padded(n), FAR)
    copy(resid[: len(start.signs)], start.signs)
    hint = start.basis
    turn = start.round
    known = turn > 0
    while True:
        basis = np.empty(p, np.int64)
        k, intercept = eliminate(Xt, columns, costs, hint, known, space, basis)
        if k < 0:  # rounding let a dependent row in: choose again, with care
            known = False
            continue
        vertex = Vertex(
            basis=basis[:k],
            tableau=space.tableau[:k],
            inverse=space.inverse[:k],
            fitted=fitted,
            resid=resid,
            dual=np.empty(k),
            dual_scale=np.empty(k),
            tie_slope=np.empty(k),
            intercept=intercept,
        )
        doublings = turn % _CYCLE - _STRICT_ROUNDS if turn % _CYCLE > _STRICT_ROUNDS else 0
        zero = _ZERO * (1 << doublings)
        flat = FLAT * (1 << (doublings // _ROUNDS_TO_DOUBLE_FLAT))
        evaluate(vertex, y, costs, zero, space.scratch)
        work = make_work(k, padded(n))
        pivots = descend(vertex, costs, work, flat, _PIVOTS + _PIVOTS_PER_COLUMN * k)
        turn += 1
        optimal = pivots == 0 or (pivots > 0 and not confirm)
        if optimal or turn >= stop_round:
            return vertex, optimal
        hint = vertex.basis
        known = pivots > 0 or pivots == UNFINISHED
