"""A trial's linear model has the selections, and the spent valves, of the steady state where it ends."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.settling.trends import motion
from bumpless.commissioning.stability import where_it_ends, with_its_faults
from bumpless.simulation.preparation import prepare

LAG = """
time_unit = "min"
period = 0.01
parameters.k = 0
inputs.u = { value = 50, limits = [0, 100] }
disturbances.d = { value = 0 }
states.y = { value = 50, rate = "(u + d - y) / 2" }
outputs = { y = {}, z = { of = "2 * y - 51 + k" } }
"""
TANK = """
time_unit = "min"
period = 0.01
inputs.v = { value = 50, limits = [0, 100] }
disturbances.feed = { value = 1 }
tables.curve = { grid = [0, 50, END], values = [0.25, 0.5, 0.8] }
states.h = { value = 4, rate = "(feed - curve(x) * sqrt(h)) / 2" }
states.x = { value = 50, rate = "(v - x) / 0.1" }
outputs = { h = {}, flow = { of = "curve(x) * sqrt(h)" } }
"""
SPARES = [{"name": name, "of": "y"} for name in ("yb", "yc")]


def plant_of(text, folder):
    (folder / "plant.toml").write_text(text)
    return bl.load_plant(folder / "plant.toml")


@pytest.fixture(scope="module")
def lag(tmp_path_factory):
    return plant_of(LAG, tmp_path_factory.mktemp("lag"))


def scenario(plant, blocks, loads=(), **more):
    steps = [{"name": name, "value": value, "at": 1} for name, value in dict(loads).items()]
    structures = {"s": bl.Structure(blocks=blocks)}
    return bl.Scenario(
        plant=plant, structures=structures, structure="s", disturbances=steps, duration=150, **more
    )


def rest(given, find=where_it_ends):
    prepared = prepare(given)
    return find(prepared, prepared.switches[0].configuration)


def rate_with(kc, ti=None):
    """Of a P or PI loop on 1/(2 s + 1). Sampling moves it by about 1 %."""
    return pytest.approx(np.roots([2, 1 + kc, kc / ti] if ti else [2, 1 + kc]).real.max(), rel=0.02)


def on_y(mv, kc, ti=None, **more):
    return bl.Loop(cv="y", mv=mv, kc=kc, ti=ti, **more)


def select(pick, *of, output="u"):
    return bl.Selector(output=output, pick=pick, of=of)


FLOOR = on_y("b", 3, 4, setpoint="48")
TRIPLED = {"of": "d", "at": [-10, 0], "kc_factors": [3, 1]}
OVERRIDES = {
    "beside a P loop": ([on_y("a", 1), FLOOR, select("high", "a", "b")], -10, 48, rate_with(3, 4)),
    "of a P loop": ([on_y("a", 1), FLOOR, select("high", "a", "b")], -2, 49, rate_with(1)),
    "of a scheduled P loop": (
        [on_y("a", 1.5, schedule=TRIPLED), on_y("b", 1, 4, setpoint="40"), select("high", "b", "a")],
        -11,
        48,
        rate_with(4.5),
    ),
    "by a P loop": (
        [on_y("a", 1, 4), on_y("b", 2, setpoint="52"), select("low", "a", "b")],
        -10,
        48,
        rate_with(2),
    ),
    "not yet by a P loop": (
        [on_y("a", 1, 4), on_y("b", 2, setpoint="52"), select("low", "a", "b")],
        -3,
        50,
        rate_with(1, 4),
    ),
    "through a formula": (
        [on_y("a", 1), FLOOR, bl.Formula(output="c", formula="2 * b"), select("high", "a", "c")],
        -10,
        48,
        rate_with(6, 4),
    ),
    "in a median": (
        [on_y("a", 1), FLOOR, on_y("c", 2, 4, setpoint="52"), select("median", "a", "b", "c")],
        10,
        52,
        rate_with(2, 4),
    ),
    "by a constant that is named first": (
        [on_y("a", 1, 4), bl.Formula(output="c", formula="55"), select("low", "c", "a")],
        -10,
        45,
        -0.5,
    ),
    "only without the normal loop's limit": (
        [on_y("a", 1, 4, limits=[0, 55]), on_y("b", 3, 4, setpoint="48"), select("low", "a", "b")],
        -10,
        45,
        -0.5,
    ),
}


@pytest.mark.parametrize("name", OVERRIDES)
def test_the_loop_that_is_selected_in_the_end_counts(lag, name):
    blocks, load, level, rate = OVERRIDES[name]
    end = rest(given := scenario(lag, blocks, {"d": load}))
    assert end.point["y"] == pytest.approx(level) == bl.simulate(given)["y"][-1]
    assert end.stability.growth_rate == (pytest.approx(rate) if isinstance(rate, float) else rate)


@pytest.mark.parametrize(
    ("pick", "of", "size", "gain"),
    [
        ("median", "y,yb", 1.5, 1.25),
        ("median", "y,yb,yc", 1.5, 1),
        ("median", "yb,y,yc", 1.5, 1),
        ("high", "y,yb", 1.5, 1.5),
        ("high", "yb,y", 0.5, 1),
        ("low", "y,yb", 0.8, 0.8),
    ],
)
def test_a_faulty_sensor_counts_unless_it_is_outvoted(lag, pick, of, size, gain):
    blocks = select(pick, *of.split(","), output="m"), bl.Loop(cv="m", mv="u", kc=2, ti=4)
    given = scenario(lag, blocks, spares=SPARES, faults=[{"kind": "gain", "target": "yb", "value": size}])
    found = rest(given, with_its_faults)
    assert (found.point["u"], found.stability.growth_rate) == (
        pytest.approx(50 / gain),
        rate_with(2 * gain, 4),
    )


@pytest.mark.parametrize(("k", "target", "gain"), [(0, 50, 1), (0, 60, 2), (5, 50, 2)])
def test_a_selector_among_sound_sensors_passes_on_what_it_picks_in_the_end(lag, k, target, gain):
    blocks = select("high", "y", "z", output="m"), bl.Loop(cv="m", mv="u", kc=2, ti=4, setpoint=target)
    assert rest(scenario(lag, blocks, parameters={"k": k})).stability.growth_rate == rate_with(2 * gain, 4)


@pytest.mark.parametrize(("pick", "warns"), [("high", True), ("median", False)])
def test_a_faulty_sensor_that_is_picked_on_one_side_only_is_warned_of(tmp_path, pick, warns):
    plant = plant_of(
        LAG.replace("value = 50, limits = [0, 100]", "value = 0").replace("= 50", "= 0"), tmp_path
    )
    blocks = select(pick, "y", "yb", "yc", output="m"), bl.Loop(cv="m", mv="u", kc=2, ti=4)
    campaign = bl.Campaign(
        plant=plant,
        spares=SPARES,
        structures={"s": bl.Structure(blocks=blocks)},
        structure="s",
        seeds=1,
        scenarios=[],
        fault_scenarios=[{"name": "quiet", "duration": 3}],
        fault_at=1,
        faults=[{"kind": "gain", "target": "y", "value": 3}],
    )
    [found] = bl.validate(campaign, workers=1).candidates
    assert any("rests on the runs alone" in text for text in found.warnings) == warns


CASCADE = [bl.Loop(cv="h", mv="flow.sp", kc=-1, ti=8), bl.Loop(cv="flow", mv="v", kc=20, ti=0.1)]
SINGLE = [bl.Loop(cv="h", mv="v", kc=-60, ti=8)]


@pytest.mark.parametrize("loops", [SINGLE, CASCADE])
@pytest.mark.parametrize(("end", "states"), [(100, 0), (80, 0), (100, 25)])
def test_a_valve_saturates_where_its_table_ends(tmp_path, loops, end, states):
    idle = "".join(f'states.w{n} = {{ value = 0, rate = "-w{n}" }}\n' for n in range(states))
    plant = plant_of(TANK.replace("END", str(end)) + idle, tmp_path)
    for feed, limit, opening in ((2, 100, 0.8), (0.4, 0, 0.25)):
        found = rest(scenario(plant, loops, {"feed": feed}))
        assert (found.at_limits, found.point["h"]) == ({"v": limit}, pytest.approx((feed / opening) ** 2))
        assert found.stability.growth_rate == pytest.approx(-(opening**2) / (4 * feed))


def test_a_loop_on_the_flat_end_of_a_curve_is_open(lag):
    curve = bl.Characteriser(output="u", of="a", points=[(0, 0), (55, 55), (100, 55)])
    for block in (curve, bl.Formula(output="u", formula="min(a, 55)")):
        found = rest(scenario(lag, [on_y("a", 1, 4), block], {"d": -10}))
        assert (found.point["y"], found.stability.growth_rate) == pytest.approx((45, -0.5))


def judged(plant, blocks, duration, loads=(), faults=()):
    steps = [{"name": name, "value": value, "at": 2} for name, value in dict(loads).items()]
    trials = [{"name": "load", "duration": duration, "disturbances": steps}]
    campaign = bl.Campaign(
        plant=plant,
        structures={"s": bl.Structure(blocks=blocks)},
        structure="s",
        seeds=1,
        scenarios=[] if faults else trials,
        fault_scenarios=trials,
        fault_at=1,
        faults=faults,
    )
    return bl.validate(campaign, workers=1).candidates[0]


@pytest.mark.parametrize(("margin", "is_covered"), [(20, False), (2, True)])
def test_a_blind_override_competes_with_the_output_that_it_holds(lag, margin, is_covered):
    """It holds 50 + margin, and the load needs 55. There the main loop is beyond its ultimate gain, 400."""
    main = on_y("a", 1, 4, schedule={"of": "d", "at": [-5, 0], "kc_factors": [500, 1]})
    override = bl.Loop(cv="z", mv="b", kc=1, ti=4, setpoint=str(49 + margin))
    lost = [{"kind": "sensor_loss", "target": "z"}]
    [fault] = judged(lag, [main, override, select("low", "a", "b")], 2.05, {"d": -5}, lost).faults
    assert fault.covered == is_covered
    assert ("unstable where it ends" in fault.trials[0].problem) != is_covered


def test_a_loop_that_is_overridden_at_the_usual_loads_does_not_count(lag):
    blocks = [on_y("a", 500, 4), on_y("b", 3, 4, setpoint="48"), select("low", "a", "b")]
    found = judged(lag, blocks, 3)
    assert (found.verdict, found.stability[0].growth_rate) == ("pass", rate_with(3, 4))
    assert any("b overrides a" in text for text in found.warnings)


DRUM = """
time_unit = "min"
period = 0.05
inputs = { supply = { value = 50, limits = [0, 100] }, drain = { value = 50, limits = [0, 100] } }
disturbances.wet = { value = 1 }
states.p = { value = 50, rate = "supply - p" }
states.h = { value = 50, rate = "(wet * p - drain) / 10" }
outputs = { p = {}, h = {} }
"""


@pytest.mark.parametrize("ti", [0.7, 8])
def test_an_override_holds_a_level_once_its_own_valve_is_spent(tmp_path, ti):
    blocks = [
        bl.Loop(cv="p", mv="a", kc=1, ti=1),
        bl.Loop(cv="h", mv="drain", kc=-5, ti=5),
        bl.Loop(cv="h", mv="b", kc=2, ti=ti, setpoint="60"),
        select("low", "a", "b", output="supply"),
    ]
    found = rest(scenario(plant_of(DRUM, tmp_path), blocks, {"wet": 2.5}))
    assert (found.at_limits, found.point["supply"]) == ({"drain": 100}, pytest.approx(40))
    rate = np.roots([1, 1, 0.5, 0.5 / ti]).real.max()
    assert found.stability.growth_rate == pytest.approx(rate, abs=0.01)  # sampling moves it by less


def test_the_steady_state_is_the_one_that_the_run_has_reached(tmp_path):
    """A pulse tips y from the well at 50 into that at 70, where the loop on w is beyond its ultimate gain."""
    text = LAG.replace('"(u + d - y) / 2"', '"d - (y - 50) * (y - 60) * (y - 70) / 100"')
    text = text.replace("outputs = {", 'states.w = { value = 50, rate = "(u - w) / 2" }\noutputs = { w = {},')
    loop = bl.Loop(cv="w", mv="u", kc=1, ti=4, schedule={"of": "y", "at": [55, 65], "kc_factors": [1, 500]})
    pulse = {"name": "d", "value": 20, "at": 1, "until": 2}
    campaign = bl.Campaign(
        plant=plant_of(text, tmp_path),
        structures={"s": bl.Structure(loops=[loop])},
        structure="s",
        seeds=1,
        scenarios=[{"name": "pulse", "duration": 12, "disturbances": [pulse]}],
        faults=[],
    )
    [trial] = bl.validate(campaign, workers=1).candidates[0].scenarios
    assert "unstable where it ends" in trial.problem


def test_an_untested_end_is_named_beside_the_warning_of_a_cycle(lag):
    relay = bl.Formula(output="u", formula="if(d > 0, if(y > 50, 0, 100), 50)")
    found = judged(lag, [relay], 4.5, {"d": 1})
    assert any("does not come to rest" in text for text in found.warnings)
    assert any('at the end of "load"' in text for text in found.warnings)


def test_irregular_swings_are_told_from_a_drift():
    time = np.linspace(0, 1, 256)
    chirp, drift = motion(time, np.sin(150 * time**3), 0), motion(time, time + np.sin(900 * time) / 50, 0)
    assert (chirp.cycles, chirp.swings, drift.swings) == (False, True, False)
