"""Writes linear systems, their parameters and their limits into a `PlantBuilder`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import casadi as ca
import numpy as np
from pydantic import BeforeValidator, Field

from bumpless.controllers import formulas
from bumpless.design.dynamics.realisation import forms
from bumpless.design.dynamics.realisation.forms import Matrices
from bumpless.design.dynamics.transfer import is_formula
from bumpless.design.measures.gains import Names, split_names
from bumpless.model.builder import PlantBuilder
from bumpless.model.errors import InputError, at_place, choose
from bumpless.model.files import PathLike
from bumpless.model.plant import Defaults, Plant
from bumpless.model.spec import Number, Spec, as_number
from bumpless.model.units import SECONDS_PER, parse_time

_RangeEnd = Annotated[float, Field(allow_inf_nan=True)]
Past = Callable[[float], ca.SX]
"""A signal as it was a number of samples ago."""


class _Parameter(Spec):
    value: Annotated[float | str, BeforeValidator(lambda x: x if isinstance(x, str) else as_number(x))]
    unit: str = ""
    source: str = ""


class _Options(Spec):
    limits: dict[str, tuple[_RangeEnd, _RangeEnd]]
    trips: dict[str, tuple[_RangeEnd, _RangeEnd]]
    noise: dict[str, Annotated[Number, Field(ge=0)]]
    parameters: dict[str, Any]


def options_of(limits: Any, noise: Any, trips: Any, parameters: Any) -> _Options:
    return _Options(limits=limits or {}, noise=noise or {}, trips=trips or {}, parameters=parameters or {})


class Writer:
    """Writes linear systems into a `PlantBuilder`. A subclass says what their causes and parameters are."""

    def __init__(self, plant: PlantBuilder, unit: str) -> None:
        self.plant, self.unit = plant, unit
        self.times: list[float] = []
        """The nominal lags and dead times, from which the control period follows."""
        self._sample_time = 0.0
        self._loads: list[str] = []
        self._causes: dict[str, ca.SX] = {}
        self._delayed: dict[tuple[str, str], ca.SX] = {}
        self._symbols: dict[str, ca.SX] = {}
        self._nominal: dict[str, float] = {}

    def value(self, given: float | str) -> Any:
        """A number as it is, or a formula as an expression."""
        if not isinstance(given, str):
            return given
        if not self._symbols:
            raise InputError(f'"{given}" is no number, and the plant has no parameters; declare them')
        formula = formulas.renamed(given, lambda name: choose("parameter", name, self._symbols))
        expression = ca.SX(formulas.evaluate(formula, self._symbols.__getitem__))
        if not math.isfinite(self.nominal(expression)):
            raise InputError(f'"{given}" has no finite value; check its parameters')
        return expression

    def values(self, key: str, table: Any) -> Any:
        if table.dtype == object:
            for row, column in np.ndindex(table.shape):
                if isinstance(table[row, column], str):
                    with at_place(f"{key}, row {row + 1}, column {column + 1}"):
                        table[row, column] = self.value(table[row, column])
        return table

    def nominal(self, value: Any) -> float:
        if not isinstance(value, ca.SX):
            return float(value)
        given = ca.vertcat(*self._symbols.values())
        return float(ca.evalf(ca.substitute(value, given, ca.DM(list(self._nominal.values())))))

    def signed_time(self, given: float | str) -> Any:
        return (
            parse_time(given, self.unit)
            if isinstance(given, str) and not is_formula(given)
            else self.value(given)
        )

    def time(self, given: float | str, *, may_be_zero: bool = False) -> Any:
        time = self.signed_time(given)
        nominal = self.nominal(time)
        if nominal < 0 or not (nominal or may_be_zero):
            raise InputError(f'the time "{given}" is {nominal:g} {self.unit}; it must be above zero')
        self.times.append(nominal)
        # A lag that a study draws below zero then fails its run, where it would have turned the pole over.
        return ca.fmax(time, 0) if isinstance(time, ca.SX) and not may_be_zero else time

    def delayed(self, column: str, time: Any) -> ca.SX:
        if not isinstance(time, ca.SX) and not time:
            return self._causes[column]
        return self.plant.delayed(self._causes[column], time)

    def sample_every(self, given: Any) -> float:
        time = parse_time(given, self.unit)
        if self._sample_time and not math.isclose(time, self._sample_time):
            raise InputError(
                f"another entry has the sample time {self._sample_time:g} {self.unit}; use one for all"
            )
        self._sample_time = time
        return time

    def past(self, column: str, samples: float, later: int = 0) -> ca.SX:
        """The column as it was `samples + later` samples ago. Half a sample ahead stands for the present."""
        samples += later
        if samples < 0 and column not in self._loads:
            raise InputError(
                f"an output depends on {column} at the same sample, but a loop reads before it moves its "
                "valve; add a dead time of one sample"
            )
        if (key := (column, str(samples))) not in self._delayed:
            self._delayed[key] = self.delayed(column, max(samples, 0) * self._sample_time)
        return self._delayed[key]

    def continuous(self, tag: str, system: Matrices, inputs: Sequence[ca.SX]) -> list[ca.SX]:
        """Declare the system's states, and return its outputs."""
        states = [self.plant.state(f"{tag}{number + 1}", 0, "1") for number in range(len(system.a))]
        table = np.block([[system.a, system.b], [system.c, system.d]])
        matrix = ca.DM(table) if table.dtype != object else ca.blockcat([list(map(ca.SX, x)) for x in table])
        results = ca.vertsplit(ca.sparsify(matrix) @ ca.vertcat(*states, *inputs))
        for state, rate in zip(states, results, strict=False):
            self.plant.derivative(state, rate)
        return list(results[len(states) :])

    def discrete(self, tag: str, system: Matrices, inputs: Sequence[Past]) -> list[ca.SX]:
        """Likewise, for a system whose samples are to be those of the outputs."""
        taps, rest, late = forms.continuous_equivalent(system, self._sample_time)
        used = [past(late) if rest.b[:, at].any() else ca.SX(0) for at, past in enumerate(inputs)]
        outputs = self.continuous(tag, rest, used)
        for age, tap in enumerate(taps):
            for row, column in np.argwhere(tap):
                # The hold makes up the other half of a sample, and no reading falls on a jump.
                outputs[row] = outputs[row] + tap[row, column] * inputs[column](age - 0.5)
        return outputs


class LinearPlantWriter(Writer):
    """For a plant that is linear as a whole, and whose signals are deviations from 0."""

    def __init__(
        self, name: str, title: str, unit: str, columns: Sequence[str], disturbances: Names, options: _Options
    ) -> None:
        unit, self._options = choose("time unit", unit, SECONDS_PER), options
        plant = PlantBuilder(name, time_unit=unit, title=title)
        super().__init__(plant, unit)
        self._loads = [choose("column", column, columns) for column in split_names(disturbances)]
        valves = [column for column in columns if column not in self._loads]
        ranges = {choose("input", key, valves): value for key, value in options.limits.items()}
        self._causes = {
            x: plant.input(x, 0, "1", limits=ranges.get(x, (-math.inf, math.inf))) for x in valves
        }
        self._causes |= {tag: plant.disturbance(tag, 0, "1", switched_on=1) for tag in self._loads}
        for tag, given in options.parameters.items():
            with at_place(f"parameters.{tag}"):
                self._declare(
                    tag, _Parameter(**given) if isinstance(given, Mapping) else _Parameter(value=given)
                )

    def _declare(self, tag: str, given: _Parameter) -> None:
        try:
            value, unit = as_number(given.value), given.unit or "1"
        except InputError:
            value, unit = parse_time(given.value, self.unit), self.unit
        if given.unit in SECONDS_PER and given.unit != self.unit:
            raise InputError(
                f'times are in {self.unit} here; leave out the unit, and write "{value:g} {given.unit}"'
            )
        self._nominal[tag] = value
        self._symbols[tag] = self.plant.parameter(tag, value, unit, source=given.source)

    def build(
        self, outputs: Mapping[str, ca.SX], period: float | str | None, library: PathLike | None
    ) -> Plant:
        noise = {choose("output", key, outputs): value for key, value in self._options.noise.items()}
        readings = {x: self.plant.output(x, outputs[x], "1", noise=noise.get(x, 0.0)) for x in outputs}
        for key, (low, high) in self._options.trips.items():
            with at_place("trips"):
                tag = choose("output", key, outputs)
                if not low < 0 < high:
                    raise InputError(f"{tag} is a deviation and starts at 0, so give a range around that")
                self.plant.limit(readings[tag], tag, low=low, high=high)
        if period is None:
            shortest = min(filter(None, self.times), default=2.0)
            period = self._sample_time or 10.0 ** round(np.log10(shortest / 20))
        return self.plant.build(Defaults(period=period), library=library)
