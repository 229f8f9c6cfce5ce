"""Each run of a campaign gets its own draws, and its verdicts follow closed forms."""

import pickle

import numpy as np
import pytest
from scipy import stats

import bumpless as bl
from bumpless.commissioning.trial_set import TrialSet, with_defaults


def uniform(low, high):
    return {"uniform": [low, high]}


@pytest.fixture(scope="module")
def lag():
    """It rests at y = k·u + d, and trips above 2."""
    plant = bl.PlantBuilder("lag", time_unit="s")
    u, d, k = (
        plant.input("u", 1, "1", limits=(0, 4)),
        plant.disturbance("d", 0, "1"),
        plant.parameter("k", 1, "1"),
    )
    x = plant.state("x", 1, "1")
    plant.derivative(x, k * u + d - x)
    plant.limit(plant.output("y", x, "1"), "too high", high=2)
    return plant.build(bl.Defaults(period=0.1))


STRUCTURES = {
    name: bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=kc, ti=1)]) for name, kc in (("a", 1), ("b", 0.5))
}
STILL = {"name": "still", "duration": 40}
UPSET = {
    "name": "upset",
    "duration": 40,
    "initial": {"x": uniform(0.9, 1.1)},
    "disturbances": [{"name": "d", "at": uniform(5, "0.1 min"), "value": {"normal": [0.1, 0.01]}}],
    "setpoints": [
        bl.SetPoint(signal="y", value=1),
        {"signal": "y", "at": 9, "change": uniform("1 %", "3 %")},
    ],
}
STUCK = {"kind": "stuck", "target": "u", "value": uniform(1, 3)}
EVERYWHERE = {
    "scenarios": [UPSET],
    "fault_scenarios": [UPSET],
    "faults": [STUCK, {"kind": "stuck", "target": "u", "value": 2}, {"kind": "sensor_loss", "target": "y"}],
    "fault_at": uniform(1, 3),
    "diagnosis_delay": {"choice": ["4 s", 1, 2]},
    "parameters": {"k": {"log_uniform": (0.5, 2)}},
}


def campaign(plant, **keys):
    usual = {
        "structure": "a",
        "structures": STRUCTURES,
        "scenarios": [],
        "fault_scenarios": [STILL],
        "faults": [],
    }
    return bl.Campaign(plant=plant, **usual | keys)


def trials_of(plant, structure="a", **keys):
    return TrialSet(with_defaults(campaign(plant, **keys)), structure)


def values(scenario):
    return {
        "position": scenario.faults[0].value,
        "fault_at": scenario.faults[0].at,
        "k": scenario.parameters["k"],
        "delay": scenario.diagnosis_delay,
        "x": scenario.initial["x"],
        "d": scenario.disturbances[0].value,
        "at": scenario.disturbances[0].at,
        "change": float(scenario.setpoints[1].change.removesuffix("%")),
    }


def test_scenarios_hold_the_medians_and_runs_follow_the_distributions(lag):
    trials = trials_of(lag, **EVERYWHERE)
    [scenario] = trials.faults[0].scenarios
    truth = {
        "position": stats.uniform(1, 2),
        "fault_at": stats.uniform(1, 2),
        "k": stats.loguniform(0.5, 2),
        "x": stats.uniform(0.9, 0.2),
        "d": stats.norm(0.1, 0.01),
        "at": stats.uniform(5, 1),
        "change": stats.uniform(1, 2),
    }
    assert values(scenario) == pytest.approx({key: x.median() for key, x in truth.items()} | {"delay": 2})
    runs = [values(trials.drawn(scenario, run)) for run in range(10**9, 10**9 + 300)]
    assert {run["delay"] for run in runs} == {"4 s", 1, 2}
    columns = [[run[key] for run in runs] for key in truth]
    for column, distribution in zip(columns, truth.values(), strict=True):
        assert stats.kstest(column, distribution.cdf).pvalue > 0.001
    assert abs(np.corrcoef(columns) - np.eye(len(truth))).max() < 4 / np.sqrt(len(runs))


def test_a_draw_depends_on_the_seed_the_run_and_its_place_alone(lag):
    def drawn(case=0, run=7, **keys):
        trials = trials_of(lag, **EVERYWHERE | keys)
        return values(trials.drawn(trials.faults[case].scenarios[0], run))

    first = drawn()
    assert drawn(structure="b") == drawn(faults=[STUCK], scenarios=[]) == first
    assert drawn(case=1) == first | {"position": 2}  # which is also the other fault's median
    for other in (drawn(run=8), drawn(seed=2)):
        assert all(other[key] != first[key] for key in first.keys() - {"delay"})
    study = bl.run_study(bl.Study(plant=lag, duration=1, runs=8, faults=[STUCK]), workers=1)
    assert study.to_pandas()["faults.1.value"][7] == first["position"]


def test_draws_follow_a_changed_copy_but_what_was_changed_stays(lag):
    trials = trials_of(lag, **EVERYWHERE)
    [scenario] = trials.faults[0].scenarios
    whole = trials.drawn(scenario, 3)
    for changes in (
        {"reconfigure": [{"when": ["u"], "to": "b"}], "spares": [{"of": "y", "name": "y2"}]},
        {"name": "other", "disturbances": [{"name": "d", "value": 0.1}], "setpoints": [], "initial": {}},
        {"parameters": {"k": 1.5}, "diagnosis_delay": 9},
    ):
        copy = pickle.loads(pickle.dumps(scenario.replace(**changes))).replace(plant=lag)
        assert trials.drawn(copy, 3) == whole.replace(**changes)
    pinned = scenario.replace(faults=[scenario.faults[0].replace(value=2)])
    assert trials.drawn(pinned, 3).faults == (whole.faults[0].replace(value=2),)


def test_the_runs_that_trip_are_those_with_the_valve_stuck_above_the_limit(lag):
    keys = {"faults": [STUCK], "seeds": 24}
    trials = trials_of(lag, **keys)
    positions = [trials.drawn(trials.faults[0].scenarios[0], run).faults[0].value for run in range(24)]
    [verdict] = bl.validate(campaign(lag, **keys)).candidates
    [trial] = verdict.faults[0].trials
    assert 0 < trial.passed == sum(position < 2 for position in positions) < 24
    assert trial.replay.faults[0].value == pytest.approx(max(positions), abs=0.1)  # trips fall on instants
    assert bl.simulate(trial.replay).outcome == "tripped"
    assert not any("hardly" in text for text in verdict.warnings)


def test_an_instability_at_one_end_of_a_range_is_found_although_no_run_shows_it(lag):
    """Sampled, proportional control of the lag is unstable above a loop gain of coth(0.05) = 20.02."""
    proportional = {"a": bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=10)])}
    late = {"kind": "gain", "target": "y", "at": 40}  # at the last instant, so that the runs are all alike
    for highest, covered in ((1.95, True), (2.2, False)):
        keys = {"structures": proportional, "faults": [late | {"value": uniform(1, highest)}], "seeds": 24}
        [fault] = bl.validate(campaign(lag, **keys)).candidates[0].faults
        assert fault.covered == covered
    assert fault.trials[0].problem.startswith("is unstable")
    assert fault.trials[0].replay.faults[0].value > 2.002


def test_tuning_uses_the_draws_and_warns_of_few_seeds(lag):
    keys = EVERYWHERE | {
        "faults": [{"kind": "bias", "target": "y", "value": uniform(0, 0.1)}],
        "parameters": {},
    }
    with pytest.warns(UserWarning, match="with seeds = 2 the draws are hardly sampled"):
        tuning = bl.tune_by_simulation(campaign(lag, **keys, seeds=2), generations=1)
    assert [trial.name for trial in tuning.after] == ["upset", "y bias 0 to 0.1, upset"]
    assert all(trial.replay.initial["x"] != 1 for trial in (*tuning.before, *tuning.after))


def test_a_name_says_the_range(lag):
    faults = [
        {"kind": "stuck", "target": "u", "offset": uniform("-50 %", "+20 %")},
        {"kind": "bias", "target": "y", "value": {"normal": [0.2, 0.1]}},
        {"kind": "stick_slip", "target": "u", "value": 0.5, "jump": {"choice": [0.3, 0.1]}},
    ]
    names = ["u stuck at 0.5 to 1.2", "y bias 0.2 ± 0.1", "u stick_slip 0.5 with jump 0.1 to 0.3"]
    assert [case.name for case in trials_of(lag, faults=faults).faults] == names


def test_files_and_reports_keep_the_draws(tmp_path):
    (tmp_path / "feed.csv").write_text("time,F1\n0,10\n5,10.2\n")
    (tmp_path / "first.toml").write_text(
        """
        plant = "evaporator"
        structure = "newell-lee"
        seeds = 2
        fault_scenarios = []
        faults = []
        parameters = { UA2 = { Uniform = [6.5, 7] } }
        [[scenarios]]
        name = "feed"
        duration = "20 min"
        disturbances = [{ name = "F1", series = "feed.csv", At = { choice = { soon = 1, late = "5 min" } } }]
        """
    )
    first = bl.load_campaign(tmp_path / "first.toml")
    (tmp_path / "feed.csv").unlink()
    (tmp_path / "second.toml").write_text(first.replace(seed=1).to_toml())
    assert bl.load_campaign(tmp_path / "second.toml") == first
    validation = bl.validate(first)
    assert any("hardly sampled" in text for text in validation.candidates[0].warnings)
    validation.save(tmp_path / "stored.json")
    stored = bl.load_validation(tmp_path / "stored.json")
    assert stored == validation
    assert stored.campaign.scenarios[0].disturbances[0]["at"] == {"choice": {"soon": 1, "late": "5 min"}}
    bl.write_report(stored, tmp_path / "report.html")
    assert "UA2 is drawn" in (tmp_path / "report.html").read_text(encoding="utf-8")


def upset(**keys):
    return {"scenarios": [STILL | {"disturbances": [{"name": "d", "value": 0.1} | keys]}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fault_at": {"each": [1, 2]}}, "fault_at: a campaign has no sweeps"),
        ({"mode": {"each": ["base"]}}, "mode: a campaign has no sweeps"),
        (upset(at={"choice": [1, {"each": [2]}]}), "at: a campaign has no sweeps"),
        ({"faults": [STUCK | {"target": {"choice": ["u"]}}]}, "faults.1.target cannot be drawn"),
        ({"faults": {"choice": [[STUCK]]}}, "faults cannot be drawn"),
        ({"scenarios": [STILL | {"duration": uniform(1, 2)}]}, "scenarios.1.duration cannot be drawn"),
        ({"fault_at": {"unifrom": [1, 2]}}, "uniform"),
        ({"fault_at": {"low": 1, "high": 2}}, "expected one value, or a draw"),
        ({"fault_at": {"uniform": 3}}, "uniform needs two values"),
        ({"fault_at": uniform("1 %", "2 %")}, "fault_at: "),
        ({"fault_at": uniform(3, 1)}, "fault_at: the range runs from 3 down to 1"),
        ({"fault_at": uniform(1, 41), "faults": None}, "fault_at can draw 41: .* after the end"),
        ({"faults": [STUCK | {"value": uniform(1, 4.01)}]}, "faults.1.value can draw 4.01"),
        ({"faults": [STUCK | {"value": {"choice": [1, 5, 2]}}]}, "faults.1.value can draw 5"),
        ({"faults": [STUCK | {"value": {"normal": [2, 0.5]}}]}, r"can draw -1 \(add within"),
        ({"diagnosis_delay": {"normal": [2, 0.5]}}, r"diagnosis_delay can draw -1 \(add within"),
        (upset(at=uniform(1, 11), until=uniform(10, 20)), "at can draw 11 and .*until can draw 10"),
        (upset(vaule=uniform(1, 2)), "vaule"),
    ],
)
def test_bad_draws_are_refused_before_anything_runs(lag, keys, message):
    with pytest.raises(bl.InputError, match=message):
        trials_of(lag, **keys)
