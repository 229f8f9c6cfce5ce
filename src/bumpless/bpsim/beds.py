"""A packed bed as a row of mixed cells: its mole and energy balances, whatever its reactions."""

import csv
import itertools
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import casadi as ca

from bumpless.bpsim.thermochemistry import O2, SPECIES, Gas, R, Stream, mixture
from bumpless.model.builder import PlantBuilder

Reactions = list[tuple[Gas, ca.SX]]
"""Each with its rate in a cell, in mol/s."""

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


class Volume:
    """A mixed volume of gas. Upstream of the air inlet it needs no states for O2 and N2."""

    def __init__(self, plant: PlantBuilder, name: str, *, holds_air: bool) -> None:
        self._plant = plant
        present = SPECIES if holds_air else SPECIES[:O2]
        self._holdups = {species: state(plant, f"{name}_n_{species}", "mol") for species in present}
        self.moles = mixture(**self._holdups)
        self._gas = Gas.of(self.moles)
        self.fractions = self.moles / ca.sum1(self.moles)

    def pressures(self, temperature: ca.SX | float, cubic_metres: float) -> tuple[ca.SX, ca.SX]:
        """The total and the partial pressures, in bar."""
        per_mole = R / (cubic_metres * PASCALS_PER_BAR) * temperature
        return per_mole * ca.sum1(self.moles), per_mole * self.moles

    def draw(self, flow: ca.SX) -> Gas:
        """This many mol/s of its gas."""
        return self._gas * (flow / ca.sum1(self.moles))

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

    def outlet(self, flow: ca.SX) -> Stream:
        return self.draw(flow).at(self.temperature)


class Bed:
    """Cells in series. `kinetics` gives the reactions in a cell."""

    def __init__(
        self,
        plant: PlantBuilder,
        name: str,
        kinetics: Callable[[Cell], Reactions],
        *,
        cells: int,
        litres: float,
        joules_per_kelvin: float,
        holds_air: bool = False,
    ) -> None:
        self._plant, self._kinetics = plant, kinetics
        self._capacity = plant.parameter(f"{name}_heat_capacity", joules_per_kelvin, "J/K", source=ASSUMED)
        self.cells = [Cell(plant, f"{name}{n + 1}", litres / 1000, holds_air=holds_air) for n in range(cells)]
        self.exit = self.cells[-1]

    def balance(self, inlet: Stream, exit_flow: ca.SX, heats: Sequence[ca.SX] | None = None) -> None:
        """State the derivatives. `heats` is what each cell gets through its wall, in W."""
        entering: dict[Cell, list[Stream]] = {cell: [] for cell in self.cells}
        entering[self.cells[0]].append(inlet)
        leaving = dict.fromkeys(self.cells, 0) | {self.exit: exit_flow}
        for first, second in itertools.pairwise(self.cells):
            flow = _CONDUCTANCE * (first.pressure - second.pressure)
            forward = ca.fmax(flow, 0)
            for source, destination, amount in ((first, second, forward), (second, first, forward - flow)):
                entering[destination].append(source.outlet(amount))
                leaving[source] += amount
        for index, cell in enumerate(self.cells):
            # What leaves has the cell's own temperature, and so neither warms nor cools it.
            accumulation, heat = -cell.draw(leaving[cell]).flows, heats[index] if heats else 0
            for stream in entering[cell]:
                accumulation += stream.gas.flows
                heat += stream.enthalpy - stream.gas.enthalpy(cell.temperature)
            for change, rate in self._kinetics(cell):
                accumulation += change.flows * rate
                heat -= change.enthalpy(cell.temperature) * rate
            cell.accumulate(accumulation)
            self._plant.derivative(cell.temperature, heat / self._capacity)


def arrhenius(joules_per_mole: float, temperature: ca.SX, reference: float = float("inf")) -> ca.SX:
    """exp(−E/RT), relative to its value at the reference temperature if there is one."""
    return ca.exp(joules_per_mole / (R * reference) - joules_per_mole / R * (1 / temperature))
