"""Candidates for a remedy: the loops that are left, and designs from the linear model."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bumpless.commissioning.generic_trials import signal_scale
from bumpless.commissioning.hardening.bench import Bench, Remedy
from bumpless.commissioning.hardening.candidates.linear_view import Emphasis, LinearView
from bumpless.commissioning.hardening.remnant import Formulas, Remnant, StandIns
from bumpless.design.synthesis.loop_closing import ClosedPlant, Design, LoopLaw, OpenPlant, without
from bumpless.design.synthesis.repairing import Pair, PairingSearch, changes
from bumpless.engine.compiler.kernel import letting_others_work
from bumpless.model.aspects import SETPOINT, TARGET
from bumpless.model.errors import BumplessError
from bumpless.reconfig.shared_targets import lines_of, operated

EMPHASES = (
    Emphasis(1, 0.01, 0.3),
    Emphasis(0.03, 0.02, 0.3),
    Emphasis(5, 0.002, 0.1),
    Emphasis(0.3, 0.05, 1),
)
_STEPS_FROM_USUAL, _STEPS_FROM_LITTLE = 4, 7
_FARTHEST_HEIR = 10  # scales that a replacement's set point may move for one scale of the operator's
_OBSERVER = 8  # changes that a virtual sensor counts as, since it is harder to commission and to trust
_UNLIKE = 3  # changes, for a replacement in another unit; and up to twice that if it responds otherwise
_REPLACEMENTS = 2
_MOST_OF_THE_ROOM = 0.8  # how far a set point may move towards a trip limit


class Move(NamedTuple):
    """A set point or a free valve that is moved on purpose, by `gain` or by that times a formula."""

    output: str
    usual: str
    gain: float
    times: str = ""
    most: float = 1.0
    """The largest value of that formula short of a trip."""

    @property
    def formula(self) -> str:
        return spaced(f"{self.usual} {self.gain:+.2g}{f' * {self.times}' if self.times else ''}")


Moves = tuple[Move, ...]


@dataclass(frozen=True)
class Candidate:
    remnant: Remnant
    design: Design
    moves: Moves = ()
    inherited: Formulas = ()
    """The set points of sensors that replace lost ones."""
    fragility: float = field(default=0.0, compare=False)
    unlikeness: float = field(default=0.0, compare=False)
    """In changes, how little its replacements resemble the lost sensors."""

    @property
    def changes(self) -> float:
        observers = len(self.remnant.stand_ins.observers)
        return (
            changes(self.design, self.remnant.usual)
            + len(self.moves)
            + _OBSERVER * observers
            + self.unlikeness
        )

    @property
    def is_like_for_like(self) -> bool:
        """Whether a stand-in or a very similar sensor has taken each lost one's place."""
        return self.unlikeness < _UNLIKE and bool(self.remnant.stand_ins.names or self.remnant.blinded)

    @property
    def loosely_inferred(self) -> set[str]:
        """The lost signals, if their replacements are too unlike them to be said to control them."""
        return self.remnant.unusable if self.unlikeness >= 2 * _UNLIKE else set()

    @property
    def remedy(self) -> Remedy:
        """Raises BumplessError if the blocks do not fit together."""
        stated = (*self.inherited, *((move.output, move.formula) for move in self.moves))
        structure = self.remnant.structure(self.design, stated)
        return Remedy(structure, self.remnant.stand_ins.spares)


class Proposer:
    """For one choice of stand-ins. Without a linear model it can only vary the loops that are left."""

    def __init__(self, bench: Bench, stand_ins: StandIns) -> None:
        self._bench, self._plant, self._nominal = bench, bench.plant, bench.trial_set.configuration
        self.remnant = Remnant(bench.trial_set, bench.faults, stand_ins)

    @cached_property
    def _view(self) -> LinearView | None:
        with suppress(BumplessError, np.linalg.LinAlgError):
            return LinearView(self.remnant, self._bench)
        return None

    @cached_property
    def _opened(self) -> OpenPlant | None:
        return self._view.weighted(EMPHASES[0]) if self._view else None

    @cached_property
    def _needed(self) -> set[str]:
        """The levels that a design must control."""
        free = {loop.cv for loop in self.remnant.free.values()} - self.remnant.unusable
        return free.intersection(self._bench.inventories)

    @property
    def horizon(self) -> float:
        return self._view.horizon if self._view else math.inf

    def unchanged(self) -> Candidate:
        return Candidate(self.remnant, self.remnant.usual)

    @cached_property
    def _alike(self) -> dict[LoopLaw, dict[str, tuple[float, float]]]:
        """By each loop that has lost its sensor, and by each other sensor: its unlikeness and its slope."""
        closed, lines, found = self.closed(self.remnant.usual), lines_of(self._nominal), {}
        for old in self.remnant.blinded:
            if closed and (line := lines.get(old.cv)) and old.mv in closed.handles:
                units = {name: signal.unit for name, signal in self._plant.signals.items()}
                found[old] = {
                    name: (
                        _UNLIKE * (min(10 * (1 - likeness), 2) + (units.get(name) != units[line.sensor])),
                        float(line.slope * slope),
                    )
                    for name, (likeness, slope) in closed.likeness(line.sensor, old.mv).items()
                }
        return found

    def _unlikeness(self, design: Design) -> float:
        """A loop that is not replaced counts as if by the least like sensor."""
        sensors, most = {loop.mv: loop.cv for loop in design}, (3.0 * _UNLIKE, 0.0)
        return float(sum(alike.get(sensors.get(old.mv, ""), most)[0] for old, alike in self._alike.items()))

    def replacements(self) -> list[Candidate]:
        """A loop that has lost its sensor, on the sensors most like that, with a few tunings."""
        laws, usual = list[LoopLaw](), self.remnant.usual
        for old, alike in self._alike.items():
            free = alike.keys() - {loop.cv for loop in usual}
            best = sorted(free, key=lambda name: (round(alike[name][0], 2), name))[:_REPLACEMENTS]
            laws += [old._replace(cv=x, kc=factor * old.kc * alike[x][1]) for x in best for factor in (1, 4)]
            pairs, closed = [(sensor, old.mv) for sensor in best], self.closed(usual)
            laws += [law for law in closed.further_loops(pairs) if law.pair in pairs] if closed else []
        return list(filter(None, (self.candidate((*usual, law)) for law in laws)))

    def small_changes(self, count: int) -> list[Candidate]:
        """The loops that are left, and one more."""
        if not self._opened:
            return []
        search = PairingSearch(self._opened, {}, self._needed)
        search.add_one_loop(self.remnant.usual, 2 * count)
        return self._first(search, count)

    def designs(self, emphasis: Emphasis, doubts: Mapping[Pair, float], count: int) -> list[Candidate]:
        """Searched from the loops that are left, and from only those that guard the plant's limits."""
        if not self._view:
            return []
        usual, search = self.remnant.usual, PairingSearch(self._view.weighted(emphasis), doubts, self._needed)
        limited = {limit.signal for limit in self._plant.limits}
        stabilising = self._bench.trial_set.stabilising
        optional = [x for x in usual if x.mv not in stabilising and (stabilising or x.cv not in limited)]
        with letting_others_work():
            search.improve(usual, _STEPS_FROM_USUAL)
            search.improve(without(usual, optional), _STEPS_FROM_LITTLE)
        return self._first(search, count)

    def _first(self, search: PairingSearch, count: int) -> list[Candidate]:
        return list(itertools.islice(filter(None, map(self.candidate, search.best())), count))

    def closed(self, design: Design) -> ClosedPlant | None:
        return self._opened.closed(design) if self._opened else None

    def scale(self, name: str) -> float:
        return self._view.scale(name) if self._view else signal_scale(self._plant, name)

    def candidate(self, design: Design, moves: Moves = ()) -> Candidate | None:
        """None if it leaves a level alone, aims at a limit, or is unstable in the linear model."""
        if not self._needed <= {loop.cv for loop in design}:
            return None
        controlled, moved = {SETPOINT.of(loop.cv) for loop in design}, {loop.mv for loop in design}
        moves = tuple(x for x in moves if x.output in controlled or "." not in x.output)
        moves = tuple(move for move in moves if move.output not in moved)
        if any(map(self._aims_at_a_limit, moves)):
            return None
        if not (closed := self.closed(design)):
            return Candidate(self.remnant, design, moves)
        if closed.unstable:
            return None
        inherited = tuple(self._inherited(closed))
        moves = tuple(move for move in moves if move.output not in dict(inherited))
        return Candidate(self.remnant, design, moves, inherited, closed.fragility, self._unlikeness(design))

    def _aims_at_a_limit(self, move: Move) -> bool:
        """A loop with such a set point would hold its signal in name only."""
        tag = move.output.removesuffix(SETPOINT)
        if not (limits := [x for x in self._plant.limits if x.signal == tag and x.trips]):
            return False
        usual = self._nominal.signals.get(TARGET.of(tag), self._nominal.signals[tag])
        aim = usual + move.gain * move.most / _MOST_OF_THE_ROOM
        return not all(limit.low < aim < limit.high for limit in limits)

    def _inherited(self, closed: ClosedPlant) -> Iterator[tuple[str, str]]:
        """A sensor that takes over a lost one's valve follows the operator's set point for the lost one."""
        assert self._view
        remnant, point, lines = self.remnant, self._view.point, lines_of(self._nominal)
        usual = {loop.cv for loop in remnant.free.values()}
        for loop in closed.design:
            old, setpoint = remnant.free.get(loop.mv), SETPOINT.of(loop.cv)
            is_heir = (
                old and old.cv in remnant.unusable and loop.cv not in usual and setpoint in closed.handles
            )
            if old and is_heir and old.cv in operated(self._nominal.blocks) and old.cv in lines:
                lost = lines[old.cv].sensor
                effect, own = (closed.effect(setpoint, name)[0].real for name in (lost, loop.cv))
                if abs(effect) * _FARTHEST_HEIR * self.scale(loop.cv) > abs(own) * self.scale(lost):
                    target = point[lost] if lost == old.cv else self._nominal.signals[lost]
                    change = f"{own / effect:+.3g} * ({TARGET.of(lost)} {-target:+.6g})"
                    yield setpoint, spaced(f"{point[loop.cv]:.6g} {change}")


def spaced(formula: str) -> str:
    return formula.replace(" +", " + ").replace(" -", " - ").replace("  ", " ")
