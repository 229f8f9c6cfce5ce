import numpy as np
import pytest
from scipy.special import lambertw

import bumpless as bl
from bumpless.design import linearise, plant_gains, transfer_plant, tune


@pytest.fixture(scope="module")
def recycle():
    """x' = −a·x + b·x(t − θ) + u, about x = 2."""
    plant = bl.PlantBuilder("recycle", time_unit="s")
    a, b, theta = (plant.parameter(tag, value, "1") for tag, value in (("a", 1), ("b", 0.5), ("theta", 2)))
    u, x = plant.input("u", 0, "1"), plant.state("x", 2, "1")
    plant.derivative(x, -a * (x - 2) + b * (plant.delayed(x**2, theta) - 4) / 4 + u)
    plant.output("y", x, "1")
    return plant.build(bl.Defaults(period=0.01))


def proportional(kc):
    return bl.Structure(loops=[bl.Loop(cv="y", mv="u", kc=kc)])


@pytest.mark.parametrize("theta", [0, 2, 7])
def test_the_response_has_its_closed_form(recycle, theta):
    model, s = linearise(recycle, parameters={"theta": theta}), 1j * np.array([0, 0.3, 40])
    assert model.response(s.imag).ravel() == pytest.approx(1 / (s + 1 - 0.5 * np.exp(-theta * s)))
    assert model.growth_rate == pytest.approx(
        lambertw(0.5 * theta * np.exp(theta)).real / theta - 1 if theta else -0.5
    )
    a, b, c, d = (getattr(model.state_space(8), key) for key in "ABCD")
    assert c @ np.linalg.solve(0.3j * np.eye(len(a)) - a, b) + d == pytest.approx(model.response(0.3)[0])


@pytest.mark.parametrize(("a", "b"), [(0, -1), (1, -2), (1, -1.01), (-1, -1.5)])
def test_the_stability_boundary_is_that_of_hayes(recycle, a, b):
    longest = np.arccos(a / b) / np.sqrt(b**2 - a**2)
    for share in (0.999, 1.001):
        assert linearise(recycle, parameters={"a": a, "b": b, "theta": share * longest}).stable == (share < 1)


def test_a_loop_moves_that_boundary(recycle):
    longest = np.arccos(-1.5 / 2) / np.sqrt(4 - 1.5**2)  # kc adds to a; the hold shifts this by 0.4 %
    for share in (0.98, 1.02):
        model = linearise(recycle, proportional(0.5), parameters={"b": -2, "theta": share * longest})
        assert model.stable == (share < 1)


def test_a_fast_mode_behind_a_long_delay_is_found():
    """The recycle's gain is above 1 only near a resonance, 60 radians into the delay."""
    plant = bl.PlantBuilder("ringing", time_unit="s")
    x, v = plant.state("x", 0, "1"), plant.state("v", 0, "1")
    plant.derivative(x, v)
    plant.derivative(v, -x - 0.2 * v + plant.parameter("k", 0, "1") * plant.delayed(x, 60))
    plant.output("y", x, "1")
    built = plant.build(bl.Defaults(period=0.1))
    assert [linearise(built, parameters={"k": k}).stable for k in (0.19, 0.25)] == [True, False]
    plant.derivative(z := plant.state("z", 0, "1"), 1000 * (0.999 * plant.delayed(z, 60) - z))
    with pytest.warns(UserWarning, match="delay within the plant"):
        assert linearise(plant.build(bl.Defaults(period=0.1))).stable


def test_a_delay_slows_the_ramp_of_a_full_recycle(recycle):
    gains = plant_gains(recycle, parameters={"b": 1, "theta": 3})
    assert (gains.integrating, gains.G.item()) == ({"y": 1}, pytest.approx(1 / 4))


def test_a_delayed_expression_of_a_valve_is_sampled_exactly():
    plant = bl.PlantBuilder("pipe", time_unit="s")
    valve = plant.input("u", 1, "1")
    plant.output("y", plant.delayed(3 * plant.delayed(valve**2, 1.2), 2.3), "1")
    model = linearise(plant.build(bl.Defaults(period=1)), proportional(0.1))
    assert model.growth_rate == pytest.approx(np.log(0.6) / 4)  # y[k] = 6·u[k − 4]


def test_a_dead_time_that_is_a_parameter_is_one_that_is_a_number():
    def plant(dead_time):
        entry = {"gain": 2, "lags": 5, "dead_time": dead_time}
        return transfer_plant({"y": {"u": entry}}, time_unit="s", period=0.1, parameters={"theta": 1})

    changed, fixed = plant("theta"), plant(2.34)
    tuned = tune(changed, "y:u", parameters={"theta": 2.34})
    assert tuned == tune(fixed, "y:u") != tune(changed, "y:u")
    rates = [linearise(each, tuned, parameters={"theta": 2.34}).growth_rate for each in (changed, fixed)]
    assert rates[0] == pytest.approx(rates[1])
    basics = {"structure": "s", "structures": {"s": tuned}, "setpoints": [{"signal": "y", "change": 1}]}
    runs = [
        bl.simulate(bl.Scenario(plant=each, duration=20, parameters={"theta": 2.34}, **basics))["y"]
        for each in (changed, fixed)
    ]
    assert runs[0] == pytest.approx(runs[1], abs=1e-6)
    with pytest.raises(bl.InputError, match="0 or more"):
        linearise(changed, parameters={"theta": -1})


def test_a_loop_is_tuned_round_an_unstable_recycle(recycle):
    changed = {"b": -2, "theta": 2}
    assert not linearise(recycle, parameters=changed).stable
    basics = {"plant": recycle, "duration": 60, "setpoints": [{"signal": "y", "change": 0.1}]}
    structures = {"s": tune(recycle, "y:u", parameters=changed)}
    run = bl.simulate(bl.Scenario(**basics, parameters=changed, structure="s", structures=structures))
    assert run["y"][-1] == pytest.approx(2.1, abs=1e-6)
