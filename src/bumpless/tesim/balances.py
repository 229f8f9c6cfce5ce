"""Reactions, heat transfer, and the mass and energy balances."""

import math
from collections.abc import Sequence

import casadi as ca

from bumpless.model.builder import PlantBuilder
from bumpless.tesim.arithmetic import clip, polynomial, total
from bumpless.tesim.disturbances import Conditions, Supply
from bumpless.tesim.properties import COMPONENTS
from bumpless.tesim.streams import Stream
from bumpless.tesim.vessels import TwoPhases, Vessel

_TRACE = 1e-100  # mmHg: stops the main reactions, and keeps logarithms finite, when A or C has run out


def reactions(reactor: TwoPhases, conditions: Conditions) -> Stream:
    """The net production of each component and the heat released, as a stream into the reactor.

    A + C + D → G, A + C + E → H, A + E → F, and D → F with 1.5 mol of D for each of F.
    """
    p, volume = reactor.vapour.amounts, reactor.vapour_volume
    # The activation energies are 40, 20 and 60 kcal/mol, so one exponential serves all four rates.
    arrhenius = ca.exp(-20000 / 1.987 * reactor.per_kelvin)
    orders = ca.exp(1.1544 * ca.log(ca.fmax(p["A"], _TRACE)) + 0.3735 * ca.log(ca.fmax(p["C"], _TRACE)))
    main = volume * arrhenius * orders
    side = math.exp(53.4060443) * conditions.byproduct_reaction_factor * volume * p["A"] * arrhenius**3

    to_g = math.exp(31.5859536) * conditions.g_reaction_factor * arrhenius * p["D"] * main
    to_h = math.exp(3.00094014) * conditions.h_reaction_factor * p["E"] * main
    e_to_f, d_to_f = p["E"] * side, 0.767488334 * p["D"] * side
    production = {
        "A": -(to_g + to_h + e_to_f),
        "C": -(to_g + to_h),
        "D": -(to_g + 1.5 * d_to_f),
        "E": -(to_h + e_to_f),
        "F": e_to_f + d_to_f,
        "G": to_g,
        "H": to_h,
    }
    return Stream(production, total(production.values()), 0.06899381054 * to_g + 0.05 * to_h)


def reactor_cooling(reactor: TwoPhases, water: ca.SX, agitator: ca.SX, conditions: Conditions) -> ca.SX:
    """MMBtu/h from the reactor to its cooling water, which leaves at the temperature `water`."""
    wetted = clip(0.025 / 7.8 * reactor.liquid.volume - 0.25, 0, 1)
    stirred = polynomial([0.85549 * c for c in (-2.5, 2.75, -0.5)], 1.5 + 0.01 * agitator)
    return conditions.reactor_cooling_factor * stirred * (reactor.liquid.temperature - water) * wetted


def condenser_cooling(reactor: TwoPhases, flow: ca.SX, water: ca.SX, conditions: Conditions) -> ca.SX:
    """MMBtu/h from the reactor's outflow to the condenser's cooling water."""
    load = flow**4
    most = 0.404655 * conditions.condenser_cooling_factor * (reactor.vapour.temperature - water)
    return most * load / (3528.73**4 + load)


def steam_heating(temperature: ca.SX, opening: ca.SX, conditions: Conditions) -> ca.SX:
    """MMBtu/h from the steam to the stripper."""
    return 0.0003 * conditions.steam_heating_factor * opening * ca.fmax(100 - temperature, 0)


def balance_vessel(
    plant: PlantBuilder,
    vessel: Vessel,
    entering: Sequence[Stream],
    leaving: Sequence[Stream],
    heat: ca.SX = 0,
) -> None:
    """Accumulation = in − out, for each component and for energy."""
    for c in COMPONENTS:
        flows = [stream.components[c] for stream in entering if c in stream.components]
        flows += [-stream.components[c] for stream in leaving if c in stream.components]
        plant.derivative(vessel.holdup[c], total(flows))
    enthalpies = [*(stream.enthalpy for stream in entering), *(-stream.enthalpy for stream in leaving)]
    plant.derivative(vessel.energy, total(enthalpies) + heat)


def balance_water(
    plant: PlantBuilder, outlet: ca.SX, supply: Supply, opening: ca.SX, duty: ca.SX, *, holdup: float
) -> None:
    """The outlet temperature of a well-mixed `holdup` (lb) of cooling water that takes up `duty`."""
    renewals_per_hour = 500.53 / holdup * supply.flow_per_percent * opening
    plant.derivative(outlet, renewals_per_hour * (supply.temperature - outlet) + 1e6 / 1.8 / holdup * duty)
