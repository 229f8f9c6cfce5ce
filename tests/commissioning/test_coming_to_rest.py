"""No trial passes, and no fault is covered, unless the plant comes to a safe rest."""

import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial

import bumpless as bl
from bumpless.commissioning.settling.trends import motion
from bumpless.design import transfer_plant

PERIOD = 0.25
HEATER = """
time_unit = "min"
period = 0.25
parameters = { lag = 10, slope = 0 }
inputs.u = { value = 0, scale = 1 }
disturbances.d = { value = 0, scale = 1 }
states.x = { value = 0, rate = "(2 * (1 + slope * d) * delay(u, 2) + d - x) / lag" }
outputs.y = { of = "x", noise = 0.01, scale = 1 }
"""
DRUM = """
time_unit = "min"
period = 0.1
inputs.u = { value = 50, limits = [0, 100], scale = 10 }
disturbances.heat = { value = 0, scale = 1 }
states.q = { value = 1, rate = "(u / 50 - q) / 0.2" }
states.h = { value = 2, rate = "(1 - q) / 4" }
outputs.level = { of = "h", noise = 0.005, trip_low = 0.5, trip_high = 3.5, scale = 0.3 }
outputs.flow = { of = "q", scale = 0.1 }
[structures.cascade]
loops = [{ cv = "level", mv = "flow.sp", kc = -1, ti = 20 }, { cv = "flow", mv = "u", kc = 10, ti = 0.2 }]
"""
HEADER = """
time_unit = "min"
period = 0.1
inputs.u = { value = 50, limits = [0, 100], scale = 5 }
disturbances.d = { value = 0, scale = 10 }
transfers.F."u - 50" = { gain = 1, lags = [1] }
transfers.P = { "u - 50" = { gain = 2, lags = [10], dead_time = 2 }, d = { gain = 1, lags = [5] } }
outputs = { F = { scale = 1 }, P = { scale = 1, trip_high = 40 } }
"""


def plant_of(text, folder):
    (folder / "plant.toml").write_text(text)
    return bl.load_plant(folder / "plant.toml")


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    return plant_of(HEATER, tmp_path_factory.mktemp("heater"))


def campaign(plant, *blocks, **settings):
    structures = {"s": bl.Structure(blocks=blocks)}
    return bl.Campaign(plant=plant, structures=structures, structure="s", seeds=1, **settings)


def verdict(plant, *blocks, **settings):
    return bl.validate(campaign(plant, *blocks, **settings), workers=1).candidates[0]


def pi(kc, ti):
    return bl.Loop(cv="y", mv="u", kc=kc, ti=ti)


def load(value, duration=30):
    return [{"name": "d", "duration": duration, "disturbances": [{"name": "d", "value": value, "at": 5}]}]


def growth_rate(gain, lag, ti, valve_lag=0.0):
    """From the roots of the heater's characteristic equation in z, for this gain around the loop."""
    z, pole = Polynomial([0, 1]), math.exp(-PERIOD / lag)
    kept = math.exp(-PERIOD / valve_lag) if valve_lag else 0.0
    forward = gain * (1 - pole) * (1 - kept) * z * (z - 1 + z * PERIOD / ti)
    roots = ((z - pole) * (z - kept) * (z - 1) * z ** round(2 / PERIOD) + forward).roots()
    return math.log(abs(roots).max()) / PERIOD


def test_drawn_verdicts_agree_with_the_characteristic_equation(heater):
    """The trials are far too short to show a slow instability, and nothing can trip."""
    generator, seen = np.random.default_rng(14), []
    for _ in range(12):
        lag, ti, slope, step = generator.uniform([5, 4, -0.4, 0.5], [20, 15, 1.2, 1.5]).tolist()
        kc, gain, share, slow = generator.uniform([0.08 * lag, 0.5, 0.2, 1], [0.3 * lag, 2.5, 1, 12]).tolist()
        faults = [("gain", "y", gain), ("effectiveness", "u", share), ("slow", "u", slow), ("bias", "y", 1)]
        found = verdict(
            heater,
            pi(kc, ti),
            parameters={"lag": lag, "slope": slope},
            scenarios=load(step),
            fault_scenarios=load(step),
            faults=[dict(zip(("kind", "target", "value"), each, strict=True)) for each in faults],
        )
        passes = [found.verdict == "pass", *(fault.covered for fault in found.faults)]
        changes = [(1, 0), (gain, 0), (share, 0), (1, slow), (1, 0)]
        for passed, (factor, valve_lag) in zip(passes, changes, strict=True):
            rates = [growth_rate(2 * kc * factor * (1 + slope * d), lag, ti, valve_lag) for d in (0, step)]
            if abs(max(rates)) > 0.003:  # nearer than this, the rule for the integral's sum decides
                assert passed == (max(rates) < 0), (lag, ti, slope, step, kc, factor, valve_lag)
                seen.append((rates[0] < 0, rates[1] < 0))
    assert min(seen.count(kind) for kind in ((True, True), (True, False), (False, False))) >= 4


def test_drawn_rate_limits_agree_with_a_much_longer_run(heater):
    """A slow valve winds the loop up into ever wider swings, which no linear model shows."""
    rates = (np.geomspace(0.003, 1, 6) * np.random.default_rng(3).uniform(1, 2, 6)).tolist()
    faults = [{"kind": "rate_limit", "target": "u", "value": rate} for rate in rates]
    found = verdict(heater, pi(2, 4), scenarios=[], faults=faults).faults
    for fault in found:
        run = bl.simulate(fault.trials[0].replay.replace(duration=30_000, noise=False, record_every=1))
        assert fault.covered == (abs(run["y.true"][-5000:]).max() < 0.01)
    assert {fault.covered for fault in found} == {True, False}


def test_a_set_point_can_take_a_loop_to_where_it_is_unstable(tmp_path):
    plant = plant_of(HEATER.replace("(1 + slope * d) * delay(u, 2)", "(exp(delay(u, 2)) - 1)"), tmp_path)
    moves = [{"name": str(x), "duration": 9, "setpoints": [{"signal": "y", "change": x}]} for x in (0.5, 3)]
    near, far = verdict(plant, pi(2, 10), scenarios=moves, faults=[]).scenarios
    assert growth_rate(2 * 2.5, 10, 10) < 0 < growth_rate(2 * 5, 10, 10)  # the plant's gain is 2 + y
    assert (near.problem, far.problem.partition(":")[0]) == ("", "is unstable where it ends")


def test_a_level_with_several_integrating_paths_is_judged_where_it_ends():
    """For an integrator behind n periods of dead time, the ultimate gain is 2 sin(π/(4n + 2)) per period."""
    row = {"u": {"gain": 1, "integrating": True, "dead_time": 1}, "d": {"gain": 0.1, "integrating": True}}
    plant = transfer_plant({"y": row}, time_unit="min", disturbances="d", period=PERIOD)
    for share in (0.99, 1.01):
        schedule = bl.Schedule(
            of="d", at=[0, 0.5], kc_factors=[1, share * 2 * math.sin(math.pi / 18) / PERIOD]
        )
        found = verdict(plant, bl.Loop(cv="y", mv="u", kc=1, schedule=schedule), scenarios=load(1), faults=[])
        assert ("unstable where it ends" in found.scenarios[0].problem) == (share > 1)


def test_an_end_without_a_steady_state_is_named_once(tmp_path):
    """The level is a difference of two totals, which ramp for ever once there is a load."""
    totals = 'states = { x = { value = 0, rate = "u" }, z = { value = 0, rate = "d" } }'
    text = HEATER.replace('of = "x"', 'of = "x - z"').replace(HEATER.splitlines()[6], totals)
    scenarios = [load(size, 100)[0] | {"name": f"d{size}"} for size in range(6)]
    found = verdict(plant_of(text, tmp_path), pi(1, 5), scenarios=scenarios, faults=[])
    [warning] = (x for x in found.warnings if "runs alone" in x)
    assert found.verdict == "pass" and 'the end of "d1", "d2", "d3" and 2 more, so' in warning


def test_a_loop_that_ends_with_its_valve_at_a_limit_is_open(tmp_path):
    plant = plant_of(HEATER.replace("0, scale = 1 }\ndist", "0, limits = [-0.1, 1] }\ndist"), tmp_path)
    assert growth_rate(2 * 2 * 3, 10, 10) > 0
    assert verdict(plant, pi(2, 10), parameters={"slope": 1}, scenarios=load(2), faults=[]).verdict == "pass"


def test_a_vote_hides_the_gain_of_one_sensor(heater):
    blocks = bl.Selector(output="m", pick="median", of=["y", "b", "c"]), bl.Loop(cv="m", mv="u", kc=2, ti=10)
    spares = [{"name": name, "of": "y"} for name in "bc"]
    faults = [{"kind": "gain", "target": "y", "value": 5}]
    assert verdict(heater, *blocks, spares=spares, scenarios=[], faults=faults).coverage == 1


@pytest.mark.parametrize("kc", [2, 8])
def test_an_override_loop_counts_once_it_is_selected(tmp_path, kc):
    """Its ultimate gain is near 3.8."""
    loops = bl.Loop(cv="F", mv="a", kc=0.5, ti=1), bl.Loop(cv="P", mv="b", kc=kc, ti=10, setpoint=3)
    selector = bl.Selector(output="u", pick="low", of=["a", "b"])
    [trial] = verdict(plant_of(HEADER, tmp_path), *loops, selector, scenarios=load(10), faults=[]).scenarios
    assert trial.problem.partition(":")[0] == ("is unstable where it ends" if kc > 3.8 else "")


@pytest.mark.parametrize("kc", [2, 12])
def test_an_override_counts_if_the_normal_selection_has_no_steady_state(tmp_path, kc):
    """P now integrates. A gain of 0.1 and a dead time of 2 give an ultimate gain near 7.9."""
    plant = plant_of(
        HEADER.replace("2, lags = [10]", "0.1, integrating = true").replace(
            "1, lags = [5]", "0.1, integrating = true"
        ),
        tmp_path,
    )
    loops = bl.Loop(cv="F", mv="a", kc=0.5, ti=1), bl.Loop(cv="P", mv="b", kc=kc, ti=20, setpoint=3)
    selector = bl.Selector(output="u", pick="low", of=["a", "b"])
    found = verdict(plant, *loops, selector, scenarios=load(1), faults=[])
    assert found.scenarios[0].problem.partition(":")[0] == ("is unstable where it ends" if kc > 7.9 else "")
    assert not any("no loop holds" in warning for warning in found.warnings)


def test_a_level_that_no_loop_holds_never_passes_in_silence(tmp_path):
    settings = {"plant": plant_of(DRUM, tmp_path), "structure": "cascade", "seeds": 1, "scenarios": []}
    lost = bl.Campaign(faults=[{"kind": "sensor_loss", "target": "level"}], **settings)
    [followed] = bl.validate(lost, workers=1).candidates[0].faults
    assert not followed.covered and bl.simulate(followed.trials[0].replay).outcome == "tripped"
    quiet = lost.replace(fault_scenarios=[{"name": "a", "duration": 3}], noise=False)
    [stated] = bl.validate(quiet, workers=1).candidates
    assert stated.coverage == 1 and "a does not come to rest: no loop holds level" in stated.warnings[0]


@pytest.mark.parametrize("stated", [None, load(1, duration=2000)])
def test_a_cycle_from_stiction_is_covered_with_a_warning(heater, stated):
    faults = [{"kind": "stiction", "target": "u", "value": 0.3}]
    found = verdict(heater, pi(1, 8), scenarios=[], faults=faults, fault_scenarios=stated)
    assert found.coverage == 1
    assert "does not come to rest" in found.warnings[0] and "stay bounded" in found.warnings[0]


def test_tuning_and_hardening_see_the_faults_in_every_scenario(heater):
    faults = [{"kind": "gain", "target": "y", "value": 4, "at": 29}]  # too late to show in the runs
    fragile = campaign(heater, scenarios=load(1), fault_scenarios=load(1), faults=faults)
    fragile = fragile.replace(structures={"s": bl.Structure(loops=[pi(2, 10)])})
    [loop] = bl.tune_by_simulation(fragile, generations=2, workers=1).structure.loops
    assert growth_rate(8 * loop.kc, 10, float(loop.ti.split()[0])) < 0.003 < growth_rate(8 * 2, 10, 10)
    [fault] = bl.harden(fragile, fresh_seeds=1, workers=1).faults
    assert "unstable" in fault.unreconfigured[0].problem and not (fault.covered and fault.structure == "s")


def test_noise_and_dying_swings_are_not_taken_for_cycles():
    time, generator = np.arange(257.0), np.random.default_rng(2)
    noises = [np.convolve(generator.normal(size=300), np.ones(n))[43:300] for n in (1, 5, 20, 40) * 100]
    assert sum(motion(time, each, 0).cycles for each in noises) <= 8
    found = [motion(time, np.exp(rate * time) * np.sin(time / 2), 0) for rate in (-0.01, 0, 0.003)]
    assert [(x.cycles, x.grows) for x in found] == [(False, False), (True, False), (True, True)]


TANK = """
time_unit = "min"
period = 0.1
inputs.u = { value = 50, limits = [0, 100], scale = 5 }
disturbances.q = { value = 1, scale = 0.2 }
states.h = { value = 2, rate = "(q - u / 50) / 10" }
outputs.y = { of = "h", noise = 0.01, scale = 0.2, trip_high = 4 }
"""


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    return plant_of(TANK, tmp_path_factory.mktemp("tank"))


def test_a_drift_without_an_end_is_followed_to_its_trip(tank):
    """The loop holds the reading, so the level has risen by 2 after 2 / 0.001 min."""
    drift = {"kind": "drift", "target": "y", "value": -0.001, "at": 0}
    faults = [drift, drift | {"value": 0.001}]
    tried = campaign(tank, pi(-50, 40), scenarios=[], faults=faults)
    rising, falling = bl.validate(tried.replace(seeds=2), workers=1).candidates[0].faults
    assert falling.covered and falling.note.endswith("followed for 90000 min")  # there is no low limit
    for trial in rising.trials:
        assert trial.passed == 0 and trial.problem.endswith("while the drift of y goes on")
        assert float(trial.problem.split()[2]) == pytest.approx(2000, rel=0.01)
    stated = tried.replace(fault_scenarios=[{"name": "a", "duration": 30}])
    short = bl.validate(stated, workers=1).candidates[0].faults[0]
    assert short.covered and short.note.endswith("the drift of y goes on, and it was followed for 30 min")


def test_fouling_fails_a_plant_at_rest_and_a_clock_that_nothing_reads_does_not(tmp_path):
    """The open valve passes q = 1 until R = 1, at 1000 min. Then h = 2 + ∫ (1 − 2 / (1 + R)) / 10."""
    text = TANK + 'states.R = { value = 0, rate = "0.001" }\n'
    stuck = [{"kind": "stuck", "target": "u"}]
    fouled = verdict(plant_of(text.replace("u / 50", "u / 50 / (1 + R)"), tmp_path), pi(-50, 4), faults=stuck)
    rest = fouled.scenarios[0]
    assert rest.name == "at rest" and rest.problem.endswith("while R goes on changing")
    fouling = float(rest.problem.split()[2]) / 1000
    assert 100 * (fouling - 1 - 2 * math.log((1 + fouling) / 2)) == pytest.approx(2, rel=0.05)
    assert "also fails at rest" in fouled.faults[0].note
    clean = verdict(plant_of(text, tmp_path), pi(-50, 40), faults=[])
    assert clean.verdict == "pass" and not any("come to rest" in text for text in clean.warnings)


def test_every_run_of_a_trial_gets_as_long_as_one_that_trips(tmp_path):
    """The level tends to 2 + 0.2 × 50 / 5 = 4 on every seed, but noise hides its last creep in some."""
    plant = plant_of(TANK.replace("0.01", "0.012").replace("high = 4", "high = 3.9995"), tmp_path)
    tried = campaign(plant, bl.Loop(cv="y", mv="u", kc=-5), faults=[]).replace(seeds=12)
    trial = bl.validate(tried, workers=1).candidates[0].scenarios[0]
    assert trial.passed == 0 and trial.problem.startswith("trips")


def test_a_loop_without_gain_at_the_start_alone_holds_its_level(tank):
    squared = bl.Formula(output="e", formula="(y - 2) * abs(y - 2)")
    found = verdict(tank, squared, bl.Loop(cv="e", mv="u", kc=-50, setpoint=0), faults=[])
    assert found.verdict == "pass" and not any("come to rest" in text for text in found.warnings)
    assert found.scenarios[0].margin == pytest.approx(1 - math.sqrt(0.2) / 2, abs=0.01)


def test_a_loop_without_a_steady_state_is_explained_without_internal_names(tmp_path):
    plant = plant_of(TANK.replace("u / 50", "delay(u / 50, 1)"), tmp_path)
    found = verdict(plant, bl.Formula(output="u", formula="70"), scenarios=[], faults=[])
    assert "the delayed expression" in found.warnings[0] and ".past" not in found.warnings[0]


def test_a_pass_says_how_often_an_interlock_acted(tank):
    dump = bl.Interlock(output="u", of="w", when="q > 1.1", value=100, latch=False)
    pulses = [{"name": "q", "value": 1.2, "at": at, "until": at + 1} for at in (2, 5, 8)]
    stated = [{"name": "a", "duration": 200, "disturbances": pulses}]
    found = verdict(tank, bl.Loop(cv="y", mv="w", kc=-50), dump, scenarios=stated, faults=[])
    assert found.verdict == "pass"
    assert found.warnings[0].startswith("a sets off an interlock 3 times in one run, first at 2 min")


def test_a_trial_that_ends_amid_a_change_says_so(heater):
    ramp = {"name": "d", "value": 1, "at": 5, "over": 60}
    loads = {
        "ramp": [ramp],
        "back": [ramp | {"over": 8, "until": 26}],
        "series": [{"name": "d", "at": 5, "series": [[0, 0], [40, 1]]}],
        "whole": [ramp | {"over": 25}],
        "whole series": [{"name": "d", "at": 5, "series": [[0, 0], [25, 1]]}],
        "overtaken": [ramp, {"name": "d", "value": 0, "at": 10}],
    }
    trials = [{"name": name, "duration": 30, "disturbances": each} for name, each in loads.items()]
    trials.append({"name": "aim", "duration": 30, "setpoints": [{"signal": "y", "change": 1, "over": 31}]})
    warnings = verdict(heater, pi(1, 10), scenarios=trials, faults=[]).warnings
    assert [text.partition(";")[0] for text in warnings if " into " in text] == [
        "ramp ends 25 min into the ramp of d, which takes 60 min",
        "back ends 4 min into the ramp of d, which takes 8 min",
        "series ends 25 min into the series of d",
        "aim ends 30 min into the ramp of y.sp, which takes 31 min",
    ]


def test_a_valve_that_runs_out_is_named_and_an_idle_one_is_not(tmp_path):
    text = DRUM.replace("(u / 50 - q)", "(min(u, 100) / 50 - q)").replace("(1 - q)", "(feed - q - dump)")
    plant = plant_of("parameters.feed = 1\ninputs.dump = { value = 0, limits = [0, 1] }" + text, tmp_path)
    with pytest.raises(bl.SimulationError, match="u runs out of capacity at its limit, 100"):
        bl.design.linearise(plant, "cascade", parameters={"feed": 3})
    with pytest.raises(bl.SimulationError, match="cannot come to rest") as error:
        bl.design.linearise(plant, "none", parameters={"feed": 3})
    assert "dump" not in str(error.value)
