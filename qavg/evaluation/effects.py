"""A formula's factors, whose effects are known only for groups that a fit saw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from qavg.core.arrays import Ints, Mask
from qavg.data.design import Design
from qavg.formula.bar import groups_of, split_at_bar
from qavg.formula.evaluate import Evaluator
from qavg.formula.memory import TransformState
from qavg.formula.scope import Formula
from qavg.formula.syntax import Node
from qavg.frames.frame import Frame
from qavg.frames.values import Column, as_factor


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupLabels:
    """Each row's groups, for all rows of the data as given."""

    names: list[str]
    codes: list[Ints]  # for each factor, from 0; -1 where it is missing

    @staticmethod
    def of(right: Node, frame: Frame, formula: Formula) -> "GroupLabels | None":
        """From the right side of a formula; None if it has no bar."""
        _, effects = split_at_bar(right)
        if not effects:
            return None
        evaluator = Evaluator(frame, TransformState(), formula.scope)
        return GroupLabels(
            names=[effect.name for effect in effects],
            codes=[groups_of(effect, evaluator).codes for effect in effects],
        )

    @staticmethod
    def of_terms(design: Design, formula: Formula) -> "GroupLabels | None":
        """The factors among the formula's own terms; None if it has none."""
        evaluator = Evaluator(Frame(design.data), TransformState(), formula.scope)
        nodes = [node for node, _ in design.recipe.codings]
        factors = {
            node.text: as_factor(cast(Column, evaluator.variable(node))).codes for node in nodes
        }
        return GroupLabels(names=list(factors), codes=list(factors.values())) if factors else None

    @staticmethod
    def joined(each: Sequence["GroupLabels | None"]) -> "GroupLabels | None":
        """The factors of several formulas, each once."""
        factors: dict[str, Ints] = {}
        for effects in each:
            if effects is not None:
                factors |= zip(effects.names, effects.codes, strict=True)
        return GroupLabels(names=list(factors), codes=list(factors.values())) if factors else None

    def seen(self, train: Ints, test: Ints) -> Mask:
        """For each test row, whether each of its groups has a training row."""
        each = [np.isin(codes[test], codes[train]) for codes in self.codes]
        return np.asarray(np.all(each, axis=0))
