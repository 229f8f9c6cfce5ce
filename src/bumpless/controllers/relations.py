"""Blocks without dynamics: formulas, ratio stations and selectors."""

import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, Initial, bounds_of
from bumpless.controllers.formulas import FormulaText, NumberOrFormula
from bumpless.controllers.memory import BlockMemory, Entry
from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import Directions, clip
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variable, declare
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Names as NameList
from bumpless.model.spec import Number, one_of

Reader = Callable[[str], Any]


class Relation(Block):
    """A block whose output is a function of its inputs at the same instant.

    As it enters, the loops that enter upstream start from outputs that keep its own where it is.
    Whatever difference they cannot make up, it bridges over the switch's ramp.
    """

    output: str
    limits: tuple[Number, Number] | None = None

    @abstractmethod
    def law(self, signal: Reader) -> Any:
        """Its output short of its limits, symbolic or numeric as the signals are."""

    @property
    def traits(self) -> Traits:
        return Traits(holds_when_blind=self.output.endswith(SETPOINT))

    def untuned(self) -> Self:
        return self.model_copy(update={"limits": None})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        return self.variables.set_to(**bounds_of(plant, self.output, self.limits))

    def steady_state(self, signal: Reader) -> tuple[Any, list[Any]]:
        return self.law(signal), []

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        return Initial(float(self.law(signals.__getitem__)))

    def _value(self, wiring: Wiring) -> ca.SX:
        """Its `law` in the kernel."""
        return ca.SX(self.law(wiring.signal))

    def refresh(self, wiring: Wiring) -> None:
        signal, value = wiring.signal(self.output), self._value(wiring)
        staying = ca.if_else(wiring.memory(self).entry, signal, value + wiring.offset(self))
        wiring.program.assign(signal, ca.if_else(wiring.link(self.output).is_unused, value, staying))

    def back_calculate(self, wiring: Wiring) -> None:
        own, value, goal = wiring.memory(self), self._value(wiring), wiring.signal(self.output)
        # Any value beyond a limit keeps a shut valve shut, which leaves the other half of a split range free.
        fits = ca.logic_and(clip(value, own.low, own.high) == goal, ca.logic_not(wiring.seeks_edges()))
        wiring.steer(self, value, ca.if_else(fits, value, goal))

    def execute(self, wiring: Wiring) -> None:
        self._put_out(wiring, self._value(wiring))

    def _put_out(self, wiring: Wiring, value: ca.SX) -> None:
        """Write a value, within the limits and with any jump at a switch bridged."""
        own, signal = wiring.memory(self), wiring.signal(self.output)
        value = wiring.program.let(value)
        wiring.obey_trips(self, self.inputs, passes_on=True)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                held = ca.if_else(incoming, signal, own.output)
                wiring.fade(self, ca.if_else(held == clip(value, own.low, own.high), 0, held - value))
        allowed = clip(value + wiring.offset(self), own.low, own.high)
        wiring.program.assign([own.output, signal], [allowed, allowed])

    def report_windup(self, wiring: Wiring) -> None:
        wiring.pass_upstream(self, self._value(wiring), self._room(wiring))

    def _room(self, wiring: Wiring) -> Directions:
        own = wiring.memory(self)
        return wiring.room(self, at_low=own.output <= own.low, at_high=own.output >= own.high)

    def _with_limits(self, text: str) -> str:
        return text if self.limits is None else f"{text}, limits {self.limits}"


class Follower(Relation):
    """A block that passes on one signal, `of`. At rest it does so unchanged, unless it has its own `law`."""

    of: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of,)

    def bind(self, names: Names) -> Self:
        return self.model_copy(update={"output": names.writable(self.output), "of": names.readable(self.of)})

    def law(self, signal: Reader) -> Any:
        return signal(self.of)

    def _refresh_if_unused(self, wiring: Wiring) -> None:
        """The `refresh` of a block whose output may be some way from its `law`."""
        signal, is_unused = wiring.signal(self.output), wiring.link(self.output).is_unused
        wiring.program.assign(signal, ca.if_else(is_unused, self._value(wiring), signal))


class Formula(Relation):
    """output = formula: a computed measurement, a constant, a feedforward sum, a decoupler's row.

    Attributes
    ----------
    output
        An input, a set point (`"xmeas1.sp"`), or a new name, which other blocks can then read or control.
    formula
        Signal names, numbers, + - * / ^, comparisons, if(), and functions such as min, clip and sqrt.
    limits
        Bounds on the output, within those of the valve.
    """

    file_kind: ClassVar[str] = "formula"

    formula: FormulaText

    @property
    def inputs(self) -> tuple[str, ...]:
        return formulas.names_in(self.formula)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(may_go_unread=True, has_formula=True)

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.formula}")

    def bind(self, names: Names) -> Self:
        formula = formulas.renamed(self.formula, names.readable)
        return self.model_copy(update={"output": names.writable(self.output), "formula": formula})

    def execute(self, wiring: Wiring) -> None:
        with wiring.program.computing(Arithmetic.EXACT if formulas.has_edges(self.formula) else None):
            super().execute(wiring)

    def law(self, signal: Reader) -> Any:
        return formulas.evaluate(self.formula, signal)


class _RatioMemory(BlockMemory):
    ratio = declare()


class Ratio(Relation):
    """A ratio station: output = ratio × of.

    Attributes
    ----------
    output
        Usually a flow's set point.
    ratio
        A number, or a signal such as a master loop's output, which then starts from the present flows.
    of
        The signal that the output follows.
    """

    file_kind: ClassVar[str] = "ratio"
    Memory: ClassVar[type[BlockMemory]] = _RatioMemory

    ratio: NumberOrFormula
    of: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*formulas.names_in(self.ratio if isinstance(self.ratio, str) else ""), self.of)

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.ratio} × {self.of}")

    def bind(self, names: Names) -> Self:
        ratio = formulas.renamed(self.ratio, names.readable) if isinstance(self.ratio, str) else self.ratio
        changes = {"output": names.writable(self.output), "of": names.readable(self.of), "ratio": ratio}
        return self.model_copy(update=changes)

    def untuned(self) -> Self:
        return super().untuned().model_copy(update={} if isinstance(self.ratio, str) else {"ratio": 1.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        fixed = {} if isinstance(self.ratio, str) else self.variables.set_to(ratio=self.ratio)
        return super().tuning(plant, period) | fixed

    def law(self, signal: Reader) -> Any:
        ratio = formulas.evaluate(self.ratio, signal) if isinstance(self.ratio, str) else self.ratio
        return ratio * signal(self.of)

    def _value(self, wiring: Wiring) -> ca.SX:
        if isinstance(self.ratio, str):
            return super()._value(wiring)
        return wiring.memory(self).ratio * wiring.signal(self.of)


class Selector(Relation):
    """Passes on the lowest, the highest or the median of several signals, for override control or voting.

    The integral of a loop that is not selected follows the selected signal with the loop's own `ti`
    (external reset), so that the loop takes over as its error changes sign. A signal that is known to be
    lost is left out until its sensor is repaired.

    Attributes
    ----------
    pick
        "low", "high" or "median". The median of an even number is the mean of the middle two.
    of
        The signals. Among loops, the first is the one that is normally selected.
    """

    file_kind: ClassVar[str] = "selector"

    pick: Annotated[str, one_of("choice", "low", "high", "median")]
    of: NameList

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.of) < 2:
            raise InputError('a selector needs two signals or more in "of"; for a fixed bound, use limits')
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.of

    @property
    def traits(self) -> Traits:
        return super().traits._replace(selects_among=self.of)

    def describe(self) -> str:
        which = self.pick if self.pick == "median" else f"{self.pick}est"
        return self._with_limits(f"{self.output} = the {which} of {', '.join(self.of)}")

    def bind(self, names: Names) -> Self:
        of = tuple(dict.fromkeys(map(names.readable, self.of)))
        return self.model_copy(update={"output": names.writable(self.output), "of": of})

    def without(self, lost: Collection[str]) -> Relation:
        """The block that does the same while these inputs, not all of them, are lost."""
        of = tuple(name for name in self.of if name not in lost)
        if len(of) > 1:
            return self.model_copy(update={"of": of})
        return Formula(output=self.output, formula=of[0], limits=self.limits)

    def for_small_signals(self, signals: Mapping[str, float], steered: Collection[str]) -> Formula:
        """The formula for what it passes on at these values. Among loops that is the normal one."""
        if self.of[0] in steered:
            return Formula(output=self.output, formula=self.of[0], limits=self.limits)
        chosen = []
        for value in map(float, self._chosen([signals[name] for name in self.of], [0] * len(self.of))):
            equals = [name for name in self.of if math.isclose(signals[name], value, rel_tol=1e-7)]
            chosen.append(min(equals, key=lambda name: name not in steered))
        formula = chosen[0] if chosen[0] == chosen[1] else f"({chosen[0]} + {chosen[1]}) / 2"
        return Formula(output=self.output, formula=formula, limits=self.limits)

    def _chosen(self, values: Sequence[Any], left_out: Sequence[Any]) -> tuple[Any, Any]:
        """The lower and the upper of the values that it passes on. They differ only in an even median."""
        aside = -math.inf if self.pick == "high" else math.inf
        ranked = [ca.if_else(out, aside, value) for value, out in zip(values, left_out, strict=True)]
        if self.pick != "median":
            return (reduce(ca.fmin if self.pick == "low" else ca.fmax, ranked),) * 2
        for end in range(len(ranked) - 1, 0, -1):  # a bubble sort needs no branches
            for at in range(end):
                ranked[at : at + 2] = ca.fmin(*ranked[at : at + 2]), ca.fmax(*ranked[at : at + 2])
        count, lower, upper = len(ranked) - sum(left_out), ranked[0], ranked[0]
        for at in range(1, len(ranked) // 2 + 1):
            lower = ca.if_else(count > 2 * at, ranked[at], lower)
            upper = ca.if_else(count >= 2 * at, ranked[at], upper)
        return lower, upper

    def _passed_on(self, lower: Any, upper: Any) -> Any:
        return (lower + upper) / 2 if self.pick == "median" else lower

    def law(self, signal: Reader) -> Any:
        return self._passed_on(*self._chosen([signal(name) for name in self.of], [0] * len(self.of)))

    def _chosen_now(self, wiring: Wiring) -> tuple[ca.SX, ca.SX]:
        left_out = [wiring.is_left_out(self, name) for name in self.of]
        return self._chosen([wiring.signal(name) for name in self.of], left_out)

    def _value(self, wiring: Wiring) -> ca.SX:
        return self._passed_on(*self._chosen_now(wiring))

    def steady_state(self, signal: Reader) -> tuple[Any, list[Any]]:
        normal, *others = values = [ca.SX(signal(name)) for name in self.of]
        if all(value.is_constant() for value in values):
            return super().steady_state(signal)
        return normal, [other - normal for other in others if other.is_symbolic()]

    def refresh(self, wiring: Wiring) -> None:
        super().refresh(wiring)
        signal, normal = wiring.signal(self.output), self.of[0]
        has_stale_loops = reduce(ca.logic_or, (wiring.link(name).is_free for name in self.of))
        has_normal = 1 - wiring.is_left_out(self, normal)
        takes_normal = wiring.link(self.output).is_unused * has_stale_loops * has_normal
        wiring.program.assign(signal, ca.if_else(takes_normal, wiring.signal(normal), signal))

    def back_calculate(self, wiring: Wiring) -> None:
        output, incoming = wiring.signal(self.output), wiring.enters_as(self, Entry.INCOMING)
        for name in self.of:
            if name not in wiring.plant.signals:
                signal, free = wiring.signal(name), ca.logic_and(incoming, wiring.link(name).is_free)
                wiring.program.assign(signal, ca.if_else(free, output, signal))
                wiring.link(name).is_on_standby = ca.logic_and(free, name != self.of[0])

    def report_windup(self, wiring: Wiring) -> None:
        (lower, upper), (can_fall, can_rise) = self._chosen_now(wiring), self._room(wiring)
        for name in self.of:
            signal, counts = wiring.signal(name), ca.logic_not(wiring.is_left_out(self, name))
            # A signal that is passed over still gets somewhere by moving towards the selected one.
            useful = counts * can_fall * (signal >= lower), counts * can_rise * (signal <= upper)
            passed_over = ca.logic_or(signal < lower, signal > upper)
            wiring.report(name, useful, passed_over, wiring.memory(self).output)
