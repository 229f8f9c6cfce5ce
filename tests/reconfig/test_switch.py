import numpy as np
import pytest

import bumpless as bl

INNER = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)
OUTER = bl.Loop(cv="y2", mv="y1.sp", kc=2, ti=10)
SIDE = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)
LOAD = bl.Disturbance(name="d", value=25)
STRUCTURES = {
    "pi": [INNER],
    "retuned": [INNER.replace(kc=5, ti=9)],
    "proportional": [INNER.replace(ti=None)],
    "other_setpoint": [INNER.replace(setpoint=60)],
    "other_measurement": [INNER.replace(cv="y2", ti=10)],
    "other_valve": [INNER.replace(mv="u2")],
    "other_valve_proportional": [INNER.replace(mv="u2", ti=None)],
    "cascade": [INNER, OUTER],
    "cascade_other_valve": [INNER.replace(mv="u2"), OUTER],
    "cascade_proportional": [INNER.replace(ti=None), OUTER.replace(ti=None)],
    "reversed_cascade": [bl.Loop(cv="y2", mv="u1", kc=1, ti=10), bl.Loop(cv="y1", mv="y2.sp", kc=0.2, ti=5)],
    "feedforward": [INNER.replace(feedforward="-d/2")],
    "nothing": [],
}


def at(run, name, time):
    return run.columns[name][np.searchsorted(run.time, time - 1e-9)]


def switches(run):
    return [(event.time, event.target) for event in run.events if event.kind == "switch"]


@pytest.mark.parametrize("first", STRUCTURES)
def test_no_command_jumps_between_any_two_structures(on_lags, first):
    from bumpless.simulation.batch import run_batch
    from bumpless.simulation.preparation import prepare

    # A fine period makes ordinary control action small, and the error at 1 s is large.
    settings = {"period": 0.001, "duration": 1.2, "disturbances": [LOAD.replace(value=45)]}
    seconds = [name for name in STRUCTURES if name != first]
    scenarios = [
        on_lags(others=STRUCTURES, structure=first, reconfigure=[bl.Reconfigure(at=1, to=name)], **settings)
        for name in seconds
    ]
    for name, run in zip(
        seconds, run_batch([prepare(each) for each in scenarios], recorded=None), strict=True
    ):
        assert abs(run.columns["y1"][1000] - 50) > 4
        for command in ("u1.command", "u2.command"):
            assert np.abs(np.diff(run.columns[command][990:])).max() < 0.08, (name, command)


def test_an_incoming_loop_starts_at_its_measurement_and_ramps_to_its_target(on_lags):
    rule = bl.Reconfigure(at=50, to="pi")
    run = bl.simulate(on_lags(others=STRUCTURES, disturbances=[LOAD], reconfigure=[rule]))
    before = run.time < 50
    np.testing.assert_array_equal(run.columns["y1.sp"][before], run.columns["y1"][before])
    assert [at(run, "y1.sp", t) for t in (50, 60, 70, 90)] == pytest.approx([75, 62.5, 50, 50])
    assert at(run, "u1.command", 50) == pytest.approx(50, abs=1e-12)
    assert set(run.columns["y1.target"]) == {50}


def test_a_loop_that_stays_is_untouched(on_lags):
    step = [bl.SetPoint(signal="y1", change=10, at=9)]
    alone = bl.simulate(on_lags([INNER], setpoints=step, noise=True))
    rule = bl.Reconfigure(at=10, to="more")
    more = {"more": [SIDE, INNER]}
    joined = bl.simulate(on_lags([INNER], others=more, setpoints=step, noise=True, reconfigure=[rule]))
    np.testing.assert_array_equal(joined.columns["u1"], alone.columns["u1"])


def test_a_retuned_loop_keeps_its_set_point_and_output(on_lags):
    rule, step = bl.Reconfigure(at=10, to="retuned"), bl.SetPoint(signal="y1", change=10, at=9.5)
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, setpoints=[step], reconfigure=[rule]))
    assert set(run.columns["y1.sp"][run.time >= 9.5]) == {60}
    assert at(run, "u1", 10) == pytest.approx(at(run, "u1", 9.9), abs=1e-12)


@pytest.mark.parametrize(("policy", "actual"), [("nominal", 50), ("hold", None)])
def test_a_released_valve_goes_to_its_nominal_actual_position_or_is_held(on_lags, policy, actual):
    run = bl.simulate(
        on_lags(
            [INNER],
            others=STRUCTURES,
            disturbances=[LOAD],
            faults=[bl.Fault(kind="effectiveness", target="u1", value=0.8, at=30)],
            reconfigure=[bl.Reconfigure(when=["u1"], to="other_valve")],
            released_valves=policy,
        )
    )
    assert switches(run) == [(35, "other_valve")]
    assert at(run, "u1", 55) == pytest.approx(actual or at(run, "u1", 34.9))
    assert run.columns["y1"][-1] == pytest.approx(50, abs=1e-3)


def test_the_largest_matching_rule_wins_and_repairs_lead_back(on_lags):
    faults = [
        bl.Fault(kind="stuck", target="u1", at=10, until=80),
        bl.Fault(kind="stuck", target="u2", at=30, until=60),
    ]
    rules = [
        bl.Reconfigure(when=["u1", "u2"], to="nothing", after=2),
        bl.Reconfigure(when="u1", to="other_valve"),
    ]
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, faults=faults, reconfigure=rules))
    assert switches(run) == [(15, "other_valve"), (32, "nothing"), (60, "other_valve"), (80, "main")]


@pytest.mark.parametrize(
    ("pair", "last"), [([], "retuned"), ([{"when": ["u1", "u2"], "after": 2}], "nothing")]
)
def test_a_later_rule_displaces_an_equal_one_but_not_one_with_more_parts(on_lags, pair, last):
    faults = [bl.Fault(kind="stuck", target="u1", at=10), bl.Fault(kind="stuck", target="u2", at=30)]
    rules = [{"when": "u1", "to": "other_valve"}, {"when": "u2", "to": "retuned"}]
    rules += [rule | {"to": "nothing"} for rule in pair]
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, faults=faults, reconfigure=rules))
    assert [name for _, name in switches(run)] == ["other_valve", last]


def test_a_released_valve_stays_where_the_operator_has_put_it(on_lags):
    by_hand, rule = bl.Manual(loop="u1", at=10, value=70), bl.Reconfigure(at=20, to="other_valve")
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, manual=[by_hand], reconfigure=[rule]))
    assert set(run["u1"][run.time >= 10]) == {70}


def test_a_fault_that_ends_before_its_diagnosis_switches_nothing(on_lags):
    faults = [bl.Fault(kind="stuck", target="u1", at=10, until=14)]
    rules = [bl.Reconfigure(when="u1", to="other_valve")]
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, faults=faults, reconfigure=rules))
    assert [event.kind for event in run.events] == ["fault", "repair"]


def test_timed_switches_follow_one_another_and_can_be_undone(on_lags):
    rules = [bl.Reconfigure(at=10, to="cascade"), bl.Reconfigure(at=20, until=30, to="other_valve")]
    run = bl.simulate(on_lags([INNER], others=STRUCTURES, reconfigure=rules))
    assert switches(run) == [(10, "cascade"), (20, "other_valve"), (30, "cascade")]


def test_a_lost_sensor_puts_its_cascade_in_manual_and_it_returns_smoothly(on_lags):
    loss = bl.Fault(kind="sensor_loss", target="y1", at=1, until=60)
    run = bl.simulate(
        on_lags([INNER, OUTER], faults=[loss], disturbances=[LOAD.replace(value=5)], duration=300)
    )
    manual = (run.time >= 5.9) & (run.time <= 60)
    assert np.ptp(run.columns["u1"][manual]) < 1e-12
    assert {(e.time, e.target) for e in run.events if e.kind == "manual"} == {(6, "u1"), (6, "y1.sp")}
    assert run.columns["y2"][-1] == pytest.approx(50, abs=1e-3)


def test_the_operator_takes_a_loop_and_gives_it_back(on_lags):
    by_hand = bl.Manual(loop="u1", at=10, until=50, value=70, over=10)
    run = bl.simulate(on_lags([INNER], manual=[by_hand, bl.Manual(loop="u3", at=5, until=6, value=0)]))
    assert [at(run, "u1", t) for t in (10, 15, 20, 50)] == pytest.approx([50, 60, 70, 70])
    assert [at(run, "u3", t) for t in (4.9, 5, 6)] == [50, 0, 50]
    assert run.columns["y1"][-1] == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize("loop", [INNER, INNER.replace(cv="ratio")])
def test_a_rule_that_needs_the_failed_sensor_is_refused(on_lags, loop):
    with pytest.raises(bl.InputError, match=r'reconfigure #1: "blind" needs the failed sensor y1'):
        bl.simulate(on_lags(others={"blind": [loop]}, reconfigure=[bl.Reconfigure(when="inner", to="blind")]))


@pytest.mark.parametrize(("stated", "periods"), [("", 100), ("switch_ramp = 0", 1), ("switch_ramp = 2", 20)])
def test_a_plant_file_has_a_ramp_unless_it_states_none(tmp_path, stated, periods):
    path = tmp_path / "lag.toml"
    path.write_text(
        f'time_unit = "min"\nperiod = "6 s"\n{stated}\n[inputs]\nu = {{ value = 40 }}\n'
        '[states]\nx = { value = 40, rate = "u - x" }\n[outputs]\ny = { of = "x" }\n'
    )
    structures = {x: bl.Structure(blocks=[bl.Formula(output="u", formula=x)]) for x in ("40", "50")}
    switch = [bl.Reconfigure(at=1, to="50")]
    run = bl.simulate(
        bl.Scenario(plant=str(path), structure="40", structures=structures, reconfigure=switch, duration=15)
    )
    np.testing.assert_allclose(run["u"], np.interp(run.time, [1, 1 + periods / 10], [40, 50]))
