"""Coupled algebraic equations, against solutions by elimination and SciPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import bumpless as bl
from bumpless.model.solving.systems import solve_linear

ANTOINE = np.array([[9.2806, 2788.51, -52.36], [9.3935, 3096.52, -53.67]])  # benzene, toluene: bar and K


def vapour_pressures(temperature, exp):
    return [exp(a - b / (temperature + c)) for a, b, c in ANTOINE]


def flash(fast_lag=None):
    """A drum that boils off through a valve. Its temperature, vapour and boil-up are found together."""
    plant = bl.PlantBuilder("flash", time_unit="min")
    heat, feed = plant.input("heat", 14, "MJ/min"), plant.disturbance("z", 0.5, "1")
    x = plant.state("x", 0.4, "1")

    def equations(unknowns):
        temperature, y, boil_up = ca.vertsplit(unknowns)
        light, heavy = vapour_pressures(temperature, ca.exp)
        pressure, energy = 1 + boil_up**2, boil_up * (31 * y + 33 * (1 - y)) + 0.01 * (temperature - 300)
        return [energy - heat, y * pressure - x * light, (1 - y) * pressure - (1 - x) * heavy]

    temperature, y, boil_up = ca.vertsplit(plant.root(["T", "y", "V"], equations, [350, 0.5, 0.1]))
    plant.derivative(x, (feed - x - boil_up * (y - x)) / 2)
    if fast_lag:
        plant.derivative(seen := plant.state("seen", 350, "K"), (temperature - seen) / fast_lag)
    plant.limit(plant.output("temperature", temperature, "K"), "too hot", high=420)
    plant.steady()
    return plant.build(bl.Defaults(period=0.25))


def boiling(x, heat):
    def at(temperature):
        light, heavy = np.multiply([x, 1 - x], vapour_pressures(temperature, np.exp))
        y = light / (light + heavy)
        return light + heavy, y, (heat - 0.01 * (temperature - 300)) / (31 * y + 33 * (1 - y))

    temperature = brentq(lambda t: at(t)[0] - 1 - at(t)[2] ** 2, 300, 420, xtol=1e-13)
    return temperature, *at(temperature)[1:]


def flash_rate(x, heat, feed=0.5):
    _, y, boil_up = boiling(x, heat)
    return (feed - x - boil_up * (y - x)) / 2


@pytest.mark.parametrize(("integrator", "fast_lag"), [("native", None), ("native", 1e-7), ("cvodes", None)])
def test_a_flash_follows_its_solution_by_elimination(integrator, fast_lag):
    moves = {
        "manual": [bl.Manual(loop="heat", value=25)],
        "disturbances": [bl.Disturbance(name="z", value=0.3)],
    }
    run = bl.simulate(bl.Scenario(plant=flash(fast_lag), duration=8, integrator=integrator, **moves))
    start = brentq(flash_rate, 0.01, 0.5, args=(14,), xtol=1e-15)
    [x] = solve_ivp(
        lambda t, x: [flash_rate(x[0], 25, 0.3)], (0, 8), [start], t_eval=run.time, rtol=1e-11, atol=1e-13
    ).y
    np.testing.assert_allclose(run["temperature"][1:], [boiling(each, 25)[0] for each in x[1:]], rtol=1e-8)


def test_the_gain_through_a_system_is_exact():
    def at_rest(heat):
        return boiling(brentq(flash_rate, 0.01, 0.5, args=(heat,), xtol=1e-15), heat)[0]

    gain = (at_rest(14.001) - at_rest(13.999)) / 0.002
    assert bl.design.plant_gains(flash()).G[0, 0] == pytest.approx(gain, rel=1e-6)


def test_a_ph_tank_with_its_ions_as_unknowns_crosses_neutrality():
    plant = bl.PlantBuilder("ph", time_unit="min")
    base, sodium = plant.input("base", 0.005, "mol/L"), plant.state("sodium", 0.005, "mol/L")
    plant.derivative(sodium, base - sodium)

    def balances(z):
        hydrogen, acetate = 10 ** -z[0], z[1]
        return [
            sodium + hydrogen - acetate - 1e-14 / hydrogen,
            hydrogen * acetate - 1.8e-5 * (0.01 - acetate),
        ]

    plant.output("ph", plant.root("ions", balances, [7, 0.001])[0], "1")
    scenario = bl.Scenario(
        plant=plant.build(bl.Defaults(period=0.05)), duration=4, manual=[bl.Manual(loop="base", value=0.02)]
    )
    run = bl.simulate(scenario)

    def charge(ph, sodium):
        return sodium + 10**-ph - 0.01 / (1 + 10**-ph / 1.8e-5) - 10 ** (ph - 14)

    expected = [brentq(charge, 0, 14, args=(0.02 - 0.015 * np.exp(-t),), xtol=1e-13) for t in run.time]
    np.testing.assert_allclose(run["ph"], expected, atol=1e-6)
    assert run["ph"][0] < 5 < 11 < run["ph"][-1]


def system(residual, guess, rate=0):
    plant = bl.PlantBuilder("system", time_unit="s")
    plant.derivative(x := plant.state("x", 1, "1"), rate)
    for at, unknown in enumerate(ca.vertsplit(plant.root("z", lambda z: residual(z, x), guess))):
        plant.output(f"z{at}", unknown, "1")
    return bl.Scenario(plant=plant.build(bl.Defaults(period=0.1), at_rest=False), duration=2)


def test_equations_in_any_order_are_split_into_blocks():
    scenario = system(
        lambda z, x: [z[0] - z[1] * z[3], z[1] + z[2] - z[3], z[1] - z[2] - x, z[3] ** 3 - 27 * x], [1] * 4
    )
    assert list(map(len, scenario.plant.root_blocks)) == [1, 2, 1]
    assert [bl.simulate(scenario)[f"z{at}"][-1] for at in range(4)] == pytest.approx([6, 2, 1, 3])


def test_a_singular_guess_is_left_and_a_lost_solution_is_named():
    circle = system(lambda z, x: [z[0] ** 2 + z[1] ** 2 - x, z[0] * z[1] - 0.25 * x], [0, 0])
    run = bl.simulate(circle)
    assert run["z0"] * run["z1"] == pytest.approx(0.25)
    with pytest.raises(bl.SimulationError, match=r'equations of "z\[\d\]" and 1 other.* by t = 1\.\d? ?s?'):
        bl.simulate(system(lambda z, x: [z[0] ** 2 + z[1] ** 2 - x, z[0] - z[1]], [1, 1], rate=-0.95))


@pytest.mark.parametrize(
    ("residual", "count", "message"),
    [
        (lambda z, x: [z[0] - x, x - 1], 2, r'do not determine "z\[1\]".*derivative in time'),
        (lambda z, x: [z[0] - x], 2, r"2 unknown\(s\) but 1 residual"),
        (lambda z, x: z + ca.sum1(z) - x, 41, "41 equations must be solved together, and the limit is 40"),
    ],
)
def test_a_bad_system_is_refused(residual, count, message):
    with pytest.raises(bl.InputError, match=message):
        system(residual, [1] * count)


@pytest.mark.parametrize("seed", range(10))
def test_linear_solutions_match_numpy_whatever_the_order_and_scale_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4) + 3 * np.eye(6))
    scales, right = 10.0 ** rng.integers(-9, 9, (6, 1)), rng.normal(size=(6, 2))
    found = ca.evalf(solve_linear(ca.SX(matrix * scales), ca.SX(right * scales)))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-12)
