"""Blocks that pass a signal on unless they must hold it back: rate limits and latching overrides."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers.block import Initial
from bumpless.controllers.formulas import FormulaText
from bumpless.controllers.memory import BlockMemory, Unsent
from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import clip
from bumpless.controllers.relations import Follower, Reader, Relation
from bumpless.controllers.wiring import Wiring
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Number, Time
from bumpless.model.units import parse_time, time_text


class _RateLimitMemory(BlockMemory):
    largest_step = declare()


class OverrideMemory(BlockMemory):
    engage, release, forced, latched = declare(), declare(), declare(), declare()


class RateLimit(Follower):
    """The output follows a signal, but no faster than `rate`.

    Attributes
    ----------
    output, of
        For the operator's set point of x, `output="x.sp"` and `of="x.target"`.
    rate, per
        The most that the output moves in the time `per`, by default the plant's unit of time.
    """

    file_kind: ClassVar[str] = "rate_limit"
    Memory: ClassVar[type[BlockMemory]] = _RateLimitMemory

    rate: Number
    per: Time = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate <= 0 or parse_time(self.per, "s") == 0:
            raise InputError("rate and per must be above zero; the limit applies in both directions")
        return self

    def describe(self) -> str:
        per = time_text(self.per)
        return self._with_limits(f"{self.output} follows {self.of} at up to {self.rate:g} in a time of {per}")

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"rate": 1.0, "per": 1.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        step = self.rate * period / parse_time(self.per, plant.time_unit)
        return super().tuning(plant, period) | self.variables.set_to(largest_step=step)

    def refresh(self, wiring: Wiring) -> None:
        self._refresh_if_unused(wiring)

    def execute(self, wiring: Wiring) -> None:
        own, signal = wiring.memory(self), wiring.signal(self.output)
        wiring.obey_trips(self, self.inputs, passes_on=True)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                start = ca.if_else(own.is_watched, clip(self._value(wiring), own.low, own.high), signal)
                own.output = ca.if_else(incoming, start, own.output)
        wanted = clip(self._value(wiring), own.low, own.high)
        allowed = clip(wanted, own.output - own.largest_step, own.output + own.largest_step)
        wiring.program.assign([own.output, signal], [allowed, allowed])

    def report_windup(self, wiring: Wiring) -> None:
        output, wanted = wiring.memory(self).output, self._value(wiring)
        wiring.pass_upstream(self, wanted, wiring.room(self, at_low=output > wanted, at_high=output < wanted))


class Override(Relation):
    """Passes a signal on, but latches at a fixed value while a watched signal is out of bounds.

    The output steps as the latch closes and opens. For a smooth override, use a `Selector`.

    Attributes
    ----------
    of
        The signal that it normally passes on, or a number, as for a valve that is normally shut.
    watch, engage, release
        The latch closes when the watched signal reaches `engage`, and opens when it is back at `release`.
    value
        The output while latched.
    """

    file_kind: ClassVar[str] = "override"
    Memory: ClassVar[type[BlockMemory]] = OverrideMemory

    of: FormulaText
    watch: str
    engage: Number
    release: Number
    value: Number

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.engage == self.release:
            raise InputError("release must differ from engage; put it on the safe side")
        return self

    @property
    def _number(self) -> float | None:
        """`of`, unless it is a name."""
        with suppress(ValueError):
            return float(self.of) if math.isfinite(float(self.of)) else None
        return None

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of, self.watch) if self._number is None else (self.watch,)

    def describe(self) -> str:
        latch = f"from when {self.watch} reaches {self.engage:g} until it is back at {self.release:g}"
        return self._with_limits(f"{self.output} = {self.of}, but {self.value:g} {latch}")

    def bind(self, names: Names) -> Self:
        of = names.readable(self.of) if self._number is None else f"{self._number!r}"
        changes = {"of": of, "watch": names.readable(self.watch)}
        return self.model_copy(update=changes | {"output": names.writable(self.output)})

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"engage": 1.0, "release": 0.0, "value": 0.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        latch = self.variables.set_to(engage=self.engage, release=self.release, forced=self.value)
        return super().tuning(plant, period) | latch

    def law(self, signal: Reader) -> Any:
        return signal(self.of) if self._number is None else self._number

    def engages_at(self, signals: Mapping[str, float]) -> bool:
        return (signals[self.watch] - self.release) / (self.engage - self.release) >= 1

    def releases_at(self, signals: Mapping[str, float]) -> bool:
        return (signals[self.watch] - self.release) / (self.engage - self.release) <= 0

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        if not self.engages_at(signals):
            return super().initialise(signals)
        warning = (
            f"{self.output} starts latched at {self.value:g}, since {self.watch} is "
            f"{signals[self.watch]:.7g} at the operating point, and engage is {self.engage:g}; "
            "move engage, or swap it with release"
        )
        return super().initialise(signals)._replace(warning=warning)

    def _value(self, wiring: Wiring) -> ca.SX:
        own = wiring.memory(self)
        return ca.if_else(own.latched, own.forced, self.law(wiring.signal))

    def refresh(self, wiring: Wiring) -> None:
        own = wiring.memory(self)
        own.latched = ca.if_else(own.was_running, own.latched, 0)
        super().refresh(wiring)

    def execute(self, wiring: Wiring) -> None:
        program, own = wiring.program, wiring.memory(self)
        danger = (wiring.signal(self.watch) - own.release) / (own.engage - own.release)
        own.latched = ca.if_else(own.latched, danger > 0, danger >= 1)
        super().execute(wiring)
        unsent = program[Unsent(self.of).change] if self._number is None else 0
        program.assign(program[Unsent(self.output).change], ca.if_else(own.latched, 0, unsent))

    def report_windup(self, wiring: Wiring) -> None:
        super().report_windup(wiring)
        # A move of the watched signal towards the threshold that comes next works the latch.
        own = wiring.memory(self)
        upwards = ca.if_else(own.latched, own.release > own.engage, own.engage > own.release)
        matters = ca.logic_or(*wiring.room(self, at_low=ca.SX(0), at_high=ca.SX(0)))
        wiring.report(self.watch, (matters * ca.logic_not(upwards), matters * upwards))
