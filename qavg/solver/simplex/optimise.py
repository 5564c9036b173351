"""Solves one problem, to an optimum that a fresh tableau confirms.

`optimise` works in rounds. A round builds the tableau from the data (`tableau`), and then pivots
(`pivot`). Rounding errors build up in the pivots, so only a round that needs none proves the
optimum. If many rounds fail to, the tolerances are widened step by step.

There are n rows, p columns and k basis rows, and `tableau` defines the `Costs` and the `Vertex`.
The arrays are taken from a `Workspace`, a stack that setting ``workspace.used[0]`` back frees
again; see `qavg.solver.jit.lean.workspace`. `allocate_workspace` allocates one that is large
enough.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import inline
from qavg.solver.jit.lean.arrays import copy
from qavg.solver.jit.lean.lanes import LANES
from qavg.solver.jit.lean.loops import LinearCombination
from qavg.solver.jit.lean.workspace import Workspace, filled, make_workspace, unset_table, zero_ints
from qavg.solver.simplex.pivot import UNFINISHED, descend, make_pivot_state, restart
from qavg.solver.simplex.tableau import (
    FAR,
    Costs,
    Elimination,
    RegressionData,
    Vertex,
    eliminate,
    evaluate,
)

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

# Upper bounds on the numbers of (n,), (p,) and (p, p) arrays that are held with each tableau.
_ARRAYS_BY_ROW = 24
_ARRAYS_BY_COLUMN = 40
_SQUARES = 4


def allocate_workspace(n: int, p: int, tableaux: int = 1) -> Workspace:
    """Allocate a workspace for up to n rows and p columns. Leave-one-out needs two `tableaux`."""
    by_row = (p + _ARRAYS_BY_ROW) * (n + LANES)
    by_column = (_SQUARES * p + _ARRAYS_BY_COLUMN) * (p + LANES)
    return make_workspace(tableaux * (by_row + by_column))


class StartingPoint(NamedTuple):
    """Where the rounds begin, for n rows and p columns.

    In round 0 the basis is only a hint. A later round resumes, and takes `basis` and `kept` on
    trust.
    """

    round: int  # the number of the first round to run
    basis: Ints  # in round 0, rows to prefer; later, a basis for the `kept` columns
    kept: Ints  # (p,): 0 for a column that depends on earlier ones; round 0 fills it in
    signs: Floats  # (n,) or empty: the sign that each zero residual is taken to have


@inline
def most_pivots(k: int) -> int:
    """The limit on the pivots of one round, for a basis of k rows."""
    return _PIVOTS + _PIVOTS_PER_COLUMN * k


@inline
def optimise(
    data: RegressionData, costs: Costs, start: StartingPoint, stop_round: int, workspace: Workspace
) -> tuple[Vertex, bool]:
    """Run the rounds before `stop_round`; return the last vertex, and whether it is optimal.

    The vertex's arrays stay allocated in the workspace. If it is not optimal, only its basis and
    its residuals are up to date.
    """
    n = len(data.y)
    p = len(data.columns)
    space = Elimination(
        tableau=unset_table(workspace, p, n),
        inverse=unset_table(workspace, p, p),
        pivot_rows=unset_table(workspace, p, p),
        kept=start.kept,
        column_max=filled(workspace, p, 0.0),
        entries=filled(workspace, p, 0.0),
        terms=LinearCombination(rows=zero_ints(workspace, p), factors=filled(workspace, p, 0.0)),
        scratch=filled(workspace, n, 0.0),
    )
    resid = filled(workspace, n, FAR)
    copy(resid, start.signs)
    basis = zero_ints(workspace, p)
    last_basis = zero_ints(workspace, p)
    hint = start.basis
    round_ = start.round
    known = round_ > 0  # whether `hint` is trusted to be a basis
    used = workspace.used[0]
    while True:
        k, intercept = eliminate(data, costs, hint, known, space, basis)
        if k < 0:  # rounding let a dependent row in: choose again, with care
            known = False
            continue
        workspace.used[0] = used
        vertex = Vertex(
            basis=basis[:k],
            tableau=space.tableau[:k],
            inverse=space.inverse[:k],
            fitted=space.scratch,
            resid=resid,
            dual=filled(workspace, k, 0.0),
            dual_scale=filled(workspace, k, 1.0),
            tie_slope=filled(workspace, k, 0.0),
            intercept=intercept,
        )
        doublings = round_ % _CYCLE - _STRICT_ROUNDS if round_ % _CYCLE > _STRICT_ROUNDS else 0
        zero = _ZERO * (1 << doublings)
        flat = FLAT * (1 << (doublings // _ROUNDS_TO_DOUBLE_FLAT))
        evaluate(vertex, data.y, costs, zero, workspace)
        state = make_pivot_state(workspace, k, n, p)
        restart(vertex, costs, state)
        pivots = descend(vertex, costs, state, flat, most_pivots(k))
        round_ += 1
        if pivots == 0 or round_ >= stop_round:
            return vertex, pivots == 0
        copy(last_basis, basis)
        hint = last_basis[:k]
        # After an unbounded edge, the next round chooses its basis and its columns afresh.
        known = pivots > 0 or pivots == UNFINISHED
