import math

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import bumpless as bl
from bumpless.studies import draws

LOOP = bl.Loop(cv="y3", mv="u3", kc=1, ti=5)
STUCK = {"kind": "stuck", "target": "u3", "at": {"uniform": [0, 20]}, "value": {"uniform": [80, 100]}}


@pytest.fixture(scope="module")
def study(on_lags):
    changes = {"structures.main.loops.1.kc": {"each": [1, 3]}}
    return bl.Study(on_lags([LOOP], noise=True), runs=40, faults=[STUCK], signals="side", **changes)


@pytest.fixture(scope="module")
def result(study):
    return bl.run_study(study, workers=1)


def test_trips_come_when_the_closed_form_says(on_lags):
    """From 50 towards v with a lag of 5 s, the side passes 95 after 5·ln((v − 50)/(v − 95))."""
    table = bl.run_study(bl.Study(on_lags(), runs=100, faults=[STUCK])).to_pandas()
    for at, value, outcome, end, trip in table[
        ["faults.1.at", "faults.1.value", "outcome", "end_time", "trip"]
    ].to_numpy():
        if value > 95:
            assert (outcome, trip) == ("tripped", "y3 high")
            assert 0 <= end - at - 5 * math.log((value - 50) / (value - 95)) <= 0.2  # two periods' rounding
        else:
            assert (outcome, end) == ("completed", 100)
    survivors = table[table.outcome == "completed"]
    assert 0 < len(survivors) < 100
    assert np.allclose(survivors.highest_y3, survivors["faults.1.value"], atol=1e-4)


def test_more_workers_change_nothing_and_replicates_differ(study, result):
    shared = bl.run_study(study, workers=3)
    assert_frame_equal(shared.to_pandas(), result.to_pandas(), check_exact=True)
    assert len(set(result["iae_y1"][:40])) == 40
    both = (result.numbers("outcome", 0) == 0) & (result.numbers("outcome", 1) == 0)
    assert (result.numbers("iae_y1", 0) == result.numbers("iae_y1", 1))[both].all()  # the same noise


@pytest.mark.parametrize("outcome", ["tripped", "completed"])
def test_a_row_replays_exactly(result, outcome):
    row = int(result["row"][result["outcome"] == outcome][-1])
    run = bl.replay(result, row)
    assert (run.outcome, run.end_time) == (outcome, result["end_time"][row])
    assert (run["y3"] == result.trajectories[row]["y3"]).all()
    assert run.iae("y3") == pytest.approx(result["IAE_side"][row], rel=1e-12)
    assert run.eu("u3") == pytest.approx(result["eu_u3"][row], rel=1e-12)


def test_a_replay_that_differs_says_so(study):
    changed = bl.run_study(study.replace(runs=1))
    changed.stored["highest_y3"][0] += 1e-9
    with pytest.warns(UserWarning, match="replay differs"):
        bl.replay(changed, 0)
    with pytest.raises(bl.InputError, match="rows are 0 to 1"):
        bl.replay(changed, 2)


def test_only_the_trajectories_asked_for_are_kept(study, result):
    assert sorted(result.trajectories) == list(range(80))
    assert {name.partition(".")[0] for name in result.trajectories[0]} == {"time", "y3"}
    tripped = bl.run_study(study.replace(trajectories="tripped"))
    assert sorted(tripped.trajectories) == result["row"][result["outcome"] == "tripped"].tolist()
    assert not bl.run_study(study.replace(signals=None, runs=2)).trajectories
    with pytest.raises(bl.InputError, match="store them in a file"):
        bl.run_study(study.replace(runs=1000, duration=50_000))


def test_runs_that_need_another_kernel_get_one(on_lags, monkeypatch):
    faults = [STUCK | {"target": {"choice": ["u1", "u3"]}}]
    study = bl.Study(on_lags(), runs=12, faults=faults, period={"choice": [0.1, 0.05]})
    surveyed = bl.run_study(study)
    monkeypatch.setattr(draws.Draws, "extreme_runs", lambda *_: [0])
    assert_frame_equal(bl.run_study(study).to_pandas(), surveyed.to_pandas(), check_exact=True)
    for row in range(4):
        assert bl.replay(surveyed, row).time[1] == surveyed["period"][row]


def test_a_run_that_breaks_down_is_counted_and_the_others_go_on():
    builder = bl.PlantBuilder("runaway", time_unit="s")
    rate, x = builder.parameter("rate", 0, "1/s"), builder.state("x", 1, "1")
    builder.derivative(x, rate * x * x + builder.input("u", 0, "1", limits=(-1, 1)))
    builder.output("y", x, "1")
    plant = builder.build(bl.Defaults(period=0.1))
    result = bl.run_study(
        bl.Study(plant=plant, duration=9, runs=30, parameters={"rate": {"choice": [-1, 1]}})
    )
    explodes = result["parameters.rate"] == 1  # x = 1/(1 − t)
    assert ((result["outcome"] == "failed") == explodes).all()
    assert np.isnan(result["iae_y"][explodes]).all()
    assert result["iae_y"][~explodes] == pytest.approx(9 - math.log(10), rel=1e-3)
    trips = result.trips()
    assert (trips.runs, trips.failed, trips.probability) == (30, explodes.sum(), 0)
    assert trips.interval[1] > explodes.mean()
    assert all("finite" in cause for cause in result.failures.values())


def test_rare_draws_that_do_not_fit_together_fail_only_their_run(on_lags, monkeypatch):
    monkeypatch.setattr(draws.Draws, "extreme_runs", lambda *_: [0])
    faults = [STUCK | {"until": {"uniform": [15, 60]}}]
    result = bl.run_study(bl.Study(on_lags(), runs=200, faults=faults))
    clash = result["faults.1.until"] <= result["faults.1.at"]
    assert clash.any()
    assert ((result["outcome"] == "failed") == clash).all()


def test_a_rows_scenario_is_a_study_of_one_run_on_the_same_noise(result, lags):
    scenario = bl.Scenario(**bl.replay(result, 47).scenario | {"plant": lags})
    assert bl.run_study(bl.Study(scenario, runs=1))["iae_y1"] == result["iae_y1"][47]


def test_the_boundary_of_a_size_is_that_of_the_closed_form(on_lags):
    scenario = on_lags(faults=[bl.Fault(kind="stuck", target="u3", value=60)], duration=15)
    [found] = bl.find_boundary(scenario, "faults.1.value", 50, 100, tolerance=1e-4)
    assert found.survives < 50 + 45 / (1 - math.exp(-3)) < found.trips <= found.survives + 1e-4
    assert found.monotonic
    [none] = bl.find_boundary(scenario, "faults.1.value", 50, 90)
    assert (none.survives, none.trips) == (90, None)
    [falling] = bl.find_boundary(
        scenario.replace(faults=[{**STUCK, "at": 0, "value": 100}]), "parameters.side_lag", 1, 9
    )
    assert falling.trips < 15 / math.log(10) < falling.survives


def test_the_boundary_of_a_study_allows_its_risk_in_each_case(on_lags):
    """At 100 the side passes 95 after 11.5 s, so a run trips if it lasts that long after its fault."""
    faults = [STUCK | {"value": {"each": [100, 90]}}]
    study = bl.Study(on_lags(), runs=20, sampling="lhs", faults=faults)
    trips, safe = bl.find_boundary(study, "duration", "21 s", "1 min", risk=0.75, tolerance=0.05)
    sixteenth = np.sort(bl.run_study(study).numbers("end_time", 0))[15]
    assert trips.survives < sixteenth - 0.1 < trips.trips + 1e-6
    assert (safe.case, safe.trips) == ("faults.1.value = 90", None)


def test_a_case_without_diagnosers_has_the_detection_scores_of_its_run(on_lags):
    scenario = on_lags(faults=[bl.Fault(kind="stuck", target="u1", at=5)], diagnosis_delay=2)
    diagnosers = {"each": {"none": [], "slow": [{"kind": "ideal", "delay": 4}]}}
    result = bl.run_study(bl.Study(scenario, runs=1, diagnosers=diagnosers))
    expected = {"isolation_delay": 2, "missed_faults": 0, "false_alarms": 0, "misdiagnoses": 0}
    assert bl.simulate(scenario).detection == expected | {"detection_delay": 2}
    assert {name: result[name][0] for name in expected} == expected
    assert result["isolation_delay"][1] == 4


def test_a_dotted_path_adds_a_structure_to_a_study_that_has_none():
    study = bl.Study(bl.load_scenario("S2"), runs=1, **{"structures.mine": {"base": "NC5"}})
    assert study.to_dict()["structures"] == {"mine": {"base": "NC5"}}
    with pytest.raises(
        bl.InputError, match='"NC5" is not among the structures that the study itself states;'
    ):
        bl.Study(bl.load_scenario("S2"), runs=1, **{"structures.NC5.loops.1.kc": 3})
