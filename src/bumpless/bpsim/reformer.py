"""The ethanol steam reformer (ESR).

Ethanol breaks down through acetaldehyde (Mas et al. 2006) at assumed first-order rates. The methane
is then reformed with the kinetics of Xu and Froment (1989), AIChE J. 35, 88.
"""

import casadi as ca

from bumpless.bpsim.beds import ASSUMED, Bed, Cell, Reactions, arrhenius
from bumpless.bpsim.shift import SHIFT, shift_driving_force
from bumpless.bpsim.thermochemistry import (
    ACETALDEHYDE,
    CH4,
    CO,
    CO2,
    ETHANOL,
    H2,
    H2O,
    equilibrium_constant,
    reaction,
)
from bumpless.model.builder import PlantBuilder

DEHYDROGENATION = reaction(C2H5OH=-1, CH3CHO=1, H2=1)
DECOMPOSITION = reaction(CH3CHO=-1, CH4=1, CO=1)
REFORMING = reaction(CH4=-1, H2O=-1, CO=1, H2=3)
_LEAST_HYDROGEN = 0.01  # bar; the published rates are infinite without hydrogen
_KMOL_PER_HOUR = 1 / 3.6  # mol/s


def reformer(plant: PlantBuilder) -> Bed:
    """Three cells, each heated by a cell of the jacket."""
    catalyst = plant.parameter("esr_catalyst", 0.5, "kg", source=ASSUMED)
    dehydrogenation = plant.parameter("ethanol_rate_constant", 2, "mol/(s bar)", source=ASSUMED)
    decomposition = plant.parameter("acetaldehyde_rate_constant", 4, "mol/(s bar)", source=ASSUMED)

    def kinetics(cell: Cell) -> Reactions:
        activation = arrhenius(87000, cell.temperature, reference=873)
        return [
            (DEHYDROGENATION, dehydrogenation * activation * cell.partial[ETHANOL]),
            (DECOMPOSITION, decomposition * activation * cell.partial[ACETALDEHYDE]),
            *_xu_froment(cell, catalyst),
        ]

    return Bed(plant, "esr", kinetics, cells=3, litres=1, joules_per_kelvin=15000)


def _xu_froment(cell: Cell, catalyst: ca.SX) -> Reactions:
    p, temperature = cell.partial, cell.temperature
    hydrogen = ca.fmax(p[H2], _LEAST_HYDROGEN)
    adsorption = (
        1
        + 8.23e-5 * arrhenius(-70650, temperature) * p[CO]
        + 6.12e-9 * arrhenius(-82900, temperature) * p[H2]
        + 6.65e-4 * arrhenius(-38280, temperature) * p[CH4]
        + 1.77e5 * arrhenius(88680, temperature) * p[H2O] / hydrogen
    )
    activity = _KMOL_PER_HOUR * catalyst / adsorption**2 / hydrogen
    reforming_activity = activity / hydrogen / ca.sqrt(hydrogen)
    reverse = p[H2] ** 3 / equilibrium_constant(REFORMING, temperature)
    forward = p[CH4] * p[H2O]
    force_to_monoxide = forward - reverse * p[CO]
    force_to_dioxide = forward * p[H2O] - reverse * (
        p[H2] * p[CO2] / equilibrium_constant(SHIFT, temperature)
    )
    to_monoxide = 4.225e15 * arrhenius(240100, temperature) * force_to_monoxide * reforming_activity
    to_dioxide = 1.020e15 * arrhenius(243900, temperature) * force_to_dioxide * reforming_activity / hydrogen
    shifted = 1.955e6 * arrhenius(67130, temperature) * shift_driving_force(cell) * activity
    # Reforming to CO2 is the sum of the other two reactions.
    return [(REFORMING, to_monoxide + to_dioxide), (SHIFT, shifted + to_dioxide)]
