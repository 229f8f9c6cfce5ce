"""What a step's error estimate cannot see: a narrow feature of the equations, and a peak of a limited value.

Each check gives an excess, which is above 1 if the step has to be shortened.
"""

import casadi as ca

from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.embedded import Attempt
from bumpless.engine.limits import sides
from bumpless.model.operations import column

_PEAK_SHARE_OF_MARGIN, _PEAK_SHARE_OF_VALUE = 1e-3, 1e-7


def landmark_excesses(dynamics: Dynamics, strides: ca.SX) -> list[ca.SX]:
    """A step that passes a landmark may hardly move the states behind it, whose excesses are `strides`."""
    signature, places = dynamics.landmarks
    passed = signature != dynamics.at_last_stage(signature)
    return [ca.if_else(passed, strides[at], 0) for at in places]


def peak_excesses(dynamics: Dynamics, attempt: Attempt, step: ca.SX, strides: ca.SX) -> list[ca.SX]:
    """A step may not hide a value that is nearer to its limit than any so far.

    The cubic through the values and slopes at both ends stays within its four Bézier control points.
    That cubic can be far from a value that is not linear in the states. So a step that must hold a peak of
    one may also move each state only a little: `strides` are their excesses.
    """
    program, excesses = dynamics.program, []
    for side in sides(dynamics.plant):
        outward = 1 if side.side == "high" else -1
        start, slope = outward * side.limit.value, outward * dynamics.slope_of(side.limit.value)
        end, last_slope = ca.vertsplit(dynamics.at_last_stage(column([start, slope])))
        first, last = (
            ca.substitute(each, dynamics.some_rates, attempt.stages[at].rates)
            for each, at in ((slope, 0), (last_slope, -1))
        )
        seen = ca.fmax(start, end)
        for extreme in (side.seen.nearest, side.seen.peak):
            seen = ca.fmax(seen, outward * program[extreme])
        hidden = ca.fmax(start + step * first / 3, end - step * last / 3) - seen
        allowed = _PEAK_SHARE_OF_MARGIN * ca.fabs(outward * side.bound - seen)
        excess = hidden / (allowed + _PEAK_SHARE_OF_VALUE * (ca.fabs(start) + ca.fabs(end)))
        excesses.append(ca.if_else(excess < 1e300, excess, 0))  # a slope can be infinite, as sqrt's is at 0
        if ca.depends_on(slope, column([dynamics.states, dynamics.roots])):
            turns = ca.logic_and(ca.logic_and(first >= 0, last <= 0), first != last)
            involved = ca.which_depends(slope, dynamics.some_rates, 1, False)
            excesses += [ca.if_else(turns, strides[at], 0) for at, counts in enumerate(involved) if counts]
    return excesses
