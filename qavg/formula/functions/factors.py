"""The functions that make a factor: factor(), as.factor(), ordered(), relevel(), C(), hashed().

Each takes the training column and returns a transform. All but hashed() learn the levels, in a
`_FactorLevels`, so that new data gets the same ones.

A transform is an object whose `apply` gives the factor on any rows; see `base.Transform`.
`frames.values` defines `Factor`, and the `Contrast` that says how its levels are to become columns.
``Contrast()`` is the default, treatment contrasts.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from qavg.core.stored import stored
from qavg.exceptions import DataWarning, _warn
from qavg.formula.contrasts import GivenContrast, as_contrast, whole_number
from qavg.formula.functions.base import Transform
from qavg.frames.values import Contrast, Factor, Level, is_missing, label, r_text

Levels: TypeAlias = Level | list[Level]  # one or several

_POLYNOMIAL = Contrast("poly")


@stored("levels")
@dataclass(frozen=True, kw_only=True)
class _FactorLevels:
    """A transform that gives a factor these levels, in this order, under these labels."""

    levels: list[Level]
    labels: list[Level]
    others: Literal["keep", "drop", "refuse"]  # what becomes of a value among none of them
    contrast: Contrast
    ordered: bool

    def apply(self, x: Factor) -> Factor:
        listed = set(self.levels)
        others = [level for level in x.used() if level not in listed]
        if others and self.others == "refuse":
            raise ValueError(f"the value {others[0]!r} is not among its levels {self.levels[:10]}")
        if self.others == "drop":
            others = []
        factor = x.recode([*self.levels, *others]).relabel([*self.labels, *others])
        # The levels that were not listed come last, and have no place in an order.
        unplaced = len(factor.levels) - len(set(self.labels))
        return Factor(
            codes=factor.codes,
            levels=factor.levels,
            contrast=self.contrast,
            ordered=self.ordered,
            unplaced=unplaced,
        )


def keep_levels(levels: list[Level], contrast: Contrast, ordered: bool) -> _FactorLevels:
    """The transform that keeps these levels under their own names, and any others after them."""
    return _FactorLevels(
        levels=levels, labels=levels, others="keep", contrast=contrast, ordered=ordered
    )


def in_order(x: Factor, levels: list[Level]) -> Factor:
    """New values of an ordered column, under the order that it had in the fit."""
    return keep_levels(levels, x.contrast, ordered=True).apply(x)


def _as_list(value: Levels) -> list[Level]:
    return value if isinstance(value, list) else [value]


def _spelled_as_in(x: Factor, wanted: list[Level]) -> list[Level]:
    """Each wanted level as the factor has it, since R takes '2' for 2."""
    known = {spell(level): level for spell in (r_text, label) for level in x.levels}
    return [known.get(label(level), known.get(r_text(level), level)) for level in wanted]


def chosen_levels(x: Factor, levels: Levels) -> list[Level]:
    """The argument `levels`, without NA, as the factor spells them."""
    wanted = [level for level in _as_list(levels) if not is_missing(level)]
    chosen = _spelled_as_in(x, wanted)
    if len(set(chosen)) < len(chosen):
        raise ValueError("its levels must be distinct")
    return chosen


def _labels_for(levels: list[Level], labels: Levels) -> list[Level]:
    """A label for each level. As in R, a single label is a prefix that gets numbered."""
    if labels is None:
        return levels
    names = _as_list(labels)
    if len(names) == 1 and len(levels) > 1:
        return [f"{names[0]}{position + 1}" for position in range(len(levels))]
    if len(names) != len(levels):
        raise ValueError(f"it has {len(names)} labels for the {len(levels)} levels {levels[:10]}")
    return names


def _factor(
    x: Factor, levels: Levels = None, labels: Levels = None, *, ordered: bool | None = None
) -> _FactorLevels:
    """R's factor(). Given `levels`, a value that is not among them becomes missing."""
    chosen = x.used() if levels is None else chosen_levels(x, levels)
    unlisted = set(x.used()) - set(chosen)
    absent = set(chosen) - set(x.levels)
    if unlisted and absent:
        _warn(
            f"No row has the level {min(absent, key=str)!r}, while {min(unlisted, key=str)!r} "
            "is not among levels=, so its rows count as missing. Check the spelling of the levels.",
            DataWarning,
        )
    if ordered is None:
        ordered = x.ordered
        # R gives an ordered factor polynomial contrasts. An ordered Categorical of pandas has the
        # default contrasts, and keeps both those and its order.
        polynomial = x.ordered and x.contrast != Contrast()
    else:
        polynomial = ordered
    return _FactorLevels(
        levels=chosen,
        labels=_labels_for(chosen, labels),
        others="keep" if levels is None else "drop",
        contrast=_POLYNOMIAL if polynomial else Contrast(),
        ordered=bool(ordered),
    )


def _as_factor(x: Factor) -> _FactorLevels:
    return keep_levels(x.levels, x.contrast, x.ordered)


def _ordered(x: Factor, levels: Levels = None, labels: Levels = None) -> _FactorLevels:
    return _factor(x, levels, labels, ordered=True)


def _relevel(x: Factor, ref: str | float) -> _FactorLevels:
    """R's relevel(), which puts the level `ref` first, to be the reference."""
    if isinstance(ref, str | bool):
        first = _spelled_as_in(x, [ref])[0]
    else:  # as in R, a number is a position
        by_position = dict(enumerate(x.levels, 1))
        first = by_position.get(whole_number("ref", ref), f"number {ref}")
    if first not in x.levels:
        raise ValueError(f"the reference {first!r} is not among its levels {x.levels[:10]}")
    levels = [first, *(level for level in x.levels if level != first)]
    return keep_levels(levels, Contrast(), ordered=False)


def _with_contrasts(
    x: Factor,
    contrasts: GivenContrast | None = None,
    levels: Levels = None,
    *,
    how_many: float | None = None,
    base: str | float | None = None,
) -> _FactorLevels:
    """C() of R, patsy or formulaic. A number in third place is R's `how.many`."""
    if isinstance(levels, int | float):
        how_many = levels
        levels = None
    contrast = x.contrast if contrasts is None else as_contrast(contrasts)
    if base is not None:
        if contrast.kind != "treatment":
            raise ValueError("only treatment contrasts take a base")
        by_name = isinstance(base, str)
        contrast = Contrast(level=base) if by_name else Contrast(place=whole_number("base", base))
    if how_many is not None:
        contrast = replace(contrast, columns=whole_number("how.many", how_many))
    if levels is None:
        return keep_levels(x.levels, contrast, x.ordered)
    chosen = chosen_levels(x, levels)
    return _FactorLevels(
        levels=chosen, labels=chosen, others="refuse", contrast=contrast, ordered=x.ordered
    )


@stored("hashed")
@dataclass(frozen=True)
class _Hashed:
    """formulaic's hashing of values into a fixed number of levels."""

    count: int  # of levels to hash into
    contrast: Contrast

    def apply(self, x: Factor) -> Factor:
        buckets = [self._bucket(level) for level in x.levels]
        return Factor(x.codes, list(buckets), contrast=self.contrast).recode(sorted(set(buckets)))

    def _bucket(self, level: Level) -> int:
        digest = hashlib.md5(label(level).encode(), usedforsecurity=False)
        return int(digest.hexdigest(), 16) % self.count


def _hashed(x: Factor, levels: int, contrasts: GivenContrast | None = None) -> _Hashed:
    if whole_number("levels", levels) < 1:
        raise ValueError("levels must be at least 1")
    contrast = Contrast() if contrasts is None else as_contrast(contrasts)
    return _Hashed(int(levels), contrast)


FACTOR_TRANSFORMS: dict[str, Callable[..., Transform[Factor]]] = {
    "factor": _factor,
    "as.factor": _as_factor,
    "ordered": _ordered,
    "relevel": _relevel,
    "C": _with_contrasts,
    "hashed": _hashed,
}
