"""Roots keep their branch when what they read moves far in one period, against closed forms."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl


def stepped(residual, guess, before, after, *, lag=None, **settings):
    """The last values of the root and of what it reads: an input that steps, or a lag behind it."""
    plant = bl.PlantBuilder("branches", time_unit="s")
    read = given = plant.input("u", before, "1", limits=(-1000, 1000))
    if lag:
        read = plant.state("x", before, "1")
        plant.derivative(read, (given - read) / lag)
    names = ["z", "w"] if isinstance(guess, list) else "z"
    plant.output("root", plant.root(names, lambda z: residual(z, read), guess=guess)[0], "1")
    plant.output("read", read, "1")
    step = bl.Manual(loop="u", value=after, at=0.5)
    run = bl.simulate(
        bl.Scenario(plant=plant.build(bl.Defaults(period=0.1)), duration=1, manual=[step], **settings)
    )
    return run["root"][-1], run["read"][-1]


@pytest.mark.parametrize(("before", "after"), [(0.6, 0.3), (0.6, 0.06), (0.06, 0.6)])
def test_a_van_der_waals_gas_stays_a_gas(before, after):
    def gas(p):
        return np.roots([3 * p, -(p + 6.8), 9, -3]).real.max()

    found, _ = stepped(lambda v, p: (p + 3 / v**2) * (3 * v - 1) - 6.8, gas(before), before, after)
    assert found == pytest.approx(gas(after), rel=1e-9)


@pytest.mark.parametrize("after", [0.1, 1, 3, 8])
def test_a_reaction_uses_no_more_than_there_is(after):
    found, _ = stepped(lambda e, a: e - 4 * (a - e) * (1.2 * a - e), 3, 5, after)
    assert found == pytest.approx(np.roots([4, -(8.8 * after + 1), 4.8 * after**2]).min(), rel=1e-9)


@pytest.mark.parametrize(("lag", "integrator"), [(None, "native"), (2, "native"), (2, "cvodes")])
@pytest.mark.parametrize("after", [30, 100, 900])
@pytest.mark.parametrize(
    ("residual", "guess"),
    [
        (lambda z, x: (z - x) ** 2 - 1, 1),
        (lambda z, x: ca.sin(z - x - 1), 1),
        (lambda z, x: (z - x) ** 3 - (z - x), 1),
        (lambda z, x: [(z[0] - x) * z[1] - 1, z[1] - (z[0] - x)], [1, 1]),
    ],
)
def test_a_root_that_feeds_only_an_output_keeps_its_distance(residual, guess, after, lag, integrator):
    found, read = stepped(residual, guess, 0, after, lag=lag, integrator=integrator)
    assert found - read == pytest.approx(1, abs=1e-8)


def test_a_gap_without_solutions_does_not_hide_the_one_beyond():
    found, _ = stepped(lambda z, u: z**2 - (u**2 - 1), 2, -2, 3)
    assert found == pytest.approx(8**0.5)


def one_state(residual, guess):
    plant = bl.PlantBuilder("branches", time_unit="s")
    u, a, x = plant.input("u", 0, "1"), plant.parameter("a", 1, "1"), plant.state("x", 0, "1")
    late = plant.delayed(u, plant.parameter("lag", 2.5, "s"))
    names = ["z", "w"] if isinstance(guess, list) else "z"
    root = plant.root(names, lambda z: residual(z, a, late), guess=guess)[0]
    plant.derivative(x, root - x)
    plant.output("root", root, "1")
    plant.output("behind", x, "1")
    return plant.build(bl.Defaults(period=1))


@pytest.mark.parametrize(
    ("residual", "guess", "exact"),
    [
        (lambda z, a, _: [z[0] * z[1] - a * z[0], z[1] - z[0] ** 2], [1, 1], np.sqrt),
        (lambda z, a, _: (z - a) ** 3 - (z - a), 2, lambda a: a + 1),
        (lambda z, a, _: [(z[0] - a) * z[1] - 1, z[1] - (z[0] - a)], [2, 1], lambda a: a + 1),
    ],
)
def test_a_run_under_other_parameters_starts_on_the_same_branch(residual, guess, exact):
    plant = one_state(residual, guess)
    for a in (0.1, 3.2, 4, 9, 400):
        run = bl.simulate(bl.Scenario(plant=plant, duration=2, parameters={"a": a}))
        np.testing.assert_allclose(run["root"], exact(a), rtol=1e-9)


@pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
def test_a_root_may_read_a_delay_whose_time_is_a_parameter(integrator):
    plant, step = one_state(lambda z, _, late: z**3 + z - late, 0), bl.Manual(loop="u", value=10, at=1)
    run = bl.simulate(bl.Scenario(plant=plant, duration=6, manual=[step], integrator=integrator))
    assert run["behind"][-1] == pytest.approx(2 * (1 - np.exp(-2.5)), rel=1e-6)


def test_a_root_may_rest_on_a_landmark_behind_a_delay(tmp_path):
    (path := tmp_path / "neutraliser.toml").write_text("""
        time_unit = "min"
        period = "1 s"
        inputs.v = { value = 45, limits = [0, 100] }
        disturbances.acid = 1
        states.x = { value = 0, rate = "(1e-3*(delay(30^(v/100-1)*5, 0.2) - acid) - x)/5" }
        algebraic.pH = { guess = 7, equation = "10^(pH-14) - 10^-pH + 2e-4*(1/(1+10^(7-pH)) - 0.5) = x" }
        outputs.pH = { trip_low = 5, trip_high = 9 }
        steady = { hold = { pH = 7 }, free = ["v"] }
    """)
    run = bl.simulate(bl.Scenario(plant=str(path), duration=10))
    assert run["pH"] == pytest.approx(7, abs=1e-9)
