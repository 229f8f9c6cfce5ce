"""The ends of each valve's range at which its loop can do no more."""

import math
from functools import lru_cache

from bumpless.controllers.block import Block
from bumpless.controllers.configuration import Configuration
from bumpless.controllers.dcs.characterisers import Characteriser
from bumpless.controllers.guards import Override
from bumpless.controllers.relations import Follower, Formula


@lru_cache(maxsize=256)
def saturating_ends(structure: Configuration) -> dict[str, tuple[float, float]]:
    """By valve, its low and high end. One at which another valve of a split range takes over is infinite."""
    curves = [block for block in structure.blocks if isinstance(block, Characteriser)]
    found = {}
    for valve in structure.plant.inputs:
        low, high = valve.low, valve.high
        if curve := _curve_behind(structure, structure.by_output.get(valve.tag)):
            shared = [x for each in curves if each.of == curve.of for x, _ in each.points]
            first, last = curve.points[0], curve.points[-1]
            for (x, y), (_, other) in ((first, last), (last, first)):
                if min(shared) < x < max(shared):
                    low, high = (-math.inf, high) if float(y) < float(other) else (low, math.inf)
        found[valve.tag] = low, high
    return found


def _curve_behind(structure: Configuration, block: Block | None) -> Characteriser | None:
    """Through blocks that pass one signal on, such as a rate limit or an interlock."""
    while not isinstance(block, Characteriser):
        if isinstance(block, Formula):
            block = structure.by_output.get(block.formula)
        elif isinstance(block, Follower | Override):
            block = structure.by_output.get(block.of)
        else:
            return None
    return block
