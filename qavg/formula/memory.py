"""What a formula remembers between its fit and new data, and how much of that a file holds."""

from dataclasses import dataclass, field
from typing import Any, cast

from qavg.core.stored import stored
from qavg.formula import foreign
from qavg.formula.outside import ExternalObject, function_by_name, is_plain
from qavg.formula.syntax import NAME, Node
from qavg.formula.transform import Transform
from qavg.frames.values import Constant, Level


@dataclass
class TransformState:
    """All that a formula took from its training data and from its caller.

    It is plain data, apart from the caller's own functions and objects.
    """

    constants: dict[Node, Constant] = field(default_factory=dict)  # such as mean(x)
    transforms: dict[Node, Transform[Any]] = field(default_factory=dict)  # such as bs(x)
    functions: dict[Node, foreign.Function] = field(default_factory=dict)  # Python's, by call
    is_text: dict[str, bool] = field(default_factory=dict)  # by column
    narrow: list[str] = field(default_factory=list)  # the columns that were float32
    orders: dict[str, list[Level]] = field(default_factory=dict)  # of the ordered columns
    # The calls that depend on other rows, each with a checksum of the columns that it had.
    whole_column: dict[Node, int] = field(default_factory=dict)

    def for_saving(self) -> "SavedTransformState":
        """The caller's objects go by their names. What was computed from them is computed again."""
        constants: dict[Node, object] = {}
        for node, value in self.constants.items():
            if is_plain(value):
                constants[node] = value
            elif node.kind == NAME:
                constants[node] = ExternalObject(name=node.name, is_called=False)
        functions: dict[Node, object] = {
            node: function_by_name(node.kind, function)
            for node, function in self.functions.items()
            if node not in constants
        }
        return SavedTransformState(
            constants=constants,
            transforms=self.transforms,
            functions=functions,
            is_text=self.is_text,
            orders=self.orders,
            whole_column=self.whole_column,
            narrow=self.narrow,
        )


@stored("formula memory")
@dataclass(frozen=True, kw_only=True)
class SavedTransformState:
    constants: dict[Node, object]
    transforms: dict[Node, Transform[Any]]
    functions: dict[Node, object]
    is_text: dict[str, bool]
    orders: dict[str, list[Level]]
    whole_column: dict[Node, int]
    narrow: list[str]

    def restored(self) -> TransformState:
        return TransformState(
            constants=cast(dict[Node, Constant], self.constants),
            transforms=self.transforms,
            functions=cast(dict[Node, foreign.Function], self.functions),
            is_text=self.is_text,
            orders=self.orders,
            whole_column=self.whole_column,
            narrow=self.narrow,
        )
