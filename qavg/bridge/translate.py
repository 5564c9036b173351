"""A design as the text of an R formula and the columns that it needs. Names stay names."""

from typing import Any

import numpy as np

from qavg.core.arrays import Floats
from qavg.data.design import Design
from qavg.formula.contrasts import SHORT_NAMES
from qavg.formula.evaluate import Memory
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Contrast, Factor, label

Columns = dict[str, Floats | Factor]
_RENAMED = {
    "np.log": "log",
    "np.exp": "exp",
    "np.sqrt": "sqrt",
    "np.abs": "abs",
    "np.log1p": "log1p",
}
_KEYWORDS = {"include_intercept": "intercept"}


class Untranslatable(Exception):
    """The formula uses something that R does not have."""


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _constant(value: Any) -> str:
    if isinstance(value, list):
        return f"c({', '.join(map(_constant, value))})"
    if isinstance(value, Contrast):
        if not value.is_plain:
            raise Untranslatable
        return f"contr.{value.kind}"
    if isinstance(value, str):
        return _quoted(value, '"')
    if not isinstance(value, int | float | None):
        raise Untranslatable
    words = {
        "True": "TRUE",
        "False": "FALSE",
        "None": "NULL",
        "nan": "NA",
        "inf": "Inf",
        "-inf": "-Inf",
    }
    return words.get(repr(value), repr(value))


def _expression(node: Node, memory: Memory) -> str:
    if node.kind == CONSTANT or node in memory.constants:
        return _constant(memory.constants.get(node, node.value))
    if node.kind == NAME:
        return _quoted(node.value, "`")
    if node.kind == "C":
        return _coded(node, memory)
    args = [_expression(arg, memory) for arg in node.args]
    if node.kind == SUM:
        text = "".join(f" {s} {a}" for s, a in zip(node.value, args, strict=True))
        return text.removeprefix(" + ")
    if node.kind in ("(", "!", "~"):
        return f"({args[0]})" if node.kind == "(" else f"(!{args[0]})"
    if node.kind in ("%%", "%/%"):  # they may have been Python's, which bind less tightly
        return f"(({args[0]}) {node.kind} ({args[1]}))"
    if not node.kind[0].isalpha():
        return f" {node.kind} ".join(args)
    if not args or (node in memory.functions and node.kind not in _RENAMED):
        raise Untranslatable  # so that only a known function's name reaches R
    args[0] = f"factor({args[0]})" if node.kind == "relevel" else args[0]
    args += [f"{_KEYWORDS.get(k, k)} = {_expression(v, memory)}" for k, v in node.keywords]
    return f"{_RENAMED.get(node.kind, node.kind)}({', '.join(args)})"


def _coded(node: Node, memory: Memory) -> str:
    if not node.args:
        raise Untranslatable
    factor, *rest = node.children()
    text = f"factor({_expression(factor, memory)})"
    if not rest:
        return text
    contrast = memory.constants.get(rest[0])
    if isinstance(contrast, Contrast) and contrast.kind == "treatment" and contrast.level:
        return f"relevel({text}, ref = {_constant(label(contrast.level))})"
    if contrast is None and rest[0].value in SHORT_NAMES:
        return f"C({text}, contr.{rest[0].value})"
    return f"C({text}, {_expression(rest[0], memory)})"


def as_written(design: Design, backwards: bool) -> tuple[str, Columns]:
    """The model's own terms, on the data's own columns, with missing values still in them.

    R orders an interaction's columns by where its variables first appear. `backwards` writes the
    interactions first, which is how the user had them if the usual order does not match.
    """
    recipe, frame = design.recipe, Frame(design.data)
    if recipe.offsets or (design.intercept and not recipe.intercept):
        raise Untranslatable  # quantreg has no offsets
    places = {start: _quoted(name, "`") for name, start in recipe.plain.items()}
    names = list(recipe.plain)
    for term, start in recipe.built:
        places[start] = ":".join(_expression(node, recipe.memory) for node, _ in term)
        names += [name for node, _ in term for name in node.names() if name in frame]
    degree = {start: len(term) for term, start in recipe.built}

    def place(start: int) -> tuple[int, int]:
        return -degree.get(start, 1) * backwards, start

    response = np.full(len(frame), np.nan)  # rows outside the fit are missing, so R drops them
    response[design.rows] = design.response
    left = _response_name(design, names)
    right = " + ".join(
        [str(int(design.intercept)), *(places[start] for start in sorted(places, key=place))]
    )
    columns: Columns = {}
    for name in names:
        value = frame[name]
        columns[name] = value if isinstance(value, Factor) else as_numbers(value, name)
    return f"{_quoted(left, '`')} ~ {right.removeprefix('1 + ')}", columns | {left: response}


def as_matrix(design: Design, columns: list[int], named: bool) -> tuple[str, Columns]:
    """Some columns of the model matrix, each as a variable; R reserves a few names."""
    own = [c for c in columns if c or not design.recipe.intercept]
    data: Columns = {design.names[c] if named else f"V{c}": design.X[:, c] for c in own}
    left = _response_name(design, list(data)) if named else "y"
    right = " + ".join([str(int(len(own) < len(columns))), *(_quoted(n, "`") for n in data)])
    return f"{_quoted(left, '`')} ~ {right}", data | {left: design.y}


def _response_name(design: Design, taken: list[str]) -> str:
    name = design.response_name
    while name in taken:
        name += "_"
    return name
