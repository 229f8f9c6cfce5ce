"""The flowsheet: its signals, how its units are connected, and its limits."""

from dataclasses import replace
from pathlib import Path

import casadi as ca

from bumpless.bpsim.air_supply import AirSupply
from bumpless.bpsim.beds import nominal_states
from bumpless.bpsim.heat_recovery import COMBUSTION, DESIGN_WATER, Furnace, cooler
from bumpless.bpsim.reformer import reformer
from bumpless.bpsim.shift import high_temperature_shift, low_temperature_shift, preferential_oxidation
from bumpless.bpsim.stack import Anode, stack_voltage
from bumpless.bpsim.thermochemistry import AMBIENT, CO, H2, Gas, Stream, air, bioethanol_flows, mixture
from bumpless.engine.cache.plants import cached_plant
from bumpless.model.builder import PlantBuilder
from bumpless.model.plant import Defaults, Plant, verified

# Name, nominal value, unit and range. The nominal u7…u11 are those that the stabilising loops settle at.
_INPUTS = (
    ("water_to_esr", DESIGN_WATER, "mol/s", (0.05, 0.35)),
    ("exchanged_heat", 4500, "W", (0, 9000)),
    ("ethanol_to_burner", 0.01635, "mol/s", (0, 0.04)),
    ("oxygen_to_burner", 0.1, "mol/s", (0.04, 0.25)),
    ("oxygen_to_prox", 0.002, "mol/s", (0, 0.006)),
    ("compressor_voltage", 65.5, "V", (30, 200)),  # the map's polynomials fail at higher speeds
    ("esr_exit_flow", 0.2777891086942028, "mol/s", (1e-4, 1)),
    ("hts_exit_flow", 0.27778910869420287, "mol/s", (1e-4, 1)),
    ("lts_exit_flow", 0.27778910869420265, "mol/s", (1e-4, 1)),
    ("prox_exit_flow", 0.2853273272619119, "mol/s", (1e-4, 1)),
    ("ethanol_to_esr", 0.026605625496498617, "mol/s", (1e-4, 0.1)),
)
_INPUT_SCALE = 0.1  # of the nominal value
_DEFAULTS = Defaults(
    period="0.1 s", diagnosis_delay="1.7 s", switch_ramp="30 s", released_valves="hold", stepper="rosenbrock"
)


@cached_plant
def bioethanol() -> Plant:
    """A bio-ethanol processor with a PEM fuel cell: 91 states, with time in seconds.

    It has the variables of Luppi et al. (2014), Int. J. Hydrogen Energy, doi:10.1016/j.ijhydene.2013.10.081,
    but it is not their model: its parameters come from other literature or are assumed.
    """
    plant = PlantBuilder("bps", time_unit="s", title="Bio-ethanol processor with a PEM fuel cell")
    water, duty, fuel, burner_oxygen, prox_oxygen, motor_voltage, *exit_flows, ethanol = (
        plant.input(f"u{number}", nominal, unit, name=name, limits=limits, scale=_INPUT_SCALE * nominal)
        for number, (name, nominal, unit, limits) in enumerate(_INPUTS, start=1)
    )
    purity = plant.disturbance("d1", 0.88, "mol/mol", name="ethanol_purity", limits=(0, 1), scale=0.05)
    # Without a current the oxygen excess has no meaning.
    current = plant.disturbance("d2", 60, "A", name="stack_current", limits=(1, 300), scale=6)

    esr, hts, lts = reformer(plant), high_temperature_shift(plant), low_temperature_shift(plant)
    prox, prox_heats = preferential_oxidation(plant)
    beds = {"esr": esr, "hts": hts, "lts": lts, "prox": prox}
    hot = [bed.exit.outlet(flow) for bed, flow in zip(beds.values(), exit_flows, strict=True)]
    reformate = hot.pop().gas
    cooled = [
        cooler(plant, name, conductance, stream.gas, bed.exit.temperature, water)
        for name, conductance, stream, bed in zip(
            ("x1", "x2", "x3"), (8, 10.5, 22), hot, (esr, hts, lts), strict=True
        )
    ]
    anode = Anode(plant, reformate, current)
    cathode = AirSupply(plant, motor_voltage, current)
    burner_feed = Stream.liquid(bioethanol_flows(fuel, purity)) + air(burner_oxygen)
    furnace = Furnace(plant, burner_feed + anode.off_gas, esr.cells, duty)

    feed = Stream.liquid(bioethanol_flows(ethanol, purity) + mixture(H2O=water))
    recovered = sum(before.enthalpy - after.enthalpy for before, after in zip(hot, cooled, strict=True))
    esr.balance(feed.heated(recovered + furnace.feed_heat), exit_flows[0], furnace.reformer_heats)
    hts.balance(cooled[0], exit_flows[1])
    lts.balance(cooled[1], exit_flows[2])
    prox.balance(cooled[2] + air(prox_oxygen), exit_flows[3], prox_heats)

    voltage = stack_voltage(plant, current, anode.partial[H2], cathode.oxygen_bar, cathode.cathode_bar)
    # The floors keep the two ratios finite behind a shut valve.
    measured = (
        ("esr_temperature", esr.exit.temperature, "K", 20),
        ("exhaust_temperature", furnace.exhaust, "K", 20),
        ("burner_temperature", furnace.flame, "K", 20),
        ("off_gas_flow", anode.vent_flow, "mol/s", 0.02),
        ("water_ethanol_ratio", water / ca.fmax(ethanol, 1e-9), "mol/mol", 1),
        ("hts_temperature", hts.exit.temperature, "K", 20),
        ("lts_temperature", lts.exit.temperature, "K", 20),
        ("prox_temperature", prox.exit.temperature, "K", 20),
        ("oxygen_co_ratio", prox_oxygen / ca.fmax(hot[2].gas.flows[CO], 1e-12), "mol/mol", 1),
        ("flue_flow", ca.sum1(furnace.flue.flows), "mol/s", 0.05),
        ("exit_co", 1e6 * prox.exit.fractions[CO], "ppm", 2),
        ("net_power", voltage * current - cathode.power, "W", 1500),
        ("oxygen_excess", cathode.oxygen_excess, "mol/mol", 0.2),
        ("stack_voltage", voltage, "V", 10),
        *((f"{name}_pressure", bed.exit.pressure, "bar", 0.1) for name, bed in beds.items()),
        ("hydrogen_production", reformate.flows[H2], "mol/s", 0.01),
    )
    readings = {
        f"y{number}": plant.output(f"y{number}", value, unit, name=name, scale=scale)
        for number, (name, value, unit, scale) in enumerate(measured, start=1)
    }
    for tag, value, unit, scale in (
        ("anode_hydrogen", anode.fractions[H2], "mol/mol", 0.02),
        ("burner_oxygen_ratio", furnace.oxygen_ratio, "mol/mol", 0.5),
        ("ethanol_flow", fuel + ethanol, "mol/s", 0.004),
        ("fuel_power", _heating_value() * purity * (fuel + ethanol), "W", 5000),
    ):
        readings[tag] = plant.output(tag, value, unit, scale=scale)
    _set_limits(plant, readings)
    plant.total("ethanol_used", readings["ethanol_flow"], "mol")
    plant.total("efficiency", readings["y12"], "J/J", per=readings["fuel_power"])
    key_signals = ("y11", "y1", "y3", "y7", "y8", "y10", "y12", "y13")
    built = plant.build(_DEFAULTS, key_signals=key_signals, library=Path(__file__).parent, at_rest=False)
    # The catalyst's heat capacity makes a cell's temperature thousands of times as slow as its gas.
    slow = {cell.temperature.name() for bed in beds.values() for cell in bed.cells}
    slow |= {"x1_T", "x2_T", "x3_T"}  # the coolers' lag is twenty periods
    states = (replace(x, is_slow=x.tag in slow, step_tolerance=_step_tolerance(x.tag)) for x in built.states)
    return verified(replace(built, states=tuple(states)))


def _step_tolerance(tag: str) -> float:
    """As tight as the drive cycle allows without shorter steps, so that only sudden moves need them.

    The air flow follows small differences between large pressures, which therefore need a further digit.
    """
    return 3e-4 if tag.startswith("air_") else 3e-3


def _heating_value() -> ca.SX:
    """The lower one of liquid ethanol, in J/mol."""
    ethanol = mixture(C2H5OH=1)
    return Stream.liquid(ethanol).enthalpy - Gas.of(COMBUSTION["C2H5OH"] + ethanol).enthalpy(AMBIENT)


def _set_limits(plant: PlantBuilder, readings: dict[str, ca.SX]) -> None:
    """All are assumed."""
    plant.limit(readings["anode_hydrogen"], "hydrogen starvation", low=0.01)
    plant.limit(readings["y13"], "oxygen starvation", low=1.1)
    plant.limit(readings["y3"], "burner overheating", high=1450)
    plant.limit(readings["burner_oxygen_ratio"], "unburnt fuel", low=1)
    for tag, bed, highest in (("y1", "ESR", 1100), ("y7", "LTS", 570), ("y8", "CO-PrOx", 570)):
        plant.limit(readings[tag], f"{bed} catalyst overheating", high=highest)
    for tag, bed in (("y15", "ESR"), ("y16", "HTS"), ("y17", "LTS"), ("y18", "CO-PrOx")):
        plant.limit(readings[tag], f"{bed} overpressure", high=2.5)

    plant.limit(readings["y11"], "CO would poison the stack", high=100, trips=False)
    plant.limit(readings["anode_hydrogen"], "little hydrogen at the anode", low=0.03, trips=False)
    plant.limit(readings["y13"], "little oxygen at the cathode", low=1.5, trips=False)
    for tag, unit, state, band in (("y1", "ESR", "esr3_T", 20), ("y3", "burner", "burner_T", 100)):
        nominal = nominal_states()[state]
        description = f"{unit} temperature far from nominal"
        plant.limit(readings[tag], description, low=nominal - band, high=nominal + band, trips=False)
