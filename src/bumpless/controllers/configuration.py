"""A structure made ready for a run: its blocks, their shapes, their settings and where they start."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.custom import Controller
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import SETPOINT, TARGET
from bumpless.controllers.start import balanced_outputs
from bumpless.controllers.structure import with_operator
from bumpless.controllers.wiring import memory_of, variable_of
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant

Shape = tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class Configuration:
    plant: Plant
    blocks: tuple[Block, ...]
    shape: Shape
    settings: tuple[dict[str, float], ...]
    """For each block, its tunings by program variable."""
    signals: dict[str, float]
    """Every signal at the operating point, the internal ones, set points and targets too."""
    start: dict[str, float]
    """The program variables at t = 0, if the run starts with this structure."""
    targets: dict[str, float]
    """By controlled signal, the operator's target unless the scenario changes it."""
    main_loops: dict[str, Loop]
    """By controlled signal, the loop whose set point is reported as that signal's."""

    def idle(self, lost: Collection[str], manual: Collection[str]) -> set[str]:
        """The outputs of the blocks that cannot run with these sensors lost and these loops in manual."""
        if not lost and not manual:
            return set()
        blind = {tag for tag, behind in self.plant.sensors_behind.items() if not behind.isdisjoint(lost)}
        idle = set()
        for block in self.blocks:
            if not blind.isdisjoint(block.inputs):
                idle.add(block.output)
                if not block._holds_when_blind:
                    blind.add(block.output)
            elif block.output in manual:
                idle.add(block.output)
        steered: set[str] = set()
        for block in self.blocks:
            if isinstance(block, Loop | Controller) or not steered.isdisjoint(block.inputs):
                steered.add(block.output)
        for block in reversed(self.blocks):  # a master whose slaves are all in manual has nothing to move
            readers = self.readers[block.output]
            moves_valve = block.output in self.plant.signals
            if block.output in steered and readers and not moves_valve and idle.issuperset(readers):
                idle.add(block.output)
        return idle

    @cached_property
    def readers(self) -> dict[str, list[str]]:
        """By each block's output, the outputs of the blocks that read it."""
        readers: dict[str, list[str]] = {block.output: [] for block in self.blocks}
        for block in self.blocks:
            for name in readers.keys() & block.inputs:
                readers[name].append(block.output)
        return readers


@lru_cache(maxsize=256)
def configure(plant: Plant, mode: str, period: float, structure: tuple[Block, ...]) -> Configuration:
    blocks, point = with_operator(structure), plant.operating_point(mode)
    signals, targets, memory = _starting(blocks, point)
    if balanced := balanced_outputs(plant, blocks, point, signals):
        signals, targets, memory = _starting(blocks, {**point, **balanced})
    settings = tuple(_variables(block, block._settings(plant, period)) for block in blocks)
    start = {variable_of(plant, name): value for name, value in signals.items() if name not in plant.signals}
    for block, tunings, remembered in zip(blocks, settings, memory, strict=True):
        if not all(map(math.isfinite, (signals[block.output], *remembered.values()))):
            raise InputError(f"{block.describe()}: a formula has no finite value at the operating point")
        start |= tunings | _variables(block, remembered)

    loops = [block for block in blocks if isinstance(block, Loop)]
    by_preference = sorted(loops, key=lambda loop: isinstance(loop.setpoint, str))
    main_loops = {loop.cv: loop for loop in reversed(by_preference)}
    shape = tuple(block._shape() for block in blocks)
    return Configuration(plant, blocks, shape, settings, signals, start, targets, main_loops)


def _variables(block: Block, values: Mapping[str, float]) -> dict[str, float]:
    return {memory_of(block, name): value for name, value in values.items()}


def _starting(
    blocks: tuple[Block, ...], point: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float], list[dict[str, float]]]:
    """The signals, the operator's targets and each block's memory at t = 0."""
    loops = [block for block in blocks if isinstance(block, Loop)]
    signals = dict(point)
    stated = {loop.cv: loop.setpoint for loop in loops if isinstance(loop.setpoint, float)}
    read = dict.fromkeys(name for block in blocks for name in block.inputs if "." in name)
    controlled = dict.fromkeys([*(name.partition(".")[0] for name in read), *(loop.cv for loop in loops)])
    targets: dict[str, float] = {}

    def aim(signal: str) -> None:
        if signal in controlled and signal not in targets and (signal in stated or signal in signals):
            targets[signal] = stated[signal] if signal in stated else signals[signal]
            signals[signal + TARGET] = signals[signal + SETPOINT] = targets[signal]

    for signal in controlled:
        aim(signal)
    memory = []
    for block in blocks:
        signals[block.output], remembered = block._start(signals)
        memory.append(remembered)
        aim(block.output)
    return signals, targets, memory
