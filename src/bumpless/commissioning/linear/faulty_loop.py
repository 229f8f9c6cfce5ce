"""The steady state of a closed loop with faults in it, under other loads and set points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import casadi as ca

from bumpless.design.dynamics.closed_loop import Effort, SteadyState, followed, in_service, solved
from bumpless.design.dynamics.parts import APPLIED, Part
from bumpless.design.dynamics.systems import Delay
from bumpless.model.aspects import COMMAND, HEALTHY

Effects = Sequence[tuple[str, str, float]]
"""The kind, target and size of each fault that is one of the `LINEAR_KINDS`.

"stuck" is among them if blocks read that valve's command, which goes on moving. Its size is not used.
"""
LINEAR_KINDS = ("gain", "bias", "effectiveness", "slow")
"""The others open a loop, or have no linear model and are left to the runs."""


def with_faults(steady: SteadyState, effects: Effects, share: float = 1.0) -> SteadyState:
    """The loop with this share of each fault, but still at the same point."""
    sensors, parts, point = list(steady.sensors), dict(steady.parts), dict(steady.point)
    stuck = {target for kind, target, _ in effects if kind == "stuck"}
    for tag in dict.fromkeys(target for _, target, _ in effects):
        sizes = {x: [size for kind, at, size in effects if (kind, at) == (x, tag)] for x in LINEAR_KINDS}
        factor = 1 + share * (math.prod(sizes["gain"] + sizes["effectiveness"]) - 1)
        line = {"factor": factor, "offset": share * sum(sizes["bias"])}
        if any(tag in part.outputs for part in sensors):
            point[healthy := HEALTHY.of(tag)] = point[tag]
            sensors = [_renamed(x, tag, healthy) if tag in x.outputs else x for x in sensors]
            sensors.append(Part(_line(), (), (healthy,), (tag,), line))
        elif tag in parts or tag in stuck:  # otherwise it is in no loop
            command, last = COMMAND.of(tag), f"{tag} last applied"
            point[command] = point[last] = point[tag]
            parts = {name: [_renamed(x, tag, command) for x in own] for name, own in parts.items()}
            if tag in stuck:
                continue
            kept = math.exp(-steady.period / lag) if (lag := sum(sizes["slow"])) else 0.0
            valve = Part(_lag(), (last,), (command,), (tag,), {"factor": factor, "kept": kept}, steady.period)
            parts[tag] = [*parts[tag], valve]
    return replace(steady, sensors=sensors, parts=parts, point=point)


def first_readings(steady: SteadyState, effects: Effects) -> dict[str, float]:
    """The point, with the readings that the faulty sensors give there."""
    faulty = with_faults(steady, effects)
    point = dict(faulty.point)
    for part in sorted(faulty.sensors, key=lambda x: isinstance(x, Part) and x.function is not _line()):
        if isinstance(part, Part):  # the faults, and then the outputs that are derived from readings
            point |= zip(part.outputs, part.evaluate(point)[0].tolist(), strict=True)
    return point


def at_rest_with(
    steady: SteadyState,
    effects: Effects,
    given: Mapping[str, float],
    opened: Iterable[str],
    effort: Effort,
    *,
    by_stages: bool,
    near: Mapping[str, float],
) -> SteadyState:
    """The steady state once the faults have come, and the `given` signals have moved to their values.

    The `opened` blocks stay where they are, unless they are given. Going `by_stages` is slower, but keeps
    to the plant's own branch. Otherwise the search starts `near` these values, if there are any.
    Raises SimulationError if there is no steady state.
    """
    plant, faulty = steady.plant, with_faults(steady, effects)
    serving = in_service(plant, steady.blocks, set(opened))
    holds = [Delay(valve.tag, valve.tag + APPLIED, 0.0) for valve in plant.inputs]

    def parts_at(share: float) -> list[Part | Delay]:
        loop = with_faults(steady, effects, share)
        controls = [part for block in serving for part in loop.parts[block.output]]
        moved = {name: (1 - share) * faulty.point[name] + share * value for name, value in given.items()}
        sources = [Part(_constant(), (), (), (name,), {"value": value}) for name, value in moved.items()]
        return [*steady.process, *holds, *loop.sensors, *controls, *sources]

    if by_stages:
        point = followed(plant, parts_at, faulty.point, effort)
    else:
        parts, guess = parts_at(1), dict(faulty.point)
        if near:
            known = {**near, **given}
            known |= {hold.target: known[hold.source] for hold in holds if hold.source in known}
            unknowns = [x for part in parts for x in part.outputs]
            unknowns += [x for part in parts if isinstance(part, Part) for x in part.states]
            guess |= {name: known[name] for name in unknowns if name in known}
        point = solved(parts, guess, effort)
    return replace(faulty, point=point, overridden={}, held={}, _linear={}, _reduced={})


def _renamed(part: Part | Delay, old: str, new: str) -> Part | Delay:
    if old not in part.inputs + part.outputs:
        return part
    inputs, outputs = (tuple(new if x == old else x for x in names) for names in (part.inputs, part.outputs))
    if isinstance(part, Delay):
        return replace(part, source=inputs[0], target=outputs[0])
    return replace(part, inputs=inputs, outputs=outputs)


@cache
def _constant() -> ca.Function:
    value = ca.SX.sym("value")
    return ca.Function("constant", [value], [value])


@cache
def _line() -> ca.Function:
    healthy, factor, offset = ca.vertsplit(given := ca.SX.sym("given", 3))
    return ca.Function("line", [given], [ca.horzcat(factor * healthy + offset, factor)])


@cache
def _lag() -> ca.Function:
    last, command, factor, kept = ca.vertsplit(given := ca.SX.sym("given", 4))
    applied = kept * last + (1 - kept) * factor * command
    results = ca.vertcat(applied - last, applied)
    return ca.Function("lag", [given], [ca.horzcat(results, ca.jacobian(results, given)[:, :2])])
