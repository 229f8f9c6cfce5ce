"""Physical properties of the components A…H, with the constants of Downs and Vogel (1993).

The equations keep that model's units: lbmol, lb, ft³, mmHg, °C, 10⁶ Btu (MMBtu) and hours.
"""

from collections.abc import Mapping, Sequence

import casadi as ca

from bumpless.tesim.arithmetic import dot, polynomial, sum_of_fractions, total

Amounts = Mapping[str, ca.SX]
"""By component: holdups, flows, fractions or partial pressures. An absent component is zero."""
Cubics = Mapping[str, Sequence[float]]
"""By component: a molar energy's coefficients of 1, T, T² and T³."""

COMPONENTS, GASES, CONDENSABLES = "ABCDEFGH", "ABC", "DEFGH"

GAS_CONSTANT = 998.9  # mmHg·ft³/(lbmol·K)
ZERO_CELSIUS = 273.15  # K
ATMOSPHERE = 760.0  # mmHg
FLOW_WORK = 3.57696e-6  # MMBtu/(lbmol·K): a vapour's enthalpy less its internal energy

MOLAR_MASS = {"A": 2.0, "B": 25.4, "C": 28.0, "D": 32.0, "E": 46.0, "F": 48.0, "G": 62.0, "H": 76.0}

ANTOINE = {
    "D": (15.92, -1444.0, 259.0),
    "E": (16.35, -2114.0, 265.5),
    "F": (16.35, -2114.0, 265.5),
    "G": (16.43, -2748.0, 232.9),
    "H": (17.21, -3318.0, 249.6),
}
"""ln(vapour pressure) = a + b/(T + c)."""

# Coefficients of 1, T and T². Dissolved gases have a density of 1 lb/ft³.
_LIQUID_DENSITY = {
    "D": (23.3, -0.0700, -0.0002),
    "E": (33.9, -0.0957, -0.000152),
    "F": (32.8, -0.0995, -0.000233),
    "G": (49.9, -0.0191, -0.000425),
    "H": (50.5, -0.0541, -0.000150),
}
_LIQUID_HEAT_CAPACITY = {  # MMBtu/(lb·°F)
    **dict.fromkeys(GASES, (1e-6, 0.0, 0.0)),
    "D": (0.960e-6, 8.70e-9, 48.1e-12),
    "E": (0.573e-6, 2.41e-9, 18.2e-12),
    "F": (0.652e-6, 2.18e-9, 19.4e-12),
    "G": (0.515e-6, 0.565e-9, 3.82e-12),
    "H": (0.471e-6, 0.870e-9, 2.62e-12),
}
_VAPOUR_HEAT_CAPACITY = {
    "A": (3.411e-6, 7.18e-10, 6.0e-13),
    "B": (0.3799e-6, 10.8e-10, -3.98e-13),
    "C": (0.2491e-6, 0.136e-10, -0.393e-13),
    "D": (0.3567e-6, 8.51e-10, -3.12e-13),
    "E": (0.3463e-6, 8.96e-10, -3.27e-13),
    "F": (0.3930e-6, 10.2e-10, -3.12e-13),
    "G": (0.170e-6, 0.0, 0.0),
    "H": (0.150e-6, 0.0, 0.0),
}
_LATENT_HEAT = dict.fromkeys(GASES, 1e-6) | {"D": 86.7e-6, "E": 160e-6, "F": 160e-6, "G": 225e-6, "H": 209e-6}


def _molar_enthalpy(component: str, heat_capacity: Sequence[float], at_zero: float) -> list[float]:
    integral = [1.8 * coefficient / power for power, coefficient in enumerate(heat_capacity, 1)]
    return [MOLAR_MASS[component] * coefficient for coefficient in (at_zero, *integral)]


LIQUID_ENTHALPY: Cubics = {c: _molar_enthalpy(c, _LIQUID_HEAT_CAPACITY[c], 0.0) for c in COMPONENTS}
VAPOUR_ENTHALPY: Cubics = {
    c: _molar_enthalpy(c, _VAPOUR_HEAT_CAPACITY[c], _LATENT_HEAT[c]) for c in COMPONENTS
}
VAPOUR_INTERNAL_ENERGY: Cubics = {
    c: (constant - FLOW_WORK * ZERO_CELSIUS, linear - FLOW_WORK, *higher)
    for c, (constant, linear, *higher) in VAPOUR_ENTHALPY.items()
}


def mass(amounts: Amounts) -> ca.SX:
    return dot((MOLAR_MASS[c] for c in amounts), amounts.values())


def mixture_cubic(cubics: Cubics, amounts: Amounts) -> list[ca.SX]:
    """The coefficients of a mixture's energy as a cubic in its temperature."""
    return [dot((cubics[c][power] for c in amounts), amounts.values()) for power in range(4)]


def vapour_enthalpy(amounts: Amounts, temperature: ca.SX) -> ca.SX:
    # Component by component, because the temperature is known long before the amounts are.
    return dot((polynomial(VAPOUR_ENTHALPY[c], temperature) for c in amounts), amounts.values())


def liquid_volume(amounts: Amounts, temperature: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The volume as a numerator and a denominator, so that its division can be shared."""
    molar_density = {c: [d / MOLAR_MASS[c] for d in _LIQUID_DENSITY[c]] for c in CONDENSABLES}
    volumes = [(amounts[c], polynomial(molar_density[c], temperature)) for c in CONDENSABLES]
    numerator, denominator = sum_of_fractions(volumes)
    dissolved = [MOLAR_MASS[c] * amounts[c] for c in GASES if c in amounts]
    return numerator + denominator * total([0, *dissolved]), denominator
