"""The services with which a control block writes itself into a program."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple, Protocol

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.asymptotes import NEGLIGIBLE, has_asymptote, levels_off
from bumpless.controllers.memory import (
    MOST_TRACKING_PASSES,
    TRACKING_PASSES_LEFT,
    BlockMemory,
    Entry,
    Link,
    SelectorInput,
    variable_of,
)
from bumpless.controllers.piecewise import Directions, may_cancel, response, stays_level, step_towards
from bumpless.engine.clock import SAMPLE, fade_from
from bumpless.engine.compiler.program import Program
from bumpless.engine.signals import Aspects, Quantity
from bumpless.model.aspects import TARGET, signal_of
from bumpless.model.plant import Plant

_PASSES_TO_EDGES = 100


class Traits(NamedTuple):
    """What the rest of the structure must know of a block."""

    holds_when_blind: bool = False
    """Its output stays usable, at its last value, once a sensor that it reads is lost."""
    selects_among: tuple[str, ...] = ()
    """The inputs that it chooses among. It can do without those that are lost."""
    bridges: bool = True
    """Its output is continuous as it enters. If not, the blocks that read it see to that."""
    may_go_unread: bool = False
    """A new signal of its own that nothing reads is there to be recorded, and is no misspelt valve."""
    remembers_input: bool = False
    """It would pass on a wrong reading for a while, so it starts afresh when a selector leaves one out."""
    keeps_watch: bool = False
    """It runs on when a sensor that it reads is lost, and when its readers are in manual."""
    has_formula: bool = False
    """The user writes its law, whose terms may therefore cancel. Anti-windup then tries values ahead."""
    overrules_manual: bool = False
    """It has an `overrule`."""


class Wired(Protocol):
    """As much of a `Block` as `Wiring` needs."""

    @property
    def output(self) -> str: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def commands(self) -> tuple[str, ...]: ...
    @property
    def traits(self) -> Traits: ...
    @property
    def variables(self) -> BlockMemory: ...


class Wiring:
    """Declares the variables of some blocks and of the signals between them, and gives access to them."""

    def __init__(
        self, program: Program, plant: Plant, period: float, blocks: Sequence[Wired], *, switches: bool
    ) -> None:
        self.program, self.plant, self.period = program, plant, period
        self.switches = switches
        """Whether any block may enter after t = 0."""
        self._blocks, self._arrays = blocks, dict[Hashable, range]()
        self._between_blocks = {block.output for block in blocks} - set(plant.signals)
        self.overridable = {name for x in blocks for name in x.traits.selects_among} & self._between_blocks
        """The signals that some selector may pass over."""
        has_interlocks = switches and any(block.traits.overrules_manual for block in blocks)
        self._trippable = {block.output for block in blocks if has_interlocks}
        program.declare(TRACKING_PASSES_LEFT.group())
        for block in blocks:
            tags = dict.fromkeys(map(signal_of, (block.output, *block.inputs, *block.commands)))
            selected = (SelectorInput((block.variables.owner, name)) for name in block.traits.selects_among)
            of_signals = (*map(Quantity, tags), *map(Aspects, tags))
            for variables in (block.variables, Link(block.output), *selected, *of_signals):
                program.declare(variables)

    def signal(self, name: str) -> ca.SX:
        return self.program[variable_of(self.plant, name)]

    def formula(self, text: str) -> ca.SX:
        return ca.SX(formulas.evaluate(text, self.signal))

    def memory(self, block: Wired) -> Any:
        """The block's variables as symbols, to read and to assign to."""
        return self.program.symbols(block.variables)

    def array(self, block: Wired, size_for: Callable[[Any], int]) -> range:
        """A block's memory for `Program.put` and `fetch`, large enough for every block of its identity."""
        owner = block.variables.owner
        if owner not in self._arrays:
            sizes = (size_for(each) for each in self._blocks if each.variables.owner == owner)
            self._arrays[owner] = self.program.array(max(sizes))
        return self._arrays[owner]

    def link(self, signal: str) -> Any:
        """A signal's `Link` as symbols."""
        return self.program.symbols(Link(signal))

    @contextmanager
    def sampling(self, block: Wired, *, always: bool) -> Iterator[None]:
        """What the block does at its samples: by its `every` and `phase`, unless `always`."""
        own = self.memory(block)
        now = self.program[SAMPLE] - own.phase
        with self.program.when(None if always else now >= own.due):
            if not always:
                own.due = (ca.floor((now + 0.5) / own.every) + 1) * own.every
            yield

    def enters_as(self, block: Wired, entry: Entry) -> ca.SX:
        return self.memory(block).entry == int(entry)

    @contextmanager
    def taking_over(self, block: Wired) -> Iterator[ca.SX]:
        """What the block does as it enters, given whether it is incoming. Only if `switches`."""
        own = self.memory(block)
        with self.program.when(own.entry):
            yield self.enters_as(block, Entry.INCOMING)
            own.entry = int(Entry.UNDISTURBED)

    def offset(self, block: Wired) -> ca.SX:
        """What is left of the difference that the block bridged as it entered."""
        return self.memory(block).offset if self.switches else ca.SX(0)

    def fade(self, block: Wired, difference: ca.SX) -> ca.SX:
        """While taking over: start the block's `offset` at `difference`. It ramps to zero."""
        if self._trippable:
            own = self.memory(block)
            difference = ca.if_else(ca.logic_or(own.is_watched, own.obeys_trip), 0, difference)
        return fade_from(self.program, block.variables.offset, difference)

    def obey_trips(self, block: Wired, signals: Sequence[str], *, passes_on: bool) -> None:
        """Before taking over: while one of these signals carries a trip, the block has no `offset`."""
        if not self._trippable:
            return
        own, flags = self.memory(block), (self.link(x).carries_trip for x in signals if x in self._trippable)
        own.obeys_trip = reduce(ca.logic_or, flags, ca.SX(0))
        with self.program.when(own.obeys_trip):
            self.fade(block, ca.SX(0))
        if passes_on:
            self.link(block.output).carries_trip = own.obeys_trip

    def is_left_out(self, block: Wired, signal: str) -> ca.SX:
        """Whether a selector does without one of its inputs, which is known to be lost."""
        flag = SelectorInput((block.variables.owner, signal)).is_left_out
        return self.program[flag] if self.switches else ca.SX(0)

    def steer(self, block: Wired, value: ca.SX, goal: ca.SX) -> None:
        """While tracking: move an incoming block's free inputs as little as makes `value` equal `goal`.

        Repeated over all blocks, this is Kaczmarz's method, and so also inverts a decoupler.
        """
        names = [x for x in dict.fromkeys(block.inputs) if x not in self.plant.signals and TARGET not in x]
        if not names:
            return
        signals = ca.vertcat(*map(self.signal, names))
        free = []
        for name in names:
            is_free, signal = self.link(name).is_free, self.signal(name)
            if has_asymptote(value, signal):
                down, up = self._levels_off(block, value, name)
                is_free *= 1 - ca.if_else((goal - value) * ca.jacobian(value, signal) > 0, up, down)
            free.append(is_free)
        moved = step_towards(value, goal, signals, ca.vertcat(*free), self.seeks_edges())
        self.program.assign(signals, ca.if_else(self.enters_as(block, Entry.INCOMING), moved, signals))

    def seeks_edges(self) -> ca.SX:
        """While tracking: whether this is one of the first passes, which fetch signals out of flat regions.

        The later passes let a signal go back in as far as another valve needs it to.
        """
        return self.program[TRACKING_PASSES_LEFT] > MOST_TRACKING_PASSES - _PASSES_TO_EDGES

    def _levels_off(self, block: Wired, value: ca.SX, signal: str, gain: ca.SX = 1) -> Directions:
        return levels_off(value, self.signal(signal), self._negligible(block, gain))

    def _negligible(self, block: Wired, gain: ca.SX) -> ca.SX:
        return NEGLIGIBLE * ca.fabs(gain) * self.memory(block).span

    def gives_way(self, signal: str) -> ca.SX:
        """Whether, at the last instant, a selector passed over `signal` and no other block used it."""
        if signal not in self.overridable:
            return ca.SX(0)
        return ca.logic_and(self.link(signal).is_passed_over, ca.logic_not(self.link(signal).is_used))

    def is_futile(self, signal: str, direction: ca.SX) -> ca.SX:
        """Whether, at the last instant, no move of `signal` in this direction could have reached a valve."""
        if signal not in self._between_blocks:
            return ca.SX(0)
        link = self.link(signal)
        return ca.if_else(direction > 0, link.rise_is_futile, link.fall_is_futile) != 0

    def clear_reports(self) -> None:
        """Every move is futile, and no signal is used, until some block downstream reports otherwise."""
        for link in map(self.link, sorted(self._between_blocks)):
            link.fall_is_futile = link.rise_is_futile = 1
        for link in map(self.link, sorted(self.overridable)):
            link.is_passed_over = link.is_used = 0
        for link in map(self.link, sorted(self._trippable)):
            link.carries_trip = 0

    def room(self, block: Wired, *, at_low: ca.SX, at_high: ca.SX) -> Directions:
        """Whether a block's output can fall, and whether it can rise, to any effect."""
        down, up = (
            ca.logic_not(ca.logic_or(at_limit, self.is_futile(block.output, ca.SX(direction))))
            for at_limit, direction in ((at_low, -1), (at_high, 1))
        )
        return down, up

    def pass_upstream(self, block: Wired, effect: ca.SX, room: Directions, gain: ca.SX = 1) -> None:
        """Report for a block whose output rises with `effect`, an expression of the signals that it reads.

        `gain` takes the block's span to the units of `effect`.
        """
        for name in sorted(self._between_blocks.intersection(block.inputs)):
            down, up = (
                ca.logic_or(ca.logic_and(falls, room[0]), ca.logic_and(rises, room[1]))
                for falls, rises in response(effect, self.signal(name))
            )
            if has_asymptote(effect, self.signal(name)):
                spent = self._levels_off(block, effect, name, gain)
                down, up = ca.if_else(spent[0], 0, down), ca.if_else(spent[1], 0, up)
            if block.traits.has_formula and may_cancel(effect, self.signal(name)):
                level = stays_level(effect, self.signal(name), self._negligible(block, gain))
                down, up = ca.if_else(level[0], 0, down), ca.if_else(level[1], 0, up)
            self.report(name, (down, up))

    def report(self, signal: str, useful: Directions, passed_over: ca.SX = 0, selected: ca.SX = 0) -> None:
        """Say whether a fall, and a rise, of a signal that a block reads would have an effect through it.

        A selector adds whether it passes the signal over, and for what value.
        """
        if signal not in self._between_blocks:
            return
        link = self.link(signal)
        link.fall_is_futile = ca.if_else(useful[0], 0, link.fall_is_futile)
        link.rise_is_futile = ca.if_else(useful[1], 0, link.rise_is_futile)
        if signal in self.overridable:
            link.is_passed_over = ca.logic_or(link.is_passed_over, passed_over)
            link.is_used = ca.logic_or(link.is_used, ca.if_else(passed_over, 0, ca.logic_or(*useful)))
            link.selected_instead = ca.if_else(passed_over, selected, link.selected_instead)
