"""Drawn plants under proportional control, against the same loop written with NumPy and SciPy alone."""

import os
from functools import cache
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bumpless as bl
from bumpless.simulation.batch import run_batch
from bumpless.simulation.preparation import prepare

SEEDS = range(200 if os.environ.get("BUMPLESS_SLOW_TESTS") else 8)
PERIODS = 25
NUMBERS = SimpleNamespace(exp=np.exp, sqrt=np.sqrt, fmax=max, if_else=lambda test, a, b: a if test else b)


def decades(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


class Lags:
    """Three in series, each from 1/100 to 100 periods."""

    start = (0.0, 0.0, 0.0)

    def draw(self, random):
        return [decades(random, 0.01, 100) for _ in range(3)]

    def rates(self, _, x, u, p):
        return [(u - x[0]) / p[0], (x[0] - x[1]) / p[1], (x[1] - x[2]) / p[2]]

    def output(self, x):
        return x[2]


class Reactor:
    """The exothermic tank of Seborg's textbook, which ignites a few kelvin above its operating point."""

    start = (0.877252946, 324.475443432)

    def draw(self, random):
        return [decades(random, 0.01, 1), random.uniform(1, 12), 0]  # minutes in a period, and a gain

    def rates(self, math, x, u, p):
        rate = 7.2e10 * math.exp(-8750 / x[1]) * x[0]
        heat = 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (300 + p[1] * u - x[1])
        return [p[0] * (1 - x[0] - rate), p[0] * heat]

    def output(self, x):
        return (x[1] - self.start[1]) / 120


class Kinetics:
    """A ⇌ B is fast, 2B → C faster still, and all three are washed out."""

    start = (0.0, 0.0, 0.0)

    def draw(self, random):
        return [decades(random, 1, 1e5), decades(random, 10, 1e8), decades(random, 0.05, 2)]

    def rates(self, math, x, u, p):
        reversible, onward = p[0] * (x[0] - 50 * x[1]), p[1] * x[1] ** 2
        feed = math.fmax(u, 0)
        return [p[2] * (feed - x[0]) - reversible, reversible - onward - p[2] * x[1], onward - p[2] * x[2]]

    def output(self, x):
        return x[2]


class Switches:
    """A tank that fills from empty, with a weir and a relief that bursts open into a second tank."""

    start = (0.0, 0.0)

    def draw(self, random):
        return [decades(random, 0.05, 20), random.uniform(0.05, 0.4), decades(random, 0.05, 20)]

    def rates(self, math, x, u, p):
        weir = math.fmax(x[0] - p[1], 0) ** 1.5
        inflow = 0.05 + math.fmax(u, 0)
        relief = math.if_else(x[0] > 2 * p[1], 0.7, 0)
        return [(inflow - 0.3 * math.sqrt(math.fmax(x[0], 0)) - weir) / p[0], (weir + relief - x[1]) / p[2]]

    def output(self, x):
        return x[1]


KINDS = {kind.__name__: kind() for kind in (Lags, Reactor, Kinetics, Switches)}
LIMIT = 0.6


@cache
def plant_of(kind):
    builder = bl.PlantBuilder("drawn", time_unit="s")
    u = builder.input("u", 0, "1", limits=(-2, 2))
    p = [builder.parameter(f"p{n}", 1, "1") for n in range(3)]
    for name in ("push", "gain"):  # the controller reads them, so that one kernel serves every draw
        builder.output(name, builder.parameter(f"{name}_value", 0, "1"), "1")
    x = [builder.state(f"x{n}", value, "1") for n, value in enumerate(kind.start)]
    for state, rate in zip(x, kind.rates(ca, x, u, p), strict=True):
        builder.derivative(state, rate)
    builder.limit(builder.output("y", kind.output(x), "1"), "too high", high=LIMIT)
    return builder.build(bl.Defaults(period=1))


def scenario_of(kind, p, push, gain):
    return bl.Scenario(
        plant=plant_of(kind),
        structure="p",
        structures={"p": bl.Structure(blocks=[bl.Formula(output="u", formula="push - gain * y")])},
        parameters={f"p{n}": value for n, value in enumerate(p)} | {"push_value": push, "gain_value": gain},
        duration=PERIODS,
    )


def by_scipy(kind, p, push, gain):
    """The output at each instant up to the first one after it has passed the limit, and its peak."""
    x, outputs, peak = np.array(kind.start), [0.0], 0.0
    method = "Radau" if isinstance(kind, Kinetics) else "LSODA"  # which can take for ever on these kinetics
    while len(outputs) <= PERIODS and peak <= LIMIT:
        u = np.clip(push - gain * outputs[-1], -2, 2)
        path = solve_ivp(
            lambda _, x, u=u: kind.rates(NUMBERS, x, u, p), (0, 1), x, method, rtol=1e-9, atol=1e-13
        )
        assert path.success
        x, peak = path.y[:, -1], max(peak, kind.output(path.y).max())
        outputs.append(kind.output(x))
    return np.array(outputs), peak


def drawn(kind, seed):
    random = np.random.default_rng(seed)
    return kind.draw(random), random.uniform(0.1, 1.5), random.choice([0, random.uniform(0, 1.5)])


@pytest.mark.parametrize("name", KINDS)
def test_outcome_trip_time_and_trajectory_agree_with_scipy(name):
    outcomes = set()
    for seed in SEEDS:
        settings = drawn(KINDS[name], seed)
        run, (outputs, peak) = (
            bl.simulate(scenario_of(KINDS[name], *settings)),
            by_scipy(KINDS[name], *settings),
        )
        assert (run.outcome, run.end_time) == (
            "tripped" if peak > LIMIT else "completed",
            len(outputs) - 1,
        ), seed
        np.testing.assert_allclose(run["y"], outputs, atol=2e-6, err_msg=f"seed {seed}")
        assert run.bounds[0].nearest == pytest.approx(peak, abs=2e-4), (
            seed
        )  # each looks only at its own steps
        outcomes.add(run.outcome)
    assert outcomes == {"tripped", "completed"}


@pytest.mark.parametrize("name", ["Lags", "Reactor", "Kinetics"])
def test_an_undisturbed_plant_rests(name):
    for seed in SEEDS:
        p, _, gain = drawn(KINDS[name], seed)
        run = bl.simulate(scenario_of(KINDS[name], p, 0, gain))
        assert np.abs(run["y"]).max() < 1e-7, seed  # the reactor's start is known to nine digits


@pytest.mark.parametrize("name", KINDS)
def test_a_run_is_the_same_to_the_bit_in_any_company(name):
    scenarios = [scenario_of(KINDS[name], *drawn(KINDS[name], seed)) for seed in SEEDS]
    together = run_batch([prepare(scenario) for scenario in scenarios], recorded=None)
    for scenario, finished in zip(scenarios, together, strict=True):
        assert bl.simulate(scenario)["y"].tolist() == finished.columns["y"].tolist()
