"""Writes out arrays, sums and constants, so that each formula is plain arithmetic on single names.

No CasADi expression is made here, so a file that is too large is refused before it costs much.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache

import casadi as ca

from bumpless.model.errors import InputError, unknown
from bumpless.model.formulas.evaluation import FUNCTIONS, OPERATORS, Function, function_for
from bumpless.model.formulas.syntax import Call, Chain, Each, Element, Name, Node, Parser, Range, shortened
from bumpless.model.units import parse_time

MAX_OPERATIONS = 500_000
MAX_FORMULA_LENGTH = 20_000
DELAY = "delay"
REPEATED = {"sum": ("+", 0.0), "prod": ("*", 1.0)}
"""The operator of each, and its value for an empty range."""
Indices = Mapping[str, float]
_LARGEST_INDEX = 10**9
_LOOKALIKES = str.maketrans(
    {
        "\N{MICRO SIGN}": "\N{GREEK SMALL LETTER MU}",
        "\N{OHM SIGN}": "\N{GREEK CAPITAL LETTER OMEGA}",
        "\N{INCREMENT}": "\N{GREEK CAPITAL LETTER DELTA}",
    }
)


def parser_of(text: str) -> Parser:
    if len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"a formula may have {MAX_FORMULA_LENGTH:,} characters; move parts of it to [let]")
    return Parser(text.translate(_LOOKALIKES))


@lru_cache(maxsize=64)
def parsed(text: str) -> Node:
    return parser_of(text).formula()


def element_name(name: str, numbers: Sequence[int]) -> str:
    return f"{name}[{', '.join(map(str, numbers))}]" if numbers else name


class Scope:
    """The names that a file defines. Letter case counts."""

    def __init__(self, time_unit: str) -> None:
        self._time_unit = time_unit
        self.constants: dict[str, float] = {}
        self.variables: set[str] = set()
        self.readings: set[str] = set()
        self.arrays: dict[str, list[tuple[int, ...]]] = {}
        self.functions = FUNCTIONS | {DELAY: Function(NotImplemented, 2)}
        self.costs: dict[str, int] = {}
        """The operations in one call of each table."""
        self.operations = 0

    def spend(self, operations: int) -> None:
        self.operations += operations
        self.foresee(0)

    def foresee(self, operations: int) -> None:
        """Refuse the file if there is no room for so many more."""
        if self.operations + operations > MAX_OPERATIONS:
            raise InputError(
                f"with its arrays and sums written out, the plant passes the limit of {MAX_OPERATIONS:,} "
                "operations here; use fewer cells, or give a sum that is repeated a name in [let]"
            )

    def number(self, formula: str | Node, indices: Indices) -> float:
        """The value of a formula of constants."""
        used: dict[str, None] = {}
        value = self.expand(parsed(formula) if isinstance(formula, str) else formula, indices, used)
        if not isinstance(value, float):
            cause = f'"{next(iter(used))}" is none' if used else "it is not one"
            raise InputError(f"this must be a number or a formula of [constants], but {cause}")
        return value

    def each(self, ranges: Sequence[Range], indices: Indices) -> Iterator[tuple[tuple[int, ...], Indices]]:
        """Every combination of the ranges' numbers, and the indices by name. The last runs fastest."""
        if not ranges:
            yield (), indices
            return
        (index, first, last), *others = ranges
        if index in indices or self._is_defined(index):
            raise InputError(f'the index "{index}" is also another name; choose a different letter')
        numbers = range(self._whole(first, indices), self._whole(last, indices) + 1)
        self.spend(len(numbers))
        for number in numbers:
            for rest, inner in self.each(others, {**indices, index: float(number)} if index else indices):
                yield (number, *rest), inner

    def expand(self, tree: Node, indices: Indices, used: dict[str, None], *, readings: bool = False) -> Node:
        """The tree without indices and constants. The names in it are added to `used`."""
        known = self.readings if readings else self.variables

        def named(name: str) -> Node:
            if name in known:
                used[name] = None
                return Name(name)
            if name in self.constants:
                return self.constants[name]
            if name in ("pi", "π") and not self._is_defined(name):
                return math.pi
            raise self._unknown(name, known)

        def visit(node: Node, at: Indices) -> Node:
            self.spend(1)
            match node:
                case float():
                    return node
                case Name(name):
                    return at[name] if name in at else named(name)
                case Element(name, subscripts):
                    return named(element_name(name, [self._whole(each, at) for each in subscripts]))
                case Chain(operators, operands):
                    return chain(operators, operands, at)
                case Call(name, arguments):
                    return call(name if name in self.costs else name.lower(), arguments, at)
                case Each():
                    raise InputError('"for" can stand only in sum(), prod(), min() or max()')
            raise InputError(f"'{shortened(node)}' is in quotes, which only the time of delay() may be")

        def chain(operators: Sequence[str], operands: Sequence[Node], at: Indices) -> Node:
            first = visit(operands[0], at)
            if isinstance(first, float) and operators[0] == ("or" if first else "and"):
                return float(bool(first))  # so that i > 1 and x[i - 1] > 0 asks for no x[0]
            return _folded(operators, [first, *(visit(each, at) for each in operands[1:])])

        def call(name: str, arguments: Sequence[Node], at: Indices) -> Node:
            if name in (*REPEATED, "min", "max"):
                terms = [term for argument in arguments for term in spread(argument, at)]
                if name in REPEATED:
                    symbol, empty = REPEATED[name]
                    return _folded([symbol] * (len(terms) - 1), terms or [empty])
                is_range = len(terms) == 1 and (isinstance(arguments[0], Each) or is_array(arguments[0]))
                return terms[0] if is_range else self._called(name, terms)
            function_for(name, len(arguments), self.functions)
            if name == DELAY and readings:
                raise InputError('a derived output cannot delay a reading; write "of", with the true value')
            first = visit(arguments[0], at)
            if name == "if" and isinstance(first, float):  # the other branch may be out of range
                return visit(arguments[1 if first else 2], at)
            if name == DELAY and isinstance(arguments[1], str):
                return Call(name, (first, parse_time(arguments[1], self._time_unit)))
            return self._called(name, [first, *(visit(each, at) for each in arguments[1:])])

        def is_array(node: Node) -> bool:
            return isinstance(node, Name) and node.name in self.arrays

        def spread(node: Node, at: Indices) -> list[Node]:
            if isinstance(node, Each):
                return [visit(node.term, inner) for _, inner in self.each(node.ranges, at)]
            if isinstance(node, Name) and is_array(node):
                self.spend(len(self.arrays[node.name]))
                return [named(element) for element in self.elements(node.name)]
            return [visit(node, at)]

        try:
            return visit(tree, indices)
        except RecursionError:
            raise InputError("the formula is nested too deeply; move parts of it to [let]") from None

    def elements(self, array: str) -> list[str]:
        return [element_name(array, numbers) for numbers in sorted(set(self.arrays[array]))]

    def _called(self, name: str, arguments: Sequence[Node]) -> Node:
        function = function_for(name, len(arguments), self.functions)
        self.spend(self.costs.get(name, 0))
        if name == DELAY or not all(isinstance(each, float) for each in arguments):
            return Call(name, tuple(arguments))
        value = float(function.compute(*map(ca.DM, arguments)))
        if not math.isfinite(value):
            raise _not_finite(f"{name}({', '.join(format(each, 'g') for each in arguments)})")
        return value

    def _whole(self, formula: Node, indices: Indices) -> int:
        number = self.number(formula, indices)
        if not number.is_integer() or abs(number) > _LARGEST_INDEX:
            raise InputError(
                f"an index must be a whole number up to {_LARGEST_INDEX:,}, but this is {number!r}"
            )
        return int(number)

    def _is_defined(self, name: str) -> bool:
        return any(name in names for names in (self.constants, self.variables, self.readings, self.arrays))

    def _unknown(self, name: str, known: Collection[str]) -> InputError:
        stem = name.partition("[")[0]
        if name in self.readings:
            return InputError(
                f'"{name}" is the reading of a sensor, which only a derived output can use; give its true '
                "value a name in [let], and use that"
            )
        if name in self.variables:
            return InputError(
                f'"{name}" is no output, and a derived output can use only readings; write "of"'
            )
        if stem in self.arrays and (elements := self.elements(stem)):
            span = f"{stem} goes from {elements[0]} to {elements[-1]}"
            if stem == name:
                return InputError(f'"{name}" is an array: {span}; name one element')
            return InputError(f"there is no {name}: {span}; shorten the range, or define that element too")
        if stem != name and self._is_defined(stem):
            return InputError(f'"{stem}" is no array, so there is no {name}; write * and round brackets')
        if stem in self.functions:
            return InputError(f'"{stem}" is a function; write {stem}(x)')
        names = sorted({each.partition("[")[0] for each in (*known, *self.constants)})
        others = [f'"{each}"' for each in names if each.casefold() == stem.casefold()]
        hints = [f"letter case counts, so it is not {' or '.join(others)}"] if others else []
        if name in ("t", "time"):
            hints.append("for the time, add a state whose rate is 1, and set at_rest = false")
        if re.search("[²³]", name):
            hints.append("write a power as x^2")
        if name == "e":
            hints.append("write exp(x)")
        return (
            InputError(f'unknown name "{stem}"; {"; ".join(hints)}')
            if hints
            else unknown("name", stem, names)
        )


def _folded(operators: Sequence[str], operands: Sequence[Node]) -> Node:
    """The chain, with the numbers at its start worked out."""
    value, done = operands[0], 0
    for symbol, operand in zip(operators, operands[1:], strict=True):
        if not (isinstance(value, float) and isinstance(operand, float)):
            break
        result = math.nan if symbol == "/" and not operand else float(OPERATORS[symbol](value, operand))
        if not math.isfinite(result):
            raise _not_finite(f"{value:g} {symbol} {operand:g}")
        value, done = result, done + 1
    return Chain(tuple(operators[done:]), (value, *operands[done + 1 :])) if done < len(operators) else value


def _not_finite(what: str) -> InputError:
    return InputError(f"it computes {shortened(what)}, which is no finite number; check the constants")
