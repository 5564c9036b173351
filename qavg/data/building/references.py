"""Keeping the reference level that a formula states, where R's rule would lose it.

In ``y ~ C(year, Treatment(2010)):treated | firm``, R's rule gives every year a dummy, since
`treated` is no term of its own. But the firms' effects span `treated`, so one year must go, and the
solver would drop the last. `needless_references` finds such dummies from the data, so that the
factor is given contrasts after all, and the stated reference is the level that goes.
"""

from collections.abc import Mapping

import numpy as np

from qavg.core.arrays import Ints
from qavg.data.building.layout import ColumnLayout, column_labels
from qavg.data.design.recipe import BuiltTerm
from qavg.data.matrix import Matrix
from qavg.data.sparse_matrix import as_compressed
from qavg.formula.coding import CodedTerm, reference_place, states_reference
from qavg.formula.syntax import Node
from qavg.frames.values import Factor, Variable
from qavg.solver.sparse.rank import independent


def needless_references(
    layout: ColumnLayout, values: Mapping[Node, Variable], matrix: Matrix
) -> dict[CodedTerm, CodedTerm]:
    """The terms in which a reference's columns add nothing to the model, each coded without them.

    Only interactions in which some factor has a stated reference are examined.
    """
    factors = {node: value for node, value in values.items() if isinstance(value, Factor)}
    terms = [
        term
        for term in layout.built
        if len(term.parts) > 1
        and any(part.full for part in term.parts)
        and any(states_reference(node, factors[node]) for node, _ in term.parts if node in factors)
    ]
    if not terms:
        return {}
    columns = as_compressed(matrix)
    rank = independent(columns).kept.sum()
    is_kept = np.ones(matrix.shape[1], bool)
    recoded = {}
    for term in terms:
        parts = list(term.parts)
        for place, part in enumerate(term.parts):
            level = reference_place(factors[part.node], layout.codings[part]) if part.full else None
            if level is None:
                continue
            without = is_kept.copy()
            without[_columns_of_level(layout, values, term, place, level)] = False
            if independent(columns[:, np.flatnonzero(without)]).kept.sum() == rank:
                is_kept = without
                parts[place] = part._replace(full=False)
                recoded[term.parts] = tuple(parts)
    return recoded


def _columns_of_level(
    layout: ColumnLayout, values: Mapping[Node, Variable], term: BuiltTerm, place: int, level: int
) -> Ints:
    """The columns of a term in which its variable at `place` has one level."""
    widths = [len(column_labels(part, values, layout.codings)) for part in term.parts]
    # The first variable's columns vary fastest.
    columns = term.start + np.arange(np.prod(widths)).reshape(widths, order="F")
    return np.asarray(np.take(columns, level, axis=place).ravel())
