"""The dummy columns of fixed effects, in the fit and in new data.

Each factor has a dummy for every group but its first, which the intercept stands for. The dummies
are the last columns of the model matrix.

The factors are those after the ``|`` of the formula, and a "group" is one level of a factor. With
several factors, a sum of effects is known only for groups in one "connected set", which `groups`
defines.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qavg.core.arrays import Floats, Ints, Sparse
from qavg.core.stored import stored
from qavg.data.design.groups import Groups, in_one_set
from qavg.data.sparse_matrix import from_entries
from qavg.exceptions import DataWarning, _warn
from qavg.formula.effects import EffectTerm, groups_of
from qavg.formula.evaluate import Evaluator
from qavg.frames.values import Factor, Level


@stored("fixed effects", shared=True)
@dataclass(frozen=True, kw_only=True)
class EffectCoding:
    """The groups that a fit saw in each factor after the formula's bar."""

    effects: tuple[EffectTerm, ...]
    levels: list[list[Level]]  # for each factor, its groups' labels
    sets: list[Ints]  # from `Groups.connected_sets`; empty for a single factor

    @staticmethod
    def of(
        effects: tuple[EffectTerm, ...], factors: Sequence[Factor], groups: Groups
    ) -> "EffectCoding":
        return EffectCoding(
            effects=effects,
            levels=[factor.used() for factor in factors],
            sets=groups.connected_sets() if len(groups) > 1 else [],
        )

    @property
    def width(self) -> int:
        """The number of dummies."""
        return sum(len(levels) - 1 for levels in self.levels)

    def columns(self, codes: Ints) -> Sparse:
        """The (n, width) dummies of the (factors, n) codes; a code of -1 has none."""
        widths = np.array([len(levels) - 1 for levels in self.levels])
        starts = np.cumsum(widths) - widths
        # Group g of a factor has that factor's column g - 1. Codes of 0 and -1 store nothing.
        return from_entries(
            (codes + starts[:, None] - 1).T, (codes > 0).T.astype(float), self.width
        )

    def read(self, evaluator: Evaluator) -> Ints:
        """The (factors, n) codes of new rows; -1 for a row whose effect is not known."""
        codes = np.array(
            [
                _known_groups(groups_of(effect, evaluator), levels, effect.name)
                for effect, levels in zip(self.effects, self.levels, strict=True)
            ]
        )
        if self.sets:
            unlinked = (codes >= 0).all(axis=0) & ~in_one_set(self.sets, codes)
            if unlinked.any():
                _warn(
                    f"{unlinked.sum()} rows join groups that no rows of the fit connect, so the "
                    "sum of their effects is not known. Their predictions are NaN.",
                    DataWarning,
                )
            codes[:, unlinked] = -1
        return codes

    def by_factor(self, coef: Floats) -> dict[str, pd.Series]:
        """Each factor's effects by group, from all of a model's coefficients.

        The intercept is added to the first factor's effects. The other factors' first groups are 0.
        """
        estimates: dict[str, pd.Series] = {}
        start = len(coef) - self.width
        for effect, levels in zip(self.effects, self.levels, strict=True):
            stop = start + len(levels) - 1
            values = np.append(0.0, coef[start:stop])
            if not estimates:
                values += coef[0]
            estimates[effect.name] = pd.Series(values, _index(effect, levels), name="effect")
            start = stop
        return estimates


def _known_groups(factor: Factor, levels: list[Level], name: str) -> Ints:
    """The rows' codes among the fit's `levels`; -1, with a warning, for a new group."""
    codes = factor.recode(levels).codes
    unseen = (codes < 0) & (factor.codes >= 0)
    if unseen.any():
        example = _plain(factor.levels[factor.codes[unseen][0]])
        _warn(
            f"{unseen.sum()} rows are of a group of {name!r} that the fit did not see, such as "
            f"{example!r}. It has no effect, so their predictions are NaN.",
            DataWarning,
        )
    return codes


def _index(effect: EffectTerm, levels: list[Level]) -> pd.Index:
    """The groups' labels as an index, with a level for each variable of an interaction."""
    plain = [_plain(level) for level in levels]
    if len(effect.nodes) == 1:
        return pd.Index(plain, name=effect.name, tupleize_cols=False)
    return pd.Index(plain).set_names([node.text for node in effect.nodes])


def _plain(level: Level) -> Level:
    """Ids are read as floats; whole ones go back to integers."""
    if isinstance(level, tuple):
        return tuple(map(_plain, level))
    return int(level) if isinstance(level, float) and level.is_integer() else level
