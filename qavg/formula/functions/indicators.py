"""fixest's i(): a dummy for each level of a factor but its reference, as an event study needs.

``i(year, treated, ref=2010)`` stands for the term ``i(year, ref=2010):treated``. `as_product` makes
that term, whose first variable is the factor that `indicators` gives. The columns are called
``i(year)[2011]:treated``, and so on. The omitted levels get no column, whatever the other terms.
"""

import pandas as pd

from qavg.exceptions import FormulaError
from qavg.formula.functions import base
from qavg.formula.functions.base import Transform
from qavg.formula.functions.factors import Levels, chosen_levels, keep_levels
from qavg.formula.syntax import Node, parse
from qavg.frames.values import Contrast, Factor, Level, label

INDICATORS = "i"  # the function's name, which is the kind of its node


def _parameters(
    factor_var: Node,
    var: Node | None = None,
    ref: Node | None = None,
    keep: Node | None = None,
    ref2: Node | None = None,
    keep2: Node | None = None,
) -> tuple[Node, ...]:
    """The variables of the term. The arguments are those of i() in a formula."""
    first = _indicators_of(factor_var, ref, keep)
    if var is None and (ref2 or keep2):
        raise ValueError("ref2 and keep2 are for its second variable")
    if var is None:
        return (first,)
    return first, _indicators_of(var, ref2, keep2) if ref2 or keep2 else var


def _indicators_of(variable: Node, ref: Node | None, keep: Node | None) -> Node:
    keywords = tuple((name, node) for name, node in (("ref", ref), ("keep", keep)) if node)
    return Node(INDICATORS, args=(variable,), keywords=keywords, text=f"i({variable.text})")


def as_product(call: Node) -> tuple[Node, ...]:
    """The one or two variables whose product a call of i() stands for."""
    try:
        matched = base.match(call, _parameters)
        return _parameters(*matched.positional, **matched.named)
    except ValueError as error:
        raise FormulaError(
            f"{call.text!r} cannot be read: {error}. Write it as i(year, treated, ref=2010)."
        ) from None


def term_name(text: str) -> str:
    """The name of the term for a call of i() as it was typed. Any other text stays as it is."""
    try:
        call = parse(text)[1]
        is_call = call.kind == INDICATORS
        return ":".join(node.text for node in as_product(call)) if is_call else text
    except FormulaError:
        return text


def indicators(x: Factor, *, ref: Levels = None, keep: Levels = None) -> Transform[Factor]:
    """The factor without dummies for the levels in `ref`, or outside `keep`.

    ``ref=TRUE`` is the first level. Without either, it is coded as any factor is.
    """
    used = x.used()
    if ref is None and keep is None:
        return keep_levels(used, Contrast("indicators"), ordered=False)
    is_flag = isinstance(ref, bool) and x.kind != "logical"
    references = (used[:1] if ref else []) if is_flag else _present(x, ref, "reference")
    kept = set(used if keep is None else _present(x, keep, "level"))
    if not kept - set(references):
        raise ValueError("it leaves no level")
    not_kept = [level for level in used if level not in kept]
    contrast = Contrast("indicators", level=tuple(references), own=not_kept)
    return keep_levels(used, contrast, ordered=False)


def _present(x: Factor, wanted: Levels, role: str) -> list[Level]:
    """The wanted levels as the factor has them. A date may be given as text."""
    used = x.used()
    levels = [] if wanted is None else chosen_levels(x, wanted)
    if used and isinstance(used[0], pd.Timestamp):
        zone = used[0].tz
        levels = [
            pd.Timestamp(level, tz=zone) if isinstance(level, str) else level for level in levels
        ]
    for level in levels:
        if level not in used:
            known = list(map(label, used[:10]))
            raise ValueError(f"the {role} {label(level)!r} is not among its levels {known}")
    return levels
