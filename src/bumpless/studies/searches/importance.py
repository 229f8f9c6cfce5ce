"""Importance sampling of the draws, around the trips that earlier repeats have found.

It is far more precise than subset simulation where it samples densely, and silently wrong where it does not.
So it answers only for the draws that it `covers`, where no run can weigh much. Subset simulation answers for
the rest, such as a trip that noise causes at ordinary draws.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from bumpless.studies.results.records import COMPLETED
from bumpless.studies.searches.driver import Array, Batch, Outcomes, Problem
from bumpless.studies.searches.subsets import Population, Repeat

_AT_TRIPS, _AT_OTHERS = 200, 100  # centres; the others are near misses and unusual draws
_HEAVIEST = 0.15  # of the probability found so far
_LEAST_COVER = 0.2


class Proposal(NamedTuple):
    """An equal mixture of standard normal distributions about its centres."""

    centres: Array
    runs: int
    heaviest: float
    """The most that one of the runs may weigh."""

    def weights(self, normal: Array) -> Array:
        """The probability that a run with each of these draws stands for."""
        from scipy.special import logsumexp

        exponents = normal @ self.centres.T - (self.centres**2).sum(axis=1) / 2
        return np.exp(-logsumexp(exponents, axis=1)) * len(self.centres) / self.runs

    def covers(self, normal: Array) -> Array:
        return self.weights(normal) <= self.heaviest

    def sample(
        self, problem: Problem, first_run: int, generator: np.random.Generator
    ) -> Generator[Batch, Outcomes, Population]:
        normal = generator.choice(self.centres, self.runs)
        normal += generator.standard_normal(normal.shape)
        runs = first_run + np.arange(self.runs)
        return Population(normal, runs, runs, *(yield Batch(problem.quantiles_at(normal), runs))[:4])


def proposal_from(repeats: Sequence[Repeat], runs: int, generator: np.random.Generator) -> Proposal | None:
    """None if it would cover too few of their trips to be worth its runs."""
    normal = np.vstack([each.last.normal for each in repeats])
    ended = np.concatenate([each.last.outcome != COMPLETED for each in repeats])
    if not normal.size or not ended.any():
        return None
    weights = np.concatenate([np.full(n := len(x.last.rows), x.probability / n) for x in repeats])[ended]
    centres = np.vstack([generator.choice(normal[ended], _AT_TRIPS), generator.choice(normal, _AT_OTHERS)])
    proposal = Proposal(centres, runs, _HEAVIEST * weights.sum() / len(repeats))
    tried = generator.choice(normal[ended], _AT_TRIPS, p=weights / weights.sum())
    return proposal if proposal.covers(tried).mean() >= _LEAST_COVER else None
