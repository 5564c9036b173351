"""R's algebra of terms: what the right side of a formula expands to.

A term is a set of variables, whose columns are multiplied. `expand` applies these rules (Chambers
and Hastie 1992, Statistical Models in S, chapter 2), in which a and b are sums of terms:

    a + b       the terms of both
    a - b       the terms of a that are not in b
    a:b         each term of a joined with each term of b
    a * b       a + b + a:b
    a / b       a, and each term of b joined with all the variables of a
    a %in% b    each term of a joined with all the variables of b
    a^k         the interactions of a's terms up to order k
    1, 0        with and without an intercept; - 1 removes it too
    i(a, b)     fixest's i(a):b; see `functions.indicators`

A "crossing" is the operation a:b. `syntax` defines the `Node`s that are expanded, whose `kind` is
the operator, or "." for the dot of ``y ~ .``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

from qavg.exceptions import FormulaError, LimitError
from qavg.formula.functions.indicators import INDICATORS, as_product
from qavg.formula.syntax import CONSTANT, NAME, SUM, Node

MAX_TERMS = 100_000
# The most pairs of terms in one a:b. It exceeds MAX_TERMS, since many pairs give the same term.
_MAX_PAIRS = 4 * MAX_TERMS

Product: TypeAlias = tuple[Node, ...]  # the variables of one term
_Terms: TypeAlias = dict[frozenset[int], None]  # an ordered set of terms, by variable numbers


@dataclass(frozen=True)
class ExpandedTerms:
    """The right side of a formula, expanded."""

    terms: list[Product]  # main effects first, then pairs, and so on
    intercept: bool = True
    offsets: tuple[Node, ...] = ()  # the calls of offset(), which are not among the terms
    mentioned: tuple[Node, ...] = ()  # every variable, also those only removed


def expand(right: Node, dot: Callable[[], Sequence[Product]]) -> ExpandedTerms:
    """Expand the right side of a formula; `dot` gives the terms that '.' stands for."""
    algebra = _Algebra(dot)
    terms = sorted(algebra.terms(right), key=len)
    variables = list(algebra.variables)
    products = [tuple(variables[v] for v in sorted(term)) for term in terms]
    offsets = tuple(term[0] for term in products if len(term) == 1 and term[0].kind == "offset")
    products = [term for term in products if len(term) > 1 or term[0].kind != "offset"]
    if any(node.kind == "offset" for term in products for node in term):
        raise FormulaError("offset() cannot be part of an interaction; add it as its own term.")
    return ExpandedTerms(
        terms=products, intercept=algebra.intercept, offsets=offsets, mentioned=tuple(variables)
    )


def _refuse_too_many(count: int) -> NoReturn:
    raise LimitError(
        f"The formula expands to about {count:,} terms and the limit is {MAX_TERMS:,}. "
        "Lower the order of its interactions, or use fewer columns."
    )


def _cross(left: _Terms, right: _Terms) -> _Terms:
    """The terms of ``left:right``."""
    if len(left) * len(right) > _MAX_PAIRS:
        _refuse_too_many(len(left) * len(right) // 2)
    return {a | b: None for a in left for b in right}


def _joined(terms: _Terms) -> _Terms:
    """The one term that has all their variables."""
    return {frozenset().union(*terms): None}


class _Algebra:
    """Expands nodes to terms, and notes the variables and the intercept on the way."""

    def __init__(self, dot: Callable[[], Sequence[Product]]) -> None:
        self.dot = dot
        self.intercept = True
        self.adding = True  # false under an odd number of minus signs
        self.variables: dict[Node, int] = {}  # numbered as they first appear

    def term(self, product: Product) -> frozenset[int]:
        """A product as the set of its variables' numbers. A new variable gets the next number."""
        return frozenset([self.variables.setdefault(v, len(self.variables)) for v in product])

    def terms(self, node: Node) -> _Terms:
        """The terms that a node expands to, within the limit on their number."""
        expanded = self.apply_operator(node)
        if len(expanded) > MAX_TERMS:
            _refuse_too_many(len(expanded))
        return expanded

    def apply_operator(self, node: Node) -> _Terms:
        """Expand a node by the rule of its operator. Any other name or call is one variable."""
        if node.kind == SUM:
            return self.sum(node)
        if node.kind == "(":
            return self.terms(node.args[0])
        if node.kind == ".":
            return dict.fromkeys(map(self.term, self.dot()))
        if node.kind == "^":
            return self.power(node)
        if node.kind in (":", "*", "/", "%in%"):
            return self.binary(node)
        if node.kind == CONSTANT and node.value in (0, 1):
            # + 1 and - 0 give an intercept; + 0 and - 1 remove it.
            self.intercept = bool(node.value) == self.adding
            return {}
        if node.kind == CONSTANT:
            raise FormulaError(
                f"{node.text} is not a term. Arithmetic goes inside I(), as in I(x / 2), and a "
                f"column with that name goes between backticks."
            )
        if node.kind == "|":
            raise FormulaError(
                f"'|' in {node.text!r} is not supported here. Fixed effects go last in the main "
                "formula, as in 'y ~ x | firm', and a logical 'or' inside I(). There are no random "
                "effects."
            )
        return {self.term(as_product(node) if node.kind == INDICATORS else (node,)): None}

    def sum(self, node: Node) -> _Terms:
        total: _Terms = {}
        for sign, item in zip(node.signs, node.args, strict=True):
            if sign == "+":
                total |= self.terms(item)
                continue
            self.adding = not self.adding
            for term in self.terms(item):
                total.pop(term, None)
            self.adding = not self.adding
        return total

    def binary(self, node: Node) -> _Terms:
        """Expand ``a:b``, ``a * b``, ``a / b`` or ``a %in% b``."""
        left, right = map(self.terms, node.args)
        if not left or not right:
            raise FormulaError(
                f"Both sides of {node.kind!r} in {node.text!r} must be terms. For arithmetic, "
                f"write I({node.text})."
            )
        if node.kind == ":":
            return _cross(left, right)
        if node.kind == "*":
            return left | right | _cross(left, right)
        if node.kind == "/":
            return left | _cross(_joined(left), right)
        return _cross(left, _joined(right))

    def power(self, node: Node) -> _Terms:
        """Expand ``a^k``."""
        base, exponent = node.args
        if exponent.kind != CONSTANT or not isinstance(exponent.value, int) or exponent.value < 1:
            raise FormulaError(f"{node.text!r} is not a crossing of terms; write I({node.text}).")
        single = self.terms(base)
        if len(single) == 1 and base.kind in (NAME, "(") and exponent.value > 1:
            raise FormulaError(
                f"In a formula {node.text!r} crosses a term with itself, which changes nothing. "
                f"For a power, write I({node.text})."
            )
        total = single
        for _ in range(min(exponent.value, len(single)) - 1):
            total = _cross(single, total)
        return total
