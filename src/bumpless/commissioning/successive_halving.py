"""Successive halving: tune many structures briefly, and only the best of them for longer."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from bumpless.commissioning.alternatives import Alternative, Alternatives
from bumpless.commissioning.evaluation import Evaluator, on_seeds
from bumpless.commissioning.tuning import AMPLE_MARGIN, Install, Objective, TuningSearch, objective_on
from bumpless.scenarios.scenario import Scenario

Searches = list[tuple[Alternative, TuningSearch]]
_MOST_STRUCTURES, _INITIAL_TUNINGS = 16, 4
_ROUNDS = ((4, 2), (2, 2))  # how many structures stay in, and for how many generations they are tuned
_MOST_REFINED, _REFINING_GENERATIONS, _MOST_REFINEMENTS = 2, 3, 3
_COUNTEREXAMPLES_USED = 2
_LEAST_IMPROVEMENT = 0.02  # in score: two per cent more of the time survived


@dataclass
class SuccessiveHalving:
    """Compares the structures for one set of failed parts. Every round gets a new seed.

    A tuning that passes on one seed may trip on the next. So the caller confirms each result on many seeds,
    and adds the runs that fail to `counterexamples`. The latest of those are part of every later round.
    """

    evaluator: Evaluator
    alternatives: Alternatives
    install: Install
    scenarios: Sequence[Scenario]
    failing: Sequence[Scenario]
    """Those of the scenarios that fail without a new structure."""
    run_numbers: Iterator[int]
    deadline: float
    report_progress: Callable[[], None]
    counterexamples: list[Scenario] = field(default_factory=list)

    def rank(self, alternatives: Sequence[Alternative]) -> Searches:
        """Tune the first few alternatives that can be tuned, on the failing scenarios, and sort by score."""
        searches: Searches = []
        unit = self.evaluator.plant.time_unit
        for alternative in alternatives:
            if len(searches) == _MOST_STRUCTURES or time.monotonic() > self.deadline:
                break
            if start := self.alternatives.structure(alternative):
                searches.append((alternative, TuningSearch([start], unit, self.failing[0].seed)))
        initial = [each.structure(point) for _, each in searches for point in each.points[:_INITIAL_TUNINGS]]
        scores = iter(self._objective(self.failing)(initial) if initial else ())
        for _, each in searches:
            each.keep_best(each.points[:_INITIAL_TUNINGS], list(itertools.islice(scores, _INITIAL_TUNINGS)))
        searches = _best_first(searches)
        for kept, generations in _ROUNDS:
            objective = self._objective(self.failing)
            for _, search in searches[:kept]:
                if time.monotonic() < self.deadline:
                    search.evolve(objective, generations, self.deadline)
            searches[:kept] = _best_first(searches[:kept])
        for _, search in searches[:1]:  # if the best does not pass yet, it goes on for as long as it improves
            before = math.inf
            while (
                not search.score.passes
                and search.score.value < before - _LEAST_IMPROVEMENT
                and time.monotonic() < self.deadline
            ):
                before = search.score.value
                search.evolve(objective, _REFINING_GENERATIONS, self.deadline)
        return searches

    def refine(self, ranked: Searches) -> Iterator[tuple[Alternative, TuningSearch]]:
        """Tune the best few further, on all scenarios, and yield each that passes.

        If the caller then adds a counterexample, the same structure is tuned and yielded again.
        """
        for alternative, search in ranked[:_MOST_REFINED]:
            for _ in range(_MOST_REFINEMENTS):
                known = len(self.counterexamples)
                if search.score.passes and time.monotonic() < self.deadline:
                    search.evolve(self._objective(self.scenarios), _REFINING_GENERATIONS, self.deadline)
                if search.score.passes:
                    yield alternative, search
                if time.monotonic() > self.deadline:
                    return
                if len(self.counterexamples) == known:
                    break

    def _objective(self, scenarios: Sequence[Scenario]) -> Objective:
        """Scores on the latest counterexamples, and on a new seed of each of the other scenarios."""
        run, latest = next(self.run_numbers), self.counterexamples[-_COUNTEREXAMPLES_USED:]
        present = {(each.name, each.faults) for each in latest}
        others = [each for each in scenarios if (each.name, each.faults) not in present]
        runs = [*latest, *on_seeds(others, range(run, run + 1))]
        return objective_on(self.evaluator, runs, self.install, AMPLE_MARGIN, self.report_progress)


def _best_first(searches: Searches) -> Searches:
    return sorted(searches, key=lambda each: each[1].score.value)
