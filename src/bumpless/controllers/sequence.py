"""Every structure that a run may use, as one sequence of blocks, of which each lane runs its own."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, Shape
from bumpless.controllers.loop import Loop
from bumpless.controllers.memory import TRACKING_PASSES_LEFT, variable_of
from bumpless.controllers.piecewise import clip
from bumpless.controllers.relations import Relation
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.aspects import TARGET
from bumpless.model.plant import Plant
from bumpless.model.signals import Input


class _Place(Variables):
    """By its number in the sequence."""

    is_active = declare()
    is_present = declare()
    """Its structure is in use, even if the block is in manual."""


class BlockSequence:
    """A block that every structure has, and that never goes to manual, runs in every lane without a flag."""

    def __init__(self, shapes: Collection[Shape], pausable: Collection[str]) -> None:
        """`pausable` are the outputs of the blocks that may go to manual."""
        ordered = sorted(shapes, key=repr)
        self.blocks, places = _merged(ordered)
        self._places = dict(zip(ordered, places, strict=True))
        self.optional = {
            at
            for at, block in enumerate(self.blocks)
            if block.output in pausable or any(at not in used for used in places)
        }
        self.overruling = {at for at, block in enumerate(self.blocks) if block.traits.overrules_manual}
        self._flags = lru_cache(maxsize=64)(self._find_flags)

    def ramped(self, plant: Plant, *, switches: bool) -> list[Variable]:
        """The variables that the operator or the switch may set ramping."""
        signals = [valve.tag for valve in plant.inputs]
        signals += [name for block in self.blocks for name in block.inputs if name.endswith(TARGET)]
        entering = self.blocks if switches else []
        variables = [variable_of(plant, name) for name in (*signals, *(block.output for block in entering))]
        variables += [variable for block in entering for variable in block.variables.ramped()]
        return list(dict.fromkeys(variables))

    def control(self, wiring: Wiring) -> None:
        """One control instant."""
        program = wiring.program
        forwards, backwards = range(len(self.blocks)), range(len(self.blocks))[::-1]

        def each(places: Iterable[int], action: Callable[[Block], None]) -> None:
            for at in places:
                with program.when(program[_Place(at).is_active] if at in self.optional else None):
                    action(self.blocks[at])

        if wiring.switches:
            passes = program[TRACKING_PASSES_LEFT]
            with program.when(passes):
                each(forwards, lambda block: block.refresh(wiring))
                with program.repeat(passes):
                    each(backwards, lambda block: block.back_calculate(wiring))
                    program.assign(passes, passes - 1)
        for at, block in enumerate(self.blocks):
            each([at], lambda block: _execute(block, wiring))
            if at in self.overruling:
                with program.when(program[_Place(at).is_present]):
                    block.overrule(wiring)
        each((at for at in forwards if self.blocks[at].commands), lambda block: block.note_commands(wiring))
        wiring.clear_reports()
        each(backwards, lambda block: block.report_windup(wiring))

    def activate(self, lane: Lane, structure: Configuration, running: Collection[str]) -> None:
        """Let a lane run the blocks of one structure that have these outputs, and no others."""
        lane.update(self._flags(structure, frozenset(running)))

    def _find_flags(self, structure: Configuration, running: frozenset[str]) -> dict[Variable, float]:
        places = self._places[structure.shape]
        active = {at for at in places if self.blocks[at].output in running}
        flags: dict[Variable, float] = {_Place(at).is_active: at in active for at in self.optional}
        return flags | {_Place(at).is_present: at in places for at in self.overruling}


def _execute(block: Block, wiring: Wiring) -> None:
    block.execute(wiring)
    valve, command = wiring.plant.signals.get(block.output), wiring.signal(block.output)
    if isinstance(valve, Input) and not isinstance(block, Loop | Relation):  # those have limits of their own
        wiring.program.assign(command, clip(command, valve.low, valve.high))


def _merged(structures: Sequence[Sequence[Block]]) -> tuple[list[Block], list[list[int]]]:
    """One sequence that holds each structure in its own order, and each one's places in it."""
    sequence: list[tuple[Block, set[int]]] = []
    for index, blocks in enumerate(structures):
        place = 0
        for block in blocks:
            shared = next((at for at in range(place, len(sequence)) if sequence[at][0] == block), None)
            if shared is None:
                sequence.insert(place, (block, set()))
            else:
                place = shared
            sequence[place][1].add(index)
            place += 1
    places = [[at for at, (_, users) in enumerate(sequence) if i in users] for i in range(len(structures))]
    return [block for block, _ in sequence], places
