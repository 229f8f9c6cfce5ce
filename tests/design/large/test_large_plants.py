"""Plants just large enough for the sparse methods, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

import bumpless as bl
from bumpless import design
from bumpless.design.dynamics.systems import StateSpace, reduced
from bumpless.design.large.modes import Undecided, deciding_eigenvalues
from bumpless.model.solving.sparse import LARGE, as_sparse

N, PERIOD = LARGE + 20, 0.01
FIRST = ca.DM(np.eye(N, 1))
CONDUCTION = -4 * N**2 * np.sin(np.arange(N) * np.pi / (2 * N)) ** 2  # the eigenvalues of an insulated rod


def plant_of(rates, tanks=0):
    """N cells, fed by u. With `tanks`, the last cell fills the first of those in series, and v drains it."""
    plant = bl.PlantBuilder("cells", time_unit="min")
    u, v = (plant.input(tag, 0, "1") for tag in "uv")
    x = plant.states("x", [0.0] * N, "1")
    plant.derivative(x, rates(x, u))
    plant.output("near", x[0], "1")
    plant.output("far", x[-1], "1")
    inflow = x[-1] - v
    for number in range(tanks):
        level = plant.state(f"h{number}", 0, "1")
        plant.derivative(level, inflow / 2)
        plant.output(f"level{number}", inflow := level, "1")
    return plant.build(bl.Defaults(period=PERIOD))


def rod(growth):
    def rates(x, u):
        bends = ca.vertcat(x[0], x[:-1]) - 2 * x + ca.vertcat(x[1:], x[-1])
        return N**2 * bends + growth * x + N * FIRST * u

    return plant_of(rates)


def pipe(tanks=0):
    return plant_of(lambda x, u: N * (ca.vertcat(u, x[:-1]) - x), tanks)


def rod_response(s):
    """At the two ends, as the sum over the rod's modes."""
    shapes = np.cos(np.outer(np.arange(N), [0.5, N - 0.5]) * np.pi / N)
    weights = np.where(np.arange(N), 2, 1) * shapes[:, 0] / (s - CONDUCTION)
    return weights @ shapes


def with_gain(plant, cv, kc):
    return design.linearise(plant, bl.Structure(loops=[bl.Loop(cv=cv, mv="u", kc=kc)]))


def test_a_rod_that_loses_heat_has_the_gains_and_the_response_of_its_modes():
    plant = rod(growth=-0.02)
    gains, model = design.plant_gains(plant), design.linearise(plant)
    np.testing.assert_allclose(gains.G[:, 0], rod_response(0.02), rtol=1e-8)  # its condition is 2e7
    np.testing.assert_allclose(model.response(3)[0, :, 0], rod_response(0.02 + 3j), rtol=1e-9)
    assert (gains.stable, gains.horizon, model.stable, model._loop.is_reduced) == (True, 5e7, True, True)
    np.testing.assert_allclose(model.eigenvalues, CONDUCTION - 0.02, atol=1e-7)


def test_an_insulated_rod_integrates():
    gains = design.plant_gains(rod(growth=0))
    assert gains.stable
    assert gains.integrating == {"near": 1, "far": 1}
    # Both show the same ramp, so each row also holds its offset over the horizon, of 1e5.
    np.testing.assert_allclose(gains.G[:, 0], 1 + np.array([1 / 3, -1 / 6]) / 1e5, atol=1e-7)


def test_tanks_in_series_behind_a_pipe_ramp_and_leave_exact_zeros():
    gains = design.plant_gains(pipe(tanks=2), outputs="far,level1")
    assert (gains.stable, gains.integrating) == (True, {"level1": 2})
    np.testing.assert_allclose(gains.G, [[1, 0], [0.25, -0.25]], rtol=1e-10)


def test_every_growing_mode_of_a_rod_is_found():
    gains = design.plant_gains(rod(growth=50))
    poles = sorted(gains.unstable_poles, key=lambda pole: -pole.value.real)
    np.testing.assert_allclose([pole.value for pole in poles], 50 + CONDUCTION[:3], rtol=1e-9)
    assert {(pole.outputs, pole.inputs) for pole in poles} == {(("near", "far"), ("u",))}
    np.testing.assert_allclose(gains.G[:, 0], rod_response(-50), rtol=1e-9)


@pytest.mark.parametrize("tanks", [0, 1])
def test_a_loop_round_a_pipe_is_stable_up_to_its_ultimate_gain(tanks):
    def lag(omega):  # the hold is half a period, to within (omega·period)²
        return N * np.arctan(omega / N) + omega * PERIOD / 2 + tanks * np.pi / 2

    omega = brentq(lambda omega: lag(omega) - np.pi, 0.1, 10)
    ultimate = abs(1 + 1j * omega / N) ** N * (2 * omega) ** tanks
    plant = pipe(tanks)
    for share in (0.998, 1.002):
        model = with_gain(plant, "level0" if tanks else "far", share * ultimate)
        assert (model.stable, model._loop.is_reduced) == (share < 1, True)


def test_a_loop_holds_an_unstable_rod_once_its_steady_gain_exceeds_one():
    plant, least = rod(growth=1), -1 / rod_response(-1)[0]
    for share in (0.999, 1.001):
        model = with_gain(plant, "near", share * least)
        assert (model.stable, model._loop.is_reduced) == (share > 1, True)
    assert not with_gain(plant, "near", (1 + 1e-7) * least)._loop.is_reduced
    assert design.linearise(plant, design.tune(plant, "near:u")).growth_rate < 0


def chain(count):
    return np.diag([-2.0] * count) + np.eye(count, k=1) + np.eye(count, k=-1)


@pytest.mark.parametrize("growth", [1e-3, -1e-3])
def test_a_quick_oscillation_that_barely_grows_is_not_missed_among_slower_modes(growth):
    a = np.zeros((N + 2, N + 2))
    a[:N, :N], a[N:, N:] = chain(N), [[growth, 40], [-40, growth]]
    a[N, 5] = a[7, N] = 1e-6  # which makes them one block, and moves the pair by less than 1e-12
    found = deciding_eigenvalues(as_sparse(a), neutral=1e-11)
    expected = [growth - 40j, growth + 40j] if growth > 0 else []
    np.testing.assert_allclose(np.sort_complex(found[found.real > 0]), expected, atol=1e-10)


def test_a_string_has_too_many_barely_damped_modes_and_is_left_whole():
    half = N // 2
    a = np.block([[np.zeros((half, half)), np.eye(half)], [chain(half), -1e-4 * np.eye(half)]])
    with pytest.raises(Undecided):
        deciding_eigenvalues(as_sparse(a), neutral=1e-11)
    system = StateSpace(a, np.eye(N, 1, -half), np.eye(1, N), np.zeros((1, 1)), ("u",), ("y",))
    assert reduced(system, PERIOD) is system


def test_a_response_too_faint_to_survive_the_reduction_is_left_whole():
    a = chain(N) - 0.01 * np.eye(N)  # the far end shows 1e-14 of what the near end does
    system = StateSpace(
        a, np.eye(N)[:, [0, -1]], np.eye(N)[[0, -1]], np.zeros((2, 2)), ("u", "v"), ("y", "z")
    )
    assert reduced(system, 1.0) is system
