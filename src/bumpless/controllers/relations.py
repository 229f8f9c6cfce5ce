"""Blocks without dynamics: formulas, ratio stations and selectors."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
from pydantic import model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, bounds_of
from bumpless.controllers.formulas import FormulaText, NumberOrFormula
from bumpless.controllers.names import SETPOINT, Names
from bumpless.controllers.wiring import INCOMING, Wiring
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
    def _law(self, signal: Reader, tuning: Reader) -> Any:
        """Its output short of its limits, symbolic or numeric as the signals are."""

    def _tunings(self) -> dict[str, float]:
        return {}

    @property
    def _holds_when_blind(self) -> bool:
        return self.output.endswith(SETPOINT)

    def _shape(self) -> Self:
        return self.model_copy(update={"limits": None})

    def _settings(self, plant: Plant, period: float) -> dict[str, float]:
        return self._tunings() | bounds_of(plant, self.output, self.limits)

    def _at_rest(self, signal: Reader) -> tuple[Any, list[Any]]:
        return self._law(signal, self._tunings().__getitem__), []

    def _start(self, signals: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        output = float(self._law(signals.__getitem__, self._tunings().__getitem__))
        if self.limits is not None:
            output = min(max(output, self.limits[0]), self.limits[1])
        return output, {"output": output}

    def _value(self, wiring: Wiring) -> ca.SX:
        return ca.SX(self._law(wiring.signal, lambda name: wiring.memory(self, name)))

    def _preview(self, wiring: Wiring) -> None:
        signal, value = wiring.signal(self.output), self._value(wiring)
        staying = ca.if_else(wiring.entering(self), signal, value + wiring.offset(self))
        wiring.program.assign(signal, ca.if_else(wiring.is_unused(self.output), value, staying))

    def _track(self, wiring: Wiring) -> None:
        wiring.steer(self, self._value(wiring), wiring.signal(self.output))

    def _update(self, wiring: Wiring) -> None:
        low, high, output = (wiring.memory(self, name) for name in ("low", "high", "output"))
        value, signal = wiring.let(self, "value", self._value(wiring)), wiring.signal(self.output)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                held = ca.if_else(incoming, signal, output)
                wiring.fade(self, ca.if_else(held == _clip(value, low, high), 0, held - value))
        allowed = _clip(value + wiring.offset(self), low, high)
        wiring.program.assign([output, signal], [allowed, allowed])

    def _report_saturation(self, wiring: Wiring) -> None:
        low, high, output = (wiring.memory(self, name) for name in ("low", "high", "output"))
        wiring.pass_upstream(self, self._value(wiring), at_low=output <= low, at_high=output >= high)

    def _with_limits(self, text: str) -> str:
        return text if self.limits is None else f"{text}, limits {self.limits}"


def _clip(value: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(value, low), high)


class Formula(Relation):
    """output = formula: a computed measurement, a constant, a feedforward sum, a decoupler's row.

    Attributes
    ----------
    output
        An input, a set point (`"xmeas1.sp"`), or a new name, which other blocks can then read or control.
    formula
        Signal names, numbers, + - * / ^, and min, max, clip, abs, sqrt, exp and log.
    limits
        Bounds on the output, within those of the valve.
    """

    _kind: ClassVar[str] = "formula"

    formula: FormulaText

    @property
    def inputs(self) -> tuple[str, ...]:
        return formulas.names_in(self.formula)

    @property
    def _may_go_unread(self) -> bool:
        return True

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.formula}")

    def _bound(self, names: Names) -> Self:
        formula = formulas.renamed(self.formula, names.readable)
        return self.model_copy(update={"output": names.writable(self.output), "formula": formula})

    def _law(self, signal: Reader, tuning: Reader) -> Any:
        return formulas.evaluate(self.formula, signal)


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

    _kind: ClassVar[str] = "ratio"

    ratio: NumberOrFormula
    of: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*formulas.names_in(self.ratio if isinstance(self.ratio, str) else ""), self.of)

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = {self.ratio} × {self.of}")

    def _bound(self, names: Names) -> Self:
        ratio = formulas.renamed(self.ratio, names.readable) if isinstance(self.ratio, str) else self.ratio
        changes = {"output": names.writable(self.output), "of": names.readable(self.of), "ratio": ratio}
        return self.model_copy(update=changes)

    def _shape(self) -> Self:
        return super()._shape().model_copy(update={} if isinstance(self.ratio, str) else {"ratio": 1.0})

    def _tunings(self) -> dict[str, float]:
        return {} if isinstance(self.ratio, str) else {"ratio": self.ratio}

    def _law(self, signal: Reader, tuning: Reader) -> Any:
        ratio = formulas.evaluate(self.ratio, signal) if isinstance(self.ratio, str) else tuning("ratio")
        return ratio * signal(self.of)


class Selector(Relation):
    """Passes on the lowest or the highest of several signals, for override control.

    The integral of a loop that is not selected follows the selected signal with the loop's own `ti`
    (external reset), so that the loop takes over as its error changes sign.

    Attributes
    ----------
    pick
        "low" or "high".
    of
        The signals. The first is the one that is normally selected.
    """

    _kind: ClassVar[str] = "selector"

    pick: Annotated[str, one_of("choice", "low", "high")]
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
    def _overrides(self) -> tuple[str, ...]:
        return self.of

    def describe(self) -> str:
        return self._with_limits(f"{self.output} = the {self.pick}est of {', '.join(self.of)}")

    def _bound(self, names: Names) -> Self:
        of = tuple(dict.fromkeys(map(names.readable, self.of)))
        return self.model_copy(update={"output": names.writable(self.output), "of": of})

    def _law(self, signal: Reader, tuning: Reader) -> Any:
        return reduce(ca.fmin if self.pick == "low" else ca.fmax, map(signal, self.of))

    def _at_rest(self, signal: Reader) -> tuple[Any, list[Any]]:
        normal, *others = map(signal, self.of)
        return normal, [other - normal for other in others if ca.SX(other).is_symbolic()]

    def _preview(self, wiring: Wiring) -> None:
        super()._preview(wiring)
        signal = wiring.signal(self.output)  # the standby loops' outputs are stale
        wiring.program.assign(
            signal, ca.if_else(wiring.is_unused(self.output), wiring.signal(self.of[0]), signal)
        )

    def _track(self, wiring: Wiring) -> None:
        output, incoming = wiring.signal(self.output), wiring.entering(self) == INCOMING
        for name in self.of:
            if name not in wiring.plant.signals:
                signal, free = wiring.signal(name), ca.logic_and(incoming, wiring.is_free(name))
                wiring.program.assign(signal, ca.if_else(free, output, signal))
                wiring.override(name, ca.logic_and(free, name != self.of[0]), output)

    def _report_saturation(self, wiring: Wiring) -> None:
        super()._report_saturation(wiring)
        for name in self.of:
            passed_over = wiring.signal(name) != wiring.memory(self, "value")
            wiring.override(name, passed_over, wiring.memory(self, "output"))
