"""A run that breaks down names the equation, root or formula, and the advice fits."""

import math

import casadi as ca
import pytest

import bumpless as bl


@pytest.mark.parametrize("integrator", ["native", "cvodes", "scipy"])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (ca.sqrt, "takes the square root of -.*fmax"),
        (lambda x: x**0.8, "raises -.* to the power 0.8"),
        (lambda x: ca.acos(1 - x), r"computes acos\(1"),
    ],
)
def test_an_undefined_derivative_is_named(ode, integrator, rate, message):
    scenario = ode([1, 0], lambda _, u, x, z: [-0.4, rate(x)], duration=5, integrator=integrator)
    with pytest.raises(bl.SimulationError, match=f'derivative of "x1" .* by t = 3 s: it {message}'):
        bl.simulate(scenario)


def gauge(output, **settings):
    plant = bl.PlantBuilder("gauge", time_unit="s")
    u, x = plant.input("u", 0, "1"), plant.state("x", 2, "1")
    plant.derivative(x, -1)
    plant.output("y", output(plant, u, x), "1")
    return bl.Scenario(plant=plant.build(bl.Defaults(period=0.25)), duration=10, **settings)


def test_an_undefined_output_is_named_although_no_record_falls_there():
    scenario = gauge(lambda _, u, x: ca.log(ca.fabs(x) - 0.3), record_every=10)
    with pytest.raises(
        bl.SimulationError, match=r'output "y" .* t = 1.75 s: it takes the logarithm of -0.05'
    ):
        bl.simulate(scenario)


@pytest.mark.parametrize("integrator", ["native", "cvodes"])
def test_a_root_that_ceases_to_exist_is_named_even_behind_a_comparison(integrator):
    def output(plant, u, x):
        return plant.root("flow", lambda q: q * q - x - 0.1, 1) > 1

    with pytest.raises(bl.SimulationError, match=r'root "flow" did not converge.* t = 2.25 s'):
        bl.simulate(gauge(output, integrator=integrator))


@pytest.mark.parametrize("formula", ["sqrt(y)", "max(y, sqrt(y))", "min(log(y + 0.1), y)", "y^0.5"])
def test_an_undefined_formula_is_named(formula):
    blocks = [bl.Formula(output="q", formula=formula), bl.Formula(output="u", formula="2 * q")]
    scenario = gauge(lambda _, u, x: x + 0.1, structure="s", structures={"s": {"blocks": blocks}})
    with pytest.raises(bl.SimulationError, match=r'^q stopped .* t = 2.25 s, in the block "q = .*y = -0.15'):
        bl.simulate(scenario)


def test_a_brief_nan_in_a_formula_on_tennessee_eastman_is_named():
    structure = bl.Structure(
        base="NC5",
        drop=["xmv6"],
        loops=[bl.Loop(cv="q", mv="xmv6", kc=5, ti="1 min")],
        blocks=[bl.Formula(output="q", formula="sqrt(xmeas10)")],
    )
    fault = bl.Fault(kind="bias", target="xmeas10", value=-0.5, at="1 h", until="1.002 h")
    with pytest.raises(bl.SimulationError, match=r'by t = 1 h, in the block "q = sqrt\(xmeas10\)"'):
        bl.simulate(
            bl.Scenario(plant="te", structure="s", structures={"s": structure}, duration=2, faults=[fault])
        )


def test_an_unstable_loop_is_called_one(ode):
    scenario = ode([1], lambda _, u, x: [u], duration=2000).replace(
        manual=[], structure="s", structures={"s": {"blocks": [bl.Formula(output="u", formula="-9 * y0")]}}
    )
    with pytest.raises(bl.SimulationError, match=r"grew until.*unstable loop"):
        bl.simulate(scenario)


def test_a_division_by_a_vanishing_holdup_names_the_state(ode):
    scenario = ode([1, 1], lambda _, u, volume, c: [-0.4, 1 / volume], duration=5)
    with pytest.raises(bl.SimulationError, match=r'"x1".*by t = 3 s.*(division|divides)'):
        bl.simulate(scenario)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda _, x: 2 - math.sqrt(x), 'derivative of "x0" holds a NaN.*casadi.sqrt'),
        (lambda p, x: p.root("a", lambda z: z[0] + z[1] - x, 1), "give a guess for each unknown"),
        (lambda p, x: p.root("a", lambda z: p.root("b", lambda w: w - z, 1) + z - x, 1), "to couple roots"),
        (lambda p, x: p.root("a", lambda z: x - 1, 1), "does not depend on its argument"),
        (lambda p, x: p.root("a", lambda z: z * z + x, 1), 'operating point.*root "a" did not converge'),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_way_out(ode, rate, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(ode([1], lambda plant, u, x: [rate(plant, x)], duration=1))
