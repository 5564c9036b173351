"""The one compiled entry point of the simplex method."""

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import kernel
from qavg.solver.leave_out import leave_one_out
from qavg.solver.optimise import optimise
from qavg.solver.tableau import FAR, TINY, coefficients, make_dust
from qavg.solver.vectors import copy

LOSS_ONLY, NOTHING, RESIDUALS, LEFT_OUT = range(4)


@kernel
def solve(
    X: Floats, y: Floats, lo: Floats, hi: Floats, tie: Floats, columns: Ints, edges: Ints,
    stops: Ints, hint: Ints, kept: Ints, start: int, stop: int, want: int, wanted: Floats,
    coef: Floats, loss: Floats, rank: Ints, rows: Floats, basis: Ints, signs: Floats, pull: Floats,
) -> bool:  # fmt: skip
    """Solve problem m on ``columns[edges[m]:edges[m + 1]]`` and the rows before ``stops[m]``.

    Each starts from the one before. `coef` is laid out like `columns`, and ``rows[m]`` gets what
    `want` asks for; left-out predictions only where `wanted` is positive. `basis`, `signs` and
    `pull` get the last vertex's, unless they are empty. Returns whether every optimum is
    certain, and nothing else: building a Python object while Ctrl-C is pending crashes numba.
    """
    dust = make_dust(len(lo))
    for m in range(len(stops)):
        n, own = stops[m], columns[edges[m] : edges[m + 1]]
        low, high = lo[:n], hi[:n]
        # On more rows of the same columns, a full basis is still one.
        first = 1 if want == LOSS_ONLY and m > 0 and len(hint) == len(own) else start
        vertex, optimal = optimise(
            X, own, y, low, high, tie, dust, hint, signs, kept, first, stop, want != LOSS_ONLY
        )
        hint, resid, rank[m], total = vertex.basis, vertex.resid, len(vertex.basis), 0.0
        copy(signs, resid)
        for j in range(len(hint) if len(basis) else 0):
            basis[j], pull[j] = hint[j], vertex.pull[j]
        if not optimal:
            return False
        if want != LOSS_ONLY:
            coefficients(vertex, X, own, y, coef[edges[m] : edges[m + 1]])
        for i in range(n):
            gap = resid[i] if (abs(resid[i]) > TINY) & (resid[i] < FAR) else 0.0
            total += gap * (high[i] if gap > 0.0 else low[i])
            if want == RESIDUALS:
                rows[m, i] = gap
        loss[m] = total
        if want == LEFT_OUT:
            leave_one_out(vertex, y, low, high, tie, dust, wanted, rows[m])
    return True
