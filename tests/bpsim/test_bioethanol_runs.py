"""Closed-loop runs. The expected figures come from a separately written prototype of the same equations."""

import numpy as np
import pytest

import bumpless as bl
from bumpless.bpsim.drive_cycle import udds_current
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare
from bumpless.simulation.simulate import as_run

SCORED = ("y1", "y3", "y7", "y8", "y10", "y11", "y13")
# The IAE of each from the fault on; e_max of y1 in K, the peak of y11 in ppm, and ethanol in mol
FIGURES = {
    "udds-NC0": (2880, 3390, 243, 1280, 10.6, 819, 16.1, 3.9, 13, 58.9),
    "udds-NC1": (4150, 3380, 238, 1280, 10.6, 819, 16.1, 4.9, 13, 58.9),
    "udds-NC2": (2580, 3080, 1540, 115, 11.7, 2510, 16.1, 5.6, 56, 58.9),
    "udds-NC3": (2580, 3080, 1550, 143, 11.7, 2490, 16.1, 5.6, 56, 58.9),
    "udds": (4270, 3090, 232, 1340, 11.7, 1650, 16.1, 5.8, 48, 58.9),
    "F1-unreconfigured": (2880, 3100, 982, 1270, 11.6, 1970, 16.0, 4.9, 31, 58.9),
    "F1": (3180, 3260, 1070, 5620, 11.4, 746, 16.0, 5.7, 6, 58.9),
    "F2-unreconfigured": (19000, 50800, 234, 1260, 11.8, 1650, 15.8, 24.1, 48, 58.4),
    "F2": (8490, 16400, 178, 1300, 58.7, 803, 15.8, 13.0, 13, 58.0),
    "F3-unreconfigured": (2890, 1480, 231, 1340, 81.8, 1640, 16.0, 4.5, 48, 59.9),
    "F3": (3060, 1160, 238, 1330, 72.2, 812, 16.0, 3.9, 13, 59.8),
    "F4-unreconfigured": (4270, 3050, 232, 1340, 11.5, 1640, 189, 5.8, 48, 58.9),
    "F4": (4310, 3330, 227, 1310, 10.4, 804, 189, 5.1, 13, 58.9),
    "F5-unreconfigured": (2680, 3050, 1830, 367, 11.6, 2640, 16.0, 5.7, 63, 58.9),
    "F5": (4430, 3350, 236, 1340, 10.5, 810, 16.0, 5.2, 13, 58.9),
    "F6-unreconfigured": (20300, 51200, 234, 1250, 11.8, 1650, 15.8, 25.2, 48, 58.4),
    "F6": (9360, 18500, 173, 1300, 58.7, 803, 15.8, 13.9, 13, 57.9),
    "F7-unreconfigured": (13200, 1620, 234, 1310, 92.1, 1650, 16.0, 14.6, 48, 56.5),
    "F7": (13400, 1240, 178, 1310, 86.1, 810, 16.0, 14.9, 13, 56.5),
    "F8-unreconfigured": (4270, 3050, 232, 1340, 11.5, 1640, 151, 5.8, 48, 58.9),
    "F8": (4310, 3330, 227, 1310, 10.4, 804, 151, 5.1, 13, 58.9),
}


def under_nc4(duration=60, **entries):
    return bl.Scenario(plant="bps", structure="NC4", duration=duration, **entries)


def load_ramp(amperes):
    return under_nc4(disturbances=[bl.Disturbance(name="d2", value=amperes, at=1, over=1)])


def stuck(valve, offset, duration=60):
    return under_nc4(duration, faults=[bl.Fault(kind="stuck", target=valve, at=10, offset=offset)])


def load_peak(**settings):
    """The cycle's steepest half minute, moved so that it starts from the nominal state."""
    current = udds_current()[1][185:216]
    series = list(enumerate(current - current[0] + 60))
    return under_nc4(30, disturbances=[bl.Disturbance(name="d2", series=series)], **settings)


@pytest.fixture(scope="module")
def runs():
    """Every run of this file that the compiled stepper makes, from one kernel."""
    scenarios = {name: bl.load_scenario(name) for name in (*FIGURES, "F1-RC1p")}
    scenarios |= {
        "80 A": load_ramp(80),
        "100 A": load_ramp(100),
        "much fuel": stuck("u3", "+50 %"),
        "little burner air": stuck("u4", "-50 %"),
        "slow compressor": stuck("u6", "-40 %"),
        "little PrOx air": stuck("u5", "-70 %", duration=1500),
        "at rest": under_nc4(),
        "load peak": load_peak(),
    }
    recorded = (*SCORED, "y2", "y6", "y12", "u1", "u5", "anode_hydrogen", "ethanol_flow", "fuel_power")
    finished = run_batch([prepare(scenario) for scenario in scenarios.values()], recorded=recorded)
    return dict(zip(scenarios, map(as_run, finished), strict=True))


def fault_time(run):
    return next((event.time for event in run.events if event.kind == "fault"), 0.0)


def alarms(run):
    return {event.target for event in run.events if event.kind == "alarm"}


@pytest.mark.parametrize("name", FIGURES)
def test_figures_over_the_cycle(runs, name):
    run, (*iae, worst_y1, peak_co, ethanol) = runs[name], FIGURES[name]
    start = fault_time(run)
    assert (run.outcome, run.end_time) == ("completed", 1369)
    assert [run.iae(tag, start=start) for tag in SCORED] == pytest.approx(iae, rel=0.02)
    # These are known to their last printed digit, and CO to the stepper's 1 % besides.
    assert run.emax("y1", start=start) == pytest.approx(worst_y1, abs=0.06)
    assert run["y11"].max() == pytest.approx(peak_co, abs=0.5 + 0.01 * peak_co)
    assert run.total("ethanol_used") == pytest.approx(ethanol, abs=0.06)


@pytest.mark.parametrize(
    ("new", "base", "signal", "percent"),
    [
        ("udds", "udds-NC2", "y11", 34.2),
        ("F1", "F1-unreconfigured", "y11", 62.1),
        ("F1-RC1p", "F1-unreconfigured", "y11", 62.1),
        ("F2", "F2-unreconfigured", "y3", 67.8),
        ("F6", "F6-unreconfigured", "y3", 63.9),
        ("F5", "F5-unreconfigured", "y11", 69.3),
        ("F5", "F5-unreconfigured", "y7", 87.1),
    ],
)
def test_improvements(runs, new, base, signal, percent):
    assert runs[new].eip(signal, runs[base], start=fault_time(runs[new])) == pytest.approx(percent, abs=2)


def test_alarms_over_the_cycle(runs):
    expected = {"F2-unreconfigured": {"y1", "y3"}, "F6-unreconfigured": {"y1", "y3"}}
    expected |= {name: {"y13"} for name in ("F4", "F4-unreconfigured", "F8", "F8-unreconfigured")}
    assert {name: alarms(runs[name]) for name in FIGURES if alarms(runs[name])} == expected


@pytest.mark.parametrize(
    ("name", "signal", "time"),
    [
        ("80 A", "anode_hydrogen", 2.1),
        ("100 A", "anode_hydrogen", 1.8),
        ("much fuel", "y3", 50.5),
        ("little burner air", "burner_oxygen_ratio", 10.1),
        ("slow compressor", "y13", 10.2),
    ],
)
def test_trips(runs, name, signal, time):
    assert (runs[name].trip.signal, runs[name].trip.time) == (signal, pytest.approx(time, abs=0.3))


def test_too_little_prox_air_only_raises_the_co_alarm(runs):
    run = runs["little PrOx air"]
    first = next(event for event in run.events if event.kind == "alarm")
    assert (run.outcome, first.target, first.time) == ("completed", "y11", pytest.approx(10.2, abs=0.3))


def test_the_switch_comes_after_the_diagnosis_and_moves_no_valve(runs):
    run = runs["F1"]
    [switch] = [event for event in run.events if event.kind == "switch"]
    assert switch.time == pytest.approx(19.7)
    assert run["u1"][180:] == pytest.approx(1.05 * 0.16)
    assert run["u5"][:198] == pytest.approx(0.002, rel=1e-12)
    assert run["u5"][400] != pytest.approx(0.002, rel=1e-3)


def test_the_nominal_point_stays_put_at_its_efficiency(runs):
    run = runs["at rest"]
    for tag in SCORED:
        assert run[tag] == pytest.approx(run[tag][0], rel=1e-6)
    assert run.total("efficiency") == pytest.approx(0.311, abs=5e-4)


def test_the_stepper_follows_cvodes_through_the_load_peak(runs):
    run, reference = runs["load peak"], bl.simulate(load_peak(integrator="cvodes"))
    assert reference["y11"].max() > 5 * reference["y11"][0]
    for tag in ("y1", "y2", "y3", "y6", "y7", "y8"):
        np.testing.assert_allclose(run[tag], reference[tag], atol=0.05, rtol=0)
    np.testing.assert_allclose(run["y11"], reference["y11"], rtol=0.01)
