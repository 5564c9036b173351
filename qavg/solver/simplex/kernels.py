"""The compiled entry points of the simplex method, each for a batch of regressions.

- `solve` fits each regression of the batch.
- `solve_left_out` also predicts each row from the fit without it.
- `solve_prefixes` gives only the losses, of the same columns on a growing number of rows.

Each reads a `BatchInput` and fills a `BatchOutput`. It returns whether every optimum is confirmed,
and nothing else, because building a Python object while Ctrl-C is pending crashes numba. They are
separate kernels so that a program compiles only those that it calls.

A problem's *stop* is its number of rows. `optimise` defines the *rounds* and the `StartingPoint`.
`tableau` defines the `Costs` and the `Vertex`, whose residuals hold FAR or a value below TINY in
place of a zero. `qavg.solver.jit.lean` explains the padded arrays and the loops over `blocks`;
`below` is `range`, and INT64_ZERO is 0. Setting ``workspace.used[0]`` back frees the arrays that
were taken since.
"""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.jit.compile import INT64_ZERO, inline, lean_kernel
from qavg.solver.jit.lean.arrays import as_lean_arrays, copy
from qavg.solver.jit.lean.lanes import broadcast, total, where
from qavg.solver.jit.lean.ranges import below, blocks
from qavg.solver.jit.lean.workspace import Workspace, filled, zero_ints
from qavg.solver.simplex.leave_one_out import leave_one_out
from qavg.solver.simplex.optimise import FLAT, ROUNDS, StartingPoint, most_pivots, optimise
from qavg.solver.simplex.pivot import PivotState, add_to_dual, descend, make_pivot_state, restart
from qavg.solver.simplex.tableau import (
    FAR,
    TINY,
    Costs,
    RegressionData,
    Vertex,
    coefficients,
    make_perturbation,
)

_SPARE_ROWS = 64  # the most rows that `solve_prefixes` holds in advance; affects only speed
# A spare row with a larger entry would cost the pivots digits, so it waits for a fresh tableau.
_LARGEST_ENTRY = 1e3


class BatchInput(NamedTuple):
    """m regressions, each on a subset of p columns and on a leading part of n rows."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    lower: Floats  # (n,): this and the next two are as in `Costs`
    upper: Floats  # (n,)
    tie: Floats  # (n,)
    columns: Ints  # the indices of each problem's columns, concatenated
    edges: Ints  # (m + 1,): problem j has ``columns[edges[j]:edges[j + 1]]``
    stops: Ints  # (m,): each problem's number of rows


class BatchOutput(NamedTuple):
    """The arrays that the kernels fill, for the m problems of a `BatchInput`."""

    coef: Floats  # laid out like `BatchInput.columns`; it comes in as zeros
    loss: Floats  # (m,)
    rank: Ints  # (m,)
    rows: Floats  # (m, n): residuals or left-out predictions; (m, 0) if neither is wanted
    basis: Ints  # (p,): the last problem's basis, in the first `rank` entries
    dual: Floats  # (p,) or empty: the dual solution on that basis


@lean_kernel
def solve(
    problems: BatchInput,
    output: BatchOutput,
    start: StartingPoint,
    stop_round: int,
    workspace: Workspace,
) -> bool:
    """Solve each problem from the basis of the one before, in the rounds before `stop_round`.

    `output.rows` gets the residuals. `start.kept` and `start.signs` are left as the last round had
    them, so that another call can resume.
    """
    problems, output, start, workspace = as_lean_arrays((problems, output, start, workspace))
    perturbation = make_perturbation(workspace, len(problems.y))
    used = workspace.used[0]
    for m in below(len(problems.stops)):
        workspace.used[0] = used
        data, costs = _problem(problems, m, perturbation, workspace)
        vertex, optimal = optimise(data, costs, _start(start, output, m), stop_round, workspace)
        copy(start.signs, vertex.resid)
        _keep_basis(vertex, m, output)
        if not optimal:
            return False
        _record(problems, m, data, costs, vertex, output)
        copy(output.dual, vertex.dual)
        for rows in blocks(len(vertex.resid)):
            vertex.resid[rows] = _true_resid(vertex.resid[rows])
        copy(output.rows[m], vertex.resid)
    return True


@lean_kernel
def solve_left_out(
    problems: BatchInput,
    output: BatchOutput,
    start: StartingPoint,
    wanted: Floats,
    workspace: Workspace,
) -> bool:
    """Solve each problem, and refit it without each row for which the (n,) `wanted` is positive.

    `output.rows` gets the predictions, as `leave_one_out` describes them.
    """
    problems, output, start, wanted, workspace = as_lean_arrays(
        (problems, output, start, wanted, workspace)
    )
    perturbation = make_perturbation(workspace, len(problems.y))
    used = workspace.used[0]
    for m in below(len(problems.stops)):
        workspace.used[0] = used
        data, costs = _problem(problems, m, perturbation, workspace)
        vertex, optimal = optimise(
            data, costs, _start(start, output, m), INT64_ZERO + ROUNDS, workspace
        )
        if not optimal:
            return False
        _keep_basis(vertex, m, output)
        _record(problems, m, data, costs, vertex, output)
        leave_one_out(vertex, data, costs, wanted, output.rows[m], workspace)
    return True


@lean_kernel
def solve_prefixes(
    problems: BatchInput, output: BatchOutput, hint: Ints, workspace: Workspace
) -> bool:
    """Fill in the losses and ranks of problems that have the same columns, and rising stops.

    A tableau is built with some spare rows beyond the current stop, which have no costs yet. As
    they join, the pivots go on from where they were, so one tableau serves several stops.
    """
    problems, output, hint, workspace = as_lean_arrays((problems, output, hint, workspace))
    stops = problems.stops
    p = problems.edges[1]
    perturbation = make_perturbation(workspace, len(problems.y))
    kept = zero_ints(workspace, p)
    no_signs = filled(workspace, INT64_ZERO, 0.0)
    used = workspace.used[0]
    m = INT64_ZERO
    while m < len(stops):
        workspace.used[0] = used
        last = m
        while last + 1 < len(stops) and stops[last + 1] <= stops[m] + _SPARE_ROWS:
            last += 1
        data = RegressionData(
            Xt=problems.Xt, columns=problems.columns[:p], y=problems.y[: stops[last]]
        )
        costs = _costs(problems, stops[m], stops[last], perturbation, workspace)
        # On more rows of the same columns, a full basis is still one.
        is_basis = m > 0 and len(hint) == p
        # Round 1 takes the basis on trust, whereas round 0 treats it as a hint.
        start = StartingPoint(round=INT64_ZERO + is_basis, basis=hint, kept=kept, signs=no_signs)
        vertex, optimal = optimise(data, costs, start, INT64_ZERO + ROUNDS, workspace)
        if not optimal:
            return False

        k = len(vertex.basis)
        for i in range(stops[m], stops[last]):
            resid = data.y[i] - vertex.fitted[i]
            vertex.resid[i] = resid if abs(resid) > TINY else perturbation[i]
        state = make_pivot_state(workspace, k, stops[last], p)
        restart(vertex, costs, state)
        while optimal:
            output.loss[m] = _loss(vertex, costs)
            output.rank[m] = k
            copy(output.basis, vertex.basis)
            m += 1
            # More rows might raise a rank that is not full.
            optimal = m <= last and k == p and _join(problems, m, vertex, costs, state)
        hint = output.basis[:k]
    return True


@inline
def _join(problems: BatchInput, m: int, vertex: Vertex, costs: Costs, state: PivotState) -> bool:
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
            state.dual_change[j, 0] -= slope * entry
            vertex.dual_scale[j] += (upper - lower) * abs(entry)
    add_to_dual(state)
    return descend(vertex, costs, state, FLAT, most_pivots(k)) >= 0


@inline
def _problem(
    problems: BatchInput, m: int, perturbation: Floats, workspace: Workspace
) -> tuple[RegressionData, Costs]:
    """The data and the costs of problem m."""
    n = problems.stops[m]
    columns = problems.columns[problems.edges[m] : problems.edges[m + 1]]
    data = RegressionData(Xt=problems.Xt, columns=columns, y=problems.y[:n])
    return data, _costs(problems, n, n, perturbation, workspace)


@inline
def _costs(
    problems: BatchInput, stop: int, n: int, perturbation: Floats, workspace: Workspace
) -> Costs:
    """Padded copies of the costs of n rows, of which those from `stop` on take no part."""
    costs = Costs(
        lower=filled(workspace, n, 0.0),
        upper=filled(workspace, n, 0.0),
        tie=filled(workspace, n, 0.0),
        perturbation=perturbation,
    )
    copy(costs.lower, problems.lower[:stop])
    copy(costs.upper, problems.upper[:stop])
    copy(costs.tie, problems.tie[:stop])
    return costs


@inline
def _start(first: StartingPoint, output: BatchOutput, m: int) -> StartingPoint:
    """The starting point of problem m: the basis of the problem before it, if there is one."""
    basis = output.basis[: output.rank[m - 1]] if m else first.basis
    return StartingPoint(round=first.round, basis=basis, kept=first.kept, signs=first.signs)


@inline
def _keep_basis(vertex: Vertex, m: int, output: BatchOutput) -> None:
    """Record problem m's rank and basis."""
    output.rank[m] = len(vertex.basis)
    copy(output.basis, vertex.basis)


@inline
def _record(
    problems: BatchInput,
    m: int,
    data: RegressionData,
    costs: Costs,
    vertex: Vertex,
    output: BatchOutput,
) -> None:
    """Fill in problem m's loss and coefficients."""
    output.loss[m] = _loss(vertex, costs)
    coefficients(vertex, data, output.coef[problems.edges[m] : problems.edges[m + 1]])


@inline
def _loss(vertex: Vertex, costs: Costs) -> float:
    """The objective at a vertex."""
    loss = broadcast(0.0)
    for rows in blocks(len(vertex.resid)):
        resid = _true_resid(vertex.resid[rows])
        loss += resid * where(resid > 0.0, costs.upper[rows], costs.lower[rows])
    return total(loss)


@inline
def _true_resid(resid: Floats) -> Floats:
    """A block of `Vertex.resid`, with the stand-ins for zero (FAR, or below TINY) set to 0."""
    return where((abs(resid) < TINY) | (resid == FAR), 0.0, resid)
