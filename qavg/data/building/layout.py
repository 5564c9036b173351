"""Which columns of the model matrix each term gets, and what they are called.

`lay_out` chooses the factors' contrasts, names the columns, refuses a model that is too large, and
decides between dense and sparse storage, all before the matrix is allocated.

A term is a product of variables, its "parts". It is "plain" if it is one numeric column of the data
as it stands, and "built" otherwise. A factor's "coding" is the set of dummies or contrasts that
stand for it. With candidate models, the matrix has the union of their terms.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby, product

from qavg.core.limits import MAX_COLUMNS
from qavg.core.types import Engine
from qavg.data.building.sample import factor_rows
from qavg.data.building.specification import Specification
from qavg.data.building.variables import Variables
from qavg.data.design.design import Term
from qavg.data.design.recipe import BuiltTerm, Kept, default_names
from qavg.exceptions import LimitError
from qavg.formula.coding import (
    CodedTerm,
    FactorCoding,
    TermVariable,
    encode_factor,
    place_contrasts,
)
from qavg.formula.syntax import NAME, Node
from qavg.frames.values import BasisColumns, Factor, Variable
from qavg.solver.sparse.route import is_better_dense

_MAX_CELLS = 2_000_000_000  # stored values of the model matrix: 16 GB of floats
_MAX_SPARSE_COLUMNS = 10_000_000  # their names take a gigabyte
_FEW_COLUMNS = 32  # a matrix this narrow stays dense: it is quick to fit, however many rows it has


@dataclass(frozen=True, eq=False)
class ColumnLayout:
    """The columns of one model, or of all the candidates together."""

    names: list[str]  # two columns may have the same
    terms: list[Term]  # all but the intercept
    plain: dict[str, int]  # numeric columns used as they are, and their places
    built: list[BuiltTerm]  # every other term
    codings: dict[TermVariable, FactorCoding]
    is_sparse: bool  # whether the matrix is to store its non-zeros alone
    candidates: tuple[tuple[int, ...], ...]  # the terms of each candidate, if any are listed


def lay_out(
    spec: Specification,
    variables: Variables,
    rows: Kept,
    n: int,
    engine: Engine,
    recoded: Mapping[CodedTerm, CodedTerm],
) -> ColumnLayout:
    """Give every term its columns and their names. Only the n `rows` count for the levels.

    `recoded` overrules R's choice between contrasts and every dummy for some terms.
    """
    if spec.compressed is not None:  # X was given as a sparse matrix
        return _of_compressed(spec, spec.compressed.shape[1])
    factors = _factors(variables.values, rows)
    models = [place_contrasts(model, factors) for model in spec.models]
    if recoded:
        models = [[recoded.get(term, term) for term in model] for model in models]
    union = list(dict.fromkeys(term for model in models for term in model))
    codings = _codings(union, factors, engine)

    # `spec.constant` names X's own constant column, if one serves as the intercept.
    names = [spec.constant or "Intercept"] if spec.intercept else []
    plain = {} if spec.constant is None else {spec.constant: 0}
    plain_names = set(variables.plain_names)
    built = []
    terms = []
    entries = len(names)  # an upper bound on the non-zeros in one row
    for parts in union:
        start = len(names)
        first, _ = parts[0]
        if len(parts) == 1 and first.kind == NAME and first.name in plain_names:
            plain[first.name] = start
            names.append(first.name)
            entries += 1
        else:
            built.append(BuiltTerm(parts, start))
            labels = [column_labels(part, variables.values, codings) for part in parts]
            pairs = zip(parts, labels, strict=True)
            entries += math.prod(_entries(codings.get(part), columns) for part, columns in pairs)
            _check_size(start + math.prod(map(len, labels)), entries, n)
            names += _interaction_names(labels)
        name = ":".join([node.text for node, _ in parts])
        terms.append(Term(name, range(start, len(names))))
    _check_size(len(names), entries, n)

    return ColumnLayout(
        names=names,
        terms=terms if spec.has_candidates else _grouped(terms, spec.column_terms),
        plain=plain,
        built=built,
        codings=codings,
        is_sparse=bool(spec.effects) or is_worth_compressing(n, len(names), n * entries),
        candidates=_places(models, union) if spec.has_candidates else (),
    )


def _of_compressed(spec: Specification, width: int) -> ColumnLayout:
    """The layout of a sparse X: each column is a term, except one that is the intercept."""
    first = [spec.constant or "Intercept"] if spec.intercept else []
    others = [name for name in default_names(width) if name != spec.constant]
    places = {name: place for place, name in enumerate(others, len(first))}
    return ColumnLayout(
        names=first + others,
        terms=[Term(name, range(place, place + 1)) for name, place in places.items()],
        plain=places if spec.constant is None else {spec.constant: 0, **places},
        built=[],
        codings={},
        is_sparse=True,
        candidates=(),
    )


def _factors(values: Mapping[Node, Variable], rows: Kept) -> dict[Node, Factor]:
    """The variables that are factors, on the kept rows."""
    return {
        node: factor_rows(value, rows)
        for node, value in values.items()
        if isinstance(value, Factor)
    }


def _codings(
    terms: list[CodedTerm], factors: dict[Node, Factor], engine: Engine
) -> dict[TermVariable, FactorCoding]:
    """The columns of each factor, in each way in which a term uses it."""
    codings: dict[TermVariable, FactorCoding] = {}
    if not factors:  # spares a pass over what may be thousands of terms
        return codings
    for parts in terms:
        for part in parts:
            if part.node in factors and part not in codings:
                # `part.full` asks for a dummy for every level, in place of contrasts.
                codings[part] = encode_factor(factors[part.node], part.node.text, part.full, engine)
    return codings


def column_labels(
    part: TermVariable, values: Mapping[Node, Variable], codings: dict[TermVariable, FactorCoding]
) -> list[str]:
    """The names of one variable's columns."""
    node = part.node
    value = values[node]
    if isinstance(value, BasisColumns):
        return [f"{node.text}[{column + 1}]" for column in range(value.values.shape[1])]
    if part in codings:
        return [node.text + suffix for suffix in codings[part].suffixes]
    return [node.text]


def _interaction_names(labels: list[list[str]]) -> list[str]:
    """The names of an interaction's columns. The first variable's vary fastest."""
    return [":".join(reversed(each)) for each in product(*reversed(labels))]


def _entries(coding: FactorCoding | None, labels: list[str]) -> int:
    """The most non-zeros that one row can have in a variable's columns."""
    # A row has at most one dummy of a factor, but may have a value in all of its contrasts.
    return 1 if coding is not None and coding.dummy is not None else len(labels)


def is_worth_compressing(rows: int, columns: int, entries: int) -> bool:
    """Whether to store a matrix with this many non-zero `entries` in compressed columns."""
    return columns > _FEW_COLUMNS and not is_better_dense(rows, columns, entries)


def _check_size(columns: int, entries: int, rows: int) -> None:
    """Refuse a model matrix beyond the limits. `entries` counts the non-zeros of one row."""
    if not is_worth_compressing(rows, columns, rows * entries):
        entries = columns
    if entries > MAX_COLUMNS or entries * rows > _MAX_CELLS or columns > _MAX_SPARSE_COLUMNS:
        raise LimitError(
            f"The model has {columns:,} columns or more on {rows:,} rows. The limits are "
            f"{MAX_COLUMNS:,} columns, or {_MAX_SPARSE_COLUMNS:,} with dummies, and {_MAX_CELLS:,} "
            "stored values; use fewer terms or levels."
        )


def _grouped(terms: list[Term], column_terms: dict[str, str]) -> list[Term]:
    """Join neighbouring columns that patsy or formulaic made from one term into one `Term`."""
    if not column_terms:
        return terms

    def group_of(term: Term) -> str:
        return column_terms.get(term.name, term.name)

    joined = []
    for name, members in groupby(terms, group_of):
        run = list(members)
        joined.append(Term(name, range(run[0].columns.start, run[-1].columns.stop)))
    return joined


def _places(models: list[list[CodedTerm]], union: list[CodedTerm]) -> tuple[tuple[int, ...], ...]:
    """Each model's terms, by their places in the union."""
    places = {term: place for place, term in enumerate(union)}
    return tuple(tuple(places[term] for term in model) for model in models)
