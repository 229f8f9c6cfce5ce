"""State-space forms for transfer functions, and continuous equivalents of discrete systems."""

import cmath
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bumpless.model.errors import InputError
from bumpless.model.solving.steady import Array

MAX_TAPS = 1000
_FAST_POLES = (0.1, 0.3, 0.6)  # sizes below which a pole is written as a sum of past inputs, tried in turn
_NEAR_NEGATIVE = (1e-4, 0.05, 0.5)  # angles from the negative axis within which a pole is doubled, likewise
_GONE, _EXACT, _SAME = 1e-13, 1e-9, 1e-7  # shares: a mode has died; samples agree; poles or directions do
_GROWING = 1e-4  # of the fastest pole; rounding scatters integrators in series by less


class Matrices(NamedTuple):
    """A, B, C and D, as arrays of numbers or, in continuous time, of expressions too."""

    a: Any
    b: Any
    c: Any
    d: Any


class Equivalent(NamedTuple):
    """y[k] = Σ taps[i]·u[k − i], plus the output of a continuous `rest` that gets u `late` samples late."""

    taps: list[Array]
    rest: Matrices
    late: int


def observer_form(numerators: Sequence[Sequence[Any]], denominator: Sequence[Any]) -> Matrices:
    """One output, and an input for each numerator. Coefficients start with the highest power."""
    order, first = len(denominator) - 1, denominator[0]
    a, b = np.eye(order, k=1).astype(object), np.zeros((order, len(numerators)), dtype=object)
    d = np.zeros((1, len(numerators)), dtype=object)
    for column, given in enumerate(numerators):
        numerator = [0.0] * (order + 1 - len(given)) + list(given)
        d[0, column] = numerator[0] / first
        for row in range(order):
            a[row, 0] = -denominator[row + 1] / first
            b[row, column] = numerator[row + 1] / first + a[row, 0] * d[0, column]
    return Matrices(a, b, np.eye(1, order), d)


def without_hidden_growth(system: Matrices, discrete: bool) -> Matrices:
    """The same transfer functions, less the copies of an unstable pole that several of them share.

    No loop could reach such a copy, so it would grow from rounding errors alone.
    """
    poles = np.linalg.eigvals(system.a)
    floor = _GROWING * np.abs(poles).max(initial=0)

    def grows(pole: complex) -> bool:
        return abs(pole) > 1 + _GROWING if discrete else pole.real > floor

    if sum(map(grows, poles)) < 2:
        return system
    whole, others = _split(_balanced(system), grows)
    reached = _reachable(whole.a, whole.b)
    part = _projected(whole, reached)
    part = _projected(part, _reachable(part.a.T, part.c.T))
    return system if len(part.a) == len(whole.a) else _side_by_side(part, others)


def hidden_growth(system: Matrices) -> float | None:
    """The growth rate of a repeated unstable pole of which the inputs or the outputs miss a copy."""
    poles = np.linalg.eigvals(system.a)
    growing = poles[poles.real > _GROWING * np.abs(poles).max(initial=0)]
    for pole in growing:
        alike = 1e-4 * abs(pole)
        if (abs(growing - pole) < alike).sum() > 1:
            a, b, c, _ = _split(_balanced(system), _near(pole, alike))[0]
            if min(_reachable(a, b).shape[1], _reachable(a.T, c.T).shape[1]) < len(a):
                return float(pole.real)
    return None


def _near(pole: complex, distance: float) -> Callable[[complex], bool]:
    return lambda other: min(abs(other - pole), abs(other - pole.conjugate())) < distance


def continuous_equivalent(system: Matrices, sample_time: float) -> Equivalent:
    """What has the samples of x⁺ = A x + B u and y = C x + D u when its inputs are held between them."""
    system = _balanced(system)
    for pole in np.linalg.eigvals(system.a):
        if pole.real < _EXACT - 1 and abs(pole.imag) < _NEAR_NEGATIVE[0] * abs(pole):
            raise InputError(
                f"the pole at z = {pole.real:.4g} changes sign at every sample and does not decay, which "
                "cannot be simulated; check the model, or identify it at a shorter sample time"
            )
    for size in _FAST_POLES:
        for angle in _NEAR_NEGATIVE:
            # A boundary may cut through a cluster of poles. The comparison of the samples is what counts.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                taps, slow = _without_fast_poles(system, size)
                found = Equivalent(taps, _logarithm(slow, angle, sample_time), len(taps) - 1)
                if _has_the_samples(found, system, sample_time):
                    return found
    raise InputError(
        "the samples of this discrete system cannot be reproduced, since its poles are too sensitive to "
        "rounding; reduce its order, or state its dead time separately"
    )


def _without_fast_poles(system: Matrices, size: float) -> tuple[list[Array], Matrices]:
    """The first terms of the pulse response, until the fast poles have died; and the system for the rest."""
    ordered, count = _ordered(system, lambda pole: abs(pole) < size)
    a, b, c, d = ordered
    taps, largest = [d], np.zeros((len(c), 1))
    while (left := np.abs(c[:, :count])).size and (left > _GONE * largest).any():
        if len(taps) > MAX_TAPS:
            raise ValueError
        largest = np.maximum(largest, left.max(axis=1, keepdims=True))
        term = c @ b
        taps.append(np.where(abs(term) > _GONE * abs(c) @ abs(b), term, 0.0))
        c = c @ a
    return taps, Matrices(a[count:, count:], b[count:], c[:, count:], 0 * d)


def _logarithm(system: Matrices, angle: float, sample_time: float) -> Matrices:
    """A negative pole has no real logarithm, so it becomes a pair that turns by half a circle in a sample."""
    from scipy.linalg import logm

    negative, usual = _split(system, lambda pole: abs(cmath.phase(-pole)) < angle)
    count = len(negative.a)
    decay, rates = (np.real(logm(x)) if len(x) else x for x in (-negative.a, usual.a))
    turn = math.pi * np.eye(count)
    doubled = negative._replace(
        a=np.block([[decay, -turn], [turn, decay]]),
        b=np.vstack([negative.b, 0 * negative.b]),
        c=np.hstack([negative.c, 0 * negative.c]),
    )
    a, b, c, d = _side_by_side(doubled, usual._replace(a=rates))
    return Matrices(a / sample_time, np.linalg.solve(_over_a_sample(a)[1], b) / sample_time, c, d)


def _over_a_sample(a: Array) -> tuple[Array, Array]:
    """exp(A), and the integral of exp(A·t) from 0 to 1."""
    from scipy.linalg import expm

    order = len(a)
    both = expm(np.block([[a, np.eye(order)], [np.zeros((order, 2 * order))]])) if order else a
    return both[:order, :order], both[:order, order:]


def _has_the_samples(found: Equivalent, system: Matrices, sample_time: float) -> bool:
    step, held = _over_a_sample(found.rest.a * sample_time)
    count = 2 * min(len(system.a), 50) + 2
    ours = found.taps[1:] + _pulse_response(step, held @ found.rest.b * sample_time, found.rest.c, count)
    theirs = np.array(_pulse_response(system.a, system.b, system.c, len(ours)))
    return bool((abs(np.array(ours) - theirs) <= _EXACT * abs(theirs).max(axis=(0, 2))[:, None]).all())


def _pulse_response(a: Array, b: Array, c: Array, count: int) -> list[Array]:
    terms: list[Array] = []
    for _ in range(count):
        terms.append(c @ b)
        b = a @ b
    return terms


def _balanced(system: Matrices) -> Matrices:
    from scipy.linalg import matrix_balance

    a, b, c, d = (np.asarray(x, dtype=float) for x in system)
    if not len(a):
        return Matrices(a, b, c, d)
    a, (scale, _) = matrix_balance(a, permute=False, separate=True)
    return Matrices(a, b / scale[:, None], c * scale, d)


def _ordered(system: Matrices, first: Callable[[complex], bool]) -> tuple[Matrices, int]:
    """In Schur form with these poles first, and their number."""
    from scipy.linalg import schur

    if not len(system.a):
        return system, 0
    a, basis, count = schur(system.a, sort=lambda real, imaginary: first(complex(real, imaginary)))
    return _projected(system, basis)._replace(a=a), count


def _split(system: Matrices, first: Callable[[complex], bool]) -> tuple[Matrices, Matrices]:
    """Two systems whose outputs add up to this one's: one with these poles, and one with the others."""
    from scipy.linalg import solve_sylvester

    (a, b, c, d), n = _ordered(system, first)
    link = solve_sylvester(a[:n, :n], -a[n:, n:], -a[:n, n:]) if 0 < n < len(a) else a[:n, n:]
    return (
        Matrices(a[:n, :n], b[:n] - link @ b[n:], c[:, :n], 0 * d),
        Matrices(a[n:, n:], b[n:], c[:, :n] @ link + c[:, n:], d),
    )


def _side_by_side(one: Matrices, other: Matrices) -> Matrices:
    gap = np.zeros((len(one.a), len(other.a)))
    a = np.block([[one.a, gap], [gap.T, other.a]])
    return Matrices(a, np.vstack([one.b, other.b]), np.hstack([one.c, other.c]), one.d + other.d)


def _projected(system: Matrices, basis: Array) -> Matrices:
    return Matrices(basis.T @ system.a @ basis, basis.T @ system.b, system.c @ basis, system.d)


def _reachable(a: Array, b: Array) -> Array:
    """An orthonormal basis of the states that the inputs can reach."""
    from scipy.linalg import orth

    sizes = np.linalg.norm(b, axis=0)
    used = sizes > _GONE * sizes.max(initial=0)
    basis = orth(b[:, used] / sizes[used], _SAME) if used.any() else b[:, :0]
    while 0 < basis.shape[1] < len(a):
        wider = orth(np.hstack([basis, a @ basis / np.linalg.norm(a)]), _SAME)
        if wider.shape[1] == basis.shape[1]:
            break
        basis = wider
    return np.asarray(basis)
