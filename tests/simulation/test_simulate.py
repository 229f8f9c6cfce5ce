import numpy as np
import pytest

import bumpless as bl
from bumpless.engine.clock import MOST_QUEUED_RAMPS
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

INNER = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)


@pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
def test_every_integrator_gives_the_closed_form(on_lags, integrator):
    load = bl.Disturbance(name="d", at=1)
    run = bl.simulate(on_lags(disturbances=[load], duration=20, integrator=integrator))
    t = np.maximum(run.time - 1, 0)
    expected = 50 + 10 * (1 - (10 * np.exp(-t / 10) - 2 * np.exp(-t / 2)) / 8)
    np.testing.assert_allclose(
        run.columns["y2"], expected, atol=1e-6
    )  # 200 restarts, each within 1e-10 of 50


@pytest.mark.parametrize("integrator", ["native", "scipy"])
@pytest.mark.parametrize(("dead_time", "period"), [(0, 1), (0.3, 1), (2, 1), (2.3, 1), (0.7, 0.1)])
def test_dead_times_are_exact_whatever_the_period(dead_time, period, integrator):
    plant = bl.PlantBuilder("pipe", time_unit="s")
    valve, level = plant.input("u", 2, "1"), plant.state("x", 0, "1")
    plant.derivative(level, plant.delayed(valve, dead_time) + 10 * plant.delayed(valve, 1.5) - 22)
    plant.output("y", level, "1")
    pipe, step = plant.build(bl.Defaults(period=period)), bl.Manual(loop="u", at=1, value=3)
    run = bl.simulate(bl.Scenario(plant=pipe, duration=6, manual=[step], integrator=integrator))
    expected = np.maximum(run.time - 1 - dead_time, 0) + 10 * np.maximum(run.time - 2.5, 0)
    np.testing.assert_allclose(run.columns["y"], expected, atol=1e-12)


def test_a_long_period_is_integrated_in_the_plants_own_steps(on_lags):
    settings = {"disturbances": [bl.Disturbance(name="d")], "duration": 20}
    coarse, fine = (
        bl.simulate(on_lags(period=5, **settings)),
        bl.simulate(on_lags(record_every=5, **settings)),
    )
    np.testing.assert_allclose(coarse.columns["y1"], fine.columns["y1"], rtol=1e-14)


def test_the_last_record_is_the_end_or_the_trip_and_alarms_are_logged(on_lags):
    assert bl.simulate(on_lags(record_every=30)).time.tolist() == [0, 30, 60, 90, 100]
    run = bl.simulate(on_lags(record_every=5, manual=[bl.Manual(loop="u3", value=100)]))
    assert run.time.tolist() == [0, 5, 10, 11.6]  # 5 s × ln 10 is 11.51 s
    assert (run.trip.signal, run.trip.limit, run.trip.side, run.trip.time) == ("y3", 95, "high", 11.6)
    assert [(event.kind, event.time) for event in run.events[-2:]] == [("alarm", 4.6), ("trip", 11.6)]
    assert run.bounds[0].nearest == run.columns["y3.true"][-1]


def test_an_analyser_reports_the_sample_of_one_interval_before(on_lags):
    run = bl.simulate(on_lags(manual=[bl.Manual(loop="u3", value=70)], duration=10))
    sampled = np.maximum(np.floor(run.time / 2 + 1e-9) - 1, 0).astype(int) * 20
    np.testing.assert_array_equal(run.columns["y4"], run.columns["y4.true"][sampled])


def test_overlapping_entries_ramps_and_series(on_lags):
    loads = [
        bl.Disturbance(name="d", at=10, until=90, value=4, over=10),
        bl.Disturbance(name="d", at=30, until=40, value=-1),
        bl.Disturbance(name="d", at=50, until=70, series=[(0, 0), (5.05, 10.1), (10, 0.2)]),
    ]
    run = bl.simulate(on_lags(disturbances=loads))
    times = [10, 15, 20, 30, 40, 50, 55, 55.1, 60, 69.9, 70, 95, 100]
    expected = [0, 2, 4, -1, 4, 0, 10, 10, 0.2, 0.2, 4, 2, 0]
    assert np.interp(times, run.time, run.columns["d"]) == pytest.approx(expected)


def test_set_points_step_ramp_and_return(on_lags):
    changes = [
        bl.SetPoint(signal="y1", at=10, change="+10 %", over=10),
        bl.SetPoint(signal="Y1.SP", at=30, until=40, change="-20%"),
        bl.SetPoint(signal="inner", at=50, value=48),
    ]
    run = bl.simulate(on_lags([INNER], setpoints=changes))
    assert np.interp([15, 25, 35, 45, 55], run.time, run.columns["y1.target"]) == pytest.approx(
        [52.5, 55, 44, 55, 48]
    )


def test_a_parameter_changes_the_plant(on_lags):
    run = bl.simulate(on_lags(parameters={"Side lag": 50}, manual=[bl.Manual(loop="u3", value=60)]))
    assert run.columns["y3"][-1] == pytest.approx(60 - 10 * np.exp(-2))


@pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
def test_a_state_that_goes_non_finite_is_an_error_that_says_when(integrator):
    plant = bl.PlantBuilder("runaway", time_unit="s")
    x = plant.state("x", 1, "1")
    plant.derivative(x, x * x)  # infinite at t = 1
    plant.output("y", x, "1")
    scenario = bl.Scenario(plant=plant.build(bl.Defaults(period=0.01)), duration=5, integrator=integrator)
    with pytest.raises(bl.SimulationError, match=r"stopped being a finite number by t = 1(\.0\d)? s"):
        bl.simulate(scenario)


def test_runs_in_lanes_equal_single_runs_to_the_bit_and_score_alike(on_lags):
    rng = np.random.default_rng(0)
    kinds = {"stuck": "u1", "effectiveness": "u1", "slow": "u1", "stiction": "u1"}
    kinds |= dict.fromkeys(["sensor_loss", "bias", "drift", "gain", "noise"], "y1")
    scenarios = [
        on_lags(
            [INNER.replace(kc=rng.uniform(1, 3))],
            others={"spare": [bl.Loop(cv="y2", mv="u2", kc=1, ti=10)]},
            noise=bool(number % 4),
            run=number,
            record_every=0.7,
            faults=[bl.Fault(kind=kind, target=part, value=rng.uniform(), at=rng.uniform(0, 40), until=70)],
            reconfigure=[bl.Reconfigure(when=part, to="spare")] * (number % 2),
            manual=[bl.Manual(loop="u3", at=rng.uniform(0, 60), value=100)] * (number % 3 == 0),
        )
        for number, (kind, part) in enumerate(kinds.items())
    ]
    batch = run_batch([prepare(each) for each in scenarios * 2], recorded=None, scored=["y1", "y2", "u1"])
    for scenario, *twins in zip(scenarios, batch, batch[len(scenarios) :], strict=False):
        run = bl.simulate(scenario)
        for finished in twins:
            assert (finished.trip, finished.events, finished.bounds) == (run.trip, run.events, run.bounds)
            for name, values in run.columns.items():
                np.testing.assert_array_equal(finished.columns[name], values, err_msg=name)
            expected = [run.iae("y1"), run.emax("y2"), run.eu("u1"), run.total("throughput")]
            scores = [finished.scores[name] for name in ("iae_y1", "emax_y2", "eu_u1", "throughput")]
            assert scores == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duration": 0}, "duration must be above zero"),
        ({"duration": "3 fortnights"}, 'duration: .*unknown time unit "fortnights"'),
        ({"duration": "1,000 s"}, "decimals or thousands"),
        ({"duration": True}, "expected a number"),
        ({"duration": "1e7 h"}, "the limit is 1,000,000,000"),
        ({"duration": "100 h"}, "records, and the limit is"),
        ({"period": "1 h"}, "longer than the duration"),
        ({"record_every": 0}, "record_every must be above zero"),
        ({"seed": -1}, "seed: "),
        ({"seed": 1.5}, "whole number"),
        ({"structure": "mian"}, 'did you mean "main"'),
        ({"mode": 7}, 'unknown mode "7"'),
        ({"integrator": "cvode"}, 'did you mean "cvodes"'),
        ({"format_version": 2, "novelty": 1}, "upgrade Bumpless"),
        ({"parameters": {"side_lg": 1}}, 'parameters: .*did you mean "side_lag"'),
        ({"setpoints": [{"signal": "y2", "value": 1}]}, "set point of y2 cannot be set.*choose from y1"),
        ({"setpoints": [{"signal": "y1"}]}, "give one of value"),
        ({"disturbances": [{"name": "d", "at": 101}]}, "disturbances #1: .*after the end"),
        ({"disturbances": [{"name": "d", "series": [(1, 0), (1, 2)]}]}, "sort the rows"),
        ({"manual": [{"loop": "u1", "value": 101}]}, "its range is 0…100"),
        ({"reconfigure": [{"to": "main"}]}, "either when"),
        ({"faults": {"kind": "stuck"}}, "double brackets"),
    ],
)
def test_a_wrong_scenario_is_refused_before_the_run(on_lags, settings, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(on_lags([INNER], **settings))


def test_a_series_longer_than_the_kernels_queue_is_followed_around_other_entries(on_lags):
    generator = np.random.default_rng(4)
    times = np.cumsum(generator.integers(1, 4, 3 * MOST_QUEUED_RAMPS)) / 10  # on control instants
    levels = generator.uniform(45, 55, len(times))
    series, knot = list(zip(times, levels, strict=True)), 3 + times[400]
    breaks = [(20.1, 20.2), (knot, knot + 5)]
    run = bl.simulate(
        on_lags(
            [INNER],
            duration=times[-1] + 10,
            disturbances=[bl.Disturbance(name="d", at=3, series=series)]
            + [bl.Disturbance(name="d", at=at, until=until, value=1) for at, until in breaks],
            setpoints=[
                bl.SetPoint(signal="y1", at=3, series=series),
                bl.SetPoint(signal="y1", at=knot, change=2),
            ],
        )
    )
    followed, time = np.interp(run.time - 3, times, levels), run.time + 1e-6
    broken = np.any([(at <= time) & (time < until) for at, until in breaks], axis=0)
    np.testing.assert_allclose(run.columns["d"], np.select([time < 3, broken], [0, 1], followed), rtol=1e-12)
    target = np.select([time < 3, time >= knot], [50, levels[400] + 2], followed)
    np.testing.assert_allclose(run.columns["y1.target"], target, rtol=1e-12)
