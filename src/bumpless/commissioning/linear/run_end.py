"""Where a simulated run ends: what its selectors pass on, which blocks are spent, and its states."""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from bumpless.commissioning.linear.selecting import Selection
from bumpless.controllers.block import OperatorSetPoint
from bumpless.controllers.configuration import Configuration, Shape
from bumpless.controllers.relations import Selector
from bumpless.design.dynamics.passed_over.driven import limits_of
from bumpless.design.dynamics.resting.corners import flat_outputs
from bumpless.design.dynamics.resting.saturation import FEW_STATES, Held
from bumpless.model.aspects import COMMAND, signal_of
from bumpless.model.plant import Plant
from bumpless.simulation.recording import TIME

RunEnd = Mapping[str, float]
"""The medians of signals over the last stretch of a run. Unlike a mean, one can lie right on a limit."""
_LAST_SHARE = 0.25  # of the time since the last upset
_NEAR = 0.2  # of a value


def telling_signals(plant: Plant, structures: Iterable[Shape]) -> set[str]:
    """What a `RunEnd` holds. On a large plant it is worth its cost only for the sake of selectors."""
    is_small = len(plant.states) <= FEW_STATES
    names = {state.tag for state in plant.states if is_small}
    for blocks in structures:
        selected = [name for block in blocks if isinstance(block, Selector) for name in block.of]
        if is_small or selected:
            names.update(selected, (x.output for x in blocks if not isinstance(x, OperatorSetPoint)))
    return names


def recorded_for(plant: Plant, structures: Iterable[Shape]) -> frozenset[str]:
    return frozenset(map(signal_of, telling_signals(plant, structures)))


def run_end(whole: Configuration, columns: Mapping[str, NDArray[np.float64]], quiet_from: float) -> RunEnd:
    """With each valve's command under its own name, as the blocks see it."""
    if not (names := [name for name in telling_signals(whole.plant, [whole.blocks]) if name in columns]):
        return {}
    time = columns[TIME]
    first = min(int(np.searchsorted(time, time[-1] - _LAST_SHARE * (time[-1] - quiet_from))), len(time) - 1)
    medians = np.median([columns.get(COMMAND.of(name), columns[name])[first:] for name in names], axis=1)
    return {name: value for name, value in zip(names, medians.tolist(), strict=True) if np.isfinite(value)}


def is_near(plant: Plant, end: RunEnd, point: Mapping[str, float]) -> bool:
    """Whether the run ends at this steady state or goes round it, so that it is on no other branch."""
    tags = [x.tag for x in (*plant.states, *plant.inputs) if x.tag in end]
    return all(
        math.isclose(end[x], point.get(COMMAND.of(x), point[x]), rel_tol=_NEAR, abs_tol=1e-6) for x in tags
    )


def held_before_selectors(whole: Configuration, end: RunEnd, manual: Collection[str]) -> dict[str, float]:
    """Where the blocks in manual that lead to a selector have stopped, which decides what it passes on."""
    leading = set[str]()
    for block in reversed(whole.blocks):
        if isinstance(block, Selector) or block.output in leading:
            leading.update(block.inputs)
    stopped = (leading & whole.steered).intersection(manual, end)
    return {name: end[name] for name in stopped if name not in whole.plant.signals}


def selection_at(whole: Configuration, end: RunEnd, manual: Collection[str]) -> Selection:
    """What the selectors among loops pass on."""
    return {
        block.output: block.for_small_signals(end, ())
        for block in whole.blocks
        if isinstance(block, Selector)
        and block.output in whole.steered
        and block.output not in manual
        and end.keys() >= set(block.of)
    }


def spent_at(whole: Configuration, end: RunEnd, manual: Collection[str]) -> Held:
    """The blocks that are at a limit, or on a flat part of their curves."""
    running = [x for x in whole.blocks if x.output in whole.steered & end.keys() and x.output not in manual]
    at_limits = {x.output: end[x.output] for x in running if end[x.output] in limits_of(whole, x)}
    return flat_outputs(whole, whole.signals | dict(end), manual) | at_limits
