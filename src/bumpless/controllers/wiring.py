"""Writes control blocks into a program, so that any of several structures can be the active one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.asymptotes import NEGLIGIBLE, has_asymptote, levels_off
from bumpless.controllers.block import Block
from bumpless.controllers.piecewise import Directions, response, step_towards
from bumpless.engine.clock import fade_from, sample
from bumpless.engine.compiler.program import Program
from bumpless.model.aspects import COMMAND, TARGET
from bumpless.model.plant import Plant
from bumpless.model.signals import Input

INCOMING, CHANGED, JUMPED = 3.0, 2.0, 1.0
"""How a block enters: out of manual; staying with another tuning or master; or staying while a signal
that it reads jumps, as a selector leaves out a sensor or takes it back. Of two at once the greater holds."""
WAS_RUNNING = "was running"
"""The part of a block's memory in which Python tells it, at a switch, that its memory is not stale."""
SWITCHING = "$switching"
"""The variable that Python sets, for the one instant of a switch, to the number of tracking passes."""
TRACKING_PASSES = 1000
"""Enough to invert a decoupler whose rows are 10° apart to twelve digits."""
_PASSES_TO_EDGES = 100
FREE, UNUSED = " is free", " is unused"
"""Python sets `signal + FREE` if the signal may start anywhere, and `+ UNUSED` if its value is stale."""
UNSENT = " change not yet sent"
"""`signal + UNSENT` is what a loop with a delay has decided to add to the signal."""


def variable_of(plant: Plant, signal: str) -> str:
    """The program variable that holds a signal as the controllers see it."""
    return COMMAND.of(signal) if isinstance(plant.signals.get(signal), Input) else signal


def memory_of(block: Block, name: str) -> str:
    """The program variable that holds a part of a block's memory."""
    return f"{block._key}: {name}"


def left_out_flag(block: Block, signal: str) -> str:
    """The program variable that Python sets while a selector does without one of its inputs."""
    return memory_of(block, f"leaves out {signal}")


def active_flag(place: int) -> str:
    """The program variable that turns the block at this place of the sequence on or off."""
    return f"$block {place} active"


def merge(structures: Sequence[Sequence[Block]]) -> tuple[list[Block], list[list[int]]]:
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


class Wiring:
    """The services that blocks use to write themselves into a program."""

    def __init__(self, program: Program, plant: Plant, period: float, *, switches: bool) -> None:
        self.program, self.plant, self.period = program, plant, period
        self.switches = switches
        """Whether any block may enter after t = 0."""
        self._between_blocks: set[str] = set()
        self.overridable: set[str] = set()
        """The signals that some selector may pass over."""

    def control(self, sequence: Sequence[Block], optional: set[int]) -> None:
        """One control instant. The blocks at the `optional` places run only while their flag is set."""
        program = self.program
        flags = [program.variable(active_flag(at)) if at in optional else None for at in range(len(sequence))]
        backwards = list(zip(flags, sequence, strict=True))[::-1]
        self._between_blocks = {block.output for block in sequence} - set(self.plant.signals)
        self.overridable = {name for block in sequence for name in block._overrides} & self._between_blocks
        if self.switches:
            passes = program.variable(SWITCHING)
            with program.when(passes):
                for flag, block in reversed(backwards):
                    with program.when(flag):
                        block._preview(self)
                with program.repeat(passes):
                    for flag, block in backwards:
                        with program.when(flag):
                            block._track(self)
                    program.assign(passes, passes - 1)
        for flag, block in reversed(backwards):
            with program.when(flag):
                block._update(self)
        for signal in sorted(self._between_blocks):
            program.assign(self._no_effect(signal), [1, 1])  # until some block downstream says otherwise
        for signal in sorted(self.overridable):
            program.assign(self._selection(signal)[:2], [0, 0])
        for flag, block in backwards:
            with program.when(flag):
                block._report_saturation(self)

    def signal(self, name: str) -> ca.SX:
        return self.program.variable(variable_of(self.plant, name))

    def formula(self, text: str) -> ca.SX:
        return ca.SX(formulas.evaluate(text, self.signal))

    def memory(self, block: Block, name: str) -> ca.SX:
        return self.program.variable(memory_of(block, name))

    def let(self, block: Block, name: str, value: ca.SX) -> ca.SX:
        return self.program.let(memory_of(block, name), value)

    @contextmanager
    def sampling(self, block: Block, *, always: bool) -> Iterator[None]:
        """What the block does at its samples: by its settings "every" and "phase", unless `always`."""
        due, every = self.memory(block, "due"), self.memory(block, "every")
        now = sample(self.program) - self.memory(block, "phase")
        with self.program.when(None if always else now >= due):
            if not always:
                self.program.assign(due, (ca.floor((now + 0.5) / every) + 1) * every)
            yield

    def entering(self, block: Block) -> ca.SX:
        """0, or INCOMING or CHANGED at the instant at which the block enters."""
        return self.memory(block, "entering")

    @contextmanager
    def taking_over(self, block: Block) -> Iterator[ca.SX]:
        """What the block does as it enters, given whether it is incoming. Only if `switches`."""
        entering = self.entering(block)
        with self.program.when(entering):
            yield entering == INCOMING
            self.program.assign(entering, 0)

    def offset(self, block: Block) -> ca.SX:
        """What is left of the difference that the block bridged as it entered."""
        return self.memory(block, "offset") if self.switches else ca.SX(0)

    def fade(self, block: Block, difference: ca.SX, name: str = "offset") -> ca.SX:
        """While taking over: start the block's `offset` at `difference`. It ramps to zero."""
        fade_from(self.program, memory_of(block, name), difference)
        return self.memory(block, name)

    def is_left_out(self, block: Block, signal: str) -> ca.SX:
        """Whether a selector does without one of its inputs, which is known to be lost."""
        return self.program.variable(left_out_flag(block, signal)) if self.switches else ca.SX(0)

    def is_free(self, signal: str) -> ca.SX:
        """At a switch: whether the block that writes `signal` will start from any value put there."""
        return self.program.variable(signal + FREE)

    def is_unused(self, signal: str) -> ca.SX:
        """At a switch: whether `signal` has an incoming writer, and nothing relies on its last value."""
        return self.program.variable(signal + UNUSED)

    def steer(self, block: Block, value: ca.SX, goal: ca.SX) -> None:
        """While tracking: move an incoming block's free inputs as little as makes `value` equal `goal`.

        Repeated over all blocks, this is Kaczmarz's method, and so also inverts a decoupler.
        """
        names = [x for x in dict.fromkeys(block.inputs) if x not in self.plant.signals and TARGET not in x]
        if not names:
            return
        signals = ca.vertcat(*map(self.signal, names))
        free = []
        for name in names:
            is_free, signal = self.is_free(name), self.signal(name)
            if has_asymptote(value, signal):
                down, up = self._levels_off(block, value, name)
                is_free *= 1 - ca.if_else((goal - value) * ca.jacobian(value, signal) > 0, up, down)
            free.append(is_free)
        moved = step_towards(value, goal, signals, ca.vertcat(*free), self.seeks_edges())
        self.program.assign(signals, ca.if_else(self.entering(block) == INCOMING, moved, signals))

    def seeks_edges(self) -> ca.SX:
        """While tracking: whether this is one of the first passes, which fetch signals out of flat regions.

        The later passes let a signal go back in as far as another valve needs it to.
        """
        return self.program.variable(SWITCHING) > TRACKING_PASSES - _PASSES_TO_EDGES

    def _levels_off(self, block: Block, value: ca.SX, signal: str, gain: ca.SX = 1) -> Directions:
        return levels_off(value, self.signal(signal), NEGLIGIBLE * ca.fabs(gain) * self.memory(block, "span"))

    def standby(self, signal: str) -> ca.SX:
        """At a switch: whether the loop that writes `signal` comes in behind a selector, only to wait."""
        return self.program.variable(f"{signal} is on standby")

    def gives_way(self, signal: str) -> ca.SX:
        """Whether, at the last instant, a selector passed over `signal` and no other block used it."""
        if signal not in self.overridable:
            return ca.SX(0)
        passed_over, used, _ = self._selection(signal)
        return ca.logic_and(passed_over, ca.logic_not(used))

    def selected_instead(self, signal: str) -> ca.SX:
        """The output of the selector that `signal` gives way to."""
        return self._selection(signal)[2]

    def is_futile(self, signal: str, direction: ca.SX) -> ca.SX:
        """Whether, at the last instant, no move of `signal` in this direction could have reached a valve."""
        if signal not in self._between_blocks:
            return ca.SX(0)
        down, up = self._no_effect(signal)
        return ca.if_else(direction > 0, up, down) != 0

    def room(self, block: Block, *, at_low: ca.SX, at_high: ca.SX) -> Directions:
        """Whether a block's output can fall, and whether it can rise, to any effect."""
        down, up = (
            ca.logic_not(ca.logic_or(at_limit, self.is_futile(block.output, ca.SX(direction))))
            for at_limit, direction in ((at_low, -1), (at_high, 1))
        )
        return down, up

    def pass_upstream(self, block: Block, effect: ca.SX, room: Directions, gain: ca.SX = 1) -> None:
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
            self.report(name, (down, up))

    def report(self, signal: str, useful: Directions, passed_over: ca.SX = 0, selected: ca.SX = 0) -> None:
        """Say whether a fall, and a rise, of a signal that a block reads would have an effect through it.

        A selector adds whether it passes the signal over, and for what value.
        """
        if signal not in self._between_blocks:
            return
        flags = self._no_effect(signal)
        self.program.assign(flags, [ca.if_else(x, 0, flag) for x, flag in zip(useful, flags, strict=True)])
        if signal in self.overridable:
            passed, used, instead = variables = self._selection(signal)
            uses = ca.if_else(passed_over, 0, ca.logic_or(*useful))
            now = [ca.logic_or(passed, passed_over), ca.logic_or(used, uses)]
            self.program.assign(variables, [*now, ca.if_else(passed_over, selected, instead)])

    def _no_effect(self, signal: str) -> list[ca.SX]:
        return [self.program.variable(f"{signal} {move} has no effect") for move in ("fall", "rise")]

    def _selection(self, signal: str) -> list[ca.SX]:
        return [self.program.variable(f"{signal} {x}") for x in ("is passed over", "is used", "gives way to")]
