"""A virtual sensor: a linear filter that tells one signal from other readings and from valve commands."""

import math
from collections.abc import Mapping
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, WithJsonSchema, model_validator

from bumpless.controllers.block import Block, Initial
from bumpless.controllers.names import Names
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.errors import InputError, at_place
from bumpless.model.plant import Plant
from bumpless.model.signals import Input, Output, Signal
from bumpless.model.spec import Number, Spec

MAX_GAINS = 5000
_Pairs = tuple[tuple[str, float], ...]


def _pairs(given: object) -> object:
    if not isinstance(given, Mapping | tuple):
        raise InputError(f"expected a table such as {{ signal = 1.5 }}, but got {given!r:.60}")
    return tuple(given.items()) if isinstance(given, Mapping) else given


_BySignal = Annotated[
    tuple[tuple[str, Number], ...],
    BeforeValidator(_pairs),
    PlainSerializer(dict),
    WithJsonSchema({"type": "object", "additionalProperties": {"type": "number"}}),
]


class Mode(Spec):
    """One term of an observer: the real part of z, where

    dz/dt = (−decay + i·frequency)·z + Σ (gain + i·quadrature)·deviation.

    Attributes
    ----------
    decay, frequency
        Per unit of the plant's time; the frequency is in radians. With neither, the mode is an integrator.
    gains, quadrature
        By signal. One that is left out has 0.
    """

    decay: Number = 0.0
    frequency: Number = 0.0
    gains: _BySignal
    quadrature: _BySignal = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.decay < 0:
            raise InputError(f"with a decay of {self.decay:g} the estimate would run away; make it 0 or more")
        if self.quadrature and not self.frequency:
            raise InputError("quadrature has no effect without a frequency; add one, or remove quadrature")
        return self

    @property
    def _pole(self) -> complex:
        return complex(-self.decay, self.frequency)

    @property
    def _gains(self) -> dict[str, complex]:
        real, imaginary = dict(self.gains), dict(self.quadrature)
        return {name: complex(real.get(name, 0.0), imaginary.get(name, 0.0)) for name in real | imaginary}


class _Signal(Variables):
    """By an observer's identity and a signal that it reads."""

    usual, deviation = declare(), declare()


class _Part(Variables):
    """By an observer's identity, a mode's number, and 0 for the real part or 1 for the imaginary one."""

    state, factor = declare(), declare()


class _Gain(Variables):
    """By the same three and a signal."""

    per_period = declare()


class _Estimate(Variables):
    """By an observer's identity."""

    usual = declare()


class Observer(Block):
    """A virtual sensor: output = value + the sum of its modes. `design.observer` makes one.

    It runs from the start of a run, even if only a structure that is switched to has it.

    Attributes
    ----------
    output
        A new name for the estimate, which a loop can control.
    estimates
        The plant's output that it stands for. The two share the operator's set point.
    value
        The estimate when all that it reads has long been at its operating value.
    readings, valves
        What it reads, each with its operating value. Of a valve it reads the command of the last instant,
        so that may be the valve of its own loop.
    modes
        Tables of `decay` and `gains`, and for an oscillating mode `frequency` and `quadrature`.
    """

    file_kind: ClassVar[str] = "observer"

    output: str
    estimates: str
    value: Number
    readings: _BySignal = ()
    valves: _BySignal = ()
    modes: tuple[Mode, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self._usual or not self.modes:
            raise InputError("it needs readings or valves, and modes; design.observer works them out")
        if (count := sum(len(x.gains + x.quadrature) for x in self.modes)) > MAX_GAINS:
            raise InputError(f"it has {count:,} gains, and the limit is {MAX_GAINS:,}; leave out some modes")
        return self

    @property
    def _usual(self) -> dict[str, float]:
        return dict(self.readings + self.valves)

    @property
    def _parts(self) -> list[tuple[int, int]]:
        return [(at, part) for at, mode in enumerate(self.modes) for part in range(1 + bool(mode.frequency))]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict(self.readings))

    @property
    def commands(self) -> tuple[str, ...]:
        return tuple(dict(self.valves))

    def describe(self) -> str:
        modes = f"{len(self.modes)} mode{'s' * (len(self.modes) > 1)}"
        return f"{self.output} estimates {self.estimates} from {', '.join(self._usual)}, with {modes}"

    @property
    def traits(self) -> Traits:
        return Traits(may_go_unread=True)

    def bind(self, names: Names) -> Self:
        if self.output.strip().casefold() not in names.internal.values():
            raise InputError(f'its output must be a new name, such as "{self.estimates}_estimate"')

        def spelt(key: str, given: _Pairs, *kinds: type[Signal]) -> _Pairs:
            with at_place(key):
                found = {names.plant.find(name, *kinds).tag: x for name, x in given}
                if len(found) < len(given):
                    raise InputError("a signal is given twice, in different spellings; keep one")
            return tuple(found.items())

        readings, valves = spelt("readings", self.readings, Output), spelt("valves", self.valves, Input)
        modes, read = [], dict(readings + valves)
        for number, mode in enumerate(self.modes, start=1):
            place = f"modes #{number}"
            gains, quadrature = (spelt(place, x, Output, Input) for x in (mode.gains, mode.quadrature))
            for name in (name for name, _ in gains + quadrature if name not in read):
                raise InputError(f"{place} has a gain for {name}; list that in readings or valves too")
            modes.append(mode.model_copy(update={"gains": gains, "quadrature": quadrature}))
        with at_place("estimates"):
            estimates = names.plant.find(self.estimates, Output).tag
        changes = {"output": names.writable(self.output), "estimates": estimates, "modes": tuple(modes)}
        return self.model_copy(update=changes | {"readings": readings, "valves": valves})

    def untuned(self) -> Self:
        modes = tuple(
            Mode(frequency=float(bool(x.frequency)), gains=dict.fromkeys(x._gains, 0)) for x in self.modes
        )
        blank = {key: tuple((x, 0.0) for x, _ in getattr(self, key)) for key in ("readings", "valves")}
        return self.model_copy(update=blank | {"value": 0.0, "modes": modes})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        """Exact for signals that hold through a period, however fast a mode is."""
        own = self.identity
        settings = {_Signal((own, name)).usual: value for name, value in self._usual.items()}
        for at, part in self._parts:
            step = self.modes[at]._pole * period
            change = complex(np.expm1(step))
            settings[_Part((own, at, part)).factor] = _part_of(1 + change, part)
            held = period * (change / step if abs(step) > 1e-30 else 1.0)
            for name, gain in self.modes[at]._gains.items():
                settings[_Gain((own, at, part, name)).per_period] = _part_of(held * gain, part)
        return settings | _Estimate(own).set_to(usual=self.value)

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        """At rest, and calibrated: the slowest mode makes up what the estimate would lack of the truth."""
        deviations = {name: signals[name] - value for name, value in self._usual.items()}
        states = [
            -sum(gain * deviations[name] for name, gain in mode._gains.items()) / (mode._pole or math.inf)
            for mode in self.modes
        ]
        slowest = min(range(len(states)), key=lambda at: abs(self.modes[at]._pole))
        states[slowest] += signals[self.estimates] - self.value - sum(states).real
        memory = {_Signal((self.identity, name)).deviation: x for name, x in deviations.items()}
        memory |= {_Part((self.identity, at, x)).state: _part_of(states[at], x) for at, x in self._parts}
        return Initial(signals[self.estimates], memory)

    def execute(self, wiring: Wiring) -> None:
        program, own, output = wiring.program, self.identity, wiring.signal(self.output)
        self._take_in(wiring, self.inputs)
        estimate = program[_Estimate(own).usual]
        for at, mode in enumerate(self.modes):
            parts = [program.symbols(_Part((own, at, x))) for x in range(1 + bool(mode.frequency))]
            states = [parts[0].factor * part.state for part in parts]
            if mode.frequency:
                real, imaginary = parts
                states[0] -= imaginary.factor * imaginary.state
                states[1] += imaginary.factor * real.state
            for x in range(len(parts)):
                for name in mode._gains:
                    gain = program[_Gain((own, at, x, name)).per_period]
                    states[x] += gain * program[_Signal((own, name)).deviation]
            program.assign([part.state for part in parts], states)
            estimate = estimate + parts[0].state
        if wiring.switches:
            with wiring.taking_over(self):
                wiring.fade(self, output - estimate)
        program.assign(output, estimate + wiring.offset(self))

    def note_commands(self, wiring: Wiring) -> None:
        self._take_in(wiring, self.commands)

    def _take_in(self, wiring: Wiring, signals: tuple[str, ...]) -> None:
        for name in signals:
            own = wiring.program.symbols(_Signal((self.identity, name)))
            own.deviation = wiring.signal(name) - own.usual


def _part_of(number: complex, part: int) -> float:
    return number.imag if part else number.real
