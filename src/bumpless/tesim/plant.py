"""The Tennessee Eastman flowsheet: puts the vessels, streams, balances and measurements together."""

from collections.abc import Mapping
from pathlib import Path

import casadi as ca

from bumpless.engine.cache.plants import cached_plant
from bumpless.model.builder import PlantBuilder
from bumpless.model.plant import Defaults, Plant, verified
from bumpless.tesim import balances, vessels
from bumpless.tesim.balances import balance_vessel, balance_water
from bumpless.tesim.disturbances import declare_conditions
from bumpless.tesim.measurements import declare_measurements
from bumpless.tesim.modes import read_modes
from bumpless.tesim.streams import streams

_VALVE_LAG_SECONDS = {  # xmv1…12
    "d_feed_valve": 8,
    "e_feed_valve": 8,
    "a_feed_valve": 6,
    "a_c_feed_valve": 9,
    "recycle_valve": 7,
    "purge_valve": 5,
    "separator_valve": 5,
    "product_valve": 5,
    "steam_valve": 120,
    "reactor_coolant_valve": 5,
    "condenser_coolant_valve": 5,
    "agitator_speed": 5,
}
_DEFAULTS = Defaults(
    period="1 s",
    record_every="36 s",
    diagnosis_delay="1 h",
    switch_ramp="1 h",
    released_valves="nominal",
    stepper="euler",
    max_step="1.8 s",
)


@cached_plant
def tennessee_eastman() -> Plant:
    """The plant of Downs and Vogel (1993): 50 states, 12 valves, 41 measurements and 28 disturbances.

    Its time unit is the hour. It is unstable without the loops of the structure "stabilising".
    """
    plant = PlantBuilder("te", time_unit="h", title="Tennessee Eastman")
    modes = read_modes()
    _flowsheet(plant, modes.pop("base"))
    for name, values in modes.items():
        plant.mode(name, values)
    aliases = {f"xme{number}": f"xmeas{number}" for number in range(1, 42)}
    built = plant.build(
        _DEFAULTS,
        key_signals=("xmeas7", "xmeas17", "xmeas30", "gh_ratio", "xmeas9", "xmeas8"),
        aliases=aliases | dict.fromkeys(("xmeG/H", "G/H"), "gh_ratio"),
        library=Path(__file__).parent,
        at_rest=False,  # to the digits that were published; this spares the check
    )
    return verified(built)


def _flowsheet(plant: PlantBuilder, base: Mapping[str, float]) -> None:
    in_reactor = vessels.declare_vessel(plant, "reactor", 1, base)
    in_separator = vessels.declare_vessel(plant, "separator", 10, base)
    in_stripper = vessels.declare_vessel(plant, "stripper", 19, base)
    in_mixer = vessels.declare_vessel(plant, "mixer", 28, base)
    reactor_water = plant.state("x37", base["x37"], "°C", name="reactor_coolant_outlet")
    condenser_water = plant.state("x38", base["x38"], "°C", name="condenser_coolant_outlet")
    valve, commands = _valves(plant, base)
    conditions = declare_conditions(plant, commands)

    reactor = vessels.two_phases(plant, "reactor", in_reactor, volume=1300, guess=120)
    separator = vessels.two_phases(plant, "separator", in_separator, volume=3500, guess=80)
    stripper = vessels.all_liquid(plant, "stripper", in_stripper, guess=65)
    mixer = vessels.all_vapour(plant, "mixer", in_mixer, volume=5000, guess=85)
    flows = streams(reactor, separator, stripper, mixer, valve, conditions)

    produced = balances.reactions(reactor, conditions)
    reactor_duty = balances.reactor_cooling(reactor, reactor_water, valve[12], conditions)
    condenser_duty = balances.condenser_cooling(reactor, flows.reactor_out.flow, condenser_water, conditions)
    steam_duty = balances.steam_heating(stripper.temperature, valve[9], conditions)

    to_mixer = [flows.a_feed, flows.d_feed, flows.e_feed, flows.overhead, flows.recycle]
    from_separator = [flows.separator_liquid, flows.purge, flows.recycle]
    to_stripper = [flows.ac_feed, flows.separator_liquid]
    balance_vessel(plant, in_mixer, to_mixer, [flows.reactor_in])
    balance_vessel(plant, in_reactor, [flows.reactor_in, produced], [flows.reactor_out], -reactor_duty)
    balance_vessel(plant, in_separator, [flows.reactor_out], from_separator, -condenser_duty)
    balance_vessel(plant, in_stripper, to_stripper, [flows.overhead, flows.product], steam_duty)
    balance_water(plant, reactor_water, conditions.reactor_coolant, valve[10], reactor_duty, holdup=7060)
    balance_water(
        plant, condenser_water, conditions.condenser_coolant, valve[11], condenser_duty, holdup=11138
    )

    declare_measurements(
        plant,
        reactor=reactor,
        separator=separator,
        stripper=stripper,
        mixer=mixer,
        flows=flows,
        steam_duty=steam_duty,
        reactor_water=reactor_water,
        condenser_water=condenser_water,
    )


def _valves(plant: PlantBuilder, base: Mapping[str, float]) -> tuple[dict[int, ca.SX], dict[int, ca.SX]]:
    """The valves' positions and their commands, by number. Each position lags behind its command."""
    positions, commands = {}, {}
    for number, (name, lag) in enumerate(_VALVE_LAG_SECONDS.items(), 1):
        tag = f"xmv{number}"
        position = plant.state(f"x{38 + number}", base[tag], "%", name=f"{name}_position")
        command = plant.input(tag, base[tag], "%", name=name, limits=(0, 100), position=position, scale=10)
        plant.derivative(position, 3600 / lag * (command - position))
        positions[number], commands[number] = position, command
    return positions, commands
