"""Loops that are closed on a frequency response, against the same loops closed in state space."""

import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from scipy.interpolate import pade
from scipy.linalg import block_diag, solve_continuous_lyapunov
from scipy.signal import tf2ss

from bumpless.design.synthesis.loop_closing import LoopLaw, OpenPlant, Sensor, without
from bumpless.design.synthesis.repairing import PairingSearch, changes

ALPHA, FASTEST = 0.02, 50
OUTPUTS, VALVES = ("y0", "y1", "y2"), ("u0", "u1", "u2")
WEIGHTS, RANGE, LEAST_ERROR, EVERY = np.array([1, 0.5, 2, 0.01, 0.01, 0.01]), 10.0, 0.5, 0.02


class System(NamedTuple):
    """From the handles and two loads to the outputs and the valves."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    handles: tuple = VALVES

    def at(self, s):
        return self.C @ np.linalg.solve(s[:, None, None] * np.eye(len(self.A)) - self.A, self.B) + self.D

    @property
    def growth_rates(self):
        return np.linalg.eigvals(self.A).real

    def with_dead_times(self, times):
        """Padé's approximants of order 6."""
        top, bottom = pade([(-1) ** n / math.factorial(n) for n in range(13)], 6)
        a, b, c, d = tf2ss(top.coeffs, bottom.coeffs)
        a, b = (block_diag(*(x / time for time in times)) for x in (a, b))
        c, d = (block_diag(*[x] * 3) for x in (c, d))
        valves, none = self.B[:, :3], np.zeros
        return System(
            np.block([[self.A, valves @ c], [none((18, len(self.A))), a]]),
            np.block([[valves @ d, self.B[:, 3:]], [b, none((18, 2))]]),
            np.hstack([self.C, none((6, 18))]),
            self.D,
        )

    def with_loop(self, loop):
        """u = kc·(e + ∫e/ti + td·s/(1 + td·s/10)·e), with e = r − y; r takes the place of u."""
        A, B, C, D, handles = self
        row, column = OUTPUTS.index(loop.cv), handles.index(loop.mv)
        modes = [(0.0, 1 / loop.ti)] + ([(-10 / loop.td, -100 / loop.td)] if loop.td else [])
        a, c = np.diag([x for x, _ in modes]), loop.kc * np.array([x for _, x in modes])
        direct, ones = loop.kc * (11 if loop.td else 1), np.ones(len(modes))
        error = np.append(-C[row], 0 * ones)
        move = direct * error + np.append(0 * C[row], c)
        into, scale = np.append(B[:, column], 0 * ones), np.where(np.arange(5) == column, direct, 1)
        integrating = np.append(0 * C[row], ones)
        return System(
            block_diag(A, a) + np.outer(into, move) + np.outer(integrating, error),
            np.vstack([B * scale, np.outer(ones, np.arange(5) == column)]),
            np.hstack([C, np.zeros((6, len(modes)))]) + np.outer(D[:, column], move),
            D * scale,
            tuple(f"{loop.cv}.sp" if name == loop.mv else name for name in handles),
        )

    def closed(self, design):
        return self.with_loop(design[0]).closed(design[1:]) if design else self


def opened(plant, times, *, points=44, fastest=FASTEST, noise=0.0, usual=(), travel=math.inf):
    """With exact dead times, on a grid as coarse as the search's."""
    s = ALPHA + 1j * np.append(0, np.geomspace(ALPHA / 3 * (44 / points), fastest, points))
    response = plant.at(s)
    response[:, :3, :3] *= np.exp(-np.outer(s, times))[:, None]
    return OpenPlant(
        s=s,
        response=response,
        signals=(*OUTPUTS, *VALVES),
        handles=VALVES,
        unstable=int((plant.growth_rates > ALPHA).sum()),
        mean_weights=WEIGHTS,
        peak_weights=np.zeros(6),
        travel=np.array([[math.inf] * 2] * 3 + [[travel] * 2] * 3),
        ranges=dict.fromkeys(VALVES, RANGE),
        sensors=dict.fromkeys(OUTPUTS, Sensor(LEAST_ERROR, noise, EVERY)),
        usual=usual,
    )


def lags(rates, gains, loads):
    """Each output is one state."""
    passed_on = np.block([[np.zeros((3, 5))], [np.eye(3, 5)]])
    return System(np.array(rates, float), np.hstack([gains, loads]), np.eye(6, 3), passed_on)


def drawn_plant(seed, first_rate):
    """Three coupled lags, of which the first may instead integrate or run away; and their dead times."""
    generator = np.random.default_rng(seed)
    rates = np.diag([first_rate, *-generator.uniform(0.2, 1, 2)]) + np.tril(
        generator.normal(0, 0.2, (3, 3)), -1
    )
    gains = np.eye(3) + generator.normal(0, 0.25, (3, 3))
    return lags(rates, gains, generator.normal(0, 0.5, (3, 2))), generator.uniform(0.05, 0.3, 3)


def drawn_design(generator):
    """Up to three loops, some of them cascaded, wrongly paired, reversed or far too strong."""
    handles, design = list(VALVES), []
    for cv in generator.permutation(OUTPUTS)[: generator.integers(1, 4)].tolist():
        own = f"u{cv[1]}"
        mv = own if own in handles and generator.random() < 0.7 else handles[generator.integers(3)]
        handles[handles.index(mv)] = f"{cv}.sp"
        kc = 10 ** generator.uniform(-1, 0.9) * generator.choice([1, 1, 1, -1])
        ti, td = generator.choice([1, 5, math.inf]), generator.choice([0, 0, 0.05])
        design.append(LoopLaw(cv, mv, kc, ti, td))
    return tuple(design)


FIRST_RATES = pytest.mark.parametrize("first_rate", [-0.3, 0, 0.3], ids=["stable", "integrating", "unstable"])


@FIRST_RATES
def test_the_closed_response_is_that_of_the_loops_in_state_space(first_rate):
    generator, cascades = np.random.default_rng(1), 0
    for seed in range(20):
        (plant, times), design = drawn_plant(seed, first_rate), drawn_design(generator)
        closed, truth = opened(plant, times).closed(design), plant.with_dead_times(times).closed(design)
        exact = abs(closed.opened.s) < 5  # where the approximants are right to 1e-10
        assert closed.handles == truth.handles
        np.testing.assert_allclose(closed.response[exact], truth.at(closed.opened.s[exact]), 1e-6, 1e-7)
        cascades += any(loop.mv.endswith(".sp") for loop in design)
    assert cascades


@FIRST_RATES
def test_it_counts_the_eigenvalues_to_the_right_of_alpha(first_rate):
    generator, seen = np.random.default_rng(2), Counter()
    for seed in range(100):
        (plant, times), design = drawn_plant(seed, first_rate), drawn_design(generator)
        closed = opened(plant, times).closed(design)
        poles = np.linalg.eigvals(plant.with_dead_times(times).closed(design).A) - ALPHA
        # The loops must have died away by the end of the grid, which cannot resolve a damping under 2 %.
        if all(abs(each[-1] - 1) < 1 for each in closed.differences) and min(abs(poles.real / poles)) > 0.02:
            assert closed.unstable == (poles.real > 0).sum(), (seed, design)
            seen[min(closed.unstable, 2)] += 1
    assert min(seen[count] for count in range(3)) >= 5


def discounted_square(A, start, C):
    """∫ exp(−2αt)·Σ weight·y² dt of the free response."""
    gramian = solve_continuous_lyapunov(A - ALPHA * np.eye(len(A)), -np.outer(start, start))
    return WEIGHTS @ np.diag(C @ gramian @ C.T)


@FIRST_RATES
@pytest.mark.parametrize("noise", [0, 2])
def test_the_cost_is_the_discounted_mean_square_of_steps_and_noise(first_rate, noise):
    design = (LoopLaw("y0", "u0", 1.5, 5), LoopLaw("y1", "u1", 0.7))
    for seed in range(3):
        plant, times = drawn_plant(seed, first_rate)
        A, B, C, D, _ = plant.with_dead_times(times).closed(design)
        expected = 0
        for load in (3, 4):  # a step is a state that stays at 1
            held = np.block([[A, B[:, [load]]], [np.zeros(len(A) + 1)]])
            expected += 2 * ALPHA * discounted_square(held, np.eye(len(held))[-1], np.c_[C, D[:, load]])
        for column in (0, 1):  # what passes straight to a valve is white up to the end of the grid
            direct = WEIGHTS @ (D[:, column] ** 2 * 500 / math.pi + D[:, column] * (C @ B[:, column]))
            expected += noise**2 * EVERY * (discounted_square(A, B[:, column], C) + direct)
        closed = opened(plant, times, points=2000, fastest=500, noise=noise, usual=design).closed(design)
        assert math.exp(closed.cost) == pytest.approx(expected, rel=0.01)  # the error of the quadrature


def test_a_valve_that_runs_out_of_travel_and_a_new_loop_near_instability_cost_more():
    plant, times = lags(-np.eye(3), np.eye(3), np.eye(3, 2)), [0.2] * 3
    firm, shaky = (LoopLaw("y0", "u0", 2, 1),), (LoopLaw("y0", "u0", 7, 1),)  # the ultimate gain is 7.85
    free, ample, short = (opened(plant, times, travel=x).closed(firm).cost for x in (math.inf, 2, 0.9))
    assert free == ample < short  # the load needs a travel of 1
    assert opened(plant, times).closed(firm).fragility == 0 < opened(plant, times).closed(shaky).fragility
    assert opened(plant, times, usual=shaky).closed(shaky).fragility == 0


@FIRST_RATES
@pytest.mark.parametrize("seed", range(3))
def test_the_best_further_loop_is_as_good_as_the_best_by_brute_force(first_rate, seed):
    there = (LoopLaw("y1", "u1", 1, 3),)
    closed = opened(*drawn_plant(seed, first_rate), noise=0.05, usual=there).closed(there)
    gains = np.geomspace(0.05, RANGE / LEAST_ERROR, 25)
    tried = itertools.product(("y0", "y2"), ("u0", "u2"), (*gains, *-gains), (1.2, 2.5, 5, 12, 25, math.inf))
    least = min(closed.with_loop(LoopLaw(*each)).cost for each in tried)
    proposed = closed.further_loops()
    costs = [closed.with_loop(loop).cost for loop in proposed]
    assert costs[0] < least + 0.05 and costs[0] < 100  # its grid differs from this one
    assert {loop.pair for loop in proposed} <= set(itertools.product(("y0", "y2"), ("u0", "u2")))
    assert all(first <= second + 1e-9 for first, second in itertools.pairwise(costs))


def test_a_sensor_in_proportion_to_the_lost_one_is_perfectly_like_it():
    plant = lags(-np.eye(3), [[1, 0, 0], [-4, 0, 0], [1, 0, 0]], [[1, 0], [-4, 0], [0, 1]])
    found = opened(plant, [0.1] * 3).closed(()).likeness("y0", "u0")
    assert found["y1"] == pytest.approx((1, -1 / 4))
    assert found["y2"][0] == pytest.approx(1 / 4, rel=0.01)  # it shares one of its two causes


def test_a_master_goes_with_its_slave_and_changes_are_counted():
    slave, master, other = LoopLaw("a", "u", 1), LoopLaw("b", "a.sp", 1), LoopLaw("c", "v", 1)
    usual = (slave, master, LoopLaw("d", "b.sp", 1), other)
    assert without(usual, [slave]) == (other,) and without(usual, [master]) == (slave, other)
    assert changes(usual, usual) == 0
    assert changes((slave._replace(kc=2), other._replace(mv="w")), (slave, other)) == 1.75


def test_the_search_undoes_a_pairing_that_has_no_gain_and_offers_only_stable_designs():
    """Each output has only the next one's valve, and the first runs away."""
    plant, times = lags(np.diag([0.3, -1, -1]), np.roll(np.eye(3), 1, axis=1), np.ones((3, 2))), [0.1] * 3
    usual = tuple(LoopLaw(cv, mv, 0.1) for cv, mv in zip(OUTPUTS, VALVES, strict=True))

    def found(doubts):
        search = PairingSearch(opened(plant, times, usual=usual), doubts)
        search.improve(usual, 12)
        return list(search.best())

    designs = found({})
    assert {loop.pair for loop in designs[0]} == {("y0", "u1"), ("y1", "u2"), ("y2", "u0")}
    assert all(plant.with_dead_times(times).closed(each).growth_rates.max() < ALPHA for each in designs)
    assert ("y2", "u0") not in [loop.pair for loop in found({("y2", "u0"): 50})[0]]
