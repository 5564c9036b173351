"""The one compiled entry point of the simplex method."""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import kernel
from qavg.solver.leave_out import leave_one_out
from qavg.solver.optimise import Start, optimise
from qavg.solver.tableau import FAR, TINY, Costs, coefficients, make_perturbation
from qavg.solver.vectors import copy

# What is wanted besides the loss and the rank. All but the first give the coefficients too.
LOSS_ONLY = 0
COEFFICIENTS = 1
RESIDUALS = 2
LEFT_OUT = 3


class Problems(NamedTuple):
    """m regressions, each on some of p columns and on the first of n rows."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    lower: Floats  # (n,): this and the next two are as in `Costs`
    upper: Floats  # (n,)
    tie: Floats  # (n,)
    columns: Ints  # each problem's, end to end
    edges: Ints  # (m + 1,): where each problem's begin
    stops: Ints  # (m,): each problem's number of rows
    leave_out: Floats  # (n,): positive for the rows to leave out in turn, under LEFT_OUT


class Answers(NamedTuple):
    """The arrays that `solve` fills."""

    coef: Floats  # laid out like `Problems.columns`; it comes in as zeros
    loss: Floats  # (m,)
    rank: Ints  # (m,)
    rows: Floats  # (m, n): residuals or left-out predictions; (m, 0) if neither is wanted
    basis: Ints  # (p,): the last problem's; empty if it is not wanted
    dual: Floats  # like `basis`: the dual solution on it


@kernel
def solve(problems: Problems, answers: Answers, start: Start, stop_round: int, want: int) -> bool:
    """Solve each problem from the basis of the one before, in the rounds before `stop_round`.

    `start.kept` and `start.signs` are left as the last round had them, to go on from. Returns
    whether every optimum is certain, and nothing else: building a Python object while Ctrl-C is
    pending crashes numba.
    """
    perturbation = make_perturbation(len(problems.y))
    basis = start.basis
    for m in range(len(problems.stops)):
        n = problems.stops[m]
        first = problems.edges[m]
        last = problems.edges[m + 1]
        columns = problems.columns[first:last]
        costs = Costs(
            lower=problems.lower[:n],
            upper=problems.upper[:n],
            tie=problems.tie[:n],
            perturbation=perturbation,
        )
        # On more rows of the same columns, a full basis is still one.
        is_basis = want == LOSS_ONLY and m > 0 and len(basis) == len(columns)
        warm = Start(
            round=1 if is_basis else start.round, basis=basis, kept=start.kept, signs=start.signs
        )
        confirm = want != LOSS_ONLY
        vertex, optimal = optimise(
            problems.Xt, columns, problems.y, costs, warm, stop_round, confirm
        )

        basis = vertex.basis
        answers.rank[m] = len(basis)
        copy(start.signs, vertex.resid)
        if len(answers.basis):
            for j in range(len(basis)):
                answers.basis[j] = basis[j]
                answers.dual[j] = vertex.dual[j]
        if not optimal:
            return False

        if want != LOSS_ONLY:
            coefficients(vertex, problems.Xt, columns, problems.y, answers.coef[first:last])
        loss = 0.0
        for i in range(n):
            resid = vertex.resid[i]
            resid = resid if (abs(resid) > TINY) & (resid < FAR) else 0.0
            loss += resid * (costs.upper[i] if resid > 0.0 else costs.lower[i])
            if want == RESIDUALS:
                answers.rows[m, i] = resid
        answers.loss[m] = loss
        if want == LEFT_OUT:
            leave_one_out(vertex, problems.y, costs, problems.leave_out, answers.rows[m])
    return True
