"""Steady states in which some loops are driven against a limit, as that of a normally shut valve is."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, configure
from bumpless.controllers.loop import Loop
from bumpless.design.dynamics.closed_loop import SteadyState, in_service, steady_state, steady_with
from bumpless.design.dynamics.passed_over.driven import clipped, driven_to, limits_of
from bumpless.design.dynamics.resting.corners import flat_outputs
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import SimulationError
from bumpless.model.plant import Plant
from bumpless.model.solving.steady import FailedSearch, NoRestError

Held = Mapping[str, float]
"""By the output of each block that is at a limit, that limit."""
_MOST_DEAD_ENDS = 8
FEW_STATES = 20  # with more, it takes seconds to find by trials that there is no steady state


@lru_cache(maxsize=256)
def usual_rest(
    plant: Plant, blocks: tuple[Block, ...], mode: str, period: float, changed: frozenset[tuple[str, float]]
) -> tuple[SteadyState, Held]:
    """The steady state of the sound plant with the `changed` parameters, under the usual loads."""
    try:
        return steady_state(plant, blocks, mode, period, parameters=dict(changed)), {}
    except SimulationError:

        def solve(held: Held) -> SteadyState:
            return steady_with(plant, blocks, mode, period, changed, held=tuple(held.items()), bounded=False)

        with suppress(SimulationError):
            return within_limits(configure(plant, mode, period, blocks), solve)
        raise


def within_limits(
    whole: Configuration,
    solve: Callable[[Held], SteadyState],
    manual: Collection[str] = (),
    stuck: Collection[str] = (),
    first: Held | None = None,
) -> tuple[SteadyState, Held]:
    """An active-set search: no running block may pass a limit, and each held one must push against its own.

    `solve` gives the steady state without limits, but with some outputs held. It starts with the `first`.
    """
    pending, tried, dead_ends = list[Held]([{}, first or {}]), list[Held](), 0
    while pending and dead_ends < _MOST_DEAD_ENDS:
        if (held := pending.pop()) in tried:
            continue
        tried.append(held)
        try:
            steady = solve(held)
        except SimulationError as error:
            dead_ends += 1
            if isinstance(error, NoRestError) and error.search:
                # These come last, since they are the least likely.
                pending[:0] = [{**held, **more} for more in _stalled(whole, {*manual, *held}, error.search)]
                pending += [{**held, **more} for more in _spent(whole, {*manual, *held}, error.search)]
            pending += [{**held, **more} for more in _likely(whole, {*manual, *held}, stuck)]
            continue
        point = as_blocks_see(whole, steady)
        serving = in_service(whole.plant, steady.blocks, whole.idle((), {*manual, *held}))
        allowed = {block.output: clipped(whole, block, point[block.output]) for block in serving}
        if beyond := [name for name, value in allowed.items() if not _same(value, point[name])]:
            # The last is tried first: a slave comes after its master, and its limit explains the master's.
            pending += [{**held, name: allowed[name]} for name in beyond]
            continue
        waiting = [x for x in in_service(whole.plant, steady.blocks, manual) if x.output not in allowed]
        driven = driven_to(whole, waiting, point)
        if not (leaving := [name for name in held if not _same(driven.get(name, held[name]), held[name])]):
            return steady, held
        dead_ends += 1
        for name in leaving:
            if driven[name] in limits_of(whole, whole.by_output[name]):
                pending.append({**held, name: driven[name]})
            pending.append({other: value for other, value in held.items() if other != name})
    raise SimulationError("no steady state was found within the limits of the valves and loops")


def as_blocks_see(whole: Configuration, steady: SteadyState) -> dict[str, float]:
    """Every signal at the steady state, with a faulty valve's command in place of its position."""
    point = whole.signals | dict(steady.point)
    return point | {x: point[COMMAND.of(x)] for x in whole.plant.signals if COMMAND.of(x) in point}


def starting_at_limits(whole: Configuration) -> Held:
    steered = (block for block in whole.blocks if block.output in whole.steered)
    return {
        x.output: end for x in steered for end in limits_of(whole, x) if _same(end, whole.signals[x.output])
    }


def _likely(whole: Configuration, out: Collection[str], stuck: Collection[str]) -> Iterator[dict[str, float]]:
    """What to hold if the equations have no solution: a stuck valve's command, or what starts at a limit."""
    at_start = {name: end for name, end in starting_at_limits(whole).items() if name not in out}
    for block in (x for x in whole.blocks if x.output in whole.steered and x.output not in out):
        for end in filter(math.isfinite, limits_of(whole, block)):
            if block.output in stuck or at_start.get(block.output) == end:
                yield {block.output: end}
    yield at_start


def _spent(whole: Configuration, out: Collection[str], search: FailedSearch) -> Iterator[dict[str, float]]:
    """The limits towards which a failed search had driven outputs, until more had no effect or too little."""
    last = search.reached
    for block in (x for x in whole.blocks if x.output in whole.steered and x.output not in out):
        name = COMMAND.of(block.output) if COMMAND.of(block.output) in last else block.output
        start = whole.signals[block.output]
        reached = last.get(name, start)
        end = limits_of(whole, block)[reached > start]
        is_beyond = clipped(whole, block, reached) != reached and len(whole.plant.states) <= FEW_STATES
        if math.isfinite(end) and not _same(reached, start) and (is_beyond or search.has_cut_off(name)):
            yield {block.output: end}


def _stalled(whole: Configuration, out: Collection[str], search: FailedSearch) -> Iterator[dict[str, float]]:
    """What else can end a search: a curve that has gone flat, or two integrals that pull at one signal."""
    last = search.reached
    point = whole.signals | last
    if (flat := flat_outputs(whole, point, out)).items() - flat_outputs(whole, whole.signals, out).items():
        yield flat
    loops = [x for x in whole.blocks if isinstance(x, Loop) and x.ti is not None and x.output not in out]
    loops = [x for x in loops if x.output in last]
    for loop in (x for x in loops if sum(other.cv == x.cv for other in loops) > 1):
        if (driven := driven_to(whole, [loop], point))[loop.output] in limits_of(whole, loop):
            yield driven


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-9, abs_tol=1e-12)
