"""Tables against NumPy, SciPy and CasADi's own interpolants, all through compiled runs."""

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import bumpless as bl

XS, YS = [0, 1, 3, 3.5, 6], [-2, -1, 0.5, 1, 2.5]
VALUES = np.random.default_rng(0).normal(size=(5, 5))


def swept(output):
    """The output while x goes from −1 to 7 and y from 3 to −3."""
    plant = bl.PlantBuilder("sweep", time_unit="s")
    x, y = plant.state("x", -1, "1"), plant.state("y", 3, "1")
    plant.derivative(ca.vertcat(x, y), [1, -0.75])
    plant.output("z", output(plant, x, y), "1")
    run = bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=0.11), at_rest=False), duration=8))
    return run.time - 1, 3 - 0.75 * run.time, run["z"]


def test_one_dimension():
    x, _, z = swept(lambda plant, x, y: plant.lookup(x, XS, VALUES[0]))
    np.testing.assert_allclose(z, np.interp(x, XS, VALUES[0]), atol=1e-12)


@pytest.mark.parametrize("outside", ["hold", "extend"])
def test_two_dimensions(outside):
    x, y, z = swept(lambda plant, x, y: plant.lookup((x, y), (XS, YS), VALUES, outside=outside))
    points = (
        np.column_stack([x, y]) if outside == "extend" else np.column_stack([x.clip(0, 6), y.clip(-2, 2.5)])
    )
    expected = RegularGridInterpolator((XS, YS), VALUES, bounds_error=False, fill_value=None)(points)
    np.testing.assert_allclose(z, expected, atol=1e-12)


@pytest.mark.parametrize("method", ["linear", "bspline"])
@pytest.mark.parametrize("grids", [[XS], [XS, YS]], ids=["1-D", "2-D"])
def test_an_interpolant_gives_what_casadi_gives(method, grids):
    table = ca.interpolant("table", method, grids, VALUES.ravel()[: 5 ** len(grids)])
    x, y, z = swept(lambda plant, x, y: 2 * table(ca.vertcat(x, y)[: len(grids)]) + x)
    np.testing.assert_allclose(z, 2 * table(np.array([x, y])[: len(grids)]).full()[0] + x, atol=1e-11)


def test_another_function_is_written_out_and_an_integrator_is_refused():
    a = ca.SX.sym("a", 2)
    both = ca.Function("both", [a], [a[0] * a[1], a[0] - a[1]], {"never_inline": True})
    x, y, z = swept(lambda plant, x, y: both(ca.vertcat(x, y))[1])
    np.testing.assert_allclose(z, x - y, atol=1e-12)
    b = ca.SX.sym("b")
    inner = ca.integrator("inner", "cvodes", {"x": b, "ode": -b}, 0, 1)
    with pytest.raises(bl.InputError, match='"inner" cannot be compiled'):
        swept(lambda plant, x, y: inner(x0=x)["xf"])


def test_a_valve_curve_gives_its_slope_as_the_gain():
    plant = bl.PlantBuilder("valve", time_unit="s")
    opening, flow = plant.input("opening", 60, "%"), plant.state("x", 1, "kg/s")
    plant.derivative(flow, plant.lookup(opening, [0, 50, 100], [0, 1, 6]) - flow)
    plant.output("flow", flow, "kg/s")
    plant.steady()
    built = plant.build(bl.Defaults(period=0.1))
    assert built.operating_point()["flow"] == pytest.approx(2)
    assert bl.design.plant_gains(built).G[0, 0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("grid", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "must rise, but 1 follows 2"),
        ([0, 1], [1, 2, 3], "needs 2 values, but it has 3"),
        ([0, 1], [1, np.nan], "not a finite number"),
        ([0], [1], "two points or more"),
        ([0, 1], ["a", "b"], "plain numbers"),
        (range(10_001), range(10_001), "may have 10,000 values"),
    ],
)
def test_a_bad_table_is_refused(grid, values, message):
    with pytest.raises(bl.InputError, match=message):
        swept(lambda plant, x, y: plant.lookup(x, grid, values))
