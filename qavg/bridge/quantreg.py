"""A design as the text of an R formula and the columns that it needs. Names stay names.

A design fitted by R's quantreg.
"""

import contextlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qavg.bridge import session
from qavg.core.arrays import Floats, Mask
from qavg.data.design.design import Design
from qavg.data.design.recipe import Recipe
from qavg.exceptions import ArgumentError
from qavg.formula.contrasts import SHORT_NAMES
from qavg.formula.state import TransformState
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

# R's model matrix is ours if they agree to this.
_RELATIVE = 1e-9
_ABSOLUTE = 1e-12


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


@dataclass(frozen=True)
class QuantregFit:
    """An `rq` or `rqs` object in R."""

    value: object
    is_as_written: bool  # whether R built the columns from the formula itself

    def coef(self) -> Floats:
        return session.numbers("coef", self.value)

    def errors(self, kind: str, hall_sheather: bool) -> Floats:
        """The standard errors; a single NaN where R fails."""
        return session.numbers("errors", self.value, kind, hall_sheather)

    def adopting(
        self, *, coef: Floats, resid: Floats, fitted: Floats, losses: list[float]
    ) -> object:
        """The R object with these in place of its own; each has a column or an entry a quantile."""
        return session.call("adopt", self.value, coef, resid, fitted, losses)


def refit(design: Design, kept: Mask, taus: list[float]) -> QuantregFit:
    """From the formula if R gets the same columns from it, and else from the `kept` columns."""
    if kept.all():
        with contextlib.suppress(Untranslatable):
            fit = _from_formula(design, taus)
            if fit is not None:
                return QuantregFit(fit, is_as_written=True)
    weights = design.weights if _is_weighted(design) else None
    for named in (True, False):
        formula, columns = as_matrix(design, np.flatnonzero(kept).tolist(), named)
        fit = session.call("rq", formula, columns, taus, weights)
        if not session.is_null(fit):
            return QuantregFit(fit, is_as_written=False)
    raise ArgumentError("quantreg cannot fit this design; centre and rescale its columns.")


def coefficients(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """Those of `rq.wfit`."""
    return session.numbers("plain", X, y, tau, weights)


def _from_formula(design: Design, taus: list[float]) -> object:
    """R's fit to the data's own columns; None unless its model matrix is ours."""
    weights = None
    if _is_weighted(design):
        weights = np.ones(len(design.data))
        weights[design.rows] = design.weights
    ours = design.X.ravel(order="F")
    for backwards in (False, True):
        formula, columns = as_written(design, backwards)
        fit = session.call("rq", formula, columns, taus, weights)
        if session.is_null(fit):
            continue
        theirs = session.numbers("matrix", fit)
        if theirs.shape == ours.shape and np.allclose(theirs, ours, _RELATIVE, _ABSOLUTE):
            return fit
    return None


def _is_weighted(design: Design) -> bool:
    return bool((design.weights != 1).any())
