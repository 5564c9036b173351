"""Evaluating the variables of a `Specification` on the training data.

`evaluate_variables` computes the right side and `evaluate_response` the left. Both run before
incomplete rows are dropped. Numeric columns that are terms as they stand, the "plain" ones, skip
the evaluator and are read as one array, which is much quicker for wide data.
"""

from dataclasses import dataclass

from qavg.core.arrays import Floats
from qavg.data.building.sample import EstimationSample
from qavg.data.building.specification import Specification
from qavg.data.design.recipe import ResponseRecipe, one_column
from qavg.formula.effects import groups_of
from qavg.formula.evaluate import Evaluator
from qavg.formula.state import TransformState
from qavg.formula.syntax import NAME, Node
from qavg.frames.columns import check_implicit_factor
from qavg.frames.frame import Frame
from qavg.frames.values import Factor, Variable


@dataclass(frozen=True, eq=False)
class Variables:
    """What a model's terms and offsets are made of, before rows with gaps are dropped."""

    plain_names: list[str]  # the numeric columns that are terms as they stand
    plain: Floats  # (n, len(plain_names))
    values: dict[Node, Variable]  # every other variable
    groups: list[Factor]  # each row's group, for each factor of fixed effects
    memory: TransformState  # what their evaluation learnt from the data, such as knots and means


def evaluate_variables(spec: Specification, frame: Frame) -> Variables:
    """Evaluate the variables of all the models' terms, offsets and fixed effects."""
    memory = TransformState()
    evaluator = Evaluator(frame, memory, spec.scope)
    for model in spec.models:
        for node in model.mentioned:
            evaluator.check_names(node)
    plain_names, values = _evaluate_terms(spec, frame, evaluator)
    _check_factors(values, spec)
    offsets = {node: evaluator.variable(node) for node in spec.offsets}
    return Variables(
        plain_names=plain_names,
        plain=frame.numbers(plain_names),
        values=values | offsets,
        groups=[groups_of(effect, evaluator) for effect in spec.effects],
        memory=memory,
    )


def _evaluate_terms(
    spec: Specification, frame: Frame, evaluator: Evaluator
) -> tuple[list[str], dict[Node, Variable]]:
    """The numeric columns that are terms as they stand, and every other variable's values."""
    # X's own constant column is no term, but is read with the plain ones, unless X is sparse.
    plain = [spec.constant] if spec.constant is not None and spec.compressed is None else []
    values: dict[Node, Variable] = {}
    for model in spec.models:
        for term in model.terms:
            first = term[0]
            is_column = len(term) == 1 and first.kind == NAME and first.name in frame
            if is_column and frame.is_numeric(first.name):
                plain.append(first.name)
                continue
            for node in term:
                if node not in values:
                    values[node] = evaluator.variable(node)
    return list(dict.fromkeys(plain)), values


def _check_factors(values: dict[Node, Variable], spec: Specification) -> None:
    """Refuse what would turn into dummies although the formula does not ask for a factor."""
    for node, value in values.items():
        if not isinstance(value, Factor) or value.kind == "logical":
            continue
        if node.kind == NAME or value.kind == "date":
            # `spec.dotted` has the columns that came in through the formula's '.'.
            check_implicit_factor(value, node.text, under_dot=node.value in spec.dotted)


def evaluate_response(
    spec: Specification, sample: EstimationSample
) -> tuple[Floats, ResponseRecipe | None]:
    """The (n,) response, and its recipe for new data, which is None for a fit to (y, X)."""
    if sample.response is not None:
        return sample.response, None
    node = spec.response
    memory = TransformState()
    response = one_column(Evaluator(sample.frame, memory, spec.scope), node)
    columns = [name for name in node.names() if name in sample.frame]
    return response, ResponseRecipe(node=node, memory=memory, columns=columns)
