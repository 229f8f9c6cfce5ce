"""A plant of one's own: the quadruple tank, with the minimum-phase figures of Johansson (2000).

python examples/quadruple_tank.py
bumpless --add-plant examples/quadruple_tank.py:quadruple_tank run examples/quadruple_tank.toml
"""

from pathlib import Path

import casadi as ca

import bumpless as bl

TANK_CM2 = (28, 32, 28, 32)
OUTLET_CM2 = (0.071, 0.057, 0.071, 0.057)
PUMP_CM3_PER_VS = (3.33, 3.35)
GRAVITY_CM_PER_S2 = 981


def inflows(volts, splits, drains):
    """Each pump feeds a lower tank, and the upper tank that drains into the other one."""
    a, b = (gain * voltage for gain, voltage in zip(PUMP_CM3_PER_VS, volts, strict=True))
    return splits[0] * a + drains[0], splits[1] * b + drains[1], (1 - splits[1]) * b, (1 - splits[0]) * a


def quadruple_tank():
    plant = bl.PlantBuilder("quadruple-tank", time_unit="s", title="Quadruple tank")
    volts = [plant.input(f"v{n}", 3.0, "V", name=f"pump_{n}", limits=(0, 10), scale=1) for n in (1, 2)]
    splits = [plant.parameter("split_1", 0.7, "1"), plant.parameter("split_2", 0.6, "1")]
    spill = plant.disturbance("spill", 0.0, "cm³/s", switched_on=5.0, scale=1)

    steady = inflows((3, 3), (0.7, 0.6), inflows((3, 3), (0.7, 0.6), (0, 0))[2:])
    rest = [
        (flow / outlet) ** 2 / (2 * GRAVITY_CM_PER_S2)
        for flow, outlet in zip(steady, OUTLET_CM2, strict=True)
    ]
    levels = [plant.state(f"x{n}", level, "cm") for n, level in enumerate(rest, start=1)]
    out = [
        a * ca.sqrt(2 * GRAVITY_CM_PER_S2 * ca.fmax(h, 1e-9)) for a, h in zip(OUTLET_CM2, levels, strict=True)
    ]

    for n, inflow in enumerate(inflows(volts, splits, (out[2] + spill, out[3]))):
        plant.derivative(levels[n], (inflow - out[n]) / TANK_CM2[n])
        reading = plant.output(f"h{n + 1}", levels[n], "cm", name=f"level_{n + 1}", noise=0.02, scale=1)
        plant.limit(reading, f"tank {n + 1} overflows", high=20)
    return plant.build(bl.Defaults(period="1 s", diagnosis_delay="20 s", switch_ramp="1 min"))


if __name__ == "__main__":
    bl.add_plant(quadruple_tank())
    scenario = bl.load_scenario(Path(__file__).with_suffix(".toml"))
    for run in (bl.simulate(scenario.replace(reconfigure=())), bl.simulate(scenario)):
        print(f"{run.outcome} at {run.end_time:.0f} s; tank 1 reached {run['h1.true'].max():.1f} cm")
