"""A design as the text of an R formula and the columns that it needs. Names stay names."""

from typing import TypeAlias

import numpy as np

from qavg.core.arrays import Floats
from qavg.data.design import Design
from qavg.data.recipe import Recipe
from qavg.formula.contrasts import SHORT_NAMES
from qavg.formula.memory import TransformState
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node
from qavg.frames.columns import as_numbers
from qavg.frames.frame import Frame
from qavg.frames.values import Constant, Contrast, Factor, label

Columns: TypeAlias = dict[str, Floats | Factor]

_RENAMED = {
    "np.log": "log",
    "np.exp": "exp",
    "np.sqrt": "sqrt",
    "np.abs": "abs",
    "np.log1p": "log1p",
}
_KEYWORDS = {"include_intercept": "intercept"}
_WORDS = {
    "True": "TRUE",
    "False": "FALSE",
    "None": "NULL",
    "nan": "NA",
    "inf": "Inf",
    "-inf": "-Inf",
}


class Untranslatable(Exception):
    """The formula uses something that R does not have."""


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _constant(value: Constant) -> str:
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
    return _WORDS.get(repr(value), repr(value))


def _expression(node: Node, memory: TransformState) -> str:
    if node.kind == CONSTANT or node in memory.constants:
        return _constant(memory.constants.get(node, node.value))
    if node.kind == NAME:
        return _quoted(node.name, "`")
    if node.kind == "C":
        return _coded(node, memory)
    args = [_expression(arg, memory) for arg in node.args]
    if node.kind == SUM:
        text = "".join(f" {sign} {arg}" for sign, arg in zip(node.signs, args, strict=True))
        return text.removeprefix(" + ")
    if node.kind == "(":
        return f"({args[0]})"
    if node.kind in ("!", "~"):
        return f"(!{args[0]})"
    if node.kind in ("%%", "%/%"):  # they may have been Python's, which bind less tightly
        return f"(({args[0]}) {node.kind} ({args[1]}))"
    if not node.kind[0].isalpha():
        return f" {node.kind} ".join(args)
    return _call(node, args, memory)


def _call(node: Node, args: list[str], memory: TransformState) -> str:
    """A call of a named function, whose positional arguments are already translated."""
    if not args or (node in memory.functions and node.kind not in _RENAMED):
        raise Untranslatable  # so that only a known function's name reaches R
    if node.kind == "relevel":
        args = [f"factor({args[0]})", *args[1:]]
    named = [
        f"{_KEYWORDS.get(key, key)} = {_expression(arg, memory)}" for key, arg in node.keywords
    ]
    return f"{_RENAMED.get(node.kind, node.kind)}({', '.join(args + named)})"


def _coded(node: Node, memory: TransformState) -> str:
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
    recipe = design.recipe
    frame = Frame(design.data)
    if recipe.offsets or (design.intercept and not recipe.intercept):
        raise Untranslatable  # quantreg has no offsets
    right = " + ".join([str(int(design.intercept)), *_terms(recipe, backwards)])
    names = list(recipe.plain)
    for term, _ in recipe.built:
        for node, _ in term:
            names += [name for name in node.names() if name in frame]
    columns: Columns = {}
    for name in names:
        value = frame[name]
        columns[name] = value if isinstance(value, Factor) else as_numbers(value, name)
    response = np.full(len(frame), np.nan)  # rows outside the fit are missing, so R drops them
    response[design.rows] = design.response
    left = _response_name(design, names)
    return f"{_quoted(left, '`')} ~ {right.removeprefix('1 + ')}", columns | {left: response}


def _terms(recipe: Recipe, backwards: bool) -> list[str]:
    """Each term's text in the order of the columns; if `backwards`, the highest degree first."""
    texts = {start: _quoted(name, "`") for name, start in recipe.plain.items()}
    degrees = dict.fromkeys(texts, 1)
    for term, start in recipe.built:
        texts[start] = ":".join(_expression(node, recipe.memory) for node, _ in term)
        degrees[start] = len(term)
    starts = sorted(texts)
    if backwards:
        starts.sort(key=lambda start: -degrees[start])
    return [texts[start] for start in starts]


def as_matrix(design: Design, columns: list[int], named: bool) -> tuple[str, Columns]:
    """Some columns of the model matrix, each as a variable; R reserves a few names."""
    own = [column for column in columns if column or not design.recipe.intercept]
    has_intercept = len(own) < len(columns)
    names = [design.names[column] if named else f"V{column}" for column in own]
    data: Columns = dict(zip(names, design.matrix.dense(own).T, strict=True))
    left = _response_name(design, names) if named else "y"
    right = " + ".join([str(int(has_intercept)), *(_quoted(name, "`") for name in data)])
    return f"{_quoted(left, '`')} ~ {right}", data | {left: design.y}


def _response_name(design: Design, taken: list[str]) -> str:
    name = design.response_name
    while name in taken:
        name += "_"
    return name
