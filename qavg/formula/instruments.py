"""The instruments of a formula: the part after the last bar in ``y ~ x | firm | d ~ z``.

The syntax is that of R's fixest. The terms before the second ``~`` are endogenous, and those after
it are their instruments. The parser gives the whole right side as one node of the kind "~".
"""

from typing import NamedTuple

from qavg.exceptions import FormulaError
from qavg.formula.syntax import Node


class FirstStage(NamedTuple):
    """The two sides of ``d ~ z``."""

    endogenous: Node
    instruments: Node


def split_first_stage(right: Node) -> tuple[Node, FirstStage | None]:
    """Split a formula's right side into the part before the last bar and any ``d ~ z``."""
    if right.kind != "~":
        return right, None
    before, instruments = right.args
    if instruments.kind == "|":
        raise FormulaError(
            f"{instruments.text!r} has a '|' after the instruments. Fixed effects come before "
            "them, as in 'y ~ x | firm | d ~ z'."
        )
    rest, endogenous = before.args
    if any(node.kind == "." for side in (endogenous, instruments) for node in side.walk()):
        raise FormulaError("The endogenous terms and the instruments take no '.'; name each one.")
    return rest, FirstStage(endogenous, instruments)
