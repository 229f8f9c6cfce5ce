"""The way from the controllers to the valves, and from the sensors back, with each fault in its place."""

from collections.abc import Collection, Mapping

import casadi as ca

from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import Aspects, named
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output
from bumpless.reconfig import fault_kinds as kinds

_ON_A_READING = (kinds.Gain, kinds.Bias, kinds.Drift, kinds.Noise, kinds.SensorLoss)
_ON_A_STEM = (kinds.StickSlip, kinds.Backlash, kinds.Slow, kinds.TravelRate, kinds.Stuck, kinds.Leak)
Faulty = Collection[tuple[str, str]]
"""The (kind, target) of each fault that the program must be able to have."""


def read_sensors(program: Program, plant: Plant, faulty: Faulty) -> None:
    """Set each output's reading from its healthy one."""
    for sensor in plant.outputs:
        reading = sensor.value if sensor.derived else program[Aspects(sensor.tag).healthy]
        program.assign(sensor.symbol, reading)
        _pass_through(program, sensor, sensor.symbol, faulty, *_ON_A_READING)


def move_valves(program: Program, plant: Plant, faulty: Faulty, sticking: Collection[str]) -> None:
    """Set each input from its command. `sticking` names those that the plant's own disturbances can stick."""
    for valve in plant.inputs:
        signal = program.let(program[Aspects(valve.tag).command])
        _pass_through(program, valve, signal, faulty, kinds.Effectiveness, kinds.Stiction)
        if valve.tag in sticking:
            _own_stiction(valve).stick(program, signal, plant.sticking[valve.tag])
        _pass_through(program, valve, signal, faulty, *_ON_A_STEM)
        program.assign(valve.symbol, signal)


def resting_valves(plant: Plant, start: Mapping[Variable, float]) -> dict[Variable, float]:
    """What makes it as if each valve had long been where it starts. A program may lack some of these."""
    resting: dict[Variable, float] = {}
    for valve in plant.inputs:
        positions = [kind(valve.tag).position for kind in (kinds.Stiction, kinds.StickSlip, kinds.Backlash)]
        remembering = (Aspects(valve.tag).command, *positions, _own_stiction(valve).position)
        resting |= dict.fromkeys(remembering, start[named(valve.tag)])
    return resting


def _pass_through(
    program: Program, part: Input | Output, signal: ca.SX, faulty: Faulty, *chain: type[kinds.FaultKind]
) -> None:
    for kind in chain:
        if (kind.name, part.tag) in faulty:
            kind(part.tag).act(program, part, signal)


def _own_stiction(valve: Input) -> kinds.Stiction:
    return kinds.Stiction((valve.tag, "by a disturbance"))
