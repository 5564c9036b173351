"""How factors become columns: R's rule says where contrasts apply, and the engine supplies them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qavg.core.arrays import Floats
from qavg.exceptions import FormulaError, LimitError
from qavg.formula.syntax import Node
from qavg.formula.terms import Model
from qavg.frames.values import Contrast, Factor, Level, label

MAX_LEVELS = 5000
Coded = tuple[tuple[Node, bool], ...]  # a term's variables; True where a factor gets every dummy


@dataclass(frozen=True)
class Coding:
    """The columns that stand for one factor."""

    levels: list[Level]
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


Columns = tuple[ArrayLike, list[str]]  # a matrix with a row a level, and its columns' suffixes


def _from_formulaic(contrast: Any, levels: Sequence[Level]) -> Columns:
    form = contrast.get_factor_format(levels, reduced_rank=True)
    fields = contrast.get_coding_column_names(levels, reduced_rank=True)
    matrix = contrast.get_coding_matrix(levels, reduced_rank=True)
    return matrix, [form.format(name="", field=field) for field in fields]


def _from_patsy(contrast: Any, levels: Sequence[Level]) -> Columns:
    coding = contrast.code_without_intercept(levels)
    return coding.matrix, list(coding.column_suffixes)


def _formulaic(contrast: Contrast, labels: list[str]) -> Columns:
    from formulaic.transforms.contrasts import ContrastsRegistry

    if contrast.kind == "sum" and contrast.level is not None:  # only patsy can omit a level
        return _patsy(contrast, labels)
    options = {"base": contrast.level} if contrast.kind == "treatment" else dict(contrast.options)
    return _from_formulaic(getattr(ContrastsRegistry, contrast.kind)(**options), labels)


def _patsy(contrast: Contrast, labels: list[str]) -> Columns:
    import patsy

    if contrast.options:
        return _formulaic(contrast, labels)
    args = () if contrast.level is None else (contrast.level,)
    return _from_patsy(getattr(patsy, contrast.kind.title())(*args), labels)


ENGINES: dict[str, Callable[[Contrast, list[str]], Columns]] = {
    "formulaic": _formulaic,
    "patsy": _patsy,
}


def code(factor: Factor, name: str, full: bool, engine: str) -> Coding:
    """The coding of the levels that a factor uses."""
    levels = factor.levels if factor.kind == "logical" else factor.used()
    labels = [label(level) for level in levels]
    if len(labels) > MAX_LEVELS:
        raise LimitError(
            f"{name!r} has {len(labels):,} levels and the limit is {MAX_LEVELS:,}. Pool rare "
            "levels, or leave it out."
        )
    if full:
        return Coding(levels, np.eye(len(labels)), [f"[{text}]" for text in labels])
    if factor.kind == "logical" or len(labels) == 1:  # a lone level is a column of zeros
        return Coding(levels, np.arange(float(len(labels)))[:, None], [""])
    try:
        matrix, suffixes = _contrast_columns(factor, levels, engine)
    except ValueError as error:
        raise FormulaError(f"The contrasts of {name!r} do not fit: {error}") from error
    kept = slice(factor.contrast.columns)
    return Coding(levels, np.asarray(matrix, float)[:, kept], suffixes[kept])


def _contrast_columns(factor: Factor, levels: list[Level], engine: str) -> Columns:
    contrast = factor.contrast
    labels = [label(level) for level in levels]
    if contrast.columns is not None and not 0 < contrast.columns < len(levels):
        raise ValueError(f"how.many must be from 1 to {len(levels) - 1}.")
    if contrast.kind == "object":
        build = _from_patsy if hasattr(contrast.own, "code_with_intercept") else _from_formulaic
        return build(contrast.own, levels)
    if contrast.kind == "matrix":
        matrix = np.array(contrast.own)
        if len(matrix) == len(factor.levels):
            matrix = matrix[np.unique(factor.codes)]
        if len(matrix) != len(levels):
            raise ValueError(f"its matrix has {len(matrix)} rows for {len(levels)} levels.")
        return matrix, list(contrast.suffixes)
    kind = "treatment" if contrast.kind == "SAS" else contrast.kind
    return ENGINES[engine](replace(contrast, kind=kind, level=_reference(factor, labels)), labels)


def _reference(factor: Factor, labels: list[str]) -> str | None:
    """The label of the level that the contrasts single out, if they do."""
    contrast = factor.contrast
    level, has_base = contrast.level, contrast.kind in ("treatment", "SAS")
    if contrast.size not in (None, len(labels), len(factor.levels)):
        # R's number of levels is wrong here, so this is formulaic's contr.treatment(level).
        if not has_base or level is not None or contrast.place or str(contrast.size) not in labels:
            raise ValueError(f"it has {len(labels)} levels, not {contrast.size}.")
        level = contrast.size
    if contrast.place is not None:
        level = dict(enumerate(factor.levels, 1)).get(contrast.place, f"number {contrast.place}")
    if level is None:
        return labels[-1 if contrast.kind == "SAS" else 0] if has_base else None
    if label(level) in labels:
        return label(level)
    # patsy counts from 0. Among numbers, that could as well be a level that is absent.
    is_text = isinstance(factor.levels[0], str)
    from_the_end = level in range(-len(labels), 0) and (is_text or "-" not in "".join(labels))
    if from_the_end or (is_text and level in range(len(labels))):
        return labels[int(level)]  # type: ignore[call-overload]
    raise ValueError(f"the reference {label(level)!r} is not among its levels {labels[:10]}.")
