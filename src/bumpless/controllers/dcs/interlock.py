"""The interlock. In a run it is its logic, which writes 0 or 1, and a gate that obeys that signal.

While the gate holds its safe value it counts as being in manual, and so do the loops behind it. They come
back as at any switch, which makes the reset bumpless. `reconfig.switch` sees to that, and logs the events.
"""

import re
from collections.abc import Collection, Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, Initial, StatedBlock, bounds_of
from bumpless.controllers.formulas import FormulaText
from bumpless.controllers.memory import HAS_NEWS, BlockMemory
from bumpless.controllers.names import Names
from bumpless.controllers.relations import Formula
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Number, Spec, Time, one_of
from bumpless.model.units import first_sample, parse_time, time_text


class _Logic(Spec):
    when: str
    on_delay: Time = 0.0
    latch: bool = True
    reset: str | None = None
    off_delay: Time = 0.0
    if_lost: Annotated[str, one_of("choice for if_lost", "trip", "hold")] = "trip"


class Interlock(_Logic, StatedBlock):
    """Passes a signal on, but steps to a safe value while it is tripped, even if its output is in manual.

    Attributes
    ----------
    output, of
        What it writes, and the signal, formula or number that it normally passes on.
    when, on_delay
        It trips once this condition has held for this time without a break.
    value
        The safe value.
    latch, reset, off_delay
        It resets once, for `off_delay`, `when` has been false and the condition `reset` true. Without
        `reset` it stays tripped, unless `latch` is false.
    if_lost
        While a sensor in `when` is known to be lost, it takes the condition as true ("trip"), or stays
        as it is ("hold").
    name
        A new signal, which is 1 while it is tripped and else 0. By default, for xmv3, xmv3_interlock.
    limits
        Bounds on what it normally passes on.
    """

    file_kind: ClassVar[str] = "interlock"

    output: str
    of: FormulaText
    value: Number
    name: str | None = None
    limits: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.name is not None and not self.name.isidentifier():
            raise InputError(f'the name "{self.name}" must be one word of letters, digits and underscores')
        if self.reset is not None and not self.latch:
            raise InputError("reset belongs to a latch; leave out either reset or latch = false")
        if self.latch and self.reset is None and parse_time(self.off_delay, "s"):
            raise InputError("it never resets, so off_delay does nothing; add reset, or latch = false")
        return self

    def parts(self) -> tuple[Block, ...]:
        name = self.name or re.sub(r"\W+", "_", f"{self.output.strip()} interlock")
        return (
            Trip(output=name, **{key: getattr(self, key) for key in _Logic.model_fields}),
            Gate(output=self.output, formula=self.of, limits=self.limits, trip=name, value=self.value),
        )


class TripMemory(BlockMemory):
    on_periods, off_periods, waited = declare(), declare(), declare()
    condition_is_lost, reset_is_lost = declare(), declare()


class Trip(_Logic, Block):
    """An interlock's logic. Its output is also its latch, so the operator can reset it or force it."""

    file_kind: ClassVar[str] = "interlock_logic"
    Memory: ClassVar[type[BlockMemory]] = TripMemory

    output: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*formulas.names_in(self.when), *formulas.names_in(self.reset or ""))

    @property
    def traits(self) -> Traits:
        return Traits(keeps_watch=True)

    def describe(self) -> str:
        on, off = (f" for {time_text(x)}" * bool(parse_time(x, "s")) for x in (self.on_delay, self.off_delay))
        clear = f"resets once that is over{f' and {self.reset}' if self.reset else ''}{off}"
        ending = "stays tripped" if self.latch and self.reset is None else clear
        lost = "; it holds if a sensor is lost" * (self.if_lost == "hold")
        return f"the interlock {self.output} trips when {self.when}{on}, and {ending}{lost}"

    def bind(self, names: Names) -> Self:
        if self.output.casefold() not in names.internal.values():
            raise InputError(f'"{self.output}" is a signal of the plant; give the interlock another name')
        changes = {"output": names.writable(self.output), "when": formulas.renamed(self.when, names.readable)}
        reset = None if self.reset is None else formulas.renamed(self.reset, names.readable)
        return self.model_copy(update=changes | {"reset": reset})

    def untuned(self) -> Self:
        return self.model_copy(update={"on_delay": 0.0, "off_delay": 0.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        on, off = (
            first_sample(parse_time(x, plant.time_unit), period) for x in (self.on_delay, self.off_delay)
        )
        return self.variables.set_to(on_periods=on, off_periods=off)

    def holds_at(self, signals: Mapping[str, float]) -> bool:
        return float(formulas.evaluate(self.when, signals.__getitem__)) != 0

    def resets_at(self, signals: Mapping[str, float]) -> bool:
        may_reset = float(formulas.evaluate(self._reset_formula, signals.__getitem__)) != 0
        return may_reset and not self.holds_at(signals)

    @property
    def _reset_formula(self) -> str:
        return self.reset or ("0" if self.latch else "1")

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        warning = (
            f"the interlock {self.output} will trip, since {self.when} at the operating point; check when"
        )
        return Initial(0.0, warning=warning if self.holds_at(signals) else "")

    def for_small_signals(self, signals: Mapping[str, float], steered: Collection[str]) -> Block:
        return Formula(output=self.output, formula="0")

    def losses(self, blind: Collection[str]) -> dict[Variable, float]:
        """The values of its variables while these signals are not to be trusted."""
        condition, reset = (
            any(x in blind for x in formulas.names_in(y or "")) for y in (self.when, self.reset)
        )
        return self.variables.set_to(condition_is_lost=condition, reset_is_lost=reset)

    def execute(self, wiring: Wiring) -> None:
        program, own, signal = wiring.program, wiring.memory(self), wiring.signal(self.output)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                own.waited = ca.if_else(incoming, 0, own.waited)
        with program.computing(Arithmetic.EXACT):
            holds = program.let(wiring.formula(self.when) != 0)
            may_reset = program.let(wiring.formula(self._reset_formula) != 0)
        trips = ca.if_else(own.condition_is_lost, float(self.if_lost == "trip"), holds)
        resets = ca.if_else(holds + own.condition_is_lost + own.reset_is_lost, 0, may_reset)
        own.waited = ca.if_else(ca.if_else(signal, resets, trips), own.waited + 1, 0)
        turns = own.waited > ca.if_else(signal, own.off_periods, own.on_periods)
        program.assign([signal, own.waited], [(signal != 0) != turns, ca.if_else(turns, 0, own.waited)])

    def report_windup(self, wiring: Wiring) -> None:
        """It only watches, so it gives no loop a reason to go on integrating."""


class GateMemory(BlockMemory):
    safe = declare()
    is_known_tripped = declare(keep=True)
    """What Python has last seen of the interlock's signal."""


class Gate(Formula):
    """What an interlock does to its output."""

    file_kind: ClassVar[str] = "interlock"
    Memory: ClassVar[type[BlockMemory]] = GateMemory

    trip: str
    value: Number

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*super().inputs, self.trip)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(may_go_unread=False, overrules_manual=True)

    @property
    def identity(self) -> str:
        return f"{self.output} under {self.trip}"

    @property
    def in_a_sentence(self) -> str:
        """An "interlock in manual" would read like a bypass."""
        return self.output

    def describe(self) -> str:
        return f"{super().describe()}, but {self.value:g} while {self.trip} is tripped"

    def bind(self, names: Names) -> Self:
        return super().bind(names).model_copy(update={"trip": names.readable(self.trip)})

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={"value": 0.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        low, high = bounds_of(plant, self.output, None).values()
        if not low <= self.value <= high:
            raise InputError(
                f"the safe value of {self.output}, {self.value:g}, is outside its range {low:g}…{high:g}; "
                "choose one within it"
            )
        return super().tuning(plant, period) | self.variables.set_to(safe=self.value)

    def for_small_signals(self, signals: Mapping[str, float], steered: Collection[str]) -> Block:
        return Formula(output=self.output, formula=self.formula, limits=self.limits)

    def stated(self, logic: Trip) -> Interlock:
        """The interlock that has this gate and this logic as its parts."""
        own = {"output": self.output, "of": self.formula, "value": self.value, "limits": self.limits}
        return Interlock.model_validate(logic.model_dump(exclude_defaults=True) | own | {"name": self.trip})

    def overrule(self, wiring: Wiring) -> None:
        program, own, signal = wiring.program, wiring.memory(self), wiring.signal(self.output)
        is_tripped, news = program.keep(wiring.signal(self.trip)) != 0, program[HAS_NEWS]
        program.assign(signal, ca.if_else(is_tripped, own.safe, signal))
        link = wiring.link(self.output)
        link.carries_trip = ca.logic_or(link.carries_trip, is_tripped)
        program.assign(news, ca.logic_or(news, is_tripped != own.is_known_tripped))
