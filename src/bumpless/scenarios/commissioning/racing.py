"""Tunes the structures for one set of failed parts against one another: ever more effort for ever fewer."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bumpless.controllers.structure import Structure
from bumpless.scenarios.commissioning.alternatives import Alternative, Alternatives
from bumpless.scenarios.commissioning.bench import Bench
from bumpless.scenarios.commissioning.tuning import AMPLE_MARGIN, Placing, Score, Search, judging
from bumpless.scenarios.scenario import Scenario

Entrant = tuple[Alternative, Search]
_ENTRANTS, _FIRST_GUESSES = 16, 4
_HEATS = ((4, 2), (2, 3))  # how many structures go on, and for how many generations
_FINALISTS, _FINAL_GENERATIONS = 2, 5


@dataclass(frozen=True)
class Race:
    """The heats are on the `hardest` scenarios alone, and the final on all. Each round has a new seed."""

    bench: Bench
    alternatives: Alternatives
    placing: Placing
    scenarios: Sequence[Scenario]
    hardest: Sequence[Scenario]
    run_numbers: Iterator[int]
    deadline: float
    tell: Callable[[], None]

    def heats(self, tier: Sequence[Alternative]) -> list[Entrant]:
        """The tier's first few structures that can be tuned at all, best first."""
        field: list[Entrant] = []
        for alternative in tier:
            if len(field) == _ENTRANTS or time.monotonic() > self.deadline:
                break
            if start := self.alternatives.structure(alternative):
                field.append((alternative, Search([start], self.bench.plant.time_unit, self.hardest[0].seed)))
        guesses = [search.structure(point) for _, search in field for point in search.points[:_FIRST_GUESSES]]
        scores = iter(self._judge(self.hardest)(guesses) if guesses else ())
        for _, search in field:
            search.take(search.points[:_FIRST_GUESSES], list(itertools.islice(scores, _FIRST_GUESSES)))
        field.sort(key=_standing)
        for going_on, generations in _HEATS:
            judge = self._judge(self.hardest)
            for _, search in field[:going_on]:
                if time.monotonic() < self.deadline:
                    search.evolve(judge, generations, self.deadline)
            field[:going_on] = sorted(field[:going_on], key=_standing)
        return field

    def finalists(self, field: Sequence[Entrant]) -> Iterator[Entrant]:
        """The best that pass, one at a time, each after its final tuning."""
        for alternative, search in field[:_FINALISTS]:
            if search.score.passes and time.monotonic() < self.deadline:
                search.evolve(self._judge(self.scenarios), _FINAL_GENERATIONS, self.deadline)
            if search.score.passes:
                yield alternative, search

    def _judge(self, scenarios: Sequence[Scenario]) -> Callable[[list[Structure]], list[Score]]:
        run = next(self.run_numbers)
        return judging(self.bench, scenarios, self.placing, range(run, run + 1), AMPLE_MARGIN, self.tell)


def _standing(entrant: Entrant) -> float:
    return entrant[1].score.value
