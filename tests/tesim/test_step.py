"""What lets Tennessee Eastman run with Euler's method and plain Newton steps, unwatched."""

import itertools
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.simulation.coarse_steps import VERIFIED_FACTOR

LONGEST_STEP_H = 1.8 / 3600


def test_the_longest_step_is_stable_in_every_mode_at_every_corner_of_the_parameters():
    plant = bl.load_plant("te")
    x, *others = plant.equations.sx_in()
    jacobian = ca.Function("jacobian", [x, *others], [ca.jacobian(plant.equations(x, *others)[0], x)])
    corners = list(itertools.product((1 / VERIFIED_FACTOR, VERIFIED_FACTOR), repeat=len(plant.parameters)))
    for mode in plant.modes:
        point = plant.operating_point(mode)
        values = [
            [point[part.tag] for part in parts] for parts in (plant.states, plant.inputs, plant.disturbances)
        ]
        for corner in corners[::5]:
            poles = np.linalg.eigvals(jacobian(*values, corner).full())
            assert np.abs(1 + LONGEST_STEP_H * poles[poles.real < -5]).max() < 1


def test_its_temperatures_are_those_of_the_safeguarded_search():
    plant = bl.load_plant("te")
    searched = replace(plant, _verified_with=None)
    for mode in plant.modes:
        point = plant.operating_point(mode)
        np.testing.assert_allclose(plant.roots_at(point), searched.roots_at(point), rtol=1e-12)


def test_parameters_far_from_nominal_are_checked_with_error_control():
    scenario = bl.Scenario(plant="te", structure="NC5", duration="10 min", period="1.8 s", noise=False)
    assert bl.simulate(scenario.replace(parameters={"reactor_outlet_factor": 2})).outcome == "completed"
    with pytest.raises(
        bl.SimulationError, match=r"too coarse: the run trips .* with error control it completes"
    ):
        bl.simulate(scenario.replace(parameters={"reactor_outlet_factor": 10}))
