"""The sparse methods, against the dense ones of NumPy and CasADi."""

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.model.solving.sparse import LARGE, as_array, as_sparse, jacobian, null_space, pseudo_inverse


@pytest.mark.parametrize(
    ("height", "width", "rank"), [(60, 60, 60), (60, 60, 53), (60, 58, 57), (57, 60, 57)]
)
def test_null_space_and_pseudo_inverse(height, width, rank):
    random = np.random.default_rng(1)
    matrix = random.normal(size=(height, rank)) @ random.normal(size=(rank, width)) / rank
    right, inverse = random.normal(size=height), np.linalg.pinv(matrix, rcond=1e-12)
    basis = null_space(as_sparse(matrix), 1e-12)
    np.testing.assert_allclose(basis @ basis.T, np.eye(width) - inverse @ matrix, atol=1e-10)
    np.testing.assert_allclose(pseudo_inverse(as_sparse(matrix), 1e-12)(right), inverse @ right, rtol=1e-7)


def test_a_jacobian_with_a_full_row_and_a_full_column():
    x, count = ca.SX.sym("x", LARGE + 1), LARGE + 1
    results = x**2 * x[0]
    results[7] = ca.sumsqr(x)
    point = np.random.default_rng(2).normal(size=count)
    expected = np.diag(2 * point * point[0]) + np.outer(point**2, np.eye(1, count))
    expected[7] = 2 * point
    found = ca.Function("slopes", [x], [jacobian(results, x)])(point)
    np.testing.assert_allclose(as_array(found), expected, rtol=1e-14)


def test_a_large_plant_comes_to_rest_without_moving_a_level_that_nothing_decides():
    plant = bl.PlantBuilder("pipe", time_unit="min")
    feed, x = plant.input("feed", 2, "1"), plant.states("x", [1.0] * 650, "1")
    plant.derivative(x, ca.vertcat(feed, x[:-1]) - x)
    plant.derivative(plant.state("level", 5, "m"), feed - x[-1])
    plant.output("outlet", x[-1], "1")
    plant.steady()
    point = plant.build(bl.Defaults(period=1)).operating_point()
    assert (point["x650"], point["level"]) == pytest.approx((2, 5), rel=1e-9)
