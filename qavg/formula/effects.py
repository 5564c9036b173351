"""The fixed effects of a formula: the factors after the bar in ``y ~ x | firm + year``.

The syntax is that of R's fixest. `split_at_bar` parses the effects, and `groups_of` evaluates one.

A "crossing", ``firm:year`` or ``firm^year``, has a group for each combination of levels. `syntax`
defines `Node`, whose `kind` is its operator or function, or else NAME, CONSTANT or SUM.
"""

from typing import NamedTuple

from qavg.core.stored import stored
from qavg.exceptions import FormulaError
from qavg.formula.evaluate import Evaluator
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node
from qavg.frames.columns import as_groups
from qavg.frames.values import BasisColumns, Factor, cross, has_rows

_CROSSINGS = (":", "^")  # R's, and fixest's
_NOT_A_FACTOR = (CONSTANT, SUM, ".", "*", "/", "%in%", "|")


@stored("effect")
class EffectTerm(NamedTuple):
    """One factor after the bar: a variable, or the crossing of several."""

    name: str  # as the formula has it
    nodes: tuple[Node, ...]  # the variables that are crossed


def split_at_bar(right: Node) -> tuple[Node, tuple[EffectTerm, ...]]:
    """Split a formula's right side into the part before the bar and the distinct effects."""
    if right.kind == "~":
        raise FormulaError(
            f"{right.text!r} has instruments, which only rq and qte take, when they are called "
            "directly. Leave out the part from the last '|' on."
        )
    if right.kind != "|":
        return right, ()
    terms, after = right.args
    if terms.kind == "|":
        raise FormulaError(
            f"{right.text!r} has more than one '|'. Join fixed effects with +, as in "
            "'y ~ x | firm + year'. Instruments are written as in 'y ~ x | firm | d ~ z'."
        )
    while after.kind == "(":
        after = after.args[0]
    is_sum = after.kind == SUM and "-" not in after.signs
    items = after.args if is_sum else (after,)
    effects = {frozenset(_crossed(item)): EffectTerm(_name(item), _crossed(item)) for item in items}
    return terms, tuple(effects.values())


def _name(node: Node) -> str:
    return node.name if node.kind == NAME else node.text


def _crossed(node: Node) -> tuple[Node, ...]:
    """The variables of one effect, such as firm and year in ``firm:year``."""
    if node.kind == "(" or node.kind in _CROSSINGS:
        return tuple(part for arg in node.args for part in _crossed(arg))
    if node.kind in _NOT_A_FACTOR:
        raise FormulaError(
            f"{node.text!r} cannot stand after '|'. Name the factors of the fixed effects there, "
            "as in 'y ~ x | firm + year', or 'y ~ x | firm:year' for each pair."
        )
    return (node,)


def groups_of(effect: EffectTerm, evaluator: Evaluator) -> Factor:
    """Each row's group. The levels of a crossing are tuples."""
    factors = [_factor(node, evaluator) for node in effect.nodes]
    return factors[0] if len(factors) == 1 else cross(factors)


def _factor(node: Node, evaluator: Evaluator) -> Factor:
    """One variable of an effect as a factor. A name may also be a level of the index."""
    frame = evaluator.frame
    if node.kind == NAME and node.name not in frame and node.name in frame.index.names:
        return as_groups(frame.column_or_level(node.name), node.name)
    # In the fit, as opposed to on new data, first refuse names that are not known.
    if evaluator.is_training:
        evaluator.check_names(node)
    value = evaluator.value(node)
    if not has_rows(value) or isinstance(value, BasisColumns):
        raise FormulaError(f"{node.text!r}, after '|', must give each row one group.")
    return as_groups(value, node.text)
