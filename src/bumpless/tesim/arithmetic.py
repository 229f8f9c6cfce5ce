"""Small helpers that keep the plant's equations cheap to run and safe to differentiate."""

import operator
from collections.abc import Iterable, Sequence
from functools import reduce

import casadi as ca


def total(terms: Iterable[ca.SX]) -> ca.SX:
    return reduce(operator.add, terms)


def dot(weights: Iterable[ca.SX], values: Iterable[ca.SX]) -> ca.SX:
    return total(weight * value for weight, value in zip(weights, values, strict=True))


def polynomial(coefficients: Sequence[ca.SX], x: ca.SX) -> ca.SX:
    """c₀ + c₁·x + c₂·x² + …, in Horner's form."""
    return reduce(lambda value, coefficient: coefficient + x * value, reversed(coefficients))


def clip(value: ca.SX, low: float, high: float) -> ca.SX:
    return ca.fmin(ca.fmax(value, low), high)


def forward_root(pressure_drop: ca.SX) -> ca.SX:
    """√max(drop, 0), to within 1e-15. A floor of exactly zero would make its derivative NaN."""
    return ca.sqrt(ca.fmax(pressure_drop, 1e-30))


def reciprocals(*values: ca.SX) -> list[ca.SX]:
    """1/x for each value, from a single division: three products cost much less than another one."""
    if len(values) == 1:
        return [1 / values[0]]
    pairs = list(zip(values[::2], values[1::2], strict=False))
    unpaired = values[2 * len(pairs) :]
    inverses = reciprocals(*(a * b for a, b in pairs), *unpaired)
    paired = [inverse * other for (a, b), inverse in zip(pairs, inverses, strict=False) for other in (b, a)]
    return paired + inverses[len(pairs) :]


def sum_of_fractions(fractions: Sequence[tuple[ca.SX, ca.SX]]) -> tuple[ca.SX, ca.SX]:
    """Σ numerator/denominator as one numerator and one denominator."""
    if len(fractions) == 1:
        return fractions[0]
    half = len(fractions) // 2
    (a, b), (c, d) = sum_of_fractions(fractions[:half]), sum_of_fractions(fractions[half:])
    return a * d + c * b, b * d
