import numpy as np
import pytest

import bumpless as bl
from bumpless.commissioning.hardening.remnant import Remnant, StandIns
from bumpless.commissioning.trial_set import TrialSet
from bumpless.controllers.library import resolve_structure
from bumpless.design.synthesis.loop_closing import LoopLaw
from bumpless.reconfig.spares import with_spares
from bumpless.simulation.preparation import prepare

PI = bl.Loop(cv="y3", mv="wish", kc=1, ti=5)
GUARD = bl.Interlock(output="u3", of="wish", when="d > 5", value=10, name="guard")
BRIEF = [bl.Disturbance(name="d", value=10, at=2, until=6)]


def logged(run):
    return [
        (event.kind, round(event.time, 6)) for event in run.events if event.kind in ("interlock", "reset")
    ]


@pytest.mark.parametrize(
    ("settings", "events"),
    [
        ({}, [("interlock", 2)]),
        ({"on_delay": 3.9}, [("interlock", 5.9)]),
        ({"on_delay": 4}, []),
        ({"latch": False}, [("interlock", 2), ("reset", 6)]),
        ({"latch": False, "on_delay": 1, "off_delay": 2.5}, [("interlock", 3), ("reset", 8.5)]),
        ({"reset": "y3 < 49"}, [("interlock", 2), ("reset", 6)]),
        ({"reset": "y3 < 20"}, [("interlock", 2), ("reset", 9)]),  # 10 + 40·exp(−t/5) is 20 after 6.93 s
    ],
)
def test_it_trips_and_resets_when_its_logic_says(scenario, settings, events):
    run = bl.simulate(scenario([PI, GUARD.replace(**settings)], disturbances=BRIEF))
    assert logged(run) == events
    start, end, *_ = [time for _, time in events] + [99, 99]
    is_tripped = (run.time > start - 0.01) & (run.time < end - 0.01)
    assert (run["guard"] == is_tripped).all() and (run["u3"][is_tripped] == 10).all()
    assert (run["u3"][run.time < start - 0.01] == 50).all()


def test_the_timer_starts_again_after_a_break(scenario):
    again = [*BRIEF, bl.Disturbance(name="d", value=10, at=6.1)]
    assert logged(bl.simulate(scenario([PI, GUARD.replace(on_delay=5)], disturbances=again))) == [
        ("interlock", 11.1)
    ]


def test_a_cascade_comes_back_from_the_safe_value_without_a_step(scenario):
    blocks = [
        bl.Loop(cv="y2", mv="y1.sp", kc=1, ti=10),
        bl.Loop(cv="y1", mv="wish", kc=1, ti=2),
        bl.Interlock(output="u1", of="2 * wish", when="y3 > 60", value=10, latch=False),
    ]
    upset = [bl.Manual(loop="u3", value=70, until=40)]
    run = bl.simulate(scenario(blocks, manual=upset, duration=200))
    (_, tripped), (_, reset) = logged(run)
    assert np.ptp(run["wish"][round(10 * tripped) : round(10 * reset)]) == 0
    assert run["u1"][round(10 * reset) + 1] == pytest.approx(10, abs=1e-9)
    assert np.abs(np.diff(run["u1"][round(10 * tripped) :])).max() < 0.5
    assert run["y2"][-1] == pytest.approx(50, abs=0.01) and run["u1_interlock"].max() == 1


def test_it_overrules_the_operator(scenario):
    moves = [bl.Manual(loop="u3", value=70, at=1), bl.Manual(loop="u3", value=80, at=4)]
    moves.append(bl.Manual(loop="u3", value=30, at=9))
    run = bl.simulate(scenario([PI, GUARD.replace(latch=False)], disturbances=BRIEF, manual=moves))
    assert run["u3"][[19, 20, 45, 85, 95]].tolist() == [70, 10, 10, 10, 30]


def test_the_operator_resets_it_and_can_force_it(scenario):
    moves = [
        bl.Manual(loop="guard", value=0, at=10, until=10.1),
        bl.Manual(loop="guard", value=1, at=20, until=21),
    ]
    run = bl.simulate(scenario([PI, GUARD], disturbances=BRIEF, manual=moves))
    assert logged(run) == [("interlock", 2), ("reset", 10), ("interlock", 20)]
    assert np.abs(np.diff(run["u3"][20:200])).max() < 0.5 and run["u3"][199] > 20 and run["u3"][-1] == 10


@pytest.mark.parametrize(
    ("settings", "reading", "events"),
    [
        ({"when": "y1 > 90"}, 50, [("interlock", 6), ("reset", 12)]),
        ({"when": "y1 > 90", "if_lost": "hold"}, 50, []),
        ({"when": "y1 > 90", "if_lost": "hold", "on_delay": 6}, 99, []),
        ({"when": "d > 5", "latch": True, "reset": "y1 < 60"}, 0, [("interlock", 2), ("reset", 12)]),
    ],
)
def test_a_lost_sensor_trips_it_or_is_not_believed(scenario, settings, reading, events):
    loss = bl.Fault(kind="sensor_loss", target="y1", value=reading, at=1, until=12)
    guard = GUARD.replace(**{"latch": False} | settings)
    assert logged(bl.simulate(scenario([PI, guard], faults=[loss], disturbances=BRIEF))) == events


def test_it_still_trips_when_what_it_passes_on_is_lost(scenario):
    loss = bl.Fault(kind="sensor_loss", target="y2", value=40)
    run = bl.simulate(
        scenario([GUARD.replace(of="y2")], faults=[loss], disturbances=BRIEF, diagnosis_delay=1)
    )
    assert run["u3"][[19, 20]].tolist() == [40, 10]


def test_a_switch_keeps_the_latch_only_if_both_structures_have_the_interlock(scenario):
    others = {"retuned": [PI.replace(kc=2), GUARD.replace(on_delay=1)], "bare": [PI.replace(mv="u3")]}
    switches = [bl.Reconfigure(at=at, to=to) for at, to in ((8, "retuned"), (12, "bare"), (20, "main"))]
    run = bl.simulate(scenario([PI, GUARD], others=others, reconfigure=switches, disturbances=BRIEF))
    assert logged(run) == [("interlock", 2)] and run["guard"][[119, 120, 250]].tolist() == [1, 0, 0]
    assert (run["u3"][20:120] == 10).all() and np.abs(np.diff(run["u3"][20:])).max() < 0.5
    assert run["u3"][-1] > 30


def test_runs_do_not_depend_on_their_company(scenario, same_in_company):
    def drawn(delay):
        guard = GUARD.replace(when="y1 > 55", latch=False, on_delay=delay, value=10 * delay)
        return scenario([PI, guard], noise=True, disturbances=BRIEF)

    same_name = [PI.replace(mv="u3"), bl.Formula(output="guard", formula="y1")]
    assert same_in_company([drawn(0), drawn(1), drawn(9), scenario(same_name, noise=True)]) == 2


def test_a_stepper_logs_the_same(scenario):
    stated = scenario([PI, GUARD.replace(latch=False)], disturbances=BRIEF, duration=10)
    stepper = bl.Stepper(stated)
    while not stepper.done:
        stepper.step()
    assert stepper.result().events == bl.simulate(stated).events


def test_events_show_in_files_plots_and_reports(scenario, tmp_path):
    run = bl.simulate(scenario([PI, GUARD.replace(when="y1 > 55", latch=False)], disturbances=BRIEF))
    run.save(tmp_path / "run.h5")
    assert bl.load_run(tmp_path / "run.h5").events == run.events
    text = "guard trips, as y1 > 55: u3 goes to 10"
    figure = run.plot()
    assert any(text in each.get_text() for axes in figure.axes for each in axes.texts)
    bl.write_report(run, tmp_path / "run.html")
    assert f"interlock: {text}".replace(">", "&gt;") in (tmp_path / "run.html").read_text("utf-8")


def test_the_linear_model_is_that_of_the_normal_path(lags):
    guarded, bare = (
        bl.Structure(blocks=x) for x in ([PI, GUARD.replace(when="y3 > 60")], [PI.replace(mv="u3")])
    )
    np.testing.assert_allclose(*(bl.design.linearise(lags, x).eigenvalues for x in (guarded, bare)))
    with pytest.raises(bl.SimulationError, match="trips at the steady state"):
        bl.design.linearise(lags, guarded.replace(blocks=[PI.replace(setpoint=65), guarded.blocks[1]]))


def test_it_is_never_removed_by_accident(lags, scenario):
    base = scenario([PI, GUARD], disturbances=BRIEF)

    def built(**settings):
        structures = base.structures | {
            "new": bl.Structure(base="main", loops=[PI.replace(mv="u3")], **settings)
        }
        return bl.simulate(base.replace(structure="new", structures=structures))

    with pytest.raises(bl.InputError, match="u3 has an interlock"):
        built()
    with pytest.raises(bl.InputError, match="u3 has an interlock"):
        bl.design.tune(lags, [("y4", "u3")], base.structures["main"])
    assert "guard" not in built(drop=["u3", "wish"]).columns


def test_harden_gives_the_loop_behind_it_another_sensor(lags):
    band = {"proportional_band": 100, "action": "reverse", "cv_span": (0, 100), "mv_span": (0, 100)}
    loop = bl.Loop(cv="y1", mv="wish", repeats_per_minute=20, **band)
    guard = GUARD.replace(output="u1", when="y3 > 90")
    campaign = bl.Campaign(
        plant=lags,
        structure="s",
        structures={"s": bl.Structure(loops=[loop], blocks=[guard])},
        scenarios=[{"name": "load", "duration": 200, "disturbances": [{"name": "d", "value": 10, "at": 20}]}],
        faults=[{"kind": "sensor_loss", "target": "y1", "value": 50}],
        seeds=1,
    )
    trial_set = TrialSet(campaign, "s")
    remnant = Remnant(trial_set, prepare(trial_set.faults[0].scenarios[0]).faults, StandIns())
    moved = remnant.structure((LoopLaw("y2", "wish", 1, 10),), ())
    blocks = resolve_structure(lags, "new", campaign.structures | {"new": moved})
    assert {block.identity for block in blocks} == {"wish from y2", "guard from Trip", "u1 under guard"}
    assert "wish" in remnant.handles and "u1" not in remnant.handles


def test_one_that_trips_at_the_operating_point_is_reported(scenario):
    run = bl.simulate(scenario([PI, GUARD.replace(when="d < 5")]))
    assert [event.kind for event in run.events[:2]] == ["warning", "interlock"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"value": 101}, "outside its range"),
        ({"name": "y1"}, "a signal of the plant"),
        ({"name": "a b"}, "one word"),
        ({"when": "yy > 1"}, "unknown signal"),
        ({"latch": False, "reset": "d < 1"}, "belongs to a latch"),
        ({"off_delay": 1}, "never resets"),
    ],
)
def test_bad_settings_are_refused(scenario, settings, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(scenario([PI, GUARD.replace(**settings)]))


@pytest.mark.parametrize(
    "between",
    [
        bl.Formula(output="m", formula="y1"),
        bl.Filter(output="m", of="y1", lag=1),
        bl.RateLimit(output="m", of="y1", rate=1),
    ],
)
def test_its_condition_sees_the_true_value_after_a_repair(scenario, between):
    guard = GUARD.replace(when="m > 65", if_lost="hold")
    loss = bl.Fault(kind="sensor_loss", target="y1", at=1, until=25)
    settings = {"manual": [bl.Manual(loop="u1", value=70, at=2)], "diagnosis_delay": 0, "switch_ramp": 10}
    run = bl.simulate(scenario([PI, between, guard], faults=[loss], **settings))
    assert logged(run) == [("interlock", 25)] and run["m"][250] == pytest.approx(run["y1"][250])
    assert "u3 goes to manual, and its interlock stays in force" in [event.text for event in run.events]


def test_a_changed_condition_trips_at_once_and_its_other_readers_do_not_step(scenario):
    def blocks(formula):
        readers = [GUARD.replace(when="m > 70"), bl.Formula(output="u2", formula="m")]
        return [PI, bl.Formula(output="m", formula=formula), *readers]

    switch = {"reconfigure": [bl.Reconfigure(at=5, to="new")], "switch_ramp": 10}
    run = bl.simulate(scenario(blocks("d + 50"), others={"new": blocks("d + 80")}, **switch))
    assert logged(run) == [("interlock", 5)] and run["m"][50] == pytest.approx(80)
    assert run["u2"][[50, 100, 150]] == pytest.approx([50, 65, 80])


@pytest.mark.parametrize("switch_at", [1, 2, 3])
def test_a_trip_is_not_bridged_downstream(scenario, switch_at):
    def blocks(formula):
        return [PI, GUARD.replace(output="p"), bl.Formula(output="u3", formula=formula)]

    switch = {"reconfigure": [bl.Reconfigure(at=switch_at, to="new")], "switch_ramp": 10}
    run = bl.simulate(scenario(blocks("p"), others={"new": blocks("2 * p")}, disturbances=BRIEF, **switch))
    assert run["u3"][10] == pytest.approx(50) and (run["u3"][10 * max(2, switch_at) :] == 20).all()


@pytest.fixture(scope="module")
def bypassed(lags):
    move = {"name": "move", "duration": 100, "setpoints": [{"signal": "y3", "value": 60, "at": 20}]}
    campaign = bl.Campaign(
        plant=lags,
        structure="main",
        structures={"main": bl.Structure(blocks=[PI, GUARD.replace(when="d > 15", on_delay=1)])},
        scenarios=[move],
        fault_scenarios=[move],
        fault_at=5,
        fault_requirements={"iae": {"y3": 400}},
        faults=[{"kind": "stuck", "target": "u3"}, {"kind": "sensor_loss", "target": "y3"}],
        spares=[{"name": "bypass", "of": "u3"}, {"name": "second", "of": "y3"}],
        seeds=1,
    )
    return bl.harden(campaign, fresh_seeds=1, workers=1)


def test_harden_keeps_the_interlock_of_a_stuck_valve(bypassed, scenario):
    moved = bypassed.structures["main-u3"]
    assert [loop.mv for loop in moved.loops] == ["bypass"]
    assert "No interlock acts on bypass" in moved.description
    stored = bl.Structure(**moved.to_dict())
    plan = {"structures": bypassed.structures | {"new": stored}, "structure": "new"}
    run = bl.simulate(
        scenario([], disturbances=[BRIEF[0].replace(value=20)], spares=bypassed.spares).replace(**plan)
    )
    assert logged(run) == [("interlock", 3)] and run["u3"][[0, -1]].tolist() == [50, 10]


@pytest.mark.parametrize(
    "past", [bl.DeadTime(output="old", of="m", time=3), bl.Filter(output="old", of="m", lag=10)]
)
@pytest.mark.parametrize("loss", [{"at": 2.3}, {"at": 1, "until": 2.3}])
def test_a_rate_of_rise_trips_alike_when_one_voted_sensor_goes_or_returns(scenario, past, loss):
    vote = bl.Selector(output="m", pick="median", of=["y1", "b", "c"])
    healthy = scenario(
        [PI, vote, past, GUARD.replace(when="m - old > 10")],
        spares=[bl.Spare(name=name, of="y1") for name in "bc"],
        manual=[bl.Manual(loop="u1", value=90, at=2)],
        diagnosis_delay=0,
    )
    expected = bl.simulate(healthy)
    run = bl.simulate(healthy.replace(faults=[bl.Fault(kind="sensor_loss", target="c", **loss)]))
    assert logged(run) == logged(expected) and logged(run)[0][1] > 2.3
    np.testing.assert_allclose(run["old"], expected["old"], rtol=1e-12)


def test_a_fault_that_leaves_it_tripped_is_not_covered_until_it_reads_a_spare(lags):
    campaign = bl.Campaign(
        plant=lags,
        structure="main",
        structures={"main": bl.Structure(blocks=[PI, GUARD.replace(when="abs(y1 - 50) > 40")])},
        scenarios=[{"name": "rest", "duration": 50}],
        faults=[{"kind": "sensor_loss", "target": "y1"}],
        spares=[{"name": "second", "of": "y1"}],
        seeds=1,
    )
    [fault] = bl.validate(campaign).candidates[0].faults
    assert not fault.covered and "ends with an interlock tripped" in fault.trials[0].problem
    allowed = campaign.replace(fault_requirements={"allow_interlocks": True})
    assert bl.validate(allowed).candidates[0].faults[0].covered

    plan = bl.harden(campaign, fresh_seeds=1, workers=1)
    [guard] = plan.structures[plan.reconfigure[0].to].blocks
    assert plan.evidence.faults[0].covered and "second" in guard.when and "y1" not in guard.when
    assert all("second" in x.new_hardware for x in plan.evidence.attempts if x.error is not None)


def test_one_that_resets_by_itself_may_trip_before_the_diagnosis(lags):
    campaign = bl.Campaign(
        plant=lags,
        structure="main",
        structures={"main": bl.Structure(blocks=[PI, GUARD.replace(when="y1 < 10", latch=False)])},
        fault_scenarios=[{"name": "rest", "duration": 100}],
        faults=[{"kind": "sensor_loss", "target": "y1", "value": 0}],
        spares=[{"name": "second", "of": "y1"}],
        product=[],
    )
    assert bl.harden(campaign, fresh_seeds=1, workers=1).faults[0].covered


def test_a_lost_sensor_does_not_borrow_the_unguarded_bypass_of_a_stuck_valve(bypassed, lags):
    blocks = resolve_structure(with_spares(lags, bypassed.spares), "main-y3", bypassed.structures)
    assert {block.identity for block in blocks} == {"wish from second", "guard from Trip", "u3 under guard"}


def test_the_log_of_a_trip_does_not_read_like_a_bypass(scenario):
    run = bl.simulate(scenario([PI, GUARD.replace(latch=False)], disturbances=BRIEF))
    assert [event.text for event in run.events if event.target == "u3"] == [
        "guard trips, as d > 5: u3 goes to 10",
        "u3 goes to manual, and its interlock stays in force",
        "guard is reset, and releases u3",
        "u3 goes to automatic",
    ]
