"""Plants whose trip probability is known in closed form, each also as a NumPy formula for its margins.

A formula answers the same batches as its plant, and a hundred times as fast.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import bumpless as bl
from bumpless.studies.draws import Range
from bumpless.studies.results.precision import Precision
from bumpless.studies.searches.driver import Outcomes, Problem
from bumpless.studies.searches.rare import DEFAULT_MAX_RUNS, DEFAULT_PRECISION, rare_trips

SAMPLES = 20  # of noise, in a run


class Known(NamedTuple):
    """Standard normal draws a, b, …, and for each output its formula and its high limit."""

    draws: Sequence[str]
    outputs: list[tuple[str, float]]
    values: Callable
    """The outputs' highest values, from the draws and the noise."""
    weights: Sequence[float] = ()
    """If there are any, the first draw is instead a choice of 0, 1, 2, … with these."""

    @property
    def is_noisy(self):
        return self.outputs[0][0] == "x"


def one_way(p):
    return Known("abcd", [("(a + b + c + d) / 2", -ndtri(p))], lambda z, _: [z.sum(axis=1) / 2])


def two_ways(p):
    """The second limit looks far away until b is large, and has four fifths of the trips."""
    first, second = -ndtri(0.2 * p), -ndtri(0.8 * p / (1 - 0.2 * p))
    outputs = [("a", first), ("exp(3 * b)", math.exp(3 * second))]
    return Known("ab", outputs, lambda z, _: [z[:, 0], np.exp(3 * z[:, 1])])


def two_ways_to_one_limit(p):
    """The same, but the second way is hidden in the margin of the first."""
    first, second = -ndtri(0.2 * p), -ndtri(0.8 * p / (1 - 0.2 * p))
    formula = f"max(a, {first} + 10 * (b - {second}))"
    return Known(
        "ab", [(formula, first)], lambda z, _: [np.maximum(z[:, 0], first + 10 * (z[:, 1] - second))]
    )


def staircase(p):
    edge = -ndtri(p)
    return Known("ab", [(f"floor(a - {edge}) + 9", 8.5)], lambda z, _: [np.floor(z[:, 0] - edge) + 9])


def cliff(p):
    edge = -ndtri(p)
    return Known("ab", [(f"if(a > {edge}, 2, 0)", 1)], lambda z, _: [2.0 * (z[:, 0] > edge)])


def noise_only(p):
    """A deadbeat loop copies each sample of its sensor's noise into the state: the highest of 20 trips it."""
    limit = brentq(lambda x: -math.expm1(SAMPLES * math.log1p(-ndtr(-x))) - p, 0, 8)
    return Known("", [("x", limit)], lambda _, noise: [np.maximum(0, -noise.min(axis=1))])


def draw_or_noise(p):
    """Half of the trips come from a draw, and half from noise alone."""
    [(_, limit)] = noise_only(p / 2).outputs
    outputs = [("x", limit), ("a", -ndtri(p / 2 / (1 - p / 2)))]
    return Known("a", outputs, lambda z, noise: [np.maximum(0, -noise.min(axis=1)), z[:, 0]])


def thirty_draws(p):
    names = [f"a{n}" for n in range(30)]
    formula = f"({' + '.join(names)}) / sqrt(30)"
    return Known(names, [(formula, -ndtri(p))], lambda z, _: [z.sum(axis=1) / math.sqrt(30)])


def _one_option(p, weights, culprit):
    """That option brings the limit nearer, and has 96 % of the trips."""
    limit = -ndtri(0.04 * p / (1 - weights[culprit]))
    shift = limit + ndtri(0.96 * p / weights[culprit])
    outputs = [(f"b + if(abs(a - {culprit}) < 0.5, {shift}, 0)", limit)]
    return Known("ab", outputs, lambda z, _: [z[:, 1] + shift * (z[:, 0] == culprit)], weights)


def rare_option(p):
    """It stands in the middle of its list, between a rarer and a likelier one that are harmless."""
    return _one_option(p, [0.497, 0.001, 0.002, 0.003, 0.497], 2)


def one_option_of_many(p):
    return _one_option(p, [1 / 200] * 200, 100)


PLANTS = (one_way, two_ways, two_ways_to_one_limit, staircase, cliff, noise_only, draw_or_noise, thirty_draws)
PLANTS += (rare_option, one_option_of_many)


def study_of(known, **settings):
    noisy = known.is_noisy
    lines = ['time_unit = "s"', "period = 1", "inputs.u = 0", 'states.x = { value = 0, rate = "u" }']
    lines += [f"parameters.{name} = 0" for name in known.draws]
    for number, (formula, limit) in enumerate(known.outputs):
        lines += [f'outputs.y{number} = {{ of = "{formula}", trip_high = {limit}, noise = {int(noisy)} }}']
    lines += ['structures.P.loops = [{ cv = "y0", mv = "u", kc = 1 }]'] * noisy
    draws = {name: {"normal": [0, 1]} for name in known.draws}
    if known.weights:
        draws["a"] = {"choice": list(range(len(known.weights))), "weights": known.weights}
    return bl.Study(
        plant={"name": "known", "text": "\n".join(lines)},
        duration=SAMPLES + 1 if noisy else 1,
        parameters=draws,
        **({"structure": "P"} if noisy else {}) | settings,
    )


def by_formula(known, seed, runs=1000):
    """What `estimate_rare_trips` answers. Its noise has the plant's law, but other numbers."""
    ranges = [Range(n, name, []) for n, name in enumerate(known.draws)]
    edges = np.cumsum([0, *known.weights])
    if known.weights:
        ranges[0] = Range(0, "a", list(itertools.pairwise(edges)))
    problem = Problem(ranges, [f"y{n} high" for n in range(len(known.outputs))], seed, known.is_noisy)
    search = rare_trips(problem, runs, Precision.of(DEFAULT_PRECISION), DEFAULT_MAX_RUNS)
    generator, batch, count = np.random.default_rng([seed, 1]), next(search), 0
    noise = np.empty((2 * DEFAULT_MAX_RUNS, SAMPLES * known.is_noisy))
    while True:
        rows = np.arange(count, count := count + len(batch.quantiles))
        noise[rows] = generator.standard_normal(noise[rows].shape)
        if np.ndim(batch.parents):
            step = batch.steps[:, None]
            noise[rows] = np.sqrt(1 - step**2) * noise[batch.parents] + step * noise[rows]
        draws = ndtri(batch.quantiles)
        if known.weights:
            draws[:, 0] = edges[1:-1].searchsorted(batch.quantiles[:, 0], side="right")
        values = np.column_stack(known.values(draws, noise[rows]))
        margins = [limit for _, limit in known.outputs] - values
        tripped = (margins < 0).any(axis=1)
        limit = np.where(tripped, (margins < 0).argmax(axis=1), -1)
        try:
            batch = search.send(Outcomes(rows, tripped * 1, limit, margins, margins.min(axis=1)))
        except StopIteration as ending:
            return ending.value
