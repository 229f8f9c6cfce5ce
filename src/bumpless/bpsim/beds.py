"""A packed bed as a row of mixed cells: its mole and energy balances, whatever its reactions."""

import csv
import itertools
import math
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
        self._gas, self._total = Gas.of(self.moles), ca.sum1(self.moles)
        self.fractions = self.moles / self._total

    def pressures(self, temperature: ca.SX | float, cubic_metres: float) -> tuple[ca.SX, ca.SX]:
        """The total and the partial pressures, in bar."""
        per_mole = R / (cubic_metres * PASCALS_PER_BAR) * temperature
        return per_mole * self._total, per_mole * self.moles

    def share(self, flow: ca.SX) -> ca.SX:
        """The part of its gas that this many mol/s take in a second."""
        return flow / self._total

    def draw(self, flow: ca.SX) -> Gas:
        """This many mol/s of its gas."""
        return self._gas * self.share(flow)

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

    def heat_above(self, temperature: ca.SX) -> ca.SX:
        """What its gas would give up in cooling to this temperature, in J."""
        return self._gas.enthalpy(self.temperature) - self._gas.enthalpy(temperature)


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
        first = self.cells[0]
        gains = dict.fromkeys(self.cells, mixture())
        warming = dict(zip(self.cells, heats or [ca.SX(0)] * len(self.cells), strict=True))
        # What leaves has the cell's own temperature, and so neither warms nor cools it.
        gains[first] = inlet.gas.flows
        gains[self.exit] = gains[self.exit] - self.exit.draw(exit_flow).flows
        warming[first] = warming[first] + (inlet.enthalpy - inlet.gas.enthalpy(first.temperature))
        for before, after in itertools.pairwise(self.cells):
            flow = _CONDUCTANCE * (before.pressure - after.pressure)
            forward = ca.fmax(flow, 0)
            onward, back = before.share(forward), after.share(forward - flow)
            passing = onward * before.moles - back * after.moles
            gains[before], gains[after] = gains[before] - passing, gains[after] + passing
            warming[after] = warming[after] + onward * before.heat_above(after.temperature)
            warming[before] = warming[before] + back * after.heat_above(before.temperature)
        # The exit flow is imposed, so it can empty the bed. A step must not pass on to negative holdups.
        warming[self.exit] = ca.if_else(self.exit.pressure > 0, warming[self.exit], math.nan)
        for cell in self.cells:
            accumulation, heat = gains[cell], warming[cell]
            for change, rate in self._kinetics(cell):
                accumulation = accumulation + change.flows * rate
                heat = heat - change.enthalpy(cell.temperature) * rate
            cell.accumulate(accumulation)
            self._plant.derivative(cell.temperature, heat / self._capacity)


def arrhenius(joules_per_mole: float, temperature: ca.SX, reference: float = float("inf")) -> ca.SX:
    """exp(−E/RT), relative to its value at the reference temperature if there is one."""
    return ca.exp(joules_per_mole / (R * reference) - joules_per_mole / R * (1 / temperature))
