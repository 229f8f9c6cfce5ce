"""The burner, the reformer's jacket, the feed heater and the coolers between the beds. All assumed."""

from collections.abc import Sequence

import casadi as ca

from bumpless.bpsim.beds import ASSUMED, Cell, state
from bumpless.bpsim.thermochemistry import O2, SPECIES, Gas, Stream, mixture
from bumpless.model.builder import PlantBuilder

COMBUSTION = {
    "C2H5OH": mixture(C2H5OH=-1, O2=-3, CO2=2, H2O=3),
    "CH3CHO": mixture(CH3CHO=-1, O2=-2.5, CO2=2, H2O=2),
    "CH4": mixture(CH4=-1, O2=-2, CO2=1, H2O=2),
    "CO": mixture(CO=-1, O2=-0.5, CO2=1),
    "H2": mixture(H2=-1, O2=-0.5, H2O=1),
}
DESIGN_WATER = 0.16  # mol/s
_BOILING = 380.0  # K, of the feed water
_COOLER_LAG = 2.0  # s
_HEATER_EFFECTIVENESS = 0.9


def cooler(
    plant: PlantBuilder, name: str, watts_per_kelvin: float, gas: Gas, hot: ca.SX, water: ca.SX
) -> Stream:
    """`gas`, at the temperature `hot`, after boiling feed water has cooled it."""
    conductance = plant.parameter(f"{name}_ua", watts_per_kelvin, "W/K", source=ASSUMED)
    temperature = state(plant, f"{name}_T", "K")
    film = (ca.fmax(water, 1e-9) / DESIGN_WATER) ** 0.8  # the floor keeps its slope finite
    transfer_units = conductance * film / (gas.heat_capacity(hot) + 1e-3)
    steady = _BOILING + (hot - _BOILING) * ca.exp(-transfer_units)
    plant.derivative(temperature, (steady - temperature) / _COOLER_LAG)
    return gas.at(temperature)


class Furnace:
    """Burns `feed` at once, as far as its oxygen goes. The flue heats the reformer, and then its feed."""

    def __init__(self, plant: PlantBuilder, feed: Stream, reformer: Sequence[Cell], duty: ca.SX) -> None:
        capacity = plant.parameter("flue_heat_capacity", 1000, "J/K", source=ASSUMED)
        conductance = plant.parameter("jacket_ua", 18, "W/K", source=ASSUMED)
        self.flame = state(plant, "burner_T", "K")
        jacket = [state(plant, f"jacket{n + 1}_T", "K") for n in range(len(reformer))]
        self.exhaust = state(plant, "heater_T", "K")

        burnt = sum(reaction * feed.gas.flows[SPECIES.index(fuel)] for fuel, reaction in COMBUSTION.items())
        self.oxygen_ratio = feed.gas.flows[O2] / (1e-12 - ca.SX(burnt)[O2])
        self.flue = Gas.of(feed.gas.flows + ca.fmin(self.oxygen_ratio, 1) * burnt)

        self.reformer_heats = [
            conductance * (wall - cell.temperature) for wall, cell in zip(jacket, reformer, strict=True)
        ]
        available = self.flue.enthalpy(jacket[0]) - self.flue.enthalpy(_BOILING)
        self.feed_heat = ca.fmin(duty, _HEATER_EFFECTIVENESS * ca.fmax(available, 0))

        path = [self.flame, *reversed(jacket), self.exhaust]
        given_up = [0, *reversed(self.reformer_heats), self.feed_heat]
        entering = feed.enthalpy
        for temperature, heat in zip(path, given_up, strict=True):
            leaving = self.flue.enthalpy(temperature)
            plant.derivative(temperature, (entering - leaving - heat) / capacity)
            entering = leaving
