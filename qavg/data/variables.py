"""The values of a stated model's variables, on the rows that it is fitted to."""

from dataclasses import dataclass
from typing import NamedTuple

from qavg.core.arrays import Floats
from qavg.core.stored import stored
from qavg.data.sample import EstimationSample
from qavg.data.specify import Specification
from qavg.exceptions import FormulaError
from qavg.formula.bar import groups_of
from qavg.formula.evaluate import Evaluator
from qavg.formula.memory import TransformState
from qavg.formula.syntax import NAME, Node
from qavg.frames.columns import as_numbers, check_plain_use
from qavg.frames.frame import Frame
from qavg.frames.values import BasisColumns, Factor, Variable


@dataclass(frozen=True, eq=False)
class Variables:
    """What a model's terms and offsets are made of, before rows with gaps are dropped."""

    plain_names: list[str]  # the numeric columns that are terms as they stand
    plain: Floats  # (n, len(plain_names))
    values: dict[Node, Variable]  # every other variable
    groups: list[Factor]  # of each factor after the bar
    memory: TransformState  # what their evaluation learnt from the data


def evaluate_variables(spec: Specification, frame: Frame) -> Variables:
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
            check_plain_use(value, node.text, under_dot=node.value in spec.dotted)


@stored("response")
class ResponseRecipe(NamedTuple):
    """How to compute a formula's response in new data."""

    node: Node
    memory: TransformState  # what its evaluation learnt from the fit's data
    columns: list[str]

    def is_in(self, frame: Frame) -> bool:
        return all(name in frame for name in self.columns)

    def read(self, frame: Frame) -> Floats:
        return _one_column(Evaluator(frame, self.memory), self.node)


def evaluate_response(
    spec: Specification, sample: EstimationSample
) -> tuple[Floats, ResponseRecipe | None]:
    """It has no recipe if it was given apart."""
    if sample.response is not None:
        return sample.response, None
    node = spec.response
    memory = TransformState()
    response = _one_column(Evaluator(sample.frame, memory, spec.scope), node)
    columns = [name for name in node.names() if name in sample.frame]
    return response, ResponseRecipe(node=node, memory=memory, columns=columns)


def _one_column(evaluator: Evaluator, node: Node) -> Floats:
    value = evaluator.variable(node)
    if isinstance(value, BasisColumns):
        raise FormulaError(f"The response {node.text!r} has several columns; fit one at a time.")
    response: Floats = as_numbers(value, node.text)
    return response
