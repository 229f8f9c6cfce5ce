"""Tunes the structures for one set of failed parts against one another: ever more effort for ever fewer."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from bumpless.commissioning.alternatives import Alternative, Alternatives
from bumpless.commissioning.bench import Bench, on_seeds
from bumpless.commissioning.tuning import AMPLE_MARGIN, Placing, Score, Search, judging
from bumpless.controllers.structure import Structure
from bumpless.scenarios.scenario import Scenario

Entrant = tuple[Alternative, Search]
_ENTRANTS, _FIRST_GUESSES = 16, 4
_HEATS = ((4, 2), (2, 2))  # how many structures go on, and for how many generations
_FINALISTS, _FINAL_GENERATIONS, _CHANCES = 2, 3, 3
_SETBACKS_KEPT = 2
_GAIN = 0.02  # in score: two per cent more of the time survived


@dataclass
class Race:
    """The heats are on the `hardest` scenarios, which fail today, and the final on all; each on a new seed.

    A tuning can sit at the edge of a cliff that one seed does not show. So the runs on which a finalist
    then fails, its `setbacks`, join every later round.
    """

    bench: Bench
    alternatives: Alternatives
    placing: Placing
    scenarios: Sequence[Scenario]
    hardest: Sequence[Scenario]
    run_numbers: Iterator[int]
    deadline: float
    tell: Callable[[], None]
    setbacks: list[Scenario] = field(default_factory=list)

    def heats(self, tier: Sequence[Alternative]) -> list[Entrant]:
        """The tier's first few structures that can be tuned at all, best first."""
        entrants: list[Entrant] = []
        for alternative in tier:
            if len(entrants) == _ENTRANTS or time.monotonic() > self.deadline:
                break
            if start := self.alternatives.structure(alternative):
                entrants.append(
                    (alternative, Search([start], self.bench.plant.time_unit, self.hardest[0].seed))
                )
        guesses = [
            search.structure(point) for _, search in entrants for point in search.points[:_FIRST_GUESSES]
        ]
        scores = iter(self._judge(self.hardest)(guesses) if guesses else ())
        for _, search in entrants:
            search.take(search.points[:_FIRST_GUESSES], list(itertools.islice(scores, _FIRST_GUESSES)))
        entrants.sort(key=_standing)
        for going_on, generations in _HEATS:
            judge = self._judge(self.hardest)
            for _, search in entrants[:going_on]:
                if time.monotonic() < self.deadline:
                    search.evolve(judge, generations, self.deadline)
            entrants[:going_on] = sorted(entrants[:going_on], key=_standing)
        for _, search in entrants[:1]:  # a leader that does not pass yet goes on for as long as it gains
            before = math.inf
            while (
                not search.score.passes
                and search.score.value < before - _GAIN
                and time.monotonic() < self.deadline
            ):
                before = search.score.value
                search.evolve(judge, _FINAL_GENERATIONS, self.deadline)
        return entrants

    def finalists(self, entrants: Sequence[Entrant]) -> Iterator[Entrant]:
        """The best that pass, each after its final tuning, and again if it has since had a setback."""
        for alternative, search in entrants[:_FINALISTS]:
            for _ in range(_CHANCES):
                setbacks = len(self.setbacks)
                if search.score.passes and time.monotonic() < self.deadline:
                    search.evolve(self._judge(self.scenarios), _FINAL_GENERATIONS, self.deadline)
                if search.score.passes:
                    yield alternative, search
                if time.monotonic() > self.deadline:
                    return
                if len(self.setbacks) == setbacks:
                    break

    def _judge(self, scenarios: Sequence[Scenario]) -> Callable[[list[Structure]], list[Score]]:
        run, setbacks = next(self.run_numbers), self.setbacks[-_SETBACKS_KEPT:]
        met = {(setback.name, setback.faults) for setback in setbacks}
        others = on_seeds(
            [each for each in scenarios if (each.name, each.faults) not in met], range(run, run + 1)
        )
        return judging(self.bench, [*setbacks, *others], self.placing, AMPLE_MARGIN, self.tell)


def _standing(entrant: Entrant) -> float:
    return entrant[1].score.value
