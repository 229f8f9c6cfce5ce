import numpy as np
import pytest

import bumpless as bl
from bumpless.bpsim.drive_cycle import bus_power, stack_current, udds_current, udds_speed
from bumpless.simulation.preparation import prepare


def test_the_udds_is_the_published_schedule():
    times, speeds = udds_speed()
    assert times.tolist() == list(range(1370))
    assert speeds.sum() == pytest.approx(11990.4, abs=0.05)  # m: 7.45 miles
    assert (speeds.argmax(), speeds.max()) == (240, pytest.approx(25.35, abs=0.005))
    assert np.count_nonzero(speeds == 0) == 259


def test_the_cars_demand_and_the_current_over_the_udds():
    power, (times, current) = bus_power(udds_speed()[1]), udds_current()
    assert (power.mean(), power.max()) == pytest.approx((5345, 46100), rel=1e-3)
    assert (current[0], times[current.argmax()]) == (60, 205)
    summary = (current.min(), current.max(), current.mean(), current.std())
    assert summary == pytest.approx((52.7, 83.2, 60.1, 5.8), abs=0.05)


def test_cruising_has_a_closed_form_however_it_is_sampled():
    watts = 20 * (0.6 * 0.30 * 2.786 * 20**2 + 1850 * 9.81 * 0.0076) / 0.85 + 300
    for samples in ([0, 100], np.linspace(0, 100, 731)):
        times, current = stack_current(samples, np.full(len(samples), 20.0))
        np.testing.assert_allclose(current, 60 + 0.0016 * (watts - 5345) * (1 - np.exp(-times / 20)))


def own_cycle(folder, rows, header="time,speed", through='through = "vehicle"'):
    (folder / "speeds.csv").write_text(f"{header}\n{rows}")
    (folder / "mine.toml").write_text(
        f'plant = "bps"\nduration = 30\n[[disturbances]]\nname = "d2"\nseries = "speeds.csv"\n{through}'
    )
    return prepare(bl.load_scenario(folder / "mine.toml"))


def test_a_users_own_cycle_goes_through_the_vehicle(tmp_path):
    samples, values = own_cycle(tmp_path, "0,0\n10,8\n30,8\n").changes[0].series
    times, current = stack_current([0, 10, 30], [0, 8, 8])
    np.testing.assert_allclose(np.interp(10 * times, samples, values), current)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0\n20,90\n", "speed at 20 s is 90.*km/h"),
        ("0,0\n5,-1\n", "speed at 5 s"),
        ("0,0\n2e6,1\n", "limit"),
    ],
)
def test_impossible_cycles_are_refused(tmp_path, rows, message):
    with pytest.raises(bl.InputError, match=message):
        own_cycle(tmp_path, rows)


@pytest.mark.parametrize(
    ("header", "seconds", "metres_per_second"),
    [
        ("time (s),speed (km/h)", 1, 1 / 3.6),
        ("Test Time secs,Target Speed MPH", 1, 0.44704),
        ("t_min,speed_km_h", 60, 1 / 3.6),
        ("minutes,kph", 60, 1 / 3.6),
        ("time,speed\n[min],[mph]", 60, 0.44704),
        ("time,speed [m/s]", 1, 1),
        ("time,memphis", 1, 1),
    ],
)
def test_the_units_in_a_cycles_header_are_heeded(tmp_path, header, seconds, metres_per_second):
    own_cycle(tmp_path, "0,0\n10,36\n", header)
    points = bl.load_scenario(tmp_path / "mine.toml").disturbances[0].series
    np.testing.assert_allclose(points, [(0, 0), (10 * seconds, 36 * metres_per_second)])


@pytest.mark.parametrize(
    ("header", "through", "message"),
    [
        ("time,speed (knots)", 'through = "vehicle"', "no known unit of speed"),
        ("time (weeks),speed", 'through = "vehicle"', "unknown time unit"),
        ("time,speed (km/h)", "", "holds speeds.*through"),
        ("time,load (kW)", "", "in kW, but the signal is in A"),
    ],
)
def test_units_that_cannot_be_heeded_are_refused(tmp_path, header, through, message):
    with pytest.raises(bl.InputError, match=message):
        own_cycle(tmp_path, "0,10\n10,36\n", header, through)


@pytest.mark.parametrize("header", ["time,current (A)", "time,current (measured)"])
def test_a_current_profile_is_taken_as_it_is(tmp_path, header):
    assert own_cycle(tmp_path, "0,60\n10,66\n", header, "").changes[0].series[1] == [60, 66]


def test_the_times_may_stand_in_the_second_column(tmp_path):
    assert own_cycle(tmp_path, "60,0\n66,10\n", "current,Time (s)", "").changes[0].series == (
        [0, 100],
        [60, 66],
    )


def test_a_study_heeds_a_cycles_units_too(tmp_path):
    own_cycle(tmp_path, "0,0\n10,36\n", "time,speed (km/h)")
    (tmp_path / "study.toml").write_text("runs = 2\n" + (tmp_path / "mine.toml").read_text())
    (case,) = bl.load_study(tmp_path / "study.toml").cases
    np.testing.assert_allclose(case.scenario["disturbances"][0]["series"], [(0, 0), (10, 10)])
