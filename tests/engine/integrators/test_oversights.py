"""What lies between the points that an integrator samples, and what is too small for a plain tolerance."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl

every_integrator = pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
CENTRE, WIDTH = 33.7, 0.02
FEATURES = {  # each of area 1, in x = (state − centre) / width
    "two comparisons": lambda x: ca.if_else(ca.logic_and(x > -0.5, x < 0.5), 1, 0),
    "a distance": lambda x: ca.if_else(ca.fabs(x) < 0.5, 1, 0),
    "a square": lambda x: ca.if_else(x**2 < 0.25, 1, 0),
    "a product": lambda x: ca.if_else((x - 0.5) * (x + 0.5) < 0, 1, 0),
    "a hat": lambda x: ca.fmax(0, ca.fmin(1 + x, 1 - x)),
    "a table": lambda x: ca.pw_lin(x, ca.DM([-2, -1, 0, 1, 2]), ca.DM([0, 0, 1, 0, 0])),
    "a bell": lambda x: ca.exp(-np.pi * x**2),
    "a steep hump": lambda x: np.sin(np.pi / 8) / (np.pi / 4) / (1 + x**8),
    "two smooth edges": lambda x: (ca.tanh(x + 0.5) - ca.tanh(x - 0.5)) / 2,
}


@pytest.mark.parametrize(
    ("feature", "integrator"),
    [(name, "native") for name in FEATURES] + [("a bell", "cvodes"), ("a hat", "scipy")],
)
def test_a_narrow_feature_is_not_stepped_over(ode, feature, integrator):
    def rates(plant, u, area, x):
        return FEATURES[feature]((x - CENTRE) / WIDTH) / WIDTH, 1

    run = bl.simulate(ode([0, 0], rates, duration=60, period=20, integrator=integrator))
    assert run["y0"][-1] == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize(
    ("is_on", "share"),
    [
        (lambda t: ca.fmod(t, 0.25) < 0.01, 0.04),
        (lambda t: ca.sin(2 * np.pi * t) > np.cos(0.01 * np.pi), 0.01),
    ],
)
def test_short_pulses_are_counted(ode, is_on, share):
    run = bl.simulate(ode([0, 0], lambda plant, u, total, t: (is_on(t), 1), duration=4))
    assert run["y0"][-1] == pytest.approx(4 * share, rel=1e-4)


def test_pulses_are_still_timed_well_once_the_clock_reads_a_million(ode):
    def rates(plant, u, total, t):
        return u * (ca.fmod(t, 1) < 0.3), ca.if_else(u, 1, 1e6)

    clocked = ode([0, 0], rates, duration=5)
    run = bl.simulate(clocked.replace(manual=[bl.Manual(loop="u", value=1, at=1)]))
    assert run["y0"][-1] == pytest.approx(4 * 0.3, rel=1e-5)


@every_integrator
@pytest.mark.parametrize("side", [1, -1])
def test_the_peak_of_a_parabola_within_one_period_is_found(ode, integrator, side):
    def ending(bound):
        limit = {"high" if side > 0 else "low": side * bound}

        def rates(plant, u, level, flow):
            return (flow, -2 * side)

        run = bl.simulate(
            ode([0, 10 * side], rates, duration=10, period=10, limit=limit, integrator=integrator)
        )
        return run.outcome, side * run.bounds[0].nearest

    assert ending(24.99) == ("tripped", pytest.approx(25, abs=1e-3))
    assert ending(25.01) == ("completed", pytest.approx(25, abs=1e-3))


def test_a_peak_is_found_through_a_root():
    plant = bl.PlantBuilder("arc", time_unit="s")
    plant.derivative(t := plant.state("t", 0, "s"), 1)
    height = plant.root("height", lambda z: z**3 + z - (30 - (t - 3.3) ** 2), guess=1)
    plant.limit(plant.output("y", height, "m"), "too high", high=2.9999)
    assert (
        bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=10)), duration=10)).outcome == "tripped"
    )


def test_a_limit_on_a_very_fast_state_does_not_hold_the_steps_back(ode):
    def rates(plant, u, fast, t):
        return (1e10 * (1 + ca.sin(t) - fast), 1)

    run = bl.simulate(ode([1, 0], rates, duration=20, limit={"high": 2.001}))
    assert (run.outcome, run.bounds[0].nearest) == ("completed", pytest.approx(2, abs=1e-5))


@every_integrator
def test_a_population_that_is_all_but_killed_grows_back(ode, integrator):
    scenario = ode([1], lambda plant, u, x: [u * x], duration=20, period=5, integrator=integrator)
    moves = [bl.Manual(loop="u", value=-8), bl.Manual(loop="u", value=8, at=10)]
    assert bl.simulate(scenario.replace(manual=moves))["y0"][-1] == pytest.approx(1, rel=1e-5)


@every_integrator
def test_a_tiny_oscillation_from_zero(ode, integrator):
    def rates(plant, u, x, v):
        return (20 * v, 20 * (1e-12 - x))

    run = bl.simulate(ode([0, 0], rates, duration=3, integrator=integrator))
    assert 1e12 * run["y0"][-1] == pytest.approx(1 - np.cos(60), rel=1e-5)


def test_a_small_swing_on_a_large_offset(ode):
    def rates(plant, u, x, v):
        return (20 * (v - 1e7), 20 * (1e7 + 1 - x))

    run = bl.simulate(ode([1e7, 1e7], rates, duration=3))
    assert run["y0"][-1] - 1e7 == pytest.approx(1 - np.cos(60), abs=1e-3)  # 1e-12 of the offset in each step


def test_a_fixed_step_that_misses_the_growth_of_an_unmeasured_trace_fails(ode):
    plant = bl.PlantBuilder("contaminated", time_unit="h")
    heat, trace = plant.state("heat", 0, "K"), plant.state("trace", 1e-12, "1")
    plant.derivative(heat, 0.01 + trace)
    plant.derivative(trace, 1.5 * trace * (1 - trace))
    plant.limit(plant.output("temperature", heat, "K"), "hot", high=2)
    with pytest.raises(bl.SimulationError, match="completes, but with error control it trips"):
        bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=1, stepper="rosenbrock")), duration=22))


def test_a_fixed_step_that_gets_the_extremes_right_but_late_fails(ode):
    with pytest.raises(bl.SimulationError, match=r"the mean of y0 is 0\.13.*, but with error control 0\.20"):
        bl.simulate(ode([1e-9], lambda plant, u, x: [0.2 * x * (1 - x)], duration=130, stepper="euler"))


def middle_species(ph):
    acid = 10**-ph
    return 10**-6.6 * acid / (acid**2 + 10**-6.6 * acid + 10**-6.6 * 10**-7.4)


@every_integrator
@pytest.mark.parametrize(
    ("output", "start", "rate", "peak"),
    [
        (lambda x: 11 - ca.cos(2 * np.pi * x), 0, 4, 12),
        (lambda x: x**8 / (1 + x**8) ** 2, 0, 300, 0.25),
        (middle_species, 2, 14, 1 / (1 + 2 * 10**-0.4)),
        (lambda x: x / (1 + x + x**2 / 4), 0, 100, 0.5),
    ],
)
def test_a_peak_in_an_outputs_own_formula_is_found(output, start, rate, peak, integrator):
    plant = bl.PlantBuilder("swept", time_unit="s")
    plant.derivative(x := plant.state("x", start, "1"), rate)
    plant.limit(plant.output("y", output(x), "1"), "too high", high=0.999 * peak)
    run = bl.simulate(
        bl.Scenario(plant=plant.build(bl.Defaults(period=1)), duration=1, integrator=integrator)
    )
    assert (run.outcome, run.bounds[0].nearest) == ("tripped", pytest.approx(peak, rel=1e-4))
