"""The structures worth trying once some parts have failed, the least new hardware first."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from bumpless.commissioning.programme import Programme
from bumpless.controllers.block import Block, OperatorSetPoint
from bumpless.controllers.library import resolve_structure
from bumpless.controllers.loop import Loop
from bumpless.controllers.loss import loss_of
from bumpless.controllers.structure import Structure
from bumpless.design.dynamics.exact_gains import plant_gains
from bumpless.design.measures.gains import Gains
from bumpless.design.structures.search import search_structures
from bumpless.design.synthesis.tuning import tune
from bumpless.model.aspects import SETPOINT
from bumpless.model.errors import BumplessError
from bumpless.model.signals import Output
from bumpless.reconfig.faults import PreparedFault

Pair = tuple[str, str]
COST_OF_A_PART = 10.0  # as in the paper on redundancy selection, which counts a set point too
_FROM_EACH_SEARCH = 100
_MOST_LOOPS_ON_ANY_SENSOR = 3  # more would take the exact search too long


@dataclass(frozen=True)
class Alternative:
    pairs: tuple[Pair, ...]
    """(output, input) of the loops to tune."""
    new_hardware: tuple[str, ...]

    @property
    def cost(self) -> float:
        return COST_OF_A_PART * len(self.new_hardware)


class Alternatives:
    def __init__(self, programme: Programme, faults: Sequence[PreparedFault]) -> None:
        self._programme, self._plant, configuration = programme, programme.plant, programme.configuration
        lost = {fault.target for fault in faults if isinstance(self._plant.signals[fault.target], Output)}
        stuck = {fault.target for fault in faults if fault.kind == "stuck"}
        blind = {tag for tag, behind in self._plant.sensors_behind.items() if behind & lost}
        self._lost, self._stuck, self._unusable = lost, stuck, blind | stuck
        self._weakened = {
            f.target: f.size for f in faults if f.kind == "effectiveness" and f.size is not None
        }
        self._blocks = [block for block in configuration.blocks if not isinstance(block, OperatorSetPoint)]
        idle = configuration.idle(lost, stuck)
        self._dead = [block for block in self._blocks if block.output in idle]
        loss = configuration.loss(lost)
        self._selectors = [loss.bypassed(b) for b in self._blocks if b.output in loss.left_out.keys() - idle]
        """Those that go on, rewritten without the failed sensors."""
        self._alive = {(loop.cv, loop.mv): loop for loop in programme.loops if loop.output not in idle}
        self._installed = {name for block in self._blocks for name in (block.output, *block.inputs)}
        self._installed -= {name for name in self._installed if name.endswith(SETPOINT)} - {
            b.output for b in self._blocks
        }

    def by_cost(self) -> list[list[Alternative]]:
        """In tiers of equal cost. In each, the three sources of ideas take turns."""
        usual, alive = self._gains(None), len(self._alive)
        held = {
            block.cv
            for block in self._blocks
            if isinstance(block, Loop) and block.mv in self._programme.stabilising
        }
        every_sensor = self._gains([output.tag for output in self._plant.outputs if output.tag not in held])
        sources = (
            self._repairs(usual),
            self._designs(
                every_sensor, range(max(1, alive - 1), min(alive, _MOST_LOOPS_ON_ANY_SENSOR) + 1), "ssd"
            ),
            sorted(
                self._designs(usual, range(max(1, alive - 1), len(self._programme.loops) + 2), "cost"),
                key=self._alive.keys().isdisjoint,
            ),
        )
        turns: dict[Alternative, int] = {}
        for source in sources:
            offered: Counter[float] = Counter()
            for pairs in source:
                names = [name for pair in sorted(pairs) for name in pair]
                new = tuple(name for name in names if name not in self._installed)
                alternative = Alternative(tuple(sorted(pairs)), new)
                if pairs and self._unusable.isdisjoint(names) and alternative not in turns:
                    turns[alternative] = offered[alternative.cost]
                    offered[alternative.cost] += 1
        ordered = sorted(turns, key=lambda each: (each.cost, turns[each]))
        return [list(tier) for _, tier in itertools.groupby(ordered, key=lambda each: each.cost)]

    def _gains(self, outputs: Sequence[str] | None) -> Gains | None:
        try:
            campaign = self._programme.campaign
            return plant_gains(
                self._plant, outputs=outputs, mode=campaign.mode, parameters=campaign.parameters
            )
        except BumplessError:
            return None

    def allows(self, structure: Structure) -> bool:
        """Whether it does without the stuck valves, and reads failed sensors only through selectors."""
        blocks = self._resolved(structure)
        used = (name for block in blocks for name in (block.output, *block.inputs))
        return self._stuck.isdisjoint(used) and not loss_of(self._plant, blocks, self._lost).out_of_control

    def structure(self, alternative: Alternative) -> Structure | None:
        """With the tunings of the loops that stay, and SIMC settings for the new ones, if there are any."""
        programme, campaign = self._programme, self._programme.campaign
        kept = [self._alive[pair] for pair in alternative.pairs if pair in self._alive]
        new = [pair for pair in alternative.pairs if pair not in self._alive]
        drop = [block.output for block in self._dead]
        drop += [loop.mv for pair, loop in self._alive.items() if pair not in alternative.pairs]
        structure = Structure(base=programme.name, drop=drop, loops=kept, blocks=self._selectors)
        try:
            if new:
                tuned = tune(
                    self._plant,
                    new,
                    structure,
                    mode=campaign.mode,
                    period=programme.period,
                    structures=campaign.structures,
                    parameters=campaign.parameters,
                )
                structure = structure.replace(loops=[*kept, *tuned.loops[-len(new) :]])
            self._resolved(structure)
        except BumplessError:
            return None
        return structure

    def _resolved(self, structure: Structure) -> tuple[Block, ...]:
        return resolve_structure(self._plant, "$", self._programme.campaign.structures | {"$": structure})

    def _repairs(self, gains: Gains | None) -> Iterator[list[Pair]]:
        """Retuning alone; then the two cases of Luppi et al. (2014) for each loop that is out."""
        alive = list(self._alive)
        yield alive
        for pair in alive:
            yield [other for other in alive if other != pair]
        busy = {
            name for b in self._blocks if b not in self._dead for name in (b.output, getattr(b, "cv", ""))
        }
        outputs = gains.outputs if gains else [output.tag for output in self._plant.outputs]
        inputs = gains.inputs if gains else [valve.tag for valve in self._plant.inputs]
        takeable = {name for pair in alive for name in pair}
        for loop in self._dead:
            if isinstance(loop, Loop):
                others = [(loop.cv, mv) for mv in inputs] + [(cv, loop.mv) for cv in outputs]
                for pair in others:
                    if busy.intersection(pair) <= takeable:
                        yield [*(other for other in alive if not set(other) & set(pair)), pair]

    def _designs(self, gains: Gains | None, sizes: range, rank: str) -> Iterator[Sequence[Pair]]:
        """Whole structures from the steady-state gains, which hold only while the stabilising loops do."""
        if gains is None or any(block.output in self._programme.stabilising for block in self._dead):
            return
        names = {*gains.outputs, *gains.inputs}
        nominal = [(loop.cv, loop.mv) for loop in self._programme.loops if names >= {loop.cv, loop.mv}]
        guarded = {limit.signal for limit in self._plant.limits if limit.trips}
        for size in sizes:
            with suppress(BumplessError):
                ranking = search_structures(
                    gains,
                    size,
                    require=[cv for cv, _ in nominal if cv in guarded - self._unusable],
                    failed=sorted(self._unusable & names),
                    effectiveness={
                        tag: share for tag, share in self._weakened.items() if tag in names - self._unusable
                    },
                    nominal=nominal or None,
                    screen="eigenvalues",
                    rank=rank,
                    trade_off="none",
                    top=_FROM_EACH_SEARCH,
                )
                yield from (candidate.pairs for candidate in ranking.candidates)
