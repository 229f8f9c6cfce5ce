from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

BRAATZ = pd.read_csv(Path(__file__).parents[1] / "data/te/braatz_moments.csv", index_col=["idv", "statistic"])
BRAATZ_FAULTS, SEEDS = (0, 1, 2, 4, 5, 6, 11, 14), 16
MODES = ("base", "1", "2", "3", "4", "5", "6")
MEASUREMENTS, VALVES = [f"xmeas{n}" for n in range(1, 42)], [f"xmv{n}" for n in range(1, 13)]


def after(structure, idv=0, *, at=1, **settings):
    disturbances = [bl.Disturbance(name=f"idv{idv}", at=at)] if idv else []
    settings = {"duration": 49, "record_every": "3 min"} | settings
    return bl.Scenario(plant="te", structure=structure, disturbances=disturbances, **settings)


def run_all(scenarios):
    return run_batch([prepare(each) for each in scenarios], recorded=[*MEASUREMENTS, *VALVES, "cost"])


def test_ricker_holds_every_mode_for_50_hours():
    runs = run_all([after("ricker", duration=50), *(bl.load_scenario(f"mode{n}") for n in MODES[1:])])
    bands = {
        "xmeas7": 15,
        "xmeas8": 3,
        "xmeas9": 0.2,
        "xmeas12": 5,
        "xmeas15": 8,
        "xmeas17": 0.2,
        "xmeas40": 0.5,
    }
    for mode, run in zip(MODES, runs, strict=True):
        point = bl.load_plant("te").operating_point(mode)
        assert run.outcome == "completed"
        # Modes 3 and 6 start with the condenser valve at 99 %, from where the override first brings it back.
        settled = run.columns["time"] >= (1 if mode in "36" else 0)
        for tag, band in bands.items():
            assert np.abs(run.columns[f"{tag}.true"] - point[tag])[settled].max() < band, (mode, tag)
        assert run.columns["cost"].mean() == pytest.approx(point["cost"], rel=0.01), mode


def test_without_noise_the_structures_start_at_rest():
    cases = [("ricker-plain", mode) for mode in MODES] + [("larsson", "1"), ("braatz", "base")]
    runs = run_all([after(name, mode=mode, noise=False, duration=2) for name, mode in cases])
    for case, run in zip(cases, runs, strict=True):
        assert max(np.ptp(run.columns[valve]) for valve in VALVES) < 1e-3, case


def test_the_ratios_start_near_those_that_ricker_tabulates():
    start = prepare(after("ricker", mode=1)).switches[0].configuration.signals
    published = {"r1": 0.002723, "r4": 0.09224, "r6": 0.25371, "r7": 0.22871}
    assert {name: start[name] for name in published} == pytest.approx(published, rel=0.03)


def test_ricker_survives_every_disturbance_for_48_hours():
    cases = [(mode, idv) for mode in ("base", "1") for idv in range(1, 29)]
    runs = run_all([after("ricker", idv, mode=mode) for mode, idv in cases])
    assert [case for case, run in zip(cases, runs, strict=True) if run.outcome != "completed"] == []
    without_a = runs[cases.index(("1", 6))].columns
    assert without_a["xmeas7"][-100:].mean() == pytest.approx(2950, abs=0.5)
    assert without_a["xmeas17"][-100:].mean() < 0.9 * 22.89


def test_without_the_overrides_idv6_empties_the_stripper_as_in_rickers_models():
    for run in run_all(
        [after("ricker-plain", 6), after("ricker-plain", 6, mode=1), after("larsson", 6, mode=1)]
    ):
        assert run.trip.signal == "xmeas15"
        assert 6 < run.trip.time - 1 < 7.7


def test_larsson_holds_recycle_and_c_in_the_purge_after_idv1():
    [run] = run_all([bl.load_scenario("larsson-idv1").replace(duration=100, record_every="3 min")])
    assert run.columns["xmeas5"][-400:].mean() == pytest.approx(32.2, abs=0.1)
    assert run.columns["xmeas31"][-400:].mean() == pytest.approx(13.1, abs=0.1)


def test_set_point_ramps_lead_to_another_modes_steady_state():
    transitions = {"base-to-mode1": "1", "mode1-to-mode2": "2", "mode1-to-mode3": "3"}
    runs = run_all([bl.load_scenario(name).replace(record_every="3 min") for name in transitions])
    for mode, run in zip(transitions.values(), runs, strict=True):
        point = bl.load_plant("te").operating_point(mode)
        assert run.outcome == "completed"
        for valve in ("xmv1", "xmv2", "xmv3", "xmv4", "xmv6", "xmv7", "xmv8", "xmv10"):
            assert run.columns[valve][-200:].mean() == pytest.approx(point[valve], abs=1), (mode, valve)


def test_a_switch_from_nc5_to_ricker_and_back_moves_no_valve_abruptly():
    scenario = bl.load_scenario("nc5-to-ricker").replace(record_every="1 s", duration=27)
    for noise in (False, True):
        run = bl.simulate(scenario.replace(noise=noise))
        moves = np.abs(np.diff([run[valve] for valve in VALVES]))
        assert run.outcome == "completed"
        assert moves[:, [5 * 3600 - 1, 25 * 3600 - 1]].max() < 0.01
        assert noise or moves[:, 5 * 3600 - 1 :].max() < 0.2  # an analyser's new reading makes the largest


@pytest.fixture(scope="module")
def braatz_runs():
    cases = [(idv, seed) for idv in BRAATZ_FAULTS for seed in range(SEEDS)]
    runs = run_all([after("braatz", idv, at=8, duration=48, seed=seed) for idv, seed in cases])
    return {idv: runs[place * SEEDS : (place + 1) * SEEDS] for place, idv in enumerate(BRAATZ_FAULTS)}


def test_under_braatz_idv6_trips_when_it_does_in_their_data(braatz_runs):
    times = [run.trip.time for run in braatz_runs[6]]
    assert {run.trip.signal for run in braatz_runs[6]} == {"xmeas7"}
    assert min(times) < 279 * 0.05 < max(times) < min(times) + 0.5  # d06_te is frozen from row 279


@pytest.mark.parametrize("idv", BRAATZ_FAULTS)
def test_braatz_reproduces_the_means_and_spreads_of_their_data(braatz_runs, idv):
    end = 270 if idv == 6 else 960
    names = [*MEASUREMENTS, *(f"{valve}.command" for valve in VALVES[:11])]
    ours = np.array([[run.columns[name][161 : end + 1] for name in names] for run in braatz_runs[idv]])
    for statistic in (np.mean, np.std):
        theirs, sample = BRAATZ.loc[(idv, statistic.__name__), :].to_numpy(), statistic(ours, axis=-1)
        scatter = np.maximum(sample.std(axis=0, ddof=1), 1e-9)
        # If their file is one more of our runs, these follow Student's t: 1.1 rms, and one in 40,000 past 6.
        scores = (theirs - sample.mean(axis=0)) / scatter / np.sqrt(1 + 1 / SEEDS)
        assert np.sqrt(np.mean(scores**2)) < 1.8
        assert np.abs(scores).max() < 6
