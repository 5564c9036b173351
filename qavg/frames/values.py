"""The types of a column of data, and of any other value in a formula.

A `Column` is either `Numbers` or a `Factor`. `Numbers` are an (n,) array with NaN where a value is
missing. Until they enter the design matrix, they keep what a conversion to float64 would change:

- a "narrow" column, of float32, stays float32;
- a "long" column, with integers above 2**53, holds Python integers in an array of objects.

A `Variable` is a column, or the several columns of a basis, such as a spline's. A `Constant` is a
scalar, a list or a `Contrast`. The functions test for these types and build factors, and those at
the end spell levels and column names as text.
"""

import datetime
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qavg.core.arrays import Floats, Ints, Mask
from qavg.core.stored import stored

if TYPE_CHECKING:
    from typing_extensions import TypeIs


Objects: TypeAlias = NDArray[np.object_]
Numbers: TypeAlias = NDArray[np.floating] | Objects
Level: TypeAlias = Hashable
ContrastKind: TypeAlias = Literal[
    "treatment", "SAS", "sum", "helmert", "poly", "diff", "matrix", "object", "indicators"
]
# What a factor was made from: "factor" for categories or a call such as factor(), "logical" for
# true and false, and "text" or "date" for such a column that nobody declared a factor.
FactorKind: TypeAlias = Literal["factor", "logical", "text", "date"]

MAX_EXACT = 2**53  # up to here, a float holds every whole number
_DIGITS = 15  # as in R, fractions that agree to so many digits are one level

# The words that a formula reads as constants, and not as names.
RESERVED_WORDS: dict[str, bool | None] = {
    "TRUE": True,
    "True": True,
    "FALSE": False,
    "False": False,
    "NULL": None,
    "None": None,
}


@stored("contrast")
@dataclass(frozen=True)
class Contrast:
    """A request for how a factor's levels become columns; `formula.coding` carries it out."""

    kind: ContrastKind = "treatment"
    level: Level = None  # the reference, or the level that a sum omits; for i(), a tuple of them
    place: int | None = None  # the reference by its position from 1, as in R
    size: int | None = None  # the number of levels, which R's functions take first
    options: tuple[tuple[str, object], ...] = ()  # for formulaic's class of this kind
    # The user's matrix, as nested lists, or an object that makes one; for i(), the levels not kept.
    own: object = None
    suffixes: tuple[str, ...] = ()  # for that matrix's columns
    columns: int | None = None  # R's how.many: the number of leading columns to keep

    @property
    def is_plain(self) -> bool:
        """Whether this is one of R's kinds of contrasts, with no further settings."""
        return self == Contrast(self.kind) and self.kind != "diff"

    def for_saving(self) -> "Contrast":
        """Without the user's own object: after the fit, only the matrix that it made is used."""
        return replace(self, own=None) if self.kind == "object" else self


@dataclass(frozen=True)
class Factor:
    """A categorical variable: a list of levels, and each row's position in that list."""

    codes: Ints  # (n,): -1 where missing
    levels: list[Level]
    kind: FactorKind = "factor"
    contrast: Contrast = field(default_factory=Contrast)
    ordered: bool = False  # whether `<` follows the order of the levels
    unplaced: int = 0  # the number of trailing levels that the fit did not see, which have no order

    def recode(self, levels: Sequence[Level]) -> "Factor":
        """The same values under other levels; a value without one becomes missing."""
        code_of = {level: code for code, level in enumerate(levels)}
        # The last entry is the one that the code -1 picks, so a missing row stays missing.
        new_codes = np.array([*(code_of.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=new_codes[self.codes], levels=list(levels))

    def relabel(self, labels: Sequence[Level]) -> "Factor":
        """Give each level a new name. Levels that get the same name become one."""
        return replace(self, levels=list(labels)).recode(list(dict.fromkeys(labels)))

    def used(self) -> list[Level]:
        """The levels that some row has."""
        counts = np.bincount(self.codes + 1)[1:]
        return [self.levels[code] for code in np.flatnonzero(counts).tolist()]

    def objects(self) -> Objects:
        """Each row's level, and None where it is missing."""
        return np.fromiter([*self.levels, None], object)[self.codes]


@dataclass(frozen=True)
class BasisColumns:
    """Several numeric columns that belong together, such as a spline's."""

    values: Floats  # (n, m)


Column: TypeAlias = Numbers | Factor
Variable: TypeAlias = Column | BasisColumns

TimeValue: TypeAlias = (
    datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
)
Scalar: TypeAlias = bool | int | float | str | TimeValue | None
Constant: TypeAlias = Scalar | Contrast | list["Constant"]
Value: TypeAlias = Constant | Variable  # of any part of a formula


def has_rows(value: object) -> "TypeIs[Variable]":
    """Whether this has a value for each row, as opposed to being a constant."""
    return isinstance(value, np.ndarray | Factor | BasisColumns)


def is_logical(value: object) -> TypeGuard[Factor]:
    """Whether this is a column of true and false."""
    return isinstance(value, Factor) and value.kind == "logical"


def is_long(value: object) -> TypeGuard[Objects]:
    """Whether these are whole numbers that are too long for floats."""
    return isinstance(value, np.ndarray) and value.dtype == object


def is_narrow(value: object) -> TypeGuard[NDArray[np.floating]]:
    """Whether these are floats with less precision than float64."""
    return isinstance(value, np.ndarray) and value.dtype in (np.float32, np.float16)


def floats_if_exact(values: Objects) -> Numbers:
    """An array of Python numbers as float64, or unchanged if an integer would lose digits."""
    if any(isinstance(value, int) and abs(value) > MAX_EXACT for value in values.flat):
        return values
    return values.astype(np.float64)


def logical(truth: ArrayLike, missing: ArrayLike = False) -> Factor:
    """A factor with the levels False and True, which is missing where `missing` is true."""
    codes = np.where(missing, -1, np.asarray(truth, np.int64))
    return Factor(codes, [False, True], kind="logical")


def as_factor(values: Column | pd.Series, kind: FactorKind = "factor") -> Factor:
    """A column as a factor, whose levels are its sorted distinct values unless it has levels.

    A fractional level is the number as it prints, so a float32 0.1 gives the level 0.1, and 0.1 +
    0.2 and 0.3 are one level.
    """
    if isinstance(values, Factor):
        return replace(values, kind=kind)
    codes, levels = pd.factorize(values, sort=True)
    factor = Factor(np.asarray(codes, np.int64), list(levels.tolist()), kind=kind)
    if is_narrow(values):
        return factor.relabel([float(str(level)) for level in levels.astype(values.dtype)])
    if values.dtype == np.float64 and (np.floor(levels) != levels).any():
        return factor.relabel([_as_printed(level) for level in levels.tolist()])
    return factor


def _as_printed(number: float) -> float:
    return number if number.is_integer() else float(f"{number:.{_DIGITS}g}")


def cross(factors: Sequence[Factor]) -> Factor:
    """The factor whose levels are tuples: the combinations of levels that some row has.

    The last factor's levels vary fastest. A row is missing if it is missing in any factor.
    """
    codes = np.column_stack([factor.codes for factor in factors])
    is_known = (codes >= 0).all(axis=1)
    distinct, inverse = np.unique(codes[is_known], axis=0, return_inverse=True)
    joined: Ints = np.full(len(codes), -1)
    joined[is_known] = inverse.ravel()
    levels_by_factor = [
        [factor.levels[code] for code in column]
        for factor, column in zip(factors, distinct.T.tolist(), strict=True)
    ]
    return Factor(joined, list(zip(*levels_by_factor, strict=True)))


def is_missing(value: Value | Level) -> Mask:
    """A mask of the missing rows; for a basis, of the rows with any missing column."""
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, BasisColumns):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.asarray(pd.isna(value))


def label(level: object) -> str:
    """A level as it is printed: 2.0 is '2'."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def r_text(level: object) -> str:
    """A level as R converts it to text: 2.0 is '2', and True is 'TRUE'."""
    return str(level).upper() if isinstance(level, bool) else label(level)


def quote(name: str) -> str:
    """A column's name as it is written in a formula, between backticks if it needs them."""
    if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in RESERVED_WORDS:
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
