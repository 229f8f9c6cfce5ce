"""Watches a plant's trip and alarm limits at every instant, and at the integration steps in between."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.signals import Aspects
from bumpless.model.plant import Plant
from bumpless.model.signals import Limit


class _Extremes(Variables):
    """By the number of a limit and its side."""

    nearest = declare(keep=True)
    """The extreme value so far. It is NaN after a step in which the value was."""
    peak = declare()
    """The extreme value since the last instant."""
    passed = declare(keep=True)
    """For an alarm, whether it is on."""


@dataclass(frozen=True, eq=False)
class Side:
    """One bound of a limit."""

    limit: Limit
    side: str
    bound: float
    seen: _Extremes

    @property
    def farthest(self) -> float:
        """The value that is as far inside the limit as can be."""
        return -math.inf if self.side == "high" else math.inf

    def worse(self, value: ca.SX, other: ca.SX) -> ca.SX:
        """Whichever is farther out. A NaN on either side gives `value`."""
        return ca.if_else(value < other if self.side == "high" else other < value, other, value)

    def better(self, value: ca.SX, other: ca.SX) -> ca.SX:
        return ca.fmin(value, other) if self.side == "high" else ca.fmax(value, other)

    def allows(self, value: ca.SX | float) -> ca.SX | bool:
        return value <= self.bound if self.side == "high" else value >= self.bound

    def ends_the_run(self, nearest: float) -> bool:
        """Whether it is a trip limit that this extreme value has passed, or left undefined."""
        return self.limit.trips and not self.allows(nearest)


@lru_cache(maxsize=32)
def sides(plant: Plant) -> list[Side]:
    return [
        Side(limit, side, bound, _Extremes((number, side)))
        for number, limit in enumerate(plant.limits)
        for side, bound in (("low", limit.low), ("high", limit.high))
        if math.isfinite(bound)
    ]


def is_watched_between_instants(plant: Plant) -> bool:
    """A built-in plant's explicit step is so short that nothing can hide in it."""
    return not plant.is_verified or plant.defaults.stepper == "rosenbrock"


def declare_limits(program: Program, plant: Plant) -> None:
    for side in sides(plant):
        program.declare(side.seen, nearest=side.farthest, peak=side.farthest)


def note_peaks(program: Program, watched: Sequence[Side]) -> None:
    """Between instants: note the limited values at the present states, for the next instant to judge."""
    peaks = [program[side.seen.peak] for side in watched]
    with program.computing(Arithmetic.COMPARED):
        program.assign(peaks, [side.worse(program[side.seen.peak], side.limit.value) for side in watched])


def watch_limits(program: Program, plant: Plant, *, peaks: bool) -> tuple[ca.SX, ca.SX]:
    """Whether the plant trips at this instant, or a value is NaN; and whether an alarm has changed."""
    safe, alarmed = ca.SX(1), ca.SX(0)
    for side in sides(plant):
        value, seen = program[Aspects(side.limit.signal).true], program.symbols(side.seen)
        if peaks:
            value = program.let(side.worse(program.keep(value), seen.peak))  # Python sees if it has come back
            seen.peak = side.farthest
        seen.nearest = side.worse(value, seen.nearest)
        within = side.allows(value)
        if side.limit.trips:
            safe = ca.logic_and(safe, within)
        else:
            alarmed = program.let(ca.logic_or(alarmed, ca.logic_not(within) != seen.passed))
            seen.passed = ca.logic_not(within)
    return program.let(ca.logic_not(safe)), alarmed
