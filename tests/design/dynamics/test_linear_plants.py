import numpy as np
import pytest
from scipy import signal

import bumpless as bl
from bumpless.commissioning.stability import where_it_ends
from bumpless.design import Transfer, from_control, linearise, state_space_plant, transfer_plant
from bumpless.design.dynamics.realisation.shared_integrators import factored
from bumpless.simulation.preparation import prepare


def test_leads_lags_integrators_and_dead_times_have_their_closed_forms():
    matrix = {
        "a": {"d": Transfer(gain=2, lags=["0.1 min", 2], leads=-3, dead_time=1.234)},
        "b": {"u": 5, "d": {"gain": 0.5, "integrating": True}},
    }
    plant = transfer_plant(matrix, time_unit="s", disturbances="D")
    run = bl.simulate(bl.Scenario(plant=plant, duration=30, disturbances=[bl.Disturbance(name="d")]))
    t = np.maximum(run.time - 1.234, 0)
    assert run["a"] == pytest.approx(2 - 4.5 * np.exp(-t / 6) + 2.5 * np.exp(-t / 2), abs=1e-6)
    assert run["b"] == pytest.approx(0.5 * run.time)
    s = 0.7j
    a = 2 * (1 - 3 * s) * np.exp(-1.234 * s) / (6 * s + 1) / (2 * s + 1)
    assert linearise(plant).response(0.7)[0] == pytest.approx(np.array([[0, a], [5, 0.5 / s]]))


def test_limits_and_noise_reach_the_run():
    plant = transfer_plant(
        {"y": {"u": Transfer(gain=1, lags=1)}}, time_unit="s", limits={"u": (-1, 1)}, noise={"y": 0.1}
    )
    structures = {"s": bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=1, ti=1, setpoint=5)])}
    run = bl.simulate(bl.Scenario(plant=plant, duration=200, structure="s", structures=structures))
    assert run["u"].max() == 1
    assert np.std(run["y"] - run["y.true"]) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1]], {}, "a row for each output"),
        ({"y": {"u": {"gain": 1, "lag": 2}}}, {}, 'from u to y: unknown key "lag"; did you mean "lags"'),
        ({"y": {"u": {"gain": 1, "lags": 0}}}, {}, "above zero"),
        ({"y": {"u": {"gain": 1, "leads": 2}}}, {}, "more leads than lags"),
        ({"y": {"u": {"gain": 1, "dead_time": -1}}}, {}, "dead_time"),
        ({"y": {"u": float("nan")}}, {}, "finite"),
        ({"y": {"y": 1}}, {}, "taken"),
        ({"y": {"u": 1}}, {"disturbances": "d"}, 'unknown column "d"'),
        ({"y": {"u": 1}}, {"noise": {"y": -1}}, "noise"),
        ({"y": {"u": 1}}, {"limits": {"u": 5}}, "limits"),
        ({"y": {"u": {"gain": 1, "lags": [1] * 1001}}}, {}, "limit is 1,000"),
        ({"y": {"u": {"lags": 1}}}, {}, '"gain" is missing'),
        ({"y": {"u": "k"}}, {}, "from u to y.*no parameters"),
        ({"y": {"u": "2 * kk"}}, {"parameters": {"k": 1}}, 'unknown parameter "kk"'),
        ({"y": {"u": "1 / k"}}, {"parameters": {"k": 0}}, "no finite value"),
        ({"y": {"u": {"gain": 1, "lags": "5 mn"}}}, {}, "time unit"),
        ({"y": {"u": {"gain": 1, "lags": "tau"}}}, {"parameters": {"tau": -1}}, "above zero"),
        ({"y": {"u": 1}}, {"parameters": {"tau": {"value": 2, "unit": "h"}}}, '"2 h"'),
        ({"y": {"u": 1}}, {"trips": {"y": [1, 2]}}, "starts at 0"),
        ({"y": {"u": {"gain": 1, "integrating": -1}}}, {}, "integrating"),
        ({"y": {"u": {"numerator": 1, "denominator": [0, 1]}}}, {}, "first is not zero"),
        ({"y": {"u": {"numerator": [1, 0], "denominator": [1, 0.5], "sample_time": 1}}}, {}, "same sample"),
        ({"y": {"u": {"numerator": [1, 0], "sample_time": 1}}}, {}, "before its cause"),
        ({"y": {"u": {"gain": 1, "denominator": [1, 1.2], "sample_time": 1}}}, {}, "z = -1.2"),
        ({"y": {"u": {"gain": 1, "dead_time": 1.5, "sample_time": 1}}}, {}, "whole number"),
        ({"y": {"u": {"gain": 1, "lags": 1, "sample_time": 1}}}, {}, "no lags"),
        ({y: {"u": {"gain": 1, "unstable_lags": 2}} for y in "ab"}, {}, "unstable pole at 0.5/s"),
    ],
)
def test_bad_matrices_are_named(matrix, options, message):
    with pytest.raises(bl.InputError, match=message):
        transfer_plant(matrix, time_unit="s", **options)


def test_unstable_poles_polynomials_and_integrators_have_their_closed_forms():
    matrix = {
        "a": {"u": {"gain": "k", "lags": 2, "unstable_lags": ["tau", 7], "leads": [3, "-tau / 2"]}},
        "b": {"u": {"numerator": [0, 2, 1], "denominator": [4, "k", 1], "integrating": 2, "dead_time": 1}},
        "c": {"u": {"gain": 3, "leads": 4, "integrating": True}},
    }
    plant = transfer_plant(matrix, time_unit="s", parameters={"K": 1, "tau": "0.1 min"})
    s = 0.7j
    for k, tau, changed in ((1, 6, {}), (-2, 3, {"k": -2, "tau": 3})):
        a = k * (3 * s + 1) * (1 - tau * s / 2) / (2 * s + 1) / (tau * s - 1) / (7 * s - 1)
        b = (2 * s + 1) / (4 * s**2 + k * s + 1) / s**2 * np.exp(-s)
        found = linearise(plant, parameters=changed).response(0.7)[0, :, 0]
        assert found == pytest.approx([a, b, 3 * (4 * s + 1) / s])


def test_a_scenario_changes_the_parameters_and_the_plant_trips_when_it_should():
    matrix = {"y": {"d": {"gain": "k", "unstable_lags": "tau"}}}
    options = {"parameters": {"k": 1, "tau": 1}, "trips": {"y": [-np.inf, 10]}, "period": 0.01}
    plant = transfer_plant(matrix, time_unit="s", disturbances="d", **options)
    scenario = bl.Scenario(plant=plant, duration=20, disturbances=[{"name": "d"}])
    run = bl.simulate(scenario.replace(parameters={"k": 2, "tau": 3}))
    assert run.outcome == "tripped"
    assert run.time[-1] == pytest.approx(3 * np.log(6), abs=0.01)  # y = k·(exp(t/tau) − 1)
    with pytest.raises(bl.BumplessError):
        bl.simulate(scenario.replace(parameters={"tau": -3}))


def test_a_loop_holds_an_unstable_pole_that_a_disturbance_shares():
    control = pytest.importorskip("control")
    row = {"u": Transfer(gain=1, unstable_lags=1), "d": Transfer(gain=2, unstable_lags=1, lags=3)}
    system = control.tf([[[1], [2]]], [[[1, -1], [3, -2, -1]]], inputs=["u", "d"], outputs="y")
    structure = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=4, ti=2)])
    for build, model in ((transfer_plant, {"y": row}), (from_control, system)):
        plant = build(model, time_unit="s", disturbances="d")
        scenario = bl.Scenario(
            plant=plant,
            duration=100,
            structure="s",
            structures={"s": structure},
            disturbances=[{"name": "d"}],
        )
        assert linearise(plant, structure).stable
        assert bl.simulate(scenario)["u"][-1] == pytest.approx(-2)


def test_the_entries_of_a_row_share_their_integrators():
    row = {
        "a": {"gain": "k", "integrating": True, "lags": 2, "leads": -3, "dead_time": 1},
        "b": {"gain": 2, "integrating": 2, "leads": [4, "k"]},
        "c": {"numerator": [1, 2, 3, 4], "denominator": [2, "k", 1, 0]},
        "d": {"gain": 5, "denominator": [2, "k", 1], "integrating": True},
        "e": {"numerator": [3, 0], "denominator": [1, 1, 0]},
        "f": {"gain": 7, "lags": 5},
    }
    plant = transfer_plant({"y": row}, time_unit="s", parameters={"k": 1})
    assert len(plant.states) == 2 + 2 + 3  # the integrators, the poles of c and d, and the lags of a, e and f
    s, k = 0.7j, 3
    pair = 2 * s**2 + k * s + 1
    expected = [
        k * (1 - 3 * s) / (2 * s + 1) / s * np.exp(-s),
        2 * (4 * s + 1) * (k * s + 1) / s**2,
        np.polyval([1, 2, 3, 4], s) / pair / s,
        5 / pair / s,
        3 / (s + 1),
        7 / (5 * s + 1),
    ]
    assert linearise(plant, parameters={"k": k}).response(0.7)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("built", ["entries", "control"])
@pytest.mark.parametrize(
    ("valve", "load", "sample_time", "balance"),
    [
        (([1], [0.5, 1, 0]), ([2], [1, 0]), None, -2),
        (([4, 1], [0.5, 1, 0, 0]), ([3], [1, 0, 0]), None, -3),
        (([4, 1], [0.5, 1, 0, 0]), ([3], [1, 0]), None, 0),
        (([0.05, 0.02], [1, -1.3, 0.3]), ([0.06, 0.02], [1, -1.6, 0.6]), 0.1, -2),
        (([0.4, -0.39], [1, -2, 1]), ([0.003], [1, -2.9, 2.8, -0.9]), 0.1, -3),
    ],
)
def test_an_integrating_output_rests_once_its_valve_balances_a_load(built, valve, load, sample_time, balance):
    options = {"time_unit": "s", "disturbances": "d", "period": 0.1}
    if built == "entries":
        keys = "numerator", "denominator", "sample_time"
        row = {x: dict(zip(keys, (*y, sample_time), strict=True)) for x, y in (("u", valve), ("d", load))}
        plant = transfer_plant({"y": row}, **options)
    else:
        above, below = ([list(x)] for x in zip(valve, load, strict=True))
        system = pytest.importorskip("control").tf(above, below, sample_time or 0)
        plant = from_control(system, inputs="u,d", outputs="y", **options)
    structure = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=0.5, ti=20)])
    loaded = bl.Scenario(plant=plant, duration=3, disturbances=[{"name": "d"}])
    prepared = prepare(loaded.replace(structure="s", structures={"s": structure}))
    rest = where_it_ends(prepared, prepared.switches[0].configuration)
    assert rest.point["u"] == pytest.approx(balance, abs=1e-9)
    run = bl.simulate(loaded)
    step = signal.dstep((*load, 0.1), n=31)[1][0][:, 0] if sample_time else signal.step(load, T=run.time)[1]
    assert run["y"] == pytest.approx(step, abs=1e-6)


def test_slow_discrete_lags_are_not_taken_for_integrators():
    assert factored([1], np.poly([0.999] * 4), 1).integrators == 0
    assert factored([1], np.poly([1, 0.999, 1, 0.3]), 1).integrators == 2


def test_state_space_matrices_may_hold_formulas():
    a, b, c = [["-1 / tau", 0], [1, -2]], [[1, 0], [0, "k"]], [[0, 1]]
    names = {"inputs": "d,u", "disturbances": "d", "dead_times": {"u": "2 s"}}
    plant = state_space_plant(a, b, c, time_unit="s", parameters={"k": 1, "tau": 2}, **names)
    s, model = 0.7j, linearise(plant, inputs="d,u", parameters={"k": 3, "tau": 5})
    assert model.response(0.7)[0, 0] == pytest.approx(np.array([1 / (s + 0.2), 3 * np.exp(-2 * s)]) / (s + 2))
    for matrices, message in (
        (([[1, 2]], [[1]], [[1]]), "A is 1 × 2"),
        (([[1], [1, 2]], [[1]], [[1]]), "equal length"),
        (([[1]], [[float("nan")]], [[1]]), "B, row 1, column 1"),
    ):
        with pytest.raises(bl.InputError, match=message):
            state_space_plant(*matrices, time_unit="s")


def closed_loop_samples(plant):
    """Noise makes the valve move at every sample."""
    structure = bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=0.01, setpoint=50)])
    run = bl.simulate(bl.Scenario(plant=plant, duration=20, structure="s", structures={"s": structure}))
    return run["u"], run["y.true"]


@pytest.mark.parametrize(
    "poles",
    [
        [0.8],
        [0, 0, 0],
        [-0.5],
        [-0.7, -0.7, 0, 0.9],
        [1, 0.003, 0.003],
        [1.1, -0.6 + 0.6j, -0.6 - 0.6j],
        [0.5] + [0] * 20,
    ],
)
def test_a_discrete_system_gives_its_own_samples(poles):
    control, random = pytest.importorskip("control"), np.random.default_rng(1)
    numerator, denominator = random.normal(size=min(len(poles), 3)), np.poly(poles)
    entry = {"numerator": numerator, "denominator": denominator, "sample_time": "30 s"}
    turned = control.similarity_transform(
        control.ss(control.tf(numerator, denominator, 0.5)),
        np.linalg.qr(random.normal(size=[len(poles)] * 2)).Q,
    )
    options = {"time_unit": "min", "noise": {"y": 30}}
    for plant in (
        transfer_plant({"y": {"u": entry}}, **options),
        from_control(turned, inputs="u", outputs="y", **options),
    ):
        u, y = closed_loop_samples(plant)
        expected = signal.dlsim((numerator, denominator, 0.5), u)[1][:, 0]
        assert y == pytest.approx(
            expected, abs=1e-7 * abs(expected).max()
        )  # ten steps' error of the integrator


def test_a_discrete_loop_has_the_poles_of_its_characteristic_polynomial():
    entry = {"numerator": [1, 0.3], "denominator": np.poly([0.9, -0.4, 0]), "dead_time": 2, "sample_time": 1}
    plant = transfer_plant({"y": {"u": entry}}, time_unit="s")
    for kc in (0.2, 0.8):
        poles = np.roots(np.polyadd(np.poly([0.9, -0.4, 0, 0, 0]), [kc, 0.3 * kc]))
        model = linearise(plant, bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=kc)]))
        assert model.growth_rate == pytest.approx(np.log(abs(poles).max()))


def test_a_discrete_disturbance_may_act_at_once():
    entry = {"numerator": [2, 1, 0.5], "denominator": [1, 0.5, 0], "sample_time": 1}
    plant = transfer_plant({"y": {"d": entry}}, time_unit="s", disturbances="d")
    run = bl.simulate(bl.Scenario(plant=plant, duration=12, disturbances=[{"name": "d", "at": 3}]))
    assert run["y"] == pytest.approx(signal.lfilter([2, 1, 0.5], [1, 0.5], 1.0 * (run.time >= 3)), abs=1e-7)
