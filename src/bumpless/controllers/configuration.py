"""A structure made ready for a run: its blocks, their shapes, their settings and where they start."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bumpless.controllers.block import Block, Initial, OperatorSetPoint, bounds_of
from bumpless.controllers.custom import Controller
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.initialisation.conformance import check_inputs, check_new_kinds
from bumpless.controllers.initialisation.spans import spans
from bumpless.controllers.initialisation.start import balanced_start, fixed_start_warnings
from bumpless.controllers.loop import Loop
from bumpless.controllers.loss import Loss, loss_of
from bumpless.controllers.memory import BlockMemory, variable_of
from bumpless.controllers.relations import Relation
from bumpless.controllers.structure import with_operator
from bumpless.engine.compiler.variables import Variable
from bumpless.model.aspects import SETPOINT, TARGET, signal_of
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant

Shape = tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class Configuration:
    plant: Plant
    blocks: tuple[Block, ...]
    shape: Shape
    settings: dict[Variable, float]
    """The blocks' tunings."""
    signals: dict[str, float]
    """Every signal at the operating point, the internal ones, set points and targets too."""
    start: dict[Variable, float]
    """The program variables at t = 0, if the run starts with this structure."""
    targets: dict[str, float]
    """By controlled signal, the operator's target unless the scenario changes it."""
    main_loops: dict[str, Loop]
    """By controlled signal, the loop whose set point is reported as that signal's."""
    warnings: dict[str, str]
    """By signal, why a run that starts with this structure leaves the operating point at once."""
    standby: tuple[Block, ...] = ()
    """The observers of the run's other structures. They run beside its `blocks`, and move nothing."""

    def idle(self, lost: Collection[str], manual: Collection[str]) -> set[str]:
        """The outputs of the blocks that cannot run with these sensors lost and these loops in manual."""
        if not lost and not manual:
            return set()
        loss = self.loss(lost)
        idle = {block.output for block in loss.blinded}
        idle |= {block.output for block in self.standby if not loss.blind.isdisjoint(block.inputs)}
        idle |= self.by_output.keys() & manual
        for block in reversed(self.blocks):  # a master whose slaves are all in manual has nothing to move
            readers = self.readers[block.output]
            is_needed = block.output in self.plant.signals or block.traits.keeps_watch
            if block.output in self.steered and readers and not is_needed and idle.issuperset(readers):
                idle.add(block.output)
        return idle

    def loss(self, lost: Collection[str]) -> Loss:
        """What the loss of these sensors does to the structure."""
        return _loss(self, frozenset(lost))

    @cached_property
    def by_output(self) -> dict[str, Block]:
        """The `standby` blocks too."""
        return {block.output: block for block in self.standby + self.blocks}

    @cached_property
    def memories(self) -> dict[str, BlockMemory]:
        """By each block's output, its variables."""
        return {output: block.variables for output, block in self.by_output.items()}

    @cached_property
    def steered(self) -> set[str]:
        """The signals that a loop or a controller writes, and those computed from them."""
        steered: set[str] = set()
        for block in self.blocks:
            if isinstance(block, Loop | Controller) or not steered.isdisjoint(block.inputs):
                steered.add(block.output)
        return steered

    @cached_property
    def interlocks(self) -> dict[Gate, Trip]:
        """Each interlock's two blocks."""
        trips = {block.output: block for block in self.blocks if isinstance(block, Trip)}
        return {block: trips[block.trip] for block in self.blocks if isinstance(block, Gate)}

    @cached_property
    def watched(self) -> set[str]:
        """The computed signals that the interlocks' conditions depend on."""
        return _watched(self.plant, self.blocks)

    def for_small_signals(self) -> tuple[Block, ...]:
        """What is linearised: a selector, say, is a formula for what it passes on at the start."""
        return tuple(
            block.for_small_signals(self.signals, self.steered)
            for block in self.blocks
            if not isinstance(block, OperatorSetPoint)
        )

    @cached_property
    def readers(self) -> dict[str, list[str]]:
        """By each block's output, the outputs of the blocks that read it."""
        readers: dict[str, list[str]] = {output: [] for output in self.by_output}
        for block in self.blocks:
            for name in readers.keys() & block.inputs:
                readers[name].append(block.output)
        return readers


@lru_cache(maxsize=256)
def _loss(configuration: Configuration, lost: frozenset[str]) -> Loss:
    return loss_of(configuration.plant, configuration.blocks, lost)


@lru_cache(maxsize=256)
def configure(
    plant: Plant,
    mode: str,
    period: float,
    structure: tuple[Block, ...],
    moved: tuple[tuple[str, float], ...] = (),
) -> Configuration:
    """`moved` are the signals, and the targets, that are not as at the mode's operating point."""
    blocks, point = with_operator(structure), {**plant.operating_point(mode), **dict(moved)}
    check_inputs(blocks)
    signals, targets, initials = _starting(plant, blocks, point)
    balanced = balanced_start(plant, blocks, point, signals)
    if balanced.outputs:
        signals, targets, initials = _starting(plant, blocks, {**point, **balanced.outputs})
    span, settings = spans(plant, blocks, signals), dict[Variable, float]()
    watched = _watched(plant, blocks)
    start = {variable_of(plant, name): value for name, value in signals.items() if name not in plant.signals}
    for block, initial in zip(blocks, initials, strict=True):
        settings |= block.tuning(plant, period) | block.variables.set_to(span=span.get(block.output, 0.0))
        settings |= block.variables.set_to(is_watched=block.output in watched)
        if not all(map(math.isfinite, (signals[block.output], *initial.memory.values()))):
            raise InputError(f"{block.describe()}: a formula has no finite value at the operating point")
        start |= initial.memory
    start |= settings

    loops = [block for block in blocks if isinstance(block, Loop)]
    by_preference = sorted(loops, key=lambda loop: isinstance(loop.setpoint, str))
    main_loops = {loop.cv: loop for loop in reversed(by_preference)}
    shape = tuple(block.untuned() for block in blocks)
    check_new_kinds(blocks, plant, period, signals, start)
    warnings = fixed_start_warnings(plant, blocks, point, signals, balanced.warnings) | balanced.warnings
    warnings |= {block.output: x.warning for block, x in zip(blocks, initials, strict=True) if x.warning}
    return Configuration(plant, blocks, shape, settings, signals, start, targets, main_loops, warnings)


def _watched(plant: Plant, blocks: tuple[Block, ...]) -> set[str]:
    """Valves and set points are not among them: a command is what it is, ramp and all."""
    read, watched = set[str](), set[str]()
    for block in reversed(blocks):
        is_command = block.output in plant.signals or block.output.endswith(SETPOINT)
        if isinstance(block, Relation) and block.output in read and not is_command:
            watched.add(block.output)
        if isinstance(block, Trip) or block.output in watched:
            read.update(block.inputs)
    return watched


def _starting(
    plant: Plant, blocks: tuple[Block, ...], point: Mapping[str, float]
) -> tuple[dict[str, float], dict[str, float], list[Initial]]:
    """The signals, the operator's targets and each block at t = 0."""
    loops = [block for block in blocks if isinstance(block, Loop)]
    signals = dict(point)
    stated = {loop.cv: loop.setpoint for loop in loops if isinstance(loop.setpoint, float)}
    read = dict.fromkeys(name for block in blocks for name in block.inputs if "." in name)
    controlled = dict.fromkeys([*(signal_of(name) for name in read), *(loop.cv for loop in loops)])
    targets: dict[str, float] = {}

    def aim(signal: str) -> None:
        if signal in controlled and signal not in targets and (signal in stated or signal in signals):
            target, setpoint = TARGET.of(signal), SETPOINT.of(signal)
            targets[signal] = stated[signal] if signal in stated else point.get(target, signals[signal])
            signals[target], signals[setpoint] = targets[signal], point.get(setpoint, targets[signal])

    for signal in controlled:
        aim(signal)
    initials = []
    for block in blocks:
        try:
            initial = block.initialise(signals)
        except KeyError as missing:
            if (name := missing.args[0]) == block.output:
                raise TypeError(
                    f"{type(block).__name__} writes a new signal, so it needs initialise"
                ) from None
            if name not in block.inputs:
                raise
            raise InputError(
                f"{block.output} is computed from {name}, which would itself start from {block.output}; "
                f"give the loop on {signal_of(name)} a number as its setpoint"
            ) from None
        if isinstance(block, Relation):
            low, high = bounds_of(plant, block.output, block.limits).values()
            output = min(max(initial.output, low), high)
            initial = Initial(output, {**initial.memory, block.variables.output: output}, initial.warning)
        signals[block.output] = initial.output
        initials.append(initial)
        aim(block.output)
    for at, block in enumerate(blocks):
        if isinstance(block, Loop) and block.commands:  # its schedule's signal is known only now
            initials[at] = block.initialise(signals)
    return signals, targets, initials
