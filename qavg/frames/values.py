"""What a variable of a formula evaluates to.

Numbers are an array with a value a row, and NaN where it is missing. It keeps what float64 would
lose until it becomes a column of the design: a float32 column stays float32, and whole numbers too
long for a float are Python integers in an array of objects. A constant is a scalar or a list.

How a column's name is written in a formula.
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
    "treatment", "SAS", "sum", "helmert", "poly", "diff", "matrix", "object"
]
# A column is "text" or "date" where nobody asked for a factor.
FactorKind: TypeAlias = Literal["factor", "logical", "text", "date"]

EXACT = 2**53  # up to here, a float holds every whole number
_DIGITS = 15  # as in R, fractions that agree to so many digits are one level

# The words that a formula reads as constants, and not as names.
WORDS: dict[str, bool | None] = {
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
    """How a factor's levels become columns."""

    kind: ContrastKind = "treatment"
    level: Level = None  # the reference, or the level that a sum omits
    place: int | None = None  # the reference by its position from 1, as in R
    size: int | None = None  # the number of levels, which R's functions take first
    options: tuple[tuple[str, object], ...] = ()  # for formulaic's class of this kind
    own: object = None  # the user's matrix, as nested lists, or an object that makes one
    suffixes: tuple[str, ...] = ()  # for that matrix's columns
    columns: int | None = None  # keep only so many

    @property
    def is_plain(self) -> bool:
        """Whether R knows it by its kind alone."""
        return self == Contrast(self.kind) and self.kind != "diff"

    def for_saving(self) -> "Contrast":
        """Without the user's own object: after the fit, only the matrix that it made is used."""
        return replace(self, own=None) if self.kind == "object" else self


@dataclass(frozen=True)
class Factor:
    """A categorical variable."""

    codes: Ints  # -1 where missing
    levels: list[Level]
    kind: FactorKind = "factor"
    contrast: Contrast = field(default_factory=Contrast)
    ordered: bool = False  # whether `<` follows the order of the levels
    unplaced: int = 0  # the last so many levels are new to the fit, and outside that order

    def recode(self, levels: Sequence[Level]) -> "Factor":
        """The same values under other levels; a value without one becomes missing."""
        place = {level: code for code, level in enumerate(levels)}
        table = np.array([*(place.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=table[self.codes], levels=list(levels))

    def relabel(self, labels: Sequence[Level]) -> "Factor":
        """A new name for each level. Levels that get the same name become one."""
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

Moment: TypeAlias = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64 | pd.Period
Scalar: TypeAlias = bool | int | float | str | Moment | None
Constant: TypeAlias = Scalar | Contrast | list["Constant"]
Value: TypeAlias = Constant | Variable  # of any part of a formula


def has_rows(value: object) -> "TypeIs[Variable]":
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


def compact(values: Objects) -> Numbers:
    """Python numbers as floats, unless a whole one would lose digits."""
    if any(isinstance(value, int) and abs(value) > EXACT for value in values.flat):
        return values
    return values.astype(np.float64)


def logical(truth: ArrayLike, missing: ArrayLike = False) -> Factor:
    codes = np.where(missing, -1, np.asarray(truth, np.int64))
    return Factor(codes, [False, True], kind="logical")


def as_factor(values: Column | pd.Series, kind: FactorKind = "factor") -> Factor:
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


def is_missing(value: Value | Level) -> Mask:
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, BasisColumns):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.asarray(pd.isna(value))


def label(level: object) -> str:
    """A level as it is printed: 2.0 is '2'."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def r_text(level: object) -> str:
    """A level as R's text, under which '2' equals 2 and 'TRUE' equals true."""
    return str(level).upper() if isinstance(level, bool) else label(level)


def quote(name: str) -> str:
    """A column's name as it is written in a formula."""
    if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in WORDS:
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
