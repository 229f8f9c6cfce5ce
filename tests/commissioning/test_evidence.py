"""What a plan and a verdict rest on, for plants whose best structure and whose risk of a trip are known."""

import itertools

import pytest

import bumpless as bl
from bumpless.commissioning.evaluation import Evaluator
from bumpless.commissioning.hardening import rescue

LOAD = {"name": "load", "duration": 80, "disturbances": [{"name": "d", "at": 20, "value": 30}]}


def tank(spares, risk=0.0):
    """y' = (u + Σ gain·spare + d − y)/10 trips above 20, so a spare valve must take over a load of 30.

    `spares` has each one's gain and dead time. Whatever the loops do, the share `risk` of all runs
    trips on the wind, which ends the run anywhere between −1 and 1.
    """
    plant = bl.PlantBuilder("tank", time_unit="s")
    flow = plant.input("u", 0, "%", limits=(-50, 50), scale=10) + plant.disturbance("d", 0, "%", scale=10)
    for name, (gain, dead_time) in spares.items():
        flow += gain * plant.delayed(plant.input(name, 0, "%", limits=(-50, 50), scale=10), dead_time)
    level = plant.state("x", 0, "%")
    plant.derivative(level, (flow - level) / 10)
    plant.limit(plant.output("y", level, "%", noise=0.1, scale=5), "overflow", high=20)
    if risk:
        size = plant.disturbance("weather", 1, "1")
        wind = plant.random_signal("gusts", size, lengths=(80, 80), first_knot=0)
        plant.limit(plant.output("wind", wind, "1"), "storm", high=1 - 2 * risk)
    return plant.build(bl.Defaults(period=0.5, diagnosis_delay=2, switch_ramp=2), key_signals=["y"])


def campaign(plant, **settings):
    loops = {"main": "u", "spare": plant.inputs[1].tag}
    structures = {
        name: bl.Structure(loops=[bl.Loop(cv="y", mv=valve, kc=2, ti=10)]) for name, valve in loops.items()
    }
    basics = {"faults": [{"kind": "stuck", "target": "u"}], "scenarios": [LOAD], "fault_scenarios": [LOAD]}
    return bl.Campaign(plant=plant, structures=structures, structure="main", **basics | settings)


def watched_hardening(plant, **options):
    """The plan, and for each batch the confirmation that it is part of, its run numbers, and the failed."""
    batches, run, confirm, within = [], Evaluator._run, rescue.confirm, [None]

    def watching(self, runs, *arguments, **keywords):
        judged, numbers = run(self, runs, *arguments, **keywords), [each.scenario.run for each in runs]
        failed = {number for number, found in zip(numbers, judged, strict=True) if found.problem}
        batches.append((within[0], set(numbers), failed))
        return judged

    def confirming(*arguments):
        within[0] = len(batches)
        found, within[0] = confirm(*arguments), None
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Evaluator, "_run", watching)
        patch.setattr(rescue, "confirm", confirming)
        return bl.harden(campaign(plant), spares="none", workers=1, **options), batches


@pytest.fixture(scope="module")
def in_vain():
    return watched_hardening(tank({"v": (1, 1)}, risk=0.05))


def test_a_structure_that_survives_95_runs_in_100_is_not_adopted(in_vain):
    plan, _ = in_vain
    assert any(attempt.refused for attempt in plan.evidence.attempts)
    assert (plan.faults[0].covered, plan.reconfigure, plan.evidence.complete) == (False, (), True)


def test_a_run_that_fails_a_confirmation_joins_the_search(in_vain):
    _, batches = in_vain
    resumed = [
        (set().union(*(failed for start, _, failed in batches if start == before)), runs)
        for (before, _, _), (after, runs, _) in itertools.pairwise(batches)
        if before and not after
    ]
    assert resumed and all(failed & runs for failed, runs in resumed)


@pytest.fixture(scope="module")
def among_many():
    """Only v5 is both strong and quick. v2 is strong but late, and the rest cannot remove a load of 10."""
    spares = {f"v{n}": (0.1 + n / 100, 1) for n in range(1, 8)} | {"v2": (1, 5), "v5": (1, 0.5)}
    return watched_hardening(tank(spares), fresh_seeds=10)


def test_of_many_spare_valves_at_one_cost_the_best_is_chosen(among_many):
    plan, _ = among_many
    assert [(loop.cv, loop.mv) for loop in plan.structures[plan.reconfigure[0].to].loops] == [("y", "v5")]


def test_each_confirmation_is_on_runs_that_nothing_before_it_has_seen(among_many, in_vain):
    for _, batches in (among_many, in_vain):
        for start, runs, _ in batches:
            assert not start or not any(runs & earlier for _, earlier, _ in batches[:start])
    plan, batches = among_many
    [fault], confirmed = plan.faults, set().union(*(runs for start, runs, _ in batches if start))
    assert [(x.passed, x.replay.run in confirmed) for x in (*fault.reconfigured, fault.drawn)] == [
        (10, True),
        (3 * 10, True),
    ]


def test_a_trial_tells_of_the_worst_of_its_runs_and_one_trip_uncovers_a_fault():
    windy = campaign(tank({"v": (1, 1)}, risk=0.2), seeds=16, reconfigure=[{"when": "u", "to": "spare"}])
    [verdict] = bl.validate(windy, workers=1).candidates
    [trial], [fault] = verdict.scenarios, verdict.faults
    runs = [bl.simulate(trial.replay.replace(run=number, record_every=0.5)) for number in range(16)]
    ends = [run.end_time for run in runs]
    assert 8 < trial.passed == sum(run.outcome == "completed" for run in runs) < 15
    assert ends[trial.replay.run] == min(ends)
    assert trial.margin == pytest.approx(1 - max(run["wind"].max() for run in runs) / 0.6)
    assert (verdict.verdict, fault.covered, fault.reconfigured[0].passed) == ("fail", False, trial.passed)


def test_a_fault_must_be_survived_in_every_scenario():
    calm = {"name": "calm", "duration": 80}
    [verdict] = bl.validate(campaign(tank({"v": (1, 1)}), fault_scenarios=[calm, LOAD]), workers=1).candidates
    [fault] = verdict.faults
    assert ([trial.passed for trial in fault.trials], fault.covered) == ([3, 0], False)


@pytest.mark.parametrize("load", [60, -60])
def test_a_valve_is_saturated_at_either_end(load):
    beyond = LOAD | {"disturbances": [{"name": "d", "value": load}]}
    strict = campaign(tank({"v": (1, 1)}), scenarios=[beyond], faults=[], requirements={"saturation": "50 %"})
    [verdict] = bl.validate(strict, workers=1).candidates
    assert "u is saturated" in verdict.reasons[0]


def test_an_alarm_counts_only_if_that_is_required_and_the_nearest_limit_gives_the_margin(lags):
    """A proportional loop of gain 1 takes the side halfway to its set point: to 85, between its limits."""
    step = {"name": "step", "duration": 100, "setpoints": [{"signal": "y3", "value": 120}]}
    structures = {"p": bl.Structure(loops=[bl.Loop(cv="y3", mv="u3", kc=1)])}
    lenient = bl.Campaign(
        plant=lags, structure="p", structures=structures, scenarios=[step], faults=[], noise=False
    )
    [passes], [fails] = (
        bl.validate(lenient.replace(requirements={"no_alarm": strict}), workers=1).candidates
        for strict in (False, True)
    )
    assert (passes.verdict, passes.scenarios[0].margin) == ("pass", pytest.approx((95 - 85) / (95 - 50)))
    assert (fails.verdict, fails.scenarios[0].margin) == ("fail", pytest.approx((80 - 85) / (80 - 50)))
    assert "raises an alarm" in fails.reasons[0]


def test_a_fault_that_needs_no_rule_is_not_called_covered_on_a_few_lucky_runs():
    harmless = campaign(tank({"v": (1, 1)}, risk=0.05), faults=[{"kind": "stuck", "target": "v"}])
    [fault] = bl.harden(harmless, fresh_seeds=100, spares="none", workers=1).faults
    assert not fault.covered
