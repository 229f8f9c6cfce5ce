"""What each table of a plant file may say."""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from bumpless.controllers.formulas import FormulaText
from bumpless.model.errors import InputError
from bumpless.model.spec import Names, Number, Spec, Time, as_number, one_of
from bumpless.model.units import SECONDS_PER

FORMAT_VERSION = 1


def _numbers(value: object) -> object:
    """A number, a formula of constants, or a list of numbers, which may be nested."""
    if isinstance(value, list):
        return [_numbers(each) if isinstance(each, list) else as_number(each) for each in value]
    return value if isinstance(value, str) else as_number(value)


def _range_end(value: object) -> object:
    return value if value in (math.inf, -math.inf) else as_number(value)


Value = Annotated[Any, BeforeValidator(_numbers)]
RangeEnd = Annotated[float, Field(allow_inf_nan=True), BeforeValidator(_range_end)]
Matrix = list[list[Annotated[float | str, BeforeValidator(_numbers)]]]
Table = dict[str, Any]


class Constant(Spec):
    value: Value


class Parameter(Constant):
    unit: str = "1"
    source: str = ""


class _Signal(Spec):
    unit: str = "1"
    name: str = ""


class _Cause(_Signal):
    value: Value
    limits: tuple[RangeEnd, RangeEnd] = (-math.inf, math.inf)
    scale: Number | None = None


class Input(_Cause):
    position: str | None = None
    sticks: FormulaText | None = None


class Disturbance(_Cause):
    switched_on: Number | None = None


class State(_Signal):
    value: Value
    rate: FormulaText
    record: bool = False


class Let(Spec):
    formula: FormulaText


class Unknown(Spec):
    guess: Value
    equation: str


class Output(_Signal):
    of: FormulaText | None = None
    derived: FormulaText | None = None
    noise: Number = 0.0
    analyser_period: Time | None = None
    scale: Number | None = None
    trip_low: Number | None = None
    trip_high: Number | None = None
    alarm_low: Number | None = None
    alarm_high: Number | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        for key in self.model_fields_set - {"derived", "unit", "name", "scale"} if self.derived else ():
            raise InputError(f'a derived output is computed from readings, so it has no "{key}"; remove one')
        return self


class Limit(Spec):
    of: str
    description: str
    low: RangeEnd = -math.inf
    high: RangeEnd = math.inf
    trips: bool = True


class Lookup(Spec):
    grid: Value
    values: Value
    outside: Annotated[str, one_of("choice", "hold", "extend")] = "hold"


class RandomSignal(Spec):
    size: FormulaText
    lengths: tuple[Time, Time]
    first_knot: Time
    shape: Annotated[str, one_of("shape", "smooth", "sawtooth")] = "smooth"


class StateSpace(Spec):
    """dx/dt = A·x + B·u and y = C·x + D·u, from x = 0. With a `sample_time`, A·x + B·u is the next x."""

    inputs: Annotated[Names, Field(min_length=1)]
    a: Annotated[Matrix, Field(min_length=1)]
    b: Matrix
    c: Annotated[Matrix, Field(min_length=1)]
    d: Matrix | None = None
    sample_time: Time | None = None

    @property
    def matrices(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        zeros: Matrix = [[0.0] * len(self.inputs)] * len(self.c)
        return self.a, self.b, self.c, self.d or zeros

    @model_validator(mode="after")
    def _shapes_fit(self) -> Self:
        states, inputs, outputs = len(self.a), len(self.inputs), len(self.c)
        shapes = {
            "A": (states, states),
            "B": (states, inputs),
            "C": (outputs, states),
            "D": (outputs, inputs),
        }
        for name, (rows, columns) in shapes.items():
            matrix = getattr(self, name.lower())
            if matrix is not None and list(map(len, matrix)) != [columns] * rows:
                raise InputError(f"{name} does not fit; it needs {rows} row(s) of {columns} number(s)")
        return self


class Total(Spec):
    of: str
    unit: str
    per: str | None = None


class Steady(Spec):
    hold: Any = ()
    free: Names = ()


class Timing(Spec):
    """The keys of `Defaults`, which checks their values."""

    period: Time
    record_every: Time | None = None
    diagnosis_delay: Time = 0.0
    switch_ramp: Time = 0.0
    """Left out, it is 100 periods."""
    released_valves: str = ""
    stepper: str = ""
    max_step: Time | None = None


class Header(Spec):
    """The file's own keys, apart from those of `Defaults`. Each entry of a table is checked by itself."""

    format_version: int = FORMAT_VERSION
    name: str = ""
    title: str = ""
    description: str = ""
    time_unit: Annotated[str, one_of("time unit", *SECONDS_PER)]
    key_signals: Names = ()
    at_rest: bool = True
    constants: Table = Field(default_factory=dict)
    parameters: Table = Field(default_factory=dict)
    inputs: Table = Field(default_factory=dict)
    disturbances: Table = Field(default_factory=dict)
    random: Table = Field(default_factory=dict)
    tables: Table = Field(default_factory=dict)
    let: Table = Field(default_factory=dict)
    algebraic: Table = Field(default_factory=dict)
    transfers: Table = Field(default_factory=dict)
    state_space: Table = Field(default_factory=dict)
    states: Table = Field(default_factory=dict)
    outputs: Table = Field(default_factory=dict)
    limits: tuple[Limit, ...] = ()
    totals: Table = Field(default_factory=dict)
    aliases: dict[str, str] = Field(default_factory=dict)
    modes: dict[str, Table] = Field(default_factory=dict)
    steady: Steady | None = None
    structures: Table = Field(default_factory=dict)
    design: Table = Field(default_factory=dict)
    campaign: Table = Field(default_factory=dict)
    diagnosis: Table = Field(default_factory=dict)
    flowsheet: Table = Field(default_factory=dict)
