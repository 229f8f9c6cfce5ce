"""The transition matrix of a system whose parts sample at different rates, over their common period.

Systems here are discrete, x⁺ = A x + B u, and time is counted in control periods.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bumpless.design.dynamics.systems import StateSpace, connect
from bumpless.model.solving.steady import Array

_LARGEST_LOG = 709.0
_MOST_SLOW_SAMPLES, _MOST_PERIODS = 1000, 2**22  # in the stretch of time that is lifted
_FINEST_SHARE = 1000  # of a control period, in a sample period


class Clock(NamedTuple):
    """Samples at the first control instant from phase + n·every on."""

    every: Fraction
    phase: Fraction

    @classmethod
    def of(cls, every: float, phase: float) -> Clock:
        interval, offset = (Fraction(x).limit_denominator(_FINEST_SHARE) for x in (max(every, 1), phase))
        return cls(interval, offset % interval)

    def due(self, periods: int) -> NDArray[np.bool_]:
        """Whether it samples, at each of the first instants."""
        ticks = np.floor((np.arange(-1, periods) - float(self.phase) + 1e-6) / float(self.every))
        return ticks[1:] > ticks[:-1]


@dataclass(frozen=True, eq=False)
class Clocked:
    """A system that is `sampling` at its clock's samples, and `waiting` in between."""

    clock: Clock
    sampling: StateSpace
    waiting: StateSpace


class Lifted(NamedTuple):
    logarithms: NDArray[np.complexfloating]
    """Of the transition matrix's eigenvalues that are not zero."""
    periods: int
    """The control periods that the matrix spans."""
    repeats: bool
    """False if the common period is too long, so that the matrix spans only its beginning."""


def clocked(system: StateSpace, clock: Clock) -> Clocked:
    """A system that keeps its states between samples. Its outputs need a `hold`."""
    a, b, c, d = np.eye(len(system.A)), 0 * system.B, 0 * system.C, 0 * system.D
    return Clocked(clock, system, StateSpace(a, b, c, d, system.inputs, system.outputs))


def hold(source: str, target: str, clock: Clock) -> Clocked:
    zero, one, names = np.zeros((1, 1)), np.ones((1, 1)), ((source,), (target,))
    return Clocked(clock, StateSpace(zero, one, zero, one, *names), StateSpace(one, zero, one, zero, *names))


def shift_register(source: str, taps: dict[str, int]) -> StateSpace:
    """Each tap is the source as it was that many periods ago."""
    length = max(taps.values())
    shown = np.eye(length + 1)[list(taps.values())]
    a, b, c, d = np.eye(length, k=-1), np.eye(length, 1), shown[:, 1:], shown[:, :1]
    return StateSpace(a, b, c, d, (source,), tuple(taps))


def lift(parts: Sequence[StateSpace | Clocked]) -> Lifted:
    """The modes of the connected parts, from one repetition of their pattern of samples."""
    clocks = list(dict.fromkeys(part.clock for part in parts if isinstance(part, Clocked)))
    common = math.lcm(*(clock.every.numerator for clock in clocks))
    slowest = math.ceil(max((clock.every for clock in clocks), default=1))
    periods = min(common, _MOST_SLOW_SAMPLES * slowest, _MOST_PERIODS)
    due = {clock: clock.due(periods) for clock in clocks}
    patterns, examples = np.zeros(periods, dtype=np.intp), np.zeros(1, dtype=np.intp)
    for flags in due.values():  # instants at which the same clocks sample get the same number
        _, examples, patterns = np.unique(2 * patterns + flags, return_index=True, return_inverse=True)

    def at(sample: int, part: StateSpace | Clocked) -> StateSpace:
        if isinstance(part, StateSpace):
            return part
        return part.sampling if due[part.clock][sample] else part.waiting

    steps = [connect([at(sample, part) for part in parts], (), ()).A for sample in examples.tolist()]
    if not np.isfinite(steps).all():  # some mode outgrows the largest number within one period
        return Lifted(np.array([periods * _LARGEST_LOG], dtype=complex), periods, periods == common)
    matrix, log_factor = _product(steps, patterns)
    multipliers = np.linalg.eigvals(matrix).astype(complex)
    return Lifted(np.log(multipliers[multipliers != 0]) + log_factor, periods, periods == common)


def _product(steps: Sequence[Array], order: NDArray[np.intp]) -> tuple[Array, float]:
    """The steps applied in this order, as a matrix and the logarithm of a factor that keeps it finite.

    Stretches of the order recur, and each is multiplied out only once.
    """

    @lru_cache(maxsize=128)
    def of(stretch: bytes) -> tuple[Array, float]:
        numbers = np.frombuffer(stretch, dtype=np.intp)
        if len(numbers) == 1:
            return steps[numbers[0]], 0.0
        half = 2 ** ((len(numbers) - 1).bit_length() - 1)
        (early, early_log), (late, late_log) = of(numbers[:half].tobytes()), of(numbers[half:].tobytes())
        matrix = late @ early
        size = float(np.abs(matrix).max(initial=0))
        factor = size if size > 1e50 or 0 < size < 1e-50 else 1.0
        return matrix / factor, early_log + late_log + math.log(factor)

    return of(order.tobytes())
