"""What the chosen columns leave of the others, in a copy that is kept orthogonal to them."""

import numpy as np

from qavg.core.arrays import LEAST_POSITIVE, Floats, Ints
from qavg.data.design import Design
from qavg.solver import least_squares
from qavg.solver.compile import floats, ints

_BLOCK = 256  # columns orthogonalised at a time, so that they stay in the cache


class DenseResiduals:
    """The `ColumnResiduals` of a dense design."""

    def __init__(self, design: Design) -> None:
        self._root = np.sqrt(design.counts)
        self._columns = _standardised(design)

    def partial_out(self, terms: list[range]) -> int:
        added = 0
        for term in terms:
            for column in term:
                added += self._partial_out(column)
        return added

    def project(self, columns: Ints, edges: Ints, given: Ints, psi: Floats) -> tuple[Floats, Ints]:
        scores = floats(psi * self._root)
        lengths = np.empty(len(given))
        rank = np.empty(len(given), np.int64)
        least_squares.project(
            self._columns, ints(columns), ints(edges), ints(given), scores, lengths, rank
        )
        return lengths, rank

    def _partial_out(self, column: int) -> bool:
        length = np.linalg.norm(self._columns[column])
        if length <= least_squares.OWN:
            return False
        unit = self._columns[column] / length
        for first in range(0, len(self._columns), _BLOCK):
            block = self._columns[first : first + _BLOCK]
            block -= np.outer(block @ unit, unit)
        return True


class DenseCorrelations:
    """The absolute correlations between columns."""

    def __init__(self, design: Design) -> None:
        self._columns = _standardised(design)

    def of_terms(self, edges: Ints) -> Floats:
        """The (terms, p) strengths of the terms between the `edges`, each by its best column."""
        strength: Floats = np.abs(self._columns[edges[0] : edges[-1]] @ self._columns.T)
        if len(strength) > len(edges) - 1:
            return np.maximum.reduceat(strength, edges[:-1] - edges[0])
        return strength


def _standardised(design: Design) -> Floats:
    """The (p, n) weighted columns, with unit length; centred if there is an intercept."""
    design.require_copies(1, "Screening")
    columns = np.array(design.matrix.dense().T, order="C")
    if design.intercept:
        columns -= columns[:, :1].copy()  # so that a constant column is exactly zero
        columns -= (columns @ design.counts / design.size)[:, None]
    columns *= np.sqrt(design.counts)
    lengths = np.sqrt(np.einsum("ji,ji->j", columns, columns))
    columns /= np.maximum(lengths, LEAST_POSITIVE)[:, None]
    return columns
