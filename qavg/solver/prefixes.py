"""The least loss on the first so many rows, for many rising numbers of rows.

A tableau is built with some rows to spare, which cost nothing yet. As each joins, the pivots go on
from where they were. So one tableau serves several stops.
"""

from qavg.core.arrays import Ints
from qavg.solver.compile import NIL, inline, lean_kernel
from qavg.solver.lean.counting import below
from qavg.solver.lean.room import Workspace, filled, zero_ints
from qavg.solver.lean.spans import as_spans, copy
from qavg.solver.optimise import FLAT, ROUNDS, StartingPoint, most_pivots, optimise
from qavg.solver.pivot import PivotState, add_to_dual, descend, make_pivot_state, restart
from qavg.solver.problems import BatchInput, BatchOutput, costs_of, loss_of
from qavg.solver.tableau import TINY, Costs, RegressionData, Vertex, make_perturbation

_SPARE_ROWS = 64  # at most; it affects only speed
# A spare row with a larger entry would cost the pivots digits, so it waits for a fresh tableau.
_LARGEST_ENTRY = 1e3


@lean_kernel
def solve_prefixes(problems: BatchInput, answers: BatchOutput, hint: Ints, room: Workspace) -> bool:
    """Fill in the losses and ranks. The problems have the same columns, and rising stops."""
    problems, answers, hint, room = as_spans((problems, answers, hint, room))
    stops = problems.stops
    p = problems.edges[1]
    perturbation = make_perturbation(room, len(problems.y))
    kept = zero_ints(room, p)
    no_signs = filled(room, NIL, 0.0)
    used = room.used[0]
    m = NIL
    while m < len(stops):
        room.used[0] = used
        last = m
        while last + 1 < len(stops) and stops[last + 1] <= stops[m] + _SPARE_ROWS:
            last += 1
        data = RegressionData(
            Xt=problems.Xt, columns=problems.columns[:p], y=problems.y[: stops[last]]
        )
        costs = costs_of(problems, stops[m], stops[last], perturbation, room)
        # On more rows of the same columns, a full basis is still one.
        is_basis = m > 0 and len(hint) == p
        start = StartingPoint(round=NIL + is_basis, basis=hint, kept=kept, signs=no_signs)
        vertex, optimal = optimise(data, costs, start, NIL + ROUNDS, room)
        if not optimal:
            return False

        k = len(vertex.basis)
        for i in range(stops[m], stops[last]):
            resid = data.y[i] - vertex.fitted[i]
            vertex.resid[i] = resid if abs(resid) > TINY else perturbation[i]
        work = make_pivot_state(room, k, stops[last], p)
        restart(vertex, costs, work)
        while optimal:
            answers.loss[m] = loss_of(vertex, costs)
            answers.rank[m] = k
            copy(answers.basis, vertex.basis)
            m += 1
            # More rows might raise a rank that is not full.
            optimal = m <= last and k == p and _join(problems, m, vertex, costs, work)
        hint = answers.basis[:k]
    return True


@inline
def _join(problems: BatchInput, m: int, vertex: Vertex, costs: Costs, work: PivotState) -> bool:
    """Give the rows up to stop m their costs, and pivot; False if that needs a fresh tableau."""
    k = len(vertex.basis)
    for i in range(problems.stops[m - 1], problems.stops[m]):
        lower = problems.lower[i]
        upper = problems.upper[i]
        costs.lower[i] = lower
        costs.upper[i] = upper
        slope = upper if vertex.resid[i] > 0.0 else lower
        for j in below(k):
            entry = vertex.tableau[j, i]
            if abs(entry) > _LARGEST_ENTRY:
                return False
            work.summed[j, 0] -= slope * entry
            vertex.dual_scale[j] += (upper - lower) * abs(entry)
    add_to_dual(work)
    return descend(vertex, costs, work, FLAT, most_pivots(k)) >= 0
