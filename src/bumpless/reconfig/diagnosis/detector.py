"""What every compiled detector shares: it samples, waits for evidence to persist, and halts the kernel."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import casadi as ca

from bumpless.controllers import formulas
from bumpless.controllers.wiring import variable_of
from bumpless.engine.clock import sample
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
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


@dataclass(frozen=True)
class Detector(ABC):
    """The part of a diagnoser that is compiled. Its settings are variables, so they may differ by run."""

    number: int
    """Its place in the scenario, which keeps two alike apart."""
    channels: tuple[Channel, ...]

    memory: ClassVar[tuple[str, ...]] = ()
    """The variables of a channel that return to zero after a repair."""

    @cached_property
    def key(self) -> str:
        return f"$detector {hashlib.blake2b(repr(self).encode(), digest_size=8).hexdigest()}"

    def name(self, what: str, channel: Channel | None = None) -> str:
        """The name of a variable of the detector, or of one of its channels."""
        return f"{self.key} {what}" if channel is None else f"{self.key} {channel.target}: {what}"

    def write(self, program: Program, plant: Plant) -> ca.SX:
        """Add it to a step, after the controllers. Returns what is non-zero until Python has taken an alarm.

        It never runs in a lane that has not set `due`.
        """
        raised = program.variable(self.name("raised"), keep=True)
        now, due = sample(program), program.variable(self.name("due"), math.inf)
        with program.when(now >= due):
            program.assign(due, now + program.variable(self.name("every")))
            for channel in self.channels:
                wires = Wires(self, channel, program, plant)
                evidence, count = self.test(wires), wires["count"]
                program.assign(count, ca.if_else(evidence, count + 1, 0))
                alarm = wires.let("raised", count == wires["samples"])
                program.assign(raised, raised + alarm)
        for channel in self.channels:
            self.follow(Wires(self, channel, program, plant))
        return raised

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

    detector: Detector
    channel: Channel
    program: Program
    plant: Plant

    def __getitem__(self, what: str) -> ca.SX:
        return self.program.variable(self.detector.name(what, self.channel))

    def let(self, what: str, value: ca.SX) -> ca.SX:
        """Assign to a variable that Python can read."""
        return self.program.let(self.detector.name(what, self.channel), value, keep=True)

    def signal(self, tag: str) -> ca.SX:
        """An output's reading, or an input's command."""
        return self.program.variable(variable_of(self.plant, tag))

    def values(self) -> Sequence[ca.SX]:
        """The channel's formulas."""
        return [ca.SX(formulas.evaluate(formula, self.signal)) for formula in self.channel.formulas]
