"""Anti-windup stops the moves that lead nowhere, and no others."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.controllers.formulas import evaluate
from bumpless.controllers.piecewise import response

V = bl.Loop(cv="y1", mv="v", kc=1, ti=2)


def run_with(plant, blocks, **settings):
    structures = {"s": bl.Structure(blocks=blocks)}
    basics = {"plant": plant, "structure": "s", "duration": 400, "noise": False}
    return bl.simulate(bl.Scenario(**basics | settings, structures=structures))


@pytest.mark.parametrize(
    "formula",
    [
        "clip(2 * (v - 5), 0, 10)",
        "clip(3 - v, 0, 4)",
        "clip(max(v - 2, 0) + min(v + 2, 0), -3, 3)",
        "clip(2 * v - v, -4, 4)",
        "sqrt(max(v, 0))",
        "min(max(v, 0)**2, 9)",
        "max(v, 0) * max(v, 0)",
        "min(v, 0)**3",
        "1 / clip(v, 1, 4)",
        "exp(-clip(v, -1, 1))",
        "max(abs(v), 3)",
    ],
)
def test_the_response_of_a_formula_is_what_a_scan_finds(formula):
    v = ca.SX.sym("v")
    value = evaluate(formula, lambda name: v)
    function = ca.Function("f", [v], [value, ca.vertcat(*(x for way in response(value, v) for x in way))])
    values, flags = (part.full() for part in function(np.arange(-20.13, 20, 0.25)[None, :]))
    for at in range(25, values.size - 25):
        now, sides = values[0, at], (values[0, :at], values[0, at + 1 :])
        scanned = [found for side in sides for found in (side.min() < now, side.max() > now)]
        assert all(flag for flag, found in zip(flags[:, at], scanned, strict=True) if found)
        assert [flags[:2, at].any(), flags[2:, at].any()] == [any(scanned[:2]), any(scanned[2:])] or (
            "abs" in formula
        )


def test_a_loop_leaves_a_floor_that_another_signal_sets_and_does_not_sink_below_it(lags):
    blocks = [
        V.replace(initial=50),
        bl.Formula(output="u1", formula="max(v, u3)"),
        bl.Formula(output="shown", formula="2 * v"),
    ]
    run = run_with(
        lags,
        blocks,
        manual=[bl.Manual(loop="u3", value=70)],
        setpoints=[bl.SetPoint(signal="y1", value=75, at=300)],
    )
    assert run["v"].min() > 50 - 20 - 1.01  # kc·e and one sample's integral
    assert run["y1"][-1] == pytest.approx(75, abs=1e-3)


@pytest.mark.parametrize("anti_windup", ["conditional", "reset"])
def test_a_loop_that_is_passed_over_waits_kc_e_away_and_follows_with_the_lag_ti(lags, anti_windup):
    blocks = [
        bl.Formula(output="usual", formula="50 - d"),
        bl.Loop(cv="y3", mv="v", kc=2, ti=20, anti_windup=anti_windup),
        bl.Selector(output="u1", pick="low", of=["usual", "v"]),
    ]
    changes = {"setpoints": [{"signal": "y3", "change": 3}], "disturbances": [{"name": "d", "at": 200}]}
    run = run_with(lags, blocks, **changes)
    late = run.time >= 200
    expected = 40 + 2 * 3 + 10 * np.exp((200 - run.time[late]) / 20)
    np.testing.assert_allclose(run["v"][late], expected, atol=0.05)  # one sample's integral is 0.03


def test_a_master_brings_back_a_slave_that_is_passed_over(lags):
    blocks = [
        V.replace(ti=None, initial=40),
        bl.Loop(cv="y2", mv="y1.sp", kc=0.5, ti=10),
        bl.Formula(output="least", formula=50),
        bl.Selector(output="u1", pick="high", of=["v", "least"]),
    ]
    run = run_with(lags, blocks, setpoints=[bl.SetPoint(signal="y2", value=55)], duration=800)
    assert run["y2"][-1] == pytest.approx(55, abs=1e-3)


def test_a_master_works_through_its_slaves_measurement(lags):
    slave = bl.Loop(cv="e", mv="u1", kc=2, ti=2, setpoint=0)
    blocks = [V.replace(cv="y2", ti=10), bl.Formula(output="e", formula="y1 - v"), slave]
    run = run_with(lags, blocks, setpoints=[bl.SetPoint(signal="y2", value=55)])
    assert run["y2"][-1] == pytest.approx(55, abs=1e-3)


def test_a_selector_that_only_watches_valves_leaves_their_loops_alone(lags):
    loops = [V.replace(mv="u1"), bl.Loop(cv="y3", mv="u3", kc=1, ti=5)]
    watcher = [
        bl.Selector(output="most", pick="high", of=["u1", "u3"]),
        bl.Formula(output="x", formula="most"),
    ]
    run = run_with(lags, loops + watcher, setpoints=[bl.SetPoint(signal="y1", value=70)])
    assert (run["y1"][-1], run["y3"][-1]) == pytest.approx((70, 50), abs=1e-3)


def test_a_loop_can_open_a_latch_that_watches_its_output(lags):
    latch = bl.Override(output="u1", of="v", watch="v", engage=30, release=40, value=0)
    low = bl.SetPoint(signal="y1", value=0, until=100)
    run = run_with(lags, [V.replace(kc=0.2), latch], setpoints=[low])
    assert run["u1"].min() == 0
    assert run["y1"][-1] == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize("switched", [False, True])
@pytest.mark.parametrize(
    ("texts", "edge"),
    [  # the edge is where u1 is 0.01 from its asymptote
        ({"u1": "100 * 50^(v / 100 - 1)"}, 100 + 100 * np.log(1e-4) / np.log(50)),
        ({"x": "1e6 + exp(v / 25)", "u1": "2 * (x - 1e6)"}, 25 * np.log(0.005)),
        ({"u1": "5 + 90 / (1 + exp(-v / 25))"}, -25 * np.log(8999)),
    ],
)
def test_a_loop_does_not_chase_an_asymptote(lags, texts, edge, switched):
    curved = [V.replace(kc=0.5), *(bl.Formula(output=name, formula=text) for name, text in texts.items())]
    structures = {"curved": bl.Structure(blocks=curved), "plain": bl.Structure(loops=[V.replace(mv="u1")])}
    run = bl.simulate(
        bl.Scenario(
            plant=lags,
            structure="plain" if switched else "curved",
            structures=structures,
            reconfigure=[bl.Reconfigure(at=100, to="curved")] * switched,
            disturbances=[bl.Disturbance(name="d", value=70, over=20, until=300)],
            duration=600,
            noise=False,
        )
    )
    # Tracking stops within one Newton step of the edge, 26, and the proportional term adds up to 13.
    assert edge - 40 < np.nanmin(run["v"]) < edge
    assert run["y1"][-1] == pytest.approx(50, abs=1e-3)


def test_the_foot_of_a_hump_is_no_asymptote(lags):
    blocks = [V.replace(kc=0.2, initial=-150), bl.Formula(output="u1", formula="100 * exp(-(v / 40)^2)")]
    assert run_with(lags, blocks)["y1"][-1] == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize(
    "formula",
    ["v - max(v - 60, 0)", "v * min(1, 60 / v)", "60 * v / max(v, 60)", "(v + 60 - abs(v - 60)) / 2"],
)
def test_a_bound_by_cancellation_acts_as_the_plain_one(lags, formula):
    load = [bl.Disturbance(name="d", value=-30, at=10, until=150)]
    cancelled, plain = (
        run_with(lags, [V, bl.Formula(output="u1", formula=x)], disturbances=load)
        for x in (formula, "min(v, 60)")
    )
    assert plain["u1"].max() == 60
    np.testing.assert_allclose(cancelled["v"], plain["v"], atol=1e-6)


def test_a_loop_crosses_a_gap_that_cancellation_makes(lags):
    blocks = [V, bl.Formula(output="u1", formula="v - clip(v, 55, 90) + 55")]
    run = run_with(lags, blocks, disturbances=[bl.Disturbance(name="d", value=-20, at=10)])
    assert run["v"][-1] == pytest.approx(105)
