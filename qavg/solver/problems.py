"""A batch of regressions, as Python hands it to a kernel and gets it back."""

from typing import NamedTuple

from qavg.core.arrays import Floats, Ints
from qavg.solver.compile import inline
from qavg.solver.lean.counting import blocks
from qavg.solver.lean.lanes import each, total, where
from qavg.solver.lean.room import Workspace, filled
from qavg.solver.lean.spans import copy
from qavg.solver.tableau import FAR, TINY, Costs, Vertex


class BatchInput(NamedTuple):
    """m regressions, each on some of p columns and on the first of n rows."""

    Xt: Floats  # (p, n): X, transposed
    y: Floats  # (n,)
    lower: Floats  # (n,): this and the next two are as in `Costs`
    upper: Floats  # (n,)
    tie: Floats  # (n,)
    columns: Ints  # each problem's, end to end
    edges: Ints  # (m + 1,): where each problem's begin
    stops: Ints  # (m,): each problem's number of rows


class BatchOutput(NamedTuple):
    """The arrays that `solve` fills."""

    coef: Floats  # laid out like `BatchInput.columns`; it comes in as zeros
    loss: Floats  # (m,)
    rank: Ints  # (m,)
    rows: Floats  # (m, n): residuals or left-out predictions; (m, 0) if neither is wanted
    basis: Ints  # (p,): the last problem's, in its first `rank` entries
    dual: Floats  # like `basis`: the dual solution on it


@inline
def costs_of(
    problems: BatchInput, stop: int, n: int, perturbation: Floats, room: Workspace
) -> Costs:
    """On n rows, of which those from `stop` on take no part."""
    costs = Costs(
        lower=filled(room, n, 0.0),
        upper=filled(room, n, 0.0),
        tie=filled(room, n, 0.0),
        perturbation=perturbation,
    )
    copy(costs.lower, problems.lower[:stop])
    copy(costs.upper, problems.upper[:stop])
    copy(costs.tie, problems.tie[:stop])
    return costs


@inline
def true_resid(resid: Floats) -> Floats:
    """A block of `Vertex.resid`, with 0 for what stands for it."""
    return where((abs(resid) < TINY) | (resid == FAR), 0.0, resid)


@inline
def loss_of(vertex: Vertex, costs: Costs) -> float:
    loss = each(0.0)
    for rows in blocks(len(vertex.resid)):
        resid = true_resid(vertex.resid[rows])
        loss += resid * where(resid > 0.0, costs.upper[rows], costs.lower[rows])
    return total(loss)
