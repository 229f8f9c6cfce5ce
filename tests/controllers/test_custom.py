import math
import pickle

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.controllers import custom

PI = bl.Loop(cv="y1", mv="u1", kc=2, ti=2, anti_windup="reset")
LOAD = bl.Disturbance(name="d", value=10)


def step(now):
    error = now["inner.sp"] - now["inner"]
    return {"u1": now["u1"] + now["kc"] * (error - now["last"] + error * now["dt"] / 2), "last": error}


OWN = bl.Controller(
    name="Own",
    reads=["inner", "inner.sp"],
    writes="u1",
    memory={"last": 0},
    parameters={"kc": 2},
    step=step,
    start=lambda now: {"last": now["inner.sp"] - now["inner"]},
)


def scenario(lags, *blocks, **settings):
    settings = {"structure": "own", "duration": 100, "disturbances": [LOAD]} | settings
    return bl.Scenario(plant=lags, structures={"own": bl.Structure(blocks=blocks)}, **settings)


@pytest.mark.parametrize("period", [None, 0.5])
def test_a_velocity_pi_of_ones_own_is_the_built_in_loop_through_saturation(lags, period):
    far = [bl.SetPoint(signal="y1", value=130, at=20, until=50)]
    own, built_in = (bl.simulate(scenario(lags, x.replace(period=period), setpoints=far)) for x in (OWN, PI))
    assert own["u1"].max() == 100
    np.testing.assert_allclose(own["u1"], built_in["u1"], atol=1e-9)
    assert own.iae("y1") == pytest.approx(built_in.iae("y1"))


def test_it_serves_as_a_slave(lags):
    master, change = bl.Loop(cv="y2", mv="y1.sp", kc=2, ti=10), [bl.SetPoint(signal="y2", value=55, at=1)]
    own, built_in = (bl.simulate(scenario(lags, x, master, setpoints=change)) for x in (OWN, PI))
    np.testing.assert_allclose(own["u1"], built_in["u1"], atol=1e-9)


@pytest.mark.parametrize("taken", ["u1", "own"])
def test_it_comes_out_of_manual_where_the_valve_is(lags, taken):
    by_hand = bl.Manual(loop=taken, at=0.5, until=30)
    run = bl.simulate(scenario(lags, OWN, manual=[by_hand], noise=False))
    assert np.ptp(run["u1"][4:301]) < 1e-12
    assert abs(run["y1"][300] - 50) > 4
    assert run["y1"][-1] == pytest.approx(50, abs=1e-3)


def test_it_writes_several_signals(lags):
    both = bl.Controller(
        name="split",
        reads="d",
        writes=["u3", "y1.sp", "count"],
        step=lambda now: {"u3": 50 - now["d"], "y1.sp": ca.exp(4), "count": now["count"] + 1},
    )
    run = bl.simulate(scenario(lags, both, PI, noise=False))
    assert [run[name][-1] for name in ("y3", "y1", "count")] == pytest.approx([40, math.exp(4), 1001])


def test_a_study_sweeps_its_parameters(lags):
    gains = {"structures.own.blocks.1.parameters.kc": {"each": [1, 3]}}
    iae = bl.run_study(bl.Study(scenario(lags, OWN, noise=False), runs=1, **gains)).numbers("iae_y1")
    assert list(iae) == pytest.approx([10 * 2 / 1, 10 * 2 / 3], rel=1e-3)  # load × ti / kc


def test_it_travels_to_a_worker_but_a_file_says_that_it_lacks_the_code(lags, monkeypatch):
    structure = bl.Structure(blocks=[OWN])
    data, sent = structure.to_dict(), pickle.dumps(structure)
    assert bl.Structure(**data) == structure
    monkeypatch.setattr(custom, "_TRACED", {})
    assert pickle.loads(sent) == structure
    with pytest.raises(bl.InputError, match="Python code, which no file holds"):
        bl.Structure(**data)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda now: {"u1": now["kp"]}, 'unknown name "kp"'),
        (lambda now: {"u1": 1 if now["inner"] > 0 else 0}, "casadi.if_else"),
        (lambda now: {"u1": math.exp(now["inner"])}, "casadi.exp"),
        (lambda now: {"u1": ca.SX.sym("z")}, "declare it as a parameter"),
        (lambda now: {"u1": ca.vertcat(1, 2)}, "one number"),
        (lambda now: {"last": 0}, "no value for u1"),
        (lambda now: {"u1": 0, "kc": 0}, 'unknown result of step "kc"'),
        (lambda now: now["u1"], "must return a dict"),
        (3, "must be a function"),
    ],
)
def test_a_bad_function_is_refused_at_once(law, message):
    with pytest.raises(bl.InputError, match=message):
        OWN.replace(step=law)
