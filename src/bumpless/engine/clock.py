"""Time as a count of control periods, and variables that ramp with it."""

from __future__ import annotations

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program

SAMPLE = "$instant"
"""The variable that counts control instants from 0."""
_RAMPING_UNTIL = "$ramping until"


def sample(program: Program) -> ca.SX:
    return program.variable(SAMPLE, keep=True)


def advance_ramps(program: Program, names: list[str]) -> None:
    """Move each of these variables along the ramp that `ramp` has started for it, if any."""
    now = sample(program)
    with program.when(now <= program.variable(_RAMPING_UNTIL, -1.0)):
        for name in names:
            value = program.variable(name, keep=True)
            end, slope = program.variable(f"{name} ramp end"), program.variable(f"{name} ramp slope")
            left = program.variable(f"{name} ramp until", -1.0) - now
            program.assign(value, ca.if_else(left >= 0, end - slope * left, value))


def fade_from(program: Program, name: str, value: ca.SX) -> None:
    """Let the ramp to zero that Python has just started begin at `value`, which only the kernel knows."""
    variable = program.let(name, value)
    left = program.variable(f"{name} ramp until", -1.0) - sample(program)
    program.let(f"{name} ramp slope", -variable / ca.fmax(left, 1))


def ramp(lane: Lane, name: str, end: float, periods: int) -> None:
    """From this instant, move a variable in a straight line to `end`. With no periods it steps."""
    if periods == 0:
        lane[name] = end
        hold(lane, name)
        return
    until = lane[SAMPLE] + periods
    slope = (end - upcoming(lane, name)) / periods
    lane.update({f"{name} ramp end": end, f"{name} ramp slope": slope, f"{name} ramp until": until})
    lane[_RAMPING_UNTIL] = max(lane[_RAMPING_UNTIL], until)


def hold(lane: Lane, name: str) -> None:
    """Stop a variable's ramp where it is."""
    lane[f"{name} ramp until"] = -1.0


def upcoming(lane: Lane, name: str) -> float:
    """The value that a variable has at the instant about to run, its ramp included."""
    left = lane[f"{name} ramp until"] - lane[SAMPLE]
    return lane[f"{name} ramp end"] - lane[f"{name} ramp slope"] * left if left >= 0 else lane[name]
