"""A fixed stepper keeps its numbers, and never gives a verdict that is the step's rather than the plant's."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl


def lag(time):
    return lambda _, u, x: [(u - x) / time]


def reactor(_, u, temperature, c):
    rate = 7.2e10 * ca.exp(-8750 / temperature) * c
    return [350 - temperature + 5e4 / 239 * rate + 5e4 / 23900 * (300 + u - temperature), 1 - c - rate]


@pytest.mark.parametrize(
    ("stepper", "decay"),
    [
        ("euler", lambda z: 1 + z),
        ("rk4", lambda z: 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24),
        ("rosenbrock", lambda z: (1 - (1 + 2**0.5) * z) / (1 - (1 + 0.5**0.5) * z) ** 2),
    ],
)
def test_a_short_enough_step_is_the_textbook_formula(ode, stepper, decay):
    run = bl.simulate(ode([5], lag(5), u=4, duration=30, stepper=stepper, max_step=0.5))
    np.testing.assert_allclose(run["y0"], 4 + decay(-0.1) ** (2 * run.time), rtol=1e-13)


@pytest.mark.parametrize(("stepper", "time"), [("rk4", 0.35), ("euler", 0.45), ("euler", 0.6), ("rk4", 1e-7)])
def test_an_unstable_or_ringing_step_is_no_trip(ode, stepper, time):
    scenario = ode([0], lag(time), u=1, duration=60, limit={"low": -2, "high": 1.2}, stepper=stepper)
    with pytest.raises(
        bl.SimulationError, match=f'step of 1 s of the stepper "{stepper}" is unstable or too'
    ):
        bl.simulate(scenario)


def test_a_damped_runaway_is_no_survival(ode):
    settings = {"u": 5, "duration": 10, "limit": {"high": 400}, "period": 1 / 30}
    start = [324.475443432, 0.877252946]
    assert bl.simulate(ode(start, reactor, **settings)).outcome == "tripped"
    with pytest.raises(bl.SimulationError, match="too coarse"):
        bl.simulate(ode(start, reactor, stepper="rosenbrock", **settings))


@pytest.mark.parametrize(
    ("limit", "evidence"),
    [({"high": 1.5}, r"trips on y0 high at .* but with error control it completes"), (None, "y0 reaches")],
)
def test_small_errors_that_add_up_are_found(ode, limit, evidence):
    """Euler's method lets a swing grow by a factor e in 200 s, although no step is off by 0.01 %."""
    scenario = ode(
        [1, 0], lambda _, u, x, v: [v, -x], period=0.01, duration=200, limit=limit, stepper="euler"
    )
    with pytest.raises(bl.SimulationError, match=evidence):
        bl.simulate(scenario)


def test_a_true_trip_stands(ode):
    run = bl.simulate(ode([0], lag(20), u=1, duration=60, limit={"high": 0.5}, stepper="euler"))
    assert (run.outcome, run.end_time) == ("tripped", 14)


def test_a_study_counts_such_runs_neither_way(ode):
    def rates(plant, u, x):
        return [(u - x) / plant.parameter("lag", 1, "s")]

    scenario = ode([0], rates, u=1, duration=60, limit={"low": -2, "high": 0.9}, stepper="euler")
    lags = [0.3, 10, 100, 1.5, 50]
    result = bl.run_study(bl.Study(scenario, runs=1, **{"parameters.lag": {"each": lags}}))
    assert result["outcome"].tolist() == ["failed", "tripped", "completed", "failed", "completed"]
    assert "too coarse" in result.failures[0]


def test_stepping_from_python_is_watched_too(ode):
    stepper = bl.Stepper(ode([0], lag(0.35), u=1, duration=60, limit={"low": -2}, stepper="rk4"))
    with pytest.raises(bl.SimulationError, match="too coarse"):
        stepper.result()


def test_a_plants_own_fault_is_not_blamed_on_the_step(ode):
    scenario = ode(
        [1, 0], lambda _, u, x, z: [-0.1, ca.sqrt(x + 0.05)], period=0.1, duration=20, stepper="rk4"
    )
    with pytest.raises(bl.SimulationError, match=r'derivative of "x1".*square root'):
        bl.simulate(scenario)


def test_a_trip_that_comes_late_is_not_counted(ode):
    growth = ode([1e-9], lambda plant, u, x: [0.1 * x], duration=400, limit={"high": 1}, stepper="euler")
    with pytest.raises(
        bl.SimulationError, match=r"trips on y0 high at 218 s, but with error control .* 208 s"
    ):
        bl.simulate(growth)


def test_a_fine_step_is_not_refused_because_a_sticking_valve_slips_at_other_times():
    plant = bl.PlantBuilder("sticky", time_unit="s")
    valve, first, second = plant.input("u", 50, "%"), plant.state("a", 50, "%"), plant.state("b", 50, "%")
    plant.derivative(first, (valve - first) / 10)
    plant.derivative(second, (first - second) / 20)
    plant.output("y", second, "%", noise=0.05)
    scenario = bl.Scenario(
        plant=plant.build(bl.Defaults(period=1, stepper="euler", max_step=0.1)),
        structure="pi",
        structures={"pi": bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=2, ti=20)])},
        faults=[bl.Fault(kind="stiction", target="u", value=0.35)],
        duration=1500,
    )
    assert set(bl.run_study(bl.Study(scenario, runs=16), workers=1)["outcome"]) == {"completed"}
