"""Where a last bit decides, a plant's equations give what CasADi gives."""

import itertools

import casadi as ca
import numpy as np
import pytest

import bumpless as bl
from bumpless.engine.compiler.kernel import Kernel, Machine
from bumpless.engine.compiler.program import Program
from bumpless.engine.compiler.statements import Arithmetic
from bumpless.engine.compiler.variables import Variables, declare

WHOLE = [(a, b) for a in range(1, 60) for b in (3, 7, 10, 49)]
SPECIAL = list(itertools.product([0, 1, -1, 2, -2, -3, 0.5, -0.5, np.inf], repeat=2))


class Operation(Variables):
    a, b, result = declare(), declare(), declare(keep=True)


def both(formula, pairs):
    program = Program()
    own = Operation()
    a, b = program[own.a], program[own.b]
    with program.computing(Arithmetic.EXACT):
        program.assign(program[own.result], formula(a, b))
    machine, found = Machine(Kernel(program)), []
    [lane] = machine.lanes
    for lane[own.a], lane[own.b] in pairs:
        machine.advance(1)
        found.append(lane[own.result])
    return found, ca.Function("f", [a, b], [formula(a, b)])(*np.array(pairs, float).T[:, None]).full()[0]


@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b: a / b,
        lambda a, b: ca.floor(a / 49) + ca.ceil(a / b),
        lambda a, b: ca.sqrt(a / b - a / 49),
        lambda a, b: ca.sign(0.1 * a - b * 0.1),
        lambda a, b: ca.fmod(a / 7, b / 7),
        lambda a, b: ca.floor(b ** ca.fmin(a, 8)),
        lambda a, b: (a * a) ** (b / 14) >= a,
        lambda a, b: ca.floor(ca.log(b ** ca.fmin(a, 8)) / ca.log(b)),
    ],
)
def test_whole_numbers_stay_whole(formula):
    np.testing.assert_array_equal(*both(formula, WHOLE))


@pytest.mark.parametrize("formula", [ca.power, ca.rdivide, lambda a, b: a**-3 + b**0.25])
def test_zeros_negative_bases_and_infinities(formula):
    np.testing.assert_allclose(*both(formula, SPECIAL), rtol=1e-15)


def test_an_exponent_is_the_same_whether_or_not_a_scenario_varies_it(ode):
    scenario = ode([-1.3], lambda plant, u, x: [x ** plant.parameter("n", 2, "1")], duration=2)
    alone, varied = bl.simulate(scenario), bl.simulate(scenario.replace(parameters={"n": 2}))
    assert alone["y0"].tolist() == varied["y0"].tolist()
    assert alone["y0"][-1] == pytest.approx(-1.3 / 3.6)


def test_an_output_exactly_at_its_limit_does_not_trip():
    plant = bl.PlantBuilder("edge", time_unit="s")
    u, n = plant.input("u", 49, "1"), plant.input("n", 2, "1")
    plant.limit(plant.output("share", u / 49, "1"), "short", low=1)
    plant.limit(plant.output("square", (u - 46) ** n, "1"), "off", low=9, high=9 + 1e-15)
    assert (
        bl.simulate(bl.Scenario(plant=plant.build(bl.Defaults(period=1)), duration=2)).outcome == "completed"
    )
