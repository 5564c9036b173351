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
from qavg.formula.functions.indicators import INDICATORS
from qavg.formula.syntax import NAME, Node
from qavg.frames.values import Factor, Variable
from qavg.solver.sparse.rank import independent


def needless_references(
    layout: ColumnLayout, values: Mapping[Node, Variable], matrix: Matrix, has_effects: bool
) -> dict[CodedTerm, CodedTerm]:
    """The terms in which a reference's columns add nothing, each coded without them."""
    factors = {node: value for node, value in values.items() if isinstance(value, Factor)}
    terms = [term for term in layout.built if _is_event_study(term, factors, has_effects)]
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


def _is_event_study(term: BuiltTerm, factors: Mapping[Node, Factor], has_effects: bool) -> bool:
    """Whether the term interacts a factor that has a stated reference, and may depart from R.

    R has no fixed effects and no i(). A formula without those keeps R's columns, unless the term is
    just that factor times a column of the data with two values, or with numbers.
    """
    nodes = [node for node, _ in term.parts]
    stated = [node for node in nodes if node in factors and states_reference(node, factors[node])]
    if len(nodes) == 1 or not stated or not any(part.full for part in term.parts):
        return False
    if has_effects or any(node.kind == INDICATORS for node in nodes):
        return True
    others = [node for node in nodes if node != stated[0]]
    if len(others) > 1 or others[0].kind != NAME:
        return False
    return others[0] not in factors or len(factors[others[0]].used()) == 2


def _columns_of_level(
    layout: ColumnLayout, values: Mapping[Node, Variable], term: BuiltTerm, place: int, level: int
) -> Ints:
    """The columns of a term in which its variable at `place` has one level."""
    widths = [len(column_labels(part, values, layout.codings)) for part in term.parts]
    # The first variable's columns vary fastest.
    columns = term.start + np.arange(np.prod(widths)).reshape(widths, order="F")
    return np.asarray(np.take(columns, level, axis=place).ravel())
