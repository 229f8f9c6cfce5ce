"""One repeat of subset simulation (Au and Beck, 2001), over the draws and the noise.

Each stage keeps the fifth of its runs that is nearest to a trip, and fills up again by Markov chains that
stay that near. The chains take preconditioned Crank–Nicolson steps, which work in any number of dimensions.

A single margin would lead every chain to the nearest limit, which need not be the likeliest. So the kept
set is a union of regions, each with a quota: one for each limit, and one for unusual draws, which finds the
trips that no margin announces. Every trip and every failed run is in each stage's set.
"""

import bisect
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from bumpless.studies.results.records import COMPLETED, FAILED
from bumpless.studies.searches.driver import Array, Batch, Outcomes, Problem

CHAIN_LENGTH = 5
FLOOR = 1e-10
"""No stage is rarer. The kernel's normal numbers end there."""
_ACCEPTANCE = 0.4
_UNUSUAL_QUOTA = 0.6
_HOLDING = 0.5  # of the steps keep their options


class Population(NamedTuple):
    """An entry for each state of each chain."""

    normal: Array
    """The draws, as standard normal numbers."""
    run: Array
    family: Array
    """The run of the first stage from which it descends."""
    rows: Array
    outcome: Array
    limit: Array
    margins: Array

    def at(self, places: Array) -> "Population":
        return Population(*(field[places] for field in self))

    @property
    def distances(self) -> Array:
        """A column for each region: the limits, unusual draws, and failed runs.

        Complex numbers sort by their real part first, so on a plateau the more unusual draws count as nearer.
        """
        usual = -(self.normal**2).sum(axis=1, keepdims=True)
        margins = np.where(np.isnan(self.margins), np.inf, self.margins)
        return np.hstack([margins + 1j * usual, usual, np.full_like(usual, np.inf)])

    def inside(self, bounds: Array) -> Array:
        """For each region, whether each state is in it."""
        inside = self.distances < bounds
        inside[:, :-2] |= self.limit[:, None] == np.arange(self.margins.shape[1])
        inside[:, -1] = self.outcome == FAILED
        return inside


class Repeat(NamedTuple):
    first: Population
    """A plain random sample."""
    last: Population
    probability: float
    """That of the last stage's set."""
    runs: int
    approach: list[tuple[int, float, float]]
    """A limit, a margin, and the probability of less."""
    least_margins: Array
    """By limit, among the completed runs."""


def subset_simulation(
    problem: Problem, stage: int, limit_quotas: Array, first_run: int, generator: np.random.Generator
) -> Generator[Batch, Outcomes, Repeat]:
    """`stage` is a multiple of the chains' length. Each simulation takes the next run's random numbers."""
    chains, next_run = stage // CHAIN_LENGTH, first_run + stage
    normal, runs = generator.standard_normal((stage, len(problem.ranges))), np.arange(first_run, next_run)
    first = states = Population(normal, runs, runs, *(yield Batch(problem.quantiles_at(normal), runs))[:4])
    quotas, least = np.array([*limit_quotas, _UNUSUAL_QUOTA, 0]), _least_margins(first)
    bounds, steps = np.full(len(quotas), complex(np.inf)), np.full(len(quotas), 0.7)
    probability, approach = 1.0, []
    while (ended := (states.outcome != COMPLETED).sum()) < chains / 2 and probability > FLOOR:
        bounds = _next_bounds(states, bounds, quotas, chains)
        inside = states.inside(bounds)
        kept = np.flatnonzero(inside.any(axis=1))
        if len(kept) == ended:  # nothing leads further
            break
        for limit, count in enumerate(inside[:, :-2].sum(axis=0).tolist()):
            approach += [(limit, bounds[limit].real, probability * count / stage)] * (count > 0)
        probability *= len(kept) / stage
        links = [states.at(np.resize(generator.permutation(kept), chains))]
        for _ in range(CHAIN_LENGTH - 1):
            fresh, next_run = np.arange(next_run, next_run + chains), next_run + chains
            links.append((yield from _moved(problem, links[-1], bounds, steps, fresh, generator)))
        states = Population(*map(np.concatenate, zip(*links, strict=True)))
        least = np.minimum(least, _least_margins(states))
    return Repeat(first, states, probability, next_run - first_run, approach, least)


def _least_margins(states: Population) -> Array:
    return states.margins[states.outcome == COMPLETED].min(axis=0, initial=np.inf)


def _next_bounds(states: Population, bounds: Array, quotas: Array, most: int) -> Array:
    """The widest that keep at most so many states. A bound is a state's value, and leaves that one out."""
    ordered, regions = np.sort(states.distances, axis=0), np.arange(len(quotas))

    def at(rank: int) -> Array:
        return np.minimum(bounds, ordered[(rank * quotas).astype(int), regions])

    ranks = range(len(ordered))
    return at(bisect.bisect(ranks, most, key=lambda rank: states.inside(at(rank)).any(axis=1).sum()) - 1)


def _moved(
    problem: Problem,
    states: Population,
    bounds: Array,
    steps: Array,
    fresh: Array,
    generator: np.random.Generator,
) -> Generator[Batch, Outcomes, Population]:
    """One Metropolis–Hastings step of every chain. It also adapts `steps`, of which each region has its own.

    A chain picks one of the regions that it is in, and must stay in that. The ratio of the counts of regions
    makes up for the picking, so that overlaps get no more than their probability.
    """
    chains, inside = np.arange(len(fresh)), states.inside(bounds)
    region = (inside * (1 + generator.random(inside.shape))).argmax(axis=1)
    step = np.minimum(1, steps[region] * 2 ** generator.uniform(-0.5, 0.5, len(fresh)))[:, None]
    normal = np.sqrt(1 - step**2) * states.normal + step * generator.standard_normal(states.normal.shape)
    if choices := [column for column, each in enumerate(problem.ranges) if each.bands]:
        # Nearly any step leaves an option of small weight, so its chains could otherwise move nothing else.
        held = np.ix_(generator.random(len(fresh)) < _HOLDING, np.array(choices))
        normal[held] = states.normal[held]
    # Any direction is as unusual as any other, so those chains may turn freely, and take other noise.
    turns, direction = region == len(bounds) - 2, generator.standard_normal(normal.shape)
    scale = np.linalg.norm(normal[turns], axis=1) / np.linalg.norm(direction[turns], axis=1)
    normal[turns], step[turns] = direction[turns] * scale[:, None], 1
    # What Python draws from the run's number, such as failures, can only be drawn afresh.
    runs = np.where(generator.random(len(fresh)) < step[:, 0] ** 2 / 2, fresh, states.run)
    outcomes = yield Batch(problem.quantiles_at(normal), runs, states.rows, step[:, 0], fresh)
    tried = Population(normal, runs, states.family, *outcomes[:4])
    now = tried.inside(bounds)
    stays = now[chains, region]
    accepted = stays & (generator.random(len(fresh)) * now.sum(axis=1) < inside.sum(axis=1))
    surplus = np.bincount(region, stays - _ACCEPTANCE, len(steps))
    steps[:] = np.minimum(
        1.4, steps * np.exp(1.5 * surplus / (np.bincount(region, minlength=len(steps)) + 5))
    )
    both = Population(*map(np.concatenate, zip(states, tried, strict=True)))
    return both.at(chains + len(chains) * accepted)
