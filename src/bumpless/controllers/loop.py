"""The PID loop."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
from pydantic import WrapValidator, model_validator

from bumpless.controllers import formulas
from bumpless.controllers.block import Block, Initial, bounds_of, samples_every
from bumpless.controllers.dcs.schedule import DownstreamSchedule, Schedule
from bumpless.controllers.dcs.tuning_form import TuningForm
from bumpless.controllers.formulas import NumberOrFormula
from bumpless.controllers.memory import BlockMemory, Entry, Unsent
from bumpless.controllers.names import Names
from bumpless.controllers.piecewise import clip
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.clock import SAMPLE, fade_from
from bumpless.engine.compiler.variables import Variable, declare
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


class LoopMemory(BlockMemory):
    kc, ki, reset_rate = declare(), declare(), declare()
    """The gains on the error and on its sum over the samples, and the share of ti that a period is."""
    demand, setpoint, feedforward, integral = declare(), declare(), declare(), declare()
    """`setpoint` is `demand` plus what is left of the switch's ramp."""
    kc_td, kd, decay, last_kc_td, last_decay = declare(), declare(), declare(), declare(), declare()
    derivative, last_reading, last_reading_is_stale = declare(), declare(), declare()
    cold = declare()
    """The share of its step response that a restarted derivative filter still has before it."""
    late, sending_at, sent = declare(), declare(), declare()
    """For a loop with a delay."""

    def ramped(self) -> tuple[Variable, ...]:
        return self.offset, self.bridge


class _ExtendedMemory(LoopMemory):
    """For a loop with a schedule or with weights on its set point."""

    stated_kc, stated_ki, stated_kd, stated_reset_rate = declare(), declare(), declare(), declare()
    """The tunings that the schedule's factors multiply."""
    unweighted, derivative_weight = declare(), declare()
    """The share of a set-point change that the proportional term leaves out, and that the derivative sees."""
    last_setpoint, last_error, last_factor, factor = declare(), declare(), declare(), declare()
    followed = declare()
    """The last value of a schedule's signal that lies downstream."""

    def linear_states(self) -> tuple[Variable, ...]:
        return self.last_error, self.last_factor, self.output, self.followed


class Loop(TuningForm, Block):
    """u = u₀ + kc·(e + ∫e dt / ti) with e = set point − measurement, in engineering units.

    Attributes
    ----------
    cv, mv
        What it controls, and what it moves: an input, another loop's set point (`"xmeas21.sp"`), or a new
        name that other blocks read.
    kc, ti
        Gain and integral time. Without `ti` it is proportional only.
    proportional_band, action, cv_span, mv_span
        In place of `kc`, all four: the band in percent, "reverse" if the output falls as the measurement
        rises or else "direct", and the [low, high] of the measurement and of the output.
    repeats_per_minute
        In place of `ti`: one minute divided by it.
    schedule
        A `Schedule` of factors on the tunings.
    setpoint_weight, derivative_weight
        From 0 to 1: how much of a set-point change the proportional term sees, by default 1, and how much
        the derivative does, by default 0.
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

    file_kind: ClassVar[str] = "loop"
    Memory: ClassVar[type[BlockMemory]] = LoopMemory

    cv: str
    mv: str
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
    schedule: Schedule | None = None
    setpoint_weight: Number | None = None
    derivative_weight: Number | None = None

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

    @model_validator(mode="after")
    def _check_extensions(self) -> Self:
        for key, term in (("setpoint_weight", "ti"), ("derivative_weight", "td")):
            if (weight := getattr(self, key)) is not None and not 0 <= weight <= 1:
                raise InputError(f"{key} is a share from 0 to 1, but got {weight:g}")
            for name, given in (
                (key, weight),
                (f"{term}_factors", getattr(self.schedule, f"{term}_factors", None)),
            ):
                if given is not None and getattr(self, term) is None:
                    raise InputError(f"{name} needs a loop with {term}; add that, or leave {name} out")
        return self

    @property
    def variables(self) -> BlockMemory:
        is_plain = self.schedule is None and self.setpoint_weight is None and self.derivative_weight is None
        return (LoopMemory if is_plain else _ExtendedMemory)(self.identity)

    @property
    def output(self) -> str:
        return self.mv

    @property
    def inputs(self) -> tuple[str, ...]:
        followed = [self.schedule.of] if self.schedule else []
        return (
            self.cv,
            *formulas.names_in(self.setpoint_formula),
            *formulas.names_in(self.feedforward or ""),
            *(name for name in followed if name != self.mv and name not in self.commands),
        )

    @property
    def commands(self) -> tuple[str, ...]:
        return (self.schedule.of,) if isinstance(self.schedule, DownstreamSchedule) else ()

    def note_commands(self, wiring: Wiring) -> None:
        for name in self.commands:
            wiring.memory(self).followed = wiring.signal(name)

    def describe(self) -> str:
        parts = self._tuning_in_words()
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
            "setpoint_weight",
            "derivative_weight",
            "schedule",
        ):
            if getattr(self, name) is not None:
                parts.append(f"{name} {getattr(self, name)}")
        return f"{self.cv} → {self.mv}: {', '.join(parts)}"

    @property
    def traits(self) -> Traits:
        return Traits(holds_when_blind=True)

    @property
    def identity(self) -> str:
        return f"{self.mv} from {self.cv}"

    @property
    def setpoint_formula(self) -> str:
        """The formula for its set point, short of the switch's ramp."""
        return self.setpoint if isinstance(self.setpoint, str) else SETPOINT.of(self.cv)

    def bind(self, names: Names) -> Self:
        changes: dict[str, Any] = {"cv": names.controllable(self.cv), "mv": names.writable(self.mv)}
        for field in ("setpoint", "feedforward"):
            if isinstance(formula := getattr(self, field), str):
                changes[field] = formulas.renamed(formula, names.readable)
        if self.schedule:
            changes["schedule"] = self.schedule.model_copy(update={"of": names.readable(self.schedule.of)})
        return self.model_copy(update=changes)

    def untuned(self) -> Self:
        changes: dict[str, Any] = dict.fromkeys(
            (*TuningForm.model_fields, "limits", "filter", "phase", "initial")
        )
        for name in ("kc", "td", "period", "delay", "setpoint_weight", "derivative_weight"):
            changes[name] = None if getattr(self, name) is None else 1.0
        changes["schedule"] = self.schedule and self.schedule._untuned()
        changes["setpoint"] = self.setpoint if isinstance(self.setpoint, str) else None
        return self.model_copy(update=changes)

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        unit = plant.time_unit
        every = samples_every(plant, self.period, period)
        sample = every * period
        settings = bounds_of(plant, self.mv, self.limits) | {"kc": self.kc, "ki": 0.0, "reset_rate": 0.0}
        settings |= {"kc_td": 0.0, "decay": 0.0}
        if self.ti is not None:
            ti = parse_time(self.ti, unit)
            settings |= {"ki": self.kc * sample / ti, "reset_rate": min(period / ti, 1.0)}
        if self.td is not None:
            td = parse_time(self.td, unit)
            lag = td / 10 if self.filter is None else parse_time(self.filter, unit)
            settings |= {
                "kc_td": self.kc * td,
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
        if self.setpoint_weight is not None:
            settings["unweighted"] = 1 - self.setpoint_weight
        if self.derivative_weight is not None:
            settings["derivative_weight"] = self.derivative_weight
        if self.schedule:
            settings |= {
                f"stated_{name}": settings.get(name, 0.0) for name in ("kc", "ki", "kd", "reset_rate")
            }
        points = self.schedule._tuning(self.identity) if self.schedule else {}
        return self.variables.set_to(**settings, every=every, late=late, phase=phase) | points

    def steady_state(self, signal: Callable[[str], Any]) -> tuple[Any, list[Any]]:
        return None, [formulas.evaluate(self.setpoint_formula, signal) - signal(self.cv)]

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        output = signals.get(self.mv, 0.0) if self.initial is None else self.initial
        feedforward = float(formulas.evaluate(self.feedforward or "0", signals.__getitem__))
        setpoint = float(formulas.evaluate(self.setpoint_formula, signals.__getitem__))
        memory = self.variables.set_to(integral=output - feedforward, output=output, sent=output)
        reading = signals[self.cv]  # also the set point before t = 0, so that another one counts as a step
        memory |= self.variables.set_to(
            setpoint=setpoint, last_reading=reading * (1 - (self.derivative_weight or 0))
        )
        if self.setpoint_weight is not None:
            memory |= self.variables.set_to(last_setpoint=reading)
        if self.schedule:
            at = output if self.schedule.of == self.mv else signals.get(self.schedule.of, 0.0)
            memory |= self.variables.set_to(followed=at) if self.commands else {}
            memory |= self.variables.set_to(last_factor=self.schedule._gain_factor(at))
        return Initial(output, memory)

    def back_calculate(self, wiring: Wiring) -> None:
        if isinstance(self.setpoint, str):
            wiring.steer(self, wiring.formula(self.setpoint), wiring.signal(self.cv))
        else:
            demand, incoming = wiring.signal(self.setpoint_formula), wiring.enters_as(self, Entry.INCOMING)
            wiring.program.assign(demand, ca.if_else(incoming, wiring.signal(self.cv), demand))

    def execute(self, wiring: Wiring) -> None:
        program, own, now = wiring.program, wiring.memory(self), wiring.program[SAMPLE]
        own.demand = wiring.formula(self.setpoint_formula)
        own.feedforward = wiring.formula(self.feedforward or "0")
        if self.schedule:
            self._follow_schedule(wiring, self.schedule)
        wiring.obey_trips(self, formulas.names_in(self.setpoint_formula), passes_on=False)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                self._take_over(wiring, incoming)
                self._remember(wiring, own.demand + wiring.offset(self))
            own.last_kc_td, own.last_decay = own.kc_td, own.decay
        own.setpoint = own.demand + wiring.offset(self)

        if self.delay is not None:
            own.sent = (
                own.output if self.period is None else ca.if_else(now >= own.sending_at, own.output, own.sent)
            )
        with wiring.sampling(self, always=self.period is None):
            own.sending_at = now + own.late
            self._sample(wiring)
        program.assign(wiring.signal(self.mv), own.output if self.delay is None else own.sent)
        if self.delay is not None:
            program.assign(program[Unsent(self.mv).change], own.output - own.sent)

    def _follow_schedule(self, wiring: Wiring, schedule: Schedule) -> None:
        own, at = wiring.memory(self), wiring.signal(schedule.of)
        if schedule.of == self.mv:
            at = (
                ca.if_else(wiring.enters_as(self, Entry.INCOMING), at, own.output)
                if wiring.switches
                else own.output
            )
        elif self.commands:
            at = ca.if_else(own.entry, at, own.followed) if wiring.switches else own.followed
        own.factor, on_ti, on_td = schedule._factors(wiring.program, self.identity, at)
        own.kc, own.kd = own.stated_kc * own.factor, own.stated_kd * own.factor * on_td
        own.ki, own.reset_rate = own.stated_ki * own.factor / on_ti, ca.fmin(own.stated_reset_rate / on_ti, 1)

    def _absorb(self, wiring: Wiring) -> None:
        """Let the integral take back what the proportional term should not pass on since the last sample."""
        own, gain = wiring.memory(self), wiring.memory(self).kc
        if self.schedule:
            # A new gain acts only on further changes of the error. With the means of both samples, noise
            # that is in both the error and the gain adds up to nothing.
            error = (own.setpoint - wiring.signal(self.cv) + own.last_error) / 2
            change = own.stated_kc * (own.factor - own.last_factor)
            own.integral = own.integral - ca.if_else(own.ki, change * error, 0)
            gain = gain - change / 2
        if self.setpoint_weight is not None:
            own.integral = own.integral - gain * own.unweighted * (own.setpoint - own.last_setpoint)
        self._remember(wiring, own.setpoint)

    def _remember(self, wiring: Wiring, setpoint: ca.SX) -> None:
        own = wiring.memory(self)
        if self.schedule:
            own.last_error, own.last_factor = setpoint - wiring.signal(self.cv), own.factor
        if self.setpoint_weight is not None:
            own.last_setpoint = setpoint

    def _sample(self, wiring: Wiring) -> None:
        own = wiring.memory(self)
        self._absorb(wiring)
        added = own.feedforward if self.td is None else own.feedforward + self._derivative(wiring)
        if wiring.switches:
            added = added + own.bridge

        error = own.setpoint - wiring.signal(self.cv)
        advanced = own.integral + own.ki * error
        wanted = advanced + own.kc * error + added
        allowed = clip(wanted, own.low, own.high)
        if self.anti_windup == "reset":
            integral = advanced + (allowed - wanted)
        else:
            push = own.ki * error
            in_vain = ca.logic_or(wiring.gives_way(self.mv), wiring.is_futile(self.mv, push))
            integral = ca.if_else(ca.logic_or(push * (wanted - allowed) > 0, in_vain), own.integral, advanced)
        wiring.program.assign([own.integral, own.output], [integral, allowed])

    def _derivative(self, wiring: Wiring) -> ca.SX:
        """Advance the derivative's filter by a sample, and return the term."""
        program, own, reading = wiring.program, wiring.memory(self), wiring.signal(self.cv)
        if self.derivative_weight is not None:
            reading = reading - own.derivative_weight * own.setpoint
        term, cold, stale = own.derivative, own.cold, own.last_reading_is_stale
        advanced = own.decay * term - own.kd * (reading - own.last_reading)
        if not wiring.switches:
            program.assign([term, own.last_reading], [advanced, reading])
            return term
        program.assign([term, own.last_reading], [ca.if_else(stale, term, advanced), reading])
        # A filter that starts from zero while the measurement moves would add its whole term as a kick.
        # So it warms up unheard, and the integral makes room for the term as it joins.
        with program.when(cold):
            own.cold = ca.if_else(stale, cold, own.decay * cold)
            with program.when(1 - cold >= _WARM_ENOUGH):
                settled = term / (1 - cold)
                program.assign([term, own.integral, cold], [settled, own.integral - settled, 0])
        next_is_early = False if self.period is None else own.due + own.phase - program[SAMPLE] < own.every
        own.last_reading_is_stale = stale * next_is_early  # a part of a period would give too small a slope
        return ca.if_else(cold, 0, term)

    def _take_over(self, wiring: Wiring, incoming: ca.SX) -> None:
        """Set the integral so that the output stays where it is, and start the set point's ramp."""
        program, own, reading = wiring.program, wiring.memory(self), wiring.signal(self.cv)
        gain, added, bridge = own.kc + own.ki, own.feedforward, self.variables.bridge
        if self.td is not None:
            added = added + self._carry_derivative_over(wiring, incoming)
        if self.period is not None:  # the next sample may have been set by a longer period
            own.due = ca.fmin(own.due, ca.ceil((program[SAMPLE] - own.phase - 0.5) / own.every) * own.every)
        input_jumps = wiring.enters_as(self, Entry.INPUT_JUMPS)
        with program.when(input_jumps):
            # The integral stays, so that the output ramps to where the right reading would have had it.
            wanted = own.integral + added + gain * (own.demand + wiring.offset(self) - reading)
            is_smooth = clip(wanted, own.low, own.high) == own.output
            fade_from(program, bridge, ca.if_else(is_smooth, 0, own.output - wanted))
        with program.when(ca.logic_not(input_jumps)):
            # A loop that enters on standby behind a selector keeps its true error, which keeps it away.
            standby = wiring.link(self.mv).is_on_standby
            gap = program.let(ca.if_else(incoming, reading, own.setpoint) - own.demand)
            offset = wiring.fade(self, ca.if_else(standby, 0, gap))
            error = program.let(ca.if_else(standby, 0, own.demand + offset - reading))
            own.output = ca.if_else(incoming, wiring.signal(self.mv), own.output)
            own.integral = own.output - added - gain * error
            waiting = clip(own.output + gain * (own.demand - reading), own.low, own.high)
            program.assign([own.output, standby], [ca.if_else(standby, waiting, own.output), 0])
            own.sent = own.output
            fade_from(program, bridge, ca.SX(0))

    def _carry_derivative_over(self, wiring: Wiring, incoming: ca.SX) -> ca.SX:
        """The derivative term to go on with. A filter that stays keeps its slope; any other starts again."""
        own = wiring.memory(self)
        stays = ca.logic_not(incoming) * (own.decay == own.last_decay) * (own.last_kc_td != 0)
        own.derivative = ca.if_else(stays, own.derivative * own.kc_td / own.last_kc_td, 0)
        own.cold, own.last_reading_is_stale = ca.if_else(stays, own.cold, 1), 1
        return ca.if_else(own.cold, 0, own.derivative)

    def report_windup(self, wiring: Wiring) -> None:
        own = wiring.memory(self)
        error = wiring.formula(self.setpoint_formula) - wiring.signal(self.cv)
        room = wiring.room(self, at_low=own.output <= own.low, at_high=own.output >= own.high)
        wiring.pass_upstream(self, own.kc * error + wiring.formula(self.feedforward or "0"), room, own.kc)
        if self.mv in wiring.overridable:
            self._follow_selected(wiring)

    def _follow_selected(self, wiring: Wiring) -> None:
        """External reset: while the loop is passed over, its integral lags towards the selected signal."""
        own = wiring.memory(self)
        gap = wiring.link(self.mv).selected_instead - own.feedforward - own.integral
        if self.anti_windup == "reset":  # this form has gone on integrating its error
            gap -= own.kc * (own.setpoint - wiring.signal(self.cv))
        own.integral = ca.if_else(
            wiring.gives_way(self.mv), own.integral + own.reset_rate * gap, own.integral
        )
