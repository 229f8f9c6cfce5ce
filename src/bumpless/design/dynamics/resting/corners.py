"""Steady states at which a slope misleads: on a corner of a formula or a curve, or in a flat region."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from bumpless.controllers import formulas
from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.characterisers import Characteriser
from bumpless.controllers.loop import Loop
from bumpless.controllers.relations import Formula, Reader, Relation
from bumpless.design.dynamics.passed_over.driven import clipped
from bumpless.model.plant import Plant

Law = Callable[[Reader], Any]
_STEP = 1e-6  # of a signal's size: beyond the error of a steady state, and too short for curvature to count
_ROUNDING = 1e-13
_BEND = 0.01  # of the steeper slope


def misleading_slope(plant: Plant, blocks: Sequence[Block], point: Mapping[str, float]) -> str:
    """Why the linear model of these blocks may not show how their loops behave; empty if it does."""
    valves = {valve.tag for valve in plant.inputs}
    acting = _leading_to(valves, blocks)
    fed_back, cut = {sensor.tag for sensor in plant.outputs}, set[tuple[str, str]]()
    for block in blocks:
        if block.output not in acting or fed_back.isdisjoint(block.inputs):
            continue
        for law, names in _laws(block):
            for name in (name for name in names if name in fed_back):
                below, above = _changes(law, point, name)
                if abs(above - below) > _BEND * max(abs(below), abs(above)):
                    return (
                        f"{block.output} has a corner at the steady state, where {name} = {point[name]:.5g}"
                    )
                if not above and isinstance(block, Relation):
                    cut.add((name, block.output))
        fed_back.add(block.output)

    effective, sensing = _leading_to(valves, blocks, cut), {sensor.tag for sensor in plant.outputs}
    for block in blocks:
        if any(name in sensing and (name, block.output) not in cut for name in block.inputs):
            sensing.add(block.output)
        if isinstance(block, Loop) and block.output in acting:
            is_blind = block.cv in fed_back and block.cv not in sensing
            if is_blind or block.output not in effective:
                return f"the loop on {block.output} acts through a block that is flat at the steady state"
    return ""


def flat_outputs(whole: Configuration, point: Mapping[str, float], out: Collection[str]) -> dict[str, float]:
    """The outputs of the curves and formulas behind loops that no small change of their inputs moves here."""
    return {
        block.output: clipped(whole, block, float(block.law(point.__getitem__)))
        for block in whole.blocks
        if isinstance(block, Characteriser | Formula)
        and block.output in whole.steered
        and block.output not in out
        and not any(any(_changes(block.law, point, name)) for name in block.inputs)
    }


def _laws(block: Block) -> Iterator[tuple[Law, Sequence[str]]]:
    if isinstance(block, Relation):
        yield block.law, block.inputs
    elif isinstance(block, Loop):
        for text in (block.setpoint_formula, block.feedforward or "0"):
            yield partial(formulas.evaluate, text), formulas.names_in(text)


def _changes(law: Law, point: Mapping[str, float], name: str) -> tuple[float, float]:
    """By how much a law rises over a small step up to the point, and over one from it."""
    step = _STEP * (abs(point[name]) + 1e-3)
    low, middle, high = (
        float(law({**point, name: point[name] + move}.__getitem__)) for move in (-step, 0.0, step)
    )
    below, above, rounding = middle - low, high - middle, _ROUNDING * abs(middle)
    if abs(above - below) <= rounding:
        below = above = above if abs(above) > rounding else 0.0
    return below, above


def _leading_to(
    valves: Collection[str], blocks: Sequence[Block], cut: Collection[tuple[str, str]] = ()
) -> set[str]:
    """The signals that reach a valve, other than by the pairs of input and output that are `cut`."""
    found = set(valves)
    for block in reversed(blocks):
        if block.output in found:
            found.update(name for name in block.inputs if (name, block.output) not in cut)
    return found
