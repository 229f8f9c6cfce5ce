"""A packed bed as a row of mixed cells: its mole and energy balances, whatever its reactions."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import casadi as ca

from bumpless.bpsim.thermochemistry import O2, SPECIES, R, enthalpy, mixture
from bumpless.model.builder import PlantBuilder

ASSUMED = "assumed"
PASCALS_PER_BAR = 1e5
_CONDUCTANCE = 20.0  # mol/(s bar) between neighbouring cells, assumed


@cache
def nominal_states() -> dict[str, float]:
    """The steady state under the stabilising loops, by tag."""
    with Path(__file__).with_name("nominal.csv").open(encoding="utf-8") as file:
        return {row["state"]: float(row["value"]) for row in csv.DictReader(file)}


def state(plant: PlantBuilder, tag: str, unit: str) -> ca.SX:
    """Declare a state at its stored nominal value."""
    return plant.state(tag, nominal_states()[tag], unit)


@dataclass(frozen=True, eq=False)
class Stream:
    """Flows of the species in mol/s, and the enthalpy that they carry in W."""

    flows: ca.SX
    enthalpy: ca.SX

    @classmethod
    def gas(cls, flows: ca.SX, temperature: ca.SX | float) -> Stream:
        return cls(flows, enthalpy(flows, temperature))

    def __add__(self, other: Stream) -> Stream:
        return Stream(self.flows + other.flows, self.enthalpy + other.enthalpy)


class Volume:
    """A mixed volume of gas. Upstream of the air inlet it needs no states for O2 and N2."""

    def __init__(self, plant: PlantBuilder, name: str, *, holds_air: bool) -> None:
        self._plant = plant
        present = SPECIES if holds_air else SPECIES[:O2]
        self._holdups = {species: state(plant, f"{name}_n_{species}", "mol") for species in present}
        self.moles = mixture(**self._holdups)
        self.fractions = self.moles / ca.sum1(self.moles)

    def pressures(self, temperature: ca.SX | float, cubic_metres: float) -> tuple[ca.SX, ca.SX]:
        """The total and the partial pressures, in bar."""
        per_mole = R / (cubic_metres * PASCALS_PER_BAR) * temperature
        return per_mole * ca.sum1(self.moles), per_mole * self.moles

    def accumulate(self, rates: ca.SX) -> None:
        """Give the holdups their derivatives."""
        for index, holdup in enumerate(self._holdups.values()):
            self._plant.derivative(holdup, rates[index])


class Cell(Volume):
    """A mixed volume whose gas has the temperature of its catalyst."""

    def __init__(self, plant: PlantBuilder, name: str, cubic_metres: float, *, holds_air: bool) -> None:
        super().__init__(plant, name, holds_air=holds_air)
        self.temperature = state(plant, f"{name}_T", "K")
        self.pressure, self.partial = self.pressures(self.temperature, cubic_metres)


class Bed:
    """Cells in series. `production` gives what a cell's reactions make of each species, in mol/s."""

    def __init__(
        self,
        plant: PlantBuilder,
        name: str,
        production: Callable[[Cell], ca.SX],
        *,
        cells: int,
        litres: float,
        joules_per_kelvin: float,
        holds_air: bool = False,
    ) -> None:
        self._plant, self._production = plant, production
        self._capacity = plant.parameter(f"{name}_heat_capacity", joules_per_kelvin, "J/K", source=ASSUMED)
        self.cells = [Cell(plant, f"{name}{n + 1}", litres / 1000, holds_air=holds_air) for n in range(cells)]
        self.exit = self.cells[-1]

    def outlet(self, flow: ca.SX) -> Stream:
        """What leaves through the exit valve."""
        return Stream.gas(flow * self.exit.fractions, self.exit.temperature)

    def balance(self, inlet: Stream, exit_flow: ca.SX, heats: Sequence[ca.SX] | None = None) -> None:
        """State the derivatives. `heats` is what each cell gets through its wall, in W."""
        streams = [
            inlet,
            *itertools.starmap(_between, itertools.pairwise(self.cells)),
            self.outlet(exit_flow),
        ]
        for index, (cell, entering, leaving) in enumerate(
            zip(self.cells, streams, streams[1:], strict=False)
        ):
            accumulation = entering.flows - leaving.flows + self._production(cell)
            cell.accumulate(accumulation)
            heat = entering.enthalpy - leaving.enthalpy - enthalpy(accumulation, cell.temperature)
            self._plant.derivative(cell.temperature, (heat + (heats[index] if heats else 0)) / self._capacity)


def _between(first: Cell, second: Cell) -> Stream:
    """The flow down the pressure gradient, with the composition and temperature of the cell it leaves."""
    flow = _CONDUCTANCE * (first.pressure - second.pressure)
    forward, backward = ca.fmax(flow, 0), ca.fmin(flow, 0)
    return Stream.gas(forward * first.fractions, first.temperature) + Stream.gas(
        backward * second.fractions, second.temperature
    )


def arrhenius(joules_per_mole: float, temperature: ca.SX, reference: float = float("inf")) -> ca.SX:
    """exp(−E/RT), relative to its value at the reference temperature if there is one."""
    return ca.exp(joules_per_mole / (R * reference) - joules_per_mole / R * (1 / temperature))
