import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

INNER = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)
SIDE = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)
LOAD = bl.Disturbance(name="d", value=10)
DECOUPLED = [
    INNER.replace(mv="v1"),
    SIDE.replace(mv="v2"),
    bl.Formula(output="u1", formula="v1 + 1.48 * v2"),
    bl.Formula(output="u3", formula="0.34 * v1 + v2"),
]
RATIO_CASCADE = [
    INNER,
    bl.Loop(cv="y2", mv="r", kc=0.04, ti=10),
    bl.Ratio(output="y1.sp", ratio="r", of="y3"),
]
CEILING = bl.Loop(cv="y2", mv="ceiling", kc=3, ti=10, setpoint=60)
SELECTED = [INNER.replace(mv="wish"), CEILING, bl.Selector(output="u1", pick="low", of=["wish", "ceiling"])]


def velocity_pi(now):
    error = now["y1.sp"] - now["y1"]
    return {"u1": now["u1"] + now["kc"] * (error - now["last"] + error * now["dt"] / 2), "last": error}


OWN = bl.Controller(
    name="own", reads=["y1", "y1.sp"], writes="u1", memory={"last": 0}, parameters={"kc": 2}, step=velocity_pi
)
BASIC = {
    "pi": [INNER],
    "constant": [bl.Formula(output="u1", formula=30)],
    "computed": [bl.Formula(output="mean", formula="(y1 + y2) / 2"), INNER.replace(cv="mean")],
    "decoupled": DECOUPLED,
    "fixed_ratio": [INNER, bl.Ratio(output="y1.sp", ratio=0.8, of="y3")],
    "ratio_cascade": RATIO_CASCADE,
    "selected": SELECTED,
    "limited": [INNER.replace(mv="wish"), bl.RateLimit(output="u1", of="wish", rate=30)],
    "latching": [
        INNER.replace(mv="wish"),
        bl.Override(output="u1", of="wish", watch="y3", engage=70, release=60, value=0),
    ],
    "pid": [INNER.replace(td=0.02, filter=0.02, period=0.002, delay="sample")],
    "own": [OWN],
}
STRUCTURES = BASIC | {
    "filtered": [bl.Filter(output="smooth", of="y1", lag=0.5), INNER.replace(cv="smooth")],
    "compensated": [
        INNER.replace(mv="wish"),
        bl.LeadLag(output="led", of="wish", lead=1, lag=0.7, gain=0.5),
        bl.DeadTime(output="u1", of="led", time=0.0305),
    ],
    "bent": [
        INNER.replace(mv="wish", schedule={"of": "u1", "at": [40, 70], "kc_factors": [1.5, 0.5]}),
        bl.DeadBand(output="gapped", of="wish", width=4, centre=30),
        bl.Characteriser(output="u1", of="gapped", points=[(0, 0), (40, 25), (100, 100)]),
    ],
    "scheduled": [
        INNER.replace(setpoint_weight=0.5, schedule={"of": "y1", "at": [40, 70], "kc_factors": [1.5, 0.5]})
    ],
    "interlocked": [INNER.replace(mv="wish"), bl.Interlock(output="u1", of="wish", when="y3 > 70", value=0)],
}


@pytest.fixture(scope="session")
def with_blocks(lags):
    def scenario(blocks=(), *, others=None, **settings):
        structures = {name: bl.Structure(blocks=x) for name, x in {"main": blocks, **(others or {})}.items()}
        basics = {"plant": lags, "structure": "main", "duration": 100, "noise": False}
        return bl.Scenario(**basics | settings, structures=structures)

    return scenario


def at(run, name, time):
    return run.columns[name][np.searchsorted(run.time, time - 1e-9)]


def test_no_command_jumps_between_any_two_kinds_of_block(with_blocks):
    # A fine period makes ordinary control action small, and the error at 1 s is large.
    settings = {"period": 0.001, "duration": 1.2, "disturbances": [LOAD.replace(value=45)]}
    pairs = [(first, second) for first in STRUCTURES for second in STRUCTURES if first != second]
    scenarios = [
        with_blocks(others=STRUCTURES, structure=a, reconfigure=[bl.Reconfigure(at=1, to=b)], **settings)
        for a, b in pairs
    ]
    for pair, run in zip(pairs, run_batch([prepare(each) for each in scenarios], recorded=None), strict=True):
        for command in ("u1", "u3"):
            assert np.abs(np.diff(run.columns[command][990:])).max() < 0.15, (pair, command)


def test_a_run_is_the_same_whatever_is_compiled_beside_it(with_blocks):
    settings = {"noise": True, "duration": 30, "disturbances": [LOAD], "others": BASIC}
    scenarios = [
        with_blocks(structure=name, reconfigure=[bl.Reconfigure(at=10, until=20, to="pi")], **settings)
        for name in BASIC
    ]
    scenarios += [with_blocks(structure=name, **settings) for name in ("selected", "own")]
    together = run_batch([prepare(each) for each in scenarios], recorded=None)
    for scenario, run in zip(scenarios, together, strict=True):
        for name, alone in bl.simulate(scenario).columns.items():
            np.testing.assert_array_equal(run.columns[name], alone, err_msg=f"{scenario.structure} {name}")


def test_a_formula_is_a_measurement_that_a_loop_can_control(with_blocks):
    run = bl.simulate(with_blocks(STRUCTURES["computed"], setpoints=[bl.SetPoint(signal="mean", value=56)]))
    np.testing.assert_allclose(run["mean"], (run["y1"] + run["y2"]) / 2)
    assert run["mean"][-1] == pytest.approx(56, abs=0.01)


def test_a_formula_stays_within_its_limits_and_its_valve(with_blocks):
    blocks = [bl.Formula(output="u1", formula="10 * y3"), bl.Formula(output="u2", formula=0, limits=(5, 9))]
    run = bl.simulate(with_blocks(blocks, duration=1))
    assert (set(run["u1.command"]), set(run["u2"])) == ({100}, {5})


def test_a_decoupler_starts_at_the_inverse_of_the_valves(with_blocks):
    inverse = np.linalg.inv([[1, 1.48], [0.34, 1]])
    by_hand = [bl.Manual(loop="u1", value=70, until=10), bl.Manual(loop="u3", value=35, until=10)]
    run = bl.simulate(with_blocks(DECOUPLED, manual=by_hand))
    assert [at(run, v, 10) for v in ("v1", "v2")] == pytest.approx(inverse @ [70, 35], rel=1e-9)
    run = bl.simulate(with_blocks(DECOUPLED))
    assert [run["v1"][-1], run["v2"][-1], run["u1"][0]] == pytest.approx([*inverse @ [50, 50], 50])


def test_a_ratio_starts_from_the_present_flows(with_blocks):
    rule, by_hand = bl.Reconfigure(at=60, to="ratio_cascade"), bl.Manual(loop="u3", value=40)
    run = bl.simulate(
        with_blocks(
            others=STRUCTURES, disturbances=[LOAD], manual=[by_hand], reconfigure=[rule], duration=300
        )
    )
    assert at(run, "r", 60) == pytest.approx(at(run, "y1", 60) / at(run, "y3", 60), rel=1e-12)
    assert run["r"][-1] == pytest.approx(50 / 40, abs=1e-4)


@pytest.mark.parametrize("anti_windup", ["conditional", "reset"])
def test_an_override_loop_takes_over_at_its_limit_and_neither_winds_up(with_blocks, anti_windup):
    blocks = [loop.replace(anti_windup=anti_windup) for loop in SELECTED[:2]] + SELECTED[2:]
    too_high = bl.SetPoint(signal="y1", value=63, at=500, until=1000)
    run = bl.simulate(with_blocks(blocks, setpoints=[too_high], duration=1100))
    # External reset leaves the loop that is passed over kc·e away from the valve.
    assert at(run, "ceiling", 499) == pytest.approx(50 + 3 * (60 - 50), abs=0.31)
    assert at(run, "wish", 999) == pytest.approx(60 + 2 * (63 - 60), abs=0.31)
    assert at(run, "y2", 999) == pytest.approx(60, abs=1e-3)
    assert run["y2"].max() < 60.5
    assert at(run, "u1", 1000) < 50


def test_a_standby_loop_enters_without_taking_the_valve(with_blocks):
    settings = {"others": STRUCTURES, "disturbances": [LOAD], "noise": True}
    plain, guarded = (
        bl.simulate(with_blocks(reconfigure=[bl.Reconfigure(at=3, to=name)], **settings))
        for name in ("pi", "selected")
    )
    np.testing.assert_allclose(guarded["u1"], plain["u1"], atol=1e-9)


def test_a_rate_limit_ramps_a_set_point_both_ways(with_blocks):
    limit = bl.RateLimit(output="y1.sp", of="y1.target", rate=30, per="1 min")
    run = bl.simulate(with_blocks([INNER, limit], setpoints=[bl.SetPoint(signal="y1", value=60, until=50)]))
    assert [at(run, "y1.sp", t) for t in (9.9, 30, 59.9, 90)] == pytest.approx([55, 60, 55, 50])


def test_a_master_does_not_wind_up_through_a_ratio_or_a_rate_limit(with_blocks):
    far = [bl.SetPoint(signal="y2", value=90)]
    run = bl.simulate(with_blocks([INNER.replace(limits=(0, 70)), *RATIO_CASCADE[1:]], setpoints=far))
    assert run["r"].max() < 1 + 0.04 * 40 + 0.05
    slow = [INNER.replace(mv="wish"), bl.RateLimit(output="u1", of="wish", rate=0.2)]
    run = bl.simulate(with_blocks(slow, setpoints=[bl.SetPoint(signal="y1", value=60)]))
    assert 59.9 < run["y1"].max() < 60.5


def test_an_override_latches_between_its_two_thresholds(with_blocks):
    run = bl.simulate(with_blocks(STRUCTURES["latching"], manual=[bl.Manual(loop="u3", value=75, until=50)]))
    latched = run.time[run["u1"] == 0]
    assert [latched[0], latched[-1]] == pytest.approx([5 * np.log(5), 50 + 5 * np.log(2.5)], abs=0.11)
    assert run["y1"][-1] == pytest.approx(50, abs=0.01)


def test_a_lost_sensor_idles_the_loops_behind_a_formula_but_not_a_ratios_slave(with_blocks):
    for name, sensor, idle in (("computed", "y2", {"mean", "u1"}), ("fixed_ratio", "y3", {"y1.sp"})):
        loss = bl.Fault(kind="sensor_loss", target=sensor, at=1, until=50)
        run = bl.simulate(with_blocks(STRUCTURES[name], faults=[loss], disturbances=[LOAD.replace(at=20)]))
        assert {event.target for event in run.events if event.kind == "manual"} == idle
        assert at(run, "u1", 50) == pytest.approx(at(run, "u1", 49.9), abs=1e-4)


def test_the_derivative_matches_its_filter_and_gives_no_kick(with_blocks):
    pd = bl.Loop(cv="y1", mv="u3", kc=0.5, td=4, filter=1)
    settings = {"period": 0.001, "duration": 8, "disturbances": [LOAD]}
    run = bl.simulate(with_blocks([pd], setpoints=[bl.SetPoint(signal="y1", change=6, at=4)], **settings))
    t = run.time
    error, slope = 6 * (t >= 4) - 10 * (1 - np.exp(-t / 2)), 10 * (np.exp(-t / 2) - np.exp(-t))
    np.testing.assert_allclose(run["u3"], 50 + 0.5 * (error - 4 * slope), atol=0.01)


@pytest.mark.parametrize(("phase", "delay", "late"), [(0, None, 0), (0.3, 0.2, 2), (0.3, "sample", 10)])
def test_a_sampled_loop_follows_the_velocity_form(with_blocks, phase, delay, late):
    loop = bl.Loop(cv="y1", mv="u3", kc=0.5, ti=4, period=0.98, phase=phase, delay=delay, initial=45)
    run = bl.simulate(with_blocks([loop], disturbances=[LOAD], duration=10, noise=True))
    expected, output, last = np.full(101, 45.0), 45.0, 0.0
    for sample in range(round(10 * phase), 101, 10):
        error = 50 - run["y1"][sample]
        output, last = output + 0.5 * (error - last + error / 4), error
        expected[sample + late :] = output
        assert run["u3.command"][sample] == pytest.approx(output)
    np.testing.assert_allclose(run["u3"], expected)


def test_tunings_share_a_kernel(with_blocks):
    def layout(x):
        blocks = [
            INNER.replace(mv="a", td=x, filter=x, period=x, delay=x / 2, phase=x / 2, initial=x),
            bl.Ratio(output="b", ratio=x, of="a", limits=(0, x)),
            bl.RateLimit(output="c", of="b", rate=x, per=x),
            bl.Override(output="u2", of="c", watch="y2", engage=x, release=-x, value=x),
            OWN.replace(parameters={"kc": x}, memory={"last": x}, period=x),
        ]
        return prepare(with_blocks(blocks)).layout

    assert layout(1) == layout(2)


def test_blocks_survive_a_file(with_blocks, tmp_path):
    from bumpless.model.toml import read_toml

    scenario = with_blocks(others={name: x for name, x in STRUCTURES.items() if name != "own"})
    (tmp_path / "blocks.toml").write_text(scenario.to_toml())
    assert bl.Scenario(**read_toml(tmp_path / "blocks.toml")).structures == scenario.structures


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"output": "u1", "formula": "1"}, 'blocks #1: the key "kind" is missing'),
        ({"kind": "formla"}, 'did you mean "formula"'),
        ({"kind": "Formula", "output": "u1", "formula": "y9"}, 'block that writes u1: unknown signal "y9"'),
        ({"kind": "formula", "output": "u1", "formula": "__import__('os')"}, "unknown|cannot read"),
        ({"kind": "formula", "output": "a", "formula": "a + 1"}, "cycle"),
        ({"kind": "formula", "output": "y1", "formula": "1"}, "y1 is a measurement"),
        ({"kind": "formula", "output": "a", "formula": "1 / d"}, "no finite value"),
        ({"kind": "formula", "output": "u1", "formula": "1", "limits": [2, 1]}, "do not rise"),
        ({"kind": "ratio", "output": "u7", "ratio": 2, "of": "y1"}, 'unknown input "u7"'),
        ({"kind": "selector", "output": "u1", "pick": "low", "of": "y1"}, "two signals or more"),
        ({"kind": "rate_limit", "output": "u1", "of": "y1", "rate": -1}, "above zero"),
        ({"kind": "loop", "cv": "y1", "mv": "u1", "kc": 1, "delay": "3 s"}, "longer than its sample period"),
        ({"kind": "loop", "cv": "y1", "mv": "u1", "kc": 1, "delay": "soon"}, "delay: cannot read"),
        ({"kind": "loop", "cv": "y1", "mv": "u1", "kc": 1, "filter": 1}, "add td"),
    ],
)
def test_a_bad_block_is_refused(with_blocks, block, message):
    with pytest.raises(bl.InputError, match=message):
        prepare(with_blocks([block]))
