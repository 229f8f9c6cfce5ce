"""The valves and sensors between controllers and plant: their equations, and how faults set them.

With its variables at their healthy values, each equation passes its signal through to the last bit.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import casadi as ca

from bumpless.engine.clock import SAMPLE, sample
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.sensors import derive, reading_number
from bumpless.model.aspects import COMMAND, HEALTHY
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.reconfig.faults import PreparedFault

Faulty = Collection[tuple[str, str]]
"""The (kind, target) of each fault that the program must be able to have."""


def read_sensors(program: Program, plant: Plant, faulty: Faulty) -> None:
    """Set each output's reading from its healthy one."""
    now = sample(program)
    for sensor in plant.outputs:
        tag, reading = sensor.tag, sensor.symbol
        program.assign(
            reading, derive(program, sensor, "") if sensor.derived else program.variable(HEALTHY.of(tag))
        )
        if ("gain", tag) in faulty:
            program.assign(reading, program.variable(f"{tag} gain", 1.0) * reading)
        if ("bias", tag) in faulty:
            program.assign(reading, reading + program.variable(f"{tag} bias"))
        if ("drift", tag) in faulty:
            drift = program.variable(f"{tag} drift per period") * now + program.variable(f"{tag} drift at 0")
            program.assign(reading, reading + drift)
        if ("noise", tag) in faulty:
            error = program.draw("normal", f"{tag} fault noise", reading_number(program, sensor))
            program.assign(reading, reading + program.variable(f"{tag} noise") * error)
        if ("sensor_loss", tag) in faulty:
            last = program.variable(f"{tag} last reading")
            live = now <= program.variable(f"{tag} live until", math.inf)
            program.assign([last, reading], [ca.if_else(live, reading, last)] * 2)


def move_valves(program: Program, plant: Plant, faulty: Faulty, sticking: Collection[str]) -> None:
    """Set each input from its command. `sticking` names those that the plant's own disturbances can stick."""
    for valve in plant.inputs:
        tag, last = valve.tag, valve.symbol
        signal = program.let(f"{tag} on its way", program.variable(COMMAND.of(tag)))
        if ("effectiveness", tag) in faulty:
            weakened = program.variable(f"{tag} effectiveness", 1.0) * signal
            program.assign(signal, ca.fmin(ca.fmax(weakened, valve.low), valve.high))
        if ("stiction", tag) in faulty:
            _stick(program, signal, f"{tag} stiction position", program.variable(f"{tag} stiction"))
        if tag in sticking:
            _stick(program, signal, f"{tag} sticking position", plant.sticking[tag])
        if ("slow", tag) in faulty:
            kept = program.variable(f"{tag} lag")
            program.assign(signal, kept * last + (1 - kept) * signal)
        if ("stuck", tag) in faulty:
            stuck = program.variable(f"{tag} stuck")
            program.assign(signal, ca.if_else(stuck, program.variable(f"{tag} stuck at"), signal))
        program.assign(last, signal)


def _stick(program: Program, signal: ca.SX, memory: str, band: ca.SX) -> None:
    accepted = program.variable(memory)
    program.assign([accepted, signal], [ca.if_else(ca.fabs(signal - accepted) <= band, accepted, signal)] * 2)


def valve_at_rest(tag: str, position: float) -> dict[str, float]:
    """The variables of a valve that has long been at a position."""
    names = (tag, COMMAND.of(tag), f"{tag} stiction position", f"{tag} sticking position")
    return dict.fromkeys(names, position)


def effectiveness(faults: Sequence[PreparedFault]) -> float:
    """The share of its command that reaches a valve with these faults."""
    return math.prod(_sizes(faults, "effectiveness"))


def set_faults(
    lane: Lane, plant: Plant, period: float, changed: PreparedFault, active: Sequence[PreparedFault]
) -> None:
    """Set a part's variables after a fault has begun or ended. `active` are all of its faults now."""
    tag, kind = changed.target, changed.kind
    sizes = _sizes(active, kind)
    same_kind = [fault for fault in active if fault.kind == kind]
    latest = same_kind[-1].size if same_kind else None
    match kind:
        case "effectiveness" | "gain":
            lane[f"{tag} {kind}"] = math.prod(sizes)
        case "bias":
            lane[f"{tag} bias"] = sum(sizes)
        case "noise":
            lane[f"{tag} noise"] = math.hypot(*sizes)
        case "stiction":
            lane[f"{tag} stiction"] = max(sizes, default=0.0)
        case "slow":
            lane[f"{tag} lag"] = math.exp(-period / sum(sizes)) if sum(sizes) else 0.0
        case "drift":
            lane[f"{tag} drift per period"] = sum(size * period for size in sizes)
            lane[f"{tag} drift at 0"] = -sum(
                (fault.size or 0.0) * period * fault.start for fault in same_kind
            )
        case "stuck":
            if latest is not None:
                lane[f"{tag} stuck at"] = latest
            elif not lane[f"{tag} stuck"]:
                lane[f"{tag} stuck at"] = lane[plant.find(tag, Input).position or tag]
            lane[f"{tag} stuck"] = bool(same_kind)
        case "sensor_loss" if latest is not None:
            lane.update({f"{tag} last reading": latest, f"{tag} live until": -1.0})
        case "sensor_loss":
            lane[f"{tag} live until"] = (
                min(lane[f"{tag} live until"], lane[SAMPLE]) if same_kind else math.inf
            )


def _sizes(faults: Sequence[PreparedFault], kind: str) -> list[float]:
    return [fault.size for fault in faults if fault.kind == kind and fault.size is not None]
