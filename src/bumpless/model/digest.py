"""A short text that stands for a value with numbers and equations in it, and is the same on every platform.

Platforms differ in the last bits of what libm and LAPACK compute, and in the order of a CasADi graph. So
numbers are rounded, and an expression is known only by its operations and its symbols.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

# Nine to ten digits. Bits, since a short decimal would often lie just between two rounded decimals.
_BITS = 32
_OPERATIONS = {getattr(ca, name): name for name in sorted(dir(ca)) if name.startswith("OP_")}
_COMMUTATIVE = {ca.OP_MUL, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR}
_ONE = "1"


def digest(value: object, ignored: frozenset[str] = frozenset()) -> str:
    """For numbers, texts, arrays and CasADi expressions, within lists, mappings and data classes.

    The fields of a data class do not count if they are empty, at their default, or `ignored` ("Class.field").
    """
    expressions: list[ca.SX] = []
    outline = _outline(value, ignored, expressions)
    return _hashed(outline, *map(str, _terms(ca.vertcat(ca.SX(0, 1), *expressions))))[:16]


def _outline(value: Any, ignored: frozenset[str], expressions: list[ca.SX]) -> str:
    """The value as a text. Its expressions go into `expressions`, so that what they share is read once."""
    if type(value) is float:  # a series has thousands
        return _rounded(value)
    if type(value) in (tuple, list):
        return f"[{', '.join([_outline(item, ignored, expressions) for item in value])}]"
    if isinstance(value, ca.SX):
        expressions.append(ca.vec(ca.densify(value)))
        return f"expression {value.shape}"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str):
        return ascii(value)
    if isinstance(value, Real):
        return _rounded(float(value))
    if is_dataclass(value):
        counted = [x for x in fields(value) if x.init and f"{type(value).__name__}.{x.name}" not in ignored]
        stated = [(x, getattr(value, x.name)) for x in counted]
        value = {x.name: given for x, given in stated if not _says_nothing(given, x.default)}
    if isinstance(value, Set):
        value = sorted(value)
    if isinstance(value, Mapping):
        value = [(key, value[key]) for key in sorted(value)]
    if isinstance(value, Sequence):
        return _outline(list(value), ignored, expressions)
    raise TypeError(f"a {type(value).__name__} has no digest")


def _says_nothing(value: object, default: object) -> bool:
    if isinstance(value, tuple | Mapping | Set):
        return not value
    return value is None is default or (isinstance(value, str | Real) and value == default)


def _rounded(number: float) -> str:
    if number == 0 or not math.isfinite(number):
        return str(number + 0.0)
    fraction, exponent = math.frexp(number)
    whole = round(math.ldexp(fraction, _BITS))
    return f"{whole // 2}p{exponent + 1}" if abs(whole) == 2**_BITS else f"{whole}p{exponent}"


def _hashed(*texts: str) -> str:
    return hashlib.sha256(" ".join(texts).encode()).hexdigest()


class _Term(NamedTuple):
    """factor × rest. CasADi rewrites a product by exactly 1, −1 or 2, so factors are kept apart."""

    factor: float
    rest: str

    def __str__(self) -> str:
        return f"{_rounded(self.factor)}*{self.rest}"

    def __neg__(self) -> _Term:
        return _Term(-self.factor, self.rest)


def _terms(column: ca.SX) -> list[_Term]:
    symbols = ca.symvar(column)
    function = ca.Function("terms", [ca.vertcat(ca.SX(0, 1), *symbols)], [column])
    names = _distinct_names(symbols, column)
    work: dict[int, _Term] = {}
    results: dict[int, _Term] = {}
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        sources, places = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            results[places[1]] = work[sources[0]]
        elif code == ca.OP_INPUT:
            work[places[0]] = _Term(1.0, names[sources[1]])
        elif code == ca.OP_CONST:
            work[places[0]] = _Term(function.instruction_constant(index), _ONE)
        else:
            work |= dict.fromkeys(places, _apply(code, [work[source] for source in sources]))
    return [results[place] for place in range(column.numel())]


def _distinct_names(symbols: Sequence[ca.SX], column: ca.SX) -> list[str]:
    """Two roots may have one name. They are numbered in the order in which they stand alone in `column`."""
    alone = {element.element_hash(): element.name() for element in column.nonzeros() if element.is_symbolic()}
    counts: Counter[str] = Counter()
    numbers = {}
    for identity, name in alone.items():
        numbers[identity] = counts[name]
        counts[name] += 1
    return [f"{symbol.name()!a}#{numbers.get(symbol.element_hash())}" for symbol in symbols]


def _apply(code: int, operands: list[_Term]) -> _Term:
    match code, operands:
        case ca.OP_NEG, [a]:
            return -a
        case ca.OP_ADD, [a, b]:
            return _sum(a, b)
        case ca.OP_SUB, [a, b]:
            return _sum(a, -b)
        case ca.OP_TWICE, [a]:
            return _apply(ca.OP_MUL, [_Term(2.0, _ONE), a])
        case ca.OP_SQ, [a]:
            return _apply(ca.OP_MUL, [a, a])
        case ca.OP_INV, [a]:
            return _apply(ca.OP_DIV, [_Term(1.0, _ONE), a])
        case ca.OP_MUL, [a, b] if 0 < abs(factor := a.factor * b.factor) < math.inf:
            rests = [rest for rest in (a.rest, b.rest) if rest != _ONE] or [_ONE]
            return _Term(factor, rests[0] if len(rests) == 1 else _node(code, rests))
        case ca.OP_DIV, [a, b] if b.factor and 0 < abs(factor := a.factor / b.factor) < math.inf:
            return _Term(factor, a.rest if b.rest == _ONE else _node(code, [a.rest, b.rest]))
    return _Term(1.0, _node(code, [str(operand) for operand in operands]))


def _sum(a: _Term, b: _Term) -> _Term:
    """In one form for a − b and −(b − a)."""
    plus, minus = (sorted(map(str, pair)) for pair in ((a, b), (-a, -b)))
    return _Term(1.0 if plus <= minus else -1.0, _node(ca.OP_ADD, min(plus, minus)))


def _node(code: int, operands: list[str]) -> str:
    return _hashed(_OPERATIONS[code], *(sorted(operands) if code in _COMMUTATIVE else operands))
