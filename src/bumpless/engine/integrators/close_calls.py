"""Keeps the verdict of a built-in plant's ROS2 steps from depending on their error.

Shorter steps near a trip limit remove only part of that error, since the rest was made on the way there.
So a run that has come close to one is repeated (`simulation.batch`), with fine steps from a little earlier.
"""

import math

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.limits import Side, sides
from bumpless.engine.signals import Aspects
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time

# Shares of the way from a limit to the operating point. Ordinary steps err by up to a fifth of the first.
_CLOSE, _LEAST_DISTANCE = 0.01, 0.01
_SHARE_OF_DISTANCE = 0.003
_MEMORY = 100  # default periods, in which the error of the ordinary steps dies away
ORDINARY, FINE = 1.0, 0.01
"""The values of `TOLERANCE_FACTOR`."""


class _CloseCalls(Variables):
    tolerance_factor, instants = declare(ORDINARY, keep=True), declare()
    first, last = declare(math.inf, keep=True), declare(keep=True)
    """The instants at which the run was close to a trip limit, or beyond it."""


TOLERANCE_FACTOR = _CloseCalls().tolerance_factor


def note_close_calls(program: Program, plant: Plant) -> None:
    """At an instant, after measuring and before the limits are watched."""
    own, is_clear = program.symbols(_CloseCalls()), ca.SX(1)
    for side, margin in _margins(plant):
        value = side.worse(program[Aspects(side.limit.signal).true], program[side.seen.peak])
        is_clear = ca.logic_and(is_clear, side.allows(value - _CLOSE * margin))
    with program.when(ca.logic_not(is_clear)):
        own.first, own.last = ca.fmin(own.first, own.instants), own.instants
    own.instants += 1


def agree_near_limits(plant: Plant, states: ca.SX, first: ca.SX, second: ca.SX) -> ca.SX:
    """Whether two solutions for the states differ by little beside their distance from each trip limit."""
    agree = ca.SX(1)
    for side, margin in _margins(plant):
        one, other = (ca.substitute(side.limit.value, states, solution) for solution in (first, second))
        distance = ca.fmax(ca.fabs(other - side.bound), _LEAST_DISTANCE * abs(margin))
        agree = ca.logic_and(agree, ca.fabs(one - other) <= _SHARE_OF_DISTANCE * distance)
    return agree


def fine_periods(lane: Lane, plant: Plant, period: float, last_sample: int, *, tripped: bool) -> range:
    """For a run that has ended: the periods in which its repeat needs fine steps, if it needs a repeat."""
    own = _CloseCalls()
    if own.first not in lane or lane[own.first] == math.inf:
        return range(0)
    memory = math.ceil(_MEMORY * parse_time(plant.defaults.period, plant.time_unit) / period)
    # If the repeat survives a trip, nothing is known of what follows.
    return range(
        max(0, int(lane[own.first]) - memory), last_sample + 1 if tripped else int(lane[own.last]) + 1
    )


def _margins(plant: Plant) -> list[tuple[Side, float]]:
    """Each trip limit, with the way from it to the operating point."""
    nominal = plant.operating_point()
    return [(side, nominal[side.limit.signal] - side.bound) for side in sides(plant) if side.limit.trips]
