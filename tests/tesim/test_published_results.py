"""The shutdowns, survivals and rescues of Luppi et al. The figures are from runs of the original model."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

SEEDS = range(1, 9)
IDV1, IDV2 = bl.Disturbance(name="idv1", at=22), bl.Disturbance(name="idv2", at=21)
SIGNALS = ["xmeas1", "xmeas2", "xmeas3", "xmeas4", "xmeas7", "xmeas17", "xmeas30", "gh_ratio"]


def under(structure, *disturbances, **settings):
    return bl.Scenario(plant="te", structure=structure, duration=100, disturbances=disturbances, **settings)


@pytest.fixture(scope="module")
def runs():
    """By name, eight seeds of each scenario, all on one kernel."""
    weak_purge = [bl.Fault(kind="effectiveness", target="xmv6", value=0.6, at=10)]
    scenarios = {f"{name} idv1": under(name, IDV1) for name in ("NC1", "NC2", "NC4", "NC5", "NC5-printed")}
    scenarios |= {"NC3 idv2": under("NC3", IDV2), "NC5 both": under("NC5", IDV1, IDV2)}
    scenarios["F2*"] = under("NC5", IDV1, IDV2, faults=weak_purge)
    names = [f"S{n}{twin}" for n in range(1, 6) for twin in ("", "-unreconfigured")]
    names += [*(f"scenario{n}" for n in range(1, 7)), "stuck-a-feed", "stuck-ac-feed"]
    scenarios |= {name: bl.load_scenario(name) for name in names}
    prepared_runs = [
        prepare(scenario.replace(seed=seed)) for scenario in scenarios.values() for seed in SEEDS
    ]
    finished = iter(run_batch(prepared_runs, scored=SIGNALS))
    return {name: [next(finished) for _ in SEEDS] for name in scenarios}


def in_the_window(time, earliest, latest, disturbed_at=22):
    """The original's runs had other noise. That moves a trip by up to 0.2 h, or 0.5 h if it takes 38 h."""
    slack = 0.2 + 0.01 * (latest - disturbed_at)
    return earliest - slack <= time <= latest + slack


@pytest.mark.parametrize(
    ("name", "disturbed_at", "windows"),
    [
        ("NC1 idv1", 22, [(25.7, 26.0)]),
        ("NC4 idv1", 22, [(25.7, 26.0)]),
        ("NC3 idv2", 21, [(26.5, 26.7)]),
        ("S1-unreconfigured", 22, [(24.3, 24.3)]),
        ("S2-unreconfigured", 22, [(59.7, 60.7)]),
        ("S3-unreconfigured", 22, [(59.7, 60.7)]),
        ("S4-unreconfigured", 22, [(42.6, 43.6), (24.5, 24.5)]),  # noise decides if the first peak trips
        ("S5-unreconfigured", 22, [(24.7, 25.0)]),
    ],
)
def test_shutdowns_on_reactor_pressure(runs, name, disturbed_at, windows):
    assert {run.trip and run.trip.signal for run in runs[name]} == {"xmeas7"}
    for run in runs[name]:
        assert any(in_the_window(run.end_time, *each, disturbed_at) for each in windows)
    assert any(in_the_window(run.end_time, *windows[0], disturbed_at) for run in runs[name])


def test_the_printed_cooling_loop_usually_trips(runs):
    times = [run.end_time for run in runs["NC5-printed idv1"] if run.trip]
    assert len(times) >= 6 and in_the_window(np.median(times), 24.6, 24.6)


@pytest.mark.parametrize(
    ("name", "peak"),
    [
        *{
            "NC2 idv1": 2990,
            "NC5 idv1": 2990,
            "S1": 2776,
            "S2": 2965,
            "S3": 2950,
            "S4": 2940,
            "S5": 2955,
        }.items(),
        *((name, None) for name in ("NC5 both", "F2*", "stuck-a-feed", "stuck-ac-feed")),
        *((f"scenario{n}", None) for n in range(1, 7)),
    ],
)
def test_survivals_and_rescues(runs, name, peak):
    assert [run.outcome for run in runs[name]] == ["completed"] * len(SEEDS)
    if peak:
        highest = [next(b.nearest for b in run.bounds if b.signal == "xmeas7") for run in runs[name]]
        assert np.mean(highest) == pytest.approx(peak, abs=15)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("NC5 idv1", [39.6, 2128, 10770, 40.7, 2668, 12.4, 16.3, 2.1]),
        ("NC5 both", [41.3, 2203, 13730, 24.4, 2762, 12.0, 42.1, 1.9]),
    ],
)
def test_nc5s_iae(runs, name, expected):
    means = [np.mean([run.scores[f"iae_{signal}"] for run in runs[name]]) for signal in SIGNALS]
    assert means == pytest.approx(expected, rel=0.04)  # the largest gap is 2.8 %


def test_the_released_purge_valve_returns_to_its_nominal_actual_position():
    run = bl.simulate(bl.load_scenario("S2").replace(duration=22))
    assert run["xmv6.position"][-1] == pytest.approx(run["xmv6"][0])
    assert run["xmv6.command"][-1] == pytest.approx(2 * run["xmv6"][0])
