"""Reads the text of a formula into a tree."""

import re
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from bumpless.model.errors import InputError

MAX_NESTING = 100
LARGEST_NUMBER = 1e300


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Element:
    """x[i + 1]"""

    name: str
    indices: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Call:
    """A function, or an operator written as one: `-x` is the call "neg", and `a if c else b` is "if"."""

    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Chain:
    """a + b - c, from left to right. It is flat, so that a long sum is no deep tree."""

    operators: tuple[str, ...]
    operands: tuple["Node", ...]


class Range(NamedTuple):
    """i = first..last, both included. A single index has no name."""

    name: str
    first: "Node"
    last: "Node"


@dataclass(frozen=True, slots=True)
class Each:
    """x[i] for i = 1..N, which stands for that many arguments of a function."""

    term: "Node"
    ranges: tuple[Range, ...]


Node: TypeAlias = float | str | Name | Element | Call | Chain | Each
"""A plain text is a time in quotes."""


class Token(NamedTuple):
    kind: str
    text: str
    start: int


_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*|\\\n)
    |(?P<number>0[xob][0-9a-f_]+|(?:{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?)
    |(?P<name>[^\W\d]\w*(?:\.[a-z]+)?)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<mark>\*\*|[<>=!]=|\.\.|.)""",
    re.VERBOSE | re.DOTALL,
)
_RESPELT = {"**": "^", "\N{MINUS SIGN}": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_CONDITION, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_PRECEDENCE = {"if": _CONDITION, "or": _OR, "and": _AND, "^": _POWER}
_PRECEDENCE |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_PRECEDENCE |= dict.fromkeys("+-", _SUM) | dict.fromkeys("*/", _PRODUCT)
_REMEDIES = {
    "=": "compare with ==",
    "&": "write and",
    "|": "write or",
    "!": "write not, or != for unequal",
    "~": "write not, or != for unequal",
    "%": "leave out units, and write mod(a, b) for a remainder",
    "?": "write if(condition, a, b)",
    ":": "write a range as 1..N",
    ";": "part arguments with commas",
    ",": "write numbers with a decimal point",
}
_USUAL = "use names, numbers with a decimal point, + - * / ^, comparisons, brackets and functions"


def tokens(text: str) -> list[Token]:
    found = (Token(str(x.lastgroup), _RESPELT.get(x[0], x[0]), x.start()) for x in _TOKEN.finditer(text))
    return [*(token for token in found if token.kind != "space"), Token("end", "", len(text))]


class Parser:
    """By precedence climbing. A word such as `and` is an operator only where a name could not stand."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._at, self._depth = text, tokens(text), 0, 0
        self.names: list[Token] = []
        """Those that stand for a value, as opposed to functions and operators."""

    def formula(self) -> Node:
        return self._ended(self._expression())

    def equation(self) -> Node:
        """The residual of `left = right`. Without a right side, that is zero."""
        left = self._expression(_SUM)
        if self._accept("=", "=="):
            return self._ended(Chain(("-",), (left, self._expression())))
        self._at, self.names = 0, []
        return self.formula()

    def declaration(self) -> tuple[str, tuple[Range, ...]]:
        """A name, perhaps of some elements of an array: `x`, `x[N]` or `x[i = 1..N]`."""
        name, ranges = self._name(), list[Range]()
        if self._accept("["):
            while not ranges or self._accept(","):
                if self._next.kind == "name" and self._tokens[self._at + 1].text in ("=", "in"):
                    ranges.append(self._range())
                else:
                    first = self._expression()
                    ranges.append(Range("", first, self._expression() if self._accept("..") else first))
            self._expect("]")
        self._ended(0.0)
        return name, tuple(ranges)

    def _expression(self, weakest: int = _CONDITION) -> Node:
        left = self._operand()
        while (precedence := _PRECEDENCE.get(self._next.text, -1)) >= weakest:
            if self._accept("if"):
                condition = self._expression(_OR)
                self._expect("else")
                left = Call("if", (condition, left, self._nested(_CONDITION)))
            elif self._accept("^"):
                left = Call("pow", (left, self._nested(_SIGN)))
            else:
                left = self._chain(left, precedence)
        return left

    def _chain(self, first: Node, precedence: int) -> Node:
        operators, operands = [], [first]
        while _PRECEDENCE.get(self._next.text) == precedence:
            operators.append(self._take().text)
            operands.append(self._expression(precedence + 1))
        if precedence != _COMPARISON or len(operators) == 1:
            return Chain(tuple(operators), tuple(operands))
        pairs = (Chain((x,), (operands[at], operands[at + 1])) for at, x in enumerate(operators))
        return Chain(("and",) * (len(operators) - 1), tuple(pairs))

    def _operand(self) -> Node:
        if self._accept("-"):
            return Call("neg", (self._nested(_SIGN),))
        if self._accept("+"):
            return self._nested(_SIGN)
        if self._accept("("):
            inside = self._nested(_CONDITION)
            self._expect(")")
            return inside
        if self._next.kind == "number":
            return self._number()
        if self._next.kind == "text":
            return self._take().text[1:-1]
        token = self._next
        name, after = self._name(), self._next
        if name == "not" and (after.kind in ("name", "number") or after.text == "("):
            return Call("not", (self._nested(_NOT),))
        if self._accept("("):
            return Call(name, self._arguments(")"))
        if self._accept("["):
            return Element(name, self._arguments("]"))
        self.names.append(token)
        return Name(name)

    def _arguments(self, closing: str) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while not (arguments and self._accept(closing)):
            argument, ranges = self._nested(_CONDITION), list[Range]()
            while self._accept("for"):
                ranges.append(self._range())
            arguments.append(Each(argument, tuple(ranges)) if ranges else argument)
            if self._next.text != closing and not self._accept(","):
                self._expect(closing)
        return tuple(arguments)

    def _range(self) -> Range:
        index = self._name()
        self._expect("=", "in")
        first = self._nested(_SUM)
        if not self._accept(".."):
            raise self._unreadable("write a range as i = 1..N")
        return Range(index, first, self._nested(_SUM))

    def _nested(self, weakest: int) -> Node:
        self._depth += 1
        try:
            if self._depth <= MAX_NESTING:
                return self._expression(weakest)
        except RecursionError:
            pass
        finally:
            self._depth -= 1
        raise self._unreadable("it is nested too deeply, so split it into several formulas")

    def _number(self) -> float:
        text = self._next.text
        try:
            number = float(int(text, 0) if text[1:2] in ("x", "o", "b") else text)
        except (ValueError, OverflowError):
            raise self._unreadable() from None
        if number >= LARGEST_NUMBER:
            raise self._unreadable(f"a number must be below {LARGEST_NUMBER:g}")
        if re.fullmatch(r"0\d*[1-9]\d*", text):  # as in 1,050
            raise self._unreadable("write numbers with a decimal point, and without zeros in front")
        self._take()
        return number

    def _name(self) -> str:
        if self._next.kind != "name":
            raise self._unreadable("a name or a number should stand there")
        return self._take().text

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self) -> Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _accept(self, *texts: str) -> bool:
        return self._next.text in texts and bool(self._take())

    def _expect(self, *texts: str) -> None:
        if not self._accept(*texts):
            raise self._unreadable(self._remedy(f'"{texts[0]}" should stand there'))

    def _ended(self, tree: Node) -> Node:
        if self._next.kind != "end":
            raise self._unreadable(self._remedy(_USUAL))
        return tree

    def _remedy(self, otherwise: str) -> str:
        """For a token that follows a whole operand."""
        token = self._next
        if token.text == "then" or self._tokens[self._at - 1].text == "if":
            return "write if(condition, a, b), or a if condition else b"
        if token.text.lower() in ("and", "or", "if", "else") and not token.text.islower():
            return f"write {token.text.lower()} in lower case"
        if token.kind in ("name", "number") or token.text == "(":
            return "write * between factors, and leave out units"
        return _REMEDIES.get(token.text, otherwise)

    def _unreadable(self, remedy: str = _USUAL) -> InputError:
        rest = " ".join(self._text[self._next.start :].split())
        place = f'at "{shortened(rest, 20)}"' if rest else "at its end"
        return InputError(f'cannot read the formula "{shortened(self._text)}" {place}; {remedy}')


def shortened(text: str, length: int = 120) -> str:
    line = " ".join(text.split())
    return line if len(line) <= length else line[: length - 1] + "…"
