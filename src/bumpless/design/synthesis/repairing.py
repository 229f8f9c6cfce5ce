"""A search for pairings and their tunings at once, on a linear model."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from bumpless.design.synthesis.loop_closing import UNSTABLE, ClosedPlant, Design, LoopLaw, OpenPlant, without
from bumpless.model.interrupts import stop_if_asked

Pair = tuple[str, str]
_PROPOSALS = 4  # for each loop that is taken out
_MOST_KEPT = 200
_CHANGE_COST, _LIKENESS_COST, _MISSING_COST = 0.06, 0.04, 2.0  # in the logarithm of the cost


def changes(design: Design, usual: Collection[LoopLaw]) -> float:
    """A new loop counts as one change, one that is dropped as half, and one that is retuned as a quarter."""
    pairs, old_pairs = {loop.pair for loop in design}, {loop.pair for loop in usual}
    retuned = sum(loop.pair in pairs and loop not in design for loop in usual)
    return len(pairs - old_pairs) + len(old_pairs - pairs) / 2 + retuned / 4


class PairingSearch:
    """Best first: it takes the best design so far, and tries it with one loop more, less or changed."""

    def __init__(self, plant: OpenPlant, doubts: Mapping[Pair, float], needed: Collection[str] = ()) -> None:
        """`doubts` add to the cost of the designs that have those pairs. Each `needed` sensor gets a loop."""
        self._plant, self._doubts, self._needed = plant, doubts, needed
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
        further = self._further_loops(closed)
        for loop in (self._restoring(closed, further) or further)[:count]:
            self._offer(closed.with_loop(loop))

    def best(self) -> Iterator[Design]:
        """The designs without a growing mode, each the best once its likeness to earlier ones counts."""
        left = [x for x in self._found.values() if x[0] < UNSTABLE / 2 and not self._missing(x[1])]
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
                self._further[rest.design] = self._further_loops(rest, out)
            further = self._further[rest.design]
            trusted = [loop for loop in further if self._doubts.get(loop.pair, 0.0) < _CHANGE_COST]
            taken = {loop.cv for loop in rest.design}
            back = [x for x in self._plant.usual if x.mv in rest.handles and x.cv not in taken and x != out]
            retuned = [loop for loop in further if out and loop.pair == out.pair]
            restoring = self._restoring(rest, further)[:_PROPOSALS]
            for loop in dict.fromkeys((*further[:1], *trusted[:_PROPOSALS], *retuned, *back, *restoring)):
                self._offer(rest.with_loop(loop))
            before = before.with_loop(out) if out else before

    def _missing(self, design: Design) -> set[str]:
        return {*self._needed} - {loop.cv for loop in design}

    def _further_loops(self, closed: ClosedPlant, out: LoopLaw | None = None) -> list[LoopLaw]:
        restoring = itertools.product(self._missing(closed.design), closed.handles)
        return closed.further_loops([*restoring, *([out.pair] if out else [])])

    def _restoring(self, closed: ClosedPlant, loops: Sequence[LoopLaw]) -> list[LoopLaw]:
        missing = self._missing(closed.design)
        return [loop for loop in loops if loop.cv in missing]

    def _offer(self, closed: ClosedPlant) -> None:
        stop_if_asked()
        design = closed.design
        cost = closed.cost + _CHANGE_COST * changes(design, self._plant.usual)
        cost += _MISSING_COST * len(self._missing(design))
        cost += sum(self._doubts.get(loop.pair, 0.0) for loop in design)
        if cost < self._found.get(_pairing(design), (math.inf,))[0] - _CHANGE_COST / 10:
            self._found[_pairing(design)] = cost, design
            heapq.heappush(self._waiting, (cost, design))


def _pairing(design: Design) -> frozenset[Pair]:
    return frozenset(loop.pair for loop in design)
