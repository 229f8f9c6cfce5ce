"""Steady states in which some loops are driven against a limit, as that of a normally shut valve is."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration, configure
from bumpless.controllers.loop import Loop, LoopMemory
from bumpless.controllers.relations import Relation
from bumpless.design.dynamics.closed_loop import SteadyState, in_service, steady_state, steady_with
from bumpless.model.aspects import COMMAND
from bumpless.model.errors import SimulationError
from bumpless.model.plant import Plant

Held = Mapping[str, float]
"""By the output of each block that is at a limit, that limit."""
_MOST_DEAD_ENDS = 8
_FAR = 1e6  # where an integral without a limit winds up to, in sizes of its output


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
) -> tuple[SteadyState, Held]:
    """An active-set search: no running block may pass a limit, and each held one must push against its own.

    `solve` gives the steady state without limits, but with some outputs held.
    """
    pending, tried, dead_ends = list[Held]([{}]), list[Held](), 0
    while pending and dead_ends < _MOST_DEAD_ENDS:
        if (held := pending.pop()) in tried:
            continue
        tried.append(held)
        try:
            steady = solve(held)
        except SimulationError:
            dead_ends += 1
            pending += [{**held, **more} for more in _likely(whole, {*manual, *held}, stuck)]
            continue
        point = whole.signals | dict(steady.point)
        point |= {x: point[COMMAND.of(x)] for x in whole.plant.signals if COMMAND.of(x) in point}
        serving = in_service(whole.plant, steady.blocks, whole.idle((), {*manual, *held}))
        allowed = {block.output: _clipped(whole, block, point[block.output]) for block in serving}
        if beyond := [name for name, value in allowed.items() if not _same(value, point[name])]:
            # The last is tried first: a slave comes after its master, and its limit explains the master's.
            pending += [{**held, name: allowed[name]} for name in beyond]
            continue
        waiting = [x for x in in_service(whole.plant, steady.blocks, manual) if x.output not in allowed]
        driven = _driven_to(whole, waiting, point)
        if not (leaving := [name for name in held if not _same(driven.get(name, held[name]), held[name])]):
            return steady, held
        dead_ends += 1
        for name in leaving:
            if driven[name] in _limits(whole, whole.by_output[name]):
                pending.append({**held, name: driven[name]})
            pending.append({other: value for other, value in held.items() if other != name})
    raise SimulationError("no steady state was found within the limits of the valves and loops")


def starting_at_limits(whole: Configuration) -> Held:
    steered = (block for block in whole.blocks if block.output in whole.steered)
    return {
        x.output: end for x in steered for end in _limits(whole, x) if _same(end, whole.signals[x.output])
    }


def _likely(whole: Configuration, out: Collection[str], stuck: Collection[str]) -> Iterator[dict[str, float]]:
    """What to hold if the equations have no solution: a stuck valve's command, or what starts at a limit."""
    at_start = {name: end for name, end in starting_at_limits(whole).items() if name not in out}
    for block in (x for x in whole.blocks if x.output in whole.steered and x.output not in out):
        for end in filter(math.isfinite, _limits(whole, block)):
            if block.output in stuck or at_start.get(block.output) == end:
                yield {block.output: end}
    yield at_start


def _driven_to(whole: Configuration, blocks: Sequence[Block], point: Mapping[str, float]) -> dict[str, float]:
    """Where these blocks, in running order, would take their outputs if the plant stayed at this point."""
    values = dict(point)
    for block in blocks:
        wanted = values[block.output]
        if isinstance(block, Relation):
            wanted = float(block.law(values.__getitem__))
        elif isinstance(block, Loop):
            own, reading = LoopMemory(block.identity), values[block.cv]
            setpoint, added = (
                float(formulas.evaluate(text, values.__getitem__))
                for text in (block.setpoint_formula, block.feedforward or "0")
            )
            push = whole.start[own.kc] * (setpoint - reading)
            if block.ti is None:
                wanted = whole.start[own.integral] + push + added
            elif push and not _same(setpoint, reading):
                wanted = math.copysign(_FAR * (abs(wanted) + 1), push)
        values[block.output] = _clipped(whole, block, wanted)
    return {block.output: values[block.output] for block in blocks}


def _limits(whole: Configuration, block: Block) -> tuple[float, float]:
    return whole.start.get(block.variables.low, -math.inf), whole.start.get(block.variables.high, math.inf)


def _clipped(whole: Configuration, block: Block, value: float) -> float:
    low, high = _limits(whole, whole.by_output[block.output])
    return min(max(value, low), high)


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-9, abs_tol=1e-12)
