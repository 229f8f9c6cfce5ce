"""Random failures against a Markov model, and stopping at a precision."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binomtest

import bumpless as bl

DATA = Path(__file__).parents[1] / "data"
PUMPS = """
time_unit = "h"
period = "6 min"
inputs = { a = 1, b = 1 }
states.x = { value = 0, rate = "-x" }
outputs.flow = { of = "a + b", trip_low = 0.5 }
"""
FAILURE = {"kind": "stuck", "value": 0, "mttf": 200, "mttr": 20}


def pumps(**settings):
    failures = [FAILURE | {"target": x} for x in "ab"]
    usual = {"duration": 1000, "runs": 600, "downtime": 50, "production": "flow", "failures": failures}
    return bl.Study(plant={"name": "pumps", "text": PUMPS}, **usual | settings)


def test_one_out_of_two_agrees_with_its_markov_model():
    result = bl.run_study(pumps(), workers=1)
    rates = np.array([[-2 / 200, 2 / 200], [1 / 20, -1 / 20 - 1 / 200]])
    left = expm(rates * 1000)
    hours, tripped = np.linalg.solve(rates, left - np.eye(2))[0], 1 - left[0].sum()
    cycle, found = hours.sum() + 50 * tripped, result.mission()
    assert found.trips_interval[0] < 8760 * tripped / cycle < found.trips_interval[1]
    assert found.trips_interval[1] < 1.3 * found.trips_interval[0]
    assert found.production_interval[0] < 1 - hours @ [1, 0.5] / cycle < found.production_interval[1]
    assert found.production_interval[1] < 1.15 * found.production_interval[0]
    assert bl.replay(result, 3).end_time == result["end_time"][3]


def test_a_plan_switches_at_each_failure_and_back_at_each_repair():
    structures = {"spare": {"loops": [{"cv": "flow", "mv": "b", "kc": 0.1, "ti": 1}]}}
    rules = {"each": {"without": [], "with": [{"when": ["a"], "to": "spare"}]}}
    failure = FAILURE | {"target": "a", "mttf": {"uniform": ["0.01 yr", "0.02 yr"]}}
    study = pumps(runs=20, failures=[failure], structures=structures, reconfigure=rules, diagnosis_delay=0)
    result = bl.run_study(study, workers=1)
    assert result.mission("with").production_lost < result.mission("without").production_lost / 2
    assert result.mission("with").trips_per_year == 0 < result.mission("with").trips_interval[1]
    plain, planned = (bl.replay(result, row).events for row in (0, 20))
    times = [x.time for x in plain if x.kind in ("fault", "repair")]
    assert len(times) > 3 and [x.time for x in planned if x.kind == "switch"] == times


def test_a_surplus_makes_up_for_no_downtime_and_is_stated_where_it_makes_up_for_a_shortfall():
    def found(*faults):
        stuck = [{"kind": "stuck", "target": x, "value": value, "at": at} for x, value, at in faults]
        return bl.run_study(pumps(runs=2, duration=200, failures=[], faults=stuck), workers=1).mission()

    tripping = found(("a", 3, 0), ("a", 0, 150), ("b", 0, 150))
    assert tripping.production_lost == pytest.approx(50 / 200.1)  # the limit sees the faults a period later
    uneven = found(("a", 0, 0), ("b", 2.4, 100))  # half the flow, and then a fifth too much
    assert (uneven.production_lost, uneven.production_made_up) == pytest.approx((0.15, 0.1), abs=0.1 / 200)


@pytest.mark.parametrize("share", [0, 0.04])
def test_runs_that_lose_all_or_nothing_give_the_exact_binomial_interval(of_formulas, share):
    draws = {"a": {"choice": [0, 1], "weights": [1 - share, share]}}
    result = bl.run_study(of_formulas({"1 - a": 9}, draws, runs=50, production="y0"), workers=1)
    lost = int(result["parameters.a"].sum())
    assert bool(lost) == bool(share)
    assert result.mission().production_interval == pytest.approx([*binomtest(lost, 50).proportion_ci()])


def test_a_repair_too_brief_for_the_period_is_warned_of():
    failures = [
        FAILURE | {"target": "a", "mttr": 1},
        FAILURE | {"target": "b", "mttr": {"uniform": [0.1, 2]}},
    ]
    with pytest.warns(UserWarning, match="failures #2: its mttr is under 10 control periods"):
        assert len(bl.run_study(pumps(runs=20, duration=5, failures=failures), workers=1).warnings) == 1


@pytest.mark.parametrize(("duration", "mttf", "brief"), [(1, 200, "the duration"), (5, 1, "its mttf")])
def test_a_mission_too_brief_for_the_period_is_warned_of(duration, mttf, brief):
    failures = [FAILURE | {"target": "a", "mttf": mttf}]
    with pytest.warns(UserWarning, match=f"{brief} is under 50 control periods"):
        result = bl.run_study(pumps(runs=2, duration=duration, failures=failures, downtime="1 yr"), workers=1)
    assert len(result.warnings) == 1 and result.header.downtime == 8760


def test_searches_say_that_they_do_not_search_repairs():
    study = pumps(runs=16, duration=5)
    axes = ("failures.1.luck", "failures.2.luck")
    for result in (bl.stress(study, runs=50), bl.map_survival(study, *axes), bl.find_sensitivity(study)):
        assert any(doubt.startswith("repairs") for doubt in result.answer().doubts)


def test_rare_double_failures_are_steered_by_their_first_waits():
    failures = [{"kind": "stuck", "target": x, "value": 0, "mttf": 1000} for x in "ab"]
    found = bl.estimate_rare_trips(
        pumps(runs=100, duration=5, failures=failures), workers=1, max_runs=1
    ).answer()
    assert found.probability == pytest.approx(np.expm1(-0.005) ** 2, rel=4 / np.sqrt(found.effective_trips))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": "c"}, "failures #1"),
        ({"at": 3}, "takes no at"),
        ({"mttr": 0}, "above zero"),
        ({"mttf": "1 s", "mttr": "1 s"}, "10,000 times"),
    ],
)
def test_a_wrong_failure_is_refused_before_any_run(change, message):
    with pytest.raises(bl.InputError, match=message):
        bl.run_study(pumps(failures=[FAILURE | {"target": "a", "mttf": "99 yr"} | change]))


def test_a_study_stops_at_its_precision_with_the_rows_of_a_longer_one(of_formulas, tmp_path):
    study = of_formulas({"a": 0.8}, {"a": {"uniform": [0, 1]}}, runs=2000, precision="8 %")
    result = bl.run_study(study, tmp_path / "study.h5", workers=1)
    trips = result.trips()
    assert result.is_complete and "stopped at a precision of ±8 %" in str(result)
    assert 100 < trips.runs < 400 and np.ptp(trips.interval) <= 0.16
    looks = 15  # from 100 to 2,000 runs, each a quarter more than the last
    assert trips.interval == pytest.approx(
        binomtest(trips.tripped, trips.runs).proportion_ci(1 - 0.05 / looks)
    )
    with pytest.warns(UserWarning, match="stopped before row 1999"):
        assert bl.replay(result, 1999).events[0].kind == "warning"
    plain = bl.run_study(study.replace(precision=None, runs=400), workers=1)
    assert result["parameters.a"].tolist() == plain["parameters.a"][: trips.runs].tolist()
    assert bl.run_study(study, tmp_path / "study.h5", progress=pytest.fail).trips() == trips
    assert "too few runs" in str(bl.run_study(study.replace(runs=50), workers=1))
    with pytest.raises(bl.InputError, match="needs sampling"):
        bl.run_study(study.replace(sampling="sobol"))


def test_files_of_format_2_open_and_replay():
    missions = bl.load_study_result(DATA / "study_format_2.h5")
    assert missions.is_complete and missions.finished_runs < missions.planned_runs
    assert missions.mission().trips_interval[0] < 6.4 < missions.mission().trips_interval[1]
    assert bl.replay(missions, 3).end_time == missions["end_time"][3]
    search = bl.load_study_result(DATA / "search_format_2.h5")
    assert search.answer().interval[0] < 0.027 < search.answer().interval[1]
    assert bl.replay(search, search.answer().rows["y high"]).trip
