import pickle

import casadi as ca
import numpy as np
import pytest

import bumpless as bl

BYPASS, SECOND, THIRD = (bl.Spare(name=a, of=b) for a, b in (("b", "u3"), ("y3b", "y3"), ("y3c", "side")))
SIDE = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)


def build_line(lag=2.0, follows=True):
    """A valve from 10 to 90 that lags, one behind a dead time and a root, and a lag after each."""
    plant = bl.PlantBuilder("line", time_unit="s")
    stem, x, z = plant.state("stem", 40, "%"), plant.state("x", 40, "%"), plant.state("z", 4, "1")
    u = plant.input("u", 40, "%", limits=(10, 90), position=stem)
    v = plant.input("v", 16, "%", limits=(0, 100))
    plant.derivative(stem, ((u if follows else x) - stem) / lag)
    plant.derivative(x, (stem - x) / 5)
    late = plant.delayed(v, 1.25)
    plant.derivative(z, plant.root("r", lambda r: r * ca.fabs(r) - late, 4) - z)
    plant.limit(plant.output("flow", stem, "%", noise=0.01), "flood", high=200)
    plant.output("y", x, "%")
    plant.output("w", z, "1")
    return plant.build(bl.Defaults(period=0.5))


@pytest.fixture(scope="module")
def on_line():
    spares = [bl.Spare(name="ub", of="u"), bl.Spare(name="vb", of="v"), bl.Spare(name="uc", of="u")]
    base = bl.Scenario(plant=build_line(), duration=30, spares=spares, noise=False)
    return lambda moves, **rest: base.replace(
        manual=[bl.Manual(loop=tag, value=value) for tag, value in moves.items()], **rest
    )


def assert_same_but_for_spares(scenario, spares):
    bare, fitted = (bl.simulate(scenario.replace(spares=each)) for each in ([], spares))
    for name, values in bare.columns.items():
        np.testing.assert_array_equal(fitted.columns[name], values, err_msg=name)
    assert fitted.events == bare.events
    assert all(spare.name in fitted.columns for spare in spares)


def spares_of_all(plant):
    parts = [*plant.inputs, *(output for output in plant.outputs if not output.derived)]
    return [bl.Spare(name=f"{part.tag}_b", of=part.tag) for part in parts]


@pytest.mark.parametrize("name", ["S4", "wood-berry-load"])
def test_unused_spares_change_no_bit_of_a_built_in_plant(name):
    scenario = bl.load_scenario(name)
    if name == "S4":
        scenario = scenario.replace(duration="12 h", disturbances=[{"name": "idv14"}])
    assert_same_but_for_spares(scenario, spares_of_all(bl.load_plant(scenario.plant)))


def test_unused_spares_change_no_bit_under_error_control_or_chance(on_line):
    scenario = on_line(
        {"u": 90, "v": 100},
        noise=True,
        faults=[{"kind": "bias", "target": "y", "value": 1, "at": at} for at in range(1, 6)],
        diagnosers=[{"kind": "ideal", "wrong": 1, "false_alarm_every": 5}],
    )
    assert_same_but_for_spares(scenario, spares_of_all(scenario.plant))


def test_openings_add_through_lags_dead_times_and_roots(on_line):
    run = bl.simulate(on_line({"ub": 15, "uc": 5, "vb": 20}))
    t = run.time
    exact = {
        "u.position": 40 + 0 * t,
        "ub.position": 15 * (1 - np.exp(-t / 2)),
        "flow": 60 - 20 * np.exp(-t / 2),
        "y": 60 - 20 * (5 * np.exp(-t / 5) - 2 * np.exp(-t / 2)) / 3,
        "w": 6 - 2 * np.exp(-np.maximum(t - 1.25, 0)),
    }
    for name, values in exact.items():
        np.testing.assert_allclose(run[name], values, atol=1e-4, err_msg=name)  # the integrator's tolerance


def test_a_line_carries_no_more_than_its_open_valve(on_line):
    run = bl.simulate(on_line({"ub": 80, "vb": 100}))
    np.testing.assert_allclose(run["flow"], 90 - 50 * np.exp(-run.time / 2), atol=1e-4)
    assert (run["ub.position"][-1], run["w"][-1]) == pytest.approx((80, 10), abs=1e-4)
    with pytest.raises(bl.InputError, match="its range is 0…80"):
        bl.simulate(on_line({"ub": 81}))


def test_diagnosers_allow_for_an_open_bypass(on_line):
    def blamed(kind, *faults, opening=20):
        diagnoser = {"kind": kind} | ({"targets": "u", "flow": "flow"} if kind == "valve" else {})
        run = bl.simulate(on_line({"ub": opening}, diagnosers=[diagnoser], faults=faults))
        return [event.target for event in run.events if "diagnos" in event.kind or "alarm" in event.kind]

    assert blamed("valve") == blamed("valve", opening=80) == blamed("position", opening=80) == []
    assert blamed("valve", {"kind": "stuck", "target": "u", "value": 20}) == ["u"]
    assert blamed("position", {"kind": "stuck", "target": "ub"}) == ["ub"]


def test_a_transmitter_has_its_own_noise_and_faults(on_lags):
    spares = [SECOND, bl.Spare(name="y4b", of="y4")]
    faults = [{"kind": "bias", "target": "y3b", "value": 5}]
    run = bl.simulate(on_lags(spares=spares, noise=True, faults=faults, duration=1000))
    for first, second, bias, deviation, step in (("y3", "y3b", 5, 0.3, 1), ("y4", "y4b", 0, 0.5, 20)):
        a, b = run[first][step::step] - 50, run[second][step::step] - 50 - bias
        bound = 4 / np.sqrt(len(a))  # four standard errors
        assert max(abs(b.mean()) / deviation, abs(b.std() / deviation - 1)) < bound
        assert abs(np.corrcoef(a, b)[0, 1]) < bound
    np.testing.assert_array_equal(np.diff(run["y4b"]) != 0, np.diff(run["y4"]) != 0)


@pytest.fixture(scope="module")
def rescue(on_lags):
    """The valve sticks too far shut, and then the transmitter is lost."""
    return on_lags(
        [SIDE],
        others={"bypassed": [SIDE.replace(mv="b")], "both": [SIDE.replace(cv="y3b", mv="b")]},
        spares=[BYPASS, SECOND],
        setpoints=[bl.SetPoint(signal="y3", value=60)],
        faults=[
            {"kind": "stuck", "target": "u3", "value": 35, "at": 20},
            {"kind": "sensor_loss", "target": "y3", "value": 59, "at": 100},
        ],
        reconfigure=[{"when": "u3", "to": "bypassed"}, {"when": ["u3", "y3"], "to": "both"}],
        duration=250,
    )


def test_spares_take_over_and_keep_the_set_point(rescue):
    run = bl.simulate(rescue)
    assert (run["y3.true"][-1], run["b"][-1]) == pytest.approx((60, 25), abs=1e-3)
    stepper = bl.Stepper(rescue.replace(setpoints=[]))
    for _ in range(2490):
        stepper.step({"y3.sp": 60})
    assert stepper.readings["y3b"] == pytest.approx(60, abs=1e-3)


def test_a_run_replays_plots_and_reports(rescue, tmp_path):
    fitted = bl.with_spares(rescue.plant, rescue.spares)
    run = bl.simulate(rescue.replace(plant=pickle.loads(pickle.dumps(fitted)), spares=[]))
    run.save(tmp_path / "run.h5")
    stored = bl.load_run(tmp_path / "run.h5")
    again = bl.simulate(stored.scenario | {"plant": rescue.plant})
    np.testing.assert_array_equal(again["b"], stored["b"])
    bl.write_report(stored, tmp_path / "run.html", plant=rescue.plant)
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert "b, bypass of u3" in page
    assert "left out" not in page


def test_a_study_draws_their_faults_and_joins_what_its_cases_include(on_lags, tmp_path):
    files = [tmp_path / "valve.toml", tmp_path / "sensor.toml"]
    for file, spare in zip(files, (BYPASS, THIRD), strict=True):
        file.write_text(f'[[spares]]\nname = "{spare.name}"\nof = "{spare.of}"\n')
    study = bl.Study(
        on_lags([SIDE.replace(cv="y3b")], spares=[SECOND], noise=True, duration=20),
        runs=4,
        include={"each": [str(file) for file in files]},
        faults=[{"kind": "bias", "target": {"choice": ["y3", "y3b"]}, "value": 3}],
        trajectories="all",
    )
    bl.run_study(study, tmp_path / "study.h5", workers=1)
    result = bl.load_study_result(tmp_path / "study.h5")
    for row in (0, 7):
        run = bl.replay(result, row, plant=study.settings.plant)
        assert not [event for event in run.events if event.kind == "warning"]
        assert {"b", "y3b", "y3c"} <= run.columns.keys()
    assert {"b", "y3b", "y3c"} <= set(bl.make_dataset(study, workers=1).columns)
    with pytest.raises(bl.InputError, match="hold for the whole study"):
        study.replace(spares=[{"name": "s", "of": {"each": ["y1", "y2"]}}])


def test_a_campaign_tries_their_faults_and_its_plan_carries_them(on_lags, lags, tmp_path):
    step = [{"name": "step", "duration": 200, "setpoints": [{"signal": "y3", "value": 60, "at": 40}]}]
    campaign = bl.Campaign(
        plant=lags,
        structure="main",
        structures={"main": bl.Structure(loops=[SIDE])},
        spares=[BYPASS, SECOND],
        scenarios=step,
        fault_scenarios=step,
        fault_requirements={"iae": {"y3": 300}},
        noise=False,
        seeds=1,
    )
    [verdict] = bl.validate(campaign, workers=1).candidates
    covered = {fault.parts[0]: fault.covered for fault in verdict.faults}
    assert covered == {"u3": False, "b": True, "y3": False, "y3b": True}

    plan = bl.harden(campaign.replace(faults=[{"kind": "stuck", "target": "u3"}]), fresh_seeds=2, workers=1)
    assert plan.faults[0].covered
    plan.save(tmp_path / "plan.toml")
    bl.write_report(bl.load_plan(tmp_path / "plan.toml"), tmp_path / "plan.html", plant=lags)
    assert "left out" not in (tmp_path / "plan.html").read_text(encoding="utf-8")
    stuck = on_lags([SIDE], faults=[{"kind": "stuck", "target": "u3", "value": 40}], duration=200)
    for scenario in (plan.apply_to(stuck), stuck.replace(include=str(tmp_path / "plan.toml"))):
        assert bl.simulate(scenario)["b"][-1] == pytest.approx(10, abs=0.01)


def test_linear_models_give_a_spare_the_gains_of_its_original(on_line):
    plant = bl.with_spares(build_line(), [*on_line({}).spares, {"name": "wb", "of": "w"}])
    gains = bl.design.plant_gains(plant, outputs=["y", "w", "wb"], inputs=["u", "ub", "v", "vb"])
    np.testing.assert_allclose(gains.G, [[1, 1, 0, 0], [0, 0, 1 / 8, 1 / 8], [0, 0, 1 / 8, 1 / 8]], atol=1e-9)


@pytest.mark.parametrize(
    ("spares", "message"),
    [
        ([("a b", "y1")], "cannot be a tag"),
        ([("Side", "y1")], "taken by y3"),
        ([("s", "y1"), ("S", "y2")], "taken by s, a spare of y1"),
        ([("s", "y1"), ("t", "s")], 'write of = "y1"'),
        ([("s", "ratio")], "give spares to y1 and y2"),
        ([("s", "d")], "one of the plant's disturbances"),
        ([("s", "outr")], 'the spare "s": .*outer'),
        ([(f"s{n}", "y1") for n in range(201)], "200 spares"),
    ],
)
def test_bad_spares_are_refused(on_lags, spares, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(on_lags(spares=[{"name": name, "of": of} for name, of in spares]))


def test_a_position_that_is_no_lag_is_refused():
    with pytest.raises(bl.InputError, match="without position"):
        bl.with_spares(build_line(follows=False), [bl.Spare(name="b", of="u")])


def test_a_plant_file_with_a_delayed_formula_takes_a_bypass_and_replays_without_its_file(tmp_path):
    file = tmp_path / "pipe.toml"
    file.write_text(
        'name = "pipe"\ntime_unit = "s"\nperiod = 0.5\n'
        'inputs.u = { value = 2, unit = "1", limits = [0, 10] }\n'
        'states.x = { value = 4, unit = "1", rate = "delay(u * u, 1.3) - x" }\n'
        'outputs.y = { of = "x", unit = "1" }\n'
    )
    keys = {"spares": [{"name": "b", "of": "u"}], "manual": [{"loop": "b", "value": 1}], "start": "steady"}
    bl.simulate(bl.Scenario(plant=str(file), duration=10, **keys)).save(tmp_path / "run.h5")
    file.unlink()
    run = bl.simulate(bl.load_run(tmp_path / "run.h5").scenario)
    np.testing.assert_allclose(run["y"], 9 - 5 * np.exp(-np.maximum(run.time - 1.3, 0)), atol=1e-4)
