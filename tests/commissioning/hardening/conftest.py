import pytest

import bumpless as bl

TANK = """
time_unit = "min"
period = 0.5
diagnosis_delay = 2
switch_ramp = 1
inputs.u = { value = 50, limits = [0, 100], scale = 10 }
disturbances.feed = { value = 50, scale = 10 }
states.h = { value = 50, rate = "RATE" }
outputs.h = { trip_high = 80, trip_low = 20, scale = 2 }
structures.PI.loops = [{ cv = "h", mv = "u", kc = -4, ti = 20 }]
"""


@pytest.fixture(scope="session")
def campaign_on(tmp_path_factory):
    """Makes a campaign for the structure PI of a plant's text. Its one scenario has a step at 20 min."""

    def campaign(text, faults, *, step=("feed", 60), duration=200, **settings):
        path = tmp_path_factory.mktemp("plant") / "plant.toml"
        path.write_text(text)
        steps = [{"name": step[0], "value": step[1], "at": 20}] if step else []
        named = [{"name": "named", "duration": duration, "disturbances": steps}]
        faults = [
            x if isinstance(x, dict) else {"kind": x.split()[1], "target": x.split()[0]} for x in faults
        ]
        basics = {"structure": "PI", "scenarios": named, "fault_scenarios": named, "fault_at": 5}
        return bl.Campaign(plant=str(path), faults=faults, **basics | settings)

    return campaign


@pytest.fixture(scope="session")
def tank():
    """Makes the text of a tank that is half full, and trips at 20 and 80. By default it integrates."""
    return lambda rate="(feed - u) / 20", more="": TANK.replace("RATE", rate) + more


@pytest.fixture(scope="session")
def harden():
    return lambda campaign, **options: bl.harden(campaign, **{"fresh_seeds": 4, "workers": 1} | options)


@pytest.fixture(scope="session")
def run_with():
    """Simulates a fault's first scenario under the whole plan, on a seed that the search never saw."""

    def run(plan, fault=0, **changes):
        replay = plan.faults[fault].unreconfigured[0].replay
        return bl.simulate(plan.apply_to(replay.replace(seed=99, **changes)))

    return run
