"""What the built-in functions share: the `Transform` protocol, and R's matching of arguments.

`match` lets a formula call a Python function as R would: a keyword may be abbreviated, may have
dots for underscores, and may come before the positional arguments.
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
    """What a function such as bs() or factor() has learned from its training data.

    It is a frozen dataclass of plain fields, so that a fitted model can be saved or sent.
    """

    def apply(self, x: Input, /) -> Variable:
        """The result on any rows, old or new."""


class MatchedArguments(NamedTuple):
    """A call's arguments, in an order and under names that Python can call the function with."""

    positional: list[Node]
    named: dict[str, Node]


def match(node: Node, function: Callable[..., object]) -> MatchedArguments:
    """Match a call's arguments to the function's parameters, or raise a `ValueError`.

    Keywords are matched first, also if abbreviated. The other arguments fill what is left.
    """
    if isinstance(function, np.ufunc):
        return _match_ufunc(node, function)
    signature = inspect.signature(function)
    parameters = signature.parameters
    nameable = [name for name, parameter in parameters.items() if parameter.kind not in _VARIADIC]
    named = {_parameter_name(key, nameable): value for key, value in node.keywords}
    has_repeats = len(named) < len(node.keywords)
    positional = list(node.args)
    for position, (name, parameter) in enumerate(parameters.items()):
        by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        if by_position and name in named and position <= len(positional):
            positional.insert(position, named.pop(name))
    arguments = MatchedArguments(positional, named)
    if has_repeats or not _can_bind(signature, arguments):
        parameter_names = ", ".join(name.strip("_") for name in parameters)
        raise ValueError(f"{node.kind}() takes the arguments {parameter_names}")
    return arguments


def _match_ufunc(node: Node, function: np.ufunc) -> MatchedArguments:
    """Allow only a ufunc's inputs, since it would write its result into a further argument."""
    if len(node.children()) != function.nin or any(key != "x" for key, _ in node.keywords):
        noun = "arguments" if function.nin > 1 else "argument"
        raise ValueError(f"it takes {function.nin} {noun}")
    return MatchedArguments(list(node.children()), {})


def _can_bind(signature: inspect.Signature, arguments: MatchedArguments) -> bool:
    try:
        signature.bind(*arguments.positional, **arguments.named)
    except TypeError:
        return False
    return True


def _parameter_name(keyword: str, known: Collection[str]) -> str:
    """The parameter that a keyword means: by name, by alias or as a unique prefix."""
    name = keyword.replace(".", "_")
    if name in known:
        return name
    if _ALIASES.get(name) in known:
        return _ALIASES[name]
    longer = [parameter for parameter in known if parameter.startswith(name)]
    return longer[0] if len(longer) == 1 else name
