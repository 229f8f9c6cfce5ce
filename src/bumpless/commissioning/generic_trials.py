"""The trials of a plant that brings none: a step in each disturbance and set point, and how long to wait."""

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache

from bumpless.commissioning.campaign import Situation
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.dcs.compensators import DeadTime
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.structure import STABILISING
from bumpless.design.dynamics.closed_loop import steady_state
from bumpless.design.dynamics.linear import model_at
from bumpless.design.dynamics.resting.saturation import usual_rest
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError, SimulationError
from bumpless.model.plant import Plant
from bumpless.model.units import parse_time
from bumpless.reconfig.shared_targets import lines_of, operated, sharing_target
from bumpless.results.wording import quantity
from bumpless.scenarios.changes import Disturbance, SetPoint
from bumpless.simulation.preparation import PreparedRun

MOST_PERIODS = 900_000  # rounded up, it is still within the limit on records
_SETTLING_TIMES, _DEAD_TIMES = 8, 4
_DOWN = " down"
AT_REST = "at rest"
"""The name of the trial in which nothing happens."""


def signal_scale(plant: Plant, tag: str) -> float:
    """The plant's scale for a signal, or else a tenth of its nominal value."""
    return plant.signals[tag].scale or abs(plant.operating_point()[tag]) / 10 or 1.0


def settling_time(at_rest: PreparedRun, structures: Iterable[tuple[Block, ...]]) -> float:
    """Long enough for the plant alone and under each structure, so that candidates can be compared."""
    plant, period, structures = at_rest.plant, at_rest.timing.period, list(structures)
    conditions = plant, at_rest.mode, period, tuple(at_rest.parameters.items())
    slowest = _slowest(*conditions, resolve_structure(plant, STABILISING), trim=True)
    for blocks in structures:
        with suppress(BumplessError):  # the verdict says that it has no steady state
            slowest = max(slowest, _slowest(*conditions, blocks, trim=False))
    waiting = max(dead_time(at_rest, blocks, in_series=True) for blocks in structures)
    needed = _SETTLING_TIMES * slowest + _DEAD_TIMES * waiting + at_rest.diagnosis.delay * period
    return float(f"{min(needed, MOST_PERIODS * period):.2g}")


@lru_cache(maxsize=256)
def _slowest(
    plant: Plant,
    mode: str,
    period: float,
    parameters: tuple[tuple[str, float], ...],
    blocks: tuple[Block, ...],
    *,
    trim: bool,
) -> float:
    """The longest time constant. Integrators have none: a trial is lengthened while one of them ramps."""
    stated = tuple(block for block in blocks if not isinstance(block, OperatorSetPoint))
    with warnings.catch_warnings(action="ignore"):
        try:
            steady, _ = usual_rest(plant, stated, mode, period, frozenset(parameters))
        except SimulationError:  # it may need a candidate's loops to come to rest
            if not trim:
                raise
            steady = steady_state(plant, stated, mode, period, trim=True)
    rates = abs(model_at(steady).eigenvalues.real)
    return float(1 / rates[rates > 0].min(initial=0.01 / period))


def dead_time(run: PreparedRun, blocks: Iterable[Block], *, in_series: bool) -> float:
    """The longest dead time of the plant and the blocks; or the longest that they could make in series."""
    plant = run.plant
    times = [max((each.time for each in plant.dead_times), default=0.0)]
    times += [time for _, time in plant.delays_at(run.start.values)]
    times += [parse_time(block.time, plant.time_unit) for block in blocks if isinstance(block, DeadTime)]
    if not in_series:
        return max(times)
    return sum(times) + 2 * max((output.analyser_period or 0.0 for output in plant.outputs), default=0.0)


def generic_situations(
    at_rest: PreparedRun, loops: Iterable[Loop], duration: float, at: float
) -> tuple[list[Situation], list[str]]:
    """Steps in the disturbances and in these loops' set points, and warnings. With limits, both ways."""
    plant, situations, notes = at_rest.plant, list[Situation](), list[str]()
    loops = list(loops)
    for sign, suffix in ((1, ""), (-1, _DOWN)) if plant.limits else ((1, ""),):
        for tag, value in _loads(at_rest, sign, notes):
            step = Disturbance(name=tag, at=at, value=value)
            situations.append(Situation(name=tag + suffix, duration=duration, disturbances=[step]))
        for tag, change in dict(_setpoint_changes(at_rest, loops, sign, notes)).items():
            move = SetPoint(signal=tag, at=at, change=change)
            situations.append(Situation(name=SETPOINT.of(tag) + suffix, duration=duration, setpoints=[move]))
    return situations or [Situation(name=AT_REST, duration=duration)], list(dict.fromkeys(notes))


def _loads(at_rest: PreparedRun, sign: int, notes: list[str]) -> Iterator[tuple[str, float]]:
    for load in at_rest.plant.disturbances:
        size, usual = signal_scale(at_rest.plant, load.tag), at_rest.start.point[load.tag]
        value = min(max(usual + sign * size, load.low), load.high)
        if load.switched_on is not None:
            if sign > 0:
                yield load.tag, load.switched_on
        elif sign > 0 or value != usual:
            if load.scale is None:
                step = quantity(size, load.unit)
                notes.append(f"{load.tag} has no scale, so its step of {step} is a guess; give it a scale")
            yield load.tag, value


def _setpoint_changes(
    at_rest: PreparedRun, loops: Iterable[Loop], sign: int, notes: list[str]
) -> Iterator[tuple[str, float]]:
    plant, structure = at_rest.plant, at_rest.switches[0].configuration
    for signal in (loop.cv for loop in loops if loop.cv in operated(structure.blocks)):
        line = lines_of(structure).get(signal)
        if signal in plant.signals and not line:  # a valve's position
            yield signal, sign * signal_scale(plant, signal)
        elif line and line.slope:
            size = signal_scale(plant, line.sensor)
            aim = (structure.targets[signal] - line.offset) / line.slope
            room = _room(plant, line.sensor, aim, sign)
            if size >= room or plant.signals[line.sensor].scale is None:
                size = min(size, room / 2)  # no loop could follow a set point beyond a limit and pass
            is_shared = signal not in plant.signals and signal in sharing_target([structure], line.sensor)
            yield line.sensor if is_shared else signal, sign * size * line.slope
        else:
            notes.append(f"no default trial moves the set point of {signal}; add one to the scenarios")


def _room(plant: Plant, tag: str, value: float, sign: int) -> float:
    """The distance in one direction to the signal's nearest trip limit."""
    ends = (x.high if sign > 0 else x.low for x in plant.limits if x.signal == tag and x.trips)
    return min((room for end in ends if (room := sign * (end - value)) > 0), default=math.inf)
