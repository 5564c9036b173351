"""What a function such as bs() or factor() keeps of its training data.

Matches a call's arguments to a built-in function's parameters, by R's rules.
"""

import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from qavg.formula.syntax import Node
from qavg.frames.values import Variable

Input = TypeVar("Input", contravariant=True)

# What R, patsy and formulaic call a parameter, and our name for it.
_ALIASES = {
    "data": "x",
    "object": "x",
    "from": "from_",
    "contr": "contrasts",
    "contrast": "contrasts",
    "rescale": "scale",
    "include_intercept": "intercept",
}
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


class Transform(Protocol[Input]):
    """A frozen dataclass of plain fields, so that a fitted model can be saved or sent."""

    def apply(self, x: Input, /) -> Variable:
        """The result on any rows, old or new."""


class MatchedArguments(NamedTuple):
    """In a form that Python can call the function with."""

    positional: list[Node]
    named: dict[str, Node]


def match(node: Node, function: Callable[..., object]) -> MatchedArguments:
    """Names are matched first, also if abbreviated; the other arguments fill what is left."""
    if isinstance(function, np.ufunc):
        return _match_ufunc(node, function)
    signature = inspect.signature(function)
    parameters = signature.parameters
    nameable = [name for name, parameter in parameters.items() if parameter.kind not in _VARIADIC]
    named = {_parameter(key, nameable): value for key, value in node.keywords}
    has_repeats = len(named) < len(node.keywords)
    positional = list(node.args)
    for place, (name, parameter) in enumerate(parameters.items()):
        by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        if by_position and name in named and place <= len(positional):
            positional.insert(place, named.pop(name))
    arguments = MatchedArguments(positional, named)
    if has_repeats or not _fits(signature, arguments):
        known = ", ".join(name.strip("_") for name in parameters)
        raise ValueError(f"{node.kind}() takes the arguments {known}")
    return arguments


def _match_ufunc(node: Node, function: np.ufunc) -> MatchedArguments:
    """A ufunc would take a further argument as the place to write its result."""
    if len(node.children()) != function.nin or any(key != "x" for key, _ in node.keywords):
        noun = "arguments" if function.nin > 1 else "argument"
        raise ValueError(f"it takes {function.nin} {noun}")
    return MatchedArguments(list(node.children()), {})


def _fits(signature: inspect.Signature, arguments: MatchedArguments) -> bool:
    try:
        signature.bind(*arguments.positional, **arguments.named)
    except TypeError:
        return False
    return True


def _parameter(keyword: str, known: Collection[str]) -> str:
    name = keyword.replace(".", "_")
    if name in known:
        return name
    if _ALIASES.get(name) in known:
        return _ALIASES[name]
    longer = [parameter for parameter in known if parameter.startswith(name)]
    return longer[0] if len(longer) == 1 else name
