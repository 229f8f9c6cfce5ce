"""Each plant against its published figures, and against SciPy on the equations in their published form."""

import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import bumpless as bl
from bumpless.cli.app import main
from bumpless.model.toml import read_toml
from bumpless.scenarios import catalogue


def open_loop(plant, duration, inputs, loads):
    """A run without noise and with its loops in manual, after steps at the start."""
    return bl.simulate(
        bl.Scenario(
            plant=plant,
            duration=duration,
            noise=False,
            manual=[bl.Manual(loop=tag, value=value) for tag, value in inputs.items()],
            disturbances=[bl.Disturbance(name=tag, value=value) for tag, value in loads.items()],
        )
    )


def solved(rates, start, times):
    return solve_ivp(rates, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-12).y


def poles(plant):
    x = ca.SX.sym("x", len(plant.states))
    others = (
        [part.nominal for part in parts] for parts in (plant.inputs, plant.disturbances, plant.parameters)
    )
    slopes = ca.Function("slopes", [x], [ca.jacobian(plant.equations(x, *others)[0], x)])
    return np.sort(np.linalg.eigvals(slopes([state.nominal for state in plant.states]).full()).real)


def test_the_evaporator():
    published = {"F2": 2, "P100": 194.7, "F200": 208, "T2": 84.6, "T201": 46.1, "F100": 9.3}
    point = bl.load_plant("evaporator").operating_point()
    assert {tag: round(point[tag], 0 if tag == "F200" else 1) for tag in published} == published

    def rates(_, states):
        _, x2, p2 = states
        t2, t3 = 0.5616 * p2 + 0.3126 * x2 + 48.43, 0.507 * p2 + 55
        f4 = (0.16 * (10.2 + 48) * (0.1538 * 210 + 90 - t2) - 10.2 * 0.07 * (t2 - 38)) / 38.5
        f5 = 6.84 * (t3 - 27) / (1 + 6.84 / (2 * 0.07 * 190)) / 38.5
        return (10.2 - f4 - 2.1) / 20, (10.2 * 5.3 - 2.1 * x2) / 20, (f4 - f5) / 4

    inputs, loads = (
        {"F2": 2.1, "P100": 210, "F200": 190, "F3": 48},
        {"F1": 10.2, "X1": 5.3, "T1": 38, "T200": 27},
    )
    run = open_loop("evaporator", 60, inputs, loads)
    np.testing.assert_allclose(
        [run["L2"], run["X2"], run["P2"]], solved(rates, [1, 25, 50.5], run.time), 1e-5
    )


def test_the_reactor():
    def rates(_, states, jacket=300, flow=100, fed=1, feed_temperature=350):
        c, t = states
        reaction = 7.2e10 * np.exp(-8750 / t) * c
        heat = flow * 239 * (feed_temperature - t) + 5e4 * 100 * reaction + 5e4 * (jacket - t)
        return flow / 100 * (fed - c) - reaction, heat / (100 * 239)

    def heating(t):
        return rates(0, (1 / (1 + 7.2e10 * np.exp(-8750 / t)), t))[1]

    steady = [brentq(heating, low, low + 20) for low in (320, 340, 360)]
    assert steady == pytest.approx([324.5, 350, 369.7], abs=0.05)
    plant = bl.load_plant("jacketed-reactor")
    point = plant.operating_point()
    assert [point["CA"], point["T"], point["Tc"]] == pytest.approx([0.5, 350, 300], rel=1e-4)
    assert poles(plant)[-1] == pytest.approx(2.83, abs=0.005)

    run = open_loop(plant, 5, {"Tc": 297, "q": 95}, {"CAf": 0.98, "Tf": 351})
    expected = solved(lambda t, x: rates(t, x, 297, 95, 0.98, 351), [point["CA"], 350], run.time)
    np.testing.assert_allclose([run["CA.true"], run["T"]], expected, rtol=1e-5)


def test_column_a():
    plant = bl.load_plant("column-a")
    point = plant.operating_point()
    assert [point["xD"], point["xB"]] == pytest.approx([0.99, 0.01], abs=1e-5)
    gains = bl.design.plant_gains(plant, outputs=["xD", "xB"], inputs=["LT", "VB"]).G
    assert (gains * np.linalg.inv(gains).T)[0, 0] == pytest.approx(35.9, abs=0.05)
    assert -1 / poles(plant)[-3] == pytest.approx(194, abs=0.5)  # the last two are the levels

    def rates(_, states):
        """In moles of the light component and hold-ups, from the reboiler up."""
        light, holdup = np.split(states, 2)
        x, stage = light / holdup, np.arange(1, 42)
        liquid = np.where(stage <= 21, 3.70629, 2.70629) + (holdup - 0.5) / 0.063
        liquid[[0, -1]] = 0, 2.72
        vapour = np.where(stage < 21, 3.21, 3.21 + 0.02 * 1.01) * (stage < 41)
        drawn, fed = 0.5 * (stage == 1) + 0.51 * (stage == 41), 1.01 * (stage == 21)

        def balance(x, y, z):
            down, up = liquid * x, vapour * y
            return np.roll(down, -1) - down + np.roll(up, 1) - up + fed * z - drawn * x

        return np.concatenate([balance(x, 1.5 * x / (1 + 0.5 * x), 0.53), balance(1, 1, 1)])

    run = open_loop(
        plant, 60, {"LT": 2.72, "VB": 3.21, "D": 0.51, "B": 0.5}, {"F": 1.01, "zF": 0.53, "qF": 0.98}
    )
    start = [point[f"x{stage}"] / 2 for stage in range(1, 42)] + [0.5] * 41
    light, holdup = np.split(solved(rates, start, run.time), 2)
    ours = [run["xB.true"], 1 - run["T12"] / 13.5, run["xD.true"], run["MB"], run["MD"]]
    np.testing.assert_allclose(ours, [*(light / holdup)[[0, 11, 40]], *holdup[[0, 40]]], rtol=1e-5)


def test_a_users_plant_may_have_one_of_their_names(monkeypatch):
    monkeypatch.setattr(catalogue, "_ADDED", {})
    builder = bl.PlantBuilder("Evaporator", time_unit="s")
    builder.output("y", builder.input("u", 0, "1"), "1")
    mine = bl.add_plant(builder.build(bl.Defaults(period=1)))
    assert bl.load_plant("evaporator") is mine
    assert not catalogue.is_installed("evaporator")


@pytest.mark.parametrize(
    ("plant", "scenario"),
    [("evaporator", "evaporator-feed"), ("jacketed-reactor", "reactor-feed"), ("column-a", "column-a-feed")],
)
def test_from_design_to_report_on_the_command_line(plant, scenario, tmp_path, monkeypatch, capsys):
    def command(line):
        capsys.readouterr()
        assert main(line.split()) == 0, (line, capsys.readouterr())
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    command(f"design {plant} --top 1 --save designed.toml")
    designed = next(iter(read_toml("designed.toml")["structures"]))
    command(
        f"tune --plant {plant} --structure {designed} --include designed.toml --seeds 1 "
        "--generations 1 -o tuned.toml"
    )
    tuned = list(read_toml("tuned.toml")["structures"])[-1]
    case = bl.load_scenario(scenario).replace(include=["tuned.toml"], structure=tuned)
    Path("case.toml").write_text(case.to_toml(), "utf-8")
    [found] = json.loads(command("study case.toml --runs 4 -o study.h5 --json"))["cases"]
    assert found["trip_probability"] == 0
    Path("campaign.toml").write_text(f'plant = "{plant}"\nfaults = []\ninclude = ["tuned.toml"]\nseeds = 1')
    command(f"validate campaign.toml {tuned} -o validation.json")
    for stored in ("study.h5", "validation.json"):
        command(f"report {stored} -o page.html")
        assert "left out" not in Path("page.html").read_text("utf-8")
