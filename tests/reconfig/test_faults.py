import numpy as np
import pytest

import bumpless as bl

SWEEP = [bl.Manual(loop="u3", value=70, over=100)]  # u3's command is 50 + t/5


def faulty(on_lags, *faults, **settings):
    timed = [bl.Fault(**{"at": 20, "until": 60} | fault) for fault in faults]
    run = bl.simulate(on_lags(faults=timed, manual=SWEEP, **settings))
    return run, (run.time >= 20) & (run.time < 60)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "stuck"}, lambda t: 50 + 19.9 / 5),
        ({"kind": "stuck", "value": 35}, lambda t: 35),
        ({"kind": "stuck", "offset": "+5 %"}, lambda t: 52.5),
        ({"kind": "stuck", "offset": -5}, lambda t: 45),
        ({"kind": "effectiveness", "value": "50 %"}, lambda t: (50 + t / 5) / 2),
        ({"kind": "stiction", "value": 0.99}, lambda t: 50 + 19.9 / 5 + np.floor((t - 19.9) / 5 + 1e-9)),
    ],
)
def test_valve_faults(on_lags, fault, expected):
    run, during = faulty(on_lags, {"target": "u3"} | fault)
    np.testing.assert_allclose(run.columns["u3.command"], 50 + run.time / 5)
    np.testing.assert_allclose(run.columns["u3"][during], expected(run.time[during]))
    np.testing.assert_array_equal(run.columns["u3"][~during], run.columns["u3.command"][~during])


def test_a_slow_valve_trails_a_ramp_by_its_time_constant(on_lags):
    run, during = faulty(on_lags, {"target": "u3", "kind": "slow", "value": "3 s"})
    behind = (run.columns["u3.command"] - run.columns["u3"])[during]
    assert behind[-1] == pytest.approx((3 - 0.1 / 2) / 5, rel=1e-3)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([{"kind": "sensor_loss"}], lambda t, y: y[0]),
        ([{"kind": "sensor_loss", "value": 0}], lambda t, y: 0),
        ([{"kind": "bias", "value": "-4 %"}], lambda t, y: y - 2),
        ([{"kind": "drift", "value": 0.1}], lambda t, y: y + 0.1 * (t - 20)),
        ([{"kind": "gain", "value": 1.1}], lambda t, y: 1.1 * y),
        ([{"kind": "bias", "value": 1}, {"kind": "bias", "value": 2}], lambda t, y: y + 3),
        ([{"kind": "gain", "value": 2}, {"kind": "gain", "value": 3}], lambda t, y: 6 * y),
        (
            [{"kind": "drift", "value": 1}, {"kind": "drift", "value": 2, "at": 30}],
            lambda t, y: y + (t - 20) + 2 * np.maximum(t - 30, 0),
        ),
        ([{"kind": "bias", "value": 1}, {"kind": "gain", "value": 2}], lambda t, y: 2 * y + 1),
    ],
)
@pytest.mark.parametrize("sensor", ["y3", "y4"])
def test_sensor_faults(on_lags, faults, expected, sensor):
    run, during = faulty(on_lags, *({"target": sensor} | fault for fault in faults), noise=True)
    healthy, reading = run.columns[f"{sensor}.healthy"], run.columns[sensor]
    np.testing.assert_allclose(reading[during], expected(run.time[during], healthy[during]))
    np.testing.assert_array_equal(reading[~during], healthy[~during])


def test_extra_noise_has_its_spread_and_is_independent_of_the_usual(on_lags):
    run, _ = faulty(
        on_lags,
        {"target": "y3", "kind": "noise", "value": 2, "at": 0, "until": None},
        noise=True,
        duration=4000,
    )
    extra, usual = (
        (run.columns["y3"] - run.columns["y3.healthy"]),
        run.columns["y3.healthy"] - run.columns["y3.true"],
    )
    assert extra.std() == pytest.approx(2, rel=0.015)  # four standard errors
    assert abs(np.corrcoef(extra, usual)[0, 1]) < 0.02


def test_noise_faults_on_one_sensor_add_their_variances_and_those_on_two_are_independent(on_lags):
    sizes = [("y3", 3), ("y3", 4), ("y1", 1), ("y4", 1)]
    faults = [bl.Fault(kind="noise", target=tag, value=size) for tag, size in sizes]
    run = bl.simulate(on_lags(faults=faults, noise=True, duration=4000))
    side, inner, analysed = (run[tag] - run[f"{tag}.healthy"] for tag in ("y3", "y1", "y4"))
    assert side.std() == pytest.approx(5, rel=0.015)  # four standard errors, as in the next two
    assert np.std(run["y3"] - run["y3.true"]) == pytest.approx(np.sqrt(25 + 0.3**2), rel=0.015)
    assert abs(np.corrcoef(side, inner)[0, 1]) < 0.02
    assert np.count_nonzero(np.diff(analysed)) == 4000 / 2  # one error for each of the analyser's reports


@pytest.mark.parametrize(
    ("kind", "values", "together"),
    [
        ("effectiveness", (0.5, 0.8), 0.4),
        ("stiction", (2.01, 0.99), 2.01),
        ("slow", (1, 2), 3),
        ("stuck", (9, 35), 35),
    ],
)
def test_two_faults_of_one_kind_on_a_valve_act_as_one(on_lags, kind, values, together):
    both, _ = faulty(on_lags, *({"target": "u3", "kind": kind, "value": value} for value in values))
    one, _ = faulty(on_lags, {"target": "u3", "kind": kind, "value": together})
    np.testing.assert_allclose(both["u3"], one["u3"], rtol=1e-12)


def test_a_weak_valve_stays_within_its_range():
    plant = bl.PlantBuilder("pump", time_unit="s")
    speed, flow = plant.input("u", 50, "%", limits=(30, 100)), plant.state("x", 50, "%")
    plant.derivative(flow, speed - flow)
    plant.output("y", flow, "%")
    weak = bl.Fault(kind="effectiveness", target="u", value=0.5)
    run = bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=0.1)), duration=1, faults=[weak]))
    assert set(run["u"]) == {30}


def test_a_sensor_fault_reaches_what_is_derived_from_it(on_lags):
    run, during = faulty(on_lags, {"target": "y1", "kind": "gain", "value": 2})
    np.testing.assert_allclose(run.columns["ratio"], np.where(during, 2, 1))
    np.testing.assert_allclose(run.columns["ratio.healthy"], 1)


@pytest.mark.parametrize("until", [10.1, 10.0001])
def test_a_fault_of_one_period_is_not_stepped_over(on_lags, until):
    fault = bl.Fault(kind="stuck", target="u3", value=0, at=10, until=until)
    run = bl.simulate(on_lags(faults=[fault], record_every=7, duration=14))
    assert run.columns["y3"][-1] == pytest.approx(50 - 50 * (1 - np.exp(-0.1 / 5)) * np.exp(-3.9 / 5))


def test_a_valve_that_was_stuck_for_long_recovers_promptly(on_lags):
    loop, stuck = bl.Loop(cv="y1", mv="u1", kc=2, ti=2), bl.Fault(kind="stuck", target="u1", until=5000)
    run = bl.simulate(on_lags([loop], faults=[stuck], disturbances=[bl.Disturbance(name="d")], duration=5020))
    assert run.columns["u1.command"].min() == 0
    assert run.columns["y1"][-1] == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "stuk", "target": "u1"}, 'did you mean "stuck"'),
        ({"kind": "stuck", "target": "y1"}, "y1 is a sensor.*sensor_loss"),
        ({"kind": "bias", "target": "u1", "value": 1}, "u1 is a valve"),
        ({"kind": "stuck", "target": "d"}, "d is one of the plant's disturbances"),
        ({"kind": "bias", "target": "y1"}, "needs a value"),
        ({"kind": "stuck", "target": "u1", "value": 120}, "its range is 0…100"),
        ({"kind": "stuck", "target": "u1", "value": "35 %"}, "ambiguous"),
        ({"kind": "stuck", "target": "u1", "value": 1, "offset": 1}, "keep one"),
        ({"kind": "effectiveness", "target": "u1", "value": 50}, "from 0 to 1"),
        ({"kind": "noise", "target": "y1", "value": -1}, "negative"),
        ({"kind": "stuck", "target": "u1", "at": "2 min"}, "after the end, 100 s"),
        ({"kind": "stuck", "target": "u1", "at": 9, "until": 8}, "not after"),
        ({"kind": "stuck", "target": "u1", "at": "soon"}, 'cannot read "soon"'),
        ({"kind": "stuck", "target": "u1", "at": -1}, "not negative"),
        ({"kind": "stuck", "traget": "u1"}, 'unknown key "traget"; did you mean "target"'),
    ],
)
def test_a_wrong_fault_is_refused_by_place(on_lags, fault, message):
    with pytest.raises(bl.InputError, match=f"faults #1.*{message}"):
        bl.simulate(on_lags(faults=[fault]))
