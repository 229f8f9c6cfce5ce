"""A graph of machine operations, in which equal operations are one node and constants are folded.

Every rewrite here keeps the value of a finite result to the last bit.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

Node = int
"""An index into `Graph.operations`. Operands always come before their users."""


class Operation(NamedTuple):
    name: str
    operands: tuple[Node, ...]
    detail: Any = None
    """A constant's value, a load's slot and version, or a called function's name."""


def _fused(a: float, b: float, c: float) -> float:
    if not all(map(math.isfinite, (a, b, c, a * b + c))):
        return a * b + c
    return float(Fraction(a) * Fraction(b) + Fraction(c))


_FOLDS: dict[str, Callable[..., float | bool]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "fma": _fused,
    "neg": operator.neg,
    "abs": abs,
    "reciprocal": lambda x: 1 / x if x else math.copysign(math.inf, x),
    "div": lambda x, y: x / y if y else x * math.copysign(math.inf, y),
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
    "not": operator.not_,
    "and": operator.and_,
    "or": operator.or_,
}
_COMMUTATIVE = frozenset({"add", "mul", "fma", "eq", "ne", "and", "or"})  # in their first two operands
CONSTANTS = frozenset({"constant", "integer", "mask"})
MASKS = frozenset({"mask", "lt", "le", "eq", "ne", "not", "and", "or"})
"""The operations whose result is true or false."""


class Graph:
    """`graph("add", a, b)` is the node for a + b. A Python float as an operand is a constant."""

    def __init__(self, *, fused_multiply_add: bool) -> None:
        self.operations: list[Operation] = []
        self.fuses = fused_multiply_add
        self._nodes: dict[Operation, Node] = {}
        self._known: dict[Node, float | bool] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.true, self.false = self._mask(True), self._mask(False)

    def __call__(self, name: str, *arguments: Node | float) -> Node:
        operands = tuple([self.constant(x) if isinstance(x, float) else x for x in arguments])
        if name == "fma" and not self.fuses:
            return self("add", self("mul", *operands[:2]), operands[2])
        if operands[0] in self._known and name in _FOLDS and all(node in self._known for node in operands):
            value = _FOLDS[name](*(self._known[node] for node in operands))
            return self._mask(bool(value)) if name in MASKS else self.constant(value)
        if name in _COMMUTATIVE and operands[0] > operands[1]:
            operands = (operands[1], operands[0], *operands[2:])
        simpler = self._simplify(name, operands)
        return self.node(name, operands) if simpler is None else simpler

    def node(self, name: str, operands: tuple[Node, ...] = (), detail: Any = None) -> Node:
        """The node for exactly this operation."""
        operation = Operation(name, operands, detail)
        node = self._nodes.get(operation)
        if node is None:
            node = self._nodes[operation] = len(self.operations)
            self.operations.append(operation)
        return node

    def constant(self, value: float) -> Node:
        node = self.node("constant", (), (value + 0.0).hex())  # as text, so that NaN equals itself
        self._known[node] = value + 0.0
        return node

    def integer(self, value: int) -> Node:
        return self.node("integer", (), value % 2**64)

    def value_of(self, node: Node) -> float | None:
        """The node's value, if it is a constant."""
        return self._known.get(node)

    def as_mask(self, node: Node) -> Node:
        """True where the node is true or non-zero."""
        return node if self.operations[node].name in MASKS else self("ne", node, self.zero)

    def as_number(self, mask: Node) -> Node:
        return self("select", mask, self.one, self.zero)

    def _mask(self, value: bool) -> Node:
        node = self.node("mask", (), value)
        self._known[node] = value
        return node

    def _truth(self, node: Node) -> Node | None:
        """If a number can only be 1 or 0, the mask of where it is 1."""
        if node in (self.zero, self.one):
            return self.true if node == self.one else self.false
        name, operands, _ = self.operations[node]
        if name != "select" or {*operands[1:]} != {self.zero, self.one}:
            return None
        return operands[0] if operands[1] == self.one else self("not", operands[0])

    def _simplify(self, name: str, operands: tuple[Node, ...]) -> Node | None:
        # Sorting has put zero, one, true and false first: they are the oldest nodes.
        first, last = operands[0], operands[-1]
        match name:
            case "add" if first == self.zero:
                return last
            case "sub" if last == self.zero:
                return first
            case "mul" if first in (self.zero, self.one):
                return self.zero if first == self.zero else last
            case "fma" if first in (self.zero, self.one):
                return last if first == self.zero else self("add", operands[1], last)
            case "fma" if last == self.zero:
                return self("mul", first, operands[1])
            case "neg" | "not" if self.operations[first].name == name:
                return self.operations[first].operands[0]
            case "and" if first in (self.true, self.false):
                return last if first == self.true else first
            case "or" if first in (self.true, self.false):
                return first if first == self.true else last
            case "select" if first in (self.true, self.false) or operands[1] == last:
                return operands[1] if first == self.true else last
            case "select" if self.operations[first].name == "not":
                return self("select", self.operations[first].operands[0], last, operands[1])
            case "ne" if first == self.zero:
                return self._truth(last)
            case "select" if not {*operands[1:]} <= {self.zero, self.one}:
                chosen, other = self._truth(operands[1]), self._truth(last)
                if chosen is not None and other is not None:
                    otherwise = self("and", self("not", first), other)
                    return self.as_number(self("or", self("and", first, chosen), otherwise))
        return None
