"""How factors become columns of the design matrix.

`place_contrasts` decides, by R's rule, whether a factor in a term gets contrasts or a dummy for
every level (Chambers and Hastie 1992, Statistical Models in S, chapter 2). `encode_factor` then
builds the factor's `FactorCoding`. The contrast matrices and the names of their columns come from
the "engine", which is formulaic or patsy; the adapters for both are at the end.

A term is a product of variables (see `terms`), each of which is a `Node` of the parsed formula.
`frames.values` defines `Factor`, and the fields of the `Contrast` that the formula asked for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from qavg.core.arrays import Floats, Ints
from qavg.core.stored import stored
from qavg.core.types import Engine
from qavg.exceptions import FormulaError, LimitError
from qavg.formula.functions.indicators import INDICATORS
from qavg.formula.syntax import Node
from qavg.formula.terms import ExpandedTerms, Product
from qavg.frames.values import Contrast, Factor, Level, label

MAX_LEVELS = 5000  # for contrasts other than dummies, whose matrix grows with the square of this
_FEW_LEVELS = 30  # with more, dummies are built here, since an engine would build such a matrix
_DEFAULT_REFERENCE = {"treatment": 0, "SAS": -1}  # the position of the reference level


@stored("part")
class TermVariable(NamedTuple):
    """One variable of a term."""

    node: Node
    full: bool  # whether it is a factor that gets every dummy


CodedTerm: TypeAlias = tuple[TermVariable, ...]  # a term, with the coding of each variable decided
_TermsByVariable: TypeAlias = dict[Node, list[frozenset[Node]]]  # the terms that hold a variable


@stored("coding")
@dataclass(frozen=True)
class FactorCoding:
    """The m columns that stand for a factor with L levels. Either `matrix` or `dummy` is set."""

    levels: list[Level]
    suffixes: list[str]  # (m,): what each column adds to the factor's name, such as "[T.b]"
    matrix: Floats | None = None  # (L, m): the contrast matrix
    dummy: Ints | None = None  # (L,): the column of each level's dummy, and -1 for the reference

    def is_sound(self) -> bool:
        """Whether the fields agree in their number of columns, as those from a file may not."""
        width = len(self.suffixes)
        if self.dummy is None:
            return self.matrix is not None and self.matrix.shape == (len(self.levels), width)
        return self.matrix is None and bool(self.dummy.max(initial=0) < width)

    def entries(self, codes: Ints) -> tuple[Ints, Floats]:
        """The rows with these (n,) `codes` in sparse form: column numbers, and their values.

        Both arrays are (n, 1) for dummies, and (n, m) for a matrix. A code of -1 gives NaN.
        """
        if self.dummy is not None:
            columns = np.append(self.dummy, 0)[codes, None]
            values = np.append(1.0 * (self.dummy >= 0), np.nan)[codes, None]
            return np.maximum(columns, 0), values
        values = self.dense(codes)
        return np.broadcast_to(np.arange(values.shape[1]), values.shape), values

    def dense(self, codes: Ints) -> Floats:
        """The (n, m) columns for these (n,) `codes`. A code of -1 gives a row of NaN."""
        width = len(self.suffixes)
        if self.matrix is not None:
            return np.vstack([self.matrix, np.full(width, np.nan)])[codes]
        columns, values = self.entries(codes)
        block = np.zeros((len(codes), width))
        np.put_along_axis(block, columns, values, axis=1)
        block[codes < 0] = np.nan
        return block


class _CodedColumns(NamedTuple):
    """A contrast matrix, and the suffixes of its columns' names."""

    matrix: ArrayLike  # a row a level
    suffixes: list[str]


def place_contrasts(model: ExpandedTerms, factors: Mapping[Node, Factor]) -> list[CodedTerm]:
    """Decide for each factor in each term whether it gets contrasts or every dummy.

    As in R, it gets contrasts if the rest of its term is empty or within an earlier term. Without
    an intercept, the first factor gets every dummy. Beside i(), true and false are one column.
    """
    if not factors:
        return [tuple([TermVariable(node, False) for node in term]) for term in model.terms]
    coded = []
    spans_constant = model.intercept  # whether the columns so far can add up to a constant
    earlier: _TermsByVariable = {}
    for term in model.terms:
        variables = []
        has_indicators = any(node.kind == INDICATORS for node in term)
        for node in term:
            full = False
            if node in factors and not (has_indicators and factors[node].kind == "logical"):
                full = not (spans_constant and _rest_is_covered(term, node, earlier))
                spans_constant = True
            variables.append(TermVariable(node, full))
        coded.append(tuple(variables))
        for node in term:
            earlier.setdefault(node, []).append(frozenset(term))
    return coded


def _rest_is_covered(term: Product, factor: Node, earlier: _TermsByVariable) -> bool:
    """Whether the term without `factor` is empty, or is contained in an `earlier` term."""
    rest = frozenset(term) - {factor}
    if not rest:
        return True
    # A term that holds them all is listed under each, so it is enough to look under one.
    member = next(iter(rest))
    return any(rest <= other for other in earlier.get(member, ()))


def encode_factor(factor: Factor, name: str, full: bool, engine: Engine) -> FactorCoding:
    """The coding of the levels that a factor uses: every dummy if `full`, or else its contrasts."""
    levels = factor.levels if factor.kind == "logical" else factor.used()
    labels = [label(level) for level in levels]
    if factor.contrast.kind == "indicators":
        return _indicators(factor, name, full)
    if full:
        suffixes = [f"[{text}]" for text in labels]
        return FactorCoding(levels=levels, suffixes=suffixes, dummy=np.arange(len(labels)))
    # One column without a suffix: the dummy for True, or all zeros if there is only one level.
    if factor.kind == "logical" or len(labels) == 1:
        return FactorCoding(levels=levels, suffixes=[""], dummy=np.arange(len(labels)) - 1)
    contrast = factor.contrast
    # `contrast.columns` is R's how.many, which keeps only the first columns of the matrix.
    has_dummies = contrast.kind in _DEFAULT_REFERENCE and contrast.columns is None
    if len(labels) > MAX_LEVELS and not has_dummies:
        raise LimitError(
            f"{name!r} has {len(labels):,} levels, and the limit is {MAX_LEVELS:,} under these "
            "contrasts. Use treatment contrasts, or pool rare levels."
        )
    try:
        if has_dummies and len(labels) > _FEW_LEVELS:
            return _dummies(levels, labels, labels.index(str(_reference(factor, labels))))
        matrix, suffixes = _contrast_columns(factor, levels, engine)
    except ValueError as error:
        raise FormulaError(f"The contrasts of {name!r} do not fit: {error}") from error
    kept = slice(contrast.columns)
    return FactorCoding(
        levels=levels, matrix=np.asarray(matrix, float)[:, kept], suffixes=suffixes[kept]
    )


def _indicators(factor: Factor, name: str, full: bool) -> FactorCoding:
    """The dummies of i(). Unless it names the levels to omit, that is the first, or none."""
    levels = factor.used()
    references = factor.contrast.level
    if not isinstance(references, tuple):
        references = () if full else tuple(levels[:1])
    if not set(references) <= set(levels):
        raise FormulaError(
            f"Every row at a reference of {name!r} has a missing value. Choose another reference."
        )
    omitted = {*references, *cast(list[Level], factor.contrast.own or [])}
    has_dummy = np.array([level not in omitted for level in levels])
    suffixes = [f"[{label(level)}]" for level in compress(levels, has_dummy)]
    dummy = np.where(has_dummy, np.cumsum(has_dummy) - 1, -1)
    return FactorCoding(levels=levels, suffixes=suffixes, dummy=dummy)


def states_reference(node: Node, factor: Factor) -> bool:
    """Whether the formula names this factor's reference level."""
    contrast = factor.contrast
    is_named = contrast.level is not None or contrast.place is not None or contrast.size is not None
    return node.kind == "relevel" or (is_named and contrast.kind in ("treatment", "indicators"))


def reference_place(factor: Factor, coding: FactorCoding) -> int | None:
    """In a coding with every dummy, the one that contrasts would omit; None if they omit none."""
    if factor.contrast.kind != "treatment" or factor.contrast.columns is not None:
        return None
    labels = [label(level) for level in coding.levels]
    try:
        return labels.index(str(_reference(factor, labels)))
    except ValueError:  # with every dummy, a reference that is no level does no harm
        return None


def _dummies(levels: list[Level], labels: list[str], reference: int) -> FactorCoding:
    """Treatment contrasts that omit the level at `reference`, named as both engines name them."""
    suffixes = [f"[T.{text}]" for text in labels]
    del suffixes[reference]
    dummy = np.insert(np.arange(len(suffixes)), reference, -1)
    return FactorCoding(levels=levels, suffixes=suffixes, dummy=dummy)


def _contrast_columns(factor: Factor, levels: list[Level], engine: Engine) -> _CodedColumns:
    """The contrast matrix for the `levels` in use: the user's own, or the engine's."""
    contrast = factor.contrast
    labels = [label(level) for level in levels]
    if contrast.columns is not None and not 0 < contrast.columns < len(levels):
        raise ValueError(f"how.many must be from 1 to {len(levels) - 1}.")
    # `contrast.own` is the user's own contrast object of patsy or formulaic, or their matrix.
    if contrast.kind == "object":
        return _from_object(contrast.own, levels)
    if contrast.kind == "matrix":
        matrix = np.array(contrast.own)
        if len(matrix) == len(factor.levels):  # keep the rows of the levels in use
            matrix = matrix[np.unique(factor.codes)]
        if len(matrix) != len(levels):
            raise ValueError(f"its matrix has {len(matrix)} rows for {len(levels)} levels.")
        return _CodedColumns(matrix, list(contrast.suffixes))
    contrast = replace(contrast, level=_reference(factor, labels))
    if contrast.kind == "SAS":
        contrast = replace(contrast, kind="treatment")
    return ENGINES[engine](contrast, labels)


def _reference(factor: Factor, labels: list[str]) -> str | None:
    """The label of the reference or omitted level; None if the contrasts single out none."""
    level = _stated_reference(factor, labels)
    if level is None:
        kind = factor.contrast.kind
        return labels[_DEFAULT_REFERENCE[kind]] if kind in _DEFAULT_REFERENCE else None
    if label(level) in labels:
        return label(level)
    # patsy also takes a position from 0, or a negative one from the end. If the levels are
    # numbers, a position could be mistaken for an absent level. So only a negative one is accepted
    # then, and only if no level is negative.
    is_text = isinstance(factor.levels[0], str)
    first = -len(labels) if is_text or "-" not in "".join(labels) else 0
    stop = len(labels) if is_text else 0
    for position in range(first, stop):
        if level == position:
            return labels[position]
    raise ValueError(f"the reference {label(level)!r} is not among its levels {labels[:10]}.")


def _stated_reference(factor: Factor, labels: list[str]) -> Level:
    """The reference as the formula gives it; None if it gives none."""
    contrast = factor.contrast
    level = contrast.level
    if contrast.size not in (None, len(labels), len(factor.levels)):
        # `size` is the n of contr.treatment(n). In R that is the number of levels, which it does
        # not match here. So read it as formulaic does, as the reference level.
        lacks_base = contrast.kind in _DEFAULT_REFERENCE and level is None and not contrast.place
        if not lacks_base or str(contrast.size) not in labels:
            raise ValueError(f"it has {len(labels)} levels, not {contrast.size}.")
        level = contrast.size
    # `place` is R's way to give the reference: by its position, from 1.
    if contrast.place is None:
        return level
    by_position = dict(enumerate(factor.levels, 1))
    return by_position.get(contrast.place, f"number {contrast.place}")


class _FormulaicContrast(Protocol):
    """The methods that are used of formulaic's contrast objects."""

    def get_factor_format(self, levels: Sequence[Level], reduced_rank: bool) -> str: ...

    def get_coding_column_names(
        self, levels: Sequence[Level], reduced_rank: bool
    ) -> Sequence[Level]: ...

    def get_coding_matrix(self, levels: Sequence[Level], reduced_rank: bool) -> ArrayLike: ...


class _PatsyMatrix(Protocol):
    """The fields of patsy's `ContrastMatrix`."""

    matrix: Floats
    column_suffixes: Sequence[str]


class _PatsyContrast(Protocol):
    """The method that is used of patsy's contrast objects."""

    def code_without_intercept(self, levels: Sequence[Level]) -> _PatsyMatrix: ...


def _from_formulaic(contrast: _FormulaicContrast, levels: Sequence[Level]) -> _CodedColumns:
    form = contrast.get_factor_format(levels, reduced_rank=True)
    fields = contrast.get_coding_column_names(levels, reduced_rank=True)
    matrix = contrast.get_coding_matrix(levels, reduced_rank=True)
    return _CodedColumns(matrix, [form.format(name="", field=field) for field in fields])


def _from_patsy(contrast: _PatsyContrast, levels: Sequence[Level]) -> _CodedColumns:
    coding = contrast.code_without_intercept(levels)
    return _CodedColumns(coding.matrix, list(coding.column_suffixes))


def _from_object(contrast: object, levels: Sequence[Level]) -> _CodedColumns:
    """The columns from the user's own contrast object, written for either library."""
    if hasattr(contrast, "code_with_intercept"):
        return _from_patsy(cast(_PatsyContrast, contrast), levels)
    return _from_formulaic(cast(_FormulaicContrast, contrast), levels)


def _ask_formulaic(contrast: Contrast, labels: list[str]) -> _CodedColumns:
    """Built-in contrasts from formulaic, or from patsy if only that has them."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    if contrast.kind == "sum" and contrast.level is not None:  # only patsy can omit a level
        return _ask_patsy(contrast, labels)
    options = {"base": contrast.level} if contrast.kind == "treatment" else dict(contrast.options)
    return _from_formulaic(getattr(ContrastsRegistry, contrast.kind)(**options), labels)


def _ask_patsy(contrast: Contrast, labels: list[str]) -> _CodedColumns:
    """Built-in contrasts from patsy, or from formulaic if they have its options."""
    import patsy

    if contrast.options:
        return _ask_formulaic(contrast, labels)
    args = () if contrast.level is None else (contrast.level,)
    return _from_patsy(getattr(patsy, contrast.kind.title())(*args), labels)


ENGINES: dict[Engine, Callable[[Contrast, list[str]], _CodedColumns]] = {
    "formulaic": _ask_formulaic,
    "patsy": _ask_patsy,
}
