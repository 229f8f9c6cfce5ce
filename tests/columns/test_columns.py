import numpy as np
import pytest

import bumpless as bl
from bumpless.controllers.library import builtin_structures
from bumpless.design import decouple, linearise, plant_gains, rga

DIAGONAL = {"wood-berry": "x1:m1,x2:m2", "chiang-luyben": "x1:m1,x2:m2,x3:m3,x4:m4"}
TUNING = {"wood-berry": [0.05, 0.02], "chiang-luyben": 0.09}


def figure(number, **changes):
    return bl.simulate(bl.load_scenario(f"chang-yu-{number}").replace(**changes))


def peak(run, signal, start, end):
    return np.abs(run[f"{signal}.true"][(run.time >= start) & (run.time <= end)]).max()


def test_the_relative_gains_are_chang_and_yus():
    assert rga(plant_gains(bl.load_plant("wood-berry")))[0, 0] == pytest.approx(2.01, abs=0.005)
    printed = [
        [2.098, -0.998, 0, -0.100],
        [-1.039, 1.332, 0, 0.707],
        [0.041, -0.563, 1.514, 0.008],
        [-0.100, 1.229, -0.514, 0.385],
    ]
    assert rga(plant_gains(bl.load_plant("chiang-luyben"))) == pytest.approx(np.array(printed), abs=1.5e-3)


def test_the_dead_times_are_exact_at_any_period():
    run = bl.simulate(bl.load_scenario("wood-berry-load").replace(structure="none", period=0.7))
    for signal, gain, lag, dead_time in (("x1", 3.8, 14.9, 8.1), ("x2", 4.9, 13.2, 3.4)):
        expected = gain * (1 - np.exp(-np.maximum(run.time - dead_time, 0) / lag))
        assert run[signal] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", DIAGONAL)
@pytest.mark.parametrize("structure", ["multiloop", "output-decoupling", "input-decoupling"])
def test_every_structure_rejects_the_load(name, structure):
    run = bl.simulate(bl.load_scenario(f"{name}-load").replace(structure=structure, duration=800))
    gains = plant_gains(bl.load_plant(name))
    assert [run[valve][-1] for valve in gains.inputs] == pytest.approx(
        -np.linalg.solve(gains.G, gains.D)[:, 0], abs=1e-4
    )


@pytest.mark.parametrize("name", DIAGONAL)
@pytest.mark.parametrize("side", ["output", "input"])
def test_the_decouplers_are_the_papers_matrices(name, side):
    plant = bl.load_plant(name)
    made = decouple(plant, DIAGONAL[name], d=TUNING[name], ti="10 min", side=side)
    listed = builtin_structures(plant)[f"{side}-decoupling"]
    assert (made.loops, made.blocks) == (listed.loops, listed.blocks)

    gains, omega = plant_gains(plant), 0.05
    inverse, d = np.linalg.inv(gains.G), np.eye(len(gains.G)) * TUNING[name]
    law = (inverse @ d if side == "output" else d @ inverse) * (10.05 + 1 / (1j * omega))  # ti + period/2
    loop = linearise(plant, inputs=gains.inputs).response(omega)[0] @ law * np.exp(-0.05j * omega)
    closed = linearise(plant, made, inputs=[f"{x}.sp" for x in gains.outputs]).response(omega)[0]
    assert closed == pytest.approx(np.linalg.solve(np.eye(len(loop)) + loop, loop), abs=5e-5)


def test_figure_4_only_input_decoupling_runs_away_without_its_first_sensor():
    run = figure(4, duration=1000)
    model = linearise(bl.load_plant("wood-berry"), "input-decoupling", open="v_x1")
    assert not model.stable
    assert np.log(run["x2"][-1] / run["x2"][-1001]) / 100 == pytest.approx(model.growth_rate, rel=1e-5)
    stable = figure("4-output")
    assert peak(stable, "x2", 240, 250) < 0.01 * peak(stable, "x2", 0, 50)


def test_figure_5_the_sensor_that_is_taken_off_decides():
    wrong, right = figure("5a", duration=200), figure("5b")
    assert peak(wrong, "x1", 190, 200) > 100 * peak(wrong, "x1", 0, 100)
    assert max(peak(right, signal, 290, 300) for signal in ("x2", "x3", "x4")) < 0.01


def test_figure_6_detuning_destabilises_output_decoupling_but_not_input_decoupling():
    scenario, plant = bl.load_scenario("chang-yu-6"), bl.load_plant("chiang-luyben")
    run = figure(6)
    assert peak(run, "x4", 700, 1000) > 3 * peak(run, "x4", 400, 700)
    assert peak(figure(6, reconfigure=()), "x4", 700, 1000) < 1e-6
    out = {"open": "m2,v_x2", "structures": scenario.structures}
    assert linearise(plant, "output-decoupling", **out).stable
    assert not linearise(plant, "detuned", **out).stable
    other = decouple(plant, DIAGONAL["chiang-luyben"], d=[0.005, 0.09, 0.009, 0.09], ti=10, side="input")
    assert linearise(plant, other, **out).stable


def test_a_decoupler_holds_a_plant_whose_signals_are_not_deviations(lags):
    structures = {"s": decouple(lags, "y2:u1,y3:u3", d=0.1, ti=10)}
    step = [bl.SetPoint(signal="y2", at=10, change=1)]
    run = bl.simulate(
        bl.Scenario(
            plant=lags, structure="s", structures=structures, duration=200, noise=False, setpoints=step
        )
    )
    assert (run["u1"][:100] == 50).all()
    assert (run["y2"][-1], run["y3"][-1]) == pytest.approx((51, 50))
    with pytest.raises(bl.InputError, match="singular"):
        decouple(lags, "y1:u1,y2:u2", d=0.1, ti=10)
    with pytest.raises(bl.InputError, match="d: give one positive number, or 2"):
        decouple(lags, "y2:u1,y3:u3", d=[1, 2, 3], ti=10)


def test_a_report_says_that_the_chiang_luyben_flowsheet_is_assumed(tmp_path):
    run = bl.simulate(bl.Scenario(plant="chiang-luyben", structure="multiloop", duration=1))
    bl.write_report(run, tmp_path / "run.html")
    assert "where each signal sits in it, is assumed" in (tmp_path / "run.html").read_text(encoding="utf-8")
