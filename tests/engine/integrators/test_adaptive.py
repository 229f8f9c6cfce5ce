"""The error-controlled stepper against closed forms and published values."""

import casadi as ca
import numpy as np
import pytest
from scipy.special import lambertw

import bumpless as bl
from bumpless.engine.compiler.kernel import Kernel, Machine
from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators import embedded, sparse_lu
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.signals import declare_plant

INTEGRATORS = ["native", "cvodes", "scipy"]


@pytest.mark.parametrize(("method", "order"), [("explicit", 5), ("implicit", 4)])
def test_each_method_has_its_order_and_its_estimate_one_less(ode, method, order):
    """x' = x·v, v' = −v² from (1, 1) is (1 + t, 1/(1 + t))."""
    plant, program = ode([1, 1], lambda _, u, x, v: [x * v, -(v**2)], duration=1).plant, Program()
    declare_plant(program, plant)
    dynamics, step = Dynamics(program, plant), program.private()
    first = dynamics.at_states()
    if method == "explicit":
        attempt = embedded.explicit_step(dynamics, first, step, dynamics.per_state())
    else:
        factors = embedded.factorise(dynamics, step)
        attempt = embedded.implicit_step(dynamics, first, step, dynamics.per_state(), factors)
    error = program.keep(program.let(ca.norm_2(attempt.states - ca.vertcat(1 + step, 1 / (1 + step)))))
    estimate = program.keep(program.let(ca.norm_2(attempt.error)))
    middle = ca.vertcat(1 + 0.3 * step, 1 / (1 + 0.3 * step))
    attempt.move_to(0.3)
    between = program.keep(program.let(ca.norm_2(dynamics.trial - middle)))
    machine = Machine(Kernel(program, lanes=2))
    machine.memory[program.slot_of(step)] = 0.02, 0.01
    machine.advance(1)
    for value, expected in ((error, order + 1), (estimate, order), (between, order)):
        long, short = machine.memory[program.slot_of(value)]
        assert np.log2(long / short) == pytest.approx(expected, abs=0.4)


@pytest.mark.parametrize(("lag", "size"), [(100, 1), (0.35, 1e-12), (0.01, 1e12), (1e-4, 1), (1e-12, 1e-6)])
def test_a_lag_of_any_speed_and_size_is_its_exponential(ode, lag, size):
    scenario = ode([0], lambda _, u, x: [(u - x) / lag], u=size, duration=20, limit={"low": -size / 100})
    run = bl.simulate(scenario)
    assert run.outcome == "completed"
    np.testing.assert_allclose(run["y0"], -size * np.expm1(-run.time / lag), rtol=1e-7)


def test_robertsons_reactions_in_one_period(ode):
    def rates(_, u, a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    run = bl.simulate(ode([1, 0, 0], rates, period=1e11, duration=1e11))
    final = [run[f"y{n}"][-1] for n in range(3)]
    assert final == pytest.approx([2.083340149701255e-8, 8.333360770334713e-14, 0.99999997916], rel=1e-5)


def test_van_der_pols_relaxation_oscillator(ode):
    """The values at t = 2 are those of the Test Set for IVP Solvers, as are Robertson's."""
    run = bl.simulate(
        ode([2, 0], lambda _, u, x, v: [v, ((1 - x**2) * v - x) / 1e-6], period=0.1, duration=2)
    )
    assert [run["y0"][-1], run["y1"][-1]] == pytest.approx([1.706167732170483, -0.8928097010247975], rel=1e-6)


def test_a_trace_that_is_washed_out_grows_back_on_time(ode):
    """x = exp(t²/2 − 8t) falls to 1e-14, and is 1 again at t = 16."""
    run = bl.simulate(ode([1, 0], lambda _, u, x, t: [(t - 8) * x, 1], duration=16))
    assert run["y0"][-1] == pytest.approx(1, rel=1e-5)


def test_a_rate_that_is_only_rounding_does_not_stall_it(ode):
    def rates(_, u, a, b, gap):
        return [(u - a) / 3, u / 3 - b * (1 / 3), 1e9 * (a - b)]

    run = bl.simulate(ode([0, 0, 0], rates, u=0.7, duration=50))
    assert np.abs(run["y2"]).max() < 1e-4  # 50 s of 1e9 times the last bit


@pytest.mark.parametrize("level", [1, 0])
def test_a_pumped_vessel_empties_and_passes_on_its_feed(ode, level):
    def rates(_, u, h, pumped):
        return [u - (pump := ca.if_else(h > 0, 1, 0)), pump]

    run = bl.simulate(ode([level, 0], rates, u=0.3, period=0.3, duration=3))
    np.testing.assert_allclose(run["y0"], np.maximum(level - 0.7 * run.time, 0), atol=2e-4)
    assert run["y1"][-1] == pytest.approx(level + 0.9, abs=2e-4)


def test_a_tank_empties_as_its_feed_dies_away(ode):
    """Its level follows the square of the feed, ever more stiffly."""

    def rates(_, u, feed, h):
        return [-feed, feed - ca.sqrt(ca.fmax(h, 0))]

    run = bl.simulate(ode([1, 1], rates, period=0.1, duration=60))
    assert run["y1"][180] == pytest.approx(np.exp(-36), rel=1e-5, abs=0)
    assert run["y1"][-1] == pytest.approx(0, abs=1e-6)


def test_dry_friction_stops_a_mass_where_theory_says(ode):
    """Each half swing is shorter by twice the friction: from 1 to −0.4, and at rest at −0.2."""
    run = bl.simulate(ode([1, 0], lambda _, u, x, v: [v, -x - 0.3 * ca.sign(v)], period=0.5, duration=10))
    assert run["y0"][-1] == pytest.approx(-0.2, abs=2e-4)


def test_a_switch_inside_a_period_acts_at_its_time(ode):
    run = bl.simulate(
        ode([0, 0], lambda _, u, t, x: [1, ca.if_else(t > 0.123, 5, 0) + ca.floor(t)], duration=3)
    )
    assert run["y1"][-1] == pytest.approx(5 * (3 - 0.123) + 3, rel=1e-6)


@pytest.mark.parametrize("integrator", ["cvodes", "scipy"])
def test_the_references_give_up_on_chatter(ode, integrator):
    scenario = ode([1], lambda _, u, h: [0.3 - (h > 0)], period=0.3, duration=3, integrator=integrator)
    with pytest.raises(
        bl.SimulationError,
        match=rf'"{integrator}" gave up.*chatters.* by t = 1.5 s; try integrator = "native"',
    ):
        bl.simulate(scenario)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_limit_that_is_passed_between_two_instants_trips(ode, integrator):
    """x = 10t·exp(1 − 10t) peaks at 1 after a tenth of the period, and is 0.001 at its end."""

    def rates(_, u, x, v):
        return [10 * (v - x), -10 * v]

    run = bl.simulate(ode([0, np.e], rates, duration=5, limit={"high": 0.9}, integrator=integrator))
    assert (run.outcome, run.end_time) == ("tripped", 1)
    assert run.bounds[0].nearest == pytest.approx(1, abs=5e-3)
    assert "between two control instants" in run.events[-1].text


def test_a_runaway_that_passes_its_limit_trips_although_it_cannot_be_followed_to_the_instant(ode):
    run = bl.simulate(ode([0.4], lambda _, u, x: [x**2], duration=5, limit={"high": 10}))
    assert (run.outcome, run.end_time) == ("tripped", 3)  # x = 1/(2.5 − t)


def test_what_happens_after_the_last_instant_does_not_count(ode):
    assert bl.simulate(ode([0.4], lambda _, u, x: [x**2], duration=2))["y0"][-1] == pytest.approx(2)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_stiffness_a_root_and_a_dead_time_within_the_period_work_together(ode, integrator):
    """z·exp(z) = u(t − 0.3) + 1, a fast lag follows z, and y1 integrates that."""

    def rates(plant, u, x, total):
        late = plant.delayed(u, 0.3)
        z = plant.root("z", lambda z: z * ca.exp(z) - late - 1, 0)
        return [1e7 * (z - x), x]

    before, after = lambertw([1, 5]).real
    run = bl.simulate(ode([before, 0], rates, u=4, duration=2, integrator=integrator))
    assert run["y1"][-1] == pytest.approx(0.3 * before + 1.7 * after, rel=1e-6)


def test_stiffness_that_passes_through_a_root_is_seen(ode):
    def rates(plant, u, x, t):
        return [1e8 * (ca.sin(t) - plant.root("z", lambda z: z + z**3 - x, 0)), 1]

    run = bl.simulate(ode([0, 0], rates, duration=3))
    np.testing.assert_allclose(run["y0"], np.sin(run.time) + np.sin(run.time) ** 3, atol=1e-6)


def test_a_plant_too_large_for_the_implicit_method_takes_more_explicit_steps(ode, monkeypatch):
    monkeypatch.setattr(sparse_lu, "MAX_PRODUCTS", -1)
    run = bl.simulate(ode([0, 0], lambda _, u, x, z: [1e4 * (u - x), x - z], u=1, duration=2))
    assert run["y1"][-1] == pytest.approx(1 - np.exp(-2) / (1 - 1e-4), rel=1e-6)


def test_a_stepper_that_meets_stiffness_on_its_way_repeats_simulate(ode):
    def scenario():
        return ode([0, 0], lambda _, u, x, t: [10 ** (2 * t) * (ca.cos(t) - x), 1], duration=4)

    stepper = bl.Stepper(scenario())
    while not stepper.done:
        stepper.step()
    assert stepper.result()["y0"].tolist() == bl.simulate(scenario())["y0"].tolist()
    assert stepper.readings["y0"] == pytest.approx(np.cos(4), abs=1e-7)


@pytest.mark.parametrize("first", range(3))
def test_each_of_several_limits_trips(first):
    plant = bl.PlantBuilder("three", time_unit="s")
    plant.derivative(x := plant.state("x", 0, "1"), 1)
    for n in range(3):
        plant.limit(plant.output(f"y{n}", x, "1"), "too far", low=-1, high=2.5 if n == first else 100)
    trip = bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=1)), duration=9)).trip
    assert (trip.signal, trip.time) == (f"y{first}", 3)
