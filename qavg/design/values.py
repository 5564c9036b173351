"""What a variable of a formula evaluates to.

Numbers are a float array with a value a row. A constant is a Python scalar or list.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Contrast:
    """How a factor's levels become columns."""

    kind: str = "treatment"
    base: Any = None  # the reference level
    by_place: bool = False  # whether `base` counts the levels from 1, as a number does in R

    def __call__(self, reference: Any = None, base: Any = None) -> "Contrast":
        base = base if reference is None else reference
        if base is not None and self.kind != "treatment":
            raise ValueError("only treatment contrasts take a reference level")
        return replace(self, base=base)


@dataclass(frozen=True)
class Factor:
    """A categorical variable."""

    codes: Ints  # -1 where missing
    levels: list[Any]
    kind: str = "factor"  # or "logical", or "text" and "date" where nobody asked for a factor
    contrast: Contrast = Contrast()

    def recode(self, levels: list[Any]) -> "Factor":
        """The same values under other levels; a value without one becomes missing."""
        place = {level: code for code, level in enumerate(levels)}
        table = np.array([*(place.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=table[self.codes], levels=list(levels))

    def objects(self) -> NDArray[np.object_]:
        return np.array([*self.levels, None], dtype=object)[self.codes]


@dataclass(frozen=True)
class Basis:
    """Several numeric columns that belong together, such as a spline's."""

    values: Floats  # (n, m)


def logical(truth: Any, missing: Any = False) -> Factor:
    return Factor(np.where(missing, -1, np.asarray(truth, np.int64)), [False, True], "logical")


def as_factor(values: Any, kind: str = "factor") -> Factor:
    if isinstance(values, Factor):
        return replace(values, kind=kind)
    codes, levels = pd.factorize(values, sort=True)
    return Factor(np.asarray(codes, np.int64), levels.tolist(), kind)


def is_missing(value: Floats | Factor | Basis) -> NDArray[np.bool_]:
    if isinstance(value, Factor):
        return value.codes < 0
    return np.asarray(
        np.isnan(value.values).any(1) if isinstance(value, Basis) else np.isnan(value)
    )


def label(level: Any) -> str:
    """A level as it is printed: 2.0 is '2'."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)
