import math

import numpy as np
import pytest

import bumpless as bl
from bumpless.results.detection import detection_scores
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

INNER = {"cv": "y1", "mv": "u1", "kc": 1, "ti": 2}
SPARE = INNER | {"mv": "u2"}
SIDE = {"cv": "y3", "mv": "u3", "kc": 0.5, "ti": 5}
POSITION = {"kind": "position", "every": 1, "smoothing": 0, "persist": 3}
HALF = {"kind": "effectiveness", "target": "u1", "value": 0.5, "at": 10}
RULE = {"when": "u1", "to": "spare"}


def when(run, kind):
    return [(round(event.time, 6), event.target) for event in run.events if event.kind == kind]


@pytest.fixture(scope="module")
def switching(on_lags):
    return lambda **settings: on_lags(
        [INNER], others={"spare": [SPARE]}, **{"reconfigure": [RULE]} | settings
    )


def test_a_weak_valve_is_found_measured_and_made_up_for(switching):
    run = bl.simulate(switching(faults=[HALF], diagnosers=[POSITION]))
    assert when(run, "diagnosis") == [(13, "u1")]  # the samples at 11, 12 and 13 s
    assert when(run, "switch") == [(13.1, "spare")]
    assert run["u1.command"][-1] == pytest.approx(100) and run["u1"][-1] == pytest.approx(50)
    assert run.detection == {
        "detection_delay": 3, "isolation_delay": 3, "missed_faults": 0, "false_alarms": 0, "misdiagnoses": 0,
    }  # fmt: skip
    assert next(event for event in run.events if event.kind == "switch").valves == ("u1", "u2")


def test_the_estimate_of_effectiveness_improves_with_time(switching):
    weak = switching(faults=[HALF | {"value": 0.7}], diagnosers=[POSITION | {"noise": 1, "tolerance": 5}])
    run = bl.simulate(weak.replace(noise=True, duration=900))
    assert len(when(run, "diagnosis")) == 1
    assert run["u1"][-1] == pytest.approx(50, abs=3 / math.sqrt(768))  # the last revision has 3 × 2⁸ samples


def test_a_stuck_valve_is_told_from_a_weak_one_once_its_command_has_moved(switching):
    """At first it is at 40 for a command of 50, just as if it had an effectiveness of 0.8."""
    faults = [{"kind": "stuck", "target": "u1", "value": 40, "at": 10, "until": 200}, HALF | {"at": 230}]
    run = bl.simulate(switching(faults=faults, diagnosers=[POSITION], duration=300))
    assert run["u1.command"][run.time < 30].max() > 60
    assert run["u1.command"][(run.time > 100) & (run.time < 200)] == pytest.approx(50)
    assert run["u1.command"][-1] == pytest.approx(100)  # after the repair, a weak valve is made up for


def test_a_rules_delay_counts_from_the_diagnosis(switching):
    run = bl.simulate(switching(faults=[HALF], diagnosers=[POSITION], reconfigure=[RULE | {"after": 1}]))
    assert when(run, "switch") == [(14.1, "spare")]


def test_a_valve_stuck_in_place_shows_only_once_it_is_asked_to_move(switching):
    stuck = switching(faults=[{"kind": "stuck", "target": "u1", "at": 10}], diagnosers=[POSITION])
    hidden = bl.simulate(stuck).detection
    assert hidden["missed_faults"] == 1 and math.isnan(hidden["detection_delay"])
    assert when(bl.simulate(stuck.replace(disturbances=[{"name": "d", "at": 50}])), "diagnosis") == [
        (53, "u1")
    ]


def test_a_repair_clears_the_diagnosis_and_a_second_fault_is_found_afresh(switching):
    faults = [HALF | {"until": 30}, HALF | {"at": 70}]
    run = bl.simulate(switching(faults=faults, diagnosers=[POSITION]))
    assert when(run, "diagnosis") == [(13, "u1"), (73, "u1")]
    assert [name for _, name in when(run, "switch")] == ["spare", "main", "spare"]


def test_a_lagging_response_is_no_fault_if_its_lag_is_known(on_lags):
    step = on_lags(manual=[{"loop": "u3", "value": 70, "at": 10}])
    valve = {"kind": "valve", "target": "u3", "flow": "side", "tolerance": 1e-3}
    assert bl.simulate(step.replace(diagnosers=[valve | {"lag": 5}])).detection["false_alarms"] == 0
    assert bl.simulate(step.replace(diagnosers=[valve])).detection["false_alarms"] == 1


def test_a_frozen_sensor_sends_its_loop_to_manual_and_its_valve_is_not_blamed(on_lags):
    lost = {"kind": "sensor_loss", "target": "y3", "at": 10, "value": 40}
    valve = {"kind": "valve", "target": "u3", "flow": "y3", "lag": 5}
    blamed = on_lags([SIDE], faults=[lost], noise=True, diagnosers=[valve])
    assert [part for _, part in when(bl.simulate(blamed), "misdiagnosis")] == ["u3"]
    run = bl.simulate(blamed.replace(diagnosers=[valve, {"kind": "frozen"}]))
    assert when(run, "diagnosis") == [(10.5, "y3")] and when(run, "manual") == [(10.6, "u3")]
    assert run.detection["misdiagnoses"] == 0 and np.ptp(run["u3"][run.time > 11]) == 0


def test_an_analyser_is_frozen_only_once_it_misses_a_report(on_lags):
    lost = {"kind": "sensor_loss", "target": "y4", "at": 51}
    run = bl.simulate(on_lags(faults=[lost], noise=True, diagnosers=[{"kind": "frozen", "persist": 0}]))
    assert when(run, "diagnosis") == [(52.2, "y4")] and run.detection["false_alarms"] == 0


def test_a_reading_out_of_range_is_lost_until_its_repair(on_lags):
    dead = {"kind": "sensor_loss", "target": "y3", "at": 10, "until": 20, "value": 0}
    run = bl.simulate(
        on_lags([SIDE], faults=[dead], diagnosers=[{"kind": "range", "target": "y3", "low": 5}])
    )
    assert when(run, "diagnosis") == [(10.2, "y3")] and when(run, "automatic") == [(20, "u3")]


def test_readings_above_their_range_are_lost_and_the_slower_isolation_counts(on_lags):
    faults = [
        {"kind": "sensor_loss", "target": "y3", "at": 10, "value": 100},
        {"kind": "drift", "target": "y1", "at": 10, "value": 1},
    ]
    ranges = [{"kind": "range", "target": tag, "high": 54.95} for tag in ("y1", "y3")]
    run = bl.simulate(on_lags(faults=faults, diagnosers=ranges))
    assert when(run, "diagnosis") == [(10.2, "y3"), (15.2, "y1")]
    assert (run.detection["detection_delay"], run.detection["isolation_delay"]) == (0.2, 5.2)


@pytest.mark.parametrize("bias", [1.5, -1.5, 0.7])
def test_cusum_alarms_after_threshold_over_excess_samples(on_lags, bias):
    cusum = {"kind": "cusum", "residual": "y2 - y1 + 3", "target": "y2", "allowance": 0.5, "threshold": 10.1}
    fault = {"kind": "bias", "target": "y2", "value": bias, "at": 10}
    run = bl.simulate(on_lags(faults=[fault], diagnosers=[cusum]))
    assert run.detection["isolation_delay"] == pytest.approx(0.1 * math.floor(10.1 / (abs(bias) - 0.5)))


def test_cusum_false_alarms_come_at_siegmunds_average_run_length(on_lags):
    k, h = 0.5, 3.0
    cusum = {"kind": "cusum", "residual": "y3 / 0.3", "target": "y3", "allowance": k, "threshold": h}
    quiet = on_lags(noise=True, diagnosers=[cusum])
    runs = run_batch([prepare(quiet.replace(run=n)) for n in range(400)])
    lengths = [run.events[0].time / 0.1 for run in runs]
    b = h + 1.166
    expected = (math.exp(2 * k * b) - 2 * k * b - 1) / (2 * k**2) / 2  # half, for two sides
    assert np.mean(lengths) == pytest.approx(expected, rel=3 / math.sqrt(400))
    assert {run.scores["false_alarms"] for run in runs} == {1}


def test_a_run_is_the_same_whatever_is_compiled_beside_it(switching):
    base = switching(faults=[HALF], noise=True, duration=30)
    entries = [
        [],
        [POSITION],
        [POSITION | {"tolerance": 28}],
        [{"kind": "frozen"}, POSITION],
        [{"kind": "ideal"}],
    ]
    prepared_runs = [prepare(base.replace(diagnosers=each)) for each in entries]
    assert prepared_runs[1].layout == prepared_runs[2].layout  # thresholds are not compiled in
    assert not prepared_runs[0].layout.detectors
    together = run_batch(prepared_runs, recorded=None)
    for prepared, finished in zip(prepared_runs, together, strict=True):
        alone = bl.simulate(prepared.scenario)
        assert alone.events == finished.events
        for name in ("y1", "u1", "u2.command"):
            np.testing.assert_array_equal(alone[name], finished.columns[name])
    assert together[0].events == together[4].events and "false_alarms" not in together[0].scores


def test_scores_are_read_again_from_a_stored_run(switching, tmp_path):
    run = bl.simulate(switching(faults=[HALF], diagnosers=[POSITION]))
    run.save(tmp_path / "run.h5")
    assert detection_scores(bl.load_run(tmp_path / "run.h5").events) == run.detection


def test_the_ideal_diagnoser_errs_as_often_as_it_is_told(switching):
    ideal = {
        "kind": "ideal",
        "delay": 2,
        "spread": 3,
        "missed": 0.2,
        "wrong": 0.3,
        "confused_with": ["u1", "u3"],
    }
    base = switching(faults=[HALF], diagnosers=[ideal], duration=60)
    runs = run_batch([prepare(base.replace(run=n)) for n in range(600)])
    mean = {key: np.nanmean([run.scores[key] for run in runs]) for key in runs[0].scores}
    assert mean["misdiagnoses"] == pytest.approx(0.3, abs=3 * math.sqrt(0.21 / 600))
    assert mean["missed_faults"] == pytest.approx(0.5, abs=3 * math.sqrt(0.25 / 600))
    assert mean["isolation_delay"] == pytest.approx(5, abs=3 * 3 / math.sqrt(300))
    assert all(bool(when(run, "switch")) != run.scores["missed_faults"] for run in runs)
    assert {part for run in runs for _, part in when(run, "misdiagnosis")} == {"u3"}


def test_a_false_alarm_causes_a_needless_switch(switching):
    base = switching(diagnosers=[{"kind": "ideal", "false_alarm_every": 100, "confused_with": "u1"}])
    runs = run_batch([prepare(base.replace(run=n)) for n in range(300)])
    assert all(len(when(run, "switch")) == run.scores["false_alarms"] for run in runs)
    share = np.mean([run.scores["false_alarms"] for run in runs])
    assert share == pytest.approx(1 - math.exp(-1), abs=3 * math.sqrt(0.24 / 300))


def test_a_wrong_diagnosis_ends_with_the_repair_of_its_cause(switching):
    fault = {"kind": "stuck", "target": "u3", "at": 10, "until": 40}
    run = bl.simulate(
        switching(faults=[fault], diagnosers=[{"kind": "ideal", "wrong": 1, "confused_with": "u1"}])
    )
    assert when(run, "switch") == [(15, "spare"), (40, "main")]


def test_a_users_function_sees_readings_and_commands_and_drives_the_switch(switching):
    seen = []

    def pushing(samples):
        seen.append(samples)
        return "U1" if samples[:, 1].min() > 60 else None

    own = bl.Diagnoser(
        kind="custom", detector=pushing, signals=["inner", "u1"], every=1, window=3, targets="u1"
    )
    scenario = switching(faults=[HALF], diagnosers=[own])
    run = bl.simulate(scenario)
    np.testing.assert_array_equal(seen[10], np.column_stack([run["y1"], run["u1.command"]])[110:131:10])
    assert when(run, "diagnosis") == [(13, "u1")] and len(seen) == 98
    assert list(bl.run_study(bl.Study(scenario, runs=3)).to_pandas()["isolation_delay"]) == [3, 3, 3]


def test_two_functions_of_one_name_stay_apart_and_a_lasting_alarm_is_one(on_lags):
    entries = [
        bl.Diagnoser(kind="custom", detector=f, signals="y1") for f in (lambda x: False, lambda x: True)
    ]
    assert [bl.simulate(on_lags(diagnosers=[x], duration=5)).detection["false_alarms"] for x in entries] == [
        0,
        1,
    ]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"kind": "cusum", "residual": "y1"}, 'needs the key "allowance"'),
        ({"kind": "frozen", "tolerance": 1}, "has no tolerance"),
        ({"kind": "frozen"}, "without noise"),
        ({"kind": "valve"}, "no measured flow"),
        ({"kind": "valve", "target": "u1", "flow": "d"}, "one of the plant's disturbances"),
        ({"kind": "valve", "target": "u1", "flow": "y1 - 50"}, "zero at the operating point"),
        ({"kind": "cusum", "residual": "x1", "allowance": 0, "threshold": 1}, "one of the plant's states"),
        ({"kind": "position", "tolerance": 0}, "tolerance above 0 %"),
        ({"kind": "position", "every": 0}, "above zero"),
        ({"kind": "range", "target": "y1", "low": 60}, "starts at 50"),
        ({"kind": "ideal", "missed": 0.6, "wrong": 0.6}, "cannot exceed 1"),
        ({"kind": "pca", "model": "absent.toml"}, "cannot read absent.toml"),
        ({"kind": "custom", "detector": "os:getcwd", "signals": "y1"}, "unknown detector"),
        ({"kind": "custom", "detector": lambda x: 0.7, "signals": "y1"}, "returned 0.7"),
        ({"kind": "custom", "detector": lambda x: "u1", "signals": "y1"}, "add that to its targets"),
    ],
)
def test_bad_entries_are_refused(on_lags, entry, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(on_lags(diagnosers=[entry]))


def test_the_published_scenarios_survive_on_a_real_diagnosis():
    prepared_runs = [prepare(bl.load_scenario(f"S{n}-diagnosed")) for n in range(1, 6)]
    runs = run_batch(prepared_runs)
    assert [run.outcome for run in runs] == ["completed"] * 5
    assert [when(run, "switch")[0][1] for run in runs] == [f"CS{n}" for n in range(1, 6)]
    assert all(
        run.scores[key] == 0 for run in runs for key in ("missed_faults", "false_alarms", "misdiagnoses")
    )
    assert all(run.scores["isolation_delay"] < 0.15 for run in runs[:3])
