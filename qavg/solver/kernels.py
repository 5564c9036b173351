"""The one compiled entry point of the simplex method."""

from qavg.solver.compile import Floats, Ints, kernel
from qavg.solver.leave_out import leave_one_out
from qavg.solver.optimise import optimise
from qavg.solver.tableau import FAR, TINY, Vertex, coefficients, make_dust

LOSS_ONLY, NOTHING, RESIDUALS, LEFT_OUT = range(4)


@kernel
def solve(
    X: Floats, y: Floats, lo: Floats, hi: Floats, tie: Floats, columns: Ints, edges: Ints,
    stops: Ints, hint: Ints, signs: Floats, kept: Ints, start: int, stop: int, want: int,
    wanted: Floats, coef: Floats, loss: Floats, rank: Ints, rows: Floats,
) -> tuple[bool, Vertex]:  # fmt: skip
    """Solve problem m on ``columns[edges[m]:edges[m + 1]]`` and the rows before ``stops[m]``.

    Each starts from the one before. `coef` is laid out like `columns`, and ``rows[m]`` gets what
    `want` asks for; left-out predictions only where `wanted` is positive.
    Returns whether every optimum is certain, and the last vertex.
    """
    dust, m = make_dust(len(lo)), 0
    while True:
        n, own = stops[m], columns[edges[m] : edges[m + 1]]
        low, high = lo[:n], hi[:n]
        vertex, optimal = optimise(
            X, own, y, low, high, tie, dust, hint, signs, kept, start, stop, want != LOSS_ONLY
        )
        if not optimal:
            return False, vertex
        if want != LOSS_ONLY:
            coefficients(vertex, X, own, y, coef[edges[m] : edges[m + 1]])
        resid, total = vertex.resid, 0.0
        for i in range(n):
            gap = resid[i] if (abs(resid[i]) > TINY) & (resid[i] < FAR) else 0.0
            total += gap * (high[i] if gap > 0.0 else low[i])
            if want == RESIDUALS:
                rows[m, i] = gap
        if want == LEFT_OUT:
            leave_one_out(vertex, y, low, high, tie, dust, wanted, rows[m])
        hint, rank[m], loss[m] = vertex.basis, len(vertex.basis), total
        m += 1
        if m == len(stops):
            return True, vertex
