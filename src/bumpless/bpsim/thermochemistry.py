"""Ideal gases: streams, enthalpies and equilibria. A mixture is a column with a row for each species.

Formation enthalpies and entropies are those of McBride, Gordon and Reno (1993), NASA TM-4513. The
heat capacities are cubics fitted to their polynomials; they hold from 298 to 1700 K.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

R = 8.314462  # J/(mol K)
AMBIENT = 298.15  # K, also the reference temperature

# Hf in kJ/mol, S in J/(mol K), and cp = a + b·τ + c·τ² + d·τ³ in J/(mol K) with τ = T/1000 K
_PROPERTIES = {
    "C2H5OH": (-234.95, 280.59, 1.251, 251.218, -140.016, 30.244),
    "CH3CHO": (-166.19, 263.95, 10.484, 171.987, -87.142, 16.918),
    "H2O": (-241.82, 188.83, 32.178, 1.155, 11.966, -3.986),
    "H2": (0.0, 130.68, 30.155, -4.852, 6.516, -1.538),
    "CO": (-110.53, 197.66, 27.720, 2.475, 5.141, -2.307),
    "CO2": (-393.51, 213.79, 21.841, 62.897, -39.678, 9.248),
    "CH4": (-74.60, 186.37, 14.910, 67.904, -5.425, -4.228),
    "O2": (0.0, 205.15, 24.639, 17.079, -8.592, 1.659),
    "N2": (0.0, 191.61, 28.484, -0.603, 7.570, -2.892),
}
SPECIES = tuple(_PROPERTIES)
ETHANOL, ACETALDEHYDE, H2O, H2, CO, CO2, CH4, O2, N2 = range(len(SPECIES))
_LIQUID_ETHANOL, _LIQUID_WATER = -277.6e3, -285.83e3  # J/mol at AMBIENT (CRC Handbook)
_NITROGEN_PER_OXYGEN = 3.76

# In powers of T from the zeroth up, a row for each species. The entropy also has the term a·ln T.
_TABLE, _POWERS = np.array(list(_PROPERTIES.values())), np.arange(1, 5)
_CP = _TABLE[:, 2:] / 1000.0 ** (_POWERS - 1)
_H = np.column_stack([1000 * _TABLE[:, 0] - (_CP / _POWERS) @ AMBIENT**_POWERS, _CP / _POWERS])
_S_RISING = _CP[:, 1:] / _POWERS[:3]
_S = np.column_stack(
    [_TABLE[:, 1] - _CP[:, 0] * np.log(AMBIENT) - _S_RISING @ AMBIENT ** _POWERS[:3], _S_RISING]
)


def mixture(**amounts: ca.SX | float) -> ca.SX:
    """The column with these amounts, by species."""
    column = ca.SX.zeros(len(SPECIES))
    for species, amount in amounts.items():
        column[SPECIES.index(species)] = amount
    return column


def air(oxygen: ca.SX) -> Stream:
    """The dry, ambient air that holds this much oxygen."""
    return Gas.of(mixture(O2=oxygen, N2=_NITROGEN_PER_OXYGEN * oxygen)).at(AMBIENT)


def bioethanol_flows(flow: ca.SX, purity: ca.SX) -> ca.SX:
    """Ethanol at the mole fraction `purity`, and water."""
    return mixture(C2H5OH=purity * flow, H2O=(1 - purity) * flow)


@dataclass(frozen=True, eq=False)
class Gas:
    """Flows of the species in mol/s, or the stoichiometric numbers of a reaction."""

    flows: ca.SX
    _terms: ca.SX
    """Of its enthalpy, in powers of T. They are mixed once, however many temperatures are asked for."""

    @classmethod
    def of(cls, flows: ca.SX) -> Gas:
        return cls(flows, ca.sparsify(ca.DM(_H.T)) @ flows)

    def __add__(self, other: Gas) -> Gas:
        return Gas(self.flows + other.flows, self._terms + other._terms)

    def __mul__(self, factor: ca.SX) -> Gas:
        return Gas(self.flows * factor, self._terms * factor)

    def enthalpy(self, temperature: ca.SX | float) -> ca.SX:
        """In W, with the enthalpies of formation. For a reaction it is ΔH, in J/mol."""
        return polynomial(self._terms, temperature)

    def heat_capacity(self, temperature: ca.SX | float) -> ca.SX:
        """In W/K."""
        return polynomial(self._terms[1:] * ca.DM(_POWERS), temperature)

    def at(self, temperature: ca.SX | float) -> Stream:
        return Stream(self, self.enthalpy(temperature))


@dataclass(frozen=True, eq=False)
class Stream:
    """Species in flow, and the enthalpy that they carry in W."""

    gas: Gas
    enthalpy: ca.SX

    @classmethod
    def liquid(cls, flows: ca.SX) -> Stream:
        """Ethanol and water at ambient temperature, without a heat of mixing."""
        return cls(Gas.of(flows), _LIQUID_ETHANOL * flows[ETHANOL] + _LIQUID_WATER * flows[H2O])

    def __add__(self, other: Stream) -> Stream:
        return Stream(self.gas + other.gas, self.enthalpy + other.enthalpy)

    def heated(self, watts: ca.SX) -> Stream:
        return Stream(self.gas, self.enthalpy + watts)


def reaction(**numbers: float) -> Gas:
    """One mole of a reaction, from its stoichiometric numbers by species."""
    return Gas.of(mixture(**numbers))


def equilibrium_constant(change: Gas, temperature: ca.SX | float) -> ca.SX:
    """K = exp(ΔS/R − ΔH/RT), for partial pressures in bar."""
    numbers = ca.DM(change.flows).full().ravel()
    entropy = polynomial(numbers @ _S, temperature) + float(numbers @ _CP[:, 0]) * ca.log(temperature)
    return ca.exp((entropy - change.enthalpy(temperature) / temperature) / R)


def polynomial(terms: object, x: ca.SX | float) -> ca.SX:
    """Σ termsₙ·xⁿ, from the zeroth power up."""
    return ca.polyval(ca.SX(terms)[::-1], ca.SX(x))
