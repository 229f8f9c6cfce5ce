"""What each selector really passes on at a steady state that was found with one choice assumed for it."""

from collections.abc import Collection, Mapping, Sequence

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.interlock import Gate, Trip
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Selector
from bumpless.design.dynamics.passed_over.driven import are_level, clipped, driven_to, error_of

_NUDGE = 1e-5  # of the size of a selector's signals


def other_selections(
    whole: Configuration,
    blocks: Sequence[Block],
    point: Mapping[str, float],
    held: Collection[str] = (),
    manual: Collection[str] = (),
    gains: Mapping[str, float] | None = None,
) -> dict[str, Formula]:
    """By selector, what it would pass on at this point, where that is not the formula for it in `blocks`.

    `gains` are the factors that faults have put on signals. They decide between signals that are level.
    """
    selectors = [x for x in whole.blocks if isinstance(x, Selector) and x.output not in manual]
    if not selectors:
        return {}
    assumed, acting = {x.output: x for x in blocks}, _reaching_valves(whole, blocks, manual)
    known = {*manual, *_reaching_valves(whole, blocks, {*manual, *held})}
    waiting = [
        assumed[x.output] if isinstance(x, Gate | Trip) else x for x in whole.blocks if x.output not in known
    ]
    values, found = {**point, **driven_to(whole, waiting, point)}, {}
    undecided = set[str]()  # an integral without an error may rest anywhere, and so takes nothing over
    for block in waiting:
        is_content = isinstance(block, Loop) and block.ti is not None and not error_of(block, values)
        if is_content or not undecided.isdisjoint(block.inputs):
            undecided.add(block.output)
    for selector in (x for x in selectors if x.output in acting):
        formula = assumed[selector.output]
        assert isinstance(formula, Formula)
        passed = float(formula.law(values.__getitem__))
        for nudge in (_NUDGE * (abs(passed) + 1), -_NUDGE * (abs(passed) + 1)):
            near = {
                name: passed if name in undecided else values[name] + nudge * ((gains or {}).get(name, 1) - 1)
                for name in selector.of
            }
            results = (clipped(whole, selector, float(x.law(near.__getitem__))) for x in (selector, formula))
            if not are_level(*results):
                found[selector.output] = selector.for_small_signals(near, ())
                break
    return found


def overrides_in_force(
    whole: Configuration, blocks: Sequence[Block], point: Mapping[str, float], held: Collection[str]
) -> dict[str, str]:
    """By selector, how another signal overrides the normal loop, with which the steady state was found."""
    found = {}
    for output, other in other_selections(whole, blocks, point, held).items():
        normal = whole.by_output[output].inputs[0]
        if rivals := [name for name in other.inputs if name != normal and normal in whole.steered]:
            found[output] = (
                f"{rivals[0]} overrides {normal} at the steady state; "
                f"name {rivals[0]} first in the selector of {output}"
            )
    return found


def _reaching_valves(whole: Configuration, blocks: Sequence[Block], opened: Collection[str]) -> set[str]:
    found = {valve.tag for valve in whole.plant.inputs}
    for block in reversed(blocks):
        if block.output in found and block.output not in opened:
            found.update(block.inputs)
    return found
