"""The bumpless switch, after Luppi et al. (2014), section 2.5.

A switch changes which blocks are in automatic, and no valve may step as it does. It has two halves.

Here, just before the control instant:

1. The new structure's tunings and targets are put in place.
2. Each block is told how it enters (`handover.how_each_enters`), and a ramp is started for it.
3. The signals between incoming blocks are marked as free to start anywhere (`handover.tracking`).
4. The valves that have lost their loop are left where they are, or ramped back to the operating point.

Then in the kernel, which has the readings of that very instant (`controllers.sequence`):

5. From the valves backwards, each master learns where its slave is.
6. From the sensors forwards, each block puts whatever jump is left on its ramp, which takes it to zero.

A loop that goes to manual or comes back, a selector that leaves out a sensor, and an interlock that resets
take the same road.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.memory import (
    HAS_NEWS,
    MOST_TRACKING_PASSES,
    TRACKING_PASSES_LEFT,
    Entry,
    Link,
    SelectorInput,
    Unsent,
    variable_of,
)
from bumpless.controllers.sequence import BlockSequence
from bumpless.engine.clock import hold, ramp
from bumpless.engine.compiler.variables import Variable
from bumpless.engine.signals import Aspects
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.signals import Input
from bumpless.reconfig import handover, interlocks
from bumpless.reconfig.entries import Agenda, Turn
from bumpless.reconfig.faceplates import Faceplates
from bumpless.reconfig.handover import LeftOut, Running
from bumpless.reconfig.shared_targets import left_behind, misleading_scores, stated_and_lost


@dataclass(frozen=True)
class SwitchPolicy:
    ramp_periods: int
    returns_released_valves: bool
    """Whether a valve that loses its loop goes back to the operating point, or stays where it is."""


class Switchboard:
    """The control structure of one run, and which of its blocks are in automatic."""

    def __init__(
        self,
        agenda: Agenda,
        sequence: BlockSequence,
        faceplates: Faceplates,
        policy: SwitchPolicy,
        first: Configuration,
        at_first_switch: Mapping[Variable, float],
    ) -> None:
        """The lane has the structures' starting values already, except for those `at_first_switch`."""
        self._at_first_switch = at_first_switch
        self._agenda, self._lane, self._plant = agenda, agenda.lane, first.plant
        self._sequence, self._faceplates = sequence, faceplates
        self._ramp_periods, self._returns_valves = max(1, policy.ramp_periods), policy.returns_released_valves
        self.configuration = first
        self.lost: set[str] = set()
        """The sensors that are known to be lost."""
        self.manual: set[str] = set()
        """The outputs that the operator has taken over."""
        self.operated: set[str] = set()
        """The signals whose target the operator is setting."""
        self._running: Running = first.by_output
        self._released: set[str] = set()
        self._warned_of: set[str] = set()
        self._known_effectiveness: dict[str, float] = {}
        self._left_out: LeftOut = {}
        self._left_out_before: dict[int, LeftOut] = {}
        """By instant, what the selectors left out when the kernel last ran.

        Several events of one instant may each change `_left_out`, but only this tells what was in use.
        """

        for signal, text in first.warnings.items():
            agenda.log("warning", signal, text)
        self._activate()

    def switch_to(self, new: Configuration) -> None:
        """Change structure at this instant, with every command continuous."""
        old, self.configuration = self.configuration, new
        self._warn_of_targets_left_behind(old, new)
        self._lane.update(self._at_first_switch)
        self._at_first_switch = {}
        self._lane.update(new.settings)
        interlocks.exchange(self._lane, old, new, self.manual)
        self._hand_over(stepped=self._retarget(old, new), newly_watched=new.watched - old.watched)

        driven = new.by_output.keys()
        released = (old.by_output.keys() & self._plant.signals.keys()) - driven
        self._released = (self._released | released) - driven
        for valve in released:
            self._return_to_nominal(valve)

    def update_modes(self) -> None:
        """Put loops into manual or automatic, after `lost` or `manual` has changed."""
        was_running, was_left_out, log = self._running, self._left_out, self._agenda.log
        self._hand_over()
        blocks = {**was_running, **self._running}
        for output in sorted(was_running.keys() ^ self._running.keys()):
            mode = "automatic" if output in self._running else "manual"
            guarded = mode == "manual" and blocks[output].traits.overrules_manual
            remark = ", and its interlock stays in force" if guarded else ""
            log(mode, output, f"{blocks[output].in_a_sentence} goes to {mode}{remark}")
        for output in self._running:
            then, now = was_left_out.get(output, frozenset()), self._left_out.get(output, frozenset())
            for name in sorted(now - then):
                log("selector", output, f"the selector of {output} leaves out {name}")
            for name in sorted(then - now):
                log("selector", output, f"the selector of {output} takes {name} back")

    def warn_of_scores(self, signal: str) -> None:
        """As the operator moves this signal's set point: say, once, which metrics do not follow it."""
        if signal not in self._warned_of and (text := misleading_scores(self.configuration, signal)):
            self._warned_of.add(signal)
            self._agenda.log("warning", signal, text)

    def listen(self) -> None:
        """After the kernel has halted: take in what the interlocks did at the instant that has just run."""
        if self._sequence.overruling and self._lane[HAS_NEWS]:
            self._lane[HAS_NEWS] = 0
            interlocks.take_in(self._agenda, self.configuration, self.manual)
            self._agenda.add(self._agenda.now, Turn.SWITCH, self.update_modes)

    def know_effectiveness(self, valve: str, share: float) -> None:
        """From now on, make up for this share when the valve is returned to nominal."""
        if share != self._known_effectiveness.get(valve, 1.0):
            self._known_effectiveness[valve] = share
            if valve in self._released:
                self._return_to_nominal(valve)

    def _warn_of_targets_left_behind(self, old: Configuration, new: Configuration) -> None:
        for signal, heir in left_behind(old, new, self.operated):
            self._agenda.log(
                "warning",
                heir,
                f"the operator's set point of {signal} does not carry over to {heir}, whose target is "
                f"{new.targets[heir]:.5g}; give {heir} an entry of its own in setpoints",
            )
        for signal, heir in stated_and_lost(old, new):
            if heir not in self.operated:
                self._agenda.log(
                    "warning",
                    heir,
                    f"the set point {old.targets[signal]:.5g} that the loop on {signal} states does not "
                    f"carry over to {heir}, whose target is {new.targets[heir]:.5g}; state it there too",
                )

    def _retarget(self, old: Configuration, new: Configuration) -> set[str]:
        """Step 1: set the operator's targets for the new structure. Returns the signals that thereby step."""
        mastered = {block.output for block in old.blocks if not isinstance(block, OperatorSetPoint)}
        freed = {block.output for block in new.blocks if isinstance(block, OperatorSetPoint)} & mastered
        stepped = set(freed)
        for signal, target in new.targets.items():
            own = Aspects(signal)
            if SETPOINT.of(signal) in freed and not self._returns_valves:
                self._lane[own.target] = self._lane[own.setpoint]  # it stays where its master left it
            elif signal in old.main_loops and signal not in new.main_loops:
                continue  # another sensor's loop has inherited the target
            elif signal not in self.operated and target != old.targets.get(signal):
                self._lane[own.target] = target
                stepped |= {SETPOINT.of(signal), TARGET.of(signal)}
        return stepped

    def _hand_over(self, stepped: Collection[str] = (), newly_watched: Collection[str] = ()) -> None:
        """Steps 2 and 3: run every block of the structure that can run."""
        held = self.manual | interlocks.tripped(self._lane, self.configuration)
        before, idle = self._running, self.configuration.idle(self.lost, held)
        interlocks.tell_of_losses(self._lane, self.configuration, self.lost)
        self._running = {
            output: x for output, x in self.configuration.by_output.items() if output not in idle
        }
        for unsent in (Unsent(output).change for output in before):
            if unsent in self._lane:
                self._lane[unsent] = 0.0

        reselected = self._leave_out_lost_sensors()
        entries = handover.how_each_enters(
            before,
            self._running,
            self._plant.signals,
            stepped,
            reselected,
            self.configuration.watched,
            newly_watched,
        )
        for output, block in self._running.items():
            if not self._is_incoming(output):
                self._lane[self.configuration.memories[output].was_running] = handover.stays(block, before)
            if entries[output] is not Entry.UNDISTURBED:
                self._enter(block, entries[output])
        if self._lane[TRACKING_PASSES_LEFT]:
            self._free_signals()
        self._activate()

    def _leave_out_lost_sensors(self) -> set[str]:
        """Tell the selectors what to do without. Returns the outputs of those for which that changes."""
        before, left_out = self._left_out, self.configuration.loss(self.lost).left_out if self.lost else {}
        self._left_out_before.setdefault(self._agenda.now, before)
        self._left_out = {output: names for output, names in left_out.items() if output in self._running}
        for output, block in self._running.items():
            for name in block.traits.selects_among:
                selected = SelectorInput((block.identity, name))
                self._lane[selected.is_left_out] = name in left_out.get(output, ())
        return {output for output in self._running if before.get(output) != self._left_out.get(output)}

    def _enter(self, block: Block, entry: Entry) -> None:
        """Only the kernel will know where the block's ramp starts. Here it is told where and when it ends."""
        lane, own = self._lane, block.variables
        if not isinstance(block, OperatorSetPoint):  # which has no memory to take over with
            lane[own.entry] = max(lane[own.entry], entry)  # two switches may fall on one instant
            ramp(lane, own.bridge if entry is Entry.INPUT_JUMPS else own.offset, 0.0, self._ramp_periods)
        lane[TRACKING_PASSES_LEFT] = max(lane[TRACKING_PASSES_LEFT], 1)
        hold(lane, variable_of(self._plant, block.output))

    def _is_incoming(self, output: str) -> bool:
        """By this or an earlier event of this instant."""
        return self._lane[self.configuration.memories[output].entry] == Entry.INCOMING

    def _free_signals(self) -> None:
        incoming = set(filter(self._is_incoming, self._running))
        left_out = self._left_out_before[self._agenda.now]
        tracking = handover.tracking(self.configuration, self._running, incoming, left_out)
        for output in self.configuration.by_output:
            link = Link(output)
            self._lane[link.is_unused] = output in tracking.unused
            self._lane[link.is_free] = output in tracking.free
        if tracking.needs_iteration:
            self._lane[TRACKING_PASSES_LEFT] = MOST_TRACKING_PASSES

    def _activate(self) -> None:
        self._sequence.activate(self._lane, self.configuration, self._running)
        self._faceplates.set_flags(self._lane, self.configuration, self._running)

    def _return_to_nominal(self, tag: str) -> None:
        """Step 4. A valve that is known to be weakened is asked for more, so that it gets there."""
        if self._returns_valves and tag not in self.manual:
            valve, nominal = self._plant.find(tag, Input), self.configuration.signals[tag]
            command = nominal / (self._known_effectiveness.get(tag) or 1.0)
            within_range = min(max(command, valve.low), valve.high)
            ramp(self._lane, Aspects(tag).command, within_range, self._ramp_periods)
