import numpy as np
import pytest

import bumpless as bl
from bumpless.design import Transfer, linearise, transfer_plant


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
    ],
)
def test_bad_matrices_are_named(matrix, options, message):
    with pytest.raises(bl.InputError, match=message):
        transfer_plant(matrix, time_unit="s", **options)
