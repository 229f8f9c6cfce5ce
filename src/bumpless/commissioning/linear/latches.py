"""What blocks remember at the end of a run, other than states: latches, timers and users' own flags."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, Shape
from bumpless.controllers.custom import Controller
from bumpless.controllers.dcs.interlock import Trip, TripMemory
from bumpless.controllers.guards import Override, OverrideMemory
from bumpless.controllers.memory import variable_of
from bumpless.design.dynamics.closed_loop import SteadyState
from bumpless.design.dynamics.parts import Part, block_parts, changing_flags, remembered
from bumpless.design.dynamics.passed_over.driven import clipped
from bumpless.design.dynamics.resting.saturation import as_blocks_see
from bumpless.model.plant import Plant

_LAST = "last: "  # starts the entries of a `RunEnd` that are last values, since a median of a latch is stale


def memory_of(plant: Plant, period: float, structures: Iterable[Shape]) -> frozenset[str]:
    """The program variables to record."""
    names = set[str]()
    for block in (block for blocks in structures for block in blocks):
        if isinstance(block, Override):
            names.add(_latch(block))
        elif isinstance(block, Trip):
            names |= {_timer(block), str(variable_of(plant, block.output))}
        elif _is_users(block) and (own := remembered(plant, block, period)):
            names |= {*own, *(str(variable_of(plant, name)) for name in _signals_of(block))}
    return frozenset(names)


def has_any(whole: Configuration) -> bool:
    return any(isinstance(block, Override | Trip) or _is_users(block) for block in whole.blocks)


def last_memory(names: Iterable[str], columns: Mapping[str, NDArray[np.float64]]) -> dict[str, float]:
    """The part of a `RunEnd` that holds these variables."""
    return {_LAST + name: float(columns[name][-1]) for name in names if name in columns}


def closed_latches(
    whole: Configuration, end: Mapping[str, float], lost: Collection[str], *, by_loss_only: bool = False
) -> dict[str, float]:
    """By output, the values of the latched overrides, and of the tripped interlocks and their signals.

    Without a run's `end`, those are the interlocks that the lost sensors trip.
    """
    closed = {
        block.output: clipped(whole, block, block.value)
        for block in whole.blocks
        if isinstance(block, Override) and not by_loss_only and end.get(_LAST + _latch(block))
    }
    for gate, logic in whole.interlocks.items():
        by_loss = logic.if_lost == "trip" and _is_blind(whole, logic.when, lost)
        is_tripped = end.get(_LAST + str(variable_of(whole.plant, logic.output)), by_loss)
        if is_tripped and (by_loss or not by_loss_only):
            closed |= {logic.output: 1.0, gate.output: gate.value}
    return closed


def counting(whole: Configuration, end: Mapping[str, float]) -> list[str]:
    """The interlocks whose delays are running."""
    return [logic.output for logic in whole.interlocks.values() if end.get(_LAST + _timer(logic))]


def users_memory(whole: Configuration, period: float, end: Mapping[str, float]) -> dict[str, float]:
    """All that a user's block reads and remembers, if it has changed what its linear model takes as fixed."""
    memory = dict[str, float]()
    for block in filter(_is_users, whole.blocks if end else ()):
        if not (sources := remembered(whole.plant, block, period)):
            continue
        keys = {name: name for name in sources}
        keys |= {name: str(variable_of(whole.plant, name)) for name in _signals_of(block)}
        last = {name: end[_LAST + key] for name, key in keys.items() if _LAST + key in end}
        [part, *_], _ = block_parts(whole.plant, block, period, _start(whole))
        fixed = part.constants if isinstance(part, Part) else {}
        if any(last.get(sources[x], fixed[x]) != fixed[x] for x in sources.keys() & fixed.keys()):
            memory |= last
    return memory


def remembering(whole: Configuration, usual: SteadyState, memory: Mapping[str, float]) -> SteadyState:
    """The loop in which users' blocks have this memory, but still at the same point."""
    parts, point = dict(usual.parts), dict(usual.point)
    for block in filter(_is_users, usual.blocks):
        if not memory.keys().isdisjoint(remembered(usual.plant, block, usual.period).values()):
            start = _start(whole) | dict(memory)
            parts[block.output], states = block_parts(usual.plant, block, usual.period, start)
            point |= states
    return replace(usual, parts=parts, point=point) if memory else usual


def turning(
    whole: Configuration,
    steady: SteadyState,
    closed: Collection[str],
    lost: Collection[str],
    out: Collection[str],
) -> dict[str, str]:
    """By output, the blocks whose memory would not stay as it is at this steady state, with the reason.

    One that is `out` for another cause than its latch has no say in the loop.
    """
    point, found = as_blocks_see(whole, steady), dict[str, str]()
    blinded = whole.loss(lost).blinded
    for block in (
        x for x in whole.blocks if x not in blinded and (x.output in closed or x.output not in out)
    ):
        name = block.output
        if isinstance(block, Override):
            if block.releases_at(point) if name in closed else block.engages_at(point):
                found[name] = f"the override of {name} is bound to {'release' if name in closed else 'latch'}"
        elif isinstance(block, Trip):
            is_blind = _is_blind(whole, block.when, lost)
            if name in closed:
                if not (is_blind or _is_blind(whole, block.reset or "", lost)) and block.resets_at(point):
                    found[name] = f"the interlock {name} is bound to reset"
            elif block.if_lost == "trip" if is_blind else block.holds_at(point):
                cause = "a sensor is lost" if is_blind else f"{block.when} at the steady state"
                found[name] = f"the interlock {name} is bound to trip, since {cause}"
        elif _is_users(block) and remembered(whole.plant, block, steady.period):
            part = steady.parts[name][0]
            values = {**point, **part.constants} if isinstance(part, Part) else None
            if values and changing_flags(whole.plant, block, steady.period, values):
                found[name] = ""  # a mere clock does this, so it is no news of its own
    return found


def _is_users(block: Block) -> bool:
    is_built_in = type(block).__module__.startswith("bumpless.") or isinstance(block, Override)
    return isinstance(block, Controller) or not is_built_in


def _signals_of(block: Block) -> tuple[str, ...]:
    return (*block.inputs, *block.commands, *(part.output for part in block.parts()))


def _is_blind(whole: Configuration, formula: str, lost: Collection[str]) -> bool:
    return not whole.loss(lost).blind.isdisjoint(formulas.names_in(formula))


def _latch(block: Override) -> str:
    return str(OverrideMemory(block.identity).latched)


def _timer(logic: Trip) -> str:
    return str(TripMemory(logic.identity).waited)


def _start(whole: Configuration) -> dict[str, float]:
    return {str(x): value for x, value in whole.start.items()} | whole.signals
