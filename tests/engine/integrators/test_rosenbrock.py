from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.engine.compiler import emit, pieces
from bumpless.engine.compiler.kernel import Kernel, Machine
from bumpless.engine.compiler.program import Program
from bumpless.engine.integrators import sparse_lu
from bumpless.engine.integrators.dynamics import Dynamics
from bumpless.engine.integrators.rosenbrock import rosenbrock_step
from bumpless.engine.integrators.sparse_lu import SparseLU
from bumpless.engine.signals import declare_plant
from bumpless.model.plant import verified


def stiff_plant(nominal, rates, period):
    plant = bl.PlantBuilder("stiff", time_unit="s")
    states = [plant.state(f"x{n}", value, "1") for n, value in enumerate(nominal)]
    for n, (state, rate) in enumerate(zip(states, rates(*states), strict=True)):
        plant.derivative(state, rate)
        plant.output(f"y{n}", state, "1")
    return plant.build(bl.Defaults(period=period, stepper="rosenbrock"))


def simulate(nominal, rates, period, duration, **settings):
    return bl.simulate(bl.Scenario(plant=stiff_plant(nominal, rates, period), duration=duration, **settings))


def random_rates(x, random):
    pool = [*ca.vertsplit(x), ca.SX(0.7)]
    forms = [
        lambda a, b: a * b,
        lambda a, b: a - 2 * b,
        lambda a, b: a / (1 + b**2),
        lambda a, b: ca.exp(-(a**2)) + b,
        lambda a, b: ca.sqrt(1 + a * a) * ca.tanh(b),
        lambda a, b: ca.fmax(a, b + 0.1) - ca.fmin(a, 0.3),
        lambda a, b: ca.if_else(a > b, ca.fabs(a), -b),
        lambda a, b: (2 + ca.sin(a)) ** ca.cos(b),
    ]
    for _ in range(40):
        pool.append(
            forms[random.integers(len(forms))](*(pool[i] for i in random.integers(len(pool), size=2)))
        )
    return ca.vertcat(*(pool[i] for i in random.integers(len(pool), size=x.numel())))


@pytest.mark.parametrize("seed", range(35))
def test_the_factors_solve_with_the_exact_jacobian(seed):
    random, x, b = np.random.default_rng(seed), ca.SX.sym("x", 8), ca.SX.sym("b", 8)
    rates = random_rates(x, random)
    factors = SparseLU(rates, x, ca.SX(7.3), thorough=seed >= 25)
    function = ca.Function("f", [x, b], [factors.solve(b), ca.jacobian(rates, x)])
    right_side = random.normal(size=8)
    found, jacobian = (matrix.full() for matrix in function(random.normal(size=8), right_side))
    np.testing.assert_allclose((7.3 * np.eye(8) - jacobian) @ found.ravel(), right_side, atol=1e-10)


def test_the_order_is_two():
    """x' = −x² from 1 is 1/(1 + t)."""
    errors = [abs(simulate([1], lambda x: [-(x**2)], h, 1)["y0"][-1] - 0.5) for h in (0.01, 0.005)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def with_a_slow_state(rate, period):
    """x0' = −rate·x1, and x1 follows x0 at once, so that x0 is exp(−rate·t)."""
    plant = stiff_plant([1, 1], lambda x, fast: [-rate * fast, 1e9 * (x - fast)], period)
    states = (replace(plant.states[0], is_slow=True), plant.states[1])
    return bl.simulate(bl.Scenario(plant=verified(replace(plant, states=states)), duration=1))


def test_a_slow_state_takes_heuns_steps():
    """The global error of Heun's method is t·h²·x/6, to first order in h."""
    for period in (0.004, 0.002):
        error = with_a_slow_state(1, period)["y0"][-1] - np.exp(-1)
        assert error == pytest.approx(period**2 * np.exp(-1) / 6, rel=0.05)


def test_a_slow_state_that_is_not_slow_is_followed_in_shorter_steps_or_fails():
    run = with_a_slow_state(3, 0.1)  # whole steps would be 6e-3 off
    np.testing.assert_allclose(run["y0"], np.exp(-3 * run.time), atol=2e-5)
    with pytest.raises(bl.SimulationError, match="finite number"):
        with_a_slow_state(30, 0.1)


def test_robertsons_reactions():
    def rates(a, b, c):
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    run = simulate([1, 0, 0], rates, 0.01, 40)
    final = [run[f"y{n}"][-1] for n in range(3)]
    assert final == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=1e-4)  # the standard values
    assert sum(final) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("offset", [0, 0.5, -0.5])
def test_states_may_cross_zero(offset):
    """An oscillator, and a lag a million times as fast that follows it."""
    run = simulate([1 + offset, 0, 1 + offset], lambda x, v, z: [v, offset - x, 1e6 * (x - z)], 0.005, 10)
    np.testing.assert_allclose(run["y2"], offset + np.cos(run.time), atol=5e-4)


def starving(x):
    return [-ca.fmin(x / 0.002, 1)]


def test_a_step_does_not_jump_over_a_holdup_that_runs_out():
    """One whole step from 0.05 ends at 1.25, as if the holdup had refilled."""
    run = simulate([0.25], starving, 0.1, 1)
    np.testing.assert_allclose(run["y0"], np.maximum(0.25 - run.time, 0), atol=1e-3)


@pytest.mark.parametrize(
    "outflow", [lambda h: ca.sqrt(ca.fmax(h, 0)), lambda h: ca.if_else(h > 0, h / ca.sqrt(h), 0)]
)
def test_an_infinite_slope_does_no_harm(outflow):
    """A tank fills from empty, where √h has no slope, to the level at which √h = 1."""
    run = simulate([0], lambda h: [1 - outflow(h)], 0.05, 30)
    assert run["y0"][-1] == pytest.approx(1, abs=1e-5)


def test_a_state_that_stops_being_a_number_is_an_error():
    with pytest.raises(bl.SimulationError, match="finite"):
        simulate([1, 1], lambda x, y: [-1, ca.log(x)], 0.1, 3)


def test_a_plant_too_large_to_compile_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_lu, "MAX_PRODUCTS", 100)
    coupling = np.random.default_rng(1).normal(size=(10, 10))
    with pytest.raises(bl.InputError, match=r"10 states.*cvodes"):
        simulate([1] * 10, lambda *x: ca.vertsplit(ca.DM(coupling) @ ca.vertcat(*x)), 0.1, 1)


def trajectories(starts, lanes):
    plant, program = stiff_plant([1, 1], lambda x, y: [*starving(x), 50 * (ca.exp(x) - y)], 0.1), Program()
    declare_plant(program, plant)
    slots = [program.slot_of(x.symbol) for x in plant.states]
    rosenbrock_step(Dynamics(program, plant), 0.1)
    machine, ends = Machine(Kernel(program, lanes)), []
    for group in np.reshape(starts, (-1, lanes)):
        machine.memory[slots] = group
        machine.advance(5)
        ends.append(machine.memory[slots].T.copy())
    return np.vstack(ends)


@pytest.mark.parametrize("piece_length", [None, 1, 7, 30])
def test_neither_lanes_nor_pieces_change_a_bit(monkeypatch, piece_length):
    starts = [0.03, 5.0, 0.25, 0.41]  # they halve in different steps, or never
    alone = trajectories(starts, lanes=1)
    if piece_length:
        monkeypatch.setattr(emit, "LONGEST_WHOLE", 10)
        monkeypatch.setattr(pieces, "_PIECE_LENGTH", piece_length)
    assert trajectories(starts, lanes=4).tolist() == alone.tolist()
