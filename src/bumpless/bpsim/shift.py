"""The beds that remove CO: high- and low-temperature shift (HTS, LTS) and preferential oxidation."""

import casadi as ca

from bumpless.bpsim.beds import ASSUMED, Bed, Cell, Reactions, arrhenius
from bumpless.bpsim.thermochemistry import CO, CO2, H2, H2O, O2, equilibrium_constant, reaction
from bumpless.model.builder import PlantBuilder

SHIFT = reaction(CO=-1, H2O=-1, CO2=1, H2=1)
CO_OXIDATION = reaction(CO=-2, O2=-1, CO2=2)
H2_OXIDATION = reaction(H2=-2, O2=-1, H2O=2)
_PROX_COOLANT = 353.15  # K, assumed


def shift_driving_force(cell: Cell) -> ca.SX:
    """p_CO·p_H2O − p_CO2·p_H2/K, in bar²."""
    p = cell.partial
    return p[CO] * p[H2O] - p[H2] * p[CO2] / equilibrium_constant(SHIFT, cell.temperature)


def high_temperature_shift(plant: PlantBuilder) -> Bed:
    """One adiabatic cell of Fe/Cr.

    The orders and the activation energy are those of Viñas et al. (1999). The factor is assumed, and
    their inhibition by CO2 is left out.
    """
    catalyst = plant.parameter("hts_catalyst", 6, "kg", source=ASSUMED)

    def kinetics(cell: Cell) -> Reactions:
        constant = 0.06 * catalyst * arrhenius(72000, cell.temperature, reference=673)
        return [(SHIFT, constant * shift_driving_force(cell) / ca.sqrt(ca.fmax(cell.partial[H2O], 0.01)))]

    return Bed(plant, "hts", kinetics, cells=1, litres=4, joules_per_kelvin=20000)


def low_temperature_shift(plant: PlantBuilder) -> Bed:
    """Two adiabatic cells of Cu/ZnO, with the kinetics of Choi and Stenger (2003)."""
    catalyst = plant.parameter("lts_catalyst", 2, "kg", source=ASSUMED)
    factor = plant.parameter(
        "lts_rate_constant", 80086, "mol/(s kg bar²)", source="published: Choi and Stenger (2003)"
    )

    def kinetics(cell: Cell) -> Reactions:
        return [(SHIFT, catalyst * factor * arrhenius(47400, cell.temperature) * shift_driving_force(cell))]

    return Bed(plant, "lts", kinetics, cells=2, litres=1.5, joules_per_kelvin=5000)


def preferential_oxidation(plant: PlantBuilder) -> tuple[Bed, list[ca.SX]]:
    """Two cooled cells in which CO and H2 compete for oxygen, and their heats. All of it is assumed."""
    constant = plant.parameter("prox_rate_constant", 1.5, "mol/(s bar)", source=ASSUMED)
    best_selectivity = plant.parameter("prox_selectivity", 0.7, "mol/mol", source=ASSUMED)
    conductance = plant.parameter("prox_ua", 1.5, "W/K", source=ASSUMED)

    def kinetics(cell: Cell) -> Reactions:
        p = cell.partial
        oxygen = constant * arrhenius(40000, cell.temperature, reference=450) * p[O2]
        selectivity = best_selectivity * p[CO] / (ca.fabs(p[CO]) + 1e-4)
        to_hydrogen = (1 - selectivity) * p[H2] / (p[H2] + 0.01)
        return [(CO_OXIDATION, selectivity * oxygen), (H2_OXIDATION, to_hydrogen * oxygen)]

    bed = Bed(plant, "prox", kinetics, cells=2, litres=1, joules_per_kelvin=3000, holds_air=True)
    return bed, [conductance * (_PROX_COOLANT - cell.temperature) for cell in bed.cells]
