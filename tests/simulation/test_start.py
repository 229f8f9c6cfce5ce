"""Runs that start from given states or at rest, and that record states."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl


@pytest.fixture(scope="module")
def plant():
    """At rest, inner = u / k and outer = inner + d."""
    plant = bl.PlantBuilder("two lags", time_unit="s")
    valve, k = plant.input("u", 1, "1", limits=(0, 3)), plant.parameter("k", 1, "1")
    inner, outer = plant.state("x1", 1, "1", name="hold_up"), plant.state("x2", 1, "1", record=True)
    plant.derivative(inner, valve - k * inner)
    plant.derivative(outer, (inner - outer) / 4)
    plant.output("inner", inner, "1")
    plant.output("outer", outer, "1")
    return plant.build(bl.Defaults(period=0.1, released_valves="nominal", switch_ramp=1))


def scenario(plant, structure=None, **settings):
    structures = {"own": structure or bl.Structure()}
    return bl.Scenario(
        **{"plant": plant, "structure": "own", "structures": structures, "duration": 10} | settings
    )


def test_a_run_starts_from_given_states_and_records_those_it_is_asked_to(plant, tmp_path):
    run = bl.simulate(scenario(plant, initial={"Hold up": 0}, record="hold_up"))
    np.testing.assert_allclose(run["hold_up"], 1 - np.exp(-run.time), atol=1e-8)
    assert run.iae("inner") == pytest.approx(1, abs=1e-3)
    run.save(tmp_path / "run.h5")
    assert bl.load_run(tmp_path / "run.h5").tags("state") == ["x1", "x2"]
    assert bl.simulate(scenario(plant)).tags("state") == ["x2"]
    assert len(run.plot("hold_up").axes) >= 1


def test_a_derivative_term_does_not_kick_at_given_states(plant):
    pid = bl.Structure(loops=[bl.Loop(cv="outer", mv="u", kc=2, td=1)])
    assert bl.simulate(scenario(plant, pid, initial={"x2": 0.9}))["u"][0] == pytest.approx(1 + 2 * 0.1)


def integrator(now):
    return {"sum": now["sum"] + now["dt"] * (now["outer.sp"] - now["outer"]), "u": 1 + 0.1 * now["sum"]}


PI = bl.Loop(cv="outer", mv="u", kc=1, ti=4)
STRUCTURES = {  # with where u and outer rest when k is 2
    "open": (bl.Structure(), 1, 0.5),
    "PI": (bl.Structure(loops=[PI]), 2, 1),
    "slow PID": (bl.Structure(loops=[PI.replace(td=1, period=0.5, delay="sample")]), 2, 1),
    "P only": (bl.Structure(loops=[bl.Loop(cv="outer", mv="u", kc=2)]), 1.5, 0.75),
    "own set point": (bl.Structure(loops=[PI.replace(setpoint=1.2)]), 2.4, 1.2),
    "P slave": (bl.Structure(loops=[PI.replace(mv="inner.sp"), bl.Loop(cv="inner", mv="u", kc=2)]), 2, 1),
    "formula": (
        bl.Structure(loops=[PI.replace(mv="v")], blocks=[bl.Formula(output="u", formula="v^2")]),
        2,
        1,
    ),
    "own": (
        bl.Structure(
            blocks=[
                bl.Controller(
                    name="own", reads=["outer", "outer.sp"], writes="u", memory={"sum": 0}, step=integrator
                )
            ]
        ),
        2,
        1,
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_steady_start_rests_under_its_parameters_and_structure(plant, name):
    structure, valve, outer = STRUCTURES[name]
    run = bl.simulate(scenario(plant, structure, parameters={"k": 2}, start="steady"))
    np.testing.assert_allclose(run["u"], valve, atol=1e-9)
    np.testing.assert_allclose(run["outer"], outer, atol=1e-9)
    assert run.iae("outer") == pytest.approx(2.5 if name == "P only" else 0, abs=1e-8)
    assert run.eu("u") < 1e-15
    assert not run.events


def test_a_released_valve_returns_to_where_the_run_rested(plant):
    steady = scenario(plant, STRUCTURES["PI"][0], parameters={"k": 2}, start="steady")
    assert bl.simulate(steady.replace(reconfigure=[bl.Reconfigure(at=2, to="none")]))["u"][
        -1
    ] == pytest.approx(2)


def test_a_study_draws_parameters_and_initial_states(plant):
    draws = {"parameters.k": {"uniform": [0.5, 2]}, "initial.x1": {"uniform": [0, 3]}}
    rows = bl.run_study(bl.Study(scenario(plant, start="steady"), runs=9, **draws), workers=1).to_pandas()
    np.testing.assert_allclose(
        rows["emax_inner"], abs(rows["initial.x1"] - 1 / rows["parameters.k"]), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"initial": {"outer": 1}}, "initial: outer is one of the plant's outputs; name its state"),
        ({"record": "x3"}, "record: unknown state"),
        ({"start": "steady", "parameters": {"k": 5}}, 'start = "steady": .*u = 5, outside its limits'),
    ],
)
def test_an_impossible_start_is_refused(plant, settings, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(scenario(plant, STRUCTURES["PI"][0], **settings))


@pytest.mark.parametrize("rate", [1.8, 3, 30])
def test_a_steady_start_does_not_cross_a_pole_to_a_negative_concentration(rate):
    plant = bl.PlantBuilder("enzyme", time_unit="h")
    most, substrate = plant.parameter("most", 0.5, "g/L/h"), plant.state("x", 5, "g/L")
    plant.derivative(substrate, 0.1 * (10 - substrate) - most * substrate / (0.05 + substrate))
    plant.output("s", substrate, "g/L")
    plant.steady()
    run = bl.simulate(scenario(plant.build(bl.Defaults(period=1)), parameters={"most": rate}, start="steady"))
    np.testing.assert_allclose(run["s"], max(np.roots([0.1, rate - 0.995, -0.05])), rtol=1e-9)


def test_past_an_ignition_a_steady_start_is_where_the_plant_settles():
    plant = bl.PlantBuilder("fold", time_unit="s")
    push, x = plant.parameter("push", 0, "1"), plant.state("x", 1, "1")
    plant.derivative(x, push - (x - 1) * (x - 5) * (x - 9))
    plant.output("y", x, "1")
    run = bl.simulate(scenario(plant.build(bl.Defaults(period=1)), parameters={"push": 45}, start="steady"))
    np.testing.assert_allclose(run["y"], 10)


def test_a_study_keeps_a_recorded_state(plant):
    kept = bl.Study(scenario(plant, initial={"x2": 0}), runs=1, signals=["x2"])
    assert bl.run_study(kept, workers=1).trajectories[0]["x2"][0] == 0
    with pytest.raises(bl.InputError, match=r'add record = \["x1"\]'):
        bl.run_study(kept.replace(signals=["x1"]), workers=1)


def test_a_steady_start_leaves_the_flat_part_of_a_curve(plant):
    curve = bl.Characteriser(output="u", of="q", points=[(0, 0), (0.8, 1), (1.2, 1), (3, 3)])
    flat = bl.Structure(loops=[PI.replace(mv="q", initial=1)], blocks=[curve])
    run = bl.simulate(scenario(plant, flat, parameters={"k": 0.7}, start="steady"))
    np.testing.assert_allclose(run["u"], 0.7, atol=1e-9)


@pytest.mark.parametrize(("cooling", "temperature"), [(4.5e4, 381.92302), (4e4, 391.89299), (6e4, 319.11086)])
def test_a_reactor_whose_branch_has_ended_starts_at_its_only_steady_state(cooling, temperature):
    """The temperatures are where SciPy's LSODA comes to rest."""
    plant = bl.PlantBuilder("cstr", time_unit="min")
    ua, c, t = (
        plant.parameter("ua", 5e4, "J/min/K"),
        plant.state("c", 0.5, "mol/L"),
        plant.state("t", 350, "K"),
    )
    reaction = 7.2e10 * ca.exp(-8750 / t) * c
    plant.derivative(
        ca.vertcat(c, t), [1 - c - reaction, 350 - t + 5e4 / 239 * reaction + ua / 23900 * (300 - t)]
    )
    plant.output("temperature", t, "K")
    plant.steady()
    run = bl.simulate(
        scenario(plant.build(bl.Defaults(period=1)), parameters={"ua": cooling}, start="steady")
    )
    np.testing.assert_allclose(run["temperature"], temperature, atol=0.02)
