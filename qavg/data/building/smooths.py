"""The ``qss()`` terms of a formula: where they may stand, and which columns are theirs.

In the model matrix, a smooth term is one column that holds its variable. `methods.rq.smooth` fits
the curve.
"""

from dataclasses import replace

from qavg.data.building.specification import Specification
from qavg.data.design.design import SmoothTerm
from qavg.data.design.recipe import Recipe
from qavg.data.matrix import Matrix
from qavg.exceptions import FormulaError
from qavg.formula.functions import base
from qavg.formula.functions.splines import SmoothOptions, qss
from qavg.formula.syntax import NAME, Node


def with_smooths_last(spec: Specification, takes_smooths: bool) -> Specification:
    """Move the smooth terms to the end, so that `params` can leave their columns out.

    Raises if the method takes no smooths, or if one is not a term of its own.
    """
    # The variables of the fixed effects, which follow the formula's '|'.
    after_bar = [node for effect in spec.effects for node in effect.nodes]
    variables = [node for model in spec.models for node in model.mentioned if node.kind != NAME]
    calls = [
        part
        for node in (spec.response, *variables, *after_bar)
        for part in node.walk()
        if _is_smooth(spec, part)
    ]
    if not calls:
        return spec
    if not takes_smooths:
        raise FormulaError(
            f"Only rq takes a smooth such as {calls[0].text}. Here, use a spline such as "
            "ns(x, df=4), or let hinges or auto find the shape."
        )
    if spec.has_instruments:
        raise FormulaError(
            f"{calls[0].text} does not go with instruments. Use a spline such as ns(x, df=4)."
        )
    (model,) = spec.models
    smooths = [term for term in model.terms if len(term) == 1 and _is_smooth(spec, term[0])]
    others = [term for term in model.terms if term not in smooths]
    elsewhere = [spec.response, *after_bar, *model.offsets]
    elsewhere += [node for term in others for node in term]
    elsewhere += [child for (node,) in smooths for child in node.children()]
    for node in elsewhere:
        if any(_is_smooth(spec, part) for part in node.walk()):
            raise FormulaError(
                f"{node.text!r} cannot stand there: qss() must be a term of its own, outside any "
                "interaction or function. For a curve in each group, write ns(x, df=4):g."
            )
    return replace(spec, models=[replace(model, terms=others + smooths)])


def smooths_of(recipe: Recipe, matrix: Matrix) -> tuple[SmoothTerm, ...]:
    """Describe each smooth term of a built model matrix."""
    smooths = []
    for (part, *_), column in recipe.built:
        # What the formula kept from evaluating this call; for qss(), its options.
        smoothing = recipe.memory.transforms.get(part.node)
        if isinstance(smoothing, SmoothOptions):
            variable, *_ = base.match(part.node, qss).positional
            lowest = float(matrix.dense([column]).min())
            smooths.append(
                SmoothTerm(
                    column=column, variable=variable.text, smoothing=smoothing, lowest=lowest
                )
            )
    return tuple(smooths)


def _is_smooth(spec: Specification, node: Node) -> bool:
    """Whether a node calls qss(), and not a function of the caller's with that name."""
    return node.kind == "qss" and not callable(spec.scope.get("qss"))
