"""The linear model has the loops that a run keeps closed, and lacks those that it drives against a limit."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.stability import where_it_ends, with_its_faults
from bumpless.simulation.preparation import prepare

TWO_VALVES = """
time_unit = "min"
period = 0.01
inputs.small = { value = 50, limits = [0, 100] }
inputs.big = { value = 50, limits = [0, 100] }
disturbances.d = { value = 0, scale = 0.1 }
states.y = { value = 0, rate = "(0.1 * (small - 50) + big - 50 + d - y) / 3" }
states.z = { value = 0, rate = "small - 50 + d - z" }
outputs = { y = { trip_low = -80, trip_high = 80, scale = 0.1 }, z = {} }
"""
COMPRESSOR = """
time_unit = "s"
period = 0.01
inputs.speed = { value = 80, limits = [50, 105] }
inputs.recycle = { value = 0, limits = [0, 100] }
disturbances.demand = { value = 1 }
states.q = { value = 10, rate = "0.3 * speed - 2.8 * P - q" }
states.P = { value = 5, rate = "(q - 2 * demand * P - 0.02 * r * P) / 20" }
states.r = { value = 0, rate = "recycle - r" }
outputs = { q = {}, P = {}, r = {} }
"""
SURGE = {"cv": "q", "mv": "recycle", "kc": 10, "ti": 3, "setpoint": 9}


def settings(text, folder, *blocks):
    (folder / "plant.toml").write_text(text)
    structures = {"s": bl.Structure(blocks=blocks)}
    return {"plant": bl.load_plant(folder / "plant.toml"), "structures": structures, "structure": "s"}


def load(name, value):
    return {"name": name, "duration": 5, "disturbances": [{"name": name, "value": value, "at": 2}]}


def verdict(given, **more):
    campaign = bl.Campaign(seeds=1, **given, **{"scenarios": [], "faults": []} | more)
    return bl.validate(campaign, workers=1).candidates[0]


def rest(find, **scenario):
    prepared = prepare(bl.Scenario(**scenario))
    return find(prepared, prepared.switches[0].configuration)


def position_control(folder, kc, ti, lag=0.2):
    position = bl.Loop(cv="pos" if lag else "small", mv="big", kc=-kc, ti=ti, setpoint=50)
    filters = [bl.Filter(output="pos", of="small", lag=lag)] if lag else []
    return settings(TWO_VALVES, folder, bl.Loop(cv="y", mv="small", kc=10, ti=ti), position, *filters)


@pytest.mark.parametrize(("kc", "ti", "lag"), [(0.05, 3, 0.2), (0.01, 1, 0.2), (0.01, 1, 0)])
def test_a_loop_stays_closed_through_the_command_of_a_stuck_valve(tmp_path, kc, ti, lag):
    s = np.polynomial.Polynomial([0, 1])
    roots = ((ti * s) ** 2 * (3 * s + 1) * (lag * s + 1) + 10 * kc * (ti * s + 1) ** 2).roots()
    given, stuck = position_control(tmp_path, kc, ti, lag), {"kind": "stuck", "target": "small", "value": 60}
    end = rest(where_it_ends, **given, **load("d", 2), faults=[stuck])
    assert end.stability.growth_rate == pytest.approx(roots.real.max(), abs=1e-3)
    assert (end.point["small"], end.point["big"]) == pytest.approx((60, 47))
    found = verdict(given, fault_at=1, faults=[stuck], fault_scenarios=[load("d", 0.1)])
    assert (found.coverage, found.faults[0].note) == (roots.real.max() < 0, "")


def test_the_command_of_a_stuck_valve_takes_its_followers_to_its_limit(tmp_path):
    blocks = bl.Loop(cv="z", mv="small", kc=1, ti=1), bl.Formula(output="big", formula="25 + small / 2")
    scenario = settings(TWO_VALVES, tmp_path, *blocks) | load("d", 5) | {"duration": 80}
    scenario["faults"] = [{"kind": "stuck", "target": "small", "at": 1}]
    end, run = rest(where_it_ends, **scenario), bl.simulate(bl.Scenario(**scenario))
    assert end.at_limits == {"small": 0}
    assert end.point["y"] == pytest.approx(run["y"][-1]) == -20


@pytest.mark.parametrize(
    ("fault", "loop"),
    [
        ({"kind": "sensor_loss"}, "big has no effect on its reading of pos"),
        ({"kind": "gain", "value": 0}, "small has no effect on its reading of y"),
    ],
)
def test_a_loop_that_winds_up_is_not_taken_for_an_integrating_plant(tmp_path, fault, loop):
    faults = [{"target": "y", **fault}]
    found = verdict(
        position_control(tmp_path, 0.05, 3), fault_at=1, faults=faults, fault_scenarios=[load("d", 0)]
    )
    assert f"the loop on {loop}" in found.faults[0].note
    assert "integrates" not in found.faults[0].note


def test_a_dead_analyser_is_blamed_on_its_own_loop():
    faults = [{"kind": "gain", "target": "gh_ratio", "value": 0}]
    found = rest(with_its_faults, plant="te", structure="NC5", duration=1, faults=faults)
    [reason] = {drift.reason for drift in found.drifts.values()}
    assert "no effect on its reading of gh_ratio" in reason


@pytest.mark.parametrize(
    ("valve", "idle"),
    [
        ("recycle", [bl.Loop(**SURGE)]),
        ("recycle^2", [bl.Loop(**SURGE)]),
        ("recycle", [bl.Loop(**SURGE | {"ti": None})]),
        ("recycle", [bl.Loop(**SURGE | {"mv": "r.sp"}), bl.Loop(cv="r", mv="recycle", kc=1, ti=1)]),
        ("recycle", [bl.Formula(output="recycle", formula="20 * (9 - q)")]),
    ],
)
@pytest.mark.parametrize(("kc", "ti"), [(8, 6), (30, 0.4)])
def test_a_normally_shut_valve_opens_only_its_own_loop(tmp_path, valve, idle, kc, ti):
    text = COMPRESSOR.replace("recycle - r", f"{valve} - r")
    given = settings(text, tmp_path, bl.Loop(cv="P", mv="speed", kc=kc, ti=ti), *idle)
    rate = np.linalg.eigvals([[-1, -2.8 - 0.3 * kc, 0.3 * kc / ti], [0.05, -0.1, 0], [0, -1, 0]]).real.max()
    found = verdict(given, scenarios=[load("demand", 1.02)])
    assert found.stability[0].growth_rate == pytest.approx(rate, abs=1e-3)
    assert (found.verdict, found.stability[0].loop_out) == ("pass" if rate < 0 else "fail", "")
    assert any(text.startswith("recycle rests at its limit, 0") for text in found.warnings)


def test_a_normally_shut_valve_counts_where_a_load_opens_it(tmp_path):
    loops = bl.Loop(cv="P", mv="speed", kc=8, ti=6), bl.Loop(**SURGE | {"kc": 100, "ti": 0.1})
    given = settings(COMPRESSOR, tmp_path, *loops)
    by_q = [[-1, -5.2, 0, 0.4, 0], [0.05, -0.09, -0.005, 0, 0], [-100, 0, -1, 0, 1000]]
    rate = np.linalg.eigvals([*by_q, [0, -1, 0, 0, 0], [-1, 0, 0, 0, 0]]).real.max()
    end = rest(where_it_ends, **given, **load("demand", 0.7))
    assert (end.point["recycle"], end.at_limits) == (pytest.approx(20), {})
    assert end.stability.growth_rate == pytest.approx(rate, rel=0.02)
    assert rest(with_its_faults, **given, duration=1).stability.stable and rate > 0


def test_a_loop_is_not_held_at_a_limit_that_it_pulls_away_from(tmp_path):
    loops = bl.Loop(cv="P", mv="speed", kc=8, ti=6), bl.Loop(**SURGE | {"kc": -10})
    scenario = settings(COMPRESSOR, tmp_path, *loops) | {"duration": 300}
    found, run = rest(with_its_faults, **scenario), bl.simulate(bl.Scenario(**scenario))
    assert found.at_limits == {"speed": run["speed"][-1], "recycle": run["recycle"][-1]}
    assert found.point["P"] == pytest.approx(run["P"][-1])


def test_the_warning_says_why_there_is_no_steady_state(tmp_path):
    text = TWO_VALVES.replace("small - 50 + d - z", "small - 120")
    given = settings(text, tmp_path, bl.Loop(cv="y", mv="big", kc=1, ti=3))
    [warning] = verdict(given, fault_scenarios=[load("d", 0)]).warnings
    assert "z_state" in warning and "cannot come to rest; close a loop on what drifts" in warning


HOLDER = """
time_unit = "min"
period = 0.1
parameters.K = 1.8
inputs.out = { value = 50, limits = [0, 100] }
inputs.flare = { value = 0, limits = [0, 100] }
disturbances.q = { value = 90, scale = 10 }
states.h = { value = 50, rate = "(q - K * out - flare) / 20" }
outputs.flow = { of = "K * out", scale = 0.01 }
outputs.L = { of = "h", noise = 0.1, scale = 5 }
"""
LEVEL = {"cv": "L", "kc": -4, "ti": 20}


def test_a_normally_shut_valve_can_be_linearised_and_started_at_rest(tmp_path):
    loops = bl.Loop(mv="out", **LEVEL), bl.Loop(mv="flare", setpoint="70", **LEVEL)
    given = settings(HOLDER, tmp_path, *loops) | {"parameters": {"K": 1.5}}
    with pytest.warns(UserWarning, match="flare rests at its limit, 0"):
        model = bl.design.linearise(given["plant"], given["structures"]["s"], parameters={"K": 1.5})
    # Sampling moves the roots of 20 s² + 6 s + 0.3 by about 2 %.
    assert model.eigenvalues == pytest.approx(sorted(np.roots([20, 6, 0.3]))[::-1], rel=0.03)
    run = bl.simulate(bl.Scenario(start="steady", duration=20, noise=False, **given))
    assert run["out"] == pytest.approx(60) and run["L"] == pytest.approx(50) and not run["flare"].any()
    with pytest.raises(bl.InputError):  # out would have to leave its range, and flare to open
        bl.simulate(bl.Scenario(start="steady", duration=1, **given | {"parameters": {"K": 0.5}}))


def test_a_split_range_saturates_only_at_its_outer_ends(tmp_path):
    ranges = [
        {"output": "out", "shut_at": 0, "open_at": 50},
        {"output": "flare", "shut_at": 50, "open_at": 100},
    ]
    given = settings(HOLDER, tmp_path, bl.Loop(mv="w", **LEVEL), bl.SplitRange(of="w", ranges=ranges))
    steps = [
        {"name": str(x), "duration": 100, "disturbances": [{"name": "q", "value": x}]} for x in (220, 300, -9)
    ]
    found = verdict(given, scenarios=steps, requirements={"saturation": "20 %"}).scenarios
    assert [trial.problem.partition(" for")[0] for trial in found] == [
        "",
        "flare is saturated",
        "out is saturated",
    ]


def test_an_override_can_open_a_valve_that_is_otherwise_shut(tmp_path):
    relief = bl.Override(output="flare", of=0, watch="L", engage=55, release=52, value=30)
    given = settings(HOLDER, tmp_path, relief)
    scenario = bl.Scenario(duration=40, noise=False, disturbances=[{"name": "q", "value": 100}], **given)
    run = bl.simulate(scenario)
    assert set(run["flare"]) == {0, 30} and run["flare"].mean() == pytest.approx(30 * 12 / 40, rel=0.1)
    assert run.time[run["flare"].argmax()] == pytest.approx(10, abs=0.11)


def test_tuning_without_key_signals_scores_what_the_loops_hold(tmp_path):
    """The flow has to follow the load, and on its own small scale would outweigh the level."""
    step = [{"name": "q", "duration": 100, "disturbances": [{"name": "q", "value": 100}]}]
    found = []
    for head in ("", 'key_signals = ["L"]'):
        given = settings(head + HOLDER, tmp_path, bl.Loop(mv="out", **LEVEL))
        found.append(
            bl.tune_by_simulation(bl.Campaign(seeds=1, scenarios=step, **given), generations=1, workers=1)
        )
    assert found[0].structure == found[1].structure
    assert found[0].after[0].iae["L"] < found[0].before[0].iae["L"]


def test_a_valve_without_a_scale_is_spared_by_its_range_or_warned_of(tmp_path):
    [loop] = bl.design.tune(settings(HOLDER, tmp_path)["plant"], "L:out").loops
    assert 3 < -loop.kc <= 2 * 10 / 5
    with pytest.warns(UserWarning, match="moves out by .* at once; to bound that, give L a scale"):
        text = HOLDER.replace(", noise = 0.1, scale = 5", "").replace("/ 20", "/ 2000")
        bl.design.tune(settings(text, tmp_path)["plant"], "L:out")
