import warnings

import casadi as ca
import numpy as np
import pytest

import bumpless as bl

DEFAULTS = bl.Defaults(period=0.1)


def tank(inflow=1.0):
    plant = bl.PlantBuilder("tank", time_unit="min")
    pump, drain = plant.input("pump", inflow, "m³/min", limits=(0, 3)), plant.parameter("drain", 0.5, "1")
    plant.derivative(height := plant.state("height", 1, "m"), pump - drain * ca.sqrt(height))
    plant.output("volume", 2 * height, "m³")
    return plant


@pytest.mark.parametrize(
    ("hold", "free", "expected"),
    [
        ((), (), {"height": 4, "pump": 1}),
        ("height", "pump", {"height": 1, "pump": 0.5}),
        ({"volume": 18}, ["pump"], {"height": 9, "pump": 1.5}),
        (["Height"], ["drain"], {"height": 1, "drain": 1}),
    ],
)
def test_what_is_held_stays_and_the_rest_gives_way(hold, free, expected):
    plant = tank()
    plant.steady(hold, free)
    built = plant.build(DEFAULTS)
    assert {tag: built.operating_point()[tag] for tag in expected} == pytest.approx(expected, rel=1e-10)
    assert np.ptp(bl.simulate(bl.Scenario(plant=built, duration=20))["volume"]) < 1e-9


def test_every_mode_is_solved():
    plant = tank()
    plant.mode("full", {"height": 16})
    plant.steady("height", "pump")
    assert plant.build(DEFAULTS).operating_point("full")["pump"] == pytest.approx(2)


def test_an_unstable_point_is_found():
    plant = bl.PlantBuilder("ignition", time_unit="s")
    plant.derivative(x := plant.state("x", 2.2, "1"), -(x - 1) * (x - 2) * (x - 3))
    plant.steady()
    assert plant.build(DEFAULTS).operating_point()["x"] == pytest.approx(2)


def test_a_root_of_the_wrong_sign_is_passed_over_for_where_the_plant_settles():
    plant = bl.PlantBuilder("growth", time_unit="s")
    plant.derivative(x := plant.state("x", 0.5, "1"), (x + 1) * (4 - x))
    plant.steady()
    assert plant.build(DEFAULTS).operating_point()["x"] == pytest.approx(4)


def test_a_tube_of_many_cells():
    plant, cells = bl.PlantBuilder("tube", time_unit="s"), 800
    feed, c = plant.input("feed", 1, "mol/L"), plant.states("c", [0.5] * cells, "mol/L")
    plant.derivative(c, cells * (ca.vertcat(feed, c[:-1]) - c) - 2 * c)
    plant.output("outlet", c[-1], "mol/L")
    plant.steady()
    point = plant.build(DEFAULTS).operating_point()
    assert point["outlet"] == point["c800"] == pytest.approx((1 + 2 / cells) ** -cells, rel=1e-9)


@pytest.mark.parametrize(
    ("hold", "free", "message"),
    [
        ({"height": 100}, "pump", "pump would be 5, outside its limits 0…3"),
        ("height", (), "height cannot come to rest; start from nearer values"),
        ((), "pump", "not decided"),
        ("volume", "pump", "has no value of its own"),
        ("hieght", "pump", 'did you mean "height"'),
    ],
)
def test_an_impossible_request_is_refused(hold, free, message):
    plant = tank()
    plant.steady(hold, free)
    with pytest.raises(bl.InputError, match=f"steady: .*{message}"):
        plant.build(DEFAULTS)


def test_a_point_that_is_not_at_rest_warns_unless_that_is_meant():
    with pytest.warns(UserWarning, match=r"not at rest: height changes by 0\.5 per min"):
        tank().build(DEFAULTS)
    with warnings.catch_warnings(action="error"):
        tank().build(DEFAULTS, at_rest=False)
        tank(inflow=0.500001).build(DEFAULTS)


def test_a_mode_holds_an_output_at_its_own_value_and_no_other():
    plant = tank()
    plant.mode("full", {"volume": 32})
    with pytest.raises(bl.InputError, match="only if steady holds it"):
        plant.build(DEFAULTS)
    plant.steady({"volume": 2}, "pump")
    assert plant.build(DEFAULTS).operating_point("full")["pump"] == pytest.approx(2)
