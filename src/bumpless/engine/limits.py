"""Watches a plant's trip and alarm limits at every instant, and at the integration steps in between."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca

from bumpless.engine.compiler.program import Arithmetic, Program
from bumpless.model.aspects import TRUE
from bumpless.model.plant import Plant
from bumpless.model.signals import Limit


@dataclass(frozen=True, eq=False)
class Side:
    """One bound of a limit, with the names of its variables."""

    limit: Limit
    side: str
    bound: float
    nearest: str
    """Holds the extreme value so far. It is NaN after a step in which the value was."""
    passed: str
    """For an alarm, holds whether it is on."""
    peak: str
    """Holds the extreme value since the last instant."""

    @property
    def farthest(self) -> float:
        """The value that is as far inside the limit as can be."""
        return -math.inf if self.side == "high" else math.inf

    def worse(self, value: ca.SX, other: ca.SX) -> ca.SX:
        """Whichever is farther out. A NaN on either side gives `value`."""
        return ca.if_else(value < other if self.side == "high" else other < value, other, value)

    def allows(self, value: ca.SX | float) -> ca.SX | bool:
        return value <= self.bound if self.side == "high" else value >= self.bound

    def ends_the_run(self, nearest: float) -> bool:
        """Whether it is a trip limit that this extreme value has passed, or left undefined."""
        return self.limit.trips and not self.allows(nearest)


@lru_cache(maxsize=32)
def sides(plant: Plant) -> list[Side]:
    return [
        Side(limit, side, bound, *(f"$limit {number} {side} {x}" for x in ("nearest", "passed", "peak")))
        for number, limit in enumerate(plant.limits)
        for side, bound in (("low", limit.low), ("high", limit.high))
        if math.isfinite(bound)
    ]


def note_peaks(program: Program, plant: Plant) -> None:
    """Between instants: note the limited values at the present states, for the next instant to judge."""
    peaks = [program.variable(side.peak, side.farthest) for side in sides(plant)]
    with program.computing(Arithmetic.COMPARED):
        program.assign(
            peaks, [x.worse(peak, x.limit.value) for x, peak in zip(sides(plant), peaks, strict=True)]
        )


def watch_limits(program: Program, plant: Plant, *, peaks: bool) -> tuple[ca.SX, ca.SX]:
    """Whether the plant trips at this instant, or a value is NaN; and whether an alarm has changed."""
    safe, alarmed = ca.SX(1), ca.SX(0)
    for side in sides(plant):
        value = program.variable(TRUE.of(side.limit.signal))
        if peaks:
            peak = program.variable(side.peak, side.farthest)
            program.variable(value.name(), keep=True)  # Python tells whether it has come back since
            value = program.let(f"{side.peak} up to now", side.worse(value, peak))
            program.assign(peak, side.farthest)
        nearest = program.variable(side.nearest, side.farthest, keep=True)
        program.assign(nearest, side.worse(value, nearest))
        within = side.allows(value)
        if side.limit.trips:
            safe = ca.logic_and(safe, within)
        else:
            was_on, is_on = program.variable(side.passed, keep=True), ca.logic_not(within)
            alarmed = program.let("$alarmed", ca.logic_or(alarmed, is_on != was_on))
            program.assign(was_on, is_on)
    return program.let("$tripped", ca.logic_not(safe)), alarmed
