"""Roots in the kernel and in `Plant.equations`, against closed forms and Brent's method."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import bumpless as bl


def charge_balance(ph, acid):
    buffer = 2e-5 * (1 + 2 * 10 ** (ph - 10.25)) / (1 + 10 ** (6.35 - ph) + 10 ** (ph - 10.25))
    return acid + 10 ** (ph - 14) - 10 ** (-ph) + buffer


def signed(random, low, high):
    return random.choice([-1, 1], 30) * 10 ** random.uniform(low, high, 30)


EQUATIONS = {  # the residual, the guess, how the other value is drawn, and the root
    "pH": (
        charge_balance,
        7,
        lambda r: signed(r, -8, 0),
        lambda p: brentq(charge_balance, -1, 15, (p,), 1e-14),
    ),
    "square": (lambda z, p: z * z - p, 1, lambda r: abs(signed(r, -20, 20)), np.sqrt),
    "exponential": (lambda z, p: ca.exp(z) - p, 0, lambda r: abs(signed(r, -200, 200)), np.log),
    "flat at the guess": (
        lambda z, p: z * ca.fabs(z) - p,
        0,
        lambda r: signed(r, -6, 6),
        lambda p: p / abs(p) ** 0.5,
    ),
    "saturated": (lambda z, p: ca.tanh(z) - p, 50, lambda r: r.uniform(-0.99, 0.99, 30), np.arctanh),
    "Newton diverges": (lambda z, p: ca.atan(z - p), 0, lambda r: signed(r, -1, 6), lambda p: p),
    "undefined at the guess": (lambda z, p: ca.log(z - p), 1, lambda r: signed(r, -1, 3), lambda p: p + 1),
    "beside a pole": (lambda z, p: 1 / (z - 1) - p, 2, lambda r: abs(signed(r, -3, 3)), lambda p: 1 + 1 / p),
}


def plant_of(residual, guess, nominal):
    plant = bl.PlantBuilder("root", time_unit="s")
    p = plant.input("p", nominal, "1")
    plant.output("z", plant.root("z", lambda z: residual(z, p), guess), "1")
    return plant.build(bl.Defaults(period=1))


@pytest.mark.parametrize("name", EQUATIONS)
def test_a_root_far_from_its_guess_is_found(name):
    residual, guess, draw, truth = EQUATIONS[name]
    values = draw(np.random.default_rng(3))
    plant, expected = plant_of(residual, guess, values[0]), [truth(value) for value in values]
    moves = [bl.Manual(loop="p", value=value, at=at) for at, value in enumerate(values)]
    run = bl.simulate(bl.Scenario(plant=plant, duration=len(values), manual=moves))
    np.testing.assert_allclose(run["z"][1:], expected, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(plant.equations([], values[None], [], [])[1].full()[0], expected, rtol=1e-11)


def test_a_root_has_exact_derivatives():
    p = ca.SX.sym("p")
    root = plant_of(lambda z, p: z**3 - p, 1, 1).equations([], p, [], [])[1]
    slope, curvature = ca.Function("f", [p], [ca.jacobian(root, p), ca.hessian(root, p)[0]])(-8)
    assert (float(slope), float(curvature)) == pytest.approx((1 / 12, 1 / 144))


@pytest.mark.parametrize("residual", [lambda z, p: ca.sign(z) + p / 2, lambda z, p: ca.tanh(z) - 2 * p])
def test_a_jump_over_zero_or_an_asymptote_is_no_root(residual):
    with pytest.raises(bl.InputError, match='root "z" did not converge'):
        plant_of(residual, 1, 1).operating_point()


@pytest.mark.parametrize("integrator", ["native", "cvodes"])
def test_of_two_solutions_a_run_and_a_mode_keep_the_operating_points(integrator):
    """10·(a − x)² = x, whose other solution has a negative monomer a − x, and is nearer to the guess."""
    plant = bl.PlantBuilder("dimer", time_unit="s")
    feed, total = plant.input("feed", 1, "mol/L"), plant.state("a", 1, "mol/L")
    plant.derivative(total, feed - total)
    plant.output("monomer", total - plant.root("x", lambda x: 10 * (total - x) ** 2 - x, 0.7), "mol/L")
    plant.mode("lean", {"feed": 0.3})
    plant.steady()
    built, moves = plant.build(bl.Defaults(period=0.25)), [bl.Manual(loop="feed", value=0.3)]
    run = bl.simulate(bl.Scenario(plant=built, duration=5, manual=moves, integrator=integrator))
    np.testing.assert_allclose(run["monomer"], (np.sqrt(13 + 28 * np.exp(-run.time)) - 1) / 20, rtol=1e-7)
    assert built.operating_point("lean")["monomer"] == pytest.approx((np.sqrt(13) - 1) / 20)
