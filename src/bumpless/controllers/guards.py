"""Blocks that pass a signal on unless they must hold it back: rate limits and latching overrides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import clip
from bumpless.controllers.relations import Reader, Relation
from bumpless.controllers.wiring import UNSENT, WAS_RUNNING, Wiring
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Number, Time
from bumpless.model.units import parse_time


class RateLimit(Relation):
    """The output follows a signal, but no faster than `rate`.

    Attributes
    ----------
    output, of
        For the operator's set point of x, `output="x.sp"` and `of="x.target"`.
    rate, per
        The most that the output moves in the time `per`, by default the plant's unit of time.
    """

    _kind: ClassVar[str] = "rate_limit"

    of: str
    rate: Number
    per: Time = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rate <= 0 or parse_time(self.per, "s") == 0:
            raise InputError("rate and per must be above zero; the limit applies in both directions")
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of,)

    def describe(self) -> str:
        per = self.per if isinstance(self.per, str) else f"{self.per:g}"
        return self._with_limits(f"{self.output} follows {self.of} at up to {self.rate:g} in a time of {per}")

    def _bound(self, names: Names) -> Self:
        return self.model_copy(update={"output": names.writable(self.output), "of": names.readable(self.of)})

    def _shape(self) -> Self:
        return super()._shape().model_copy(update={"rate": 1.0, "per": 1.0})

    def _settings(self, plant: Plant, period: float) -> dict[str, float]:
        step = self.rate * period / parse_time(self.per, plant.time_unit)
        return super()._settings(plant, period) | {"step": step}

    def _law(self, signal: Reader, tuning: Reader) -> Any:
        return signal(self.of)

    def _preview(self, wiring: Wiring) -> None:
        signal = wiring.signal(self.output)
        wiring.program.assign(signal, ca.if_else(wiring.is_unused(self.output), self._value(wiring), signal))

    def _update(self, wiring: Wiring) -> None:
        low, high, step, output = (wiring.memory(self, name) for name in ("low", "high", "step", "output"))
        signal = wiring.signal(self.output)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                wiring.program.assign(output, ca.if_else(incoming, signal, output))
        wanted = clip(self._value(wiring), low, high)
        allowed = clip(wanted, output - step, output + step)
        wiring.program.assign([output, signal], [allowed, allowed])

    def _report_saturation(self, wiring: Wiring) -> None:
        output, wanted = wiring.memory(self, "output"), self._value(wiring)
        wiring.pass_upstream(self, wanted, wiring.room(self, at_low=output > wanted, at_high=output < wanted))


class Override(Relation):
    """Passes a signal on, but latches at a fixed value while a watched signal is out of bounds.

    The output steps as the latch closes and opens. For a smooth override, use a `Selector`.

    Attributes
    ----------
    of
        The signal that it normally passes on.
    watch, engage, release
        The latch closes when the watched signal reaches `engage`, and opens when it is back at `release`.
    value
        The output while latched.
    """

    _kind: ClassVar[str] = "override"

    of: str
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
    def inputs(self) -> tuple[str, ...]:
        return (self.of, self.watch)

    def describe(self) -> str:
        latch = f"from when {self.watch} reaches {self.engage:g} until it is back at {self.release:g}"
        return self._with_limits(f"{self.output} = {self.of}, but {self.value:g} {latch}")

    def _bound(self, names: Names) -> Self:
        changes = {"of": names.readable(self.of), "watch": names.readable(self.watch)}
        return self.model_copy(update=changes | {"output": names.writable(self.output)})

    def _shape(self) -> Self:
        return super()._shape().model_copy(update={"engage": 1.0, "release": 0.0, "value": 0.0})

    def _tunings(self) -> dict[str, float]:
        return {"engage": self.engage, "release": self.release, "forced": self.value}

    def _law(self, signal: Reader, tuning: Reader) -> Any:
        return signal(self.of)

    def _start_warning(self, signals: Mapping[str, float]) -> str | None:
        if (signals[self.watch] - self.release) / (self.engage - self.release) < 1:
            return None
        return (
            f"{self.output} starts latched at {self.value:g}, since {self.watch} is "
            f"{signals[self.watch]:.7g} at the operating point, and engage is {self.engage:g}; "
            "move engage, or swap it with release"
        )

    def _value(self, wiring: Wiring) -> ca.SX:
        latched, forced = wiring.memory(self, "latched"), wiring.memory(self, "forced")
        return ca.if_else(latched, forced, wiring.signal(self.of))

    def _preview(self, wiring: Wiring) -> None:
        latched = wiring.memory(self, "latched")
        wiring.program.assign(latched, ca.if_else(wiring.memory(self, WAS_RUNNING), latched, 0))
        super()._preview(wiring)

    def _update(self, wiring: Wiring) -> None:
        engage, release, latched = (wiring.memory(self, name) for name in ("engage", "release", "latched"))
        danger = (wiring.signal(self.watch) - release) / (engage - release)
        wiring.program.assign(latched, ca.if_else(latched, danger > 0, danger >= 1))
        super()._update(wiring)
        unsent = wiring.program.variable(self.of + UNSENT)
        wiring.program.let(self.output + UNSENT, ca.if_else(latched, 0, unsent))

    def _report_saturation(self, wiring: Wiring) -> None:
        super()._report_saturation(wiring)
        # A move of the watched signal towards the threshold that comes next works the latch.
        engage, release, latched = (wiring.memory(self, name) for name in ("engage", "release", "latched"))
        upwards = ca.if_else(latched, release > engage, engage > release)
        matters = ca.logic_or(*wiring.room(self, at_low=ca.SX(0), at_high=ca.SX(0)))
        wiring.report(self.watch, (matters * ca.logic_not(upwards), matters * upwards))
