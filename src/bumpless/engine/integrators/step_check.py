"""Watches a fixed stepper: each period is also integrated with error control, and the outputs are compared.

That finds a step that is plainly too long. The smallest errors can still grow into a wrong verdict, so the
run is also repeated whole with error control (`simulation.batch`), and the outputs' sweeps are compared.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca

from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Arithmetic, Program
from bumpless.engine.integrators.adaptive import STALL
from bumpless.engine.integrators.dynamics import Dynamics, column
from bumpless.model.aspects import TRUE
from bumpless.model.operations import term_sizes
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


def _variable(tag: str, field: str) -> str:
    return f"$sweep {tag} {field}"


@contextmanager
def comparing(dynamics: Dynamics) -> Iterator[None]:
    """The statements inside integrate the period accurately. Their outputs are noted, and they are undone."""
    program, start = dynamics.program, dynamics.per_state("start of period")
    program.assign(start, dynamics.states)
    yield
    _note_outputs(dynamics, "$accurate")
    program.assign(dynamics.states, ca.if_else(program.variable(STALL), dynamics.states, start))


def note_errors(dynamics: Dynamics) -> None:
    """After the fixed steps: note by how much their outputs differ, for the next instant to take in."""
    program = dynamics.program
    for sensor, value in zip(_sensors(dynamics.plant), _note_outputs(dynamics, "$fixed"), strict=True):
        accurate = program.variable(f"$accurate {sensor.tag}")
        error = ca.if_else(ca.fabs(value) < math.inf, ca.fabs(value - accurate), math.inf)
        program.let(f"$error {sensor.tag}", ca.if_else(ca.fabs(accurate) < math.inf, error, 0))


def _note_outputs(dynamics: Dynamics, prefix: str) -> list[ca.SX]:
    program, sensors = dynamics.program, _sensors(dynamics.plant)
    variables = [program.variable(f"{prefix} {sensor.tag}") for sensor in sensors]
    dynamics.solve_roots()
    with program.computing(Arithmetic.EXACT):
        program.assign(variables, [sensor.value for sensor in sensors])
    return variables


def track_sweeps(program: Program, plant: Plant) -> None:
    """At an instant, after measuring: bring each output's `Sweep` up to date."""
    sensors = _sensors(plant)
    sizes = ca.vertsplit(term_sizes(column(sensor.value for sensor in sensors)))
    for sensor, size in zip(sensors, sizes, strict=True):
        value, error = program.variable(TRUE.of(sensor.tag)), program.variable(f"$error {sensor.tag}")
        starts = Sweep(math.inf, -math.inf, _SMALLEST, 0.0, 0.0)._asdict()
        sweep = Sweep(*(program.variable(_variable(sensor.tag, x), starts[x], keep=True) for x in starts))
        with program.when(ca.fabs(value) < math.inf):
            ranges = [ca.fmin(value, sweep.lowest), ca.fmax(value, sweep.highest)]
            program.assign(sweep[:3], [*ranges, ca.fmax(_RESOLUTION * size, sweep.resolution)])
            program.assign(sweep.total, sweep.total + value)
        program.assign(sweep.worst_error, ca.fmax(error, sweep.worst_error))


def read_sweeps(lane: Lane, plant: Plant) -> dict[str, Sweep]:
    """By output; nothing if the program does not track them."""
    tags = [sensor.tag for sensor in _sensors(plant) if _variable(sensor.tag, "lowest") in lane]
    return {tag: Sweep(*(lane[_variable(tag, field)] for field in Sweep._fields)) for tag in tags}
