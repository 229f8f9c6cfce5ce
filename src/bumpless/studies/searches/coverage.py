"""Steers the draws of a case by where they lie in their ranges, however likely that is.

Options may share a quantile and give it different meanings, so each is set for the draw that a run reaches.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from bumpless.model.errors import InputError
from bumpless.model.units import parse_time
from bumpless.studies.draws import DrawnChoice, DrawnContainer, DrawnNumber, Draws, all_draws, fill
from bumpless.studies.failures import FAILURES, LUCK
from bumpless.studies.variations import UNIFORM

_LONGEST_WAIT = 30  # in mttf; beyond it, quantiles are too coarse to tell times apart
Pick = Callable[[DrawnChoice], int]


class Wait(NamedTuple):
    """The wait for the first failure of one part in one run."""

    mttf: float
    duration: float

    def time(self, luck: float) -> float:
        return -self.mttf * math.log1p(-luck) if luck < 1 else math.inf

    def span(self, luck: DrawnNumber) -> tuple[float, float]:
        """The first and last time in the run that the draw can give."""
        first, last = self.time(luck.distribution.low), self.time(luck.distribution.high)
        return first, max(first, min(last, self.duration, _LONGEST_WAIT * self.mttf))

    def quantile(self, luck: DrawnNumber, time: float) -> float:
        if math.isinf(time):
            return 2.0  # exactly the draw's upper end, which a quantile of 1 is kept short of
        low, high = luck.distribution.low, luck.distribution.high
        return (-math.expm1(-time / self.mttf) - low) / (high - low)


class Coverage:
    """The draws of one case. Quantiles are lists with an entry for each of its `ranges`."""

    def __init__(self, draws: Draws, case: int) -> None:
        self.draws, self.tree, self._case = draws, draws.trees[case], case
        self.places = {each.dimension: place for place, each in enumerate(draws.ranges(case))}
        """By dimension, the place among the ranges."""

    def reached(self, pick: Pick) -> list[DrawnNumber | DrawnChoice]:
        """The draws of a run that takes these options."""
        return list(_reached(self.tree, pick))

    def sharing(self, dimension: int) -> list[DrawnNumber | DrawnChoice]:
        return [draw for draw in all_draws(self.tree) if draw.dimension == dimension]

    def name(self, draw: DrawnNumber | DrawnChoice) -> str:
        return self.draws.dimensions[draw.dimension]

    def path(self, draw: DrawnNumber | DrawnChoice) -> str:
        """Its name, without the marks of an option that is itself a draw."""
        return self.name(draw).rstrip("'")

    def failure(self, draw: DrawnNumber | DrawnChoice) -> str | None:
        """Such as "failures.1", if the draw is that failure's luck, and can be steered by its time."""
        match self.path(draw).split("."), draw:
            case [first, number, last], DrawnNumber(distribution=x) if (first, last) == (FAILURES, LUCK):
                if x.kind == UNIFORM and 0 <= x.low < x.high <= 1:
                    return f"{first}.{number}"
        return None

    def waits(self, quantiles: Sequence[float]) -> dict[str, Wait]:
        """By failure. A run that will be refused has none."""
        unit = self.draws.time_unit
        try:
            scenario, failures = self.draws.before_failures(self._case, 0, self._of_study(quantiles), {})
            duration = parse_time(scenario.duration, unit)
        except InputError:
            return {}
        return {
            f"{FAILURES}.{number}": Wait(parse_time(failure.mttf, unit), duration)
            for number, failure in enumerate(failures, start=1)
        }

    def values(self, quantiles: Sequence[float]) -> dict[str, float]:
        """What is drawn, by column."""
        drawn: dict[str, float] = {}
        fill(self.tree, self._of_study(quantiles), drawn)
        return drawn

    def _of_study(self, quantiles: Sequence[float]) -> list[float]:
        every = range(len(self.draws.dimensions))
        return [float(quantiles[self.places[x]]) if x in self.places else 0.5 for x in every]


def _reached(node: object, pick: Pick) -> Iterator[DrawnNumber | DrawnChoice]:
    if isinstance(node, DrawnContainer):
        for inner in node.drawn.values():
            yield from _reached(inner, pick)
    elif isinstance(node, DrawnNumber | DrawnChoice):
        yield node
        if isinstance(node, DrawnChoice):
            yield from _reached(node.options[pick(node)], pick)
