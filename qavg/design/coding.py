"""How factors become columns: R's rule says where contrasts apply, and the engine supplies them."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from qavg.design.syntax import Node
from qavg.design.terms import Model
from qavg.design.values import Factor, Floats, label
from qavg.exceptions import FormulaError, LimitError

MAX_LEVELS = 5000
Coded = tuple[tuple[Node, bool], ...]  # a term's variables; True where a factor gets every dummy


@dataclass(frozen=True)
class Coding:
    """The columns that stand for one factor."""

    levels: list[Any]
    matrix: Floats  # a row a level
    suffixes: list[str]


def place_contrasts(model: Model, factors: Collection[Node]) -> list[Coded]:
    """A factor gets contrasts if the rest of its term is within an earlier term, as in R."""
    coded, spanned = [], model.intercept
    holders: dict[Node, list[frozenset[Node]]] = {}
    for term in model.terms:
        flags = []
        for node in term:
            rest = frozenset(term) - {node} if node in factors else frozenset()
            covered = not rest or any(rest <= other for other in holders.get(next(iter(rest)), ()))
            flags.append(node in factors and not (covered and spanned))
            spanned = spanned or node in factors
        coded.append(tuple(zip(term, flags, strict=True)))
        for node in term if factors else ():
            holders.setdefault(node, []).append(frozenset(term))
    return coded


def _formulaic(kind: str, labels: list[str], base: str) -> tuple[Any, list[str]]:
    from formulaic.transforms.contrasts import ContrastsRegistry

    contrast = getattr(ContrastsRegistry, kind)(**({"base": base} if kind == "treatment" else {}))
    form = contrast.get_factor_format(labels, reduced_rank=True)
    fields = contrast.get_coding_column_names(labels, reduced_rank=True)
    matrix = contrast.get_coding_matrix(labels, reduced_rank=True)
    return matrix, [form.format(name="", field=field) for field in fields]


def _patsy(kind: str, labels: list[str], base: str) -> tuple[Any, list[str]]:
    import patsy

    contrast = patsy.Treatment(base) if kind == "treatment" else getattr(patsy, kind.title())()
    coding = contrast.code_without_intercept(labels)
    return coding.matrix, list(coding.column_suffixes)


ENGINES: dict[str, Callable[[str, list[str], str], tuple[Any, list[str]]]] = {
    "formulaic": _formulaic,
    "patsy": _patsy,
}


def code(factor: Factor, name: str, full: bool, engine: str) -> Coding:
    """The coding of a factor whose levels are all in use."""
    labels = [label(level) for level in factor.levels]
    if len(labels) > MAX_LEVELS:
        raise LimitError(
            f"{name!r} has {len(labels):,} levels and the limit is {MAX_LEVELS:,}. Pool rare "
            "levels, or leave it out."
        )
    if full:
        return Coding(factor.levels, np.eye(len(labels)), [f"[{text}]" for text in labels])
    if factor.kind == "logical" or len(labels) == 1:  # a lone level is a column of zeros
        return Coding(factor.levels, np.arange(float(len(labels)))[:, None], [""])
    base = labels[0] if factor.contrast.base is None else label(factor.contrast.base)
    if factor.contrast.by_place:
        base = dict(enumerate(labels, 1)).get(factor.contrast.base, f"number {base}")
    if base not in labels:
        raise FormulaError(f"The reference {base!r} of {name!r} is not among its levels {labels}.")
    matrix, suffixes = ENGINES[engine](factor.contrast.kind, labels, base)
    return Coding(factor.levels, np.asarray(matrix, float), suffixes)
