"""The PI loop."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import casadi as ca
from pydantic import BeforeValidator, model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.names import SETPOINT, Names
from bumpless.controllers.wiring import INCOMING, Wiring
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.signals import Input
from bumpless.model.spec import Number, Time, as_number, one_of
from bumpless.model.units import parse_time

NumberOrFormula = Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))]


class Loop(Block):
    """u = u₀ + kc·(e + ∫e dt / ti) with e = set point − measurement, in engineering units.

    Attributes
    ----------
    cv, mv
        What it controls, and what it moves: an input, or another loop's set point (`"xmeas21.sp"`).
    kc, ti
        Gain and integral time. Without `ti` it is proportional only.
    setpoint
        A number, or a formula of signals. By default the value of `cv` at the operating point.
    feedforward
        A formula of signals, whose changes are added to u.
    limits
        Bounds on u, within those of the valve.
    anti_windup
        "conditional" stops the integral while it would push u, or a slave's valve, further past a
        limit. "reset" sets the integral back so that u sits on its limit, as the velocity form does.
    """

    cv: str
    mv: str
    kc: Number
    ti: Time | None = None
    setpoint: NumberOrFormula | None = None
    feedforward: str | None = None
    limits: tuple[Number, Number] | None = None
    anti_windup: Annotated[str, one_of("anti-windup", "conditional", "reset")] = "conditional"

    _holds_when_blind: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ti is not None and parse_time(self.ti, "s") == 0:
            raise InputError("ti must be above zero; leave it out for a proportional-only loop")
        if self.limits is not None and not self.limits[0] < self.limits[1]:
            raise InputError(f"limits are [low, high], but {list(self.limits)} do not rise")
        return self

    @property
    def output(self) -> str:
        return self.mv

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.cv, *formulas.names_in(self._demand), *formulas.names_in(self.feedforward or ""))

    def describe(self) -> str:
        parts = [f"{self.cv} → {self.mv}: kc {self.kc:g}", "P only" if self.ti is None else f"ti {self.ti}"]
        for name in ("setpoint", "feedforward", "limits"):
            if getattr(self, name) is not None:
                parts.append(f"{name} {getattr(self, name)}")
        return ", ".join(parts)

    @property
    def _key(self) -> str:
        return f"{self.mv} from {self.cv}"

    @property
    def _demand(self) -> str:
        """The formula for its set point, short of the switch's ramp."""
        return self.setpoint if isinstance(self.setpoint, str) else self.cv + SETPOINT

    def _bound(self, names: Names) -> Self:
        changes = {"cv": names.controllable(self.cv), "mv": names.writable(self.mv)}
        for field in ("setpoint", "feedforward"):
            if isinstance(formula := getattr(self, field), str):
                changes[field] = formulas.renamed(formula, names.readable)
        return self.model_copy(update=changes)

    def _shape(self) -> Self:
        setpoint = self.setpoint if isinstance(self.setpoint, str) else None
        return self.model_copy(update={"kc": 1.0, "ti": None, "limits": None, "setpoint": setpoint})

    def _settings(self, plant: Plant, period: float) -> dict[str, float]:
        low, high = self.limits or (-math.inf, math.inf)
        if isinstance(valve := plant.signals.get(self.mv), Input):
            low, high = max(low, valve.low), min(high, valve.high)
            if low > high:
                raise InputError(
                    f"the limits of {self.mv}'s loop are outside its range {valve.low}…{valve.high}"
                )
        ki = 0.0 if self.ti is None else self.kc * period / parse_time(self.ti, plant.time_unit)
        return {"kc": self.kc, "ki": ki, "low": low, "high": high}

    def _start(self, signals: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        output = signals.get(self.mv, 0.0)
        feedforward = float(formulas.evaluate(self.feedforward or "0", signals.__getitem__))
        setpoint = float(formulas.evaluate(self._demand, signals.__getitem__))
        return output, {"integral": output - feedforward, "setpoint": setpoint, "output": output}

    def _track(self, wiring: Wiring) -> None:
        if not isinstance(self.setpoint, str):
            demand = wiring.signal(self._demand)
            incoming = wiring.entering(self) == INCOMING
            wiring.program.assign(demand, ca.if_else(incoming, wiring.signal(self.cv), demand))

    def _update(self, wiring: Wiring) -> None:
        program = wiring.program
        names = ("kc", "ki", "low", "high", "integral", "setpoint", "output")
        kc, ki, low, high, integral, setpoint, output = (wiring.memory(self, name) for name in names)
        reading = wiring.signal(self.cv)
        demand = wiring.let(self, "demand", wiring.formula(self._demand))
        feedforward = wiring.let(self, "feedforward", wiring.formula(self.feedforward or "0"))

        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                offset = wiring.fade(self, ca.if_else(incoming, reading, setpoint) - demand)
                held = ca.if_else(incoming, wiring.signal(self.mv), output)
                program.assign(integral, held - feedforward - (kc + ki) * (demand + offset - reading))
        program.assign(setpoint, demand + wiring.offset(self))

        error = setpoint - reading
        advanced = integral + ki * error
        wanted = advanced + kc * error + feedforward
        allowed = ca.fmin(ca.fmax(wanted, low), high)
        if self.anti_windup == "reset":
            new_integral = advanced + (allowed - wanted)
        else:
            push = ki * error
            futile = ca.logic_or(push * (wanted - allowed) > 0, wiring.is_futile(self.mv, push))
            new_integral = ca.if_else(futile, integral, advanced)
        program.assign([integral, output, wiring.signal(self.mv)], [new_integral, allowed, allowed])

    def _report_saturation(self, wiring: Wiring) -> None:
        kc, low, high, output = (wiring.memory(self, name) for name in ("kc", "low", "high", "output"))
        effect = kc * wiring.formula(self._demand) + wiring.formula(self.feedforward or "0")
        wiring.pass_upstream(self, effect, at_low=output <= low, at_high=output >= high)
