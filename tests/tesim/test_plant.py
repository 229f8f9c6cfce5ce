from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import bumpless as bl
from bumpless.model.plant import symbols
from bumpless.model.signals import Output, Signal
from bumpless.results.wording import spelt_out
from bumpless.tesim import tennessee_eastman
from bumpless.tesim.arithmetic import reciprocals

PLANT = tennessee_eastman()
ORIGINAL = pd.read_csv(Path(__file__).parents[1] / "data/te/derivatives.csv")


def original(prefix, count):
    return ORIGINAL[[f"{prefix}{number}" for number in range(1, count + 1)]].to_numpy().T


def state(mode="base"):
    return np.array([PLANT.operating_point(mode)[each.tag] for each in PLANT.states])


def rates(changes, x=None):
    """The derivatives with these disturbances, parameters and random signals changed."""
    x = state() if x is None else x
    values = {each.tag: each.nominal for each in (*PLANT.disturbances, *PLANT.parameters)}
    values |= {each.symbol.name(): 0 for each in PLANT.random_signals} | changes
    return RATES(x, x[38:], list(values.values())).full().ravel()


RATES = ca.Function(
    "rates",
    [
        symbols(PLANT.states),
        symbols(PLANT.inputs),
        symbols((*PLANT.disturbances, *PLANT.parameters, *PLANT.random_signals)),
    ],
    [PLANT.solve_roots(PLANT.derivatives)],
)


def moved(changes):
    return set(np.flatnonzero(np.abs(rates(changes) - rates({})) > 1e-9) + 1)


def test_derivatives_and_measurements_match_the_original_model():
    idv = np.vstack([original("idv", 7), np.zeros((21, len(ORIGINAL)))])
    dxdt, y = PLANT.equations(original("x", 50), original("xmv", 12), idv, 1)
    for ours, theirs in ((dxdt.full(), original("dx", 50)), (y.full()[:41], original("xmeas", 41))):
        assert np.all(np.abs(ours - theirs) <= 1e-9 * np.ptp(theirs, axis=1, keepdims=True))


def test_without_reactions_each_component_accumulates_as_fed_less_drawn():
    x, commands = original("x", 50), original("xmv", 12)
    parameters = [0 if "reaction" in each.tag else 1 for each in PLANT.parameters]
    dxdt, y = (part.full() for part in PLANT.equations(x, commands, 0, parameters))
    accumulated = sum(dxdt[first : first + 8] for first in (0, 9, 18, 27))
    fed = np.outer([0, 1e-4, 0, 0.9999, 0, 0, 0, 0], 4 * x[38])
    fed += np.outer([0, 0, 0, 0, 0.9999, 1e-4, 0, 0], 4 * x[39])
    fed += np.outer([0.9999, 1e-4, 0, 0, 0, 0, 0, 0], x[40])
    fed += np.outer([0.485, 0.005, 0.51, 0, 0, 0, 0, 0], 15 * x[41])
    purged = y[9] * 35.3145 / 0.359 * y[28:36] / 100
    sold = 10 * x[45] * x[18:26] / x[18:26].sum(axis=0)
    np.testing.assert_allclose(accumulated, fed - purged - sold, atol=1e-8)


@pytest.mark.parametrize("mode", PLANT.modes)
def test_jacobians_are_finite_also_at_shut_valves_and_reversed_pressures(mode):
    shut, reversed_, starved = state(mode), state(mode), state(mode)
    shut[38:] = 0
    reversed_[27:36] *= 0.5
    starved[[0, 2]] = 0
    jacobian = PLANT.equations.jacobian()
    for x in (state(mode), shut, reversed_, starved):
        assert all(np.isfinite(block.full()).all() for block in jacobian(x, x[38:], 0, 1, 0, 0))


@pytest.mark.parametrize(
    ("celsius", "factor"), [(2, 0.1), (60, 363.744 / 117 - 2.22579488), (177, 177 - 120.262)]
)
def test_stripping_follows_each_branch_of_its_temperature_curve(celsius, factor):
    x = state()
    x[18:26] = [0, 0, 0, 0, 0, 0, 80, 0]
    x[26] = 80 * 62 * 1.8 * (0.515e-6 * celsius + 0.565e-9 * celsius**2 / 2 + 3.82e-12 * celsius**3 / 3)
    h_fed = 15 * x[44] * x[16] / x[12:17].sum()
    assert rates({}, x)[25] == pytest.approx(h_fed / (1 + 0.0242 * factor * x[41] / x[44]), rel=1e-9)


@pytest.mark.parametrize("number", range(1, 8))
def test_half_a_step_disturbance_has_half_the_effect(number):
    full, half = (rates({f"idv{number}": value}) - rates({}) for value in (1, 0.5))
    assert np.abs(full).max() > 0.01
    # A heat capacity (idv3) and the split in the stripper (idv7) are slightly nonlinear.
    np.testing.assert_allclose(half, full / 2, atol=(0.01 if number in (3, 7) else 1e-9) * np.abs(full).max())


@pytest.mark.parametrize(
    ("number", "name", "size", "hours", "states"),
    [
        (8, "ac_composition_random A", 0.03, (0.3, 0.7), {19, 21, 27, 28, 30, 36}),
        (8, "ac_composition_random B", 0.003, (0.3, 1.7), {20, 21, 27, 29, 30, 36}),
        (9, "d_feed_temperature_random", 10, (0.25, 0.75), {36}),
        (10, "ac_feed_temperature_random", 10, (0.3, 1.7), {27}),
        (11, "reactor_coolant_temperature_random", 10, (0.1, 0.4), {37}),
        (12, "condenser_coolant_temperature_random", 10, (0.1, 0.4), {38}),
        (13, "kinetics_drift G", 0.25, (1, 3), {1, 3, 4, 7, 9}),
        (13, "kinetics_drift H", 0.25, (1, 3), {1, 3, 5, 8, 9}),
        (16, "steam_heating_random", 0.25, (0.1, 0.9), {27}),
        (17, "reactor_fouling", 0.35, (0.5, 3.5), {9, 37}),
        (18, "condenser_fouling", 0.25, (1, 5), {18, 38}),
        (20, "reactor_outlet_fouling", 0.25, (0.5, 3.5), {*range(1, 19), 38}),
        (21, "a_feed_temperature_random", 10, (0.1, 0.4), {36}),
        (22, "e_feed_temperature_random", 10, (0.25, 0.75), {36}),
        (23, "a_feed_pressure_random", 0.05, (0.1, 0.4), {28, 29, 36}),
        (24, "d_feed_pressure_random", 0.2, (0.25, 0.75), {29, 31, 36}),
        (25, "e_feed_pressure_random", 0.2, (0.25, 0.75), {32, 33, 36}),
        (26, "ac_feed_pressure_random", 0.75, (0.3, 1.7), set(range(19, 37))),
        (27, "reactor_coolant_pressure_random", 0.5, (0.1, 0.3), {37}),
        (28, "condenser_coolant_pressure_random", 0.6, (0.1, 0.3), {38}),
    ],
)
def test_random_disturbances_have_their_size_and_place(number, name, size, hours, states):
    (signal,) = (each for each in PLANT.random_signals if each.symbol.name() == name)
    switch = PLANT.signals[f"idv{number}"].symbol
    assert float(ca.substitute(signal.size, switch, ca.SX(0.5))) == pytest.approx(size / 2)
    assert (signal.shortest, signal.longest, signal.first_knot) == pytest.approx((*hours, 0.1))
    assert (signal.shape == "sawtooth") == (number in (17, 18, 20))
    assert moved({name: size}) == states


def test_fouling_keeps_heat_and_gas_where_they_are():
    assert rates({"reactor_fouling": 0.1})[8] > 0
    assert rates({"condenser_fouling": 0.1})[17] > 0
    assert rates({"reactor_outlet_fouling": 0.1})[0] > 0


def test_sticking_valves():
    causes = {valve: str(ca.symvar(band)[0]) for valve, band in PLANT.sticking.items()}
    assert causes == {"xmv10": "idv14", "xmv11": "idv15"} | {f"xmv{n}": "idv19" for n in (5, 7, 8, 9)}
    assert {float(ca.substitute(b, ca.symvar(b)[0], ca.SX(1))) for b in PLANT.sticking.values()} == {2}


@pytest.mark.parametrize("parameter", [each.tag for each in PLANT.parameters])
def test_every_parameter_acts(parameter):
    assert moved({parameter: 1.1})


def test_limits_are_in_the_units_of_their_measurements():
    limits = {limit.signal: (limit.low, limit.high) for limit in PLANT.limits}
    assert limits == {
        "xmeas7": (-np.inf, 3000),
        "xmeas9": (-np.inf, 175),
        "xmeas8": pytest.approx((-2.10, 114.44), abs=0.01),
        "xmeas12": pytest.approx((2.69, 136.65), abs=0.01),
        "xmeas15": pytest.approx((-27.43, 130.52), abs=0.01),
    }


def test_names_and_scales():
    for spelling in ("XMEAS(7)", "xme(7)", "reactor_pressure"):
        assert PLANT.find(spelling, Output).tag == "xmeas7"
    assert PLANT.find("xmeG/H", Output) is PLANT.find("g/h", Output) is PLANT.signals["gh_ratio"]
    assert all(each.scale > 0 for each in (*PLANT.outputs, *PLANT.inputs, *PLANT.disturbances))


@pytest.mark.parametrize("count", range(1, 9))
def test_reciprocals(count):
    values = np.random.default_rng(count).uniform(0.1, 100, count)
    np.testing.assert_allclose(reciprocals(*values), 1 / values, rtol=1e-14)


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("ac_ratio_step", "A/C ratio step"),
        ("ac_feed", "A+C feed"),
        ("gh_ratio", "product G/H ratio"),
        ("xmeas30", "B in purge"),
    ],
)
def test_descriptive_names_read_well(typed, shown):
    assert spelt_out(bl.load_plant("te").find(typed, Signal).name) == shown
