import numpy as np
import pytest

import bumpless as bl

INNER = bl.Loop(cv="y1", mv="u1", kc=2, ti=2)


@pytest.fixture
def eventful(on_lags):
    return on_lags(
        [INNER],
        others={"spare": [INNER.replace(mv="u2")]},
        noise=True,
        record_every=0.7,
        faults=[bl.Fault(kind="stuck", target="u1", at=12, until=70)],
        disturbances=[bl.Disturbance(name="d", at=20, over=15)],
        reconfigure=[bl.Reconfigure(when="u1", to="spare")],
    )


def assert_same(run, other):
    np.testing.assert_array_equal(run.time, other.time)
    assert run.columns.keys() == other.columns.keys()
    for name, values in run.columns.items():
        np.testing.assert_array_equal(values, other.columns[name], err_msg=name)


@pytest.mark.parametrize("interval", [None, 2.1, 1000])
def test_stepping_gives_the_batch_runs_numbers(eventful, interval):
    stepper, batch = bl.Stepper(eventful, interval=interval), bl.simulate(eventful)
    while not stepper.done:
        readings = stepper.step()
        for record in np.flatnonzero(batch.time == readings.time):
            assert readings["inner"] == batch.columns["y1"][record]
    assert readings.time == 100
    assert_same(stepper.result(), batch)
    assert stepper.result().events == batch.events


def test_a_python_loop_equals_the_compiled_one(on_lags):
    settings = {"noise": True, "duration": 20}
    stepper = bl.Stepper(on_lags(**settings))
    while not stepper.done:
        stepper.step({"u3": 50 + 2 * (55 - stepper.readings["y3"])})
    compiled = bl.simulate(on_lags([bl.Loop(cv="y3", mv="u3", kc=2, setpoint=55)], **settings))
    np.testing.assert_allclose(stepper.result().columns["y3"], compiled.columns["y3"], rtol=1e-14)


def test_the_result_repeats_from_its_scenario(eventful, lags):
    stepper, rng = bl.Stepper(eventful, interval=3), np.random.default_rng(0)
    while not stepper.done:
        stepper.step({"y1.sp": rng.uniform(45, 55), "U3": rng.uniform(-20, 110)})
    run = stepper.result()
    assert_same(run, bl.simulate({**run.scenario, "plant": lags}))


def test_snapshots_restore_in_any_order(eventful):
    stepper = bl.Stepper(eventful, interval=10)
    stepper.step()
    before_fault = stepper.snapshot()
    stepper.step({"u3": 70})
    with_move = stepper.snapshot()
    moved = stepper.result()
    for _ in range(2):
        assert stepper.restore(before_fault).time == 10
        assert_same(stepper.result(), bl.simulate(eventful))
        stepper.reset(seed=5)
        stepper.restore(with_move)
        assert_same(stepper.result(), moved)


@pytest.mark.parametrize("interval", [0.1, 50])
def test_a_trip_ends_the_stepping(on_lags, interval):
    stepper = bl.Stepper(on_lags(), interval=interval)
    while not stepper.done:
        stepper.step({"u3": 100})
    assert (
        stepper.readings.time == stepper.result().trip.time == pytest.approx(11.6)
    )  # 5 s × ln 10, rounded up
    with pytest.raises(bl.InputError, match="the run is over"):
        stepper.step()


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        ({"u1": 5}, "has a loop"),
        ({"y2.sp": 5}, "no loop controls y2"),
        ({"u3": np.nan}, "finite"),
        ({"y1": 5}, "y1.sp"),
    ],
)
def test_a_wrong_move_is_refused(eventful, moves, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Stepper(eventful).step(moves)


def test_another_seed_also_changes_the_luck_of_an_ideal_diagnoser(eventful):
    faults = [*eventful.faults, bl.Fault(kind="sensor_loss", target="y3", at=30)]
    scenario = eventful.replace(faults=faults, diagnosers=[{"kind": "ideal", "spread": 10, "wrong": 0.5}])
    stepper = bl.Stepper(scenario)
    for seed in range(2, 12):
        stepper.reset(seed=seed)
        run, batch = stepper.result(), bl.simulate(scenario.replace(seed=seed))
        assert run.events == batch.events
        assert_same(run, batch)


def test_a_refused_step_moves_nothing_and_readings_take_any_spelling(on_lags):
    stepper = bl.Stepper(on_lags([INNER]))
    with pytest.raises(bl.InputError, match="give a finite number"):
        stepper.step({"u3": 70, "u2": "open"})
    assert "Inner" in stepper.readings
    assert (stepper.readings.get("Y(3)"), stepper.readings.get("u3")) == (50, None)
    assert set(stepper.result()["u3"]) == {50}
