"""The compiled entry points of the simplex method. A program compiles only those that it calls.

Each returns whether every optimum is certain, and nothing else: building a Python object while
Ctrl-C is pending crashes numba.
"""

from qavg.core.arrays import Floats
from qavg.solver.compile import NIL, inline, lean_kernel
from qavg.solver.lean.counting import below, blocks
from qavg.solver.lean.room import Workspace
from qavg.solver.lean.spans import as_spans, copy
from qavg.solver.leave_out import leave_one_out
from qavg.solver.optimise import ROUNDS, StartingPoint, optimise
from qavg.solver.problems import BatchInput, BatchOutput, costs_of, loss_of, true_resid
from qavg.solver.tableau import Costs, RegressionData, Vertex, coefficients, make_perturbation


@lean_kernel
def solve(
    problems: BatchInput,
    answers: BatchOutput,
    start: StartingPoint,
    stop_round: int,
    room: Workspace,
) -> bool:
    """Solve each problem from the basis of the one before, in the rounds before `stop_round`.

    `start.kept` and `start.signs` are left as the last round had them, to go on from.
    """
    problems, answers, start, room = as_spans((problems, answers, start, room))
    perturbation = make_perturbation(room, len(problems.y))
    used = room.used[0]
    for m in below(len(problems.stops)):
        room.used[0] = used
        data, costs = _problem(problems, m, perturbation, room)
        vertex, optimal = optimise(data, costs, _start(start, answers, m), stop_round, room)
        copy(start.signs, vertex.resid)
        _keep_basis(vertex, m, answers)
        if not optimal:
            return False
        _record(problems, m, data, costs, vertex, answers)
        copy(answers.dual, vertex.dual)
        for rows in blocks(len(vertex.resid)):
            vertex.resid[rows] = true_resid(vertex.resid[rows])
        copy(answers.rows[m], vertex.resid)
    return True


@lean_kernel
def solve_left_out(
    problems: BatchInput,
    answers: BatchOutput,
    start: StartingPoint,
    wanted: Floats,
    room: Workspace,
) -> bool:
    """As `solve`, and refit without each row for which the (n,) `wanted` is positive."""
    problems, answers, start, wanted, room = as_spans((problems, answers, start, wanted, room))
    perturbation = make_perturbation(room, len(problems.y))
    used = room.used[0]
    for m in below(len(problems.stops)):
        room.used[0] = used
        data, costs = _problem(problems, m, perturbation, room)
        vertex, optimal = optimise(data, costs, _start(start, answers, m), NIL + ROUNDS, room)
        if not optimal:
            return False
        _keep_basis(vertex, m, answers)
        _record(problems, m, data, costs, vertex, answers)
        leave_one_out(vertex, data, costs, wanted, answers.rows[m], room)
    return True


@inline
def _problem(
    problems: BatchInput, m: int, perturbation: Floats, room: Workspace
) -> tuple[RegressionData, Costs]:
    n = problems.stops[m]
    columns = problems.columns[problems.edges[m] : problems.edges[m + 1]]
    data = RegressionData(Xt=problems.Xt, columns=columns, y=problems.y[:n])
    return data, costs_of(problems, n, n, perturbation, room)


@inline
def _start(first: StartingPoint, answers: BatchOutput, m: int) -> StartingPoint:
    basis = answers.basis[: answers.rank[m - 1]] if m else first.basis
    return StartingPoint(round=first.round, basis=basis, kept=first.kept, signs=first.signs)


@inline
def _keep_basis(vertex: Vertex, m: int, answers: BatchOutput) -> None:
    answers.rank[m] = len(vertex.basis)
    copy(answers.basis, vertex.basis)


@inline
def _record(
    problems: BatchInput,
    m: int,
    data: RegressionData,
    costs: Costs,
    vertex: Vertex,
    answers: BatchOutput,
) -> None:
    """Fill in problem m's loss and coefficients."""
    answers.loss[m] = loss_of(vertex, costs)
    coefficients(vertex, data, answers.coef[problems.edges[m] : problems.edges[m + 1]])
