"""From one breakpoint of the quantile process to the next.

While the basis stays, each reduced cost is linear in tau. The next breakpoint is where the first
of them reaches 0. The rule for ties picks the lowest fitted values, which is the solution just
below a tau. So its mirror image picks the one just above, and the ordinary pivots find that.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import NIL, inline, lean_kernel
from qavg.solver.lean.counting import below
from qavg.solver.lean.room import Workspace, filled
from qavg.solver.lean.spans import as_spans, copy
from qavg.solver.optimise import FLAT, ROUNDS, StartingPoint, optimise
from qavg.solver.tableau import Costs, RegressionData, Vertex, coefficients, make_perturbation

FAILED = -1


class ProcessProblem(NamedTuple):
    """A regression on n rows and p independent columns."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    weights: Floats  # (n,)
    columns: Ints  # (p,): all of them, in order


class ProcessPieces(NamedTuple):
    """m stretches of tau, on each of which one basis is optimal."""

    edges: Floats  # (m + 1,): where each begins, and where the last ends
    coef: Floats  # (m, p)
    basis: Ints  # (m, p)
    crossing: Floats  # (m, p): how fast each basis row's weight passes below the plane, by tau


@lean_kernel
def walk(
    problem: ProcessProblem,
    start: StartingPoint,
    pieces: ProcessPieces,
    signs: Floats,
    room: Workspace,
) -> int:
    """Fill in `pieces` from ``edges[0]`` on; return how many, or FAILED.

    Their coefficients come in as zeros. The (m, n) `signs` get each piece's `Vertex.resid`, from
    which a later walk can go on. The walk ends early at tau = 1.
    """
    problem, start, pieces, signs, room = as_spans((problem, start, pieces, signs, room))
    n = len(problem.y)
    p = len(problem.columns)
    data = RegressionData(Xt=problem.Xt, columns=problem.columns, y=problem.y)
    costs = Costs(
        lower=filled(room, n, 0.0),
        upper=filled(room, n, 0.0),
        tie=filled(room, n, 0.0),
        perturbation=make_perturbation(room, n),
    )
    used = room.used[0]
    for m in below(len(pieces.coef)):
        room.used[0] = used
        tau = pieces.edges[m]
        for i in below(n):
            costs.lower[i] = (tau - 1) * problem.weights[i]
            costs.upper[i] = tau * problem.weights[i]
            costs.tie[i] = -problem.weights[i]
        vertex, optimal = optimise(data, costs, start, NIL + ROUNDS, room)
        if not optimal or len(vertex.basis) < p:
            return FAILED

        coefficients(vertex, data, pieces.coef[m])
        copy(signs[m], vertex.resid)
        for j in below(p):
            pieces.basis[m, j] = vertex.basis[j]
            pieces.crossing[m, j] = -vertex.tie_slope[j]
        pieces.edges[m + 1] = _next_breakpoint(vertex, costs, tau)
        if pieces.edges[m + 1] == 1.0:
            return m + 1
        start = StartingPoint(round=NIL + 1, basis=pieces.basis[m], kept=start.kept, signs=signs[m])
    return len(pieces.coef)


@inline
def _next_breakpoint(vertex: Vertex, costs: Costs, tau: float) -> float:
    """The first tau at which an edge becomes flat, or 1 if none is downhill even there."""
    nearest = 1.0
    for j in below(len(vertex.basis)):
        row = vertex.basis[j]
        rate = abs(vertex.tie_slope[j])  # at which one of the row's two reduced costs falls
        if vertex.tie_slope[j] < 0.0:
            cost = vertex.dual[j] - costs.lower[row]
        else:
            cost = costs.upper[row] - vertex.dual[j]
        rounding = FLAT * vertex.dual_scale[j]
        cost = max(cost, rounding)
        if cost - (1.0 - tau) * rate < -rounding:
            nearest = min(nearest, tau + cost / rate)
    return nearest
