"""The structures worth trying once some parts have failed, the least new hardware first."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from bumpless.commissioning.trial_set import TrialSet
from bumpless.controllers import formulas
from bumpless.controllers.block import Block, OperatorSetPoint, StatedBlock
from bumpless.controllers.dcs.interlock import Interlock
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.loss import loss_of
from bumpless.controllers.relations import Formula, Relation
from bumpless.controllers.structure import Structure, internal_signals
from bumpless.design.measures.gains import Gains
from bumpless.design.structures.search import search_structures
from bumpless.design.structures.selection import EXTRA_PART_COST
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError, choose
from bumpless.model.signals import Output
from bumpless.reconfig.fault_kinds import PreparedFault
from bumpless.reconfig.spares import twins

Pair = tuple[str, str]
_FROM_EACH_SEARCH = 100
_MOST_LOOPS_ON_ANY_SENSOR = 3  # more would take the exact search too long


@dataclass(frozen=True)
class Alternative:
    """A pairing to try, with the sensors and valves that it needs and the present structure does not use."""

    pairs: tuple[Pair, ...]
    """(output, input) of the loops to tune."""
    new_hardware: tuple[str, ...]

    @property
    def cost(self) -> float:
        return EXTRA_PART_COST * len(self.new_hardware)


class Alternatives:
    """Proposes pairings for a structure that has these faults, and gives them their first tunings."""

    def __init__(self, trial_set: TrialSet, faults: Sequence[PreparedFault]) -> None:
        self._trial_set, self._plant, configuration = trial_set, trial_set.plant, trial_set.configuration
        lost = {fault.target for fault in faults if isinstance(self._plant.signals[fault.target], Output)}
        stuck = {fault.target for fault in faults if fault.kind == "stuck"}
        affected = {tag for tag, behind in self._plant.sensors_behind.items() if behind & lost}
        self._lost, self._stuck, self._unusable = lost, stuck, affected | stuck
        self._weakened = {
            f.target: f.size for f in faults if f.kind == "effectiveness" and f.size is not None
        }
        self._blocks = [block for block in configuration.blocks if not isinstance(block, OperatorSetPoint)]
        relations = (
            x for x in self._blocks if isinstance(x, Relation) and x.output not in configuration.steered
        )
        self._measured = set(internal_signals(self._plant, relations))
        """The signals that are computed from readings alone."""
        idle = configuration.idle(lost, stuck)
        self._idle_blocks = [block for block in self._blocks if block.output in idle]
        self._guarding = {gate.output for gate in configuration.interlocks}
        """The interlocks, and the blocks that carry their trips on. A faulty valve may still obey those."""
        for block in self._blocks:
            if isinstance(block, Relation) and not self._guarding.isdisjoint(block.inputs):
                self._guarding.add(block.output)
        self._stand_ins = {
            tag: spare
            for tag in sorted(
                affected & {x for logic in configuration.interlocks.values() for x in logic.inputs}
            )
            for spare in reversed(twins(self._plant, tag))
            if spare not in affected
        }
        """For each lost sensor that an interlock reads, the spare that it reads instead."""
        loss = configuration.loss(lost)
        self._selectors = [loss.bypassed(b) for b in self._blocks if b.output in loss.left_out.keys() - idle]
        """The selectors that still work, rewritten without the failed sensors."""
        self._working_loops = {
            (loop.cv, loop.mv): loop for loop in trial_set.loops if loop.output not in idle
        }
        self._installed = {name for block in self._blocks for name in (block.output, *block.inputs)}
        setpoints = {name for name in self._installed if name.endswith(SETPOINT)}
        self._installed -= setpoints - {block.output for block in self._blocks}

    def by_cost(self) -> list[list[Alternative]]:
        """The alternatives in groups of equal cost, the cheapest group first.

        They are small changes to the present loops, designs on any sensors, and designs on the plant's usual
        candidate signals. Within a group the three kinds alternate, since only the first few are tuned.
        """
        usual, working = self._trial_set.gains(), len(self._working_loops)
        loops = [block for block in self._blocks if isinstance(block, Loop)]
        held = {loop.cv for loop in loops if loop.mv in self._trial_set.stabilising}
        sensors = [output.tag for output in self._plant.outputs if output.tag not in held]
        fewest, most = max(1, working - 1), min(working, _MOST_LOOPS_ON_ANY_SENSOR)
        on_any = self._designs(self._trial_set.gains(outputs=sensors), range(fewest, most + 1), "ssd")
        on_usual = self._designs(usual, range(fewest, len(self._trial_set.loops) + 2), "cost")
        keeping_a_loop_first = sorted(on_usual, key=self._working_loops.keys().isdisjoint)
        sources = (self._small_changes(usual), on_any, keeping_a_loop_first)
        positions: dict[Alternative, int] = {}
        for source in sources:
            offered: Counter[float] = Counter()
            for pairs in source:
                names = [name for pair in sorted(pairs) for name in pair]
                needed = dict.fromkeys([*names, *self._stand_ins.values()])
                new = tuple(name for name in needed if name not in self._installed)
                alternative = Alternative(tuple(sorted(pairs)), new)
                if pairs and self._unusable.isdisjoint(names) and alternative not in positions:
                    positions[alternative] = offered[alternative.cost]
                    offered[alternative.cost] += 1
        ordered = sorted(positions, key=lambda each: (each.cost, positions[each]))
        return [list(tier) for _, tier in itertools.groupby(ordered, key=lambda each: each.cost)]

    def allows(self, structure: Structure) -> bool:
        """Whether it does without the stuck valves, and reads failed sensors only through selectors.

        A way round an interlock that another fault made necessary is not allowed for this one.
        """
        if self.unguarded(structure):
            return False
        blocks = self._resolved(structure)
        used = (name for block in blocks for name in (block.output, *block.inputs))
        return self._stuck.isdisjoint(used) and not loss_of(self._plant, blocks, self._lost).out_of_control

    def structure(self, alternative: Alternative) -> Structure | None:
        """Loops that stay keep their tunings, and new ones get SIMC settings. None if that fails."""
        trial_set = self._trial_set
        kept = [self._working_loops[pair] for pair in alternative.pairs if pair in self._working_loops]
        new = [pair for pair in alternative.pairs if pair not in self._working_loops]
        # Other blocks read such a signal, so its old loop stays until the new one replaces it.
        taken_over = {mv for _, mv in new if mv not in self._plant.signals and not mv.endswith(SETPOINT)}
        drop = [block.output for block in self._idle_blocks if block.output not in taken_over]
        drop += [loop.mv for pair, loop in self._working_loops.items() if pair not in alternative.pairs]
        drop = [output for output in drop if output not in self._guarding]
        interlocks = list(self._changed_interlocks(drop))
        drop += self._unread(drop, [*self._selectors, *interlocks], [cv for cv, _ in alternative.pairs])
        blocks = [*(block for block in self._selectors if block.output not in drop), *interlocks]
        structure = Structure(base=trial_set.name, drop=drop, loops=kept, blocks=blocks)
        try:
            if new:
                # A filter that nothing reads is refused, so a formula stands in for each loop to come.
                computed = [cv for cv, _ in new if cv not in self._plant.signals]
                readers = [Formula(output=f"{cv}_to_be_controlled", formula=cv) for cv in computed]
                tuned = trial_set.simc_tuned(new, structure.replace(blocks=[*blocks, *readers]))
                structure = structure.replace(loops=[*kept, *tuned.loops[-len(new) :]])
            self._resolved(structure)
        except BumplessError:
            return None
        return structure

    def _unread(
        self, dropped: Sequence[str], changed: Sequence[StatedBlock], controlled: Sequence[str]
    ) -> list[str]:
        """The filters, votes and the like that served only the dropped loops."""
        newer = {part.output: part for block in changed for part in block.parts()}
        read, unread = set(controlled), []
        for block in (newer.get(x.output, x) for x in reversed(self._blocks) if x.output not in dropped):
            if block.output in self._measured - read and not block.traits.may_go_unread:
                unread.append(block.output)
            else:
                read.update(block.inputs)
        return unread

    def _changed_interlocks(self, dropped: Sequence[str]) -> Iterator[Interlock]:
        """An interlock stays. It reads spares for lost sensors, and may pass on its nominal value."""
        configuration = self._trial_set.configuration
        for gate, logic in configuration.interlocks.items():
            changes = {
                key: formulas.renamed(text, self._sensor_for)
                for key, text in (("when", logic.when), ("reset", logic.reset))
                if text and not self._stand_ins.keys().isdisjoint(formulas.names_in(text))
            }
            if not set(gate.inputs).isdisjoint(dropped):
                changes["of"] = repr(configuration.signals[gate.output])
            if changes:
                yield gate.stated(logic).replace(**changes)

    def _sensor_for(self, name: str) -> str:
        known = {each.casefold(): each for each in self._trial_set.configuration.signals}
        tag = known[choose("signal", name, known)]
        return self._stand_ins.get(tag, tag)

    def unguarded(self, structure: Structure) -> list[str]:
        """The valves that it brings in, if it leaves a valve with an interlock without a loop."""
        blocks = self._resolved(structure)
        replaced = any(isinstance(x, Interlock) and not formulas.names_in(x.of) for x in structure.blocks)
        new = (block.output for block in blocks if block.output not in self._installed)
        return [tag for tag in new if replaced and tag in self._plant.signals]

    def _resolved(self, structure: Structure) -> tuple[Block, ...]:
        return resolve_structure(self._plant, "$", self._trial_set.campaign.structures | {"$": structure})

    def _small_changes(self, gains: Gains | None) -> Iterator[list[Pair]]:
        """The working loops, whole or less one; then a new partner for each lost loop (Luppi et al.)."""
        working = list(self._working_loops)
        yield working
        for pair in working:
            yield [other for other in working if other != pair]
        running = [block for block in self._blocks if block not in self._idle_blocks]
        busy = {block.output for block in running} - self._measured
        busy |= {block.cv for block in running if isinstance(block, Loop)}
        outputs = gains.outputs if gains else [output.tag for output in self._plant.outputs]
        inputs = gains.inputs if gains else [valve.tag for valve in self._plant.inputs]
        reassignable = {name for pair in working for name in pair}
        for loop in self._idle_blocks:
            if isinstance(loop, Loop):
                others = [(loop.cv, mv) for mv in (*twins(self._plant, loop.mv)[1:], *inputs)]
                others += [(cv, loop.mv) for cv in (*twins(self._plant, loop.cv)[1:], *outputs)]
                for pair in others:
                    if busy.intersection(pair) <= reassignable:
                        yield [*(other for other in working if not set(other) & set(pair)), pair]

    def _designs(self, gains: Gains | None, sizes: range, rank: str) -> Iterator[Sequence[Pair]]:
        """Whole structures from the steady-state gains, which hold only while the stabilising loops do."""
        if gains is None or any(block.output in self._trial_set.stabilising for block in self._idle_blocks):
            return
        names = {*gains.outputs, *gains.inputs}
        nominal = [(loop.cv, loop.mv) for loop in self._trial_set.loops if names >= {loop.cv, loop.mv}]
        guarded = {limit.signal for limit in self._plant.limits if limit.trips}
        weakened = {tag: share for tag, share in self._weakened.items() if tag in names - self._unusable}
        for size in sizes:
            with suppress(BumplessError):
                ranking = search_structures(
                    gains,
                    size,
                    require=[cv for cv, _ in nominal if cv in guarded - self._unusable],
                    failed=sorted(self._unusable & names),
                    effectiveness=weakened,
                    nominal=nominal or None,
                    screen="eigenvalues",
                    rank=rank,
                    trade_off="none",
                    top=_FROM_EACH_SEARCH,
                )
                yield from (candidate.pairs for candidate in ranking.candidates)
