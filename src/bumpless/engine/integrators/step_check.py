"""Watches a fixed stepper: each period is also integrated with error control, and the outputs are compared.

That finds a step that is plainly too long. The smallest errors can still grow into a wrong verdict, so the
run is also repeated whole with error control (`simulation.batch`), and the outputs' sweeps are compared.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.integrators.adaptive import STALL
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.signals import Aspects
from bumpless.model.operations import column, term_sizes
from bumpless.model.plant import Plant
from bumpless.model.signals import Output

CHECK_TOLERANCE = 1e-6
"""Of the error-controlled steps that fixed ones are compared with."""
_RESOLUTION = 20 * CHECK_TOLERANCE  # of an output's terms; a smaller difference may be the check's own
_SMALLEST = 1e-12


class Sweep(NamedTuple):
    """What an output did in a run."""

    lowest: float
    highest: float
    resolution: float
    """The least difference that means anything."""
    worst_error: float
    """In one period. It is infinite if the fixed step gave no number."""
    total: float
    """Of its values at all instants."""

    def exceeds(self, difference: float, share: float) -> bool:
        """Whether a difference is more than this share of the range that the output swept."""
        return not difference <= share * (self.highest - self.lowest) + self.resolution < math.inf


def _sensors(plant: Plant) -> list[Output]:
    return [output for output in plant.outputs if not output.derived]


class _Swept(Variables):
    """By output: its `Sweep`, its accurate value at the end of the period, and the error of the fixed one."""

    lowest, highest = declare(math.inf, keep=True), declare(-math.inf, keep=True)
    resolution, worst_error, total = declare(_SMALLEST, keep=True), declare(keep=True), declare(keep=True)
    accurate, error = declare(), declare()


@contextmanager
def comparing(dynamics: Dynamics) -> Iterator[None]:
    """The statements inside integrate the period accurately. Their outputs are noted, and they are undone."""
    program, start = dynamics.program, dynamics.per_state()
    program.copy(start, dynamics.states)
    yield
    _note_outputs(dynamics, [program[_Swept(sensor.tag).accurate] for sensor in _sensors(dynamics.plant)])
    with program.each(dynamics.states, start) as (state, before):
        program.assign(state, ca.if_else(program[STALL], state, before))


def note_errors(dynamics: Dynamics) -> None:
    """After the fixed steps: note by how much their outputs differ, for the next instant to take in."""
    program, sensors = dynamics.program, _sensors(dynamics.plant)
    _note_outputs(dynamics, values := program.privates(len(sensors)))
    for sensor, value in zip(sensors, values, strict=True):
        own = program.symbols(_Swept(sensor.tag))
        error = ca.if_else(ca.fabs(value) < math.inf, ca.fabs(value - own.accurate), math.inf)
        own.error = ca.if_else(ca.fabs(own.accurate) < math.inf, error, 0)


def _note_outputs(dynamics: Dynamics, variables: list[ca.SX]) -> None:
    dynamics.solve_roots()
    with dynamics.program.computing(Arithmetic.EXACT):
        dynamics.program.assign(variables, [sensor.value for sensor in _sensors(dynamics.plant)])


def track_sweeps(program: Program, plant: Plant) -> None:
    """At an instant, after measuring: bring each output's `Sweep` up to date."""
    sensors = _sensors(plant)
    sizes = ca.vertsplit(term_sizes(column(sensor.value for sensor in sensors)))
    for sensor, size in zip(sensors, sizes, strict=True):
        value, own = program[Aspects(sensor.tag).true], program.symbols(_Swept(sensor.tag))
        with program.when(ca.fabs(value) < math.inf):
            own.lowest, own.highest = ca.fmin(value, own.lowest), ca.fmax(value, own.highest)
            own.resolution = ca.fmax(_RESOLUTION * size, own.resolution)
            own.total += value
        own.worst_error = ca.fmax(own.error, own.worst_error)


def read_sweeps(lane: Lane, plant: Plant) -> dict[str, Sweep]:
    """By output; nothing if the program does not track them."""
    sensors = _sensors(plant)
    swept = (
        {x.tag: _Swept(x.tag) for x in sensors} if sensors and _Swept(sensors[0].tag).total in lane else {}
    )
    return {tag: Sweep(*(lane[getattr(own, name)] for name in Sweep._fields)) for tag, own in swept.items()}
