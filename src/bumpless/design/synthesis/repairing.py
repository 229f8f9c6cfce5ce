"""A search for pairings and their tunings at once, on a linear model."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from bumpless.design.synthesis.loop_closing import UNSTABLE, ClosedPlant, Design, LoopLaw, OpenPlant, without
from bumpless.model.interrupts import stop_if_asked

Pair = tuple[str, str]
_PROPOSALS = 4  # for each loop that is taken out
_MOST_KEPT = 200
_CHANGE_COST, _LIKENESS_COST = 0.06, 0.04  # in the logarithm of the cost


def changes(design: Design, usual: Collection[LoopLaw]) -> float:
    """A new loop counts as one change, and a loop that is retuned or dropped as half."""
    pairs = {loop.pair for loop in usual}
    return sum(loop.pair not in pairs for loop in design) + sum(loop not in design for loop in usual) / 2


class PairingSearch:
    """Best first: it takes the best design so far, and tries it with one loop more, less or changed."""

    def __init__(self, plant: OpenPlant, doubts: Mapping[Pair, float]) -> None:
        """`doubts` add to the cost of the designs that have those pairs."""
        self._plant, self._doubts = plant, doubts
        self._found: dict[frozenset[Pair], tuple[float, Design]] = {}
        self._further: dict[Design, list[LoopLaw]] = {}
        self._waiting: list[tuple[float, Design]] = []

    def improve(self, start: Design, steps: int) -> None:
        self._waiting = []
        self._vary(start)
        while steps > 1 and self._waiting:
            cost, design = heapq.heappop(self._waiting)
            if cost <= self._found[_pairing(design)][0]:
                steps -= 1
                self._vary(design)

    def add_one_loop(self, start: Design, count: int) -> None:
        closed = self._plant.closed(start)
        for loop in closed.further_loops()[:count]:
            self._offer(closed.with_loop(loop))

    def best(self) -> Iterator[Design]:
        """The designs without a growing mode, each the best once its likeness to earlier ones counts."""
        left = [each for each in self._found.values() if each[0] < UNSTABLE / 2]
        left = sorted(left)[:_MOST_KEPT]
        seen: Counter[Pair] = Counter()
        while left:
            chosen = min(left, key=lambda x: x[0] + _LIKENESS_COST * sum(seen[loop.pair] for loop in x[1]))
            left.remove(chosen)
            seen.update(loop.pair for loop in chosen[1] if loop not in self._plant.usual)
            yield chosen[1]

    def _vary(self, design: Design) -> None:
        before = self._plant.closed(())
        for at, out in enumerate((*design, None)):
            rest = before
            for loop in without(design, [out] if out else [])[at:]:
                rest = rest.with_loop(loop)
            self._offer(rest)
            if rest.design not in self._further:
                self._further[rest.design] = rest.further_loops([out.pair] if out else [])
            further = self._further[rest.design]
            trusted = [loop for loop in further if self._doubts.get(loop.pair, 0.0) < _CHANGE_COST]
            taken = {loop.cv for loop in rest.design}
            back = [x for x in self._plant.usual if x.mv in rest.handles and x.cv not in taken and x != out]
            retuned = [loop for loop in further if out and loop.pair == out.pair]
            for loop in dict.fromkeys((*further[:1], *trusted[:_PROPOSALS], *retuned, *back)):
                self._offer(rest.with_loop(loop))
            before = before.with_loop(out) if out else before

    def _offer(self, closed: ClosedPlant) -> None:
        stop_if_asked()
        design = closed.design
        cost = closed.cost + _CHANGE_COST * changes(design, self._plant.usual)
        cost += sum(self._doubts.get(loop.pair, 0.0) for loop in design)
        if cost < self._found.get(_pairing(design), (math.inf,))[0] - _CHANGE_COST / 10:
            self._found[_pairing(design)] = cost, design
            heapq.heappush(self._waiting, (cost, design))


def _pairing(design: Design) -> frozenset[Pair]:
    return frozenset(loop.pair for loop in design)
