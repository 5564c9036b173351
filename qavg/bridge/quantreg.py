"""Fits a design with R's quantreg.

`refit` first translates the model's own formula into R, so that the R object keeps the names of the
variables and can predict from new data. It accepts that fit only if R builds the same model matrix.
Otherwise R gets the columns of the model matrix as its variables. The rest of the file writes those
two kinds of formula.

The terms come from the design's `Recipe` (see `data.design.recipe`): "plain" ones are numeric
columns as they stand, and "built" ones are products of `Node`s of the formula's syntax tree.
`QuantregFit` wraps R's result, and `coefficients` fits a bare matrix, without a formula.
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

_R_FUNCTIONS = {
    "np.log": "log",
    "np.exp": "exp",
    "np.sqrt": "sqrt",
    "np.abs": "abs",
    "np.log1p": "log1p",
}
_R_KEYWORDS = {"include_intercept": "intercept"}
_R_LITERALS = {
    "True": "TRUE",
    "False": "FALSE",
    "None": "NULL",
    "nan": "NA",
    "inf": "Inf",
    "-inf": "-Inf",
}

# The tolerances within which R's model matrix counts as equal to qavg's.
_RTOL = 1e-9
_ATOL = 1e-12


@dataclass(frozen=True)
class QuantregFit:
    """An `rq` or `rqs` object in R."""

    value: object
    is_as_written: bool  # whether R built the columns from the formula itself

    def coef(self) -> Floats:
        return session.numbers("coef", self.value)

    def errors(self, kind: str, hall_sheather: bool) -> Floats:
        """Return the standard errors of `summary.rq` of this kind; a single NaN where R fails."""
        return session.numbers("errors", self.value, kind, hall_sheather)

    def with_solution(
        self, *, coef: Floats, resid: Floats, fitted: Floats, losses: list[float]
    ) -> object:
        """Return the R object with these values in place of its own.

        `coef` is (p, quantiles), `resid` and `fitted` are (n, quantiles), and `losses` has the sum
        of check losses at each quantile.
        """
        return session.call("adopt", self.value, coef, resid, fitted, losses)


def refit(design: Design, kept: Mask, taus: list[float]) -> QuantregFit:
    """Fit in R: by the formula if R builds the same columns from it, else on the `kept` columns.

    `kept` is a (p,) mask of the linearly independent columns.
    """
    if kept.all():
        with contextlib.suppress(_Untranslatable):
            fit = _from_formula(design, taus)
            if fit is not None:
                return QuantregFit(fit, is_as_written=True)
    weights = design.weights if _is_weighted(design) else None
    # If R fails under the columns' own names, try again with neutral ones.
    for named in (True, False):
        formula, columns = _as_matrix(design, np.flatnonzero(kept).tolist(), named)
        fit = session.call("rq", formula, columns, taus, weights)
        if not session.is_null(fit):
            return QuantregFit(fit, is_as_written=False)
    raise ArgumentError("quantreg cannot fit this design; centre and rescale its columns.")


def coefficients(X: Floats, y: Floats, tau: float, weights: Floats) -> Floats:
    """Return the (p,) coefficients of quantreg's `rq.wfit` on the (n, p) X."""
    return session.numbers("plain", X, y, tau, weights)


class _Untranslatable(Exception):
    """The formula uses something that R does not have."""


def _from_formula(design: Design, taus: list[float]) -> object:
    """Return R's fit of the translated formula; None unless its model matrix equals qavg's."""
    weights = None
    if _is_weighted(design):
        weights = np.ones(len(design.data))
        weights[design.rows] = design.weights
    ours = design.X.ravel(order="F")
    for interactions_first in (False, True):
        formula, columns = _as_written(design, interactions_first)
        fit = session.call("rq", formula, columns, taus, weights)
        if session.is_null(fit):
            continue
        theirs = session.numbers("matrix", fit)
        if theirs.shape == ours.shape and np.allclose(theirs, ours, _RTOL, _ATOL):
            return fit
    return None


def _is_weighted(design: Design) -> bool:
    return bool((design.weights != 1).any())


def _as_written(design: Design, interactions_first: bool) -> tuple[str, Columns]:
    """Return the model's formula in R, and the data's columns that it uses, with missing values.

    R orders an interaction's columns by where its variables first appear. `interactions_first`
    writes the terms of highest degree first, which is tried if the usual order does not match.
    """
    recipe = design.recipe
    frame = Frame(design.data)
    if recipe.offsets or (design.intercept and not recipe.intercept):
        # quantreg has no offsets. The second case is a constant column of X that serves as the
        # intercept, which no term of the formula stands for.
        raise _Untranslatable
    right = " + ".join([str(int(design.intercept)), *_terms(recipe, interactions_first)])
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


def _as_matrix(design: Design, columns: list[int], named: bool) -> tuple[str, Columns]:
    """Return a formula and its data, with these columns of the model matrix as the variables.

    Unless `named`, they are called V1, V2 and so on, since R reserves a few names.
    """
    covariates = [column for column in columns if column or not design.recipe.intercept]
    has_intercept = len(covariates) < len(columns)
    names = [design.names[column] if named else f"V{column}" for column in covariates]
    data: Columns = dict(zip(names, design.matrix.dense(covariates).T, strict=True))
    left = _response_name(design, names) if named else "y"
    right = " + ".join([str(int(has_intercept)), *(_quoted(name, "`") for name in data)])
    return f"{_quoted(left, '`')} ~ {right}", data | {left: design.y}


def _response_name(design: Design, taken: list[str]) -> str:
    """Return the response's name, with underscores added until it is not `taken`."""
    name = design.response_name
    while name in taken:
        name += "_"
    return name


def _terms(recipe: Recipe, interactions_first: bool) -> list[str]:
    """Return each term in R, in the order of the columns, or else with the highest degree first."""
    texts = {start: _quoted(name, "`") for name, start in recipe.plain.items()}
    degrees = dict.fromkeys(texts, 1)
    for term, start in recipe.built:
        texts[start] = ":".join(_expression(node, recipe.memory) for node, _ in term)
        degrees[start] = len(term)
    starts = sorted(texts)
    if interactions_first:
        starts.sort(key=lambda start: -degrees[start])
    return [texts[start] for start in starts]


def _expression(node: Node, state: TransformState) -> str:
    """Translate a node of the formula's syntax tree into R."""
    # `state.constants` has the values that the fit computed once, such as that of mean(x).
    if node.kind == CONSTANT or node in state.constants:
        return _constant(state.constants.get(node, node.value))
    if node.kind == NAME:
        return _quoted(node.name, "`")
    if node.kind == "C":
        return _contrast_call(node, state)
    args = [_expression(arg, state) for arg in node.args]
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
    return _call(node, args, state)


def _call(node: Node, args: list[str], state: TransformState) -> str:
    """Translate a call of a named function, whose positional `args` are already translated."""
    # `state.functions` has the calls of Python functions that are not built into formulas.
    if not args or (node in state.functions and node.kind not in _R_FUNCTIONS):
        raise _Untranslatable  # so that only a known function's name reaches R
    if node.kind == "relevel":
        args = [f"factor({args[0]})", *args[1:]]
    named = [
        f"{_R_KEYWORDS.get(key, key)} = {_expression(arg, state)}" for key, arg in node.keywords
    ]
    return f"{_R_FUNCTIONS.get(node.kind, node.kind)}({', '.join(args + named)})"


def _contrast_call(node: Node, state: TransformState) -> str:
    """Translate ``C(factor, contrast)``."""
    if not node.args:
        raise _Untranslatable
    factor, *rest = node.children()
    text = f"factor({_expression(factor, state)})"
    if not rest:
        return text
    contrast = state.constants.get(rest[0])
    if isinstance(contrast, Contrast) and contrast.kind == "treatment" and contrast.level:
        return f"relevel({text}, ref = {_constant(label(contrast.level))})"
    if contrast is None and rest[0].value in SHORT_NAMES:
        return f"C({text}, contr.{rest[0].value})"
    return f"C({text}, {_expression(rest[0], state)})"


def _constant(value: Constant) -> str:
    """Translate a constant, or a list of them, into R."""
    if isinstance(value, list):
        return f"c({', '.join(map(_constant, value))})"
    if isinstance(value, Contrast):
        if not value.is_plain:  # it has settings, or is of a kind that R lacks
            raise _Untranslatable
        return f"contr.{value.kind}"
    if isinstance(value, str):
        return _quoted(value, '"')
    if not isinstance(value, int | float | None):
        raise _Untranslatable
    return _R_LITERALS.get(repr(value), repr(value))


def _quoted(text: str, mark: str) -> str:
    """Put text between quotation marks or backticks, escaping those and backslashes."""
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark
