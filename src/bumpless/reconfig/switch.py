"""The bumpless switch, after Luppi et al. (2014), section 2.5.

Python decides here which blocks enter and leave. The blocks then take over inside the kernel, where
they have the readings of that very instant.
"""

from __future__ import annotations

from dataclasses import dataclass

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Relation
from bumpless.controllers.wiring import (
    CHANGED,
    FREE,
    INCOMING,
    JUMPED,
    SWITCHING,
    TRACKING_PASSES,
    UNSENT,
    UNUSED,
    WAS_RUNNING,
    active_flag,
    left_out_flag,
    memory_of,
    variable_of,
)
from bumpless.engine.clock import hold, ramp
from bumpless.model.aspects import COMMAND, SETPOINT, TARGET
from bumpless.model.signals import Input
from bumpless.reconfig.control_room import ANOTHER_BLOCK, ControlRoom
from bumpless.reconfig.entries import Agenda


@dataclass(frozen=True)
class SwitchPolicy:
    ramp_periods: int
    returns_released_valves: bool


class Switchboard:
    """Which blocks of one run are in automatic."""

    def __init__(self, agenda: Agenda, room: ControlRoom, policy: SwitchPolicy, first: Configuration) -> None:
        self._agenda, self._lane, self._room, self._policy = agenda, agenda.lane, room, policy
        self.configuration = first
        self.lost: set[str] = set()
        """The sensors that are known to be lost."""
        self.manual: set[str] = set()
        """The outputs that the operator has taken over."""
        self.operated: set[str] = set()
        """The signals whose target the operator is setting."""
        self._known_effectiveness: dict[str, float] = {}
        self._released: set[str] = set()
        self._running = {block.output: block for block in first.blocks}
        self._left_out: dict[str, frozenset[str]] = {}
        """By the output of each running selector, the inputs that it does without."""
        self._left_out_earlier = (-1, self._left_out)
        """An instant, and the same as it was before that instant's events."""
        self._lane.update(first.start)
        for signal, text in first.warnings.items():
            agenda.log("warning", signal, text)
        self._show(first)

    def switch_to(self, new: Configuration) -> None:
        """Change structure at this instant, with every command continuous."""
        old, self.configuration = self.configuration, new
        driven = {block.output for block in new.blocks}
        released = {block.output for block in old.blocks if block.output in new.plant.signals} - driven
        self._released = (self._released | released) - driven
        for settings in new.settings:
            self._lane.update(settings)
        retargeted = self._retarget(old, new)
        self._run_what_can(new, changed=retargeted)
        for valve in released:
            self._return_to_nominal(valve)

    def update_modes(self) -> None:
        """Put loops into manual or automatic, after `lost` or `manual` has changed."""
        before, left_out = set(self._running), self._left_out
        self._run_what_can(self.configuration, changed=set())
        for output in sorted(before.symmetric_difference(self._running)):
            mode = "manual" if output in before else "automatic"
            self._agenda.log(mode, output, f"the loop on {output} goes to {mode}")
        for output in self._running:
            then, now = (each.get(output, frozenset()) for each in (left_out, self._left_out))
            for name in sorted(now - then):
                self._agenda.log("selector", output, f"the selector of {output} leaves out {name}")
            for name in sorted(then - now):
                self._agenda.log("selector", output, f"the selector of {output} takes {name} back")

    def know_effectiveness(self, valve: str, share: float) -> None:
        """From now on, make up for this share when the valve is returned to nominal."""
        if share != self._known_effectiveness.get(valve, 1.0):
            self._known_effectiveness[valve] = share
            if valve in self._released:
                self._return_to_nominal(valve)

    def _run_what_can(self, configuration: Configuration, changed: set[str]) -> None:
        lane, plant = self._lane, configuration.plant
        idle = configuration.idle(self.lost, self.manual)
        before, self._running = (
            self._running,
            {b.output: b for b in configuration.blocks if b.output not in idle},
        )
        lane.update({output + UNSENT: 0.0 for output in before})
        jumped = self._leave_out_lost(configuration)
        fresh: set[str] = set()  # the outputs of incoming loops, and of the blocks that come in with them
        for output, block in self._running.items():
            entering = _how_it_enters(block, before.get(output), changed)
            if not self._is_incoming(block):
                lane.update({memory_of(block, WAS_RUNNING): entering != INCOMING})
            if entering and isinstance(block, Relation) and not fresh.isdisjoint(block.inputs):
                entering = INCOMING  # so that the loop starts from an output that fits the new formula
                fresh.add(output)
            elif entering == INCOMING and isinstance(block, Loop) and output not in plant.signals:
                fresh.add(output)
            if not entering and (output in jumped or not jumped.isdisjoint(block.inputs)):
                if isinstance(block, Relation) and output not in plant.signals:
                    jumped.add(output)  # a measurement is put right at once, and its readers bridge the jump
                else:
                    entering = JUMPED if isinstance(block, Loop) else CHANGED
            if entering:
                changed = changed if block._bridges else changed | {output}
                self._enter(block, entering)
        if SWITCHING in lane and lane[SWITCHING] > 0:
            self._free_signals(configuration)
        self._show(configuration)

    def _leave_out_lost(self, configuration: Configuration) -> set[str]:
        """Tell the selectors what to do without; returns the outputs of those for which that changes."""
        before, left_out = self._left_out, configuration.loss(self.lost).left_out if self.lost else {}
        if self._left_out_earlier[0] != self._agenda.now:
            self._left_out_earlier = (self._agenda.now, before)
        self._left_out = {output: names for output, names in left_out.items() if output in self._running}
        for output, block in self._running.items():
            names = self._left_out.get(output, ())
            self._lane.update({left_out_flag(block, name): name in names for name in block._overrides})
        return {output for output in self._running if before.get(output) != self._left_out.get(output)}

    def _is_incoming(self, block: Block) -> bool:
        flag = memory_of(block, "entering")
        return flag in self._lane and self._lane[flag] == INCOMING

    def _enter(self, block: Block, entering: float) -> None:
        lane, flag = self._lane, memory_of(block, "entering")
        if flag in lane:
            lane[flag] = max(lane[flag], entering)  # two switches may fall on one instant
            fading = memory_of(block, "bridge" if entering == JUMPED else "offset")
            ramp(lane, fading, 0.0, max(1, self._policy.ramp_periods))
        lane[SWITCHING] = max(lane[SWITCHING], 1.0)
        hold(lane, variable_of(self.configuration.plant, block.output))

    def _free_signals(self, configuration: Configuration) -> None:
        """Tell the kernel which signals between incoming blocks may start wherever the valves need them."""
        lane, free, left_out = self._lane, set[str](), self._left_out_earlier[1]
        incoming = {output for output, block in self._running.items() if self._is_incoming(block)}
        for block in configuration.blocks:
            output = block.output
            readers = [reader for reader in configuration.readers[output] if reader in self._running]
            relying = [reader for reader in readers if output not in left_out.get(reader, ())]
            unused = output not in configuration.plant.signals and incoming.issuperset((output, *relying))
            passes_back = not isinstance(block, Loop) and not free.isdisjoint(block.inputs)
            # Readers that have loops of their own, as ratio stations do, leave a shared signal where it is.
            others = {name for reader in readers for name in self._running[reader].inputs} - {output}
            is_the_lever = len(readers) == 1 or (readers and others.isdisjoint(configuration.steered))
            if unused and (isinstance(block, Loop) or (passes_back and is_the_lever)):
                free.add(output)
            if passes_back or (output in free and not output.endswith(SETPOINT)):
                lane[SWITCHING] = TRACKING_PASSES
            lane.update({output + UNUSED: unused, output + FREE: output in free})

    def _retarget(self, old: Configuration, new: Configuration) -> set[str]:
        """Set the operator's targets for the new structure; returns the set points that thereby step."""
        lane, stepped = self._lane, set()
        mastered = {block.output for block in old.blocks if not isinstance(block, OperatorSetPoint)}
        freed = {block.output for block in new.blocks if isinstance(block, OperatorSetPoint)} & mastered
        for signal, target in new.targets.items():
            if SETPOINT.of(signal) in freed and not self._policy.returns_released_valves:
                lane[TARGET.of(signal)] = lane[SETPOINT.of(signal)]
            elif signal not in self.operated and target != old.targets.get(signal):
                lane.update({TARGET.of(signal): target})
                stepped |= {SETPOINT.of(signal), TARGET.of(signal)}
        return stepped | freed

    def _return_to_nominal(self, tag: str) -> None:
        if self._policy.returns_released_valves and tag not in self.manual:
            valve, nominal = self.configuration.plant.find(tag, Input), self.configuration.signals[tag]
            command = nominal / (self._known_effectiveness.get(tag, 1.0) or 1.0)
            command = min(max(command, valve.low), valve.high)
            ramp(self._lane, COMMAND.of(tag), command, max(1, self._policy.ramp_periods))

    def _show(self, configuration: Configuration) -> None:
        """Tell the kernel which blocks run, and whose set points it records."""
        room, lane = self._room, self._lane
        blocks = dict(zip(room.places[configuration.shape], configuration.blocks, strict=True))
        for place in room.optional:
            lane[active_flag(place)] = place in blocks and blocks[place].output in self._running
        operators = {name for block in configuration.blocks for name in block.inputs if name.endswith(TARGET)}
        for signal, loops in room.loops.items():
            loop = configuration.main_loops.get(signal)
            automatic, aiming = f"{signal} loop in automatic", f"{signal} loop with the target"
            index = (
                -1
                if loop is None
                else [(each.mv, each._demand) for each in loops].index((loop.mv, loop._demand))
            )
            lane[automatic] = index if loop is not None and loop.output in self._running else -1
            if loop is None and TARGET.of(signal) in operators:
                lane[automatic], lane[aiming] = ANOTHER_BLOCK, -1
            elif loop is not None:
                lane[aiming] = -1 if TARGET.of(signal) in operators else index
            elif lane[aiming] >= 0:  # a law of the plant's own signals stays the target without its loop
                law = formulas.names_in(loops[int(lane[aiming])]._demand)
                if not all(name in configuration.plant.signals for name in law):
                    lane[aiming] = -1


def _how_it_enters(block: Block, previous: Block | None, stepped: set[str]) -> float:
    if previous is None or previous._key != block._key:
        return INCOMING
    if previous != block or not stepped.isdisjoint(block.inputs):
        return CHANGED
    # A block upstream that enters starts from where its output was, so those that stay are left alone.
    return 0.0
