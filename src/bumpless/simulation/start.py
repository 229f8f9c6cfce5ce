"""Where a run starts: at the operating point, at rest under its own parameters, or at given states."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, configure
from bumpless.controllers.loop import Loop, LoopMemory
from bumpless.controllers.memory import variable_of
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.integrators.history import MAX_DELAY_PERIODS, capacity_for
from bumpless.engine.signals import Aspects, named, unnamed
from bumpless.model.aspects import TARGET
from bumpless.model.errors import InputError, SimulationError
from bumpless.model.plant import Plant

Values = tuple[tuple[str, float], ...]


@dataclass(frozen=True, eq=False)
class Start:
    plant: Plant
    point: Mapping[str, float]
    """The run's operating point: what its metrics count from, and where released valves return to."""
    values: Mapping[str, float]
    """Every signal at t = 0."""
    moved: Values = ()
    """What `configure` must know of an operating point that is not the mode's."""
    configuration: Configuration | None = None
    """The first structure, if it does not start as it would at `point`."""
    memory: Mapping[str, float] = field(default_factory=dict)
    """By a variable's text, the states of that structure's blocks at rest."""

    @cached_property
    def variables(self) -> dict[Variable, float]:
        """The plant's own, at t = 0."""
        plant, point, values = self.plant, self.point, self.values
        start = {named(tag): value for tag, value in values.items()}
        start |= {Aspects(part.tag).nominal: point[part.tag] for part in (*plant.outputs, *plant.inputs)}
        start |= {Aspects(output.tag).target: point[output.tag] for output in plant.outputs}
        start |= {unnamed(delay): values[delay.source] for delay in plant.dead_times}
        start |= {
            unnamed(delay): past
            for delay, (past, _) in zip(plant.delays, plant.delays_at(values), strict=True)
        }
        return start | dict(zip(map(unnamed, plant.roots), plant.roots_at(values), strict=True))

    def history(self, period: float) -> int:
        """The room that its delayed expressions need."""
        times = [time for _, time in self.plant.delays_at(self.values)]
        for time in (time for time in times if not 0 <= time <= MAX_DELAY_PERIODS * period):
            remedy = "choose a longer period" if time > 0 else "check the parameters that it is computed from"
            raise InputError(
                f"a delay of {time:g} {self.plant.time_unit} is not between 0 and {MAX_DELAY_PERIODS:,} "
                f"periods; {remedy}"
            )
        return int(capacity_for(max(times) / period + 1)) if times else 0


@lru_cache(maxsize=64)
def usual_start(plant: Plant, mode: str, parameters: Values) -> Start:
    point = plant.operating_point(mode)
    return Start(plant, point, {**point, **dict(parameters)})


@lru_cache(maxsize=64)
def steady_start(
    plant: Plant, mode: str, parameters: Values, period: float, blocks: tuple[Block, ...]
) -> Start:
    """At rest with the structure's loops closed, on the set points that they would have had anyway."""
    from bumpless.design.dynamics.closed_loop import in_service
    from bumpless.design.dynamics.resting.design_point import design_point

    try:
        steady = design_point(plant, blocks, mode, period, parameters=dict(parameters))
    except SimulationError as error:
        raise InputError(str(error)) from None
    usual, serving = configure(plant, mode, period, blocks), in_service(plant, steady.blocks, steady.held)
    point = {tag: steady.point.get(tag, value) for tag, value in plant.operating_point(mode).items()}
    moved = (*point.items(), *((TARGET.of(signal), target) for signal, target in usual.targets.items()))
    outputs = {block.output: steady.point[block.output] for block in serving}
    first = configure(plant, mode, period, blocks, (*moved, *outputs.items()))
    start = first.start | {variable_of(plant, name): value for name, value in outputs.items()}
    start |= {x.variables.output: outputs[x.output] for x in first.blocks if x.output in outputs}
    states = (
        name for x in serving for part in steady.parts[x.output] for name in getattr(part, "states", ())
    )
    memory = {name: steady.point[name] for name in (*states, *map(str, _integrals(serving)))}
    warnings = {x: f"the run does not start at rest: {text}" for x, text in steady.overridden.items()}
    return Start(plant, point, point, moved, replace(first, start=start, warnings=warnings), memory)


def with_initial(
    start: Start, initial: Mapping[str, float], mode: str, period: float, blocks: tuple[Block, ...]
) -> Start:
    """From these states. Blocks start from the readings, with their targets and integrals unchanged."""
    values = start.plant.with_outputs({**start.values, **initial})
    for tag in (tag for tag, value in values.items() if not math.isfinite(value)):
        raise InputError(f"{tag} has no finite value at these states; choose others")
    usual = start.configuration or configure(start.plant, mode, period, blocks)
    targets = ((TARGET.of(signal), target) for signal, target in usual.targets.items())
    first = configure(start.plant, mode, period, blocks, (*values.items(), *targets))
    biases = {x: start.memory.get(str(x), usual.start[x]) for x in _integrals(blocks)}
    first = replace(first, start=first.start | biases, warnings=usual.warnings)
    return Start(start.plant, start.point, values, start.moved, first)


def _integrals(blocks: Iterable[Block]) -> list[Variable]:
    """That of a proportional loop is no state, but its bias, which must not follow the start."""
    return [LoopMemory(block.identity).integral for block in blocks if isinstance(block, Loop)]
