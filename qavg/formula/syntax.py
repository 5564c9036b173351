"""Reads a formula with R's grammar. Nothing in it is ever run as Python code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

from qavg.exceptions import FormulaError, LimitError
from qavg.frames.names import WORDS

MAX_LENGTH, MAX_DEPTH = 1_000_000, 50
NAME, CONSTANT, SUM = "<name>", "<constant>", "<sum>"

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
_POWER = {"|": 2, "&": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%in%": 8, "%%": 8, "%/%": 8, ":": 9}
_POWER |= {"^": 11} | dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 5)
_COMPARISON = _POWER["<"]
# Only Python has these, and there they bind like * and /, where R's %/% and %% bind tighter.
_PYTHON = {"//": "%/%", "%": "%%"}
_SPELLING = {"**": "^"}
_OTHER_LOGIC = {"and": "&", "&&": "&", "or": "|", "||": "|", "in": "%in%", "if": "ifelse()"}
_ESCAPE = re.compile(
    r"\\(?:x(\w\w)|[uU]\{(\w+)\}|u(\w{4})|U(\w{8})|(?P<octal>[0-7]{1,3})|(?P<single>.))", re.DOTALL
)
_ESCAPED = dict(zip("abfnrtv\\'\"` ", "\a\b\f\n\r\t\v\\'\"` ", strict=True))
_BRACKETS = {"(": (")", "("), "[": ("]", "["), "{": ("}", "I")}
_QUOTE = "A column name with spaces or symbols goes between backticks, as in `my var`."


@dataclass(frozen=True)
class Node:
    """A name, a constant, a sum, or a call of a function or an operator."""

    kind: str
    value: Any = None  # the name or the constant; for a sum, the signs
    args: tuple["Node", ...] = ()
    keywords: tuple[tuple[str, "Node"], ...] = ()
    text: str = field(default="", compare=False)  # as the user wrote it
    is_flag: bool = False  # tells the constant TRUE from 1, which Python takes as equal

    def children(self) -> tuple["Node", ...]:
        return (*self.args, *(node for _, node in self.keywords))

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children():
            yield from child.walk()

    def names(self) -> list[str]:
        return [node.value for node in self.walk() if node.kind == NAME]


def variable(name: str) -> Node:
    return Node(NAME, name, text=name)


def parse(formula: str) -> tuple[Node | None, Node]:
    """The two sides of a formula; the left is None if it is absent."""
    if len(formula) > MAX_LENGTH:
        raise LimitError(
            f"The formula has {len(formula):,} characters and the limit is {MAX_LENGTH:,}. "
            "Write 'y ~ .' for all columns."
        )
    return _Parser(formula).formula()


class _Parser:
    """Precedence climbing over a list of (kind, text, start, end)."""

    def __init__(self, source: str) -> None:
        self.source, self.place = source.rstrip(), 0
        self.inside = 0  # of how many calls; outside them, * and / cross terms
        self.tokens: list[tuple[str, str, int, int]] = []
        end = 0
        while end < len(self.source):
            match = _TOKEN.match(self.source, end)
            if match is None:
                self.fail(f"cannot be read from here. {_QUOTE}", end)
            kind, start, end = str(match.lastgroup), end, match.end()
            start += len(match[0]) - len(match[0].lstrip())
            self.tokens.append((kind, match[kind], start, end))
        self.tokens += [("end", "", end, end)] * 2

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self.tokens[self.place][2] if at is None else at
        before, after = self.source[max(at - 30, 0) : at], self.source[at : at + 30]
        raise FormulaError(f"The formula, at {before + '<here>' + after!r}, {problem}")

    def refuse_other_logic(self) -> None:
        kind, text, _, _ = self.tokens[self.place]
        if kind in ("name", "symbol") and text in _OTHER_LOGIC:
            self.fail(f"has {text!r}; write {_OTHER_LOGIC[text]}, which works row by row.")

    def unescape(self, text: str, at: int) -> str:
        """The escapes that R and Python share; they disagree on any other."""

        def character(escape: re.Match[str]) -> str:
            try:
                if escape["single"] is not None:
                    return _ESCAPED[escape["single"]]
                return chr(int(escape[escape.lastindex or 0], 8 if escape["octal"] else 16))
            except (KeyError, ValueError, OverflowError):
                self.fail(f"has the unknown escape {escape[0]}; for a backslash, write two.", at)

        return _ESCAPE.sub(character, text)

    def symbol(self, ahead: int = 0) -> str:
        kind, text, _, _ = self.tokens[self.place + ahead]
        return _SPELLING.get(text, text) if kind == "symbol" else ""

    def power(self, symbol: str) -> int:
        """How tightly an operator binds; 0 for any other symbol."""
        if symbol in _PYTHON:
            return _POWER["*" if self.inside else _PYTHON[symbol]]
        return _POWER.get(symbol, 0)

    def accept(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self.place += found
        return found

    def since(self, first: int) -> str:
        return self.source[self.tokens[first][2] : self.tokens[self.place - 1][3]]

    def formula(self) -> tuple[Node | None, Node]:
        left = None if self.symbol() == "~" else self.expression(0, 0)
        sides = (left, self.expression(0, 0)) if self.accept("~") else (None, left)
        if self.tokens[self.place][0] != "end" or sides[1] is None:
            self.fail(f"needs an operator such as '+', or should end. {_QUOTE}")
        return sides[0], sides[1]

    def expression(self, power: int, depth: int) -> Node:
        first, left = self.place, self.operand(depth)
        while self.power(symbol := self.symbol()) > power:
            depth += 1
            if symbol in "+-":  # kept flat, since a sum may have thousands of terms
                signs, items = ["+"], [left]
                while self.symbol() in ("+", "-"):
                    signs.append(self.symbol())
                    self.place += 1
                    items.append(self.expression(_POWER["+"], depth))
                left = Node(SUM, "".join(signs), tuple(items), text=self.since(first))
            else:
                if self.power(symbol) == _POWER.get(left.kind) == _COMPARISON:
                    self.fail("chains two comparisons; join them with &, as in a < x & x < b.")
                self.place += 1
                right = self.expression(self.power(symbol) - (symbol == "^"), depth)
                left = Node(_PYTHON.get(symbol, symbol), args=(left, right), text=self.since(first))
        self.refuse_other_logic()
        return left

    def operand(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise LimitError(
                f"The formula nests deeper than the limit of {MAX_DEPTH}; simplify it."
            )
        first, (kind, text, _, _) = self.place, self.tokens[self.place]
        if kind == "end" or (kind == "symbol" and text not in ("+", "-", "!", "~", *_BRACKETS)):
            self.fail("needs a name or a number.")
        self.place += 1
        if kind == "number":
            return Node(
                CONSTANT, int(text) if re.fullmatch(r"\d{1,40}", text) else float(text), text=text
            )
        if kind in ("text", "quoted"):
            plain = self.unescape(text[1:-1] if kind == "text" else text, self.tokens[first][2])
            return Node(CONSTANT, plain, text=text) if kind == "text" else variable(plain)
        if kind == "name":
            if text == "not" and (self.tokens[self.place][0] == "name" or self.symbol() == "("):
                self.fail("has 'not'; write !, which works row by row.")
            if self.accept("("):
                return self.call(text.rpartition("::")[2], ")", first, depth)
            if text in WORDS:
                return Node(CONSTANT, WORDS[text], text=text, is_flag=True)
            return Node(".", text=".") if text == "." else variable(text)
        if text in _BRACKETS:
            closer, function = _BRACKETS[text]
            return self.call(function, closer, first, depth)
        if text == "~" and not self.inside:
            self.fail("has a second '~'.")
        inner = self.expression(4 if text == "!" else 10, depth + 1)
        kind, signs = (SUM, text) if text in "+-" else (text, None)
        return Node(kind, signs, (inner,), text=self.since(first))

    def call(self, function: str, closer: str, first: int, depth: int) -> Node:
        args, keywords = [], []
        self.inside += function != "("
        while not self.accept(closer):
            if self.tokens[self.place][0] == "name" and self.symbol(1) == "=":
                keyword = self.tokens[self.place][1]
                self.place += 2
                keywords.append((keyword, self.expression(0, depth + 1)))
            else:
                args.append(self.expression(0, depth + 1))
            if not self.accept(",") and self.symbol() != closer:
                self.fail(f"needs {closer!r}. {_QUOTE}")
        self.inside -= function != "("
        if function == "Q" and len(args) == 1 and isinstance(args[0].value, str):
            return variable(args[0].value)
        function = "[" if function == "(" and (len(args) != 1 or keywords) else function
        return Node(function, None, tuple(args), tuple(keywords), self.since(first))
