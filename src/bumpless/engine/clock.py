"""Time as a count of control periods, and variables that ramp with it."""

from collections.abc import Iterable

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare

LONG_AGO = -1.0
"""A sample before the first."""


class _Clock(Variables):
    sample, ramping_until = declare(keep=True), declare(LONG_AGO)


class _Ramp(Variables):
    """By the variable that it moves."""

    end, slope, until = declare(), declare(), declare(LONG_AGO)


SAMPLE = _Clock().sample
"""The number of the control instant, from 0."""


def advance_ramps(program: Program, variables: Iterable[Variable]) -> None:
    """Move each of these variables along the ramp that `ramp` has started for it, if any."""
    now = program[SAMPLE]
    with program.when(now <= program[_Clock().ramping_until]):
        for variable in variables:
            value, own = program.keep(program[variable]), program.symbols(_Ramp(variable))
            left = own.until - now
            program.assign(value, ca.if_else(left >= 0, own.end - own.slope * left, value))


def fade_from(program: Program, variable: Variable, value: ca.SX) -> ca.SX:
    """Let the ramp to zero that Python has just started begin at `value`, which only the kernel knows."""
    own = program.symbols(_Ramp(variable))
    program.assign(program[variable], value)
    own.slope = -program[variable] / ca.fmax(own.until - program[SAMPLE], 1)
    return program[variable]


def ramp(lane: Lane, variable: Variable, end: float, periods: int) -> None:
    """From this instant, move a variable in a straight line to `end`. With no periods it steps."""
    if periods == 0:
        lane[variable] = end
        hold(lane, variable)
        return
    own, until, last = _Ramp(variable), lane[SAMPLE] + periods, _Clock().ramping_until
    lane.update({own.end: end, own.slope: (end - _upcoming(lane, variable)) / periods, own.until: until})
    lane[last] = max(lane[last], until)


def hold(lane: Lane, variable: Variable) -> None:
    """Stop a variable's ramp where it is."""
    lane[_Ramp(variable).until] = LONG_AGO


def _upcoming(lane: Lane, variable: Variable) -> float:
    """The value that a variable has at the instant about to run, its ramp included."""
    own = _Ramp(variable)
    left = lane[own.until] - lane[SAMPLE]
    return lane[own.end] - lane[own.slope] * left if left >= 0 else lane[variable]
