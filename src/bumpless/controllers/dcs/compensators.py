"""Blocks whose output depends on their input's past: lead-lags, filters and dead times."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers.block import Initial
from bumpless.controllers.memory import BlockMemory, Entry
from bumpless.controllers.relations import Follower, Reader
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Number, Time
from bumpless.model.units import parse_time, time_text

MAX_STORED_PERIODS = 100_000


class CompensatorMemory(BlockMemory):
    last_value = declare()

    def ramped(self) -> tuple[Variable, ...]:
        return self.offset, self.bridge


class Compensator(Follower):
    """A block whose `law` is what it settles at. It comes in at rest at that value."""

    Memory: ClassVar[type[BlockMemory]] = CompensatorMemory

    @property
    def traits(self) -> Traits:
        return super().traits._replace(remembers_input=True)

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        value = super().initialise(signals).output
        return Initial(value, self.variables.set_to(last_value=value))

    def refresh(self, wiring: Wiring) -> None:
        self._refresh_if_unused(wiring)

    def execute(self, wiring: Wiring) -> None:
        program, own = wiring.program, wiring.memory(self)
        value = program.let(self._value(wiring))
        if wiring.switches:
            with program.when(own.entry):
                self._take_over(wiring, value, afresh=ca.logic_not(wiring.enters_as(self, Entry.RETUNED)))
                own.last_value = value
                # What it held of a wrong reading is gone at once, and its readers bridge that jump.
                own.entry = ca.if_else(wiring.enters_as(self, Entry.INPUT_JUMPS), 0, own.entry)
        self._put_out(wiring, self._advance(wiring, value))
        own.last_value = value

    @abstractmethod
    def _take_over(self, wiring: Wiring, value: ca.SX, afresh: ca.SX) -> None:
        """Forget the past if `afresh`. Otherwise keep it, without the jump from `last_value`."""

    @abstractmethod
    def _advance(self, wiring: Wiring, value: ca.SX) -> ca.SX:
        """Take in this instant's value, and return the output."""


class _LeadLagMemory(CompensatorMemory):
    gain, decay, kick = declare(), declare(), declare()
    transient = declare()
    """How far the output is from where it will settle."""


class _FirstOrder(Compensator):
    Memory: ClassVar[type[BlockMemory]] = _LeadLagMemory

    lag: Time

    def _settings(self, plant: Plant, period: float, lead: float | str) -> dict[Variable, float]:
        """Exact for an input that runs straight from sample to sample, however short the lag is."""
        lead, lag = (parse_time(time, plant.time_unit) / period for time in (lead, self.lag))
        share = -math.expm1(-1 / lag) if lag else 1.0
        return self.variables.set_to(decay=1 - share, kick=(lead - lag) * share)

    def _take_over(self, wiring: Wiring, value: ca.SX, afresh: ca.SX) -> None:
        own = wiring.memory(self)
        own.transient = ca.if_else(afresh, 0, own.transient)

    def _advance(self, wiring: Wiring, value: ca.SX) -> ca.SX:
        own = wiring.memory(self)
        own.transient = own.decay * own.transient + own.kick * (value - own.last_value)
        return value + own.transient


class Filter(_FirstOrder):
    """A first-order filter: output = of / (lag·s + 1).

    Attributes
    ----------
    lag
        Its time constant. With 0 it passes the signal on as it is.
    """

    file_kind: ClassVar[str] = "filter"

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.of}, filtered with a lag of {time_text(self.lag)}")

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"lag": 1.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        return super().tuning(plant, period) | self._settings(plant, period, lead=0.0)


class LeadLag(_FirstOrder):
    """output = gain·(lead·s + 1)/(lag·s + 1)·of, as for dynamic feedforward.

    Attributes
    ----------
    lead, lag
        The two time constants.
    gain
        It multiplies the whole signal, and not just its changes.
    """

    file_kind: ClassVar[str] = "lead_lag"

    lead: Time
    gain: Number = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if parse_time(self.lag, "s") == 0 and parse_time(self.lead, "s") > 0:
            raise InputError(
                "a lead without a lag amplifies noise without bound; make lag a tenth of lead or more"
            )
        return self

    def describe(self) -> str:
        times = f"a lead of {time_text(self.lead)} and a lag of {time_text(self.lag)}"
        return self._with_limits(f"{self.output} = {self.gain:g} × {self.of}, with {times}")

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"lead": 1.0, "lag": 1.0, "gain": 1.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        gain = self.variables.set_to(gain=self.gain)
        return super().tuning(plant, period) | self._settings(plant, period, self.lead) | gain

    def law(self, signal: Reader) -> Any:
        return self.gain * signal(self.of)

    def _value(self, wiring: Wiring) -> ca.SX:
        return wiring.memory(self).gain * wiring.signal(self.of)


class DeadTimeMemory(CompensatorMemory):
    periods = declare()
    """The dead time, which need not be a whole number of them."""
    place, stored = declare(), declare()
    """Where in its ring this instant's value goes, and how many went in before."""
    first = declare()
    """What stands for the values from before it came in."""
    shift = declare()
    """What is added to every stored value: the jumps of its input at switches."""


class DeadTime(Compensator):
    """The output is what `of` was some time ago.

    Attributes
    ----------
    time
        The dead time. Between two control instants, `of` is taken as a straight line.
    """

    file_kind: ClassVar[str] = "dead_time"
    Memory: ClassVar[type[BlockMemory]] = DeadTimeMemory

    time: Time

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.of}, after a dead time of {time_text(self.time)}")

    def untuned(self) -> Self:
        """Its time sets the size of its ring, so that is rounded up to a power of two."""
        in_seconds = parse_time(self.time, "s")
        has_unit = in_seconds != parse_time(self.time, "h")
        longest = 2.0 ** math.frexp(min(in_seconds, 1e300))[1] if in_seconds else 0.0
        return super().untuned().model_copy(update={"time": f"{longest!r} s" if has_unit else longest})

    def _periods(self, plant: Plant, period: float) -> float:
        return round(parse_time(self.time, plant.time_unit) / period, 6)

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        if (periods := self._periods(plant, period)) > MAX_STORED_PERIODS:
            raise InputError(
                f"the dead time of {self.output} is {periods:,.6g} control periods, and the limit is "
                f"{MAX_STORED_PERIODS:,}; shorten it, or lengthen the period"
            )
        return super().tuning(plant, period) | self.variables.set_to(periods=periods)

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        value, memory, _ = super().initialise(signals)
        return Initial(value, {**memory, **self.variables.set_to(first=value)})

    def _take_over(self, wiring: Wiring, value: ca.SX, afresh: ca.SX) -> None:
        own = wiring.memory(self)
        own.stored, own.first = ca.if_else(afresh, 0, own.stored), ca.if_else(afresh, value, own.first)
        own.shift = ca.if_else(afresh, 0, own.shift + (value - own.last_value))

    def _advance(self, wiring: Wiring, value: ca.SX) -> ca.SX:
        program, own = wiring.program, wiring.memory(self)
        ring = wiring.array(self, lambda shape: int(shape._periods(wiring.plant, wiring.period)) + 2)
        program.put(ring, own.place, value - own.shift)

        def before(periods: ca.SX) -> ca.SX:
            place = own.place - periods
            kept = program.fetch(ring, ca.if_else(place < 0, place + len(ring), place))
            return ca.if_else(periods > own.stored, own.first, kept)

        whole = ca.floor(own.periods)
        newer, older = before(whole), before(whole + 1)
        output = program.let(newer + (own.periods - whole) * (older - newer) + own.shift)
        own.place, own.stored = ca.if_else(own.place + 1 < len(ring), own.place + 1, 0), own.stored + 1
        return output
