import numpy as np
import pytest

import bumpless as bl
from bumpless.controllers.library import resolve_structure
from bumpless.design import Transfer, linearise, transfer_plant, tune
from bumpless.model.units import parse_time


def single(**transfer):
    return transfer_plant({"y": {"u": Transfer(**transfer)}}, time_unit="s", period=0.001)


@pytest.mark.parametrize(
    ("transfer", "options", "kc", "ti"),
    [
        ({"gain": 2, "lags": 5, "dead_time": 1}, {}, 1.25, 5),
        ({"gain": -2, "lags": 50, "dead_time": 1}, {}, -12.5, 8),
        ({"gain": 0.2, "integrating": True, "dead_time": 1}, {}, 2.5, 8),
        ({"gain": 2, "lags": 5, "dead_time": 1}, {"detuning": 2}, 0.625, 5),
        ({"gain": 2, "lags": 5, "dead_time": 1}, {"closed_loop_times": {"Y": "4 s"}}, 0.5, 5),
    ],
)
def test_it_is_the_simc_rule_on_the_rules_own_processes(transfer, options, kc, ti):
    (loop,) = tune(single(**transfer), "y:u", **options).loops
    assert (loop.kc, parse_time(loop.ti, "s")) == pytest.approx((kc, ti), rel=0.01)


@pytest.mark.filterwarnings("ignore:the relative gain")
def test_random_plants_get_stable_loops_on_any_pairing():
    random = np.random.default_rng(5)

    def entry():
        gain = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1)
        lags = 10 ** random.uniform(0, 1.5, random.integers(1, 3))
        return Transfer(gain=gain, lags=lags, dead_time=random.uniform(0, 4), leads=random.uniform(-2, 0))

    for size in [1, 2, 3, 4] * 5:
        plant = transfer_plant(
            {f"y{i}": {f"u{j}": entry() for j in range(size)} for i in range(size)}, time_unit="s"
        )
        model = linearise(plant, tune(plant, [(f"y{i}", f"u{i}") for i in range(size)]))
        assert model.stable
        assert model.steady_gains() == pytest.approx(np.eye(size), abs=1e-6)


@pytest.mark.parametrize(
    ("plant", "pairs", "step", "duration"),
    [
        ("wood-berry", "x1:m1,x2:m2", {"name": "load"}, 300),
        ("wood-berry", "x1:m2,x2:m1", {"name": "load"}, 400),
        ("chiang-luyben", "x1:m1,x2:m2,x3:m3,x4:m4", {"name": "load"}, 300),
        ("te", "gh_ratio:xmv1,xmeas7:xmv3,xmeas17:xmv4,xmeas30:xmv6", {"name": "idv2"}, 100),
        ("te", "xmeas7:xmv3,xmeas20:xmv5,xmeas5:xmv11,xmeas11:xmeas21.sp", {"name": "idv1"}, 100),
        ("bps", "y3:u3,y10:u4,y13:u6,y9:u1", {"name": "d2", "value": 63, "over": 5}, 2000),
    ],
)
@pytest.mark.filterwarnings("ignore:the relative gain")
def test_tuned_loops_reject_a_disturbance_in_the_real_plant(plant, pairs, step, duration):
    tuned = tune(bl.load_plant(plant), pairs)
    basics = {"plant": plant, "duration": duration, "noise": False, "disturbances": [step]}
    run = bl.simulate(bl.Scenario(**basics, structure="tuned", structures={"tuned": tuned}))
    assert run.outcome == "completed"
    for loop in tuned.loops:
        error = np.abs(run[loop.cv] - run[loop.cv][0])
        assert error[-1] < 0.05 * error.max()


def test_kept_loops_keep_their_tunings_whatever_form_the_base_has():
    plant = bl.load_plant("te")
    nc5 = resolve_structure(plant, "NC5")
    results = [
        set(
            resolve_structure(
                plant, "t", {"t": tune(plant, "xmeas20:xmv5,xmeas7:xmv3", base, drop="Purge valve")}
            )
        )
        for base in ("NC5", bl.Structure(base="NC5"), nc5)
    ]
    assert results[0] == results[1] == results[2]
    assert {block.output for block in results[0] - set(nc5)} == {"xmv3", "xmv5"}
    assert {block.output for block in set(nc5) - results[0]} == {"xmv3", "xmv6"}


@pytest.mark.parametrize("pair", ["xmeas8:xmv2", "xmeas21:xmv10"])
def test_a_loop_that_stabilises_the_plant_can_be_tuned(pair):
    plant = bl.load_plant("te")
    assert linearise(plant, tune(plant, pair, "NC5")).stable


@pytest.mark.parametrize(
    ("plant", "pairs", "options", "message"),
    [
        ("chiang-luyben", "x1:m3", {}, "m3 has no lasting effect on x1"),
        ("chiang-luyben", "x1:m1,x2:m1", {}, "m1 is named twice"),
        ("chiang-luyben", "x1-m1", {}, "OUTPUT:INPUT"),
        ("chiang-luyben", "x1:m1", {"detuning": 0}, "positive"),
        ("chiang-luyben", "x1:m1", {"closed_loop_times": {"x2": 1}}, "x2 is in no pair"),
        ("te", "xmeas7:xmv6", {"base": "NC5"}, r'drop=\["xmv3"\]'),
        ("te", "xmeas18:xmv9", {"base": "none"}, "unstable without the new loops"),
    ],
)
def test_what_cannot_be_tuned_is_named(plant, pairs, options, message):
    with pytest.raises(bl.BumplessError, match=message):
        tune(bl.load_plant(plant), pairs, **options)


def test_a_singular_pairing_is_refused():
    row = {"u1": Transfer(gain=1, lags=5), "u2": Transfer(gain=2, lags=5)}
    with pytest.raises(bl.BumplessError, match="pair"):
        tune(transfer_plant({"y1": row, "y2": row}, time_unit="s"), "y1:u1,y2:u2")


def test_stated_times_that_cannot_be_stable_are_refused():
    direct, cross = (Transfer(gain=gain, lags=10, dead_time=1) for gain in (1, 0.9))
    matrix = {"y1": {"u1": direct, "u2": cross}, "y2": {"u1": cross, "u2": direct}}
    with pytest.raises(bl.SimulationError, match="lengthen closed_loop_times"):
        tune(transfer_plant(matrix, time_unit="s"), "y1:u1,y2:u2", closed_loop_times={"y1": 0, "y2": 0})
