"""The PID loop."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
from pydantic import WrapValidator, model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, bounds_of, samples_every
from bumpless.controllers.formulas import NumberOrFormula
from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import clip
from bumpless.controllers.wiring import INCOMING, JUMPED, UNSENT, Wiring
from bumpless.engine.clock import sample
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import InputError
from bumpless.model.plant import Plant
from bumpless.model.spec import Number, Time, one_of
from bumpless.model.units import parse_time

ONE_SAMPLE = "sample"
_WARM_ENOUGH = 0.9
"""The share of its step response after which a restarted filter's term is scaled up and put to use."""
Delay = Annotated[
    Time, WrapValidator(lambda x, as_time: ONE_SAMPLE if str(x).casefold() == ONE_SAMPLE else as_time(x))
]


class Loop(Block):
    """u = u₀ + kc·(e + ∫e dt / ti) with e = set point − measurement, in engineering units.

    Attributes
    ----------
    cv, mv
        What it controls, and what it moves: an input, another loop's set point (`"xmeas21.sp"`), or a new
        name that other blocks read.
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
    td, filter
        Derivative time, and the time constant of the derivative's filter, by default td/10. The term
        is −kc·td·s/(filter·s + 1) on the measurement, so a set-point step gives no kick.
    period, phase
        It samples at phase + n·period, by default at every control instant.
    delay
        The time from a sample until its output is sent: "sample" for one sample period, or a shorter
        time. Period, phase and delay are taken as whole numbers of control periods.
    initial
        u₀. By default, the value that holds the operating point.
    """

    _kind: ClassVar[str] = "loop"

    cv: str
    mv: str
    kc: Number
    ti: Time | None = None
    setpoint: NumberOrFormula | None = None
    feedforward: str | None = None
    limits: tuple[Number, Number] | None = None
    anti_windup: Annotated[str, one_of("anti-windup", "conditional", "reset")] = "conditional"
    td: Time | None = None
    filter: Time | None = None
    period: Time | None = None
    phase: Time | None = None
    delay: Delay | None = None
    initial: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ti is not None and parse_time(self.ti, "s") == 0:
            raise InputError("ti must be above zero; leave it out for a proportional-only loop")
        if self.filter is not None and self.td is None:
            raise InputError("filter belongs to the derivative; add td, or leave filter out")
        if self.period is not None and parse_time(self.period, "s") == 0:
            raise InputError("period must be above zero; leave it out for a loop that runs at every instant")
        if self.phase is not None and self.period is None:
            raise InputError("phase shifts the loop's own samples; add period, or leave phase out")
        if self.delay not in (None, ONE_SAMPLE) and parse_time(str(self.delay), "s") == 0:
            raise InputError("delay must be above zero; leave it out for a loop without one")
        if self.limits is not None and not self.limits[0] < self.limits[1]:
            raise InputError(f"limits are [low, high], but {list(self.limits)} do not rise")
        return self

    @property
    def output(self) -> str:
        return self.mv

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.cv, *self._aim_inputs, *formulas.names_in(self.feedforward or ""))

    def describe(self) -> str:
        parts = [f"{self.cv} → {self.mv}: kc {self.kc:g}", "P only" if self.ti is None else f"ti {self.ti}"]
        for name in (
            "td",
            "filter",
            "setpoint",
            "feedforward",
            "limits",
            "period",
            "phase",
            "delay",
            "initial",
        ):
            if getattr(self, name) is not None:
                parts.append(f"{name} {getattr(self, name)}")
        return ", ".join(parts)

    @property
    def _holds_when_blind(self) -> bool:
        return True

    @property
    def _key(self) -> str:
        return f"{self.mv} from {self.cv}"

    @property
    def _demand(self) -> str:
        """The formula for its set point, short of the switch's ramp."""
        return self.setpoint if isinstance(self.setpoint, str) else SETPOINT.of(self.cv)

    @property
    def _aim_inputs(self) -> tuple[str, ...]:
        return formulas.names_in(self._demand)

    def _aim(self, signal: Callable[[str], Any]) -> Any:
        return formulas.evaluate(self._demand, signal)

    def _bound(self, names: Names) -> Self:
        changes = {"cv": names.controllable(self.cv), "mv": names.writable(self.mv)}
        for field in ("setpoint", "feedforward"):
            if isinstance(formula := getattr(self, field), str):
                changes[field] = formulas.renamed(formula, names.readable)
        return self.model_copy(update=changes)

    def _shape(self) -> Self:
        changes: dict[str, Any] = dict.fromkeys(("ti", "limits", "filter", "phase", "initial"))
        changes |= {
            name: None if getattr(self, name) is None else 1.0 for name in ("kc", "td", "period", "delay")
        }
        changes["setpoint"] = self.setpoint if isinstance(self.setpoint, str) else None
        return self.model_copy(update=changes)

    def _settings(self, plant: Plant, period: float) -> dict[str, float]:
        unit = plant.time_unit
        every = samples_every(plant, self.period, period)
        sample = every * period
        settings = bounds_of(plant, self.mv, self.limits) | {"kc": self.kc, "ki": 0.0, "reset rate": 0.0}
        settings |= {"kc td": 0.0, "decay": 0.0}
        if self.ti is not None:
            ti = parse_time(self.ti, unit)
            settings |= {"ki": self.kc * sample / ti, "reset rate": min(period / ti, 1.0)}
        if self.td is not None:
            td = parse_time(self.td, unit)
            lag = td / 10 if self.filter is None else parse_time(self.filter, unit)
            settings |= {
                "kc td": self.kc * td,
                "kd": self.kc * td / (lag + sample),
                "decay": lag / (lag + sample),
            }
        late = every if self.delay == ONE_SAMPLE else samples_every(plant, self.delay, period)
        if late > every:
            raise InputError(
                f"the delay of {self.mv}'s loop, {self.delay}, is longer than its sample period; "
                "shorten it, or give the loop a period of its own"
            )
        phase = round(parse_time(self.phase or 0.0, unit) / period) % every
        return settings | {"every": every, "late": late, "phase": phase}

    def _at_rest(self, signal: Callable[[str], Any]) -> tuple[Any, list[Any]]:
        return None, [self._aim(signal) - signal(self.cv)]

    def _start(self, signals: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        output = signals.get(self.mv, 0.0) if self.initial is None else self.initial
        feedforward = float(formulas.evaluate(self.feedforward or "0", signals.__getitem__))
        setpoint = float(self._aim(signals.__getitem__))
        memory = {"integral": output - feedforward, "setpoint": setpoint, "last reading": signals[self.cv]}
        return output, memory | {"output": output, "sent": output}

    def _track(self, wiring: Wiring) -> None:
        if isinstance(self.setpoint, str):
            wiring.steer(self, wiring.formula(self.setpoint), wiring.signal(self.cv))
        else:
            demand = wiring.signal(self._demand)
            incoming = wiring.entering(self) == INCOMING
            wiring.program.assign(demand, ca.if_else(incoming, wiring.signal(self.cv), demand))

    def _update(self, wiring: Wiring) -> None:
        program = wiring.program
        demand = wiring.let(self, "demand", wiring.formula(self._demand))
        wiring.let(self, "feedforward", wiring.formula(self.feedforward or "0"))
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                self._take_over(wiring, incoming)
            for name in ("kc td", "decay"):  # nothing is compiled for these unless some structure has a td
                wiring.let(self, f"last {name}", wiring.memory(self, name))
        wiring.let(self, "setpoint", demand + wiring.offset(self))

        output, sent = wiring.memory(self, "output"), wiring.memory(self, "sent")
        now, sending = sample(program), wiring.memory(self, "sending at")
        if self.delay is not None:
            program.assign(sent, output if self.period is None else ca.if_else(now >= sending, output, sent))
        with wiring.sampling(self, always=self.period is None):
            program.assign(sending, now + wiring.memory(self, "late"))
            self._sample(wiring)
        program.assign(wiring.signal(self.mv), output if self.delay is None else sent)
        if self.delay is not None:
            program.let(self.mv + UNSENT, output - sent)

    def _take_over(self, wiring: Wiring, incoming: ca.SX) -> None:
        names = ("kc", "ki", "low", "high", "integral", "setpoint", "output", "demand", "feedforward")
        kc, ki, low, high, integral, setpoint, output, demand, added = (wiring.memory(self, x) for x in names)
        program, reading, retuned = wiring.program, wiring.signal(self.cv), wiring.entering(self) != JUMPED
        if self.td is not None:
            added = added + self._carry_derivative_over(wiring, incoming)
        if self.period is not None:  # the next sample may have been set by a longer period
            due, every, phase = (wiring.memory(self, name) for name in ("due", "every", "phase"))
            program.assign(due, ca.fmin(due, ca.ceil((sample(program) - phase - 0.5) / every) * every))
        with program.when(ca.logic_not(retuned)):
            # The integral stays, so that the output ramps to where the right reading would have had it.
            wanted = integral + added + (kc + ki) * (demand + wiring.offset(self) - reading)
            wiring.fade(self, ca.if_else(clip(wanted, low, high) == output, 0, output - wanted), "bridge")
        with program.when(retuned):
            # A loop that enters on standby behind a selector keeps its true error, which keeps it away.
            standby = wiring.standby(self.mv)
            gap = wiring.let(self, "gap", ca.if_else(incoming, reading, setpoint) - demand)
            offset = wiring.fade(self, ca.if_else(standby, 0, gap))
            error = wiring.let(self, "gap", ca.if_else(standby, 0, demand + offset - reading))
            program.assign(output, ca.if_else(incoming, wiring.signal(self.mv), output))
            program.assign(integral, output - added - (kc + ki) * error)
            waiting = clip(output + (kc + ki) * (demand - reading), low, high)
            program.assign([output, standby], [ca.if_else(standby, waiting, output), 0])
            wiring.let(self, "sent", output)
            wiring.fade(self, ca.SX(0), "bridge")

    def _carry_derivative_over(self, wiring: Wiring, incoming: ca.SX) -> ca.SX:
        """The derivative term to go on with. A filter that stays keeps its slope; any other starts again."""
        names = ("kc td", "decay", "last kc td", "last decay", "derivative", "cold")
        gain, decay, last_gain, last_decay, term, cold = (wiring.memory(self, name) for name in names)
        stays = ca.logic_not(incoming) * (decay == last_decay) * (last_gain != 0)
        wiring.program.assign(
            [term, cold], [ca.if_else(stays, term * gain / last_gain, 0), ca.if_else(stays, cold, 1)]
        )
        wiring.let(self, "last reading is stale", ca.SX(1))
        return ca.if_else(cold, 0, term)

    def _derivative(self, wiring: Wiring) -> ca.SX:
        """Advance the derivative's filter by a sample, and return the term."""
        names = ("kd", "decay", "derivative", "last reading")
        kd, decay, term, last = (wiring.memory(self, name) for name in names)
        program, reading = wiring.program, wiring.signal(self.cv)
        advanced = decay * term - kd * (reading - last)
        if not wiring.switches:
            program.assign([term, last], [advanced, reading])
            return term
        stale, cold, integral = (
            wiring.memory(self, x) for x in ("last reading is stale", "cold", "integral")
        )
        program.assign([term, last], [ca.if_else(stale, term, advanced), reading])
        # A filter that starts from zero while the measurement moves would add its whole term as a kick.
        # So it warms up unheard, and the integral makes room for the term as it joins.
        with program.when(cold):
            program.assign(cold, ca.if_else(stale, cold, decay * cold))
            with program.when(1 - cold >= _WARM_ENOUGH):
                settled = term / (1 - cold)
                program.assign([term, integral, cold], [settled, integral - settled, 0])
        due, every, phase = (wiring.memory(self, name) for name in ("due", "every", "phase"))
        next_is_early = False if self.period is None else due + phase - sample(program) < every
        program.assign(stale, stale * next_is_early)  # a part of a period would give too small a slope
        return ca.if_else(cold, 0, term)

    def _sample(self, wiring: Wiring) -> None:
        names = ("kc", "ki", "low", "high", "integral", "setpoint", "output", "feedforward")
        kc, ki, low, high, integral, setpoint, output, added = (wiring.memory(self, name) for name in names)
        if self.td is not None:
            added = added + self._derivative(wiring)
        if wiring.switches:
            added = added + wiring.memory(self, "bridge")

        error = setpoint - wiring.signal(self.cv)
        advanced = integral + ki * error
        wanted = advanced + kc * error + added
        allowed = clip(wanted, low, high)
        if self.anti_windup == "reset":
            new_integral = advanced + (allowed - wanted)
        else:
            push = ki * error
            in_vain = ca.logic_or(wiring.gives_way(self.mv), wiring.is_futile(self.mv, push))
            new_integral = ca.if_else(ca.logic_or(push * (wanted - allowed) > 0, in_vain), integral, advanced)
        wiring.program.assign([integral, output], [new_integral, allowed])

    def _report_saturation(self, wiring: Wiring) -> None:
        kc, low, high, output = (wiring.memory(self, name) for name in ("kc", "low", "high", "output"))
        error = wiring.formula(self._demand) - wiring.signal(self.cv)
        room = wiring.room(self, at_low=output <= low, at_high=output >= high)
        wiring.pass_upstream(self, kc * error + wiring.formula(self.feedforward or "0"), room, kc)
        if self.mv in wiring.overridable:
            self._follow_selected(wiring)

    def _follow_selected(self, wiring: Wiring) -> None:
        """External reset: while the loop is passed over, its integral lags towards the selected signal."""
        names = ("kc", "reset rate", "integral", "setpoint", "feedforward")
        kc, rate, integral, setpoint, feedforward = (wiring.memory(self, name) for name in names)
        gap = wiring.selected_instead(self.mv) - feedforward - integral
        if self.anti_windup == "reset":  # this form has gone on integrating its error
            gap -= kc * (setpoint - wiring.signal(self.cv))
        wiring.program.assign(
            integral, ca.if_else(wiring.gives_way(self.mv), integral + rate * gap, integral)
        )
