"""Compressor, manifolds and cathode, from Pukrushpan, Peng and Stefanopoulou (2004), in Pa and kg/s.

Assumed in place of theirs: a constant compressor efficiency, dry inlet air and a saturated cathode.
"""

import math

import casadi as ca

from bumpless.bpsim import stack
from bumpless.bpsim.beds import ASSUMED, PASCALS_PER_BAR, state
from bumpless.bpsim.thermochemistry import AMBIENT, R, polynomial
from bumpless.model.builder import PlantBuilder

_ATMOSPHERE, _SATURATION = stack.ATMOSPHERE * PASCALS_PER_BAR, stack.SATURATION * PASCALS_PER_BAR
_R_AIR, _CP_AIR, _GAMMA = 286.9, 1004.0, 1.4  # J/(kg K), J/(kg K), cp/cv
_AIR_DENSITY = 1.23  # kg/m³
_AIR, _OXYGEN, _NITROGEN, _WATER = 0.02884, 0.032, 0.028, 0.01802  # kg/mol
_OXYGEN_IN_AIR = 0.21  # mol/mol
_SUPPLY_VOLUME, _CATHODE_VOLUME, _RETURN_VOLUME = 0.02, 0.01, 0.005  # m³
_SUPPLY_CONDUCTANCE, _CATHODE_CONDUCTANCE = 0.3629e-5, 0.2177e-5  # kg/(s Pa)
_MOTOR_CONSTANT, _MOTOR_RESISTANCE, _MOTOR_EFFICIENCY = 0.0153, 0.82, 0.98  # V s/rad, Ω, 1
_DIAMETER = 0.2286  # m
_DISCHARGE_COEFFICIENT = 0.0124
# The compressor map, in powers of the Mach number from the zeroth up
_MOST_FLOW = (2.21195e-3, -4.63685e-5, -5.36235e-4, 2.70399e-4, -3.69906e-5)
_SHAPE = (2.44419, -1.34837, 1.76567)
_MOST_HEAD = (0.43331, -0.68344, 0.80121, -0.42937, 0.10581, -9.78755e-3)


class AirSupply:
    """From the motor's voltage and the stack's current to the pressures at the cathode."""

    def __init__(self, plant: PlantBuilder, voltage: ca.SX, current: ca.SX) -> None:
        efficiency = plant.parameter("compressor_efficiency", 0.8, "W/W", source=ASSUMED)
        inertia = plant.parameter("compressor_inertia", 5e-5, "kg m²", source=stack.PUKRUSHPAN)
        throat = plant.parameter("nozzle_area", 0.002, "m²", source=stack.PUKRUSHPAN)
        speed = state(plant, "air_omega", "rad/s")
        supply, supply_mass = state(plant, "air_p_sm", "Pa"), state(plant, "air_m_sm", "kg")
        oxygen, nitrogen, back = (state(plant, f"air_p_{name}", "Pa") for name in ("O2", "N2", "rm"))

        rise = (supply / _ATMOSPHERE) ** (2 / 7) - 1  # isentropic, as a share of the inlet temperature
        delivered = _compressor_flow(speed, rise)
        motor_current = (voltage - _MOTOR_CONSTANT * speed) / _MOTOR_RESISTANCE
        load = _CP_AIR * AMBIENT * rise * delivered / efficiency / speed
        plant.derivative(speed, (_MOTOR_EFFICIENCY * _MOTOR_CONSTANT * motor_current - load) / inertia)

        cathode = oxygen + nitrogen + _SATURATION
        inflow, outflow = _SUPPLY_CONDUCTANCE * (supply - cathode), _CATHODE_CONDUCTANCE * (cathode - back)
        delivered_at = AMBIENT * (1 + rise / efficiency)
        supply_at = _SUPPLY_VOLUME / _R_AIR * supply / supply_mass
        plant.derivative(supply_mass, delivered - inflow)
        plant.derivative(
            supply, _GAMMA * _R_AIR / _SUPPLY_VOLUME * (delivered * delivered_at - inflow * supply_at)
        )

        fed, reacted = inflow / _AIR, stack.hydrogen_demand(current) / 2
        swept = outflow / (_OXYGEN * oxygen + _NITROGEN * nitrogen + _WATER * _SATURATION)
        per_mole = R * stack.TEMPERATURE / _CATHODE_VOLUME
        plant.derivative(oxygen, per_mole * (_OXYGEN_IN_AIR * fed - swept * oxygen - reacted))
        plant.derivative(nitrogen, per_mole * ((1 - _OXYGEN_IN_AIR) * fed - swept * nitrogen))
        vented = _nozzle_flow(back, throat)
        plant.derivative(back, _R_AIR * stack.TEMPERATURE / _RETURN_VOLUME * (outflow - vented))

        self.power = voltage * motor_current
        self.oxygen_excess = _OXYGEN_IN_AIR * fed / reacted
        self.oxygen_bar, self.cathode_bar = oxygen / PASCALS_PER_BAR, cathode / PASCALS_PER_BAR


def _compressor_flow(speed: ca.SX, rise: ca.SX) -> ca.SX:
    correction = math.sqrt(AMBIENT / 288)
    tip_speed = _DIAMETER / 2 / correction * speed
    mach = tip_speed / math.sqrt(_GAMMA * _R_AIR * AMBIENT)
    most_flow, shape, most_head = (polynomial(terms, mach) for terms in (_MOST_FLOW, _SHAPE, _MOST_HEAD))
    head = 2 * _CP_AIR * AMBIENT * rise / tip_speed**2
    coefficient = ca.fmax(most_flow * (1 - ca.exp(shape * (head / most_head - 1))), 0)
    return _AIR_DENSITY * math.pi / 4 * _DIAMETER**2 / correction * coefficient * tip_speed


def _nozzle_flow(pressure: ca.SX, throat: ca.SX) -> ca.SX:
    """The published law takes the universal gas constant. Its linear end avoids an infinite slope."""
    ratio = _ATMOSPHERE / pressure
    root = ca.fmin(ca.fmax(ratio, 0.5283), 0.99) ** (1 / 7)
    expansion = root**5 * ca.sqrt(7 * (1 - root**2)) * ca.fmin(100 * (1 - ratio), 1)
    return _DISCHARGE_COEFFICIENT / math.sqrt(R * stack.TEMPERATURE) * throat * pressure * expansion
