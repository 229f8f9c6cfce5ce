import json

import pytest

import bumpless as bl
from bumpless.cli.app import main

LOAD = {"name": "load", "duration": 200, "disturbances": [{"name": "d", "at": 60, "value": 30}]}
FAULTS = [{"kind": "stuck", "target": "u1"}, {"kind": "sensor_loss", "target": "y1"}]


@pytest.fixture(scope="module")
def vessel():
    """y1' = (u1 + u2 + d − 50 − y1)/10 trips above 70. y2 follows y1, and y3 nothing that matters."""
    plant = bl.PlantBuilder("vessel", time_unit="s")
    u1, u2, u3 = (plant.input(f"u{n}", 50, "%", limits=(0, 100), scale=10) for n in (1, 2, 3))
    load = plant.disturbance("d", 0, "%", scale=10)
    x1, x2, x3 = (plant.state(f"x{n}", 50, "%") for n in (1, 2, 3))
    plant.derivative(x1, (plant.delayed(u1, 1) + u2 + load - 50 - x1) / 10)
    plant.derivative(x2, (x1 - x2) / 2)
    plant.derivative(x3, (u3 - x3) / 5)
    first, *_ = (plant.output(f"y{n}", x, "%", noise=0.1, scale=5) for n, x in enumerate((x1, x2, x3), 1))
    plant.limit(first, "overflow", high=70)
    plant.total("throughput", first, "% s")
    return bl.add_plant(
        plant.build(bl.Defaults(period=0.5, diagnosis_delay=5, switch_ramp=10), key_signals=["y1"])
    )


@pytest.fixture(scope="module")
def campaign(vessel):
    loops = {"good": (2, 10), "weak": (0.6, None), "idle": (0.01, None), "wild": (-3, None)}
    structures = {
        name: bl.Structure(loops=[bl.Loop(cv="y1", mv="u1", kc=kc, ti=ti)])
        for name, (kc, ti) in loops.items()
    }
    structures["spare"] = bl.Structure(loops=[bl.Loop(cv="y1", mv="u2", kc=2, ti=10)])
    return bl.Campaign(
        plant="vessel", structures=structures, scenarios=[LOAD], fault_scenarios=[LOAD], structure="good"
    )


def test_verdicts_come_with_reasons_and_replays(campaign):
    good, weak, idle, wild = bl.validate(
        campaign.replace(candidates=["good", "weak", "idle", "wild"])
    ).candidates
    assert (good.verdict, good.reasons, good.coverage) == ("pass", (), 0)
    assert [fault.fault for fault in good.faults] == ["u1 stuck", "y1 lost"]
    # A proportional loop leaves 30/(1 + 0.6) of the 20 that there is room for.
    assert weak.verdict == "pass" and "thin margin in load" in weak.reasons[0]
    assert weak.scenarios[0].margin == pytest.approx(1 - 30 / 1.6 / 20, abs=0.005)
    assert idle.verdict == "fail" and "after d, on overflow: y1 above 70" in idle.reasons[0]
    assert f"trips at {bl.simulate(idle.scenarios[0].replay).trip.time:.3g} s" in idle.reasons[0]
    assert wild.verdict == "fail" and wild.stability[0].growth_rate > 0 and wild.stability[1].stable


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"requirements": {"margin": {"y1": 19}}}, "the margin must be 19"),
        ({"requirements": {"iae": {"y2": 100}}}, "the IAE of y2 is 1"),  # ∫e dt = 30·ti/kc = 150, and noise
        ({"requirements": {"totals": {"Throughput": 1e4}}}, "throughput is 1.01"),
        (
            {
                "requirements": {"saturation": "10 %"},
                "scenarios": [LOAD | {"disturbances": [{"name": "d", "value": 55}]}],
            },
            "u1 is saturated",
        ),
        ({"coverage": "100 %"}, "does not cover u1 stuck, y1 lost"),
    ],
)
def test_each_requirement_can_fail_a_candidate(campaign, changes, reason):
    [verdict] = bl.validate(campaign.replace(**changes)).candidates
    assert verdict.verdict == "fail" and reason in verdict.reasons[0]


def test_faults_and_pairs_run_with_and_without_the_rules(campaign):
    faults = [*FAULTS, {"kind": "bias", "target": "y3", "value": 1}]
    ruled = campaign.replace(faults=faults, pairs=True, reconfigure=[bl.Reconfigure(when="u1", to="spare")])
    found = {
        f.fault: (f.covered, f.structure, len(f.reconfigured))
        for f in bl.validate(ruled).candidates[0].faults
    }
    assert found == {
        "u1 stuck": (True, "spare", 1),
        "y1 lost": (False, "good", 0),
        "y3 bias 1": (True, "good", 0),
        "u1 stuck + y1 lost": (False, "spare", 1),
        "u1 stuck + y3 bias 1": (True, "spare", 1),
        "y1 lost + y3 bias 1": (False, "good", 0),
    }


def test_a_plant_without_a_campaign_gets_steps_in_its_disturbances_and_set_points(campaign):
    [verdict] = bl.validate(campaign.replace(scenarios=None, fault_scenarios=None)).candidates
    assert {trial.name: trial.passed for trial in verdict.scenarios} == dict.fromkeys(
        ["d", "y1.sp", "d down", "y1.sp down"], 3
    )


def test_tuning_gains_margin_and_then_iae(campaign):
    tuning = bl.tune_by_simulation(campaign.replace(structure="weak", seeds=1), generations=4)
    assert tuning.before[0].margin < 0.1 and tuning.after[0].margin >= 0.3
    assert tuning.after[0].iae["y1"] < tuning.before[0].iae["y1"] / 2
    assert tuning.structure.loops[0].ti is None


@pytest.fixture(scope="module")
def hardened(campaign):
    faults = [*FAULTS, {"kind": "effectiveness", "target": "u1", "value": 0.9}]
    faults += [{"kind": "stuck", "target": "u3"}, {"kind": "stuck", "target": ["u1", "u2"]}]
    return bl.harden(campaign.replace(faults=faults), fresh_seeds=20, spares="none")


def test_harden_finds_the_spare_valve_and_the_spare_sensor_and_admits_the_rest(hardened):
    chosen = {a.parts: (a.pairs, a.cost) for a in hardened.evidence.attempts if a.structure}
    assert chosen == {("u1",): ((("y1", "u2"),), 10), ("y1",): ((("y2", "u1"),), 10)}
    assert [(fault.covered, fault.structure) for fault in hardened.faults[:4]] == [
        (True, "good-u1"),
        (True, "good-y1"),
        (True, "good-u1"),
        (True, "good"),
    ]
    assert not hardened.faults[4].covered and hardened.faults[4].note and hardened.evidence.complete
    assert hardened.faults[0].reconfigured[0].runs == 20 and hardened.faults[0].drawn.runs == 3 * 20


def test_a_saved_plan_loads_whole_and_rescues_a_scenario_that_includes_it(hardened, tmp_path):
    hardened.save(tmp_path / "plan.toml")
    assert bl.load_plan(tmp_path / "plan.toml") == hardened
    doomed = hardened.faults[0].unreconfigured[0].replay.replace(seed=99)
    assert bl.simulate(doomed).outcome == "tripped"
    assert bl.simulate(doomed.replace(include=[str(tmp_path / "plan.toml")])).outcome == "completed"
    assert bl.simulate(hardened.apply_to(doomed)).outcome == "completed"


def test_an_interrupted_or_timed_out_search_keeps_what_it_has(campaign):
    def interrupt(plan):
        raise KeyboardInterrupt

    stopped = bl.harden(campaign, fresh_seeds=8, workers=1, on_update=interrupt)
    assert [fault.covered for fault in stopped.faults] == [True, False] and len(stopped.reconfigure) == 1
    assert stopped.evidence.interrupted and "stopped" in stopped.faults[1].note
    hurried = bl.harden(campaign, budget=0)
    assert not hurried.evidence.complete and not hurried.reconfigure


def test_the_commands(campaign, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text(campaign.replace(faults=FAULTS[:1], seeds=1).to_toml())

    def as_json(*arguments, status=0):
        assert main([*arguments, "--json"]) == status
        return json.loads(capsys.readouterr().out)

    [fault] = as_json("harden", "c.toml", "-o", "plan.toml", "--fresh-seeds", "8")["faults"]
    assert (fault["fault"], fault["covered"], fault["structure"]) == ("u1 stuck", True, "good-u1")
    arguments = [
        "validate",
        "c.toml",
        "good",
        "idle",
        "--include",
        "plan.toml",
        "--replays",
        "failed",
        "-o",
        "v.json",
    ]
    good, idle = as_json(*arguments, status=1)["candidates"]
    assert (good["verdict"], good["coverage"], idle["verdict"]) == ("pass", 1, "fail")
    assert as_json("run", "failed/idle-load.toml")["outcome"] == "tripped"
    assert bl.load_validation("v.json").candidates[1].reasons == tuple(idle["reasons"])
    assert (
        as_json("tune", "c.toml", "--structure", "weak", "--generations", "1", "-o", "t.toml")["name"]
        == "weak-tuned"
    )
    assert main(["validate", "c.toml", "weak-tuned", "--include", "t.toml"]) == 0
    assert "weak-tuned passes" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"candidates": ["god"]}, 'did you mean "good"'),
        ({"structure": None}, "no structure is named"),
        ({"coverage": 90}, 'write a percentage as "90 %"'),
        ({"requirements": {"margin": {"y2": 1}}}, "signal with a trip limit"),
        ({"faults": [{"kind": "stuck", "target": "u9"}]}, 'unknown input or output "u9"'),
        ({"faults": [{"kind": "stuck", "target": "u1", "scenarios": "lod"}]}, 'did you mean "load"'),
        ({"faults": FAULTS * 2}, "two faults are called"),
        ({"fault_at": 500}, "after the end"),
        ({"scenarios": [LOAD, LOAD]}, "same name"),
        ({"scenarios": [{"name": "x", "duraton": 1}]}, 'did you mean "duration"'),
        ({"seeds": 10**6}, "seeds"),
    ],
)
def test_a_wrong_campaign_is_refused(campaign, changes, message):
    with pytest.raises(bl.InputError, match=message):
        bl.validate(campaign.replace(**changes))


def test_tennessee_eastmans_nominal_structures():
    campaign = bl.Campaign(plant="te", candidates=["NC1", "NC2", "NC3", "NC4", "NC5"], faults=[], seeds=1)
    verdicts = {
        each.name: (each.verdict, " ".join(each.reasons)) for each in bl.validate(campaign).candidates
    }
    for name, disturbance in (("NC1", "idv1"), ("NC3", "idv2"), ("NC4", "idv1")):
        assert (
            verdicts[name][0] == "fail" and f"after {disturbance}, on reactor pressure" in verdicts[name][1]
        )
    for name in ("NC2", "NC5"):
        assert (
            verdicts[name][0] == "pass" and "thin margin in scenario5: reactor pressure" in verdicts[name][1]
        )
