"""A closed loop in which selectors pass on other signals than they do at the operating point."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from bumpless.commissioning.linear.faulty_loop import Effects, first_readings
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Selector
from bumpless.design.dynamics.closed_loop import SteadyState, in_service
from bumpless.design.dynamics.parts import block_parts
from bumpless.design.dynamics.passed_over.driven import driven_to
from bumpless.design.dynamics.passed_over.selections import other_selections
from bumpless.model.errors import SimulationError

Selection = Mapping[str, Formula]
"""By the output of each selector that does not make its usual choice, what it passes on."""


def selecting(whole: Configuration, usual: SteadyState, selection: Selection) -> SteadyState:
    """The loop with this selection, but still at the same point."""
    if not selection:
        return usual
    blocks = tuple(selection.get(block.output, block) for block in usual.blocks)
    parts, point = dict(usual.parts), dict(usual.point)
    start = point | {str(x): value for x, value in whole.start.items()} | whole.signals
    before = {block.output for block in in_service(usual.plant, usual.blocks)}
    for block in in_service(usual.plant, blocks):
        # A loop that was passed over has its bias from the start beside its rivals.
        if block.output in selection or (isinstance(block, Loop) and block.output not in before):
            parts[block.output], memory = block_parts(usual.plant, block, usual.period, start)
            point |= memory | {block.output: whole.signals[block.output]} if memory else {}
    return replace(usual, blocks=blocks, parts=parts, point=point)


def first_selection(
    whole: Configuration, usual: SteadyState, effects: Effects, manual: Collection[str]
) -> Selection:
    """What the selectors among sensors pass on as the faults come, before the plant has moved."""
    selection: dict[str, Formula] = {}
    votes = [x for x in whole.blocks if isinstance(x, Selector) and x.output not in whole.steered]
    if not votes or not any(kind in ("gain", "bias") for kind, _, _ in effects):
        return selection
    point, gains = whole.signals | first_readings(usual, effects), gains_on(whole, effects)
    for _ in range(len(votes) + 1):
        blocks = [selection.get(block.output, block) for block in usual.blocks]
        point |= driven_to(whole, [x for x in blocks if x.output not in whole.steered], point)
        others = other_selections(whole, blocks, point, manual=manual, gains=gains)
        if not (others := {name: x for name, x in others.items() if name not in whole.steered}):
            return selection
        selection |= others
    raise SimulationError("a selector passes on one sensor on the way up, and another on the way down")


def gains_on(whole: Configuration, effects: Effects) -> dict[str, float]:
    """The factors that faults put on readings, and on what is computed from them short of a selector."""
    behind = {name: set(tags) for name, tags in whole.plant.sensors_behind.items()}
    for block in whole.blocks:
        if block.output not in whole.steered and not isinstance(block, Selector):
            behind[block.output] = {tag for name in block.inputs for tag in behind.get(name, ())}
    faults = [(tag, size) for kind, tag, size in effects if kind == "gain"]
    return {name: math.prod(size for tag, size in faults if tag in tags) for name, tags in behind.items()}


def alternatives(whole: Configuration, usual: SteadyState, manual: Collection[str]) -> Iterator[Selection]:
    """Each other signal of each selector, one at a time."""
    for block in usual.blocks:
        if isinstance(selector := whole.by_output[block.output], Selector) and block.output not in manual:
            for name in (name for name in selector.of if (name,) != block.inputs):
                yield {block.output: Formula(output=block.output, formula=name, limits=selector.limits)}
