"""Each kind of fault: its variables, its equation, and how the faults that are present set those variables.

With its variables at their initial values, each equation passes its signal through to the last bit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import casadi as ca

from bumpless.engine.clock import LONG_AGO, SAMPLE
from bumpless.engine.compiler.kernel import Lane
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.variables import Variables, declare
from bumpless.engine.sensors import reading_number
from bumpless.engine.signals import named
from bumpless.model.errors import InputError
from bumpless.model.units import parse_amount, parse_time


@dataclass(frozen=True, eq=False)
class PreparedFault:
    """A fault with its target's tag, its samples, and its size in the plant's units."""

    kind: str
    target: str
    start: int
    end: int | None
    size: float | None
    jump: float | None = None

    def describe(self, size: str = "", jump: str = "") -> str:
        """`size` and `jump` are texts to show in place of those numbers."""
        word = FAULT_KINDS[self.kind].holds_as
        if word:
            return f"{self.target} {word}" + (
                "" if self.size is None else f" at {size or f'{self.size:.5g}'}"
            )
        jump = "" if self.jump is None else f" with jump {jump or f'{self.jump:.4g}'}"
        return f"{self.target} {self.kind} {size or f'{self.size:.4g}'}{jump}"


Present = Sequence[PreparedFault]
"""The faults of one kind that a part has now, the latest last."""


class FaultKind(Variables, ABC):
    """One kind of fault on one part, whose tag is the `owner` of its variables."""

    name: ClassVar[str]
    acts_on: ClassVar[str]
    """Either "valve" or "sensor"."""
    description: ClassVar[str]
    holds_as: ClassVar[str] = ""
    """The word for a kind that holds its signal: at a value if it has one, and otherwise where it is."""
    slips: ClassVar[bool] = False
    """Whether the least change in a command can decide when the valve jumps."""

    @abstractmethod
    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        """Change the variable `signal` on its way to the valve, or from the sensor, that `part` is."""

    @abstractmethod
    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        """After a fault of this kind has begun or ended."""

    @classmethod
    def size(cls, amount: float | str, nominal: float, time_unit: str) -> float:
        """A fault's value as a number. By default a percentage is of the part's nominal value."""
        if "%" in str(amount) and nominal == 0:
            raise InputError(f"{amount} of a nominal value of 0 is nothing; give a plain number")
        return parse_amount(amount, abs(nominal))

    @classmethod
    def check(cls, size: float, part: Any) -> None:
        """Raises InputError for a size that makes no sense."""


def _sizes(present: Present) -> list[float]:
    return [fault.size for fault in present if fault.size is not None]


def _within(value: ca.SX, distance: ca.SX, *, of: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(value, of - distance), of + distance)


class _Factor(FaultKind):
    factor = declare(1.0)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.factor] = math.prod(_sizes(present))

    @classmethod
    def size(cls, amount: float | str, nominal: float, time_unit: str) -> float:
        return parse_amount(amount, 1.0)


class _Magnitude(FaultKind):
    @classmethod
    def check(cls, size: float, part: Any) -> None:
        if size < 0:
            raise InputError(f'the value of "{cls.name}" cannot be negative')


class Stuck(FaultKind):
    name, acts_on, holds_as = "stuck", "valve", "stuck"
    description = "stays where it is, or at value, or at offset from nominal"
    is_stuck, position = declare(), declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, ca.if_else(program[self.is_stuck], program[self.position], signal))

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        if present and present[-1].size is not None:
            lane[self.position] = present[-1].size
        elif not lane[self.is_stuck]:
            lane[self.position] = lane[named(part.position or part.tag)]
        lane[self.is_stuck] = bool(present)

    @classmethod
    def check(cls, size: float, part: Any) -> None:
        if not part.low <= size <= part.high:
            raise InputError(f"{part.tag} cannot stick at {size:g}; its range is {part.low:g}…{part.high:g}")


class Effectiveness(_Factor):
    name, acts_on, description = "effectiveness", "valve", "gets value × command, with value from 0 to 1"

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, ca.fmin(ca.fmax(program[self.factor] * signal, part.low), part.high))

    @classmethod
    def check(cls, size: float, part: Any) -> None:
        if not 0 <= size <= 1:
            raise InputError(f"an effectiveness is from 0 to 1, not {size:g}; for half, write 0.5")


class Stiction(_Magnitude):
    name, acts_on, slips = "stiction", "valve", True
    description = "moves only when the command is more than value away from it"
    band, position = declare(), declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        self.stick(program, signal, program[self.band])

    def stick(self, program: Program, signal: ca.SX, band: ca.SX) -> None:
        position = program[self.position]
        reached = ca.if_else(ca.fabs(signal - position) <= band, position, signal)
        program.assign([position, signal], [reached, reached])

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.band] = max(_sizes(present), default=0.0)


class StickSlip(_Magnitude):
    """The stiction of Choudhury, Thornhill and Shah (2005), with S as the size and J as the jump.

    It is written as a balance of forces. A valve at rest breaks free when its command is more than (S + J)/2
    away, and then trails it by (S − J)/2 until the command stops or turns. So it takes S to reverse the
    valve, and J to move it on.
    """

    name, acts_on, slips = "stick_slip", "valve", True
    description = "sticks until the command has turned back by value or gone on by jump, and then jumps"
    static_friction, moving_friction = declare(), declare()
    position, last_command, direction = declare(), declare(), declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        own = program.symbols(self)
        pull = signal - own.position
        breaks_free = ca.if_else(ca.fabs(pull) > own.static_friction, ca.sign(pull), 0)
        own.direction = ca.if_else(
            own.direction * (signal - own.last_command) > 0, own.direction, breaks_free
        )
        own.last_command = signal
        sliding = ca.fmin(ca.fmax(signal - own.direction * own.moving_friction, part.low), part.high)
        at_an_end = ca.logic_or(signal <= part.low, signal >= part.high)
        position = ca.if_else(at_an_end, signal, ca.if_else(own.direction == 0, own.position, sliding))
        program.assign([own.position, signal], [position] * 2)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        band, jump = max(((x.size or 0.0, x.jump or 0.0) for x in present), default=(0.0, 0.0))
        friction = {self.static_friction: (band + jump) / 2, self.moving_friction: (band - jump) / 2}
        if any(lane[variable] != value for variable, value in friction.items()):
            lane.update(friction | {self.direction: 0.0})  # at rest, or it would step to its new lag


class Backlash(_Magnitude):
    name, acts_on = "backlash", "valve"
    description = "stays put after a reversal until the command has crossed a gap of value"
    half_gap, position = declare(), declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        position = program[self.position]
        program.assign([position, signal], [_within(position, program[self.half_gap], of=signal)] * 2)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.half_gap] = sum(_sizes(present)) / 2


class TravelRate(FaultKind):
    name, acts_on, description = "rate_limit", "valve", "travels at most value per time unit of the plant"
    largest_step = declare(math.inf)

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, _within(signal, program[self.largest_step], of=part.symbol))

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.largest_step] = min(_sizes(present), default=math.inf) * period

    @classmethod
    def check(cls, size: float, part: Any) -> None:
        if size <= 0:
            raise InputError(f'a rate limit is above zero, not {size:g}; for no travel at all, use "stuck"')


class Leak(_Magnitude):
    name, acts_on, description = (
        "leak",
        "valve",
        "passes as much as an opening of value, however far it is shut",
    )
    least = declare(-math.inf)

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, ca.if_else(signal < program[self.least], program[self.least], signal))

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.least] = part.low + max(_sizes(present), default=-math.inf)

    @classmethod
    def check(cls, size: float, part: Any) -> None:
        super().check(size, part)
        if math.isinf(part.low):
            raise InputError(f"{part.tag} has no lower limit, so it is never shut; give the input limits")
        if part.low + size > part.high:
            raise InputError(f"{part.tag} cannot leak {size:g}; its whole travel is {part.high - part.low:g}")


class Slow(FaultKind):
    name, acts_on = "slow", "valve"
    description = "follows through a further first-order lag; value is its time constant"
    share_kept = declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        kept = program[self.share_kept]
        program.assign(signal, kept * part.symbol + (1 - kept) * signal)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lag = sum(_sizes(present))
        lane[self.share_kept] = math.exp(-period / lag) if lag else 0.0

    @classmethod
    def size(cls, amount: float | str, nominal: float, time_unit: str) -> float:
        return parse_time(amount, time_unit)


class SensorLoss(FaultKind):
    name, acts_on, holds_as = "sensor_loss", "sensor", "lost"
    description = "freezes, or reads value; once diagnosed its loops go to manual"
    last_reading, live_until = declare(), declare(math.inf)

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        last, is_live = program[self.last_reading], program[SAMPLE] <= program[self.live_until]
        program.assign([last, signal], [ca.if_else(is_live, signal, last)] * 2)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        if present and present[-1].size is not None:
            lane.update({self.last_reading: present[-1].size, self.live_until: LONG_AGO})
        else:
            lane[self.live_until] = min(lane[self.live_until], lane[SAMPLE]) if present else math.inf


class Bias(FaultKind):
    name, acts_on, description = "bias", "sensor", "reads value too high"
    error = declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, signal + program[self.error])

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.error] = sum(_sizes(present))


class Drift(FaultKind):
    name, acts_on, description = "drift", "sensor", "its error grows by value per time unit of the plant"
    per_period, at_zero = declare(), declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, signal + (program[self.per_period] * program[SAMPLE] + program[self.at_zero]))

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.per_period] = sum(size * period for size in _sizes(present))
        lane[self.at_zero] = -sum((fault.size or 0.0) * period * fault.start for fault in present)


class Gain(_Factor):
    name, acts_on, description = "gain", "sensor", "reads value × the healthy reading"

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        program.assign(signal, program[self.factor] * signal)


class Noise(_Magnitude):
    name, acts_on, description = (
        "noise",
        "sensor",
        "has further Gaussian noise; value is its standard deviation",
    )
    deviation = declare()

    def act(self, program: Program, part: Any, signal: ca.SX) -> None:
        error = program.draw("normal", f"{part.tag} fault noise", reading_number(program, part))
        program.assign(signal, signal + program[self.deviation] * error)

    def set(self, lane: Lane, part: Any, present: Present, period: float) -> None:
        lane[self.deviation] = math.hypot(*_sizes(present))  # variances add


_KINDS: list[type[FaultKind]] = [Stuck, Effectiveness, Stiction, StickSlip, Backlash, Slow, TravelRate, Leak]
_KINDS += [SensorLoss, Bias, Drift, Gain, Noise]
FAULT_KINDS = {kind.name: kind for kind in _KINDS}
