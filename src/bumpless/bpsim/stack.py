"""The PEM stack: its voltage as in Pukrushpan, Peng and Stefanopoulou (2004), and an assumed anode."""

import math

import casadi as ca

from bumpless.bpsim.beds import Volume
from bumpless.bpsim.thermochemistry import AMBIENT, H2, Gas, mixture
from bumpless.model.builder import PlantBuilder

PUKRUSHPAN = "published: Pukrushpan, Peng and Stefanopoulou (2004)"
FARADAY = 96485.0  # C/mol
CELLS = 381  # published
TEMPERATURE = 353.15  # K, assumed constant
SATURATION = 0.4739  # bar, of water at that temperature
ATMOSPHERE = 1.01325  # bar
_ANODE_VOLUME = 0.005  # m³, assumed
_VENT_CONDUCTANCE = 1.0  # mol/(s bar), assumed
_STARVED = 0.002  # the H2 fraction below which the anode cannot carry the current, assumed


def hydrogen_demand(current: ca.SX) -> ca.SX:
    """In mol/s, for a current in A."""
    return CELLS / (2 * FARADAY) * current


class Anode(Volume):
    """A mixed volume that vents to the burner. No water crosses the membrane."""

    def __init__(self, plant: PlantBuilder, feed: Gas, current: ca.SX) -> None:
        super().__init__(plant, "anode", holds_air=True)
        pressure, self.partial = self.pressures(TEMPERATURE, _ANODE_VOLUME)
        self.vent_flow = _VENT_CONDUCTANCE * ca.fmax(pressure - ATMOSPHERE, 0)
        self.off_gas = self.draw(self.vent_flow).at(TEMPERATURE)
        used = hydrogen_demand(current) * ca.fmin(self.fractions[H2] / _STARVED, 1)
        self.accumulate(feed.flows - self.off_gas.gas.flows - mixture(H2=used))


def stack_voltage(
    plant: PlantBuilder, current: ca.SX, hydrogen: ca.SX, oxygen: ca.SX, cathode: ca.SX
) -> ca.SX:
    """In V, from the partial pressures at the electrodes and the cathode's total pressure, in bar."""
    density = current / plant.parameter("cell_area", 280, "cm²", source=PUKRUSHPAN)
    thickness = plant.parameter("membrane_thickness", 0.01275, "cm", source=PUKRUSHPAN)
    water_content = plant.parameter("membrane_water_content", 14, "mol/mol", source="assumed: saturated")
    t = TEMPERATURE

    def potential(standard: float, fuel: ca.SX, oxidant: ca.SX) -> ca.SX:
        activities = ca.log(fuel / ATMOSPHERE) + 0.5 * ca.log(oxidant / ATMOSPHERE)
        return standard - 8.5e-4 * (t - AMBIENT) + 4.3085e-5 * t * activities

    dry, z = cathode - SATURATION, oxygen / 0.1173 + SATURATION
    open_circuit = potential(1.229, ca.fmax(hydrogen, 1e-4), oxygen)
    rise = (-1.618e-5 * t + 1.618e-2) * z**2 + (1.8e-4 * t - 0.166) * z + (-5.8e-4 * t + 0.5736)
    activation = potential(0.279, dry, 0.1173 * dry) + rise * (1 - ca.exp(-10 * density))
    conductivity = (0.005139 * water_content - 0.00326) * math.exp(350 * (1 / 303 - 1 / t))
    c2 = ca.if_else(
        z < 2,
        (7.16e-4 * t - 0.622) * z + (-1.45e-3 * t + 1.68),
        (8.66e-5 * t - 0.068) * z + (-1.6e-4 * t + 0.54),
    )
    concentration = density * (c2 * density / 2.2) ** 2
    return CELLS * (open_circuit - activation - density * thickness / conductivity - concentration)
