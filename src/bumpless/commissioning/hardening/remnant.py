"""What faults leave of a structure, and how other loops and stand-ins for the failed parts join it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bumpless.commissioning.stability import still_acting
from bumpless.commissioning.trial_set import TrialSet
from bumpless.controllers.block import Block, OperatorSetPoint, StatedBlock
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.loop import Loop
from bumpless.controllers.names import Names
from bumpless.controllers.relations import Formula, Relation, Selector
from bumpless.controllers.structure import Structure, internal_signals
from bumpless.design.synthesis.loop_closing import Design, LoopLaw
from bumpless.model.aspects import SETPOINT, TARGET, signal_of
from bumpless.model.plant import Plant
from bumpless.model.signals import Output
from bumpless.model.units import parse_time
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.reconfig.shared_targets import lines_of
from bumpless.reconfig.spares import Spare

Formulas = tuple[tuple[str, str], ...]
"""Set points and free valves, each with the formula that it follows."""


@dataclass(frozen=True)
class StandIns:
    """By each failed part that has one, the signal that takes its place; and what that needs."""

    names: Mapping[str, str] = field(default_factory=dict)
    spares: tuple[Spare, ...] = ()
    observers: tuple[Block, ...] = ()


class Remnant:
    """The nominal structure less what cannot work, with its loops divided into fixed ones and free ones.

    The search may retune, re-pair or drop the free loops. It knows each part by its nominal name, and the
    stand-ins take their places only in `structure`.
    """

    def __init__(self, trial_set: TrialSet, faults: Sequence[PreparedFault], stand_ins: StandIns) -> None:
        self.trial_set, self.faults, self.stand_ins = trial_set, faults, stand_ins
        self._plant, self._nominal = trial_set.plant, trial_set.configuration
        nominal, (lost, stuck) = self._nominal, failed_parts(self._plant, faults)
        self.lost = {x for x in lost if not stand_ins.names.keys() >= {*readings_lost(nominal, [x])}}
        self.stuck = stuck - stand_ins.names.keys()
        suspect = {tag for sensor in lost for tag in self._plant.sensors_behind[sensor]}
        self.unusable = {*suspect, *nominal.loss(lost).blind} - stand_ins.names.keys()
        """The sensors behind a lost computed reading are among them."""
        self.unusable -= nominal.by_output.keys() - nominal.loss(self.lost).blind
        self._stated = {x.output: x for x in nominal.blocks if not isinstance(x, OperatorSetPoint)}
        # Only a loop can move a bypass in place of its valve. Any other block goes out with the valve.
        unmoved = {tag for tag in stuck if tag in self.stuck or not isinstance(self._stated.get(tag), Loop)}
        self.idle = nominal.idle(self.lost, unmoved) & self._stated.keys()
        self.free = {loop.mv: loop for loop in _free_loops(nominal)}
        self.usual: Design = tuple(self._law(x) for x in self.free.values() if x.mv not in self.idle)
        self.blinded = [self._law(x) for x in self.free.values() if x.cv in self.unusable]
        loss, guarding = nominal.loss(self.lost), _guarding(nominal)
        self.fixed = {
            output: block if output in guarding else loss.bypassed(block)
            for output, block in self._stated.items()
            if output in guarding or (output not in self.idle and output not in self.free)
        }

    @cached_property
    def handles(self) -> list[str]:
        """What a free loop can move."""
        read = {name for x in self.fixed.values() if x.output not in self.idle for name in x.inputs}
        own = [x.tag for x in self._plant.inputs if not x.spare_of or x.tag in self.free]
        bypassed = {x for x in self.stand_ins.names if not isinstance(self.fixed.get(x), Loop)}
        valves = [x for x in own if x in bypassed or x not in {*self.fixed, *self.stuck}]
        return valves + [x for x in self.free if x in read and x not in self._plant.signals]

    @cached_property
    def sensors(self) -> list[str]:
        """What a free loop can control."""
        taken = {x.cv for x in self.fixed.values() if isinstance(x, Loop) and not isinstance(x.setpoint, str)}
        others = [x.tag for x in self._plant.outputs if not (x.derived or x.spare_of or x.tag in taken)]
        usual = [loop.cv for loop in self.free.values()]
        return [name for name in dict.fromkeys((*usual, *others)) if name not in self.unusable]

    def structure(self, design: Design, stated: Formulas) -> Structure:
        """The nominal structure with these free loops, as changes to it."""
        blocks = {output: block for output, block in self.fixed.items() if not isinstance(block, Loop)}
        for loop in (*(x for x in self.fixed.values() if isinstance(x, Loop)), *map(self._loop, design)):
            mv = self.stand_ins.names.get(loop.mv, loop.mv)
            blocks[mv] = loop.model_copy(update={"mv": mv})
        for output, formula in stated:
            blocks |= {block.output: block for block in self._following(blocks.get(output), output, formula)}
        blocks = self._without_unread(self._with_constants(blocks))
        renamed = self._renamed(list(blocks.values()))
        changed = [block for block in renamed.values() if block != self._stated.get(block.output)]
        trips = {x.output for x in self._stated.values() if isinstance(x, Trip)}
        return Structure(
            base=self.trial_set.name,
            drop=[output for output in self._stated if output not in renamed and output not in trips],
            loops=[block for block in changed if isinstance(block, Loop)],
            blocks=list(_as_stated([x for x in changed if not isinstance(x, Loop)], renamed)),
        )

    def _law(self, loop: Loop) -> LoopLaw:
        ti, td = (None if x is None else parse_time(x, self._plant.time_unit) for x in (loop.ti, loop.td))
        return LoopLaw(loop.cv, loop.mv, loop.kc, ti or math.inf, td or 0.0)

    def _loop(self, law: LoopLaw) -> Loop:
        old, unit = self.free.get(law.mv), self._plant.time_unit
        if old and law == self._law(old):
            return old
        ti, td = (f"{float(f'{x:.2g}'):g} {unit}" if 0 < x < math.inf else None for x in (law.ti, law.td))
        tuning = {"kc": float(f"{law.kc:.3g}"), "ti": ti, "td": td}
        if old and old.cv == law.cv:
            return old.replace(**tuning).in_round_figures(3)
        same_cv = next((x for x in self.free.values() if x.cv == law.cv), None)
        return Loop(
            cv=law.cv, mv=law.mv, limits=old and old.limits, setpoint=same_cv and same_cv.setpoint, **tuning
        )

    def _following(self, writer: Block | None, output: str, formula: str) -> Iterator[Block]:
        """A block such as a rate limit stays between the formula and the set point."""
        if writer is None:
            yield Formula(output=output, formula=formula)
        elif (target := TARGET.of(signal_of(output))) in writer.inputs:
            aim = f"{signal_of(output)}_aim"
            yield Formula(output=aim, formula=formula)
            yield writer.bind(_Renaming(self._plant, [*self._stated, aim], {target: aim}))

    def _with_constants(self, blocks: dict[str, Block]) -> dict[str, Block]:
        """A signal that has lost its loop, and that other blocks read, returns to its usual value."""
        read = {name for block in blocks.values() for name in block.inputs}
        orphans = [
            x for x in internal_signals(self._plant, self._stated.values()) if x in read - blocks.keys()
        ]
        usual = self._nominal.signals
        steered = (name for name in orphans if name in self._nominal.steered)
        return blocks | {name: Formula(output=name, formula=f"{usual[name]:.7g}") for name in steered}

    def _without_unread(self, blocks: dict[str, Block]) -> dict[str, Block]:
        only_shown = {output for output in self._stated if not self._nominal.readers[output]}
        while True:
            read = {name for block in blocks.values() for name in block.inputs}
            kept = {x: b for x, b in blocks.items() if x in read or x in only_shown or self._is_valve(x)}
            if len(kept) == len(blocks):
                return kept
            blocks = kept

    def _is_valve(self, name: str) -> bool:
        return name in self._plant.signals or name in self.stand_ins.names.values()

    def _renamed(self, blocks: list[Block]) -> dict[str, Block]:
        sensors = {
            x: new for x, new in self.stand_ins.names.items() if isinstance(self._plant.signals[x], Output)
        }
        if sensors:
            known = [*(block.output for block in blocks), *self._stated]
            blocks = [block.bind(_Renaming(self._plant, known, sensors)) for block in blocks]
        read = {name for block in blocks for name in block.inputs}
        return {x.output: x for x in (*blocks, *(x for x in self.stand_ins.observers if x.output in read))}


class _Renaming(Names):
    """Spells some names as others, and with them their set points and targets."""

    def __init__(self, plant: Plant, written: Collection[str], new: Mapping[str, str]) -> None:
        super().__init__(plant, [name for name in written if name not in plant.signals and "." not in name])
        self._new = new

    def readable(self, name: str) -> str:
        found = super().readable(name)
        return self._new.get(found, found)


def failed_parts(plant: Plant, faults: Sequence[PreparedFault]) -> tuple[set[str], set[str]]:
    """The sensors that no structure may read, and the valves that do not move."""
    sensors = {x.target for x in faults if isinstance(plant.signals[x.target], Output) and x.kind != "noise"}
    return sensors, {
        x.target for x in faults if x.kind == "stuck" or (x.kind, x.size) == ("effectiveness", 0)
    }


def readings_lost(nominal: Configuration, lost: Collection[str]) -> list[str]:
    """The plant's outputs that the structure reads, and that these sensors take with them."""
    read = dict.fromkeys(name for block in nominal.blocks for name in block.inputs)
    return [name for name in read if not nominal.plant.sensors_behind.get(name, frozenset()).isdisjoint(lost)]


def inventories(trial_set: TrialSet) -> list[str]:
    """The outputs that a stabilising loop holds between two trip limits, as it does a level."""
    loops = (block for block in trial_set.configuration.blocks if isinstance(block, Loop))
    held = {x.cv for x in loops} & {cv for cv, _ in trial_set.stabilising_pairs}
    return [
        limit.signal
        for limit in trial_set.plant.limits
        if limit.trips and math.isfinite(limit.high - limit.low) and limit.signal in held
    ]


def _free_loops(nominal: Configuration) -> list[Loop]:
    """Those that follow the operator or another free loop, and override none. Slaves come first."""
    overriding = {name for x in nominal.blocks if isinstance(x, Selector) for name in x.of[1:]}
    free: dict[str, Loop] = {}
    for loop in nominal.blocks:
        if isinstance(loop, Loop) and not isinstance(loop.setpoint, str) and loop.mv not in overriding:
            follows = SETPOINT.of(loop.cv) in free or SETPOINT.of(loop.cv) not in nominal.steered
            if follows and loop.cv not in nominal.steered:
                free[loop.mv] = loop
    return list(free.values())[::-1]


def _guarding(nominal: Configuration) -> set[str]:
    """The interlocks, what they watch, and the blocks that carry their trips on. None is ever dropped."""
    guarding = {block.output for block in nominal.interlocks}
    for block in nominal.blocks:
        if isinstance(block, Relation) and not guarding.isdisjoint(block.inputs):
            guarding.add(block.output)
    return guarding | nominal.watched | {block.output for block in nominal.interlocks.values()}


def _as_stated(changed: Sequence[Block], whole: Mapping[str, Block]) -> Iterator[StatedBlock]:
    """With an interlock in place of each of its changed parts."""
    for gate in (block for block in whole.values() if isinstance(block, Gate)):
        if isinstance(trip := whole[gate.trip], Trip) and (gate in changed or trip in changed):
            yield gate.stated(trip)
    yield from (block for block in changed if not isinstance(block, Gate | Trip))


def in_control(structure: Configuration, lost: Collection[str], stuck: Collection[str]) -> list[str]:
    """The quantities whose targets reach a valve that moves, each named by its own sensor if it has one."""
    stuck = {*stuck} - still_acting(structure, stuck, structure.idle(lost, ()))
    idle, lines = structure.idle(lost, stuck), lines_of(structure)
    reaching = {valve.tag for valve in structure.plant.inputs}
    for block in reversed(structure.blocks):
        if block.output in reaching and block.output not in idle:
            reaching.update(block.inputs)
    aimed = (
        signal_of(x)
        for block in structure.blocks
        for x in block.inputs
        if x.endswith(TARGET) and x in reaching
    )
    return list(dict.fromkeys(lines[name].sensor if name in lines else name for name in aimed))
