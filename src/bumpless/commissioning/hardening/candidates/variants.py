"""Random neighbours of a candidate: retuned, simpler, or with a set point that moves or gives way."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from bumpless.commissioning.hardening.bench import Bench
from bumpless.commissioning.hardening.candidates.proposals import Candidate, Move, Moves, Proposer
from bumpless.design.synthesis.loop_closing import ClosedPlant, Design, LoopLaw, without
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.results.records import Bound

Choice = TypeVar("Choice")
_DEEPEST_CUT = 5  # scales by which a set point gives way at a trip limit


class Variants:
    """Random neighbours of a candidate. Some aim at the limit that it came nearest to."""

    def __init__(self, bench: Bench, proposer: Proposer, generator: np.random.Generator) -> None:
        self._bench, self._proposer, self._generator = bench, proposer, generator
        self._remnant, self._point = proposer.remnant, bench.trial_set.configuration.signals

    def of(self, parent: Candidate, nearest: Bound | None, others: Sequence[Candidate]) -> Candidate | None:
        design, moves, draw = parent.design, parent.moves, self._generator.random()
        if draw < 0.4:
            design = self._retuned(design, nearest.signal if nearest else "")
        elif draw < 0.55:
            design, moves = self._one_of(
                [*_undone(parent), *((without(design, [x]), moves) for x in design), (design, moves)]
            )
        elif draw < 0.7:
            design = self._with_a_loop_of(design, others)
        elif nearest and (closed := self._proposer.closed(design)):
            move = self._giving_way(closed, nearest) if draw < 0.85 else self._moved_away(closed, nearest)
            moves = tuple({x.output: x for x in (*moves, move) if x}.values())
        return self._proposer.candidate(design, moves)

    def _one_of(self, choices: Sequence[Choice]) -> Choice:
        return choices[int(self._generator.integers(len(choices)))]

    def _retuned(self, design: Design, endangered: str) -> Design:
        """Mostly the new loops, and the one on the signal that is nearest to its limit."""
        if not design:
            return design
        chances = np.array([0.08 if x in self._remnant.usual and x.cv != endangered else 0.5 for x in design])
        chosen = self._generator.random(len(design)) < chances
        chosen[self._generator.choice(len(design), p=chances / chances.sum())] = True
        return tuple(
            self._other_tuning(x) if is_chosen else x for x, is_chosen in zip(design, chosen, strict=True)
        )

    def _other_tuning(self, loop: LoopLaw) -> LoopLaw:
        on_kc, on_ti, on_td = np.exp(self._generator.laplace(0, [0.55, 0.8, 0.3])).tolist()
        horizon = self._proposer.horizon
        ti = loop.ti
        if self._generator.random() < 0.25:  # integral action can drive a plant to where a gain changes sign
            ti = math.inf if math.isfinite(ti) else horizon / 2
        return loop._replace(kc=loop.kc * on_kc, ti=ti * on_ti, td=loop.td * on_td)

    def simpler(self, parent: Candidate) -> Iterator[Candidate | None]:
        return (self._proposer.candidate(design, moves) for design, moves in _undone(parent))

    def _with_a_loop_of(self, design: Design, others: Sequence[Candidate]) -> Design:
        theirs = [
            x for other in others if other.remnant is self._remnant for x in other.design if x not in design
        ]
        return with_loop(design, self._one_of(theirs)) if theirs else design

    def _levers(self, closed: ClosedPlant, nearest: Bound) -> list[tuple[str, float]]:
        """The set points and free valves that can take the signal from its limit, with steps that do."""
        if nearest.signal not in closed.opened.rows:
            return []
        away = -1 if nearest.side == "high" else 1
        levers = [x for x in closed.handles if x.endswith(SETPOINT) or x in self._bench.plant.signals]
        levers = [x for x in levers if x not in self._remnant.stand_ins.names]
        steps = {x: self._proposer.scale(x.removesuffix(SETPOINT)) for x in levers}
        effects = {x: away * step * closed.effect(x, nearest.signal)[0].real for x, step in steps.items()}
        strongest = sorted((x for x in levers if effects[x]), key=lambda x: -abs(effects[x]))[:5]
        product = [x for x in map(SETPOINT.of, self._bench.trial_set.product[:1]) if effects.get(x)]
        return [(x, math.copysign(steps[x], effects[x])) for x in dict.fromkeys((*strongest, *product))]

    def _usual_value(self, lever: str) -> str:
        return (
            TARGET.of(lever.removesuffix(SETPOINT))
            if lever.endswith(SETPOINT)
            else f"{self._point[lever]:.4g}"
        )

    def _moved_away(self, closed: ClosedPlant, nearest: Bound) -> Move | None:
        if not (levers := self._levers(closed, nearest)):
            return None
        lever, step = self._one_of(levers)
        return Move(lever, self._usual_value(lever), step * self._one_of((0.25, 0.5, 1, 2, 3)))

    def _giving_way(self, closed: ClosedPlant, nearest: Bound) -> Move | None:
        """A set point or a valve that yields only as the signal nears its limit."""
        tag, levers = nearest.signal, self._levers(closed, nearest)
        if tag in self._remnant.unusable or not (levers := [x for x in levers if x[0] != SETPOINT.of(tag)]):
            return None
        lever, step = self._one_of([*levers, levers[-1], levers[-1]])
        start = float(
            f"{self._point[tag] + self._one_of((0.15, 0.4, 0.65)) * (nearest.limit - self._point[tag]):.4g}"
        )
        gain = step * _DEEPEST_CUT * self._one_of((0.5, 1, 2)) / (abs(nearest.limit - start) or 1.0)
        beyond = f"{tag} {-start:+g}" if nearest.side == "high" else f"{start:g} - {tag}"
        return Move(lever, self._usual_value(lever), gain, f"max({beyond}, 0)", abs(nearest.limit - start))


def _undone(parent: Candidate) -> Iterator[tuple[Design, Moves]]:
    """With each of its changes undone in turn."""
    design, usual = parent.design, parent.remnant.usual
    yield from ((with_loop(design, loop), parent.moves) for loop in usual if loop not in design)
    yield from ((without(design, [loop]), parent.moves) for loop in design if loop not in usual)
    yield from ((design, tuple(x for x in parent.moves if x != move)) for move in parent.moves)


def with_loop(design: Design, loop: LoopLaw) -> Design:
    """In place of those on the same signals. A master needs its slave."""
    rest = without(design, [x for x in design if x.cv == loop.cv or x.mv == loop.mv])
    has_slave = not loop.mv.endswith(SETPOINT) or any(SETPOINT.of(x.cv) == loop.mv for x in rest)
    return (*rest, loop) if has_slave else design
