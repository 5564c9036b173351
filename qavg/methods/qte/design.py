"""From the formula and the controls of `qte` to one design, and the treatment's column in it.

``qte("y ~ d", controls="x")`` is built as ``y ~ x + d``, and ``qte("y ~ 1 | d ~ z", controls="x")``
as ``y ~ x | d ~ z``, so that a row with a missing value is dropped from all of them alike.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from qavg.core import checks
from qavg.core.arrays import Floats, Mask
from qavg.data.design.design import Design
from qavg.exceptions import ArgumentError, DataError, FormulaError
from qavg.formula.instruments import split_first_stage
from qavg.formula.scope import text_of
from qavg.formula.syntax import NAME, Node, parse
from qavg.formula.terms import expand
from qavg.frames.frame import Frame
from qavg.frames.values import label, quote

# Words in the labels of the groups without and with the treatment, however those sort.
_UNTREATED = re.compile(
    r"\b(?:false|no|not|non|none|never|without|control|comparison|placebo|untreated)s?\b"
)
_TREATED = re.compile(r"^[ty]$|\b(?:yes|treat|treated|treatment)\b")
_NEGATIONS = ("non", "not", "un", "in")  # before the other group's label
_FORMS = "'y ~ d', or with an instrument 'y ~ 1 | d ~ z'"


class Treatment(NamedTuple):
    """Where the treatment is in a design."""

    name: str
    column: int
    treated_value: float  # of that column
    treated_label: str  # that value, as the data has it
    controls: list[int]  # the other columns, with the intercept


@dataclass(frozen=True)
class TreatmentFormula:
    """The arguments `formula` and `controls`, parsed."""

    given: str  # the formula as the user wrote it
    text: str  # the formula of the design
    treatment: Node

    @staticmethod
    def of(formula: object, controls: object) -> "TreatmentFormula":
        given = text_of(formula)
        response, right = parse(given) if given is not None else (None, None)
        if given is None or response is None or right is None:
            raise FormulaError(f"qte needs a formula with a response: {_FORMS}.")
        right, first_stage = split_first_stage(right)
        sides = [right] if first_stage is None else [right, first_stage.endogenous]
        treatment = _one_variable(sides, given)
        terms = _controls_as_text(controls, [response, treatment])
        text = f"{_as_text(response)} ~ ({terms}) + 1"
        if first_stage is None:
            return TreatmentFormula(given, f"{text} + {_as_text(treatment)}", treatment)
        instrument = _one_variable([first_stage.instruments], given)
        text += f" | {_as_text(treatment)} ~ {_as_text(instrument)}"
        return TreatmentFormula(given, text, treatment)

    def find_treatment(self, design: Design) -> tuple[Design, Treatment]:
        """Check the design of `text`, and return it under the user's formula with its treatment."""
        if design.recipe.offsets:
            raise FormulaError("qte takes no offset(); give that variable as a plain control.")
        name = self.treatment.text
        (term,) = design.find_terms("formula", [name])
        columns = design.terms[term].columns
        values = _two_values(design.matrix.dense(columns), name)
        if design.instruments is not None:
            _two_values(design.instruments.values, design.instruments.names[0])
        labels = [label(value) for value in values]
        treated = 1
        for part, coding in design.recipe.codings.items():
            if part.node == self.treatment:
                values = coding.dense(np.arange(2))[:, 0]
                labels = [label(level) for level in coding.levels]
                treated = self._treated_level(labels, design.data)
        treatment = Treatment(
            name=name,
            column=columns[0],
            treated_value=float(values[treated]),
            treated_label=labels[treated],
            controls=[column for column in range(design.width) if column != columns[0]],
        )
        return replace(design, formula=self.given), treatment

    def _treated_level(self, labels: list[str], data: pd.DataFrame) -> int:
        """0 or 1: the treated one of a factor's two levels.

        Their words decide. If they do not, it is the later level of a factor that has an order of
        its own, and plain text is refused.
        """
        words = [text.strip().lower().replace("_", " ") for text in labels]
        negated = [prefix + text for prefix in _NEGATIONS for text in words]
        is_untreated = [text in negated or bool(_UNTREATED.search(text)) for text in words]
        is_treated = [bool(_TREATED.search(text)) for text in words]
        if sum(is_untreated) == 1:
            return is_untreated.index(False)
        if sum(is_treated) == 1:
            return is_treated.index(True)
        node = self.treatment
        if node.kind == NAME and Frame(data).series(node.name).dtype != "category":
            raise DataError(
                f"{node.text!r} has the values {labels[0]!r} and {labels[1]!r}, which do not say "
                f"who is treated. Write that as the treatment, as in "
                f"I({quote(node.name)} == {labels[1]!r})."
            )
        return 1


def is_treated(design: Design, treatment: Treatment) -> Mask:
    """The (n,) mask of the treated rows."""
    return np.asarray(design.matrix.dense([treatment.column])[:, 0] == treatment.treated_value)


def _one_variable(sides: list[Node], formula: str) -> Node:
    """The single variable that these sums of terms hold between them."""
    kinds = {node.kind for side in sides for node in (side, *side.args)}
    has_others = bool(kinds & {".", "|", "offset"})
    terms = set() if has_others else {term for side in sides for term in expand(side, list).terms}
    if len(terms) != 1 or len(term := terms.pop()) != 1:
        raise FormulaError(
            f"qte takes one treatment, and at most one instrument, but got {formula!r}. Write "
            f"{_FORMS}, and give the other terms as controls=."
        )
    return term[0]


def _controls_as_text(controls: object, others: list[Node]) -> str:
    """The option `controls` as a sum of terms, which may not use the variables of `others`."""
    if controls is None:
        return "1"
    text = text_of(controls)
    if text is None and not checks.is_sequence(controls):
        raise ArgumentError(f"controls must be terms, as in 'age + region', not {controls!r}.")
    if text is None:
        text = " + ".join(map(quote, checks.names(controls)))
    left, right = parse(text if text.strip() else "1")
    if left is not None or right.kind == "|":
        raise FormulaError(
            f"controls has only terms, as in 'age + factor(region)', but got {text!r}."
        )
    for node in others:
        if set(node.names()) <= set(right.names()):
            raise FormulaError(f"{node.text!r} cannot also be among the controls; remove it there.")
    return _as_text(right)


def _as_text(node: Node) -> str:
    """The node as a formula would have it, with backticks around a name that needs them."""
    return quote(node.name) if node.kind == NAME else node.text


def _two_values(columns: Floats, name: str) -> Floats:
    """The two values, in rising order, of a variable that must have one column."""
    values = np.unique(columns)
    if columns.shape[1] > 1 or len(values) != 2:
        count = columns.shape[1] + 1 if columns.shape[1] > 1 else len(values)
        raise DataError(
            f"{name!r} must have two values, but has {count} in the rows used. Compare two groups, "
            "as in I(dose > 0), or use uqr or rq."
        )
    return values
