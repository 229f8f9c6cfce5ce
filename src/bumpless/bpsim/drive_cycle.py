"""From a car's speed to the stack's current.

`udds.csv` is the Urban Dynamometer Driving Schedule of the US Environmental Protection Agency, which
is in the public domain, as NREL's FASTSim 2.1.5 distributes it.
"""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bumpless.model.errors import InputError

Vector = NDArray[np.float64]

# Published for the Toyota Mirai in FASTSim 2.1.5
_DRAG_COEFFICIENT, _ROLLING_COEFFICIENT = 0.30, 0.0076
_FRONTAL_AREA = 2.786  # m²
_AUXILIARIES = 300.0  # W
# Assumed
_MASS = 1850.0  # kg
_AIR_DENSITY, _GRAVITY = 1.2, 9.81  # kg/m³, m/s²
_DRIVE_EFFICIENCY = 0.85
_BATTERY_LAG = 20.0  # s
_DESIGN_POWER, _DESIGN_CURRENT = 5345.0, 60.0  # W, the mean over the UDDS; A
_AMPERES_PER_WATT = 0.0016

MAX_SPEED = 45.0  # m/s; above it a table is more likely in km/h or mph
MAX_SECONDS = 1_000_000


def udds_speed() -> tuple[Vector, Vector]:
    """Times in s and speeds in m/s."""
    times, speeds = np.loadtxt(Path(__file__).with_name("udds.csv"), delimiter=",", skiprows=1, unpack=True)
    return times, speeds


def udds_current() -> tuple[Vector, Vector]:
    """Times in s and stack currents in A over the UDDS."""
    return stack_current(*udds_speed())


def stack_current(times: ArrayLike, speeds: ArrayLike) -> tuple[Vector, Vector]:
    """The current in A at every second of a drive cycle, from times in s and speeds in m/s.

    A battery takes the fast part of the car's demand, and braking recovers nothing. The result is a
    swing of the cycle's shape about the design load of 60 A, not the car's own energy balance.
    """
    times, speeds = np.asarray(times, dtype=float), np.asarray(speeds, dtype=float)
    for time, speed in zip(times, speeds, strict=True):
        if not 0 <= speed <= MAX_SPEED:
            raise InputError(
                f"the speed at {time:g} s is {speed:g}; give speeds in m/s, from 0 to {MAX_SPEED:g} "
                '(a file may state another unit in its header, as in "speed (km/h)")'
            )
    if times[-1] > MAX_SECONDS:
        raise InputError(f"the drive cycle lasts {times[-1]:g} s, and the limit is {MAX_SECONDS:,} s")
    seconds = np.arange(math.ceil(times[-1]) + 1.0)
    filtered, share = [_DESIGN_POWER], 1 - math.exp(-1 / _BATTERY_LAG)
    for power in bus_power(np.interp(seconds, times, speeds)).tolist():
        filtered.append(filtered[-1] + share * (power - filtered[-1]))
    return seconds, _DESIGN_CURRENT + _AMPERES_PER_WATT * (np.array(filtered) - _DESIGN_POWER)


def bus_power(speeds: Vector) -> Vector:
    """What the car draws in W during each second, from its speeds at the whole seconds."""
    speed, acceleration = (speeds[1:] + speeds[:-1]) / 2, np.diff(speeds)
    drag = _AIR_DENSITY / 2 * _DRAG_COEFFICIENT * _FRONTAL_AREA * speed**2
    force = _MASS * (acceleration + _GRAVITY * _ROLLING_COEFFICIENT) + drag
    return np.maximum(force * speed, 0) / _DRIVE_EFFICIENCY + _AUXILIARIES
