"""Parses the text of a formula, with R's grammar, into a tree of `Node`s.

`parse` is the entry point. `_tokenize` splits the text into numbers, names, texts and symbols, and
`_Parser` builds the tree by precedence climbing. Nothing in a formula is ever run as Python code.
The tree does not say what an operator means: `terms` reads ``a * b`` as a crossing, and `evaluate`
reads it as a product.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NoReturn, TypeAlias, get_args

from qavg.core.stored import stored
from qavg.exceptions import FormulaError, LimitError
from qavg.frames.values import RESERVED_WORDS

# A "quoted" name stood between backticks.
TokenKind: TypeAlias = Literal["number", "name", "quoted", "text", "symbol", "end"]

_QUOTING_ADVICE = "A column name with spaces or symbols goes between backticks, as in `my var`."
_CROSSING_ADVICE = f"Write a * b for Stata's a##b, and a:b for a#b. {_QUOTING_ADVICE}"
_CONTEXT = 30  # characters shown on each side of a mistake
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?![\w.])
    | (?P<name>(?:[^\W\d]|\.)[\w.]*(?:::[\w.]+)?)
    | `(?P<quoted>(?:[^`\\]|\\.)*)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>\*\*|&&|\|\||%in%|%/%|%%|//|[<>=!]=|[-+*/^:~(),=<>&|!\[\]{}%])
    )""",
    re.VERBOSE | re.DOTALL,
)
_KINDS: dict[str | None, TokenKind] = {kind: kind for kind in get_args(TokenKind)}
_SPELLING = {"**": "^"}
_ESCAPE = re.compile(
    r"\\(?:x(\w\w)|[uU]\{(\w+)\}|u(\w{4})|U(\w{8})|(?P<octal>[0-7]{1,3})|(?P<single>.))", re.DOTALL
)
_ESCAPED = dict(zip("abfnrtv\\'\"` ", "\a\b\f\n\r\t\v\\'\"` ", strict=True))

MAX_LENGTH = 1_000_000
MAX_DEPTH = 50  # parsing and evaluation recur, and must stay within Python's stack
_LONGEST_INTEGER = 40  # digits; a longer number is read as a float

# The kinds of node that are not calls. There is one more, ".", for the dot of ``y ~ .``.
NAME = "<name>"
CONSTANT = "<constant>"
SUM = "<sum>"

# The precedence of each operator, as in R: a higher one binds more tightly.
_NOT = 4
_COMPARISON = 5
_SIGN = 10
_PRECEDENCE = {
    "|": 2,
    "&": 3,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    ":": 9,
    "^": 11,
}
# Python's spellings of R's %/% and %%. Inside a call they bind like * and /, as in Python. Outside
# they bind more tightly, as R's do.
_PYTHON_OPERATORS = {"//": "%/%", "%": "%%"}
# Logic that does not work row by row, and what to write instead.
_OTHER_LOGIC = {"and": "&", "&&": "&", "or": "|", "||": "|", "in": "%in%", "if": "ifelse()"}
_PREFIXES = ("+", "-", "!", "~")
# For each opening bracket: the closing one, and the function that the pair is a call of.
_BRACKETS = {"(": (")", "("), "[": ("]", "["), "{": ("}", "I")}


@stored("node")
@dataclass(frozen=True)
class Node:
    """A name, a constant, a sum, the dot, or a call of a function or an operator.

    Brackets are calls too: (a) is of the kind "(", a list or a tuple of "[", and {a} of "I".

    Nodes that differ only in their `text` are equal, so a node can be the key of what it computes.
    """

    kind: str  # NAME, CONSTANT, SUM, ".", or the function or operator
    value: str | int | float | None = None  # the name or the constant; for a sum, the signs
    args: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()
    text: str = field(default="", compare=False)  # as the user wrote it
    is_flag: bool = False  # tells the constant TRUE from 1, which Python takes as equal

    @property
    def name(self) -> str:
        """The name, for a node of the kind NAME."""
        return str(self.value)

    @property
    def signs(self) -> str:
        """A + or a - for each argument, for a node of the kind SUM."""
        return str(self.value)

    def children(self) -> tuple["Node", ...]:
        return (*self.args, *(node for _, node in self.keywords))

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all those under it, each before its children."""
        yield self
        for child in self.children():
            yield from child.walk()

    def names(self) -> list[str]:
        """The names of the variables under this node, with repeats."""
        return [node.name for node in self.walk() if node.kind == NAME]


def variable(name: str) -> Node:
    """The node for a variable of this name."""
    return Node(NAME, name, text=name)


def parse(formula: str) -> tuple[Node | None, Node]:
    """The two sides of a formula; the left is None if it is absent."""
    if len(formula) > MAX_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters and the limit is {MAX_LENGTH:,}. "
            "Write 'y ~ .' for all columns."
        )
    return _Parser(formula).formula()


@dataclass(slots=True)
class _Token:
    """One token, which is ``source[start:end]``."""

    kind: TokenKind
    text: str  # as written, but without backticks or a number's L
    symbol: str  # in R's spelling; empty for another kind of token
    start: int
    end: int


def _fail(source: str, at: int, problem: str) -> NoReturn:
    """Raise a `FormulaError` that shows the text around the position `at`."""
    before = source[max(at - _CONTEXT, 0) : at]
    after = source[at : at + _CONTEXT]
    raise FormulaError(f"The formula, at {before + '<here>' + after!r}, {problem}")


def _tokenize(source: str) -> list[_Token]:
    """The tokens of a text without trailing space. The last is of the kind "end"."""
    tokens = []
    end = 0
    while end < len(source):
        match = _TOKEN.match(source, end)
        if match is None:
            advice = _CROSSING_ADVICE if source[end:].lstrip().startswith("#") else _QUOTING_ADVICE
            _fail(source, end, f"cannot be read from here. {advice}")
        kind = _KINDS[match.lastgroup]
        text = match[kind]
        symbol = _SPELLING.get(text, text) if kind == "symbol" else ""
        end = match.end()
        start = end - len(match[0].lstrip())
        # By position, since keywords slow the parsing of a long formula by a sixth.
        tokens.append(_Token(kind, text, symbol, start, end))
    tokens.append(_Token(kind="end", text="", symbol="", start=end, end=end))
    return tokens


def _unescape(token: _Token, source: str) -> str:
    """What a text or a quoted name stands for.

    The escapes are R's: the characters in `_ESCAPED`, and octal or hexadecimal character codes.
    Most are Python's too. Any other is refused.
    """

    def character(escape: re.Match[str]) -> str:
        try:
            if escape["single"] is not None:
                return _ESCAPED[escape["single"]]
            digits = escape[escape.lastindex or 0]
            return chr(int(digits, 8 if escape["octal"] else 16))
        except (KeyError, ValueError, OverflowError):
            problem = f"has the unknown escape {escape[0]}; for a backslash, write two."
            _fail(source, token.start, problem)

    inner = token.text[1:-1] if token.kind == "text" else token.text
    return _ESCAPE.sub(character, inner)


class _Parser:
    """Precedence climbing over the tokens.

    In the methods, `first` is the token at which a node begins, and `depth` is how deeply the node
    is nested, which `MAX_DEPTH` limits.
    """

    def __init__(self, source: str) -> None:
        self.source = source.rstrip()
        self.tokens = _tokenize(self.source)
        self.position = 0
        self.token = self.tokens[0]  # the next to be read
        # The number of open calls, not counting plain parentheses. Inside one, // and % bind as in
        # Python, and ~ may be a prefix.
        self.call_depth = 0

    def advance(self) -> _Token:
        """Read one token."""
        token = self.token
        self.position += 1
        self.token = self.tokens[self.position]
        return token

    def accept(self, symbol: str) -> bool:
        """Read this symbol, if it is next."""
        if self.token.symbol != symbol:
            return False
        self.advance()
        return True

    def text_since(self, first: _Token) -> str:
        """The source from the token `first` to the last token read."""
        return self.source[first.start : self.tokens[self.position - 1].end]

    def fail(self, problem: str) -> NoReturn:
        _fail(self.source, self.token.start, problem)

    def refuse_other_logic(self) -> None:
        text = self.token.text
        if text in _OTHER_LOGIC and self.token.kind in ("name", "symbol"):
            self.fail(f"has {text!r}; write {_OTHER_LOGIC[text]}, which works row by row.")

    def precedence(self, symbol: str) -> int:
        """How tightly an operator binds; 0 for any other symbol."""
        if symbol in _PYTHON_OPERATORS:
            return _PRECEDENCE["*" if self.call_depth else _PYTHON_OPERATORS[symbol]]
        return _PRECEDENCE.get(symbol, 0)

    def formula(self) -> tuple[Node | None, Node]:
        """Read the whole formula, and return its left side, if any, and its right."""
        left = None
        if self.accept("~"):
            right = self.expression(0, 0)
        else:
            right = self.expression(0, 0)
            if self.accept("~"):
                left = right
                right = self.right_side()
        if self.token.kind != "end":
            self.fail(f"needs an operator such as '+', or should end. {_QUOTING_ADVICE}")
        return left, right

    def right_side(self) -> Node:
        """Read what follows the response. With instruments, as in ``x | d ~ z``, it is a "~"."""
        first = self.token
        right = self.expression(0, 0)
        if self.token.symbol != "~":
            return right
        if right.kind != "|":
            self.fail("has a second '~'. Instruments follow a bar, as in 'y ~ x | d ~ z'.")
        self.advance()
        instruments = self.expression(0, 0)
        return Node(kind="~", args=(right, instruments), text=self.text_since(first))

    def expression(self, precedence: int, depth: int) -> Node:
        """Read an operand, and all operations on it that bind more tightly than `precedence`."""
        first = self.token
        left = self.operand(depth)
        while self.precedence(self.token.symbol) > precedence:
            depth += 1
            if self.token.symbol in ("+", "-"):
                left = self.sum(left, first, depth)
            else:
                left = self.binary(left, first, depth)
        self.refuse_other_logic()
        return left

    def sum(self, left: Node, first: _Token, depth: int) -> Node:
        """Read the rest of a sum into one flat node, since it may have thousands of terms."""
        signs = ["+"]
        items = [left]
        while self.token.symbol in ("+", "-"):
            signs.append(self.advance().symbol)
            items.append(self.expression(_PRECEDENCE["+"], depth))
        return Node(kind=SUM, value="".join(signs), args=tuple(items), text=self.text_since(first))

    def binary(self, left: Node, first: _Token, depth: int) -> Node:
        """Read a binary operator and its right operand."""
        symbol = self.token.symbol
        precedence = self.precedence(symbol)
        if precedence == _COMPARISON and _PRECEDENCE.get(left.kind) == _COMPARISON:
            self.fail("chains two comparisons; join them with &, as in a < x & x < b.")
        if symbol == "^":  # it groups from the right
            precedence -= 1
        self.advance()
        right = self.expression(precedence, depth)
        kind = _PYTHON_OPERATORS.get(symbol, symbol)
        return Node(kind=kind, args=(left, right), text=self.text_since(first))

    def operand(self, depth: int) -> Node:
        """Read a name, a constant, a call, a bracket, or an operand with a prefix."""
        if depth > MAX_DEPTH:
            raise LimitError(
                f"The formula nests deeper than the limit of {MAX_DEPTH}; simplify it."
            )
        kind = self.token.kind
        if kind == "name":
            return self.named(depth)
        if kind == "number":
            return _number(self.advance().text)
        if kind == "quoted":
            return variable(_unescape(self.advance(), self.source))
        if kind == "text":
            token = self.advance()
            return Node(CONSTANT, _unescape(token, self.source), text=token.text)
        if self.token.symbol in _BRACKETS:
            first = self.advance()
            closer, function = _BRACKETS[first.symbol]
            return self.call(function, closer, first, depth)
        if self.token.symbol not in _PREFIXES:
            self.fail("needs a name or a number.")
        return self.prefixed(depth)

    def named(self, depth: int) -> Node:
        """Read what begins with a name: a call, a word such as TRUE, the dot or a variable."""
        first = self.advance()
        text = first.text
        if text == "not" and (self.token.kind == "name" or self.token.symbol == "("):
            self.fail("has 'not'; write !, which works row by row.")
        if self.accept("("):
            function = text.rpartition("::")[2]  # without R's package
            return self.call(function, ")", first, depth)
        if text in RESERVED_WORDS:
            return Node(kind=CONSTANT, value=RESERVED_WORDS[text], text=text, is_flag=True)
        return Node(".", text=".") if text == "." else variable(text)

    def prefixed(self, depth: int) -> Node:
        """Read a prefix operator and its operand. A sign gives a sum of one term."""
        first = self.advance()
        symbol = first.symbol
        if symbol == "~" and not self.call_depth:
            self.fail("has a second '~'.")
        inner = self.expression(_NOT if symbol == "!" else _SIGN, depth + 1)
        if symbol in ("+", "-"):
            return Node(kind=SUM, value=symbol, args=(inner,), text=self.text_since(first))
        return Node(kind=symbol, args=(inner,), text=self.text_since(first))

    def call(self, function: str, closer: str, first: _Token, depth: int) -> Node:
        """Read the rest of a call, after its opening bracket."""
        outer = self.call_depth
        if function != "(":
            self.call_depth += 1
        args, keywords = self.arguments(closer, depth + 1)
        self.call_depth = outer
        is_one_atom = len(args) == 1 and args[0].kind in (NAME, CONSTANT)
        if function == "Q" and is_one_atom and isinstance(args[0].value, str):
            return variable(args[0].value)  # patsy's way to quote a name
        if function in ("(", "[") and keywords:
            self.fail(f"has '{keywords[0][0]} =' outside a function's call; to compare, write ==.")
        if function == "(" and len(args) != 1:
            function = "["  # Python's tuple
        return Node(
            kind=function, args=tuple(args), keywords=tuple(keywords), text=self.text_since(first)
        )

    def arguments(self, closer: str, depth: int) -> tuple[list[Node], list[tuple[str, Node]]]:
        """Read the positional and the named arguments, up to and including `closer`."""
        args = []
        keywords = []
        while not self.accept(closer):
            if self.token.kind == "name" and self.tokens[self.position + 1].symbol == "=":
                keyword = self.advance().text
                self.advance()
                keywords.append((keyword, self.expression(0, depth)))
            else:
                args.append(self.expression(0, depth))
            if not self.accept(",") and self.token.symbol != closer:
                self.fail(f"needs {closer!r}. {_QUOTING_ADVICE}")
        return args, keywords


def _number(text: str) -> Node:
    is_whole = text.isdigit() and len(text) <= _LONGEST_INTEGER
    return Node(CONSTANT, int(text) if is_whole else float(text), text=text)
