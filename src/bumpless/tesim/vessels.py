"""The four vessels: their states, and the temperatures, volumes and pressures that follow from them."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca

from bumpless.model.builder import PlantBuilder
from bumpless.tesim import properties
from bumpless.tesim.arithmetic import polynomial, reciprocals, total
from bumpless.tesim.properties import (
    ANTOINE,
    COMPONENTS,
    CONDENSABLES,
    GAS_CONSTANT,
    GASES,
    ZERO_CELSIUS,
    Amounts,
    Cubics,
)


class Vessel(NamedTuple):
    """Nine states: the holdup of each component, and the energy."""

    holdup: Amounts
    energy: ca.SX


class Liquid(NamedTuple):
    amounts: Amounts
    temperature: ca.SX
    enthalpy: ca.SX
    volume: ca.SX
    per_mole: ca.SX
    """1/Σ amounts."""


class Vapour(NamedTuple):
    amounts: Amounts
    """Any quantities in proportion to the mole fractions. `enthalpy` is that of these amounts."""
    temperature: ca.SX
    enthalpy: ca.SX
    pressure: ca.SX


class TwoPhases(NamedTuple):
    liquid: Liquid
    vapour: Vapour
    """Its amounts are the partial pressures."""
    vapour_volume: ca.SX
    per_kelvin: ca.SX


def declare_vessel(plant: PlantBuilder, name: str, first_state: int, base: Mapping[str, float]) -> Vessel:
    *tags, last = (f"x{first_state + offset}" for offset in range(9))
    holdup = {
        c: plant.state(tag, base[tag], "lbmol", name=f"{name}_holdup_{c.lower()}")
        for c, tag in zip(COMPONENTS, tags, strict=True)
    }
    return Vessel(holdup, plant.state(last, base[last], "MMBtu", name=f"{name}_energy"))


def two_phases(plant: PlantBuilder, name: str, vessel: Vessel, volume: float, guess: float) -> TwoPhases:
    """The reactor or the separator: A–C are ideal gases above a liquid of D–H that obeys Raoult's law."""
    amounts = {c: vessel.holdup[c] for c in CONDENSABLES}
    temperature = _temperature(plant, name, properties.LIQUID_ENTHALPY, amounts, vessel.energy, guess)
    kelvin = temperature + ZERO_CELSIUS
    filled, denominator = properties.liquid_volume(amounts, temperature)
    free = volume * denominator - filled

    curves = list(dict.fromkeys(ANTOINE.values()))  # E and F share one
    inverses = reciprocals(*(temperature + c for _, _, c in curves))
    saturation = {curve: ca.exp(curve[0] + curve[1] * x) for curve, x in zip(curves, inverses, strict=True)}
    per_mole, per_kelvin, per_free, per_denominator = reciprocals(
        total(amounts.values()), kelvin, free, denominator
    )

    pressure_per_mole = GAS_CONSTANT * kelvin * denominator * per_free
    partial = {c: vessel.holdup[c] * pressure_per_mole for c in GASES}
    partial |= {c: amounts[c] * per_mole * saturation[ANTOINE[c]] for c in CONDENSABLES}
    liquid = Liquid(amounts, temperature, vessel.energy, filled * per_denominator, per_mole)
    enthalpy = properties.vapour_enthalpy(partial, temperature)
    vapour = Vapour(partial, temperature, enthalpy, total(partial.values()))
    return TwoPhases(liquid, vapour, volume - liquid.volume, per_kelvin)


def all_liquid(plant: PlantBuilder, name: str, vessel: Vessel, guess: float) -> Liquid:
    """The stripper's sump."""
    temperature = _temperature(plant, name, properties.LIQUID_ENTHALPY, vessel.holdup, vessel.energy, guess)
    filled, denominator = properties.liquid_volume(vessel.holdup, temperature)
    per_mole, per_denominator = reciprocals(total(vessel.holdup.values()), denominator)
    return Liquid(vessel.holdup, temperature, vessel.energy, filled * per_denominator, per_mole)


def all_vapour(plant: PlantBuilder, name: str, vessel: Vessel, volume: float, guess: float) -> Vapour:
    """The zone in which the feeds, the recycle and the stripper's overhead mix."""
    cubics = properties.VAPOUR_INTERNAL_ENERGY
    temperature = _temperature(plant, name, cubics, vessel.holdup, vessel.energy, guess)
    mole_kelvins = total(vessel.holdup.values()) * (temperature + ZERO_CELSIUS)
    enthalpy = vessel.energy + properties.FLOW_WORK * mole_kelvins
    return Vapour(vessel.holdup, temperature, enthalpy, GAS_CONSTANT / volume * mole_kelvins)


def _temperature(
    plant: PlantBuilder, name: str, cubics: Cubics, amounts: Amounts, energy: ca.SX, guess: float
) -> ca.SX:
    constant, *rest = properties.mixture_cubic(cubics, amounts)
    return plant.root(f"{name} temperature", lambda t: polynomial([constant - energy, *rest], t), guess)
