"""Matches a call's arguments to a built-in function's parameters, by R's rules."""

import inspect
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from qavg.formula.syntax import Node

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


class Arguments(NamedTuple):
    """In a form that Python can call the function with."""

    positional: list[Node]
    named: dict[str, Node]


def match(node: Node, function: Callable[..., object]) -> Arguments:
    """Names are matched first, also if abbreviated; the other arguments fill what is left."""
    if isinstance(function, np.ufunc):
        # It would take a further argument as the place to write its result.
        if len(node.children()) != function.nin or any(key != "x" for key, _ in node.keywords):
            raise ValueError(f"it takes {function.nin} argument{'s' * (function.nin > 1)}")
        return Arguments(list(node.children()), {})
    signature = inspect.signature(function)
    parameters = signature.parameters
    plain = [n for n, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    named = {_parameter(key, plain): value for key, value in node.keywords}
    distinct = len(named) == len(node.keywords)
    positional = list(node.args)
    for place, (name, parameter) in enumerate(parameters.items()):
        by_position = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        if by_position and name in named and place <= len(positional):
            positional.insert(place, named.pop(name))
    try:
        signature.bind(*positional, **named)
    except TypeError:
        distinct = False
    if not distinct:
        known = ", ".join(name.strip("_") for name in parameters)
        raise ValueError(f"{node.kind}() takes the arguments {known}")
    return Arguments(positional, named)


def _parameter(keyword: str, known: Collection[str]) -> str:
    name = keyword.replace(".", "_")
    if name in known:
        return name
    if _ALIASES.get(name) in known:
        return _ALIASES[name]
    longer = [parameter for parameter in known if parameter.startswith(name)]
    return longer[0] if len(longer) == 1 else name
