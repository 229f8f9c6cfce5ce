"""exp and log as inline polynomials, since a call to the C library would break up the vectors.

Both are accurate to a few units in the last place. Numbers below 2.3e-308 count as zero.
"""

import math
import struct
import sys
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from bumpless.engine.compiler.graph import Graph, Node

MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
WHOLE = 2.0**MANTISSA_BITS
"""Adding this to a small number leaves its nearest integer in the low bits."""
_LN2 = Fraction("0.693147180559945309417232121458176568")
_LN2_HIGH = float(_LN2)
_LN2_SHORT = math.floor(_LN2_HIGH * 2**32) / 2**32  # times an exponent, this is still exact


def bits_of(value: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", value))[0])


def _economised(series: Sequence[Fraction], degree: int, radius: Fraction) -> list[float]:
    """Lower a power series' degree at the least error on ±radius, by subtracting Chebyshev polynomials."""
    chebyshev = [[Fraction(1)], [Fraction(0), 1 / radius]]
    while len(chebyshev) < len(series):
        raised = [Fraction(0), *(2 * c / radius for c in chebyshev[-1])]
        chebyshev.append([a - b for a, b in zip(raised, chebyshev[-2] + [Fraction(0)] * 2, strict=True)])
    terms = list(series)
    while len(terms) > degree + 1:
        highest = chebyshev[len(terms) - 1]
        terms = [term - terms[-1] / highest[-1] * c for term, c in zip(terms[:-1], highest, strict=False)]
    return [float(term) for term in terms]


@cache
def _exp_terms() -> list[float]:
    """(eʳ − 1)/r for |r| ≤ ln(2)/2."""
    return _economised([Fraction(1, math.factorial(n + 1)) for n in range(15)], 10, Fraction("0.3466"))


@cache
def _log_terms() -> list[float]:
    """2·atanh(s)/s in powers of s², for |s| ≤ (√2 − 1)/(√2 + 1)."""
    return _economised([Fraction(2 * (1 - n % 2), n + 1) for n in range(23)], 14, Fraction("0.1716"))[::2]


def polynomial(graph: Graph, x: Node, terms: Sequence[float]) -> Node:
    """Σ termsₙ·xⁿ. Even and odd powers are summed apart, which halves the chain of dependent steps."""
    square = graph("mul", x, x)
    halves = []
    for half in (terms[1::2], terms[0::2]):
        total = graph.constant(float(half[-1]))
        for term in reversed(half[:-1]):
            total = graph("fma", total, square, float(term))
        halves.append(total)
    return graph("fma", halves[0], x, halves[1])


def at_least(graph: Graph, x: Node, bound: Node | float) -> Node:
    """max(x, bound), which is NaN if x is."""
    return graph("select", graph("lt", x, bound), bound, x)


def at_most(graph: Graph, x: Node, bound: Node | float) -> Node:
    """min(x, bound), which is NaN if x is."""
    return graph("select", graph("lt", bound, x), bound, x)


def exp(graph: Graph, x: Node) -> Node:
    """eˣ = 2ᵏ·eʳ with k whole and r small."""
    x = at_most(graph, at_least(graph, x, -709.1), 710.0)  # there 2ᵏ's bits spell 0 and infinity
    shift = 1.5 * WHOLE + _EXPONENT_BIAS
    biased = graph("fma", x, 1 / _LN2_HIGH, shift)
    k = graph("sub", biased, shift)
    r = graph("fma", k, float(Fraction(_LN2_SHORT) - _LN2), graph("fma", k, -_LN2_SHORT, x))
    power = graph("from_bits", graph("shift_left", graph("bits", biased), graph.integer(MANTISSA_BITS)))
    return graph("mul", graph("fma", polynomial(graph, r, _exp_terms()), r, 1.0), power)


def split_exponent(graph: Graph, x: Node) -> tuple[Node, Node]:
    """k and m with x = 2ᵏ·m and √½ ≤ m < √2, for a positive x."""
    lowest = bits_of(math.sqrt(0.5))
    shifted = graph("integer_add", graph("bits", x), graph.integer(bits_of(1.0) - lowest))
    field = graph("shift_right", shifted, graph.integer(MANTISSA_BITS))
    whole = graph("from_bits", graph("bit_or", field, graph.integer(bits_of(WHOLE))))
    fraction = graph("bit_and", shifted, graph.integer(2**MANTISSA_BITS - 1))
    mantissa = graph("from_bits", graph("integer_add", fraction, graph.integer(lowest)))
    return graph("sub", whole, WHOLE + _EXPONENT_BIAS), mantissa


def log(graph: Graph, x: Node) -> Node:
    """ln x = k·ln 2 + 2·atanh((m − 1)/(m + 1))."""
    k, m = split_exponent(graph, x)
    s = graph("mul", graph("sub", m, 1.0), graph("reciprocal", graph("add", m, 1.0)))
    series = polynomial(graph, graph("mul", s, s), _log_terms())
    result = graph("fma", series, s, graph("mul", k, _LN2_HIGH))
    result = graph("select", graph("lt", x, math.inf), result, x)
    tiny = graph("select", graph("lt", x, 0.0), math.nan, -math.inf)
    return graph("select", graph("lt", x, sys.float_info.min), tiny, result)


def whole_power(graph: Graph, x: Node, exponent: int) -> Node:
    """xⁿ, by repeated squaring."""
    result = graph.one
    for digit in f"{abs(exponent):b}":
        result = graph("mul", result, result)
        if digit == "1":
            result = graph("mul", result, x)
    return graph("reciprocal", result) if exponent < 0 else result


def positive_power(graph: Graph, x: Node, y: Node) -> Node:
    """xʸ for x > 0, and for x = 0 with y ≠ 0."""
    return exp(graph, graph("mul", y, log(graph, x)))


def power(graph: Graph, x: Node, y: Node) -> Node:
    """xʸ as C's pow defines it: x⁰ and 1ʸ are 1, and a negative x needs a whole y."""
    base = graph("abs", x)
    is_one = graph("or", graph("eq", y, 0.0), graph("eq", base, 1.0))
    size = graph("select", is_one, 1.0, positive_power(graph, base, y))
    half = graph("mul", y, 0.5)
    signed = graph("select", graph("eq", graph("floor", half), half), size, graph("neg", size))
    of_negative = graph("select", graph("eq", graph("floor", y), y), signed, math.nan)
    return graph("select", graph("lt", x, 0.0), of_negative, size)
