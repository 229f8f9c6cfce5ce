"""What every compiled detector shares: it samples, waits for evidence to persist, and halts the kernel."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.memory import variable_of
from bumpless.engine.clock import SAMPLE
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.plant import Plant


@dataclass(frozen=True)
class Finding:
    """What a diagnoser believes, rightly or not."""

    part: str
    """The valve or sensor that has failed; for an anomaly, the signal that shows it best, if any."""
    text: str
    lost: bool = False
    """Whether the loops that read the part must go to manual."""
    effectiveness: float = 1.0
    anomaly: bool = False
    estimator: int = 0
    """The number of the diagnoser that will revise `effectiveness` as samples gather, if any."""


@dataclass(frozen=True)
class Channel:
    """One test of a detector."""

    target: str
    """The part that it blames, or nothing."""
    formulas: tuple[str, ...]
    """All that it reads."""


class DetectorMemory(Variables):
    due, every, raised = declare(math.inf), declare(), declare(keep=True)


class ChannelMemory(Variables):
    """A kind of detector adds its own variables in a subclass."""

    count, samples, raised = declare(keep=True), declare(), declare(keep=True)
    """The samples in a row that gave evidence, and how many it takes to raise an alarm."""

    def evidence(self) -> tuple[Variable, ...]:
        """Those that return to zero after a repair."""
        return (self.count,)


@dataclass(frozen=True)
class Detector(ABC):
    """The part of a diagnoser that is compiled. Its settings are variables, so they may differ by run."""

    number: int
    """Its place in the scenario, which keeps two alike apart."""
    channels: tuple[Channel, ...]

    Memory: ClassVar[type[ChannelMemory]] = ChannelMemory

    @cached_property
    def key(self) -> str:
        return f"$detector {hashlib.blake2b(repr(self).encode(), digest_size=8).hexdigest()}"

    @cached_property
    def variables(self) -> DetectorMemory:
        return DetectorMemory(self.key)

    def of(self, channel: Channel) -> Any:
        """A channel's variables: a `Memory`."""
        return self.Memory((self.key, channel.target))

    def write(self, program: Program, plant: Plant) -> ca.SX:
        """Add it to a step, after the controllers. Returns what is non-zero until Python has taken an alarm.

        It never runs in a lane that has not set `due`.
        """
        own, now = program.symbols(self.variables), program[SAMPLE]
        channels = [
            Wires(channel, program.symbols(self.of(channel)), program, plant) for channel in self.channels
        ]
        with program.when(now >= own.due):
            own.due = now + own.every
            for wires in channels:
                evidence = self.test(wires)
                wires.own.count = ca.if_else(evidence, wires.own.count + 1, 0)
                wires.own.raised = wires.own.count == wires.own.samples
                own.raised += wires.own.raised
        for wires in channels:
            self.follow(wires)
        return own.raised

    @abstractmethod
    def test(self, wires: Wires) -> ca.SX:
        """At a sample: whether there is evidence of a fault."""

    def follow(self, wires: Wires) -> None:  # noqa: B027  (most detectors have nothing to do)
        """At every instant, after any sample."""

    @abstractmethod
    def finding(self, lane: Lane, channel: Channel) -> Finding | None:
        """What a channel's alarm means."""


@dataclass(frozen=True, eq=False)
class Wires:
    """A channel's access to the program: its own variables, and what the control room sees."""

    channel: Channel
    own: Any
    """Its variables as symbols."""
    program: Program
    plant: Plant

    def signal(self, tag: str) -> ca.SX:
        """An output's reading, or an input's command."""
        return self.program[variable_of(self.plant, tag)]

    def values(self) -> Sequence[ca.SX]:
        """The channel's formulas."""
        return [ca.SX(formulas.evaluate(formula, self.signal)) for formula in self.channel.formulas]
