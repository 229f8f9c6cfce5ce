"""What varies from outside: the disturbances idv1…28, and factors on the plant's constants.

idv1…20 are those of Downs and Vogel (1993), and idv21…28 those of Bathelt, Ricker and Jelali (2015).
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import casadi as ca

from bumpless.model.builder import PlantBuilder

_NAMES = {
    1: "a_c_ratio_step",
    2: "b_composition_step",
    3: "d_feed_temperature_step",
    4: "reactor_coolant_temperature_step",
    5: "condenser_coolant_temperature_step",
    6: "a_feed_loss",
    7: "a_c_header_pressure_loss",
    8: "a_c_composition_random",
    9: "d_feed_temperature_random",
    10: "a_c_feed_temperature_random",
    11: "reactor_coolant_temperature_random",
    12: "condenser_coolant_temperature_random",
    13: "kinetics_drift",
    14: "reactor_coolant_valve_sticking",
    15: "condenser_coolant_valve_sticking",
    16: "steam_heating_random",
    17: "reactor_fouling",
    18: "condenser_fouling",
    19: "four_valves_sticking",
    20: "reactor_outlet_fouling",
    21: "a_feed_temperature_random",
    22: "e_feed_temperature_random",
    23: "a_feed_pressure_random",
    24: "d_feed_pressure_random",
    25: "e_feed_pressure_random",
    26: "a_c_feed_pressure_random",
    27: "reactor_coolant_pressure_random",
    28: "condenser_coolant_pressure_random",
}
_STICKING_VALVES = {14: (10,), 15: (11,), 19: (5, 7, 8, 9)}
_STICKING_BAND = 2.0  # % of the valve's travel


class Supply(NamedTuple):
    """A feed or a cooling water main."""

    flow_per_percent: ca.SX
    """Of valve opening: lbmol/h for a feed, gal/min for water."""
    temperature: ca.SX


class Conditions(NamedTuple):
    """The constants that disturbances and parameters act on. Each factor is nominally 1."""

    a_feed: Supply
    d_feed: Supply
    e_feed: Supply
    ac_feed: Supply
    reactor_coolant: Supply
    condenser_coolant: Supply
    a_in_ac_feed: ca.SX
    b_in_ac_feed: ca.SX
    g_reaction_factor: ca.SX
    h_reaction_factor: ca.SX
    byproduct_reaction_factor: ca.SX
    reactor_cooling_factor: ca.SX
    condenser_cooling_factor: ca.SX
    steam_heating_factor: ca.SX
    reactor_outlet_factor: ca.SX
    compressor_flow_factor: ca.SX


def declare_conditions(plant: PlantBuilder, commands: Mapping[int, ca.SX]) -> Conditions:
    """Declare the disturbances and parameters. A disturbance between 0 and 1 acts in proportion."""
    idv = {
        number: plant.disturbance(f"idv{number}", 0, "1", name=name, limits=(0, 1), switched_on=1, scale=1)
        for number, name in _NAMES.items()
    }
    for number, valves in _STICKING_VALVES.items():
        for valve in valves:
            plant.sticks(commands[valve], _STICKING_BAND * idv[number])

    def random(
        number: int,
        size: float,
        hours: tuple[float, float],
        of: str = "",
        shape: Literal["smooth", "sawtooth"] = "smooth",
    ) -> ca.SX:
        # The name decides the random numbers, so another spelling would change every stored run.
        name = f"{_NAMES[number]} {of}".strip().replace("a_c_", "ac_")
        return plant.random_signal(name, size * idv[number], lengths=hours, first_knot=0.1, shape=shape)

    def sawtooth(number: int, size: float, hours: tuple[float, float]) -> ca.SX:
        return random(number, size, hours, shape="sawtooth")

    def factor(name: str, variation: ca.SX = 0) -> dict[str, ca.SX]:
        source = "multiplies a constant of Downs and Vogel (1993)"
        return {name: plant.parameter(name, 1, "1", source=source) * (1 + variation)}

    return Conditions(
        a_feed=Supply((1 + random(23, 0.05, (0.1, 0.4))) * (1 - idv[6]), 45 + random(21, 10, (0.1, 0.4))),
        d_feed=Supply(4 + random(24, 0.2, (0.25, 0.75)), 45 + 5 * idv[3] + random(9, 10, (0.25, 0.75))),
        e_feed=Supply(4 + random(25, 0.2, (0.25, 0.75)), 45 + random(22, 10, (0.25, 0.75))),
        ac_feed=Supply(
            (15 + random(26, 0.75, (0.3, 1.7))) * (1 - 0.2 * idv[7]), 45 + random(10, 10, (0.3, 1.7))
        ),
        reactor_coolant=Supply(
            10 + random(27, 0.5, (0.1, 0.3)), 35 + 5 * idv[4] + random(11, 10, (0.1, 0.4))
        ),
        condenser_coolant=Supply(
            12 + random(28, 0.6, (0.1, 0.3)), 40 + 5 * idv[5] + random(12, 10, (0.1, 0.4))
        ),
        a_in_ac_feed=0.485 - 0.03 * idv[1] - 2.43719e-3 * idv[2] + random(8, 0.03, (0.3, 0.7), of="A"),
        b_in_ac_feed=0.005 + 0.005 * idv[2] + random(8, 0.003, (0.3, 1.7), of="B"),
        **factor("g_reaction_factor", random(13, 0.25, (1, 3), of="G")),
        **factor("h_reaction_factor", random(13, 0.25, (1, 3), of="H")),
        **factor("byproduct_reaction_factor"),
        **factor("reactor_cooling_factor", -sawtooth(17, 0.35, (0.5, 3.5))),
        **factor("condenser_cooling_factor", -sawtooth(18, 0.25, (1, 5))),
        **factor("steam_heating_factor", random(16, 0.25, (0.1, 0.9))),
        **factor("reactor_outlet_factor", -sawtooth(20, 0.25, (0.5, 3.5))),
        **factor("compressor_flow_factor"),
    )
