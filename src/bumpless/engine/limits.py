"""Watches a plant's trip and alarm limits at every instant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca

from bumpless.engine.program import Program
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

    def ends_the_run(self, nearest: float) -> bool:
        """Whether it is a trip limit that this extreme value has passed, or left undefined."""
        within = nearest <= self.bound if self.side == "high" else nearest >= self.bound
        return self.limit.trips and not within


@lru_cache(maxsize=32)
def sides(plant: Plant) -> list[Side]:
    return [
        Side(limit, side, bound, f"$limit {number} {side} nearest", f"$limit {number} {side} passed")
        for number, limit in enumerate(plant.limits)
        for side, bound in (("low", limit.low), ("high", limit.high))
        if math.isfinite(bound)
    ]


def watch_limits(program: Program, plant: Plant) -> tuple[ca.SX, ca.SX]:
    """Whether the plant trips at this instant, or a value is NaN; and whether an alarm has changed."""
    safe, alarmed = ca.SX(1), ca.SX(0)
    for side in sides(plant):
        value, high = program.variable(f"{side.limit.signal}.true"), side.side == "high"
        nearest = program.variable(side.nearest, -math.inf if high else math.inf, keep=True)
        program.assign(nearest, ca.if_else(value < nearest if high else nearest < value, nearest, value))
        within = value <= side.bound if high else value >= side.bound
        if side.limit.trips:
            safe = ca.logic_and(safe, within)
        else:
            was_on, is_on = program.variable(side.passed, keep=True), ca.logic_not(within)
            alarmed = program.let("$alarmed", ca.logic_or(alarmed, is_on != was_on))
            program.assign(was_on, is_on)
    return program.let("$tripped", ca.logic_not(safe)), alarmed
