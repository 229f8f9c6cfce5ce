"""Time as a count of control periods, and variables that ramp with it."""

import math
from collections.abc import Iterable, Sequence

import casadi as ca
import numpy as np

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.engine.signals import named

LONG_AGO = -1.0
"""A sample before the first."""
MOST_QUEUED_RAMPS = 256
"""How much of a time series a lane holds at once, however long the series is."""


class _Clock(Variables):
    sample, ramping_until = declare(keep=True), declare(LONG_AGO)


class _Ramp(Variables):
    """By the variable that it moves."""

    end, slope, until = declare(), declare(), declare(LONG_AGO)


class _Queue(Variables):
    """By the name of a signal that follows a series: the ramps that the kernel starts by itself."""

    due = declare(math.inf)
    place, length, first_slot = declare(), declare(), declare()
    """Of an array that holds the three numbers of each `_Ramp` in turn."""


SAMPLE = _Clock().sample
"""The number of the control instant, from 0."""


def start_queued_ramps(program: Program, names: Iterable[str]) -> None:
    """For each of these signals, start the next of the ramps that `queue_ramps` has left, if it is due."""
    for name in names:
        array, queued = program.array(3 * MOST_QUEUED_RAMPS), _Queue(name)
        program.declare(queued, first_slot=array.start)
        queue, own = program.symbols(queued), program.symbols(_Ramp(named(name)))
        with program.when(program[SAMPLE] >= queue.due):
            for offset, variable in enumerate((own.end, own.slope, own.until)):
                program.fetch(array, queue.place + offset, into=variable)
            queue.place += 3
            queue.due = ca.if_else(queue.place < queue.length, own.until, math.inf)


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
    lane.update({own.end: end, own.slope: (end - upcoming(lane, variable)) / periods, own.until: until})
    lane[last] = max(lane[last], until)


def queue_ramps(lane: Lane, name: str, samples: Sequence[int], values: Sequence[float], start: int) -> None:
    """From the first of these knots, take a signal in straight lines to the last. They count from `start`.

    The numbers are those of a call of `ramp` at each knot.
    """
    assert 0 < len(samples) - 1 <= MOST_QUEUED_RAMPS
    queue, last, knots, levels = _Queue(name), _Clock().ramping_until, np.array(samples), np.array(values)
    first, length = int(lane[queue.first_slot]), 3 * (len(samples) - 1)
    ramps = lane.values[first : first + length]
    ramps[0::3], ramps[2::3] = levels[1:], start + knots[1:]
    ramps[1::3] = (levels[1:] - levels[:-1]) / (knots[1:] - knots[:-1])
    lane.update({queue.due: start + samples[0], queue.place: 0, queue.length: length})
    lane[last] = max(lane[last], start + samples[-1])


def hold(lane: Lane, variable: Variable) -> None:
    """Stop a variable's ramp where it is."""
    lane[_Ramp(variable).until] = LONG_AGO


def upcoming(lane: Lane, variable: Variable) -> float:
    """The value that a variable has at the instant about to run, its ramp included."""
    own = _Ramp(variable)
    left = lane[own.until] - lane[SAMPLE]
    return lane[own.end] - lane[own.slope] * left if left >= 0 else lane[variable]
