"""Writes control blocks into a program, so that any of several structures can be the active one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.names import TARGET
from bumpless.engine.clock import fade_from, instant
from bumpless.engine.program import Program
from bumpless.model.plant import Plant
from bumpless.model.signals import Input

INCOMING, CHANGED = 1.0, 2.0
"""How a block enters at a switch: out of manual, or staying with another tuning or master."""
SWITCHING = "$switching"
"""The variable that Python sets, for the one instant of a switch, to the number of tracking passes."""
FREE, UNUSED = " is free", " is unused"
"""Python sets `signal + FREE` if the signal may start anywhere, and `+ UNUSED` if its value is stale."""
UNSENT = " change not yet sent"
"""`signal + UNSENT` is what a loop with a delay has decided to add to the signal."""


def variable_of(plant: Plant, signal: str) -> str:
    """The program variable that holds a signal as the controllers see it."""
    return f"{signal}.command" if isinstance(plant.signals.get(signal), Input) else signal


def memory_of(block: Block, name: str) -> str:
    """The program variable that holds a part of a block's memory."""
    return f"{block._key}: {name}"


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
        read = {name for block in sequence for name in block.inputs}
        self._between_blocks = read & {block.output for block in sequence} - set(self.plant.signals)
        self.overridable = {name for block in sequence for name in block._overrides}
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
        now = instant(self.program) - self.memory(block, "phase")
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

    def fade(self, block: Block, difference: ca.SX) -> ca.SX:
        """While taking over: start the block's `offset` at `difference`. It ramps to zero."""
        fade_from(self.program, memory_of(block, "offset"), difference)
        return self.offset(block)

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
        free = ca.vertcat(*map(self.is_free, names))
        slopes = ca.if_else(free, ca.densify(ca.gradient(value, signals)), 0)
        share = (goal - value) / ca.sumsqr(slopes)
        possible = ca.logic_and(self.entering(block) == INCOMING, ca.fabs(share) < 1e300)
        self.program.assign(signals, ca.if_else(possible, signals + slopes * share, signals))

    def override(self, signal: str, passed_over: ca.SX, selected: ca.SX) -> None:
        """Tell the loop that writes `signal` whether it is passed over, and for what value."""
        self.program.assign(self.overriding(signal), [passed_over, selected])

    def overriding(self, signal: str) -> list[ca.SX]:
        """The two variables that `override` sets."""
        return [self.program.variable(f"{signal} {what}") for what in ("is passed over", "gives way to")]

    def is_futile(self, signal: str, direction: ca.SX) -> ca.SX:
        """Whether, at the last instant, every block that reads `signal` was saturated in this direction."""
        if signal not in self._between_blocks:
            return ca.SX(0)
        down, up = self._no_effect(signal)
        return ca.if_else(direction > 0, up, down) != 0

    def pass_upstream(self, block: Block, effect: ca.SX, *, at_low: ca.SX, at_high: ca.SX) -> None:
        """Report for a block whose output rises with `effect`, an expression of the signals that it reads."""
        cannot_fall = ca.logic_or(at_low, self.is_futile(block.output, ca.SX(-1)))
        cannot_rise = ca.logic_or(at_high, self.is_futile(block.output, ca.SX(1)))
        for name in sorted(self._between_blocks.intersection(block.inputs)):
            slope = ca.densify(ca.jacobian(effect, self.signal(name)))
            down, up = self._no_effect(name)
            futile = [
                ca.if_else(slope > 0, same, ca.if_else(slope < 0, opposite, 1))
                for same, opposite in ((cannot_fall, cannot_rise), (cannot_rise, cannot_fall))
            ]
            self.program.assign([down, up], [down * futile[0], up * futile[1]])

    def never_saturates(self, block: Block) -> None:
        """Report for a block of which nothing is known, so that its masters go on integrating."""
        for name in sorted(self._between_blocks.intersection(block.inputs)):
            self.program.assign(self._no_effect(name), [0, 0])

    def _no_effect(self, signal: str) -> list[ca.SX]:
        return [self.program.variable(f"{signal} {move} has no effect") for move in ("fall", "rise")]
