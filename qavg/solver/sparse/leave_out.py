"""The refit of a sparse regression without each row, from the full fit's vertex."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from qavg.core.arrays import Floats, Mask
from qavg.exceptions import SolverError
from qavg.solver.sparse.basis import SparseBasis
from qavg.solver.sparse.fit import SparseSolution, optimise
from qavg.solver.sparse.rank import span_in_order
from qavg.solver.sparse.vertex import SparseProgramme, SparseVertex


def leave_each_out(
    solved: SparseSolution, fitted: Floats, only: Mask, cold: Callable[[int], float]
) -> Floats:
    """The (n,) `fitted` values, with a left-out prediction for each row that `only` marks.

    ``cold(row)`` gives one from a fresh fit, for a row without which the rank falls.
    """
    predictions = fitted.copy()
    vertex = solved.vertex
    for place in np.flatnonzero(only[solved.rows]).tolist():
        row = solved.rows[place]
        change = None if vertex is None else _change_without(vertex, place)
        predictions[row] = cold(row) if change is None else fitted[row] + change
    return predictions


def _change_without(vertex: SparseVertex, row: int) -> float | None:
    """Of the row's own fitted value; None if no refit can start from the vertex."""
    programme = vertex.programme.without(row)
    try:
        start = _start_without(vertex, programme, row)
        if start is None:
            return None
        refit = optimise(programme, start)
    except (SolverError, LinAlgError):
        return None
    return float(refit.plane.fitted[row] - vertex.plane.fitted[row])


def _start_without(
    vertex: SparseVertex, programme: SparseProgramme, row: int
) -> SparseBasis | None:
    """The vertex's basis, with the nearest row that can stand in for this one; None if none can."""
    if vertex.resid[row] != 0:
        return vertex.basis
    priority = np.where(programme.mass > 0, -np.abs(vertex.resid), -np.inf)
    span = span_in_order(programme.grouped, priority)
    if not span.is_full or row in span.keys:
        return None
    return SparseBasis.of(programme.grouped, span.rows)
