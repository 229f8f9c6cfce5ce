"""Analysis holds for the campaign's own plant, and a run that failed says nothing about any plant."""

import dataclasses

import casadi as ca
import pytest

import bumpless as bl
from bumpless import design
from bumpless.cli.campaigns import outcome
from bumpless.commissioning.trial_set import TrialSet
from bumpless.simulation.execution import Execution
from bumpless.studies.results import summary

CAUSE = "the step is too coarse; shorten it"


@pytest.fixture(scope="module")
def mixer():
    """Its gains are [[k, c], [1, 2v]], at first [[1, 0.5], [1, 2]]. In the mode "reverse", k is −1."""
    plant = bl.PlantBuilder("mixer", time_unit="s")
    k, c, lag = plant.parameter("k", 1, "1"), plant.parameter("c", 0.5, "1"), plant.parameter("lag", 20, "s")
    u, v, x, w = (
        plant.input("u", 0, "1"),
        plant.input("v", 1, "1"),
        plant.state("x", 0, "1"),
        plant.state("w", 1, "1"),
    )
    plant.derivative(x, (k * u + c * (v - 1) - x) / lag)
    plant.derivative(w, (u + v**2 + plant.parameter("load", 0, "1") - w) / lag)
    plant.limit(plant.output("y", x, "1", scale=0.01), "too high", high=5)
    plant.output("z", w, "1", scale=0.01)
    return dataclasses.replace(plant.build(bl.Defaults(period=0.1)), modes={"base": {}, "reverse": {"k": -1}})


PI = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=2, ti=20), bl.Loop(cv="z", mv="v", kc=1, ti=20)])


def campaign(plant, **settings):
    basics = {"scenarios": [{"name": "rest", "duration": 20}], "faults": [], "seeds": 1}
    return bl.Campaign(plant=plant, structures={"pi": PI}, candidates=["pi"], **basics | settings)


def verdict(plant, **settings):
    return bl.validate(campaign(plant, **settings), workers=1).candidates[0]


@pytest.mark.parametrize(
    ("settings", "relative_gain", "stable"),
    [
        ({}, 2 / (2 - 0.5), True),
        ({"parameters": {"C": 3}}, 2 / (2 - 3), False),
        ({"mode": "reverse"}, -2 / (-2 - 0.5), False),
        ({"mode": "reverse", "parameters": {"k": 1}}, 2 / (2 - 0.5), True),
        ({"period": 20}, 2 / (2 - 0.5), False),
        ({"parameters": {"load": -2.5}}, 4 / (4 - 0.5), True),  # the loops bring v to 2
    ],
)
def test_screens_and_eigenvalues_are_the_campaigns(mixer, settings, relative_gain, stable):
    found = verdict(mixer, **settings)
    assert found.screens.relative_gains == pytest.approx([relative_gain] * 2)
    assert (found.stability[0].stable, found.verdict) == (stable, "pass" if stable else "fail")


def test_faults_and_generic_scenarios_follow_the_parameters(mixer):
    stuck = {
        "faults": [{"kind": "stuck", "target": "v"}],
        "fault_scenarios": [{"name": "rest", "duration": 20}],
    }
    assert verdict(mixer, **stuck).coverage == 1
    assert verdict(mixer, parameters={"k": -1}, **stuck).coverage == 0
    slow = TrialSet(campaign(mixer, scenarios=None, parameters={"lag": 500}), "pi")
    assert slow.scenarios[0].duration == 8 * 500


def test_tuning_starts_from_settings_for_the_campaigns_plant(mixer):
    trial_set = TrialSet(campaign(mixer, parameters={"k": -1}), "pi")
    designed = trial_set.simc_tuned([(loop.cv, loop.mv) for loop in PI.loops], "pi")
    assert designed.loops[0].kc < 0 < design.tune(mixer, "y:u,z:v").loops[0].kc


def test_the_operating_points_own_steady_state_is_followed():
    """At rest sin(x − a) = 0. Newton's method alone would jump to another of its roots."""
    plant = bl.PlantBuilder("pendulum", time_unit="s")
    x = plant.state("x", 0, "1")
    plant.derivative(x, plant.input("u", 0, "1") - ca.sin(x - plant.parameter("a", 0, "1")))
    plant.output("y", x, "1")
    model = design.linearise(plant.build(bl.Defaults(period=0.1)), parameters={"a": 2.5})
    assert (model.point["y"], model.point["a"], model.growth_rate) == pytest.approx((2.5, 2.5, -1))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"lagg": 1}, "did you mean"),
        ({"k": "big"}, "number"),
        ({"k": 1, "K": 2}, "twice"),
        ([1], "parameters"),
    ],
)
def test_bad_parameters_are_named(mixer, parameters, message):
    with pytest.raises(bl.InputError, match=message):
        design.plant_gains(mixer, parameters=parameters)


@pytest.fixture
def failing(monkeypatch):
    """Makes the numerics fail in the runs whose scenario meets a condition."""

    def where(condition):
        finish = Execution._finish

        def spoilt(self, *arguments):
            finished = finish(self, *arguments)
            fails = condition(self.prepared.scenario)
            return dataclasses.replace(finished, failure=CAUSE, trip=None) if fails else finished

        monkeypatch.setattr(Execution, "_finish", spoilt)

    return where


def test_a_trip_does_not_hide_a_failure(mixer, failing, tmp_path):
    failing(lambda scenario: scenario.run == 1)
    leap = {"name": "leap", "duration": 50, "setpoints": [{"signal": x, "change": 9} for x in "yz"]}
    validation = bl.validate(campaign(mixer, scenarios=[leap], seeds=3), workers=1)
    [trial] = validation.candidates[0].scenarios
    assert trial.problem.startswith(f"could not be computed in 1 of its runs: {CAUSE}. In another run: trips")
    assert (trial.passed, trial.replay.run) == (0, 1)
    bl.write_report(validation, tmp_path / "report.html")
    assert all(words in (tmp_path / "report.html").read_text("utf-8") for words in (CAUSE, "? not computed"))


def test_a_fault_that_was_not_computed_is_not_covered_and_says_why(mixer, failing):
    failing(lambda scenario: scenario.faults)
    found = verdict(mixer, faults=None, fault_scenarios=[{"name": "rest", "duration": 20}])
    assert found.coverage == 0
    assert CAUSE in found.faults[0].note
    assert CAUSE in found.reasons[0]


def test_a_search_never_prefers_a_failure_and_tells_of_it(mixer, failing):
    failing(lambda scenario: scenario.structures[scenario.structure].loops[0].kc >= 2)
    step = {"name": "step", "duration": 20, "setpoints": [{"signal": "y", "value": 0.1}]}
    with pytest.warns(UserWarning, match=CAUSE):
        tuned = bl.tune_by_simulation(campaign(mixer, scenarios=[step]), generations=1, workers=1)
    assert tuned.structure.loops[0].kc < 2
    assert (CAUSE in tuned.before[0].problem, tuned.after[0].problem) == (True, "")


def test_a_study_counts_a_failure_neither_way(mixer, failing, tmp_path):
    failing(lambda scenario: scenario.run >= 3)
    scenario = bl.Scenario(plant=mixer, structure="pi", structures={"pi": PI}, duration=20)
    result = bl.run_study(bl.Study(scenario, runs=5), workers=1)
    assert "0 of 3 tripped" in str(result)
    assert CAUSE in str(result)
    assert summary.as_data(result)["cases"][0]["failure"] == CAUSE
    bl.write_report(result, tmp_path / "report.html")
    assert "0 of 3 runs trip; 2 more could not" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(bl.SimulationError, match=CAUSE):
        bl.find_boundary(bl.Study(scenario, runs=4), "parameters.k", 1, 2, workers=1)


def test_harden_designs_for_the_campaigns_plant(mixer):
    move = {"name": "move", "duration": 200, "setpoints": [{"signal": "y", "change": 0.1, "at": 10}]}
    stuck = {"faults": [{"kind": "stuck", "target": "u"}], "fault_scenarios": [move], "fault_at": 1}
    stated = campaign(mixer, parameters={"c": -2}, product="y", fault_requirements={"iae": {"y": 5}}, **stuck)
    assert TrialSet(stated, "pi").gains().G[0, 1] == pytest.approx(-2)
    plan = bl.harden(stated, spares="none", fresh_seeds=1, workers=1)
    [loop] = plan.structures["pi-u"].loops
    assert loop.cv == "y" and loop.mv in ("v", "z.sp") and loop.kc < 0  # z rises with v


def test_harden_keeps_the_cause_of_a_failure(mixer, failing):
    failing(lambda scenario: scenario.faults)
    stuck = {"faults": [{"kind": "stuck", "target": "v"}], "fault_scenarios": [{"name": "x", "duration": 20}]}
    with pytest.warns(UserWarning, match=CAUSE):
        [fault] = bl.harden(campaign(mixer, **stuck), spares="none", fresh_seeds=1, workers=1).faults
    assert (fault.covered, CAUSE in fault.note, outcome(fault.trials)[0]) == (False, True, "not computed")
