"""A controller of the user's own, written as Python functions of CasADi expressions."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, model_validator

from bumpless.controllers.block import Block, Initial, samples_every
from bumpless.controllers.memory import BlockMemory
from bumpless.controllers.names import Names
from bumpless.controllers.relations import Reader, Relation
from bumpless.controllers.wiring import Traits, Wiring
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variable, Variables, declare
from bumpless.model.errors import InputError, choose, unknown
from bumpless.model.lookup import without_calls
from bumpless.model.operations import column
from bumpless.model.plant import Plant
from bumpless.model.spec import Names as NameList
from bumpless.model.spec import Number, Time

SAMPLE_TIME = "dt"


@dataclass(frozen=True)
class Traced:
    """What a user's function does to symbols. Unlike the function, it compares by value and travels."""

    fingerprint: str
    arguments: tuple[str, ...] = field(compare=False, repr=False)
    results: tuple[str, ...] = field(compare=False, repr=False)
    function: ca.Function = field(compare=False, repr=False)

    def __call__(self, values: Sequence[Any]) -> dict[str, Any]:
        return dict(zip(self.results, ca.vertsplit(self.function(ca.vertcat(*values))), strict=True))


_TRACED: dict[str, Traced] = {}
"""By fingerprint, so that a scenario turned into plain data can be turned back within one process."""


def _traced(role: str, law: object, arguments: tuple[str, ...], settable: Sequence[str]) -> Traced:
    if isinstance(law, str) and law not in _TRACED:
        raise InputError(
            f"its {role} function is Python code, which no file holds, so the file alone cannot repeat "
            "this run; run the script that defines the controller again"
        )
    law = _TRACED[law] if isinstance(law, str) else law
    if isinstance(law, Traced):
        if law.arguments != arguments:
            raise InputError(f"its names have changed; give the {role} function again as well")
        return law
    if not callable(law):
        raise InputError(f"{role} must be a function of one mapping, but got {law!r:.60}")
    now = {name: ca.SX.sym(name) for name in arguments}
    try:
        returned = law(dict(now))
    except KeyError as error:
        raise InputError(f"in {role}: {unknown('name', error.args[0], arguments)}") from error
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{role} failed on symbols: {str(error).strip().splitlines()[-1]}; write casadi.if_else, "
            "casadi.fmin and casadi.fmax for if, min and max"
        ) from error
    if not isinstance(returned, Mapping):
        raise InputError(f"{role} must return a dict of new values for {', '.join(settable)}")
    results = tuple(choose(f"result of {role}", name, settable) for name in returned)
    values = column(_scalar(role, name, value) for name, value in returned.items())
    strangers = [x.name() for x in ca.symvar(values) if not any(ca.is_equal(x, own) for own in now.values())]
    if strangers:
        raise InputError(f"{role} uses the symbol {strangers[0]} of its own; declare it as a parameter")
    function = ca.Function(role, [ca.vertcat(*now.values())], [without_calls(ca.densify(values))])
    constants = (at for at in range(function.n_instructions()) if function.instruction_id(at) == ca.OP_CONST)
    if any(math.isnan(function.instruction_constant(at)) for at in constants):
        raise InputError(f"{role} made a NaN of a symbol; use casadi.exp and its like, not those of math")
    fingerprint = hashlib.sha256(f"{arguments}{results}{function.serialize()}".encode()).hexdigest()[:16]
    return _TRACED.setdefault(fingerprint, Traced(fingerprint, arguments, results, function))


def _scalar(role: str, name: str, value: object) -> ca.SX:
    if not isinstance(value, ca.SX | ca.DM | float | int) or not ca.SX(value).is_scalar():
        raise InputError(f'{role} must give "{name}" one number or one casadi.SX, but gave {value!r:.60}')
    return ca.SX(value)


_Function = Annotated[Traced, PlainValidator(lambda law: law), PlainSerializer(lambda law: law.fingerprint)]
_Numbers = Annotated[
    tuple[tuple[str, Number], ...],
    BeforeValidator(lambda given: tuple(given.items()) if isinstance(given, Mapping) else given),
    PlainSerializer(dict),
]


class ControllerMemory(BlockMemory):
    is_starting, sample_time = declare(), declare()


class _Named(Variables):
    """By a controller's identity and the user's name for a parameter or a part of its memory."""

    value, initial = declare(), declare()


class Result(Variables):
    """By a controller's identity and the place of one of its outputs."""

    value = declare()


class _TapMemory(BlockMemory):
    bridged = declare()


class Controller(Block):
    """A controller of your own, compiled with the plant.

    `step` and `start` take one dict, which holds what it reads, what it writes as that last stood after the
    valves' limits, the memory, the parameters, and "dt", the sample time in the plant's unit. They are
    called once, with CasADi symbols.

    Attributes
    ----------
    name
        A new signal name for it. Controllers of one name are one controller across a switch.
    reads, writes
        The signals that it reads, set points (`"x.sp"`) among them, and those that it writes.
    memory, parameters
        Initial values and tunings, by name. Other values of these need no new compilation.
    step
        Returns a dict with every output and the memory that changes.
    start
        Returns a dict of memory, at t = 0 and whenever the controller comes out of manual. Whatever jump
        is left in an output is bridged over the switch's ramp.
    period
        Its own sample period, taken as the nearest whole number of control periods.
    """

    file_kind: ClassVar[str] = "controller"
    Memory: ClassVar[type[BlockMemory]] = ControllerMemory

    name: str
    reads: NameList
    writes: NameList
    memory: _Numbers = ()
    parameters: _Numbers = ()
    step: _Function
    start: _Function | None = None
    period: Time | None = None

    @model_validator(mode="after")
    def _trace(self) -> Self:
        if not self.name.isidentifier():
            raise InputError(f'the name "{self.name}" must be one word of letters, digits and underscores')
        memory = list(dict(self.memory))
        arguments = (*self.reads, *self.writes, *memory, *dict(self.parameters), SAMPLE_TIME)
        for name in arguments:
            if arguments.count(name) > 1:
                raise InputError(f'"{name}" is declared twice; the functions see what they write anyway')
        step = self.__dict__["step"] = _traced("step", self.step, arguments, [*self.writes, *memory])
        if missing := [name for name in self.writes if name not in step.results]:
            raise InputError(f"step returns no value for {', '.join(missing)}; add it")
        if self.start is not None:
            self.__dict__["start"] = _traced("start", self.start, arguments, memory)
        return self

    @property
    def output(self) -> str:
        return self.name

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.reads

    def describe(self) -> str:
        reads, writes = ", ".join(self.reads), ", ".join(self.writes)
        return f"{self.name}, a controller written in Python: {reads} → {writes}"

    @property
    def identity(self) -> str:
        return f"{self.name.casefold()} with code {self.step.fingerprint}"

    @property
    def traits(self) -> Traits:
        return Traits(bridges=False)

    def parts(self) -> tuple[Block, ...]:
        taps = (
            Tap(output=output, of=self.name, source=(self.identity, place))
            for place, output in enumerate(self.writes)
        )
        return (self, *taps)

    def bind(self, names: Names) -> Self:
        if self.name.casefold() not in names.internal.values():
            raise InputError(f'"{self.name}" is a signal of the plant; give the controller another name')
        name, reads = names.writable(self.name), tuple(map(names.readable, self.reads))
        writes = tuple(map(names.writable, self.writes))
        return self.model_copy(update={"name": name, "reads": reads, "writes": writes})

    def untuned(self) -> Self:
        blank = {key: tuple((x, 0.0) for x, _ in getattr(self, key)) for key in ("memory", "parameters")}
        return self.model_copy(update=blank | {"period": None if self.period is None else 1.0})

    def tuning(self, plant: Plant, period: float) -> dict[Variable, float]:
        every = samples_every(plant, self.period, period)
        settings = {self._named(name).value: value for name, value in self.parameters}
        settings |= {self._named(name).initial: value for name, value in self.memory}
        return settings | self.variables.set_to(every=every, sample_time=every * period)

    def _named(self, name: str) -> _Named:
        return _Named((self.identity, name))

    def initialise(self, signals: Mapping[str, float]) -> Initial:
        return Initial(1.0, self.variables.set_to(is_starting=True))

    def execute(self, wiring: Wiring) -> None:
        program, own = wiring.program, wiring.memory(self)
        if wiring.switches:
            with wiring.taking_over(self) as incoming:
                own.is_starting, own.due = ca.logic_or(own.is_starting, incoming), 0
        with program.when(own.is_starting):
            for name, _ in self.memory:
                program.assign(program[self._named(name).value], program[self._named(name).initial])
            if self.start is not None:
                self._apply(wiring, self.start)
            program.assign([own.is_starting, wiring.signal(self.name)], [0, 1])
        with wiring.sampling(self, always=self.period is None):
            self._apply(wiring, self.step)

    def _apply(self, wiring: Wiring, law: Traced) -> None:
        taps = [part for part in self.parts() if isinstance(part, Tap)]
        memory = [wiring.program[self._named(name).value] for name, _ in self.memory]
        values = [*map(wiring.signal, self.reads), *(tap._fed_back(wiring) for tap in taps), *memory]
        values += [wiring.program[self._named(name).value] for name, _ in self.parameters]
        results = law([*values, wiring.memory(self).sample_time])
        settable = [*(tap._value(wiring) for tap in taps), *memory]
        targets = dict(zip(law.arguments[len(self.reads) :], settable, strict=False))
        with wiring.program.computing(Arithmetic.EXACT):
            wiring.program.assign([targets[name] for name in results], list(results.values()))


class Tap(Relation):
    """One output of a `Controller`, which it limits and bridges."""

    Memory: ClassVar[type[BlockMemory]] = _TapMemory

    of: str
    source: tuple[str, int]

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of,)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(may_go_unread=True)

    def describe(self) -> str:
        return f"{self.output} is moved by {self.of}"

    def bind(self, names: Names) -> Self:
        return self.model_copy(update={"output": names.writable(self.output), "of": names.readable(self.of)})

    def law(self, signal: Reader) -> Any:
        try:
            return signal(self.output)
        except KeyError:
            return 0.0

    def _value(self, wiring: Wiring) -> ca.SX:
        return wiring.program[Result(self.source).value]

    def _fed_back(self, wiring: Wiring) -> ca.SX:
        """The output without the switch's bridge, which a velocity form would otherwise integrate."""
        if not wiring.switches:
            return wiring.signal(self.output)
        bridged = ca.if_else(wiring.memory(self).entry, 0, wiring.memory(self).bridged)
        return wiring.signal(self.output) - bridged

    def refresh(self, wiring: Wiring) -> None:
        """Nothing is known until the controller has run."""

    def execute(self, wiring: Wiring) -> None:
        super().execute(wiring)
        wiring.memory(self).bridged = wiring.offset(self)
